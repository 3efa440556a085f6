"""A `Markov` model's posterior, evidence and paths, against exact answers."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import jaxabc
from benchmarks import hidden
from jaxabc import Markov, Model, SamplingError, pmc, trajectories
from jaxabc.model.markov import _systematic
from tests.helpers import (
    assert_cdf,
    assert_identical,
    assert_mean,
    finish,
    shared,
    start_python,
    within,
)

pytestmark = pytest.mark.optimised

LENGTH, PULL, SPREAD, SDS = 12, 0.8, 30.0, {"near": 0.5, "far": 1.0}
SEASON = np.sin(np.arange(LENGTH + 4, dtype=np.float32))


def drifting(push=0.0, length=LENGTH):
    def step(key, state, theta, t):
        mean = PULL * state["level"] + theta + jnp.asarray(SEASON)[t] + push
        return {"level": mean + jax.random.normal(key), "steps": state["steps"] + 1}

    def observe(state, theta, t):
        return {name: dist.Normal(state["level"], sd) for name, sd in SDS.items()}

    return Markov(lambda key, theta: {"level": 0, "steps": 0}, step, observe, length=length)


DRIFT = Model(dist.Normal(0, SPREAD), drifting())
NEAR = np.array([1.2, 3.9, 4.1, np.nan, np.nan, 2.8, 4.4, 6.0, 7.9, 7.1, np.nan, np.nan])
SEEN = {"near": NEAR, "far": np.roll(NEAR, 1) + 0.3}
PAST = 11


def smoother(seen, length=LENGTH, push=0.0, spread=SPREAD):
    """The means and SDs of theta and each level given the data, and the log evidence."""
    times = np.arange(length)
    decay = np.tril(PULL ** np.subtract.outer(times, times).astype(float))
    loading = np.block([[spread, 0 * times], [spread * decay.sum(1, keepdims=True), decay]])
    mean = np.r_[0, decay @ (SEASON[:length] + push * (times >= PAST))]
    covariance = loading @ loading.T
    values, sds = np.concatenate([seen[name] for name in SDS]), np.repeat([*SDS.values()], LENGTH)
    index = np.tile(1 + np.arange(LENGTH), 2)[kept := ~np.isnan(values)]
    total = covariance[np.ix_(index, index)] + np.diag(sds[kept] ** 2)
    gain = covariance[:, index] @ np.linalg.inv(total)
    return (
        mean + gain @ (values[kept] - mean[index]),
        np.sqrt(np.diag(covariance - gain @ covariance[index])),
        stats.multivariate_normal(mean[index], total).logpdf(values[kept]),
    )


@functools.cache
def fitted():
    return pmc(0, DRIFT, SEEN)


def assert_evidence(result, expected):
    evidence = result.info["evidence"]
    assert evidence["se"] < 0.06
    within(abs(evidence["log"] - expected), 4 * evidence["se"])


def test_the_posterior_and_the_evidence_are_exact():
    result, (means, sds, evidence) = fitted(), smoother(SEEN)
    assert result.ess >= 1000
    assert result.epsilon == 0
    assert "particle filters" in str(result)
    assert_cdf(result, stats.norm(means[0], sds[0]).cdf)
    assert_evidence(result, evidence)


def test_paths_and_forecasts_are_those_of_a_smoother(tmp_path):
    paths = trajectories(1, DRIFT, SEEN, fitted(), length=LENGTH + 4, future=drifting(push=2.0))
    means, sds, _ = smoother(SEEN, LENGTH + 4, push=2.0)
    levels, far = paths.particles["state"]["level"], paths.particles["data"]["far"]
    for t in range(LENGTH + 4):
        assert_cdf(paths, stats.norm(means[t + 1], sds[t + 1]).cdf, levels[:, t])
        assert_cdf(paths, stats.norm(means[t + 1], np.hypot(sds[t + 1], 1)).cdf, far[:, t])
    assert len(np.unique(levels[:, 0])) > 0.99 * len(levels)
    assert (paths.particles["state"]["steps"] == 1 + np.arange(LENGTH + 4)).all()

    paths.save(tmp_path / "paths.npz")
    loaded = jaxabc.load(tmp_path / "paths.npz")
    np.testing.assert_array_equal(loaded.particles["state"]["level"], levels)
    assert loaded.summary() == paths.summary()
    pytest.importorskip("matplotlib")
    median = jaxabc.plots.band(paths, "state.level").get_lines()[0].get_ydata()
    np.testing.assert_allclose(median, means[1:], atol=0.4)


def test_a_covariate_that_runs_out_is_refused():
    with pytest.raises(ValueError, match="step reads entry 19 of an array of 16"):
        trajectories(1, DRIFT, SEEN, fitted(), length=20)
    with pytest.raises(ValueError, match="step reads entry 16"):
        pmc(0, Model(DRIFT.prior, drifting(length=17)), SEEN)


def test_misfit_names_the_row():
    clean = jaxabc.checks.misfit(0, DRIFT, SEEN, fitted())
    assert max(map(abs, clean.by_label.values())) < clean.limit
    spoilt = {**SEEN, "far": SEEN["far"] + 9 * (np.arange(LENGTH) == 7)}
    found = jaxabc.checks.misfit(0, DRIFT, spoilt, fitted())
    label, z = next(iter(found.by_label.items()))
    assert label == "far[7]"
    assert z > found.limit


@pytest.mark.slow
def test_models_are_compared_by_their_exact_evidence():
    models = {"vague": DRIFT, "none": Model(dist.Delta(0.0), DRIFT.simulator)}
    choice = jaxabc.model_choice(0, models, SEEN)
    logs = np.array([smoother(SEEN, spread=spread)[2] for spread in (SPREAD, 0)])
    expected = np.exp(logs[0] - logsumexp(logs))
    within(abs(choice.probabilities["vague"] - expected), 4 * choice.standard_errors["vague"])


def test_it_resumes_bit_for_bit_and_keeps_its_budget(tmp_path):
    path = tmp_path / "run.npz"
    with pytest.warns(jaxabc.JaxabcWarning, match="max_simulations"):
        short = pmc(0, DRIFT, SEEN, max_simulations=700, checkpoint=path)
    assert short.num_simulations <= 700
    assert "evidence" not in short.info
    assert_identical(pmc(0, DRIFT, SEEN, checkpoint=path), fitted())


@pytest.mark.slow
def test_a_sweep_filters_each_data_set():
    sets = [SEEN, {name: -x for name, x in SEEN.items()}]
    for seen, result in zip(sets, jaxabc.sweep(0, DRIFT, sets), strict=True):
        means, sds, evidence = smoother(seen)
        assert_cdf(result, stats.norm(means[0], sds[0]).cdf)
        assert_evidence(result, evidence)


def test_the_estimate_is_unbiased_for_small_filters_in_x64(x64):
    run = functools.partial(DRIFT.simulator.log_likelihood, theta=0.0, observed=SEEN, num_states=40)
    logs = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 20_000))
    ratios = np.exp(np.asarray(logs) - smoother(SEEN, spread=0)[2])
    assert logs.dtype == np.float64
    within(abs(ratios.mean() - 1), 4 * stats.sem(ratios))
    assert stats.sem(ratios) < 0.05


def test_the_past_stays_the_same_when_it_runs_for_longer():
    short, long = (drifting(length=n)(jax.random.key(3), 1.0)["far"] for n in (5, 9))
    np.testing.assert_allclose(short, long[:5], rtol=1e-6)


def deaths(key, alive, theta, t):
    return jaxabc.random.binomial(key, alive, theta)


DYING = Model(
    dist.Uniform(), Markov(lambda key, theta: 60, deaths, lambda alive, theta, t: alive, length=6)
)


@pytest.mark.slow
def test_whole_numbers_are_matched_exactly():
    alive = np.array([60, 47, 40, 29, 25, 17, 15])
    result = pmc(0, DYING, alive[1:])
    lived, died = alive[1:].sum(), alive[0] - alive[-1]
    assert_cdf(result, stats.beta(1 + lived, 1 + died).cdf)
    grid = np.linspace(0, 1, 2001)[1:-1]
    logs = sum(stats.binom.logpmf(b, a, grid) for a, b in itertools.pairwise(alive))
    assert_evidence(result, logsumexp(logs) - np.log(2000))


@pytest.mark.slow
def test_a_row_that_cannot_be_reached_is_named():
    with pytest.raises(SamplingError, match="lose all their particles.*row 3 of the data"):
        pmc(0, DYING, [47, 40, 29, 31, 17, 15], num_particles=100)


@pytest.mark.slow
def test_real_values_with_no_density_go_to_abc():
    walk = Markov(
        lambda key, theta: 0.0,
        lambda key, x, theta, t: theta + jax.random.normal(key),
        lambda x, theta, t: x,
        length=4,
    )
    model, seen = Model(dist.Normal(0, 1), walk), np.array([1.0, 2.0, 0.0, 1.0])
    result = pmc(0, model, seen)
    assert result.epsilon > 0
    assert_mean(result, result.particles, 0.8, slack=0.1 * 0.2**0.5)
    with pytest.raises(ValueError, match="real values with no distribution"):
        trajectories(0, model, seen, result)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step": lambda key, x, theta, t: {"level": x["level"]}}, "step must return a state like"),
        ({"step": lambda key, x, theta, t: jax.tree.map(jnp.atleast_1d, x)}, "step must return"),
        ({"init": lambda key, theta: None}, "init returned no state"),
        ({"observe": lambda x, theta, t: None}, "observe returned nothing"),
    ],
)
def test_a_mismatch_names_the_function(change, message):
    with pytest.raises(ValueError, match=message):
        pmc(0, Model(DRIFT.prior, dataclasses.replace(DRIFT.simulator, **change)), SEEN)


SYSTEMATIC = jax.jit(_systematic)


@given(
    st.lists(st.sampled_from([0.0, 1e-3, 0.3, 0.5, 1.0]), min_size=7, max_size=7),
    st.floats(2.0**-24, 1 - 2.0**-24, width=32),
    st.integers(0, 7),
)
def test_resampling_rounds_each_expected_count(weights, level, place):
    weights = np.insert(np.float32(weights), place, 1)
    counts = np.bincount(SYSTEMATIC(weights, np.float32(level)), minlength=8)
    assert len(counts) == 8
    assert (abs(counts - 8 * weights / weights.sum()) < 1 + 1e-5).all()
    assert not counts[weights == 0].any()


@pytest.mark.slow
def test_ricker_from_its_prior():
    shared("hidden/ricker")
    model, observed, truth = hidden.posed("ricker")
    result = pmc(0, model, observed)
    off, width, _ = hidden.problems.errors(result.particles, result.weights, truth)
    assert off < 4 * np.sqrt(1 / result.ess + 1 / 2000)
    assert 0.9 < width < 1.1


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_measles_of_consett():
    shared("hidden/consett")
    model, observed, _ = hidden.posed("consett")
    result = pmc(0, model, observed)
    assert abs(result.info["evidence"]["log"] + 114.1) < 0.2
    paths = trajectories(1, model, observed, result)
    totals = paths.derive(lambda path: {"total": path["state"]["H"].sum()}).summary()["total"]
    np.testing.assert_allclose(
        [totals[name] for name in ("2.5%", "median", "97.5%")], [2370, 5660, 13_700], rtol=0.2
    )
    peak = jnp.array([3.79, 0.058, 0.588])
    run = functools.partial(model.simulator.log_likelihood, num_states=5000)
    logs = jax.lax.map(
        lambda key: run(key, peak, observed), jax.random.split(jax.random.key(0), 20)
    )
    assert abs(logsumexp(logs) - np.log(20) + 104.27) < 4 * stats.sem(logs) + 0.05


def test_data_may_end_before_the_model_does():
    assert_identical(pmc(0, DRIFT, {name: x[:PAST] for name, x in SEEN.items()}), fitted())


@pytest.mark.slow
def test_two_devices_filter_and_sample_a_learned_likelihood():
    code = """
from tests.samplers.pmc.test_filtering import *
means, sds, evidence = smoother(SEEN)
assert "2" in fitted().info["device"]
assert_evidence(fitted(), evidence)
paths = trajectories(0, DRIFT, SEEN, jaxabc.infer(0, DRIFT, SEEN, max_simulations=2000))
assert_cdf(paths, stats.norm(means[4], sds[4]).cdf, paths.particles["state"]["level"][:, 3], 0.05)
"""
    finish(start_python("-c", code, JAX_NUM_CPU_DEVICES="2"))


@pytest.mark.parametrize("count", [1, 31, 32, 1000, 2**14])
def test_resampling_is_exact_across_blocks(count):
    weights = np.random.default_rng(count).choice(np.float32([0, 0.25, 1]), count)
    weights[-1] = 1
    counts = np.bincount(SYSTEMATIC(weights, np.float32(0.37)), minlength=count)
    assert (abs(counts - count * weights / weights.sum()) < 1.01).all()
    assert not counts[weights == 0].any()
