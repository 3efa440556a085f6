"""A cell that is edited and run again: what is compiled, and that the answer is the new one."""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxabc
from jaxabc.compiling import programs
from jaxabc.compiling.staging import stage
from tests.helpers import assert_cdf, assert_identical, mcmc, noisy, pmc, rejection, simulate

SAMPLERS = {
    "pmc": lambda model, x: pmc(0, model, x, epsilon=[9, 6], num_particles=300),
    "rejection": lambda model, x: rejection(0, model, x, num_simulations=20_000),
    "mcmc": lambda model, x: mcmc(0, model, x, epsilon=4, num_steps=3000),
    "simulate": lambda model, x: simulate(0, model, num_simulations=500),
    "step": lambda model, x: jaxabc.step(model, jaxabc.init(0, model, x, epsilon=9)[0], 6)[0],
}


def regression(bound, sd, covariates):
    def simulator(key, theta):
        def step(level, row):
            return 0.9 * sd * level + row * theta, level

        levels = jax.lax.scan(step, 0.0, covariates)[1]
        return levels + sd * jax.random.normal(key, (3,))

    return jaxabc.Model(dist.Uniform(-bound, bound), simulator, lambda x: x / (1 + sd))


@pytest.mark.parametrize("name", SAMPLERS)
def test_other_constants_compile_nothing_and_count(name, compilations):
    run, data = SAMPLERS[name], np.zeros(3)
    first = run(regression(3.0, 0.5, np.arange(3.0)), data)
    compilations.clear()
    other = run(regression(0.5, 0.7, np.arange(3.0) / 2), data + 0.1)
    again = run(regression(3.0, 0.5, np.arange(3.0)), data)
    assert compilations == []
    assert (
        np.abs(np.asarray(other.particles)).max() <= 0.5 < np.abs(np.asarray(first.particles)).max()
    )
    np.testing.assert_array_equal(again.particles, first.particles)


def test_an_edit_compiles_one_program(compilations):
    pmc(0, jaxabc.Model(dist.Normal(), noisy), 0.0, epsilon=[2, 1])
    compilations.clear()
    pmc(0, jaxabc.Model(dist.Normal(), lambda k, t: jnp.arcsinh(noisy(k, t))), 0.0, epsilon=[2, 1])
    assert len(compilations) == 1


def test_other_data_under_known_noise_compile_nothing(compilations):
    def model(sd):
        return jaxabc.Model(dist.Normal(), lambda k, t: t, noise=lambda x, t: dist.Normal(x, sd))

    pmc(0, model(1.0), 2.0)
    compilations.clear()
    assert_cdf(pmc(0, model(0.5), -1.0), stats.norm(-0.8, 0.2**0.5).cdf)
    assert compilations == []


SHIFT, TABLE, SETTINGS = 0.0, np.zeros(2), types.SimpleNamespace(shift=0.0)


@jax.jit
def jitted(x):
    return x + SHIFT


def body(_, x):
    return x + SHIFT / 2


class Simulator:
    def __call__(self, key, theta):
        return theta + SETTINGS.shift


READERS = {
    "a global": lambda key, theta: theta + SHIFT,
    "an array changed in place": lambda key, theta: theta + TABLE[1],
    "an attribute": Simulator(),
    "a jitted helper": lambda key, theta: jitted(theta),
    "a loop's body": lambda key, theta: jax.lax.fori_loop(0, 2, body, theta),
    "a partial": functools.partial(lambda table, key, theta: theta + table[1], TABLE),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_reused_model_reads_what_has_changed(reader, monkeypatch):
    model = jaxabc.Model(dist.Normal(), READERS[reader])
    for shift in (0.0, 5.0, -3.0):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        TABLE[1] = SETTINGS.shift = shift
        table = simulate(0, model, num_simulations=100)
        np.testing.assert_allclose(table.summaries[:, 0] - table.particles, shift, atol=1e-5)


def test_a_reused_prior_summary_and_distance_read_their_globals(monkeypatch):
    def prior():
        numpyro.sample("x", dist.Uniform(SHIFT, SHIFT + 1))

    def distance(a, b):
        return abs(a - b).sum() + SHIFT

    model = jaxabc.Model(prior, lambda k, t: t["x"], lambda x: x - SHIFT, distance)
    for shift in (1.0, 4.0):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        result = rejection(0, model, shift + 0.5, epsilon=shift + 0.1, num_simulations=2000)
        assert 0.09 < abs(result.particles["x"] - shift - 0.5).max() < 0.1001


def test_the_cache_is_bounded_and_its_loss_changes_no_bit(monkeypatch):
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    monkeypatch.setattr(programs, "MAX_PROGRAMS", 1)
    model = jaxabc.Model(dist.Normal(), noisy)
    first = pmc(0, model, 1.0, epsilon=[2, 1])
    simulate(0, model, num_simulations=100)
    assert len(programs._programs) == 1
    assert_identical(first, pmc(0, dataclasses.replace(model), 1.0, epsilon=[2, 1]))


@settings(max_examples=15)
@given(st.floats(0.125, 2), st.integers(1, 5), st.booleans())
def test_a_staged_function_is_the_function(rate, turns, flag):
    def function(x):
        y = jax.lax.while_loop(lambda y: y < 10 * rate, lambda y: y + rate, x)
        y = jax.lax.cond(x > rate, lambda: y * rate, lambda: y**2 - turns)
        return {"y": y, "picked": jnp.arange(6.0)[turns], "flag": jnp.where(flag, x, -x)}

    x = np.float32(0.75)
    staged = stage(function, x)
    found, expected = programs.shared(lambda own, x: own(x))(staged, x), jax.jit(function)(x)
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-6), found, expected
    )
