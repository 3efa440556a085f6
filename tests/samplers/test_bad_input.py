"""Bad arguments fail early and clearly; awkward models do not hang or turn to NaN."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxabc
from jaxabc import distances
from tests.helpers import (
    FLAT,
    NORMAL,
    assert_cdf,
    assert_identical,
    mcmc,
    noisy,
    noisy_target,
    pmc,
    rejection,
    tempered_mcmc,
)

SAMPLERS = {
    "pmc": lambda model, observed: pmc(0, model, observed, epsilon=[2, 0.5]),
    "rejection": lambda model, observed: rejection(0, model, observed, epsilon=0.5),
    "mcmc": lambda model, observed: mcmc(0, model, observed, epsilon=0.5, num_steps=4000),
}
every_sampler = pytest.mark.parametrize("run", SAMPLERS.values(), ids=SAMPLERS)
PAIR = jaxabc.Model(dist.Normal(np.zeros(2), 1), noisy)


@pytest.mark.parametrize(
    ("sampler", "options", "message"),
    [
        (pmc, {"epsilon": [1, 2]}, "must not increase"),
        (pmc, {"epsilon": []}, "empty"),
        (pmc, {"epsilon": [1, float("nan")]}, "NaN"),
        (pmc, {"epsilon": -1}, "negative"),
        (pmc, {"epsilon": jaxabc.schedules.Budgeted()}, "max_simulations"),
        (pmc, {"num_particles": 1}, "num_particles"),
        (pmc, {"num_particles": 10.5}, "whole number"),
        (pmc, {"num_particles": 10**12}, "memory"),
        (pmc, {"batch_size": 10**13}, "memory"),
        (pmc, {"kernel": jaxabc.kernels.Componentwise}, "instance"),
        (pmc, {"kernel": jaxabc.kernels.Componentwise({"other": 1})}, "scale"),
        (pmc, {"stop": 0.1}, "rules"),
        (pmc, {"devices": 99}, "JAX sees"),
        (rejection, {"epsilon": 1, "quantile": 0.1}, "not both"),
        (rejection, {"quantile": 2}, "between 0 and 1"),
        (rejection, {"num_simulations": 10**15}, "memory"),
        (mcmc, {"epsilon": 1, "walk": "log_normal"}, "positive"),
        (mcmc, {"epsilon": 1, "burn_in": 10**6}, "burn_in"),
        (mcmc, {"epsilon": 1, "scale": 0}, "scale"),
        (tempered_mcmc, {"epsilon_mean": 0}, "positive"),
    ],
)
def test_bad_options_fail_before_any_simulation(sampler, options, message):
    def never(rng, theta):
        raise AssertionError("a simulation ran")

    model = jaxabc.Model(dist.Normal(), jaxabc.numpy_simulator(never, like=0.0))
    with pytest.raises((ValueError, TypeError), match=message):
        sampler(0, model, 0.0, **options)


@every_sampler
@pytest.mark.parametrize(
    ("changes", "observed", "message"),
    [
        ({}, [0, np.inf], "infinity"),
        ({}, [0, 1, 2], "shape"),
        ({}, "text", "numbers"),
        ({"summary": jnp.cumsum}, [0, 1, 2], "shape"),
        ({"summary": jnp.log}, [0, 1], "NaN or infinite"),
        ({"distance": lambda s, t: s - t}, [0, 1], "scalar"),
        ({"constraint": lambda t: t > 0}, [0, 1], "one boolean"),
        ({"simulator": lambda k, t: np.exp(t)}, [0, 1], "numpy_simulator"),
        ({"simulator": lambda k, t: t if t[0] > 0 else -t}, [0, 1], "numpy_simulator"),
        ({"simulator": lambda k, t: t + np.random.normal()}, [0, 1], "numpy_simulator"),
        ({"simulator": lambda k, t: None}, [0, 1], "return"),
        ({"prior": dist.Uniform(np.full(2, 1e6), 1e6 + 1)}, [0, 1], "x64"),
    ],
)
def test_bad_models_and_data(run, changes, observed, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(dataclasses.replace(PAIR, **changes), observed)


HALF_BROKEN = jaxabc.Model(
    FLAT.prior, lambda k, t: jnp.where(t < 0, jnp.where(t < -1, jnp.nan, jnp.inf), noisy(k, t))
)


@every_sampler
def test_failed_simulations_are_rejected_counted_and_reported_once(run):
    with pytest.warns(jaxabc.JaxabcWarning, match="NaN or infinity") as caught:
        result = run(HALF_BROKEN, 0.0)
    assert len(caught) == 1 and f"{result.num_invalid:,}" in str(caught[0].message)
    assert result.num_invalid > 0.1 * result.num_simulations
    assert_cdf(result, noisy_target(stats.uniform(0, 10), 0, 0.5))


@every_sampler
def test_a_simulator_that_always_fails(run):
    with pytest.raises(jaxabc.SamplingError, match="all .* NaN"):
        run(jaxabc.Model(dist.Normal(), lambda k, t: noisy(k, t) * jnp.nan), 0.0)


def test_a_summary_that_never_varies():
    model = jaxabc.Model(
        NORMAL.prior, lambda k, t: jnp.array([noisy(k, t), 7]), distance=distances.Scaled()
    )
    with pytest.warns(jaxabc.JaxabcWarning, match="never varied"):
        result = pmc(0, model, [2, 7], epsilon=[1, 0.05])
    assert_cdf(result, stats.norm(1, 0.5**0.5).cdf)


def test_too_few_particles_give_finite_weights_and_a_warning():
    model = jaxabc.Model(dist.Normal(np.zeros(8), 1), noisy)
    with pytest.warns(jaxabc.JaxabcWarning, match="ESS"):
        result = pmc(0, model, np.zeros(8), num_particles=10, max_generations=6)
    assert result.weights.sum() == pytest.approx(1)


def test_a_tolerance_below_the_resolution_points_to_x64():
    with pytest.warns(jaxabc.JaxabcWarning, match="x64"):
        pmc(0, jaxabc.Model(dist.Normal(1e5, 1), noisy), 1e5, epsilon=[1, 1e-4], num_particles=100)


def test_everyday_containers_and_keys():
    expected = pmc(jax.random.key(7), PAIR, jnp.array([0.5, 1.0]), epsilon=[2, 1])
    forms = [
        [0.5, 1],
        (0.5, 1),
        np.array([0.5, 1]),
        pd.Series([0.5, 1]),
        pd.DataFrame({"x": [0.5, 1]}),
    ]
    for observed, key in zip(forms, [7, np.int64(7), jax.random.PRNGKey(7), 7, 7]):
        assert_identical(pmc(key, PAIR, observed, epsilon=[2, 1]), expected)


@pytest.mark.slow
def test_wide_output_is_kept_for_the_last_generation_alone(tmp_path):
    model = jaxabc.Model(NORMAL.prior, lambda k, t: noisy(k, t) + jnp.zeros(10_000))
    result = pmc(0, model, np.zeros(10_000), num_particles=100, epsilon=np.linspace(200, 100, 30))
    result.save(tmp_path / "wide")
    assert len(result.generations) == 30
    assert (tmp_path / "wide").stat().st_size < 1.1 * 100 * 10_000 * 4
