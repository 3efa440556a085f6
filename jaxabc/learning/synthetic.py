"""The synthetic likelihood of Wood (2010), for a long vector of summaries.

Each summary is warped to normal scores. Together they are normal, with a mean and a covariance that
a network makes smooth functions of the parameters. Training starts from a linear regression.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.likelihood import (
    FALSE_ALARMS,
    STRAY_CHANCES,
    STRAY_SHARES,
    LearnedLikelihood,
    Whitening,
    stray_density,
)
from jaxabc.learning.networks.layers import Stack, apply_stack, init_stack
from jaxabc.numerics.arrays import matmul
from jaxabc.numerics.gaussians import HALF_LOG_2PI
from jaxabc.numerics.regression import regress
from jaxabc.numerics.scores import NormalScores
from jaxabc.numerics.whitening import triangular
from jaxabc.types import Array

WIDTH = 64
SHEARS = 2048  # about so many weights let the correlations change with the parameters
RIDGE = 1e-3  # on the residuals' correlations, so that a summary that others determine has an SD
LEAST_SD = 1e-3  # of a score given the parameters, for a summary that has no noise
WILD = 8  # a training set's score counts as no more than this, so that no tail decides the fit
FAR = 25  # an observed score counts as no more; a gap is put there, and so is the first stray
MAX_LOG_SCALE = 4  # by which the network may change a scale
STRAY_PART = 4  # at most one summary in so many is taken for a stray
_Pair: TypeAlias = tuple[jax.Array, jax.Array]


class Weights(NamedTuple):
    network: Stack
    shears: Array  # (patterns, k, k), of which the part above the diagonal counts


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class SyntheticLikelihood(LearnedLikelihood[Weights]):
    scores: NormalScores
    line: np.ndarray  # (1 + d, k): the regression of the scores on a one and the parameters
    factor: np.ndarray  # (k, k), upper triangular: white noise times it is like the residuals
    inverse: np.ndarray  # of that

    @staticmethod
    def of(
        rows: np.ndarray, theta: np.ndarray, whitening: Whitening, robust: bool
    ) -> "SyntheticLikelihood":
        """An untrained one, from some simulations and their whitened parameters."""
        scores = NormalScores.fit(rows)
        y = scores(rows.astype(float)).clip(-WILD, WILD)
        line = regress(theta, y, np.ones(len(y)))
        covariance = np.atleast_2d(np.cov((y - line(theta)).T))
        # The fewer simulations there are for each summary, the less their correlations count.
        ridge = RIDGE + (y.shape[1] / len(y)) ** 2
        inverse = triangular(covariance, ridge * np.diag(covariance) + LEAST_SD**2)
        return SyntheticLikelihood(
            robust=robust,
            whitening=whitening,
            scores=scores,
            line=np.vstack([line.intercept, line.slopes]),
            factor=np.linalg.inv(inverse),
            inverse=inverse,
        )

    def __str__(self) -> str:
        return f" that is normal in {len(self.factor)} warped summaries"

    def init_weights(self, rng: np.random.Generator, depth: int) -> Weights:
        size, count = len(self.line) - 1, len(self.factor)
        patterns = 1 + min(2 * SHEARS // count**2, 2 * size)
        first, blocks, (last, _) = init_stack(rng, size, WIDTH, depth, 3 * count + patterns)
        biases = np.eye(1, last.shape[1], 3 * count)[0]  # so the first pattern is always in use
        return Weights((first, blocks, (last, biases)), np.zeros((patterns, count, count)))

    def _parts(self, weights: Weights, theta: jax.Array, y: jax.Array) -> list[jax.Array]:
        """The errors of y, their log scales before and after decorrelation, and the patterns'."""
        inputs, count = self.whitening(theta), len(self.factor)
        outputs = apply_stack(weights.network, inputs)
        shift, *logs, patterns = jnp.split(outputs, count * np.arange(1, 4), axis=1)
        errors = y - self.line[0] - matmul(inputs, self.line[1:]) - matmul(shift, self.factor)
        return [errors, *(MAX_LOG_SCALE * jnp.tanh(x / MAX_LOG_SCALE) for x in logs), patterns]

    def _normal(self, weights: Weights, theta: jax.Array, y: jax.Array) -> jax.Array:
        errors, before, after, patterns = self._parts(weights, theta, y)
        white = matmul(errors * jnp.exp(before), self.inverse)
        white += (patterns.T[..., None] * matmul(white, jnp.triu(weights.shears, 1))).sum(axis=0)
        terms = before + after - 0.5 * jnp.square(white * jnp.exp(after))
        return terms.sum(axis=1)

    def _strays(
        self, weights: Weights, theta: jax.Array, y: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Take the summaries for strays one after another, the worst first.

        Returns the gains (B, 1 + most) in log likelihood from the first so many, and the step
        (B, k) at which each summary is taken. Each is integrated out of the normal exactly.
        """
        errors, before, after, patterns = self._parts(weights, theta, y)
        shears = matmul(self.inverse, jnp.triu(weights.shears, 1))
        count, strays = len(self.factor), jnp.log(stray_density(y))

        def one(
            errors: jax.Array, before: jax.Array, after: jax.Array, own: jax.Array, stray: jax.Array
        ) -> tuple[jax.Array, jax.Array]:
            def take(state: _Pair, step: jax.Array) -> tuple[_Pair, jax.Array]:
                root, steps = state  # the precision of the rest is root @ root.T
                precisions = jnp.square(root).sum(axis=1) + 1e-12
                pulls = matmul(root, matmul(errors, root))
                given_rest = (jnp.log(precisions) - pulls**2 / precisions) / 2 - HALF_LOG_2PI
                gains = jnp.where(steps < count, -jnp.inf, stray - given_rest)
                chosen = jnp.arange(count) == gains.argmax()
                unit = matmul(chosen / jnp.sqrt(precisions), root)
                root = (root - jnp.outer(matmul(root, unit), unit)) * ~chosen[:, None]
                return (root, jnp.where(chosen, step, steps)), gains.max()

            root = self.inverse + (own[:, None, None] * shears).sum(axis=0)
            start = root * jnp.exp(before[:, None] + after), jnp.full(count, count)
            (_, steps), gains = jax.lax.scan(take, start, jnp.arange(count // STRAY_PART))
            return jnp.cumsum(jnp.append(0, gains)), steps

        return jax.vmap(one)(
            errors, before, after, patterns, jnp.broadcast_to(strays, errors.shape)
        )

    def _log_chances(self, most: int) -> np.ndarray:
        """The log prior chance that a given set of 0 to `most` - 1 summaries are the strays."""
        taken, shares = np.arange(most)[:, None], STRAY_SHARES
        return np.log(shares**taken * (1 - shares) ** (len(self.factor) - taken) @ STRAY_CHANCES)

    def _scores(self, rows: jax.Array) -> jax.Array:
        return jnp.nan_to_num(self.scores(rows), nan=FAR).clip(-FAR, FAR)

    def training_logs(
        self, weights: Weights, theta: jax.Array, rows: jax.Array, hidden: jax.Array | None = None
    ) -> jax.Array:
        logs = self._normal(weights, theta, self._scores(rows).clip(-WILD, WILD))
        return jnp.where(jnp.isnan(rows).any(axis=1), 0, logs)

    def logs(self, weights: Weights, theta: jax.Array, rows: jax.Array) -> jax.Array:
        logs = self._normal(weights, theta, y := self._scores(rows))
        if not self.robust:
            return logs
        gains = self._strays(weights, theta, y)[0]
        return logs + jax.nn.logsumexp(gains + self._log_chances(gains.shape[1]), axis=1)

    def outliers(self, theta: jax.Array, row: jax.Array) -> jax.Array:
        weights, y = self.member(0).weights, self._scores(row)
        gains, steps = self._strays(weights, theta, y)
        if self.robust:
            taken = (gains + self._log_chances(gains.shape[1])).argmax(axis=1)
            return (steps < taken[:, None]).mean(axis=0) > 0.5
        gains -= math.log(row.size / FALSE_ALARMS) * np.arange(gains.shape[1])
        best = (self._normal(weights, theta, y) + gains.max(axis=1)).argmax()
        return steps[best] < gains[best].argmax()
