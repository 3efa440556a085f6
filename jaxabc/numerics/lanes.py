"""Code that sees a whole batch at once, even when it is called under `vmap`."""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp

R = TypeVar("R")


def over_all_lanes(function: Callable[..., R]) -> Callable[..., R]:
    """`function` maps rows to rows. Under `vmap` it is called once, on the rows of every lane.

    So its loops can run until all rows are done, without masking large arrays at each turn.
    """
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, batched: Sequence[object], *arguments: object) -> tuple[R, object]:
        def merged(x: jax.Array, has_axis: bool) -> jax.Array:
            x = x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
            return x.reshape(-1, *x.shape[2:])

        rows = mapped(*jax.tree.map(merged, list(arguments), list(batched)))
        apart = jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[1:]), rows)
        return apart, jax.tree.map(lambda _: True, rows)

    return cast(Callable[..., R], mapped)
