from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from tests.helpers import (
    BETA,
    NORMAL,
    Mismatch,
    assert_cdf,
    assert_identical,
    assert_masses,
    assert_mean,
    mcmc,
    noisy,
    pmc,
    rejection,
    tempered_mcmc,
)

EXACT = stats.norm(1, 0.5**0.5).cdf
RUNS = {
    "pmc": lambda: pmc(0, NORMAL, 2.0, num_particles=8000, epsilon=[4, 3]),
    "rejection": lambda: rejection(0, NORMAL, 2.0, epsilon=3),
    "mcmc": lambda: mcmc(0, NORMAL, 2.0, epsilon=3),
    "tempered": lambda: tempered_mcmc(0, NORMAL, 2.0, epsilon_mean=3),
}


def assert_adjusted(result, cdf, values=None):
    """The fitted intercept adds an error of its own, as large again as the sample's."""
    assert_cdf(result, cdf, values, slack=1.5 / np.sqrt(result.ess))


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_a_linear_gaussian_posterior_is_recovered_from_a_wide_tolerance(run):
    result = run()
    before = result.particles.copy()
    for options in ({}, {"ridge": "auto"}, {"heteroscedastic": True}):
        assert_adjusted(jaxabc.adjust(result, **options), EXACT)
    np.testing.assert_array_equal(result.particles, before)
    with pytest.raises(Mismatch):
        assert_adjusted(result, EXACT)


@pytest.mark.parametrize("ridge", [0, 0.5])
def test_it_is_weighted_least_squares(ridge):
    result = RUNS["pmc"]()
    x, w = result.summaries[:, 0] - 2.0, result.weights * (1 - (result.distances / 3) ** 2)
    slope = np.polyfit(x, result.particles, 1, w=np.sqrt(w))[0] / (1 + ridge)
    adjusted = jaxabc.adjust(result, ridge=ridge)
    np.testing.assert_allclose(adjusted.particles, result.particles - slope * x, atol=1e-5)
    np.testing.assert_allclose(adjusted.weights, w / w.sum(), rtol=1e-5)


def test_a_spread_that_varies_is_taken_at_the_data():
    def simulator(key, theta):  # theta given x is N(0, exp(x)), as x is a parameter too
        return theta["x"]

    def prior():
        numpyro.sample("y", dist.Normal(0, jnp.exp(numpyro.sample("x", dist.Normal()) / 2)))

    result = rejection(0, jaxabc.Model(prior, simulator), 1.5, epsilon=3)
    right, plain = jaxabc.adjust(result), jaxabc.adjust(result, heteroscedastic=False)
    assert_adjusted(right, stats.norm(0, np.exp(0.75)).cdf, right.particles["y"])
    with pytest.raises(Mismatch):
        assert_adjusted(plain, stats.norm(0, np.exp(0.75)).cdf, plain.particles["y"])


@pytest.mark.slow
def test_support_discrete_parameters_and_redundant_summaries():
    prior = {
        "mu": dist.Normal(),
        "p": dist.Uniform(0, 1),
        "n": dist.DiscreteUniform(0, 3),
        "w": dist.Dirichlet(np.ones(3)),
    }

    def simulator(key, theta):
        a, b, c = noisy(
            key, jnp.array([theta["mu"], 8 * theta["p"] + theta["n"], 5 * theta["w"][0]])
        )
        return jnp.array([a, 2 * a, b, c, 7])

    result = rejection(0, jaxabc.Model(prior, simulator), [2, 4, 0, 4, 7], epsilon=5.5)
    adjusted = jaxabc.adjust(result)
    theta = adjusted.particles
    assert 0 < theta["p"].min() < theta["p"].max() < 1 and theta["w"].min() > 0
    np.testing.assert_allclose(theta["w"].sum(axis=1), 1, atol=1e-6)
    np.testing.assert_array_equal(theta["n"], result.particles["n"])
    assert_cdf(adjusted, EXACT, theta["mu"], slack=5 / np.sqrt(adjusted.ess))


def test_a_constraint_holds_and_a_loaded_result_asks_for_its_model(tmp_path):
    model = jaxabc.Model(dist.Normal(), noisy, constraint=lambda t: t < 1)
    result = rejection(0, model, 2.0, epsilon=3)
    assert jaxabc.adjust(result).particles.max() < 1
    result.save(tmp_path / "result")
    with pytest.raises(ValueError, match="model=model"):
        jaxabc.adjust(jaxabc.load(tmp_path / "result"))
    assert_identical(
        jaxabc.adjust(jaxabc.load(tmp_path / "result", model=model)), jaxabc.adjust(result)
    )


@pytest.mark.slow
def test_a_tolerance_of_zero_changes_nothing():
    result = rejection(0, BETA, 7, epsilon=0)
    assert_identical(jaxabc.adjust(result), result)


@pytest.mark.filterwarnings("ignore:.*unable to produce")
def test_observed_summaries_outside_the_cloud_get_a_warning():
    with pytest.warns(jaxabc.JaxabcWarning, match="outside the cloud"):
        jaxabc.adjust(rejection(0, NORMAL, 12.0))
    twins = jaxabc.Model(dist.Normal(), lambda k, t: t + 0.05 * noisy(k, jnp.zeros(2)))
    with pytest.warns(jaxabc.JaxabcWarning, match="jointly"):
        jaxabc.adjust(rejection(0, twins, [0.4, -0.4], quantile=0.5))


