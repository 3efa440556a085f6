"""Summaries that are equal but for rounding stay together, in every sampler."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc import Model, distances, schedules
from tests.helpers import Z, assert_cdf, mcmc, pmc, rejection, simulate


def tosses(key, p):
    return (jax.random.uniform(key, (30,)) < p).astype(float)


def heads(count):
    return 1.0 * (np.arange(30) < count)


def counts(result):
    return set(np.round(30 * result.summaries[:, 0]).astype(int).tolist())


def coin(summary, distance=None):
    return Model(dist.Uniform(0, 1), tosses, summary, distance)


def moments(x):
    return x.mean(), x.std()


def squared(s, s_obs):
    return (s - s_obs) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("distance", [None, distances.Scaled()], ids=repr)
def test_every_order_of_the_tosses_matches(distance):
    model, total = coin(moments, distance), 50_000
    table = simulate(0, model, num_simulations=total)
    exact = (np.round(30 * table.summaries[:, 0]) == 7).sum()
    assert abs(exact - total / 31) < Z * (total / 31) ** 0.5
    for source in ({"table": table}, {"num_simulations": total}):
        for how in ({"epsilon": 0}, {"quantile": 0.002}):
            result = rejection(0, model, heads(7), **source, **how)
            assert len(result.weights) == exact and result.epsilon == result.distances.max() == 0


@pytest.mark.slow
def test_populations_and_chains_reach_zero():
    model, exact = coin(moments), stats.beta(8, 24).cdf
    for result in (pmc(0, model, heads(7)), mcmc(0, model, heads(7), epsilon=0, num_steps=4000)):
        assert result.epsilon == 0 and counts(result) == {7}
        assert_cdf(result, exact)
    state, info = jaxabc.init(0, model, heads(7), epsilon=0)
    assert info.num_simulations < 31 * 1000 * (1 + Z / 1000**0.5) + 8192  # and a last batch
    assert counts(state) == {7}


@pytest.mark.slow
@pytest.mark.parametrize(("distance", "epsilon"), [(None, 1 / 30), (squared, 1 / 900)])
def test_both_neighbours_are_kept_or_neither(distance, epsilon):
    model, observed = coin(lambda x: x.mean(), distance), heads(3)
    by_quantile = rejection(0, model, observed, num_simulations=50_000, quantile=0.04)
    wide = pmc(0, model, observed, epsilon=[1, epsilon], recycle=True)
    assert counts(by_quantile) == counts(wide) == {2, 3, 4} and wide.distances.max() <= epsilon * (
        1 + 1e-7
    )
    for schedule in (schedules.Quantile(0.8), schedules.Budgeted()):
        result = pmc(0, model, observed, epsilon=schedule, max_simulations=300_000)
        tolerances = [generation.epsilon for generation in result.generations]
        assert (np.diff(tolerances) < -1e-4).all() and counts(result) == {3}


def test_large_counts_that_differ_by_one_are_no_tie():
    model = Model(
        dist.Uniform(0, 1), lambda key, p: 8_000_000 + tosses(key, p).sum().astype(int), abs
    )
    assert set(rejection(0, model, 8_000_007, epsilon=0, num_simulations=2000).summaries[:, 0]) == {
        8_000_007
    }
