"""Large populations, which move from a few thousand of their particles."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxabc
from jaxabc import kernels
from jaxabc.engine.proposal import Population, thin
from tests.helpers import NORMAL, Z, assert_cdf, assert_identical, noisy_target, pmc


@functools.partial(jax.jit, static_argnums=3)
def thinned(z, weights, within, count):
    return (kept := thin(Population(z, weights, weights, within, within), count))[:2] + (
        kept.within,
    )


@given(st.integers(0, 1000))
def test_a_rare_mode_keeps_parents_and_its_mass_and_no_zero_weight_is_picked(seed):
    rng = np.random.default_rng(seed)
    z, weights = rng.normal(size=(50_000, 3)), rng.random(50_000) * (rng.random(50_000) < 0.8)
    z[rng.random(50_000) < 1e-3, 0] += 100
    weights /= weights.sum()
    points, shares, alive = thinned(z, weights, weights > 0, 500)
    rare, mass = points[:, 0] > 50, weights[z[:, 0] > 50].sum()
    assert alive.all() and rare.sum() >= 20  # by weight alone it would get one half
    assert abs(shares[rare].sum() / mass - 1) < Z / rare.sum() ** 0.5


@pytest.mark.parametrize("kernel", [kernels.Componentwise(), kernels.OptimalLocal()], ids=repr)
def test_even_a_few_parents_give_the_exact_posterior(kernel):
    result = pmc(
        0, NORMAL, 2.0, num_particles=30_000, epsilon=[2, 1], max_parents=12, kernel=kernel
    )
    assert_cdf(result, noisy_target(stats.norm(), 2.0, 1))


@pytest.mark.slow
def test_a_rare_mode_has_its_exact_mass():
    """The data fit both signs alike, and the prior gives one of them little."""
    model = jaxabc.Model(
        dist.Normal(np.array([1.75, 0]), 1),
        lambda key, t: jnp.array([abs(t[0]), t[1]]) + 0.1 * jax.random.normal(key, (2,)),
        distance=lambda s, t: abs(s - t).max(),
    )
    options = {
        "num_particles": 400_000,
        "epsilon": [1.5, 0.8, 0.4],
        "kernel": kernels.OptimalLocal(),
    }
    result = pmc(0, model, [2.0, 0], **options)
    grid = np.linspace(-4, 4, 8001)
    exact = stats.norm.pdf(grid, 1.75) * np.subtract(
        *stats.norm.cdf([[2.4], [1.6]], abs(grid), 0.1)
    )
    share, rare = exact[grid < 0].sum() / exact.sum(), result.particles[:, 0] < 0
    error = np.linalg.norm(result.weights * (rare - share))
    assert share < 0.002 and abs(result.weights @ rare - share) < Z * error < share / 2


@pytest.mark.slow
def test_step_agrees_and_a_checkpoint_keeps_its_parents(tmp_path):
    options = {"num_particles": 2000, "checkpoint": tmp_path / "run"}
    pmc(0, NORMAL, 2.0, epsilon=[2], max_parents=50, **options)
    resumed = pmc(0, NORMAL, 2.0, epsilon=[2, 1], **options)
    state, _ = jaxabc.init(0, NORMAL, 2.0, num_particles=2000, epsilon=2.0)
    state, _ = jaxabc.step(NORMAL, state, 1.0, max_parents=50)
    assert np.isclose(state.particles, resumed.particles, atol=1e-4).mean() > 0.99
    with pytest.raises(ValueError, match="max_parents"):
        pmc(0, NORMAL, 2.0, max_parents=1)


def test_runs_of_other_sizes_leave_no_trace_in_a_model():
    def run(model, size, **options):
        return pmc(0, model, 2.0, num_particles=size, epsilon=[2, 1], **options)

    used = dataclasses.replace(NORMAL)
    run(used, 100), run(used, 300, max_parents=100)
    assert_identical(run(used, 300), run(dataclasses.replace(NORMAL), 300))
