"""Fitted Gaussian random walks: each draws its steps and gives their density."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import erf, erfinv

from jaxabc.engine.kernel import Parents
from jaxabc.engine.matrix import expand_on_line, log_gaussian_sum, sum_on_line
from jaxabc.numerics.arrays import rows_of
from jaxabc.numerics.gaussians import HALF_LOG_2PI
from jaxabc.numerics.keys import to_normal
from jaxabc.numerics.platforms import tuning

SQRT_2 = math.sqrt(2)


def normals(uniforms: jax.Array) -> jax.Array:
    """A CPU vectorises them only as one long row, and apart from what a walk looks up."""
    if not tuning().is_cpu:
        return to_normal(uniforms)
    flat = uniforms.T.ravel()
    return jax.lax.cond(flat[0] > 0, to_normal, lambda u: u, flat).reshape(uniforms.T.shape).T


def _apply(matrix: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.einsum("...ij,...j->...i", matrix, x, precision="highest")


def _log_constant(diagonal: jax.Array) -> jax.Array:
    return -(jnp.log(diagonal) + HALF_LOG_2PI).sum(-1)


class DiagonalWalk(NamedTuple):
    parents: jax.Array
    centre: jax.Array
    scale: jax.Array

    def sample(self, index: jax.Array, uniforms: jax.Array) -> jax.Array:
        return rows_of(self.parents, index) + self.scale * normals(uniforms)

    def log_step(self, index: jax.Array, start: jax.Array, end: jax.Array) -> jax.Array:
        return _log_constant(self.scale) - 0.5 * jnp.square((end - start) / self.scale).sum(-1)

    def log_mixture(self, points: jax.Array, log_weights: jax.Array) -> jax.Array:
        sums = log_gaussian_sum(points, self.parents, 1 / self.scale, self.centre, log_weights)
        return sums + _log_constant(self.scale)

    def _on_line(self, points: jax.Array) -> jax.Array:
        return ((points - self.centre) / self.scale)[:, 0]

    def expand(self, weights: jax.Array) -> jax.Array:
        """With one parameter, what `log_expanded` needs to know of the parents."""
        return expand_on_line(self._on_line(self.parents), weights)

    def log_expanded(
        self, points: jax.Array, expansion: jax.Array, in_full: Callable[[], jax.Array]
    ) -> jax.Array:
        """`log_mixture` in constant time a point, unless some lie far out."""
        sums, accurate = sum_on_line(self._on_line(points), expansion)
        return jax.lax.cond(accurate, lambda: jnp.log(sums) + _log_constant(self.scale), in_full)


class TruncatedWalk(NamedTuple):
    """A diagonal walk kept within bounds. Each parent has its own normalising constant."""

    free: DiagonalWalk
    low: jax.Array
    high: jax.Array

    def _edges(self, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        # The two have opposite signs, so their difference never cancels.
        unit = self.free.scale * SQRT_2
        return erf((self.low - start) / unit), erf((self.high - start) / unit)

    def _log_mass(self, start: jax.Array) -> jax.Array:
        below, above = self._edges(start)
        return jnp.log(0.5 * (above - below)).sum(-1)

    def sample(self, index: jax.Array, uniforms: jax.Array) -> jax.Array:
        start = self.free.parents[index]
        below, above = self._edges(start)
        return start + self.free.scale * SQRT_2 * erfinv(below + uniforms * (above - below))

    def log_step(self, index: jax.Array, start: jax.Array, end: jax.Array) -> jax.Array:
        return self.free.log_step(index, start, end) - self._log_mass(start)

    def log_mixture(self, points: jax.Array, log_weights: jax.Array) -> jax.Array:
        return self.free.log_mixture(points, log_weights - self._log_mass(self.free.parents))


class FullWalk(NamedTuple):
    """One covariance for all parents: diag(unit) factor factorᵀ diag(unit)."""

    parents: jax.Array
    centre: jax.Array
    unit: jax.Array
    factor: jax.Array
    inverse: jax.Array

    def _whiten(self, step: jax.Array) -> jax.Array:
        return _apply(self.inverse, step / self.unit)

    @property
    def _constant(self) -> jax.Array:
        return _log_constant(self.unit * jnp.diagonal(self.factor))

    def sample(self, index: jax.Array, uniforms: jax.Array) -> jax.Array:
        return self.parents[index] + self.unit * _apply(self.factor, normals(uniforms))

    def log_step(self, index: jax.Array, start: jax.Array, end: jax.Array) -> jax.Array:
        return self._constant - 0.5 * jnp.square(self._whiten(end - start)).sum(-1)

    def log_mixture(self, points: jax.Array, log_weights: jax.Array) -> jax.Array:
        x, y = self._whiten(points - self.centre), self._whiten(self.parents - self.centre)
        ones = jnp.ones_like(self.unit)
        return log_gaussian_sum(x, y, ones, 0 * ones, log_weights) + self._constant


class LocalWalk(NamedTuple):
    """A covariance for each parent, in the form of `FullWalk`."""

    parents: jax.Array
    unit: jax.Array
    factors: jax.Array
    inverses: jax.Array

    @property
    def _constants(self) -> jax.Array:
        return _log_constant(self.unit * jnp.diagonal(self.factors, axis1=1, axis2=2))

    def sample(self, index: jax.Array, uniforms: jax.Array) -> jax.Array:
        return self.parents[index] + self.unit * _apply(self.factors[index], normals(uniforms))

    def log_step(self, index: jax.Array, start: jax.Array, end: jax.Array) -> jax.Array:
        white = _apply(self.inverses[index], (end - start) / self.unit)
        return self._constants[index] - 0.5 * jnp.square(white).sum(-1)

    def log_mixture(self, points: jax.Array, log_weights: jax.Array) -> jax.Array:
        x, y = ((v - points[0]) / self.unit for v in (points, self.parents))

        def subtract(total: jax.Array, rows: jax.Array) -> tuple[jax.Array, None]:
            white = jnp.matmul(x, rows.T, precision="highest") - (rows * y).sum(1)
            return total - 0.5 * jnp.square(white), None

        start = jnp.broadcast_to(log_weights + self._constants, (len(x), len(y)))
        total, _ = jax.lax.scan(subtract, start, self.inverses.swapaxes(0, 1))
        return jax.nn.logsumexp(total, axis=1)


def factorise(covariance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A Cholesky factor and its inverse, for a matrix in standard units that may be singular."""
    eye = jnp.eye(len(covariance))
    ridge = 8 * len(eye) * jnp.finfo(covariance.dtype).eps
    factor = jnp.linalg.cholesky(covariance + ridge * eye * (covariance + 1e-6))
    fallback = eye * jnp.sqrt(jnp.diagonal(covariance) + ridge)
    factor = jnp.where(jnp.isfinite(factor).all(), factor, fallback)
    return factor, solve_triangular(factor, eye, lower=True)


def standardise(parents: Parents) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """The mean, the SD, the points in those units, and the weights that gave them."""
    x, w = parents.points, parents.weights
    # One dominant particle has no variance to offer, so the unweighted cloud stands in.
    w = jnp.where(jnp.square(w).sum() > 0.5, 1 / len(w), w)
    centre = x[0] + (w[:, None] * (x - x[0])).sum(0)
    reach = jnp.maximum(jnp.abs(x - centre).max(0), 1e-30)  # keeps squares in range
    sd = reach * jnp.sqrt((w[:, None] * jnp.square((x - centre) / reach)).sum(0))
    sd = jnp.maximum(sd, jnp.maximum(jnp.abs(centre) * jnp.finfo(x.dtype).eps, 1e-30))
    return centre, sd, (x - centre) / sd, w
