"""The one loop behind rejection, PMC and PRC."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.engine import devices as parallel
from jaxabc.engine import proposal as proposals
from jaxabc.engine.problem import Problem
from jaxabc.engine.support import Candidates, draw_valid
from jaxabc.keys import hash_words, key_width
from jaxabc.walks import rows_of


class Stage(NamedTuple):
    """Everything that changes between generations. All of it is data, so nothing recompiles."""

    stream: Any  # from Seed.stream
    epsilon: Any
    observed: Any
    metric: Any  # the parameters of a fitted distance
    proposal: proposals.Proposal | None


class Draws(NamedTuple):
    """Simulations, a row each, in the order of their index."""

    z: Any
    summaries: Any
    distances: Any
    log_prior: Any
    parent: Any
    simulations: Any  # how many had been run, up to and including this one
    proposals: Any  # the same, with the attempts that fell outside the support

    def take(self, index: Any) -> "Draws":
        return Draws(*(column[index] for column in self))

    @staticmethod
    def join(parts: list["Draws"]) -> "Draws":
        return Draws(*map(np.concatenate, zip(*parts)))


class Tally(NamedTuple):
    accepted: Any
    counters: Any  # simulations, proposals and invalid simulations, as (high, low) words
    closest: Any
    starved: Any  # valid proposals were too rare to fill a batch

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


class Buffers(NamedTuple):
    tally: Tally
    accepted: Draws
    seen: tuple[Any, Any]  # z and summaries of the first simulations, accepted or not


def _add(counter: Any, amount: Any) -> tuple[jax.Array, jax.Array]:
    high, low = counter
    total = low + amount
    return high + (total < low), total


@dataclass(frozen=True)
class Engine:
    """The static half of the loop: a model, the buffers' sizes and the devices."""

    problem: Problem
    capacity: int
    batch_size: int
    devices: parallel.Devices
    num_seen: int = 0
    measures: bool = True  # False when there are no observed data to compare with

    def empty(self, xp: Any = np) -> Buffers:
        problem, rows = self.problem, self.capacity + self.batch_size

        def zeros(*shape: int) -> Any:
            return xp.zeros(shape, problem.dtype)

        widths = (problem.layout.width, problem.num_summaries)
        z, summaries = (zeros(rows, width) for width in widths)
        parent, closest = xp.zeros(rows, xp.int32), xp.asarray(np.inf, problem.dtype)
        return Buffers(
            Tally(xp.zeros((), xp.int32), xp.zeros((3, 2), xp.uint32), closest, xp.zeros((), bool)),
            Draws(z, summaries, zeros(rows), zeros(rows), parent, zeros(rows), zeros(rows)),
            (zeros(self.num_seen, widths[0]), zeros(self.num_seen, widths[1])),
        )

    def program(self, name: Any, function: Callable[..., Any]) -> Any:
        """`function`, jitted once for this model and these devices."""
        return self.problem.model._cached(
            (name, self.problem, self.devices), lambda: parallel.compile_on(self.devices, function)
        )

    @property
    def compiled(self) -> Any:
        return self.program(self, self.advance)

    def advance(self, stage: Stage, buffers: Buffers, target: Any, num_batches: Any) -> Buffers:
        """Run up to `num_batches` batches, until `target` (at most `capacity`) are accepted."""

        def unfinished(state: tuple[Buffers, jax.Array]) -> jax.Array:
            tally = state[0].tally
            return (tally.accepted < target) & (state[1] < num_batches) & ~tally.starved

        def batch(state: tuple[Buffers, jax.Array]) -> tuple[Buffers, jax.Array]:
            start, lanes = state[0].tally.counters[0], jnp.arange(self.batch_size, dtype=jnp.uint32)
            found, summaries, distances = parallel.split_rows(
                len(self.devices), lambda share: self._simulate(stage, start, share), lanes
            )
            return self._pack(stage, state[0], found, summaries, distances), state[1] + 1

        return jax.lax.while_loop(unfinished, batch, (buffers, jnp.int32(0)))[0]

    def simulate_at(self, stream: jax.Array, start: jax.Array, z: jax.Array) -> jax.Array:
        """The summaries of one batch of given points, numbered from the counter `start`."""

        def run(share: tuple[jax.Array, jax.Array]) -> jax.Array:
            words = hash_words(stream[1], _add(start, share[0]), key_width(self.problem.impl))
            return self._summaries(words, share[1])

        return parallel.split_rows(len(self.devices), run, (jnp.arange(len(z), dtype="uint32"), z))

    def _summaries(self, words: jax.Array, z: jax.Array) -> jax.Array:
        keys = jax.random.wrap_key_data(words.T, impl=self.problem.impl)
        return jax.vmap(self.problem.summarise)(keys, z)

    def _simulate(
        self, stage: Stage, start: jax.Array, lanes: jax.Array
    ) -> tuple[Candidates, jax.Array, jax.Array]:
        problem = self.problem

        def index_of(lane: jax.Array) -> tuple[jax.Array, jax.Array]:
            return _add(start, lanes[0] + lane.astype(jnp.uint32))

        def propose(lane: jax.Array, attempt: jax.Array) -> Candidates:
            width = proposals.words_needed(problem.layout, problem.impl)
            width += stage.proposal is not None and stage.proposal.prior_share is not None
            key = stage.stream[0, 0] + attempt, stage.stream[0, 1]
            bits = hash_words(key, index_of(lane), width)
            z, parent = proposals.draw(problem.prior, problem.impl, stage.proposal, bits)
            return Candidates(z, parent, jax.vmap(problem.prior.log_density)(z), attempt + 1)

        found = draw_valid(propose, len(lanes))

        # Some samplers never return from an invalid parameter, so a starved batch is skipped.
        summaries = jax.lax.cond(
            jnp.isneginf(found.log_prior).any(),
            lambda _: jnp.zeros((len(lanes), problem.num_summaries)),
            lambda words: self._summaries(words, found.z),
            hash_words(stage.stream[1], _add(start, lanes), key_width(problem.impl)),
        )
        if self.measures:
            measure = jax.vmap(problem.distance, (None, 0, None))
            distances = measure(stage.metric, summaries, stage.observed)
        else:
            distances = jnp.where(jnp.isfinite(summaries).all(1), 0.0, jnp.nan)
        chex.assert_shape(distances, lanes.shape)
        return found, summaries, distances

    def _pack(
        self,
        stage: Stage,
        buffers: Buffers,
        found: Candidates,
        summaries: jax.Array,
        distances: jax.Array,
    ) -> Buffers:
        tally, size = buffers.tally, self.batch_size
        lanes = jnp.arange(size, dtype=jnp.int32)
        starved = jnp.isneginf(found.log_prior).any()
        failed = jnp.isnan(distances) | jnp.isneginf(distances)
        accept = jnp.isfinite(distances) & (distances <= stage.epsilon) & ~starved

        ranks, attempts = jnp.cumsum(jnp.stack([accept, found.attempts]).astype(jnp.int32), axis=1)
        order = lanes.at[jnp.where(accept, ranks - 1, size)].set(lanes, mode="drop")
        before = tally.counters[:, 0].astype(float) * 2.0**32 + tally.counters[:, 1].astype(float)
        # A CPU moves only the pieces that hold accepted rows; a GPU does better without the loop.
        piece = min(size, 512) if self.devices[0].platform == "cpu" else size

        def move(number: jax.Array, kept: Draws) -> Draws:
            start = jnp.minimum(number * piece, size - piece)
            rows = jax.lax.dynamic_slice_in_dim(order, start, piece)
            columns = found.z, summaries, distances, found.log_prior, found.parent
            moved = [rows_of(column, rows) for column in columns]
            moved += [before[0] + (rows + 1), before[1] + rows_of(attempts, rows)]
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

        seen = buffers.seen
        if self.num_seen:
            start = before[0].astype(jnp.int32)
            seen = jax.lax.cond(
                before[0] < self.num_seen,
                lambda: tuple(
                    old.at[start + lanes].set(new, mode="drop")
                    for old, new in zip(buffers.seen, (found.z, summaries))
                ),
                lambda: buffers.seen,
            )

        amounts = jnp.stack([size, attempts[-1], failed.sum()]).astype(jnp.uint32) * ~starved
        tally = Tally(
            tally.accepted + ranks[-1].astype(jnp.int32),
            jnp.stack(_add(tally.counters.T, amounts), axis=1),
            jnp.minimum(tally.closest, jnp.where(failed | starved, jnp.inf, distances).min()),
            starved,
        )
        return Buffers(tally, accepted, seen)
