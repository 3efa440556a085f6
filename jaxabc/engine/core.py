"""The one loop behind rejection, PMC and PRC."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from types import ModuleType
from typing import Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxabc.compiling.programs import Shared
from jaxabc.engine import devices as parallel
from jaxabc.engine import proposal as proposals
from jaxabc.engine.problem import Problem
from jaxabc.engine.simulation import Simulation
from jaxabc.engine.support import MAX_ROUNDS, Candidates, draw_valid
from jaxabc.model.priors import StagedPrior
from jaxabc.numerics.arrays import rows_of
from jaxabc.numerics.keys import hash_words, key_width
from jaxabc.numerics.options import options_for
from jaxabc.numerics.platforms import tuning
from jaxabc.types import Array, Theta, Tree

SMALL_WORK = 1000  # operations a simulation
LONG_DISTANCE = 40  # equations; the Euclidean distance has about 15
R = TypeVar("R")
Column = TypeVar("Column", bound=Array)  # on the device, or on the host


class Stage(NamedTuple):
    """Everything that changes between generations or models. All of it is data."""

    stream: Array  # from Seed.stream
    epsilon: Array
    limit: Array  # up to here a distance ties with `epsilon`, and is recorded as that
    observed: Array
    metric: Tree  # the parameters of a fitted distance
    proposal: proposals.Proposal | None
    prior: StagedPrior
    simulation: Simulation


class Draws(NamedTuple, Generic[Column]):
    """Simulations, a row each, in the order of their index."""

    z: Column
    summaries: Column
    distances: Column
    log_prior: Column
    parent: Column
    simulations: Column  # how many had been run, up to and including this one
    proposals: Column  # the same, with the attempts that fell outside the support
    tickets: Column  # (n, 4): the simulator's stream and this one's index, which give its key

    def take(self, index: np.ndarray | slice) -> "Draws[Column]":
        return cast("Draws[Column]", Draws(*(column[index] for column in self)))

    @staticmethod
    def join(parts: list["Draws[np.ndarray]"]) -> "Draws[np.ndarray]":
        return Draws(*map(np.concatenate, zip(*parts)))


class Tally(NamedTuple, Generic[Column]):
    accepted: Column
    counters: Column  # simulations, proposals and invalid simulations, as (high, low) words
    closest: Column
    starved: Column  # valid proposals were too rare to fill a batch

    def _count(self, row: int) -> int:
        high, low = np.asarray(self.counters)[row].tolist()
        return high * 2**32 + low

    @property
    def simulations(self) -> int:
        return self._count(0)

    @property
    def proposals(self) -> int:
        return self._count(1)

    @property
    def invalid(self) -> int:
        return self._count(2)


class Buffers(NamedTuple, Generic[Column]):
    tally: Tally[Column]
    accepted: Draws[Column]
    seen: tuple[Column, ...]  # z and summaries of the first simulations, accepted or not


def counted(counter: jax.Array, amount: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A 64-bit counter plus an amount, as its high and low words."""
    high, low = counter
    total = low + amount
    return high + (total < low), total


def _wraps(attempts: jax.Array, sums: jax.Array) -> jax.Array:
    """How often the running sums of `attempts`, as 32-bit words, have passed 2**32."""
    if len(attempts) * MAX_ROUNDS < 2**32:
        return jnp.zeros_like(sums)
    return jnp.round((jnp.cumsum(attempts.astype(float)) - sums) * 2.0**-32).astype(jnp.uint32)


class Form(NamedTuple):
    """The sizes of a problem, and what else decides how it is compiled."""

    width: int
    num_summaries: int
    dtype: np.dtype
    has_callback: bool
    small: bool  # compiling is likely to take longer than running
    constrained: bool  # some of the prior's own draws are invalid

    @staticmethod
    def of(problem: Problem) -> "Form":
        cost, sizes = problem.cost, (problem.layout.width, problem.num_summaries)
        small, constrained = cost.work < SMALL_WORK, not problem.layout.complete
        return Form(*sizes, problem.dtype, cost.has_callback, small, constrained)

    @property
    def row_bytes(self) -> int:
        """The memory that one simulation takes in a run's buffers."""
        return (self.width + self.num_summaries + 5) * self.dtype.itemsize + 16


def propose(
    stream: Array,
    prior: StagedPrior,
    impl: str,
    proposal: proposals.Proposal | None,
    index: tuple[jax.Array, jax.Array],
    attempt: jax.Array,
) -> Candidates:
    """Draw parameters for the simulations with these numbers. Each attempt gives other draws."""
    key, width = (
        (stream[0, 0] + attempt, stream[0, 1]),
        proposals.words_needed(prior.columns, impl, proposal),
    )
    z, parent = proposals.draw(prior, impl, proposal, hash_words(key, index, width))
    return Candidates(z, parent, jax.vmap(prior.log_density)(z), attempt + 1)


def key_words(stream: Array, impl: str, index: tuple[jax.Array, jax.Array]) -> jax.Array:
    """(n, words): the keys of the simulations with these numbers."""
    return hash_words(stream[1], index, key_width(impl)).T


