"""What a sampler returns."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxabc import report
from jaxabc import weights as stats
from jaxabc.archive import PathLike
from jaxabc.errors import as_count, as_tolerance
from jaxabc.keys import as_seed
from jaxabc.layout import Layout, scalar_columns
from jaxabc.model import Model
from jaxabc.smoothing import Smoother


def take(tree: Any, index: Any) -> Any:
    """Rows of an array or a dict of arrays, keeping the dict's order."""
    return {k: v[index] for k, v in tree.items()} if isinstance(tree, dict) else tree[index]


def columns_of(particles: Any) -> dict[str, np.ndarray]:
    return scalar_columns(particles if isinstance(particles, dict) else {"theta": particles})


@dataclass(frozen=True, eq=False, kw_only=True)
class Generation:
    """One complete population. `num_simulations` counts this generation's alone."""

    particles: Any = field(repr=False)
    weights: np.ndarray = field(repr=False)
    distances: np.ndarray = field(repr=False)
    epsilon: float
    ess: float
    num_simulations: int
    acceptance_rate: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A weighted sample from an approximate posterior, as NumPy arrays.

    Attributes:
        particles: The prior's structure, with a leading axis.
        weights: One for each particle. They sum to 1.
        summaries: Each particle's simulated summary, flattened to a row.
        distances: Each particle's distance to the observed summary.
        observed_summary: The observed summary, flattened.
        epsilon: The tolerance of this sample.
        ess: Its effective size; for chains, the smallest over parameters.
        num_simulations: Every simulation run, with pilots and the surplus of last batches.
        num_invalid: How many of them were rejected for NaN or infinite output.
        acceptance_rate: Of the last generation, or of the chains' moves.
        stop_reason: `"<code>: <explanation>"`.
        generations: The populations on the way here; one for samplers without any.
        method: The sampler and any adjustment.
        r_hat: For chains, the largest split R-hat over parameters.
        epsilons: For tempered chains, each draw's own tolerance.
        info: Further facts that depend on the method, such as what `infer` chose.
    """

    particles: Any
    weights: np.ndarray
    summaries: np.ndarray
    distances: np.ndarray
    observed_summary: np.ndarray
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
    _cache: dict[str, Any] = field(default_factory=dict, init=False)

    def sample(self, key: Any, n: int, *, smooth: bool | None = None) -> Any:
        """Draw `n` equally weighted parameter sets.

        With `smooth=True` they come from a cross-validated density estimate, so none repeats.
        That is the default for the result of `infer` alone.
        """
        rng = as_seed(key).generator()
        index = stats.resample(rng, self.weights, as_count("n", n, 0))
        if not (self.method == "infer" if smooth is None else smooth):
            return take(self.particles, index)
        if "smoother" not in self._cache:
            z = self._layout.to_z(self.particles)
            self._cache["smoother"] = Smoother(self._layout, z, self.weights, self._model)
        return self._layout.to_theta(self._cache["smoother"].move(rng, index))

    def summary(self) -> dict[str, dict[str, float]]:
        """By scalar parameter: mean, sd, mcse (of the mean), 2.5%, median and 97.5%."""
        table, w = {}, self.weights
        for label, values in columns_of(self.particles).items():
            mean, sd = stats.mean_and_sd(values, w)
            # The delta method for importance weights, widened by any autocorrelation.
            variance = np.square(w * (values - mean)).sum() * stats.effective_size(w) / self.ess
            row: Any = (
                mean,
                sd,
                math.sqrt(variance),
                *stats.quantile(values, w, (0.025, 0.5, 0.975)),
            )
            table[label] = dict(zip(report.COLUMNS, map(float, row)))
        return table

    def derive(self, function: Callable[[Any], dict[str, Any]]) -> "Result":
        """The same sample as other quantities: `function(theta)` returns a dict of them."""
        from jaxabc.export import derive

        return derive(self, function)

    def cut(self, epsilon: float) -> "Result":
        """Keep the draws within a smaller tolerance; for tempered chains, by each draw's own."""
        epsilon = as_tolerance("epsilon", epsilon)
        level = self.distances if self.epsilons is None else self.epsilons
        keep = (level <= epsilon) & (self.weights > 0)
        if not keep.any():
            raise ValueError(f"no draw lies within {epsilon:g}; the nearest is at {level.min():g}")
        return self._reweighted(self.weights * keep, epsilon=min(epsilon, self.epsilon))

    def save(self, path: PathLike) -> None:
        """Write one file, atomically, for `jaxabc.load`."""
        from jaxabc.storage import save

        save(path, self)

    def to_dataframe(self) -> Any:
        """A pandas frame with a row for each particle: its parameters, weight and distance."""
        from jaxabc.export import to_dataframe

        return to_dataframe(self)

    def to_arviz(self, key: Any = 0, *, num_draws: int | None = None) -> Any:
        """Resampled draws as `posterior`, and the weighted sample as `weighted_particles`."""
        from jaxabc.export import to_arviz

        return to_arviz(self, key, num_draws)

    def _reweighted(self, weights: np.ndarray, **changes: Any) -> "Result":
        """A copy with new weights, without the draws that have none."""
        keep = np.flatnonzero(weights > 0)
        info = {**changes.pop("info", self.info)}
        info.pop("evidence", None)
        if len(keep) < len(weights):
            info.pop("num_chains", None)
        weights = weights[keep] / weights.sum()
        new = dataclasses.replace(self, **changes)
        return dataclasses.replace(
            new,
            particles=take(new.particles, keep),
            weights=weights,
            summaries=new.summaries[keep],
            distances=new.distances[keep],
            epsilons=None if new.epsilons is None else new.epsilons[keep],
            ess=stats.effective_size(weights) * self.ess / stats.effective_size(self.weights),
            info=info,
        )

    def __repr__(self) -> str:
        return report.as_text(self)

    def _repr_html_(self) -> str:
        return report.as_html(self)


def single_population(layout: Layout, z: np.ndarray, **fields: Any) -> Result:
    """The result of a sampler without generations. Weights default to equal."""
    fields.setdefault("weights", np.full(len(z), 1 / len(z)))
    fields.setdefault("ess", stats.effective_size(fields["weights"]))
    fields["particles"] = layout.to_theta(z)
    shared = {f.name: fields[f.name] for f in dataclasses.fields(Generation)}
    fields.setdefault("generations", (Generation(**shared),))
    return Result(_layout=layout, **fields)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Table:
    """Simulations from the prior, which `rejection` can reuse for any observed data.

    Those with NaN or infinite output have no row, but count in `num_simulations`.
    """

    particles: Any
    summaries: np.ndarray
    num_simulations: int
    _layout: Layout

    def save(self, path: PathLike) -> None:
        """Write one file, atomically, for `jaxabc.load`."""
        from jaxabc.storage import save

        save(path, self)

    def __repr__(self) -> str:
        names = ", ".join(report.printable(site.name) for site in self._layout.sites)
        rows, width = self.summaries.shape
        return f"Table of {rows:,} simulations: parameters {names}; {width} summaries"
