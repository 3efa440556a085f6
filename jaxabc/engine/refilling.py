"""A `while_loop` under `vmap` that does not wait for its longest lane.

A small pool of lanes works through the batch, and each that finishes takes the next row. Every row
goes through the same steps as before, so nothing changes but the time.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxabc.numerics.platforms import tuning

Flat: TypeAlias = Callable[..., list[jax.Array]]


def _choose(mask: jax.Array, new: Sequence[jax.Array], old: Sequence[jax.Array]) -> list[jax.Array]:
    return [jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(new, old)]


def refilling_loop(
    test: Flat, body: Flat, test_constants: int, body_constants: int, turns: int
) -> Flat:
    """Takes the test's constants, the body's constants and the carry, as JAX's primitive does.

    Idle lanes are counted every `turns` turns.
    """
    first, second = test_constants, test_constants + body_constants

    def goes_on(*values: jax.Array) -> jax.Array:
        return test(*values[:first], *values[second:])[0]

    def turn(*values: jax.Array) -> list[jax.Array]:
        return body(*values[first:])

    def plain(*values: jax.Array) -> list[jax.Array]:
        fixed = values[:second]
        return jax.lax.while_loop(
            lambda c: goes_on(*fixed, *c), lambda c: turn(*fixed, *c), list(values[second:])
        )

    loop = jax.custom_batching.custom_vmap(plain)

    @loop.def_vmap
    def pooled(
        size: int, batched: Sequence[bool], *values: jax.Array
    ) -> tuple[list[jax.Array], list[bool]]:
        lanes, count = max(size // 64, tuning().least_pool), len(values) - second
        if size < 2 * lanes:
            together = jax.vmap(plain, [0 if b else None for b in batched], axis_size=size)
            return together(*values), [True] * count
        starts = [
            x if b else jnp.broadcast_to(x, (size, *jnp.shape(x)))
            for x, b in zip(values[second:], batched[second:])
        ]
        axes = [0 if b else None for b in batched[:second]] + [0] * count
        lanes_go_on, lanes_turn = jax.vmap(goes_on, axes), jax.vmap(turn, axes)

        def refill(pool: _Pool) -> _Pool:
            """Hand the idle lanes new rows, run until enough are idle, and store what they hold."""
            rows, active, carry, taken, results = pool
            fresh = taken + jnp.cumsum(~active, dtype=jnp.int32) - 1
            rows = jnp.where(active, rows, jnp.minimum(fresh, size))
            own = jnp.minimum(rows, size - 1)
            fixed = [x[own] if b else x for x, b in zip(values[:second], batched)]
            carry = _choose(active, carry, [x[own] for x in starts])
            taken = jnp.minimum(fresh[-1] + 1, size)
            least = jnp.where(taken < size, lanes * 15 // 16, 0)

            def step(now: tuple[jax.Array, list[jax.Array]]) -> tuple[jax.Array, list[jax.Array]]:
                carry = _choose(now[0], lanes_turn(*fixed, *now[1]), now[1])
                return now[0] & lanes_go_on(*fixed, *carry), carry

            active = (rows < size) & lanes_go_on(*fixed, *carry)
            active, carry = jax.lax.while_loop(
                lambda now: now[0].sum() > least,
                lambda now: jax.lax.fori_loop(0, turns, lambda _, now: step(now), now),
                (active, carry),
            )
            results = [x.at[rows].set(y, mode="drop") for x, y in zip(results, carry)]
            return _Pool(rows, active, carry, taken, results)

        idle = _Pool(
            jnp.zeros(lanes, jnp.int32),
            jnp.zeros(lanes, bool),
            [x[:lanes] for x in starts],
            jnp.int32(0),
            starts,
        )
        done = jax.lax.while_loop(lambda pool: pool.taken < size, refill, idle)
        return done.results, [True] * count

    return loop


class _Pool(NamedTuple):
    rows: jax.Array  # of the batch, by lane; its size for a lane without one
    active: jax.Array
    carry: list[jax.Array]
    taken: jax.Array
    results: list[jax.Array]
