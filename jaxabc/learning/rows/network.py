"""The network that gives the law of each row of one table.

One stack of layers reads the parameters, once for a data set. It sets the gains and the biases of
a small network that runs on every row (Perez et al. 2018), and that sees the row's covariates, its
position and its past. Columns of classes come first, each given those before it, as in NADE
(Larochelle and Murray 2011); then come the numbers, under one mixture.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.likelihood import stray_density
from jaxabc.learning.networks.layers import (
    Stack,
    apply_stack,
    delayed,
    init_layer,
    init_stack,
    places,
)
from jaxabc.learning.networks.recurrence import TIMESCALES
from jaxabc.learning.rows import heads
from jaxabc.learning.rows.columns import Encoded
from jaxabc.learning.rows.form import Form, flat_classes, lagged, lags_of, seams_of
from jaxabc.learning.rows.tables import Table
from jaxabc.learning.rows.trend import MANY_PARAMETERS, regressors
from jaxabc.learning.scaling import bounded
from jaxabc.numerics.arrays import matmul
from jaxabc.numerics.platforms import tuning
from jaxabc.numerics.recurrences import running
from jaxabc.types import Array

WIDTH = 32  # of the network on rows, which takes nearly all of the time
MEMORY = 16  # running averages of the past
COMPONENTS = 4
WAVES = 8  # cosines along each axis, which give the position's slowest features
# A position's own features are a sum of grids with these spacings. The coarse ones learn faster, so
# what is smooth is learned as such, before the finest has picked up noise.
SPACINGS = (1, 2, 4)
UNROLLED = 2  # more columns of classes share one loop, which compiles sooner
SLOW = 0.1  # on the slopes by position and on an edge's shift, which must be fitted finely


class Weights(NamedTuple):
    parameters: Stack
    context: Array
    earlier_classes: Array  # (G, M, WIDTH)
    passes: Array  # (G, WIDTH)
    block: tuple[Array, Array]
    logits: Array  # (G, WIDTH, M)
    mixture: Array
    memory: Array
    waves: Array
    grids: list[Array]
    slopes: Array  # (d, n or 1, T), for many parameters


class Cells(NamedTuple):
    """Arrays (outcomes, B, T) on a table's cells. Columns of classes come before numbers."""

    logs: jax.Array  # each one's log probability, given all that is known before it
    seen: jax.Array
    tame: jax.Array  # false after a series has exploded
    stray: jax.Array  # its log probability if it came from elsewhere


def _apply(matrix: Array, x: jax.Array) -> jax.Array:
    """Multiply along the first axis. In this form XLA copies no array, forward or backward."""
    flat = x.reshape(len(x), math.prod(x.shape[1:]))
    rows = jnp.asarray(matrix).reshape(len(x), math.prod(matrix.shape[1:])).T
    return matmul(rows, flat).reshape(*matrix.shape[1:], *x.shape[1:])


def _stored(x: jax.Array) -> jax.Array:
    """x, computed once and in its own shape, as is its gradient.

    XLA's CPU fusion would redo it, unvectorised, in each consumer. It cannot fuse through a loop.
    """
    if not tuning().is_cpu or x.shape[-1] == 1 or not x.size:
        return x
    return jax.lax.scan(lambda x, _: (-x, None), x, length=2)[0]


def _sigmoid(x: jax.Array) -> jax.Array:
    """XLA's CPU backend vectorises tanh, and not always the logistic function."""
    return 0.5 + 0.5 * jnp.tanh(0.5 * x)


def _joined(parts: list[jax.Array]) -> jax.Array:
    """Concatenate channels. An axis of size one in all the parts is not broadcast."""
    parts = [part for part in parts if len(part)] or [jnp.zeros((1, 1, 1))]
    shape = np.broadcast_shapes(*(part.shape[1:] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), *shape)) for part in parts])


def _waves(space: tuple[int, ...]) -> np.ndarray:
    where = places(space).reshape(-1, len(space)).T
    waves = [np.cos(np.pi * k * (where + 1) / 2) for k in range(2, WAVES)]
    return np.vstack([where, *waves])[:, None]


def _upsampled(grid: Array, spacing: int, space: tuple[int, ...]) -> jax.Array:
    """A coarse grid at full resolution, by linear interpolation."""
    x = jnp.asarray(grid)
    for axis, n in enumerate(space if spacing > 1 else (), 1):
        x, part = jnp.moveaxis(x, axis, -1), np.arange(spacing, dtype=x.dtype) / spacing
        x = x[..., :-1, None] * (1 - part) + x[..., 1:, None] * part
        x = jnp.moveaxis(x.reshape(*x.shape[:-2], -1)[..., :n], -1, axis)
    return x.reshape(len(x), 1, -1)


class _Reading(NamedTuple):
    context: jax.Array  # what is known before a row
    now: jax.Array  # what is known after it, for the memory
    trend: jax.Array
    scale: jax.Array  # of the errors about it


