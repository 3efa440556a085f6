"""Many data sets at once: each gets what `pmc` would give it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc import kernels, schedules
from jaxabc.compiling.programs import Shared
from jaxabc.numerics import platforms
from jaxabc.numerics.keys import as_seed
from jaxabc.runtime import loop
from tests.helpers import (
    FLAT,
    NORMAL,
    assert_cdf,
    assert_identical,
    finish,
    noisy,
    noisy_target,
    pmc,
    start_python,
)

sweep = functools.partial(jaxabc.sweep, progress=False)
DATA = [-2.0, 0.3, 1.0, 2.5]


def assert_as_alone(results, models, data, **options):
    for index, (result, model, observed) in enumerate(zip(results, models, data, strict=True)):
        alone = pmc(as_seed(0).child(index + 1), model, observed, **options)
        assert result.stop_reason.split(":")[0] == alone.stop_reason.split(":")[0]
        assert len(result.generations) == len(alone.generations)
        np.testing.assert_allclose(result.particles, alone.particles, atol=1e-4)
        np.testing.assert_allclose(result.weights, alone.weights, rtol=2e-3)


def test_more_data_sets_than_run_at_once_have_their_exact_posteriors():
    data = np.linspace(-2, 2, 40)
    for observed, result in zip(data, sweep(0, NORMAL, data, epsilon=[2, 1, 0.3]), strict=True):
        assert_cdf(result, noisy_target(stats.norm(), observed, 0.3))


@pytest.mark.parametrize(
    "options",
    [
        {"min_epsilon": 0.3},
        {"epsilon": [2, 0.5], "min_ess": 1500, "recycle": True},
        {"max_generations": 3, "max_simulations": 40_000},
    ],
    ids=["own tolerances", "growth", "budget"],
)
def test_each_run_is_that_of_pmc(options):
    assert_as_alone(sweep(0, NORMAL, DATA, **options), [NORMAL] * 4, DATA, **options)


def test_a_budget_is_spent_and_never_passed():
    options = {"epsilon": schedules.Budgeted(), "max_simulations": 20_000}
    assert all(19_000 < r.num_simulations <= 20_000 for r in sweep(0, NORMAL, DATA, **options))


def test_models_may_differ_in_constants_and_data_in_gaps():
    def model(bound, x):
        return jaxabc.Model(dist.Uniform(-bound, bound), lambda k, t: noisy(k, t * x))

    models = [model(0.5, np.ones(2)), model(3.0, np.array([1.0, -2])), model(2.0, np.ones(2))]
    data = [np.ones(2), np.array([1.0, -1]), np.array([1.0, np.nan])]
    assert_as_alone(sweep(0, models, data, epsilon=[3, 1]), models, data, epsilon=[3, 1])


def test_known_noise():
    model = jaxabc.Model(dist.Normal(), lambda k, t: t, noise=lambda x, t: dist.Normal(x, 0.5))
    for observed, result in zip(DATA, sweep(0, model, DATA)):
        assert_cdf(result, stats.norm(0.8 * observed, 0.2**0.5).cdf)


def test_a_simulator_on_the_host():
    simulator = jaxabc.numpy_simulator(lambda rng, t: t + rng.normal(size=t.shape), like=0.0)
    model = jaxabc.Model(dist.Normal(), simulator)
    assert_as_alone(sweep(0, model, DATA, epsilon=[2, 1]), [model] * 4, DATA, epsilon=[2, 1])


def test_one_that_fails_does_not_lose_the_others():
    options = {"epsilon": [2, 0.5], "max_simulations": 100_000}
    with pytest.warns(jaxabc.JaxabcWarning) as said:
        good, lost, short = sweep(0, FLAT, [0.0, 1e3, 12.0], **options)
    assert lost is None and good.epsilon == 0.5 and not good.info["warnings"]
    assert "1 of 3 data sets (at 1) failed" in str(said[0].message)
    assert "(at 2) warned" in str(said[1].message)
    assert short.epsilon == 2 and "max_simulations" in short.info["warnings"][0]
    with pytest.raises(jaxabc.SamplingError, match="all 2 data sets failed.*max_simulations"):
        sweep(0, FLAT, [1e3, 1e4], **options)


def test_it_resumes_after_ctrl_c_and_refuses_other_data(tmp_path, monkeypatch):
    options, serve, calls = (
        {"epsilon": [2, 0.5, 0.1], "checkpoint": tmp_path / "a"},
        loop.on_device,
        [],
    )

    def counted(*arguments):
        calls.append(0)
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return serve(*arguments)

    monkeypatch.setattr(loop, "on_device", counted)
    stop_at = 0
    whole = sweep(0, NORMAL, DATA, epsilon=options["epsilon"])
    stop_at = 2 * len(calls) - 1
    with pytest.warns(jaxabc.JaxabcWarning, match="Ctrl-C"):
        assert any(r.epsilon > 0.1 for r in sweep(0, NORMAL, DATA, **options))
    for resumed, expected in zip(sweep(0, NORMAL, DATA, **options), whole):
        assert_identical(resumed, expected)
    calls.clear()
    assert_identical(sweep(0, NORMAL, DATA, **options)[3], whole[3])
    assert not calls
    with pytest.raises(ValueError, match="data set at 1, .*observed data differ"):
        sweep(0, NORMAL, [-2.0, 0.4], **options)
    with pytest.raises(ValueError, match="that of a sweep"):
        pmc(0, NORMAL, 0.0, **options)
    with pytest.raises(ValueError, match="sweep"):
        jaxabc.load(tmp_path / "a")


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="jaxabc.sweep"):
        jax.vmap(lambda x: pmc(0, NORMAL, x).weights)(jnp.zeros(3))
    with pytest.raises(TypeError, match="jaxabc.sweep"):
        jax.vmap(lambda key: pmc(key, NORMAL, 0.0).weights)(jax.random.split(jax.random.key(0)))
    with pytest.raises(TypeError, match="list of data sets"):
        sweep(0, NORMAL, {"x": np.zeros(3)})
    with pytest.raises(TypeError, match="no 'particles'"):
        sweep(0, NORMAL, DATA, particles=10)
    with pytest.raises(ValueError, match="2 models for 4"):
        sweep(0, [NORMAL] * 2, DATA)
    with pytest.raises(ValueError, match="data set at 1, .*shape"):
        sweep(0, NORMAL, [0.0, np.zeros(3)])


@pytest.mark.slow
def test_an_accelerators_programs_give_the_same():
    def walk(key, theta):  # lanes take different numbers of turns
        def step(state):
            return state[0] + 1, state[1] + jax.random.exponential(
                jax.random.fold_in(key, state[0])
            )

        return jax.lax.while_loop(lambda s: s[1] < theta, step, (0, 0.0))[1]

    model, data = jaxabc.Model(dist.Uniform(1.0, 5.0), walk), [2.0, 3.0, 5.0]
    for kernel in (None, kernels.GaussianMixture()):
        options = {"epsilon": [2, 1], "num_particles": 300, "kernel": kernel}
        with platforms.forcing(platforms.ACCELERATOR):
            results = sweep(0, model, data, **options)
        assert_as_alone(results, [model] * 3, data, **options)


@pytest.mark.slow
def test_several_devices_give_the_same():
    code = """
