"""The laws that a network's outputs stand for. Each gives the log probability of every cell."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.numerics.gaussians import HALF_LOG_2PI
from jaxabc.types import Array

MAX_LOG_SCALE = 8  # a component narrower than e^-8 would be lost in float32
NARROW = 0.05  # in SDs; the mass of a narrower interval is its width times the density
DEEP = 10.0  # in SDs; beyond it the normal's tail is continued by its exponent
EDGE_WIDTH = 0.02  # in SDs of the column: over this distance an edge is rounded off


def num_outputs(numbers: int, linked: bool) -> int:
    """The numbers that one component needs: its share, and each column's mean, scale and slopes."""
    return 1 + 2 * numbers + linked * numbers * (numbers - 1) // 2


def above_edge(gap: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log of the distance above an edge, and its log slope. Both are finite below it too."""
    logs = jnp.arcsinh(gap / EDGE_WIDTH) + math.log(EDGE_WIDTH / 2)
    return logs, -0.5 * jnp.log(jnp.square(gap) + EDGE_WIDTH**2)


def _log_mass(low: jax.Array, high: jax.Array) -> jax.Array:
    """The log probability of a standard normal between two points."""
    near, far = jnp.maximum(low, -high), jnp.maximum(high, -low)  # mirrored to the upper tail
    width, inner = far - near, jnp.minimum(near, DEEP)
    tails = jax.scipy.special.erfc(jnp.stack([inner, inner + width]) / math.sqrt(2))
    wide = jnp.log(jnp.maximum(tails[0] - tails[1], 1e-30) / 2) - (near**2 - inner**2) / 2
    narrow = jnp.log(jnp.maximum(width, 1e-30)) - (near + far) ** 2 / 8 - HALF_LOG_2PI
    return jnp.where(width < NARROW, narrow, wide)


def _mixed(matrix: Array, x: jax.Array) -> jax.Array:
    return jnp.tensordot(matrix, x, 1, precision="highest")


def mixture(
    outputs: jax.Array,
    values: jax.Array,
    known: jax.Array,
    links: Array | None,
    intervals: tuple[Array, Array, Array] | None,
    has_edge: Array | None,
) -> jax.Array:
    """Each column's log density (n, B, T) given the `known` ones before it, in a normal mixture.

    Args:
        outputs: (`num_outputs`, components, B, T).
        links: (n, n), ones where a column's mean may follow an earlier column.
        intervals: Which columns are counts, and the ends of the interval that each stands for.
        has_edge: Which are logs of a distance from an edge. Their components are Birnbaum and
            Saunders' (1969), whose two tails are those of a first passage time.
    """
    count = len(values)
    shares, means, logs, shears = jnp.split(outputs, [1, 1 + count, 1 + 2 * count])
    logs = MAX_LOG_SCALE * jnp.tanh(logs / MAX_LOG_SCALE)
    offsets, precisions, known = values[:, None] - means, jnp.exp(logs), known[:, None]
    if has_edge is not None:
        up = jnp.exp(jnp.clip(offsets, -30, 30) / 2)
        offsets = jnp.where(has_edge[:, None], up - 1 / up, offsets)
        logs += has_edge[:, None] * jnp.log((up + 1 / up) / 2)
    if links is not None:
        # Indexing would make the gradient a scatter-add, which a GPU does not repeat exactly.
        pairs = np.tril_indices(count, -1)
        later, earlier = (np.eye(count, dtype=offsets.dtype)[i] for i in pairs)
        pulls = shears * _mixed(earlier, offsets * known)
        offsets += _mixed(later.T * jnp.asarray(links, offsets.dtype)[pairs], pulls)
    terms = logs - 0.5 * jnp.square(offsets * precisions) - HALF_LOG_2PI
    if intervals is not None:
        is_count, *ends = (x[:, None] for x in intervals)
        low, high = ((offsets + end - values[:, None]) * precisions for end in ends)
        terms = jnp.where(is_count, _log_mass(low, high), terms)
    if count > 1:
        shares += _mixed(np.tri(count, k=-1, dtype=terms.dtype), terms * known)
    return jax.nn.logsumexp(shares + terms, axis=1) - jax.nn.logsumexp(shares, axis=1)


def classes(logits: jax.Array, hot: jax.Array, possible: jax.Array) -> jax.Array:
    """The classes' log probabilities (G, B, T), from arrays (G, M, B, T). A gap gives zero."""
    return (hot * jax.nn.log_softmax(jnp.where(possible, logits, -1e4), axis=1)).sum(axis=1)
