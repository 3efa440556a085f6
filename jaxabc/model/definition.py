"""What the user writes: a prior, a simulator, and how to compare data sets."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar, cast

import jax
import numpyro.distributions as dist
from jax.typing import ArrayLike

from jaxabc.compiling.freshness import renew
from jaxabc.distances import Distance
from jaxabc.model.scipy_priors import from_scipy
from jaxabc.types import Data

T = TypeVar("T")
MAX_CACHED = 256  # traced variants of one model, as for each pattern of gaps
PriorForm: TypeAlias = dist.Distribution | Mapping[str, dist.Distribution] | Callable[[], object]
# The user's functions choose the types of their own parameters and data.
Simulator: TypeAlias = Callable[[jax.Array, Any], Data]
Summary: TypeAlias = Callable[[Any], Data]
Noise: TypeAlias = Callable[[Any, Any], object]  # of the simulator's output and theta
Quantity: TypeAlias = Callable[[Any], Data]  # of theta
Constraint: TypeAlias = Callable[[Any], ArrayLike]


def check_prior(prior: object) -> None:
    if isinstance(prior, Mapping):
        for name, value in prior.items():
            if not isinstance(name, str) or not isinstance(value, dist.Distribution):
                raise TypeError(
                    f"prior must map names to NumPyro distributions, but {name!r} is {value!r}; "
                    "write a constant as numpyro.distributions.Delta(value)"
                )
    elif not callable(prior) or isinstance(prior, type):
        raise TypeError(
            "prior must be a NumPyro distribution, a dict of them or a NumPyro model function, "
            f"not {prior!r}"
        )


def is_fitted(distance: object) -> bool:
    """Whether a distance is fitted to simulations, as opposed to a plain function."""
    return hasattr(distance, "fit") or hasattr(distance, "bind")


@dataclass(frozen=True, eq=False)
class Model:
    """A simulation model.

    Models that differ only in their numbers share their compiled programs. Whatever the functions
    close over, or read from a global, counts as it is when a run begins.

    Attributes:
        prior: A NumPyro distribution, a dict of them, or a NumPyro model without arguments. The
            common SciPy distributions are converted.
        simulator: `simulator(key, theta)` returns one data set, an array or a pytree. Without one,
            the model serves only with a `Table.from_arrays`.
        summary: `summary(data)` returns the statistics by which data sets are compared. It is
            applied alike to simulated and observed data. Default: all the data, flattened.
        distance: `distance(s, s_obs)` returns a scalar, or one of `jaxabc.distances`. Default:
            one that the run fits to its simulations or, if it is given a tolerance, Euclidean.
        constraint: `constraint(theta)` returns a boolean that restricts the prior.
        noise: `noise(data, theta)` gives the NumPyro distribution of the observed data, given the
            simulator's output. Then `pmc` and `rejection` are exact.

    Example:
        >>> heights = jaxabc.Model(
        ...     prior={"mu": dist.Normal(170, 20), "sd": dist.HalfNormal(15)},
        ...     simulator=lambda key, t: t["mu"] + t["sd"] * jax.random.normal(key, (30,)),
        ...     summary=lambda x: jnp.array([x.mean(), x.std()]),
        ... )
        >>> jaxabc.simulate(0, heights, num_simulations=100)
        Table of 100 simulations: parameters mu, sd; 2 summaries
    """

    prior: PriorForm
    simulator: Simulator | None = None
    summary: Summary | None = None
    distance: Distance | None = None
    constraint: Constraint | None = None
    noise: Noise | None = field(default=None, kw_only=True)
    _cache: dict[Hashable, object] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        prior = from_scipy("theta", self.prior)
        if isinstance(prior, Mapping):
            prior = {name: from_scipy(name, value) for name, value in prior.items()}
        check_prior(prior)
        object.__setattr__(self, "prior", prior)
        if self.simulator is not None and not callable(self.simulator):
            raise TypeError(f"simulator must be a function (key, theta), not {self.simulator!r}")
        for name in ("summary", "constraint", "noise"):
            value = getattr(self, name)
            if value is not None and not callable(value):
                raise TypeError(f"{name} must be a function or None, not {value!r}")
        if isinstance(self.distance, type):
            raise TypeError(f"distance must be an instance: write {self.distance.__name__}()")
        if not (self.distance is None or callable(self.distance) or is_fitted(self.distance)):
            raise TypeError(
                "distance must be a function (s, s_obs) or one of jaxabc.distances, "
                f"not {self.distance!r}"
            )

    @property
    def _advice(self) -> str:
        """What one of the package's own models adds to a warning that it does not fit."""
        advice = getattr(self.simulator, "misfit_advice", None)
        return f". {advice}" if advice else ""

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_cache": {}}

    def _cached(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._cache:
            self._cache[key] = build()
            if len(self._cache) > MAX_CACHED:
                del self._cache[next(name for name in self._cache if name != "context")]
        return cast(T, self._cache[key])

    def _refresh(self) -> None:
        """Forget what an earlier call traced, since anything that it read may have changed."""
        if self._cache.get("context") != (now := renew()):
            self._cache.clear()
            self._cache["context"] = now
