"""Where the observed data depart from the fitted model."""

from dataclasses import dataclass

import jax
import numpy as np
from scipy.special import chdtrc, ndtri

from jaxabc.compiling.programs import shared
from jaxabc.docstrings import with_shared_arguments
from jaxabc.engine.problem import Problem
from jaxabc.errors import SamplingError, as_count
from jaxabc.model import Model
from jaxabc.model.description import Description
from jaxabc.model.frames import is_frame, is_indexed
from jaxabc.numerics.keys import Seed, as_seed
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.numerics.surprise import JOINT_LEVEL, MIN_ROWS, Surprise, surprise_of
from jaxabc.result import Result
from jaxabc.samplers import filters
from jaxabc.samplers.datasets import predictive_pairs
from jaxabc.samplers.paths import Filtering, one_step_scores
from jaxabc.samplers.posing import pose, shortened
from jaxabc.text import format_table, printable
from jaxabc.types import Data, Key

SHOWN = 8
FALSE_ALARMS = 0.01


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Misfit:
    """The outcome of `misfit`.

    Attributes:
        z: How far each summary, or each value of raw data, lies from what the others predict, in
            SDs. It is positive if the observed one is too high, and NaN for a gap. It has the
            structure of the model's summary or, without one, of its data.
        by_label: The same numbers by their labels, the worst first.
        limit: The size of z that data from the model pass, anywhere, less than once in 100.
        p_value: Of a joint test of the entries within that limit, for a misfit that is spread out.
        outliers: The labels of the entries beyond the limit, the worst first. If `p_value` is below
            0.01, also those that are most to blame for that.

    Example:
        >>> result = jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5])
        >>> jaxabc.checks.misfit(0, model, 2.0, result).outliers
        []
    """

    z: Data
    by_label: dict[str, float]
    limit: float
    p_value: float
    outliers: list[str]
    _labels: list[str]  # in the order of the data
    _blamed: str  # the worst of the outliers, with their z

    def __repr__(self) -> str:
        count = sum(abs(z) > self.limit for z in self.by_label.values())
        rows = [[label, f"{z:+.1f}"] for label, z in list(self.by_label.items())[:SHOWN]]
        joint = f"Taken together, the {'other ' * bool(count)}entries "
        if self.p_value < JOINT_LEVEL:
            joint += f"do not fit (p = {self.p_value:.2g}), least of all {printable(self._blamed)}"
        else:
            joint += f"fit (p = {self.p_value:.2g})"
        return (
            f"{count or 'None'} of {len(self.by_label):,} entries {'lies' if count < 2 else 'lie'} "
            f"more than {self.limit:.1f} SDs from what the others predict. The worst:\n"
            f"{format_table([['', 'z'], *rows])}\n{joint}"
        )


def _labels(description: Description, observed: Data) -> list[str]:
    """Rows and columns are named as in the user's frame or series, if that is what they gave."""
    labels = []
    for field in description.fields:
        own = observed
        if field.name and (is_frame(observed) or isinstance(observed, dict)):
            own = observed.get(field.name)  # type: ignore[attr-defined]
        if not is_indexed(own) or getattr(own, "shape", None) != field.shape:
            return description.labels
        name = field.name or str(getattr(own, "name", None) or "") * (not is_frame(own))
        rows = own.index.astype(str)  # type: ignore[attr-defined]
        columns = own.columns if is_frame(own) else [name]  # type: ignore[attr-defined]
        labels += [f"{column}[{row}]" for row in rows for column in columns]
    return labels if len(set(labels)) == len(labels) else description.labels


@with_shared_arguments()
@with_usual_promotion
def misfit(
    key: Key, model: Model, observed: Data, result: Result, *, num_simulations: int = 4000
) -> Misfit:
    """Say which summaries, or which values of raw data, the fitted model cannot explain.

    It simulates from the posterior, and predicts each entry from the others by a regression among
    their normal scores. So it finds a value that is usual by itself, but not beside its neighbours.
    A joint test finds entries that are wrong together, though none stands out.

    For a `Markov` model that `pmc` would filter, the filter predicts each row from those before it.

    Args:
        result: The posterior to simulate from.
        num_simulations: How many data sets to simulate.

    Returns:
        A `Misfit`, to print or to give to `plots.misfit`.

    Example:
        >>> result = jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5])
        >>> bool(abs(jaxabc.checks.misfit(0, model, 2.0, result).z) < 2)
        True
    """
    seed, total = as_seed(key), as_count("num_simulations", num_simulations, 5 * MIN_ROWS)
    if not isinstance(result, Result):
        raise TypeError(f"result must be a jaxabc.Result, not {type(result).__name__}")
    if filters.is_filtered(model, seed.impl, observed):
        given = Filtering.of(seed, model, observed, result)
        z, problem = one_step_scores(given), given.problem
        limit = float(-ndtri(FALSE_ALARMS / 2 / np.isfinite(z).sum()))
        within = z[abs(z) <= limit]
        found = Surprise(z, limit, z, float(chdtrc(max(len(within), 1), within @ within)))
    else:
        problem, found = _by_regression(seed, model, observed, result, total)
    described, z = problem.compared, found.z
    labels = _labels(described, observed if problem.is_raw else None)
    order = np.argsort(-abs(z), kind="stable")[: (~np.isnan(z)).sum()]
    return Misfit(
        z=described.unflatten(z),
        by_label={labels[i]: float(z[i]) for i in order},
        limit=found.limit,
        p_value=found.p_value,
        outliers=[labels[i] for i in found.outliers],
        _labels=labels,
        _blamed=found.where(labels),
    )


def _by_regression(
    seed: Seed, model: Model, observed: Data, result: Result, total: int
) -> tuple[Problem, Surprise]:
    problem, _, summary, _ = pose(shortened(model, seed.impl, observed), seed.impl, observed)
    data = predictive_pairs(seed, problem.model, result, total)[1]
    rows = np.asarray(shared(lambda x: jax.lax.map(problem.summary_of, x, batch_size=256))(data))
    if len(rows) < MIN_ROWS:
        raise SamplingError(f"only {len(rows)} simulations were valid; raise num_simulations")
    found, both = surprise_of(rows, summary), np.full((2, problem.compared.size), np.nan)
    measured = slice(None) if problem.is_raw else problem.measured
    both[:, problem.measured] = found.z[measured], found.alone[measured]
    return problem, found._replace(z=both[0], alone=both[1])
