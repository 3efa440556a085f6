"""Learned and differentiable summaries."""

import dataclasses

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from jax.test_util import check_grads
from scipy import stats

import jaxabc
from jaxabc import differentiable, summaries
from tests.helpers import NORMAL, Mismatch, assert_cdf, euclidean, grid_cdf, noisy, pmc, rejection

# One informative statistic among nine loud distractors.
HIDDEN = jaxabc.Model(
    dist.Normal(),
    lambda k, t: noisy(k, jnp.zeros(10).at[3].set(2 * t)) * (1 + 2 * (jnp.arange(10) != 3)),
)
OBSERVED, EXACT = np.zeros(10) + 2.0 * (np.arange(10) == 3), stats.norm(0.8, 0.2**0.5).cdf
# What a summary that was learned from a finite sample may add to a KS distance.
SLACK = 0.02


def equinox_network():
    network = equinox.nn.MLP(10, 1, 16, 1, key=jax.random.key(0))
    params, rest = equinox.partition(network, equinox.is_inexact_array)
    return summaries.Neural(
        lambda p, x: equinox.combine(p, rest)(x), params=params, objective="mean"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        summaries.Linear,
        lambda: summaries.Linear(refit=True),
        lambda: summaries.Neural(objective="mean", num_pilot=40_000, num_steps=1500),
        equinox_network,
    ],
    ids=["linear", "refitted", "mlp", "equinox"],
)
def test_learned_summaries_give_the_exact_posterior(make):
    result = pmc(
        0,
        dataclasses.replace(HIDDEN, distance=make()),
        OBSERVED,
        num_particles=2000,
        max_generations=5,
    )
    assert_cdf(result, EXACT, slack=SLACK)
    assert result.num_simulations >= 10_000 + sum(g.num_simulations for g in result.generations)


def test_without_learning_the_distractors_win():
    with pytest.raises(Mismatch):
        assert_cdf(
            pmc(0, euclidean(HIDDEN), OBSERVED, num_particles=2000, max_generations=5),
            EXACT,
            slack=SLACK,
        )


@pytest.mark.slow
def test_the_density_objective_keeps_symmetric_modes_which_the_mean_loses():
    model = jaxabc.Model(
        dist.Uniform(-2, 2), lambda k, t: (0.2 + t**2) * jax.random.normal(k, (12,))
    )
    observed = np.linspace(-1.5, 1.5, 12)
    exact = grid_cdf(lambda t: stats.norm.pdf(observed[:, None], 0, 0.2 + t**2).prod(axis=0), -2, 2)

    def posterior(method):
        learned = summaries.learn(0, model, method, progress=False)
        return learned, rejection(
            1, dataclasses.replace(model, summary=learned), observed, quantile=0.02
        )

    learned, result = posterior(summaries.Neural(summaries.DeepSet(), num_steps=1000))
    assert_cdf(result, exact, slack=SLACK)
    np.testing.assert_allclose(learned(observed), learned(np.roll(observed, 5)), atol=1e-4)
    with pytest.raises(Mismatch):
        assert_cdf(posterior(summaries.Linear())[1], exact, slack=SLACK)


def test_bad_networks_are_named():
    with pytest.raises(TypeError, match="params"):
        summaries.Neural(lambda p, x: x)
    with pytest.raises(ValueError, match="first axis"):
        pmc(0, dataclasses.replace(NORMAL, distance=summaries.Neural(summaries.DeepSet())), 0.0)
    with pytest.raises(ValueError, match="1 outputs"):
        wide = summaries.Neural(jnp.multiply, params=np.ones(10), objective="mean")
        pmc(0, dataclasses.replace(HIDDEN, distance=wide), OBSERVED)


def test_the_smooth_posterior_and_its_gradient_are_exact():
    """A Gaussian kernel adds its variance to the noise, so the mean is y / (2 + h²)."""
    batch = differentiable.simulate(0, NORMAL, num_simulations=200_000)

    def mean(observed, bandwidth):
        return differentiable.posterior(batch, observed, bandwidth=bandwidth).mean()

    value, slopes = jax.value_and_grad(mean, (0, 1))(1.0, 1.0)
    error = 4.4 / differentiable.posterior(batch, 1.0, bandwidth=1.0).ess ** 0.5
    np.testing.assert_allclose([value, *slopes], [1 / 3, 1 / 3, -2 / 9], atol=error)


def test_gradients_match_finite_differences(x64):
    batch = differentiable.simulate(0, dataclasses.replace(HIDDEN), num_simulations=200)

    @jax.jit
    def outputs(matrix, scales, observed):
        parts = {
            "summary": lambda x: jnp.tanh(x @ matrix),
            "distance": lambda s, t: jnp.sqrt((scales * (s - t) ** 2).sum()),
            "bandwidth": 0.5,
        }
        soft = differentiable.posterior(batch, observed, **parts)
        return soft.weights, soft.mean(jnp.square), differentiable.loss(batch, **parts)

    matrix = 0.1 * jax.random.normal(jax.random.key(0), (10, 2))
    check_grads(
        outputs, (matrix, jnp.array([1.0, 2.0]), OBSERVED), order=1, modes=["rev"], eps=1e-6
    )


@pytest.mark.slow
def test_training_through_it_finds_the_informative_statistic():
    optimiser = optax.adam(0.03)

    @jax.jit
    def train(scales, state, key):
        batch = differentiable.simulate(key, HIDDEN, num_simulations=512)
        gradient = jax.grad(lambda w: differentiable.loss(batch, summary=lambda x: w * x))(scales)
        updates, state = optimiser.update(gradient, state)
        return scales + updates, state

    scales = jnp.full(10, 0.2)
    state = optimiser.init(scales)
    for step in range(150):
        scales, state = train(scales, state, jax.random.key(step))
    assert abs(scales[3]) > 5 * abs(np.delete(scales, 3)).max()
