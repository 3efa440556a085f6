"""Schedules: how PMC picks each generation's tolerance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias, cast

import numpy as np

from jaxabc.errors import as_count, as_fraction, as_tolerance
from jaxabc.result import Generation
from jaxabc.types import Array

__all__ = ["Budgeted", "Outlook", "PilotRatios", "Quantile", "Schedule"]


class Outlook(NamedTuple):
    """What a schedule may look at.

    Attributes:
        generations: Those that are complete.
        distances: Of the latest generation, or of the pilot, under the next generation's distance.
        ceiling: The latest tolerance; infinite at the start, or if the distance was refitted.
        remaining: The simulations left in the budget; infinite without one.

    Example:
        >>> outlook = jaxabc.schedules.Outlook([], np.array([1.0, 2.0, 3.0]), np.inf, np.inf)
        >>> jaxabc.schedules.Quantile().next_epsilon(outlook)
        2.0
    """

    generations: Sequence[Generation]
    distances: np.ndarray
    ceiling: float
    remaining: float


class Schedule(Protocol):
    """What `epsilon=` takes besides a list: an object that picks each tolerance from an `Outlook`.

    Example:
        >>> class Halving:
        ...     def pilot_size(self, num_particles):
        ...         return 0
        ...     def next_epsilon(self, outlook):
        ...         return min(outlook.ceiling / 2, 2) if len(outlook.generations) < 3 else None
        >>> jaxabc.pmc(0, model, 2.0, epsilon=Halving()).epsilon
        0.5
    """

    def pilot_size(self, num_particles: int) -> int:
        """How many prior simulations the first tolerance needs; 0 for none."""

    def next_epsilon(self, outlook: Outlook) -> float | None:
        """The next tolerance, or None when there are no more."""


def _quantile(distances: np.ndarray, level: float) -> float:
    return float(np.quantile(distances, level, method="inverted_cdf"))


@dataclass(frozen=True)
class Fixed:
    values: tuple[float, ...]

    def pilot_size(self, num_particles: int) -> int:
        return 0

    def next_epsilon(self, outlook: Outlook) -> float | None:
        done = len(outlook.generations)
        return self.values[done] if done < len(self.values) else None


@dataclass(frozen=True)
class Quantile:
    """Each tolerance is a quantile of the latest distances. Untuned runs default to the median.

    Attributes:
        quantile: Between 0 and 1. A lower one takes fewer generations, each of which costs more.

    Example:
        >>> schedule = jaxabc.schedules.Quantile(0.2)
        >>> jaxabc.pmc(0, model, 2.0, epsilon=schedule, min_epsilon=0.1).epsilon
        0.1
    """

    quantile: float = 0.5

    def __post_init__(self) -> None:
        as_fraction("quantile", self.quantile)

    def pilot_size(self, num_particles: int) -> int:
        return min(num_particles, 2000)

    def next_epsilon(self, outlook: Outlook) -> float | None:
        # On discrete data the quantile can be the last tolerance again; then step below it.
        below = outlook.distances[outlook.distances < outlook.ceiling]
        if not len(below):
            return None
        return min(_quantile(outlook.distances, self.quantile), float(below.max()))


@dataclass(frozen=True)
class Budgeted(Quantile):
    """`Quantile`, planned so that all of `max_simulations` is used.

    When the budget would not cover two more generations, the last one takes all that is left and
    keeps its closest simulations, which sets its tolerance.

    Attributes:
        quantile: Between 0 and 1. A lower one takes fewer generations, each of which costs more.

    Example:
        >>> schedule = jaxabc.schedules.Budgeted()
        >>> result = jaxabc.pmc(0, model, 2.0, epsilon=schedule, max_simulations=50_000)
        >>> 48_000 < result.num_simulations <= 50_000
        True
    """

    def is_last(self, outlook: Outlook, num_particles: int) -> bool:
        rate = outlook.generations[-1].acceptance_rate if outlook.generations else 1.0
        following = num_particles / (rate * self.quantile)
        return outlook.remaining < following * (1 + 2 / self.quantile)


@dataclass(frozen=True)
class PilotRatios:
    """A quantile of a pilot's distances, then each tolerance a ratio of the one before.

    The defaults are those of the paper's genetics experiment.

    Attributes:
        quantile: Of the pilot's distances, for the first tolerance.
        ratios: One for each further generation.
        num_pilot: The pilot's prior simulations.

    Example:
        >>> schedule = jaxabc.schedules.PilotRatios(0.2, ratios=(0.5, 0.5))
        >>> len(jaxabc.pmc(0, model, 2.0, epsilon=schedule).generations)
        3

    References:
        Beaumont, Cornuet, Marin and Robert (2009). Adaptive approximate Bayesian computation.
        Biometrika 96.
    """

    quantile: float = 0.1
    ratios: Sequence[float] = (0.75, 0.9, 0.9)
    num_pilot: int = 2000

    def __post_init__(self) -> None:
        as_fraction("quantile", self.quantile, allow_one=True)
        as_count("num_pilot", self.num_pilot, 2)
        ratios = tuple(as_fraction("each ratio", r, allow_one=True) for r in self.ratios)
        object.__setattr__(self, "ratios", ratios)

    def pilot_size(self, num_particles: int) -> int:
        return int(self.num_pilot)

    def next_epsilon(self, outlook: Outlook) -> float | None:
        done = len(outlook.generations)
        if not done:
            return _quantile(outlook.distances, self.quantile)
        if done > len(self.ratios):
            return None
        return outlook.generations[-1].epsilon * self.ratios[done - 1]


Tolerances: TypeAlias = float | Sequence[float] | Array | Schedule


def as_schedule(epsilon: Tolerances | None) -> Schedule:
    if epsilon is None:
        return Quantile()
    if isinstance(epsilon, type):
        raise TypeError(f"epsilon must be an instance: write {epsilon.__name__}()")
    if hasattr(epsilon, "next_epsilon"):
        return cast(Schedule, epsilon)
    listed = epsilon if np.iterable(epsilon) and not isinstance(epsilon, str) else [epsilon]
    values = tuple(as_tolerance("epsilon", value) for value in listed)
    if not values:
        raise ValueError("epsilon is empty; give at least one tolerance")
    if any(later > earlier for earlier, later in zip(values, values[1:])):
        raise ValueError(f"epsilon must not increase, but it is {list(values)}; sort it downwards")
    return Fixed(values)
