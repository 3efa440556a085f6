"""The host side of ABC-MCMC: starting points, chunks of steps, and diagnostics."""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from jaxabc.algorithm import Stage
from jaxabc.engine.accepting import Draws
from jaxabc.errors import warn
from jaxabc.numerics.keys import Purpose, Seed
from jaxabc.numerics.memory import check_fits
from jaxabc.reasons import Halt, Stop
from jaxabc.result import Result
from jaxabc.result.records import Generation
from jaxabc.result.result import result_of
from jaxabc.runtime.checkpoint import Mismatch
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.steps import Call, Host, Spent, Step
from jaxabc.runtime.streams import Stream
from jaxabc.samplers.base import PosteriorSampler
from jaxabc.samplers.mcmc.chains import Chains, Point, Progress, Settings, advance
from jaxabc.samplers.mcmc.plan import MIN_DRAWS, Plan
from jaxabc.samplers.posing import Posed
from jaxabc.storage import schema
from jaxabc.types import Tree

MAX_ROWS, CALL_BYTES = 4096, 2**23  # the most draws that one call brings back, and their size
PILOT, CLOSEST = 5000, 10  # simulations, and those of them whose mean distance is a default mean
MIN_STARTS = 16  # points that give the default scale
REACH = 20  # means of a tempered run's tolerance, which one draw in 500 million passes
MIN_MOVES, MAX_R_HAT = 10, 1.1
MIN_ESS = 20  # below this, R-hat is too noisy to show that a chain has not mixed


@dataclass(frozen=True)
class _Search:
    """Before the chains have their starting points."""

    stream: Stream
    metric: Tree
    epsilon: float | None  # the tolerance, or its prior's mean; None until a pilot has given it
    num_pilot: int  # the simulations of a pilot that is still to end


@dataclass(frozen=True)
class _Walking:
    scale: np.ndarray
    epsilon: np.ndarray
    metric: Tree
    point: Point
    step: int
    moves: np.ndarray
    draws: tuple[Point, ...]  # by chunk

    @property
    def joined(self) -> Point:
        return Point(*(np.concatenate(parts, axis=1) for parts in zip(*self.draws)))

    @property
    def rate(self) -> float:
        return float(self.moves.mean() / self.step)


_State: TypeAlias = _Search | _Walking


