"""The bookkeeping around the rounds of `infer`: their plan, the store, results and checkpoints."""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from jaxabc.errors import warn
from jaxabc.inference import diagnostics, explosions, migrations, sequential, settings, simulations
from jaxabc.inference.answers.protocol import Task
from jaxabc.inference.architecture import Selector
from jaxabc.inference.proposal import Proposals, TruncatedPrior
from jaxabc.inference.sequential import Outcome
from jaxabc.inference.simulations import Store, closest
from jaxabc.inference.state import RoundsState
from jaxabc.learning.packing import CodeError
from jaxabc.learning.summary import summarise
from jaxabc.model.priors import ROWS
from jaxabc.model.space import Space
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.gaussians import Mixture
from jaxabc.numerics.keys import Seed
from jaxabc.numerics.outliers import is_outside
from jaxabc.numerics.rounding import is_continuous, untied
from jaxabc.numerics.rows import map_rows, one_row, power_of_two
from jaxabc.numerics.surprise import surprise_of
from jaxabc.reasons import RUNNING, budget_spent, table_used
from jaxabc.result import Result, Table
from jaxabc.result.records import Generation
from jaxabc.result.result import result_of
from jaxabc.runtime.checkpoint import Mismatch
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.steps import Host, Spent, Step
from jaxabc.samplers.base import PosteriorSampler
from jaxabc.samplers.smc import MAX_MODES
from jaxabc.storage import schema
from jaxabc.types import Array, Observed

