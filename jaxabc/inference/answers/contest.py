"""Held-out simulations choose among the answers, and the others then test the one chosen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxabc.inference.answers.protocol import Answer, Draws, HeldOut, Score, Task
from jaxabc.numerics.weights import mean_and_sd

CHANCE = (0.99, 1.25)  # answers differ beyond this quantile of held-out shifts, times this margin
MIN_SHIFT = 0.75  # in SDs; a smaller difference matters little, however rare it is


class Entry(NamedTuple):
    score: Score
    draws: Draws


def enter(rng: np.random.Generator, task: Task, held: HeldOut, answer: Answer) -> list[Entry]:
    """The answer's entry, or none if it has no draws for the observed data."""
    draws = answer.draw(rng, task, task.effort.draws)
    return [Entry(answer.score(rng, task, held), draws)] if draws else []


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

    def moments(shares: np.ndarray | None) -> tuple[np.ndarray, ...]:
        weights = np.ones(held.logs.shape) if shares is None else shares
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
    draws = best.draws._replace(u=u, weights=weights, source=source, features=None, distances=None)
    return best._replace(draws=draws)
