"""Gaussian mixtures.

A `Mixture` has covariances: it is fitted to points, and evaluated at many. `Components` are what a
network outputs for each row. They hold factors of the precisions, so that a density needs neither
an inverse nor a constraint, and is cheap to differentiate.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxabc.numerics.arrays import matmul
from jaxabc.numerics.keys import hash_words, key_of, to_normal, to_uniform
from jaxabc.numerics.platforms import tuning
from jaxabc.types import Array

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
SEPARATE = 6  # SDs between two modes; neighbouring parts of a curved ridge are 3 to 4 apart


def log_sum(x: np.ndarray) -> np.ndarray:
    """SciPy's `logsumexp` along the last axis, without the checks that triple its time."""
    top = np.nan_to_num(x.max(axis=-1), neginf=0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(x - top[..., None]).sum(axis=-1))


class Mixture(NamedTuple):
    """Made on the host. Its `padded` copy can be passed to a compiled program."""

    shares: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    factors: np.ndarray  # (K, d, d), Cholesky factors of the covariances
    inverses: np.ndarray  # of those
    log_constants: np.ndarray  # (K,), each component's log density at its mean

    @staticmethod
    def of(shares: np.ndarray, means: np.ndarray, factors: np.ndarray) -> "Mixture":
        log_det = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(1)
        constants = -log_det - means.shape[1] * HALF_LOG_2PI
        return Mixture(shares, means, factors, np.linalg.inv(factors), constants)

    def widened(self, *layers: tuple[float, float]) -> "Mixture":
        """A copy for each (share, factor on the SDs), all mixed."""
        return Mixture.of(
            np.concatenate([share * self.shares for share, _ in layers]),
            np.concatenate([self.means] * len(layers)),
            np.concatenate([factor * self.factors for _, factor in layers]),
        )

    def flattened(self) -> "Mixture":
        """The shares of modes are learned last, so a small one keeps more than its due."""
        roots = np.sqrt(self.shares)
        return self._replace(shares=roots / roots.sum())

    @property
    def is_split(self) -> bool:
        """Whether its components fall into groups that are separate modes."""
        own, gaps = self.factors @ self.factors.swapaxes(1, 2), self.means - self.means[:, None]
        squares = (gaps * np.linalg.solve(own + own[:, None], gaps[..., None])[..., 0]).sum(axis=2)
        return connected_components(2 * squares < SEPARATE**2)[0] > 1

    @property
    def within(self) -> np.ndarray:
        """The mean of the components' covariances."""
        return np.einsum("k,kij,klj->il", self.shares, self.factors, self.factors)

    def padded(self, slots: int) -> "Mixture":
        """A copy in JAX's precision with `slots` components, so that mixtures share programs."""
        index, dtype = np.minimum(np.arange(slots), len(self.shares) - 1), jnp.result_type(float)
        shares = self.shares[index] * (np.arange(slots) == index)
        return Mixture(shares.astype(dtype), *(x[index].astype(dtype) for x in self[1:]))

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """(K, n, d): the points in each component's standard units."""
        return (x - self.means[:, None]) @ self.inverses.swapaxes(1, 2)

    def log_joint(self, x: np.ndarray) -> np.ndarray:
        """(n, K): log share plus log density."""
        white = self.whiten(x)
        squares = np.einsum("knd,knd->nk", white, white)
        return np.log(self.shares) + self.log_constants - 0.5 * squares

    def log_density(self, x: np.ndarray) -> np.ndarray:
        blocks = np.array_split(x, -(-len(x) // 20_000))
        return np.concatenate([log_sum(self.log_joint(block)) for block in blocks])

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        counts = rng.multinomial(count, self.shares / self.shares.sum())
        parts = zip(self.means, self.factors, counts)
        return rng.permutation(
            np.vstack([m + rng.normal(size=(n, len(m))) @ f.T for m, f, n in parts])
        )

    def traced_log_density(self, x: jax.Array) -> jax.Array:
        """Of a `padded` mixture. It can be differentiated by x."""
        return _log_density(self, x)


def _terms(mixture: Mixture, x: jax.Array, k: Array) -> tuple[jax.Array, jax.Array]:
    """The log share and density of component k at the rows x, and the gradient (d, n) of that."""
    share, mean, _, inverse, constant = (jnp.asarray(part)[k] for part in mixture)
    white = matmul(inverse, (x - mean).T)
    return jnp.log(share) + constant - 0.5 * jnp.square(white).sum(axis=0), -matmul(
        inverse.T, white
    )


def _over_components(
    mixture: Mixture,
    term: Callable[[Array], jax.Array],
    add: Callable[[jax.Array, jax.Array], jax.Array],
    total: Callable[..., jax.Array],
) -> jax.Array:
    """The sum of the terms. A CPU skips the spare components, which cost a GPU less than a wait."""
    if not tuning().is_cpu:
        return total(jax.vmap(term)(jnp.arange(len(mixture.shares))), axis=0)
    used = (mixture.shares > 0).sum()
    return jax.lax.fori_loop(1, used, lambda k, so_far: add(so_far, term(k)), term(np.array(0)))


@jax.custom_jvp
def _log_density(mixture: Mixture, x: jax.Array) -> jax.Array:
    return _over_components(
        mixture, lambda k: _terms(mixture, x, k)[0], jnp.logaddexp, jax.nn.logsumexp
    )


@_log_density.defjvp
def _with_slopes(
    given: tuple[Mixture, jax.Array], tangents: tuple[Mixture, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """JAX cannot differentiate a loop of unknown length in reverse."""
    logs = _log_density(*given)

    def slopes(k: Array) -> jax.Array:
        term, own = _terms(*given, k)
        return jnp.exp(term - logs) * own

    return logs, (_over_components(given[0], slopes, jnp.add, jnp.sum).T * tangents[1]).sum(axis=1)


class Components(NamedTuple):
    """A network's mixture. The component is the last axis, which is the one XLA vectorises."""

    log_shares: jax.Array  # (K,)
    means: jax.Array  # (d, K)
    log_diagonals: jax.Array  # (d, K)
    shears: jax.Array  # (d (d - 1) / 2, K), or (0, K) for diagonal covariances

    def _lower(self) -> jax.Array:
        """(d, d, K): the shears, below a diagonal of zeros."""
        size = len(self.means)
        if not len(self.shears):
            return jnp.zeros((size, *self.means.shape), self.means.dtype)
        # Indexing would make the gradient a scatter-add, which a GPU does not repeat exactly.
        rows = jnp.split(self.shears, np.cumsum(np.arange(size - 1)))
        return jnp.stack([jnp.pad(row, ((0, size - len(row)), (0, 0))) for row in rows])

    def factors(self) -> jax.Array:
        """(K, d, d): Cholesky factors of the covariances."""
        shears = jnp.moveaxis(self._lower(), 2, 0) + jnp.eye(len(self.means))
        return jnp.linalg.inv(shears) * jnp.exp(-self.log_diagonals.T)[:, None]

    def _steps(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """(d, K): each coordinate given those before it, standardised; and its log density."""
        offsets = y[:, None] - self.means
        if len(self.shears):
            offsets += (self._lower() * offsets).sum(axis=1)
        white = jnp.exp(self.log_diagonals) * offsets
        return white, self.log_diagonals - 0.5 * jnp.square(white) - HALF_LOG_2PI

    def log_density(self, y: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(self.log_shares + self._steps(y)[1].sum(axis=0))

    def cdfs(self, y: jax.Array) -> jax.Array:
        """The CDF of each coordinate given those before it (Rosenblatt 1952)."""
        white, terms = self._steps(y)
        before = jnp.cumsum(jnp.vstack([self.log_shares, terms[:-1]]), axis=0)
        return (jax.nn.softmax(before, axis=1) * jax.scipy.special.ndtr(white)).sum(axis=1)

    def draw(self, key: jax.Array) -> jax.Array:
        size, words = len(self.means), jax.random.key_data(key)
        uniforms = to_uniform(hash_words(words, (np.uint32(0), np.uint32(0)), size + 1))
        k = (jnp.cumsum(jnp.exp(self.log_shares))[:-1] < uniforms[0]).sum()
        offsets = sheared = to_normal(uniforms[1:]) * jnp.exp(-self.log_diagonals[:, k])
        if len(self.shears):  # each turn of this substitution settles one more coordinate
            lower = self._lower()
            offsets = jax.lax.fori_loop(
                1, size, lambda _, x: sheared - (lower[..., k] * x).sum(1), sheared
            )
        return self.means[:, k] + offsets


@jax.custom_jvp
def differentiable_draw(mixture: Components, words: jax.Array) -> jax.Array:
    """A draw whose derivative holds `cdfs` fixed, and so sees the shares (Figurnov et al. 2018)."""
    return mixture.draw(key_of(words))


@differentiable_draw.defjvp
def _implicit(
    given: tuple[Components, jax.Array], tangents: tuple[Components, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    y = differentiable_draw(*given)
    moved = jax.jvp(lambda mixture: mixture.cdfs(y), given[:1], tangents[:1])[1]
    return y, -jax.scipy.linalg.solve_triangular(jax.jacfwd(given[0].cdfs)(y), moved, lower=True)
