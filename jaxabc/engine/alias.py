"""Walker's alias table: a weighted pick in constant time, built without a sequential loop.

Masses are integers. Their running sums are then exact, which float32 sums are not, so a particle
of zero weight is never picked.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp


def _cell_size(count: int) -> int:
    return 2 ** (31 - count.bit_length())


class AliasTable(NamedTuple):
    keep: jax.Array  # the part of each cell that belongs to its own particle
    alias: jax.Array  # who owns the rest

    def pick(self, bits: jax.Array) -> jax.Array:
        """Indices, from two random words each."""
        count = len(self.keep)
        cell = (bits[..., 0] % jnp.uint32(count)).astype(jnp.int32)
        level = (bits[..., 1] & jnp.uint32(_cell_size(count) - 1)).astype(jnp.int32)
        return jnp.where(level < self.keep[cell], cell, self.alias[cell])


def build(weights: jax.Array) -> AliasTable:
    count, size = len(weights), _cell_size(len(weights))
    mass = (weights * (count * size * (1 - 1e-6) / weights.sum())).astype(jnp.int32)
    # Spread what rounding left over evenly among the particles that have any mass.
    alive = mass > 0
    rank = jnp.cumsum(alive, dtype=jnp.int32)
    each, extra = jnp.divmod(count * size - mass.sum(dtype=jnp.int32), rank[-1])
    mass += alive * (each + (rank <= extra))

    # Lay the light cells' gaps and the heavy cells' surpluses along one line. A gap is filled by
    # the surplus in which it starts; a surplus that overspends is repaid by the next one.
    gap, surplus = jnp.maximum(size - mass, 0), jnp.maximum(mass - size, 0)
    gap_ends, surplus_ends = jnp.cumsum(jnp.stack([gap, surplus]), axis=1, dtype=jnp.int32)
    overspent = gap_ends[jnp.searchsorted(gap_ends, surplus_ends)] - surplus_ends
    position = jnp.where(surplus > 0, surplus_ends, gap_ends - gap)
    alias = jnp.minimum(jnp.searchsorted(surplus_ends, position, side="right"), count - 1)
    return AliasTable(jnp.where(surplus > 0, size - overspent, mass), alias.astype(jnp.int32))
