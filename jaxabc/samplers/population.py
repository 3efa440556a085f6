"""The generation loop that PMC and PRC share. They differ only in their weights."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxabc.engine.core import Buffers, Draws, Stage, Tally
from jaxabc.engine.problem import Problem
from jaxabc.errors import X64_HINT, as_tolerance, warn
from jaxabc.keys import Purpose, Seed
from jaxabc.result import Generation, Result
from jaxabc.samplers import recycling
from jaxabc.samplers.checkpoint import PROBE_ROWS, RUNNING, Checkpoint
from jaxabc.samplers.driver import (
    ALL_INVALID,
    INTERRUPTED,
    Driver,
    Halt,
    check_resolution,
    fail,
    tally_of,
    to_host,
)
from jaxabc.samplers.importance import Importance
from jaxabc.samplers.plan import Plan
from jaxabc.samplers.state import Open, State
from jaxabc.schedules import Outlook, Quantile
from jaxabc.weights import effective_size, normalise

# Without a budget, a generation is given up below one acceptance in this many simulations.
HOPELESS = 1_000_000


class PopulationSampler:
    def __init__(
        self,
        seed: Seed,
        observed: np.ndarray,
        plan: Plan,
        driver: Driver,
        *,
        batch_size: int | None,
        checkpoint: Any,
    ) -> None:
        self.seed, self.observed, self.plan, self.driver = seed, observed, plan, driver
        self.problem: Problem = driver.problem
        self.checkpoint = Checkpoint(checkpoint, driver, seed, observed, **plan.settings())
        driver.build_engine(
            # A last generation that spends the budget needs room to choose its closest.
            capacity=plan.size * (3 if plan.spends_budget else 1),
            batch_size=self.checkpoint.batch_size if batch_size is None else batch_size,
            target=plan.size,
            num_seen=int(self.problem.fitted.num_pilot) if plan.refits else PROBE_ROWS,
        )
        self.importance = Importance(driver, plan.kernel, plan.log_weights, plan.size)
        self.state = State(metric=self.problem.neutral)
        self._live: Buffers | None = None  # the open generation, on the device

    def run(self) -> Result:
        early = True
        with self.driver.session():
            self._resume()
            try:
                while (reason := self._open_generation()) is None:  # max_generations bounds this
                    self._complete_generation()
                    self.checkpoint.save(self._snapshot)
                early = self.plan.has_target and reason.startswith(("stalled", "max_simulations"))
            except Halt as halt:
                reason = f"{halt}{self._unfinished()}"
            except KeyboardInterrupt:
                reason = INTERRUPTED
            except Exception:
                self.checkpoint.save(self._snapshot, now=True)
                raise
            self.checkpoint.save(lambda: self._snapshot(reason), now=True)
        generations = self.state.generations
        if not generations:
            raise fail(reason)
        if early:
            warn(f"stopped early, on {reason}. Returning generation {len(generations)}")
        self.driver.report_invalid()
        worst = min(generation.ess for generation in generations)
        if worst < max(10, self.plan.size / 100):
            warn(
                f"the effective sample size (ESS) collapsed to {worst:.1f}, so the posterior is "
                "unreliable; use more particles, gentler tolerances or kernels.Defensive"
            )
        if not (self.plan.listed or self.plan.floor):
            check_resolution(self.problem, self.observed, generations[-1].epsilon)
        return self.state.result(self.driver, self.observed, self.plan.method, reason)

    def _resume(self) -> None:
        if self.checkpoint.state is None:
            return
        self.state = State.unpack(self.checkpoint.state, self.problem)
        done = [generation.epsilon for generation in self.state.generations]
        if self.plan.listed and done != list(self.plan.listed[: len(done)]):
            raise self.checkpoint.refusal(f"epsilon must begin with its tolerances, {done}")
        self.checkpoint.verify(self._stage(Purpose.GENERATION, 0, self.importance.from_prior))

    def _stage(self, purpose: Purpose, index: int, proposal: Any) -> Stage:
        opened = self.state.open
        epsilon, metric = (opened.epsilon, opened.metric) if opened else (np.inf, self.state.metric)
        stream = self.seed.stream(purpose, index)
        return self.driver.stage(stream, epsilon, self.observed, metric, proposal)

    def _open_generation(self) -> str | None:
        """Choose the next distance and tolerance, or return the reason to stop."""
        plan, generations, budget = self.plan, self.state.generations, self.driver.budget
        out_of_budget = f"max_simulations: the budget of {budget:,} simulations is spent"
        if generations:
            self._check_spread()
            if reason := plan.reason_to_stop(generations):
                return reason
        metric, distances = self._next_distance() if generations else self._pilot()
        opened = self.state.open
        # What an unfinished generation has spent is still that generation's to plan with.
        remaining = budget - self.driver.spent + (opened.spent if opened else 0)
        ceiling = generations[-1].epsilon if generations and not plan.refits else math.inf
        outlook = Outlook(generations, distances, ceiling, remaining)
        epsilon = plan.schedule.next_epsilon(outlook)
        if epsilon is None:
            if not generations:
                raise ValueError("the schedule gave no first tolerance")
            if isinstance(plan.schedule, Quantile):
                return f"stalled: no simulation came closer to the data than {ceiling:g}"
            return f"epsilon: the schedule reached its final tolerance, {generations[-1].epsilon:g}"
        epsilon = max(as_tolerance("the schedule's tolerance", epsilon), plan.floor)
        last = plan.is_last(outlook)
        if last and generations and remaining < plan.size / generations[-1].acceptance_rate / 2:
            return out_of_budget
        if last:
            widest = distances[np.isfinite(distances)].max() if generations else math.inf
            epsilon = max(float(widest), plan.floor)
        if not opened or (opened.planned, opened.last) != (epsilon, last):
            opened = Open(epsilon, epsilon, last, metric, distances <= epsilon)
            self.state = replace(self.state, open=opened)
        return None

    def _check_spread(self) -> None:
        layout = self.problem.layout
        z = self.state.population.z[:, layout.continuous]
        coarse = np.ptp(z, axis=0) < 16 * np.spacing(np.abs(z).max(axis=0))
        if coarse.any():
            name = str(layout.owners[layout.continuous][coarse][0])
            raise Halt(
                f"resolution: {self.problem.dtype} cannot resolve the spread of {name!r}; "
                f"{X64_HINT}"
            )

    def _pilot(self) -> tuple[Any, np.ndarray]:
        if self.state.pilot is None:
            fitted, metric, distances = self.problem.fitted, self.state.metric, np.zeros(0)
            count = self.plan.schedule.pilot_size(self.plan.size)
            if count := int(max(count, fitted.num_pilot if fitted else 0)):
                draws = self.driver.pilot(
                    self._stage(Purpose.PILOT, 0, self.importance.from_prior), count
                )
                distances = draws.distances
                if fitted is not None:
                    metric = self._fit_distance(draws.z, draws.summaries, None)
                    distances = self.problem.measure(metric, draws.summaries, self.observed)
            self.state = replace(self.state, metric=metric, pilot=distances)
        assert self.state.pilot is not None
        return self.state.metric, self.state.pilot

    def _fit_distance(self, z: np.ndarray, summaries: np.ndarray, epsilon: float | None) -> Any:
        problem, finite = self.problem, np.isfinite(summaries).all(axis=1)
        if finite.sum() < 2:
            return self.state.metric
        rng = self.seed.generator(len(self.state.generations))
        rows = z[finite], summaries[finite]
        return problem.fit_distance(self.state.metric, *rows, self.observed, rng, epsilon)

    def _next_distance(self) -> tuple[Any, np.ndarray]:
        state = self.state
        if not self.plan.refits:
            return state.metric, state.population.distances
        z, summaries = state.seen
        epsilon = state.generations[-1].epsilon
        metric = state.open.metric if state.open else self._fit_distance(z, summaries, epsilon)
        return metric, self.problem.measure(metric, state.population.summaries, self.observed)

    def _complete_generation(self) -> None:
        state, index, size = self.state, len(self.state.generations), self.plan.size
        assert state.open is not None
        proposal = self.importance.from_prior
        if index:
            weights = state.generations[-1].weights
            proposal = self.importance.propose_from(state.population.z, weights, state.open.within)
        opened, tally, draws, seen = self._fill(state.open, proposal)
        log_weights = np.zeros(size)
        if index:
            log_weights = self.importance.weigh(proposal, state.population.z, draws)
        top, needed = float(log_weights.max()), float(draws.simulations[-1])
        if not math.isfinite(top):
            raise Halt("weights: the importance weights are not finite; check the kernel's density")
        weights = normalise(log_weights)
        generation = Generation(
            particles=self.problem.layout.to_theta(draws.z),
            weights=weights,
            distances=draws.distances,
            epsilon=opened.epsilon,
            ess=effective_size(weights),
            num_simulations=tally.simulations,
            acceptance_rate=size / needed,
        )
        survivors = state.survivors
        if survivors is not None and self.plan.refits:
            again = self.problem.measure(opened.metric, survivors.draws.summaries, self.observed)
            survivors = survivors._replace(draws=survivors.draws._replace(distances=again))
        if self.plan.recycle:
            survivors = recycling.gather(survivors, draws, weights, opened.epsilon)
        self.state = State(
            metric=opened.metric,
            generations=(*state.generations, generation),
            population=draws,
            seen=tuple(x[: int(needed)] for x in seen) if self.plan.refits else (),
            survivors=survivors,
            first=state.first or (needed, float(draws.proposals[-1])),
            log_total=top - math.log(weights.max()),
        )
        self._live = None
        self._show(index + 1, opened.epsilon, size, needed)

    def _fill(self, opened: Open, proposal: Any) -> tuple[Open, Tally, Draws, tuple[Any, ...]]:
        """Simulate until the open generation has its particles."""
        driver, size, index = self.driver, self.plan.size, len(self.state.generations)
        stage = self._stage(Purpose.GENERATION, index, proposal)
        self._live = buffers = driver.buffers(opened.tally, opened.draws, opened.seen)
        tally, target = tally_of(buffers), driver.engine.capacity if opened.last else size
        while True:  # bounded by the budget or, without one, by HOPELESS
            broke = driver.spent + driver.engine.batch_size > driver.budget
            if opened.last and tally.accepted >= (size if broke else target):
                opened, buffers = self._keep_closest(opened, buffers)
                stage, tally = self._stage(Purpose.GENERATION, index, proposal), tally_of(buffers)
                if broke or opened.epsilon <= self.plan.floor:
                    break
            elif tally.accepted >= target:
                break
            driver.check_valid(tally, 1 if broke else ALL_INVALID)
            limit = HOPELESS * (int(tally.accepted) + 4) - tally.simulations
            if limit <= 0 and driver.budget == math.inf:
                raise Halt(
                    "acceptance_rate: fewer than one simulation in a million is accepted; raise "
                    "the tolerance, or give max_simulations to keep trying"
                )
            buffers, tally = driver.advance(
                stage, buffers, target, limit if limit > 0 else math.inf
            )
            self._live = buffers
            if not index:
                self.checkpoint.remember(buffers)
            self._show(index + 1, opened.epsilon, int(tally.accepted), tally.simulations)
            self.checkpoint.save(self._snapshot)
        tally, draws, seen = to_host(buffers)
        return opened, tally, draws.take(slice(size)), seen

    def _keep_closest(self, opened: Open, buffers: Buffers) -> tuple[Open, Buffers]:
        """Lower the tolerance as far as a full population allows, and drop what cannot be in it."""
        size, (tally, draws, seen) = self.plan.size, to_host(buffers)
        epsilon = max(float(np.sort(draws.distances)[size - 1]), self.plan.floor)
        draws = draws.take(draws.distances <= epsilon)
        wanted = (draws.distances < epsilon) | (np.arange(len(draws.z)) < size)
        buffers = self.driver.buffers(tally, draws.take(wanted), seen)
        opened = replace(opened, epsilon=epsilon)
        self.state, self._live = replace(self.state, open=opened), buffers
        return opened, buffers

    def _show(self, number: int, epsilon: float, accepted: int, simulations: float) -> None:
        detail = f"tolerance {epsilon:.3g}, acceptance {accepted / simulations:.2%}"
        if self.state.generations:
            detail += f", ESS {self.state.generations[-1].ess:,.0f}"
        self.driver.show(f"generation {number}", accepted / self.plan.size, detail)

    def _unfinished(self) -> str:
        if self._live is None or self.state.open is None:
            return ""
        tally = tally_of(self._live)
        if not np.isfinite(tally.closest):
            return ""
        return (
            f" (generation {len(self.state.generations) + 1} had {int(tally.accepted):,} of "
            f"{self.plan.size:,} particles within {self.state.open.epsilon:g} after "
            f"{tally.simulations:,} simulations; the smallest distance seen was "
            f"{float(tally.closest):.6g})"
        )

    def _snapshot(self, reason: str = RUNNING) -> tuple[Result | None, dict[str, Any]]:
        state, result = self.state, None
        if self._live is not None and state.open is not None:
            tally, draws, seen = to_host(self._live)
            state = replace(state, open=replace(state.open, tally=tally, draws=draws, seen=seen))
        if state.generations:
            result = state.result(self.driver, self.observed, self.plan.method, reason)
        return result, state.pack(self.problem)
