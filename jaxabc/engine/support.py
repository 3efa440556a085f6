"""Redrawing proposals until each lane has one inside the prior's support.

A lane keeps its first valid attempt, and attempt a of lane i depends on (i, a) alone. So the
outcome does not depend on the batch, and no simulation is spent outside the support.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxabc.numerics.platforms import tuning

T = TypeVar("T")
PATIENCE = 2**22  # draws, to find any point
MAX_ROUNDS = 2**16  # draws a lane, on average


class Proposed(NamedTuple):
    z: jax.Array
    log_prior: jax.Array  # -inf for a lane that has no valid point yet
    parent: jax.Array
    attempts: jax.Array


class _Search(NamedTuple):
    found: Proposed
    pending: jax.Array  # the lanes that have no valid point yet
    attempt: jax.Array
    rounds: jax.Array


def draw_valid(propose: Callable[[jax.Array, jax.Array], Proposed], size: int) -> Proposed:
    """`propose(lanes, attempts)` draws a batch. Gives up when valid points are too rare."""
    rows, propose = jnp.arange(size, dtype=jnp.int32), jax.jit(propose)  # traced once
    patience = max(PATIENCE // size, 8)

    def is_unfinished(search: _Search) -> jax.Array:
        # Each point found buys more draws, so the limit is a rate whatever the batch.
        earned = (size - search.pending) * (2 * MAX_ROUNDS / size)
        return (search.pending > 0) & (search.rounds < jnp.minimum(patience + earned, MAX_ROUNDS))

    def redraw(search: _Search) -> _Search:
        found, pending, attempt, rounds = search
        each = size // pending  # as lanes finish, the rest share their rows

        def either(while_all_wait: Callable[[], T], general: Callable[[], T]) -> T:
            if not tuning().is_cpu:
                return general()
            return jax.lax.cond(pending == size, while_all_wait, general)

        def share_rows() -> tuple[jax.Array, jax.Array]:
            waiting = jnp.isneginf(found.log_prior)
            place = jnp.where(waiting, jnp.cumsum(waiting, dtype=jnp.int32) - 1, size)
            lane = rows.at[place].set(rows, mode="drop")[jax.lax.rem(rows, pending)]
            return lane, jax.lax.div(rows, pending)

        lane, offset = either(lambda: (rows, jnp.zeros_like(rows)), share_rows)
        new = propose(lane, attempt + offset.astype(jnp.uint32))

        def keep_first_valid() -> Proposed:
            valid = ~jnp.isneginf(new.log_prior) & (offset < each)
            first = jnp.full_like(rows, size).at[lane].min(jnp.where(valid, rows, size))
            return jax.tree.map(lambda a, b: jnp.where(first < size, a[first].T, b.T).T, new, found)

        kept = either(lambda: new, keep_first_valid)
        left = jnp.isneginf(kept.log_prior).sum(dtype=jnp.int32)
        return _Search(kept, left, attempt + each.astype(jnp.uint32), rounds + 1)

    shapes = jax.eval_shape(propose, rows, rows.astype(jnp.uint32))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    blank = blank._replace(log_prior=blank.log_prior - jnp.inf)
    start = _Search(blank, jnp.int32(size), jnp.uint32(0), jnp.int32(0))
    return jax.lax.while_loop(is_unfinished, redraw, start).found


def redrawn(attempt: Callable[[jax.Array], tuple[T, jax.Array]], most: int) -> tuple[T, jax.Array]:
    """Each row's first valid draw among `most` attempts, and whether it has one.

    `attempt(number)` gives draws and whether each is valid. Unlike `draw_valid`, rows never share
    their work, so this may run under the user's own `vmap` or sharding.
    """

    def again(state: tuple[T, jax.Array, jax.Array]) -> tuple[T, jax.Array, jax.Array]:
        (old, found, number), (new, valid) = state, attempt(state[2])
        kept = jax.tree.map(lambda a, b: jnp.where(found, a.T, b.T).T, old, new)
        return kept, found | valid, number + 1

    start = *attempt(jnp.uint32(0)), jnp.uint32(1)
    return jax.lax.while_loop(lambda state: ~state[1].all() & (state[2] < most), again, start)[:2]
