"""Naming the values that a model cannot explain."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxabc
from jaxabc import checks
from tests.helpers import Z, assert_cdf, pmc, rejection

WALK = jaxabc.Model(
    dist.Normal(0, 0.3), lambda key, drift: (drift + jax.random.normal(key, (8,))).cumsum()
)
CLEAN = np.array([0.3, 0.1, 0.9, 1.2, 0.4, 0.8, 1.9, 1.5])
SPOILT = CLEAN - 6 * (np.arange(8) == 5)


@pytest.fixture(scope="module")
def result():
    return rejection(0, WALK, CLEAN)


def test_a_value_that_is_usual_alone_and_not_beside_its_neighbours(result):
    check = checks.misfit(0, WALK, SPOILT, result)
    exact = (SPOILT[5] - (SPOILT[4] + SPOILT[6]) / 2) / 0.5**0.5
    # Both the slopes and the SD come from 2,700 simulations.
    assert check.z[5] == pytest.approx(exact, rel=Z * 2 / 2700**0.5)
    assert check.outliers == ["[5]"] and "1 of 8 entries lies" in str(check)
    assert checks.misfit(0, WALK, CLEAN, result).outliers == []
    assert [text.get_text() for text in jaxabc.plots.misfit(check).texts] == ["[5]"]


def test_the_users_labels_gaps_and_a_short_subject(result):
    days = pd.Series(SPOILT, index=[f"$day {i}" for i in range(8)], name="level")
    days.iloc[1] = np.nan
    check = checks.misfit(0, WALK, days, result)
    assert check.outliers == ["level[$day 5]"] and np.isnan(check.z[1])
    short = checks.misfit(0, WALK, SPOILT[:7], result)
    assert short.z.shape == (7,) and np.argmin(short.z) == 5
    assert checks.predictive(0, WALK, CLEAN[:5], result).data.shape[1:] == (5,)
    with pytest.raises(TypeError, match="jaxabc.Result"):
        checks.misfit(0, WALK, CLEAN, None)


def test_a_samplers_warning_names_it_unless_the_distance_ignores_it():
    with pytest.warns(jaxabc.JaxabcWarning, match=r"most of all \[5\] \(z = -"):
        rejection(0, WALK, 2 * SPOILT - CLEAN)
    ends = dataclasses.replace(WALK, distance=lambda s, o: abs(s[-1] - o[-1]))
    result = rejection(0, ends, 2 * SPOILT - CLEAN)  # a warning would be an error
    precision = 1 / 0.09 + 8
    assert_cdf(result, stats.norm(CLEAN[-1] / precision, precision**-0.5).cdf)


def test_known_noise_names_the_worst_residual():
    model = jaxabc.Model(
        dist.Normal(), lambda key, t: jnp.full(6, t), noise=lambda x, t: dist.Normal(x, 1.0)
    )
    with pytest.warns(jaxabc.JaxabcWarning, match=r"noise allows, most of all \[2\] \(z = \+"):
        pmc(0, model, np.array([0, 0, 12.0, 0, 0, 0]))


@pytest.mark.slow
def test_an_elementwise_summary_takes_gaps():
    model = jaxabc.Model(
        dist.Gamma(2.0, 1.0), lambda key, rate: jax.random.poisson(key, rate, (3,)), jnp.sqrt
    )
    result = rejection(0, model, [3, np.nan, 1], epsilon=0, num_simulations=100_000)
    assert_cdf(result, stats.gamma(6, scale=1 / 3).cdf)
