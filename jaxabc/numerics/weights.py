"""Statistics of weighted samples, on the host in float64."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax


def normalise(log_weights: np.ndarray) -> np.ndarray:
    return softmax(np.asarray(log_weights, np.float64))


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / np.square(weights).sum())


def mean_and_sd(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = np.asarray(values, np.float64)
    mean = values[0] + weights @ (values - values[0])  # exact for a constant
    return mean, np.sqrt(weights @ np.square(values - mean))


def quantile(values: np.ndarray, weights: np.ndarray, levels: object) -> np.ndarray:
    values, q = np.asarray(values, np.float64), np.asarray(levels, float)
    return np.quantile(values, q, axis=0, weights=weights, method="inverted_cdf")


def resample(rng: np.random.Generator, weights: np.ndarray, n: int) -> np.ndarray:
    """Indices by systematic resampling, shuffled. A weight of zero is never picked."""
    alive = np.flatnonzero(weights > 0)
    edges = np.cumsum(weights[alive])
    points = (np.arange(n) + rng.random()) * (edges[-1] / max(n, 1))
    return rng.permutation(alive[np.searchsorted(edges[:-1], points, side="right")])


def tail_shape(weights: np.ndarray) -> float:
    """The Pareto shape of the largest weights, by the estimator of Zhang and Stephens (2009).

    Above 0.7, importance sampling converges too slowly for its standard errors to hold.
    NaN where there is no tail to fit.
    """
    size = int(min(0.2 * len(weights), 3 * np.sqrt(len(weights))))
    ordered = np.sort(weights)
    excess = ordered[len(ordered) - size :] - ordered[-size - 1]
    if size < 10 or excess[size // 4] <= 0:
        return float("nan")
    count = 30 + int(np.sqrt(size))
    grid = 1 - np.sqrt(count / (np.arange(count) + 0.5))
    grid = 1 / excess[-1] + grid / (3 * excess[size // 4])
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    best = softmax(size * (np.log(-grid / shapes) - shapes - 1)) @ grid
    return float(np.log1p(-best * excess).mean())


def next_temperature(log_ratio: np.ndarray, now: float, share: float = 0.5) -> float:
    """The largest power of the ratio, up to 1, whose weights keep `share` of the finite rows."""
    finite = log_ratio[np.isfinite(log_ratio)]

    def spare(power: float) -> float:
        return effective_size(normalise((power - now) * finite)) - share * len(finite)

    return (
        1.0
        if spare(1) >= 0
        else float(brentq(spare, now, 1, xtol=1e-300, rtol=1e-3, maxiter=500, disp=False))
    )
