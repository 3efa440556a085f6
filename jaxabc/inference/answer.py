"""The end of a round: learn from the simulations, and answer in the way that does best."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxabc.inference.annealing import anneal
from jaxabc.inference.guide import distances_to
from jaxabc.inference.held_out import Contest, Trial, contest
from jaxabc.inference.likelihood import Likelihood, Region
from jaxabc.inference.pool import Pool
from jaxabc.inference.transport import best_adjustment
from jaxabc.inference.weighing import Weighing
from jaxabc.learning.conditional import MANY, Conditional, Effort, Examples, gain_of
from jaxabc.numerics.weights import effective_size
from jaxabc.types import Distances, Observed, Weights

ENOUGH = 2000  # accepted simulations that make a sample by themselves
MIN_LOCAL = 2400  # simulations in a pool whose closest part can train a network
MAX_LEAP = 4.0  # a learned likelihood is trusted to this log factor below a round's flat top


class Evidence(NamedTuple):
    """What a round has to go on."""

    observed: Observed
    pool: Pool  # chosen by their summaries, for the posterior
    recent: Pool | None  # chosen by their parameters, for the likelihood
    weigh: Weighing
    accepted: int
    region: Region
    lead: float | None


class Answer(NamedTuple):
    u: np.ndarray
    weights: Weights
    near: Pool | None  # the simulations behind the draws; None for draws from a learned density
    ess: float
    source: str
    adjustment: str
    capped: float  # the share of the posterior that lies where the rounds hardly simulated
    aim: tuple[np.ndarray, Weights]  # what the next round should cover


class Lesson(NamedTuple):
    answer: Answer
    guide: Conditional
    distances: Distances  # of the pool
    contest: Contest
    lead: float | None
    trial: Trial  # of the answer's source


def _effort(rows: int, budget: float, last: bool, *, likelihood: bool) -> Effort:
    """Earlier rounds only aim the next one, so they train less."""
    small = budget <= 30_000
    per_row, most = (0.2, 20_000) if last else (0.05, 3000)
    steps = int(np.clip(rows * per_row * (2 if small else 1), 1500 if last else 800, most))
    return Effort(
        steps,
        members=3 if small and last else 1,
        depth=2 if small else 3,
        batch=128 if small else 256,
        components=4 if likelihood else 8 if small else 16,
    )


def learn_from(
    rng: np.random.Generator,
    evidence: Evidence,
    budget: float,
    last: bool,
    show: Callable[[str, float], None],
) -> Lesson:
    observed, pool, recent, weigh, accepted, region, lead = evidence
    effort = _effort(len(pool.u), budget, last, likelihood=False)
    examples = Examples(pool.summaries, pool.u, pool.held, weigh.before(pool.u))
    guide = broad = Conditional.fit(rng, examples, effort, functools.partial(show, "the posterior"))
    distances = distances_to(observed, guide, pool.summaries)
    pool = pool._replace(distances=distances)
    if last and pool.summaries.shape[1] > MANY and len(pool.u) >= MIN_LOCAL:
        guide, pool = _closer(rng, guide, pool, evidence, budget, show)
    count, exact = min(accepted, len(pool.u) // 2), (pool.summaries == observed).all(axis=1)
    # Exact matches are draws from the posterior itself, and worth more than approximate ones.
    matched = exact.sum() >= count / 4
    near, likelihood = pool.take(exact) if matched else pool.closest(count), None
    if recent is not None and not matched:
        effort = _effort(len(recent.u), budget, last, likelihood=True)
        report = functools.partial(show, "the likelihood")
        likelihood = Likelihood.fit(
            rng, weigh.space, recent, region, observed[-recent.summaries.shape[1] :], effort, report
        )
    held = pool.take(pool.held)
    held = held.closest(min(max(len(held.u) // 2, 40), 400 if last else 120))
    judged = contest(rng, guide, likelihood, weigh, held, 127 if last else 63)

    size = 10_000 if last else 1500
    answer = _by_acceptance(rng, guide, near, evidence)
    if count < ENOUGH and not matched and answer.adjustment != "none":
        answer = _by_posterior(rng, guide, answer, evidence, size)
    trial = judged.posterior
    # Accepted simulations correct some of the guide's faults, so a likelihood must clearly beat it.
    margin = 0.0 if count < ENOUGH else 0.1 + judged.error
    if likelihood is not None and judged.likelihood is not None:
        # Few held-out simulations are a noisy judge, so earlier rounds count too.
        weight = 1 if lead is None else max(0.4, 1 - 3 * judged.error)
        lead = weight * judged.gain + (1 - weight) * (lead or 0)
        promising = lead > (margin if last or margin else -judged.error)
        if promising and (other := _by_likelihood(rng, likelihood, evidence, size, count)):
            aim = other.aim if lead > margin + 2 * judged.error else _both(answer.aim, other.aim)
            if lead > margin:
                answer, trial = other, judged.likelihood
            answer = answer._replace(aim=aim)
    return Lesson(answer, broad, distances, judged, lead, trial)


def _closer(
    rng: np.random.Generator,
    guide: Conditional,
    pool: Pool,
    evidence: Evidence,
    budget: float,
    show: Callable[[str, float], None],
) -> tuple[Conditional, Pool]:
    """A network for the simulations near the data alone, and those, unless it is clearly worse.

    Near the data the posterior is almost linear in the features. A network that serves the whole
    pool spends itself on what happens elsewhere.
    """
    near = pool.closest(max(len(pool.u) // 6, 2 * evidence.accepted))
    examples = Examples(near.summaries, near.u, near.held, evidence.weigh.before(near.u))
    effort = _effort(len(near.u), budget, last=True, likelihood=False)._replace(members=3)
    local = Conditional.fit(rng, examples, effort, functools.partial(show, "near the data"))
    importance = examples.importance[near.held]
    gain, error = gain_of(local.scores(examples), guide.scores(examples), importance)
    if not gain > -2 * error:
        return guide, pool
    return local, near._replace(distances=distances_to(evidence.observed, local, near.summaries))


def _both(*aims: tuple[np.ndarray, Weights]) -> tuple[np.ndarray, Weights]:
    return np.vstack([u for u, _ in aims]), np.concatenate([w / len(aims) for _, w in aims])


def _by_acceptance(
    rng: np.random.Generator, guide: Conditional, near: Pool, evidence: Evidence
) -> Answer:
    moved = best_adjustment(rng, guide, near, evidence.weigh.before(near.u), evidence.observed)
    weights, capped = evidence.weigh.after(moved.u, moved.weights)
    kept = weights > 0
    source = f"the {kept.sum():,} closest simulations; adjustment: {moved.name}"
    source += f" (held-out gain {moved.gain:.2f} nats)" if moved.gain else ""
    aim, weights = (moved.with_margin(near.u)[kept], weights[kept]), weights[kept]
    return Answer(
        moved.u[kept],
        weights,
        near.take(kept),
        effective_size(weights),
        source,
        moved.name,
        capped,
        aim,
    )


def _by_posterior(
    rng: np.random.Generator, guide: Conditional, accepted: Answer, evidence: Evidence, size: int
) -> Answer:
    """Too few simulations lie near the data to be the sample, so the guide itself is sampled."""
    u = guide.natural(guide.predict(evidence.observed[None]).mixtures()[0].draw(rng, size))
    weights, capped = evidence.weigh.after(u, np.ones(size))
    u, weights = u[weights > 0], weights[weights > 0]
    # The draws are no more precise than the simulations that they were learned from.
    ess = min(effective_size(weights), len(accepted.u))
    source = "a learned posterior, with no further adjustment"
    return Answer(
        u,
        weights,
        None,
        ess,
        source,
        "learned posterior",
        capped,
        _both(accepted.aim, (u, weights)),
    )


def _by_likelihood(
    rng: np.random.Generator, likelihood: Likelihood, evidence: Evidence, size: int, count: int
) -> Answer | None:
    space, focus = evidence.weigh.space, next(reversed(evidence.weigh.focuses), None)

    def below_top(u: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        if focus is None:
            return np.zeros(len(u))
        return focus.log_ratio(u, np.nan_to_num(log_prior, neginf=0)) - focus.log_ceiling

    def ends(u: np.ndarray) -> np.ndarray:
        log_prior = space.log_prior(u)
        below, fit = below_top(u, log_prior), likelihood.at(u, evidence.observed[None])
        return log_prior[:, None] + np.column_stack([below, fit + np.minimum(below + MAX_LEAP, 0)])

    start = min(size, 4000)
    u = anneal(
        rng,
        (space.draw(rng, start) if focus is None else focus.draw(rng, space, start))[0],
        ends,
        size,
    )
    if u is None:
        return None
    weights, capped = np.full(size, 1 / size), np.mean(below_top(u, space.log_prior(u)) < -MAX_LEAP)
    source = "a learned likelihood, with no further adjustment"
    return Answer(
        u,
        weights,
        None,
        min(count, start),
        source,
        "learned likelihood",
        float(capped),
        (u, weights),
    )
