"""`min_ess`: more particles at the last tolerance, from a kernel that is fitted there."""

import math
from dataclasses import replace

import numpy as np

from jaxabc.samplers.pmc.plan import MAX_PARTICLES
from jaxabc.samplers.pmc.population import PopulationRun
from jaxabc.samplers.pmc.requests import Steps
from jaxabc.samplers.pmc.state import Growth, Open

MAX_GROWTH = 200  # particles for each unit of min_ess
MAX_ROUNDS = 2**17


def _wanted(run: PopulationRun) -> int:
    """The particles of the next round; none once there are enough, or too many."""
    plan, state, ess = run.plan, run.state, run.effective_size()
    count, rounds = len(state.sample()[1]), state.growth.rounds if state.growth else 0
    least = max(plan.min_ess, run.usual_ess())
    if count > min(MAX_GROWTH * least, MAX_PARTICLES) or rounds >= MAX_ROUNDS or not ess < least:
        return 0
    wanted = min(math.ceil((least - ess) * count / ess) + 10, plan.size)
    # What the user did not ask for must not take the run near its bound.
    cost = wanted / state.generations[-1].acceptance_rate
    return wanted if ess < plan.min_ess or run.driver.ledger.spent + 2 * cost < plan.bound else 0


def grow(run: PopulationRun) -> Steps[None]:
    plan, parents = run.plan, run.state.parents
    if not (plan.min_ess or plan.usual_ess) or parents is None or not _wanted(run):
        return
    epsilon = run.state.generations[-1].epsilon
    proposal = yield run.to_fit(parents, np.ones(plan.size, bool))
    while wanted := _wanted(run):
        if not (run.state.open and run.state.open.wanted):
            opened = Open(epsilon, epsilon, False, run.state.metric, np.zeros(0), wanted=wanted)
            run.state = replace(run.state, open=opened)
        draws, tally, _, surplus, *_ = yield from run.propose_and_accept(proposal)
        log_weights = yield from run.weigh(proposal, draws)
        new = Growth(draws, log_weights, tally.simulations + surplus, 1)
        earlier = run.state.growth
        run.close(replace(run.state, growth=earlier.join(new) if earlier else new, open=None))
