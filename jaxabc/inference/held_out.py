"""Held-out simulations near the data judge the learned posterior and the learned likelihood."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax
from scipy.stats import binom

from jaxabc.inference.likelihood import Likelihood
from jaxabc.inference.pool import Pool
from jaxabc.inference.weighing import Weighing
from jaxabc.learning.conditional import Conditional
from jaxabc.numerics.gaussians import Mixture
from jaxabc.numerics.weights import effective_size

LEVEL = 0.9


class Trial(NamedTuple):
    """`ranks` (rows, d) are each true value's in its posterior; uniform if that is right."""

    ranks: np.ndarray
    weights: np.ndarray

    def coverage(self) -> tuple[float, float]:
        """The worst parameter's coverage of the central interval, and its p-value."""
        size = round(effective_size(self.weights))
        worst = float(
            np.average(abs(2 * self.ranks - 1) <= LEVEL, axis=0, weights=self.weights).min()
        )
        return worst, min(
            1.0, float(binom.cdf(round(worst * size), size, LEVEL)) * self.ranks.shape[1]
        )


class Contest(NamedTuple):
    posterior: Trial
    likelihood: Trial | None = None
    gain: float = -math.inf  # of the likelihood's posterior, in log density
    error: float = 0.0


def with_rivals(
    rng: np.random.Generator, guide: Conditional, rows: Pool, count: int
) -> tuple[np.ndarray, list[Mixture]]:
    """Each row's true parameter and `count` draws, in standard units; and their mixtures."""
    mixtures = guide.predict(rows.summaries).mixtures()
    draws = np.stack([mixture.draw(rng, count) for mixture in mixtures])
    return np.concatenate([guide.standard(rows.u)[:, None], draws], axis=1), mixtures


def ranks_among(
    rng: np.random.Generator, points: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """Of the first of each row's points (rows, count, d), under weights (rows, count)."""
    weights = np.full(points.shape[:2], 1 / points.shape[1]) if weights is None else weights
    below = (weights[:, :, None] * (points < points[:, :1])).sum(axis=1)
    return below + weights[:, :1] * rng.random(below.shape)


def contest(
    rng: np.random.Generator,
    guide: Conditional,
    likelihood: Likelihood | None,
    weigh: Weighing,
    rows: Pool,
    count: int,
) -> Contest:
    """Each true parameter competes with `count` draws from the guide.

    Weighted by the likelihood, they stand for its posterior. The true one's share of that weight
    bounds from below how much better that posterior predicts it than the guide does.
    """
    y, mixtures = with_rivals(rng, guide, rows, count)
    points, importance = guide.natural(y), weigh.before(rows.u)
    plain = Trial(ranks_among(rng, points), importance)
    if likelihood is None:
        return Contest(plain)
    flat = points.reshape(-1, y.shape[2])
    logs = likelihood.at(flat, np.repeat(rows.summaries, count + 1, axis=0)) + weigh.log_trained(
        flat
    )
    logs = logs.reshape(y.shape[:2]) - [mixture.log_density(x) for mixture, x in zip(mixtures, y)]
    # The likelihood knows only its region, so both are judged within that.
    inside = likelihood.covers(flat).reshape(y.shape[:2])
    if (fair := inside[:, 0]).sum() < 10:
        return Contest(plain)
    logs, inside, points, importance = (x[fair] for x in (logs, inside, points, importance))
    weights = softmax(np.where(inside, np.maximum(logs, -1e30), -np.inf), axis=1)
    gains, share = (
        np.log(np.maximum(weights[:, 0] * inside.sum(axis=1), 1e-3)),
        importance / importance.sum(),
    )
    gain = float(share @ gains)
    error = float(np.linalg.norm(share * (gains - gain)))
    return Contest(plain, Trial(ranks_among(rng, points, weights), importance), gain, error)
