"""Linear regression on many inputs, from their mean products alone.

Each input has its own ridge penalty, set by the evidence (automatic relevance determination; MacKay
1994), so one that explains no more than chance would is dropped.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxabc.numerics.arrays import matmul, namespace
from jaxabc.numerics.keys import resolution
from jaxabc.numerics.options import UNOPTIMISED, exact_products, quick_jit
from jaxabc.numerics.rows import map_rows, mean_products, padded
from jaxabc.numerics.weights import effective_size
from jaxabc.types import A, Array

TURNS = 6  # of MacKay's update, by when the penalties of useful inputs have settled
HOST_TURNS = 20  # with few inputs turns are cheap, and the useless ones settle too
MAX_PENALTY = 1e6  # as good as dropped
ROUNDING = 4  # the least penalty, in rounding errors of the products; it keeps them invertible
CURVES = 5
STEADY = 1e-5  # added to their variances, which are nearly collinear
MONOTONE = 0.7  # a transform's least squared correlation with its target
HARMONICS = 48  # shared among the parameters
MAX_PRODUCTS = 66  # all pairs of up to eleven parameters
REDUNDANT = 100  # times the least penalty; a function that others span this nearly is left out
SELECTED = 2  # times what chance explains, since the inputs were chosen on the same rows
FOLDS = 4
MAX_INPUTS = 1100  # of one regression, whose cost is their cube; more are taken in groups


class Projection(NamedTuple):
    centre: Array
    slopes: Array  # a matrix, or a factor for each column

    def __call__(self, x: jax.Array) -> jax.Array:
        x = x - self.centre
        return x * self.slopes if self.slopes.ndim == 1 else matmul(x, self.slopes)


def covariances(products: A, inputs: int) -> tuple[A, A, A]:
    """From `mean_products`: the means, the inputs' inverse SDs, and covariances in those units."""
    xp, means = namespace(products), products[0, 1:]
    covariance = products[1:, 1:] - means[:, None] * means
    variances = xp.diag(covariance)[:inputs]
    varies = variances > 100 * resolution() * xp.diag(products)[1 : inputs + 1] + 1e-12
    inverse = varies / xp.sqrt(xp.where(varies, variances, 1))
    units = xp.concatenate([inverse, xp.ones(len(means) - inputs)])
    return means, inverse, covariance * units * units[:, None]


def _least_penalty(gram: A) -> A:
    return ROUNDING * resolution() * (1 + abs(gram).sum(axis=1).max())


def _next_penalty(used: A, power: A, targets: A | float, rows: A | float) -> A:
    """MacKay's update of each input's ridge penalty.

    `power` is an input's mean squared slope over the noise, and `used` its degree of freedom. An
    input must beat what the best of many useless ones would show for so many targets.
    """
    xp = namespace(used)
    chance = 1 + 2 * xp.sqrt(math.log(len(used)) / targets)
    return xp.minimum(chance * xp.maximum(used, 1e-6) / (rows * power + 1e-30), MAX_PENALTY)


def sparse_slopes(gram: np.ndarray, cross: np.ndarray, variance: float, rows: float) -> np.ndarray:
    """Ridge slopes for one target, from its covariances with the inputs and its variance."""
    penalty = np.full(len(gram), 1 / rows)
    for _ in range(HOST_TURNS):
        penalty = np.maximum(penalty, _least_penalty(gram))
        inverse = np.linalg.inv(gram + np.diag(penalty))
        slopes, used = inverse @ cross, 1 - penalty * np.diag(inverse)
        noise = max(variance - cross @ slopes, resolution())
        penalty = _next_penalty(used, slopes**2 / noise, 1, rows)
    return slopes


@quick_jit
def curves(y: jax.Array) -> jax.Array:
    """`CURVES` bounded functions of each standardised column, one function after another."""
    return jnp.hstack([jnp.tanh(y / 2) ** power for power in range(1, CURVES + 1)])


def index_slopes(covariance: np.ndarray, inputs: int, rows: float) -> np.ndarray:
    """Slopes (inputs, targets), from the covariance of inputs, targets and their `curves`.

    Where a target is a curve in one exact input, least squares adds noisy inputs that mimic the
    curve, and a network cannot take their noise out again. So the inputs are fitted to whichever
    transform of the target they predict best (Breiman and Friedman 1985), and then rescaled.
    """
    gram, size = covariance[:inputs, :inputs], (len(covariance) - inputs) // (1 + CURVES)
    slopes = np.zeros((inputs, size))
    for j in range(size if inputs else 0):
        own = inputs + j + size * np.arange(1 + CURVES)
        cross, spread = covariance[:inputs, own], covariance[np.ix_(own, own)]
        explained = cross.T @ np.linalg.solve(gram + _least_penalty(gram) * np.eye(inputs), cross)
        best = scipy.linalg.eigh(explained, spread + STEADY * np.eye(len(own)))[1][:, -1]
        if (best @ spread[0]) ** 2 < MONOTONE * spread[0, 0] * (best @ spread @ best):
            best = np.eye(len(own))[0]
        index = sparse_slopes(gram, cross @ best, best @ spread @ best, rows)
        if (variance := index @ gram @ index) > resolution():
            slopes[:, j] = index * (index @ cross[:, 0]) / variance
    return slopes


