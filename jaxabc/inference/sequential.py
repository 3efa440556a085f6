"""A round of `infer`, once its simulations are in: fit the answers, choose one, and aim again."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.inference import settings
from jaxabc.inference.answers import contest
from jaxabc.inference.answers.abc import Accepted
from jaxabc.inference.answers.contest import Entry
from jaxabc.inference.answers.likelihood import NOT_LEARNED, Likelihood
from jaxabc.inference.answers.posterior import Learned, Statistics, summarised
from jaxabc.inference.answers.protocol import Draws, Score, Task
from jaxabc.learning.summary import LearnedSummary
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.rows import padded
from jaxabc.numerics.surprise import surprise_of


class Outcome(NamedTuple):
    learned: Learned
    best: Entry
    allowed: tuple[np.ndarray, np.ndarray]  # weighted draws from all that a good answer allows
    likelihood: Likelihood | None
    likelihood_score: Score | None
    disagreement: float  # between the two learned answers, in SDs, if it is more than chance
    outliers: np.ndarray  # by entry of the observed data, in a robust fit


# Waits for any likelihood that is being trained, and gives it with its draws for the observed data.
Sampled: TypeAlias = Callable[[], tuple[Likelihood | None, Draws | None]]


def _gradients(task: Task, sampled: Sampled) -> Statistics | None:
    """The likelihood's gradients at its posterior's centre, which sharpen the learned posterior.

    Rounds that search get zeros, and so share their programs with the others.
    """
    if task.effort.plain or not task.selector.tables(task.feature_map):
        return None
    likelihood, draws = (None, None) if task.effort.searching else sampled()
    inputs = task.proposals.space.inputs(draws.u[-1024:] if draws else task.store.u[:1])
    if likelihood and draws:
        return functools.partial(likelihood.gradients, np.median(inputs, axis=0))

    def zeros(data: jax.Array, rows: np.ndarray) -> jax.Array:
        return padded(inputs[:0], len(data))

    return zeros


def _outliers(
    rng: np.random.Generator, task: Task, likelihood: Likelihood | None, draws: Draws | None
) -> np.ndarray:
    """Mark the observed entries that the likelihood takes for strays or, without one, stand out."""
    assert task.observed is not None
    if likelihood and draws:
        return likelihood.outliers(task.proposals.space.inputs(draws.u[-256:]), task.observed)
    found = surprise_of(task.proposals.sample(rng, task.store), task.observed)
    return np.isin(np.arange(len(task.observed)), found.outliers)


def _without(task: Task, outliers: np.ndarray) -> Task:
    """Give the outlying entries one value in all data sets, so a learned posterior ignores them."""
    if task.observed is None or not outliers.any():
        return task
    usual = np.median(task.proposals.sample(np.random.default_rng(0), task.store), axis=0)
    store = task.store._replace(data=jnp.where(outliers, usual, task.store.data))
    return task._replace(store=store, observed=np.where(outliers, usual, task.observed))


def answer(
    rng: np.random.Generator,
    task: Task,
    before: LearnedSummary | None,
    with_likelihood: bool,
    course: settings.Course,
) -> Outcome:
    """Fit the answers to the simulations so far, and choose among them.

    `before` is the summary of the round before.
    """
    favoured = course.leads
    effort, outliers = task.effort, np.zeros(task.store.data.shape[1], bool)
    # Summary networks are costly, so they wait until nothing cheaper has done the job.
    cheaper = task._replace(feature_map=task.feature_map.without_networks())
    with Likelihood.fit(rng, task) if with_likelihood else NOT_LEARNED as trained:

        @functools.cache
        def sampled() -> tuple[Likelihood | None, Draws | None]:
            likelihood = trained()
            return likelihood, likelihood and likelihood.draw(rng, task, effort.draws)

        if task.selector.robust:
            outliers = _outliers(rng, task, *(sampled() if favoured else (None, None)))
        run = functools.partial(_contest, rng, outliers, before, sampled)
        if not effort.last:
            # A likelihood often loses a searching round only for want of simulations.
            untested = with_likelihood and not course.late
            return run(cheaper if favoured or untested or effort.searching else task)
        # Against a favourite, the learned posterior is at first only a test.
        found = favoured and run(cheaper._replace(effort=effort._replace(checking=True)))
        return found if found and _is_settled(found) else run(task)


def _is_settled(found: Outcome) -> bool:
    """Whether a better learned posterior is unlikely to beat the best answer.

    A likelihood that must be tempered much has missed a dependence between its rows. It is then too
    wide in some directions and too narrow in others, and may yet tie with a poor learned posterior.
    """
    if found.likelihood and found.best.score is found.likelihood_score:
        return found.likelihood.power >= settings.TRUSTED_POWER
    return found.best.score.gain > 0


def _contest(
    rng: np.random.Generator,
    outliers: np.ndarray,
    before: LearnedSummary | None,
    sampled: Sampled,
    whole: Task,
) -> Outcome:
    task = _without(whole, outliers)
    summary, seen = summarised(rng, task, task.store.data, before)
    learned = Learned.fit(rng, task, summary, seen, _gradients(task, sampled))
    held = learned.held_out(rng, task, task.store.data)
    held = held._replace(data=np.where(outliers, np.nan, held.data))

    entries = contest.enter(rng, task, held, learned)
    (likelihood, draws), score, apart = sampled(), None, 0.0
    if likelihood and draws:
        likelihood, score = likelihood.calibrated(rng, task, held)
        if likelihood.power < 1 and score.gain + 2 * score.error > 0:
            draws = likelihood.draw(rng, whole, whole.effort.draws) or draws
        entries.append(Entry(score, draws))
        apart = contest.disagreement(held, *entries)
    if abc := Accepted.fit(task, learned):
        entries = contest.enter(rng, task, held, abc) + entries  # so that it wins a tie

    entries = contest.ranked(entries)
    # Real data can throw a learned posterior off, so there a losing likelihood still gets its say.
    doubtful = bool(apart) and entries[0].score is not score
    best = contest.widened(entries) if doubtful and task.effort.last else entries[0]
    # Over a wide region a memory learns to read the parameters off the past, and then it fits the
    # observed data at parameters that could not have made them.
    doubtful |= task.effort.searching and any(
        x.memory for x in (likelihood.rows.forms if likelihood else ())
    )
    # An early likelihood may miss one of several modes, which the broader answers still cover.
    if not (doubtful or task.effort.last):
        doubtful = fit_mixture(rng, best.draws.u, best.draws.weights).is_split
    good = entries if doubtful else contest.contenders(entries)
    return Outcome(learned, best, contest.pooled(good), likelihood, score, apart, outliers)
