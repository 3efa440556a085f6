"""The bookkeeping around the rounds of `infer`: their plan, the store, results and checkpoints."""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from jaxabc.errors import warn
from jaxabc.inference import diagnostics, explosions, migrations, sequential, settings, simulations
from jaxabc.inference.answers import contest
from jaxabc.inference.answers.contest import Outcome
from jaxabc.inference.answers.protocol import Draws, Task
from jaxabc.inference.architecture import Selector
from jaxabc.inference.proposal import Proposals, TruncatedPrior
from jaxabc.inference.sequential import Region
from jaxabc.inference.simulations import Store
from jaxabc.inference.state import RoundsState
from jaxabc.learning.packing import CodeError
from jaxabc.model.priors import ROWS
from jaxabc.model.space import Space
from jaxabc.numerics.keys import Seed
from jaxabc.numerics.outliers import is_outside
from jaxabc.numerics.rounding import is_continuous, untied
from jaxabc.numerics.rows import power_of_two
from jaxabc.numerics.surprise import surprise_of
from jaxabc.reasons import RUNNING, budget_spent, table_used
from jaxabc.result import Result, Table
from jaxabc.result.records import Generation
from jaxabc.result.result import result_of
from jaxabc.runtime.checkpoint import Mismatch
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.steps import Host, Spent, Step
from jaxabc.samplers.base import PosteriorSampler
from jaxabc.storage import schema
from jaxabc.types import Array, Observed

TIE_ROWS = 512  # simulations that show which entries are continuous
TABLE_STREAM, CHOICE_STREAM = 2**20, 2**20 + 1  # of the host's generators; a round has its index
TINY = 1e-30  # the share of a round none of whose rows are left


def _aimed(state: RoundsState, proposal: TruncatedPrior, region: Region) -> RoundsState:
    """The state once its round has ended, with this proposal for the next."""
    proposals, tries = (*state.proposals, proposal), (*state.tries, 0)
    return replace(state, proposals=proposals, tries=tries, entropy=region.entropy)


