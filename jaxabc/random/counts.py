"""Counts by inversion: a search for small means, and a series for large ones (after Giles 2016)."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxabc.compiling.freshness import remembered
from jaxabc.docstrings import with_shared_arguments
from jaxabc.numerics.keys import is_x64, key_of
from jaxabc.random.bits import bits, normal, result_shape, result_type, uniform
from jaxabc.random.expansions import count_series, evaluate
from jaxabc.random.gammas import gamma
from jaxabc.types import Array


class _Method(NamedTuple):
    switch: int  # the mean from which the series takes over
    steps: int  # of the search; at the switch, larger counts are rarer than the precision
    order: int


def _method() -> _Method:
    return _Method(64, 144, 14) if is_x64() else _Method(12, 40, 7)


def _search(level: jax.Array, ratio: Callable[[ArrayLike], jax.Array]) -> jax.Array:
    """The count whose upper tail holds `level`. `ratio(k)` is P(k) / P(k - 1).

    Tails are summed from their small end and never normalised, so rare counts keep their digits.
    """
    steps = _method().steps
    if is_x64():  # too long to unroll
        counts = jnp.arange(1.0, steps + 1).reshape(-1, *[1] * level.ndim)
        tails = jax.lax.cumsum(jnp.cumprod(ratio(counts), axis=0), axis=0, reverse=True)
        return (tails > level * (1 + tails[0])).sum(axis=0).astype(float)
    terms = itertools.accumulate((ratio(k) for k in range(1, steps + 1)), operator.mul)
    sums = list(itertools.accumulate(reversed(list(terms))))
    threshold = level * (1 + sums[-1])
    return functools.reduce(operator.add, (jnp.where(tail > threshold, 1.0, 0.0) for tail in sums))


def _expand(
    w: jax.Array, mean: jax.Array, variance: jax.Array, skew: jax.Array | None
) -> jax.Array:
    """`skew` is 1 - 2p, or None for a Poisson count."""
    series, variance = count_series(_method().order), jnp.maximum(variance, _method().switch / 2)
    inverse = jax.lax.rsqrt(variance)
    excess = (
        evaluate(series.sum(axis=2), inverse, w)
        if skew is None
        else evaluate(series, inverse, w, skew)
    )
    whole = jnp.floor(mean)  # apart, so that a large mean does not round the rest away
    return jnp.maximum(whole + jnp.floor(mean - whole + 0.5 + variance * inverse * (w + excess)), 0)


def poisson_quantile(high: jax.Array, low: jax.Array, mean: jax.Array) -> jax.Array:
    small = jnp.minimum(mean, _method().switch)
    found = _search(uniform(high, low), lambda k: small * (1 / jnp.asarray(k, float)))
    w = normal(high, low if is_x64() else None)
    return jnp.where(mean < _method().switch, found, _expand(w, mean, mean, None))


def binomial_quantile(high: jax.Array, low: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    """For p up to one half."""
    mean = n * p
    odds = jnp.where(mean < _method().switch, p / (1 - p), 0)
    # The ratio is zero at k = n + 1, and so are all later terms.
    found = _search(uniform(high, low), lambda k: (n + 1 - k) * odds * (1 / jnp.asarray(k, float)))
    large = _expand(normal(high, low if is_x64() else None), mean, mean * (1 - p), 1 - 2 * p)
    return jnp.where(mean < _method().switch, found, jnp.minimum(large, n))


def _real(x: ArrayLike) -> jax.Array:
    return jax.lax.stop_gradient(jnp.asarray(x, float))


@remembered
@functools.partial(jax.jit, static_argnums=(2, 3))
def _count(key: Array, mean: jax.Array, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    count = poisson_quantile(*bits(key, shape, 0), jnp.minimum(mean, 1e30))
    return jnp.where(mean >= 0, count, -1).astype(dtype)


@remembered
@functools.partial(jax.jit, static_argnums=3)
def _successes(key: Array, n: jax.Array, p: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    n = jnp.floor(n)
    rarer = binomial_quantile(*bits(key, shape, 0), jnp.minimum(n, 1e30), jnp.minimum(p, 1 - p))
    # XLA redoes cheap operations wherever their result is used, but a division it does once. An
    # epidemic uses each count twice.
    return jnp.where(p > 0.5, n - rarer, rarer) / jnp.where(
        (n >= 0) & (p >= 0) & (p <= 1), 1, jnp.nan
    )


@with_shared_arguments()
def poisson(
    key: Array, lam: ArrayLike, shape: Sequence[int] | None = None, dtype: DTypeLike | None = None
) -> jax.Array:
    """Poisson counts.

    Args:
        lam: The mean.

    Returns:
        Integers. A negative or NaN mean gives -1.

    Example:
        >>> round(float(jaxabc.random.poisson(jax.random.key(0), 3.0, (10_000,)).mean()))
        3
    """
    return _count(
        key, _real(lam), result_shape("poisson", shape, lam), result_type("poisson", dtype, int)
    )


@with_shared_arguments()
def binomial(
    key: Array,
    n: ArrayLike,
    p: ArrayLike,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
) -> jax.Array:
    """Binomial counts: the successes in some trials.

    Args:
        n: The number of trials.
        p: The chance of success in each.

    Returns:
        Whole numbers, as floats. A negative `n`, or `p` outside [0, 1], gives NaN.

    Example:
        >>> round(float(jaxabc.random.binomial(jax.random.key(0), 10, 0.3, (10_000,)).mean()))
        3
    """
    count = _successes(key, _real(n), _real(p), result_shape("binomial", shape, n, p))
    return count.astype(result_type("binomial", dtype, float))


@with_shared_arguments()
def negative_binomial(
    key: Array,
    n: ArrayLike,
    p: ArrayLike,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
) -> jax.Array:
    """Negative binomial counts: the failures before the nth success, as in NumPy.

    Args:
        n: Any positive number.
        p: The chance of success.

    Returns:
        Integers of mean n (1 - p) / p. Bad parameters give -1.

    Example:
        >>> counts = jaxabc.random.negative_binomial(jax.random.key(0), 3, 0.5, (10_000,))
        >>> round(float(counts.mean()))
        3
    """
    shape, n, p = result_shape("negative_binomial", shape, n, p), _real(n), _real(p)
    mean = gamma(key, n, shape) * (1 - p) / p  # from other streams of the key than the count's
    return poisson(key, jnp.where((p > 0) & (p <= 1), mean, jnp.nan), shape, dtype)


@with_shared_arguments()
def multinomial(
    key: Array,
    n: ArrayLike,
    p: ArrayLike,
    *,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    unroll: int | bool = 1,
) -> jax.Array:
    """Multinomial counts: trials that are shared among several outcomes.

    Args:
        n: The number of trials.
        p: Each outcome's chance, on the last axis.
        shape: The shape of the result, with that axis. Default: that of the parameters, broadcast
            together.
        unroll: For the loop over outcomes, as in `jax.lax.scan`.

    Returns:
        Whole numbers, as floats.

    Example:
        >>> int(jaxabc.random.multinomial(jax.random.key(0), 10, jnp.array([0.2, 0.3, 0.5])).sum())
        10
    """
    n, p = _real(n), _real(p)
    shape = result_shape("multinomial", shape, n[..., None], p)
    p = jnp.moveaxis(jnp.broadcast_to(p, shape), -1, 0)
    left = jax.lax.cumsum(p, axis=0, reverse=True)
    possible = (p >= 0).all(axis=0) & ((left[0] > 0) | (n == 0))
    shares = jnp.where(possible, p / jnp.where(left > 0, left, 1), jnp.nan)

    def take(
        remaining: jax.Array, step: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        count = binomial(step[0], remaining, jnp.minimum(step[1], 1))
        return remaining - count, count

    keys = key_of(jnp.stack(bits(key, (len(p),), 0), axis=1))
    counts = jax.lax.scan(take, jnp.broadcast_to(n, shape[:-1]), (keys, shares), unroll=unroll)[1]
    return jnp.moveaxis(counts, 0, -1).astype(result_type("multinomial", dtype, float))
