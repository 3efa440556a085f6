"""Rejection, MCMC, tempered MCMC and PRC."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc import distances
from tests.helpers import (
    BETA,
    FLAT,
    NORMAL,
    PRIORS,
    Mismatch,
    assert_cdf,
    assert_identical,
    assert_masses,
    euclidean,
    grid_cdf,
    mcmc,
    noisy,
    noisy_target,
    pmc,
    prc,
    rejection,
    simulate,
    tempered_mcmc,
)

both_priors = pytest.mark.parametrize("model", PRIORS, ids=["normal", "flat"])


@both_priors
def test_rejection(model):
    by_share = rejection(0, euclidean(model), 1.5, num_simulations=400_000, quantile=0.02)
    assert len(by_share.weights) == 8000 and by_share.num_simulations == 400_000
    assert_cdf(by_share, noisy_target(PRIORS[model], 1.5, by_share.epsilon))
    assert_identical(
        rejection(0, model, 1.5, num_simulations=400_000, epsilon=by_share.epsilon), by_share
    )


@pytest.mark.slow
def test_rejection_keeps_all_ties_and_runs_an_awkward_number_exactly():
    result = rejection(0, BETA, 7, num_simulations=100_003, quantile=0.001)
    assert (result.epsilon, result.num_simulations) == (0, 100_003) and len(result.weights) > 1000
    assert_cdf(result, stats.beta(9, 8).cdf)
    with pytest.raises(jaxabc.SamplingError, match="smallest distance seen was 0.5"):
        rejection(0, BETA, 7.5, num_simulations=100_003, epsilon=0.1)


def test_a_saved_table_serves_other_data(tmp_path):
    model = jaxabc.Model(NORMAL.prior, noisy, distance=distances.Scaled())
    simulate(4, model, num_simulations=50_000).save(tmp_path / "table")
    table = jaxabc.load(tmp_path / "table")
    for observed in (-1.0, 2.0):
        fresh = rejection(4, model, observed, num_simulations=50_000)
        np.testing.assert_array_equal(
            rejection(9, model, observed, table=table).particles, fresh.particles
        )
    with pytest.raises(ValueError, match="another prior"):
        rejection(0, FLAT, 0.0, table=table)


@both_priors
@pytest.mark.parametrize("walk", ["normal", "student_t"])
def test_mcmc(model, walk):
    result = mcmc(
        0, model, 1.5, epsilon=0.5, scale=1.0, walk=walk, num_steps=20_000, burn_in=1000, thin=5
    )
    assert len(result.weights) == 16 * 3800 and result.r_hat < 1.01
    assert 3000 < result.ess < len(result.weights) / 2
    assert_cdf(result, noisy_target(PRIORS[model], 1.5, 0.5))


def test_a_log_normal_walk_one_parameter_at_a_time():
    model = jaxabc.Model(
        dist.Gamma(np.array([2.0, 4.0]), 1), noisy, distance=lambda s, t: abs(s - t).max()
    )
    options = {"walk": "log_normal", "scale": 0.5, "one_at_a_time": True}
    result = mcmc(0, model, [2, 3], epsilon=1.0, num_steps=30_000, **options)
    steps = np.diff(result.particles.reshape(16, -1, 2), axis=1) != 0
    assert steps.sum(axis=2).max() == 1
    assert steps.any(axis=2).mean() == pytest.approx(result.acceptance_rate, abs=1e-3)
    for column, shape, observed in zip(result.particles.T, (2, 4), (2, 3)):
        assert_cdf(result, noisy_target(stats.gamma(shape), observed, 1.0), column)


def test_the_chains_ess_matches_the_spread_of_their_means():
    result = mcmc(0, NORMAL, 1.0, epsilon=0.5, scale=0.5, num_steps=5000, num_chains=200)
    error = result.particles.reshape(200, -1).mean(axis=1).std() / np.sqrt(200)
    assert result.summary()["theta"]["mcse"] / error == pytest.approx(1, abs=4.4 / np.sqrt(400))


@both_priors
def test_tempered_mcmc_and_its_cut(model):
    result = tempered_mcmc(0, model, 1.5, epsilon_mean=1.0, num_steps=30_000, thin=5)

    def target(top):
        e = np.linspace(0, top, 400)[:, None]

        def density(t):
            within = stats.norm.cdf(1.5 + e - t) - stats.norm.cdf(1.5 - e - t)
            return PRIORS[model].pdf(t) * np.trapezoid(np.exp(-e) * within, axis=0)

        return grid_cdf(density)

    assert (result.distances <= result.epsilons).all()
    assert_cdf(result, target(20))
    cut = result.cut(0.7)
    assert len(cut.weights) == (result.epsilons <= 0.7).sum()
    assert_cdf(cut, target(0.7))


def test_stuck_chains_warn_and_a_hopeless_start_is_an_error():
    with pytest.warns(jaxabc.JaxabcWarning, match="stuck"):
        mcmc(0, NORMAL, 0.0, epsilon=0.01, scale=1e3, num_steps=500)
    with pytest.raises(jaxabc.SamplingError, match="max_start_simulations"):
        mcmc(0, NORMAL, 50.0, epsilon=0.01, max_start_simulations=20_000)


def test_chains_in_separate_modes_have_a_large_r_hat():
    model = jaxabc.Model(dist.Uniform(-5, 5), lambda key, theta: noisy(key, theta**2))
    with pytest.warns(jaxabc.JaxabcWarning, match="0 of 16 moved fewer"):
        result = mcmc(0, model, 16.0, epsilon=1, scale=0.2, num_steps=500)
    chains = result.particles.reshape(32, -1)  # each one's halves
    ratio = chains.mean(axis=1).var(ddof=1) / chains.var(axis=1, ddof=1).mean()
    assert result.r_hat == pytest.approx((249 / 250 + ratio) ** 0.5, rel=1e-3) and result.r_hat > 5


def test_a_small_ess_warns_even_if_r_hat_looks_fine(monkeypatch):
    monkeypatch.setattr("jaxabc.samplers.mcmc.sampler._diagnose", lambda *_: (8.0, 1.0))
    with pytest.warns(jaxabc.JaxabcWarning, match="R-hat is 1.00 and the ESS is 8"):
        mcmc(0, NORMAL, 0.0, epsilon=1, num_steps=500)


PRIOR, LIKELIHOOD = np.array([0.5, 0.3, 0.2]), np.array([0.1, 0.5, 0.9])
TINY = jaxabc.Model(
    dist.Categorical(PRIOR), lambda k, t: jax.random.bernoulli(k, jnp.array(LIKELIHOOD)[t])
)
BACKWARD = np.array([[0.8, 0.1, 0.1], [0.3, 0.4, 0.3], [0.05, 0.05, 0.9]])


@pytest.mark.parametrize("backward", [None, lambda parent, t: jnp.log(BACKWARD)[t, parent]])
def test_one_prc_step_has_the_biased_law_and_pmc_the_true_one(backward):
    options, support = {"num_particles": 10_000, "epsilon": [0, 0]}, np.arange(3)
    with pytest.warns(jaxabc.JaxabcWarning, match="biased"):
        biased = prc(0, TINY, 1, backward=backward, **options)
    kernel = BACKWARD if backward else np.eye(3) / 2 + 1 / 6
    assert_masses(biased, biased.particles, support, PRIOR * LIKELIHOOD * (kernel @ LIKELIHOOD))
    with pytest.raises(Mismatch):
        assert_masses(biased, biased.particles, support, PRIOR * LIKELIHOOD)
    right = pmc(0, TINY, 1, **options)
    assert_masses(right, right.particles, support, PRIOR * LIKELIHOOD)


@pytest.mark.slow
def test_init_and_step_compose_under_jit_and_scan_and_match_pmc():
    @jax.jit
    def run(key, observed):
        state, _ = jaxabc.init(key, NORMAL, observed, epsilon=2.0)
        return jax.lax.scan(lambda s, e: jaxabc.step(NORMAL, s, e), state, jnp.array([1.0, 0.5]))

    (state, info), result = run(jax.random.key(5), 1.0), pmc(5, NORMAL, 1.0, epsilon=[2, 1, 0.5])
    assert info.complete.all() and state.generation == 3
    # Rounding may move a rare proposal across a tolerance, or to another parent.
    assert np.isclose(state.particles, result.particles, atol=1e-4).mean() > 0.95
    assert info.ess[-1] == pytest.approx(result.ess, rel=0.01)
    same, info = jaxabc.step(NORMAL, state, 0.0, max_simulations=10_000)
    assert not info.complete and info.num_simulations <= 10_000
    np.testing.assert_array_equal(same.particles, state.particles)
