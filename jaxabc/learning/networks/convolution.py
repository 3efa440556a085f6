"""A network for series and grids."""

import math
from dataclasses import dataclass
from typing import TypedDict, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.networks import layers
from jaxabc.learning.networks.layers import Layer, Stack
from jaxabc.learning.networks.protocol import check_counts, num_inputs, scaled, side_by_side
from jaxabc.learning.scaling import Scaling
from jaxabc.learning.structure import MIN_LENGTH
from jaxabc.types import Data, Tree

MAX_CELLS = 128  # after the first layer, whose stride grows with the data; it bounds the cost
MERGED = 4  # about as many of those cells make one of the second layer


class _Weights(TypedDict):
    fine: tuple[Layer, Layer]
    coarse: tuple[Layer, Layer]
    head: Stack | tuple[()]


def _strides(space: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Of the two layers."""
    stride = math.ceil((math.prod(space) / MAX_CELLS) ** (1 / len(space)))
    merged = math.ceil(MERGED ** (1 / len(space)))
    return tuple(min(stride, n) for n in space), (merged,) * len(space)


@dataclass(frozen=True, kw_only=True)
class Conv:
    """For a series or a grid on the data's first axes, with any channels last.

    Two strided convolutions (LeCun et al. 1998) find local patterns. The second also sees where
    each one lies, and both are averaged over space and by place, so that position is kept.

    Attributes:
        width: The channels of each layer.
        dims: How many axes run over time or space. Default: the leading ones of 12 or more cells,
            up to three.

    Example:
        >>> method = jaxabc.summaries.Neural(jaxabc.summaries.Conv(dims=2))  # for images

    References:
        LeCun, Bottou, Bengio and Haffner (1998). Gradient-based learning applied to document
        recognition. Proceedings of the IEEE 86.
    """

    width: int = 24
    dims: int | None = None

    def __post_init__(self) -> None:
        check_counts(self)

    def _grid(self, data: Data) -> jax.Array:
        shape = min((x.shape for x in jax.tree.leaves(data)), key=len)[:3]
        long = next((axis for axis, n in enumerate(shape) if n < MIN_LENGTH), len(shape))
        return side_by_side(self, data, self.dims or max(long, 1))

    def _rows(self, data: Data) -> jax.Array:
        grid = self._grid(data)
        return grid.reshape(-1, grid.shape[-1])

    def _init(self, rng: np.random.Generator, like: Data, outputs: int | None) -> Tree:
        space, width = jax.eval_shape(self._grid, like).shape[:-1], self.width
        (first, second), rank = _strides(space), len(space)
        inputs, pooled = 2**rank * math.prod(first) * num_inputs(self, like), 2 * width * (1 + rank)
        weights: _Weights = {
            "fine": layers.init_gated(rng, inputs, width),
            "coarse": layers.init_gated(rng, math.prod(second) * width + rank, width),
            "head": layers.init_stack(rng, pooled, 2 * width, 1, outputs) if outputs else (),
        }
        return cast(Tree, weights)

    def _apply(self, weights: Tree, scaling: Scaling, data: Data) -> jax.Array:
        own, (x, seen) = cast(_Weights, weights), scaled(self._grid, scaling, data)
        first, second = _strides(x.shape[:-1])
        x, seen = layers.patches(x, first), layers.seen_patches(seen, first)
        for axis in range(x.ndim - 1):  # windows overlap by half
            x = jnp.concatenate([x, layers.delayed(x, 1, axis)], axis=-1)
        fine = layers.gated(own["fine"], x)
        x = layers.patches(jnp.tanh(fine), second)
        x = jnp.concatenate([x, layers.places(x.shape[:-1]).astype(x.dtype)], axis=-1)
        coarse = layers.pool_by_place(
            layers.gated(own["coarse"], x), layers.seen_patches(seen, second)
        )
        pooled = jnp.hstack([layers.pool_by_place(fine, seen), coarse])
        return layers.apply_stack(own["head"], pooled) if own["head"] else pooled
