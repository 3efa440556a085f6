"""Rejection sampling (Pritchard et al. 1999), and the table of simulations behind it."""

import math
from typing import Any

import jax
import numpy as np

from jaxabc.archive import PathLike
from jaxabc.engine.core import Draws, Tally
from jaxabc.engine.cost import check_fits
from jaxabc.engine.problem import Problem, problem_of
from jaxabc.errors import SamplingError, as_count, as_fraction, as_tolerance, warn
from jaxabc.keys import Purpose, Seed, as_seed
from jaxabc.model import Model
from jaxabc.result import Result, Table, single_population
from jaxabc.samplers.checkpoint import PROBE_ROWS, RUNNING, Checkpoint
from jaxabc.samplers.driver import INTERRUPTED, Driver, Halt, check_resolution, fail, tally_of
from jaxabc.storage import check_same_parameters

# Rows: z, summaries and distances.
Rows = tuple[np.ndarray, ...]


def _rows(draws: Draws) -> Rows:
    return draws.z, draws.summaries, draws.distances


def _closest(parts: list[Rows], count: int | None, epsilon: float) -> tuple[Rows, float]:
    """The rows within `epsilon`, lowered to keep `count`, and that tolerance.

    Ties are all kept: any part of them would be a sample from no tolerance's target.
    """
    rows = tuple(map(np.concatenate, zip(*parts)))
    distances = np.where(np.isfinite(rows[2]), rows[2], np.nan)
    if count is not None and np.isfinite(distances).sum() >= count:
        epsilon = min(epsilon, float(np.partition(distances, count - 1)[count - 1]))
    return tuple(column[distances <= epsilon] for column in rows), epsilon


def _fit_distance(
    problem: Problem, seed: Seed, rows: Rows, observed: np.ndarray
) -> tuple[Any, Rows]:
    """Fit the distance, if it needs that, on the first rows; then measure them all."""
    (z, summaries), metric = rows[:2], problem.neutral
    if problem.fitted is not None and len(z) > 1:
        head = slice(int(problem.fitted.num_pilot))
        metric = problem.fit_distance(metric, z[head], summaries[head], observed, seed.generator())
    return metric, (z, summaries, problem.measure(metric, summaries, observed))


def _result(
    problem: Problem,
    observed: np.ndarray,
    rows: Rows,
    epsilon: float,
    counts: tuple[int, int],
    reason: str,
) -> Result:
    return single_population(
        problem.layout,
        rows[0],
        summaries=rows[1],
        distances=rows[2],
        observed_summary=observed,
        epsilon=epsilon if math.isfinite(epsilon) else float(rows[2].max()),
        num_simulations=counts[0],
        num_invalid=counts[1],
        acceptance_rate=len(rows[0]) / counts[0],
        stop_reason=reason,
        method="rejection",
        _model=problem.model,
    )


def _nothing_within(epsilon: float, total: int, closest: float) -> SamplingError:
    return SamplingError(
        f"none of {total:,} simulations came within {epsilon:g}; the smallest distance seen was "
        f"{closest:.6g}. Raise epsilon or num_simulations, or give a quantile"
    )


