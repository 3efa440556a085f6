"""`train`: the first round of `infer` alone, on the whole budget.

A large budget has stages, each ending in an estimator that an early end can return. If the data do
not fit in memory, the summary is learned from one poolful after another, and then reduces the rest
as they come.
"""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np

from jaxabc.errors import warn
from jaxabc.inference import settings
from jaxabc.inference.architecture import FeatureMap, sample_features
from jaxabc.inference.diagnostics import Ranks, miscalibration
from jaxabc.inference.learner import Learner
from jaxabc.inference.masking import Masking, hide, with_gaps
from jaxabc.inference.novelty import Novelty, Ranges
from jaxabc.inference.pool import Pool, piece_size, simulate
from jaxabc.inference.posteriors import npe
from jaxabc.inference.trained import Trained, prior_probe
from jaxabc.learning.packing import CodeError
from jaxabc.learning.summary import summarise
from jaxabc.model import families
from jaxabc.model.layout import take
from jaxabc.model.space import Unbounded
from jaxabc.numerics.keys import Purpose, Seed, random_words
from jaxabc.numerics.rows import fetch, map_rows, power_of_two
from jaxabc.reasons import Reason, Stop
from jaxabc.result import Table
from jaxabc.runtime.checkpoint import Checkpoint
from jaxabc.runtime.run import Life
from jaxabc.samplers.matching import description_for

RANGE_SETS = 8192  # that give the range of each column
JUDGES = 2000  # held-out simulations that test an estimator
GAPS_STREAM = 2**31  # of the host's generators, after which each piece has its own


@dataclasses.dataclass(frozen=True)
class _Stage:
    """Replaced whole at each step, so that an interrupt finds it consistent."""

    pool: Pool
    done: int = 0  # rows of the table, and then simulations
    trained: Trained | None = None
    fitted: int = 0  # what `done` was then
    reduced: bool = False  # the pool's data are the rows' summaries


