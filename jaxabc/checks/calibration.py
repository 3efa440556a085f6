"""Simulation-based calibration: does a sampler recover parameters that are known?"""

import functools
import inspect
import operator
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias, cast

import jax
import numpy as np
from scipy.stats import kstest

from jaxabc.compiling.freshness import held
from jaxabc.docstrings import with_shared_arguments
from jaxabc.errors import JaxabcWarning, SamplingError, as_count, warn
from jaxabc.inference.estimator import Estimator
from jaxabc.model import Model
from jaxabc.model.layout import columns_of
from jaxabc.numerics.keys import Seed, as_seed
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.reasons import INTERRUPTED
from jaxabc.result import Result
from jaxabc.runtime.progress import progress_bar
from jaxabc.samplers.datasets import predictive_pairs
from jaxabc.samplers.pmc.api import pmc
from jaxabc.samplers.pmc.sweeping import sweep_members
from jaxabc.text import format_table
from jaxabc.types import Data, Key

_Outcome: TypeAlias = tuple[Result | Exception | None, list[str]]  # a run, and its warnings
ALARM = 0.01  # a p-value below it is called a failure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration:
    """The outcome of `calibrate`.

    Attributes:
        ranks: By scalar parameter and data set, the posterior's mass below the true value. They are
            uniform on (0, 1) if the posteriors are right.
        num_failed: Data sets for which the sampler returned nothing.
        num_simulations: Those of all the runs that returned.

    Example:
        >>> calibration = jaxabc.checks.calibrate(0, model, num_datasets=10, epsilon=[2, 0.5])
        >>> calibration.ranks["theta"].shape
        (10,)
    """

    ranks: dict[str, np.ndarray]
    num_failed: int
    num_simulations: int

    def coverage(self, level: float) -> dict[str, float]:
        """How often the central interval of this level held the true value.

        Args:
            level: Such as 0.9.

        Returns:
            That share of the data sets, by scalar parameter.
        """
        return {k: float(np.mean(abs(2 * r - 1) <= level)) for k, r in self.ranks.items()}

    def _tests(self) -> list[tuple[float, float]]:
        """Each test's statistic and p-value."""
        # A posterior that is too narrow or too wide shows best in the folded ranks.
        return [kstest(x, "uniform")[:2] for r in self.ranks.values() for x in (r, abs(2 * r - 1))]

    @property
    def statistic(self) -> float:
        """The largest Kolmogorov-Smirnov distance of any ranks, or folded ranks, from uniform."""
        return float(max(statistic for statistic, _ in self._tests()))

    @property
    def p_value(self) -> float:
        """One p-value for all parameters together, by Bonferroni's bound."""
        tests = self._tests()
        return float(min(1, len(tests) * min(p for _, p in tests)))

    def __repr__(self) -> str:
        levels = {level: self.coverage(level) for level in (0.5, 0.9, 0.95)}
        rows = [["coverage", *(f"{level:.0%}" for level in levels)]]
        rows += [[name, *(f"{c[name]:.1%}" for c in levels.values())] for name in self.ranks]
        verdict = "NOT calibrated" if self.p_value < ALARM else "no sign of miscalibration"
        count = len(next(iter(self.ranks.values())))
        return (
            f"{count} data sets: KS distance {self.statistic:.3f}, p = {self.p_value:.2g}, "
            f"{verdict}\n{format_table(rows)}"
        )


