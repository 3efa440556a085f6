"""Fixed features of raw data: of a set of rows, of a series and of a grid.

They run on NumPy, with nothing to compile, and on JAX, where they can be differentiated.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from jaxabc.learning.structure import Structure
from jaxabc.numerics.arrays import matmul, namespace, sort_floats
from jaxabc.numerics.blocks import heartbeat
from jaxabc.types import A, Summaries

MAX_BINS = 512  # of a long array without structure
LEVELS = (
    np.array([0, 1, 2.5, 5, 10, 17, 25, 33, 42, 50, 58, 67, 75, 83, 90, 95, 97.5, 99, 100]) / 100
)


def _standard(x: A) -> tuple[A, A, A]:
    """Along the last axis: the mean, the SD, and the values in those units."""
    xp = namespace(x)
    mean = x.mean(-1, keepdims=True)
    offsets = x - mean
    reach = xp.maximum(abs(offsets).max(-1, keepdims=True), 1e-30)  # keeps squares in range
    offsets = offsets / reach
    sd = xp.sqrt(_dot(offsets, offsets)[..., None] + 1e-12)
    return mean, sd * reach, offsets / sd


def _dot(a: A, b: A) -> A:
    """The mean product along the last axis."""
    if isinstance(a, jax.Array):
        return (a * b).mean(-1)
    return np.vecdot(a, b) / a.shape[-1]


def _lagged(x: A, lags: Sequence[int]) -> A:
    """The mean product of x with itself at each of those lags, along a new last axis."""
    n = x.shape[-1]
    if not (isinstance(x, jax.Array) and len(lags)):
        found = [_dot(x[..., lag:], x[..., : n - lag]) for lag in lags]
        return namespace(x).stack(found, axis=-1) if found else x[..., :0]
    padded = jnp.concatenate([x, jnp.zeros_like(x[..., : max(lags)])], axis=-1)

    def at(lag: jax.Array) -> jax.Array:
        return (x * jax.lax.dynamic_slice_in_dim(padded, lag, n, axis=-1)).sum(-1) / (n - lag)

    # A loop is compiled once, where each lag by itself would take as long.
    return jnp.moveaxis(jax.lax.map(at, np.array(lags, np.int32)), 0, -1)


def _by_lag(x: A, lags: Sequence[int]) -> A:
    """The same as features, in which the channels of one lag lie together."""
    return namespace(x).swapaxes(_lagged(x, lags), -1, -2)


def pairs(a: A, b: A, *, both_ways: bool) -> A:
    """Mean products of different channels; with many, of each and its next few."""
    xp, count = namespace(a), a.shape[1]
    both = [
        (i, j) for i in range(count) for j in range(i + 1, min(count, i + 1 + max(48 // count, 1)))
    ]
    both += [(j, i) for i, j in both] * both_ways
    return xp.stack([_dot(a[:, i], b[:, j]) for i, j in both], axis=1) if both else a[:, :0, 0]


def _quantiles(ordered: A, levels: np.ndarray) -> A:
    """Means of the order statistics about each level, which are less noisy than one of them."""
    xp, n = namespace(ordered), ordered.shape[-1]
    if n <= len(levels):
        return ordered
    edges = np.unique(np.round(np.r_[0, (levels[1:] + levels[:-1]) / 2, 1] * n).clip(0, n)).astype(
        int
    )
    return xp.stack([ordered[..., a:b].mean(-1) for a, b in zip(edges, edges[1:])], axis=-1)


def _as_set(x: A, *, brief: bool) -> list[A]:
    """Features that ignore the order of the draws in x (rows, channels, draws)."""
    xp, (mean, sd, z) = namespace(x), _standard(x)
    ordered, square = xp.asarray(sort_floats(x) if xp is jnp else xp.sort(x)), z * z
    levels = LEVELS[::3] if brief or x.shape[1] > 4 else LEVELS
    found = [mean, sd, _dot(square, z), xp.log(_dot(square, square) + 1e-6), abs(z).mean(-1)]
    if x.shape[1] <= 16:
        quantiles = _quantiles(ordered, levels)
        gaps = quantiles[..., 1:] - quantiles[..., :-1]
        # Ties say much about counts: the share at the minimum, and that of distinct values.
        ties: tuple[A, A] = (x == ordered[..., :1]), (ordered[..., 1:] > ordered[..., :-1])
        middle = quantiles[..., quantiles.shape[-1] // 2]
        found += [
            middle,
            quantiles[..., 0],
            quantiles[..., -1],
            gaps,
            *(t.mean(-1, dtype=x.dtype) for t in ties),
        ]
    found.append(pairs(z, z, both_ways=False))
    if 1 < x.shape[1] <= 6:
        found += [pairs(square, z, both_ways=True), pairs(abs(z), abs(z), both_ways=False)]
    return found


def block_means(x: A, axis: int, count: int) -> A:
    """Means over `count` stretches of one axis."""
    xp, n = namespace(x), x.shape[axis]
    edges = np.unique(np.linspace(0, n, count + 1).round().astype(int))
    x = xp.moveaxis(x, axis, -1)
    return xp.moveaxis(
        xp.stack([x[..., a:b].mean(-1) for a, b in zip(edges, edges[1:])], -1), -1, axis
    )


def binned(x: A, most: int) -> A:
    """Means of x (n, *space, channels) over blocks of cells: about `most` numbers for each row."""
    xp, space = namespace(x), x.shape[1:-1]
    size = math.ceil((math.prod(x.shape[1:]) / most) ** (1 / len(space)) - 1e-9)
    for axis, n in enumerate(space if size > 1 else (), 1):
        x = xp.pad(x, [(0, -n % size * (a == axis)) for a in range(x.ndim)], "edge")
        x = x.reshape(*x.shape[:axis], -1, size, *x.shape[axis + 1 :]).mean(axis + 1)
    return x.reshape(len(x), -1)


def _bands(z: A, count: int) -> A:
    """Log power in bands of frequency, narrow at the low end; and the spectrum's log moments.

    z is (rows, channels, *space).
    """
    xp, space = namespace(z), z.shape[2:]
    transform = (jnp.fft if xp is jnp else scipy.fft).rfftn(z, axes=tuple(range(2, z.ndim)))
    power = (transform.real**2 + transform.imag**2).reshape(*z.shape[:2], -1) / math.prod(space)
    grids = [np.fft.fftfreq(n) for n in space[:-1]] + [np.fft.rfftfreq(space[-1])]
    radius = np.sqrt(sum(f**2 for f in np.meshgrid(*grids, indexing="ij"))).ravel()
    band = np.ceil(count * (radius / radius.max()) ** 0.6)
    member = (band[:, None] == np.unique(band)[1:]).astype(z.dtype)
    moments = (radius[:, None] / radius.max()) ** np.array(
        [0.5, 1, 1.5, 2, 3, 4, 6][:: 1 if count > 8 else 3]
    )
    member = np.hstack([member, moments.astype(z.dtype)])
    return xp.log(matmul(power, member / member.sum(0)) + 1e-9)


def _autoregression(z: A, order: int) -> list[A]:
    """By Durbin's recursion: partial and inverse autocorrelations, and the log share unexplained.

    They are to moving averages what autocorrelations are to autoregressions.
    """
    xp, lags = namespace(z), np.arange(order + 1)
    r = _lagged(z, lags.tolist()) * (1 - lags / z.shape[-1]).astype(z.dtype)
    a, left = xp.ones_like(r[..., :1]), r[..., 0] + 1e-6
    partial: list[A] = []
    for k in range(1, order + 1):
        partial.append(xp.clip((a * r[..., k:0:-1]).sum(-1) / left, -0.9999, 0.9999))
        padded = xp.concatenate([a, xp.zeros_like(a[..., :1])], axis=-1)
        a = padded - partial[-1][..., None] * padded[..., ::-1]
        left = left * (1 - partial[-1] ** 2)
    first = lags[:5]
    inverse = _by_lag(a, first.tolist()) * (order + 1 - first[:, None]).astype(z.dtype)
    return [xp.log(left)] + partial[1:5] + [inverse[:, 1:] / inverse[:, :1]]


def _innovations(x: A, order: int) -> list[A]:
    """A short autoregression about zero: its slopes, and the variance and autocorrelations left."""
    xp, n = namespace(x), x.shape[-1]
    reach = xp.maximum(abs(x).max(-1), 1e-30)
    forward = backward = x / reach[..., None]
    found = []
    for k in range(1, order + 1):  # a lattice filter, which starts from rest
        backward = xp.concatenate([0 * x[..., :1], backward[..., :-1]], axis=-1)
        product = _dot(forward, backward)
        ahead, behind = (
            (product / (_dot(a, a) + 1e-12)).clip(-1.5, 1.5)[..., None] for a in (backward, forward)
        )
        forward, backward = forward - ahead * backward, backward - behind * forward
        left = _dot(forward, forward) + 1e-12
        found += [ahead, xp.log(left) + 2 * xp.log(reach)]
        if k % 2 == 0:
            found.append(_by_lag(forward, range(1, min(7, n // 2))) / left[:, None])
    return found


def _as_series(x: A) -> list[A]:
    xp, (_, channels, n) = namespace(x), x.shape
    (_, sd, z), few = _standard(x), channels <= 3
    size, steps = _standard(abs(z))[2], x[..., 1:] - x[..., :-1]
    found = _as_set(x, brief=True) + [x[..., :2], x[..., -1], _standard(steps)[1]]
    lags = [lag for lag in ((1, 2, 3, 4, 5, 6, 8, 12, 20) if few else (1, 2, 5)) if lag < n / 2]
    found += [_by_lag(z, lags), _by_lag(size, lags[::2])]
    found += [
        pairs(z[..., lag:], z[..., :-lag], both_ways=True) for lag in lags[: 4 if few else 1 : 3]
    ]
    found += [block_means(x, 2, n if n * channels <= 48 else max(16 // channels, 2))]
    if few:
        found += _autoregression(z, min(10, n // 3))
    if channels == 1:
        found += _innovations(x, min(4, n // 3))
    if channels <= 8:
        before, after, change = z[..., :-1], z[..., 1:], _standard(steps)[2]
        square, root = before * before, _standard(xp.sqrt(z - z.min(-1, keepdims=True) + 1e-6))[2]
        found += [_dot(square, after), _dot(before, after * after), _dot(square * before, after)]
        found += [
            _dot(change * change, change),
            abs(change).mean(-1),
            _dot(root[..., 1:], root[..., :-1]),
        ]
        found += [_bands(z, 14 if few else 5) + 2 * xp.log(sd), block_means(abs(z), 2, 4)]
        found += [_dot(z - z.min(-1, keepdims=True), xp.linspace(-1, 1, n, dtype=x.dtype))]
    return found


def _as_grid(x: A) -> list[A]:
    xp, (rows, channels, *space) = namespace(x), x.shape
    _, sd, z = _standard(x.reshape(rows, channels, -1))
    mass = xp.maximum(z, 0) ** 2  # where the bright part lies
    z, mass = z.reshape(x.shape), (mass / (mass.mean(-1, keepdims=True) + 1e-12)).reshape(x.shape)
    found: list[A] = _as_set(x.reshape(rows, channels, -1), brief=True)
    found.append(_bands(z, 18 if channels <= 2 else 6) + 2 * xp.log(sd))

    def product(a: A, axes: Sequence[int], lags: Sequence[int]) -> A:
        ahead, behind = [slice(None)] * a.ndim, [slice(None)] * a.ndim
        for axis, lag in zip(axes, lags):
            ahead[axis], behind[axis] = (slice(abs(lag), None), slice(-abs(lag)))[:: np.sign(lag)]
        return _dot(*(a[tuple(part)].reshape(rows, channels, -1) for part in (ahead, behind)))

    coarse, size = x, abs(z)
    for axis, n in enumerate(space, 2):
        found += [product(z, [axis], [lag]) for lag in (1, 2, 4) if lag < n] + [
            product(size, [axis], [1])
        ]
        profile = mass.mean(tuple(other for other in range(2, x.ndim) if other != axis))
        place = xp.linspace(-1, 1, n, dtype=x.dtype)
        centre = _dot(profile, place)
        found += [centre, _dot(profile, place**2) - centre**2]
        coarse = block_means(coarse, axis, 4 if channels * len(space) <= 2 else 2)
    return found + [product(z, [2, 3], [1, 1]), product(z, [2, 3], [1, -1]), coarse]


def read(structures: Sequence[Structure], rows: A) -> A:
    """The features (n, f) of flattened data sets (n, k), whose arrays have these structures."""
    xp, start = namespace(rows), 0
    found: list[A] = []
    for kind, shape, axes in structures:
        x = rows[:, start : start + math.prod(shape)]
        start += math.prod(shape)
        if kind == "flat":
            found.append(x)
            continue
        if kind == "binned":
            found.append(binned(x[:, :, None], MAX_BINS))
            continue
        x = xp.moveaxis(
            x.reshape(len(x), *shape), [a + 1 for a in axes], list(range(-len(axes), 0))
        )
        x = x.reshape(len(x), -1, *(shape[axis] for axis in axes))
        if kind == "set":
            found += _as_set(x.reshape(*x.shape[:2], -1), brief=False)
        else:
            found += _as_series(x) if kind == "series" else _as_grid(x)
    joined = xp.concatenate([x.reshape(len(rows), -1) for x in found], axis=1)
    return xp.nan_to_num(joined).astype(rows.dtype)


def read_in_blocks(structures: Sequence[Structure], rows: Summaries) -> Summaries:
    """Each block fits in the processor's cache."""
    if all(structure.kind == "flat" for structure in structures):
        return rows
    parts, size = [], max(2**18 // rows.shape[1], 1)
    with np.errstate(all="ignore"):
        for start in range(0, max(len(rows), 1), size):
            heartbeat()
            block = rows[start : start + size]
            parts.append(
                read(structures, block if len(block) else np.ones((1, rows.shape[1]), rows.dtype))
            )
    return np.concatenate(parts)[: len(rows)]
