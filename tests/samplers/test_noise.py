"""With known noise, the posterior is exact."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxabc
from jaxabc.engine.cost import estimate
from jaxabc.model.noise import Scored, with_noise
from tests.helpers import Z, assert_cdf, assert_identical, grid_cdf, infer, noisy, pmc, rejection

TIMES = np.linspace(0.2, 10, 50)
LATENT = jaxabc.Model(dist.Normal(), noisy, noise=lambda x, _: dist.Normal(x, 0.2))
LATENT_EXACT = stats.norm(1.5 / 2.04, (1.04 / 2.04) ** 0.5).cdf


def logistic(rate, capacity):
    return capacity / (1 + (capacity - 1) * np.exp(-rate * TIMES))


def test_an_ode_whose_noise_is_a_parameter():
    def solve(key, theta):
        def slope(y):
            return theta["rate"] * y * (1 - y / theta["capacity"])

        def step(y, _):
            a = slope(y)
            b = slope(y + 0.1 * a)
            c = slope(y + 0.1 * b)
            return (y + 0.2 / 6 * (a + 2 * b + 2 * c + slope(y + 0.2 * c)),) * 2

        return jax.lax.scan(step, 1.0, length=50)[1]

    prior = {
        "rate": dist.Uniform(0.1, 2),
        "capacity": dist.Uniform(5, 50),
        "sd": dist.Uniform(0.1, 5),
    }
    model = jaxabc.Model(prior, solve, noise=lambda y, theta: dist.Normal(y, theta["sd"]))
    data = logistic(0.6, 20) + np.random.default_rng(0).normal(size=50)
    data[7] = np.nan
    result = pmc(0, model, data)
    assert result.epsilon == 0 and result.ess > 400 and result.num_simulations < 50_000
    axes = np.linspace(0.5, 0.72, 150), np.linspace(17, 24, 150), np.linspace(0.5, 1.8, 150)
    rate, capacity, sd = np.meshgrid(*axes, indexing="ij", sparse=True)
    squares = np.nansum((logistic(rate[..., None], capacity[..., None]) - data) ** 2, axis=-1)
    mass = np.exp(-squares / (2 * sd**2)) / (sd * (2 * np.pi) ** 0.5) ** 49
    for index, (name, axis) in enumerate(zip(prior, axes)):
        marginal = mass.sum(tuple({0, 1, 2} - {index}))
        exact = grid_cdf(lambda t, a=axis, m=marginal: np.interp(t, a, m), axis[0], axis[-1])
        assert_cdf(result, exact, result.particles[name])
    evidence = mass.sum() * np.prod([a[1] - a[0] for a in axes]) / (1.9 * 45 * 4.9)
    assert (
        abs(result.info["evidence"]["log"] - np.log(evidence)) < Z * result.info["evidence"]["se"]
    )


@pytest.mark.optimised
def test_a_stochastic_simulator(tmp_path):
    whole = pmc(0, LATENT, 1.5, num_particles=4000, min_ess=6000)
    assert_cdf(whole, LATENT_EXACT)
    assert whole.ess >= 6000
    options = {"num_particles": 4000, "checkpoint": tmp_path / "run"}
    with pytest.warns(jaxabc.JaxabcWarning, match="temperature"):
        pmc(0, LATENT, 1.5, max_generations=1, **options)
    assert_identical(pmc(0, LATENT, 1.5, min_ess=6000, **options), whole)
    with pytest.raises(ValueError, match="observed data"):
        pmc(0, LATENT, 1.6, **options)
    with pytest.raises(ValueError, match="nothing to adjust"):
        jaxabc.adjust(whole)


@pytest.mark.parametrize("quantile", [0.02, 0.5, 1])
def test_rejection_is_exact_for_any_share(quantile):
    assert_cdf(rejection(0, LATENT, 1.5, quantile=quantile), LATENT_EXACT)


@pytest.mark.slow
def test_weights_make_up_for_certain_acceptance_and_give_the_evidence():
    """With enough particles to see the weights of those whose likelihood is above c."""
    model = jaxabc.Model(dist.Normal(), lambda key, t: t, noise=lambda x, _: dist.Normal(x, 0.5))
    exact = stats.norm(1.2, 0.2**0.5).cdf
    assert_cdf(rejection(0, model, 1.5, num_simulations=400_000, quantile=0.3), exact)
    result = pmc(0, model, 1.5, num_particles=100_000)
    assert_cdf(result, exact)
    evidence = result.info["evidence"]
    assert abs(evidence["log"] - stats.norm.logpdf(1.5, 0, 1.25**0.5)) < Z * evidence["se"]


def test_counts_that_some_parameters_cannot_give():
    model = jaxabc.Model(
        dist.DiscreteUniform(1, 200),
        lambda key, n: jnp.full(6, n),
        noise=lambda n, _: dist.Binomial(n, 0.7),
    )
    data, values = np.array([30, 35, 28, 33, 37, 31]), np.arange(1, 201)
    mass = stats.binom.pmf(data[:, None], values, 0.7).prod(axis=0)
    result = pmc(0, model, data)
    found = np.bincount(result.particles, result.weights, 201)[1:]
    assert abs(np.cumsum(found - mass / mass.sum())).max() < 2.5 / result.ess**0.5


def test_noise_that_is_too_narrow_gets_a_warning():
    model = jaxabc.Model(
        dist.Normal(), lambda k, t: jnp.full(40, t), noise=lambda x, _: dist.Poisson(jnp.exp(x))
    )
    data = np.random.default_rng(0).negative_binomial(1, 0.1, 40)
    with pytest.warns(jaxabc.JaxabcWarning, match="its noise allows"):
        pmc(0, model, data)
    with pytest.raises(TypeError, match="NumPyro distribution"):
        pmc(0, jaxabc.Model(dist.Normal(), noisy, noise=lambda x, _: x), 1.0)


@pytest.mark.slow
def test_the_other_samplers_draw_the_noise():
    model = jaxabc.Model(dist.Normal(), lambda key, t: t, noise=lambda x, _: dist.Normal(x, 1))
    exact = stats.norm(0.5, 0.5**0.5).cdf
    assert_cdf(pmc(0, model, 1.0, epsilon=[1, 0.05]), exact)
    assert_cdf(infer(0, model, 1.0, max_simulations=4000), exact, slack=0.03)


@pytest.mark.slow
def test_x64_with_a_python_simulator_and_a_next_prior(request):
    # For the whole process, since a callback may run on another thread.
    jax.config.update("jax_enable_x64", True)
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
    with ThreadPoolExecutor(2) as threads:
        simulator = jaxabc.python_simulator(lambda rng, theta: theta, like=0.0, executor=threads)
        noise = {"noise": lambda x, _: dist.Normal(x, 1)}
        first = pmc(0, jaxabc.Model(dist.Normal(), simulator, **noise), 1.0, min_ess=2000)
        second = rejection(
            1,
            jaxabc.Model(first.as_prior(), simulator, **noise),
            2.0,
            num_simulations=1001,
            quantile=1,
        )
    assert second.particles.dtype == np.float64 and second.num_simulations == 1001
    assert_cdf(second, stats.norm(1, 3**-0.5).cdf, slack=0.03)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (lambda x: dist.Poisson(x).to_event(1), stats.poisson(7)),
        (lambda x: dist.NegativeBinomial2(x, 3), stats.nbinom(3, 0.3)),
        (lambda x: dist.Binomial(20, x / 20), stats.binom(20, 0.35)),
        (lambda x: dist.Binomial(20, logits=jnp.log(x)), stats.binom(20, 7 / 8)),
        (lambda x: dist.StudentT(3, x), stats.t(3, 7)),
    ],
)
def test_noise_is_drawn_from_its_law_and_the_simulator_is_not_blamed(law, exact):
    def draw(key):
        return with_noise(lambda x, _: law(x), key, jnp.full(20_000, 7.0), None)

    values = np.asarray(jax.jit(draw)(jax.random.key(0)))
    points = exact.ppf([0.1, 0.3, 0.5, 0.7, 0.9])
    errors = (values[:, None] <= points).mean(axis=0) - exact.cdf(points)
    assert abs(errors).max() < Z * 0.5 / np.sqrt(len(values))
    assert estimate(jax.make_jaxpr(draw)(jax.random.key(0))).slow_draws == 0


def test_counts_of_a_negative_mean_are_a_failure():
    draw = jax.jit(lambda key, means: with_noise(lambda x, _: dist.Poisson(x), key, means, None))
    np.testing.assert_array_equal(draw(jax.random.key(0), jnp.array([-1.0, 0])), [np.nan, 0])


def test_a_run_that_ends_above_temperature_one_gives_no_evidence():
    with pytest.warns(jaxabc.JaxabcWarning, match="temperature"):
        assert "evidence" not in pmc(0, LATENT, 1.5, max_generations=1).info


def test_moves_count_failures_and_a_small_budget_cuts_them_short():
    model = jaxabc.Model(
        dist.Normal(jnp.zeros(12)),
        lambda key, theta: jnp.where(theta[0] > 0.5, theta, jnp.nan),
        noise=lambda x, _: dist.Normal(x, 0.1),
    )
    with pytest.warns(jaxabc.JaxabcWarning) as caught:
        result = pmc(0, model, np.ones(12), max_simulations=5000)
    assert any("NaN" in str(warning.message) for warning in caught)
    assert result.num_simulations <= 5000 and "evidence" not in result.info
    failing = stats.binom(1000, stats.norm.cdf(0.5))  # among the prior's draws alone
    assert result.num_invalid > failing.mean() - Z * failing.std()
    assert result.particles[:, 0].min() > 0.5


@pytest.mark.slow
def test_the_evidence_of_a_narrow_mode_that_tempering_finds_late():
    rng, times = np.random.default_rng(0), np.linspace(0, 30, 80)
    design = rng.normal(size=(80, 11))
    observed = 3 * np.sin(2.1 * times) + design @ rng.normal(size=11) + 0.3 * rng.normal(size=80)
    model = jaxabc.Model(
        {"frequency": dist.Uniform(0.1, 8.0), "slopes": dist.Normal(jnp.zeros(11))},
        lambda key, t: 3 * jnp.sin(t["frequency"] * times) + jnp.asarray(design) @ t["slopes"],
        noise=lambda x, _: dist.Normal(x, 0.3),
    )
    grid = np.linspace(0.1, 8, 80_001)
    given = stats.multivariate_normal(cov=design @ design.T + 0.09 * np.eye(80))
    exact = logsumexp(given.logpdf(observed - 3 * np.sin(grid[:, None] * times)), b=1 / len(grid))
    evidence = pmc(0, model, observed).info["evidence"]
    assert abs(evidence["log"] - exact) < Z * evidence["se"] < 4


def test_a_likelihood_multiplies_at_full_precision():
    model = jaxabc.Model(
        dist.Normal(np.zeros(2), 1),
        lambda key, theta: np.ones((3, 2)) @ theta,
        noise=lambda mean, theta: dist.Normal(mean, 1),
    )
    scored = Scored(model, [jax.ShapeDtypeStruct((3,), "float32")])
    for function in (scored, scored.log_likelihood):
        text = str(jax.make_jaxpr(function)(jax.random.key(0), jnp.zeros(2), jnp.zeros(3)))
        assert text.count("dot_general") == text.count("precision=(Precision.HIGHEST") == 1
