"""The state of a run of PMC, the sample that it holds, and its form in a checkpoint."""

import enum
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxabc.engine.accepting import Draws
from jaxabc.engine.problem import Problem
from jaxabc.engine.proposal import Population
from jaxabc.numerics.weights import effective_size, normalise
from jaxabc.result import Generation, Result, loading, packing
from jaxabc.runtime.steps import Spent
from jaxabc.runtime.streams import Stream, pack_rows
from jaxabc.storage import schema
from jaxabc.types import Observed, Tree, Weights


class Phase(enum.IntEnum):
    """How a tuned run makes its next generation."""

    SEARCH = 0  # from one batch, to which the distance is fitted
    WIDE = 1  # likewise, from a larger batch
    FIXED = 2  # at a lower tolerance of the same distance


class Taken(NamedTuple):
    """The particles of a generation, which only remain to be weighed."""

    stream: Stream  # it holds just those
    epsilon: float
    metric: Tree
    surplus: int  # simulations that were started ahead, and are not in the stream
    gain: float = 1.0  # how many times as often a search met the last tolerance as the last did


@dataclass(frozen=True)
class Open:
    """A generation under way."""

    planned: float  # the tolerance that it began with
    epsilon: float
    metric: Tree
    within: np.ndarray  # which parents already meet the tolerance
    last: bool = False  # it takes the rest of the budget, and lowers its own tolerance
    wanted: int = 0  # in a round that grows the last generation, its particles
    batch: int = 0  # in a search, the simulations from which the nearest will be taken
    stream: Stream = Stream()
    # These are worked out again after a checkpoint, since a resumed run may have other limits.
    is_ready: bool = False
    parents: Population | None = None
    taken: Taken | None = None


class Pool(NamedTuple):
    """Several samples of one target. Each counts in proportion to its effective size."""

    draws: Draws
    weights: np.ndarray  # within their own sample
    samples: np.ndarray  # which one each belongs to

    @staticmethod
    def of(earlier: "Pool | None", draws: Draws, weights: Weights) -> "Pool":
        if earlier is None or not len(earlier.weights):
            return Pool(draws, weights, np.zeros(len(weights), int))
        return Pool(
            Draws.join(earlier.draws, draws),
            np.concatenate([earlier.weights, weights]),
            np.concatenate([earlier.samples, np.full(len(weights), earlier.samples[-1] + 1)]),
        )

    def within(self, distances: np.ndarray, epsilon: float) -> "Pool":
        """Particles that also meet a later tolerance are a valid sample of its target."""
        keep = distances <= epsilon
        draws = self.draws._replace(distances=distances).take(keep)
        return Pool(draws, self.weights[keep], self.samples[keep])

    @property
    def combined_weights(self) -> Weights:
        w, group = self.weights, self.samples
        scale = np.bincount(group, w) / np.maximum(np.bincount(group, w * w), 1e-300)
        weights = w * scale[group]  # each sample's now sum to its effective size
        return weights / weights.sum()


class Growth(NamedTuple):
    """Further particles for the last generation, all from one proposal."""

    draws: Draws
    log_weights: np.ndarray
    simulations: int
    rounds: int

    def join(self, other: "Growth") -> "Growth":
        return Growth(
            Draws.join(self.draws, other.draws),
            np.concatenate([self.log_weights, other.log_weights]),
            self.simulations + other.simulations,
            self.rounds + other.rounds,
        )


