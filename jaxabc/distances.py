"""Distances between summaries: fixed functions, and ones fitted to simulations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxabc.errors import as_choice, as_count, as_positive, warn
from jaxabc.numerics import whitening
from jaxabc.numerics.regression import regress
from jaxabc.numerics.surprise import surprise_of
from jaxabc.types import Data

__all__ = [
    "MMD",
    "Adaptive",
    "FittedDistance",
    "Mahalanobis",
    "Robust",
    "Scaled",
    "Simulations",
    "Wasserstein",
    "euclidean",
]


class Simulations(NamedTuple):
    """What a distance is fitted to: accepted and rejected simulations alike, all finite.

    Attributes:
        parameters: (n, d), with bounded ones mapped to the real line.
        summaries: (n, k), flattened.
        observed: (k,), the observed summary.
        epsilon: The tolerance of the generation that they come from; None for the pilot.
        rng: A seeded generator, for a fit that needs one.

    Example:
        >>> summaries = np.array([[0.0], [4.0]])
        >>> pilot = jaxabc.distances.Simulations(
        ...     np.zeros((2, 1)), summaries, np.zeros(1), None, np.random.default_rng(0)
        ... )
        >>> jaxabc.distances.Scaled().fit(np.ones(1), pilot)  # one over the SD
        array([0.5])
    """

    parameters: np.ndarray
    summaries: np.ndarray
    observed: np.ndarray
    epsilon: float | None
    rng: np.random.Generator


Params = TypeVar("Params")


class FittedDistance(Protocol[Params]):
    """A distance with parameters: a pytree of arrays whose shapes never change.

    `fit` runs on the host, after a pilot of `num_pilot` prior simulations and, if `refit` is true,
    on up to as many of each generation's. Set `nested = True` if each refit accepts only what the
    one before did.

    Example:
        >>> class ByRange:
        ...     num_pilot, refit = 500, False
        ...     def init(self, num_summaries, num_parameters):
        ...         return np.ones(num_summaries)
        ...     def fit(self, params, simulations):
        ...         return np.ptp(simulations.summaries, axis=0)
        ...     def measure(self, params, s, s_obs):
        ...         return abs((s - s_obs) / params).max()
        >>> ranged = jaxabc.Model(dist.Normal(0, 1), simulator, distance=ByRange())
        >>> bool(abs(jaxabc.rejection(0, ranged, 2.0).particles.mean() - 1) < 0.13)
        True
    """

    @property
    def num_pilot(self) -> int: ...

    @property
    def refit(self) -> bool: ...

    def init(self, num_summaries: int, num_parameters: int) -> Params:
        """Parameters of the right shapes, under which every distance is finite."""

    def fit(self, params: Params, simulations: Simulations) -> Params:
        """New parameters, from the latest ones and some `Simulations`."""

    def measure(self, params: Params, s: jax.Array, s_obs: jax.Array) -> jax.Array:
        """The distance between two flattened summaries."""


@runtime_checkable
class Unbound(Protocol):
    """A fitted distance that must first learn the shape of the data."""

    @property
    def num_pilot(self) -> int: ...

    def bind(self, restore: Callable[[jax.Array], Data]) -> FittedDistance[Any]: ...


Metric: TypeAlias = Callable[[Any, Any], ArrayLike]  # of two summaries, as the user shaped them
Distance: TypeAlias = Metric | FittedDistance[Any] | Unbound


def flatten(tree: Data) -> jax.Array:
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])


def norm(x: jax.Array) -> jax.Array:
    """The Euclidean norm, safe from overflow and underflow, with gradient 0 at 0."""
    if x.size == 1:
        return jnp.abs(x).reshape(())
    size = jax.lax.stop_gradient(jnp.abs(x).max())
    zero = size == 0
    squares = jnp.square(x / jnp.where(zero, 1, size)).sum()
    return size * jnp.sqrt(jnp.where(zero, 1, squares))


def euclidean(s: Data, s_obs: Data) -> jax.Array:
    """The Euclidean distance, the default for a given tolerance. Its gradient at zero is zero.

    Args:
        s: A simulated summary: an array, or a pytree of them.
        s_obs: The observed summary, likewise.

    Returns:
        A scalar.

    Example:
        >>> float(jaxabc.distances.euclidean(jnp.array([3.0, 4.0]), jnp.zeros(2)))
        5.0
    """
    return norm(flatten(s) - flatten(s_obs))


def _inverse_spread(summaries: np.ndarray, by: str, fallback: np.ndarray | None) -> np.ndarray:
    x = summaries.astype(np.float64)
    spread = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 0)
    if by == "mad":  # zero for a summary that is mostly one value, where the SD still serves
        mad = np.median(abs(x - np.median(x, axis=0)), axis=0)
        spread = np.where(mad > 0, mad, spread)
    if fallback is None and not spread.all():
        warn(
            f"summaries {np.flatnonzero(spread == 0).tolist()[:10]} never varied in the pilot, so "
            "they are left unscaled; remove them, or raise num_pilot"
        )
    inverse = 1 / np.where(spread > 0, spread, 1)
    return inverse if fallback is None else np.where(spread > 0, inverse, fallback)


@dataclass(frozen=True)
class Scaled:
    """Euclidean, with each summary divided by its spread under the prior.

    Attributes:
        by: The measure of spread: `"sd"`, or `"mad"`, the median absolute deviation, which suits
            heavy tails.
        num_pilot: How many prior simulations it is fitted to. They count against a budget.

    Example:
        >>> distance = jaxabc.distances.Scaled("mad")
        >>> measured = jaxabc.Model(dist.Normal(0, 1), simulator, distance=distance)
        >>> result = jaxabc.pmc(0, measured, 2.0, max_generations=5)
        >>> abs(result.summary()["theta"]["mean"] - 1) < 0.13
        True

    References:
        Beaumont, Zhang and Balding (2002). Approximate Bayesian computation in population genetics.
        Genetics 162.
    """

    by: str = "sd"
    num_pilot: int = 2000
    refit = False

    def __post_init__(self) -> None:
        as_choice("by", self.by, "sd", "mad")

    def init(self, num_summaries: int, num_parameters: int) -> np.ndarray:
        return np.ones(num_summaries)

    def fit(self, params: np.ndarray, simulations: Simulations) -> np.ndarray:
        return _inverse_spread(simulations.summaries, self.by, None)

    def measure(self, params: np.ndarray, s: jax.Array, s_obs: jax.Array) -> jax.Array:
        return norm((s - s_obs) * params)


@dataclass(frozen=True)
class Adaptive:
    """`Scaled`, refitted to each generation's simulations (Prangle 2017).

    A simulation must also pass every earlier generation's test, so the accepted region only
    shrinks. The scales are held fixed after 48 refits.

    Attributes:
        by: The measure of spread: `"sd"`, or `"mad"`, the median absolute deviation, which suits
            heavy tails.
        num_pilot: The most simulations that one fit uses.

    Example:
        >>> distance = jaxabc.distances.Adaptive()
        >>> measured = jaxabc.Model(dist.Normal(0, 1), simulator, distance=distance)
        >>> result = jaxabc.pmc(0, measured, 2.0, max_generations=5)
        >>> abs(result.summary()["theta"]["mean"] - 1) < 0.13
        True

    References:
        Prangle (2017). Adapting the ABC distance function. Bayesian Analysis 12.
    """

    by: str = "mad"
    num_pilot: int = 2000
    refit = True
    nested = True

    def __post_init__(self) -> None:
        as_choice("by", self.by, "sd", "mad")

    def init(self, num_summaries: int, num_parameters: int) -> dict[str, np.ndarray]:
        return {
            "scale": np.ones(num_summaries),
            "past": np.zeros((48, num_summaries)),
            "limits": np.full(48, np.inf),
            "count": np.array(0, np.int32),
        }

    def _scale(self, simulations: Simulations, fallback: np.ndarray | None) -> np.ndarray:
        return _inverse_spread(simulations.summaries, self.by, fallback)

    def _norm(self, x: jax.Array) -> jax.Array:
        return norm(x)

    def fit(self, params: dict[str, np.ndarray], simulations: Simulations) -> dict[str, np.ndarray]:
        if simulations.epsilon is None:
            return {**params, "scale": self._scale(simulations, None)}
        count, past, limits = int(params["count"]), params["past"].copy(), params["limits"].copy()
        if count == len(past):
            return params
        past[count], limits[count] = params["scale"], simulations.epsilon
        scale = self._scale(simulations, params["scale"])
        return {
            "scale": scale,
            "past": past,
            "limits": limits,
            "count": np.array(count + 1, np.int32),
        }

    def measure(self, params: dict[str, np.ndarray], s: jax.Array, s_obs: jax.Array) -> jax.Array:
        past, limits = jnp.asarray(params["past"]), jnp.asarray(params["limits"])

        def passes(t: jax.Array, so_far: jax.Array) -> jax.Array:
            # The slack keeps rounding from expelling the particle that set a tolerance.
            return so_far & (self._norm((s - s_obs) * past[t]) <= limits[t] * (1 + 1e-6))

        inside = jax.lax.fori_loop(0, params["count"], passes, jnp.array(True))
        return jnp.where(inside, self._norm((s - s_obs) * params["scale"]), jnp.inf)


MAX_MISSED = 1 / 3  # of the summaries


def _outliers(summaries: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Which observed summaries are far from what the others predict; none if many are."""
    found = np.isin(np.arange(len(observed)), surprise_of(summaries, observed).outliers)
    return found & (found.mean() <= MAX_MISSED)


