"""The fields of results and tables, which reports, exports and files are made from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from jaxabc.errors import as_count
from jaxabc.model import Model
from jaxabc.model.layout import Layout, columns_of, take
from jaxabc.numerics import weights as stats
from jaxabc.numerics.keys import as_seed
from jaxabc.numerics.memory import check_fits
from jaxabc.result.smoothing import Smoother, particles_at
from jaxabc.types import Distances, Key, Observed, Particles, Summaries, Weights

R = TypeVar("R", bound="Rows")
LEARNED = ("infer", "estimator")  # the methods whose results may hold some `targets` alone
PATHS = "paths"  # what the method of a result from `trajectories` ends with
COLUMNS = ("mean", "sd", "mcse", "2.5%", "median", "97.5%")


@dataclass(frozen=True, eq=False, kw_only=True)
class Generation:
    """One complete population of a run, as found in `Result.generations`.

    Attributes:
        particles: The prior's structure, with a leading axis.
        weights: One for each particle. They sum to 1.
        distances: Each particle's distance to the observed summary.
        epsilon: The tolerance that they met.
        ess: The effective sample size.
        num_simulations: The simulations of this generation alone.
        acceptance_rate: The share of them that met the tolerance.

    Example:
        >>> result = jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5])
        >>> [generation.epsilon for generation in result.generations]
        [2.0, 0.5]
    """

    particles: Particles = field(repr=False)
    weights: Weights = field(repr=False)
    distances: Distances = field(repr=False)
    epsilon: float
    ess: float
    num_simulations: int
    acceptance_rate: float


class Trail(NamedTuple):
    """What it takes to simulate each row again."""

    ids: np.ndarray  # (n, 4): as in `Draws`; a stream of zeros is not known
    impl: str  # of the keys
    gaps: Sequence[np.ndarray] = ()  # the observed data's, if the summaries were given them
    scored: Sequence[np.ndarray] = ()  # the observed data, if the summaries are their likelihood
    # If the rows have been adjusted since, their parameters by site and then their weights.
    accepted: Sequence[np.ndarray] = ()

    def take(self, index: np.ndarray) -> "Trail":
        accepted = [column[index] for column in self.accepted]
        return self._replace(ids=self.ids[index], accepted=accepted)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sample:
    """A weighted sample. `Result` describes the fields."""

    particles: Particles
    weights: Weights
    summaries: Summaries
    distances: Distances
    observed_summary: Observed
    epsilon: float
    ess: float
    num_simulations: int
    num_invalid: int
    acceptance_rate: float
    stop_reason: str
    generations: tuple[Generation, ...]
    method: str
    r_hat: float | None = None
    epsilons: np.ndarray | None = None
    info: dict[str, Any] = field(default_factory=dict)
    _layout: Layout
    _model: Model | None = None
    _trail: Trail | None = None
    _cache: dict[str, object] = field(default_factory=dict, init=False)

    def sample(self, key: Key, n: int, *, smooth: bool | None = None) -> Particles:
        """Draw equally weighted parameter sets.

        Args:
            key: A JAX key, or an integer seed.
            n: How many.
            smooth: Whether to draw from a cross-validated density estimate, so that no draw
                repeats. Default: only for the result of `infer`.

        Returns:
            NumPy arrays in the prior's structure, with a leading axis of `n`.
        """
        rng, count = as_seed(key).generator(), as_count("n", n, 0)
        check_fits(f"a sample of {count:,} draws", count, 8 * (1 + self._layout.width))
        index = stats.resample(rng, self.weights, count)
        if not (self.method == "infer" if smooth is None else smooth):
            return take(self.particles, index)
        if "smoother" not in self._cache:
            z = self._layout.to_z(self.particles)
            self._cache["smoother"] = Smoother(self._layout, z, self.weights, self._model)
        moved = cast(Smoother, self._cache["smoother"]).move(rng, index)
        return particles_at(self._layout, self._model, moved)

    def summary(self) -> dict[str, dict[str, float]]:
        """Estimates of each scalar parameter.

        Returns:
            By name, a dict of `"mean"`, `"sd"`, `"mcse"` (the Monte Carlo error of the mean),
            `"2.5%"`, `"median"` and `"97.5%"`.
        """
        table, w = {}, self.weights
        for label, values in columns_of(self.particles).items():
            mean, sd = stats.mean_and_sd(values, w)
            # The delta method for importance weights, widened by any autocorrelation.
            variance = np.square(w * (values - mean)).sum() * stats.effective_size(w) / self.ess
            quantiles = stats.quantile(values, w, (0.025, 0.5, 0.975)).tolist()
            table[label] = dict(
                zip(COLUMNS, [float(mean), float(sd), math.sqrt(variance), *quantiles])
            )
        return table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Rows:
    """The fields of a `Table`."""

    particles: Particles
    summaries: Summaries
    num_simulations: int
    _layout: Layout
    _origin: dict[str, Any] | None = None  # what recognises the model that made it
    _weights: Weights | None = None  # the prior over the proposal, if that was another
    _trail: Trail | None = None
    _cache: dict[str, object] = field(default_factory=dict, init=False)

    @property
    def _row_weights(self) -> np.ndarray:
        return np.ones(len(self.summaries)) if self._weights is None else self._weights

    def _take(self: R, index: np.ndarray) -> R:
        return replace(
            self,
            particles=take(self.particles, index),
            summaries=self.summaries[index],
            _weights=None if self._weights is None else self._weights[index],
            _trail=self._trail and self._trail.take(index),
        )
