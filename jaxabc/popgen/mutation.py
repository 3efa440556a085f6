"""The net change in repeats along a branch, drawn exactly and at a fixed cost.

With a Poisson(λ) number of ±1 steps, the change is Skellam distributed, and Skellam variables add.
So λ is split into a multiple of 32, a multiple of 1/4 and a remainder. The first two parts are
looked up in alias tables, and the third has so few mutations that they are counted directly.
Probabilities are right to the resolution of the random numbers, about 1e-7.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ive

from jaxabc.numerics import alias
from jaxabc.numerics.arrays import in_memory, rows_of
from jaxabc.numerics.keys import hash_words

FINE, COARSE, ROWS = 0.25, 32.0, 128
MAX_RATE = 2.0**28  # beyond it, the loop over the coarse table would take too long


@functools.cache
def _table(unit: float, cell_bits: int) -> np.ndarray:
    """For λ = 0, unit, 2 unit, ...: each cell's threshold and alias, packed into one word."""
    change = np.arange(2**cell_bits) - 2 ** (cell_bits - 1)  # over 8 SDs either way
    tables = [alias.build(ive(abs(change), row * unit)) for row in range(ROWS)]
    keep, other = (np.concatenate(column).astype(np.uint32) for column in zip(*tables))
    return keep << np.uint32(cell_bits) | other


def _look_up(unit: float, cell_bits: int, row: jax.Array, bits: jax.Array) -> jax.Array:
    mask = np.uint32(2**cell_bits - 1)
    cell = bits & mask
    entry = rows_of(
        _table(unit, cell_bits), (row.astype(jnp.uint32) << cell_bits | cell).astype(jnp.int32)
    )
    # A table's masses add up to 2**30, which leaves two bits of the word unused.
    own = bits >> (cell_bits + 2) < entry >> cell_bits
    return jnp.where(own, cell, entry & mask).astype(jnp.int32) - 2 ** (cell_bits - 1)


def _few(rate: jax.Array, bits: jax.Array) -> jax.Array:
    """For a rate below 1/4, where more than seven mutations have probability 3e-10."""
    level = (bits >> 8).astype(float) * 2.0**-24
    term = jnp.exp(-rate)
    count, below = jnp.zeros_like(bits), term
    for k in range(1, 8):
        count += level >= below
        term *= rate / k
        below += term
    ups = jax.lax.population_count(bits & ((np.uint32(1) << count) - 1))
    return 2 * ups.astype(jnp.int32) - count.astype(jnp.int32)


def net_change(words: jax.Array, rate: jax.Array) -> jax.Array:
    """One draw for each expected number of mutations in `rate`, from a hash key of two words."""
    branch = jnp.arange(rate.size, dtype=jnp.uint32).reshape(rate.shape)

    def bits(turn: int | jax.Array, width: int) -> jax.Array:
        return hash_words(words, (branch, jnp.asarray(turn, jnp.uint32)), width)

    rate = in_memory(jnp.where(rate > 0, jnp.minimum(rate, MAX_RATE), 0))
    coarse = jnp.floor(rate / COARSE)
    fine = jnp.floor((rate - coarse * COARSE) / FINE)
    first = in_memory(bits(0, 3))

    def coarse_part(turn: int | jax.Array, bits: jax.Array) -> jax.Array:
        return _look_up(COARSE, 10, jnp.clip(coarse - turn * (ROWS - 1), 0, ROWS - 1), bits)

    change = in_memory(_few(rate - coarse * COARSE - fine * FINE, first[0]))
    change += _look_up(FINE, 7, fine, first[1]) + coarse_part(0, first[2])
    # Under the paper's prior, about one branch in a billion is long enough to enter this loop.
    turns = jnp.ceil(coarse.max() / (ROWS - 1)).astype(jnp.int32)
    return jax.lax.fori_loop(
        1, turns, lambda t, total: total + coarse_part(t, bits(t, 1)[0]), change
    )
