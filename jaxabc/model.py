"""What the user writes: a prior, a simulator, and how to compare data sets."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from jaxabc.priors import check_prior


def is_fitted(distance: Any) -> bool:
    """Whether a distance is fitted to simulations, as opposed to a plain function."""
    return hasattr(distance, "fit") or hasattr(distance, "bind")


@dataclass(frozen=True, eq=False)
class Model:
    """A simulation model.

    Compiled programs are kept with the model, so build it once and reuse it.

    Attributes:
        prior: A NumPyro distribution, a dict of them, or a NumPyro model without arguments.
        simulator: `simulator(key, theta)` returns one data set, an array or a pytree.
        summary: Applied alike to simulated and observed data. Default: flatten.
        distance: `distance(s, s_obs)` returns a scalar, or one of `jaxabc.distances`.
            Default: Euclidean.
        constraint: `constraint(theta)` returns a boolean that restricts the prior.
    """

    prior: Any
    simulator: Callable[[Any, Any], Any]
    summary: Callable[[Any], Any] | None = None
    distance: Any = None
    constraint: Callable[[Any], Any] | None = None
    _cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        check_prior(self.prior)
        if isinstance(self.prior, dict):
            object.__setattr__(self, "prior", dict(self.prior))
        if not callable(self.simulator):
            raise TypeError(f"simulator must be a function (key, theta), not {self.simulator!r}")
        for name in ("summary", "constraint"):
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

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}}

    def _cached(self, key: Any, build: Callable[[], Any]) -> Any:
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]