class Rounds(PosteriorSampler[RoundsState]):
    remedy = None

    def __init__(
        self,
        seed: Seed,
        observed: Observed,
        driver: Driver,
        selector: Selector,
        table: Table | None,
        budget: int,
    ) -> None:
        super().__init__(seed, observed, driver)
        problem, self.selector, self.table, self.budget = self.problem, selector, table, budget
        self.space = problem.model._cached(
            ("space", problem.prior), lambda: Space(problem.prior, problem.dtype)
        )
        self.given = 0 if table is None else table.num_simulations
        self.limit = max(settings.store_limit(len(observed)), self.given)
        self._capacity = power_of_two(min(self.limit, selector.budget))
        self._read: Callable[[Array], jax.Array] = jax.device_put  # from summaries to stored rows

    def init(self) -> RoundsState:
        problem, piece = self.problem, simulations.piece_size(self.driver, self.limit)
        if self.table is None:
            u, data = np.zeros((0, problem.layout.width)), np.zeros((0, len(self.observed)))
            return RoundsState(piece, Store.of(u, data, self._capacity))
        rng = self.seed.generator(TABLE_STREAM)
        u = self.space.to_u(rng, problem.prior.points(self.table.particles, rng))
        store = Store.of_table(self.table, u, np.arange(len(u)), self._capacity)
        tries = self.given * self.space.draw(rng, ROWS)[1] / ROWS
        return RoundsState(piece, store, ends=(self.given,), done=self.given, tries=(tries,))

    def step(self, state: RoundsState, host: Host) -> Step[RoundsState]:
        """Plan a round, simulate a piece of it, or answer from all the simulations."""
        if (index := state.finished) >= len(state.ends):
            if planned := self._plan(state):
                return Step(planned)
            return Step(
                state, end=budget_spent(self.budget) if self.budget else table_used(self.given)
            )
        if state.done < state.ends[index]:
            return self._simulate_piece(state, host, index)
        rng = self.seed.generator(index)
        if not state.result and (
            new := self._flee_explosions(state, rng, index) or self._prolong(state)
        ):
            return Step(new)
        state.store.check_enough(state.store.valid, host.spent.simulations)
        if state.feature_map is None:  # the first round's simulations show how to read the data
            chosen = self.selector.choose(self.seed.generator(CHOICE_STREAM), state.store)
            state = replace(state, feature_map=chosen)
        task = self._task(state, host, index)
        return Step(self._conclude(state, rng, task, sequential.answer(rng, task)))

    def _row(self, store: Store) -> np.ndarray:
        """The observed data, as a row of the store."""
        row = np.asarray(self._read(self.observed[None]))[0]
        simulated = store.sample(np.flatnonzero(store.valid), TIE_ROWS, store.u).rows
        return untied(row, is_continuous(simulated))

    def _left_after(self, done: int) -> int:
        """The simulations that remain, if they are worth a round."""
        left = self.selector.budget - done
        left -= left % self.driver.engine.batch_size * (len(self.driver.devices) > 1)
        return left if left >= max(done * settings.LEAST_GROWTH, 1) else 0

    def _plan(self, state: RoundsState) -> RoundsState | None:
        """Begin another round, if the budget allows one."""
        size = self.driver.engine.batch_size
        if not (left := self._left_after(state.done)):
            return None
        width = self.space.layout.width
        count = sequential.round_size(state.verdict, state.sizes, state.done + left, width)
        if state.proposals and not state.result and count < left:
            count = min(count, explosions.ROUND * explosions.elite_size(width))
        count = count if state.done else min(count, self.limit // 2)
        count = left if count == left else min(max(round(count / size), 1) * size, left)
        return replace(state, ends=(*state.ends, state.done + count))

    def _show(self, state: RoundsState, host: Host, what: str = "", done: float = 0) -> None:
        detail = f"learning {what} {done:.0%}" if what else ""
        host.show(f"round {state.finished + 1}", state.done / self.selector.budget, detail)

    def _simulate_piece(self, state: RoundsState, host: Host, index: int) -> Step[RoundsState]:
        rng = simulations.generator(self.seed, state.done)
        count = min(state.piece, state.ends[index] - state.done)
        u, tries = (
            state.proposals[index - 1].draw(rng, self.space, count)
            if index
            else self.space.draw(rng, count)
        )
        new = simulations.simulate(
            self.driver, host, self.seed, state.done, u, self.space.to_z(u), state.piece
        )
        store = state.store.extended(new._replace(data=self._read(new.data)), self.limit)
        by_round = (*state.tries[:index], state.tries[index] + tries)
        state = replace(state, store=store, done=state.done + count, tries=by_round)
        self._show(state, host)
        return simulations.charged(state, host, new)

    def _flee_explosions(
        self, state: RoundsState, rng: np.random.Generator, index: int
    ) -> RoundsState | None:
        """Aim the next round without an answer, if nearly all of this one exploded.

        Not if the parameters have little to do with that, or if the search must end.
        """
        if state.done >= settings.SEARCH * self.selector.budget:
            return None
        rows = explosions.elite(
            state.store, self._proposals(state, index).latest, self._row(state.store)
        )
        if rows is None:
            return None
        region = Region.of(rng, state.store.u[rows], np.full(len(rows), 1 / len(rows)))
        if not region.has_shrunk(self._entropy(state)):
            return None
        return _aimed(state, TruncatedPrior.fit(rng, self.space, *region, explosions.SHAPE), region)

    def _prolong(self, state: RoundsState) -> RoundsState | None:
        """Double the simulations so far, if so many failed that too few are left to aim by."""
        more = min(state.done, self._left_after(state.done))
        if not more or state.done == self.given or state.store.valid.sum() >= settings.MIN_VALID:
            return None
        return replace(state, ends=(*state.ends[:-1], state.done + more))

    def _entropy(self, state: RoundsState) -> float:
        """Of the region that the round before allowed, or else of the prior."""
        if state.entropy is None:
            return -float(np.median(self.space.log_prior(state.store.u[:ROWS])))
        return state.entropy

    def _proposals(self, state: RoundsState, index: int) -> Proposals:
        """A full store has let its oldest rows go, so their rounds count for that much less."""
        ends, sizes = np.array(state.ends[: index + 1]), np.array(state.sizes[: index + 1])
        gone = ends[-1] - len(state.store.u) if len(state.store.u) >= self.limit else 0
        tries = state.tries[: index + 1] * np.clip((ends - gone) / sizes, TINY, 1)
        return Proposals(self.space, state.proposals[:index], tuple(tries), int(sizes[-1]))

    def _task(self, state: RoundsState, host: Host, index: int) -> Task:
        assert state.feature_map is not None
        # A likelihood is of the data, and not of what an older checkpoint has reduced them to.
        store = state.store._replace(impartial=state.store.impartial & (not state.reduction))
        return Task(
            store,
            self._proposals(state, index),
            self.selector,
            state.feature_map,
            settings.BRIEF if self._left_after(state.done) else settings.FULL,
            simulations.own_devices(self.driver),
            functools.partial(self._show, state, host),
            self._row(state.store),
            len(state.generations),
        )

    def _conclude(
        self, state: RoundsState, rng: np.random.Generator, task: Task, found: Outcome
    ) -> RoundsState:
        is_pooled = found.is_disputed and task.effort is settings.FULL
        score, draws = contest.widened(found.entries) if is_pooled else found.entries[0]
        generation = Generation(
            particles=self.space.prior.particles(self.space.to_z(draws.u)),
            weights=draws.weights,
            distances=np.zeros(len(draws.u)),
            epsilon=0.0,
            ess=draws.ess,
            num_simulations=state.done - sum(x.num_simulations for x in state.generations),
            acceptance_rate=settings.accepted(state.done) / state.done,
        )
        check = score.ranks.check() | diagnostics.change(state.result, generation)
        check |= {"discord": draws.discord, "disagreement": found.disagreement}
        region = sequential.allowed(rng, found, state.verdict)
        verdict = sequential.judge(found, check, region, self._entropy(state))
        return replace(
            _aimed(state, sequential.truncate(rng, self.space, region, found, verdict), region),
            verdict=verdict,
            result=self._result_of(state, found, draws, generation, check),
        )

    def _result_of(
        self,
        state: RoundsState,
        found: Outcome,
        draws: Draws,
        generation: Generation,
        check: dict[str, float],
    ) -> Result:
        observed, feature_map = found.learned.features, found.learned.posterior.feature_map
        assert observed is not None
        result = result_of(
            self.problem.model,
            self.space.prior.described,
            generation,
            np.broadcast_to(observed, (len(draws.u), len(observed))),
            observed,
            method="infer",
            stop_reason=str(RUNNING),
            num_invalid=0,
        )
        test = "no likelihood was learned, so no second answer has tested this one"
        if found.rival:
            test = f"a likelihood's held-out gain was {found.rival.score.gain:.2f} nats"
        result.info.update(
            choices=f"{state.finished + 1} rounds; {feature_map}; {draws.source}; {test}",
            structure=self.selector.kinds(feature_map),
            adjustment=draws.adjustment,
            capped_weights=draws.missed,
            check=check,
            outlook=diagnostics.outlook(check),
            doubts=diagnostics.doubts(
                check, draws.weights, draws.missed, by_likelihood=found.leader is not None
            ),
        )
        if self.selector.robust:
            result.info["outliers"] = np.array(self.problem.labels)[found.outliers].tolist()
        return replace(result, generations=(*state.generations, generation))

    def result(self, state: RoundsState, spent: Spent, reason: str) -> Result | None:
        return state.result and replace(
            state.result,
            stop_reason=reason,
            num_simulations=spent.simulations + self.given,
            num_invalid=spent.invalid,
            _model=self.problem.model,
        )

    def extent(self, state: RoundsState) -> str:
        return f"round {state.finished}"

    def check(self, state: RoundsState, result: Result, early: bool) -> None:
        if found := result.info.get("doubts"):
            remedy = diagnostics.remedy(result.info["check"], result.num_simulations)
            warn(f"this posterior is unreliable: {'; and '.join(found)}. To mend it, {remedy}")

    def check_fit(self, state: RoundsState, result: Result) -> None:
        """An entry may stand out beside the others, or the data as a whole by their features."""
        store, feature_map, rng = state.store, state.feature_map, self.seed.generator(0)
        assert feature_map is not None
        proposals, row = self._proposals(state, state.finished - 1), self._row(store)
        labels = self.problem.labels
        if state.reduction:
            labels = [f"feature {i}" for i in range(len(row))]
        simulated, known = (
            proposals.sample(rng, store),
            np.isin(labels, result.info.get("outliers", [])),
        )
        found = surprise_of(simulated[:, ~known], row[~known])
        if not len(found.outliers):
            features = feature_map.sample(store.data, proposals.as_latest(rng, store)[0])
            observed = feature_map.of_row(row)[1]
            if known.any() or not is_outside(features, observed, rows=len(features)):
                return
        remedy = "; robust=True allows for a few such values" * (
            bool(len(found.outliers)) and not self.selector.robust
        )
        whole = "" if len(found.outliers) else " as a whole, though no one entry does"
        warn(
            f"the observed summaries lie outside the cloud of simulated ones{whole}, most of all "
            f"{found.where(np.array(labels)[~known].tolist())}. So this posterior is an "
            "extrapolation; check that the model can produce these data, or raise "
            f"max_simulations{remedy}{self.problem.model._advice}"
        )

    def pack(self, state: RoundsState) -> schema.InferRun:
        return state.pack(self.space.prior.described)

    def unpack(self, stored: schema.InferRun) -> RoundsState:
        if (planned := max(stored["ends"], default=0)) > self.selector.budget:
            raise Mismatch(f"its max_simulations is {planned - self.given:,} or more")
        layout, code = self.space.prior.described, self.selector.code
        try:
            state = RoundsState.unpack(stored, layout, code, self._capacity)
            state, self._read = migrations.resumed(state, self.problem, self.selector, self.space)
        except CodeError as error:
            raise Mismatch(f"its {error} differs") from None
        return state
