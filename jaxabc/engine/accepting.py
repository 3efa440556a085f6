"""The one loop that simulates batch after batch, and keeps the rows that are accepted."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.compiling.programs import Shared
from jaxabc.engine import devices as parallel
from jaxabc.engine.problem import Problem
from jaxabc.engine.support import Proposed
from jaxabc.numerics.arrays import rows_of
from jaxabc.numerics.keys import counted
from jaxabc.numerics.options import options_for
from jaxabc.numerics.platforms import tuning
from jaxabc.types import Array

SMALL_WORK = 1000  # operations a simulation, below which compiling takes longer than running
LEVEL = 2  # of optimisation, at which a step compiles in a fifth less time and runs as fast
R = TypeVar("R")
Column = TypeVar("Column", bound=Array)  # on the device, or on the host


class Draws(NamedTuple, Generic[Column]):
    """Simulations, a row each, in the order of their numbers."""

    z: Column
    summaries: Column
    distances: Column
    log_prior: Column
    parent: Column  # -1 for a draw from the prior
    # (n, 4): the two words of its stream and the two of its number, which together give its key.
    # The device returns only each row's place among the simulations of one call.
    ids: Column

    def take(self, index: np.ndarray | slice) -> "Draws[Column]":
        return cast("Draws[Column]", Draws(*(column[index] for column in self)))

    @property
    def numbers(self) -> np.ndarray:
        return np.asarray(self.ids[:, 2:], np.int64) @ [2**32, 1]

    @staticmethod
    def join(*parts: "Draws[np.ndarray]") -> "Draws[np.ndarray]":
        return parts[0] if len(parts) == 1 else Draws(*map(np.concatenate, zip(*parts)))


class Found(NamedTuple):
    """What one call of the loop found. Its arrays have spare rows."""

    draws: Draws
    accepted: jax.Array
    simulations: jax.Array
    proposals: jax.Array  # with those outside the prior's support, as a high and a low word
    invalid: jax.Array  # the simulations that gave NaN or infinity
    closest: jax.Array
    starved: jax.Array  # valid proposals were too rare to fill a batch
    first: tuple[jax.Array, jax.Array]  # z and summaries of the first simulations, accepted or not


class Form(NamedTuple):
    """The sizes of a problem, and what else decides how it is compiled."""

    width: int
    num_summaries: int
    dtype: np.dtype
    has_callback: bool
    has_loops: bool
    small: bool

    @staticmethod
    def of(problem: Problem) -> "Form":
        cost, sizes = problem.cost, (problem.layout.width, problem.num_summaries)
        small = cost.work < SMALL_WORK
        return Form(*sizes, problem.dtype, cost.has_callback, cost.has_loops, small)

    @property
    def row_bytes(self) -> int:
        return (self.width + self.num_summaries + 2) * self.dtype.itemsize + 20


@dataclass(frozen=True)
class Engine:
    """All the sizes that a compiled step depends on, and its devices."""

    form: Form
    devices: parallel.Devices
    batch_size: int
    capacity: int  # the most acceptances that one call may be asked for
    num_first: int = 0  # simulations that a call returns whether they are accepted or not
    block: int = 0  # particles that one call weighs

    def program(
        self, function: Callable[..., R], *static: Hashable, nested: bool = False
    ) -> Shared[R]:
        """`function` with those first arguments, jitted for these devices.

        JAX allows no compiler options for one that may be `nested` in the user's own `jit`.
        """

        def build() -> Callable[..., R]:
            options = (
                None if nested else options_for(self.devices[0], small=self.form.small, level=LEVEL)
            )
            # JAX would remember the function itself for good, but forgets this wrapper with it.
            return parallel.compile_on(self.devices, functools.partial(function, *static), options)

        return Shared((function, static, self.devices, self.form.small, nested), build)


# From the two words of each simulation's number: its proposal, summaries, distance and acceptance.
Batch: TypeAlias = Callable[
    [tuple[jax.Array, jax.Array]], tuple[Proposed, jax.Array, jax.Array, jax.Array]
]


def until_enough(engine: Engine, batch: Batch, start: Array, wanted: Array, most: Array) -> Found:
    """Run batches from simulation number `start`, until `wanted` are accepted or `most` have run.

    The last batch is kept whole, so more than `wanted` may come back.
    """
    size, form = engine.batch_size, engine.form
    lanes, head = np.arange(size, dtype=np.int32), min(size, engine.num_first)

    def is_unfinished(found: Found) -> jax.Array:
        return (found.accepted < wanted) & (found.simulations < most) & ~found.starved

    def run_batch(found: Found) -> Found:
        places = found.simulations + jnp.arange(size, dtype=lanes.dtype)
        proposed, summaries, distances, accept = parallel.split_rows(
            len(engine.devices), lambda own: batch(counted(start, own.astype("uint32"))), places
        )
        starved = jnp.isneginf(proposed.log_prior).any()
        counts = (places < most) & ~starved
        failed = counts & ~(distances > -jnp.inf)
        new = Draws(proposed.z, summaries, distances, proposed.log_prior, proposed.parent, places)
        draws, accepted = _append(engine, found.draws, found.accepted, new, accept & counts)
        attempts = jnp.where(counts, proposed.attempts, 0).sum(dtype=float)
        high, low = counted(found.proposals, (attempts % 2.0**32).astype("uint32"))
        offset = jnp.minimum(found.simulations, engine.num_first)
        return Found(
            draws,
            accepted,
            found.simulations + jnp.minimum(size, most - found.simulations) * ~starved,
            jnp.stack([high + (attempts * 2.0**-32).astype("uint32"), low]),
            found.invalid + failed.sum(dtype="int32"),
            jnp.minimum(found.closest, jnp.where(counts & ~failed, distances, jnp.inf).min()),
            starved,
            _put(found.first, (proposed.z[:head], summaries[:head]), offset),
        )

    def points(rows: int) -> tuple[jax.Array, jax.Array]:
        return jnp.zeros((rows, form.width)), jnp.zeros((rows, form.num_summaries))

    rows = engine.capacity + size
    zero, floats, whole = jnp.int32(0), jnp.zeros(rows), jnp.zeros(rows, "int32")
    nothing = Found(
        Draws(*points(rows), floats, floats, whole, whole),
        *(zero, zero, jnp.zeros(2, "uint32"), zero),
        *(jnp.full((), jnp.inf, form.dtype), jnp.array(False), points(engine.num_first + head)),
    )
    return jax.lax.while_loop(is_unfinished, run_batch, nothing)


def _put(old: R, new: R, start: jax.Array) -> R:
    return jax.tree.map(lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, start, 0), old, new)


def _append(
    engine: Engine, kept: Draws, count: jax.Array, new: Draws, accept: jax.Array
) -> tuple[Draws, jax.Array]:
    """The first `count` rows of `kept`, followed by the accepted ones of `new`; and their number.

    The flags are counted 32 at a time, so the work follows the accepted rows and not the batch.
    """
    size, bit = len(accept), np.uint32(1) << np.arange(32, dtype=np.uint32)
    flags = jnp.pad(accept, (0, -size % 32)).reshape(-1, 32)
    words = jnp.where(flags, bit, 0).sum(axis=1, dtype="uint32")
    ends = jnp.cumsum(jax.lax.population_count(words), dtype="int32")
    piece = min(size, tuning(engine.devices[0]).pack_rows or size)

    def move(number: jax.Array, kept: Draws) -> Draws:
        first = jnp.minimum(number * piece, size - piece)
        ranks = jnp.minimum(first + jnp.arange(piece, dtype="int32"), ends[-1] - 1)
        word = jnp.searchsorted(ends, ranks, side="right", method=tuning().search)
        later = jax.lax.population_count(rows_of(words, word) & -bit[:, None]).astype("int32")
        lane = 32 * word + (later >= rows_of(ends, word) - ranks).sum(axis=0, dtype="int32") - 1
        # Rows beyond the accepted ones are overwritten by the next batch.
        return _put(kept, Draws(*(rows_of(x, lane.clip(0, size - 1)) for x in new)), count + first)

    pieces = 1 if piece == size else (ends[-1] + piece - 1) // piece
    return jax.lax.fori_loop(0, pieces, move, kept), count + ends[-1]
