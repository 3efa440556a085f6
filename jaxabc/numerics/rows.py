"""Passes over rows that stay on the device.

Arrays have a fixed capacity, of which the first rows are in use. Work goes out a block at a time,
so it can be interrupted, and one compiled program serves any number of rows.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.numerics.blocks import heartbeat
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.platforms import tuning
from jaxabc.types import Array

T = TypeVar("T")
BLOCK_NUMBERS = 2**19  # a block and what is made from it should stay in a CPU's cache
MAX_BLOCK = 1024


@quick_jit
def gather(columns: T, index: Array) -> T:
    """The rows `index` of every array."""
    return jax.tree.map(lambda x: jnp.take(x, index, axis=0, mode="clip"), columns)


@functools.partial(quick_jit, donate_argnums=0)
def _place(whole: T, start: Array, block: T) -> T:
    return jax.tree.map(
        lambda x, part: x.at[start + jnp.arange(len(part))].set(part, mode="drop"), whole, block
    )


def fetch(x: jax.Array, rows: np.ndarray, most: int) -> np.ndarray:
    """Those rows, on the host. One compiled program serves any number up to `most`."""
    return np.asarray(gather(x, np.resize(rows, most).astype(np.int32)))[: len(rows)]


def stacked(parts: Sequence[Array], capacity: int) -> jax.Array:
    """Batches of rows, one after another."""
    whole, start = padded(np.zeros((0, *parts[0].shape[1:]), parts[0].dtype), capacity), 0
    for part in parts:
        if isinstance(part, jax.Array) and part.devices() != whole.devices():
            part = jax.device_put(part, whole.sharding)
        whole, start = _place(whole, np.int32(start), part), start + len(part)
    return whole


def padded(x: np.ndarray, capacity: int) -> jax.Array:
    """On the device, in its precision, with zeros after the last row."""
    whole = np.zeros((capacity, *x.shape[1:]), jax.dtypes.canonicalize_dtype(x.dtype))
    whole[: len(x)] = x
    return jax.device_put(whole)


def power_of_two(count: float) -> int:
    """The least one that is at least `count`."""
    return 1 << (max(math.ceil(count), 1) - 1).bit_length()


def spread_out(count: int, size: int) -> np.ndarray:
    """`size` evenly spaced indices of `count` rows."""
    return (np.arange(size) * count // size).astype(np.int32)


def block_size(columns: object) -> int:
    width = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(columns))
    size = min(power_of_two(BLOCK_NUMBERS / max(2 * width, 1)), MAX_BLOCK)
    return size * tuning().block_factor


def blocks(index: np.ndarray, size: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each one's start, and its indices. The last is filled up with repeats."""
    for start in range(0, len(index), size):
        if start:
            heartbeat()
        yield start, np.resize(index[start : start + size], size).astype(np.int32)


def map_rows(
    program: Callable[..., T], params: object, columns: Sequence[jax.Array], rows: int | np.ndarray
) -> T:
    """`program(params, *block)` for the first `rows`, or for those indices, at full capacity."""
    index, whole = np.arange(rows) if isinstance(rows, int) else rows, None
    params, capacity = jax.device_put(params), len(columns[0])
    for start, block in blocks(index if len(index) else np.zeros(1), block_size(columns)):
        part = program(params, *gather(tuple(columns), block))
        if whole is None:
            whole = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape[1:]), x.dtype), part)
        whole = jax.block_until_ready(_place(whole, np.int32(start), part))
    assert whole is not None
    return whole


def one_row(program: Callable[..., T], params: object, *row: Array) -> T:
    """What `map_rows` gives for such a row, from the same compiled program."""
    columns = [np.asarray(x)[None] for x in row]
    block = [jax.device_put(np.repeat(x, block_size(columns), axis=0)) for x in columns]
    return jax.tree.map(
        lambda x: np.array(np.asarray(x)[0]), program(jax.device_put(params), *block)
    )


@quick_jit
def _add_products(total: jax.Array, weights: Array, parts: Sequence[jax.Array]) -> jax.Array:
    z = jnp.column_stack([jnp.ones(len(weights)), *parts]) * jnp.sqrt(weights)[:, None]
    return total + jnp.matmul(z.T, z, precision="highest")


def mean_products(
    parts_of: Callable[..., Sequence[jax.Array]], columns: Sequence[jax.Array], weights: np.ndarray
) -> jax.Array:
    """The weighted mean of z zᵀ, where z is a 1 followed by the arrays `parts_of(*block)`."""
    index, size, total = np.flatnonzero(weights), block_size(columns), None
    shares = np.pad(weights[index] / weights.sum(), (0, size)).astype(jnp.result_type(float))
    for start, block in blocks(index, size):
        parts = parts_of(*gather(tuple(columns), block))
        if total is None:
            total = jnp.zeros((1 + sum(x.shape[1] for x in parts),) * 2)
        total = jax.block_until_ready(_add_products(total, shares[start : start + size], parts))
    assert total is not None
    return total