def _read(
    form: Form, table: Table, slopes: Array, theta: jax.Array, known: Encoded[jax.Array]
) -> _Reading:
    numbers, trend = form.covariates[1], table.trend
    by_parameters = (
        jnp.moveaxis(_apply(trend.slopes[1:], theta.T), -1, 1) + trend.slopes[0][:, None]
    )
    given = _stored(regressors(form, known))
    own = (
        _apply(jnp.moveaxis(trend.row_slopes[:, 1:], 1, 0), theta.T)
        + trend.row_slopes[:, 0, :, None]
    )
    predicted = _stored(by_parameters + (own[..., None] * given).sum(axis=1))
    scale = trend.scale * jnp.exp(_apply(trend.scale_slopes, theta.T).clip(-12, 12))[..., None]
    context, now = [bounded(given)], []
    if form.position:
        context.append(bounded(by_parameters))
    if slopes.size:
        index = SLOW * jnp.moveaxis(_apply(slopes, theta.T), -1, 1)
        predicted += index[: len(predicted)] * trend.scale
        context.append(bounded(index))
    flags = (~known.seen).astype(theta.dtype)[: None if form.gaps else 0]
    context.append(flags)
    if form.memory:
        errors = bounded((known.values[numbers:] - predicted) / scale) * known.seen[numbers:]
        errors = _stored(errors)
        hot, lags = flat_classes(known.classes), lags_of(form.space, len(errors))
        start = jnp.ones((1, 1, form.length), theta.dtype)
        nearest = lags[:2] + seams_of(form.space, len(errors) + len(hot))
        recent = [hot, bounded(known.values[:numbers]), flags, start]
        context += [lagged(x, form.space, nearest) for x in recent if len(x)]
        if len(errors):
            # Under a vague prior most series are far wider than their noise, which hides the rest.
            levels = bounded(known.values[numbers:] / (3 * scale))
            context += [
                lagged(errors, form.space, lags[:8]),
                lagged(_stored(levels), form.space, nearest),
            ]
        now = [hot, bounded(known.values), errors, flags]
    return _Reading(_joined(context), _joined(now), predicted, scale)


@functools.partial(jax.jit, static_argnums=0)  # so that its shapes are traced once
def _read_raw(form: Form, table: Table, slopes: Array, theta: jax.Array, x: jax.Array) -> _Reading:
    return _read(form, table, slopes, theta, table.columns.encode(x))


def _sizes(form: Form, table: Table) -> tuple[int, int, int]:
    """The numbers of outcomes that are classes and numbers, and of remembered averages."""
    columns, (labels, numbers) = table.columns, form.covariates
    remembered = MEMORY * (form.memory and len(form.space) == 1)
    return len(columns.class_columns) - labels, len(columns.number_columns) - numbers, remembered


