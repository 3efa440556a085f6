"""`infer`: rounds of simulating, learning a summary, accepting and adjusting."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from scipy.optimize import brentq

from jaxabc import storage
from jaxabc.archive import PathLike
from jaxabc.engine.problem import problem_of
from jaxabc.errors import as_count, warn
from jaxabc.gaussians import Mixture
from jaxabc.inference.focus import Focus
from jaxabc.inference.guide import Guide, new_trainer
from jaxabc.inference.pool import Pool
from jaxabc.inference.space import Space
from jaxabc.inference.transport import best_adjustment
from jaxabc.inference.weighing import Weights
from jaxabc.keys import Purpose, Seed, as_seed
from jaxabc.learning.features import Scaling
from jaxabc.model import Model
from jaxabc.outliers import isolation
from jaxabc.result import Result, single_population
from jaxabc.samplers.checkpoint import RUNNING, Checkpoint
from jaxabc.samplers.driver import ALL_INVALID, FAILED, INTERRUPTED, Driver, Halt, fail

MIN_BUDGET = 500
TRAINED_SHARE = 0.85  # of a round's simulations, the closest


def infer(
    key: Any,
    model: Model,
    observed: Any,
    *,
    max_simulations: int = 100_000,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Result:
    """The most accurate posterior that a budget allows, with nothing to tune. Needs optax.

    Each round simulates where the posterior may be, learns a summary from the model's own, accepts
    the closest simulations, and adjusts them if held-out ones show a gain. The model's distance is
    not used. `result.info["choices"]` says what was chosen, and `result.sample` draws smoothly.
    The other options are those of `pmc`.
    """
    seed = as_seed(key)
    problem = problem_of(model, seed.impl)
    summary, budget = (
        problem.observe(observed),
        as_count("max_simulations", max_simulations, MIN_BUDGET),
    )
    driver = Driver(
        problem, devices=devices, progress=progress, max_simulations=budget, max_seconds=max_seconds
    )
    saved = Checkpoint(checkpoint, driver, seed, summary, sampler="infer", max_simulations=budget)
    batch_size = saved.batch_size if batch_size is None else batch_size
    driver.build_engine(1, batch_size, budget // 64, total=budget)
    return _Rounds(seed, summary, driver, saved).run()


def _round_ends(budget: int, batch_size: int, limit: int) -> list[int]:
    """Rounds grow geometrically from a tenth of the budget, or from what the pool can hold."""
    count = int(np.clip(round(math.log2(budget / 1000)), 2, 8))
    first = min(max(0.1, 0.6 / count) * budget, limit / 3)
    ratio = brentq(lambda r: first * sum(r**i for i in range(count)) - budget, 0.5, budget)
    ends = np.cumsum(first * ratio ** np.arange(count - 1))
    batches = {max(round(end / batch_size), 1) for end in ends} | {budget // batch_size}
    return [n * batch_size for n in sorted(batches) if n * batch_size <= budget]


@dataclasses.dataclass(frozen=True)
class _State:
    """Replaced whole at each step, so that an interrupt finds it consistent."""

    ends: list[int]  # the number of simulations after each round
    piece: int  # how many are run between two saves
    pool: Pool
    done: int = 0
    tries: tuple[int, ...] = (0,)  # by round
    focuses: tuple[Focus, ...] = ()  # by round, after the first
    guide: Guide | None = None
    reach: float = math.inf  # this round's limit on the distance of a row in the pool
    result: Result | None = None


class _Rounds:
    def __init__(self, seed: Seed, observed: np.ndarray, driver: Driver, saved: Checkpoint) -> None:
        self.seed, self.observed, self.driver, self.saved = seed, observed, driver, saved
        problem, size = driver.problem, driver.engine.batch_size
        self.space, self.trainer = Space(problem.model, problem.dtype), _trainer(problem.model)
        self.limit = int(np.clip(2**25 // problem.num_summaries, 3000, 200_000))
        empty = np.zeros((0, problem.layout.width)), np.zeros((0, len(observed)), problem.dtype)
        self.state = _State(
            ends=_round_ends(int(driver.budget), size, self.limit),
            piece=size * int(np.clip(self.limit // (3 * size), 1, 32)),
            pool=Pool(*empty, np.zeros(0, bool), np.zeros(0)),
        )

    def run(self) -> Result:
        with self.driver.session():
            self._resume()
            try:
                for index in range(self._finished(), len(self.state.ends)):
                    while self.state.done < self.state.ends[index]:
                        self._simulate_piece(index)
                        self.saved.save(self._snapshot)
                    self._conclude(index)
                reason = (
                    f"max_simulations: the budget of {self.driver.budget:,} simulations is spent"
                )
            except (Halt, KeyboardInterrupt) as halt:
                reason = str(halt) if isinstance(halt, Halt) else INTERRUPTED
            except Exception:
                self.saved.save(self._snapshot, now=True)
                raise
            self.saved.save(lambda: self._snapshot(reason), now=True)
        if (result := self._result(reason)) is None:
            raise fail(reason)
        if not reason.startswith("max_simulations"):
            warn(f"stopped early, on {reason}. Returning round {self._finished()}")
        self.driver.report_invalid()
        _check(result, self.state.pool)
        return result

    def _finished(self) -> int:
        return len(self.state.result.generations) if self.state.result else 0

    def _draw(self, index: int, start: int, count: int) -> tuple[np.ndarray, int, np.ndarray]:
        rng = np.random.default_rng([*self.seed.stream(Purpose.GIVEN).ravel().tolist(), start])
        if index:
            u, tries = self.state.focuses[index - 1].draw(rng, self.space, count)
        else:
            u, tries = self.space.draw(rng, count)
        stream = self.seed.stream(Purpose.GIVEN)
        return u, tries, self.driver.simulate_at(stream, start, self.space.to_z(u))

    def _simulate_piece(self, index: int) -> None:
        state, driver = self.state, self.driver
        count = min(state.piece, state.ends[index] - state.done)
        u, tries, summaries = self._draw(index, state.done, count)
        self.saved.remember((self.space.to_z(u).astype(summaries.dtype), summaries))
        held = (state.done + np.arange(count)) % 8 == 0
        new = Pool(u, summaries, held, np.zeros(count)).take(np.isfinite(summaries).all(axis=1))
        pool, reach = state.pool, state.reach
        if state.guide is not None and len(new.u):
            new = new._replace(distances=state.guide.distances(new.summaries, self.observed))
            if reach == math.inf:
                reach = float(np.quantile(new.distances, TRAINED_SHARE, method="inverted_cdf"))
                # Enough must remain to accept from, however few of the new rows are valid.
                reach = max(reach, pool.closest(2 * self._accepted()).distances.max())
        pool = pool.join(new)
        pool = pool.take(pool.distances <= reach)
        if len(pool.u) > self.limit:
            pool = pool.closest(self.limit)
            reach = float(pool.distances.max())
        tries_by_round = (*state.tries[:index], state.tries[index] + tries)
        self.state = dataclasses.replace(
            state, pool=pool, done=state.done + count, tries=tries_by_round, reach=reach
        )
        driver.show(f"round {index + 1} of {len(state.ends)}", driver.spent / driver.budget)
        if driver.invalid == driver.spent >= ALL_INVALID:
            raise Halt(f"all_invalid: all {driver.invalid:,} simulations {FAILED}")

    def _accepted(self) -> int:
        done = self.state.done
        return int(min(max(done / 20, min(done / 4, 1000)), 20_000, self.limit / 4))

    def _conclude(self, index: int) -> None:
        """Learn, accept, adjust and weigh; then aim the next round."""
        state, rng = self.state, self.seed.generator(index)
        weigh = Weights(self.space, state.focuses[:index], state.tries[: index + 1])
        guide = self._learn(rng, index, weigh)
        pool = state.pool._replace(distances=guide.distances(state.pool.summaries, self.observed))
        count = min(self._accepted(), len(pool.u) // 2)
        exact = (pool.summaries == self.observed).all(axis=1)
        # Exact matches are draws from the posterior itself, and worth more than approximate ones.
        near = pool.take(exact) if exact.sum() >= count / 4 else pool.closest(count)
        moved = best_adjustment(rng, guide, near, weigh.before(near.u), self.observed)
        weights, capped = weigh.after(moved.u, moved.weights)
        kept, focuses = weights > 0, state.focuses
        if index + 1 < len(state.ends):
            wider = moved.with_margin(near.u)[kept]
            focuses = (*focuses, Focus.fit(rng, self.space, wider, weights[kept]))
        choices = (
            f"{index + 1} rounds; a summary learned from {len(pool.u):,} simulations; "
            f"the {kept.sum():,} closest; adjustment: {moved.name}"
            + (f" (held-out gain {moved.gain:.2f} nats)" if moved.gain else "")
        )
        result = single_population(
            self.space.layout,
            self.space.to_z(moved.u[kept]),
            weights=weights[kept],
            summaries=near.summaries[kept],
            distances=near.distances[kept],
            observed_summary=self.observed,
            epsilon=float(near.distances.max()),
            num_simulations=state.done - (state.ends[index - 1] if index else 0),
            num_invalid=0,
            acceptance_rate=len(near.u) / state.done,
            stop_reason=RUNNING,
            method="infer",
            info={"choices": choices, "adjustment": moved.name, "capped_weights": capped},
            _model=self.space.model,
        )
        earlier = state.result.generations if state.result else ()
        self.state = dataclasses.replace(
            state,
            pool=pool,
            tries=(*state.tries, 0),
            focuses=focuses,
            guide=guide,
            reach=math.inf,
            result=dataclasses.replace(result, generations=earlier + result.generations),
        )

    def _learn(self, rng: np.random.Generator, index: int, weigh: Weights) -> Guide:
        driver, pool, rounds = self.driver, self.state.pool, len(self.state.ends)
        if min(pool.held.sum(), (~pool.held).sum()) < 5:
            raise Halt(f"all_invalid: almost all of {driver.spent:,} simulations {FAILED}")

        def report(fraction: float) -> None:
            driver.poll()
            label = f"round {index + 1} of {rounds}"
            driver.show(label, driver.spent / driver.budget, f"learning {fraction:.0%}")

        # Earlier rounds only aim the next one, so they train less.
        per_row, most = (0.25, 30_000) if index + 1 == rounds else (0.06, 4000)
        steps = int(np.clip(len(pool.u) * per_row, 500, most))
        return Guide.fit(self.trainer, rng, pool, weigh.before(pool.u), steps, report)

    def _result(self, reason: str) -> Result | None:
        counts: dict[str, Any] = {
            "num_simulations": self.driver.spent,
            "num_invalid": self.driver.invalid,
        }
        return self.state.result and dataclasses.replace(
            self.state.result, stop_reason=reason, **counts
        )

    def _snapshot(self, reason: str = RUNNING) -> tuple[Result | None, dict[str, Any]]:
        result = self.state.result
        packed = result and storage.pack(result, self.space.layout)
        return self._result(reason), {**vars(self.state), "result": packed}

    def _resume(self) -> None:
        if self.saved.state is None:
            return
        fields, counts = dict(self.saved.state), (self.driver.spent, self.driver.invalid)
        u, _, summaries = self._draw(0, 0, min(fields["piece"], fields["ends"][0]))
        self.saved.compare(self.space.to_z(u).astype(summaries.dtype), summaries)
        self.driver.spent, self.driver.invalid = counts
        fields["pool"], fields["tries"] = Pool(*fields["pool"]), tuple(fields["tries"])
        fields["focuses"] = tuple(Focus(Mixture(*parts), c) for parts, c in fields["focuses"])
        if fields["guide"]:
            fields["guide"] = Guide(Scaling(*fields["guide"][0]), *fields["guide"][1:])
        if fields["result"]:
            result = storage.unpack(Result, fields["result"], self.space.layout)
            fields["result"] = dataclasses.replace(result, _model=self.space.model)
        self.state = _State(**fields)


def _trainer(model: Model) -> Any:
    return model._cached(("trainer", jax.numpy.result_type(float)), new_trainer)


def _check(result: Result, pool: Pool) -> None:
    order = np.random.default_rng(0).permutation(len(pool.u))[: 2**22 // pool.summaries.shape[1]][
        :10_000
    ]
    own, others = isolation(
        pool.summaries[order], result.observed_summary, min(len(order) // 3, 1000)
    )
    if own > 1.2 * others.max():
        warn(
            "the observed summaries lie outside the cloud of simulated ones, so this posterior "
            "is an extrapolation; check that the model can produce these data"
        )
    if result.info["capped_weights"] > 0.02 or result.ess < len(result.weights) / 20:
        warn(
            "the last rounds missed part of the posterior, so its weights are uneven and it is "
            "unreliable; raise max_simulations"
        )