@quick_jit
def _basis(y: jax.Array) -> jax.Array:
    """Functions of standardised parameters (n, d): themselves, products and harmonics."""
    size, y = y.shape[1], jnp.clip(y, -6, 6)
    pairs = sorted(zip(*np.triu_indices(size)), key=lambda pair: pair[1] - pair[0])
    first, second = np.array(pairs[: max(MAX_PRODUCTS, size)]).T
    orders = np.arange(1, HARMONICS // size + 1, dtype=y.dtype)
    waves = jnp.cos(np.pi * jax.nn.sigmoid(1.7 * y)[:, :, None] * orders)  # of a normal's CDF
    return jnp.hstack([y, y[:, first] * y[:, second], waves.reshape(len(y), -1)])


class _Whitened(NamedTuple):
    """A regression on standardised inputs, of targets that are white."""

    gram: jax.Array
    cross: jax.Array
    rows: jax.Array


def _slopes(problem: _Whitened, size: int, count: int) -> tuple[jax.Array, jax.Array]:
    """The ridge slopes, and the targets' leading canonical directions; zero if they are chance."""
    (gram, cross, rows), (inputs, targets) = problem, problem.cross.shape
    # Where the inputs' noise looks independent, as from pixel to pixel, its measured correlations
    # are error. They are shrunk by the share that is (Schäfer and Strimmer 2005).
    noise = gram - cross @ cross.T
    own, off = jnp.maximum(jnp.diag(noise), resolution()), noise * (1 - jnp.eye(inputs))
    varies = (jnp.diag(gram) > 0.5).sum()
    measured = rows * (jnp.square(off) / own / own[:, None]).sum()
    shrinkage = jnp.minimum(varies * (varies - 1) / (measured + 1e-30), 1)
    gram -= shrinkage * off

    def turn(_: Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        penalty = jnp.maximum(state[0], _least_penalty(gram))
        root = _inverse_root(gram + jnp.diag(penalty))
        half, used = root @ cross, 1 - penalty * jnp.square(root).sum(axis=0)
        explained, directions = (x[..., ::-1] for x in jnp.linalg.eigh(half.T @ half))
        # Wachter's (1980) edge: the greatest squared correlation that noise gives.
        chance = (jnp.sqrt(jnp.abs(used.sum())) + targets**0.5) ** 2 / rows
        real, slopes = (explained > chance) | (jnp.arange(targets) < 1), root.T @ half
        errors = jnp.maximum((1 - explained) * (1 - shrinkage * explained), resolution())
        power = (jnp.square(slopes @ directions) * real / errors).sum(axis=1) / real.sum()
        return (
            _next_penalty(used, power, real.sum(), rows),
            slopes,
            directions * (explained > SELECTED * chance),
        )

    start = jnp.full(inputs, inputs / rows), jnp.zeros_like(cross), jnp.zeros((targets, targets))
    _, slopes, directions = jax.lax.fori_loop(0, TURNS, turn, start)
    return slopes, jnp.hstack([jnp.eye(targets, size), directions[:, :count]])


def scaled_variates(gram: jax.Array, cross: jax.Array, rows: jax.Array, count: int) -> jax.Array:
    """Slopes (inputs, count) that give the canonical variates, each in units of its own error.

    The inputs are standardised and the targets white. A variate within chance has slopes of zero.
    """
    slopes, directions = _slopes(_Whitened(gram, cross, rows), 0, count)
    slopes = slopes @ directions
    errors = 1 - (slopes * (2 * cross @ directions - gram @ slopes)).sum(axis=0)
    return slopes * jax.lax.rsqrt(jnp.maximum(errors, 10 * _least_penalty(gram)))


def _inverse_root(matrix: jax.Array) -> jax.Array:
    factor = jnp.linalg.cholesky(matrix)
    return jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(matrix)), lower=True)


