"""The checks' arithmetic, on inputs whose answers are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from jaxabc import checks
from jaxabc.checks import choice, fit, pooled
from tests.helpers import NORMAL, Z


def importance_sampler(key, model, observed, width=1.0):
    """The posterior, `width` times too wide, as a weighted grid."""
    grid = np.linspace(-6, 6, 601)
    weights = stats.norm.pdf(grid, observed / 2, width * 0.5**0.5)
    return SimpleNamespace(
        particles=grid, weights=weights / weights.sum(), stop_reason="", num_simulations=0
    )


@pytest.mark.parametrize("width", [1.0, 1.3])
def test_calibration_honours_weights_and_sees_a_wrong_width(width):
    found = checks.calibrate(
        0, NORMAL, importance_sampler, num_datasets=1000, progress=False, width=width
    )
    exact = 2 * stats.norm.cdf(width * stats.norm.ppf(0.75)) - 1
    assert abs(found.coverage(0.5)["theta"] - exact) < Z * (0.25 / 1000) ** 0.5
    assert (found.p_value < 1e-4) == (width > 1)


def test_a_wrong_width_shows_in_folded_ranks_and_several_tests_are_allowed_for():
    even = np.arange(0.5, 200) / 200
    narrow = stats.norm.cdf(1.3 * stats.norm.ppf(even))
    found = checks.Calibration(ranks={"a": even, "b": narrow}, num_failed=0, num_simulations=0)
    folded = stats.kstest(abs(2 * narrow - 1), "uniform")
    assert found.statistic == pytest.approx(folded.statistic)
    assert found.p_value == pytest.approx(4 * folded.pvalue)


def test_a_predictive_p_value_sees_both_tails():
    exact = 2 * stats.norm(0, 2**0.5).sf(2)
    for observed in (-2.0, 2.0):
        (found,) = checks.predictive(0, NORMAL, observed, num_simulations=4000).p_values.values()
        assert abs(found - exact) < Z * (exact * (2 - exact) / 4000) ** 0.5


def test_the_p_value_of_a_fit_is_never_zero():
    rows = np.random.default_rng(0).normal(size=(600, 2))
    assert fit.fit_among(rows, np.array([50.0, 0])).p_value == 1 / 201


def test_the_pooled_bias_is_exact_and_its_own_noise_is_taken_out():
    """Scores of unit variance and mean m shift the posterior of n by n m / √(n + 1) of its SDs."""
    rng = np.random.default_rng(0)
    for mean in (0, 0.1):
        squares = [pooled._squared_bias(rng.normal(mean, 1, (400, 1)), 100)[0] for _ in range(1000)]
        assert abs(np.mean(squares) - (100 * mean) ** 2 / 101) < Z * stats.sem(squares)


def test_the_pooling_limit_follows_the_worst_parameter():
    counts = np.array([1, 10, 100])
    bias = {"a": 0.01 * counts**0.5, "b": 0.1 * counts**0.5}
    assert checks.Pooling(counts=counts, bias=bias).limit in (24, 25)


def test_the_errors_of_model_probabilities_match_their_spread():
    logs, errors, odds = np.array([0.0, -1, 0.5]), np.array([0.02, 0.05, 0.01]), np.array([1, 2, 1])
    found = choice._choice(dict.fromkeys("abc"), logs, errors, odds, 0.0)
    draws = odds * np.exp(np.random.default_rng(0).normal(logs, errors, (10_000, 3)))
    spread = (draws / draws.sum(axis=1, keepdims=True)).std(axis=0)
    np.testing.assert_allclose(list(found.standard_errors.values()), spread, rtol=Z / 20_000**0.5)