def summaries_at(
    simulation: Simulation, stream: Array, index: tuple[jax.Array, jax.Array], z: jax.Array
) -> jax.Array:
    return jax.vmap(simulation.summarise)(key_words(stream, simulation.impl, index), z)


def distances_of(stage: Stage, summaries: jax.Array) -> jax.Array:
    """Zero for each valid one, when there are no observed data to compare with."""
    if not stage.observed.size:
        return jnp.where(jnp.isfinite(summaries).all(1), 0.0, jnp.nan)

    def measured(rows: jax.Array) -> jax.Array:
        return stage.simulation.distances(stage.metric, rows, jnp.asarray(stage.observed))

    if tuning().is_cpu and len(stage.simulation.metric.structure.program.eqns) > LONG_DISTANCE:
        # XLA cannot fuse across a branch. Without one, it may redo the simulator's last step for
        # each feature that the distance reads, which made a series of counts 30 times slower.
        failed = jnp.isnan(summaries).all()
        return jax.lax.cond(failed, lambda rows: rows[:, 0], measured, summaries)
    return measured(summaries)


@dataclass(frozen=True)
class Engine:
    """The static half of the loop: the buffers' sizes and the devices."""

    form: Form
    capacity: int
    batch_size: int
    devices: parallel.Devices
    num_seen: int = 0
    # On an accelerator, proposals get a fixed number of rounds. A batch that they leave short is
    # not counted, and is drawn again, to the same points, with more of them or with no limit.
    rounds: int | None = None
    slots: int = 0  # if the host runs the loop, the most batches that it sends at once

    def empty(self, xp: ModuleType = np, rows: int | None = None) -> Buffers:
        """Empty buffers, by default with room for the capacity and one more batch."""
        form = self.form
        rows = self.capacity + self.batch_size if rows is None else rows

        def zeros(*shape: int) -> np.ndarray:
            return xp.zeros(shape, form.dtype)

        widths = (form.width, form.num_summaries)
        z, summaries = (zeros(rows, width) for width in widths)
        tickets = xp.zeros((rows, 4), xp.uint32)
        parent, closest = xp.zeros(rows, xp.int32), xp.asarray(np.inf, form.dtype)
        return Buffers(
            Tally(xp.zeros((), xp.int32), xp.zeros((3, 2), xp.uint32), closest, xp.zeros((), bool)),
            Draws(
                z, summaries, zeros(rows), zeros(rows), parent, zeros(rows), zeros(rows), tickets
            ),
            (zeros(self.num_seen, widths[0]), zeros(self.num_seen, widths[1])),
        )

    def program(
        self, name: Hashable, function: Callable[..., R], *, nested: bool = False
    ) -> Shared[R]:
        """`function`, jitted for these devices. `name` must determine all that it closes over.

        JAX allows no compiler options for one that may be `nested` in the user's own `jit`.
        """

        def build() -> Callable[..., R]:
            options = None if nested else options_for(self.devices[0], small=self.form.small)
            # JAX would remember the function itself for good, but forgets this wrapper with it.
            return parallel.compile_on(self.devices, functools.partial(function), options)

        return Shared((name, self.devices, self.form.small), build)

    @property
    def compiled(self) -> Callable[..., Buffers[jax.Array]]:
        return self.program(self, self.advance)

    def advance(
        self, stage: Stage, buffers: Buffers[jax.Array], target: ArrayLike, num_batches: ArrayLike
    ) -> Buffers[jax.Array]:
        """Run up to `num_batches` batches, until `target` (at most `capacity`) are accepted."""

        def unfinished(state: tuple[Buffers[jax.Array], jax.Array]) -> jax.Array:
            tally = state[0].tally
            return (tally.accepted < target) & (state[1] < num_batches) & ~tally.starved

        def batch(
            state: tuple[Buffers[jax.Array], jax.Array],
        ) -> tuple[Buffers[jax.Array], jax.Array]:
            start, lanes = state[0].tally.counters[0], jnp.arange(self.batch_size, dtype=jnp.uint32)
            found, summaries, distances = parallel.split_rows(
                len(self.devices), lambda share: self._simulate(stage, start, share), lanes
            )
            return self._pack(stage, state[0], found, summaries, distances), state[1] + 1

        return jax.lax.while_loop(unfinished, batch, (buffers, jnp.int32(0)))[0]

    def simulate_at(
        self, simulation: Simulation, stream: jax.Array, start: jax.Array, z: jax.Array
    ) -> jax.Array:
        """The summaries of one batch of given points, numbered from the counter `start`."""

        def run(share: tuple[jax.Array, jax.Array]) -> jax.Array:
            return summaries_at(simulation, stream, counted(start, share[0]), share[1])

        return parallel.split_rows(len(self.devices), run, (jnp.arange(len(z), dtype="uint32"), z))

    def upcoming(
        self, stage: Stage, start: jax.Array, count: int
    ) -> tuple[jax.Array, Theta, jax.Array]:
        """The keys and parameters of the next simulations, and which of them are valid."""
        lanes, own = jnp.arange(count, dtype=jnp.uint32), stage.simulation
        found = self.propose(stage, stage.simulation.impl, start, lanes)
        words = key_words(stage.stream, own.impl, counted(start, lanes))
        return words, jax.vmap(own.to_theta)(found.z), jnp.isfinite(found.log_prior)

    def propose(self, stage: Stage, impl: str, start: jax.Array, lanes: jax.Array) -> Candidates:
        def attempt_at(lane: jax.Array, attempt: jax.Array) -> Candidates:
            index = counted(start, lanes[0] + lane.astype(jnp.uint32))
            given = stage.stream, stage.prior, impl, stage.proposal
            return propose(*given, index, attempt)

        return draw_valid(attempt_at, len(lanes), self.rounds)

    def _simulate(
        self, stage: Stage, start: jax.Array, lanes: jax.Array
    ) -> tuple[Candidates, jax.Array, jax.Array]:
        found = self.propose(stage, stage.simulation.impl, start, lanes)

        def simulate() -> jax.Array:
            return summaries_at(stage.simulation, stage.stream, counted(start, lanes), found.z)

        if self.rounds is None:  # some samplers never return from an invalid parameter
            blank = functools.partial(jnp.zeros, (len(lanes), self.form.num_summaries))
            summaries = jax.lax.cond(jnp.isneginf(found.log_prior).any(), blank, simulate)
        else:
            summaries = simulate()
        return found, summaries, distances_of(stage, summaries)

    def _pack(
        self,
        stage: Stage,
        buffers: Buffers[jax.Array],
        found: Candidates,
        summaries: jax.Array,
        distances: jax.Array,
    ) -> Buffers[jax.Array]:
        tally, size = buffers.tally, self.batch_size
        lanes = jnp.arange(size, dtype=jnp.int32)
        starved = jnp.isneginf(found.log_prior).any()
        failed = jnp.isnan(distances) | jnp.isneginf(distances)
        accept = jnp.isfinite(distances) & (distances <= stage.limit) & ~starved

        ranks, attempts = jnp.cumsum(jnp.stack([accept, found.attempts]).astype(jnp.int32), axis=1)
        attempts = attempts.astype(jnp.uint32)
        wraps = _wraps(found.attempts, attempts)
        order = lanes.at[jnp.where(accept, ranks - 1, size)].set(lanes, mode="drop")
        before = tally.counters[:, 0].astype(float) * 2.0**32 + tally.counters[:, 1].astype(float)
        piece = min(size, tuning(self.devices[0]).pack_rows or size)

        def move(number: jax.Array, kept: Draws[jax.Array]) -> Draws[jax.Array]:
            start = jnp.minimum(number * piece, size - piece)
            rows = jax.lax.dynamic_slice_in_dim(order, start, piece)
            within = jnp.minimum(distances, stage.epsilon)
            columns = found.z, summaries, within, found.log_prior, found.parent
            moved = [rows_of(column, rows) for column in columns]
            tried = rows_of(attempts, rows).astype(float) + rows_of(wraps, rows) * 2.0**32
            moved += [before[0] + (rows + 1), before[1] + tried]
            index = counted(tally.counters[0], rows.astype(jnp.uint32))
            moved.append(jnp.stack(jnp.broadcast_arrays(*stage.stream[1], *index), axis=1))
            # The accepted come first; the rows after them are overwritten by the next batch.
            return jax.tree.map(
                lambda old, new: jax.lax.dynamic_update_slice_in_dim(
                    old, new, tally.accepted + start, 0
                ),
                kept,
                Draws(*moved),
            )

        pieces = 1 if piece == size else (ranks[-1].astype(jnp.int32) + piece - 1) // piece
        accepted = jax.lax.fori_loop(0, pieces, move, buffers.accepted)

        def with_first() -> tuple[jax.Array, ...]:
            start = jnp.minimum(before[0], self.num_seen).astype(jnp.int32)
            pairs = zip(buffers.seen, (found.z, summaries))
            return tuple(old.at[start + lanes].set(new, mode="drop") for old, new in pairs)

        seen = buffers.seen
        if self.num_seen and tuning(self.devices[0]).is_cpu:
            seen = jax.lax.cond(before[0] < self.num_seen, with_first, lambda: buffers.seen)
        elif self.num_seen:
            seen = with_first()

        amounts = jnp.array([size, attempts[-1], failed.sum()], jnp.uint32) * ~starved
        high, low = counted(tally.counters.T, amounts)
        tally = Tally(
            tally.accepted + ranks[-1].astype(jnp.int32),
            jnp.stack(
                [high + jnp.array([0, 1, 0], jnp.uint32) * wraps[-1] * ~starved, low], axis=1
            ),
            jnp.minimum(tally.closest, jnp.where(failed | starved, jnp.inf, distances).min()),
            starved,
        )
        return Buffers(tally, accepted, seen)
