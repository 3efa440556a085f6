"""A rewritten simulator gives what the user's own gives."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from jaxabc.engine import cost
from jaxabc.engine.rewriting import faster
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
def test_the_same_bits(simulator):
    keys = jax.random.split(jax.random.key(0), 1500)
    lengths = np.random.default_rng(0).geometric(0.05, 1500).astype(np.int32) - 1
    program = jax.make_jaxpr(simulator)(keys[0], lengths[0])
    assert cost.estimate(program).refills == (simulator in (walk, walks_in_a_scan))
    rewritten = jax.jit(jax.vmap(faster(program)))(keys, lengths)[0]
    np.testing.assert_array_equal(rewritten, jax.jit(jax.vmap(simulator))(keys, lengths))


@pytest.mark.slow
def test_slow_draws_are_mentioned_once(caplog):
    cost._advise.cache_clear()
    for module, expected in [(jaxabc.random, 0), (jax.random, 1)]:
        model = jaxabc.Model(dist.Exponential(), lambda k, t, m=module: m.poisson(k, t, (50,)))
        with caplog.at_level(logging.WARNING, "jaxabc"):
            for key in (0, 1):
                simulate(key, model, num_simulations=2048)
        assert caplog.text.count("jaxabc.random") == expected