def test_a_long_chain_with_few_independent_draws_is_too_small_to_regress_on():
    # Ten summaries need an ESS of 55; these 2,000 tiny steps are worth a handful of draws.
    model = jaxabc.Model(dist.Normal(), lambda key, theta: noisy(key, jnp.full(10, theta)))
    with pytest.warns(jaxabc.JaxabcWarning, match="not mixed"):
        chain = mcmc(0, model, np.zeros(10), epsilon=8, scale=1e-3, num_chains=1, num_steps=2000)
    with pytest.warns(jaxabc.JaxabcWarning, match="too small to regress"):
        jaxabc.adjust(chain)


@pytest.mark.parametrize("angle", [np.pi, np.pi - 0.08])
def test_two_modes_are_adjusted_apart(angle):
    def simulator(key, theta):
        return jnp.array([jnp.cos(theta), jnp.sin(theta)]) + 0.1 * jax.random.normal(key, (2,))

    model = jaxabc.Model(dist.Uniform(-np.pi, np.pi), simulator)
    result = jaxabc.adjust(rejection(0, model, [np.cos(angle), np.sin(angle)], quantile=0.1))
    grid = np.linspace(-np.pi, np.pi, 20_001)
    exact = np.exp(100 * (np.cos(grid - angle) - 1))
    # The slack is for what a straight line leaves, against 0.09 without the adjustment.
    for statistic, slack in ((lambda t: np.pi - abs(t), 0.015), (lambda t: t > 0, 0.02)):
        expected = np.average(statistic(grid), weights=exact)
        assert_mean(result, statistic(result.particles), expected, slack)


def test_summaries_that_say_nothing_widen_nothing():
    model = jaxabc.Model(
        dist.Normal(jnp.zeros(3)),
        lambda key, _: jax.random.normal(key, (12,)),
        distance=jaxabc.distances.euclidean,
    )
    adjusted = jaxabc.adjust(rough := pmc(0, model, np.zeros(12), num_particles=150, epsilon=[5]))
    np.testing.assert_allclose(adjusted.particles, rough.particles, atol=1e-5)


def test_a_regression_that_does_harm_is_left_out():
    def simulator(key, theta):
        return jnp.hypot(*theta) + 0.02 * jax.random.normal(key)

    model = jaxabc.Model(dist.Normal(np.array([1.5, 0.0]), 0.7), simulator)
    before = rejection(0, model, 1.0, quantile=0.1)
    moved = before.particles + np.random.default_rng(0).normal(0, 0.3, before.particles.shape)
    with (
        mock.patch("jaxabc.result.shifting._shift", lambda x, y, *_: moved[: len(y)]),
        pytest.warns(jaxabc.JaxabcWarning, match="worse"),
    ):
        after = jaxabc.adjust(before)
    unmoved = np.isclose(after.particles, before.particles[before.distances < before.epsilon])
    assert unmoved.mean() > 0.98  # a mode of under 200 draws is too small to judge


@pytest.mark.slow
def test_a_variance_near_its_bound_and_the_slopes_that_it_scales():
    x = np.linspace(-1, 1, 30)
    design = np.column_stack([x**0, x])
    y = design @ [1, 2] + 0.25 * np.random.default_rng(0).normal(size=30)

    def summary(y):
        slopes = np.linalg.pinv(design) @ y
        return slopes, (y - design @ slopes).var()

    prior = {"b": dist.Uniform(-5 * np.ones(2), 5), "v": dist.Uniform(0, 5)}
    model = jaxabc.Model(
        prior, lambda k, t: design @ t["b"] + t["v"] ** 0.5 * jax.random.normal(k, (30,)), summary
    )
    result, (slopes, left) = jaxabc.adjust(rejection(0, model, y)), summary(y)
    # Under flat priors these are an inverse gamma and Student's t, with 26 degrees of freedom.
    assert_adjusted(result, stats.invgamma(13, scale=15 * left).cdf, result.particles["v"])
    exact = stats.t(26, slopes[0], (left / 26) ** 0.5)
    assert_adjusted(result, exact.cdf, result.particles["b"][:, 0])


@pytest.mark.parametrize(("sd", "observed"), [(0.66, 70.2), (0.3, 70.4)])
def test_an_integer_is_adjusted(sd, observed):
    model = jaxabc.Model(dist.DiscreteUniform(0, 200), lambda k, n: n + sd * jax.random.normal(k))
    before, values = rejection(0, model, observed, epsilon=5), np.arange(201)
    exact, result = stats.norm.pdf(values, observed, sd), jaxabc.adjust(before)
    assert_masses(result, result.particles, values, exact, slack=1.5 / np.sqrt(result.ess))
    assert before.summary()["theta"]["sd"] > 2


def test_a_category_is_reweighted():
    model = jaxabc.Model(dist.Bernoulli(0.5), lambda k, c: c + jax.random.normal(k))
    before = rejection(0, model, 1.5, epsilon=2.5, num_simulations=10_000)
    assert_mean(result := jaxabc.adjust(before), result.particles, 1 / (1 + np.exp(-1)), slack=0.01)
    with pytest.raises(Mismatch):
        assert_mean(before, before.particles, 1 / (1 + np.exp(-1)), slack=0.01)
