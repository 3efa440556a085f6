"""What a sampler returns."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from jaxabc.errors import as_tolerance
from jaxabc.model import Model
from jaxabc.model.definition import PriorForm
from jaxabc.model.layout import Layout, take
from jaxabc.numerics import weights as stats
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.numerics.rounding import TIED, rounding_of
from jaxabc.result import blur, export, importing, packing, replaying, report
from jaxabc.result.density import SmoothedDensity
from jaxabc.result.export import Derivation
from jaxabc.result.records import Generation, Rows, Sample
from jaxabc.result.sequential import as_prior
from jaxabc.text import printable
from jaxabc.types import Data, Key, Observed, PathLike, Summaries, Theta

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Sample):
    """A weighted sample from an approximate posterior, as NumPy arrays.

    Attributes:
        particles: The prior's structure, with a leading axis.
        weights: One for each particle. They sum to 1.
        summaries: Each particle's simulated summary, flattened to a row.
        distances: Each particle's distance to the observed summary.
        observed_summary: The observed summary, flattened.
        epsilon: The tolerance of this sample. It means nothing for draws from a learned density,
            and is then 0.
        ess: Its effective size; for chains, the smallest over parameters. For a learned density it
            leaves out the network's own error.
        num_simulations: Every simulation run, with pilots and the surplus of last batches.
        num_invalid: How many of them were rejected for NaN or infinite output.
        acceptance_rate: Of the last generation, or of the chains' moves.
        stop_reason: Why the run ended: a code such as `max_simulations`, a colon, and an
            explanation.
        generations: The populations on the way here; one for samplers without any.
        method: The sampler and any adjustment.
        r_hat: For chains, the largest split R-hat over parameters.
        epsilons: For tempered chains, each draw's own tolerance.
        info: Further facts that depend on the method, such as what `infer` or `pmc` chose. For
            ABC, `info["blur"]` estimates how many times wider the tolerance has left each entry of
            `summary()`.

    Example:
        >>> result = jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5])
        >>> result.particles.shape, result.weights.shape
        ((1000,), (1000,))
        >>> list(result.derive(lambda theta: {"odds": jnp.exp(theta)}).summary())
        ['odds']
    """

    def derive(self, function: Derivation) -> "Result":
        """The same sample, as other quantities.

        Args:
            function: `function(theta)` returns a dict of them, for one parameter set.

        Returns:
            A `Result` with the same weights.
        """
        return blur.refreshed(export.derive(self, function))

    @with_usual_promotion
    def replay(self, function: replaying.Replayed) -> "Result":
        """Run a function with the key and the parameters of each particle's own simulation.

        Each particle is a whole simulation that matched the data. So a function that draws as the
        simulator did, and returns more, gives the hidden states, a forecast or a counterfactual.
        If `pmc` adjusted its sample, this replays the particles as they were accepted.

        Args:
            function: `function(key, theta)` returns a dict of quantities. For a
                `python_simulator`, it is `function(rng, theta)` in plain Python.

        Returns:
            A `Result` of those quantities, with their weights.

        Raises:
            ValueError: If the particles have no keys, as after `infer`, `adjust` or an import;
                or if the model's simulator no longer gives their summaries.

        Example:
            >>> result = jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.1])
            >>> hidden = result.replay(lambda key, theta: {"noise": jax.random.normal(key)})
            >>> abs(hidden.summary()["noise"]["mean"] - 1) < 0.13
            True
        """
        return blur.refreshed(replaying.replay(self, function))

    def log_prob(self, theta: Theta) -> jax.Array:
        """The log density of the smoothed posterior. JAX can trace this function.

        Args:
            theta: The prior's structure, with any leading axes.

        Returns:
            An array of those axes. It is normalised, and -inf outside the prior's support.
        """
        return self._density().log_prob(theta)

    def as_prior(self) -> PriorForm:
        """The smoothed posterior as a prior, for the next data set.

        Returns:
            What `Model` takes as its `prior`.
        """
        return as_prior(self._density())

    def _density(self) -> SmoothedDensity:
        if "density" not in self._cache:
            with jax.core.eval_context():  # also when a caller is being traced
                self._cache["density"] = SmoothedDensity.fit(self)
        return cast(SmoothedDensity, self._cache["density"])

    def cut(self, epsilon: float) -> "Result":
        """Keep the draws within a smaller tolerance; for tempered chains, by each draw's own.

        Args:
            epsilon: That tolerance.

        Returns:
            A `Result` of fewer draws.

        Raises:
            ValueError: If no draw lies within it.
        """
        epsilon = as_tolerance("epsilon", epsilon)
        level = self.distances if self.epsilons is None else self.epsilons
        rounding = float(np.hypot.reduce(rounding_of(self.observed_summary, summed=False)))
        keep = (level <= epsilon + min(rounding, TIED * epsilon)) & (self.weights > 0)
        if not keep.any():
            raise ValueError(f"no draw lies within {epsilon:g}; the nearest is at {level.min():g}")
        distances = np.minimum(self.distances, epsilon)
        lowered = dataclasses.replace(self, epsilon=min(epsilon, self.epsilon), distances=distances)
        return blur.refreshed(lowered._reweighted(self.weights * keep))

    def save(self, path: PathLike) -> None:
        """Write one file, atomically, for `jaxabc.load`.

        Args:
            path: The file. One that exists is replaced.
        """
        packing.save(path, self)

    def to_dataframe(self) -> "pandas.DataFrame":
        """The sample as a table. Needs pandas.

        Returns:
            A frame with a row for each particle: its parameters, weight and distance.
        """
        return export.to_dataframe(self)

    def to_arviz(self, key: Key = 0, *, num_draws: int | None = None) -> Any:
        """The sample for ArviZ, which ignores weights. Needs arviz.

        Args:
            key: For resampling.
            num_draws: How many to resample. Default: the effective sample size.

        Returns:
            Those draws as the group `posterior`, and the weighted sample as `weighted_particles`.
        """
        return export.to_arviz(self, key, num_draws)

    def _reweighted(self, weights: np.ndarray) -> "Result":
        """A copy with new weights, without the draws that have none."""
        keep, info = np.flatnonzero(weights > 0), {**self.info}
        info.pop("evidence", None)
        if len(keep) < len(weights):
            info.pop("num_chains", None)
        weights = weights[keep] / weights.sum()
        return dataclasses.replace(
            self,
            particles=take(self.particles, keep),
            weights=weights,
            summaries=self.summaries[keep],
            distances=self.distances[keep],
            epsilons=None if self.epsilons is None else self.epsilons[keep],
            ess=stats.effective_size(weights) * self.ess / stats.effective_size(self.weights),
            info=info,
            _trail=self._trail and self._trail.take(keep),
        )

    def __repr__(self) -> str:
        return report.as_text(self)

    def _repr_html_(self) -> str:
        return report.as_html(self)


def result_of(
    model: Model | None,
    layout: Layout,
    generation: Generation,
    summaries: Summaries,
    observed: Observed,
    *,
    method: str,
    stop_reason: str,
    num_invalid: int,
) -> Result:
    """The result of a sampler whose sample is this one population."""
    return Result(
        **vars(generation),
        summaries=summaries,
        observed_summary=observed,
        num_invalid=num_invalid,
        stop_reason=stop_reason,
        generations=(generation,),
        method=method,
        _layout=layout,
        _model=model,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Table(Rows):
    """Simulations from the prior, which `rejection` can reuse for any observed data.

    Those with NaN or infinite output have no row, but count in `num_simulations`.

    Attributes:
        particles: The prior's structure, with a leading axis.
        summaries: Each one's simulated summary, flattened to a row.
        num_simulations: How many were run.

    Example:
        >>> theta, noise = np.random.default_rng(0).normal(size=(2, 5000))
        >>> jaxabc.Table.from_arrays(model, theta, theta + noise)
        Table of 5,000 simulations: parameters theta; 1 summaries
    """

    @staticmethod
    @with_usual_promotion
    def from_arrays(
        model: Model,
        theta: object,
        data: Data = None,
        *,
        summaries: Data = None,
        proposal: PriorForm | None = None,
        vouch: bool = False,
    ) -> "Table":
        """Simulations that were made elsewhere, with a row each. No simulator is called.

        Columns are matched by their names, and rows by their index if they have one.

        Args:
            model: It needs no simulator.
            theta: An array, or a dict or data frame by parameter name.
            data: The simulated data sets, noise included, as an array, a dict or a data frame.
            summaries: Their summaries, in place of `data`.
            proposal: What `theta` was drawn from, in any form of a prior. Default: the model's
                prior. Each row is then weighted by the prior over this density.
            vouch: Test neither `theta` against that distribution, nor the data against the
                simulator. Use it if rows are absent because their simulations failed.

        Returns:
            A `Table`.

        Raises:
            ValueError: For wrong shapes, missing names, values outside the prior's support, or a
                `theta` that plainly does not follow the distribution.
        """
        table = importing.rows_from(Table, model, theta, data, summaries, proposal, vouch=vouch)
        return table.vouched() if vouch else table

    def vouched(self) -> "Table":
        """The same table, which samplers accept even if the simulator does not reproduce it.

        Use it if the simulator is the same in distribution, but rounds or draws differently.
        """
        return dataclasses.replace(self, _origin={**(self._origin or {}), "vouched": True})

    def save(self, path: PathLike) -> None:
        """Write one file, atomically, for `jaxabc.load`.

        Args:
            path: The file. One that exists is replaced.
        """
        packing.save(path, self)

    def __repr__(self) -> str:
        names = ", ".join(printable(site.name) for site in self._layout.sites)
        rows, width = self.summaries.shape
        return f"Table of {rows:,} simulations: parameters {names}; {width} summaries"
