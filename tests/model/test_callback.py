import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from tests.helpers import assert_cdf, assert_identical, mcmc, noisy_target, pmc, rejection


def model_of(function, like=0.0):
    return jaxabc.Model({"mu": dist.Normal()}, jaxabc.numpy_simulator(function, like=like))


@pytest.mark.slow
def test_whole_batches_and_a_seeded_generator():
    def simulator(rng, theta):
        assert isinstance(rng, np.random.Generator) and type(theta["mu"]) is np.ndarray
        assert len(theta["mu"]) > 1
        return {"x": rng.normal(theta["mu"])}

    model = model_of(simulator, like={"x": 0.0})
    first, again = (pmc(0, model, {"x": 2.0}, num_particles=3000, epsilon=[2, 0.3]) for _ in "12")
    assert_identical(first, again)
    chains = mcmc(0, model, {"x": 2.0}, epsilon=0.3, num_steps=5000, num_chains=64)
    for result in (first, chains):
        assert_cdf(result, noisy_target(stats.norm(), 2, 0.3), result.particles["mu"])


@pytest.mark.parametrize("sampler", [pmc, rejection, mcmc])
def test_its_exception_arrives_intact(sampler):
    mine = KeyError("from the simulator")

    def simulator(rng, theta):
        raise mine

    with pytest.raises(KeyError) as caught:
        sampler(0, model_of(simulator), 0.0, epsilon=1)
    assert caught.value is mine


def test_wrong_output_is_named():
    with pytest.raises(ValueError, match="returned shape"):
        pmc(0, model_of(lambda rng, theta: rng.normal()), 0.0)
    with pytest.raises(TypeError, match="as floats"):
        pmc(0, model_of(lambda rng, theta: theta["mu"], like=0), 0)
