"""Data sets with gaps, marked by NaN. A short one is a long one whose end is a gap.

Each gap is filled, so that no NaN goes further, and flagged. Features and averages skip it.
"""

import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.features import MAX_BINS, binned, pairs
from jaxabc.learning.structure import Structure
from jaxabc.numerics.arrays import sort_floats
from jaxabc.types import Array

COUNTS = 2  # features of each array that say how much of it there is; they come last
LEVELS = np.array([0, 0.1, 0.25, 0.5, 0.75, 0.9, 1])  # a short set has no finer quantiles
LAGS = (1, 2, 3, 5, 10)
FEW_CHANNELS = 6  # with more, the features of their pairs would swamp the rest


def arrays(structures: Sequence[Structure], rows: jax.Array) -> Iterator[jax.Array]:
    """The arrays of flattened data sets, each with a leading axis."""
    ends = np.cumsum([math.prod(structure.shape) for structure in structures])[:-1]
    for structure, x in zip(structures, jnp.split(rows, ends, axis=1)):
        yield x.reshape(len(rows), *structure.shape)


def _mean(x: jax.Array, seen: jax.Array) -> jax.Array:
    """The mean over the measured cells of (n, *space, channels); 0 if none was measured."""
    space = tuple(range(1, x.ndim - 1))
    return (x * seen).sum(space, keepdims=True) / jnp.maximum(seen.sum(space, keepdims=True), 1)


def _filled(kind: str, x: jax.Array, seen: jax.Array, typical: jax.Array) -> jax.Array:
    """A gap takes its channel's mean or, between two measured steps, a value on their line."""
    x = jnp.where(seen > 0, x, typical)
    if kind in ("flat", "binned"):
        return x
    guess = jnp.where(_mean(seen, seen) > 0, _mean(x, seen), typical)
    if kind != "set":
        size, step = x.shape[1], jax.lax.broadcasted_iota(jnp.int32, x.shape, 1)
        before = jax.lax.cummax(jnp.where(seen > 0, step, -1), axis=1)
        after = jax.lax.cummin(jnp.where(seen > 0, step, size), axis=1, reverse=True)
        left, right = (jnp.take_along_axis(x, i, axis=1, mode="clip") for i in (before, after))
        line = left + (right - left) * (step - before) / jnp.maximum(after - before, 1)
        guess = jnp.where((before >= 0) & (after < size), line, guess)
    return jnp.where(seen > 0, x, guess)


def _quantiles(x: jax.Array, seen: jax.Array) -> jax.Array:
    """The quantiles of the measured cells of x (n, channels, cells)."""
    ordered = sort_floats(jnp.where(seen > 0, x, x.max(-1, keepdims=True)))
    place = LEVELS.astype(x.dtype) * jnp.maximum(seen.sum(-1, keepdims=True) - 1, 0)
    low, high = (
        jnp.take_along_axis(ordered, i.astype(jnp.int32), axis=-1, mode="clip")
        for i in (jnp.floor(place), jnp.ceil(place))
    )
    return low + (high - low) * (place % 1)


def _features(kind: str, x: jax.Array, seen: jax.Array) -> list[jax.Array]:
    """The features of a filled array, from its measured cells alone."""
    if kind == "flat":
        return [x, seen]
    if kind == "binned":
        return [binned(a.reshape(len(a), -1, 1), MAX_BINS) for a in (x, seen)]

    def by_channel(a: jax.Array) -> jax.Array:
        return a.reshape(len(a), -1, a.shape[-1]).swapaxes(1, 2)

    def across(a: jax.Array, b: jax.Array, masks: Sequence[jax.Array], both: bool) -> jax.Array:
        share = pairs(*map(by_channel, masks), both_ways=both)
        return pairs(by_channel(a), by_channel(b), both_ways=both) / jnp.maximum(share, 1e-9)

    mean, few = _mean(x, seen), x.shape[-1] <= FEW_CHANNELS
    offsets = (x - mean) * seen
    reach = jnp.maximum(abs(offsets).max(tuple(range(1, x.ndim - 1)), keepdims=True), 1e-15)
    sd = jnp.sqrt(_mean(jnp.square(offsets / reach), seen) + 1e-12)
    z = offsets / reach / sd
    found = [mean, sd * reach, _mean(z**3, seen), jnp.log(_mean(z**4, seen) + 1e-6)]
    found += [_mean(abs(z), seen), across(z, z, (seen, seen), False)]
    if few:
        quantiles = _quantiles(by_channel(x), by_channel(seen))
        found += [quantiles[..., :: len(LEVELS) // 2], jnp.diff(quantiles)]
        found += [across(z * z, z, (seen, seen), True)]
    for axis in range(1, x.ndim - 1) if kind != "set" else ():
        size = x.shape[axis]
        for lag in (lag for lag in LAGS[: None if few else 2] if lag < size / 2):
            now, seen_now = (jax.lax.slice_in_dim(a, lag, size, axis=axis) for a in (z, seen))
            then, seen_then = (jax.lax.slice_in_dim(a, 0, -lag, axis=axis) for a in (z, seen))
            found += [
                _mean(product, seen_now * seen_then) for product in (now * then, abs(now * then))
            ]
            found += [across(now, then, (seen_now, seen_then), True)] * (lag <= 2)
    return found


def _counts(seen: jax.Array) -> list[jax.Array]:
    """How many values were measured, and how far along the first axis they go."""
    steps = seen.reshape(*seen.shape[:2], -1) if seen.ndim > 1 else seen[:, None, None]
    extent = (steps.max(axis=2) * np.arange(1, steps.shape[1] + 1)).max(axis=1)
    return [jnp.log1p(steps.sum(axis=(1, 2))), jnp.log1p(extent)]


def read(
    structures: Sequence[Structure], rows: jax.Array, typical: Array
) -> tuple[jax.Array, jax.Array]:
    """Flattened data sets as their filled values followed by their flags; and their features.

    `typical` is a row of values for the gaps that a data set cannot fill from its own.
    """
    seen = (~jnp.isnan(rows)).astype(rows.dtype)
    parts = (arrays(structures, x) for x in (rows, seen, jnp.asarray(typical, rows.dtype)[None]))
    values, found, counts = [], [], []
    for structure, x, own, usual in zip(structures, *parts):
        values.append(_filled(structure.kind, x, own, usual))
        found += _features(structure.kind, values[-1], own)
        counts += _counts(own)
    filled, features = (
        jnp.hstack([x.reshape(len(rows), -1) for x in xs]) for xs in (values, found + counts)
    )
    return jnp.hstack([filled, seen]), jnp.nan_to_num(features).astype(rows.dtype)
