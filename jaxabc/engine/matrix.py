"""Sums of Gaussian kernels over a population: the O(N²) part of the importance weights."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxabc.numerics.platforms import tuning

# A matrix product loses about |x|² × 1e-7 of each log density, x in whitened units.
MAX_SQUARED_RADIUS = 500.0
MIN_SUM = 1e-25
# The grid of the fast Gauss transform, in units of the kernel's SD.
REACH, SPACING, NODES = 12.0, 0.25, 97


def tile_rows(num_parents: int) -> int:
    """Rows of the matrix held at once, so that memory is linear in the population."""
    fitting = 1 << (tuning().tile_cells // num_parents).bit_length() >> 1
    return max(16, min(tuning().tile_rows, fitting))


def in_tiles(function: Callable[[jax.Array], jax.Array], points: jax.Array, rows: int) -> jax.Array:
    count, rows = len(points), min(rows, len(points))
    padded = jnp.pad(points, ((0, -count % rows), (0, 0)), mode="edge")
    tiles = padded.reshape(len(padded) // rows, rows, points.shape[1])
    return jax.lax.map(function, tiles).ravel()[:count]


def squared_distances(x: jax.Array, y: jax.Array, inverse_scale: jax.Array) -> jax.Array:
    """By differences, which lose nothing however narrow the kernel or far the points."""
    if not 0 < x.shape[1] <= 32:
        return jnp.square((x[:, None] - y) * inverse_scale).sum(-1)
    # Column by column, the long axis is the fast one, which XLA vectorises.
    terms = (jnp.square((x[:, k, None] - y.T[k]) * inverse_scale[k]) for k in range(x.shape[1]))
    return functools.reduce(operator.add, terms)


def log_gaussian_sum(
    x: jax.Array, y: jax.Array, inverse_scale: jax.Array, centre: jax.Array, log_weights: jax.Array
) -> jax.Array:
    """log Σ_j w_j exp(-|(x_i - y_j) / scale|² / 2), for one tile of points x.

    `log_weights` has shape (N,) or (rows, N). The fast path is one matrix product and no
    maximum; a tile for which that would cancel or underflow takes the exact path. An
    accelerator always does, since it would wait for the host to choose.
    """

    def exact() -> jax.Array:
        return jax.nn.logsumexp(log_weights - 0.5 * squared_distances(x, y, inverse_scale), axis=1)

    if x.shape[1] == 1 or not tuning().is_cpu:
        return exact()
    a, b = (x - centre) * inverse_scale, (y - centre) * inverse_scale
    radii, top = jnp.square(a).sum(1), log_weights.max()

    def fast() -> jax.Array:
        offsets = log_weights - top - 0.5 * jnp.square(b).sum(1)
        exponents = jnp.matmul(a, b.T, precision="highest") + offsets - 0.5 * radii[:, None]
        return jnp.exp(exponents).sum(1)

    sums = jax.lax.cond(radii.max() <= MAX_SQUARED_RADIUS, fast, lambda: jnp.zeros_like(radii))
    return jax.lax.cond(sums.min() > MIN_SUM, lambda: jnp.log(sums) + top, exact)


def expand_on_line(y: jax.Array, weights: jax.Array) -> jax.Array:
    """The coefficients of a fast Gauss transform of Σ_j w_j exp(-(x - y_j)² / 2), Σ_j w_j = 1.

    With x = g + δ for the nearest node g of a grid about zero, a term is
    exp(-δ²/2) exp(-(y - g)²/2) exp(δ (y - g)), and the last factor is expanded in δ.
    """
    order = 14 if y.dtype == jnp.float64 else 7
    offsets = jnp.clip(y - (SPACING * jnp.arange(NODES) - REACH)[:, None], -30, 30)

    def moment(term: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        return term * offsets / k, term.sum(1)

    first = weights * jnp.exp(-0.5 * jnp.square(offsets))
    return jax.lax.scan(moment, first, jnp.arange(1, order + 2, dtype=y.dtype))[1][::-1]


def sum_on_line(x: jax.Array, coefficients: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sums that `expand_on_line` prepared, and whether all can be trusted.

    On the grid |δ| ≤ 1/8, and the error of a sum above 1e-7 is then about float32's.
    """
    node = jnp.clip(jnp.round((x + REACH) / SPACING), 0, NODES - 1)
    delta = x - (SPACING * node - REACH)
    series = jnp.polyval(coefficients[:, node.astype(jnp.int32)], delta, unroll=len(coefficients))
    sums = series * jnp.exp(-0.5 * delta**2)
    return sums, ((jnp.abs(x) <= REACH) & (sums > 1e-7)).all()
