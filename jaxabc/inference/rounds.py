"""The rounds of `infer`: simulate where the posterior may be, learn, and aim again."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from jaxabc.errors import warn
from jaxabc.inference.answer import Evidence, Lesson, learn_from
from jaxabc.inference.focus import Focus
from jaxabc.inference.guide import distances_to
from jaxabc.inference.likelihood import MAX_WIDTH, Region
from jaxabc.inference.pool import Pool
from jaxabc.inference.reading import Reader, Reading
from jaxabc.inference.space import Space
from jaxabc.inference.verdict import MORE, doubts, self_check
from jaxabc.inference.weighing import Weighing
from jaxabc.learning.conditional import Conditional
from jaxabc.numerics.gaussians import Mixture
from jaxabc.numerics.keys import Purpose, Seed
from jaxabc.numerics.outliers import is_outside
from jaxabc.result import Result, Table, packing, storage
from jaxabc.result.records import Generation
from jaxabc.result.result import result_of
from jaxabc.runtime.checkpoint import RUNNING, Checkpoint
from jaxabc.runtime.driver import ALL_INVALID, FAILED, Driver, Halt
from jaxabc.runtime.run import Run
from jaxabc.types import Observed

TRAINED_SHARE = 0.85  # of a round's simulations, the closest
MAX_RECENT = 100_000


def pool_limit(width: int) -> int:
    return int(np.clip(2**24 // width, 3000, 200_000))


def round_ends(
    done: int, budget: int, batch_size: int, limit: int, first_share: float = 0
) -> list[int]:
    """Rounds grow geometrically from a tenth of the budget, or from what the pool can hold."""
    left = budget - done
    count = 8 if not done else int(np.clip(round(2 * math.log2(budget / done)), 1, 8))
    count = max(min(count, left // 120), 1)
    first = min(max(0.1 * left, 0.8 * left / count, min(200, left / 2), first_share * left), limit)
    ends = np.zeros(0)
    if count > 1:
        ratio = brentq(lambda r: first * sum(r**i for i in range(count)) - left, 0.01, left)
        ends = np.cumsum(first * ratio ** np.arange(count - 1))
    batches = {max(round(end / batch_size), 1) for end in ends} | {left // batch_size}
    return [done + n * batch_size for n in sorted(batches) if 0 < n * batch_size <= left]


@dataclasses.dataclass(frozen=True)
class _State:
    """Replaced whole at each step, so that an interrupt finds it consistent."""

    ends: list[int]  # the number of simulations after each round
    piece: int  # how many are run between two saves
    pool: Pool
    done: int = 0
    tries: tuple[float, ...] = (0,)  # by round
    focuses: tuple[Focus, ...] = ()  # by round, after the first
    guide: Conditional | None = None
    reach: float = math.inf  # this round's limit on the distance of a row in the pool
    result: Result | None = None
    reading: Reading | None = None  # None until the first round has chosen it
    recent: Pool | None = None  # for a likelihood; None once it is out of the running
    lead: float | None = None  # the likelihood's held-out gain, averaged over recent rounds
    losses: int = 0  # rounds in a row that the likelihood clearly lost


class Rounds(Run):
    def __init__(
        self,
        seed: Seed,
        observed: Observed,
        driver: Driver,
        saved: Checkpoint,
        reader: Reader,
        table: Table | None,
    ) -> None:
        super().__init__(seed, observed, driver, saved)
        problem, self.reader = driver.problem, reader
        self.space = Space(problem.prior, problem.dtype)
        empty = np.zeros((0, problem.layout.width)), np.zeros((0, len(observed)), problem.dtype)
        pool, limit = Pool(*empty, np.zeros(0, bool), np.zeros(0)), pool_limit(len(observed))
        size = driver.engine.batch_size
        most = 2048 // size if problem.external else 32  # workers wait at the end of each piece
        self.state = _State([], size * int(np.clip(limit // (3 * size), 1, most)), pool)
        self.given = 0 if table is None else table.num_simulations
        if table is not None:
            rng, count = seed.generator(2**20), len(table.summaries)
            u = self.space.to_u(rng, problem.prior.points(table.particles, rng))
            pool = Pool(
                u, table.summaries.astype(problem.dtype), np.arange(count) % 8 == 0, np.zeros(count)
            )
            tries = self.given * self.space.draw(rng, 4096)[1] / 4096
            self.state = replace(
                self.state, ends=[self.given], pool=pool, done=self.given, tries=(tries,)
            )

    @property
    def _finished(self) -> int:
        return len(self.state.result.generations) if self.state.result else 0

    @property
    def _features(self) -> Observed:
        return self.reader.read(self.state.reading or self.reader.flat, self.observed[None])[0]

    def sample(self) -> str:
        self._plan()
        for index in range(self._finished, len(self.state.ends)):
            while self.state.done < self.state.ends[index]:
                self._simulate_piece(index)
                self.save()
            self._conclude(index)
            self.save()
        if not self.driver.budget:
            return f"num_simulations: all {self.given:,} simulations of the table were used"
        return f"max_simulations: the budget of {self.driver.budget:,} simulations is spent"

    def _plan(self) -> None:
        """Add rounds for whatever budget is not yet planned."""
        state, driver = self.state, self.driver
        planned, total = max(state.ends, default=0), int(driver.budget) + self.given
        limit = pool_limit(len(self.observed)) if not planned else total
        first = 0.3 * (self.reader.has_choice and not planned and total < 20_000)
        if not planned or total - planned >= max(driver.engine.batch_size, planned // 50):
            more = round_ends(
                planned, total, driver.engine.batch_size, limit // (1 if planned else 2), first
            )
            if more and len(driver.devices) == 1:  # a smaller last batch spends the remainder
                more[-1] = total
            self.state = replace(state, ends=state.ends + more)
        result = state.result
        if result and len(state.focuses) < self._finished < len(self.state.ends):
            # Format 1 aimed no round after its last.
            rng = self.seed.generator(2**20)
            u = self.space.to_u(rng, self.space.prior.points(result.particles, rng))
            focus = Focus.fit(rng, self.space, u, result.weights)
            self.state = replace(self.state, focuses=(*state.focuses, focus))

    def _simulate_piece(self, index: int) -> None:
        state, driver, stream = self.state, self.driver, self.seed.stream(Purpose.GIVEN)
        count = min(state.piece, state.ends[index] - state.done)
        rng = np.random.default_rng([*stream.ravel().tolist(), state.done])
        u, tries = (
            state.focuses[index - 1].draw(rng, self.space, count)
            if index
            else self.space.draw(rng, count)
        )
        counts = driver.spent, driver.invalid
        summaries = driver.simulate_at(stream, state.done, self.space.to_z(u))
        counts, (driver.spent, driver.invalid) = (driver.spent, driver.invalid), counts
        held = (state.done + np.arange(count)) % 8 == 0
        new = Pool(u, summaries, held, np.zeros(count)).take(np.isfinite(summaries).all(axis=1))
        recent = state.recent
        if recent is not None:  # a likelihood of successes alone lacks the chance of success
            failing = count - len(new.u) > max(count / 200, 1)
            recent = None if failing else recent.join(new).take(slice(-MAX_RECENT, None))
        new = new._replace(
            summaries=self.reader.read(state.reading or self.reader.flat, new.summaries)
        )
        pool, reach = state.pool, state.reach
        if state.guide is not None and len(new.u):
            new = new._replace(distances=distances_to(self._features, state.guide, new.summaries))
            if reach == math.inf:
                reach = float(np.quantile(new.distances, TRAINED_SHARE, method="inverted_cdf"))
                # Enough must remain to accept from, however few of the new rows are valid.
                reach = max(reach, pool.closest(2 * self._accepted()).distances.max())
        pool = pool.join(new)
        pool = pool.take(pool.distances <= reach)
        if len(pool.u) > (limit := pool_limit(pool.summaries.shape[1])):
            pool = pool.closest(limit)
            reach = float(pool.distances.max())
        by_round = (*state.tries[:index], state.tries[index] + tries)
        self.state = replace(
            state, pool=pool, recent=recent, done=state.done + count, tries=by_round, reach=reach
        )
        driver.spent, driver.invalid = counts  # only now, since a resumed run repeats a lost piece
        self._show(index, "")
        if driver.invalid == driver.spent >= min(ALL_INVALID, state.ends[0]):
            raise Halt(f"all_invalid: all {driver.invalid:,} simulations {FAILED}")

    def _show(self, index: int, detail: str) -> None:
        state = self.state
        self.driver.show(
            f"round {index + 1} of {len(state.ends)}", state.done / state.ends[-1], detail
        )

    def _accepted(self) -> int:
        done, limit = self.state.done, pool_limit(self.state.pool.summaries.shape[1])
        return int(min(max(done / 20, min(done / 4, 1000)), 20_000, limit / 4))

    def _choose_reading(self) -> None:
        state, pool = self.state, self.state.pool
        reading = self.reader.choose(
            self.seed.generator(2**20 + 1),
            pool,
            lambda done: self._show(0, f"reading the data {done:.0%}"),
        )
        usable = len(self.observed) <= MAX_WIDTH and len(pool.u) >= 0.5 * state.done
        self.state = replace(
            state,
            reading=reading,
            pool=pool._replace(summaries=self.reader.read(reading, pool.summaries)),
            recent=pool if usable else None,
        )

    def _conclude(self, index: int) -> None:
        """Learn and answer; then aim the next round."""
        held = self.state.pool.held
        if min(held.sum(), (~held).sum()) < 5:
            raise Halt(f"all_invalid: almost all of {self.state.done:,} simulations {FAILED}")
        if self.state.reading is None:
            self._choose_reading()
        state, rng, last = self.state, self.seed.generator(index), index + 1 == len(self.state.ends)
        weigh = Weighing(self.space, state.focuses[:index], state.tries[: index + 1])
        complete = index or len(state.pool.u) >= 0.995 * state.done
        recent = state.recent if complete else None
        evidence = Evidence(
            self._features,
            state.pool,
            recent,
            weigh,
            self._accepted(),
            self._region(weigh),
            state.lead,
        )
        lesson = learn_from(
            rng,
            evidence,
            state.ends[-1],
            last,
            lambda what, done: self._show(index, f"learning {what} {done:.0%}"),
        )
        answer, judged = lesson.answer, lesson.contest
        lost = judged.likelihood is not None and judged.gain + 2 * judged.error < 0.1
        losses = state.losses + 1 if lost and state.done > 15_000 else 0
        self.state = replace(
            state,
            pool=state.pool._replace(distances=lesson.distances),
            tries=(*state.tries, 0),
            focuses=(*state.focuses, Focus.fit(rng, self.space, *answer.aim)),
            guide=lesson.guide,
            reach=math.inf,
            result=self._result_of(lesson, index),
            recent=state.recent if losses < 2 else None,
            lead=lesson.lead,
            losses=losses,
        )

    def _region(self, weigh: Weighing) -> Region:
        """Where a likelihood is learned: around the latest round, and over most simulations."""
        if not weigh.focuses or (recent := self.state.recent) is None:
            return lambda u: np.ones(len(u), bool)

        def ratio(u: np.ndarray) -> np.ndarray:
            return weigh.focuses[-1].mixture.log_density(u) - self.space.log_prior(u)

        ratios, latest = ratio(recent.u), self.state.done - self.state.ends[len(weigh.focuses) - 1]
        floor = min(np.quantile(ratios[-latest:], 0.01), np.quantile(ratios, 0.35))
        return lambda u: ratio(u) >= floor

    def _result_of(self, lesson: Lesson, index: int) -> Result:
        state, answer, features = self.state, lesson.answer, self._features
        near = answer.near
        distances = np.zeros(len(answer.u)) if near is None else near.distances
        generation = Generation(
            particles=self.space.prior.particles(self.space.to_z(answer.u)),
            weights=answer.weights,
            distances=distances,
            epsilon=float(distances.max()),
            ess=answer.ess,
            num_simulations=state.done - (state.ends[index - 1] if index else 0),
            acceptance_rate=min(len(answer.u), self._accepted()) / state.done,
        )
        result = result_of(
            self.problem.model,
            self.space.prior.described,
            generation,
            np.broadcast_to(features, (len(distances), len(features)))
            if near is None
            else near.summaries,
            features,
            method="infer",
            stop_reason=RUNNING,
            num_invalid=0,
        )
        choices = f"{index + 1} rounds; {state.reading}; {answer.source}"
        if lesson.contest.likelihood is not None:
            choices += f"; a likelihood's held-out gain was {lesson.lead:.2f} nats"
        result.info.update(
            choices=choices,
            structure=[view.kind for view in (state.reading or self.reader.flat).views],
            adjustment=answer.adjustment,
            capped_weights=answer.capped,
            check=self_check(lesson.trial, state.result, generation),
        )
        result.info["doubts"] = doubts(result)
        earlier = state.result.generations if state.result else ()
        return replace(result, generations=earlier + result.generations)

    def result(self, reason: str) -> Result | None:
        return self.state.result and replace(
            self.state.result,
            stop_reason=reason,
            num_simulations=self.driver.spent + self.given,
            num_invalid=self.driver.invalid,
        )

    def extent(self) -> str:
        return f"round {self._finished}"

    def check(self, result: Result) -> None:
        super().check(result)
        if found := result.info.get("doubts"):
            warn(f"this posterior is unreliable: {'; and '.join(found)}. To mend it, {MORE}")

    def check_fit(self, result: Result) -> None:
        if is_outside(self.state.pool.summaries, self._features, rows=6000):
            warn(
                "the observed summaries lie outside the cloud of simulated ones, so this posterior "
                "is an extrapolation; check that the model can produce these data, or raise "
                f"max_simulations{self.problem.model._advice}"
            )

    def pack(self) -> Mapping[str, object]:
        result = self.state.result
        return {
            **vars(self.state),
            "result": result and packing.pack(result, self.space.prior.described),
        }

    def resume(self, state: dict[str, Any]) -> None:
        fields = dict(state)
        if max(fields["ends"], default=0) > self.driver.budget + self.given:
            raise self.saved.refusal(
                f"its max_simulations is {fields['ends'][-1] - self.given:,} or more"
            )
        fields["pool"], fields["tries"] = Pool(*fields["pool"]), tuple(fields["tries"])
        fields["focuses"] = tuple(Focus(Mixture(*parts), c) for parts, c in fields["focuses"])
        if "reading" not in fields and fields["guide"]:  # format 1: plain numbers, and one network
            fields["reading"], fields["guide"][-1] = self.reader.flat, [fields["guide"][-1]]
        for name, revive in {
            "guide": Conditional.unpack,
            "reading": Reading.unpack,
            "recent": Pool._make,
        }.items():
            fields[name] = fields.get(name) and revive(fields[name])
        if fields["result"]:
            result = storage.unpack(Result, fields["result"], self.space.prior.described)
            fields["result"] = replace(result, _model=self.problem.model)
        self.state = _State(**fields)
