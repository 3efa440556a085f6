"""The bookkeeping around the rounds of `infer`: their plan, the store, results and checkpoints."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxabc.errors import warn
from jaxabc.inference import diagnostics, explosions, legacy, sequential, settings, simulations
from jaxabc.inference.answers.protocol import Task
from jaxabc.inference.architecture import Selector
from jaxabc.inference.feature_map import FeatureMap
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
from jaxabc.reasons import RUNNING, Reason, budget_spent, table_used
from jaxabc.result import Result, Table
from jaxabc.result.records import Generation
from jaxabc.result.result import result_of
from jaxabc.runtime.checkpoint import Checkpoint
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.run import Run
from jaxabc.samplers.smc import MAX_MODES
from jaxabc.types import Observed

TIE_ROWS = 512  # simulations that show which entries are continuous
TABLE_STREAM, CHOICE_STREAM = 2**20, 2**20 + 1  # of the host's generators; a round has its index


class Rounds(Run):
    remedy = None

    def __init__(
        self,
        seed: Seed,
        observed: Observed,
        driver: Driver,
        selector: Selector,
        saved: Checkpoint,
        table: Table | None,
    ) -> None:
        super().__init__(seed, observed, driver, saved)
        problem, self.selector = self.problem, selector
        self.space = problem.model._cached(
            ("space", problem.prior), lambda: Space(problem.prior, problem.dtype)
        )
        self.given = 0 if table is None else table.num_simulations
        self.limit = max(settings.store_limit(len(observed)), self.given)
        self._capacity = power_of_two(min(self.limit, selector.budget))
        self._read = legacy.reader(problem, selector, None)
        u, data = np.zeros((0, problem.layout.width)), np.zeros((0, len(observed)))
        piece = simulations.piece_size(driver, self.limit)
        self.state = RoundsState(piece, Store.of(u, data, self._capacity))
        if table is not None and saved.state is None:
            rng = seed.generator(TABLE_STREAM)
            u = self.space.to_u(rng, problem.prior.points(table.particles, rng))
            store = Store.of_table(table, u, np.arange(len(u)), self._capacity)
            tries = self.given * self.space.draw(rng, ROWS)[1] / ROWS
            self.state = replace(
                self.state, ends=(self.given,), store=store, done=self.given, tries=(tries,)
            )

    def sample(self) -> Reason:
        while (index := self._finished) < len(self.state.ends) or self._plan():
            while self.state.done < self.state.ends[index]:
                self._simulate_piece(index)
                self.save()
            rng, state = self.seed.generator(index), self.state
            if state.result or not (self._flee_explosions(rng, index) or self._prolong()):
                task = self._task(index)
                outcome = sequential.answer(
                    rng, task, state.summary, self._tries_likelihood(task), state.course
                )
                self._conclude(rng, task, outcome)
            self.save()
        budget = self.driver.ledger.budget
        return budget_spent(budget) if budget else table_used(self.given)

    @property
    def _generations(self) -> tuple[Generation, ...]:
        return self.state.result.generations if self.state.result else ()

    @property
    def _finished(self) -> int:
        """Rounds that flee explosions give no generation, and old files may lack a proposal."""
        return max(len(self._generations), len(self.state.proposals))

    @property
    def _row(self) -> np.ndarray:
        """The observed data, as a row of the store."""
        store, row = self.state.store, np.asarray(self._read(self.observed[None]))[0]
        simulated = store.sample(np.flatnonzero(store.valid), TIE_ROWS, store.u).rows
        return untied(row, is_continuous(simulated))

    def _left_after(self, done: int) -> int:
        """The simulations that remain, if they are worth a round."""
        left = self.selector.budget - done
        left -= left % self.driver.engine.batch_size * (len(self.driver.devices) > 1)
        return left if left >= max(done * settings.LEAST_GROWTH, 1) else 0

    def _plan(self) -> bool:
        """Begin another round, if the budget allows one."""
        state, size = self.state, self.driver.engine.batch_size
        if not (left := self._left_after(state.done)):
            return False
        count, searching = state.course.next_round(
            state.done,
            state.done + left,
            len(self._generations),
            self.space.layout.width,
            plain=not self.selector.learns_summary,
        )
        if searching and state.proposals and not state.result:
            count = min(count, explosions.ROUND * explosions.elite_size(self.space.layout.width))
        count = count if state.done else min(count, self.limit // 2)
        count = left if count == left else min(max(round(count / size), 1) * size, left)
        course = state.course._replace(searching=searching)
        self.state = replace(state, ends=(*state.ends, state.done + count), course=course)
        if state.result and len(state.proposals) < self._finished:
            proposal = legacy.proposal(self.seed.generator(TABLE_STREAM), self.space, state.result)
            self.state = replace(self.state, proposals=(*state.proposals, proposal))
        return True

    def _show(self, what: str = "", done: float = 0) -> None:
        detail = f"learning {what} {done:.0%}" if what else ""
        self.driver.show(
            f"round {self._finished + 1}", self.state.done / self.selector.budget, detail
        )

    def _simulate_piece(self, index: int) -> None:
        state, rng = self.state, simulations.generator(self.seed, self.state.done)
        count = min(state.piece, state.ends[index] - state.done)
        u, tries = (
            state.proposals[index - 1].draw(rng, self.space, count)
            if index
            else self.space.draw(rng, count)
        )
        new = simulations.simulate(
            self.driver, self.seed, state.done, u, self.space.to_z(u), state.piece
        )
        store = self._admit(new._replace(data=self._read(new.data)))
        by_round = (*state.tries[:index], state.tries[index] + tries)
        self.state = replace(state, store=store, done=state.done + count, tries=by_round)
        simulations.charge(self.driver, new)
        self._show()

    def _flee_explosions(self, rng: np.random.Generator, index: int) -> bool:
        """Aim the next round without an answer, if nearly all of this one exploded.

        Not if the parameters have little to do with that, or if the search must end.
        """
        state = self.state
        if not (self._left_after(state.done) and state.course.searching):
            return False
        rows = explosions.elite(state.store, self._proposals(index).latest, self._row)
        if rows is None:
            return False
        u, weights = state.store.u[rows], np.full(len(rows), 1 / len(rows))
        mixture = fit_mixture(rng, u, weights, MAX_MODES, ROWS)
        entropy, moving = self._entropy(u, weights, mixture)
        if moving:
            proposal = TruncatedPrior.fit(
                rng, self.space, u, weights, mixture, explosions.LAYERS, explosions.COVERED
            )
            self.state = replace(
                state,
                tries=(*state.tries, 0),
                proposals=(*state.proposals, proposal),
                course=state.course._replace(entropy=entropy),
            )
        return moving

    def _prolong(self) -> bool:
        """Double the simulations so far, if so many failed that too few are left to aim by."""
        state, more = self.state, min(self.state.done, self._left_after(self.state.done))
        if not more or state.done == self.given or state.store.valid.sum() >= settings.MIN_VALID:
            return False
        self.state = replace(state, ends=(*state.ends[:-1], state.done + more))
        return True

    def _entropy(self, u: np.ndarray, weights: np.ndarray, mixture: Mixture) -> tuple[float, bool]:
        """The draws' entropy, and whether it fell so far in this round that they still move."""
        entropy, before = -float(weights @ mixture.log_density(u)), self.state.course.entropy
        if before is None:
            before = -float(np.median(self.space.log_prior(self.state.store.u[:ROWS])))
        return entropy, bool(before - entropy > np.dot(settings.MOVING, [1, u.shape[1]]))

    def _admit(self, new: Store) -> Store:
        """The store with the new rows. If it is full, half of it is kept for the latest ones.

        The other half is for the rows nearest the data, which only a posterior may then use.
        """
        store, summary = self.state.store, self.state.summary
        older = len(store.u) + len(new.u) - self.limit // 2
        if older <= self.limit - self.limit // 2 or summary is None:
            return store.extended(new, self.limit)
        feature_map = self._feature_map._replace(architecture=summary.architecture)

        def read(_: object, rows: jax.Array) -> jax.Array:
            return summarise(summary, *feature_map(rows))

        older = min(older, len(store.u))
        offsets = np.asarray(map_rows(read, (), (store.data,), older))[:older]
        distances = np.linalg.norm(offsets - one_row(read, (), self._row), axis=1)
        latest = np.arange(older, len(store.u) + len(new.u))[-self.limit :]
        nearest = closest(
            np.where(store.valid[:older], distances, np.inf), self.limit - len(latest)
        )
        store = store._replace(impartial=store.impartial & (np.arange(len(store.u)) >= older))
        return store.join(new, np.concatenate([nearest, latest]))

    @property
    def _feature_map(self) -> FeatureMap:
        assert self.state.feature_map is not None
        return self.state.feature_map

    def _proposals(self, index: int) -> Proposals:
        state = self.state
        latest = state.ends[index] - (state.ends[index - 1] if index else 0)
        return Proposals(self.space, state.proposals[:index], state.tries[: index + 1], latest)

    def _task(self, index: int) -> Task:
        """The first round's simulations also show how to read the data."""
        state, store, selector = self.state, self.state.store, self.selector
        store.check_enough(store.valid, self.driver.ledger.spent)
        if state.feature_map is None:
            chosen = selector.choose(self.seed.generator(CHOICE_STREAM), store)
            self.state = replace(state, feature_map=chosen)
        last, feature_map = not self._left_after(state.done), self._feature_map
        effort = settings.Effort(
            selector.budget, last, state.course.searching, plain=not selector.learns_summary
        )
        proposals, devices = self._proposals(index), simulations.own_devices(self.driver)
        return Task(store, proposals, selector, feature_map, effort, devices, self._show, self._row)

    def _tries_likelihood(self, task: Task) -> bool:
        state, effort = self.state, task.effort
        if not self.selector.tables(task.feature_map) or state.inherited is not None:
            return False
        return state.course.losses < settings.LOSSES or (effort.plain and effort.is_small)

    def _conclude(self, rng: np.random.Generator, task: Task, outcome: Outcome) -> None:
        state, (u, weights), score = self.state, outcome.allowed, outcome.likelihood_score
        course = state.course
        mixture = fit_mixture(rng, u, weights, MAX_MODES, ROWS)
        entropy, moving = self._entropy(u, weights, mixture)
        generation = self._generation(outcome)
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
        self.state = replace(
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
            result=self._result_of(outcome, generation, check),
        )

    def _generation(self, outcome: Outcome) -> Generation:
        state, draws = self.state, outcome.best.draws
        accepted = settings.accepted(state.done) if draws.distances is None else len(draws.u)
        distances = np.zeros(len(draws.u)) if draws.distances is None else draws.distances
        return Generation(
            particles=self.space.prior.particles(self.space.to_z(draws.u)),
            weights=draws.weights,
            distances=distances,
            epsilon=float(distances.max()),
            ess=draws.ess,
            num_simulations=state.done - sum(x.num_simulations for x in self._generations),
            acceptance_rate=accepted / state.done,
        )

    def _result_of(
        self, outcome: Outcome, generation: Generation, check: dict[str, float]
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
        choices = f"{self._finished + 1} rounds; {feature_map}; {draws.source}"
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
        return replace(result, generations=(*self._generations, generation))

    def result(self, reason: str) -> Result | None:
        return self.state.result and replace(
            self.state.result,
            stop_reason=reason,
            num_simulations=self.driver.ledger.spent + self.given,
            num_invalid=self.driver.ledger.invalid,
            _model=self.problem.model,
        )

    def extent(self) -> str:
        return f"round {self._finished}"

    def check(self, result: Result) -> None:
        super().check(result)
        if found := result.info.get("doubts"):
            remedy = diagnostics.remedy(result.info["check"], result.num_simulations)
            warn(f"this posterior is unreliable: {'; and '.join(found)}. To mend it, {remedy}")

    def check_fit(self, result: Result) -> None:
        """An entry may stand out beside the others, or the data as a whole by their features."""
        store, feature_map, rng = self.state.store, self._feature_map, self.seed.generator(0)
        proposals, labels, row = self._proposals(self._finished - 1), self.problem.labels, self._row
        if self.state.inherited is not None:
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

    def pack(self) -> Mapping[str, object]:
        return self.state.pack(self.space.prior.described)

    def resume(self, state: dict[str, Any]) -> None:
        if (planned := max(state["ends"], default=0)) > self.selector.budget:
            raise self.saved.refusal(f"its max_simulations is {planned - self.given:,} or more")
        try:
            self.state = RoundsState.unpack(
                state, self.space.prior.described, self.selector.code, self._capacity
            )
            self._read = legacy.reader(self.problem, self.selector, self.state.inherited)
        except CodeError as error:
            raise self.saved.refusal(f"its {error} differs") from None
        if found := self.state.feature_map:
            self.state = replace(self.state, feature_map=legacy.with_order(self.problem, found))
