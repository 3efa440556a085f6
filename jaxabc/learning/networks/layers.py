"""The layers that the networks share. Weights start on the host, from a NumPy generator."""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.numerics.arrays import matmul
from jaxabc.types import Array

Layer: TypeAlias = tuple[Array, Array]  # a matrix and a bias
Stack: TypeAlias = tuple[Layer, list[tuple[Layer, Layer]], Layer]

# Small initial gains start a stack off as a linear map with outputs near zero.
BLOCK_GAIN, LAST_GAIN = 0.3, 0.05


def init_layer(rng: np.random.Generator, inputs: int, outputs: int, gain: float = 1) -> Layer:
    return gain * rng.normal(size=(inputs, outputs)) / math.sqrt(max(inputs, 1)), np.zeros(outputs)


def dense(layer: Layer, x: jax.Array) -> jax.Array:
    return matmul(x, layer[0]) + layer[1]


def init_gated(rng: np.random.Generator, inputs: int, outputs: int) -> tuple[Layer, Layer]:
    return init_layer(rng, inputs, outputs), init_layer(rng, inputs, outputs)


def gated(layers: tuple[Layer, Layer], x: jax.Array) -> jax.Array:
    """Units that learn products, such as variances, quickly (Shazeer 2020)."""
    return jax.nn.silu(dense(layers[0], x)) * dense(layers[1], x)


def init_stack(
    rng: np.random.Generator, inputs: int, width: int, depth: int, outputs: int
) -> Stack:
    blocks = [
        (init_layer(rng, width, 2 * width), init_layer(rng, width, width, BLOCK_GAIN))
        for _ in range(depth)
    ]
    return init_layer(rng, inputs, width), blocks, init_layer(rng, width, outputs, LAST_GAIN)


def apply_stack(weights: Stack, x: jax.Array) -> jax.Array:
    """Residual blocks of gated units, whose sum of squares is held in bounds."""
    first, blocks, last = weights
    x = dense(first, x)
    for inner, outer in blocks:
        gate, value = jnp.split(dense(inner, x), 2, axis=-1)
        product = jax.nn.silu(gate) * value
        x += dense(outer, product * jax.lax.rsqrt(1 + jnp.square(product).mean(-1, keepdims=True)))
    return dense(last, x)


def places(space: tuple[int, ...]) -> np.ndarray:
    """(*space, axes): each cell's coordinates, from -1 to 1."""
    return np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in space), indexing="ij"), axis=-1)


def weighted(x: jax.Array, seen: jax.Array | None) -> jax.Array:
    """Of (*space, channels): such that a mean over all cells is one over those that were seen."""
    return x if seen is None else x * (seen / jnp.maximum(seen.mean(), 1e-9))[..., None]


def pool_by_place(x: jax.Array, seen: jax.Array | None) -> jax.Array:
    """Of (*space, channels): how much of each channel there is, and where along each axis."""
    where = places(x.shape[:-1]).reshape(-1, x.ndim - 1)
    weights = np.column_stack([np.ones(len(where)), where]).T / len(where)
    return matmul(jnp.asarray(weights, x.dtype), weighted(x, seen).reshape(len(where), -1)).ravel()


def patches(x: jax.Array, sizes: tuple[int, ...]) -> jax.Array:
    """Of (*space, channels): each block of cells as one cell. Zeros fill up the last ones.

    With a matrix product it makes a strided convolution, and a quicker one than XLA's on a CPU.
    """
    x = jnp.pad(x, [*((0, -n % size) for n, size in zip(x.shape, sizes)), (0, 0)])
    space, rank = [n // size for n, size in zip(x.shape, sizes)], len(sizes)
    x = x.reshape(*np.ravel([space, sizes], "F"), x.shape[-1])
    return x.transpose(*range(0, 2 * rank, 2), *range(1, 2 * rank, 2), -1).reshape(*space, -1)


def seen_patches(seen: jax.Array | None, sizes: tuple[int, ...]) -> jax.Array | None:
    """The share of each of the `patches` that was seen."""
    return None if seen is None else patches(seen[..., None], sizes).mean(axis=-1)


def delayed(x: jax.Array, steps: int, axis: int = 0) -> jax.Array:
    """Moved along an axis, with zeros coming in."""
    widths = [(steps * (a == axis), -steps * (a == axis), 0) for a in range(x.ndim)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)
