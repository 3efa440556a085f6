"""Each way of answering by itself, where no other can cover for it."""

import dataclasses
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import stats

import jaxabc
from jaxabc.engine.problem import problem_of
from jaxabc.inference import diagnostics, sequential
from jaxabc.inference.answers import contest, posterior
from jaxabc.inference.answers.abc import Accepted
from jaxabc.inference.answers.likelihood import Likelihood
from jaxabc.inference.answers.posterior import Learned, Nearby, Posterior, Summarised
from jaxabc.inference.answers.protocol import Draws, HeldOut, Score, Task
from jaxabc.inference.architecture import Selector
from jaxabc.inference.proposal import Proposals
from jaxabc.inference.settings import Course, Effort
from jaxabc.inference.simulations import Store
from jaxabc.learning.networks.sets import DeepSet
from jaxabc.model.priors import prior_of
from jaxabc.model.space import Space
from jaxabc.numerics.keys import key_of
from jaxabc.numerics.rows import power_of_two
from tests.helpers import KS, NORMAL, Z, assert_cdf

SPACE = Space(prior_of(NORMAL), np.dtype("float32"))
OBSERVED, EXACT = np.float32([2]), stats.norm(1, 0.5**0.5)


class Exact(NamedTuple):
    """NORMAL's posterior, in place of a learned one."""

    origin: np.ndarray = np.zeros(1)

    num_members = 1

    def by_member(self, u, x):
        return self.log_prob(u, x)[None]

    def log_prob(self, u, x):
        return jax.scipy.stats.norm.logpdf(u, x / 2, 0.5**0.5).sum()

    def sample(self, words, x):
        return x / 2 + 0.5**0.5 * jax.vmap(lambda w: jax.random.normal(key_of(w), (1,)))(words)


def task_of(u, data):
    store = Store.of(u, np.float32(data), power_of_two(len(u)))
    selector = Selector(problem_of(NORMAL, "threefry2x32"), None, None, len(u), False)
    feature_map = selector.choose(np.random.default_rng(0), store)
    effort = Effort(len(u), last=False, plain=True)
    return Task(
        store, Proposals(SPACE), selector, feature_map, effort, (), lambda *_: None, OBSERVED
    )


@pytest.mark.parametrize(("carried", "kind"), [(0, "flat"), (1, "series")])
def test_a_few_numbers_are_a_series_if_their_noise_carries_over(carried, kind):
    rng, model = (
        np.random.default_rng(0),
        jaxabc.Model(NORMAL.prior, lambda key, x: x * np.ones(12)),
    )
    u, noise = rng.normal(size=(1000, 1)).repeat(2, axis=0), rng.normal(size=(2000, 12))
    data = u * np.arange(12) + (noise.cumsum(axis=1) if carried else noise)
    store = Store.of(u, np.float32(data), 2048)._replace(held=np.arange(2000) < 250)
    selector = Selector(problem_of(model, "threefry2x32"), None, None, len(u), False)
    assert selector.kinds(selector.choose(rng, store)) == [kind]


def from_prior(rng, count):
    u = rng.normal(size=(count, 1))
    return task_of(u, rng.normal(u))


def exactly_learned(task, weights=None):
    """With each row's own number for its summary."""
    store, count = task.store, len(task.store.u)
    anchors = np.float32(EXACT.ppf(np.arange(0.5, 32)[:, None] / 32))
    found = posterior._compare((Exact(), anchors, OBSERVED), store.data[:count], store.u)
    weights = np.ones(count) if weights is None else weights
    seen = Summarised(np.arange(count), weights, store.data, store.data)
    nearby = Nearby(*map(np.asarray, found))
    return Learned(Posterior(None, None, Exact()), seen, OBSERVED, OBSERVED, nearby)


def test_nearby_simulations_are_adjusted_to_the_exact_posterior():
    rng = np.random.default_rng(0)
    learned = exactly_learned(task := from_prior(rng, 200_000))
    gaps = np.asarray(task.store.data)[:200_000, 0] / 2 - 1  # between the two posteriors' means
    variance = EXACT.ppf(np.arange(0.5, 32) / 32).var()
    exact = np.sqrt(4 * variance * gaps**2 + gaps**4)
    np.testing.assert_allclose(learned.nearby.distances, exact, atol=1e-3)
    accepted = Accepted.fit(task, learned)
    answer = accepted.draw(rng, task, 0)
    assert_cdf(answer, EXACT.cdf, answer.u[:, 0])
    assert stats.kstest(answer.u[:, 0], EXACT.cdf).statistic > 2 * KS / answer.ess**0.5
    assert not diagnostics.miscalibration(accepted.score(rng, task, None).ranks.check())


@pytest.mark.parametrize(("plain", "gain", "wins"), [(1, 0.05, 0), (0, 0.05, 1), (0, -0.05, 0)])
def test_simulations_share_a_learned_summarys_loss_to_a_likelihood(plain, gain, wins):
    rng = np.random.default_rng(0)
    task = from_prior(rng, 60_000)
    task = task._replace(effort=task.effort._replace(plain=bool(plain)))
    (abc,) = contest.enter(rng, task, None, Accepted.fit(task, exactly_learned(task)))
    entries = [abc, abc._replace(score=Score(gain, 0.01, None))]
    assert contest.ranked(entries)[0] is entries[wins]


