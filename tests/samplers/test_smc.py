"""The sampler of any log density, on targets that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxabc.samplers import smc
from jaxabc.samplers.density import Density, Traces
from tests.helpers import KS, Z, grid_cdf

SIZE = 2048


def density_of(base, ratio, has_slopes=False):
    traces = Traces(lambda u: jnp.column_stack([base(u), ratio(u)]))
    return Density(traces, (), tuple(jax.devices()[:1]), SIZE, has_slopes=has_slopes)


def test_unequal_narrow_modes_keep_their_shares():
    rng = np.random.default_rng(0)
    density = density_of(
        lambda u: -0.5 * (u[:, 0] - 0.5) ** 2, lambda u: -0.5 * ((u[:, 0] ** 2 - 1.5) / 0.03) ** 2
    )
    u = smc.sample(rng, density, rng.normal(0.5, 1, (SIZE, 1)), SIZE, 5 * SIZE)[:, 0]
    exact = grid_cdf(lambda t: stats.norm.pdf(t, 0.5) * stats.norm.pdf(1.5, t**2, 0.03))
    assert stats.kstest(u, exact).statistic < KS / (2 * SIZE) ** 0.5  # the ESS that it claims


@pytest.mark.parametrize(("size", "uses_slopes"), [(3, False), (30, True)])
def test_a_correlated_normal_and_its_evidence(size, uses_slopes):
    rng = np.random.default_rng(size)
    matrix, seen = rng.normal(size=(size, size)), rng.normal(size=size)

    density = density_of(
        lambda u: -0.5 * jnp.square(u).sum(axis=1),
        lambda u: -0.5 * jnp.square(seen - u @ matrix.T).sum(axis=1),
        uses_slopes,
    )
    state, stages = smc.State(density(rng.normal(size=(SIZE, size)))), 0
    while state.power < 1 and (stages := stages + 1) < smc.MAX_STAGES:
        state, move = smc.advance(rng, density, state, SIZE)
        state = move(state)
    covariance = np.linalg.inv(np.eye(size) + matrix.T @ matrix)
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), (state.particles.u - covariance @ matrix.T @ seen).T
    )
    ess = SIZE / 2
    assert abs(white.mean(axis=1)).max() < Z / ess**0.5
    assert abs(white.std(axis=1) - 1).max() < Z / (2 * ess) ** 0.5
    marginal = stats.multivariate_normal(cov=np.eye(size) + matrix @ matrix.T)
    exact = marginal.logpdf(seen) + size / 2 * np.log(2 * np.pi)
    assert abs(state.log_evidence - exact) < Z * (stages / ess) ** 0.5


def test_lone_chains_find_the_modes_that_a_sample_lacks():
    rng, signs = np.random.default_rng(0), 2 ** np.arange(3)
    density = density_of(
        lambda u: 0 * u[:, 0], lambda u: -0.5 * jnp.square((abs(u) - 1) / 0.02).sum(axis=1)
    )
    found, chains = rng.normal(1, 0.02, (500, 3)), rng.normal(size=(500, 3))
    base = smc.with_all_modes(rng, density, found, chains, np.eye(3))
    u = base.sample(rng, 4000)
    near = u[(abs(abs(u) - 1) < 0.1).all(axis=1)]
    assert base.is_split and len(near) > 2000 and len(set((near > 0) @ signs)) == 8


def test_a_target_that_no_draw_reaches_gives_nothing():
    rng = np.random.default_rng(0)
    density = density_of(lambda u: 0 * u[:, 0], lambda u: jnp.where(u[:, 0] > 9, 0, -np.inf))
    assert smc.sample(rng, density, rng.normal(size=(200, 1)), 200, 200) is None
