"""`train`: the first round of `infer` alone, on the whole budget.

A large budget has stages, each ending in an estimator that an early end can return. If the data do
not fit in memory, the summary is learned from those that do, and reduces the rest as they come.
"""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxabc.errors import warn
from jaxabc.inference import settings
from jaxabc.inference.architecture import sample_features
from jaxabc.inference.diagnostics import Ranks, miscalibration
from jaxabc.inference.estimator import Estimator
from jaxabc.inference.learner import Learner
from jaxabc.inference.pool import Pool, piece_size, simulate
from jaxabc.inference.posteriors import npe
from jaxabc.inference.space import Unbounded
from jaxabc.inference.trained import Novelty, Trained, prior_probe
from jaxabc.learning.packing import CodeError
from jaxabc.learning.summary import summarise
from jaxabc.model import shapes
from jaxabc.model.layout import take
from jaxabc.numerics.blocks import polling
from jaxabc.numerics.keys import Purpose, Seed
from jaxabc.numerics.rows import fetch, map_rows, power_of_two
from jaxabc.result import Table
from jaxabc.runtime.checkpoint import Checkpoint
from jaxabc.runtime.driver import INTERRUPTED, Halt, fail
from jaxabc.samplers.posing import frame_columns

JUDGES = 2000  # held-out simulations that test an estimator


@dataclasses.dataclass(frozen=True)
class _Stage:
    """Replaced whole at each step, so that an interrupt finds it consistent."""

    pool: Pool
    done: int = 0  # rows of the table, and then simulations
    trained: Trained | None = None
    fitted: int = 0  # what `done` was then
    reduced: bool = False  # the pool's data are the rows' summaries


