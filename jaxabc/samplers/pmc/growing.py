"""`min_ess`: more particles at the last tolerance, from a kernel that is fitted there."""

import math
from dataclasses import replace

import numpy as np

from jaxabc.numerics.weights import effective_size
from jaxabc.samplers.pmc.plan import MAX_PARTICLES, Plan
from jaxabc.samplers.pmc.population import PopulationRun
from jaxabc.samplers.pmc.requests import Fit, Steps
from jaxabc.samplers.pmc.state import Growth, Open, PopulationState

MAX_GROWTH = 200  # particles for each unit of min_ess
MAX_ROUNDS = 2**17


def _wanted(plan: Plan, state: PopulationState) -> int:
    """The particles of the next round; none once there are enough, or too many."""
    weights = state.sample()[1]
    ess, rounds = effective_size(weights), state.growth.rounds if state.growth else 0
    full = len(weights) > min(MAX_GROWTH * plan.min_ess, MAX_PARTICLES) or rounds >= MAX_ROUNDS
    if full or not ess < plan.min_ess:
        return 0
    return min(math.ceil((plan.min_ess - ess) * len(weights) / ess) + 10, plan.size)


def grow(run: PopulationRun) -> Steps[None]:
    plan, parents = run.plan, run.state.parents
    if not plan.min_ess or parents is None:
        return
    epsilon = run.state.generations[-1].epsilon
    proposal = yield Fit(parents, np.ones(plan.size, bool))
    while wanted := _wanted(plan, run.state):
        if not (run.state.open and run.state.open.wanted):
            opened = Open(epsilon, epsilon, False, run.state.metric, np.zeros(0), wanted=wanted)
            run.state = replace(run.state, open=opened)
        draws, tally, _, surplus = yield from run.propose_and_accept(proposal)
        log_weights = yield from run.weigh(proposal, draws)
        new = Growth(draws, log_weights, tally.simulations + surplus, 1)
        earlier = run.state.growth
        run.close(replace(run.state, growth=earlier.join(new) if earlier else new, open=None))