from tests.samplers.pmc.test_sweep import *
results = sweep(0, FLAT, DATA[:3], min_epsilon=1)
assert "2" in results[0].info["device"]
assert_as_alone(results, [FLAT] * 3, DATA[:3], min_epsilon=1, devices=1)
print("the same")
"""
    assert finish(start_python("-c", code, JAX_NUM_CPU_DEVICES="2"))[0] == "the same\n"


def test_the_clock_ends_a_sweep_that_is_too_long_to_set_up():
    with pytest.warns(jaxabc.JaxabcWarning, match="failed|warned"):
        results = sweep(0, NORMAL, np.zeros(10**6), epsilon=[2], max_seconds=2)
    assert len(results) == 10**6 and results[-1] is None


@pytest.mark.filterwarnings("ignore:the device ran out of memory")
def test_finished_results_outlive_a_lack_of_memory(monkeypatch):
    call = Shared.__call__

    def full_for_one(program, *arguments):
        if np.any(getattr(arguments[0], "observed", 0) == 2):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(program, *arguments)

    monkeypatch.setattr(Shared, "__call__", full_for_one)
    with pytest.warns(jaxabc.JaxabcWarning, match=r"1 of 3 data sets \(at 1\) failed.*memory"):
        first, failed, last = jaxabc.sweep(0, NORMAL, [1.0, 2.0, 0.0], epsilon=[2, 1], batch_size=4)
    assert failed is None
    assert first.epsilon == last.epsilon == 1
