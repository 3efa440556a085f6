"""Each particle's own simulation, run again."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from benchmarks import influenza
from jaxabc.numerics import platforms
from tests.helpers import (
    NORMAL,
    assert_cdf,
    finish,
    mcmc,
    noisy,
    pmc,
    rejection,
    simulate,
    start_python,
    tempered_mcmc,
)

SAMPLERS = {
    "pmc": lambda: pmc(0, NORMAL, 1.0, epsilon=[2, 1, 0.5], recycle=True, min_ess=3000),
    "a cut": lambda: pmc(0, NORMAL, 1.0, epsilon=[2, 1]).cut(0.5),
    "sweep": lambda: jaxabc.sweep(0, NORMAL, [0.0, 1.0], epsilon=[2, 1], progress=False)[1],
    "rejection": lambda: rejection(0, NORMAL, 1.0),
    "table": lambda: rejection(5, NORMAL, 1.0, table=simulate(0, NORMAL, num_simulations=9999)),
    "mcmc": lambda: mcmc(0, NORMAL, 1.0, epsilon=1, num_steps=500),
    "tempered": lambda: tempered_mcmc(0, NORMAL, 1.0, epsilon_mean=1, num_steps=500).cut(1),
}


def again(key, theta):
    return {"x": noisy(key, theta)}


def assert_replays(result, function=again):
    replayed = result.replay(function)
    np.testing.assert_allclose(replayed.particles["x"], result.summaries[:, 0], atol=1e-5)
    np.testing.assert_array_equal(replayed.weights, result.weights)


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_simulator_gives_the_stored_summaries_also_from_a_file(name, tmp_path):
    (result := SAMPLERS[name]()).save(tmp_path / "a")
    for each in (result, jaxabc.load(tmp_path / "a"), jaxabc.load(tmp_path / "a", model=NORMAL)):
        assert_replays(each)


def test_after_resuming_and_from_a_saved_table(tmp_path):
    options = {"recycle": True, "checkpoint": tmp_path / "run"}
    pmc(0, NORMAL, 1.0, epsilon=[2, 1], **options)
    assert_replays(pmc(0, NORMAL, 1.0, epsilon=[2, 1, 0.5], **options))
    simulate(0, NORMAL, num_simulations=9999).save(tmp_path / "table")
    assert_replays(rejection(0, NORMAL, 1.0, table=jaxabc.load(tmp_path / "table")))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_accelerators_programs_and_other_keys():
    with platforms.forcing(platforms.ACCELERATOR):
        assert_replays(pmc(0, NORMAL, 1.0, epsilon=[2, 0.1], batch_size=512))
    assert_replays(pmc(jax.random.key(0, impl="rbg"), NORMAL, 1.0, epsilon=[2, 1]))


@pytest.mark.slow
def test_on_two_devices():
    code = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
from tests.result.test_replay import SAMPLERS, assert_replays
assert_replays(SAMPLERS["pmc"]())
print(jax.device_count())
"""
    assert finish(start_python("-c", code))[0].strip() == "2"


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_influenzas_eighth_day_is_that_of_a_particle_filter():
    result = pmc(0, influenza.model(7, summary=jnp.sqrt), influenza.IN_BED[:7])
    found = result.replay(lambda key, theta: {"day": influenza.outbreak(key, theta, 8)[7]})
    ends = np.quantile(found.sample(0, 20_000, smooth=False)["day"], [0.025, 0.975])
    exact = np.quantile(influenza.filtered([*influenza.IN_BED[:7], np.nan])[1], [0.025, 0.975])
    assert abs(ends - exact).max() < 25


def levels(key, drift, steps):
    return jnp.cumsum(drift + jax.vmap(lambda t: noisy(jax.random.fold_in(key, t), 0.0))(steps))


