"""Redrawing proposals until each lane has one inside the prior's support.

A lane keeps its first valid attempt, and attempt a of lane i depends on (i, a) alone. So the
outcome does not depend on the batch, and no simulation is spent outside the support.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")
PATIENCE = 2**22  # draws, to find any point
MAX_ROUNDS = 2**16  # draws a lane, on average
# These fill a batch if all, three quarters or a tenth of the proposals are valid.
FIXED_ROUNDS = (1, 4, 16)


class Candidates(NamedTuple):
    z: jax.Array
    parent: jax.Array
    log_prior: jax.Array  # -inf for a lane that has none yet
    attempts: jax.Array


def draw_valid(
    propose: Callable[[jax.Array, jax.Array], Candidates], size: int, rounds: int | None = None
) -> Candidates:
    """`propose(lane, attempt)` draws a batch. Gives up when valid points are too rare.

    With `rounds` it gives up after so many, and has no loop of unknown length or conditional.
    """
    slots, propose = jnp.arange(size, dtype=jnp.int32), jax.jit(propose)  # traced once
    patience = max(PATIENCE // size, 8)

    fixed = rounds is not None

    def either(all_pending: jax.Array, quick: Callable[[], T], general: Callable[[], T]) -> T:
        return general() if fixed else jax.lax.cond(all_pending, quick, general)

    def unfinished(state: tuple) -> jax.Array:
        _, pending, _, rounds = state
        # Each point found buys more draws, so the limit is a rate whatever the batch.
        earned = (size - pending) * (2 * MAX_ROUNDS / size)
        return (pending > 0) & (rounds < jnp.minimum(patience + earned, MAX_ROUNDS))

    def redraw(state: tuple) -> tuple:
        found, pending, attempt, rounds = state
        pending = jnp.maximum(pending, 1) if fixed else pending
        each = size // pending  # as lanes finish, the rest share their slots

        def share_slots() -> tuple[jax.Array, jax.Array]:
            waiting = jnp.isneginf(found.log_prior)
            place = jnp.where(waiting, jnp.cumsum(waiting, dtype=jnp.int32) - 1, size)
            lane = slots.at[place].set(slots, mode="drop")[jax.lax.rem(slots, pending)]
            return lane, jax.lax.div(slots, pending)

        lane, offset = either(pending == size, lambda: (slots, jnp.zeros_like(slots)), share_slots)
        new = propose(lane, attempt + offset.astype(jnp.uint32))

        def keep_first_valid() -> Candidates:
            valid = ~jnp.isneginf(new.log_prior) & (offset < each)
            valid &= jnp.isneginf(found.log_prior).any() if fixed else True
            first = jnp.full_like(slots, size).at[lane].min(jnp.where(valid, slots, size))
            return jax.tree.map(
                lambda a, b: jnp.where(
                    (first < size).reshape(-1, *[1] * (a.ndim - 1)), a[first], b
                ),
                new,
                found,
            )

        found = either(pending == size, lambda: new, keep_first_valid)
        pending = jnp.isneginf(found.log_prior).sum(dtype=jnp.int32)
        return found, pending, attempt + each.astype(jnp.uint32), rounds + 1

    if rounds is not None:
        found = propose(slots, jnp.zeros(size, jnp.uint32))
        after = found, jnp.isneginf(found.log_prior).sum(dtype=jnp.int32), jnp.uint32(1), 1
        return (
            jax.lax.fori_loop(1, rounds, lambda _, x: redraw(x), after)[0] if rounds > 1 else found
        )
    shapes = jax.eval_shape(propose, slots, slots.astype(jnp.uint32))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    start = (blank, jnp.int32(size), jnp.uint32(0), jnp.int32(0))
    return jax.lax.while_loop(unfinished, redraw, start)[0]
