"""`train`, and what an estimator refuses or warns of."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc.inference import amortised, settings
from jaxabc.inference.amortised import Amortised
from jaxabc.summaries import Neural
from tests.helpers import NORMAL, assert_cdf, finish, infer, noisy, start_python

SLACK = 0.04  # a network's own error at these budgets
SAMPLE = jaxabc.Model(dist.Normal(), lambda key, t: t + jax.random.normal(key, (15,)))
GIVEN_ONES = stats.norm(15 / 16, 0.25).cdf


def train(model, budget=2000, **options):
    return jaxabc.train(0, model, max_simulations=budget, progress=False, **options)


class Arms(NamedTuple):
    treated: object
    control: object


@pytest.mark.slow
def test_names_are_kept_and_a_flag_that_never_varied_is_noticed(tmp_path):
    def simulator(key, theta):
        treated, control = noisy(key, jnp.array([theta, 0]))
        return {"arms": Arms(treated, control), "flag": theta > 6}

    model = jaxabc.Model(dist.Normal(), simulator)
    estimator = train(model)
    arms = {"control": np.array([0.0, 2]), "treated": np.array([2.0, 0])}
    for result, mean in zip(estimator(0, {"arms": arms, "flag": [0, 0]}), (1, 0), strict=True):
        assert_cdf(result, stats.norm(mean, 0.5**0.5).cdf, slack=SLACK)
    with pytest.raises(ValueError, match="lack.*control"):
        estimator(0, {"arms": {"contrl": [0, 2], "treated": [2, 0]}, "flag": [0, 0]})
    with pytest.warns(jaxabc.JaxabcWarning, match=r"data sets \[1\] are unlike"):
        estimator(0, {"arms": arms, "flag": [0, 1]})

    estimator.save(tmp_path / "file")
    assert str(jaxabc.load(tmp_path / "file", model=model)) == str(estimator)
    for changes in ({"prior": dist.Normal(0, 0.1)}, {"constraint": lambda t: t > -1}):
        with pytest.raises(ValueError, match="another prior"):
            jaxabc.load(tmp_path / "file", model=dataclasses.replace(model, **changes))


@pytest.mark.slow
def test_an_estimator_that_needs_x64_says_so(tmp_path):
    model = jaxabc.Model(dist.Uniform(-1, 1), lambda k, t: 2_459_000 + t + 0.02 * noisy(k, 0.0))
    with jax.enable_x64():
        train(model).save(tmp_path / "file")
        result = jaxabc.load(tmp_path / "file")(0, 2_459_000.07)
    assert_cdf(result, stats.norm(0.07, 0.02).cdf, slack=SLACK)
    with pytest.warns(jaxabc.JaxabcWarning, match="spread is lost"):
        jaxabc.load(tmp_path / "file")


class Gaussian:
    """A density as a user would write one."""

    def init(self, key, size, context_size):
        return {"slopes": jnp.zeros((size, context_size)), "log_sd": jnp.zeros(size)}

    def law(self, params, context):
        return dist.Normal(params["slopes"] @ context, jnp.exp(params["log_sd"])).to_event(1)

    def log_prob(self, params, theta, context):
        return self.law(params, context).log_prob(theta)

    def sample(self, params, key, size, context):
        return self.law(params, context).sample(key)


@pytest.mark.slow
def test_a_network_and_a_density_of_ones_own(tmp_path):
    network = Neural(lambda w, x: w * x.mean(), params=jnp.ones(1), num_steps=50)
    own = {"structure": network, "density": Gaussian()}
    train(SAMPLE, **own).save(tmp_path / "file")
    estimator = jaxabc.load(tmp_path / "file", **own)
    assert np.isfinite(jax.grad(lambda x: estimator.summary(x)[0])(jnp.ones(15))).all()
    for result in (
        estimator(0, np.ones(15)),
        infer(0, SAMPLE, np.ones(15), max_simulations=2000, **own),
    ):
        assert_cdf(result, GIVEN_ONES, slack=SLACK)
    for name in own:
        with pytest.raises(ValueError, match=f"the {name}= that train was given"):
            jaxabc.load(tmp_path / "file", **{**own, name: None})
    with pytest.raises(TypeError, match="init, log_prob and sample"):
        train(NORMAL, density=Gaussian)


@pytest.mark.slow
def test_a_network_that_says_nothing_is_reported():
    normalised = Neural(
        lambda w, x: w * ((x - x.mean()) / x.std()).mean(),
        params=jnp.ones(2),
        num_steps=25,
        num_pilot=500,
    )
    for call in (
        lambda: infer(0, SAMPLE, np.ones(15), max_simulations=500, structure=normalised),
        lambda: jaxabc.summaries.learn(0, SAMPLE, normalised, progress=False),
    ):
        with pytest.warns(jaxabc.JaxabcWarning) as caught:
            call()
        assert any("same output for all data" in str(warning.message) for warning in caught)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_more_than_fits_is_reduced_and_an_interrupt_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(settings, "STORE_NUMBERS", 1)
    whole, fit, calls = train(SAMPLE, 7000), Amortised._fit, itertools.count()
    assert_cdf(whole(0, np.linspace(-0.7, 2.7, 15)), GIVEN_ONES, slack=SLACK)

    def interrupted_once(*given, **options):
        if next(calls) == 1:
            raise KeyboardInterrupt
        return fit(*given, **options)

    monkeypatch.setattr(Amortised, "_fit", interrupted_once)
    with pytest.warns(jaxabc.JaxabcWarning, match="Ctrl-C.*from [23],... simulations"):
        early = train(SAMPLE, 7000, checkpoint=tmp_path / "run")
    assert str(jaxabc.load(tmp_path / "run")) == str(early)
    again = train(SAMPLE, 7000, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(*(e.summary(jnp.arange(15.0) / 7) for e in (again, whole)))
    with pytest.raises(ValueError, match="max_simulations is 7,000"):
        train(SAMPLE, 5000, checkpoint=tmp_path / "run")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_devices_share_each_batch():
    code = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
from scipy import stats
from jaxabc.learning import conditional
from tests.helpers import NORMAL, assert_cdf, infer
trainer, shards = conditional.trainer_of(conditional._loss), set()
run = trainer._run
def spy(*args):
    shards.add(tuple(x.data.shape[1] for x in args[-1][1][0].addressable_shards))
    return run(*args)
trainer._run = spy
assert_cdf(infer(0, NORMAL, 1.0, max_simulations=2048), stats.norm(0.5, 0.5**0.5).cdf, slack=0.04)
print(shards)
"""
    assert finish(start_python("-c", code))[0].strip() == "{(64, 64)}"


@pytest.mark.slow
def test_a_large_budget_teaches_the_summary_one_storeful_after_another(monkeypatch):
    monkeypatch.setattr(settings, "STORE_NUMBERS", 1)
    model = jaxabc.Model(dist.Normal(), lambda key, t: t + jax.random.normal(key, (35,)))
    fit, latest = amortised.summarised, []

    def noted(rng, task, *rest):
        latest.append(task.store.u[-1, 0])
        return fit(rng, task, *rest)

    monkeypatch.setattr(amortised, "summarised", noted)
    result = train(model, 13_000)(0, 1 + stats.norm.ppf((np.arange(35) + 0.5) / 35))
    assert len(set(latest)) == 2
    assert_cdf(result, stats.norm(35 / 36, 1 / 6).cdf, slack=SLACK)
