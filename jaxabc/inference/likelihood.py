"""A learned likelihood (Papamakarios, Sterratt and Murray 2019), for data of few numbers.

It is often far simpler than the posterior, and every simulation teaches it, near the data or not.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import boxcox

from jaxabc.inference.pool import Pool
from jaxabc.inference.space import Space
from jaxabc.learning.conditional import Conditional, Effort, Examples
from jaxabc.numerics.regression import regress
from jaxabc.types import Observed, Summaries

Region: TypeAlias = Callable[[np.ndarray], np.ndarray]  # whether each row u lies in it
MAX_WIDTH = 32
JITTER = 0.3  # the SD of the noise that makes whole numbers continuous


class Warp(NamedTuple):
    """By column, a power of the data that makes their noise about normal."""

    jitter: np.ndarray
    shift: np.ndarray
    power: np.ndarray
    varies: np.ndarray

    def __call__(self, x: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
        x = x.astype(np.float64) + self.shift
        bent = boxcox(np.maximum(x + self.jitter * noise, 1e-300 + self.shift / 20), self.power)
        return np.where(self.power == 1, x + self.jitter * noise, bent)[:, self.varies]

    @staticmethod
    def fit(
        rng: np.random.Generator, inputs: np.ndarray, x: np.ndarray, observed: Observed
    ) -> "Warp":
        """Box and Cox's criterion, about a quadratic regression on the parameters."""
        inputs, x, ones = inputs[-4000:], x[-4000:].astype(np.float64), np.ones(x.shape[1])
        whole, least = (x == np.round(x)).all(axis=0), np.minimum(x.min(axis=0), observed)
        positive = np.where(whole, least >= 0, least > 0)
        plain = Warp(JITTER * whole, 1.0 * (whole & positive), ones, ones > 0)
        inputs = inputs - inputs.mean(axis=0)
        design, noise = np.hstack([inputs, inputs**2]), rng.normal(size=x.shape)
        powers, scores = np.array([1, 0.5, 0]), []
        log_size = np.log(np.where(positive, x + plain.shift, 1)).mean(axis=0)
        for power in powers:
            y = plain._replace(power=np.where(positive, power, 1))(x, noise)
            left = y - regress(design, y, np.ones(len(y)))(design)
            scores.append((power - 1) * log_size - np.log(left.std(axis=0) + 1e-300) + 0.01 * power)
        best = np.where(positive, powers[np.argmax(scores, axis=0)], 1)
        return plain._replace(power=best, varies=np.ptp(x, axis=0) > 0)


class Likelihood(NamedTuple):
    space: Space
    warp: Warp
    network: Conditional
    covers: Region

    @staticmethod
    def fit(
        rng: np.random.Generator,
        space: Space,
        pool: Pool,
        covers: Region,
        observed: Observed,
        effort: Effort,
        report: Callable[[float], None],
    ) -> "Likelihood | None":
        """`pool` must not be chosen by its summaries. None if there is nothing to learn from."""
        pool = pool.take(covers(pool.u))
        if min(pool.held.sum(), (~pool.held).sum()) < 5 or not np.ptp(pool.summaries, axis=0).any():
            return None
        inputs = space.as_inputs(pool.u)
        warp = Warp.fit(rng, inputs, pool.summaries, observed)
        y = warp(pool.summaries, rng.normal(size=pool.summaries.shape))
        examples = Examples(inputs, y, pool.held, np.ones(len(y)))
        return Likelihood(
            space, warp, Conditional.fit(rng, examples, effort, report, logs=False), covers
        )

    def at(self, u: np.ndarray, summaries: Summaries) -> np.ndarray:
        """The log likelihood by row, up to a term in the summaries, of which there may be one."""
        summaries = summaries[:, -len(self.warp.power) :]  # features come before the data
        # Whole numbers are jittered both ways, by a fixed pattern, and the two logs averaged.
        signs = np.where(np.arange(summaries.shape[1]) % 2, 1.0, -1.0)
        noises = (signs, -signs) if self.warp.jitter.any() else (0 * signs,)
        inputs = self.space.as_inputs(u)
        targets = (
            np.broadcast_to(y, (len(u), y.shape[1]))
            for y in (self.warp(summaries, n) for n in noises)
        )
        logs = np.mean([self.network.log_density(inputs, y) for y in targets], axis=0)
        return np.where(np.isfinite(logs), logs, -np.inf)