@dataclass(frozen=True)
class State:
    metric: Tree  # the distance's parameters
    num_parents: int  # which must not change while a generation is under way
    pilot_stream: Stream = Stream()
    pilot: np.ndarray | None = None  # the pilot's distances
    generations: tuple[Generation, ...] = ()
    population: Draws | None = None  # of the latest generation
    seen: tuple[np.ndarray, ...] = ()  # its first simulations, for a distance to refit on
    proposals: float = 0  # that it took, with those outside the support
    log_total: float = 0.0  # the log of its summed weights
    first: tuple[float, ...] = ()  # so many valid draws of the prior took so many proposals
    recycled: Pool | None = None  # the latest generation, and earlier particles that are as close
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
    def opened(self) -> Open:
        assert self.open is not None
        return self.open

    @property
    def parents(self) -> Population:
        return Population.of(self.latest.z, self.generations[-1].weights, self.latest.log_prior)

    def with_open(self, **changes: object) -> "State":
        return replace(self, open=replace(self.opened, **changes))  # type: ignore[arg-type]

    def sample(self) -> tuple[Draws, Weights]:
        """The latest generation, with whatever was recycled into it or grown on to it."""
        pool, weights = self.recycled, self.generations[-1].weights
        if self.growth is not None:
            pool = pool or Pool.of(None, self.latest, weights)
            pool = Pool.of(pool, self.growth.draws, normalise(self.growth.log_weights))
        return (self.latest, weights) if pool is None else (pool.draws, pool.combined_weights)

    def result(
        self, problem: Problem, observed: Observed, method: str, spent: Spent, reason: str
    ) -> Result:
        last, prior, (draws, weights) = self.generations[-1], problem.prior, self.sample()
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
            num_simulations=spent.simulations,
            num_invalid=spent.invalid,
            acceptance_rate=last.acceptance_rate,
            stop_reason=reason,
            generations=(*self.generations[:-1], last),
            method=method,
            info={"evidence": self._evidence()} if method == "pmc" else {},
            _layout=prior.described,
            _model=problem.model,
            _trail=problem.trail(draws.ids),
        )

    def _evidence(self) -> dict[str, float]:
        """The prior probability of landing within the tolerance: the mean weight of a proposal."""
        count, (valid, drawn) = self.proposals, self.first
        # A constraint rescales the prior by the share of its draws that pass. That share's error
        # adds to a later generation's, and is part of that of one from the prior.
        sign = 1 if (self.latest.parent >= 0).any() else -1
        variance = 1 / self.generations[-1].ess - 1 / count + sign * (1 / valid - 1 / drawn)
        log_mean = self.log_total - math.log(count * valid / drawn)
        return {"log": log_mean, "se": math.sqrt(max(variance, 0))}

    def pack(self, problem: Problem) -> schema.PopulationRun:
        opened, pool, growth = self.open, self.recycled, self.growth
        return schema.fields(
            schema.PopulationRun,
            self,
            metric=jax.tree.leaves(self.metric),
            pilot_stream=self.pilot_stream.pack(),
            generations=packing.generations(self.generations, problem.prior.described),
            population=self.population and pack_rows(self.population),
            recycled=pool and schema.fields(schema.Pool, pool, rows=pack_rows(pool.draws)),
            growth=growth and schema.fields(schema.Growth, growth, rows=pack_rows(growth.draws)),
            open=opened
            and schema.fields(
                schema.OpenGeneration,
                opened,
                metric=jax.tree.leaves(opened.metric),
                stream=opened.stream.pack(),
            ),
        )

    @staticmethod
    def unpack(stored: schema.PopulationRun, problem: Problem) -> "State":
        opened, pool, growth = stored["open"], stored["recycled"], stored["growth"]
        layout = problem.prior.described
        return schema.instance(
            State,
            stored,
            metric=problem.metric_from(stored["metric"]),
            pilot_stream=Stream.unpack(stored["pilot_stream"]),
            generations=loading.generations(stored["generations"], layout),
            population=stored["population"] and Draws(**stored["population"]),
            recycled=pool and schema.instance(Pool, pool, draws=Draws(**pool["rows"])),
            growth=growth and schema.instance(Growth, growth, draws=Draws(**growth["rows"])),
            open=opened
            and schema.instance(
                Open,
                opened,
                metric=problem.metric_from(opened["metric"]),
                stream=Stream.unpack(opened["stream"]),
            ),
        )
