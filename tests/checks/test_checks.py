"""Calibration, predictive checks, goodness of fit and model choice."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc import checks, kernels
from jaxabc.experiments import mixture
from jaxabc.numerics.outliers import isolation
from tests.helpers import NORMAL, Z, coin_flips, noisy, pmc

TWINS = jaxabc.Model(dist.Normal(), lambda k, t: t + 0.1 * noisy(k, jnp.zeros(2)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* runs warned")
def test_calibration_passes_pmc_and_catches_prc_with_few_traces():
    traces = []
    model = dataclasses.replace(
        mixture.MODEL, simulator=lambda k, t: (traces.append(1), mixture.simulator(k, t))[1]
    )
    options = {
        "num_datasets": 300,
        "epsilon": [2, 1.5, 1, 0.5, 0.05],
        "num_particles": 500,
        "progress": False,
    }
    right = checks.calibrate(0, model, **options)
    biased = checks.calibrate(0, model, jaxabc.prc, kernel=kernels.Componentwise(0.15), **options)
    assert right.p_value > 1e-3 > biased.p_value and "NOT calibrated" in str(biased)
    assert abs(right.coverage(0.9)["theta"] - 0.9) < Z * (0.09 / 300) ** 0.5
    assert biased.coverage(0.9)["theta"] < 0.9 - Z * (0.09 / 300) ** 0.5
    assert len(traces) < 10  # a few for each call, and none for each data set


def test_ranks_of_discrete_parameters_are_uniform_too():
    model = jaxabc.Model(dist.Bernoulli(0.3), lambda k, t: coin_flips(k, 0.3 + 0.4 * t, 3))
    options = {"num_datasets": 400, "epsilon": 0, "num_simulations": 2048, "progress": False}
    assert checks.calibrate(0, model, jaxabc.rejection, **options).p_value > 1e-3


def test_failed_runs_are_counted():
    options = {"num_datasets": 40, "epsilon": 1e-3, "num_simulations": 2048, "progress": False}
    with pytest.warns(jaxabc.JaxabcWarning, match="failed and have no rank"):
        found = checks.calibrate(0, NORMAL, jaxabc.rejection, **options)
    assert found.num_failed + len(found.ranks["theta"]) == 40


def test_predictive_distributions_are_exact():
    result = pmc(0, NORMAL, 2.0, num_particles=4000, epsilon=[2, 0.5, 0.1])
    for source, law, size in (
        (None, stats.norm(0, 2**0.5), 4000),
        (result, stats.norm(1, 1.5**0.5), 1500),
    ):
        check = checks.predictive(
            0, NORMAL, 2.0, source, num_simulations=4000, statistic=lambda x: {"x": x}
        )
        assert stats.kstest(check.simulated["x"], law.cdf).statistic < 2.5 / size**0.5
        assert check.p_values["x"] == pytest.approx(2 * law.sf(2), abs=Z / size**0.5)
    assert "s[1]" in str(checks.predictive(0, TWINS, [0, 0]))


def test_goodness_of_fit_flags_a_combination_that_never_occurs():
    assert checks.goodness_of_fit(0, TWINS, [0.5, 0.6], progress=False).p_value > 0.01
    with pytest.warns(jaxabc.JaxabcWarning, match="hardly ever"):
        assert checks.goodness_of_fit(0, TWINS, [0.5, -0.5], progress=False).p_value < 1e-3


def test_the_fit_statistic_has_uniform_ranks_under_the_model():
    rng, ranks = np.random.default_rng(0), []
    for _ in range(500):
        rows = rng.lognormal(size=(121, 3))
        own, others = isolation(rows[1:], rows[0], 39)
        ranks.append(((others >= own).sum() + rng.random()) / 40)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-4


def test_model_choice_matches_exact_evidence():
    models = {
        "near": NORMAL,
        "wide": jaxabc.Model(dist.Uniform(-10, 10), noisy, constraint=lambda t: t > -5),
        "hopeless": jaxabc.Model(dist.Normal(50), noisy),
    }
    options = {
        "epsilon": [2, 1, 0.2],
        "num_particles": 4000,
        "max_simulations": 10**6,
        "progress": False,
    }
    with pytest.warns(jaxabc.JaxabcWarning, match="'hopeless' did not reach"):
        choice = jaxabc.model_choice(
            0, models, 1.0, prior={"near": 1, "wide": 2, "hopeless": 5}, **options
        )
    near, wide = np.diff(stats.norm(0, 2**0.5).cdf([0.8, 1.2]))[0], 0.4 / 15
    factor, error = choice.bayes_factor("near", "wide")
    assert abs(factor - near / wide) < Z * error < 0.15 * factor
    assert (
        abs(choice.probabilities["near"] - near / (near + 2 * wide))
        < Z * choice.standard_errors["near"]
    )
    assert choice.probabilities["hopeless"] == 0 and "hopeless" in str(choice)


@pytest.mark.parametrize(
    ("changes", "epsilon", "message"),
    [
        ({"summary": jnp.ravel}, [1], "own summary"),
        ({"distance": jaxabc.distances.Wasserstein()}, [1], "own distance"),
        ({"distance": jaxabc.distances.Scaled()}, [1], "fitted"),
        ({}, jaxabc.schedules.Quantile(), "share their tolerances"),
    ],
)
def test_model_choice_refuses_what_is_not_shared(changes, epsilon, message):
    with pytest.raises(ValueError, match=message):
        jaxabc.model_choice(
            0, {"a": NORMAL, "b": dataclasses.replace(NORMAL, **changes)}, 0.0, epsilon=epsilon
        )


def test_predictive_names_the_entries_of_a_nested_summary():
    model = jaxabc.Model(NORMAL.prior, NORMAL.simulator, lambda x: {"a": {"b": x, "c": -x}})
    p_values = jaxabc.checks.predictive(0, model, 9.0).p_values
    assert len(p_values) == 2 and max(p_values.values()) < 0.01
