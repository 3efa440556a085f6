"""The few features, out of many, that tell of a target.

A network that sees hundreds of features learns their noise before it learns much else.
"""

import math

import numpy as np

from jaxabc.numerics.regression import Linear, regress
from jaxabc.numerics.weights import effective_size

MAX_SLOPES = 64  # for one target
MAX_INPUTS = 30


def forward(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, most: int, strictness: float = 1
) -> list[int]:
    """Columns of x (n, k), each the one that explains most of what is left of some column of y.

    It stops at a gain that the best of k useless columns might show (Foster and George 1994).
    """
    weights = weights / weights.sum()
    x, y = (np.sqrt(weights)[:, None] * (a - weights @ a) for a in (x, y))
    needed = strictness * 2 * math.log(x.shape[1]) / effective_size(weights)
    sizes, products, left = np.vecdot(x.T, x.T), x.T @ y, np.vecdot(y.T, y.T)
    floor, basis, chosen = 1e-5 * sizes + 1e-12, np.zeros((0, x.shape[1])), []
    for _ in range(most):
        gains = (np.square(products) / np.maximum(left, 1e-12)).max(axis=1)
        gains /= np.where(sizes > floor, sizes, np.inf)
        if not gains[best := int(gains.argmax())] > needed:
            break
        # One step of a Cholesky factorisation takes the chosen column out of all the others.
        root = math.sqrt(sizes[best])
        along, explained = (x[:, best] @ x - basis[:, best] @ basis) / root, products[best] / root
        sizes, left = sizes - along**2, left - explained**2
        products, basis = products - np.outer(along, explained), np.vstack([basis, along])
        chosen.append(best)
    return chosen


def select(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, most: int, strictness: float = 1
) -> list[int]:
    """As `forward`, without columns that only mimic a curve in the leading ones.

    A network learns that curve more exactly by itself.
    """
    leading = forward(x, y, weights, min(y.shape[1] + 1, 4), strictness)
    standard = (x[:, leading] - x[:, leading].mean(axis=0)) / x[:, leading].std(axis=0)
    curves = np.hstack([standard**power for power in range(2, 6)])
    chosen = forward(np.hstack([x, curves]), y, weights, most + curves.shape[1], strictness)
    # A power that is chosen stands for its own column.
    owners = [*range(x.shape[1]), *leading * 4]
    return list(dict.fromkeys(owners[column] for column in chosen))[:most]


def whitener_of(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The matrix that leaves the columns of `errors @ matrix` uncorrelated, with unit variance."""
    covariance = (errors.T * weights) @ errors / weights.sum()
    return np.linalg.inv(np.linalg.cholesky(covariance + 1e-9 * np.eye(len(covariance)))).T


def sparse_regression(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Linear:
    """A second pass selects for whitened targets, so that narrow directions count as much."""
    whitener = np.eye(y.shape[1])
    for _ in range(2):
        intercept, slopes = np.zeros(y.shape[1]), np.zeros((x.shape[1], y.shape[1]))
        for i, target in enumerate((y @ whitener).T[:, :, None]):
            chosen = select(x, target, weights, MAX_SLOPES)
            own = regress(x[:, chosen], target, weights, "auto")
            intercept[i], slopes[chosen, i] = own.intercept[0], own.slopes[:, 0]
        back = np.linalg.inv(whitener)
        line = Linear(intercept @ back, slopes @ back, int(slopes.any(axis=1).sum()))
        whitener = whitener_of(y - line(x), weights)
    return line


def shortlist(x: np.ndarray, y: np.ndarray, weights: np.ndarray, line: Linear) -> Linear:
    """A map from x to a network's inputs, each of unit variance.

    They are the line's predictions, and the columns that tell of y, of its size, or of the size of
    the line's errors. Zeros fill them up to a fixed number, so that one compiled program serves.
    """
    errors = y - line(x)
    targets = np.hstack([y, abs(y), abs(errors @ whitener_of(errors, weights))])
    chosen = select(x, targets, weights, MAX_INPUTS, strictness=2)
    slopes = np.pad(line.slopes, ((0, 0), (0, MAX_INPUTS)))
    slopes[chosen, y.shape[1] + np.arange(len(chosen))] = 1
    inputs = x @ slopes
    inverse = 1 / np.where((spread := inputs.std(axis=0)) > 1e-6, spread, np.inf)
    return Linear(-inputs.mean(axis=0) * inverse, slopes * inverse, int((inverse > 0).sum()))