def test_hidden_states_and_a_forecast_are_those_of_a_kalman_filter(tmp_path):
    model = jaxabc.Model(
        dist.Normal(),
        lambda key, drift: levels(key, drift, jnp.arange(3)),
        noise=lambda x, theta: dist.Normal(x, 0.7),
    )
    observed = np.array([1.0, np.nan, 2.5])
    mean, covariance, step = np.zeros(2), np.diag([0.0, 1]), np.array([[1, 1], [0, 1]])
    pmc(0, model, observed, num_particles=4000).save(tmp_path / "a")
    result = jaxabc.load(tmp_path / "a", model=model)
    paths = result.replay(lambda key, drift: {"level": levels(key, drift, jnp.arange(25))})
    for t, seen in enumerate([*observed, np.nan, np.nan]):
        mean, covariance = step @ mean, step @ covariance @ step.T + np.diag([1, 0])
        if not np.isnan(seen):
            gain = covariance[0] / (covariance[0, 0] + 0.49)
            mean, covariance = (
                mean + gain * (seen - mean[0]),
                covariance - np.outer(gain, covariance[0]),
            )
        if t >= 2:
            exact = stats.norm(mean[0], covariance[0, 0] ** 0.5)
            assert_cdf(paths, exact.cdf, paths.particles["level"][:, t])
    assert "level[24]" in str(paths) and "and 19 more" in str(paths)
    line = jaxabc.plots.band(paths, "level", observed=observed).lines[0]
    assert line.get_ydata()[4] == paths.summary()["level[4]"]["median"]
    with pytest.raises(ValueError, match="no longer give"):
        other = dataclasses.replace(model, simulator=lambda k, t: -levels(k, t, jnp.arange(3)))
        jaxabc.load(tmp_path / "a", model=other).replay(again)


SCALE = 1.0


def test_a_changed_simulator_is_refused_also_with_gaps(monkeypatch):
    model = jaxabc.Model(dist.Normal(), lambda k, t: SCALE * noisy(k, jnp.full(2, t)))
    result = rejection(0, model, [np.nan, 1.0])
    assert_replays(result, lambda key, theta: {"x": noisy(key, jnp.full(2, theta))[1]})
    monkeypatch.setitem(globals(), "SCALE", 1.05)
    with pytest.raises(ValueError, match="no longer give"):
        result.replay(again)


def test_a_result_without_keys_says_what_to_do():
    result, theta = pmc(0, NORMAL, 1.0, epsilon=[2, 1]), np.random.default_rng(0).normal(size=999)
    imported = jaxabc.Table.from_arrays(NORMAL, theta, theta + theta[::-1])
    old = jaxabc.load(Path(__file__).parents[1] / "data" / "version1_result.abc")
    for keyless in (jaxabc.adjust(result), rejection(0, NORMAL, 0.0, table=imported), old):
        with pytest.raises(ValueError, match="no keys.*start=result"):
            keyless.replay(again)
    with pytest.raises(TypeError, match="dict of named"):
        result.replay(noisy)
    batched = jaxabc.numpy_simulator(lambda rng, t: t + rng.normal(size=t.shape), like=0.0)
    with pytest.raises(ValueError, match="python_simulator"):
        pmc(0, jaxabc.Model(dist.Normal(), batched), 0.0, epsilon=2).replay(again)


@pytest.mark.slow
def test_a_python_simulator_gets_each_calls_generator():
    simulator = jaxabc.python_simulator(lambda rng, t: t["a"] + rng.normal(), like=0.0)
    result = rejection(
        0, jaxabc.Model({"a": dist.Normal()}, simulator), 0.0, epsilon=1, num_simulations=200
    )
    assert_replays(result, lambda rng, theta: {"x": theta["a"] + rng.normal()})


def test_a_replay_in_another_precision_or_beyond_memory_is_refused():
    result = jaxabc.pmc(0, NORMAL, 1.0, epsilon=[2], progress=False)
    with jax.enable_x64(), pytest.raises(ValueError, match="simulated in float32"):
        result.replay(lambda key, theta: {"x": noisy(key, theta)})
    with pytest.raises(ValueError, match="replaying 1,000 particles"):
        result.replay(lambda key, theta: {"x": jnp.full(10**9, theta)})