def init(
    rng: np.random.Generator, form: Form, table: Table, sizes: tuple[int, int], depth: int
) -> Weights:
    """Untrained weights. `sizes` count the parameters, without and with any plain numbers."""
    (labels, numbers, memory), classes = _sizes(form, table), table.columns.classes.shape[1]
    many = form.position and sizes[0] > MANY_PARAMETERS
    slopes = np.zeros((sizes[0] * many, max(numbers, 1), form.length))
    blank = jax.ShapeDtypeStruct((len(table.places), 1, form.length), jnp.result_type(float))
    context, now, *_ = _read_raw.eval_shape(form, table, slopes, np.zeros((1, sizes[0])), blank)

    def matrix(inputs: int, outputs: int, gain: float = 1) -> np.ndarray:
        return np.asarray(init_layer(rng, inputs, outputs, gain)[0])

    components = COMPONENTS * (1 + (bool(form.space) and not (form.position or form.memory)))
    start = np.zeros((heads.num_outputs(numbers, form.linked) * bool(numbers), components))
    start[1 : 1 + 2 * numbers] = 0.25 * rng.normal(size=start[1 : 1 + 2 * numbers].shape)
    rates = -np.log(np.geomspace(*TIMESCALES, memory))
    biases = [np.zeros(WIDTH), 0.5 * rng.normal(size=WIDTH), rates, np.zeros(2 * memory)]
    biases += [start.ravel(), np.zeros(numbers * form.edges)]
    first, blocks, (last, _) = init_stack(rng, sizes[1], 2 * WIDTH, depth, sum(map(len, biases)))
    gains = np.repeat([8, 8, 4, 4, 1, 0], [len(part) for part in biases])
    return Weights(
        (first, blocks, (last * gains, np.concatenate(biases))),
        matrix(len(context) + memory, WIDTH),
        0.5 * rng.normal(size=(labels, classes, WIDTH)),
        0.5 * rng.normal(size=(labels, WIDTH)),
        (matrix(WIDTH, 2 * WIDTH), matrix(WIDTH, WIDTH, 0.3)),
        np.moveaxis(matrix(WIDTH, labels * classes, 0.05).reshape(WIDTH, labels, classes), 1, 0),
        matrix(WIDTH, start.size, 0.05),
        matrix(len(now), 3 * memory) * np.repeat([1, 1, 0.5], memory),
        matrix(len(_waves(form.space)) if form.position else 0, WIDTH),
        [
            0.03 * rng.normal(size=(WIDTH, *(-(-n // k) + (k > 1) for n in form.space)))
            for k in SPACINGS * form.position
        ],
        slopes,
    )


def cells(
    form: Form,
    table: Table,
    weights: Weights,
    inputs: jax.Array,
    data: Encoded[jax.Array],
    known: Encoded[jax.Array],
) -> Cells:
    """The log probability of each cell of `data`, given the earlier cells of `known`.

    `inputs` (B, ·) are the parameters, followed by any plain numbers.
    """
    (labels, numbers, memory), (first_label, first) = _sizes(form, table), form.covariates
    known = known._replace(values=_stored(known.values)) if form.memory else known
    theta = inputs[:, : len(table.trend.slopes) - 1]
    context, now, trend, scale = _read(form, table, weights.slopes, theta, known)
    ends = np.cumsum([WIDTH, WIDTH, 3 * memory, weights.mixture.shape[1]])
    gains, biases, rates, outputs, shifts = jnp.split(
        (_stored if form.space else jnp.asarray)(apply_stack(weights.parameters, inputs).T)[
            ..., None
        ],
        ends,
    )
    if memory:
        mixed = _apply(weights.memory * np.repeat(np.array([3, 1, 1], "i1"), memory), now) + rates
        gates, values, bends = jnp.split(mixed, 3)
        gates = _sigmoid(gates)
        past = running(1 - gates, gates * values * (1 + bends))
        context = _joined([context, delayed(past, 1, axis=2)])
    h = _apply(weights.context, context)
    if form.position:
        own = _apply(weights.waves, jnp.asarray(_waves(form.space), h.dtype))
        for spacing, grid in zip(SPACINGS, weights.grids):
            own += spacing / SPACINGS[-1] * _upsampled(grid, spacing, form.space)
        h = h + _stored(own)

    def finished(h: jax.Array) -> jax.Array:
        (inner, back), h = weights.block, _stored(h * (1 + gains) + biases)
        shape, h = h.shape, h.reshape(WIDTH, -1)
        gates, values = jnp.split(_apply(inner, h), 2)
        return (h + _apply(back, gates * _sigmoid(gates) * values)).reshape(shape)

    hot, logs, stray = data.classes[first_label:], [], []
    possible = ~jnp.isnan(table.columns.classes[first_label:])

    def label(
        h: jax.Array, own: tuple[Array, Array, Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """One column's logits, and the hidden units once its class is known."""
        logits, embedding, bias, known = own
        return h + _apply(embedding, known) + bias[:, None, None], _apply(logits, finished(h))

    if labels:
        parts = weights.logits, weights.earlier_classes, weights.passes, known.classes[first_label:]
        h = jnp.broadcast_to(h, (WIDTH, *np.broadcast_shapes(h.shape[1:], hot.shape[2:])))
        h, logits = jax.lax.scan(label, h, parts, unroll=labels <= UNROLLED)
        logs.append(heads.classes(logits, hot, possible))
        stray.append(-jnp.log(possible.sum(axis=1)))
    if numbers:
        y = data.values[first:]
        errors, low, high = ((x[first:] - trend) / scale for x in (data.values, *data.ends))
        is_count, stretch = table.columns.step[first:] > 0, -jnp.log(scale)
        if form.edges:
            above, slope = heads.above_edge(errors - SLOW * shifts)
            errors, stretch = (
                jnp.where(table.has_edge, above, errors),
                stretch + table.has_edge * slope,
            )
        outputs = outputs + (_apply(weights.mixture, finished(h)) if form.space or labels else 0)
        found = heads.mixture(
            _stored(
                outputs.reshape(heads.num_outputs(numbers, form.linked), -1, *outputs.shape[1:])
            ),
            _stored(errors),
            known.seen[first:],
            table.links if form.linked else None,
            (is_count, low, high) if form.counts else None,
            table.has_edge if form.edges else None,
        )
        logs.append(found + ~is_count * stretch)
        width = jnp.where(is_count, jnp.minimum((high - low) * scale, 1), 1)
        stray.append(jnp.log(width * stray_density(y)))
    seen = jnp.concatenate([hot.any(axis=1), data.seen[first:]])
    tame = jnp.ones((1, 1, 1), bool)
    if form.memory:
        wild = abs(data.values).max(axis=0, keepdims=True, initial=0) > table.limit
        tame = jnp.cumsum(wild, axis=2) == wild if len(form.space) == 1 else tame
    return Cells(jnp.where(seen, _joined(logs), 0), seen, tame, _joined(stray))