class ChainSampler(PosteriorSampler[_State]):
    def __init__(self, seed: Seed, posed: Posed, plan: Plan, driver: Driver) -> None:
        super().__init__(seed, posed.summary, driver)
        self.plan, self.lengths, self.ties, self.budget = plan, plan.lengths, posed.ties, math.inf
        problem, walk, count = self.problem, plan.walk, plan.lengths.num_chains
        row_bytes = (problem.layout.width + problem.num_summaries + 7) * problem.dtype.itemsize
        draws = self.lengths.kept(self.lengths.num_steps) * count
        check_fits(f"keeping {draws:,} draws", draws, row_bytes, driver.devices)
        self.chains = Chains(
            problem.layout.columns,
            tuple(problem.prior.in_own_units.tolist()),
            walk.kind,
            walk.one_at_a_time,
            plan.tempered,
            max(1, min(MAX_ROWS, CALL_BYTES // (row_bytes * count))),
            count,
        )

    def init(self) -> _State:
        count = max(PILOT * (self.plan.epsilon is None), self.problem.num_pilot)
        return _Search(Stream(), self.problem.neutral, self.plan.epsilon, count)

    def step(self, state: _State, host: Host) -> Step[_State] | Call[_State]:
        if isinstance(state, _Search):
            return self._pilot(state, host) if state.num_pilot else self._find_starts(state, host)
        if state.step < self.lengths.num_steps:
            return self._walk(state, host)
        return Step(state, end=Stop.NUM_STEPS.because(f"each chain took its {state.step:,} steps"))

    def _stage(self, purpose: Purpose, epsilon: float, metric: Tree) -> Stage:
        stream = self.seed.stream(purpose)
        return self.driver.stage(stream, epsilon, self.observed, metric, self.ties(metric))

    def _pilot(self, state: _Search, host: Host) -> Step[_State] | Call[_State]:
        problem, metric, epsilon = self.problem, state.metric, state.epsilon
        given = self._stage(Purpose.PILOT, math.inf, metric), state.stream, state.num_pilot, host
        if isinstance(pilot := self.pilot(*given, lambda new: replace(state, stream=new)), Call):
            return pilot
        if problem.fitted is not None:
            rng = self.seed.generator()
            metric = problem.fit_distance(metric, pilot.z, pilot.summaries, self.observed, rng)
        if epsilon is None:
            distances = np.sort(problem.measure(metric, pilot.summaries, self.observed))
            epsilon = float(distances[:CLOSEST].mean())
        return Step(_Search(Stream(), metric, epsilon, 0), self.driver.settle())

    def _find_starts(self, state: _Search, host: Host) -> Step[_State] | Call[_State]:
        """Exact draws from the chains' target, by rejection."""
        assert state.epsilon is not None
        stream, tempered, size = state.stream, self.plan.tempered, self.driver.sizes[-1]
        # The default scale needs a few more points than a small number of chains would give.
        wanted = max(self.lengths.num_chains, MIN_STARTS if self.plan.walk.scale is None else 1)
        own = np.full(stream.accepted, state.epsilon)
        if tempered:
            own = self.seed.generator(1).exponential(state.epsilon, stream.accepted)
        own = own.astype(self.problem.dtype)
        rows = np.flatnonzero(stream.draws.distances <= own) if stream.accepted else own[:0]
        if len(rows) >= wanted:
            walking = self._started(state, stream.draws.take(rows[:wanted]), own[rows[:wanted]])
            return Step(walking, self.driver.settle())
        total = max(self.plan.start_budget - self.plan.start_budget % size, size)
        if stream.simulations >= total:
            stream.check_valid(1)
            cause = (
                f"{total:,} simulations gave {len(rows)} of {wanted} starting points, and the "
                f"smallest distance seen was {stream.closest:.6g}; raise the tolerance or "
                "max_start_simulations"
            )
            raise Halt(Stop.MAX_START_SIMULATIONS.because(cause))
        host.show("finding starts", stream.simulations / total)
        stage = self._stage(Purpose.TABLE, state.epsilon * (REACH if tempered else 1), state.metric)
        # It stops at the first batch that can have enough, so the count does not follow the clock.
        return self.driver.advance(
            *(stage, stream, host, lambda new: replace(state, stream=new)),
            wanted=stream.accepted + wanted - len(rows),
            total=total,
        )

    def _started(self, state: _Search, draws: Draws, tolerances: np.ndarray) -> _Walking:
        problem, count = self.problem, self.lengths.num_chains
        if (given := self.plan.walk.scale) is not None:
            scale = problem.layout.per_column("scale", given)
        else:
            z = draws.z.astype(np.float64)
            logs = problem.prior.in_own_units & (self.chains.walk == "log_normal")
            scale = np.where(logs, np.log(np.maximum(z, 1e-300)), z).std(axis=0)
        point = Point(*(x[:count] for x in (*draws[:3], tolerances, draws.log_prior, draws.ids)))
        scale, epsilon = problem.on_host([scale, np.asarray(state.epsilon, float)])
        return _Walking(scale, epsilon, state.metric, point, 0, np.zeros(count, np.int64), ())

    def _walk(self, state: _Walking, host: Host) -> Call[_State]:
        lengths, start = self.lengths, state.step
        rows, lanes = map(host.reduced, (self.chains.num_rows, self.chains.lanes))
        chunk = max(host.chunk(self.chains) // lengths.num_chains, 1)
        count = min(chunk, lengths.num_steps - start, rows * lengths.thin)
        stage = self._stage(Purpose.CHAIN, float(state.epsilon), state.metric)
        settings = Settings(stage, state.scale, np.asarray(self.plan.walk.df, self.problem.dtype))
        sizes = np.array([start, count, lengths.burn_in, lengths.thin], np.int32)

        def then(outputs: Progress) -> Step[_State]:
            point, draws, moves, failures, tried = jax.device_get(outputs)
            self.driver.witness(stage.stream, (start + count - 1) * 2**32, *tried)
            kept = lengths.kept(start + count) - lengths.kept(start)
            new = replace(
                state,
                point=point,
                step=start + count,
                moves=state.moves + moves,
                draws=(*state.draws, Point(*(x[:, :kept].copy() for x in draws))),
            )
            host.show("steps", new.step / lengths.num_steps, f"acceptance {new.rate:.2%}")
            return Step(new, count * lengths.num_chains, int(failures.sum()))

        chains, given = (
            replace(self.chains, num_rows=rows, lanes=lanes),
            (settings, state.point, *sizes),
        )
        return Call(advance, self.driver.engine, given, then, self.chains, (chains,))

    def pack(self, state: _State) -> schema.ChainRun | None:
        if isinstance(state, _Search):
            return None
        return schema.fields(
            schema.ChainRun,
            state,
            metric=jax.tree.leaves(state.metric),
            point=schema.fields(schema.ChainRows, state.point),
            draws=schema.fields(schema.ChainRows, state.joined) if state.draws else None,
        )

    def unpack(self, stored: schema.ChainRun) -> _State:
        if stored["step"] > self.lengths.num_steps:
            raise Mismatch(f"it has taken {stored['step']:,} steps already")
        return schema.instance(
            _Walking,
            stored,
            metric=self.problem.metric_from(stored["metric"]),
            point=Point(**stored["point"]),
            draws=(Point(**stored["draws"]),) if stored["draws"] else (),
        )

    def extent(self, state: _State) -> str:
        return f"{cast(_Walking, state).step:,} steps a chain"

    def check(self, state: _State, result: Result, early: bool) -> None:
        stuck = int((cast(_Walking, state).moves < MIN_MOVES).sum())
        if stuck or not (result.r_hat or 0) < MAX_R_HAT or result.ess < MIN_ESS:
            warn(
                f"the chains are stuck or have not mixed: {stuck} of {self.lengths.num_chains} "
                f"moved fewer than {MIN_MOVES} times, R-hat is {result.r_hat:.2f} and the ESS is "
                f"{result.ess:.0f}; take more steps, raise the tolerance or change scale"
            )

    def result(self, state: _State, spent: Spent, reason: str) -> Result | None:
        if isinstance(state, _Search) or self.lengths.kept(state.step) < MIN_DRAWS:
            return None
        chains, layout = state.joined, self.problem.layout
        ess, r_hat = _diagnose(
            np.where(layout.integer, np.round(chains.z), chains.z), layout.continuous
        )
        draws = Point(*(x.reshape(-1, *x.shape[2:]) for x in chains))
        tempered = self.chains.tempered
        info = {"num_chains": self.lengths.num_chains, "scale": state.scale}
        if tempered:
            info["epsilon_mean"] = float(state.epsilon)
        generation = Generation(
            particles=self.problem.prior.particles(draws.z),
            weights=np.full(len(draws.z), 1 / len(draws.z)),
            distances=draws.distances,
            epsilon=float(draws.epsilon.max())
            if tempered or self.plan.epsilon is None
            else self.plan.epsilon,
            ess=ess,
            num_simulations=spent.simulations,
            acceptance_rate=state.rate,
        )
        result = result_of(
            self.problem.model,
            self.problem.prior.described,
            generation,
            draws.summaries,
            self.observed,
            method=self.plan.method,
            stop_reason=reason,
            num_invalid=spent.invalid,
        )
        epsilons, trail = draws.epsilon if tempered else None, self.problem.trail(draws.ids)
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