class Amortised:
    def __init__(
        self, seed: Seed, learner: Learner, saved: Checkpoint, table: Table | None
    ) -> None:
        self.seed, self.learner, self.saved, self.table = seed, learner, saved, table
        self.driver, self.problem = learner.driver, learner.driver.problem
        self.space = Unbounded(self.problem.prior.described, self.problem.dtype)
        self.given = len(table.summaries) if table else 0
        self.total = self.given + int(self.driver.budget)
        self.limit = min(settings.pool_limit(self.problem.num_summaries), self.total)
        self.piece = piece_size(self.driver, self.limit)
        u, data = (np.zeros((0, n)) for n in (self.space.layout.width, self.problem.num_summaries))
        self.state = _Stage(Pool.of(u, data, power_of_two(self.limit)))

    def run(self) -> Estimator:
        reason = None
        with self.driver.session():
            if self.saved.state is not None:
                self._resume(self.saved.state)
            try:
                with polling(self.driver.poll):
                    self._stages()
            except Halt as halt:
                reason = str(halt)
            except KeyboardInterrupt:
                reason = INTERRUPTED
            finally:
                self._save(now=True)
        if (trained := self.state.trained) is None:
            raise fail(str(reason))
        if reason:
            warn(
                f"stopped early, on {reason}. Returning the estimator from "
                f"{trained.num_simulations:,} simulations"
            )
        self.driver.report_invalid()
        for doubt in miscalibration(trained.check):
            warn(f"the estimator is unreliable: {doubt}; raise max_simulations")
        return Estimator(trained, self.problem.model)

    def _stages(self) -> None:
        first = int(settings.TRAIN_FIRST * self.total) * (self.total > settings.SMALL_BUDGET)
        size = self.driver.engine.batch_size
        ends = {
            end - max(end - self.given, 0) % size
            for end in (min(first, self.limit), self.limit)
            if end < self.total
        }
        for end in sorted(ends | {self.total}):
            if end <= self.state.fitted or end < self.state.done:
                continue
            if end > self.limit and not self.state.reduced:
                self._reduce()
            while self.state.done < end:
                self._add_piece(end)
                self._save()
            self._fit(last=end == self.total)
            self._save()

    def _next_rows(self, end: int) -> tuple[Pool, int]:
        """The valid ones among the next rows of the table, or simulations; and how many in all."""
        done, problem, layout = self.state.done, self.problem, self.space.layout
        stream = self.seed.stream(Purpose.GIVEN)
        rng = np.random.default_rng([*stream.ravel().tolist(), done])
        if self.table and done < self.given:
            count = min(end, self.given, done + self.limit) - done
            rows = self.seed.generator(1).permutation(self.given)[done : done + count]
            u = self.space.to_u(rng, layout.to_z(take(self.table.particles, rows)))
            data = self.table.summaries[rows].astype(problem.dtype)
            return Pool.of(u, data, power_of_two(self.limit), done), count
        z = problem.prior.draw(rng, min(self.piece, end - done))[0]
        u = self.space.to_u(rng, layout.to_z(problem.prior.particles(z)))
        return simulate(self.driver, stream, done, u, z, self.piece), len(z)

    def _add_piece(self, end: int) -> None:
        state, driver = self.state, self.driver
        new, count = self._next_rows(end)
        if state.trained:
            new = _without_numbers(state.trained.feature_map.of_pool(new))
            new = _summarised(state.trained, new) if state.reduced else new
        pool = state.pool.extended(new, len(state.pool.data))
        self.state = replace(state, pool=pool, done=state.done + count)
        if state.done >= self.given:
            driver.spent, driver.invalid = driver.spent + count, driver.invalid + count - len(new.u)
        driver.show("simulating", self.state.done / self.total)
        if not len(pool.u) and driver.spent >= settings.SMALL_BUDGET:
            self.learner.check_enough(pool)

    def _reduce(self) -> None:
        assert self.state.trained is not None
        packed = _summarised(self.state.trained, self.state.pool).pack()
        self.state = replace(
            self.state, pool=Pool.unpack(packed, self._capacity(True)), reduced=True
        )

    def _capacity(self, reduced: bool) -> int:
        return power_of_two(min(self.total, settings.MAX_REDUCED) if reduced else self.limit)

    def _fit(self, *, last: bool) -> None:
        state, learner, pool, before = self.state, self.learner, self.state.pool, self.state.trained
        learner.check_enough(pool)
        rng, weights = self.seed.generator(2 + state.done), np.ones(len(pool.u))
        show = functools.partial(functools.partial, self.driver.show)
        if before and state.reduced:
            feature_map, summary, novelty, summaries = (
                before.feature_map,
                before.summary,
                before.novelty,
                pool.data,
            )
        else:
            feature_map = before.feature_map if before else learner.selector.choose(rng, pool)
            pool = pool if before else _without_numbers(feature_map.of_pool(raw := pool))
            steps = len(pool.u) * settings.NETWORK_EPOCHS[True] / settings.NETWORK_BATCH
            steps = np.clip(steps, *settings.TRAIN_NETWORK_STEPS)
            summary, summaries = learner.summary(
                rng,
                feature_map,
                before and before.summary,
                pool,
                weights,
                steps,
                show("learning the summary"),
                last=last or len(pool.u) > self.limit / 2,
            )
            seen = before.novelty if before else Novelty.of_raw(raw)
            novelty = seen.with_cloud(summary.features(sample_features(pool, settings.CLOUD_ROWS)))
        members = settings.MEMBERS if last and self.total <= settings.SMALL_BUDGET else 1
        steps = int(np.clip(len(pool.u) * settings.TRAIN_PACE, *settings.TRAIN_STEPS))
        training = learner.training(steps, show("learning the posterior"))
        posterior = learner.posterior(rng, pool, summaries, weights, training, (members, members))

        held = np.flatnonzero(pool.held)[:JUDGES]
        own = fetch(summaries, held, JUDGES)
        ranks = Ranks.of(rng, npe.rivals(rng, posterior, own, pool.u[held]).points, weights[held])
        problem, layout = self.problem, self.space.layout
        # Failed simulations of a table have no row.
        count = state.done + (self.table.num_simulations - self.given if self.table else 0)
        template = shapes.encode(problem.data_shape)
        trained = Trained(
            layout=layout,
            feature_map=feature_map,
            summary=summary,
            posterior=posterior,
            novelty=novelty,
            template=template,
            num_simulations=count,
            num_invalid=count - state.done + self.driver.invalid,
            check=ranks.check(),
            alone=bool(template) and problem.model.summary is None and layout.complete,
            columns=frame_columns(self.table),
            prior=prior_probe(problem.prior),
        )
        self.state = replace(state, pool=pool, trained=trained, fitted=state.done)

    def _save(self, *, now: bool = False) -> None:
        def snapshot() -> tuple[None, Mapping[str, object]]:
            state = self.state
            trained = state.trained and state.trained.pack(self.problem)
            return None, {**vars(state), "pool": state.pool.pack(), "trained": trained}

        with polling(None):
            self.saved.save(snapshot, now=now)

    def _resume(self, state: dict[str, Any]) -> None:
        if state["done"] > self.total:
            raise self.saved.refusal(
                f"its max_simulations is {state['done'] - self.given:,} or more"
            )
        try:
            trained = state["trained"] and Trained.unpack(state["trained"], self.learner.code)
        except CodeError as error:
            raise self.saved.refusal(f"its {error} differs") from None
        pool = Pool.unpack(state["pool"], self._capacity(state["reduced"]))
        self.state = _Stage(**{**state, "pool": pool, "trained": trained})


def _without_numbers(pool: Pool) -> Pool:
    return pool._replace(numbers=pool.numbers[:, :0])


def _summarised(trained: Trained, pool: Pool) -> Pool:
    found = map_rows(summarise, trained.summary, (pool.data, pool.features), len(pool.u))
    return pool._replace(data=found, features=pool.numbers)
