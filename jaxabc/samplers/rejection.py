"""Rejection sampling (Pritchard et al. 1999)."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, cast

import jax
import numpy as np

from jaxabc.docstrings import with_shared_arguments
from jaxabc.engine.core import Draws, Stage, Tally
from jaxabc.engine.problem import Problem
from jaxabc.engine.ties import Ties
from jaxabc.errors import SamplingError, as_count, as_fraction, as_tolerance, warn
from jaxabc.model import Model
from jaxabc.model.layout import take
from jaxabc.model.noise import IMPOSSIBLE, Score
from jaxabc.numerics.keys import Purpose, Seed, as_seed
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.numerics.weights import effective_size, normalise
from jaxabc.reasons import Reason, Stop, table_used
from jaxabc.result import Result, Table
from jaxabc.result.blur import record_blur
from jaxabc.result.records import Generation
from jaxabc.result.result import result_of
from jaxabc.runtime.buffers import tally_of
from jaxabc.runtime.checkpoint import Checkpoint, coordinates_of, stored_run
from jaxabc.runtime.driver import Driver, check_resolution
from jaxabc.runtime.misfit import warn_of_misfit
from jaxabc.runtime.run import Run
from jaxabc.samplers.exact import Priority, warn_of_residuals
from jaxabc.samplers.posing import Posed, pose, pose_exactly
from jaxabc.samplers.regressed import Params, Regressed
from jaxabc.samplers.tables import build_for_stream
from jaxabc.types import Data, DeviceChoice, Key, Particles, PathLike, Tree

# z, summaries, distances and tickets. A table's rows have their places for z, and no tickets.
Kept = tuple[np.ndarray, ...]
MIN_ESS = 50  # of weighted rows; fewer give no interval worth reading


def _rows(draws: Draws) -> Kept:
    return draws.z, draws.summaries, draws.distances, draws.tickets


def _closest(
    parts: list[Kept], count: int | None, epsilon: float, ties: Ties
) -> tuple[Kept, float]:
    """The rows within `epsilon`, lowered to keep `count`, and that tolerance.

    Ties are all kept: any part of them would be a sample from no tolerance's target.
    """
    rows = tuple(map(np.concatenate, zip(*parts)))
    distances = ties.merged(np.where(np.isfinite(rows[2]), rows[2], np.nan), epsilon)
    if count is not None and np.isfinite(distances).sum() >= count:
        epsilon = min(epsilon, float(np.partition(distances, count - 1)[count - 1]))
    keep = distances <= ties.limit(epsilon)
    rows = *rows[:2], np.minimum(distances, epsilon), *rows[3:]
    return tuple(column[keep] for column in rows), epsilon


def _fit_distance(
    problem: Problem, seed: Seed, rows: Kept, observed: np.ndarray
) -> tuple[Tree, Kept]:
    """Fit the distance, if it needs that, on the first rows; then measure them all."""
    (z, summaries), metric = rows[:2], problem.neutral
    if problem.fitted is not None and len(z) > 1:
        head = slice(problem.num_pilot)
        metric = problem.fit_distance(metric, z[head], summaries[head], observed, seed.generator())
    return metric, (z, summaries, problem.measure(metric, summaries, observed), *rows[3:])


def _result(
    problem: Problem,
    observed: np.ndarray,
    particles: Particles,
    rows: Kept,
    epsilon: float,
    counts: tuple[int, int],
    reason: str,
    weights: np.ndarray | None = None,
) -> Result:
    weights = (
        np.full(len(rows[0]), 1 / len(rows[0])) if weights is None else weights / weights.sum()
    )
    generation = Generation(
        particles=particles,
        weights=weights,
        distances=rows[2],
        epsilon=epsilon if math.isfinite(epsilon) else float(rows[2].max()),
        ess=effective_size(weights),
        num_simulations=counts[0],
        acceptance_rate=len(weights) / counts[0],
    )
    return result_of(
        problem.model,
        problem.prior.described,
        generation,
        rows[1],
        observed,
        method="rejection",
        stop_reason=reason,
        num_invalid=counts[1],
    )


def _nothing_within(epsilon: float, total: int, closest: float) -> SamplingError:
    return SamplingError(
        f"none of {total:,} simulations came within {epsilon:g}; the smallest distance seen was "
        f"{closest:.6g}. Raise epsilon or num_simulations, or give a quantile"
    )


@with_shared_arguments()
@with_usual_promotion
def rejection(
    key: Key,
    model: Model,
    observed: Data,
    *,
    num_simulations: int | None = None,
    quantile: float | None = None,
    epsilon: float | None = None,
    table: Table | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: DeviceChoice = None,
    checkpoint: PathLike | None = None,
    same_model: bool = False,
    progress: bool = True,
) -> Result:
    """Keep the prior draws whose simulations fall closest to the data.

    Simulations are streamed, so memory is needed only for those that are kept. If the model has
    `noise`, and there is no `epsilon` or `table`, they are an exact weighted sample. With no
    `epsilon` and no distance in the model, the distance is fitted to the first simulations, as in
    `pmc`.

    Args:
        num_simulations: How many to run. Default: 100,000. A fitted distance uses the first of them
            as its pilot.
        quantile: The share to keep, with all that tie with the last. Default: 0.01.
        epsilon: A tolerance, in place of `quantile`.
        table: Simulations from `jaxabc.simulate` or `Table.from_arrays`, in place of new ones.

    Returns:
        A `Result`.

    Raises:
        SamplingError: If no simulation comes within `epsilon`, or all of them fail.

    Example:
        >>> result = jaxabc.rejection(0, model, 2.0, num_simulations=50_000, quantile=0.02)
        >>> round(result.summary()["theta"]["mean"])
        1

    References:
        Pritchard, Seielstad, Perez-Lezaun and Feldman (1999). Population growth of human Y
        chromosomes. Molecular Biology and Evolution 16.

        Wilkinson (2013). Approximate Bayesian computation (ABC) gives exact results under the
        assumption of model error. Statistical Applications in Genetics and Molecular Biology 12.
    """
    seed = as_seed(key)
    level, settings = coordinates_of(checkpoint, "flat"), dict[str, object]()
    if exact := bool(getattr(model, "noise", None)) and epsilon is None and table is None:
        posed, settings["observed data"] = pose_exactly(
            model, seed.impl, observed, level, Priority()
        )
    else:
        posed = pose(model, seed.impl, observed, level, table, simulates=False)
    # A checkpoint goes on with the distance that it began with.
    stored = stored_run(checkpoint)
    tuned = epsilon is None and not exact and model.distance is None
    settings["tuning"] = tuned = tuned and (not stored or bool(stored["settings"].get("tuning")))
    if tuned:
        posed = posed.tuned()
    problem, observed, summary, table = posed
    if quantile is not None and epsilon is not None:
        raise ValueError("give quantile or epsilon, not both")
    tolerance, share = math.inf, None
    if epsilon is None:
        share = as_fraction("quantile", 0.01 if quantile is None else quantile, allow_one=True)
    else:
        tolerance = as_tolerance("epsilon", epsilon)
        check_resolution(problem, summary, tolerance)
    if table is not None:
        if num_simulations is not None or checkpoint is not None:
            raise ValueError(
                "a table has its simulations; leave out num_simulations and checkpoint"
            )
        return _from_table(posed, seed, table, share, tolerance)
    total = as_count("num_simulations", 100_000 if num_simulations is None else num_simulations)
    driver = Driver(
        problem, devices, progress=progress, max_seconds=max_seconds, uses_density=False
    )
    # A quantile's tolerance depends on the total, so only a run by epsilon can be extended.
    settings |= {
        "sampler": "rejection",
        "quantile": share,
        "epsilon": None if share else tolerance,
        "num_simulations": total if share else None,
    }
    saved = Checkpoint(
        checkpoint, driver, seed, (observed, summary), settings, same_model=same_model
    )
    build_for_stream(driver, total, _count(share, total) or 0, batch_size)
    return (_Weighted if exact else _Stream)(
        driver, seed, posed, total, share, tolerance, saved
    ).run()


def _count(share: float | None, total: int) -> int | None:
    return None if share is None else max(1, round(share * total))


def _from_table(
    posed: Posed, seed: Seed, table: Table, share: float | None, epsilon: float
) -> Result:
    problem, observed = posed.problem, posed.summary
    total, summaries = table.num_simulations, table.summaries.astype(problem.dtype, copy=False)
    head = take(table.particles, np.arange(min(max(problem.num_pilot, 1), len(summaries))))
    z = problem.prior.points(head, seed.generator(1)) if problem.fitted else summaries[:0]
    metric, (_, _, distances) = _fit_distance(problem, seed, (z, summaries), observed)
    every = np.arange(len(summaries)), summaries, distances
    rows, epsilon = _closest([every], _count(share, total), epsilon, posed.ties(metric))
    if not len(rows[0]):
        raise _nothing_within(epsilon, total, float(np.fmin.reduce(distances)))
    warn_of_misfit(problem, rows[1], observed)
    kept, counts = table._take(rows[0]), (total, total - len(summaries))
    particles, reason = problem.prior.completed(kept.particles), str(table_used(total))
    given = problem, observed, particles, rows, epsilon, counts, reason
    result = _result(*given, kept._weights)
    # Keys give other draws in another precision.
    if kept._trail and table.summaries.dtype == problem.dtype:
        # They are of the table's kind, whatever this call's key is.
        trail = problem.trail(kept._trail.tickets)._replace(impl=kept._trail.impl)
        result = dataclasses.replace(result, _trail=trail)
    if result.ess < min(MIN_ESS, len(result.weights) / 2):
        warn(
            f"the effective sample size (ESS) is only {result.ess:.1f}, as the table's proposal "
            "seldom visits this posterior; simulate from a wider one"
        )
    _describe(result, problem, metric)
    record_blur(result, _Stream.remedy)
    return result


def _describe(result: Result, problem: Problem, metric: Tree) -> None:
    if isinstance(problem.fitted, Regressed):
        result.info["choices"] = problem.fitted.describe(cast(Params, metric))


class _Stream(Run):
    remedy = (
        "pass the result to jaxabc.adjust, keep a smaller share of more simulations, or use pmc"
    )

    def __init__(
        self,
        driver: Driver,
        seed: Seed,
        posed: Posed,
        total: int,
        share: float | None,
        epsilon: float,
        saved: Checkpoint,
    ) -> None:
        super().__init__(seed, posed.summary, driver, saved)
        self._posed = posed
        self.total, self.share, self.epsilon = total, share, epsilon
        self.metric: Tree | None = None if self.problem.fitted else ()  # None until it is fitted
        empty = driver.engine.empty(rows=0)
        self.parts, self.tally = [_rows(empty.accepted.take(slice(0)))], empty.tally

    def _stage(self) -> Stage:
        epsilon, metric = (
            (math.inf, self.problem.neutral) if self.metric is None else (self.epsilon, self.metric)
        )
        stream = self.seed.stream(Purpose.TABLE)
        return self.driver.stage(stream, epsilon, self.observed, metric, None, self._ties)

    @property
    def _ties(self) -> Ties:
        return self._posed.ties(self.problem.neutral if self.metric is None else self.metric)

    def extent(self) -> str:
        return f"what {self.driver.ledger.spent:,} simulations gave"

    def sample(self) -> Reason:
        count = _count(self.share, self.total)
        pieces = self.driver.stream(self._stage, self.total, "rejection", self.tally, exact=True)
        for draws, buffers in pieces:
            self.parts, self.tally = [*self.parts, _rows(draws)], tally_of(buffers)
            held = sum(len(part[0]) for part in self.parts)
            finished = self.tally.simulations >= self.total
            if self.metric is None and (finished or held >= self.problem.num_pilot):
                rows, _ = _closest(self.parts, None, math.inf, self._ties)
                metric, rows = _fit_distance(self.problem, self.seed, rows, self.observed)
                closest = np.fmin.reduce(rows[2], initial=np.inf)
                self.metric, self.parts, self.tally = (
                    metric,
                    [rows],
                    self.tally._replace(closest=closest),
                )
            if self.metric is not None and count and held > 1.2 * max(count, len(self.parts[0][0])):
                rows, epsilon = _closest(self.parts, count, self.epsilon, self._ties)
                self.parts, self.epsilon = [rows], epsilon
            self.save()
        self.driver.check_valid(self.tally, 1)
        reason = Stop.NUM_SIMULATIONS.because(f"all {self.total:,} simulations were run")
        if self.result(reason) is None:
            raise _nothing_within(self.epsilon, self.total, float(self.tally.closest))
        return reason

    def result(self, reason: str) -> Result | None:
        done = min(self.tally.simulations, self.total)
        rows, epsilon = _closest(self.parts, _count(self.share, done), self.epsilon, self._ties)
        if self.metric is None or not len(rows[0]):
            return None
        counts = self.driver.ledger.counts
        particles = self.problem.prior.particles(rows[0])
        given = self.problem, self.observed, particles, rows, epsilon, counts, reason
        result = dataclasses.replace(_result(*given), _trail=self.problem.trail(rows[3]))
        _describe(result, self.problem, self.metric)
        return result

    def pack(self) -> Mapping[str, object]:
        return {
            "rows": _closest(self.parts, None, math.inf, self._ties)[0],
            "tally": self.tally._replace(closest=np.asarray(self.tally.closest)),
            "epsilon": self.epsilon,
            "total": self.total,
            "metric": None if self.metric is None else jax.tree.leaves(self.metric),
        }

    def resume(self, state: dict[str, Any]) -> None:
        self.parts, self.tally, self.epsilon = (
            [state["rows"]],
            Tally(*state["tally"]),
            state["epsilon"],
        )
        # A last batch is rounded up to the devices, and its surplus rows were dropped.
        done = min(self.tally.simulations, state["total"])
        if done >= self.total + state.get("surplus", 0) + 1:
            raise self.saved.refusal(f"it holds {done:,} simulations already")
        self.tally.counters[0] = divmod(done, 2**32)
        if state["metric"] is not None:
            self.metric = self.problem.metric_from(state["metric"])


class _Weighted(_Stream):
    """Under known noise, the rows of highest priority are accepted at c = exp(-ε)."""

    def result(self, reason: str) -> Result | None:
        if (result := super().result(reason)) is None:
            return None
        logs = Score.of(result.summaries).log_likelihood.astype(float)
        # With every row kept, or every possible one, none was thinned.
        whole = len(logs) >= result.num_simulations - result.num_invalid
        weights = normalise(logs if whole else np.maximum(logs, -result.epsilon))
        zeros, ess = np.zeros(len(logs)), effective_size(weights)
        last = dataclasses.replace(
            result.generations[0], weights=weights, distances=zeros, epsilon=0.0, ess=ess
        )
        return dataclasses.replace(
            result, **vars(last), generations=(last,), info={"temperature": 1.0}
        )

    def check_fit(self, result: Result) -> None:
        if Score.of(result.summaries).log_likelihood.max() < IMPOSSIBLE / 2:
            raise SamplingError("the noise gives the data no chance under any simulation; use pmc")
        if result.ess < min(MIN_ESS, len(result.weights) / 2):
            warn(
                f"the effective sample size (ESS) is only {result.ess:.1f}, as the prior is much "
                "wider than the posterior; use pmc, or more simulations"
            )
        else:
            warn_of_residuals(self.problem, result)
