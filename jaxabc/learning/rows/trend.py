"""A linear prediction of a table's numbers, so that its network is left with errors of order one.

It is exact for a regression and for an autoregression, however wide their priors are.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxabc.learning.rows.columns import Encoded
from jaxabc.learning.rows.form import Form, flat_classes, lagged, lags_of, seams_of
from jaxabc.numerics.arrays import namespace
from jaxabc.types import A

EXPLAINED = 0.3  # of the variance; slopes that explain less cost more in noise than they gain
MANY_PARAMETERS = 12  # more do not pass through a network's width, so they always get slopes
# The slopes on covariates and earlier rows come from a regression of at most so many numbers. From
# n data sets their error moves a posterior by about the root of (parameters / n) SDs, and a network
# undoes that only for data like its simulations.
NUMBERS = 2**23
INTERACTING = 6  # the first of those regressors, whose slopes may change with the parameters
INTERACTION = 0.05  # of the variance, what such changes must explain
LEAST = 1e-6  # in SDs, the width that a real value stands for
TURNS = 3  # of reweighting the data sets by their errors


def regressors(form: Form, data: Encoded[A]) -> A:
    """What the trend is regressed on: a row's covariates, and the outcomes before it."""
    xp, (labels, numbers) = namespace(data.values), form.covariates
    parts, y = [flat_classes(data.classes[:labels]), data.values[:numbers]], data.values[numbers:]
    if form.memory and len(y):
        if form.gaps and isinstance(y, jax.Array):  # a gap repeats the value before it
            latest = jax.lax.cummax(data.seen[numbers:] * np.arange(form.length), axis=2)
            y = xp.take_along_axis(y, latest, axis=2, mode="clip")
        lags = lags_of(form.space, len(y)) + seams_of(form.space, len(y))
        parts.append(lagged(y, form.space, lags))
    return xp.concatenate(parts)


def _solve(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The least-squares slopes of y on the rows of x, and the sum of squares that is left."""
    x, y = x.reshape(len(x), y.size).astype(float), y.ravel()
    unit = 1 / (np.linalg.norm(x, axis=1) + 1e-300)
    gram = x @ x.T * unit * unit[:, None] + 1e-9 * np.eye(len(x))
    slopes = unit * np.linalg.solve(gram, unit * (x @ y))
    return slopes, float(np.square(y - slopes @ x).sum())


def _fit_column(
    y: np.ndarray, width: np.ndarray, given: np.ndarray, design: np.ndarray, position: bool
) -> tuple[np.ndarray, ...]:
    """A `Trend`'s fields for y (B, T), with regressors (R, B, T) and `design` (B, 1 + d).

    Each value stands for those within `width` of it, so a count's error is never zero.
    """
    size = design.shape[1]
    interacting = min(len(given), INTERACTING * (size <= 1 + MANY_PARAMETERS))
    few = max(NUMBERS // (y.shape[1] * (1 + len(given) + interacting * (size - 1))), 8 * size)
    spreads = np.sqrt((np.square(y) + np.square(width)).mean(axis=1, keepdims=True))
    roots = 1 / np.maximum(spreads, np.median(spreads))  # of the data sets' weights

    def line(x: np.ndarray, by_position: bool) -> tuple[np.ndarray, np.ndarray]:
        own, root = design[: x.shape[-2]], roots[: x.shape[-2]]
        target = x if by_position else x.mean(axis=-1, keepdims=True)
        slopes = (np.linalg.pinv((root * own).astype(float)) * root.T).astype(x.dtype) @ target
        return slopes, x - own @ slopes

    for _ in range(TURNS):
        row_slopes, rest = np.zeros((size, len(given)), y.dtype), y
        if len(given):
            products = design[:few, 1:].T[:, None, :, None] * given[:interacting, :few]
            x = np.concatenate([given[:, :few], products.reshape(-1, *y[:few].shape)])
            x, target = (roots[:few] * line(a, position)[1] for a in (x, y[:few]))
            (plain, before), (full, after) = _solve(x[: len(given)], target), _solve(x, target)
            row_slopes[0] = plain
            if after < (1 - INTERACTION) * before:
                row_slopes[0] = full[: len(given)]
                row_slopes[1:, :interacting] = full[len(given) :].reshape(size - 1, -1)
            rest = y - np.einsum("br,rbt->bt", design @ row_slopes, given)
        slopes, left = line(rest, position)
        if position and size <= 1 + MANY_PARAMETERS:
            pooled = slopes.copy()
            pooled[1:] = slopes[1:].mean(axis=1, keepdims=True)
            own, other = (
                np.square(roots * (rest - design @ x)).sum(axis=0) for x in (slopes, pooled)
            )
            if np.mean(own / (other + 1e-30)) > 1 - EXPLAINED:
                slopes, left = pooled, rest - design @ pooled
        sizes = np.square(left, dtype=float) + np.square(width) / 3
        squares = (np.square(roots) * sizes).mean(axis=0 if position else None, keepdims=True)
        levels = np.log((sizes / squares).mean(axis=1)) / 2
        usual = np.clip(levels, *np.quantile(levels, [0.05, 0.95]))
        scale_slopes = np.linalg.lstsq(design, usual)[0]
        scale_slopes[1:] *= np.std(design @ scale_slopes) > EXPLAINED
        # A data set that is far wilder than its parameters say counts by its own errors.
        roots = np.exp(np.median(levels) - np.maximum(design @ scale_slopes, levels - 1))[:, None]
    errors = abs(left) * np.exp(-(design[:, 1:] @ scale_slopes[1:]))[:, None]
    bound = 4 * np.quantile(errors, 0.9, axis=0 if position else None) + 1e-3 * errors
    scale = np.sqrt(np.square(np.minimum(errors, bound)).mean(axis=0 if position else None))
    return slopes, row_slopes, np.reshape(scale, (1, -1)), scale_slopes[1:]


class Trend(NamedTuple):
    slopes: np.ndarray  # (1 + d, n, T or 1), on a one and the parameters
    row_slopes: np.ndarray  # (n, 1 + d, R), on the products of those with the regressors
    scale: np.ndarray  # (n, 1, T or 1)
    scale_slopes: np.ndarray  # (d, n), of its logarithm

    @staticmethod
    def fit(form: Form, data: Encoded[np.ndarray], theta: np.ndarray) -> "Trend":
        first, given = form.covariates[1], regressors(form, data)
        y, design = data.values[first:], np.column_stack([np.ones(len(theta)), theta]).astype("f")
        size, length = design.shape[1], form.length if form.position else 1
        shapes = (size, length), (size, len(given)), (1, length), (size - 1,)
        widths = np.minimum(data.ends[1] - data.values, data.values - data.ends[0])[first:]
        widths = widths.clip(LEAST, 1)
        fits = [_fit_column(*own, given, design, form.position) for own in zip(y, widths)]
        slopes, row_slopes, scale, scale_slopes = (
            np.reshape([fit[i] for fit in fits], (len(y), *shape)) for i, shape in enumerate(shapes)
        )
        # A count that never varies is still as wide as its interval.
        floor = widths.mean(axis=1 if form.position else (1, 2), keepdims=True)
        return Trend(slopes.swapaxes(0, 1), row_slopes, np.maximum(scale, floor), scale_slopes.T)
