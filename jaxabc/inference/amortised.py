"""`train`: the first round of `infer` alone, on the whole budget.

A large budget has stages, each ending in an estimator that an early end can return. If the data do
not fit in memory, the summary and the likelihood are learned from one storeful after another, and
the summary then reduces the rest as they come.
"""

import dataclasses
import functools
from dataclasses import replace
from typing import cast

import jax
import numpy as np

from jaxabc.errors import warn
from jaxabc.inference import migrations, settings, simulations
from jaxabc.inference.answers.likelihood import NOT_LEARNED, Likelihood, Pending, best_of
from jaxabc.inference.answers.posterior import Learned, Summarised, summarised
from jaxabc.inference.answers.protocol import Score, Task
from jaxabc.inference.architecture import Selector
from jaxabc.inference.diagnostics import miscalibration
from jaxabc.inference.feature_map import FeatureMap
from jaxabc.inference.masking import Masking, hide, spoil, with_gaps
from jaxabc.inference.novelty import Novelty, Ranges
from jaxabc.inference.proposal import Proposals
from jaxabc.inference.simulations import Store
from jaxabc.inference.trained import Trained, prior_probe
from jaxabc.learning.packing import CodeError
from jaxabc.model import families
from jaxabc.model.audit import has_true_density
from jaxabc.model.layout import take
from jaxabc.model.space import OwnUnits
from jaxabc.model.targets import Marginalised
from jaxabc.numerics.keys import Seed
from jaxabc.numerics.rows import fetch, map_rows, power_of_two
from jaxabc.reasons import Stop
from jaxabc.result import Table
from jaxabc.runtime.checkpoint import Mismatch
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.loop import Sampler
from jaxabc.runtime.steps import Host, Spent, Step
from jaxabc.samplers.matching import description_for
from jaxabc.storage import schema

FIRST = 0.1  # of a large budget, for a first estimator that an early end can return
MAX_STOREFULS = 8  # and half the budget; the rest is for the density, which needs more
RANGE_SETS = 8192  # that give the range of each column
GAPS_STREAM = 2**31  # of the host's generators, after which each piece has its own


@dataclasses.dataclass(frozen=True)
class _Stage:
    store: Store
    done: int = 0  # rows of the table, and then simulations
    trained: Trained | None = None
    fitted: int = 0  # what `done` was then
    reduced: bool = False  # the store holds each simulation's summary in place of its data


def _chosen(
    posterior: Score, best: tuple[Likelihood, Score] | None
) -> tuple[Likelihood | None, Likelihood | None, dict[str, float]]:
    """Any likelihood that won, any that lost, and the check of the winning answer."""
    if best is None:
        return None, None, posterior.ranks.check()
    likelihood, score = best
    # With one row it has no more examples than the posterior, which is quicker to use.
    if score.gain > score.error + settings.MARGIN * (likelihood.model.length == 1):
        return likelihood, None, score.ranks.check() | {"gain": score.gain}
    return None, likelihood, posterior.ranks.check() | {"gain": score.gain}


