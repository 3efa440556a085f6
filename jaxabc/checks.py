"""Can this posterior be trusted? Checks of the sampler, and of the model against the data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxabc.calibration import Calibration, calibrate
from jaxabc.distances import flatten
from jaxabc.engine.observed import as_data
from jaxabc.engine.problem import problem_of
from jaxabc.errors import SamplingError, as_count, warn
from jaxabc.keys import as_seed
from jaxabc.layout import scalar_columns
from jaxabc.model import Model
from jaxabc.outliers import isolation
from jaxabc.predictive import predictive_pairs
from jaxabc.report import MAX_ROWS, format_table
from jaxabc.result import Result
from jaxabc.samplers.rejection import simulate

__all__ = ["Calibration", "Fit", "Predictive", "calibrate", "goodness_of_fit", "predictive"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Predictive:
    """Simulated statistics beside the observed ones, by label.

    Attributes:
        data: The simulated data sets, with a leading axis.
        simulated: Each statistic's value in each of them.
        observed: Its value in the observed data.
        p_values: Twice the share of simulations in the nearer tail, the observed value included.
    """

    data: Any
    simulated: dict[str, np.ndarray]
    observed: dict[str, float]
    p_values: dict[str, float]

    def __repr__(self) -> str:
        rows = [["", "observed", "2.5%", "median", "97.5%", "p"]]
        for label in list(self.simulated)[:MAX_ROWS]:
            values = self.observed[label], *np.quantile(self.simulated[label], (0.025, 0.5, 0.975))
            rows.append([label, *(f"{v:.4g}" for v in values), f"{self.p_values[label]:.2g}"])
        more = len(self.simulated) - MAX_ROWS
        return format_table(rows) + (f"\n... and {more} more in p_values" if more > 0 else "")


def predictive(
    key: Any,
    model: Model,
    observed: Any,
    result: Result | None = None,
    *,
    statistic: Callable[[Any], Any] | None = None,
    num_simulations: int = 1000,
) -> Predictive:
    """A predictive check: of the prior or, given a `result`, of that posterior.

    `statistic(data)` returns an array or a dict of them. It defaults to the model's summary, but
    one that the fit has not seen is a sterner test.
    """
    seed, total = as_seed(key), as_count("num_simulations", num_simulations, 2)
    problem = problem_of(model, seed.impl)
    problem.observe(observed)
    function = statistic or model.summary or flatten

    def named(data: Any) -> dict[str, Any]:
        value = function(data)
        return (
            {str(k): v for k, v in value.items()}
            if isinstance(value, dict)
            else {"s": flatten(value)}
        )

    own = named(as_data(observed, problem.data_shape, flattened=model.summary is None))
    seen = {
        k: float(v[0])
        for k, v in scalar_columns({k: np.asarray(v)[None] for k, v in own.items()}).items()
    }
    if not np.isfinite(list(seen.values())).all():
        raise ValueError("the statistic is NaN or infinite on the observed data")
    _, data, _ = predictive_pairs(seed, model, result, total)
    values = jax.jit(lambda data: jax.lax.map(named, data, batch_size=256))(data)
    columns = scalar_columns({name: np.asarray(values[name], float) for name in own})
    if list(columns) != list(seen):
        raise ValueError("the statistic has different shapes on observed and simulated data")
    valid = np.isfinite(list(columns.values())).all(axis=0)
    if not valid.any():
        raise SamplingError("the statistic is NaN or infinite on every simulation")
    if failed := total - int(valid.sum()):
        warn(f"{failed:,} of {total:,} simulations gave NaN or infinity and were left out")
    columns = {label: x[valid] for label, x in columns.items()}

    def p_value(x: np.ndarray, value: float) -> float:
        tail = min((x <= value).sum(), (x >= value).sum())
        return min(1.0, float(2 * (tail + 1) / (len(x) + 1)))

    return Predictive(
        data=jax.tree.map(lambda x: x[valid], data),
        simulated=columns,
        observed=seen,
        p_values={label: p_value(x, seen[label]) for label, x in columns.items()},
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The outcome of `goodness_of_fit`.

    Attributes:
        p_value: The share of data sets from the model that are as isolated as the observed one.
        statistic: The observed summary's mean distance to its nearest simulations.
        null: The same for data sets from the model.
    """

    p_value: float
    statistic: float
    null: np.ndarray

    def __repr__(self) -> str:
        return (
            f"goodness of fit: p = {self.p_value:.3g} (distance to the nearest simulations "
            f"{self.statistic:.3g}; usually {np.median(self.null):.3g})"
        )


def goodness_of_fit(
    key: Any, model: Model, observed: Any, *, num_simulations: int = 10_000, progress: bool = True
) -> Fit:
    """Test whether the model, under its prior, can produce the observed summaries.

    The p-value is exact for data from the model. Below 0.01, it also warns.
    """
    total = as_count("num_simulations", num_simulations, 400)
    summary = problem_of(model, as_seed(key).impl).observe(observed)
    rows = simulate(key, model, num_simulations=total, progress=progress).summaries
    if len(rows) < 400:
        raise SamplingError(f"only {len(rows)} simulations were valid; raise num_simulations")
    own, null = isolation(rows, summary, min(len(rows) // 3, 2000))
    p_value = float(((null >= own).sum() + 1) / (len(null) + 1))
    if p_value < 0.01:
        warn(
            f"the model hardly ever produces summaries like the observed ones (p = {p_value:.2g}), "
            "so its posterior means little; widen the prior or change the model"
        )
    return Fit(p_value=p_value, statistic=own, null=null)
