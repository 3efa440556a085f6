"""Compilation, batching, counters, memory and lowering for accelerators."""

import re

import jax
import jax.export
import jax.extend
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from jaxabc import algorithm, distances, kernels, popgen, summaries
from jaxabc.compiling.programs import Shared, forget
from jaxabc.engine import cost
from jaxabc.engine.accepting import Engine, Form, until_enough
from jaxabc.engine.problem import problem_of
from jaxabc.engine.support import Proposed
from jaxabc.numerics.keys import Purpose, as_seed, threefry
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.sizing import Work
from jaxabc.runtime.steps import Host
from jaxabc.runtime.streams import Stream
from tests.helpers import NORMAL, infer, mcmc, noisy, pmc, rejection


def test_nothing_recompiles_for_a_new_generation_key_tolerance_or_data(compilations):
    pmc(0, model := jaxabc.Model(dist.Normal(), noisy), 0.0, epsilon=[2, 1])
    pmc(0, model, 0.0)
    compilations.clear()
    pmc(1, model, 1.5, epsilon=[3, 2, 1, 0.4])
    pmc(2, model, np.float64(-1))
    assert compilations == []


@pytest.mark.slow
def test_refitting_a_learned_summary_compiles_nothing(compilations):
    learned = summaries.Neural(num_pilot=1000, num_steps=100, refit=True)
    model = jaxabc.Model(dist.Normal(), noisy, distance=learned)
    pmc(0, model, 0.0, max_generations=2)
    compilations.clear()
    assert len(pmc(1, model, 1.0, max_generations=4).generations) == 4
    # The network is the user's code, which each call traces afresh. Its training compiles once.
    longer = list(compilations)
    compilations.clear()
    pmc(1, model, 1.0, max_generations=2)
    assert compilations == longer


def test_the_batch_size_changes_nothing():
    model = jaxabc.Model(dist.Uniform(np.zeros(2), 2), noisy)
    # The first tolerance accepts whole batches, and 700 is no multiple of the pieces they move in.
    a, *others = (
        pmc(0, model, [0, 0], epsilon=[1e6, 1, 0.5], batch_size=size) for size in (97, 700, 4096)
    )
    for b in others:
        np.testing.assert_allclose(a.particles, b.particles, atol=1e-5)
        np.testing.assert_allclose(a.weights, b.weights, rtol=1e-4)


def test_counts_and_keys_stay_right_past_two_to_the_32():
    model = jaxabc.Model(dist.Normal(), lambda key, theta: jax.random.uniform(key, (3,)))
    seed = as_seed(0)
    driver = Driver(problem_of(model, seed.impl), 1, Work(1024, capacity=1024), 1024)
    stage = driver.stage(seed.stream(Purpose.TABLE), np.inf, np.zeros(3, "f"), (), None)
    rows = []
    for start in (0, 2**31 - 512, 2**32 - 512, 2**33 - 512):
        call = driver.advance(stage, Stream(simulations=start), Host(), lambda new: new, wanted=1)
        stream = call.then(call.engine.program(call.function, call.engine)(*call.arguments)).state
        assert stream.simulations == start + 1024 and stream.proposals == 1024
        np.testing.assert_array_equal(stream.draws.numbers, start + np.arange(1024))
        rows.append(stream.draws.summaries)
    assert len(np.unique(np.vstack(rows), axis=0)) == 4096


@pytest.mark.parametrize("size", [5, 97, 1024])
def test_the_loop_keeps_just_the_accepted_rows_in_their_order(size):
    flags = np.random.default_rng(size).random(4096) < np.repeat([0, 1, 0.02, 0.5], 1024)
    form = Form(1, 1, np.dtype("f"), has_callback=False, has_loops=False, small=True)
    engine = Engine(form, tuple(jax.devices()[:1]), size, capacity=4096)

    def batch(numbers):
        x = numbers[1].astype("f")
        # So many attempts pass 2**32 within a few simulations.
        proposed = Proposed(x[:, None], x, numbers[1].astype("i"), jnp.full(size, 2**30, "uint32"))
        return proposed, x[:, None], x, jnp.asarray(flags)[numbers[1]]

    found = jax.jit(lambda: until_enough(engine, batch, jnp.zeros(2, "uint32"), 4096, 4000))()
    assert found.simulations == 4000 and found.proposals.tolist() == [1000, 0]
    np.testing.assert_array_equal(found.draws.z[: found.accepted, 0], np.flatnonzero(flags[:4000]))