def rejection(
    key: Any,
    model: Model,
    observed: Any,
    *,
    num_simulations: int | None = None,
    quantile: float | None = None,
    epsilon: float | None = None,
    table: Table | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Result:
    """Keep the prior draws whose simulations fall closest to the data.

    Simulations are streamed, so memory is needed only for those that are kept.

    Args:
        num_simulations: How many to run. Default: 100,000. A fitted distance uses the first of
            them as its pilot.
        quantile: The share to keep, with all that tie with the last. Default: 0.01.
        epsilon: A tolerance, in place of `quantile`.
        table: Simulations from `jaxabc.simulate`, in place of new ones.

    The other options are those of `pmc`.
    """
    seed = as_seed(key)
    problem = problem_of(model, seed.impl)
    summary = problem.observe(observed)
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
        return _from_table(problem, seed, summary, table, share, tolerance)
    total = as_count("num_simulations", 100_000 if num_simulations is None else num_simulations)
    driver = Driver(problem, devices=devices, progress=progress, max_seconds=max_seconds)
    # A quantile's tolerance depends on the total, so only a run by epsilon can be extended.
    saved = Checkpoint(
        checkpoint,
        driver,
        seed,
        summary,
        sampler="rejection",
        quantile=share,
        epsilon=None if share else tolerance,
        num_simulations=total if share else None,
    )
    batch_size = saved.batch_size if batch_size is None else batch_size
    _build(driver, total, _count(share, total) or 0, batch_size, num_seen=PROBE_ROWS)
    return _Stream(driver, seed, summary, total, share, tolerance, saved).run()


def _count(share: float | None, total: int) -> int | None:
    return None if share is None else max(1, round(share * total))


def _build(driver: Driver, total: int, kept: int, batch_size: int | None, **options: Any) -> None:
    problem = driver.problem
    row_bytes = (problem.layout.width + problem.num_summaries + 1) * problem.dtype.itemsize
    check_fits(f"keeping {kept:,} simulations", kept, row_bytes, driver.devices)
    capacity = max(16, min(2**16, 2**24 // row_bytes))
    driver.build_engine(capacity, batch_size, min(total, 2**14), total=total, **options)


def _from_table(
    problem: Problem,
    seed: Seed,
    observed: np.ndarray,
    table: Table,
    share: float | None,
    epsilon: float,
) -> Result:
    if not isinstance(table, Table):
        raise TypeError(f"table must come from jaxabc.simulate, not be a {type(table).__name__}")
    check_same_parameters(table._layout, problem.layout, "the table")
    if table.summaries.shape[1] != problem.num_summaries:
        raise ValueError(
            f"the table has {table.summaries.shape[1]} summaries, but the model has "
            f"{problem.num_summaries}; pass the model that made it"
        )
    total, summaries = table.num_simulations, table.summaries.astype(problem.dtype, copy=False)
    _, every = _fit_distance(
        problem, seed, (table._layout.to_z(table.particles), summaries), observed
    )
    rows, epsilon = _closest([every], _count(share, total), epsilon)
    if not len(rows[0]):
        raise _nothing_within(epsilon, total, float(np.fmin.reduce(every[2])))
    reason = f"num_simulations: all {total:,} simulations of the table were used"
    return _result(problem, observed, rows, epsilon, (total, total - len(summaries)), reason)


class _Stream:
    def __init__(
        self,
        driver: Driver,
        seed: Seed,
        observed: np.ndarray,
        total: int,
        share: float | None,
        epsilon: float,
        saved: Checkpoint,
    ) -> None:
        self.driver, self.seed, self.observed, self.saved = driver, seed, observed, saved
        self.total, self.share, self.epsilon = total, share, epsilon
        self.problem = driver.problem
        self.metric: Any = None if self.problem.fitted else ()  # None until it is fitted
        empty = driver.engine.empty()
        self.parts, self.tally = [_rows(empty.accepted.take(slice(0)))], empty.tally

    def _stage(self) -> Any:
        waiting = self.metric is None
        epsilon, metric = (
            (math.inf, self.problem.neutral) if waiting else (self.epsilon, self.metric)
        )
        return self.driver.stage(
            self.seed.stream(Purpose.TABLE), epsilon, self.observed, metric, None
        )

    def run(self) -> Result:
        driver, reason = self.driver, f"num_simulations: all {self.total:,} simulations were run"
        with driver.session():
            self._resume()
            try:
                self._simulate()
            except (Halt, KeyboardInterrupt) as halt:
                reason = str(halt) if isinstance(halt, Halt) else INTERRUPTED
            finally:
                self.saved.save(lambda: self._snapshot(reason), now=True)
        result, early = self._result(reason), not reason.startswith("num_simulations")
        if result is None:
            closest = float(self.tally.closest)
            raise fail(reason) if early else _nothing_within(self.epsilon, self.total, closest)
        if early:
            warn(f"stopped early, on {reason}. Returning what {driver.spent:,} simulations gave")
        driver.report_invalid()
        return result

    def _simulate(self) -> None:
        count = _count(self.share, self.total)
        pieces = self.driver.stream(self._stage, self.total, "rejection", self.tally, exact=True)
        for draws, buffers in pieces:
            self.parts, self.tally = [*self.parts, _rows(draws)], tally_of(buffers)
            self.saved.remember(buffers)
            held = sum(len(part[0]) for part in self.parts)
            finished = self.tally.simulations >= self.total
            if self.metric is None and (finished or held >= self.problem.fitted.num_pilot):
                rows, _ = _closest(self.parts, None, math.inf)
                metric, rows = _fit_distance(self.problem, self.seed, rows, self.observed)
                closest = np.fmin.reduce(rows[2], initial=np.inf)
                self.metric, self.parts, self.tally = (
                    metric,
                    [rows],
                    self.tally._replace(closest=closest),
                )
            if self.metric is not None and count and held > 1.2 * max(count, len(self.parts[0][0])):
                rows, epsilon = _closest(self.parts, count, self.epsilon)
                self.parts, self.epsilon = [rows], epsilon
            self.saved.save(self._snapshot)
        self.driver.check_valid(self.tally, 1)

    def _result(self, reason: str) -> Result | None:
        done = min(self.tally.simulations, self.total)
        rows, epsilon = _closest(self.parts, _count(self.share, done), self.epsilon)
        if self.metric is None or not len(rows[0]):
            return None
        counts = self.driver.spent, self.driver.invalid
        return _result(self.problem, self.observed, rows, epsilon, counts, reason)

    def _snapshot(self, reason: str = RUNNING) -> tuple[Result | None, dict[str, Any]]:
        return self._result(reason), {
            "rows": _closest(self.parts, None, math.inf)[0],
            "tally": self.tally._replace(closest=np.asarray(self.tally.closest)),
            "epsilon": self.epsilon,
            "metric": None if self.metric is None else jax.tree.leaves(self.metric),
        }

    def _resume(self) -> None:
        if (state := self.saved.state) is None:
            return
        self.parts, self.tally, self.epsilon = (
            [state["rows"]],
            Tally(*state["tally"]),
            state["epsilon"],
        )
        if self.tally.simulations >= self.total + len(self.driver.devices):
            raise self.saved.refusal(f"it holds {self.tally.simulations:,} simulations already")
        if state["metric"] is not None:
            self.metric = self.problem.metric_from(state["metric"])
        self.saved.verify(self._stage())


def simulate(
    key: Any,
    model: Model,
    *,
    num_simulations: int,
    batch_size: int | None = None,
    devices: Any = None,
    progress: bool = True,
) -> Table:
    """Simulate from the prior and keep every summary, for `rejection(..., table=...)`.

    With the same key, these are the simulations that `rejection` runs.
    """
    seed, total = as_seed(key), as_count("num_simulations", num_simulations)
    problem = problem_of(model, seed.impl)
    driver = Driver(problem, devices=devices, progress=progress)
    _build(driver, total, total, batch_size, measures=False)
    stage, parts = driver.stage(seed.stream(Purpose.TABLE), math.inf, (), (), None), []
    with driver.session():
        try:
            for draws, buffers in driver.stream(lambda: stage, total, "simulating", exact=True):
                parts.append(_rows(draws))
                tally = tally_of(buffers)
            driver.check_valid(tally, 1)
        except Halt as halt:
            raise fail(str(halt)) from None
        except KeyboardInterrupt:
            if not parts:
                raise
            warn(f"stopped early, on {INTERRUPTED}. Returning {driver.spent:,} simulations")
    driver.report_invalid()
    z, summaries, _ = map(np.concatenate, zip(*parts))
    return Table(
        particles=problem.layout.to_theta(z),
        summaries=summaries,
        num_simulations=min(driver.spent, total),
        _layout=problem.layout,
    )
