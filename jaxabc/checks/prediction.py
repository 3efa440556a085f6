"""Prior and posterior predictive checks."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np

from jaxabc.compiling.freshness import afresh
from jaxabc.compiling.programs import shared
from jaxabc.distances import flatten
from jaxabc.docstrings import with_shared_arguments
from jaxabc.errors import SamplingError, as_count, warn
from jaxabc.model import Model
from jaxabc.model.definition import Summary
from jaxabc.model.layout import scalar_columns
from jaxabc.numerics.keys import as_seed
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.result import Result
from jaxabc.samplers.datasets import predictive_pairs
from jaxabc.samplers.posing import pose, shortened
from jaxabc.text import MAX_ROWS, format_table
from jaxabc.types import Data, Key


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Predictive:
    """Simulated statistics beside the observed ones, by label.

    Attributes:
        data: The simulated data sets, with a leading axis.
        simulated: Each statistic's value in each of them.
        observed: Its value in the observed data.
        p_values: Twice the share of simulations in the nearer tail, the observed value included.

    Example:
        >>> check = jaxabc.checks.predictive(0, model, 2.0)
        >>> check.data.shape
        (1000,)
    """

    data: Data
    simulated: dict[str, np.ndarray]
    observed: dict[str, float]
    p_values: dict[str, float]

    @property
    def _worst_first(self) -> list[str]:
        return sorted(self.p_values, key=self.p_values.__getitem__)

    def __repr__(self) -> str:
        rows = [["", "observed", "2.5%", "median", "97.5%", "p"]]
        for label in self._worst_first[:MAX_ROWS]:
            values = self.observed[label], *np.quantile(self.simulated[label], (0.025, 0.5, 0.975))
            rows.append([label, *(f"{v:.4g}" for v in values), f"{self.p_values[label]:.2g}"])
        more = len(self.simulated) - MAX_ROWS
        return format_table(rows) + (f"\n... and {more} more in p_values" if more > 0 else "")


def _by_path(value: object, name: str = "") -> Iterator[tuple[str, Data]]:
    """The arrays of nested dicts, in the user's order and named as in `arms.treated`."""
    if isinstance(value, dict):
        for key, part in value.items():
            yield from _by_path(part, f"{name}.{key}" if name else str(key))
    else:
        yield name, value if hasattr(value, "shape") else flatten(value).squeeze()


@with_shared_arguments()
@with_usual_promotion
def predictive(
    key: Key,
    model: Model,
    observed: Data,
    result: Result | None = None,
    *,
    statistic: Summary | None = None,
    num_simulations: int = 1000,
) -> Predictive:
    """Compare the observed data with data simulated from the prior, or from a posterior.

    Data that are shorter than the simulator's are compared with the start of each simulation.

    Args:
        result: The posterior to simulate from. Default: the prior.
        statistic: `statistic(data)` returns an array, or a dict of them. Default: the model's
            summary. One that the fit has not seen is a sterner test.
        num_simulations: How many data sets to simulate.

    Returns:
        A `Predictive`, to print or to give to `plots.predictive`.

    Example:
        >>> result = jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5])
        >>> check = jaxabc.checks.predictive(0, model, 2.0, result)
        >>> min(check.p_values.values()) > 0.05
        True

    References:
        Gelman, Meng and Stern (1996). Posterior predictive assessment of model fitness via realized
        discrepancies. Statistica Sinica 6.
    """
    seed, total = as_seed(key), as_count("num_simulations", num_simulations, 2)
    problem, observed, _, _ = pose(shortened(model, seed.impl, observed), seed.impl, observed)
    model, gaps = problem.model, problem.gaps

    def named(data: Data) -> dict[str, Data]:
        value = (
            statistic(gaps.blank(data) if gaps else data)
            if statistic
            else (model.summary or flatten)(data)
        )
        if not isinstance(value, dict):
            return {"s": flatten(value)}
        return dict(_by_path(value))

    own = afresh(named)(observed)
    seen = {
        k: float(v[0])
        for k, v in scalar_columns({k: np.asarray(v)[None] for k, v in own.items()}).items()
    }
    if not np.isfinite(list(seen.values())).all():
        raise ValueError("the statistic is NaN or infinite on the observed data")
    _, data, _ = predictive_pairs(seed, model, result, total)
    values = shared(lambda data: jax.lax.map(named, data, batch_size=256))(data)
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
