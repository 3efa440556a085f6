"""A mixture density network of u given the summaries: the learned summary and the regression.

The network models what a linear regression leaves over, so it starts out right on a linear problem.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.blocks import in_blocks
from jaxabc.inference.pool import Pool
from jaxabc.learning.density import Components, initial_outputs, num_outputs
from jaxabc.learning.features import Scaling, robust_scale
from jaxabc.learning.networks import apply_stack, init_stack
from jaxabc.learning.training import Trainer
from jaxabc.regression import regress

WIDTH, DEPTH = 64, 3
MAX_LINEAR = 512  # with more features, the linear part is left out
ROWS = 1024


def _loss(weights: Any, fixed: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    return -Components.read(apply_stack(weights, x), len(y)).log_density(y)


def new_trainer() -> Trainer:
    return Trainer(_loss)


class Guide(NamedTuple):
    """y = u @ whitener - scaling(s) @ slopes - intercept follows the network's mixture."""

    scaling: Scaling
    origin: Any  # subtracted from u first, in float64
    whitener: Any
    slopes: Any
    intercept: Any
    weights: Any

    def standard(self, u: np.ndarray) -> np.ndarray:
        return (u - self.origin) @ self.whitener

    def natural(self, y: np.ndarray) -> np.ndarray:
        return self.origin + y @ np.linalg.inv(self.whitener)

    @staticmethod
    def fit(
        trainer: Trainer,
        rng: np.random.Generator,
        pool: Pool,
        importance: np.ndarray,
        steps: int,
        report: Callable[[float], None],
    ) -> "Guide":
        u, summaries, held, _ = pool
        scaling, d = Scaling.fit(summaries), u.shape[1]
        x = in_blocks(lambda rows: scaling(rows), ROWS, summaries)
        origin, spread = robust_scale(u)
        spread = np.where(np.isfinite(spread), spread, np.maximum(1e-7 * abs(origin), 1e-30))
        y = np.clip((u - origin) / spread, -12, 12)
        slopes, intercept = np.zeros((x.shape[1], d)), np.zeros(d)
        if x.shape[1] <= MAX_LINEAR:
            rows = np.flatnonzero(~held)[-(2**23) // x.shape[1] :]
            intercept, slopes, _ = regress(x[rows], y[rows], importance[rows], "auto")
        left = y - x @ slopes - intercept
        whitener = np.linalg.inv(
            np.linalg.cholesky((left.T * importance) @ left / importance.sum() + 1e-9 * np.eye(d))
        ).T
        components = max(2, min(16, 512 // num_outputs(1, d)))
        first, blocks, last = init_stack(rng, x.shape[1], WIDTH, DEPTH, num_outputs(components, d))
        start = first, blocks, (last[0], initial_outputs(rng, components, d))
        start = jax.tree.map(lambda w: w.astype(summaries.dtype), start)
        weights = trainer.fit(
            rng,
            start,
            (),
            (x, left @ whitener),
            held,
            steps=steps,
            importance=importance,
            report=report,
        )
        linear = slopes @ whitener, intercept @ whitener
        return Guide(scaling, origin, whitener / spread[:, None], *linear, weights)

    def predict(self, s: jax.Array) -> Components:
        """The mixture for `standard(u)`, given one flat summary."""
        x = self.scaling(s)
        parts = Components.read(apply_stack(self.weights, x), len(self.origin))
        shift = jnp.matmul(x, self.slopes, precision="highest") + self.intercept
        return parts._replace(means=parts.means + shift[:, None])

    def distances(self, summaries: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """How far each row's predicted posterior is from that of the observed summary."""
        guide = jax.device_put(self)
        found = in_blocks(lambda s: _distances(guide, s, observed), ROWS, summaries)
        return np.where((summaries == observed).all(axis=1), 0, np.nan_to_num(found, nan=np.inf))

    def explain(self, u: np.ndarray, summaries: np.ndarray) -> tuple[np.ndarray, ...]:
        """By row: log shares, log joint densities, whitened residuals, and the predicted mean."""
        y = self.standard(u).astype(summaries.dtype)
        return in_blocks(lambda s, y: _explain(self, s, y), ROWS, summaries, y)

    def at(self, observed: np.ndarray) -> tuple[np.ndarray, ...]:
        """The shares (K,), means (K, d) and Cholesky factors (K, d, d) at one summary."""
        log_shares, means, factors = (np.asarray(x, np.float64) for x in _at(self, observed))
        return np.exp(log_shares), means.T, np.linalg.inv(factors.transpose(2, 0, 1))


@jax.jit
def _at(guide: Guide, s: jax.Array) -> tuple[jax.Array, ...]:
    parts = guide.predict(s)
    return parts.log_shares, parts.means, parts.factors


@jax.jit
def _distances(guide: Guide, summaries: jax.Array, observed: jax.Array) -> jax.Array:
    """The Fisher metric at the observed summary, on the shares, means and covariances."""
    target = guide.predict(observed)
    factors, shares = target.factors, jnp.exp(target.log_shares)
    variances = jnp.square(jnp.linalg.inv(factors.transpose(2, 0, 1))).sum(2).T
    rows, columns = np.tril_indices(len(factors), -1)
    shear_units = jnp.exp(2 * target.log_diagonals)[rows] * variances[columns]

    def one(s: jax.Array) -> jax.Array:
        parts = guide.predict(s)
        within = (
            jnp.square((factors * (parts.means - target.means)).sum(1)).sum(0)
            + 2 * jnp.square(parts.log_diagonals - target.log_diagonals).sum(0)
            + (shear_units * jnp.square(parts.shears - target.shears)).sum(0)
        )
        between = 4 * jnp.square(jnp.exp(0.5 * parts.log_shares) - jnp.sqrt(shares))
        return jnp.sqrt((shares * within + between).sum())

    return jax.vmap(one)(summaries)


@jax.jit
def _explain(guide: Guide, summaries: jax.Array, y: jax.Array) -> tuple[jax.Array, ...]:
    def one(s: jax.Array, y: jax.Array) -> tuple[jax.Array, ...]:
        parts = guide.predict(s)
        mean = (jnp.exp(parts.log_shares) * parts.means).sum(1)
        return parts.log_shares, parts.log_joint(y), parts.whiten(y).T, mean

    return jax.vmap(one)(summaries, y)
