"""Data whose spread float32 cannot hold."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxabc
from jaxabc.numerics.rounding import is_continuous, lost_spread, untied
from tests.helpers import assert_cdf, pmc, rejection, simulate

DATE, PRIOR = 2_459_000.0, dist.Uniform(-1.0, 1.0)
SIZES = pytest.mark.parametrize("size", [1, 5])


def dates(size):
    def simulator(rng, theta):
        return DATE + np.float64(theta)[..., None] + 0.02 * rng.normal(size=(*theta.shape, size))

    return simulator


def told():
    return pytest.warns(jaxabc.JaxabcWarning, match="spread is lost.*Subtract an offset")


@SIZES
def test_a_simulator_outside_jax(size):
    with told():
        model = jaxabc.Model(PRIOR, jaxabc.numpy_simulator(dates(size), like=np.zeros(size)))
        simulate(0, model, num_simulations=200)
    with ThreadPoolExecutor(2) as threads, told():
        wrapped = jaxabc.python_simulator(dates(size), like=np.zeros(size), executor=threads)
        simulate(0, jaxabc.Model(PRIOR, wrapped), num_simulations=200)


@SIZES
def test_a_table(size):
    rng = np.random.default_rng(0)
    theta = rng.uniform(-1, 1, 500)
    with told():
        jaxabc.Table.from_arrays(jaxabc.Model(PRIOR), theta, dates(size)(rng, theta))


def test_observed_data_and_a_table_from_x64():
    model = jaxabc.Model(PRIOR, lambda k, t: DATE + t + 0.02 * jax.random.normal(k, (5,)))
    observed = DATE + np.array([0.05, 0.09, 0.07, 0.06, 0.085])
    with told():
        pmc(0, model, observed, epsilon=[1])
    with jax.enable_x64():
        table = simulate(0, model, num_simulations=500)
    with pytest.warns(jaxabc.JaxabcWarning) as caught:
        rejection(0, model, np.full(5, DATE), table=table, quantile=0.1)
    assert any("table's summaries vary" in str(warning.message) for warning in caught)


def test_x64_is_right_and_silent(request):
    jax.config.update("jax_enable_x64", True)  # a callback's thread would not see a context
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
    model = jaxabc.Model(PRIOR, jaxabc.numpy_simulator(dates(1), like=np.zeros(1)))
    result = pmc(0, model, [DATE + 0.07], num_particles=500, epsilon=[0.3, 0.05, 0.002])
    assert_cdf(result, stats.norm(0.07, 0.02).cdf)


@given(st.integers(-20, 20), st.integers(1, 40), st.integers(1, 30), st.sampled_from([0, 1, 300]))
def test_ordinary_data_pass_at_any_scale(power, rows, columns, offset):
    x = 10.0**power * (offset + np.random.default_rng(rows).normal(size=(rows, columns)))
    shares = np.random.default_rng(0).dirichlet(np.ones(5), rows).sum(axis=1) * 0.1
    for data in (x, np.round(x[:, :1] * 0 + 1e6) + np.arange(columns), shares):
        assert lost_spread("data", data, np.dtype("f")) is None


def test_ties_are_broken_only_where_simulations_have_none():
    rng = np.random.default_rng(0)
    simulated = np.c_[rng.normal(size=(500, 5)), rng.poisson(2, (500, 2))].astype("f")
    row = np.float32([2, 0, 2, 0, 2, 2, 2])
    found = untied(row, is_continuous(simulated))
    assert len(set(found[:5])) == 5 and found[5:].tolist() == [2, 2]
    np.testing.assert_allclose(found, row, atol=1e-6)
