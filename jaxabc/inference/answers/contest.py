"""Held-out simulations choose between the answers, and the loser then tests the one chosen."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxabc.inference import settings
from jaxabc.inference.answers.likelihood import Likelihood, Trained, best_of
from jaxabc.inference.answers.posterior import Learned, summarised
from jaxabc.inference.answers.protocol import Draws, HeldOut, Score, Task
from jaxabc.numerics.surprise import surprise_of
from jaxabc.numerics.weights import mean_and_sd

CHANCE = (0.99, 1.25)  # answers differ beyond this quantile of held-out shifts, times this margin
MIN_SHIFT = 0.75  # in SDs; a smaller difference matters little, however rare it is


class Entry(NamedTuple):
    score: Score
    draws: Draws


class Outcome(NamedTuple):
    entries: list[Entry]  # the best first
    learned: Learned
    likelihood: Likelihood | None  # as it was tempered
    rival: Entry | None  # the likelihood's entry
    disagreement: float  # between the two answers, in SDs, if it is more than chance
    outliers: np.ndarray  # by entry of the observed data, in a robust fit

    @property
    def leader(self) -> Likelihood | None:
        """The likelihood, if it gave the best answer."""
        return self.likelihood if self.entries[0] is self.rival else None

    @property
    def is_disputed(self) -> bool:
        """Real data can throw a learned posterior off, so there the loser has its say."""
        return bool(self.disagreement) and self.leader is None


def hold(rng: np.random.Generator, task: Task, trained: Trained, *, brief: bool) -> Outcome:
    """Learn a posterior, and set it against the best of the likelihoods.

    A `brief` one is quickly trained, and has no summary networks.
    """
    surprising, stray = _outliers(rng, task, trained)
    own = _without(task, surprising | stray)
    if brief:
        effort = task.effort._replace(training=settings.BRIEF.training)
        own = own._replace(feature_map=task.feature_map.without_networks(), effort=effort)
    learned = Learned.fit(rng, own, *summarised(rng, own, own.store.data))
    held = learned.held_out(rng, own, own.store.data)
    held = held._replace(data=np.where(surprising | stray, np.nan, held.data))
    entry = Entry(learned.score(rng, held), learned.draw(rng, own))
    if best := best_of(rng, task, held, trained):
        likelihood, score = best
        if draws := likelihood.draw(rng, task):
            entries = ranked([entry, rival := Entry(score, draws)])
            outliers = stray if entries[0] is rival else surprising
            apart = disagreement(held, entry, rival)
            return Outcome(entries, learned, likelihood, rival, apart, outliers)
    return Outcome([entry], learned, None, None, 0.0, surprising)


def _outliers(rng: np.random.Generator, task: Task, trained: Trained) -> np.ndarray:
    """For a robust fit, mark the observed entries that stand out, and the likelihood's strays."""
    assert task.observed is not None
    marks = np.zeros((2, len(task.observed)), bool)
    if task.selector.robust:
        marks[0, surprise_of(task.proposals.sample(rng, task.store), task.observed).outliers] = True
        for likelihood in trained()[-1:]:
            if draws := likelihood.draw(rng, task._replace(effort=settings.BRIEF)):
                marks[1] = likelihood.outliers(task.proposals.space.inputs(draws.u), task.observed)
    return marks


def _without(task: Task, outliers: np.ndarray) -> Task:
    """Give the outlying entries one value in all data sets, so a learned posterior ignores them."""
    if task.observed is None or not outliers.any():
        return task
    usual = np.median(task.proposals.sample(np.random.default_rng(0), task.store), axis=0)
    store = task.store._replace(data=jnp.where(outliers, usual, task.store.data))
    return task._replace(store=store, observed=np.where(outliers, usual, task.observed))


def ranked(entries: Sequence[Entry]) -> list[Entry]:
    """The best first. Within its error, a likelihood is preferred: it bears real data better.

    An answer that mostly lies beyond the simulations is a guess, whatever its score among them.
    """
    return sorted(entries, key=lambda x: (x.draws.missed > 0.5, -x.score.gain - 2 * x.score.error))


def contenders(entries: Sequence[Entry]) -> list[Entry]:
    """Of `ranked` entries, those that are not clearly worse than the best."""
    best = entries[0].score
    return [x for x in entries if x.score.gain + 2 * x.score.error >= best.gain - 2 * best.error]


def _shift(first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]) -> np.ndarray:
    """Between two posteriors' means, in the greater of their SDs, for the worst parameter."""
    return (abs(first[0] - second[0]) / np.maximum(first[1], second[1]).clip(1e-300)).max(axis=-1)


def disagreement(held: HeldOut, first: Entry, second: Entry) -> float:
    """The shift between two answers for the observed data, if held-out data seldom show as much.

    Otherwise zero. No average over simulations can see an error that is peculiar to one data set,
    but two answers that were learned in different ways are unlikely to share it.
    """

    def moments(weights: np.ndarray) -> tuple[np.ndarray, ...]:
        weights = (weights / weights.sum(axis=1, keepdims=True))[..., None]
        mean = (weights * held.points).sum(axis=1)
        return mean, np.sqrt((weights * np.square(held.points - mean[:, None])).sum(axis=1))

    usual = _shift(moments(first.score.shares), moments(second.score.shares))
    found = float(_shift(*(mean_and_sd(x.draws.u, x.draws.weights) for x in (first, second))))
    return found if found > max(CHANCE[1] * np.quantile(usual, CHANCE[0]), MIN_SHIFT) else 0.0


def pooled(entries: Sequence[Entry]) -> tuple[np.ndarray, np.ndarray]:
    """The draws and weights of all the entries, with an equal share for each entry."""
    weights = np.concatenate([x.draws.weights for x in entries]) / len(entries)
    return np.vstack([x.draws.u for x in entries]), weights


def widened(entries: Sequence[Entry]) -> Entry:
    """The best of `ranked` entries with the draws of all, for when it is unclear which is right."""
    (u, weights), best = pooled(entries), entries[0]
    source = f"{best.draws.source}, widened by the draws of an answer that differs"
    draws = best.draws._replace(u=u, weights=weights, source=source)
    return best._replace(draws=draws)