TIE_ROWS = 512  # simulations that show which entries are continuous
TABLE_STREAM, CHOICE_STREAM = 2**20, 2**20 + 1  # of the host's generators; a round has its index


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
        tries_likelihood = self._tries_likelihood(state, task)
        outcome = sequential.answer(rng, task, state.summary, tries_likelihood, state.course)
        return Step(self._conclude(state, rng, task, outcome))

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
        count, searching = state.course.next_round(
            state.done,
            state.done + left,
            len(state.generations),
            self.space.layout.width,
            plain=not self.selector.learns_summary,
        )
        if searching and state.proposals and not state.result:
            count = min(count, explosions.ROUND * explosions.elite_size(self.space.layout.width))
        count = count if state.done else min(count, self.limit // 2)
        count = left if count == left else min(max(round(count / size), 1) * size, left)
        course = state.course._replace(searching=searching)
        return replace(state, ends=(*state.ends, state.done + count), course=course)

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
        store = self._admit(state, new._replace(data=self._read(new.data)))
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
        if not (self._left_after(state.done) and state.course.searching):
            return None
        rows = explosions.elite(
            state.store, self._proposals(state, index).latest, self._row(state.store)
        )
        if rows is None:
            return None
        u, weights = state.store.u[rows], np.full(len(rows), 1 / len(rows))
        mixture = fit_mixture(rng, u, weights, MAX_MODES, ROWS)
        entropy, moving = self._entropy(state, u, weights, mixture)
        if not moving:
            return None
        proposal = TruncatedPrior.fit(
            rng, self.space, u, weights, mixture, explosions.LAYERS, explosions.COVERED
        )
        return replace(
            state,
            tries=(*state.tries, 0),
            proposals=(*state.proposals, proposal),
            course=state.course._replace(entropy=entropy),
        )

    def _prolong(self, state: RoundsState) -> RoundsState | None:
        """Double the simulations so far, if so many failed that too few are left to aim by."""
        more = min(state.done, self._left_after(state.done))
        if not more or state.done == self.given or state.store.valid.sum() >= settings.MIN_VALID:
            return None
        return replace(state, ends=(*state.ends[:-1], state.done + more))

    def _entropy(
        self, state: RoundsState, u: np.ndarray, weights: np.ndarray, mixture: Mixture
    ) -> tuple[float, bool]:
        """The draws' entropy, and whether it fell so far in this round that they still move."""
        entropy, before = -float(weights @ mixture.log_density(u)), state.course.entropy
        if before is None:
            before = -float(np.median(self.space.log_prior(state.store.u[:ROWS])))
        return entropy, bool(before - entropy > np.dot(settings.MOVING, [1, u.shape[1]]))

    def _admit(self, state: RoundsState, new: Store) -> Store:
        """The store with the new rows. If it is full, half of it is kept for the latest ones.

        The other half is for the rows nearest the data, which only a posterior may then use.
        """
        store, summary = state.store, state.summary
        older = len(store.u) + len(new.u) - self.limit // 2
        if older <= self.limit - self.limit // 2 or summary is None:
            return store.extended(new, self.limit)
        assert state.feature_map is not None
        feature_map = state.feature_map._replace(architecture=summary.architecture)

        def read(_: object, rows: jax.Array) -> jax.Array:
            return summarise(summary, *feature_map(rows))

        older = min(older, len(store.u))
        offsets = np.asarray(map_rows(read, (), (store.data,), older))[:older]
        distances = np.linalg.norm(offsets - one_row(read, (), self._row(store)), axis=1)
        latest = np.arange(older, len(store.u) + len(new.u))[-self.limit :]
        nearest = closest(
            np.where(store.valid[:older], distances, np.inf), self.limit - len(latest)
        )
        store = store._replace(impartial=store.impartial & (np.arange(len(store.u)) >= older))
        return store.join(new, np.concatenate([nearest, latest]))

    def _proposals(self, state: RoundsState, index: int) -> Proposals:
        latest = state.ends[index] - (state.ends[index - 1] if index else 0)
        return Proposals(self.space, state.proposals[:index], state.tries[: index + 1], latest)

    def _task(self, state: RoundsState, host: Host, index: int) -> Task:
        assert state.feature_map is not None
        store, selector, last = state.store, self.selector, not self._left_after(state.done)
        effort = settings.Effort(
            selector.budget, last, state.course.searching, plain=not selector.learns_summary
        )
        proposals, devices = self._proposals(state, index), simulations.own_devices(self.driver)
        show, row = functools.partial(self._show, state, host), self._row(store)
        return Task(store, proposals, selector, state.feature_map, effort, devices, show, row)

    def _tries_likelihood(self, state: RoundsState, task: Task) -> bool:
        effort = task.effort
        if not self.selector.tables(task.feature_map) or state.reduction:
            return False
        return state.course.losses < settings.LOSSES or (effort.plain and effort.is_small)

    def _conclude(
        self, state: RoundsState, rng: np.random.Generator, task: Task, outcome: Outcome
    ) -> RoundsState:
        (u, weights), score = outcome.allowed, outcome.likelihood_score
        course = state.course
        mixture = fit_mixture(rng, u, weights, MAX_MODES, ROWS)
        entropy, moving = self._entropy(state, u, weights, mixture)
        generation = self._generation(state, outcome)
        check = outcome.best.score.ranks.check() | diagnostics.change(state.result, generation)
        check |= {"discord": outcome.best.draws.discord, "disagreement": outcome.disagreement}
        moving |= check.get("kept", 1) < diagnostics.MIN_KEPT
        leads, losses = outcome.best.score is score, course.losses
        if score and not course.searching:
            lost = score.gain + 2 * score.error < outcome.best.score.gain - settings.MARGIN / 2
            losses = (losses + 1) * bool(lost)
        sure = (
            leads
            and outcome.likelihood is not None
            and outcome.likelihood.power == 1
            and check["discord"] < diagnostics.MAX_DISCORD / 2
        )
        layers = settings.WIDE if leads and not (course.searching and moving) else settings.NARROW
        covered = settings.COVERED["likelihood" if leads else "posterior"]
        late = course.late + (not course.searching)
        return replace(
            state,
            tries=(*state.tries, 0),
            proposals=(
                *state.proposals,
                TruncatedPrior.fit(rng, self.space, u, weights, mixture, layers, covered),
            ),
            summary=outcome.learned.posterior.summary,
            course=settings.Course(
                course.searching, late, entropy, bool(moving), leads, bool(sure), losses
            ),
            result=self._result_of(state, outcome, generation, check),
        )

    def _generation(self, state: RoundsState, outcome: Outcome) -> Generation:
        draws = outcome.best.draws
        accepted = settings.accepted(state.done) if draws.distances is None else len(draws.u)
        distances = np.zeros(len(draws.u)) if draws.distances is None else draws.distances
        return Generation(
            particles=self.space.prior.particles(self.space.to_z(draws.u)),
            weights=draws.weights,
            distances=distances,
            epsilon=float(distances.max()),
            ess=draws.ess,
            num_simulations=state.done - sum(x.num_simulations for x in state.generations),
            acceptance_rate=accepted / state.done,
        )

    def _result_of(
        self, state: RoundsState, outcome: Outcome, generation: Generation, check: dict[str, float]
    ) -> Result:
        draws, observed = outcome.best.draws, outcome.learned.features
        assert observed is not None
        copies = np.broadcast_to(observed, (len(draws.u), len(observed)))
        result = result_of(
            self.problem.model,
            self.space.prior.described,
            generation,
            copies if draws.features is None else draws.features,
            observed,
            method="infer",
            stop_reason=str(RUNNING),
            num_invalid=0,
        )
        feature_map = outcome.learned.posterior.feature_map
        choices = f"{state.finished + 1} rounds; {feature_map}; {draws.source}"
        if score := outcome.likelihood_score:
            choices += f"; a likelihood's held-out gain was {score.gain:.2f} nats"
        result.info.update(
            choices=choices,
            structure=self.selector.kinds(feature_map),
            adjustment=draws.adjustment,
            capped_weights=draws.missed,
            check=check,
            outlook=diagnostics.outlook(check),
            doubts=diagnostics.doubts(
                check, draws.weights, draws.missed, by_likelihood=outcome.best.score is score
            ),
        )
        if self.selector.robust:
            result.info["outliers"] = np.array(self.problem.labels)[outcome.outliers].tolist()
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
