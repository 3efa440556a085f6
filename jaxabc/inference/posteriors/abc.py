"""Approximate Bayesian computation: the simulations nearest the data are the sample.

Two data sets are near if they have nearly the same learned posterior q. A simulation (θ, x) is
adjusted by the weight q(θ | observed) / q(θ | x). That is exact if q is right, and also if x is
the observed data, so the errors of the network and of the tolerance enter only as their product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.inference import settings
from jaxabc.inference.pool import Pool
from jaxabc.inference.posteriors.protocol import Answer, RoundFit
from jaxabc.learning.conditional import ConditionalDensity
from jaxabc.numerics.rounding import rounding_of
from jaxabc.numerics.rows import map_rows
from jaxabc.numerics.weights import effective_size
from jaxabc.types import Array, Distances


class PosteriorDistance(NamedTuple):
    """The root mean square of the log ratio of two posteriors, over draws from the observed one."""

    posterior: ConditionalDensity
    summary: Array  # of the observed data
    anchors: Array  # those draws

    def measure(
        self, pool: Pool, summaries: jax.Array, observed: tuple[np.ndarray, np.ndarray]
    ) -> tuple[Distances, np.ndarray]:
        """Each row's distance from the row `observed`, and the log of its adjustment."""
        columns = summaries, pool.theta, pool.data, pool.features
        found = map_rows(_compare, (self, observed), columns, len(pool.u))
        distances, logs = (np.asarray(x, float)[: len(pool.u)] for x in found)
        return np.nan_to_num(distances, nan=np.inf, posinf=np.inf), logs


@jax.jit
def _compare(
    given: tuple[PosteriorDistance, tuple[jax.Array, jax.Array]],
    summaries: jax.Array,
    u: jax.Array,
    *rows: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    (posterior, summary, anchors), observed = given
    at = jax.vmap(posterior.log_prob, (0, None))
    own = jax.vmap(lambda u, s: at(jnp.vstack([u, anchors]), s))(u, summaries)
    there, at_anchors = jnp.split(at(jnp.vstack([u, anchors]), jnp.asarray(summary)), [len(u)])
    distances = jnp.sqrt(jnp.square(own[:, 1:] - at_anchors).mean(axis=1))
    equal = (abs(x - y) <= rounding_of(y, summed=True) for x, y in zip(rows, observed))
    same = jnp.hstack(list(equal)).all(axis=1)
    return jnp.where(same, 0, jnp.maximum(distances, 1e-30)), there - own[:, 0]


def exact_matches(rng: np.random.Generator, fit: RoundFit, size: int) -> Answer | None:
    """They are draws from the posterior itself, so a few are worth many approximate ones."""
    rows = np.flatnonzero(fit.pool.distances == 0)
    if 4 * len(rows) < max(fit.near, 8):
        return None
    return _weighted(fit, rows, np.ones(len(rows)), "none")


def answer(rng: np.random.Generator, fit: RoundFit, size: int) -> Answer | None:
    enough = np.clip(fit.near, *settings.ENOUGH)
    near = (fit.pool.distances <= settings.MAX_DISTANCE) & np.isfinite(fit.log_ratios)
    if len(rows := np.flatnonzero(near)) < enough:
        return None
    logs = np.clip(fit.log_ratios[rows], -settings.MAX_LOG_RATIO, settings.MAX_LOG_RATIO)
    found = _weighted(fit, rows, np.exp(logs), "by the learned posterior's ratio")
    return found if found.ess >= enough else None


def _weighted(fit: RoundFit, rows: np.ndarray, ratios: np.ndarray, adjustment: str) -> Answer:
    u = fit.pool.u[rows]
    weights, capped = fit.importance.after(u, ratios * fit.importance.of(fit.pool)[rows])
    u, rows, weights = (x[weights > 0] for x in (u, rows, weights))
    source = f"the {len(u):,} closest simulations; adjustment: {adjustment}"
    return Answer(u, weights, effective_size(weights), capped, adjustment, source, rows)
