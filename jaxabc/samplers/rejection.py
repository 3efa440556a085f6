"""Rejection sampling (Pritchard et al. 1999)."""

import dataclasses
import math
from typing import cast

import jax
import numpy as np

from jaxabc.docstrings import with_shared_arguments
from jaxabc.engine.accepting import Draws
from jaxabc.engine.problem import Problem
from jaxabc.engine.ties import Ties
from jaxabc.errors import SamplingError, as_count, as_fraction, as_tolerance, warn
from jaxabc.model import Model
from jaxabc.model.layout import take
from jaxabc.model.noise import Score, is_possible
from jaxabc.numerics.keys import Purpose, Seed, as_seed
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.numerics.weights import effective_size, normalise
from jaxabc.reasons import Stop, table_used
from jaxabc.result import Result, Table
from jaxabc.result.blur import record_blur
from jaxabc.result.records import Generation
from jaxabc.result.result import result_of
from jaxabc.runtime import loop
from jaxabc.runtime.checkpoint import Checkpoint, Mismatch, choices_of, coordinates_of
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.steps import Call, Host, Spent, Step
from jaxabc.runtime.streams import Stream
from jaxabc.samplers.base import PosteriorSampler, check_resolution
from jaxabc.samplers.exact import Priority, warn_of_residuals
from jaxabc.samplers.misfit import warn_of_misfit
from jaxabc.samplers.posing import Posed, pose, pose_exactly
from jaxabc.samplers.regressed import Params, Regressed
from jaxabc.samplers.tables import driver_for_stream
from jaxabc.storage import schema
from jaxabc.types import Data, DeviceChoice, Distances, Key, Particles, PathLike, Tree

SLACK = 1.2  # times as many rows as are wanted may gather before the farthest are dropped
MIN_ESS = 50  # of weighted rows; fewer give no interval worth reading


def _closest(draws: Draws, count: int | None, epsilon: float, ties: Ties) -> tuple[Draws, float]:
    """The rows within `epsilon`, lowered to keep `count`, and that tolerance.

    Ties are all kept: any part of them would be a sample from no tolerance's target.
    """
    finite = np.where(np.isfinite(draws.distances), draws.distances, np.nan)
    distances = ties.merged(finite, epsilon)
    if count is not None and np.isfinite(distances).sum() >= count:
        epsilon = min(epsilon, float(np.partition(distances, count - 1)[count - 1]))
    within = draws._replace(distances=np.minimum(distances, epsilon))
    return within.take(distances <= ties.limit(epsilon)), epsilon


def _fit_distance(
    problem: Problem, seed: Seed, z: np.ndarray, summaries: np.ndarray, observed: np.ndarray
) -> tuple[Tree, Distances]:
    """Fit the distance, if it needs that, on the first rows; then measure them all."""
    metric, head = problem.neutral, slice(problem.num_pilot)
    if problem.fitted is not None and len(z) > 1:
        metric = problem.fit_distance(metric, z[head], summaries[head], observed, seed.generator())
    return metric, problem.measure(metric, summaries, observed)


