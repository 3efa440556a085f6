"""Held-out simulations near the data choose among the ways to answer, and test the one chosen."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxabc.inference import settings
from jaxabc.inference.diagnostics import Ranks
from jaxabc.inference.pool import closest
from jaxabc.inference.posteriors import abc, integers, npe
from jaxabc.inference.posteriors.nle import Likelihood
from jaxabc.inference.posteriors.protocol import Answer, Method, RoundFit
from jaxabc.numerics.rows import fetch

MIN_JUDGES = 10  # within the likelihood's region
MIN_SHARE = 1e-3  # of an even share, the least that a true parameter counts with


class LikelihoodGain(NamedTuple):
    """The likelihood's held-out log posterior density, over that of the learned posterior."""

    gain: float | None = None  # averaged over recent rounds
    losses: int = 0  # rounds in a row that it clearly lost


class Choice(NamedTuple):
    answer: Answer
    ranks: Ranks
    score: LikelihoodGain
    others: list[Answer]  # which the next round should cover too


def _judge(
    rng: np.random.Generator,
    likelihood: Likelihood,
    fit: RoundFit,
    rivals: npe.Rivals,
    x: np.ndarray,
) -> tuple[Ranks, float, float] | None:
    """Weighted by the likelihood, each true parameter's rivals stand for its posterior.

    The true one's share of that weight bounds from below how much better that posterior predicts
    it than the learned one does. Returns the ranks, that gain and its error.
    """
    shape, flat = rivals.logs.shape, rivals.points.reshape(-1, rivals.points.shape[2])
    logs = likelihood.at(flat, np.repeat(x, shape[1], axis=0)) + fit.importance.log_trained(flat)
    # The likelihood knows only its region, so both are judged within that.
    inside = likelihood.covers(flat).reshape(shape)
    if (fair := inside[:, 0]).sum() < MIN_JUDGES:
        return None
    logs, inside, points = (
        a[fair] for a in (logs.reshape(shape) - rivals.logs, inside, rivals.points)
    )
    shares = softmax(np.where(inside, np.maximum(logs, -1e30), -np.inf), axis=1)
    gains = np.log(np.maximum(shares[:, 0] * inside.sum(axis=1), MIN_SHARE))
    weights = fit.importance.before(points[:, 0])
    gain = float(np.average(gains, weights=weights))
    error = float(np.linalg.norm(weights / weights.sum() * (gains - gain)))
    return Ranks.of(rng, points, weights, shares), gain, error


def choose(
    rng: np.random.Generator,
    fit: RoundFit,
    likelihood: Likelihood | None,
    before: LikelihoodGain,
    *,
    last: bool,
    young: bool,
) -> Choice:
    pool, size, most = fit.pool, settings.DRAWS[last], settings.JUDGES[1 + last]
    held = np.flatnonzero(pool.held)
    rows = held[
        closest(pool.distances[held], int(np.clip(len(held) // 2, settings.JUDGES[0], most)))
    ]
    summaries, numbers = (fetch(x, rows, settings.JUDGES[2]) for x in (fit.summaries, pool.numbers))
    rivals = npe.rivals(rng, fit.posterior, summaries, pool.u[rows])
    ranks = Ranks.of(rng, rivals.points, fit.importance.of(pool)[rows])

    methods: list[Method] = [abc.exact_matches, abc.answer, npe.answer]
    answer = next(filter(None, (method(rng, fit, size) for method in methods)))
    if answer.adjustment != "none":
        answer = integers.sharpened(rng, fit, answer, rows, rivals)
    judged = (
        likelihood and answer.adjustment != "none" and _judge(rng, likelihood, fit, rivals, numbers)
    )
    if not likelihood or not judged:
        return Choice(answer, ranks, before._replace(losses=0), [])

    # Few held-out simulations are a noisy judge, so earlier rounds count too.
    own_ranks, gain, error = judged
    trust = 1 if before.gain is None else max(settings.MIN_TRUST, 1 - 3 * error)
    lead, lost = trust * gain + (1 - trust) * (before.gain or 0), gain + 2 * error < settings.MARGIN
    score = LikelihoodGain(lead, (before.losses + 1) * lost)
    margin = 0.0 if answer.rows is None else settings.MARGIN + error
    promising = lead > (margin if last or margin else -error)
    if not promising or (other := likelihood.answer(rng, fit, size)) is None:
        return Choice(answer, ranks, score, [])
    if lead <= margin:
        return Choice(answer, ranks, score, [other])
    return Choice(
        other, own_ranks, score, [] if lead > margin + 2 * error and not young else [answer]
    )
