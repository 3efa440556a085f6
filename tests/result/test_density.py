"""A posterior as a density, and as the next prior."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc.numerics.warps import Warp
from tests.helpers import NORMAL, Z, assert_cdf, assert_mean, noisy, pmc, rejection


def prior_sample(prior, **options):
    model = jaxabc.Model(prior, lambda key, theta: jax.random.normal(key), **options)
    return rejection(0, model, 0.0, num_simulations=5000, quantile=1)


@pytest.mark.parametrize(
    ("prior", "law", "points"),
    [
        (dist.Uniform(2, 4), stats.uniform(2, 2), [2, 2.01, 3, 4]),
        (dist.Exponential(3), stats.expon(0, 1 / 3), [0, 0.01, 0.3, 0.8]),
        (dist.LogUniform(1e-6, 1e6), stats.loguniform(1e-6, 1e6), [2e-6, 1e-3, 10, 9e5]),
    ],
    ids=["flat", "highest at its bound", "decades"],
)
def test_it_is_normalised_and_does_not_sag(prior, law, points):
    result = prior_sample(prior)
    # Near a bound, about a tenth of the draws decide the height.
    np.testing.assert_allclose(
        result.log_prob(np.array(points)), law.logpdf(points), atol=Z / 500**0.5
    )
    grid = law.ppf(np.linspace(0, 1 - 1e-6, 20_001))
    assert abs(np.trapezoid(np.exp(result.log_prob(grid)), grid) - 1) < 2e-3
    assert result.log_prob(law.ppf(0) - 0.1) == -np.inf


@pytest.mark.slow
@pytest.mark.exhaustive
def test_discrete_parameters_and_a_constraint():
    prior = {
        "n": dist.Poisson(2.0),
        "c": dist.Categorical(np.array([0.6, 0.1, 0.3])),
        "x": dist.Uniform(0, 4),
    }
    result = prior_sample(prior, constraint=lambda t: t["x"] > t["c"])
    n, c, x = np.meshgrid(np.arange(20), np.arange(3), np.arange(0.01, 4, 0.02), indexing="ij")
    found = np.exp(result.log_prob({"n": n, "c": c, "x": x})) * 0.02
    exact = stats.poisson.pmf(n, 2) * np.array([0.6, 0.1, 0.3])[c] * (x > c)
    assert abs(found.sum() - 1) < 0.01 and not found[x < c].any()
    assert abs(found - exact / exact.sum()).sum() / 2 < 0.06
    assert result.log_prob({"n": 1.5, "c": 0, "x": 1.0}) == -np.inf
    again = prior_sample(result.as_prior()).particles
    assert (again["x"] > again["c"]).all() and abs(again["n"].mean() - 2) < Z * (4 / 5000) ** 0.5


def test_two_data_sets_in_turn_match_both_together():
    first = pmc(0, NORMAL, 1.0, epsilon=[1, 0.1], num_particles=8000)
    assert abs(jax.jit(jax.grad(first.log_prob))(1.0) + 1) < 0.1
    second = pmc(1, jaxabc.Model(first.as_prior(), noisy), 2.0, epsilon=[1, 0.1])
    assert_cdf(second, stats.norm(1, 3**-0.5).cdf, slack=0.01)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_next_prior_keeps_correlations_and_joint_supports():
    prior = {"a": dist.Normal(), "b": dist.Normal(), "p": dist.Dirichlet(np.array([4.0, 2, 2]))}

    def model(prior, signal):
        return jaxabc.Model(prior, lambda k, t: signal(t), noise=lambda x, _: dist.Normal(x, 0.5))

    first = pmc(0, model(prior, lambda t: t["a"] + t["b"]), 1.0, min_ess=8000)
    second = pmc(1, model(first.as_prior(), lambda t: t["a"]), 0.0)
    design = np.array([[1, 1], [1, 0]]) / 0.5
    mean = np.linalg.solve(np.eye(2) + design.T @ design, design.T @ [2, 0])
    assert_mean(second, jnp.column_stack([second.particles[n] for n in "ab"]), mean, slack=0.02)
    assert_mean(second, second.particles["p"], [0.5, 0.25, 0.25], slack=0.005)


def many_modes(rng):
    return 2 * rng.integers(-1, 2, (1000, 3)) + 0.02 * rng.normal(size=(1000, 3))


def split_marginals(rng):
    """256 modes, which are too many for a component each."""
    return 2 * rng.choice([-1, 1], (1000, 8)) + 0.02 * rng.normal(size=(1000, 8))


@pytest.mark.slow
@pytest.mark.parametrize("make", [many_modes, split_marginals])
def test_the_density_keeps_the_modes_that_smoothed_draws_keep(make):
    points = make(np.random.default_rng(0)).astype("f")
    flat = jaxabc.Model(dist.Uniform(-5, 5).expand(points.shape[1:]), noisy)
    result = rejection(0, flat, 0 * points[0], num_simulations=1000, quantile=1)
    result = dataclasses.replace(result, particles=points)
    law = result.as_prior()
    drawn = np.asarray(jax.jit(law.sample, static_argnums=1)(jax.random.key(0), (4000,)))
    for draws in (result.sample(0, 4000, smooth=True), drawn):
        # Of about 32 pieces between knots, one may span each gap.
        assert np.mean(abs(draws - 2 * np.round(draws / 2)) < 0.1) > 1 - 2 / 32


def test_knots_keep_a_warp_invertible_and_its_slope_right():
    knots = np.array([-1e6, -1, 0.1, 2, 1e6]), np.array([-1e6, -2, 1.5, 1.6, 1e6])
    warp, x = Warp(0.0, knee=2.0, scale=0.3, knots=knots), jnp.linspace(-3, 3, 50)
    t, log_slope = warp.forward(x)
    np.testing.assert_allclose(warp.inverse(t), x, atol=1e-4)
    slopes = jax.vmap(jax.grad(lambda x: warp.forward(x)[0]))(x)
    np.testing.assert_allclose(np.log(slopes), log_slope, atol=1e-4)
