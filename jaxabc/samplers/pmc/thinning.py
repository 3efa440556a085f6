"""A few thousand parents in place of a large population, so that the weights take linear time.

Any proposal is valid if the weights use that same proposal (Elvira et al. 2015).
"""

import jax
import jax.numpy as jnp

from jaxabc.engine.proposal import Population

MAX_FULL = 16_384  # particles whose full mixture still takes well under a second to weigh
PARENTS = 4096  # with 5 parameters, their mixture keeps over 99% of the full one's ESS
UNITS = 2**30  # chances are whole numbers of these, since a float32 running sum is not monotone


def num_parents(size: int, most: int | None = None) -> int:
    """Of a population of `size`, if the user allows at `most` so many."""
    return min(size, most or (size if size <= MAX_FULL else PARENTS))


def thin(whole: Population[jax.Array], count: int) -> Population[jax.Array]:
    """`count` of the particles, which are weighted to stand for all.

    Half of a particle's chance goes by its weight, and half by its part in the variance (Bachem et
    al. 2018), so that a rare and distant mode keeps parents. Particles come in random order, so
    evenly spaced picks need no key.
    """
    z, weights, within, log_prior, regions, bounds = whole
    if count >= len(z):
        return whole
    offsets = z - z[0]
    offsets -= (weights[:, None] * offsets).sum(axis=0)
    squares = jnp.square(offsets / jnp.maximum(abs(offsets).max(axis=0), 1e-30))
    parts = (squares / jnp.maximum((weights[:, None] * squares).sum(axis=0), 1e-30)).sum(axis=1)
    favour = 1 + parts / z.shape[1]
    chances = weights * favour
    edges = jnp.cumsum((chances * (UNITS / chances.sum())).astype(jnp.int32))
    step = edges[-1] // count
    index = jnp.searchsorted(edges, step * jnp.arange(count, dtype=jnp.int32) + step // 2, "right")
    shares = 1 / favour[index]
    kept = within[index], log_prior[index], regions[index]
    return Population(z[index], shares / shares.sum(), *kept, bounds)
