"""Regions of a sample that each need a regression of their own: modes, and the parts of a ridge.

One regression would drag separate modes into the gap between them, and straighten a bent ridge. So
the sample is cut in two, again and again, for as long as two regressions describe it better.
"""

import numpy as np

from jaxabc.numerics.blocks import heartbeat
from jaxabc.numerics.keys import resolution
from jaxabc.numerics.regression import COLLINEAR, classify, regress

MAX_REGIONS = 32
MIN_GAIN = 0.05  # in nats a draw. Halving a normal loses 0.19, and halving a ring gains 0.14
TINY = 1e-12  # of the whole sample's variance, so that a constant has a finite logarithm


def find_regions(x: np.ndarray, y: np.ndarray, worth: float, most: int = MAX_REGIONS) -> np.ndarray:
    """Each row's region, numbered from 0, for a regression of y on x.

    `worth` is the share of the rows that are independent, which is below 1 for chains. Weights
    play no part, since a light mode needs its own regression as much as a heavy one.
    """
    y = (y - y.mean(axis=0)) / np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), 1)
    least = x.shape[1] + y.shape[1] + 6
    regions, waiting = np.zeros(len(y), int), [0]
    while waiting and regions.max() + 1 < most:
        heartbeat()
        rows = np.flatnonzero(regions == (region := waiting.pop(0)))
        if (side := _best_cut(x[rows], y[rows], worth, least)) is not None:
            regions[rows[side]] = new = regions.max() + 1
            waiting += [region, new]
    return _reassigned(x, y, regions, least) if regions.any() else regions


def _reassigned(x: np.ndarray, y: np.ndarray, regions: np.ndarray, least: int) -> np.ndarray:
    """A straight cut can slice a few rows off a mode. They go to the region that fits them best."""
    logs = []
    for rows in regions == np.arange(regions.max() + 1)[:, None]:
        residuals = y - regress(x[rows], y[rows], np.ones(rows.sum()))(x)
        covariance = residuals[rows].T @ residuals[rows] / rows.sum() + TINY * np.eye(y.shape[1])
        squares = (residuals * np.linalg.solve(covariance, residuals.T).T).sum(axis=1)
        logs.append(np.log(rows.sum()) - (np.linalg.slogdet(covariance)[1] + squares) / 2)
    best = np.argmax(logs, axis=0)
    large = np.bincount(best, minlength=len(logs)) >= min(least // 2, np.bincount(best).max())
    return np.unique(np.array(logs)[large].argmax(axis=0), return_inverse=True)[1]


def _entropies(x: np.ndarray, y: np.ndarray, parts: np.ndarray, worth: float) -> np.ndarray:
    """For each part (parts, n) of the rows, the entropy of new draws under its own regression."""
    (k, d), counts, z = (x.shape[1], y.shape[1]), parts.sum(axis=1), np.hstack([x, y], dtype=float)
    shares = parts / counts[:, None]
    means = shares @ z
    offsets = np.ascontiguousarray(z.T) - means[..., None]
    covariances = (offsets * shares[:, None]) @ offsets.swapaxes(1, 2)
    spread = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)[:, :k, None])
    unit = 1 / np.where(spread > 2 * resolution() * abs(means[:, :k, None]), spread, np.inf)
    squares, axes = np.linalg.eigh(unit * covariances[:, :k, :k] * unit.swapaxes(1, 2))
    kept = squares > COLLINEAR
    explained = axes.swapaxes(1, 2) @ (unit * covariances[:, :k, k:])
    explained /= np.sqrt(np.where(kept, squares, np.inf))[..., None]
    left = covariances[:, k:, k:] - explained.swapaxes(1, 2) @ explained
    log_volumes = np.log(np.linalg.eigvalsh(left).clip(0) + TINY).sum(axis=1) / 2
    # Akaike's correction, in its form for a small sample (Bedrick and Tsai 1994).
    spare = np.maximum(worth * counts - kept.sum(axis=1) - d - 2, 1e-3)
    return log_volumes + d * (kept.sum(axis=1) + 1 + (d + 1) / 2) / spare


def _best_cut(x: np.ndarray, y: np.ndarray, worth: float, least: int) -> np.ndarray | None:
    """The rows on one side of the cut that gains most, if any gains."""
    if len(y) < 2 * least:
        return None
    own = left = _directions(y - y.mean(axis=0))
    # A gap shows along one direction, though a regression across it can hide it. A bend does not
    # show so, and therefore the longest axis is halved as well.
    sides = [_at_gap(own, least)]
    if x.size:
        sides.append(_at_gap(left := _directions(y - regress(x, y, np.ones(len(y)))(x)), least))
    sides.append(left[:, -1] > np.median(left[:, -1]))
    cuts = np.array([side for side in sides if least <= side.sum() <= len(y) - least], bool)
    if not len(cuts):
        return None
    parts = np.vstack([cuts, ~cuts, np.ones(len(y), bool)])
    shares = parts.mean(axis=1)
    entropies = shares * (_entropies(x, y, parts, worth) - np.log(shares))
    split = entropies[:-1].reshape(2, -1).sum(axis=0)
    return cuts[split.argmin()] if split.min() < entropies[-1] - MIN_GAIN else None


def _directions(y: np.ndarray) -> np.ndarray:
    """The centred columns in standard units, and then their principal components."""
    y = y / (y.std(axis=0) + TINY)
    return np.hstack([y, y @ np.linalg.eigh(y.T @ y)[1]])


def _at_gap(along: np.ndarray, least: int) -> np.ndarray:
    """The cut of any column that two normals fit best (Kittler and Illingworth 1986)."""
    values = np.sort(along, axis=0)
    sums = np.cumsum([np.ones_like(values), values, values**2], axis=1)
    below = sums[:, least - 1 : len(values) - least]

    def entropy(count: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        variance = np.maximum(second / count - (first / count) ** 2, TINY)
        return count * (np.log(variance) / 2 - np.log(count))

    gains = entropy(*sums[:, -1:]) - entropy(*below) - entropy(*(sums[:, -1:] - below))
    place, column = np.unravel_index(gains.argmax(), gains.shape)
    return along[:, column] > values[least - 1 + place, column]


def reshare(x: np.ndarray, regions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weights under which each region has its share at x = 0, by a logistic regression."""
    at_zero = classify(x, regions, weights)(np.zeros((1, x.shape[1])))[0]
    return weights * (np.exp(at_zero) * weights.sum() / np.bincount(regions, weights))[regions]
