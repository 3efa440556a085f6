"""Weighted linear and logistic regression, at ease with constant and collinear predictors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from jaxabc.numerics.keys import resolution
from jaxabc.numerics.weights import effective_size, mean_and_sd

COLLINEAR = 1e-8  # a direction of standardised predictors with less variance is left out


class LinearFit(NamedTuple):
    intercept: np.ndarray
    slopes: np.ndarray
    rank: int

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.intercept + x @ self.slopes


def regress(x: np.ndarray, y: np.ndarray, weights: np.ndarray, ridge: float | str = 0) -> LinearFit:
    """Least squares of y (n, d) on x (n, k).

    `ridge` penalises the slopes of standardised predictors, against the mean squared error.
    With `"auto"`, generalised cross-validation picks it for each column of y.
    """
    weights = weights / weights.sum()
    if not x.shape[1]:
        return LinearFit(weights @ y, np.zeros((0, y.shape[1])), 0)
    (centre, spread), mean = mean_and_sd(x, weights), weights @ y
    # Variation at the rounding level is noise that no slope should amplify.
    inverse = 1 / np.where(spread > 2 * resolution() * abs(centre), spread, np.inf)
    root = np.sqrt(weights)[:, None]
    design, target = root * (x - centre) * inverse, root * (y - mean)
    squares, axes = np.linalg.eigh(design.T @ design)
    sizes, right = np.sqrt(squares[squares > COLLINEAR]), axes[:, squares > COLLINEAR].T
    projections = right @ (design.T @ target) / sizes[:, None]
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
    return LinearFit(mean - centre @ slopes, slopes, len(sizes))


def classify(
    x: np.ndarray, labels: np.ndarray, weights: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Multinomial logistic regression, as a function from rows to log probabilities.

    A weak normal prior on the slopes of standardised predictors keeps separable classes finite.
    """
    weights = weights / weights.sum()
    (centre, spread), target = mean_and_sd(x, weights), np.eye(labels.max() + 1)[labels]
    inverse = 1 / np.where(spread > 2 * resolution() * abs(centre), spread, np.inf)

    def design(rows: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(rows)), (rows - centre) * inverse])

    own, shape = design(x), (x.shape[1] + 1, target.shape[1])
    penalty = (np.arange(shape[0]) > 0)[:, None] * 0.1 / effective_size(weights)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        slopes = flat.reshape(shape)
        logs = log_softmax(own @ slopes, axis=1)
        value = 0.5 * (penalty * slopes**2).sum() - weights @ (target * logs).sum(axis=1)
        return value, ((own.T * weights) @ (np.exp(logs) - target) + penalty * slopes).ravel()

    best = minimize(
        loss, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 300}
    ).x
    return lambda rows: log_softmax(design(rows) @ best.reshape(shape), axis=1)
