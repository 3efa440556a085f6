"""The warning that a run's closest simulations are unlike the observed data."""

import numpy as np

from jaxabc.engine.problem import Problem
from jaxabc.errors import warn
from jaxabc.numerics.outliers import is_outside
from jaxabc.numerics.surprise import MIN_ROWS, Surprise, surprise_of
from jaxabc.types import Observed, Summaries

SAMPLE = (1500, 2**19)  # at most so many simulations, and numbers, are looked at
PROBES = 4  # simulations in which an entry is changed, to see whether the distance notices
MAX_PROBED = 512  # entries


def _counted(problem: Problem, summaries: Summaries, observed: Observed) -> np.ndarray:
    """Which entries the model's distance takes notice of."""
    distance, size = problem.model.distance, len(observed)
    if own := getattr(distance, "_counted", None):
        return np.asarray(own(summaries, observed))
    if distance is None or problem.fitted or size > MAX_PROBED:
        return np.ones(size, bool)
    # Starting from the observed summary too shows the entries that a maximum would hide.
    rows = np.vstack([summaries[:PROBES], observed])[:, None]
    steps = np.vstack([np.zeros(size), np.diag(10 * summaries.std(axis=0) + abs(observed) + 1)])
    moved = (rows + steps).reshape(-1, size).astype(summaries.dtype)
    distances = problem.measure(problem.neutral, moved, observed).reshape(len(rows), -1)
    return ~(distances[:, 1:] == distances[:, :1]).all(axis=0)


def _misfit(summaries: Summaries, observed: Observed) -> Surprise | None:
    outside = is_outside(summaries, observed)
    if len(observed) < 3 and not outside:  # so few cannot hide an outlier among them
        return None
    most = max(min(SAMPLE[0], SAMPLE[1] // len(observed)), 4 * MIN_ROWS)
    sample = summaries[:: -(-len(summaries) // most)]
    distinct = np.unique(sample, axis=0)  # a chain repeats its states, which would seem usual
    found = surprise_of(distinct if len(distinct) >= MIN_ROWS else sample, observed)
    return found if outside or len(found.outliers) else None


def warn_of_misfit(problem: Problem, summaries: Summaries, observed: Observed) -> None:
    """Warn if the observed summaries stand out among the accepted ones, and name the worst."""
    if len(summaries) < MIN_ROWS or not (found := _misfit(summaries, observed)):
        return
    if not (counted := _counted(problem, summaries, observed)).all():
        found = _misfit(summaries[:, counted], observed[counted]) if counted.any() else None
    if not found:
        return
    warn(
        "the observed summaries lie outside the cloud of the simulations closest to them, most of "
        f"all {found.where(np.array(problem.labels)[counted].tolist())}. So the model seems unable "
        "to produce these data, and this posterior means little; see checks.misfit, and widen the "
        f"prior, change the model or use distances.Robust(){problem.model._advice}"
    )
