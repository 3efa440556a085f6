"""PMC against exact posteriors."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.spatial import cKDTree

import jaxabc
from benchmarks import tasks
from jaxabc import kernels
from jaxabc.experiments import mixture
from tests.helpers import (
    BETA,
    NORMAL,
    Mismatch,
    Z,
    assert_cdf,
    assert_mean,
    noisy,
    noisy_target,
    pmc,
    shared,
)

AT_A_BOUND = jaxabc.Model(dist.Uniform(0.0, 5.0), noisy)


@pytest.mark.slow
def test_every_generation_of_the_mixture_is_unbiased_over_many_keys():
    points, errors = np.array([-2, -1, -0.3, -0.05, 0.1, 0.5, 1.5]), []
    for key in range(30):
        result = mixture.run(key, progress=False)
        assert [g.epsilon for g in result.generations] == list(mixture.TOLERANCES)
        for g in result.generations:
            assert mixture.errors(g)[0] < 2.5 / np.sqrt(g.ess)
        errors.append(
            [
                g.weights @ (g.particles[:, None] <= points) - mixture.target_cdf(points, g.epsilon)
                for g in result.generations
            ]
        )
    t = np.mean(errors, axis=0) / stats.sem(errors, axis=0)
    assert abs(t).max() < stats.t(29).isf(1e-4 / t.size)


def check_normal_prior(sampler):
    result = sampler(0, NORMAL, 2.0, num_particles=6000, epsilon=[2, 1, 0.2])
    assert_cdf(result, noisy_target(stats.norm(), 2.0, 0.2))


def check_bound(sampler):
    result = sampler(0, AT_A_BOUND, -1.0, num_particles=6000, epsilon=[2, 1, 0.3])
    assert result.particles.min() >= 0
    assert_cdf(result, noisy_target(stats.uniform(0, 5), -1.0, 0.3))


def check_discrete_data(sampler):
    assert_cdf(sampler(0, BETA, 7, num_particles=6000, epsilon=[3, 1, 0]), stats.beta(9, 8).cdf)


def check_mixture(sampler):
    result = sampler(0, mixture.MODEL, 0.0, num_particles=5000, epsilon=mixture.TOLERANCES)
    assert_cdf(result, lambda x: mixture.target_cdf(x, 0.01))


def prior_alone(proposal, points):
    return points[1]


def without_denominator(key, model, observed, **options):
    with mock.patch("jaxabc.samplers.pmc.api.RULE", jax.tree_util.Partial(prior_alone)):
        return pmc(key, model, observed, **options)


@pytest.mark.parametrize(
    "check", [check_normal_prior, check_bound, check_discrete_data, check_mixture]
)
def test_exact_posteriors_are_matched_but_not_without_the_denominator(check):
    check(pmc)
    with pytest.raises(Mismatch):
        check(without_denominator)


@pytest.mark.optimised
def test_the_truncated_walk_has_the_right_constants():
    result = pmc(
        0, AT_A_BOUND, -1.0, num_particles=40_000, epsilon=[2, 1, 0.5], kernel=kernels.Truncated()
    )
    assert_cdf(result, noisy_target(stats.uniform(0, 5), -1.0, 0.5))


CORRELATED = jaxabc.Model(
    dist.MultivariateNormal(np.zeros(2), np.array([[1, 0.9], [0.9, 1]])), noisy
)


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.Componentwise(scale=0.8),
        kernels.FullCovariance(),
        kernels.OptimalLocal(),
        kernels.NearestNeighbours(),
        kernels.Defensive(kernels.Componentwise(0.05), share=0.3),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_kernels_match_exact_moments(kernel):
    result = pmc(0, CORRELATED, [1.5, 0.5], num_particles=3000, epsilon=[2, 1, 0.5], kernel=kernel)
    # Given x, theta is normal; x is its prior-predictive normal, cut to a disc.
    prior = np.array([[1, 0.9], [0.9, 1]])
    gain, grid = prior @ np.linalg.inv(prior + np.eye(2)), np.mgrid[-0.5:0.5:301j, -0.5:0.5:301j]
    x = grid.reshape(2, -1).T[np.hypot(*grid).ravel() <= 0.5] + [1.5, 0.5]
    w = stats.multivariate_normal(cov=prior + np.eye(2)).pdf(x)
    mean, covariance = gain @ np.average(x, 0, w), gain + gain @ np.cov(x.T, aweights=w) @ gain.T
    assert_mean(result, result.particles, mean)
    offsets = result.particles - mean
    assert_mean(
        result, offsets[:, [0, 0, 1]] * offsets[:, [0, 1, 1]], covariance[[0, 0, 1], [0, 1, 1]]
    )


def test_a_defensive_share_bounds_the_weights():
    kernel = kernels.Defensive(kernels.Componentwise(0.01), share=0.2)
    result = pmc(0, NORMAL, 0.0, num_particles=2000, epsilon=[0.1, 0.1], kernel=kernel)
    proposals = 2000 / result.acceptance_rate
    assert result.weights.max() * np.exp(result.info["evidence"]["log"]) * proposals <= 5.001


def test_a_large_defensive_share_keeps_the_posterior_and_the_evidence():
    options = {"num_particles": 8000, "epsilon": [1, 0.5], "kernel": kernels.Defensive(share=0.5)}
    result = pmc(0, NORMAL, 2.0, **options)
    assert_cdf(result, noisy_target(stats.norm(), 2.0, 0.5))
    exact, found = np.diff(stats.norm(0, 2**0.5).cdf([1.5, 2.5]))[0], result.info["evidence"]
    assert abs(found["log"] - np.log(exact)) < Z * found["se"]


def test_recycling_adds_valid_particles():
    options = {"num_particles": 4000, "epsilon": [1, 0.8, 0.6, 0.5]}
    plain, pooled = (pmc(0, NORMAL, 2.0, recycle=flag, **options) for flag in (False, True))
    assert pooled.ess > 2 * plain.ess and pooled.distances.max() <= 0.5
    assert pooled.num_simulations == plain.num_simulations
    assert_cdf(pooled, noisy_target(stats.norm(), 2.0, 0.5))


def test_reported_standard_errors_match_the_spread_over_keys():
    runs = [pmc(key, NORMAL, 2.0, num_particles=500, epsilon=[2, 0.5]) for key in range(100)]
    exact = np.log(np.diff(stats.norm(0, 2**0.5).cdf([1.5, 2.5]))[0])
    scores = np.array(
        [(r.info["evidence"]["log"] - exact) / r.info["evidence"]["se"] for r in runs]
    )
    means, errors = np.array([[r.summary()["theta"][k] for k in ("mean", "mcse")] for r in runs]).T
    assert abs(scores.mean()) < Z / 10
    for ratio in (scores.std(), means.std() / errors.mean()):
        assert abs(ratio - 1) < Z / np.sqrt(200)


@pytest.mark.slow
def test_both_moons_of_the_reference_are_recovered():
    observed, reference = tasks.read(shared("sbibm"), "two_moons", 1)
    result = pmc(0, tasks.MODELS["two_moons"], observed, num_particles=2000, min_epsilon=0.02)
    share = np.mean(reference.sum(axis=1) > 0)
    assert_mean(result, result.particles.sum(axis=1) > 0, share, Z * 0.005)
    for a, b in ((result.particles, reference), (reference, result.particles)):
        assert np.quantile(cKDTree(a).query(b)[0], 0.99) < 0.02


def test_x64_and_philox_keys(x64):
    seen = []

    def simulator(key, theta):
        seen.append(str(jax.random.key_impl(key)))
        return noisy(key, theta)

    model = jaxabc.Model(dist.Normal(1e9, 1.0), simulator)
    impl = "philox4x32" if jax.__version_info__ >= (0, 10, 2) else "rbg"
    key = jax.random.key(0, impl=impl)
    result = pmc(key, model, 1e9 + 2, num_particles=4000, epsilon=[2, 1, 0.2])
    assert result.particles.dtype == jnp.float64 and set(seen) == {impl}
    assert_cdf(result, noisy_target(stats.norm(), 2.0, 0.2), result.particles - 1e9)
