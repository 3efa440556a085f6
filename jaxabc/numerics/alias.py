"""Walker's alias table: a weighted pick in constant time, built without a sequential loop.

Masses are integers. Their running sums are then exact, which float32 sums are not, so a particle
of zero weight is never picked.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.numerics.arrays import namespace, rows_of
from jaxabc.types import Array


def _cell_size(count: int) -> int:
    return 2 ** (31 - count.bit_length())


class AliasTable(NamedTuple):
    keep: jax.Array  # the part of each cell that belongs to its own particle
    alias: jax.Array  # who owns the rest

    def pick(self, cell_bits: jax.Array, level_bits: jax.Array) -> jax.Array:
        """Indices, from two random words each."""
        count = len(self.keep)
        cell = jax.lax.rem(cell_bits, np.uint32(count)).astype(jnp.int32)
        level = (level_bits & np.uint32(_cell_size(count) - 1)).astype(jnp.int32)
        return jnp.where(level < rows_of(self.keep, cell), cell, rows_of(self.alias, cell))


def build(weights: Array) -> AliasTable:
    """From a JAX array or, with nothing to compile, from a NumPy one."""
    xp = namespace(weights)
    count, size = len(weights), _cell_size(len(weights))
    total = count * size * (1 - 8 * float(np.finfo(weights.dtype).eps))
    mass = (weights * (total / weights.sum())).astype(xp.int32)
    # Spread what rounding left over evenly among the particles that have any mass.
    alive = mass > 0
    rank = xp.cumsum(alive, dtype=xp.int32)
    each, extra = xp.divmod(count * size - mass.sum(dtype=xp.int32), rank[-1])
    mass += alive * (each + (rank <= extra))

    # Lay the light cells' gaps and the heavy cells' surpluses along one line. A gap is filled by
    # the surplus in which it starts; a surplus that overspends is repaid by the next one.
    gap, surplus = xp.maximum(size - mass, 0), xp.maximum(mass - size, 0)
    gap_ends, surplus_ends = xp.cumsum(xp.stack([gap, surplus]), axis=1, dtype=xp.int32)
    overspent = gap_ends[xp.searchsorted(gap_ends, surplus_ends)] - surplus_ends
    position = xp.where(surplus > 0, surplus_ends, gap_ends - gap)
    alias = xp.minimum(xp.searchsorted(surplus_ends, position, side="right"), count - 1)
    return AliasTable(xp.where(surplus > 0, size - overspent, mass), alias.astype(xp.int32))
