"""Model choice without a tolerance: a classifier learns to tell the models' simulations apart."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import logsumexp, softmax
from scipy.stats import rankdata

from jaxabc.checks.nearby import Weighted
from jaxabc.engine.problem import Problem
from jaxabc.errors import SamplingError, warn
from jaxabc.learning.classifier import FOLDS, classify
from jaxabc.learning.features import read_in_blocks
from jaxabc.learning.structure import MAX_FLAT, structures_of
from jaxabc.numerics.outliers import is_outside
from jaxabc.numerics.weights import effective_size
from jaxabc.types import Observed, Summaries

MIN_ROWS = 50
SHELLS = 100  # about so many distances from the data are told apart


class Classification(NamedTuple):
    log_evidence: np.ndarray  # up to a constant
    errors: np.ndarray  # its standard errors
    resolution: float  # the least probability that the simulations like the data could show
    confusion: np.ndarray  # by true model, the shares that were given to each
    error_rate: float
    local_error_rate: float


def _features(problem: Problem, rows: Summaries) -> Summaries:
    """Raw samples, series and grids are read by their structure."""
    if not problem.is_raw:
        return rows
    structures = [structures_of(leaf.shape)[-1] for leaf in jax.tree.leaves(problem.data_shape)]
    if all(structure.kind == "flat" for structure in structures):
        return rows
    found = read_in_blocks(structures, problem.filled(rows))
    return np.hstack([found, rows]) if rows.shape[1] <= MAX_FLAT // 16 else found


def _focus(rows: Summaries, query: Observed, weights: np.ndarray) -> np.ndarray:
    """Factors under which rows near the query weigh as much, on average, as those far from it."""
    ranks = rankdata(abs(rows - query), axis=0) / len(rows)
    order = np.argsort(np.log(ranks + 1 / SHELLS).sum(axis=1), kind="stable")
    means = uniform_filter1d(weights[order], max(len(rows) // SHELLS, MIN_ROWS))
    return 1 / np.maximum(means, weights[order] / MIN_ROWS + 1e-300)[np.argsort(order)]


def compare(
    rng: np.random.Generator,
    problem: Problem,
    observed: Observed,
    tables: Sequence[Weighted],
    odds: np.ndarray,
    report: Callable[[float], None],
) -> Classification:
    counts = [len(table.summaries) for table in tables]
    if min(counts) < MIN_ROWS:
        raise SamplingError(
            f"each model needs {MIN_ROWS} valid simulations, but they have {counts}"
        )
    rows = np.vstack([_features(problem, table.summaries) for table in tables])
    labels, query = np.repeat(np.arange(len(tables)), counts), _features(problem, observed[None])[0]
    exact, importance = (np.concatenate(x) for x in list(zip(*tables))[1:])
    # A factor that depends on the data alone changes no probability of a model given the data.
    focused = exact if importance.all() else exact * _focus(rows, query, exact)
    held, members = classify(rng, rows, labels, focused, query, report)
    if is_outside(rows, query, rows=6000):
        warn(
            "the observed summaries lie outside the simulations of every model, so these "
            "probabilities are an extrapolation, and all the models may be wrong"
        )
    logs = logsumexp(members, axis=0) - np.log(FOLDS)
    chosen, weights = (held + np.log(odds)).argmax(axis=1), importance * odds[labels]
    confusion = np.array(
        [
            np.bincount(chosen[own], importance[own], len(odds)) / importance[own].sum()
            for own in (labels == np.arange(len(odds))[:, None])
        ]
    )
    gaps = np.linalg.norm(np.exp(held / 2) - np.exp(logs / 2), axis=1)
    near = np.argsort(gaps, kind="stable")[: int(np.clip(len(gaps) // 20, MIN_ROWS, 2000))]
    best = softmax(logs + np.log(odds)).argmax()
    return Classification(
        logs,
        # Each network leaves out one fold, so this is the jackknife's error.
        members.std(axis=0) * np.sqrt(FOLDS - 1),
        1 / effective_size(focused[near]),
        confusion,
        float(np.average(chosen != labels, weights=weights)),
        float(np.average(labels[near] != best, weights=(focused * odds[labels])[near])),
    )
