"""Uniform and normal numbers from any kind of key, as plain arithmetic that XLA can fuse."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.typing import ArrayLike, DTypeLike

from jaxabc.numerics.keys import threefry
from jaxabc.types import Array

_STREAM = np.uint32(0x9E3779B9)  # keeps these counters apart from those of jax.random


def words_of(key: Array) -> tuple[jax.Array, jax.Array]:
    """A key as the two words of a hash key."""
    if not jnp.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key):
        if getattr(key, "dtype", None) != np.uint32:
            raise TypeError(f"key must be a JAX key, not {key!r}")
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if key.shape:
        raise ValueError(f"key must be a single key, not an array of shape {key.shape}; use vmap")
    words = jax.random.key_data(jnp.asarray(key))
    first, second = words[0], words[min(1, len(words) - 1)]
    for start in range(2, len(words), 2):
        first, second = threefry(first, second, words[start], words[min(start + 1, len(words) - 1)])
    return first, second


def bits(
    key: Array, shape: tuple[int, ...], stream: int | jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Two random words for each element."""
    index = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return bits_at(words_of(key), index, stream)


def bits_at(
    words: tuple[jax.Array, jax.Array], index: jax.Array, stream: int | jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Those of the elements at `index` alone."""
    return threefry(*words, jnp.full(index.shape, stream, jnp.uint32) + _STREAM, index)


def uniform(high: jax.Array, low: jax.Array | None = None) -> jax.Array:
    """In (0, 1], with a float's full precision near zero if there are two words."""
    rest = 0.5 if low is None else (_to_float(low) + 0.5) * 2.0**-32
    return (_to_float(high) + rest) * 2.0**-32


def _to_float(word: jax.Array) -> jax.Array:
    """Processors convert signed integers far faster."""
    return (word >> 8).astype(jnp.int32).astype(float) * 256 + (word & 255).astype(jnp.int32)


def normal(high: jax.Array, low: jax.Array | None = None) -> jax.Array:
    """The quantile that `uniform` leaves above it. Both tails reach as far as the bits do."""
    lower = high >> 31 == 1
    tail = uniform(
        jnp.where(lower, ~high, high), None if low is None else jnp.where(lower, ~low, low)
    )
    size = ndtri(tail)
    return jnp.where(lower, size, -size)


def result_shape(name: str, shape: Sequence[int] | None, *parameters: ArrayLike) -> tuple[int, ...]:
    needed = jnp.broadcast_shapes(*map(jnp.shape, parameters))
    if shape is None:
        return needed
    shape = (shape,) if isinstance(shape, int) else tuple(shape)
    if jnp.broadcast_shapes(shape, needed) != shape:
        raise ValueError(
            f"the parameters of {name} have shape {needed}, which does not fit {shape}"
        )
    return shape


def result_type(name: str, dtype: DTypeLike | None, kind: type) -> np.dtype:
    found = jax.dtypes.canonicalize_dtype(kind if dtype is None else dtype)
    if kind is float and not jnp.issubdtype(found, jnp.floating):
        raise ValueError(f"the dtype of {name} must be a float, not {found}")
    return np.dtype(found)