def test_a_generation_is_one_program(monkeypatch):
    names, call = [], Shared.__call__
    monkeypatch.setattr(Shared, "__call__", lambda *x: names.append(x[0]._name[0][0]) or call(*x))
    pmc(0, NORMAL, 0.0, epsilon=[2, 1, 0.5], num_particles=100)
    assert names == [algorithm.step] * 3


def test_the_hash_is_threefry():
    words = np.random.default_rng(0).integers(2**32, size=(4, 50), dtype=np.uint32)
    expected = jax.extend.random.threefry2x32_p.bind(*words)
    np.testing.assert_array_equal(threefry(*words), expected)


def test_the_batch_shrinks_when_memory_runs_out(monkeypatch):
    expected, call = pmc(0, NORMAL, 1.0, epsilon=[2, 1], batch_size=1024), Shared.__call__

    def small_device(program, *arguments):
        if program._name[0][1][0].batch_size > 1024:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(program, *arguments)

    monkeypatch.setattr(Shared, "__call__", small_device)
    with pytest.warns(jaxabc.JaxabcWarning, match="out of memory"):
        result = pmc(0, NORMAL, 1.0, epsilon=[2, 1], batch_size=4096)
    np.testing.assert_array_equal(result.particles, expected.particles)


def test_the_batch_follows_device_memory():
    class Card:
        platform, process_index = "gpu", 0

        def __init__(self, gib):
            self.memory_stats = lambda: {"bytes_limit": gib * 2**30}

    wide = cost.Cost(work=10**4, memory=10**5)
    small, large = (cost.auto_batch_size(wide, 4, [Card(gib)], 1000) for gib in (2, 64))
    assert large == 32 * small and small * wide.memory * 4 < 2**30


@pytest.fixture
def programs(monkeypatch):
    """Every program that is jitted and then called on real arrays, with its arguments."""
    jit, calls = jax.jit, {}

    class Spy:
        def __init__(self, *args, **options):
            self.program = jit(*args, **options)

        def __getattr__(self, name):
            return getattr(self.program, name)

        def __call__(self, *args):
            if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(args)):
                calls[self.program] = args
            return self.program(*args)

    monkeypatch.setattr(jax, "jit", Spy)
    forget()
    yield calls
    forget()


def check_lowering(program, *args):
    text = jax.export.export(program, platforms=("cuda", "tpu"))(*args).mlir_module()
    assert "callback" not in re.sub(r"loc\(.*", "", text) and not re.search(r"[x<]f64>", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
    return len(products)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_program_lowers_for_cuda_and_tpu(programs):
    def model(distance=None):
        return jaxabc.Model(dist.Uniform(np.zeros(2), 2), noisy, distance=distance)

    options, plain = {"num_particles": 100, "max_generations": 2}, model()
    pmc(0, model(distances.Mahalanobis()), [1, 1], kernel=kernels.FullCovariance(), **options)
    pmc(0, plain, [1, 1], kernel=kernels.Truncated(), **options)
    pmc(0, plain, [1, 1], kernel=kernels.Defensive(kernels.NearestNeighbours()), **options)
    rejection(0, plain, [1, 1], num_simulations=1000)
    mcmc(0, plain, [1, 1], epsilon=2, num_steps=1000)
    infer(0, plain, [1, 1], max_simulations=1000)
    assert len(programs) >= 15
    assert sum(check_lowering(program, *args) for program, args in list(programs.items())) > 10


@pytest.mark.parametrize("mutation", [None, popgen.Mutation()], ids=["stepwise", "generalised"])
def test_the_coalescent_lowers_for_cuda_and_tpu(mutation):
    problem = problem_of(popgen.divergence_model(mutation=mutation), "threefry2x32")
    words, z = np.ones((4, 2), np.uint32), jnp.ones((4, problem.layout.width))
    assert check_lowering(jax.jit(jax.vmap(problem.simulation.summarise)), words, z) == 0
