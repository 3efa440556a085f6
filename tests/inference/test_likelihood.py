"""The likelihood by rows in whole runs: where it wins, where it must lose, and its options."""

import dataclasses

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from tests.helpers import assert_cdf, grid_cdf, infer, noisy, simulate

SLACK = 0.04  # a network's own error at these budgets
SAMPLE = jaxabc.Model(dist.Normal(0, 2), lambda key, t: t + jax.random.normal(key, (40,)))
CLEAN = np.random.default_rng(0).permutation(1 + stats.norm.ppf((np.arange(40) + 0.5) / 40))
SPOILT = np.where(np.arange(40) == 7, 40, CLEAN)


def given(x):
    return stats.norm(x.sum() / (len(x) + 0.25), (len(x) + 0.25) ** -0.5).cdf


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_regression_under_vague_priors():
    x = np.linspace(20, 60, 50)
    y = (3 + 0.5 * x + np.random.default_rng(0).logistic(size=50)).round(1)

    def simulator(key, theta):
        return theta["a"] + theta["b"] * x + theta["sd"] * jax.random.normal(key, (50,))

    prior = {"a": dist.Normal(0, 100), "b": dist.Normal(0, 10), "sd": dist.HalfCauchy(2.5)}
    result = infer(0, jaxabc.Model(prior, simulator), y, max_simulations=20_000)
    assert result.info["adjustment"] == "learned likelihood" and "a position" in str(result)
    # Beside this likelihood those priors are flat, but for that of the SD.
    fit, sds = stats.linregress(x, y), np.linspace(0.5, 5, 2000)
    squares = np.square(y - fit.intercept - fit.slope * x).sum()
    odds = sds**-48 * np.exp(-squares / (2 * sds**2)) / (1 + (sds / 2.5) ** 2)
    exact = grid_cdf(lambda t: np.interp(t, sds, odds), 0.5, 5)
    assert_cdf(result, exact, result.particles["sd"], SLACK)
    assert_cdf(result, stats.t(48, fit.slope, fit.stderr).cdf, result.particles["b"], SLACK)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_reward_that_only_follows_from_a_choice_is_left_out():
    def simulator(key, theta):
        first, second = jax.random.uniform(key, (2, 60))
        chosen = first < theta
        return jax.numpy.stack([chosen, second < 0.2 + 0.6 * chosen], axis=1).astype(float)

    counts = [20, 4, 8, 28]
    rows = np.repeat([[1, 1], [1, 0], [0, 1], [0, 0]], counts, axis=0).astype(float)
    model = jaxabc.Model(dist.Uniform(0, 1), simulator)
    result = infer(0, model, np.random.default_rng(0).permutation(rows), max_simulations=5000)
    assert "1 covariate" in str(result)
    assert_cdf(result, stats.beta(1 + sum(counts[:2]), 1 + sum(counts[2:])).cdf, slack=SLACK)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_rows_that_share_an_offset_are_not_multiplied():
    def simulator(key, theta):
        noise = jax.random.normal(key, (41,))
        return theta + 0.5 * noise[0] + noise[1:]

    result = infer(0, dataclasses.replace(SAMPLE, simulator=simulator), CLEAN, max_simulations=8000)
    precision = 0.25 + 1 / 0.275
    assert_cdf(result, stats.norm(1 / 0.275 / precision, precision**-0.5).cdf, slack=SLACK)


