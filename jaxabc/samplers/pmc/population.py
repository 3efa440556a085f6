"""The steps of a generation, which PMC and PRC share. They differ only in their weights."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxabc.engine.core import Buffers, Draws, Stage, Tally
from jaxabc.engine.orders import Order
from jaxabc.engine.proposal import Proposal
from jaxabc.errors import X64_HINT, as_tolerance, warn
from jaxabc.kernels import Componentwise
from jaxabc.model.priors import ROWS
from jaxabc.numerics.keys import Purpose, Seed
from jaxabc.numerics.weights import effective_size, normalise
from jaxabc.reasons import Halt, Reason, Stop, budget_spent
from jaxabc.result import Generation, Result
from jaxabc.runtime.buffers import tally_of, to_host
from jaxabc.runtime.checkpoint import Checkpoint
from jaxabc.runtime.driver import ALL_INVALID, Driver, check_resolution
from jaxabc.runtime.pilot import Pilot, run_pilot
from jaxabc.runtime.run import Run
from jaxabc.runtime.sizing import Work
from jaxabc.samplers.pmc import recycling, starting
from jaxabc.samplers.pmc.advice import advise
from jaxabc.samplers.pmc.importance import Importance
from jaxabc.samplers.pmc.plan import GROWTH, Plan, schedule_ended
from jaxabc.samplers.pmc.requests import Fit, Parents, Request, Steps, Weigh
from jaxabc.samplers.pmc.state import Accepted, Open, PopulationState
from jaxabc.samplers.posing import Posed
from jaxabc.schedules import Outlook, Quantile
from jaxabc.types import Distances, Tree

# Without a budget, a generation is given up below one acceptance in this many simulations.
HOPELESS = 1_000_000
GIVEN_UP = Stop.ACCEPTANCE_RATE.because(
    "fewer than one simulation in a million is accepted; raise the tolerance, or give "
    "max_simulations to keep trying"
)
START_STREAM = 2**21  # of the host's generators, beyond those of the generations
USELESS = 0.05  # the first generation's share of effective particles, below which a start is poor
GROWTH_STREAMS = 2**14  # a generation's further streams lie this far apart


class PopulationRun(Run):
    remedy = "lower the tolerance, use jaxabc.adjust, or let pmc choose the tolerance and distance"

    def __init__(
        self,
        seed: Seed,
        posed: Posed,
        plan: Plan,
        driver: Driver,
        saved: Checkpoint,
        batch_size: int | None,
        start: Result | None = None,
    ) -> None:
        observed, self.ties = posed.summary, posed.ties
        check_resolution(driver.problem, observed, plan.listed[-1] if plan.listed else plan.floor)
        super().__init__(seed, observed, driver, saved)
        self.plan = plan
        # A last generation that spends the budget needs room to choose its closest.
        capacity = max(plan.size * (3 if plan.spends_budget else 1), GROWTH * plan.batch)
        num_seen = self.problem.num_pilot * plan.refits
        driver.build_engine(Work(capacity, plan.size, plan.budget, num_seen=num_seen), batch_size)
        # The proposal of a generation that is under way must not change.
        self._num_parents = saved.state.pop("parents") if saved.state else plan.num_parents
        self.state = PopulationState(metric=self.problem.neutral)
        self.importance = Importance(
            driver, plan.kernel, plan.log_weights, plan.size, self._num_parents
        )
        self.first_proposal, self.has_start = self.importance.from_prior, False
        self._start: Parents | None = None
        if start is not None:
            self._use_start(start)
        # Kept only where simulations are dear, since a pilot is otherwise soon repeated.
        self._pilot_so_far = Pilot([]) if self.problem.external else None
        self._live: Buffers | None = None  # the open generation, on the device

    def _use_start(self, start: Result) -> None:
        size, rng = self.plan.size, self.seed.generator(START_STREAM)
        parents = starting.parents_from(start, self.problem, size, rng)
        # A tolerance that suited the start would be too low to find a mode that the start lacks.
        # So a run that picks its own begins from the prior, and the start only guides it.
        if self.plan.schedule.pilot_size(size):
            self._start = parents
            return
        self.has_start = True
        most = min(size, starting.MAX_PARENTS)
        fitter = Importance(self.driver, starting.KERNEL, self.plan.log_weights, size, most)
        self.first_proposal = fitter.fit_kernel(Fit(parents, np.ones(size, bool)))
        # The evidence needs the share of the prior that a constraint leaves.
        drawn = ROWS if self.problem.layout.complete else self.problem.prior.draw(rng, ROWS)[1]
        self.state = replace(self.state, first=(ROWS, drawn))

    @abstractmethod
    def steps(self) -> Steps[Reason]:
        """The algorithm. It returns the reason for its end."""

    def sample(self) -> Reason:
        first = self._stage(Purpose.PILOT, 0, self.first_proposal)
        self.driver.prepare(first)
        if self.plan.max_generations > 1 and len(self.plan.listed) != 1:
            self.importance.compile_meanwhile(first)
        steps, answer = self.steps(), None
        try:
            while True:  # the steps are bounded
                answer = self.serve(steps.send(answer))
        except StopIteration as end:
            return end.value

    def serve(self, request: Request) -> Proposal | np.ndarray | Buffers:
        if isinstance(request, Fit):
            return self.importance.fit_kernel(request)
        if isinstance(request, Weigh):
            return self.importance.weigh(*request, self.label)
        return self.driver.advance(request.stage, request.buffers, request.target, request.limit)[0]

    def hold(self, buffers: Buffers) -> None:
        """The open generation's latest, which are what a checkpoint stores."""
        self._live = buffers

    @property
    def _open(self) -> Open:
        assert self.state.open is not None
        return self.state.open

    @property
    def label(self) -> str:
        return f"generation {len(self.state.generations) + 1}"

    def result(self, reason: str) -> Result | None:
        if not self.state.generations:
            return None
        return self.state.result(self.driver, self.observed, self.plan.method, reason)

    def fell_short(self, reason: Reason) -> bool:
        return self.plan.has_target and reason.code in (Stop.STALLED, Stop.MAX_SIMULATIONS)

    def effective_size(self) -> float:
        return effective_size(self.state.sample()[1])

    def judged_generations(self, result: Result) -> tuple[Generation, ...]:
        """Those whose weights the result depends on."""
        return result.generations

    def usual_ess(self) -> float:
        """The ESS that the run tries for unasked."""
        return self.plan.usual_ess

    def extent(self) -> str:
        ess = self.effective_size()
        short = f", whose ESS of {ess:,.0f} is short of min_ess" * (ess < self.plan.min_ess)
        return f"generation {len(self.state.generations)}{short}"

    def check(self, result: Result) -> None:
        super().check(result)
        generations = result.generations
        worst = min(generation.ess for generation in self.judged_generations(result))
        if worst < max(10, self.plan.size / 100):
            warn(
                f"the effective sample size (ESS) collapsed to {worst:.1f}, so the posterior is "
                "unreliable; use more particles, gentler tolerances or kernels.Defensive"
            )
        if result.ess < self.plan.min_ess and not self.early:
            warn(
                f"the ESS is {result.ess:,.0f}, short of min_ess={self.plan.min_ess:,.0f}; raise "
                "the budget, or give a final tolerance that leaves some of it unspent"
            )
        if not (self.plan.listed or self.plan.floor):
            check_resolution(self.problem, self.observed, generations[-1].epsilon)
        if self.plan.method == "pmc" and self.plan.kernel == Componentwise():
            z = self.state.latest.z[:, self.problem.layout.continuous]
            if advice := advise(z, generations[-1], self.plan.size):
                result.info["advice"] = advice

    def resume(self, state: dict[str, Any]) -> None:
        if (begun := state.pop("pilot so far", None)) and self._pilot_so_far:
            self._pilot_so_far = Pilot([Draws(*begun[0])], Tally(*begun[1]))
        self.state = PopulationState.unpack(state, self.problem)
        done = [generation.epsilon for generation in self.state.generations]
        if self.plan.listed and done != list(self.plan.listed[: len(done)]):
            raise self.saved.refusal(f"epsilon must begin with its tolerances, {done}")

    def _stage(self, purpose: Purpose, index: int, proposal: Proposal | None) -> Stage:
        opened = self.state.open
        epsilon, metric = (opened.epsilon, opened.metric) if opened else (np.inf, self.state.metric)
        stream = self.seed.stream(purpose, index)
        return self.driver.stage(
            stream, epsilon, self.observed, metric, proposal, self.ties(metric)
        )

    def choose_tolerance(self) -> Open | Reason:
        """Choose the next distance and tolerance, or return the reason to stop."""
        plan, generations = self.plan, self.state.generations
        if generations:
            self._check_spread()
            if reason := plan.reason_to_stop(generations):
                return reason
        metric, distances = self._next_distance() if generations else self._pilot()
        opened = self.state.open
        # What an unfinished generation has spent is still that generation's to plan with.
        remaining = self.driver.ledger.left + (opened.spent if opened else 0)
        ceiling = generations[-1].epsilon if generations and not plan.refits else math.inf
        ties = self.ties(metric)
        distances = ties.merged(distances, ceiling)
        outlook = Outlook(generations, distances, ceiling, remaining)
        epsilon = plan.schedule.next_epsilon(outlook)
        if epsilon is None:
            if not generations:
                raise ValueError("the schedule gave no first tolerance")
            if isinstance(plan.schedule, Quantile):
                return Stop.STALLED.because(
                    f"no simulation came closer to the data than {ceiling:g}"
                )
            return schedule_ended(generations[-1].epsilon)
        epsilon = max(as_tolerance("the schedule's tolerance", epsilon), plan.floor)
        last = plan.is_last(outlook)
        if last and generations and remaining < plan.size / generations[-1].acceptance_rate / 2:
            return budget_spent(plan.budget)
        if last:
            widest = distances[np.isfinite(distances)].max() if generations else math.inf
            epsilon = max(float(widest), plan.floor)
        if not opened or (opened.planned, opened.last, opened.wanted) != (epsilon, last, 0):
            opened = Open(epsilon, epsilon, last, metric, distances <= ties.limit(epsilon))
            self.state = replace(self.state, open=opened)
        return opened

    def _check_spread(self) -> None:
        layout = self.problem.layout
        z = self.state.latest.z[:, layout.continuous]
        coarse = np.ptp(z, axis=0) < 16 * np.spacing(np.abs(z).max(axis=0))
        if coarse.any():
            name = str(layout.owners[layout.continuous][coarse][0])
            cause = f"{self.problem.dtype} cannot resolve the spread of {name!r}; {X64_HINT}"
            raise Halt(Stop.RESOLUTION.because(cause))

    def _pilot(self) -> tuple[Tree, Distances]:
        if self.state.pilot is None:
            fitted, metric, distances = self.problem.fitted, self.state.metric, np.zeros(0)
            wanted = int(self.plan.schedule.pilot_size(self.plan.size))
            # A distance is fitted to the prior even after a start, so that the target stays.
            if count := max(wanted, self.problem.num_pilot):
                stage = self._stage(Purpose.PILOT, 0, self.importance.from_prior)
                draws = run_pilot(self.driver, stage, count, self._pilot_so_far)
                distances = draws.distances
                if fitted is not None:
                    metric = self._fit_distance(draws.z, draws.summaries, None)
                    distances = self.problem.measure(metric, draws.summaries, self.observed)
            self.state = replace(self.state, metric=metric, pilot=distances)
        assert self.state.pilot is not None
        return self.state.metric, self.state.pilot

    def _fit_distance(self, z: np.ndarray, summaries: np.ndarray, epsilon: float | None) -> Tree:
        problem, finite = self.problem, np.isfinite(summaries).all(axis=1)
        if finite.sum() < 2:
            return self.state.metric
        rng = self.seed.generator(len(self.state.generations))
        rows = z[finite], summaries[finite]
        return problem.fit_distance(self.state.metric, *rows, self.observed, rng, epsilon)

    def _next_distance(self) -> tuple[Tree, Distances]:
        state = self.state
        if not self.plan.refits:
            return state.metric, state.latest.distances
        z, summaries = state.seen
        epsilon = state.generations[-1].epsilon
        metric = state.open.metric if state.open else self._fit_distance(z, summaries, epsilon)
        return metric, self.problem.measure(metric, state.latest.summaries, self.observed)

    def record(self, accepted: Accepted, log_weights: np.ndarray) -> None:
        """Close the open generation."""
        state, size = self.state, self.plan.size
        (draws, tally, seen, surplus, *_), opened = accepted, accepted.chosen or self._open
        top, needed = float(log_weights.max()), float(draws.simulations[-1])
        if not math.isfinite(top):
            cause = "the importance weights are not finite; check the kernel's density"
            raise Halt(Stop.WEIGHTS.because(cause))
        weights = normalise(log_weights)
        if self.has_start and not state.generations:
            self._check_start(weights, draws)
        generation = Generation(
            particles=self.problem.prior.particles(draws.z),
            weights=weights,
            distances=draws.distances,
            epsilon=opened.epsilon,
            ess=effective_size(weights),
            num_simulations=tally.simulations + surplus,
            acceptance_rate=size / needed,
        )
        survivors = None if accepted.chosen else state.survivors  # they met another distance
        if survivors is not None and self.plan.refits:
            again = self.problem.measure(opened.metric, survivors.draws.summaries, self.observed)
            survivors = survivors._replace(draws=survivors.draws._replace(distances=again))
        if self.plan.recycle:
            if survivors is not None:
                merged = self.ties(opened.metric).merged(survivors.draws.distances, opened.epsilon)
                survivors = survivors._replace(draws=survivors.draws._replace(distances=merged))
            survivors = recycling.gather(survivors, draws, weights, opened.epsilon)
        closed = replace(
            state,
            pilot=None,
            open=None,
            growth=None,
            metric=opened.metric,
            generations=(*state.generations, generation),
            population=draws,
            seen=tuple(x[: min(int(needed), self.problem.num_pilot)] for x in seen)
            if self.plan.refits
            else (),
            survivors=survivors,
            first=state.first or (needed, float(draws.proposals[-1])),
            log_total=top - math.log(weights.max()),
        )
        self.state, self._live = self.reviewed(closed, accepted), None
        self._show(len(self.state.generations), opened.epsilon, size, needed)
        self.save()

    def reviewed(self, state: PopulationState, accepted: Accepted) -> PopulationState:
        """The state with a new generation, and whatever the run concludes from that."""
        return state

    def _check_start(self, weights: np.ndarray, draws: Draws) -> None:
        ess, from_prior = effective_size(weights), weights[draws.parent < 0].sum()
        if ess < USELESS * len(weights) or (from_prior > 0.5 and (draws.parent < 0).mean() > 0.5):
            warn(
                "start is far from this posterior, or much too narrow: the first generation has "
                f"an ESS of {ess:,.0f}, and {from_prior:.0%} of its weight was proposed from the "
                "prior. Do not rely on that result, and give this run several generations"
            )

    def propose_and_accept(self, proposal: Proposal) -> Steps[Accepted]:
        """Simulate until the open generation has its particles."""
        driver, opened, index = self.driver, self._open, len(self.state.generations)
        size, growth = opened.wanted or opened.batch or self.plan.size, self.state.growth
        stream = index + bool(opened.wanted) * GROWTH_STREAMS * (
            1 + (growth.rounds if growth else 0)
        )
        stage = self._stage(Purpose.GENERATION, stream, proposal)
        self._live = buffers = driver.buffers(opened.tally, opened.draws, opened.seen)
        tally, target = tally_of(buffers), driver.engine.capacity if opened.last else size
        # What will do if the budget runs out. A later batch has to improve on the one before.
        fewest = 1 if opened.wanted else self.plan.size * (2 if opened.batch and index else 1)
        while True:  # bounded by the budget or, without one, by HOPELESS
            broke = driver.smallest_batch > driver.ledger.left
            if opened.last and tally.accepted >= (size if broke else target):
                opened, buffers = self._keep_closest(opened, buffers)
                stage, tally = self._stage(Purpose.GENERATION, index, proposal), tally_of(buffers)
                if broke or opened.epsilon <= self.plan.floor:
                    break
            elif tally.accepted >= (fewest if broke else target):
                break
            driver.check_valid(tally, 1 if broke else ALL_INVALID)
            limit = HOPELESS * (int(tally.accepted) + 4) - tally.simulations
            if limit <= 0 and driver.ledger.budget == math.inf:
                raise Halt(GIVEN_UP)
            buffers = yield Order(stage, buffers, target, limit if limit > 0 else math.inf)
            self._live, tally = buffers, tally_of(buffers)
            done = int(tally.accepted) * self.plan.size // (opened.batch or self.plan.size)
            self._show(index + (not opened.wanted), opened.epsilon, done, tally.simulations)
            self.save()
        tally, draws, seen = to_host(buffers)
        return Accepted(draws.take(slice(size)), tally, seen, driver.settle())

    def parents(self) -> Parents | None:
        return self.state.parents

    def to_fit(self, parents: Parents, within: np.ndarray) -> Fit:
        """The parents, with a few replaced by draws of `start` that meet the latest tolerance."""
        if self._start is None:
            return Fit(parents, within)
        if not self.state.guides:
            z, _, log_prior = (x[: max(self.plan.size // starting.STRIDE, 1)] for x in self._start)
            if len(z) > self.driver.ledger.left:
                raise Halt(budget_spent(self.plan.budget))
            found = self.driver.simulate_at(self.seed.stream(Purpose.PILOT, 1), 0, z)
            self.driver.ledger.charge(len(z))
            self.state = replace(self.state, guides=(z, log_prior, np.vstack(found)[: len(z)]))
        *guides, summaries = self.state.guides
        distances = self.problem.measure(self.state.metric, summaries, self.observed)
        fit = np.isfinite(distances) & (distances <= self.state.generations[-1].epsilon)
        return starting.joined(parents, within, *(x[fit] for x in guides))

    def weigh(self, proposal: Proposal, draws: Draws) -> Steps[np.ndarray]:
        return (yield Weigh(proposal, draws))

    def close(self, state: PopulationState) -> None:
        """Go on from a state in which no generation is open."""
        self.state, self._live = state, None
        self.save()

    def _keep_closest(self, opened: Open, buffers: Buffers) -> tuple[Open, Buffers]:
        """Lower the tolerance as far as a full population allows, and drop what cannot be in it."""
        size, (tally, draws, seen) = self.plan.size, to_host(buffers)
        epsilon = max(float(np.sort(draws.distances)[size - 1]), self.plan.floor)
        draws = draws._replace(distances=self.ties(opened.metric).merged(draws.distances, epsilon))
        epsilon = float(self.ties(opened.metric).merged(np.array(epsilon), math.inf))
        draws = draws.take(draws.distances <= epsilon)
        wanted = (draws.distances < epsilon) | (np.arange(len(draws.z)) < size)
        buffers = self.driver.buffers(tally, draws.take(wanted), seen)
        opened = replace(opened, epsilon=epsilon)
        self.state, self._live = replace(self.state, open=opened), buffers
        return opened, buffers

    def _show(self, number: int, epsilon: float, accepted: int, simulations: float) -> None:
        detail = f"tolerance {epsilon:.3g}, " * math.isfinite(epsilon)
        detail += f"acceptance {accepted / simulations:.2%}"
        if self.state.generations:
            detail += f", ESS {self.state.generations[-1].ess:,.0f}"
        self.driver.show(f"generation {number}", accepted / self.plan.size, detail)

    def unfinished(self) -> str:
        if (
            self._live is None
            or self.state.open is None
            or self.state.open.wanted
            or self._open.batch
        ):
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

    def pack(self) -> Mapping[str, object]:
        state = self.state
        if self._live is not None and state.open is not None:
            tally, draws, seen = to_host(self._live)
            state = replace(state, open=replace(state.open, tally=tally, draws=draws, seen=seen))
        packed, begun = state.pack(self.problem), self._pilot_so_far
        if begun and begun.parts and state.pilot is None:
            packed["pilot so far"] = Draws.join(begun.parts), begun.tally
        return {**packed, "parents": self._num_parents}