def _result(
    problem: Problem,
    observed: np.ndarray,
    particles: Particles,
    rows: Draws,
    epsilon: float,
    spent: Spent,
    reason: str,
    weights: np.ndarray | None = None,
) -> Result:
    weights = np.full(len(rows.z), 1 / len(rows.z)) if weights is None else weights / weights.sum()
    generation = Generation(
        particles=particles,
        weights=weights,
        distances=rows.distances,
        epsilon=epsilon if math.isfinite(epsilon) else float(rows.distances.max()),
        ess=effective_size(weights),
        num_simulations=spent.simulations,
        acceptance_rate=len(weights) / spent.simulations,
    )
    return result_of(
        problem.model,
        problem.prior.described,
        generation,
        rows.summaries,
        observed,
        method="rejection",
        stop_reason=reason,
        num_invalid=spent.invalid,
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
        >>> abs(result.summary()["theta"]["mean"] - 1) < 0.1
        True

    References:
        Pritchard, Seielstad, Perez-Lezaun and Feldman (1999). Population growth of human Y
        chromosomes. Molecular Biology and Evolution 16.

        Wilkinson (2013). Approximate Bayesian computation (ABC) gives exact results under the
        assumption of model error. Statistical Applications in Genetics and Molecular Biology 12.
    """
    seed = as_seed(key)
    choices, settings = choices_of(checkpoint), dict[str, object]()
    level = coordinates_of(choices, "flat")
    if exact := bool(getattr(model, "noise", None)) and epsilon is None and table is None:
        posed, settings["observed data"] = pose_exactly(
            model, seed.impl, observed, level, Priority()
        )
    else:
        posed = pose(model, seed.impl, observed, level, table, simulates=False)
    is_open = epsilon is None and not exact and model.distance is None
    # A stored run goes on with the distance that it began with.
    tuned = is_open and choices.get("variant") != "plain"
    settings["variant"] = choices["variant"] = "tuned" if tuned else "plain"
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
    driver = driver_for_stream(problem, devices, total, _count(share, total) or 0, batch_size)
    # A quantile's tolerance depends on the total, so only a run by epsilon can be extended.
    settings |= {
        "sampler": "rejection",
        "quantile": share,
        "epsilon": None if share else tolerance,
        "num_simulations": total if share else None,
    }
    saved = Checkpoint.at(checkpoint, driver, seed, posed[1:3], settings, choices, same_model)
    sampler = (_Weighted if exact else _Rejection)(seed, posed, driver, total, share, tolerance)
    return loop.run(sampler, saved, max_seconds=max_seconds, progress=progress)


def _count(share: float | None, total: int) -> int | None:
    return None if share is None else max(1, round(share * total))


def _from_table(
    posed: Posed, seed: Seed, table: Table, share: float | None, epsilon: float
) -> Result:
    problem, observed = posed.problem, posed.summary
    total, summaries = table.num_simulations, table.summaries.astype(problem.dtype, copy=False)
    head = take(table.particles, np.arange(min(max(problem.num_pilot, 1), len(summaries))))
    z = problem.prior.points(head, seed.generator(1)) if problem.fitted else summaries[:0]
    metric, distances = _fit_distance(problem, seed, z, summaries, observed)
    places = np.arange(len(summaries))  # they stand in for the columns that a table lacks
    every = Draws(places, summaries, distances, places, places, places)
    rows, epsilon = _closest(every, _count(share, total), epsilon, posed.ties(metric))
    if not len(rows.z):
        raise _nothing_within(epsilon, total, float(np.fmin.reduce(distances)))
    warn_of_misfit(problem, rows.summaries, observed)
    kept, spent = table._take(rows.z), Spent(total, total - len(summaries))
    particles, reason = problem.prior.completed(kept.particles), str(table_used(total))
    result = _result(problem, observed, particles, rows, epsilon, spent, reason, kept._weights)
    # Keys give other draws in another precision.
    if kept._trail and table.summaries.dtype == problem.dtype:
        # They are of the table's kind, whatever this call's key is.
        trail = problem.trail(kept._trail.ids)._replace(impl=kept._trail.impl)
        result = dataclasses.replace(result, _trail=trail)
    if result.ess < min(MIN_ESS, len(result.weights) / 2):
        warn(
            f"the effective sample size (ESS) is only {result.ess:.1f}, as the table's proposal "
            "seldom visits this posterior; simulate from a wider one"
        )
    _describe(result, problem, metric)
    record_blur(result, _Rejection.remedy)
    return result


def _describe(result: Result, problem: Problem, metric: Tree) -> None:
    if isinstance(problem.fitted, Regressed):
        result.info["choices"] = problem.fitted.describe(cast(Params, metric))


@dataclasses.dataclass(frozen=True)
class _State:
    stream: Stream
    epsilon: float
    metric: Tree | None  # None until it is fitted


class _Rejection(PosteriorSampler[_State]):
    remedy = (
        "pass the result to jaxabc.adjust, keep a smaller share of more simulations, or use pmc"
    )

    def __init__(
        self,
        seed: Seed,
        posed: Posed,
        driver: Driver,
        total: int,
        share: float | None,
        epsilon: float,
    ) -> None:
        super().__init__(seed, posed.summary, driver)
        self.ties, self.total, self.share, self.epsilon = posed.ties, total, share, epsilon

    def init(self) -> _State:
        return _State(Stream(), self.epsilon, None if self.problem.fitted else ())

    def step(self, state: _State, host: Host) -> Step[_State] | Call[_State]:
        problem, stream, count = self.problem, state.stream, _count(self.share, self.total)
        is_over = stream.simulations >= self.total
        if state.metric is None and (is_over or stream.accepted >= problem.num_pilot):
            return Step(self._with_distance(state))
        if is_over:
            stream.check_valid(1)
            if not len(self._kept(state)[0].z):
                raise _nothing_within(state.epsilon, self.total, stream.closest)
            reason = Stop.NUM_SIMULATIONS.because(f"all {self.total:,} simulations were run")
            return Step(state, self.driver.settle(), end=reason)
        is_fitted = state.metric is not None
        epsilon = state.epsilon if is_fitted else math.inf
        metric = problem.neutral if state.metric is None else state.metric

        def then(stream: Stream) -> _State:
            host.show("rejection", stream.simulations / self.total)
            if is_fitted and count and stream.accepted > SLACK * max(count, len(stream.parts[0].z)):
                draws, lower = _closest(stream.draws, count, epsilon, self.ties(metric))
                return _State(stream.holding(draws), lower, metric)
            return dataclasses.replace(state, stream=stream)

        given = self.seed.stream(Purpose.TABLE), epsilon, self.observed, metric, self.ties(metric)
        wanted = math.inf if is_fitted else problem.num_pilot
        stage = self.driver.stage(*given)
        return self.driver.advance(stage, stream, host, then, wanted=wanted, total=self.total)

    def _with_distance(self, state: _State) -> _State:
        draws = state.stream.draws
        metric, distances = _fit_distance(self.problem, self.seed, *draws[:2], self.observed)
        stream = state.stream.holding(draws._replace(distances=distances))
        closest = float(np.fmin.reduce(distances, initial=np.inf))
        return _State(dataclasses.replace(stream, closest=closest), state.epsilon, metric)

    def _kept(self, state: _State) -> tuple[Draws, float]:
        assert state.metric is not None
        count = _count(self.share, state.stream.simulations)
        return _closest(state.stream.draws, count, state.epsilon, self.ties(state.metric))

    def result(self, state: _State, spent: Spent, reason: str) -> Result | None:
        if state.metric is None or not state.stream.parts:
            return None
        draws, epsilon = self._kept(state)
        if not len(draws.z):
            return None
        particles = self.problem.prior.particles(draws.z)
        result = _result(self.problem, self.observed, particles, draws, epsilon, spent, reason)
        _describe(result, self.problem, state.metric)
        return dataclasses.replace(result, _trail=self.problem.trail(draws.ids))

    def extent(self, state: _State) -> str:
        return f"what {state.stream.simulations:,} simulations gave"

    def pack(self, state: _State) -> schema.RejectionRun:
        metric = None if state.metric is None else jax.tree.leaves(state.metric)
        return {"stream": state.stream.pack(), "epsilon": state.epsilon, "metric": metric}

    def unpack(self, stored: schema.RejectionRun) -> _State:
        stream, metric = Stream.unpack(stored["stream"]), stored["metric"]
        if stream.simulations > self.total:
            raise Mismatch(f"it holds {stream.simulations:,} simulations already")
        fitted = None if metric is None else self.problem.metric_from(metric)
        return _State(stream, stored["epsilon"], fitted)


class _Weighted(_Rejection):
    """Under known noise, the rows of highest priority are accepted at c = exp(-ε)."""

    def result(self, state: _State, spent: Spent, reason: str) -> Result | None:
        if (result := super().result(state, spent, reason)) is None:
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

    def check_fit(self, state: _State, result: Result) -> None:
        if not is_possible(Score.of(result.summaries).log_likelihood).any():
            raise SamplingError("the noise gives the data no chance under any simulation; use pmc")
        if result.ess < min(MIN_ESS, len(result.weights) / 2):
            warn(
                f"the effective sample size (ESS) is only {result.ess:.1f}, as the prior is much "
                "wider than the posterior; use pmc, or more simulations"
            )
        else:
            warn_of_residuals(self.problem, result)