class Amortised(Sampler[_Stage, Trained]):
    def __init__(
        self,
        seed: Seed,
        driver: Driver,
        selector: Selector,
        table: Table | None,
        masking: Masking | None,
        budget: int,
    ) -> None:
        self.seed, self.driver, self.budget = seed, driver, budget
        self.problem = problem = driver.problem
        self.selector, self.table, self.masking = selector, table, masking
        self.space = problem.model._cached(
            ("own units", problem.prior), lambda: OwnUnits(problem.prior, problem.dtype)
        )
        self.given = len(table.summaries) if table else 0
        self.total = self.given + int(self.budget)
        width = (1 + bool(masking)) * problem.num_summaries
        self.limit = min(settings.store_limit(width), self.total)
        self.piece = simulations.piece_size(driver, self.limit)

    def init(self) -> _Stage:
        u, data = (np.zeros((0, n)) for n in (self.space.layout.width, self.problem.num_summaries))
        return _Stage(Store.of(u, data, power_of_two(self.limit)))

    def result(self, state: _Stage, spent: Spent, reason: str) -> Trained | None:
        return state.trained

    def extent(self, state: _Stage) -> str:
        return f"the estimator from {cast(Trained, state.trained).num_simulations:,} simulations"

    def finish(self, state: _Stage, result: Trained, early: bool) -> None:
        for doubt in miscalibration(result.check):
            warn(f"the estimator is unreliable: {doubt}; raise max_simulations")

    def step(self, state: _Stage, host: Host) -> Step[_Stage]:
        """Add a piece to the store, or fit at the end of a stage."""
        first = int(FIRST * self.total) * (self.total > settings.SMALL_BUDGET)
        size = self.driver.engine.batch_size
        storefuls = max(min(self.total // (2 * self.limit), MAX_STOREFULS), 1)
        raw = self.limit * (storefuls if self.selector.learns_summary else 1)
        ends = [
            end - max(end - self.given, 0) % size
            for end in (min(first, self.limit), *range(self.limit, raw + 1, self.limit))
            if end < self.total
        ]
        ends = [end for end in (*ends, self.total) if end > state.fitted and end >= state.done]
        if not ends:
            return Step(state, end=Stop.MAX_SIMULATIONS.because("the budget is spent"))
        if (end := min(ends)) > raw and not state.reduced:
            packed = self._reduced(state, state.store).pack()
            store = Store.unpack(packed, self._capacity(reduced=True))
            return Step(replace(state, store=store, reduced=True))
        if state.done < end:
            return self._add_piece(state, host, end)
        return Step(self._fit(state, host, last=end == self.total))

    def _as_real(self, state: _Stage, store: Store) -> jax.Array:
        """The data of simulations, with the lengths, gaps and strays that real ones may have."""
        rng = self.seed.generator(GAPS_STREAM + state.done)
        if self.masking:
            store = store.changed(rng, functools.partial(hide, self.masking))
        return (store.changed(rng, spoil) if self.selector.robust else store).data

    def _reduced(self, state: _Stage, store: Store) -> Store:
        posterior, columns = cast(Trained, state.trained).posterior, (self._as_real(state, store),)
        return store._replace(
            data=map_rows(lambda _, x: posterior.read(x)[0], (), columns, len(store.u))
        )

    def _capacity(self, *, reduced: bool) -> int:
        return power_of_two(min(self.total, settings.MAX_REDUCED) if reduced else self.limit)

    def _add_piece(self, state: _Stage, host: Host, end: int) -> Step[_Stage]:
        """Add the next rows of the table to the store or, after those, new simulations."""
        prior, layout = self.problem.prior, self.space.layout
        done, rng = state.done, simulations.generator(self.seed, state.done)
        if self.table and done < self.given:
            rows = self.seed.generator(1).permutation(self.given)[
                done : min(end, done + self.limit)
            ]
            u = self.space.to_u(rng, layout.to_z(take(self.table.particles, rows)))
            new = Store.of_table(self.table, u, rows, power_of_two(self.limit), done)
        else:
            z = prior.draw(rng, min(self.piece, end - done))[0]
            u = self.space.to_u(rng, layout.to_z(prior.particles(z)))
            new = simulations.simulate(self.driver, host, self.seed, done, u, z, self.piece)
        trained = state.trained and state.trained._replace(
            novelty=state.trained.novelty.with_raw(new)
        )
        store = state.store.extended(
            self._reduced(state, new) if state.reduced else new, len(state.store.data)
        )
        state = replace(state, store=store, done=done + len(new.u), trained=trained)
        host.show("simulating", state.done / self.total)
        return Step(state) if done < self.given else simulations.charged(state, host, new)

    def _first_reading(self, store: Store, rng: np.random.Generator) -> tuple[FeatureMap, Novelty]:
        problem = self.problem
        feature_map, valid = self.selector.choose(rng, store), np.flatnonzero(store.valid)
        most = min(RANGE_SETS, max(2**23 // problem.num_summaries, 64))
        rows = fetch(store.data, valid[:most], most)
        described = description_for(problem, self.table) if problem.is_raw else problem.compared
        ranges = Ranges.of(with_gaps(self.masking, rng, rows)[1], described)
        if self.masking:
            feature_map = feature_map.with_gaps(rows)
        return feature_map, Novelty.of_raw(store, rows)._replace(ranges=list(ranges))

    def _likelihood(self, state: _Stage, rng: np.random.Generator, task: Task) -> Pending:
        """Learn a likelihood, unless the prior lacks the density that a posterior from it needs."""
        problem, masking, before = self.problem, self.masking, state.trained
        if not has_true_density(problem.model, problem.prior):
            return NOT_LEARNED
        # A first stage has seen too little to set the scales for good.
        goes_on = before.any_likelihood if before and state.fitted > self.limit / 2 else None
        return Likelihood.fit(rng, task, masking=masking, before=goes_on)

    def _fit(self, state: _Stage, host: Host, *, last: bool) -> _Stage:
        store, before = state.store, state.trained
        store.check_enough(store.valid, host.spent.simulations)
        rng, selector = self.seed.generator(2 + state.done), self.selector
        feature_map, novelty = (
            (before.posterior.feature_map, before.novelty)
            if before
            else self._first_reading(store, rng)
        )
        thorough = last or len(store.u) > self.limit / 2
        task = Task(
            store,
            Proposals(self.space),
            selector,
            feature_map,
            settings.AMORTISED if thorough else settings.BRIEF,
            simulations.own_devices(self.driver),
            lambda what, done: host.show(f"learning {what}", done),
        )
        if before and state.reduced:  # the data that could judge a likelihood again are gone
            rows, weights = task.proposals.as_latest(rng, store)
            seen = Summarised(rows, weights, map_rows(lambda _, x: x, (), (store.data,), rows))
            learned = Learned.fit(rng, task, before.posterior.summary, seen)
            check = learned.score(rng, learned.held_out(rng, task, store.data)).ranks.check()
            likelihood, detector = before.likelihood, before.detector
            check = before.check if likelihood else check
        else:
            with self._likelihood(state, rng, task) if thorough else NOT_LEARNED as likelihoods:
                data = self._as_real(state, store)
                summary, seen = summarised(rng, task, data, before and before.posterior.summary)
                novelty = novelty.with_cloud(summary.scaled(feature_map.sample(data, seen.rows)))
                learned = Learned.fit(rng, task, summary, seen)
                held = learned.held_out(rng, task, data)
                best = best_of(rng, task, held, likelihoods)
            likelihood, detector, check = _chosen(learned.score(rng, held), best)

        problem, layout = self.problem, self.space.layout
        # Failed simulations of a table have no row.
        count = state.done + (self.table.num_simulations - self.given if self.table else 0)
        description = description_for(problem, self.table).pack()
        trained = Trained(
            layout=layout,
            posterior=learned.posterior,
            likelihood=likelihood,
            novelty=novelty,
            description=description,
            num_simulations=count,
            num_invalid=count - state.done + host.spent.invalid,
            check=check,
            alone=bool(description["template"])
            and problem.model.summary is None
            and layout.complete,
            prior=prior_probe(problem.prior),
            families=families.encode(problem.model.prior),
            masking=self.masking,
            narrowed=isinstance(problem.model.simulator, Marginalised),
            detector=detector,
        )
        return replace(state, trained=trained, fitted=state.done)

    def pack(self, state: _Stage) -> schema.TrainRun:
        trained = state.trained and state.trained.pack(self.problem)
        return schema.fields(schema.TrainRun, state, store=state.store.pack(), trained=trained)

    def unpack(self, stored: schema.TrainRun) -> _Stage:
        if stored["done"] > self.total:
            raise Mismatch(f"its max_simulations is {stored['done'] - self.given:,} or more")
        try:
            trained = (
                Trained.unpack(stored["trained"], self.selector.code) if stored["trained"] else None
            )
        except CodeError as error:
            raise Mismatch(f"its {error} differs") from None
        stored = migrations.summarised_stage(stored, trained)
        store = Store.unpack(stored["store"], self._capacity(reduced=stored["reduced"]))
        return schema.instance(_Stage, stored, store=store, trained=trained)
