"""The bookkeeping around the rounds of `infer`: their plan, the pool, results and checkpoints."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxabc.errors import warn
from jaxabc.inference import diagnostics, legacy, settings
from jaxabc.inference.architecture import FeatureMap, sample_features
from jaxabc.inference.learner import Learner
from jaxabc.inference.pool import Pool, closest, piece_size, simulate
from jaxabc.inference.posteriors.abc import PosteriorDistance
from jaxabc.inference.posteriors.choice import Choice
from jaxabc.inference.posteriors.protocol import RoundFit
from jaxabc.inference.proposal import TruncatedPrior
from jaxabc.inference.state import RoundsState
from jaxabc.inference.weights import RoundWeights
from jaxabc.learning.packing import CodeError
from jaxabc.learning.summary import summarise
from jaxabc.model.priors import ROWS
from jaxabc.model.space import Space
from jaxabc.numerics.keys import Purpose, Seed
from jaxabc.numerics.outliers import is_outside
from jaxabc.numerics.rows import fetch, map_rows, padded, power_of_two
from jaxabc.reasons import RUNNING, Reason, all_invalid, budget_spent, table_used
from jaxabc.result import Result, Table
from jaxabc.result.records import Generation
from jaxabc.result.result import result_of
from jaxabc.runtime.checkpoint import Checkpoint
from jaxabc.runtime.driver import ALL_INVALID
from jaxabc.runtime.run import Run
from jaxabc.types import Observed

TABLE_STREAM, CHOICE_STREAM = 2**20, 2**20 + 1  # of the host's generators; a round has its index


class Rounds(Run):
    def __init__(
        self,
        seed: Seed,
        observed: Observed,
        learner: Learner,
        saved: Checkpoint,
        table: Table | None,
    ) -> None:
        super().__init__(seed, observed, learner.driver, saved)
        problem, self.learner = self.problem, learner
        self.space = problem.model._cached(
            ("space", problem.prior), lambda: Space(problem.prior, problem.dtype)
        )
        self.given = 0 if table is None else table.num_simulations
        self.limit = max(settings.pool_limit(len(observed)), self.given)
        self._capacity = power_of_two(min(self.limit, learner.budget))
        u, data = np.zeros((0, problem.layout.width)), np.zeros((0, len(observed)))
        self.state = RoundsState(
            piece_size(self.driver, self.limit), Pool.of(u, data, self._capacity)
        )
        if table is not None and saved.state is None:
            rng = seed.generator(TABLE_STREAM)
            u = self.space.to_u(rng, problem.prior.points(table.particles, rng))
            pool = Pool.of(u, table.summaries.astype(problem.dtype, copy=False), self._capacity)
            pool = pool._replace(weights=table._row_weights)
            tries = self.given * self.space.draw(rng, ROWS)[1] / ROWS
            self.state = replace(
                self.state, ends=(self.given,), pool=pool, done=self.given, tries=(tries,)
            )

    @abstractmethod
    def round(self, index: int) -> None: ...

    def sample(self) -> Reason:
        self._plan()
        for index in range(self._finished, len(self.state.ends)):
            self.round(index)
            self.save()
        budget = self.driver.ledger.budget
        return budget_spent(budget) if budget else table_used(self.given)

    @property
    def _finished(self) -> int:
        return len(self.state.result.generations) if self.state.result else 0

    @property
    def near(self) -> int:
        return min(settings.accepted(self.state.done), self.limit // 4)

    @property
    def feature_map(self) -> FeatureMap:
        assert self.state.feature_map is not None
        return self.state.feature_map

    @functools.cached_property
    def observed_row(self) -> tuple[np.ndarray, np.ndarray]:
        """The observed data and their features, as a row of the pool."""
        return self.feature_map.of_row(self._encoded(self.observed[None])[0])

    @functools.cached_property
    def _encoded(self) -> Callable[[np.ndarray], np.ndarray]:
        if (leaves := self.state.encoder) is None:
            return lambda rows: rows
        return legacy.encoder(self.problem, self.learner.selector.options, leaves)

    def importance(self, index: int) -> RoundWeights:
        return RoundWeights(self.space, self.state.proposals[:index], self.state.tries[: index + 1])

    def reporter(self, index: int, what: str) -> Callable[[float], None]:
        return lambda done: self._show(index, f"learning {what} {done:.0%}")

    def _show(self, index: int, detail: str) -> None:
        state = self.state
        self.driver.show(
            f"round {index + 1} of {len(state.ends)}", state.done / state.ends[-1], detail
        )

    def _plan(self) -> None:
        """Add rounds for whatever budget is not yet planned."""
        state, size = self.state, self.driver.engine.batch_size
        planned, total = max(state.ends, default=0), self.learner.budget
        if not planned or total - planned >= max(size, planned * settings.LEAST_GROWTH):
            limit, raw = total if planned else self.limit // 2, self.learner.selector.learns_summary
            more = settings.round_ends(planned, total, size, limit, raw=raw)
            if more and len(self.driver.devices) == 1:  # a smaller last batch spends the remainder
                more[-1] = total
            self.state = replace(state, ends=(*state.ends, *more))
        if state.result and len(state.proposals) < self._finished < len(self.state.ends):
            rng = self.seed.generator(TABLE_STREAM)  # the run had ended without aiming again
            u = self.space.to_u(rng, self.space.prior.points(state.result.particles, rng))
            proposal = TruncatedPrior.fit(rng, self.space, u, state.result.weights)
            self.state = replace(self.state, proposals=(*state.proposals, proposal))

    def simulate(self, index: int) -> None:
        """A round's simulations, a piece at a time. The first round's show how to read the data."""
        while self.state.done < self.state.ends[index]:
            self._simulate_piece(index)
            self.save()
        state, pool = self.state, self.state.pool
        self.learner.check_enough(pool)
        if state.feature_map is None:
            feature_map = self.learner.selector.choose(self.seed.generator(CHOICE_STREAM), pool)
            usable = len(self.observed) <= settings.MAX_PLAIN and not self.learner.given_density
            usable &= not self.learner.selector.given and not _failing(state.done, len(pool.u))
            read = feature_map.of_pool(pool._replace(numbers=pool.data) if usable else pool)
            recent = pool if usable else None
            self.state = replace(state, feature_map=feature_map, pool=read, recent=recent)

    def _simulate_piece(self, index: int) -> None:
        state, driver, stream = self.state, self.driver, self.seed.stream(Purpose.GIVEN)
        count = min(state.piece, state.ends[index] - state.done)
        rng = np.random.default_rng([*stream.ravel().tolist(), state.done])
        u, tries = (
            state.proposals[index - 1].draw(rng, self.space, count)
            if index
            else self.space.draw(rng, count)
        )
        new = simulate(driver, stream, state.done, u, self.space.to_z(u), state.piece)
        recent = None
        if state.recent and not _failing(count, len(new.u)):
            recent = state.recent.extended(new, min(settings.MAX_RECENT, self.limit))
        pool, reach = self._admit(new)
        by_round = (*state.tries[:index], state.tries[index] + tries)
        self.state = replace(
            state, pool=pool, recent=recent, done=state.done + count, tries=by_round, reach=reach
        )
        driver.ledger.charge(count, count - len(new.u))
        self._show(index, "")
        if driver.ledger.invalid == driver.ledger.spent >= min(ALL_INVALID, state.ends[0]):
            raise all_invalid(f"all {driver.ledger.invalid:,} simulations")

    def _admit(self, new: Pool) -> tuple[Pool, float]:
        """The pool with the new rows, without those too far from the data; and how far that is."""
        state, pool, reach = self.state, self.state.pool, self.state.reach
        if state.encoder is not None:
            new = new._replace(data=padded(self._encoded(np.asarray(new.data)), len(new.data)))
        if state.feature_map:
            new = state.feature_map.of_pool(
                new._replace(numbers=new.data) if pool.numbers.size else new
            )
        if state.metric and len(new.u):
            summaries = map_rows(summarise, state.summary, (new.data, new.features), len(new.u))
            new = new._replace(distances=state.metric.measure(new, summaries, self.observed_row)[0])
            if reach == math.inf:
                reach = float(np.quantile(new.distances, settings.KEPT, method="inverted_cdf"))
                # Enough must remain to learn from, however few of the new rows are valid.
                reach = max(reach, pool.distances[closest(pool.distances, 2 * self.near)].max())
        distances = np.concatenate([pool.distances, new.distances])
        rows = np.flatnonzero(distances <= reach)
        if len(rows) > self.limit:
            rows = closest(distances, self.limit)
            reach = float(distances[rows].max())
        return pool.join(new, rows), reach

    def conclude(self, fit: RoundFit, used: Pool, choice: Choice, proposal: TruncatedPrior) -> None:
        """`fit` is to the whole pool, and the answer comes from its part `used`."""
        state = self.state
        score = (
            choice.score if state.done > settings.LOSS_BUDGET else choice.score._replace(losses=0)
        )
        self.state = replace(
            state,
            pool=fit.pool,
            tries=(*state.tries, 0),
            proposals=(*state.proposals, proposal),
            summary=fit.summary,
            metric=PosteriorDistance(fit.posterior, fit.observed, fit.anchors),
            reach=math.inf,
            recent=state.recent if score.losses < settings.LOSSES else None,
            score=score,
            result=self._result_of(used, choice),
        )

    def _result_of(self, pool: Pool, choice: Choice) -> Result:
        state, answer, observed, index = (
            self.state,
            choice.answer,
            self.observed_row[1],
            self._finished,
        )
        distances, features = (
            np.zeros(len(answer.u)),
            np.broadcast_to(observed, (len(answer.u), len(observed))),
        )
        if answer.rows is not None:
            distances = pool.distances[answer.rows]
            features = np.array(fetch(pool.features, answer.rows, len(pool.data)))
        generation = Generation(
            particles=self.space.prior.particles(self.space.to_z(answer.u)),
            weights=answer.weights,
            distances=distances,
            epsilon=float(distances.max()),
            ess=answer.ess,
            num_simulations=state.done - (state.ends[index - 1] if index else 0),
            acceptance_rate=(self.near if answer.rows is None else len(answer.u)) / state.done,
        )
        model, layout = self.problem.model, self.space.prior.described
        result = result_of(
            model,
            layout,
            generation,
            features,
            observed,
            method="infer",
            stop_reason=str(RUNNING),
            num_invalid=0,
        )
        choices = f"{index + 1} rounds; {self.feature_map}; {answer.source}"
        if choice.score.gain is not None:
            choices += f"; a likelihood's held-out gain was {choice.score.gain:.2f} nats"
        check = choice.ranks.check() | diagnostics.change(state.result, generation)
        result.info.update(
            choices=choices,
            structure=self.learner.selector.kinds(self.feature_map),
            adjustment=answer.adjustment,
            capped_weights=answer.capped,
            check=check,
            outlook=diagnostics.outlook(check),
            doubts=diagnostics.doubts(check, answer.weights, answer.capped),
        )
        return replace(
            result, generations=(*(state.result.generations if state.result else ()), generation)
        )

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
            causes = "; and ".join(found)
            warn(f"this posterior is unreliable: {causes}. To mend it, {diagnostics.MORE}")

    def check_fit(self, result: Result) -> None:
        simulated = sample_features(self.state.pool, settings.CLOUD_ROWS)
        if is_outside(simulated, self.observed_row[1], rows=settings.CLOUD_ROWS):
            warn(
                "the observed summaries lie outside the cloud of simulated ones, so this posterior "
                "is an extrapolation; check that the model can produce these data, or raise "
                f"max_simulations{self.problem.model._advice}"
            )

    def pack(self) -> Mapping[str, object]:
        return self.state.pack(self.space.prior.described)

    def resume(self, state: dict[str, Any]) -> None:
        if (planned := max(state["ends"], default=0)) > self.learner.budget:
            raise self.saved.refusal(f"its max_simulations is {planned - self.given:,} or more")
        try:
            self.state = RoundsState.unpack(
                state, self.space.prior.described, self.learner.code, self._capacity
            )
        except CodeError as error:
            raise self.saved.refusal(f"its {error} differs") from None
        found = self.state.feature_map
        if (
            found
            and found.order is None
            and any(structure.axes for structure in found.architecture.structures)
        ):
            order = self.problem.filled(np.arange(len(self.observed), dtype=np.int32))
            self.state = replace(self.state, feature_map=found._replace(order=order))


def _failing(count: int, valid: int) -> bool:
    return count - valid > max(count * settings.MAX_FAILING, 1)
