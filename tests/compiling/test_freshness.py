"""A run sees the user's functions as they are when it begins, whatever ran before."""

import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxabc
from jaxabc.samplers.exact import TemperedAcceptance
from jaxabc.samplers.pmc.moving import suits
from jaxabc.samplers.posing import pose_exactly
from tests.helpers import pmc, simulate

PRIOR = dist.Uniform(1.0, 2.0)


def factor_of(model):
    """What the model multiplies its parameter by."""
    table = simulate(0, model, num_simulations=8)
    ratios = table.summaries[:, 0] / table.particles
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-5)
    return round(float(ratios[0]), 3)


def test_a_reused_model_reads_a_date_a_module_and_a_file_afresh(tmp_path, monkeypatch):
    config, dates = types.ModuleType("config"), {"end": pd.Timestamp("2024-01-03")}
    monkeypatch.setitem(sys.modules, "config", config)
    config.scale = 3.0
    (path := tmp_path / "dose").write_text("5")

    def simulator(key, theta):
        import config

        return theta * dates["end"].day * config.scale * float(path.read_text())

    model = jaxabc.Model(PRIOR, simulator)
    assert factor_of(model) == 45
    dates["end"] += pd.Timedelta(days=1)
    assert factor_of(model) == 60
    config.scale = 1.0
    assert factor_of(model) == 20
    path.write_text("7")
    assert factor_of(model) == 28


@pytest.mark.parametrize("inner", ["scan", "jit"])
def test_a_body_that_jax_has_traced_before_is_traced_again(inner):
    settings = {"step": -1}  # whose hash is that of -2

    def body(x, _):
        return x * settings["step"], None

    helper = jax.jit(lambda x: body(x, None)[0])

    def simulator(key, theta):
        return helper(theta) if inner == "jit" else jax.lax.scan(body, theta, None, 1)[0]

    assert factor_of(jaxabc.Model(PRIOR, simulator)) == -1
    settings["step"] = -2
    assert factor_of(jaxabc.Model(PRIOR, simulator)) == -2


def test_a_batching_rule_keeps_its_own_constants():
    def model(covariate):
        scaled = jax.custom_batching.sequential_vmap(lambda t: (t * covariate).mean())
        return jaxabc.Model(PRIOR, lambda key, theta: scaled(theta))

    assert [factor_of(model(np.full(3, x, "f"))) for x in (2, 4)] == [2, 4]


def test_a_simulator_must_draw_from_its_key_if_it_draws_at_all():
    fixed = jax.random.key(3)
    for simulator in (
        lambda key, theta: theta + jax.random.normal(fixed),
        lambda key, theta: theta + jax.random.normal(jax.random.PRNGKey(0)),
        lambda key, theta: jaxabc.random.poisson(fixed, theta),
    ):
        with pytest.raises(TypeError, match="none from the key"):
            pmc(0, jaxabc.Model(PRIOR, simulator), 1.0, epsilon=1)
    assert factor_of(jaxabc.Model(PRIOR, lambda key, theta: 2 * theta)) == 2


def test_noise_that_is_switched_on_makes_a_simulator_random():
    settings = {"sd": 0}

    def step(x, key):
        return (x + jax.random.normal(key, x.shape) if settings["sd"] else x), None

    def simulator(key, theta):
        return jax.lax.scan(step, theta, jax.random.split(key, 1))[0]

    def is_deterministic():
        model = jaxabc.Model(
            dist.Normal(jnp.zeros(12)), simulator, noise=lambda x, _: dist.Normal(x)
        )
        posed = pose_exactly(model, "threefry2x32", np.zeros(12), "flat", TemperedAcceptance())
        return suits(posed[0].problem)

    assert is_deterministic()
    settings["sd"] = 1
    assert not is_deterministic()