@dataclass(frozen=True)
class Robust(Adaptive):
    """`Adaptive`, for data of which a few summaries may be wrong.

    It adds up absolute differences, each in units of the summary's noise. A summary that lies over
    four SDs from what the others predict is divided by that miss instead, so it soon counts for
    nothing. If over a third do, the fault is taken to be the parameters', and none is discounted.

    Attributes:
        by: The measure of spread: `"sd"`, or `"mad"`, the median absolute deviation, which suits
            heavy tails.
        num_pilot: The most simulations that one fit uses.

    Example:
        >>> def six(key, theta):
        ...     return theta + 0.2 * jax.random.normal(key, (6,))
        >>> robust = jaxabc.Model(dist.Normal(0, 3), six, distance=jaxabc.distances.Robust())
        >>> result = jaxabc.pmc(0, robust, [1.1, 0.9, 1.0, 50.0, 1.2, 0.8], max_generations=8)
        >>> abs(result.summary()["theta"]["mean"] - 1) < 0.05  # the mean of the other five
        True

    References:
        Schälte, Alamoudi and Hasenauer (2021). Robust adaptive distance functions for approximate
        Bayesian inference on outlier-corrupted data. bioRxiv.
    """

    def _scale(self, simulations: Simulations, fallback: np.ndarray | None) -> np.ndarray:
        z, summaries, observed = (x.astype(float) for x in simulations[:3])
        noise = summaries - regress(z, summaries, np.ones(len(z)))(z)
        spread = 1 / super()._scale(simulations, fallback)
        # What a linear fit leaves of a summary with long tails may vary more than the summary did.
        spread = np.clip(1 / _inverse_spread(noise, self.by, 1 / spread), spread / 100, spread)
        misses = np.median(abs(summaries - observed), axis=0)
        return 1 / (spread + misses * _outliers(summaries, observed))

    def _counted(self, summaries: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Which summaries it does not discount, judging by these simulations."""
        return ~_outliers(summaries, observed)

    def _norm(self, x: jax.Array) -> jax.Array:
        return jnp.abs(x).sum()


@dataclass(frozen=True)
class Mahalanobis:
    """Euclidean after whitening by the prior-predictive covariance.

    Attributes:
        num_pilot: How many prior simulations it is fitted to. They count against a budget.

    Example:
        >>> distance = jaxabc.distances.Mahalanobis()
        >>> measured = jaxabc.Model(dist.Normal(0, 1), simulator, distance=distance)
        >>> result = jaxabc.pmc(0, measured, 2.0, max_generations=5)
        >>> abs(result.summary()["theta"]["mean"] - 1) < 0.13
        True
    """

    num_pilot: int = 5000
    refit = False

    def init(self, num_summaries: int, num_parameters: int) -> np.ndarray:
        if self.num_pilot <= num_summaries:
            raise ValueError(
                f"Mahalanobis needs num_pilot above the number of summaries, {num_summaries}"
            )
        return np.eye(num_summaries)

    def fit(self, params: np.ndarray, simulations: Simulations) -> np.ndarray:
        inverse = _inverse_spread(simulations.summaries, "sd", None)
        covariance = np.cov((simulations.summaries * inverse).T)
        # A direction that never varies keeps unit scale, lest rounding errors fill the distance.
        return whitening.symmetric(covariance, 1e-9, instead=1).T * inverse

    def measure(self, params: np.ndarray, s: jax.Array, s_obs: jax.Array) -> jax.Array:
        return norm(jnp.matmul(params, s - s_obs, precision="highest"))


def _samples(sample: Data, dim: int | None) -> list[jax.Array]:
    """The samples, each (points, dim). Arrays of one length are the columns of one sample."""
    leaves = jax.tree.leaves(sample, is_leaf=lambda x: isinstance(x, list) and np.isscalar(x[0]))
    arrays = [jnp.atleast_1d(jnp.asarray(x, float).squeeze()) for x in leaves]
    if len(arrays) > 1 and len(set(map(len, arrays))) == 1:
        arrays = [jnp.hstack([x.reshape(len(x), -1) for x in arrays])]
    found = []
    for x in arrays:
        width = dim or (x.shape[-1] if x.ndim > 1 else 1)
        if x.size % width:
            raise ValueError(f"a sample of {x.size} numbers cannot hold points with dim={width}")
        if dim is None and x.size < width**2:
            raise ValueError(
                f"a sample of shape {x.shape} would be {x.size // width} points in {width} "
                "dimensions; if its columns are the points, transpose it, and otherwise give dim="
            )
        found.append(x.reshape(-1, width))
    return found


@dataclass(frozen=True, kw_only=True)
class Wasserstein:
    """The p-Wasserstein distance between two samples of equal size.

    Exact in one dimension. In `dim` dimensions it is sliced: averaged over `num_slices` fixed
    directions. Arrays of one length, as in a dict of columns, are the coordinates of one sample.
    Those of different lengths are separate samples, whose distances add up.

    Attributes:
        p: The order, from 1 up. A higher one attends more to the tails.
        dim: The numbers in one point of a sample. Default: the last axis, or 1 for a vector.
        num_slices: The directions to average over.

    Example:
        >>> x = jnp.array([0.0, 1.0, 2.0])
        >>> float(jaxabc.distances.Wasserstein()(x, x[::-1] + 0.5))
        0.5

    References:
        Bernton, Jacob, Gerber and Robert (2019). Approximate Bayesian computation with the
        Wasserstein distance. JRSS B 81.
    """

    p: float = 1
    dim: int | None = None
    num_slices: int = 32

    def __post_init__(self) -> None:
        if as_positive("p", self.p) < 1:
            raise ValueError(f"p must be at least 1, not {self.p}")
        as_count("num_slices", self.num_slices)
        as_count("dim", 1 if self.dim is None else self.dim)

    def __call__(self, s: Data, s_obs: Data) -> jax.Array:
        pairs = zip(_samples(s, self.dim), _samples(s_obs, self.dim))
        return jnp.stack([self._between(x, y) for x, y in pairs]).sum()

    def _between(self, x: jax.Array, y: jax.Array) -> jax.Array:
        if x.shape[1] > 1:
            slices = np.random.RandomState(0).normal(size=(x.shape[1], self.num_slices))
            slices /= np.linalg.norm(slices, axis=0)
            x, y = (jnp.matmul(v, slices, precision="highest") for v in (x, y))
        return jnp.mean(jnp.abs(jnp.sort(x, axis=0) - jnp.sort(y, axis=0)) ** self.p) ** (
            1 / self.p
        )


@dataclass(frozen=True, kw_only=True)
class MMD:
    """The maximum mean discrepancy between two samples, under a Gaussian kernel.

    The cost is quadratic in the sample size.

    Attributes:
        bandwidth: The kernel's width. Default: the median distance between distinct observed
            points.
        dim: The numbers in one point of a sample. Default: the last axis, or 1 for a vector.

    Example:
        >>> x, mmd = jnp.linspace(0, 1, 20), jaxabc.distances.MMD()
        >>> bool(mmd(x + 0.1, x) < mmd(x + 1, x))
        True

    References:
        Park, Jitkrittum and Sejdinovic (2016). K2-ABC: approximate Bayesian computation with kernel
        embeddings. AISTATS.
    """

    bandwidth: float | None = None
    dim: int | None = None

    def __post_init__(self) -> None:
        as_positive("bandwidth", 1 if self.bandwidth is None else self.bandwidth)
        as_count("dim", 1 if self.dim is None else self.dim)

    def __call__(self, s: Data, s_obs: Data) -> jax.Array:
        pairs = zip(_samples(s, self.dim), _samples(s_obs, self.dim))
        return jnp.stack([self._between(x, y) for x, y in pairs]).sum()

    def _between(self, x: jax.Array, y: jax.Array) -> jax.Array:

        def squares(a: jax.Array, b: jax.Array) -> jax.Array:
            return jnp.square(a[:, None] - b).sum(-1)

        within = squares(y, y)
        if self.bandwidth is None:
            width = jnp.nan_to_num(jnp.nanmedian(jnp.where(within > 0, within, jnp.nan)), nan=1.0)
        else:
            width = jnp.square(self.bandwidth)
        xx, xy, yy = (
            jnp.exp(-d / (2 * width)).mean() for d in (squares(x, x), squares(x, y), within)
        )
        return jnp.sqrt(jnp.maximum(xx - 2 * xy + yy, 0))
