"""Each way of answering by itself, where no other can cover for it."""

from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import stats

import jaxabc
from jaxabc.engine.problem import problem_of
from jaxabc.inference import diagnostics, sequential
from jaxabc.inference.answers import contest
from jaxabc.inference.answers.likelihood import NOT_LEARNED, Likelihood
from jaxabc.inference.answers.posterior import Learned, Posterior, Summarised
from jaxabc.inference.answers.protocol import Draws, HeldOut, Score, Task
from jaxabc.inference.architecture import Selector
from jaxabc.inference.proposal import Proposals
from jaxabc.inference.settings import BRIEF, FULL
from jaxabc.inference.simulations import Store
from jaxabc.model.priors import prior_of
from jaxabc.model.space import Space
from jaxabc.numerics.keys import key_of
from jaxabc.numerics.rows import power_of_two
from tests.helpers import NORMAL, Z, assert_cdf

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
    return Task(
        store, Proposals(SPACE), selector, feature_map, BRIEF, (), lambda *_: None, OBSERVED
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


def exactly_learned(task):
    """With each row's own number for its summary."""
    count = len(task.store.u)
    seen = Summarised(np.arange(count), np.ones(count), task.store.data)
    return Learned(Posterior(None, None, Exact()), seen, OBSERVED, OBSERVED)


@pytest.mark.parametrize(
    ("effort", "power", "wins", "contests"),
    [
        (BRIEF, 0.5, True, [True]),
        (FULL, 0.9, True, [True]),
        (FULL, 0.5, True, [True, False]),
        (FULL, 1, False, [True, False]),
    ],
)
def test_only_a_doubtful_likelihood_meets_a_thorough_posterior(
    monkeypatch, effort, power, wins, contests
):
    rng, held = np.random.default_rng(0), []

    def hold(*_, brief):
        held.append(brief)
        entries = [contest.Entry(None, "likelihood"), contest.Entry(None, "posterior")]
        likelihood = Likelihood(None, power)
        return contest.Outcome(entries[:: 1 if wins else -1], None, likelihood, entries[0], 0, None)

    monkeypatch.setattr(contest, "hold", hold)
    monkeypatch.setattr(Likelihood, "fit", lambda *_: NOT_LEARNED)
    sequential.answer(rng, from_prior(rng, 1000)._replace(effort=effort))
    assert held == contests


def test_draws_from_a_learned_posterior_get_the_rest_of_their_weight():
    class Tilted(Proposals):
        def log_ratio(self, u, log_prior=None):
            return -0.5 * u[:, 0]

    rng = np.random.default_rng(0)
    task = from_prior(rng, 60_000)._replace(proposals=Tilted(SPACE))
    answer = exactly_learned(task).draw(rng, task._replace(effort=BRIEF._replace(draws=5000)))
    assert answer.ess == 3000  # it knows no more than the simulations behind it
    assert_cdf(answer, stats.norm(1.25, 0.5**0.5).cdf, answer.u[:, 0])


@pytest.mark.slow
def test_a_learned_likelihood_is_multiplied_by_the_prior():
    rng = np.random.default_rng(0)
    task = from_prior(rng, 16_000)
    with Likelihood.fit(rng, task) as trained:
        answer = trained()[0].draw(rng, task._replace(effort=FULL))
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
