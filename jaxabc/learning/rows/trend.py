"""A linear prediction of a table's numbers, so that its network is left with errors of order one.

It is exact for a regression and for an autoregression, however wide their priors are.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.rows.columns import Encoded
from jaxabc.learning.rows.form import Form, flat_classes, lagged, lags_of, seams_of
from jaxabc.numerics.arrays import matmul
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.rows import blocks
from jaxabc.types import Array

EXPLAINED = 0.3  # of the variance; slopes that explain less cost more in noise than they gain
MANY_PARAMETERS = 12  # more do not pass through a network's width, so they always get slopes
# The slopes on covariates and earlier rows come from a regression of at most so many numbers. From
# n data sets their error moves a posterior by about the root of (parameters / n) SDs, and a network
# undoes that only for data like its simulations.
NUMBERS = 2**23
BLOCK, PIECES = 512, 32  # data sets at a time; and the pieces of those, which fit a CPU's cache
INTERACTING = 6  # the first of those regressors, whose slopes may change with the parameters
INTERACTION = 0.05  # of the variance, what such changes must explain
LEAST = 1e-6  # in SDs, the width that a real value stands for
TURNS = 3  # of reweighting the data sets by their errors


def regressors(form: Form, data: Encoded[jax.Array]) -> jax.Array:
    """What the trend is regressed on: a row's covariates, and the outcomes before it."""
    labels, numbers = form.covariates
    parts, y = [flat_classes(data.classes[:labels]), data.values[:numbers]], data.values[numbers:]
    if form.memory and len(y):
        if form.gaps:  # a gap repeats the value before it
            latest = jax.lax.cummax(data.seen[numbers:] * np.arange(form.length), axis=2)
            y = jnp.take_along_axis(y, latest, axis=2, mode="clip")
        lags = lags_of(form.space, len(y)) + seams_of(form.space, len(y))
        parts.append(lagged(y, form.space, lags))
    return jnp.concatenate(parts)


@functools.partial(quick_jit, static_argnums=(0, 1))
def _triangle(
    form: Form, interacting: int, data: Encoded[jax.Array], y: Array, design: Array, roots: Array
) -> jax.Array:
    """By piece, R of the QR factors of the regressors, their products with `design`, and y.

    What the parameters alone predict is first taken out of each. Float32 could not hold the
    regression's cross products, whose condition is the square of R's.
    """
    given, design, roots = regressors(form, data), jnp.asarray(design), jnp.asarray(roots)
    products = design[:, 1:].T[:, None, :, None] * given[:interacting]
    x = roots * jnp.concatenate([given, products.reshape(-1, *y.shape), y[None]])
    basis = jnp.linalg.qr(roots * design)[0]
    target = x if form.position else x.mean(axis=-1, keepdims=True)
    x -= matmul(basis, matmul(basis.T, target))
    return jnp.linalg.qr(jnp.moveaxis(x.reshape(len(x), PIECES, -1), 0, 2), mode="r")


@functools.partial(quick_jit, static_argnums=0)
def _explained(form: Form, data: Encoded[jax.Array], slopes: jax.Array) -> jax.Array:
    return (slopes.T[..., None] * regressors(form, data)).sum(axis=0)


def _solve(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The least-squares slopes of y on the columns of x, and the sum of squares that is left."""
    unit = 1 / (np.linalg.norm(x, axis=0) + 1e-300)
    gram = x.T @ x * unit * unit[:, None] + 1e-9 * np.eye(len(unit))
    slopes = unit * np.linalg.solve(gram, unit * (y @ x))
    return slopes, float(np.square(y - x @ slopes).sum())


def _row_slopes(
    form: Form, data: Encoded[np.ndarray], y: np.ndarray, design: np.ndarray, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes (1 + d, R) on the regressors, and what they leave of y."""
    size, count = design.shape[1], len(jax.eval_shape(functools.partial(regressors, form), data))
    slopes = np.zeros((size, count), y.dtype)
    if not count:
        return slopes, y
    interacting = min(count, INTERACTING * (size <= 1 + MANY_PARAMETERS))
    few = max(NUMBERS // (y.shape[1] * (1 + count + interacting * (size - 1))), 8 * size)
    # All rounds share these programs, since the data sets are repeated to fill blocks of one size.
    block = PIECES * -(-max(min(few, BLOCK), 8 * size) // PIECES)

    def sets(index: np.ndarray) -> Encoded[np.ndarray]:
        return jax.tree.map(lambda x: x[..., index, :], data)

    parts: list[np.ndarray] = []
    for start, index in blocks(np.arange(min(few, len(y))), block):
        counted = roots[index] * (start + np.arange(block) < min(few, len(y)))[:, None]
        given = sets(index), y[index], design[index], counted.astype(y.dtype)
        parts.extend(np.asarray(_triangle(form, interacting, *given), float))
    x, target = np.vstack(parts)[:, :-1], np.vstack(parts)[:, -1]
    (slopes[0], before), (full, after) = _solve(x[:, :count], target), _solve(x, target)
    if after < (1 - INTERACTION) * before:
        slopes[0], slopes[1:, :interacting] = full[:count], full[count:].reshape(size - 1, -1)

    def explained(index: np.ndarray) -> jax.Array:
        return _explained(form, sets(index), design[index] @ slopes)

    return slopes, y - in_blocks(explained, block, np.arange(len(y)))


def _fit_column(
    form: Form, data: Encoded[np.ndarray], design: np.ndarray, y: np.ndarray, width: np.ndarray
) -> tuple[np.ndarray, ...]:
    """A `Trend`'s fields for one column y (B, T) of the data, with `design` (B, 1 + d).

    Each value stands for those within `width` of it, so a count's error is never zero.
    """
    size, position = design.shape[1], form.position
    spreads = np.sqrt((np.square(y) + np.square(width)).mean(axis=1, keepdims=True))
    roots = 1 / np.maximum(spreads, np.median(spreads))  # of the data sets' weights
    for _ in range(TURNS):
        row_slopes, rest = _row_slopes(form, data, y, design, roots)
        solver = np.linalg.pinv((roots * design).astype(float)) * roots.T
        slopes = solver.astype(y.dtype) @ (rest if position else rest.mean(axis=1, keepdims=True))
        left = rest - design @ slopes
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
        first, given = form.covariates[1], jax.eval_shape(functools.partial(regressors, form), data)
        y, design = data.values[first:], np.column_stack([np.ones(len(theta)), theta]).astype("f")
        size, length = design.shape[1], form.length if form.position else 1
        shapes = (size, length), (size, len(given)), (1, length), (size - 1,)
        widths = np.minimum(data.ends[1] - data.values, data.values - data.ends[0])[first:]
        widths = widths.clip(LEAST, 1)
        fits = [_fit_column(form, data, design, *own) for own in zip(y, widths)]
        slopes, row_slopes, scale, scale_slopes = (
            np.reshape([fit[i] for fit in fits], (len(y), *shape)) for i, shape in enumerate(shapes)
        )
        # A count that never varies is still as wide as its interval.
        floor = widths.mean(axis=1 if form.position else (1, 2), keepdims=True)
        return Trend(slopes.swapaxes(0, 1), row_slopes, np.maximum(scale, floor), scale_slopes.T)