@with_shared_arguments()
@with_usual_promotion
def calibrate(
    key: Key,
    model: Model,
    sampler: Callable[..., Result] | Estimator = pmc,
    *,
    num_datasets: int = 200,
    progress: bool = True,
    **options: object,
) -> Calibration:
    """Test a sampler on data sets whose parameters are known: simulation-based calibration.

    Each data set is simulated from the prior, and its true parameters are ranked in the sampler's
    posterior. If the posteriors are right, the ranks are uniform. A wide tolerance shows as
    intervals that cover too often. Passing does not show that the summaries are informative, since
    the prior itself is calibrated.

    Args:
        sampler: It is called as `sampler(key, model, data, **options)`, and compiled once. `pmc`
            runs as a `sweep`. An `Estimator` may stand in for it.
        num_datasets: How many to test on.
        **options: For the sampler.

    Returns:
        A `Calibration`, to print or to give to `plots.ranks` and `plots.coverage`.

    Raises:
        SamplingError: If the sampler fails on nearly every data set.

    Example:
        >>> calibration = jaxabc.checks.calibrate(0, model, num_datasets=10, epsilon=[2, 0.5])
        >>> calibration.p_value > 0.001
        True

    References:
        Talts, Betancourt, Simpson, Vehtari and Gelman (2018). Validating Bayesian inference
        algorithms with simulation-based calibration. arXiv:1804.06788.
    """
    seed, total = as_seed(key), as_count("num_datasets", num_datasets, 2)
    if isinstance(estimator := sampler, Estimator):
        model = estimator._for(model)

        def sampler(key: Key, model: Model, observed: Data, num_draws: int = 1000) -> Result:
            return cast(Result, estimator(key, observed, num_draws=num_draws))

    if not callable(sampler):
        raise TypeError(f"sampler must be a function (key, model, observed), not {sampler!r}")
    if options.get("checkpoint") is not None:
        raise ValueError("one checkpoint cannot serve many data sets; leave it out")
    if "progress" in inspect.signature(sampler).parameters:
        options["progress"] = False
    theta, data, _ = predictive_pairs(seed, model, None, total)
    truths, rng = columns_of(theta), seed.generator()
    ranks: dict[str, list[float]] = {name: [] for name in truths}
    count, spent, failures, notes = len(jax.tree.leaves(data)[0]), 0, [], list[str]()
    observed = [jax.tree.map(operator.itemgetter(index), data) for index in range(count)]
    if sampler is pmc and jax.process_count() == 1:
        members = sweep_members(seed, model, observed, None, progress, options)
        runs: Iterable[_Outcome] = [(member.outcome, member.warnings) for member in members]
    else:
        bound = functools.partial(cast(Callable[..., Result], sampler), **options)
        runs = _in_turn(seed, bound, model, observed, progress)
    for index, (result, said) in enumerate(runs):
        if isinstance(result, SamplingError):
            failures.append(result)
        elif isinstance(result, Exception):
            raise result
        elif result is not None and result.stop_reason != INTERRUPTED:
            spent, notes = spent + result.num_simulations, notes + said[:1]
            for name, draws in columns_of(result.particles).items():
                if name not in truths:
                    raise ValueError(f"the sampler returned {name!r}, which is not in the prior")
                ranks[name].append(_rank(rng, draws, result.weights, truths[name][index]))
    done = max(map(len, ranks.values()))
    if done + len(failures) < count:
        if done < 2:
            raise KeyboardInterrupt
        warn(f"stopped early by Ctrl-C. Returning {done} data sets")
    if done < 2:
        raise SamplingError(
            f"the sampler failed on {len(failures)} of {count} data sets: {failures[:1]}"
        )
    if failures:
        warn(f"{len(failures)} of {count} runs failed and have no rank; the first: {failures[0]}")
    if notes:
        warn(f"{len(notes)} of {count} runs warned; the first: {notes[0]}")
    found = {name: np.array(values) for name, values in ranks.items() if values}
    return Calibration(ranks=found, num_failed=len(failures), num_simulations=spent)


def _in_turn(
    seed: Seed,
    sampler: Callable[[Key, Model, Data], Result],
    model: Model,
    observed: Sequence[Data],
    progress: bool,
) -> Iterator[_Outcome]:
    """Run one inference after another. Ctrl-C keeps those that have finished."""
    with held(), progress_bar(progress) as show:
        for index, data in enumerate(observed):
            outcome: Result | SamplingError
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", JaxabcWarning)
                try:
                    outcome = sampler(seed.child(index + 1), model, data)
                except SamplingError as error:
                    outcome = error
                except KeyboardInterrupt:
                    return
            if isinstance(outcome, Result) and outcome.stop_reason == INTERRUPTED:
                return
            yield outcome, [str(warning.message) for warning in caught]
            show("calibrating", (index + 1) / len(observed))


def _rank(rng: np.random.Generator, draws: np.ndarray, weights: np.ndarray, truth: float) -> float:
    """The true value counts as one more draw, and ties are broken at random."""
    own = 1 / len(weights)
    below, tied = weights[draws < truth].sum(), weights[draws == truth].sum()
    return float((below + rng.random() * (tied + own)) / (1 + own))
