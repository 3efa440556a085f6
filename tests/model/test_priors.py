"""Priors that people really have, each against an exact posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc import kernels
from tests.helpers import (
    assert_cdf,
    assert_masses,
    assert_mean,
    grid_cdf,
    mcmc,
    noisy,
    noisy_target,
    pmc,
    rejection,
)


def by_pmc(model, observed, epsilon, **options):
    return pmc(0, model, observed, num_particles=4000, epsilon=epsilon, **options)


def by_mcmc(model, observed, epsilon):
    return mcmc(0, model, observed, epsilon=epsilon[-1], num_steps=20_000, num_chains=32, thin=10)


def by_rejection(model, observed, epsilon):
    return rejection(0, model, observed, epsilon=epsilon[-1], num_simulations=200_000)


every_sampler = pytest.mark.parametrize("run", [by_pmc, by_mcmc, by_rejection])


def binomial(key, n):
    assert n.dtype.kind == "i"
    return (jax.random.bernoulli(key, shape=(20,)) & (jnp.arange(20) < n)).sum()


COUNT = jaxabc.Model(dist.DiscreteUniform(1, 20), binomial)


@every_sampler
def test_an_integer(run):
    result, support = run(COUNT, 5, [3, 1, 0]), np.arange(1, 21)
    assert result.particles.dtype.kind == "i"
    assert_masses(result, result.particles, support, stats.binom.pmf(5, support, 0.5))


MIXED = jaxabc.Model(
    {
        "k": dist.Categorical(np.array([0.5, 0.1, 0.4])),
        "on": dist.Bernoulli(0.3),
        "x": dist.Normal(),
    },
    lambda key, t: noisy(key, t["x"] + jnp.array([0.0, 3.0, -1.0])[t["k"]] + t["on"]),
)


@every_sampler
def test_categories_mixed_with_a_real(run):
    result = run(MIXED, 2.0, [2, 1, 0.3])
    centres = np.array([0, 3, -1])[:, None] + [0, 1]
    chance = stats.norm.cdf(2.3, centres, 2**0.5) - stats.norm.cdf(1.7, centres, 2**0.5)
    masses = np.outer([0.5, 0.1, 0.4], [0.7, 0.3]) * chance
    states = 2 * result.particles["k"] + result.particles["on"]
    assert_masses(result, states, np.arange(6), masses.ravel())


@pytest.mark.slow
def test_a_category_alone_and_an_unbounded_count():
    model = jaxabc.Model(
        dist.Categorical(np.array([0.7, 0.2, 0.1])), lambda k, t: noisy(k, 1.0 * t)
    )
    result, support = by_pmc(model, 2.0, [2, 0.5]), np.arange(3)
    chance = stats.norm.cdf(2.5, support) - stats.norm.cdf(1.5, support)
    assert_masses(result, result.particles, support, [0.7, 0.2, 0.1] * chance)
    model = jaxabc.Model(dist.Poisson(3.0), binomial)
    result, support = by_pmc(model, 1, [1, 0], kernel=kernels.Truncated()), np.arange(20)
    assert_masses(result, result.particles, support, stats.poisson.pmf(support - 1, 1.5))


def counts(key, shares):
    return jax.nn.one_hot(jax.random.categorical(key, jnp.log(shares), shape=(10,)), 3).sum(0)


SIMPLEX = jaxabc.Model(dist.Dirichlet(np.ones(3)), counts)


@pytest.mark.slow
@every_sampler
def test_a_simplex(run):
    result = run(SIMPLEX, [5, 3, 2], [4, 2, 0])
    np.testing.assert_allclose(result.particles.sum(axis=1), 1, atol=1e-6)
    for column, a in zip(result.particles.T, (6, 4, 3)):
        assert_cdf(result, stats.beta(a, 13 - a).cdf, column)


@pytest.mark.slow
def test_a_correlation_matrix_keeps_its_prior_under_uninformative_data():
    result = by_pmc(jaxabc.Model(dist.LKJ(2, 3.0), lambda k, t: noisy(k, 0.0)), 0.0, [2, 1, 0.5])
    assert_cdf(result, stats.beta(3, 3, -1, 2).cdf, result.particles[:, 0, 1])


def dependent():
    top = numpyro.sample("top", dist.Uniform(0, 3))
    numpyro.sample("x", dist.Uniform(0, top))


DEPENDENT = jaxabc.Model(
    dependent, lambda k, t: jnp.where(t["x"] <= t["top"], noisy(k, t["x"]), jnp.nan)
)


@every_sampler
def test_a_bound_that_depends_on_another_parameter(run):
    result = run(DEPENDENT, 2.0, [2, 1, 0.5])
    assert result.num_invalid == 0

    def density(x):
        return np.log(3 / x) * (stats.norm.cdf(2.5 - x) - stats.norm.cdf(1.5 - x))

    assert_cdf(result, grid_cdf(density, 1e-6, 3), result.particles["x"])


def ordered(constraint):
    prior = {"a": dist.Uniform(0, 1), "b": dist.Uniform(0, 1)}
    return jaxabc.Model(prior, lambda k, t: noisy(k, 0.0) / constraint(t), constraint=constraint)


ORDERED, IMPOSSIBLE = ordered(lambda t: t["a"] > t["b"]), ordered(lambda t: t["a"] > 2)


@pytest.mark.slow
@every_sampler
def test_a_constraint(run):
    result = run(ORDERED, 0.0, [2, 1, 0.5])
    assert result.num_invalid == 0
    assert_mean(result, np.c_[result.particles["a"], result.particles["b"]], [2 / 3, 1 / 3])
    with pytest.raises(jaxabc.SamplingError, match="constraint"):
        run(IMPOSSIBLE, 0.0, [1])


def test_extreme_units_give_the_same_posterior():
    def simulator(key, theta):
        return noisy(key, 5 * jnp.array([theta["a"] / 1e-7, (theta["b"] - 1e5) / (1e9 - 1e5)]))

    model = jaxabc.Model(
        {"a": dist.Uniform(0, 1e-7), "b": dist.Uniform(1e5, 1e9)},
        simulator,
        distance=lambda s, t: abs(s - t).max(),
    )
    for kernel in (None, kernels.FullCovariance()):
        result = by_pmc(model, [1.0, 4.0], [2, 1, 0.5], kernel=kernel)
        assert_cdf(result, noisy_target(stats.uniform(0, 5), 1, 0.5), result.particles["a"] * 5e7)
        b = 5 * (result.particles["b"] - 1e5) / (1e9 - 1e5)
        assert_cdf(result, noisy_target(stats.uniform(0, 5), 4, 0.5), b)


def test_a_ridge_and_a_constant_do_not_break_a_full_covariance():
    prior = {"a": dist.Normal(), "b": dist.Normal(), "c": dist.Delta(2.0)}
    model = jaxabc.Model(prior, lambda k, t: t["a"] + t["b"] + t["c"] + 1e-7 * noisy(k, 0.0))
    result = pmc(0, model, 3.0, min_epsilon=1e-4, kernel=kernels.FullCovariance())
    assert result.epsilon == 1e-4 and (result.particles["c"] == 2).all()
    assert_cdf(result, stats.norm(0.5, 0.5**0.5).cdf, result.particles["a"])
