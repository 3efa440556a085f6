"""`GaussianMixture` in PMC: the same target, from fewer simulations."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc.kernels import GaussianMixture
from jaxabc.numerics.em import fit_mixture
from tests.helpers import Z, assert_cdf, assert_masses, grid_cdf, noisy, pmc, prc

FITTED, BOX = GaussianMixture(), dist.Uniform(np.full(2, -3.0), 3)


def ridge(key, theta):
    return theta[0] - theta[1] ** 2 + 0.01 * jax.random.normal(key)


@pytest.mark.slow
def test_a_ridge_takes_a_tenth_of_the_simulations_and_the_papers_kernel_says_so():
    model, tolerances = jaxabc.Model(BOX, ridge), 2.0 ** -np.arange(8)
    plain, fitted = (pmc(0, model, 0.0, epsilon=tolerances, kernel=k) for k in (None, FITTED))
    assert fitted.ess / fitted.num_simulations > 10 * plain.ess / plain.num_simulations
    assert_cdf(fitted, stats.uniform(-(3**0.5), 2 * 3**0.5).cdf, fitted.particles[:, 1], 0.005)
    assert "GaussianMixture" in str(plain) and "GaussianMixture" not in str(fitted)
    assert "advice" not in pmc(0, jaxabc.Model(BOX, noisy), [0, 0], epsilon=[2, 0.2]).info


@pytest.mark.slow
def test_over_many_keys_a_rare_mode_keeps_its_mass_and_the_errors_are_honest():
    def simulator(key, theta):
        return jnp.abs(theta) + 0.05 * jax.random.normal(key, (2,))

    # The data fit both signs of θ₀ alike, and the prior gives one of them 1%.
    shift, count = np.log(99) / 4, 48
    model = jaxabc.Model(dist.Normal(np.array([shift, 0]), 1), simulator)
    options = {"epsilon": 2 * 0.65 ** np.arange(8), "kernel": FITTED, "progress": False}
    results = jaxabc.sweep(0, model, [[2.0, 0.0]] * count, **options)
    rare = np.array([r.weights @ (r.particles[:, 0] < 0) for r in results])
    assert rare.min() > 0 and abs(rare.mean() - 0.01) < Z * rare.std() / count**0.5 + 3e-4
    rows = [r.summary()["theta[1]"] for r in results]
    squares = np.square([row["mean"] / row["mcse"] for row in rows]).sum()
    assert 1e-5 < stats.chi2(count).cdf(squares) < 1 - 1e-5


@pytest.mark.slow
def test_a_narrow_mode_is_kept_that_the_papers_kernel_nearly_always_loses():
    def simulator(key, theta):  # the second mode has a 99th of the first one's volume
        x = jnp.where(theta[0] > 0, theta - 1.5, (theta + 1.5) * 99**0.25)
        return x + 0.03 * jax.random.normal(key, (4,))

    model, count = jaxabc.Model(dist.Uniform(np.full(4, -3.0), 3), simulator), 20
    options = {"epsilon": 3 * 0.75 ** np.arange(8), "kernel": FITTED, "progress": False}
    results = jaxabc.sweep(0, model, np.zeros((count, 4)), **options)
    rare = np.array([r.weights @ (r.particles[:, 0] < 0) for r in results])
    assert rare.min() > 0 and abs(rare.mean() - 0.01) < Z * rare.std() / count**0.5


@pytest.mark.slow
def test_every_kind_of_prior_at_once():
    def simulator(key, theta):
        return noisy(key, jnp.array([theta["kind"], theta["n"], jnp.log(theta["rate"])]))

    prior = {
        "kind": dist.Categorical(np.array([0.6, 0.1, 0.3])),
        "n": dist.Poisson(3.0),
        "rate": dist.LogNormal(0, 3),
        "shares": dist.Dirichlet(np.ones(3)),
    }
    model = jaxabc.Model(
        prior,
        simulator,
        distance=lambda a, b: jnp.abs(a - b).max(),
        constraint=lambda theta: theta["shares"][0] > 0.3,
    )
    result = pmc(0, model, [2, 6, 1], epsilon=[3, 1.5, 0.7], kernel=FITTED, num_particles=4000)
    theta, counts = result.particles, np.arange(40)

    def within(observed, x):
        return stats.norm.cdf(observed + 0.7 - x) - stats.norm.cdf(observed - 0.7 - x)

    assert_masses(result, theta["kind"], counts[:3], [0.6, 0.1, 0.3] * within(2, counts[:3]))
    assert_masses(result, theta["n"], counts, stats.poisson.pmf(counts, 3) * within(6, counts))
    logs = grid_cdf(lambda t: stats.norm.pdf(t, 0, 3) * within(1, t))
    assert_cdf(result, logs, np.log(theta["rate"]))
    assert_cdf(result, lambda x: 1 - ((1 - x) / 0.7) ** 2, theta["shares"][:, 0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the effective sample size")
@pytest.mark.parametrize("size", [2, 7])
def test_fewer_particles_than_parameters_still_give_weights(size):
    model = jaxabc.Model(dist.Normal(np.zeros(8), 1), noisy)
    result = pmc(0, model, np.zeros(8), epsilon=[5, 4, 3], kernel=FITTED, num_particles=size)
    assert result.epsilon == 3 and result.weights.sum() == pytest.approx(1)


def test_prc_refuses_it():
    with pytest.raises(ValueError, match="cannot use GaussianMixture"):
        prc(0, jaxabc.Model(BOX, ridge), 0.0, kernel=FITTED)


@pytest.mark.parametrize("seed", range(3))
def test_each_of_27_narrow_and_unequal_modes_gets_a_component(seed):
    rng, centres = np.random.default_rng(seed), np.indices((3, 3, 3)).reshape(3, -1).T
    points = np.repeat(centres, rng.integers(25, 300, 27), axis=0)
    points = points + 0.003 * rng.normal(size=points.shape)
    mixture = fit_mixture(rng, points, np.ones(len(points)), 64)
    # A normal of that width has a log density of 14.7 at its centre, less its share's.
    assert mixture.log_density(centres).min() > 14.7 + np.log(25 / len(points)) - 1
