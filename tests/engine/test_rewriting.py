"""A rewritten simulator gives what the user's own gives."""

import inspect
import logging

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from jaxabc.engine import cost
from jaxabc.engine.rewriting import _known_threefry, _same_bits, faster
from tests.helpers import simulate


def walk(key, length):
    def step(state):
        key, position, count = state
        key, own = jax.random.split(key)
        return key, position + jax.random.randint(own, (), -1, 3), count + 1

    return jnp.array(jax.lax.while_loop(lambda s: s[1] < length, step, (key, 0, 0))[1:])


def walks_in_a_scan(key, length):
    return jax.lax.scan(lambda n, k: (walk(k, n)[0], n), length, jax.random.split(key, 3))[1]


def walks_side_by_side(key, length):
    return jax.vmap(walk, (0, None))(jax.random.split(key, 2), length)


def scalars(key, length):
    first, second = jax.random.split(jax.random.fold_in(key, 7))
    return jax.random.bits(first, (2,)) ^ jax.random.bits(second)


def with_a_callback(key, length):
    def step(n):
        return jax.pure_callback(lambda n: n + np.int32(9), n, n, vmap_method="expand_dims")

    return jax.lax.while_loop(lambda n: n < length, step, jnp.int32(0))


@pytest.mark.parametrize(
    "simulator", [walk, walks_in_a_scan, walks_side_by_side, scalars, with_a_callback]
)
def test_the_same_bits(simulator, caplog):
    caplog.set_level(logging.INFO, "jaxabc")
    keys = jax.random.split(jax.random.key(0), 1500)
    lengths = np.random.default_rng(0).geometric(0.05, 1500).astype(np.int32) - 1
    program = jax.make_jaxpr(simulator)(keys[0], lengths[0])
    assert cost.estimate(program).refills == (simulator in (walk, walks_in_a_scan))
    rewritten = jax.jit(jax.vmap(faster(program)))(keys, lengths)[0]
    np.testing.assert_array_equal(rewritten, jax.jit(jax.vmap(simulator))(keys, lengths))
    assert "runs as written" not in caplog.text
    # Rewritten, the draws in loops and those of a few scalars no longer go through JAX's Threefry.
    if simulator is not with_a_callback:
        assert "random_bits" in str(program)
        assert "random_bits" not in str(jax.make_jaxpr(jax.vmap(faster(program)))(keys, lengths))


@pytest.mark.slow
def test_slow_draws_are_mentioned_once(caplog):
    cost._advise.cache_clear()
    for module, expected in [(jaxabc.random, 0), (jax.random, 1)]:
        model = jaxabc.Model(dist.Exponential(), lambda k, t, m=module: m.poisson(k, t, (50,)))
        with caplog.at_level(logging.WARNING, "jaxabc"):
            for key in (0, 1):
                simulate(key, model, num_simulations=2048)
        assert caplog.text.count("jaxabc.random") == expected


def test_what_the_rewriter_does_not_know_runs_as_written(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "jaxabc")

    def broken(*arguments):
        raise NotImplementedError

    keys, lengths = jax.random.split(jax.random.key(0), 600), np.arange(600, dtype=np.int32) % 7
    program, expected = jax.make_jaxpr(walk)(keys[0], lengths[0]), jax.vmap(walk)(keys, lengths)
    for place in ("rewriting._threefry_draw", "refilling._choose"):
        with monkeypatch.context() as patch:
            patch.setattr(f"jaxabc.engine.{place}", broken)
            found = jax.jit(jax.vmap(faster(program)))(keys, lengths)[0]
        np.testing.assert_array_equal(found, expected)
        assert "runs as written" in caplog.text
        caplog.clear()


@pytest.mark.skipif(
    "num_streams" not in inspect.signature(jax.random.bits).parameters, reason="from JAX 0.12"
)
def test_several_streams_of_bits():
    def streams(key):
        return jnp.stack(jax.random.bits(key, (2,), num_streams=2))

    keys = jax.random.split(jax.random.key(0), 5)
    found = jax.vmap(faster(jax.make_jaxpr(streams)(keys[0])))(keys)[0]
    np.testing.assert_array_equal(found, jax.vmap(streams)(keys))


def test_this_jax_has_the_threefry_that_is_written_out():
    assert _known_threefry() and _same_bits()


def test_an_untested_jax_is_checked_in_the_middle_of_a_trace(monkeypatch):
    monkeypatch.setattr("jaxabc.engine.rewriting.TESTED_JAX", (0, 0, 0))
    _same_bits.cache_clear()
    key = jax.random.key(0)
    program = jax.make_jaxpr(walk)(key, 3)
    assert "random_bits" not in str(jax.make_jaxpr(lambda key: faster(program)(key, 3))(key))
    assert _same_bits.cache_info().misses == 1


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_keys_that_draw_by_the_batch_give_each_simulation_its_own(impl):
    def tosses(key, p):
        def toss(state):
            key, own = jax.random.split(state[0])
            return key, state[1] + 1, jax.random.bernoulli(own, p)

        return jax.lax.while_loop(lambda s: ~s[2] & (s[1] < 500), toss, (key, 0, False))[1]

    model = jaxabc.Model(dist.Uniform(0.249, 0.251), tosses)
    counts = simulate(jax.random.key(0, impl=impl), model, num_simulations=4000).summaries
    assert abs(counts.mean() - 4) < 4.4 * (12 / 4000) ** 0.5
