"""All that PMC needs to go on: plain host data, replaced whole at each step."""

import enum
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxabc.engine.core import Draws, Tally
from jaxabc.engine.problem import Problem
from jaxabc.numerics.weights import effective_size, normalise
from jaxabc.result import Generation, Result, packing, storage
from jaxabc.runtime.driver import Driver
from jaxabc.samplers.pmc import recycling
from jaxabc.samplers.pmc.requests import Parents
from jaxabc.types import Tree, Weights


class Phase(enum.IntEnum):
    """How a tuned run makes its next generation."""

    SEARCH = 0  # from one batch, to which the distance is fitted
    WIDE = 1  # likewise, from a larger batch
    FIXED = 2  # at a lower tolerance of the same distance


@dataclass(frozen=True)
class Open:
    """A generation under way."""

    planned: float  # the tolerance that it began with
    epsilon: float
    last: bool  # it takes the rest of the budget, and lowers its own tolerance
    metric: Tree
    within: np.ndarray  # which parents already meet the tolerance
    tally: Tally | None = None
    draws: Draws | None = None
    seen: Sequence[np.ndarray] = ()
    wanted: int = 0  # in a round that grows the last generation, its particles
    batch: int = 0  # in a search, the simulations from which the nearest will be taken

    @property
    def spent(self) -> int:
        return self.tally.simulations if self.tally else 0


class Growth(NamedTuple):
    """Further particles for the last generation, all from one proposal."""

    draws: Draws
    log_weights: np.ndarray
    simulations: int
    rounds: int

    def join(self, other: "Growth") -> "Growth":
        return Growth(
            Draws.join([self.draws, other.draws]),
            np.concatenate([self.log_weights, other.log_weights]),
            self.simulations + other.simulations,
            self.rounds + other.rounds,
        )


class Accepted(NamedTuple):
    """A full generation, before it is weighed."""

    draws: Draws
    tally: Tally
    seen: tuple[np.ndarray, ...]
    surplus: int = 0  # simulations that were started ahead, and are not in the tally
    chosen: Open | None = (
        None  # the distance and the tolerance, if they came from these simulations
    )
    gain: float = 1.0  # how many times as often they met the last tolerance as the last batch did


@dataclass(frozen=True)
class PopulationState:
    metric: Tree  # the distance's parameters
    pilot: np.ndarray | None = None  # the pilot's distances
    generations: tuple[Generation, ...] = ()
    population: Draws | None = None  # of the latest generation
    seen: tuple[np.ndarray, ...] = ()  # its first simulations, for a distance to refit on
    survivors: recycling.Survivors | None = None
    first: tuple[float, ...] = ()  # the first generation's simulations and proposals
    log_total: float = 0.0  # the log of the latest generation's summed weights
    open: Open | None = None
    growth: Growth | None = None
    phase: int = Phase.SEARCH
    estimates: np.ndarray | None = None  # a tuned run's latest, once its search has ended
    settled: bool = False
    # Draws of `start=`, with their log priors and summaries. They join the parents while they fit.
    guides: tuple[np.ndarray, ...] = ()

    @property
    def latest(self) -> Draws:
        assert self.population is not None
        return self.population

    @property
    def parents(self) -> Parents | None:
        if not self.generations:
            return None
        return Parents(self.latest.z, self.generations[-1].weights, self.latest.log_prior)

    def pack(self, problem: Problem) -> dict[str, object]:
        packed = {**vars(self), "metric": jax.tree.leaves(self.metric)}
        packed["generations"] = [packing.pack(g, problem.prior.described) for g in self.generations]
        if self.open:
            packed["open"] = {**vars(self.open), "metric": jax.tree.leaves(self.open.metric)}
        return packed

    @staticmethod
    def unpack(packed: dict[str, Any], problem: Problem) -> "PopulationState":
        def revive(fields: dict[str, Any], **kinds: Callable[..., object]) -> dict[str, Any]:
            kinds["metric"] = lambda *x: problem.metric_from(x)
            return {
                k: kinds[k](*v) if k in kinds and v is not None else v for k, v in fields.items()
            }

        fields = revive(
            packed,
            population=Draws,
            growth=lambda draws, *rest: Growth(Draws(*draws), *rest),
            survivors=lambda draws, *rest: recycling.Survivors(Draws(*draws), *rest),
            generations=lambda *all: tuple(
                storage.unpack(Generation, g, problem.prior.described) for g in all
            ),
        )
        if fields["open"]:
            fields["open"] = Open(**revive(fields["open"], tally=Tally, draws=Draws))
        return PopulationState(**fields)

    def sample(self) -> tuple[Draws, Weights]:
        """The latest generation, with whatever was recycled into it or grown on to it."""
        pooled, last = self.survivors, self.generations[-1]
        if self.growth is not None:
            pooled = pooled or recycling.gather(None, self.latest, last.weights, math.inf)
            pooled = recycling.gather(
                pooled, self.growth.draws, normalise(self.growth.log_weights), math.inf
            )
        if pooled is None:
            return self.latest, last.weights
        return pooled.draws, recycling.combined_weights(pooled)

    def result(self, driver: Driver, observed: np.ndarray, method: str, reason: str) -> Result:
        last, prior, (draws, weights) = self.generations[-1], driver.problem.prior, self.sample()
        particles = last.particles if draws is self.latest else prior.particles(draws.z)
        if self.growth is not None:
            last = replace(
                last,
                particles=particles,
                weights=weights,
                distances=draws.distances,
                ess=effective_size(weights),
                num_simulations=last.num_simulations + self.growth.simulations,
            )
        return Result(
            particles=particles,
            weights=weights,
            summaries=draws.summaries,
            distances=draws.distances,
            observed_summary=observed,
            epsilon=last.epsilon,
            ess=effective_size(weights),
            num_simulations=driver.ledger.spent,
            num_invalid=driver.ledger.invalid,
            acceptance_rate=last.acceptance_rate,
            stop_reason=reason,
            generations=(*self.generations[:-1], last),
            method=method,
            info={"evidence": self._evidence()} if method == "pmc" else {},
            _layout=prior.described,
            _model=driver.problem.model,
            _trail=driver.problem.trail(draws.tickets),
        )

    def _evidence(self) -> dict[str, float]:
        """The prior probability of landing within the tolerance: the mean weight of a proposal."""
        count, (valid, drawn) = float(self.latest.proposals[-1]), self.first
        # A constraint rescales the prior by the share of its draws that pass. That share's error
        # adds to a later generation's, and is part of that of one from the prior.
        sign = 1 if (self.latest.parent >= 0).any() else -1
        variance = 1 / self.generations[-1].ess - 1 / count + sign * (1 / valid - 1 / drawn)
        log_mean = self.log_total - math.log(count * valid / drawn)
        return {"log": log_mean, "se": math.sqrt(max(variance, 0))}
