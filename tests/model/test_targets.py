"""A model of some parameters keeps whatever their prior and the constraint read."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxabc
from jaxabc.model.targets import narrowed
from tests.helpers import Z, infer, pmc, simulate


def prior():
    beta = numpyro.sample("beta", dist.Uniform(0.1, 2))
    ratio = numpyro.deterministic("R0", beta / numpyro.sample("gamma", dist.Uniform(0.1, 2)))
    numpyro.sample("size", dist.Normal(ratio, 0.1))
    numpyro.sample("offset", dist.Normal(0, 0.1))


def simulator(key, theta):
    return (
        jnp.stack([theta["beta"], theta["gamma"]]) + theta["offset"] + jax.random.normal(key, (2,))
    )


MODEL = jaxabc.Model(prior, simulator, constraint=lambda theta: theta["R0"] > 1)


def test_a_derived_site_follows_its_parameters():
    drawn = simulate(0, narrowed(MODEL, ["size"]), num_simulations=4000).particles
    assert "offset" not in drawn and (drawn["beta"] > drawn["gamma"]).all()
    errors = (drawn["size"] - drawn["beta"] / drawn["gamma"]) / 0.1
    assert abs(errors.mean()) < Z / 4000**0.5 and abs(errors.std() - 1) < Z / 8000**0.5


@pytest.mark.slow
def test_such_a_result_serves_wherever_a_result_does(tmp_path):
    observed = np.ones(2)
    result = infer(0, MODEL, observed, targets=["beta"], max_simulations=3000)
    assert (result.particles["beta"] > result.particles["gamma"]).all()
    result.save(tmp_path / "result")
    assert "offset" not in jaxabc.load(tmp_path / "result", model=MODEL).particles
    assert min(jaxabc.checks.predictive(0, MODEL, observed, result).p_values.values()) > 0.05
    assert "offset" in pmc(0, MODEL, observed, epsilon=[2, 1], start=result).particles
    assert str(jaxabc.checks.misfit(0, MODEL, observed, result))
