"""Each way of answering by itself, where no other can cover for it."""

from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import stats

from jaxabc.inference import diagnostics
from jaxabc.inference.pool import Pool
from jaxabc.inference.posteriors import abc, npe, smc
from jaxabc.inference.posteriors.nle import Likelihood
from jaxabc.inference.weights import RoundWeights
from jaxabc.learning.density import MixtureDensity
from jaxabc.learning.training import Training
from jaxabc.model.priors import prior_of
from jaxabc.model.space import Space
from jaxabc.numerics.keys import key_of
from jaxabc.numerics.rows import power_of_two
from tests.helpers import KS, NORMAL, Z, assert_cdf, grid_cdf

SPACE = Space(prior_of(NORMAL), np.dtype("float32"))
OBSERVED, EXACT = np.float32([2]), stats.norm(1, 0.5**0.5)


class Exact(NamedTuple):
    """NORMAL's posterior, in place of a learned one."""

    origin: np.ndarray = np.zeros(1)

    def log_prob(self, u, x):
        return jax.scipy.stats.norm.logpdf(u, x / 2, 0.5**0.5).sum()

    def sample(self, words, x):
        return x / 2 + 0.5**0.5 * jax.vmap(lambda w: jax.random.normal(key_of(w), (1,)))(words)


def prior_pool(rng, count):
    u = rng.normal(size=(count, 1))
    return Pool.of(u, np.float32(rng.normal(u)), power_of_two(count))


def test_nearby_simulations_are_adjusted_to_the_exact_posterior():
    rng = np.random.default_rng(0)
    pool, anchors = (
        prior_pool(rng, 200_000),
        np.float32(EXACT.ppf(np.arange(0.5, 32)[:, None] / 32)),
    )
    metric = abc.PosteriorDistance(Exact(), OBSERVED, anchors)
    distances, logs = metric.measure(pool, pool.data, (OBSERVED, np.zeros(0, "f")))
    gaps = np.asarray(pool.data)[:200_000, 0] / 2 - 1  # between the two posteriors' means
    np.testing.assert_allclose(distances, np.sqrt(4 * anchors.var() * gaps**2 + gaps**4), atol=1e-3)
    fit = SimpleNamespace(
        pool=pool._replace(distances=distances),
        log_ratios=logs,
        importance=RoundWeights(SPACE, (), (200_000,)),
        near=1000,
    )
    answer = abc.answer(rng, fit, 0)
    assert_cdf(answer, EXACT.cdf, answer.u[:, 0])
    assert stats.kstest(answer.u[:, 0], EXACT.cdf).statistic > 2 * KS / answer.ess**0.5


def test_accepted_simulations_are_weighed_back_to_the_prior():
    """These were proposed from N(1, 1), and match the data exactly."""
    rng = np.random.default_rng(0)
    u = rng.normal(1.5, 0.5**0.5, (8000, 1))
    importance = SimpleNamespace(
        of=lambda pool: np.exp(-pool.u[:, 0]),
        after=lambda u, weights: (weights / weights.sum(), 0.0),
    )
    pool = SimpleNamespace(u=u, distances=np.zeros(8000))
    answer = abc.exact_matches(rng, SimpleNamespace(pool=pool, importance=importance, near=1000), 0)
    assert_cdf(answer, EXACT.cdf, answer.u[:, 0])


def test_draws_from_a_learned_posterior_get_the_rest_of_their_weight():
    def tilted(u, weights):
        return np.exp(0.5 * u[:, 0]) / np.exp(0.5 * u[:, 0]).sum(), 0.0

    importance = SimpleNamespace(after=tilted)
    fit = SimpleNamespace(posterior=Exact(), observed=OBSERVED, importance=importance, near=3000)
    answer = npe.answer(np.random.default_rng(0), fit, 5000)
    assert answer.ess == 3000  # it knows no more than the simulations behind it
    assert_cdf(answer, stats.norm(1.25, 0.5**0.5).cdf, answer.u[:, 0])


def test_the_sampler_of_a_likelihood_keeps_unequal_modes():
    @jax.jit
    def moves(blur, *arguments):
        def target(u):
            return -0.5 * ((u - 0.5) ** 2 + (u**2 - 1.5) ** 2 / (0.03**2 + blur**2))[:, 0]

        return smc.metropolis(target, *arguments)

    rng = np.random.default_rng(0)
    start = rng.normal(0.5, 1, (smc.PARTICLES, 1))
    u = smc.sample(rng, moves, start, -0.5 * (start[:, 0] - 0.5) ** 2, 8 * smc.PARTICLES)[:, 0]
    exact = grid_cdf(lambda t: stats.norm.pdf(t, 0.5) * stats.norm.pdf(1.5, t**2, 0.03))
    assert stats.kstest(u, exact).statistic < KS / (2 * smc.PARTICLES) ** 0.5  # the ESS it claims


@pytest.mark.slow
def test_a_learned_likelihood_is_multiplied_by_the_prior():
    rng, training = np.random.default_rng(0), (MixtureDensity(4), Training(800, 128), (1, 3))
    likelihood = Likelihood.fit(rng, SPACE, prior_pool(rng, 16_000), None, OBSERVED, training)
    answer = likelihood.answer(rng, SimpleNamespace(near=1000), 4096)
    assert_cdf(answer, EXACT.cdf, answer.u[:, 0])


def test_the_self_check_reports_the_worst_parameter_under_the_weights():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(4000, 127, 2))
    points[:2000, 0, 1] *= 2  # half of the second parameter's posteriors are too narrow
    weights = np.repeat([3.0, 1.0], 2000)
    check = diagnostics.Ranks.of(rng, points, weights).check()
    exact = 0.75 * (2 * stats.norm.cdf(stats.norm.ppf(0.95) / 2) - 1) + 0.25 * 0.9
    assert abs(check["coverage"] - exact) < Z * (exact * (1 - exact) / 3200) ** 0.5
    assert diagnostics.miscalibration(check)
    assert not diagnostics.miscalibration(
        diagnostics.Ranks.of(rng, points[2000:], weights[2000:]).check()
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