def contests(monkeypatch, course, *, last, power=1):
    """For each contest of a round, whether it only checks, and whether it has a network."""
    rng, score, fitted = np.random.default_rng(0), Score(0, 0.01, None), []
    task = from_prior(rng, 1000)
    architecture = dataclasses.replace(task.feature_map.architecture, networks=(DeepSet(),))
    task = task._replace(
        feature_map=task.feature_map._replace(architecture=architecture),
        effort=task.effort._replace(last=last, searching=False),
    )

    def won(*arguments):
        fitted.append((arguments[-1].effort.checking, "DeepSet" in str(arguments[-1].feature_map)))
        best, likelihood = contest.Entry(score, None), Likelihood(None, power)
        return sequential.Outcome(None, best, None, likelihood, score, 0, None)

    monkeypatch.setattr(sequential, "_contest", won)
    monkeypatch.setattr(Likelihood, "fit", lambda *_: sequential.NOT_LEARNED)
    sequential.answer(rng, task, None, with_likelihood=True, course=course)
    return fitted


@pytest.mark.parametrize(("power", "again"), [(1, False), (0.9, False), (0.5, True)])
def test_a_likelihood_that_is_much_tempered_must_beat_a_summary_network(monkeypatch, power, again):
    fitted = contests(monkeypatch, Course(leads=True), last=True, power=power)
    assert fitted == [(True, False)] + [(False, True)] * again


@pytest.mark.parametrize("late", [0, 1])
def test_a_summary_network_waits_for_the_likelihood_to_lose_a_costly_round(monkeypatch, late):
    assert contests(monkeypatch, Course(late=late), last=False) == [(False, bool(late))]


def test_accepted_simulations_keep_their_weights():
    """These were proposed from N(1, 1), and match the data exactly."""
    rng = np.random.default_rng(0)
    u = rng.normal(1.5, 0.5**0.5, (8000, 1))
    task = task_of(u, np.full((8000, 1), 2))
    answer = Accepted.fit(task, exactly_learned(task, np.exp(-u[:, 0]))).draw(rng, task, 0)
    assert answer.adjustment == "none"
    assert_cdf(answer, EXACT.cdf, answer.u[:, 0])


def test_draws_from_a_learned_posterior_get_the_rest_of_their_weight():
    class Tilted(Proposals):
        def log_ratio(self, u, log_prior=None):
            return -0.5 * u[:, 0]

    rng = np.random.default_rng(0)
    task = from_prior(rng, 60_000)._replace(proposals=Tilted(SPACE))
    answer = exactly_learned(task).draw(rng, task, 5000)
    assert answer.ess == 3000  # it knows no more than the simulations behind it
    assert_cdf(answer, stats.norm(1.25, 0.5**0.5).cdf, answer.u[:, 0])


@pytest.mark.slow
def test_a_learned_likelihood_is_multiplied_by_the_prior():
    rng = np.random.default_rng(0)
    task = from_prior(rng, 16_000)
    with Likelihood.fit(rng, task) as trained:
        answer = trained().draw(rng, task, 4096)
    assert_cdf(answer, EXACT.cdf, answer.u[:, 0])


@pytest.mark.parametrize(("shift", "differs"), [(0.5, False), (1.5, True)])
def test_answers_that_agree_on_simulations_and_differ_on_the_data_are_noticed(shift, differs):
    rng = np.random.default_rng(0)
    points, even = rng.normal(size=(200, 64, 1)), np.full((200, 64), 1 / 64)
    held = HeldOut(None, None, np.ones(200), points, np.zeros((200, 64)))
    draws = stats.norm.ppf(np.linspace(0.001, 0.999, 999))[:, None]
    first, second = (
        contest.Entry(Score(0, 0, None, shares), Draws(u, np.full(999, 1 / 999), 999, 0, 0, "", ""))
        for shares, u in ((even, draws), (np.exp(0.2 * points[..., 0]), draws + shift))
    )
    assert contest.disagreement(held, first, second) == pytest.approx(shift * differs, rel=0.02)
    both = contest.widened([first, second]).draws
    assert both.weights @ both.u[:, 0] == pytest.approx(shift / 2)


def test_the_self_check_reports_the_worst_parameter_under_the_weights():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(4000, 127, 2))
    points[:2000, 0, 1] *= 2  # half of the second parameter's posteriors are too narrow
    weights = np.repeat([3.0, 1.0], 2000)
    even = np.full((4000, 127), 1 / 127)
    check = diagnostics.Ranks.of(rng, points, weights, even).check()
    exact = 0.75 * (2 * stats.norm.cdf(stats.norm.ppf(0.95) / 2) - 1) + 0.25 * 0.9
    assert abs(check["coverage"] - exact) < Z * (exact * (1 - exact) / 3200) ** 0.5
    assert diagnostics.miscalibration(check)
    assert not diagnostics.miscalibration(
        diagnostics.Ranks.of(rng, points[2000:], weights[2000:], even[2000:]).check()
    )


@pytest.mark.parametrize(
    ("shift", "capped", "heaviest", "doubt"),
    [(0, 0, 1, ""), (2, 0, 1, "changed"), (0, 0.03, 1, "missed"), (0, 0, 400, "missed")],
)
def test_rounds_that_missed_the_posterior_are_doubted(shift, capped, heaviest, doubt):
    draws, even = stats.norm.ppf(np.linspace(0.001, 0.999, 999)), np.full(999, 1 / 999)
    before, now = (SimpleNamespace(particles=x, weights=even) for x in (draws + shift, draws))
    check = {"coverage": 0.9, "p_value": 1, **diagnostics.change(before, now)}
    weights = np.r_[heaviest, np.ones(998)] / (heaviest + 998)
    found = diagnostics.doubts(check, weights, capped)
    assert len(found) == bool(doubt) and doubt in "".join(found)
