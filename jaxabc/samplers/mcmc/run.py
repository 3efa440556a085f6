"""The host side of ABC-MCMC: starting points, chunks of steps, and diagnostics."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from jaxabc.engine.core import Draws, Stage
from jaxabc.errors import warn
from jaxabc.numerics.keys import Purpose, Seed
from jaxabc.numerics.memory import check_fits
from jaxabc.reasons import Halt, Reason, Stop
from jaxabc.result import Result
from jaxabc.result.records import Generation
from jaxabc.result.result import result_of
from jaxabc.runtime.buffers import tally_of
from jaxabc.runtime.checkpoint import Checkpoint
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.pilot import run_pilot
from jaxabc.runtime.run import Run
from jaxabc.runtime.sizing import Work
from jaxabc.samplers.mcmc.chains import Chains, Point, Settings
from jaxabc.samplers.mcmc.plan import MIN_DRAWS, Plan
from jaxabc.samplers.posing import Posed
from jaxabc.types import Tree

MAX_ROWS, CALL_BYTES = 4096, 2**23  # the most draws that one call brings back, and their size
START_ROWS = 256  # the candidate starts that the device holds at once
MIN_ESS = 20  # below this, R-hat is too noisy to show that a chain has not mixed


@dataclass(frozen=True)
class _State:
    settings: list[np.ndarray]  # the scale, the tolerance, and the leaves of a fitted distance
    point: Sequence[np.ndarray]
    step: int
    moves: np.ndarray
    draws: list[list[np.ndarray]]  # by chunk


class ChainRun(Run):
    def __init__(
        self, seed: Seed, posed: Posed, plan: Plan, driver: Driver, saved: Checkpoint
    ) -> None:
        super().__init__(seed, posed.summary, driver, saved)
        self.plan, self.lengths, self.ties = plan, plan.lengths, posed.ties
        problem, walk, count = self.problem, plan.walk, plan.lengths.num_chains
        row_bytes = (problem.layout.width + problem.num_summaries + 7) * problem.dtype.itemsize
        draws = self.lengths.kept(self.lengths.num_steps) * count
        check_fits(f"keeping {draws:,} draws", draws, row_bytes, driver.devices)
        rows = max(1, min(MAX_ROWS, CALL_BYTES // (row_bytes * count)))
        self.chains = Chains(
            problem.layout.columns,
            tuple(problem.prior.in_own_units.tolist()),
            walk.kind,
            walk.one_at_a_time,
            plan.tempered,
            rows,
            len(driver.devices),
            count,
        )
        driver.build_engine(Work(START_ROWS, START_ROWS, plan.start_budget), None)
        self._state: _State | None = None

    @property
    def state(self) -> _State:
        assert self._state is not None
        return self._state

    def _stage(self, purpose: Purpose, epsilon: float, metric: Tree) -> Stage:
        stream = self.seed.stream(purpose)
        return self.driver.stage(stream, epsilon, self.observed, metric, None, self.ties(metric))

    def sample(self) -> Reason:
        self._state = self._state or self._start()
        self._walk()
        return Stop.NUM_STEPS.because(f"each chain took its {self.lengths.num_steps:,} steps")

    def resume(self, state: dict[str, Any]) -> None:
        self._state = _State(**state)
        if self.state.step > self.lengths.num_steps:
            raise self.saved.refusal(f"it has taken {self.state.step:,} steps already")

    def extent(self) -> str:
        return f"{self.state.step:,} steps a chain"

    def check(self, result: Result) -> None:
        super().check(result)
        stuck = int((self.state.moves < 10).sum())
        if stuck or not (result.r_hat or 0) < 1.1 or result.ess < MIN_ESS:
            warn(
                f"the chains are stuck or have not mixed: {stuck} of {self.lengths.num_chains} "
                f"moved fewer than 10 times, R-hat is {result.r_hat:.2f} and the ESS is "
                f"{result.ess:.0f}; take more steps, raise the tolerance or change scale"
            )

    def _start(self) -> _State:
        problem, metric, epsilon = self.problem, self.problem.neutral, self.plan.epsilon
        count = max(5000 if epsilon is None else 0, problem.num_pilot)
        if count:
            pilot = run_pilot(self.driver, self._stage(Purpose.PILOT, math.inf, metric), int(count))
            if problem.fitted is not None:
                rng = self.seed.generator()
                metric = problem.fit_distance(metric, pilot.z, pilot.summaries, self.observed, rng)
            if epsilon is None:
                distances = np.sort(problem.measure(metric, pilot.summaries, self.observed))
                epsilon = float(distances[:10].mean())
        assert epsilon is not None
        # The default scale needs a few more points than a small number of chains would give.
        wanted = max(self.lengths.num_chains, 16 if self.plan.walk.scale is None else 1)
        draws, tolerances = self._find(wanted, epsilon, metric)
        if (given := self.plan.walk.scale) is not None:
            scale = problem.layout.per_column("scale", given)
        else:
            z = draws.z.astype(np.float64)
            logs = problem.prior.in_own_units & (self.chains.walk == "log_normal")
            scale = np.where(logs, np.log(np.maximum(z, 1e-300)), z).std(axis=0)
        point = Point(*draws[:3], tolerances, draws.log_prior, draws.tickets)
        return _State(
            settings=problem.on_host([scale, np.asarray(epsilon, float), *jax.tree.leaves(metric)]),
            point=[column[: self.lengths.num_chains] for column in problem.on_host(point)],
            step=0,
            moves=np.zeros(self.lengths.num_chains, np.int64),
            draws=[],
        )

    def _find(self, wanted: int, epsilon: float, metric: Tree) -> tuple[Draws, np.ndarray]:
        """Exact draws from the chains' target, by rejection, and their tolerances."""
        driver, tempered = self.driver, self.chains.tempered
        stage = self._stage(Purpose.TABLE, epsilon * (20 if tempered else 1), metric)
        rng, parts, tolerances = self.seed.generator(1), [], np.zeros(0)
        size = driver.smallest_batch
        total = max(self.plan.start_budget - self.plan.start_budget % size, size)
        # Stop at the first batch that can have enough, so the count does not follow the clock.
        pieces = driver.stream(
            lambda: stage, total, "finding starts", enough=lambda: wanted - len(tolerances)
        )
        for draws, buffers in pieces:
            tally = tally_of(buffers)
            own = (
                rng.exponential(epsilon, len(draws.z))
                if tempered
                else np.full(len(draws.z), epsilon)
            )
            own = own.astype(self.problem.dtype)
            parts.append(draws.take(draws.distances <= own))
            tolerances = np.concatenate([tolerances, own[draws.distances <= own]])
            if len(tolerances) >= wanted:
                driver.settle()
                return Draws.join(parts).take(slice(wanted)), tolerances[:wanted]
        driver.check_valid(tally, 1)
        cause = (
            f"{total:,} simulations gave {len(tolerances)} of {wanted} starting points, and the "
            f"smallest distance seen was {tally.closest:.6g}; raise the tolerance or "
            "max_start_simulations"
        )
        raise Halt(Stop.MAX_START_SIMULATIONS.because(cause))

    def _walk(self) -> None:
        driver, problem, lengths = self.driver, self.problem, self.lengths
        scale, epsilon, *leaves = self.state.settings
        metric = problem.metric_from(leaves)
        stream, df = self.seed.stream(Purpose.CHAIN), np.asarray(self.plan.walk.df, problem.dtype)
        limit = np.asarray(self.ties(metric).limit(float(epsilon)), problem.dtype)
        settings = Settings(
            stream,
            self.observed,
            metric,
            scale,
            df,
            epsilon,
            limit,
            problem.staged_prior,
            problem.simulation,
        )
        driver.clock.forget_pace()
        while (start := self.state.step) < lengths.num_steps:
            driver.clock.poll()
            count = min(
                driver.clock.chunk, lengths.num_steps - start, self.chains.num_rows * lengths.thin
            )
            started, sizes = (
                time.monotonic(),
                np.array([start, count, lengths.burn_in, lengths.thin], np.int32),
            )
            program = driver.engine.program(self.chains, self.chains.advance)
            try:
                outputs = program(settings, Point(*self.state.point), *sizes)
                point, draws, moves, failures, tried = jax.device_get(outputs)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                rows, lanes = (max(n // 2, 1) for n in (self.chains.num_rows, self.chains.lanes))
                smaller = replace(self.chains, num_rows=rows, lanes=lanes)
                remedy = f"{lanes:,} chains and {rows:,} draws at a time"
                if smaller == self.chains or not driver.survives(error, remedy):
                    raise
                self.chains = smaller
                continue
            driver.witness(stream, (start + count - 1) * 2**32, *tried)
            driver.clock.pace(count, started)
            new = lengths.kept(start + count) - lengths.kept(start)
            kept = [x[:, :new].copy() for x in draws]
            self._state = replace(
                self.state,
                point=point,
                step=start + count,
                moves=self.state.moves + moves,
                draws=[*self.state.draws, kept],
            )
            driver.ledger.charge(count * lengths.num_chains, int(failures.sum()))
            driver.show(
                "steps", (start + count) / lengths.num_steps, f"acceptance {self._rate():.2%}"
            )
            self.save()

    def _rate(self) -> float:
        return float(self.state.moves.mean() / self.state.step)

    def _joined(self) -> list[np.ndarray]:
        return [np.concatenate(parts, axis=1) for parts in zip(*self.state.draws)]

    def pack(self) -> Mapping[str, object] | None:
        if self._state is None:
            return None
        joined = self._joined()
        return {**vars(self.state), "draws": [joined] if joined else []}

    def result(self, reason: str) -> Result | None:
        if self._state is None or self.lengths.kept(self.state.step) < MIN_DRAWS:
            return None
        chains, layout = Point(*self._joined()), self.problem.layout
        ess, r_hat = _diagnose(
            np.where(layout.integer, np.round(chains.z), chains.z), layout.continuous
        )
        draws = Point(*(x.reshape(-1, *x.shape[2:]) for x in chains))
        tempered = self.chains.tempered
        info = {"num_chains": self.lengths.num_chains, "scale": self.state.settings[0]}
        if tempered:
            info["epsilon_mean"] = float(self.state.settings[1])
        generation = Generation(
            particles=self.problem.prior.particles(draws.z),
            weights=np.full(len(draws.z), 1 / len(draws.z)),
            distances=draws.distances,
            epsilon=float(draws.epsilon.max())
            if tempered or self.plan.epsilon is None
            else self.plan.epsilon,
            ess=ess,
            num_simulations=self.driver.ledger.spent,
            acceptance_rate=self._rate(),
        )
        result = result_of(
            self.problem.model,
            self.problem.prior.described,
            generation,
            draws.summaries,
            self.observed,
            method=self.plan.method,
            stop_reason=reason,
            num_invalid=self.driver.ledger.invalid,
        )
        epsilons, trail = draws.epsilon if tempered else None, self.problem.trail(draws.tickets)
        return replace(result, r_hat=r_hat, epsilons=epsilons, info=info, _trail=trail)


def _diagnose(z: np.ndarray, continuous: np.ndarray) -> tuple[float, float]:
    """The smallest ESS and the largest R-hat over the columns of z (chains, draws, d)."""
    size = z.shape[0] * z.shape[1]
    # The data may fix a discrete parameter, which is no failure to mix.
    z = z[..., continuous | (np.ptp(z, axis=(0, 1)) > 0)].astype(np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):
        ess, r_hat = effective_sample_size(z), split_gelman_rubin(z)
    ess = np.where(ess < 0, size, np.nan_to_num(ess, nan=1))
    r_hat = np.where(np.isnan(r_hat), np.inf, r_hat)
    return float(max(ess.min(initial=size), 1)), float(r_hat.max(initial=1))