@pytest.mark.slow
def test_a_robust_fit_names_an_outlier_and_leaves_it_out():
    result = infer(0, SAMPLE, SPOILT, max_simulations=3000, robust=True)
    assert result.info["outliers"] == ["[7]"] and "Taken for outliers: [7]" in str(result)
    assert_cdf(result, given(np.delete(CLEAN, 7)), slack=SLACK)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_without_it_the_warning_names_the_outlier_and_clean_data_lose_nothing_by_it():
    with pytest.warns(jaxabc.JaxabcWarning) as caught:
        infer(0, SAMPLE, SPOILT, max_simulations=3000)
    assert any("most of all [7] (z = +" in str(warning.message) for warning in caught)
    result = infer(0, SAMPLE, CLEAN, max_simulations=3000, robust=True)
    assert result.info["outliers"] == []
    assert_cdf(result, given(CLEAN), slack=SLACK)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_robust_estimator_also_from_a_file(tmp_path):
    options = {"max_simulations": 5000, "sizes": (10, 40), "robust": True, "progress": False}
    jaxabc.train(0, SAMPLE, **options).save(tmp_path / "file")
    estimator = jaxabc.load(tmp_path / "file")
    spoilt, clean = estimator(0, [SPOILT[:30], CLEAN])
    assert (spoilt.info["outliers"], clean.info["outliers"]) == (["[7]"], [])
    assert_cdf(spoilt, given(np.delete(CLEAN[:30], 7)), slack=SLACK)
    assert_cdf(clean, given(CLEAN), slack=SLACK)


@pytest.mark.slow
def test_an_estimators_warning_names_the_row_that_makes_the_data_strange():
    estimator = jaxabc.train(0, SAMPLE, max_simulations=3000, progress=False)
    gross = np.where(SPOILT == CLEAN, CLEAN, 4000)
    for use, spoilt in ((lambda x: estimator(0, x), SPOILT), (estimator.stack, gross)):
        with pytest.warns(
            jaxabc.JaxabcWarning, match=r"data sets \[1\] are unlike.* in \['\[7\]'\],"
        ):
            use([CLEAN, spoilt])
    with pytest.warns(jaxabc.JaxabcWarning, match="was trained on, so"):
        estimator(0, 1000 * CLEAN)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_does_not_take_a_signals_peak_for_that_row():
    times = np.arange(40.0)

    def pulse(key, theta):
        shape = jax.numpy.exp(-((times - theta["centre"]) ** 2) / 4)
        return theta["height"] * shape + jax.random.normal(key, (40,))

    model = jaxabc.Model({"height": dist.Uniform(0, 40), "centre": dist.Uniform(5, 35)}, pulse)
    estimator = jaxabc.train(0, model, max_simulations=4000, progress=False)
    clean = pulse(jax.random.key(0), {"height": 30, "centre": 12})
    for typed in (150, -9999):
        with pytest.warns(jaxabc.JaxabcWarning, match=r"trained on in \['\[30\]'\],"):
            estimator(0, np.where(times == 30, typed, clean))


def groups():
    mu = numpyro.sample("mu", dist.Normal(0, 2))
    numpyro.sample("own", dist.Normal(mu, 1).expand([3]))
    numpyro.sample("offset", dist.Normal(0, 0.5))


GROUPS = jaxabc.Model(groups, lambda key, t: noisy(key, t["own"] + t["offset"]))


@pytest.mark.slow
def test_targets_integrate_the_others_out(tmp_path):
    observed, precision = np.array([0.5, 1, 3]), 0.25 + 1 / (2 / 3 + 0.25)
    exact = stats.norm(1.5 / (2 / 3 + 0.25) / precision, precision**-0.5).cdf
    table = simulate(0, GROUPS, num_simulations=3000)
    jaxabc.train(0, GROUPS, table=table, targets=["mu"], progress=False).save(tmp_path / "file")
    for result in (
        infer(0, GROUPS, observed, max_simulations=3000, targets=["mu"]),
        jaxabc.load(tmp_path / "file", model=GROUPS)(0, observed),
    ):
        assert list(result.particles) == ["mu"]
        assert_cdf(result, exact, result.particles["mu"], SLACK)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"targets": ["nu"]}, ValueError, "targets must list some of"),
        ({"targets": []}, ValueError, "targets must list some of"),
        ({"robust": "yes"}, TypeError, "robust must be True or False"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        infer(0, GROUPS, np.zeros(3), **options)
