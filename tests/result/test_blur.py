"""How many times wider the tolerance has left a posterior, against exact widths."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from tests.helpers import NORMAL, Z, mcmc, noisy, pmc, rejection

WIDE = jaxabc.Model(dist.Normal(0, 10), lambda key, mu: mu + 0.1 * jax.random.normal(key))
RUNS = {
    "pmc": lambda epsilon: pmc(0, WIDE, 1.0, epsilon=[3, epsilon]),
    "rejection": lambda epsilon: rejection(0, WIDE, 1.0, epsilon=epsilon, num_simulations=400_000),
    "mcmc": lambda epsilon: mcmc(0, WIDE, 1.0, epsilon=epsilon, scale=epsilon + 0.1),
}


def assert_blur(result, name, exact_sd):
    """The estimate is a ratio of two SDs, of which the second has an error of 1 / sqrt(2 n)."""
    exact = result.summary()[name]["sd"] / exact_sd
    assert abs(np.log(result.info["blur"][name] / exact)) < Z / np.sqrt(min(result.ess, 2000))


@pytest.mark.parametrize("epsilon", [0.05, 0.3, 2.0])
@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_it_is_the_ratio_of_the_widths_and_warns_when_large(run, epsilon, recwarn):
    result = run(epsilon)
    assert_blur(result, "theta", 0.1)
    said = [str(w.message) for w in recwarn if "times too wide in 'theta'" in str(w.message)]
    assert len(said) == (epsilon > 0.1) and all("adjust" in text for text in said)
    assert ("widened theta about" in str(result)) or epsilon < 0.1


def test_each_parameter_has_its_own_also_after_adjusting_deriving_and_loading(tmp_path):
    model = jaxabc.Model(
        {"a": dist.Uniform(-9, 9), "b": dist.Uniform(-9 * np.ones(2), 9)},
        lambda key, t: noisy(key, jnp.r_[t["a"], t["b"]]) * jnp.array([1, 100, 100]),
    )
    result = rejection(0, model, np.zeros(3), epsilon=150)
    assert list(result.info["blur"]) == list(result.summary())
    assert result.info["blur"]["a"] > 4 and "widened a about" in str(result)
    for name in result.summary():
        assert_blur(result, name, 1)
    assert max(jaxabc.adjust(result).info["blur"].values()) < 1.15
    assert_blur(result.derive(lambda t: {"sum": t["a"] + t["b"][0]}), "sum", 2**0.5)
    result.save(tmp_path / "a")
    assert jaxabc.load(tmp_path / "a").info["blur"] == result.info["blur"]


def test_a_symmetry_does_not_hide_it():
    model = jaxabc.Model(dist.Uniform(-5, 5), lambda k, t: t**2 + 0.1 * jax.random.normal(k))
    assert rejection(0, model, 0.0, epsilon=2).info["blur"]["theta"] > 1.5  # exactly 3.7


def test_many_useless_summaries_make_no_blur_by_chance():
    model = jaxabc.Model(dist.Normal(), lambda key, theta: jax.random.normal(key, (60,)))
    result = rejection(0, model, np.zeros(60) + 0.9, epsilon=10.5, num_simulations=3000)
    assert result.info["blur"]["theta"] < 1.1


def test_an_exact_result_has_none():
    exact = jaxabc.Model(NORMAL.prior, lambda k, t: t, noise=lambda x, t: dist.Normal(x, 1))
    assert pmc(0, exact, 1.0).info["blur"] == {"theta": 1}
