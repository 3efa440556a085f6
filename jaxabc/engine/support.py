"""Redrawing proposals until each lane has one inside the prior's support.

A lane keeps its first valid attempt, and attempt a of lane i depends on (i, a) alone. So the
outcome does not depend on the batch, and no simulation is spent outside the support.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

MAX_ROUNDS = 2**16  # draws a lane, on average


class Candidates(NamedTuple):
    z: jax.Array
    parent: jax.Array
    log_prior: jax.Array  # -inf for a lane that has none yet
    attempts: jax.Array


def draw_valid(propose: Callable[[jax.Array, jax.Array], Candidates], size: int) -> Candidates:
    """`propose(lane, attempt)` draws a batch. Gives up when valid points are too rare."""
    slots, propose = jnp.arange(size, dtype=jnp.int32), jax.jit(propose)  # traced once
    patience = max(2**22 // size, 8)  # about 4 million draws to find any point

    def unfinished(state: tuple) -> jax.Array:
        _, pending, _, rounds = state
        # Each point found buys more draws, so the limit is a rate whatever the batch.
        earned = (size - pending) * (2 * MAX_ROUNDS / size)
        return (pending > 0) & (rounds < jnp.minimum(patience + earned, MAX_ROUNDS))

    def redraw(state: tuple) -> tuple:
        found, pending, attempt, rounds = state
        each = size // pending  # as lanes finish, the rest share their slots

        def share_slots() -> tuple[jax.Array, jax.Array]:
            waiting = jnp.isneginf(found.log_prior)
            place = jnp.where(waiting, jnp.cumsum(waiting, dtype=jnp.int32) - 1, size)
            lane = slots.at[place].set(slots, mode="drop")[jax.lax.rem(slots, pending)]
            return lane, jax.lax.div(slots, pending)

        lane, offset = jax.lax.cond(
            pending == size, lambda: (slots, jnp.zeros_like(slots)), share_slots
        )
        new = propose(lane, attempt + offset.astype(jnp.uint32))

        def keep_first_valid() -> Candidates:
            valid = ~jnp.isneginf(new.log_prior) & (offset < each)
            first = jnp.full_like(slots, size).at[lane].min(jnp.where(valid, slots, size))
            return jax.tree.map(
                lambda a, b: jnp.where(
                    (first < size).reshape(-1, *[1] * (a.ndim - 1)), a[first], b
                ),
                new,
                found,
            )

        found = jax.lax.cond(pending == size, lambda: new, keep_first_valid)
        pending = jnp.isneginf(found.log_prior).sum(dtype=jnp.int32)
        return found, pending, attempt + each.astype(jnp.uint32), rounds + 1

    shapes = jax.eval_shape(propose, slots, slots.astype(jnp.uint32))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    start = (blank, jnp.int32(size), jnp.uint32(0), jnp.int32(0))
    return jax.lax.while_loop(unfinished, redraw, start)[0]
