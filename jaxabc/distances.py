"""Distances between summaries: fixed functions, and ones fitted to simulations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxabc.errors import as_choice, as_count, as_positive, warn
from jaxabc.types import Data

__all__ = [
    "MMD",
    "Adaptive",
    "FittedDistance",
    "Mahalanobis",
    "Scaled",
    "Simulations",
    "Wasserstein",
    "euclidean",
]


class Simulations(NamedTuple):
    """What a distance is fitted to: accepted and rejected simulations alike, all finite."""

    parameters: np.ndarray  # (n, d), bounded ones mapped to the real line
    summaries: np.ndarray  # (n, k)
    observed: np.ndarray  # (k,)
    epsilon: float | None  # of the generation that they come from; None for the pilot
    rng: np.random.Generator


Params = TypeVar("Params")


class FittedDistance(Protocol[Params]):
    """A distance with parameters: a pytree of arrays whose shapes never change.

    `fit` runs on the host, after a pilot of `num_pilot` prior simulations and, if `refit` is true,
    on up to as many of each generation's. Set `nested = True` if each refit accepts only what the
    one before did.
    """

    @property
    def num_pilot(self) -> int: ...

    @property
    def refit(self) -> bool: ...

    def init(self, num_summaries: int, num_parameters: int) -> Params:
        """Parameters of the right shapes, under which every distance is finite."""

    def fit(self, params: Params, simulations: Simulations) -> Params: ...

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
    """The default distance."""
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
    """Euclidean, with each summary divided by its prior-predictive `"sd"` or `"mad"`."""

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

    def fit(self, params: dict[str, np.ndarray], simulations: Simulations) -> dict[str, np.ndarray]:
        if simulations.epsilon is None:
            return {**params, "scale": _inverse_spread(simulations.summaries, self.by, None)}
        count, past, limits = int(params["count"]), params["past"].copy(), params["limits"].copy()
        if count == len(past):
            return params
        past[count], limits[count] = params["scale"], simulations.epsilon
        scale = _inverse_spread(simulations.summaries, self.by, params["scale"])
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
            return so_far & (norm((s - s_obs) * past[t]) <= limits[t] * (1 + 1e-6))

        inside = jax.lax.fori_loop(0, params["count"], passes, jnp.array(True))
        return jnp.where(inside, norm((s - s_obs) * params["scale"]), jnp.inf)


@dataclass(frozen=True)
class Mahalanobis:
    """Euclidean after whitening by the prior-predictive covariance."""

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
        values, axes = np.linalg.eigh(np.atleast_2d(np.cov((simulations.summaries * inverse).T)))
        # A direction that never varies keeps unit scale, lest rounding errors fill the distance.
        return (axes / np.sqrt(np.where(values > 1e-9, values, 1))).T * inverse

    def measure(self, params: np.ndarray, s: jax.Array, s_obs: jax.Array) -> jax.Array:
        return norm(jnp.matmul(params, s - s_obs, precision="highest"))


def _as_points(sample: Data, dim: int | None) -> jax.Array:
    x = jnp.asarray(sample, float)
    dim = dim or (x.shape[-1] if x.ndim > 1 else 1)
    if x.size % dim:
        raise ValueError(f"a sample of {x.size} numbers cannot hold points with dim={dim}")
    return x.reshape(-1, dim)


@dataclass(frozen=True, kw_only=True)
class Wasserstein:
    """The p-Wasserstein distance between two samples of equal size.

    Exact in one dimension. In `dim` dimensions it is sliced: averaged over `num_slices` fixed
    directions. Give `dim` when the sample arrives flattened, as it does without a summary.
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
        x, y = _as_points(s, self.dim), _as_points(s_obs, self.dim)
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

    `bandwidth` defaults to the median distance between distinct observed points. `dim` is as for
    `Wasserstein`. The cost is quadratic in the sample size.
    """

    bandwidth: float | None = None
    dim: int | None = None

    def __post_init__(self) -> None:
        as_positive("bandwidth", 1 if self.bandwidth is None else self.bandwidth)
        as_count("dim", 1 if self.dim is None else self.dim)

    def __call__(self, s: Data, s_obs: Data) -> jax.Array:
        x, y = _as_points(s, self.dim), _as_points(s_obs, self.dim)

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
