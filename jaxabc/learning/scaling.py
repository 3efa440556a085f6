"""Numbers of any scale, as inputs of order one."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.numerics.arrays import namespace
from jaxabc.numerics.keys import resolution
from jaxabc.numerics.options import UNOPTIMISED, quick_jit
from jaxabc.numerics.rows import gather, spread_out
from jaxabc.types import A, Array

TAIL = 0.05  # the share on each side that does not count toward the spread
NORMAL_RANGE = 3.29  # a standard normal's, without those tails
BOUND = 8  # in SDs; scaled values level off here, so that no outlier throws a network
SAMPLE = 1024  # rows, which give a spread to within 3%
HOST_SAMPLE = 20_000
EXACT_BELOW = 4  # arcsinh is the logarithm to 2% at this many times its knee
SKEWED = 1.5  # a positive column of greater skewness is closer to normal in logarithms


def robust_scale(x: A) -> tuple[A, A]:
    """By column, a centre and a spread that equal a normal's mean and SD but ignore far tails."""
    xp = namespace(x)
    low, centre, high = xp.quantile(x, xp.asarray([TAIL, 0.5, 1 - TAIL]), axis=0)
    spread = xp.where(high > low, (high - low) / NORMAL_RANGE, (x - centre).std(axis=0))
    return centre, xp.where(spread > resolution() * abs(centre) + 1e-30, spread, xp.inf)


def _signed_log(x: A, knee: Array) -> A:
    xp = namespace(x)
    return xp.arcsinh(xp.clip(x / knee, -1e18, 1e18))


def bounded(standard: A) -> A:
    """Linear over the bulk, and level in the tails."""
    xp = namespace(standard)
    standard = xp.clip(standard, -1e4, 1e4)
    return standard / xp.sqrt(xp.sqrt(1 + xp.square(xp.square(standard / BOUND))))


class Scaling(NamedTuple):
    """Each number enters twice: as it is, and through a signed logarithm."""

    knee: Array
    centre: Array
    inverse: Array

    @staticmethod
    def neutral(width: int) -> "Scaling":
        return Scaling(np.ones(width), np.zeros(2 * width), np.ones(2 * width))

    @staticmethod
    def fit(rows: A, *, exact_logs: bool = False) -> "Scaling":
        """With `exact_logs`, the logarithm of a positive column is true down to its least value."""
        xp, x = namespace(rows), rows
        if xp is np:
            x = rows[:: 1 + len(rows) // HOST_SAMPLE].astype(float)
        size = xp.where(x != 0, abs(x), xp.maximum(abs(x).max(axis=0), 1e-30))
        knee = xp.maximum(xp.quantile(size, TAIL, axis=0), 1e-12 * size.max(axis=0))
        if exact_logs:
            least = x.min(axis=0) / EXACT_BELOW
            knee = xp.where(least > 1e-16 * size.max(axis=0), least, knee)
        centre, spread = robust_scale(xp.hstack([x, _signed_log(x, knee)]))
        return Scaling(knee, centre, 1 / spread)

    def __call__(self, x: A) -> A:
        both = namespace(x).concatenate([x, _signed_log(x, self.knee)], axis=-1)
        return bounded((both - self.centre) * self.inverse)


class SingleScaling(NamedTuple):
    """A scaling for many columns. Each enters once, in logarithms if it is positive and skewed."""

    scaling: Scaling
    logs: Array

    @staticmethod
    def fit(rows: jax.Array) -> "SingleScaling":
        scaling = Scaling.fit(rows)
        z = scaling(rows)[:, : rows.shape[1]]
        z -= z.mean(axis=0)
        skewed = (z**3).mean(axis=0) > SKEWED * z.std(axis=0) ** 3
        return SingleScaling(scaling, skewed & (rows >= 0).all(axis=0))

    def __call__(self, x: jax.Array) -> jax.Array:
        def chosen(both: Array) -> jax.Array:
            plain, logs = jnp.split(both, 2)
            return jnp.where(self.logs, logs, plain)

        x = jnp.where(self.logs, _signed_log(x, self.scaling.knee), x)
        return bounded((x - chosen(self.scaling.centre)) * chosen(self.scaling.inverse))


def sample_of(columns: jax.Array, count: int) -> jax.Array:
    """Enough of the first `count` rows to fit a scaling to."""
    return gather(columns, spread_out(count, SAMPLE))


@quick_jit
def extremes(x: jax.Array, count: Array) -> tuple[jax.Array, jax.Array]:
    """By column, the least and the greatest of the first `count` rows."""
    x = jnp.where((jnp.arange(len(x)) < count)[:, None], x, x[0])
    return x.min(axis=0), x.max(axis=0)


@functools.partial(quick_jit, level=UNOPTIMISED)
def _fit_with(sample: jax.Array, ends: tuple[jax.Array, jax.Array]) -> Scaling:
    constant = (sample == sample[0]).all(axis=0)
    return Scaling.fit(sample.at[:2].set(jnp.where(constant, jnp.stack(ends), sample[:2])))


def scaling_of(x: jax.Array, count: int) -> Scaling:
    """Fit a scaling to a sample of the rows, and to the extremes of columns that seldom vary."""
    return _fit_with(sample_of(x, count), extremes(x, np.int32(count)))
