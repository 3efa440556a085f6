"""A first generation from an earlier result: the target is the same, whatever that result is."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from tests.helpers import Z, assert_cdf, assert_identical, assert_mean, noisy, noisy_target, pmc

VAGUE = jaxabc.Model(dist.Normal(0.0, 100), noisy)
TARGET = noisy_target(stats.norm(0, 100), 1.0, 0.3)


def guess(mean, sd):
    return pmc(0, jaxabc.Model(dist.Normal(mean, sd), noisy), mean, epsilon=1e6)


@pytest.mark.parametrize(("mean", "sd"), [(1, 1), (3, 1), (1, 0.1), (-1, 0.3)])
def test_one_generation_is_exact_and_cheap_from_a_start_that_is_off_or_narrow(mean, sd):
    result = pmc(1, VAGUE, 1.0, start=guess(float(mean), sd), epsilon=0.3, num_particles=4000)
    assert_cdf(result, TARGET)
    evidence, exact = result.info["evidence"], np.log(0.6 * stats.norm.pdf(1, 0, 100))
    assert abs(evidence["log"] - exact) < Z * evidence["se"]
    assert result.num_simulations < 4000 / np.exp(exact) / 10


def test_a_useless_start_is_named_and_does_no_harm():
    with pytest.warns(jaxabc.JaxabcWarning, match="start is far"):
        result = pmc(1, VAGUE, 1.0, start=guess(60.0, 0.1), epsilon=[3, 0.3])
    assert_cdf(result, TARGET)


def test_a_constraint_keeps_its_evidence():
    model = dataclasses.replace(VAGUE, constraint=lambda theta: theta > 0)
    result = pmc(1, model, 1.0, start=guess(1.0, 1), epsilon=[2, 0.3])
    evidence, exact = result.info["evidence"], 1.2 * stats.norm.pdf(1, 0, 100) * (1 - TARGET(0))
    assert abs(evidence["log"] - np.log(exact)) < Z * evidence["se"]


def squared(key, theta):
    return theta**2 + 0.1 * jax.random.normal(key)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["tuned", "own distance", "known noise"])
def test_a_mode_that_the_start_lacks_keeps_its_half(way):
    model = jaxabc.Model(dist.Uniform(-20, 20), squared)
    if way == "own distance":
        model = dataclasses.replace(model, distance=jaxabc.distances.euclidean)
    if way == "known noise":
        model = jaxabc.Model(model.prior, lambda k, t: t**2, noise=lambda x, t: dist.Normal(x, 0.1))
    result = pmc(1, model, 4.0, start=guess(2.0, 0.025))
    assert_mean(result, result.particles > 0, 0.5)
    assert_mean(result, abs(result.particles), 2, slack=0.001)


@pytest.mark.optimised
def test_a_start_finds_a_mode_that_the_prior_hides():
    def needle(key, theta):  # the data fit only near 3, of which nothing elsewhere tells
        return jnp.where(abs(theta - 3) < 2e-4, 0, 10) + jax.random.normal(key)

    result = pmc(1, jaxabc.Model(dist.Uniform(-20, 20), needle), 0.0, start=guess(3.0, 1e-4))
    assert_cdf(result, stats.uniform(3 - 2e-4, 4e-4).cdf)


def test_it_resumes_and_sweeps_and_refuses_what_does_not_fit(tmp_path):
    start, path = guess(1.0, 1), tmp_path / "run"
    pmc(1, VAGUE, 1.0, start=start, epsilon=[1], checkpoint=path)
    resumed = pmc(1, VAGUE, 1.0, start=start, epsilon=[1, 0.3], checkpoint=path)
    assert_identical(resumed, pmc(1, VAGUE, 1.0, start=start, epsilon=[1, 0.3]))
    for result in jaxabc.sweep(0, VAGUE, [1.0] * 3, start=start, epsilon=[1, 0.3], progress=False):
        assert_cdf(result, TARGET)
    with pytest.raises(ValueError, match="its start"):
        pmc(1, VAGUE, 1.0, epsilon=[1, 0.3], checkpoint=path)
    with pytest.raises(ValueError, match="start has the parameters"):
        pmc(1, jaxabc.Model({"a": dist.Normal()}, lambda k, t: t["a"]), 1.0, start=start)
    with pytest.raises(ValueError, match="outside this model's prior"):
        pmc(1, jaxabc.Model(dist.Uniform(50, 60), noisy), 1.0, start=start)
    with pytest.raises(TypeError, match="start must be"):
        pmc(1, VAGUE, 1.0, start=start.particles)
