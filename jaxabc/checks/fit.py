"""Whether the model can produce the data at all."""

from dataclasses import dataclass

import numpy as np

from jaxabc.docstrings import with_shared_arguments
from jaxabc.errors import SamplingError, as_count, warn
from jaxabc.model import Model
from jaxabc.numerics.keys import as_seed
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.numerics.outliers import isolation
from jaxabc.result import Table
from jaxabc.samplers.posing import pose
from jaxabc.samplers.tables import simulate
from jaxabc.types import Data, Key, Observed, Summaries


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The outcome of `goodness_of_fit`.

    Attributes:
        p_value: The share of data sets from the model that are as isolated as the observed one.
        statistic: The observed summary's mean distance to its nearest simulations.
        null: The same for data sets from the model.

    Example:
        >>> fit = jaxabc.checks.goodness_of_fit(0, model, 2.0, num_simulations=1000)
        >>> bool(fit.statistic < fit.null.max())
        True
    """

    p_value: float
    statistic: float
    null: np.ndarray

    def __repr__(self) -> str:
        return (
            f"goodness of fit: p = {self.p_value:.3g} (distance to the nearest simulations "
            f"{self.statistic:.3g}; usually {np.median(self.null):.3g})"
        )


@with_shared_arguments()
@with_usual_promotion
def goodness_of_fit(
    key: Key,
    model: Model,
    observed: Data,
    *,
    num_simulations: int = 10_000,
    table: Table | None = None,
    progress: bool = True,
) -> Fit:
    """Test whether the model, under its prior, can produce the observed summaries.

    It measures how far they lie from their five nearest simulations, and ranks that among other
    simulations. The p-value is exact for data from the model. Below 0.01, it also warns.

    Args:
        num_simulations: How many to run or, at most, to take from the table.
        table: Prior simulations to use, in place of new ones.

    Returns:
        A `Fit`.

    Example:
        >>> fit = jaxabc.checks.goodness_of_fit(0, model, 2.0, num_simulations=1000)
        >>> fit.p_value > 0.01
        True
    """
    total = as_count("num_simulations", num_simulations, 400)
    seed = as_seed(key)
    problem, _, summary, table = pose(
        model, seed.impl, observed, table=table, simulates=table is None
    )
    table = table or simulate(key, problem.model, num_simulations=total, progress=progress)
    # Rows from another proposal than the prior are thinned by their weights.
    weights = table._row_weights
    rows = table.summaries[weights >= weights.max() * seed.generator().random(len(weights))][:total]
    if len(rows) < 400:
        raise SamplingError(f"only {len(rows)} simulations were valid; run more")
    if (fit := fit_among(rows, summary)).p_value < 0.01:
        warn(
            "the model hardly ever produces summaries like the observed ones "
            f"(p = {fit.p_value:.2g}), so its posterior means little; widen the prior or change "
            f"the model{model._advice}"
        )
    return fit


def fit_among(rows: Summaries, summary: Observed) -> Fit:
    """The test, on summaries that were simulated from the prior."""
    own, null = isolation(rows, summary, min(len(rows) // 3, 2000))
    return Fit(p_value=float(((null >= own).sum() + 1) / (len(null) + 1)), statistic=own, null=null)
