"""The decisions around `algorithm.step`: each generation's tolerance, its parents and the end.

A generation is opened, filled by one call of the device or by many, and closed. PRC differs only in
its rule for the weights.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from jaxabc.algorithm import Componentwise, Moves, Points, Stage
from jaxabc.engine.proposal import Population, Proposal
from jaxabc.errors import X64_HINT, as_tolerance, warn
from jaxabc.kernels import Kernel
from jaxabc.kernels.fitting import traced
from jaxabc.model.priors import ROWS
from jaxabc.numerics.keys import Purpose, Seed
from jaxabc.numerics.weights import effective_size, normalise
from jaxabc.reasons import Halt, Reason, Stop, budget_spent
from jaxabc.result import Generation, Result
from jaxabc.runtime.checkpoint import Mismatch
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.steps import Call, Host, Spent, Step
from jaxabc.runtime.streams import Stream
from jaxabc.samplers.base import PosteriorSampler, check_resolution
from jaxabc.samplers.pmc import starting
from jaxabc.samplers.pmc.advice import advise
from jaxabc.samplers.pmc.plan import MAX_PARTICLES, Plan, schedule_ended
from jaxabc.samplers.pmc.state import Growth, Open, Pool, State, Taken
from jaxabc.samplers.posing import Posed
from jaxabc.schedules import Outlook, Quantile
from jaxabc.storage import schema
from jaxabc.types import Array, Distances, Tree

# Without a budget, a generation is given up below one acceptance in this many simulations.
HOPELESS = 1_000_000
GIVEN_UP = Stop.ACCEPTANCE_RATE.because(
    "fewer than one simulation in a million is accepted; raise the tolerance, or give "
    "max_simulations to keep trying"
)
START_STREAM = 2**21  # of the host's generators, beyond those of the generations
GROWTH_STREAMS = 2**14  # a generation's further streams lie this far apart
MAX_GROWTH, MAX_ROUNDS = 200, 2**17  # the most particles for each unit of min_ess, and rounds


class PMC(PosteriorSampler[State]):
    remedy: str | None = (
        "lower the tolerance, use jaxabc.adjust, or let pmc choose the tolerance and distance"
    )

    def __init__(
        self, seed: Seed, posed: Posed, plan: Plan, driver: Driver, start: Result | None = None
    ) -> None:
        super().__init__(seed, posed.summary, driver)
        check_resolution(
            self.problem, self.observed, plan.listed[-1] if plan.listed else plan.floor
        )
        self.plan, self.ties = plan, posed.ties
        self._moves: dict[tuple[int, int], Moves] = {}
        wanted = int(plan.schedule.pilot_size(plan.size))
        self._num_pilot = 0 if plan.batch else max(wanted, self.problem.num_pilot)
        rng = seed.generator(START_STREAM)
        given = (
            None if start is None else starting.parents_from(start, self.problem, plan.size, rng)
        )
        # A tolerance that suited the start would be too low to find a mode that the start lacks.
        # So a run that picks its own begins from the prior, and the start only guides it.
        self._guide, self._start = given if wanted else None, None if wanted else given

    def init(self) -> State:
        state = State(self.problem.neutral, self.plan.num_parents)
        if self._start is None:
            return state
        # The evidence needs the share of the prior that a constraint leaves.
        rng, prior = self.seed.generator(START_STREAM + 1), self.problem.prior
        return replace(
            state, first=(ROWS, ROWS if prior.layout.complete else prior.draw(rng, ROWS)[1])
        )

    def step(self, state: State, host: Host) -> Step[State] | Call[State]:
        if self._num_pilot and not state.generations and state.pilot is None:
            return self._pilot(state, host)
        if self._guide and state.generations and not state.guides:
            return self._simulate_guides(state, self._guide, host)
        if state.open is None or not state.open.is_ready:
            return self._open(state, host)
        if (taken := state.open.taken) is None:
            return self._fill(state, host)
        if state.open.parents is not None and len(taken.stream.log_weights) < taken.stream.accepted:
            return self._weigh(state, taken, host)
        return Step(
            self._grow(state, taken) if state.open.wanted else self._close(state, taken, host)
        )

    def _pilot(self, state: State, host: Host) -> Step[State] | Call[State]:
        """A distance is fitted to the prior even after a start, so that the target stays."""

        def then(stream: Stream) -> State:
            host.show("pilot", stream.simulations / self._num_pilot)
            return replace(state, pilot_stream=stream)

        stage = self._stage(self.seed.stream(Purpose.PILOT), math.inf, state.metric)
        moves = self._moves_by(self.plan.kernel, state.num_parents)
        draws = self.pilot(stage, state.pilot_stream, self._num_pilot, host, then, moves)
        if isinstance(draws, Call):
            return draws
        surplus, metric, distances = self.driver.settle(), state.metric, draws.distances
        if self.problem.fitted is not None:
            metric = self._fit_distance(state, draws.z, draws.summaries, None)
            distances = self.problem.measure(metric, draws.summaries, self.observed)
        return Step(replace(state, metric=metric, pilot=distances, pilot_stream=Stream()), surplus)

    def _simulate_guides(self, state: State, guide: Population, host: Host) -> Step[State]:
        count = max(self.plan.size // starting.STRIDE, 1)
        if count > host.left:
            raise Halt(budget_spent(self.budget))
        z, stream = guide.z[:count], self.seed.stream(Purpose.PILOT, 1)
        summaries = np.vstack(self.driver.simulate_at(stream, 0, z, host))[:count]
        return Step(replace(state, guides=(z, guide.log_prior[:count], summaries)), count)

    def _open(self, state: State, host: Host) -> Step[State]:
        """Choose the next tolerance and parents; or else grow the last generation, or end."""
        reason = self.reason_to_stop(state) if state.generations else None
        if isinstance(found := reason or self.next_generation(state, host), Open):
            state = replace(state, open=found)
            parents = self.parents(state, host) if state.generations else self._start
        elif wanted := self._shortfall(state, host):
            epsilon, parents = state.generations[-1].epsilon, state.parents
            if not (state.open and state.open.wanted):
                opened = Open(epsilon, epsilon, state.metric, np.zeros(0), wanted=wanted)
                state = replace(state, open=opened)
        else:
            return Step(state, end=found)
        if parents is not None:
            parents = self.regions(self._guided(state, parents))
            parents = parents._replace(weights=parents.weights.astype(self.problem.dtype))
        return Step(state.with_open(is_ready=True, parents=parents))

    def reason_to_stop(self, state: State) -> Reason | None:
        self._check_spread(state)
        return self.plan.reason_to_stop(state.generations)

    def next_generation(self, state: State, host: Host) -> Open | Reason:
        """Its distance and tolerance, or the reason to stop. One that is under way may go on."""
        plan, generations, opened = self.plan, state.generations, state.open
        metric, distances = self._next_distance(state)
        # What an unfinished generation has spent is still that generation's to plan with.
        remaining = host.left + (opened.stream.simulations if opened else 0)
        ceiling = generations[-1].epsilon if generations and not plan.refits else math.inf
        ties = self.ties(metric)
        distances = ties.merged(distances, ceiling)
        outlook = Outlook(generations, distances, ceiling, remaining)
        if (epsilon := plan.schedule.next_epsilon(outlook)) is None:
            if not generations:
                raise ValueError("the schedule gave no first tolerance")
            if isinstance(plan.schedule, Quantile):
                return stalled(ceiling)
            return schedule_ended(generations[-1].epsilon)
        epsilon = max(as_tolerance("the schedule's tolerance", epsilon), plan.floor)
        if last := plan.is_last(outlook):
            if generations and remaining < plan.size / generations[-1].acceptance_rate / 2:
                return budget_spent(plan.budget)
            widest = distances[np.isfinite(distances)].max() if generations else math.inf
            epsilon = max(float(widest), plan.floor)
        if opened and (opened.planned, opened.last, opened.wanted) == (epsilon, last, 0):
            return opened
        return Open(epsilon, epsilon, metric, distances <= ties.limit(epsilon), last)

    def _next_distance(self, state: State) -> tuple[Tree, Distances]:
        if not state.generations:
            return state.metric, np.zeros(0) if state.pilot is None else state.pilot
        if not self.plan.refits:
            return state.metric, state.latest.distances
        (z, summaries), epsilon = state.seen, state.generations[-1].epsilon
        metric = (
            state.open.metric if state.open else self._fit_distance(state, z, summaries, epsilon)
        )
        return metric, self.problem.measure(metric, state.latest.summaries, self.observed)

    def _fit_distance(
        self, state: State, z: np.ndarray, summaries: np.ndarray, epsilon: float | None
    ) -> Tree:
        if (finite := np.isfinite(summaries).all(axis=1)).sum() < 2:
            return state.metric
        rng, rows = self.seed.generator(len(state.generations)), (z[finite], summaries[finite])
        return self.problem.fit_distance(state.metric, *rows, self.observed, rng, epsilon)

    def _check_spread(self, state: State) -> None:
        layout = self.problem.layout
        z = state.latest.z[:, layout.continuous]
        if (coarse := np.ptp(z, axis=0) < 16 * np.spacing(np.abs(z).max(axis=0))).any():
            name = str(layout.owners[layout.continuous][coarse][0])
            cause = f"{self.problem.dtype} cannot resolve the spread of {name!r}; {X64_HINT}"
            raise Halt(Stop.RESOLUTION.because(cause))

    def parents(self, state: State, host: Host) -> Population:
        return state.parents._replace(within=state.opened.within)

    def regions(self, parents: Population) -> Population:
        """The parents, divided into any regions that the kernel treats apart."""
        return parents

    def _guided(self, state: State, parents: Population) -> Population:
        """The parents, with a few replaced by draws of `start` that meet the latest tolerance."""
        if not state.guides:
            return parents
        z, log_prior, summaries = state.guides
        distances = self.problem.measure(state.metric, summaries, self.observed)
        fit = np.isfinite(distances) & (distances <= state.generations[-1].epsilon)
        return starting.joined(parents, z[fit], log_prior[fit])

    def _shortfall(self, state: State, host: Host) -> int:
        """The particles of a round toward `min_ess`; none once there are enough, or too many."""
        plan, rounds = self.plan, state.growth.rounds if state.growth else 0
        if not (state.generations and (plan.min_ess or plan.usual_ess)):
            return 0
        count, ess = len(state.sample()[1]), self.effective_size(state)
        least = max(plan.min_ess, self.usual_ess(state))
        if count > min(MAX_GROWTH * least, MAX_PARTICLES) or rounds >= MAX_ROUNDS or ess >= least:
            return 0
        wanted = min(math.ceil((least - ess) * count / ess) + 10, plan.size)
        # What the user did not ask for must not take the run near its bound.
        spent = host.spent.simulations - (state.open.stream.simulations if state.open else 0)
        is_cheap = spent + 2 * wanted / state.generations[-1].acceptance_rate < plan.bound
        return wanted if ess < plan.min_ess or is_cheap else 0

    def _fill(self, state: State, host: Host) -> Step[State] | Call[State]:
        """Simulate until the open generation has its particles."""
        opened, plan = state.opened, self.plan
        stream, size = opened.stream, opened.wanted or opened.batch or plan.size
        wanted = plan.capacity if opened.last else size
        # When the budget runs out, fewer may do. A later batch has to improve on the one before.
        is_spent = self.driver.sizes[-1] > host.left
        fewest = (
            1 if opened.wanted else plan.size * (2 if opened.batch and state.generations else 1)
        )
        if stream.accepted >= (fewest if is_spent else wanted):
            if opened.last:
                state = self._keep_closest(state)
                if not is_spent and state.opened.epsilon > plan.floor:
                    return Step(state)
            opened, surplus = state.opened, self.driver.settle()
            particles = opened.stream.holding(opened.stream.draws.take(slice(size)))
            taken = self.take(state, Taken(particles, opened.epsilon, opened.metric, surplus))
            return Step(state.with_open(taken=taken), surplus)
        if is_spent:
            stream.check_valid(1)
        pause = HOPELESS * (stream.accepted + 4) if self.budget == math.inf else math.inf
        if stream.simulations >= pause:
            raise Halt(GIVEN_UP)

        def then(stream: Stream) -> State:
            if stream.simulations:
                rate = stream.accepted / stream.simulations
                self._show(state, host, opened.epsilon, stream.accepted / size, rate)
            return state.with_open(stream=stream)

        weigh = opened.parents is not None and not (opened.last or opened.batch)
        return self._advance(state, stream, host, then, wanted, pause, weigh)

    def take(self, state: State, taken: Taken) -> Taken:
        """The particles, of those that were accepted."""
        return taken

    def _weigh(self, state: State, taken: Taken, host: Host) -> Call[State]:
        """A further block of a large population, or particles that were chosen on the host."""

        def then(stream: Stream) -> State:
            return state.with_open(taken=taken._replace(stream=stream))

        return self._advance(state, taken.stream, host, then, taken.stream.accepted, math.inf, True)

    def _advance(
        self,
        state: State,
        stream: Stream,
        host: Host,
        then: Callable[[Stream], State],
        wanted: int,
        pause: float,
        weigh: bool,
    ) -> Call[State]:
        opened, index = state.opened, len(state.generations)
        moves = self._moves_by(self.plan.kernel, state.num_parents)
        if self._start and not index:
            moves = self._moves_by(starting.KERNEL, min(self.plan.size, starting.MAX_PARENTS))
        if opened.wanted:
            index += GROWTH_STREAMS * (1 + (state.growth.rounds if state.growth else 0))
        stage = self._stage(
            self.seed.stream(Purpose.GENERATION, index), opened.epsilon, opened.metric
        )
        return self.driver.advance(
            *(stage, stream, host, then),
            wanted=wanted,
            pause=pause,
            moves=moves,
            parents=opened.parents,
            weigh=weigh,
        )

    def _stage(self, stream: Array, epsilon: float, metric: Tree) -> Stage:
        return self.driver.stage(stream, epsilon, self.observed, metric, self.ties(metric))

    def _moves_by(self, kernel: Kernel, num_parents: int) -> Moves:
        """Those of a first generation, which have the shapes of any later one's."""
        if (name := (id(kernel), num_parents)) not in self._moves:
            layout = self.problem.layout
            own, blank = (
                traced(kernel, layout, num_parents),
                Population.blank(self.plan.size, layout.width),
            )
            bounds = self.problem.on_host(np.stack([layout.low, layout.high]))
            proposal = Proposal.of_prior(own, blank, bounds)
            none = cast(Points, (blank.z, blank.log_prior, blank.regions))
            self._moves[name] = Moves(own, blank, bounds, self.plan.rule, proposal, none)
        return self._moves[name]

    def _keep_closest(self, state: State) -> State:
        """Lower the tolerance as far as a full population allows, and drop what cannot be in it."""
        size, stream, ties = self.plan.size, state.opened.stream, self.ties(state.opened.metric)
        draws = stream.draws
        epsilon = max(float(np.sort(draws.distances)[size - 1]), self.plan.floor)
        draws = draws._replace(distances=ties.merged(draws.distances, epsilon))
        epsilon = float(ties.merged(np.array(epsilon), math.inf))
        draws = draws.take(draws.distances <= epsilon)
        wanted = (draws.distances < epsilon) | (np.arange(len(draws.z)) < size)
        return state.with_open(epsilon=epsilon, stream=stream.holding(draws.take(wanted)))

    def log_weights(self, state: State, taken: Taken) -> np.ndarray:
        """Draws from the prior have equal ones."""
        stream = taken.stream
        return np.zeros(stream.accepted) if state.opened.parents is None else stream.log_weights

    def _grow(self, state: State, taken: Taken) -> State:
        spent = taken.stream.simulations + taken.surplus
        new = Growth(taken.stream.draws, self.log_weights(state, taken), spent, 1)
        return replace(state, growth=state.growth.join(new) if state.growth else new, open=None)

    def _close(self, state: State, taken: Taken, host: Host) -> State:
        stream, draws, logs = taken.stream, taken.stream.draws, self.log_weights(state, taken)
        if not math.isfinite(top := float(logs.max())):
            cause = "the importance weights are not finite; check the kernel's density"
            raise Halt(Stop.WEIGHTS.because(cause))
        weights, needed = normalise(logs), int(draws.take(slice(-1, None)).numbers[0]) + 1
        if self._start and not state.generations:
            starting.check(weights, draws.parent)
        generation = Generation(
            particles=self.problem.prior.particles(draws.z),
            weights=weights,
            distances=draws.distances,
            epsilon=taken.epsilon,
            ess=effective_size(weights),
            num_simulations=stream.simulations + taken.surplus,
            acceptance_rate=len(weights) / needed,
        )
        proposals = needed * stream.proposals / stream.simulations
        seen = tuple(x[: min(needed, self.problem.num_pilot)] for x in stream.first)
        closed = replace(
            state,
            pilot=None,
            open=None,
            growth=None,
            metric=taken.metric,
            generations=(*state.generations, generation),
            population=draws,
            seen=seen if self.plan.refits else (),
            proposals=proposals,
            log_total=top - math.log(weights.max()),
            first=state.first or (needed, proposals),
            recycled=self._recycled(state, taken, weights) if self.plan.recycle else None,
        )
        self._show(closed, host, taken.epsilon, 1, generation.acceptance_rate)
        return self.reviewed(state, closed, taken)

    def _recycled(self, state: State, taken: Taken, weights: np.ndarray) -> Pool:
        pool = None if state.opened.batch else state.recycled  # a search has another distance
        if pool is not None:
            distances = pool.draws.distances
            if self.plan.refits:
                distances = self.problem.measure(taken.metric, pool.draws.summaries, self.observed)
            merged = self.ties(taken.metric).merged(distances, taken.epsilon)
            pool = pool.within(merged, taken.epsilon)
        return Pool.of(pool, taken.stream.draws, weights)

    def reviewed(self, before: State, state: State, taken: Taken) -> State:
        """The state with a new generation, and whatever the run concludes from that."""
        return state

    def _show(self, state: State, host: Host, epsilon: float, done: float, rate: float) -> None:
        detail = f"tolerance {epsilon:.3g}, " * math.isfinite(epsilon) + f"acceptance {rate:.2%}"
        if state.generations:
            detail += f", ESS {state.generations[-1].ess:,.0f}"
        number = len(state.generations) + bool(state.open and not state.open.wanted)
        host.show(f"generation {number}", done, detail)

    def result(self, state: State, spent: Spent, reason: str) -> Result | None:
        if not state.generations:
            return None
        return state.result(self.problem, self.observed, self.plan.method, spent, reason)

    def effective_size(self, state: State) -> float:
        return effective_size(state.sample()[1])

    def usual_ess(self, state: State) -> float:
        """The ESS that the run tries for unasked."""
        return self.plan.usual_ess

    def fell_short(self, reason: Reason) -> bool:
        return self.plan.has_target and reason.code in (Stop.STALLED, Stop.MAX_SIMULATIONS)

    def extent(self, state: State) -> str:
        ess = self.effective_size(state)
        short = f", whose ESS of {ess:,.0f} is short of min_ess" * (ess < self.plan.min_ess)
        return f"generation {len(state.generations)}{short}"

    def unfinished(self, state: State) -> str:
        opened = state.open
        if opened is None or opened.wanted or opened.batch or opened.stream.closest == math.inf:
            return ""
        return (
            f" (generation {len(state.generations) + 1} had {opened.stream.accepted:,} of "
            f"{self.plan.size:,} particles within {opened.epsilon:g} after "
            f"{opened.stream.simulations:,} simulations; the smallest distance seen was "
            f"{opened.stream.closest:.6g})"
        )

    def judged_sizes(self, result: Result) -> dict[int, float]:
        """By number, the ESS of each generation whose weights the result depends on."""
        return {number: g.ess for number, g in enumerate(result.generations, 1)}

    def check(self, state: State, result: Result, early: bool) -> None:
        plan, last = self.plan, result.generations[-1]
        number, worst = min(self.judged_sizes(result).items(), key=lambda item: item[1])
        if worst < max(10, plan.size / 100):
            warn(
                f"the effective sample size (ESS) collapsed to {worst:.1f} in generation {number}, "
                "so the posterior is unreliable; use more particles, gentler tolerances or "
                "kernels.Defensive"
            )
        if result.ess < plan.min_ess and not early:
            warn(
                f"the ESS is {result.ess:,.0f}, short of min_ess={plan.min_ess:,.0f}; raise "
                "the budget, or give a final tolerance that leaves some of it unspent"
            )
        if not (plan.listed or plan.floor):
            check_resolution(self.problem, self.observed, last.epsilon)
        if plan.method == "pmc" and plan.kernel == Componentwise():
            z = state.latest.z[:, self.problem.layout.continuous]
            if advice := advise(z, last, plan.size):
                result.info["advice"] = advice

    def pack(self, state: State) -> schema.PopulationRun:
        return state.pack(self.problem)

    def unpack(self, stored: schema.PopulationRun) -> State:
        state = State.unpack(stored, self.problem)
        done = [generation.epsilon for generation in state.generations]
        if self.plan.listed and done != list(self.plan.listed[: len(done)]):
            raise Mismatch(f"epsilon must begin with its tolerances, {done}")
        return state


def stalled(epsilon: float) -> Reason:
    return Stop.STALLED.because(f"no simulation came closer to the data than {epsilon:g}")
