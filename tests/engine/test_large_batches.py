"""A GPU's sizes and failures, on a CPU."""

from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from jaxabc.compiling.programs import Shared
from jaxabc.engine import hardware
from jaxabc.experiments import known
from jaxabc.inference.proposal import SLOTS
from jaxabc.model.priors import prior_of
from jaxabc.numerics import platforms
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.gaussians import Mixture
from jaxabc.runtime import sizing
from tests.helpers import FLAT, NORMAL, assert_identical, finish, mcmc, noisy, pmc, start_python

HUGE = 2**20


@pytest.fixture
def gpu_sizing(monkeypatch):
    monkeypatch.setattr(sizing, "auto_batch_size", lambda *_: HUGE)


def test_the_surplus_follows_the_particles():
    options = {"epsilon": [1, 0.1, 0.01], "num_particles": 500}
    usual, large = (pmc(0, FLAT, 0.0, batch_size=size, **options) for size in (None, HUGE))
    np.testing.assert_allclose(large.particles, usual.particles, atol=1e-5)
    assert large.num_simulations < 1.2 * usual.num_simulations


@pytest.mark.slow
def test_a_budget_goes_as_far():
    for budget in (100_000, 5_000_000):
        options = {"max_simulations": budget, "num_particles": 300, "min_epsilon": 1e-9}
        with pytest.warns(jaxabc.JaxabcWarning, match="max_simulations"):
            usual, large = (pmc(0, FLAT, 0.0, batch_size=n, **options) for n in (512, HUGE))
        assert len(large.generations) == len(usual.generations)
        assert 0.95 * budget < large.num_simulations <= budget


def test_the_chains_keep_their_starting_budget(gpu_sizing):
    with pytest.raises(jaxabc.SamplingError, match=r"max_start_simulations: (4,9\d\d|5,000) "):
        mcmc(0, NORMAL, 0.0, epsilon=1e-9, max_start_simulations=5000)


@pytest.mark.slow
@pytest.mark.exhaustive  # the fault that it guards against needs a billion draws
def test_a_rare_constraint_at_any_batch_size():
    model = jaxabc.Model(dist.Uniform(0.0, 1.0), noisy, constraint=lambda t: t < 1 / 1500)
    table = jaxabc.simulate(0, model, num_simulations=HUGE, batch_size=HUGE, progress=False)
    assert abs(table.particles.mean() * 3000 - 1) < 4.4 / (3 * HUGE) ** 0.5 + 1e-3


@pytest.mark.slow
def test_weights_and_chains_survive_a_lack_of_memory(monkeypatch):
    model, call = jaxabc.Model(dist.Normal(), noisy), Shared.__call__
    runs = [
        lambda: pmc(0, model, 1.0, epsilon=[2, 1], num_particles=200),
        lambda: mcmc(0, model, 1.0, epsilon=1, num_steps=1500),
    ]
    expected = [run() for run in runs]

    def small_device(program, *arguments):
        engine, *chains = program._name[0][1]
        if engine.block > 100 or any(x.lanes > 8 for x in chains):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(program, *arguments)

    monkeypatch.setattr(Shared, "__call__", small_device)
    for run, before in zip(runs, expected):
        with pytest.warns(jaxabc.JaxabcWarning, match="out of memory"):
            after = run()
        np.testing.assert_allclose(after.particles, before.particles, atol=1e-5)
        np.testing.assert_allclose(after.weights, before.weights, rtol=1e-5)


@pytest.mark.slow
def test_a_requested_device_is_used_under_another_default():
    code = """
from types import SimpleNamespace

import jax
from jaxabc.engine import devices
first, second = jax.devices()
with jax.default_device(second):
    assert devices.choose(None, False) == (second,)
    assert devices.compile_on((first,), lambda x: x + 1, None)(1).devices() == {first}
print("placed")
"""
    assert finish(start_python("-c", code, JAX_NUM_CPU_DEVICES="2"))[0] == "placed\n"


def test_a_run_names_its_device_and_warns_of_an_idle_gpu(monkeypatch):
    monkeypatch.setattr(hardware, "has_nvidia_gpu", lambda: True)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    hardware.warn_of_idle_gpu.cache_clear()
    with pytest.warns(jaxabc.JaxabcWarning, match="NVIDIA GPU"):
        first = pmc(0, NORMAL, 1.0, epsilon=[2, 1])
    assert "on CPU" in str(first)
    assert_identical(first, pmc(0, NORMAL, 1.0, epsilon=[2, 1]))  # and no second warning


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior", [dist.Normal(), dist.Uniform(np.zeros(12), 1)], ids=["normal", "mostly outside a box"]
)
def test_an_accelerators_programs_give_the_same_sample(prior):
    def run():
        model, observed = jaxabc.Model(prior, noisy), np.ones(prior.shape())
        return pmc(0, model, observed, epsilon=[9, 4], num_particles=300)

    usual = run()
    with platforms.forcing(platforms.ACCELERATOR):
        other = run()
    np.testing.assert_allclose(other.particles, usual.particles, atol=1e-5)
    np.testing.assert_allclose(other.weights, usual.weights, rtol=1e-3)


@pytest.mark.slow
def test_an_accelerators_proposal_density_and_mutations_are_the_same():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(400, 2)) + 6 * (rng.random((400, 1)) < 0.5)
    mixture = fit_mixture(rng, u, np.ones(400)).padded(SLOTS)

    def run():
        model = jaxabc.popgen.divergence_model(mutation=jaxabc.popgen.Mutation())
        theta = prior_of(model).to_theta(prior_of(model).draw(np.random.default_rng(0), 1)[0][0])
        data = jax.jit(jax.vmap(model.simulator, (0, None)))(
            jax.random.split(jax.random.key(0), 4), theta
        )
        return jax.jit(Mixture.traced_log_density)(mixture, u), *jax.tree.leaves(data)

    usual = run()
    with platforms.forcing(platforms.ACCELERATOR):
        for other, own in zip(run(), usual, strict=True):
            np.testing.assert_allclose(other, own, rtol=1e-5)


def test_a_gpu_machines_cpu_gets_a_cpus_programs(monkeypatch):
    local, gpu = jax.local_devices, SimpleNamespace(platform="gpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend: local() if backend else [gpu])
    assert not platforms.tuning().is_cpu
    for cpu in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(cpu):
            assert platforms.tuning().is_cpu


@pytest.mark.slow
def test_a_run_with_no_options_fills_a_large_device_and_resumes_on_a_small_one(tmp_path):
    case, path = known.CASES["pmc: no options"](), tmp_path / "run.abc"
    with platforms.forcing(platforms.ACCELERATOR):
        jaxabc.pmc(0, case.model, case.observed, max_generations=1, checkpoint=path)
    result = jaxabc.pmc(0, case.model, case.observed, checkpoint=path)
    assert min(generation.num_simulations for generation in result.generations[:2]) > 10**5
    assert result.ess > 5000
    assert case.error(result) < 1