@functools.partial(quick_jit, static_argnums=(3, 4, 5), level=UNOPTIMISED)
@exact_products
def _canonical(
    products: list[jax.Array],
    shares: jax.Array,
    rows: jax.Array,
    inputs: int,
    size: int,
    count: int,
) -> Projection:
    """A projection for each row of `shares`, which weighs the folds. All share their variates."""

    def fit(shares: jax.Array) -> tuple[jax.Array, ...]:
        mean = sum(share * x for share, x in zip(shares / shares.sum(), products))
        means, units, covariance = covariances(jnp.asarray(mean), inputs)
        # A Cholesky factor keeps the first columns to the parameters themselves.
        own = covariance[inputs:, inputs:]
        own += jnp.diag(_least_penalty(own) * jnp.where(jnp.arange(len(own)) < size, 1, REDUNDANT))
        root = _inverse_root(own)
        cross = covariance[:inputs, inputs:] @ root.T
        problem = _Whitened(covariance[:inputs, :inputs], cross, rows * shares.sum())
        slopes, chosen = _slopes(problem, size, count)
        return means[:inputs], units[:, None] * slopes @ jnp.linalg.cholesky(own).T, root.T @ chosen

    centres, slopes, chosen = jax.lax.map(fit, shares)
    return Projection(centres, slopes @ chosen[0])


@quick_jit
def _by_fold(maps: Projection, x: jax.Array, fold: jax.Array) -> jax.Array:
    each = jax.vmap(Projection.__call__, (0, None))(maps, x)
    return jnp.take_along_axis(each, fold[None, :, None], axis=0)[0]


def canonical_variates(
    inputs_of: Callable[..., jax.Array],
    columns: Sequence[jax.Array],
    y: jax.Array,
    weights: np.ndarray,
    count: int,
) -> tuple[Projection, jax.Array]:
    """The few linear combinations of `inputs_of(*block)` that tell most of the parameters y.

    They are the predictions of y (Fearnhead and Prangle 2012), and `count` canonical variates
    against functions of y (Hotelling 1936). Where the inputs hold the statistics of an exponential
    family, as for a signal in Gaussian noise, these span the sufficient ones.

    Returns the map, and the rows' own variates, each from a fit that left its fold out. Otherwise
    a density would learn from rows that are more precise than fresh data.
    """
    if (width := jax.eval_shape(inputs_of, *columns).shape[1]) > MAX_INPUTS:
        return _in_groups(inputs_of, width, columns, y, weights, count)
    folds = (weights > 0) * (1 + np.cumsum(weights > 0) % FOLDS)  # 0 for a row that is not fitted
    parts = [weights * (folds == fold) for fold in range(1, FOLDS + 1)]
    products = [
        mean_products(lambda y, *x: (inputs_of(*x), _basis(y)), (y, *columns), part)
        for part in parts
    ]
    shares = (1 - np.eye(FOLDS + 1, FOLDS, -1)) * np.sum(parts, axis=1) / weights.sum()
    inputs = len(products[0]) - 1 - jax.eval_shape(_basis, y).shape[1]
    rows = y.dtype.type(effective_size(weights))
    maps = _canonical(products, shares.astype(y.dtype), rows, inputs, y.shape[1], count)
    variates = map_rows(
        lambda maps, fold, *x: _by_fold(maps, inputs_of(*x), fold),
        maps,
        (padded(folds, len(y)), *columns),
        len(weights),
    )
    return Projection(*(np.array(np.asarray(x)[0]) for x in maps)), variates


@functools.partial(quick_jit, static_argnums=2)
def _group(x: jax.Array, start: Array, size: int) -> jax.Array:
    return jax.lax.dynamic_slice_in_dim(x, start, size, axis=1)


def _in_groups(
    inputs_of: Callable[..., jax.Array],
    width: int,
    columns: Sequence[jax.Array],
    y: jax.Array,
    weights: np.ndarray,
    count: int,
) -> tuple[Projection, jax.Array]:
    """The variates of each group of neighbouring inputs, and then the variates of all those."""
    groups = -(-width // MAX_INPUTS)
    size, centre, maps, found = -(-width // groups), np.zeros(width, y.dtype), [], []
    for start in np.minimum(size * np.arange(groups), width - size).astype(np.int32):

        def part(*block: jax.Array, start: np.ndarray = start) -> jax.Array:
            return _group(inputs_of(*block), start, size)

        own, variates = canonical_variates(part, columns, y, weights, count)
        centre[start : start + size] = own.centre
        maps.append(np.pad(own.slopes, [(start, width - start - size), (0, 0)]))
        found.append(variates)
    if groups * found[0].shape[1] >= width:  # so many parameters that nothing was reduced
        return Projection(centre, np.hstack(maps)), jnp.hstack(found)
    last, variates = canonical_variates(jnp.asarray, [jnp.hstack(found)], y, weights, count)
    # The variates of a group have a mean of nearly zero, which is put back.
    slopes = np.hstack(maps) @ last.slopes
    return Projection(centre, slopes), variates + matmul(jnp.asarray(last.centre), last.slopes)
