"""A model's simulations near the data, weighted so that they stand for its prior's.

Under a vague prior hardly any simulation resembles the data, and a classifier has nothing to learn
from there. So a short run of `pmc` finds where the data come from, and more are drawn around that.
"""

import dataclasses
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from jaxabc.errors import collected_warnings
from jaxabc.model.callback import original_errors
from jaxabc.model.space import Space
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.gaussians import log_sum
from jaxabc.numerics.keys import Purpose, Seed
from jaxabc.reasons import INTERRUPTED
from jaxabc.result import Table
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.sizing import Work
from jaxabc.runtime.steps import Host
from jaxabc.samplers.pmc.api import pmc
from jaxabc.samplers.pmc.tuning import evened
from jaxabc.samplers.posing import Posed
from jaxabc.types import DeviceChoice, Summaries

PARTICLES = 150  # enough to show where a posterior lies, from about 1,000 simulations a generation
SEARCH = 0.3  # of the simulations, the most that this search takes
MIN_SIMULATIONS = 4000  # with fewer, the search would end after its first generation
LAYERS = ((0.6, 1.5), (0.4, 3.0))  # shares of the proposals, and factors on a generation's SDs
NORMALISING = 20_000  # prior draws, which give the share that a constraint leaves to about 1%


class Weighted(NamedTuple):
    summaries: Summaries
    weights: np.ndarray  # each row's share of the prior's probability
    from_prior: np.ndarray  # the same if only the first table is used, and zero for the other rows

    @staticmethod
    def of(table: Table) -> "Weighted":
        # A failed simulation is one that could not give the data, so it counts against its model.
        weights = table._row_weights / table.num_simulations
        return Weighted(table.summaries, weights, weights)


def with_nearby(
    seed: Seed,
    posed: Posed,
    table: Table,
    budget: int,
    batch_size: int | None,
    devices: DeviceChoice,
) -> Weighted:
    """The prior's `table`, and up to `budget` simulations more."""
    problem, rng = posed.problem, seed.generator()
    model = problem.model
    model = dataclasses.replace(
        model, summary=problem.gaps.summary if problem.gaps else model.summary, distance=None
    )
    # Only the search's direction is used, so its own doubts do not matter.
    with collected_warnings([]):
        search = pmc(
            seed.child(0),
            model,
            posed.data,
            num_particles=PARTICLES,
            max_simulations=int(SEARCH * budget),
            batch_size=batch_size,
            devices=devices,
            progress=False,
        )
    if search.stop_reason == INTERRUPTED:
        raise KeyboardInterrupt

    space, prior = Space(problem.prior, problem.dtype), problem.prior
    mixtures = [
        fit_mixture(rng, space.to_u(rng, prior.points(g.particles, rng)), evened(g.weights), 4)
        for g in search.generations
    ]
    mixtures = [mixture.widened(*LAYERS) for mixture in mixtures]
    each = (budget - search.num_simulations) // len(mixtures)
    u = np.vstack([mixture.sample(rng, each) for mixture in mixtures])
    u = u[np.isfinite(space.log_prior(u))]
    driver, host = Driver(problem, devices, Work(len(u)), batch_size), Host()
    with original_errors(), problem.external.session() if problem.external else nullcontext():
        parts = driver.simulate_at(seed.stream(Purpose.GIVEN), 0, space.to_z(u), host)
    summaries = np.vstack([table.summaries[:0], *parts])[: len(u)]
    valid = np.isfinite(summaries).all(axis=1)

    # Every row is weighed against all the proposals together (Veach and Guibas 1995).
    u = np.vstack([space.to_u(rng, prior.points(table.particles, rng)), u[valid]])
    allowed = 1 if prior.layout.complete else NORMALISING / prior.draw(rng, NORMALISING)[1]
    logs = log_sum(np.column_stack([mixture.log_density(u) for mixture in mixtures]))
    ratios = np.exp(np.minimum(logs - space.log_prior(u), 700)) * allowed
    return Weighted(
        np.vstack([table.summaries, summaries[valid]]),
        1 / (table.num_simulations + each * ratios),
        np.pad(Weighted.of(table).weights, (0, valid.sum())),
    )
