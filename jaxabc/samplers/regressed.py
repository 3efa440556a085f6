"""The distance that a run chooses for itself, by regression among its own simulations.

It compares data sets by what they predict of the parameters (Fearnhead and Prangle 2012), in units
of that prediction's error. So the summaries' own units do not matter, useless ones drop out, and a
tolerance is in posterior SDs. Curved functions of the parameters are predicted too, since under a
symmetry the parameters themselves cannot be. The combinations that predict best are the canonical
variates (Hotelling 1936).
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.compiling.programs import Shared
from jaxabc.distances import Simulations
from jaxabc.engine.problem import Problem
from jaxabc.engine.ties import is_discrete
from jaxabc.learning import features
from jaxabc.learning.regression import scaled_variates
from jaxabc.learning.structure import Structure, richest_structure
from jaxabc.numerics.arrays import matmul, namespace, sort_floats
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.options import exact_products, quick_jit
from jaxabc.numerics.rounding import rounding_of
from jaxabc.types import A, Array, Data, Distances, Summaries

MAX_VALUES = 256  # of one array that are read singly; a longer one is read by the means of blocks
MIN_DRAWS = 50  # in a series, beyond which it is also read as draws in no order
PILOT = 28_000  # simulations that `rejection` fits to, as many as a large batch of `pmc`
MAX_NUMBERS = 2**26  # in the simulations of one fit, which then takes 256 MiB
BLOCK = 1024  # rows that are measured at a time, and that give a median to within 4%
# Features are linear up to this many median offsets, and logarithmic beyond, so that a simulation
# that explodes cannot decide a slope.
KNEE = 6.0
# The regression has to be linear only near the data. So it is repeated on these shares of the rows,
# each the nearest by the one before. A smaller last share loses weak features to its noise.
SHARES = (0.9, 0.5, 0.3)
# Over `FEW` summaries are farther from linear. They get a second set of variates, from this share.
NEAREST, FEW = 0.06, 32
# In choosing their rows the variates count this much. At full weight they would keep choosing
# simulations that look nothing like the data, but that they cannot yet tell from it.
CHOOSING = 0.2
# The noise of a hundred slopes shifts a posterior by a tenth of its SD. So a short series is read
# by its values alone, unless the fixed features tell this many nats more.
WORTHWHILE = 0.1
PSEUDO = 0.01  # the share of the rows that the observed data count as
WAVES = 6  # of each parameter, so that a summary which repeats three times over the prior is seen
MAX_PAIRED = 12  # parameters, beyond which their products are too many to predict
RIDGE = 2e-5  # about what float32 leaves of a correlation matrix
RANKS = (0, 0.02, 0.06, 0.15, 0.35, 0.65, 1)  # between which an offset's rank is interpolated
# What each feature's log rank adds to a squared distance, for up to `MAX_PLAIN` features. Once the
# parameters are matched, this picks simulations that also look like the data, as forecasts need.
PLAIN, MAX_PLAIN = 0.04, 150
MIN_NOISE = 0.1  # of an array's variance; if the variates leave less, that is only their own error


class Params(NamedTuple):
    observed: Array  # (f,): the observed summary's values, and then its features
    rounding: Array  # (f,): by how much an equal value or feature may differ from those
    inverse: Array  # (f,): one over each feature's knee, or zero if the feature is left out
    knots: Array  # (ranks, f): the tamed offsets of those ranks
    centre: Array  # (k,): the mean residual of each value
    explained: tuple[Array, Array]  # (f, r) and (r, k): the values, as the variates predict them
    pooling: Array  # (k, arrays): from squared residuals to each array's mean of them
    slopes: Array  # (f + arrays, r or 2 r): from features to variates


_Pair: TypeAlias = tuple[jax.Array, jax.Array]
_Fit: TypeAlias = tuple[Params, jax.Array]  # with the distances that choose the next rows


@dataclass(frozen=True)
class Regressed:
    """A `FittedDistance` for summaries with arrays of these shapes."""

    shapes: tuple[tuple[int, ...], ...]
    structures: tuple[Structure, ...]  # of the arrays, if they are data and not statistics
    filling: tuple[int, ...]  # for raw data with gaps, the measured entry that stands in each place
    discrete: bool  # the summaries are worked out from counts
    refit = False
    in_coordinates = True

    @staticmethod
    def of(problem: Problem, data: Data) -> "Regressed":
        shapes = tuple(field.shape for field in problem.compared.fields)
        # A summary with the shapes of the data, such as their square root, is still a series.
        is_data = shapes == tuple(field.shape for field in problem.description.fields)
        places = problem.filled(np.arange(problem.num_summaries))
        filling = tuple(places.tolist()) if len(places) != problem.num_summaries else ()
        structures = tuple(map(richest_structure, shapes)) if is_data else ()
        return Regressed(shapes, structures, filling, is_discrete(problem, data))

    def _read(self, rows: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        """The values of each array, and the fixed features of those that have a structure."""
        rows = rows[:, np.array(self.filling)] if self.filling else rows
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        arrays = jnp.split(rows, ends, axis=1)
        found = [features.read([s], x) for s, x in zip(self.structures, arrays) if s.axes]
        # Draws in no order look like a series, whose features leave out most of the quantiles.
        found += [
            features.read([s._replace(kind="set")], x)
            for s, x in zip(self.structures, arrays)
            if s.kind == "series" and s.shape[s.axes[0]] > MIN_DRAWS
        ]
        most = MAX_VALUES if self.structures else 2 * MAX_VALUES
        values = [
            x if x.shape[1] <= most else features.binned(x[:, :, None], most // 4) for x in arrays
        ]
        return values, jnp.hstack([rows[:, :0], *found])

    @property
    def _widths(self) -> tuple[list[int], int]:
        return _widths(self)

    @property
    def has_features(self) -> bool:
        return self._widths[1] > 0

    @property
    def num_pilot(self) -> int:
        return int(np.clip(MAX_NUMBERS // sum(map(math.prod, self.shapes)), BLOCK, PILOT))

    @property
    def _members(self) -> np.ndarray:
        """(k, arrays): which values each array has. One of under four leaves no noise to see."""
        sizes = self._widths[0]
        return np.repeat(np.eye(len(sizes)), sizes, axis=0)[:, np.array(sizes) >= 4]

    def init(self, num_summaries: int, num_parameters: int) -> Params:
        (k, arrays), f = self._members.shape, sum(self._widths[0]) + self._widths[1]
        # Beyond a mean and a variance for each parameter, a variate seldom tells anything new.
        r = min(f + arrays, 2 * num_parameters + 2)
        return Params(
            observed=np.zeros(f),
            rounding=np.zeros(f),
            inverse=np.zeros(f),
            knots=np.zeros((len(RANKS), f)),
            centre=np.zeros(k),
            explained=(np.zeros((f, r)), np.zeros((r, k))),
            pooling=np.zeros((k, arrays)),
            slopes=np.zeros((f + arrays, r * (1 + (num_summaries > FEW)))),
        )

    def _features(self, rows: jax.Array) -> jax.Array:
        """(n, f): the values, and then the fixed features."""
        return jnp.clip(jnp.hstack(jax.tree.leaves(self._read(rows))), -1e30, 1e30)

    def features(self, rows: Summaries) -> np.ndarray:
        """The same from the host. They are slow to compile, so one program serves all callers."""
        if not self.has_features and rows.shape[1] == sum(self._widths[0]):
            return rows.clip(-1e30, 1e30)
        program = Shared(self, lambda: quick_jit(functools.partial(self._features)))
        return in_blocks(program, BLOCK, rows)

    def measure(self, params: Params, s: jax.Array, s_obs: jax.Array) -> jax.Array:
        return _measured(params, self._features(s[None]))[1][0]

    def measured(self, params: Params, rows: Summaries) -> tuple[np.ndarray, Distances]:
        """The rows' variates, which are zero for the observed summary, and their distances."""
        variates, distances = in_blocks(lambda x: _MEASURED(params, x), BLOCK, self.features(rows))
        return variates[:, params.slopes.any(axis=0)].astype(float), distances

    def tamed(self, params: Params, rows: Summaries) -> np.ndarray:
        return np.arcsinh(_offsets(params, self.features(rows)).astype(float) * params.inverse)

    def describe(self, params: Params) -> str:
        """The distance, in words for a methods section."""
        values, found = sum(self._widths[0]), self._widths[1]
        inputs = f"{values} summar{'y' if values == 1 else 'ies'}"
        inputs += f" and {found} fixed features" * bool(found)
        if not (count := int(params.slopes.any(axis=0).sum())):
            return f"a distance on the ranks of {inputs}"
        return (
            f"a distance on {count} canonical variate{'s' * (count > 1)} of {inputs}, fitted by "
            "regression on the parameters"
        )

    def fit(self, params: Params, simulations: Simulations) -> Params:
        z, rows, observed = simulations[:3]
        z, rows = (x[: max(MAX_NUMBERS // 4 // len(params.inverse), BLOCK)] for x in (z, rows))
        found = self.features(np.vstack([rows, observed]))
        members = self._members.astype(rows.dtype)
        seen = found[-1], 2 * rounding_of(found[-1], summed=self.discrete)
        before = in_blocks(lambda x: _MEASURED(params, x)[1], BLOCK, found[:-1])
        given = members, z.astype(rows.dtype), found[:-1], before, seen
        return jax.device_get(_FITTED(params, *given))


@functools.lru_cache(maxsize=32)
def _widths(distance: Regressed) -> tuple[list[int], int]:
    """The number of values of each array, and that of all the fixed features."""
    size = max(distance.filling) + 1 if distance.filling else sum(map(math.prod, distance.shapes))
    values, found = jax.eval_shape(distance._read, jax.ShapeDtypeStruct((1, size), "f"))
    return [x.shape[1] for x in values], found.shape[1]


@exact_products
def fitted(
    old: Params,
    members: jax.Array,
    z: jax.Array,
    found: jax.Array,
    before: jax.Array,
    seen: Sequence[jax.Array],
) -> Params:
    """The distance for simulations at z with the features `found`.

    `before` holds their distances by `old`, if that is fitted, and `members` which values each
    array has. `seen` holds the observed features and their rounding.
    """
    k = len(members)
    params = old._replace(observed=seen[0], rounding=seen[1])
    inverse, knots = _scales(_offsets(params, found), k)
    params = params._replace(inverse=inverse, knots=knots)
    x = _tamed(params, found)
    plain = _plain(params, x)
    before = jnp.where(old.inverse.any(), before, plain)

    def refit(state: _Fit, step: list[jax.Array]) -> tuple[_Fit, _Pair]:
        (share, read), params = step, state[0]
        weights, inputs = _nearest(state[1], share), _with_noise(params, x)
        slopes = _canonical(inputs * read, z, weights, count)
        slopes = jnp.where(jnp.isfinite(slopes).all(), slopes, 0)
        variates = inputs @ slopes
        information = jnp.log1p(weights @ jnp.square(variates - weights @ variates)).sum() / 2
        params = params._replace(slopes=slopes)
        choosing = slopes if kept == 1 else CHOOSING * slopes
        distances = jnp.square(inputs @ choosing).sum(axis=1) + PLAIN * plain
        noise = _noise_fitted(params, members, x, weights)
        params = jax.tree.map(functools.partial(jnp.where, share == SHARES[0]), noise, params)
        state = jax.tree.map(functools.partial(jnp.where, read.all()), (params, distances), state)
        return state, (slopes, information)

    count = len(old.explained[1])
    kept = old.slopes.shape[1] // count
    params = params._replace(pooling=jnp.zeros_like(old.pooling), slopes=old.slopes[:, :count])
    steps = [(share, np.ones(len(old.slopes), bool)) for share in SHARES + (NEAREST,) * (kept - 1)]
    if is_short := kept == 1 and x.shape[1] > k:  # the last fit is also tried on the values alone
        index = np.arange(len(old.slopes))
        steps.insert(-1, (SHARES[-1], (index < k) | (index >= x.shape[1])))
    stacked = [jnp.array(part) for part in zip(*steps)]
    state = params, jnp.asarray(before)
    (params, _), fits = jax.lax.scan(refit, state, stacked)
    slopes, information = fits
    if is_short:
        slopes = jnp.where(
            information[-1] - information[-2] < WORTHWHILE, slopes[-2:-1], slopes[-1:]
        )
    return params._replace(slopes=jnp.hstack(list(slopes[-kept:])) / math.sqrt(kept))


def _noise_fitted(params: Params, members: jax.Array, x: jax.Array, weights: jax.Array) -> Params:
    """What the variates leave of an array's values is its noise. The size of that is sufficient
    for a parameter such as an error's SD, of which no linear function tells."""
    slopes, values = params.slopes[: x.shape[1]], x[:, : len(members)]
    explained = slopes, _coefficients(x @ slopes, values, weights)
    residuals = values - x @ slopes @ explained[1]
    centre = weights @ residuals
    spread = weights @ jnp.square(residuals - centre) + 1e-4 / KNEE**2
    # Where the variates explain every value, what is left is only their error.
    left = spread / (weights @ jnp.square(values - weights @ values) + 1e-4 / KNEE**2)
    pooling = members / members.sum(axis=0)
    pooling *= (left @ pooling > MIN_NOISE) / spread[:, None]
    return params._replace(centre=centre, explained=explained, pooling=pooling)


def _offsets(params: Params, found: A) -> A:
    offsets = found - params.observed
    return namespace(offsets).where(abs(offsets) <= params.rounding, 0, offsets)


def _scales(offsets: jax.Array, num_values: int) -> tuple[jax.Array, jax.Array]:
    sample = offsets[:BLOCK]
    sizes = sort_floats(abs(sample).T)
    # The median of the offsets that are not zero, since a count may match in most simulations.
    zeros = (sizes == 0).sum(axis=1)
    middle = jnp.minimum((zeros + len(sample)) // 2, len(sample) - 1)
    median = jnp.take_along_axis(sizes, middle[:, None], axis=1)[:, 0]
    median = jnp.where(median > 0, median, abs(offsets).max(axis=0))
    # A feature that no simulation reproduces, as when real data are rounded, would mislead.
    reached = (offsets.min(axis=0) <= 0) & (offsets.max(axis=0) >= 0)
    used = (median > 1e-30) & (reached | (jnp.arange(len(median)) < num_values))
    inverse = jnp.where(used, 1 / (KNEE * jnp.maximum(median, 1e-30)), 0)
    # Each knot lies just below its offset, so that tied simulations all get their highest rank.
    knots = sizes[:, (np.array(RANKS) * (len(sample) - 1)).astype(int)].T.at[0].set(0)
    return inverse, 0.999 * _arcsinh(jnp.minimum(knots * inverse, 1e15))


def _arcsinh(x: jax.Array) -> jax.Array:
    """XLA's own takes four times as long on a CPU. Near zero the logarithm would lose digits."""
    size = jnp.log(abs(x) + jnp.sqrt(x * x + 1))
    return jnp.where(abs(x) < 0.03, x - x**3 / 6, jnp.sign(x) * size)


def _tamed(params: Params, found: jax.Array) -> jax.Array:
    return _arcsinh(jnp.clip(_offsets(params, found) * params.inverse, -1e15, 1e15))


def _with_noise(params: Params, x: jax.Array) -> jax.Array:
    """x, and the log size of each array's noise. Like x, that is zero for the observed summary."""
    if not params.pooling.size:
        return x

    def size(residuals: jax.Array) -> jax.Array:
        squares = jnp.square(residuals - params.centre)
        return jnp.log(matmul(squares, params.pooling) + 1e-2) / KNEE

    left = x[:, : len(params.centre)] - matmul(matmul(x, params.explained[0]), params.explained[1])
    return jnp.hstack([x, size(left) - size(jnp.zeros_like(left[:1]))])


def _plain(params: Params, x: jax.Array) -> jax.Array:
    """How unlike the data a row is: the summed log ranks of its offsets, as in Fisher's method."""
    rises = np.diff(np.log(np.array(RANKS) + RANKS[1])).tolist()
    steepness = 1 / (jnp.diff(params.knots, axis=0) + 1e-20)
    parts = zip(rises, params.knots, steepness)
    logs = sum(rise * jnp.clip((abs(x) - low) * slope, 0, 1) for rise, low, slope in parts)
    return jnp.sum(logs, axis=1) * min(1, MAX_PLAIN / x.shape[1])


def _measured(params: Params, found: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The variates and the distances of rows with these features."""
    x = _tamed(params, found)
    variates = matmul(_with_noise(params, x), params.slopes)
    squares = jnp.square(variates).sum(axis=1) + PLAIN * _plain(params, x)
    return variates, jnp.sqrt(squares)


def _nearest(distances: jax.Array, share: jax.Array | float) -> jax.Array:
    """Equal weights on about that share of the rows, with all that tie."""
    ordered = sort_floats(distances[:BLOCK])
    near = distances <= ordered[jnp.int32(share * (len(ordered) - 1))]
    return near / near.sum()


def _covariance(x: jax.Array, y: jax.Array, weights: jax.Array) -> jax.Array:
    return matmul((x - matmul(weights, x)).T * weights, y - matmul(weights, y))


def _coefficients(x: jax.Array, y: jax.Array, weights: jax.Array) -> jax.Array:
    """The slopes of y on x."""
    white = _whitener(x, weights)
    return white @ _covariance(x @ white, y, weights)


def _whitener(x: jax.Array, weights: jax.Array) -> jax.Array:
    """A matrix that takes x to columns of unit covariance. Constant ones go to zero."""
    covariance = _covariance(x, x, weights)
    variances = jnp.diagonal(covariance)
    varies = variances > 1e-10 * matmul(weights, jnp.square(x)) + 1e-30
    inverse = jnp.where(varies, jax.lax.rsqrt(jnp.where(varies, variances, 1)), 0)
    values, axes = jnp.linalg.eigh(covariance * inverse * inverse[:, None])
    return inverse[:, None] * axes * jax.lax.rsqrt(jnp.maximum(values, 0) + RIDGE)


def _targets(z: jax.Array, weights: jax.Array) -> jax.Array:
    """The parameters, their products, and waves along each of them."""
    z = z - matmul(weights, z)
    z /= jnp.maximum(abs(z).max(axis=0), 1e-30)
    z /= jnp.sqrt(matmul(weights, jnp.square(z))) + 1e-30
    white = jnp.clip(matmul(z, _whitener(z, weights)), -KNEE, KNEE)
    i, j = np.triu_indices(d := z.shape[1])
    products = white[:, i] * white[:, j] if d <= MAX_PAIRED else jnp.square(white)
    first = jnp.cos(np.pi * jax.scipy.special.ndtr(z.ravel()))

    def next_wave(last: _Pair, _: None) -> tuple[_Pair, jax.Array]:
        """Chebyshev's recurrence, which is far quicker than a cosine for each."""
        return (last[1], 2 * first * last[1] - last[0]), last[1]

    waves = jax.lax.scan(next_wave, (jnp.ones_like(first), first), length=WAVES)[1]
    return jnp.hstack([white, products, *waves.reshape(WAVES, *z.shape)])


def _canonical(x: jax.Array, z: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    """(f, count): slopes that give the predictions, each in units of its own error."""
    targets = _targets(z, weights)
    centre = weights @ x
    # The observed data count as a small share of the rows, with no parameters of their own. So no
    # slope is steep in a direction in which they lie far from all the others.
    covariance = _covariance(x, x, weights) + PSEUDO * jnp.outer(centre, centre)
    varies = jnp.diagonal(covariance) > 1e-12
    inverse = varies * jax.lax.rsqrt(jnp.where(varies, jnp.diagonal(covariance), 1))
    cross = inverse[:, None] * _covariance(x, targets, weights) @ _whitener(targets, weights)
    gram, rows = covariance * inverse * inverse[:, None], 1 / jnp.square(weights).sum()
    return inverse[:, None] * scaled_variates(gram, cross, rows, count)


_MEASURED, _FITTED = quick_jit(_measured), quick_jit(fitted)
