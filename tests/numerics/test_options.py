import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from jaxabc.numerics.options import quick_jit
from tests.helpers import ROOT, assert_identical, noisy, pmc
from tests.releases import record

# Under a plain jit on a CPU, JAX 0.10.2 gets such sums wrong for more than 2¹⁵ rows.
ROWS, MATRIX = 2**15 + 1, np.random.default_rng(0).normal(size=(3, 3)).astype("f")


def squared_norm(x):
    return jnp.sum((MATRIX @ x) ** 2)


def test_our_programs_sum_many_products_rightly():
    x = np.random.default_rng(1).normal(size=(ROWS, 3)).astype("f")
    found = quick_jit(jax.vmap(squared_norm))(x)
    np.testing.assert_allclose(found, np.square(x @ MATRIX.T).sum(axis=1), rtol=1e-4)


def test_a_simulator_sums_many_products_rightly():
    model = jaxabc.Model(dist.Normal(np.zeros(3), 1), lambda key, theta: squared_norm(theta))
    table = jaxabc.simulate(0, model, num_simulations=ROWS, batch_size=ROWS, progress=False)
    exact = np.square(table.particles @ MATRIX.T).sum(axis=1)
    np.testing.assert_allclose(np.ravel(table.summaries), exact, rtol=1e-4)


def test_a_run_does_not_mind_the_strictest_promotion_rules():
    model = jaxabc.Model(dist.Normal(np.zeros(2), 1), noisy)
    usual = pmc(0, model, np.ones(2), epsilon=[2, 1])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert_identical(pmc(0, model, np.ones(2), epsilon=[2, 1]), usual)
        assert jax.config.jax_numpy_rank_promotion == "raise"


@pytest.mark.slow
def test_an_estimator_is_right_under_a_plain_jit():
    path = ROOT / "tests/releases/3d96c8e/learned/set.abc"
    estimator, x = jaxabc.load(path), record.raw_data(record.SHAPES["set"])
    draws = estimator.sample(0, x, ROWS)
    for function in (estimator.log_prob, estimator.log_likelihood):
        each = jax.jit(jax.vmap(lambda theta, function=function: function(theta, x)))
        np.testing.assert_allclose(each(draws)[::64], each(draws[::64]), atol=1e-3)