class Amortised(Life[Trained]):
    def __init__(
        self,
        seed: Seed,
        learner: Learner,
        saved: Checkpoint,
        table: Table | None,
        masking: Masking | None,
    ) -> None:
        super().__init__(seed, learner.driver, saved)
        self.learner, self.table, self.masking = learner, table, masking
        self.space = Unbounded(self.problem.prior.described, self.problem.dtype)
        self.given = len(table.summaries) if table else 0
        self.total = self.given + int(self.driver.ledger.budget)
        self.limit = min(
            settings.pool_limit((1 + bool(masking)) * self.problem.num_summaries), self.total
        )
        self.piece = piece_size(self.driver, self.limit)
        u, data = (np.zeros((0, n)) for n in (self.space.layout.width, self.problem.num_summaries))
        self.state = _Stage(Pool.of(u, data, power_of_two(self.limit)))

    def result(self, reason: str) -> Trained | None:
        return self.state.trained

    def extent(self) -> str:
        return (
            f"the estimator from {cast(Trained, self.state.trained).num_simulations:,} simulations"
        )

    def finish(self, result: Trained) -> None:
        self.driver.ledger.report_invalid()
        for doubt in miscalibration(result.check):
            warn(f"the estimator is unreliable: {doubt}; raise max_simulations")

    def sample(self) -> Reason:
        first = int(settings.TRAIN_FIRST * self.total) * (self.total > settings.SMALL_BUDGET)
        size = self.driver.engine.batch_size
        pools = max(min(self.total // (2 * self.limit), settings.SUMMARY_POOLS), 1)
        raw = self.limit * (pools if self.learner.selector.learns_summary else 1)
        ends = {
            end - max(end - self.given, 0) % size
            for end in (min(first, self.limit), *range(self.limit, raw + 1, self.limit))
            if end < self.total
        }
        for end in sorted(ends | {self.total}):
            if end <= self.state.fitted or end < self.state.done:
                continue
            if end > raw and not self.state.reduced:
                self._reduce()
            while self.state.done < end:
                self._add_piece(end)
                self.save()
            self._fit(last=end == self.total)
            self.save()
        return Stop.MAX_SIMULATIONS.because("the budget is spent")

    def _read(self, feature_map: FeatureMap, pool: Pool) -> Pool:
        """Whole simulations, as the summary is to see them."""
        if self.masking:
            words = random_words(self.seed.generator(GAPS_STREAM + self.state.done), len(pool.data))
            columns = jax.device_put(words), pool.data
            pool = pool._replace(
                data=map_rows(lambda _, *x: hide(self.masking, *x), (), columns, len(pool.u))
            )
        return feature_map.of_pool(pool)

    def _ranges(self, rng: np.random.Generator, pool: Pool) -> list[np.ndarray]:
        most = min(RANGE_SETS, max(2**23 // self.problem.num_summaries, 64))
        rows = fetch(pool.data, np.arange(min(len(pool.u), most)), most)
        rows = with_gaps(self.masking, rng, rows)[1]
        return list(
            Ranges.of(
                rows,
                description_for(self.problem, self.table)
                if self.problem.is_raw
                else self.problem.compared,
            )
        )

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
            pool = Pool.of(u, data, power_of_two(self.limit), done)
            return pool._replace(weights=self.table._row_weights[rows]), count
        z = problem.prior.draw(rng, min(self.piece, end - done))[0]
        u = self.space.to_u(rng, layout.to_z(problem.prior.particles(z)))
        return simulate(self.driver, stream, done, u, z, self.piece), len(z)

    def _add_piece(self, end: int) -> None:
        state, driver = self.state, self.driver
        new, count = self._next_rows(end)
        if trained := state.trained:
            trained = trained._replace(novelty=trained.novelty.with_raw(new))
            new = self._read(trained.feature_map, new)
            new = _summarised(trained, new) if state.reduced else new
        pool = state.pool.extended(new, len(state.pool.data))
        self.state = replace(state, pool=pool, done=state.done + count, trained=trained)
        if state.done >= self.given:
            driver.ledger.charge(count, count - len(new.u))
        driver.show("simulating", self.state.done / self.total)
        if not len(pool.u) and driver.ledger.spent >= settings.SMALL_BUDGET:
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
        rng, weights = self.seed.generator(2 + state.done), pool.weights
        show = functools.partial(functools.partial, self.driver.show)
        if before and state.reduced:
            feature_map, summary, novelty, summaries = (
                before.feature_map,
                before.summary,
                before.novelty,
                pool.data,
            )
        else:
            if before:
                feature_map, seen = before.feature_map, before.novelty
            else:
                feature_map, seen = learner.selector.choose(rng, pool), Novelty.of_raw(pool)
                feature_map = feature_map.with_gaps(pool) if self.masking else feature_map
                seen = seen._replace(ranges=self._ranges(rng, pool))
                pool = self._read(feature_map, pool)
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
            novelty = seen.with_cloud(summary.features(sample_features(pool, settings.CLOUD_ROWS)))
        members = settings.MEMBERS if last and self.total <= settings.SMALL_BUDGET else 1
        steps = int(np.clip(len(pool.u) * settings.TRAIN_PACE, *settings.TRAIN_STEPS))
        steps = steps if last else min(steps, settings.DENSITY_STEPS[True][1])
        training = learner.training(steps, show("learning the posterior"))
        posterior = learner.posterior(rng, pool, summaries, weights, training, (members, members))

        held = np.flatnonzero(pool.held)[:JUDGES]
        own = fetch(summaries, held, JUDGES)
        ranks = Ranks.of(rng, npe.rivals(rng, posterior, own, pool.u[held]).points, weights[held])
        problem, layout = self.problem, self.space.layout
        # Failed simulations of a table have no row.
        count = state.done + (self.table.num_simulations - self.given if self.table else 0)
        description = description_for(problem, self.table).pack()
        trained = Trained(
            layout=layout,
            feature_map=feature_map,
            summary=summary,
            posterior=posterior,
            novelty=novelty,
            description=description,
            num_simulations=count,
            num_invalid=count - state.done + self.driver.ledger.invalid,
            check=ranks.check(),
            alone=bool(description["template"])
            and problem.model.summary is None
            and layout.complete,
            prior=prior_probe(problem.prior),
            families=families.encode(problem.model.prior),
            masking=self.masking,
        )
        self.state = replace(state, pool=pool, trained=trained, fitted=state.done)

    def pack(self) -> Mapping[str, object]:
        trained = self.state.trained and self.state.trained.pack(self.problem)
        return {**vars(self.state), "pool": self.state.pool.pack(), "trained": trained}

    def resume(self, state: dict[str, Any]) -> None:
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


def _summarised(trained: Trained, pool: Pool) -> Pool:
    found = map_rows(summarise, trained.summary, (pool.data, pool.features), len(pool.u))
    return pool._replace(data=found, features=pool.numbers)
