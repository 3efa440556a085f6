"""Integer parameters, learned as such.

A density over the reals blurs neighbouring integers, whose probabilities may differ greatly, as
those of a change point do. So a softmax over the values is trained too. Its log odds between two
neighbours are a sparse linear function of the data, over a smooth trend that the summary gives.
Where it predicts held-out values clearly better, the answer is reweighted to its probabilities.
"""

import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.inference.posteriors.npe import Rivals
from jaxabc.inference.posteriors.protocol import Answer, RoundFit
from jaxabc.learning.networks.layers import Layer, Stack, apply_stack, dense, init_stack
from jaxabc.learning.summary import LearnedSummary
from jaxabc.learning.training import Examples, Trainer, Training
from jaxabc.numerics.rows import map_rows, one_row, padded
from jaxabc.numerics.weights import effective_size, mean_and_sd

VALUES = 64  # consecutive ones, about the posterior's mean
MAX_SD = 12  # a wider posterior does not fit among them, and is smooth at the scale of one
MAX_PARAMETERS = 8  # the narrowest; each costs a fit
MIN_ROWS = 500  # fewer cannot teach odds value by value
TRAINING = Training(steps=2000, rate=2e-2)  # slopes of order one must grow from zero
TREND = 4  # values, over which the trend's initial density falls off
TREND_WIDTH = 32  # of its network, which has only a place and a scale to give
SPARSITY = 0.6  # over the root of the rows: four standard errors of a useless slope's gradient
LARGE = 0.05  # a slope beyond which the penalty levels off, so that real ones are not shrunk
BIAS = 0.05  # nats that the density's score loses by being counted from draws

_Weights: TypeAlias = tuple[Stack, Layer]


def _inputs(summary: LearnedSummary, rows: jax.Array, features: jax.Array) -> jax.Array:
    return summary.regressors(len(summary.first) - 1, rows, features)


@jax.jit
def _log_probs(
    given: tuple[_Weights, LearnedSummary], summaries: jax.Array, *data: jax.Array
) -> jax.Array:
    (trend, odds), summary = given
    centre, log_precision = jnp.split(apply_stack(trend, summaries), 2, axis=1)
    offsets = jnp.linspace(-0.5, 0.5, VALUES) * VALUES / TREND - centre
    smooth = -jnp.exp(jnp.minimum(log_precision, 5)) * jnp.sqrt(1 + offsets**2)
    return jax.nn.log_softmax(smooth + dense(odds, _inputs(summary, *data)).cumsum(axis=1))


def _loss(
    weights: _Weights, fixed: tuple[LearnedSummary, jax.Array], index: jax.Array, *row: jax.Array
) -> jax.Array:
    logs = _log_probs((weights, fixed[0]), *row)
    penalty = fixed[1] * LARGE * jnp.log1p(jnp.abs(weights[1][0]) / LARGE).sum()
    return penalty - jax.lax.stop_gradient(penalty) - (logs * jax.nn.one_hot(index, VALUES)).sum(1)


@functools.cache
def _trainer() -> Trainer:
    return Trainer(_loss)


def _probabilities(
    rng: np.random.Generator,
    fit: RoundFit,
    index: np.ndarray,
    judges: np.ndarray,
    draws: np.ndarray,
) -> np.ndarray | None:
    """Of the values, for the observed data; None unless they beat the `draws` for the `judges`."""
    pool, inside = fit.pool, (index >= 0) & (index < VALUES)
    examples = Examples(pool.held & inside, fit.importance.of(pool) * inside)
    judges, draws = judges[inside[judges]], draws[inside[judges]]
    if (examples.trained > 0).sum() < MIN_ROWS or len(judges) < 2:
        return None
    columns = fit.summaries, pool.data, pool.features
    size = jax.eval_shape(_inputs, fit.summary, *columns[1:]).shape[1]
    start = (
        init_stack(rng, len(fit.observed), TREND_WIDTH, 1, 2),
        (np.zeros((size, VALUES)), np.zeros(VALUES)),
    )
    fixed = fit.summary, np.float32(SPARSITY / effective_size(examples.trained) ** 0.5)
    rows = padded(index.astype(np.int32), len(pool.data)), *columns
    learned = _trainer().fit(rng, start, fixed, rows, examples, TRAINING)[0], fit.summary

    logs = np.asarray(map_rows(_log_probs, learned, columns, judges))
    hits, among = (draws == index[judges, None]).sum(1), ((draws >= 0) & (draws < VALUES)).sum(1)
    gains = logs[np.arange(len(judges)), index[judges]] - np.log((hits + 0.5) / (among + 0.5))
    if not gains.mean() > BIAS + gains.std() / len(gains) ** 0.5:
        return None
    return np.exp(np.asarray(one_row(_log_probs, learned, fit.observed, *fit.observed_row), float))


def sharpened(
    rng: np.random.Generator, fit: RoundFit, answer: Answer, judges: np.ndarray, rivals: Rivals
) -> Answer:
    """`rivals` are those of the held-out rows `judges`."""
    space = fit.importance.space

    def values(u: np.ndarray) -> np.ndarray:
        return np.round(space.to_z(u))

    own, weights = values(answer.u), answer.weights.copy()
    means, sds = mean_and_sd(own, weights)
    whole = np.flatnonzero((space.layout.integer | space.layout.category) & (sds < MAX_SD))
    for j in whole[np.argsort(sds[whole])][:MAX_PARAMETERS]:
        index, simulated, draws = (
            np.clip(x[..., j] - round(means[j]) + VALUES // 2, -1, VALUES).astype(int)
            for x in (own, values(fit.pool.u), values(rivals.points[:, 1:]))
        )
        if (wanted := _probabilities(rng, fit, simulated, judges, draws)) is not None:
            inside = (index >= 0) & (index < VALUES)
            shares = np.bincount(index[inside], weights[inside], VALUES)
            scale = shares.sum() / wanted[shares > 0].sum()
            weights[inside] *= scale * wanted[index[inside]] / shares[index[inside]]
    if np.array_equal(weights, answer.weights):
        return answer
    ess = min(answer.ess, effective_size(weights))
    return answer._replace(
        weights=weights, ess=ess, source=f"{answer.source}; integers by a softmax"
    )
