"""Weighted linear regression that is at ease with constant and collinear predictors."""

from typing import NamedTuple

import numpy as np

from jaxabc.keys import resolution
from jaxabc.weights import effective_size, mean_and_sd


class Linear(NamedTuple):
    intercept: np.ndarray
    slopes: np.ndarray
    rank: int

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.intercept + x @ self.slopes


def regress(x: np.ndarray, y: np.ndarray, weights: np.ndarray, ridge: float | str = 0) -> Linear:
    """Least squares of y (n, d) on x (n, k).

    `ridge` penalises the slopes of standardised predictors, against the mean squared error.
    With `"auto"`, generalised cross-validation picks it for each column of y.
    """
    weights = weights / weights.sum()
    (centre, spread), mean = mean_and_sd(x, weights), weights @ y
    # Variation at the rounding level is noise that no slope should amplify.
    inverse = 1 / np.where(spread > 2 * resolution() * abs(centre), spread, np.inf)
    root = np.sqrt(weights)[:, None]
    left, sizes, right = np.linalg.svd(root * (x - centre) * inverse, full_matrices=False)
    keep = sizes > 1e-4
    left, sizes, right = left[:, keep], sizes[keep], right[keep]
    target = root * (y - mean)
    projections = left.T @ target
    if ridge == "auto":
        grid = np.logspace(-7, 2, 28)
        kept = sizes**2 / (sizes**2 + grid[:, None])
        errors = np.square(target).sum(0) - (kept * (2 - kept)) @ projections**2
        room = np.maximum(1 - (kept.sum(1) + 1) / effective_size(weights), 1e-9)
        penalty = grid[np.argmin(np.maximum(errors, 1e-12) / room[:, None] ** 2, axis=0)]
    else:
        penalty = np.full(y.shape[1], ridge)
    gains = sizes[:, None] / (sizes[:, None] ** 2 + penalty)
    slopes = inverse[:, None] * (right.T @ (gains * projections))
    return Linear(mean - centre @ slopes, slopes, int(keep.sum()))
