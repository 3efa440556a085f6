"""Array operations that XLA compiles better than their plain forms."""

import hashlib
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.types import A, Array


class _Unchecked(TypedDict):
    mode: str
    wrap_negative_indices: bool


UNCHECKED: _Unchecked = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def rows_of(array: Array, index: jax.Array) -> jax.Array:
    """`array[index]` for indices known to be in range, without the checks."""
    return jnp.asarray(array).at[index].get(**UNCHECKED)


def namespace(x: Array) -> ModuleType:
    """`jax.numpy` or, with nothing to compile, NumPy."""
    return jnp if isinstance(x, jax.Array) else np


def is_traced(tree: object) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def matmul(a: A, b: Array) -> A:
    """A matrix product at full precision, which is not a GPU's default."""
    return jnp.matmul(a, b, precision="highest") if isinstance(a, jax.Array) else a @ np.asarray(b)


def in_memory(x: jax.Array) -> jax.Array:
    """x, computed once. Otherwise XLA's CPU fusion may redo it, unvectorised, in each consumer.

    XLA cannot fuse through a loop. (It drops `optimization_barrier` too early in JAX 0.10.)
    """
    pieces = x.reshape(2 if x.size % 2 == 0 else len(x), -1)
    return jax.lax.map(lambda piece: piece, pieces).reshape(x.shape)


@jax.custom_jvp
def sort_floats(x: jax.Array) -> jax.Array:
    """Along the last axis, by their bits: XLA sorts integers four times as fast on a CPU."""

    def flip(bits: jax.Array) -> jax.Array:  # negative floats run the other way
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    keys = flip(jax.lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}"))
    return jax.lax.bitcast_convert_type(flip(jax.lax.sort(keys, is_stable=False)), x.dtype)


sort_floats.defjvp(lambda primals, tangents: jax.jvp(jnp.sort, primals, tangents))


def digest_of(arrays: Iterable[Array]) -> str:
    """A hash of their bytes. Checkpoints store it, so it must not change."""
    return hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in arrays)).hexdigest()[:16]


def stacked(arrays: Sequence[Array], count: int) -> np.ndarray:
    """Along a new first axis, and padded to `count` with the first, so that shapes repeat."""
    return np.array([*arrays, *[arrays[0]] * (count - len(arrays))])
