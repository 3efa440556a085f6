"""Methods and objectives of `learn`, other libraries' modules, and files."""

import dataclasses

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from flax import linen, nnx
from scipy import stats

import jaxabc
from jaxabc import plots
from jaxabc.differentiable import fisher
from jaxabc.summaries import DeepSet, Fisher, Linear, Neural, Score, learn
from tests.helpers import assert_cdf, pmc

slow = pytest.mark.slow
TIMES = np.linspace(0, 1, 12)
DESIGN = np.c_[np.ones(12), TIMES]
NOISE = 0.2 + TIMES  # so that least squares is not the best
LINE = jaxabc.Model(
    dist.Normal().expand([2]), lambda key, t: DESIGN @ t + NOISE * jax.random.normal(key, (12,))
)
LINE_FISHER = DESIGN.T @ (DESIGN / NOISE[:, None] ** 2)
DRAWS = jaxabc.Model(
    dist.Uniform(np.array([-3, 0.5]), 3), lambda key, t: t[0] + t[1] * jax.random.normal(key, (12,))
)
AT = np.array([0.5, 1.5])


def share(model, learned, exact):
    """It has an error of 0.01."""
    found = fisher(1, model, AT, summary=learned).matrix
    return (np.linalg.det(found) / np.linalg.det(exact)) ** 0.5


@pytest.mark.slow
def test_the_score_is_sufficient_for_a_linear_model_and_goes_into_pmc(tmp_path):
    learn(0, LINE, Score(AT)).save(tmp_path / "file")
    learned, observed = jaxabc.load(tmp_path / "file"), np.cos(5 * TIMES)
    assert abs(share(LINE, learned, LINE_FISHER) - 1) < 0.044
    result = pmc(0, dataclasses.replace(LINE, summary=learned), observed, epsilon=0.3)
    covariance = np.linalg.inv(np.eye(2) + LINE_FISHER)
    mean = covariance @ DESIGN.T @ (observed / NOISE**2)
    assert_cdf(
        result, stats.norm(mean[1], covariance[1, 1] ** 0.5).cdf, result.particles[:, 1], slack=0.01
    )


@slow
@pytest.mark.exhaustive
def test_the_fisher_objective_finds_the_spread_which_no_score_of_the_data_can():
    method = Neural(DeepSet(width=8), objective=Fisher(AT), num_steps=600, fresh=True)
    learned = learn(0, DRAWS, method)
    exact = np.diag([12, 24]) / 1.5**2
    assert share(DRAWS, learned, exact) > 0.9
    assert abs(learned.curve["held_out"].min() + np.log(np.linalg.det(exact))) < 0.35


@slow
def test_a_network_adds_to_fixed_statistics_and_is_saved(tmp_path):
    options = {"objective": Fisher(AT), "num_outputs": 1, "num_steps": 400, "num_pilot": 4000}
    method = Neural(DeepSet(width=8), statistics=jnp.mean, **options)
    learned, x = learn(0, DRAWS, method, progress=False), np.linspace(-1, 2, 12)
    assert share(DRAWS, learned, np.diag([12, 24]) / 1.5**2) > 0.85
    np.testing.assert_allclose(learned(x)[0], learned(np.full(12, 0.5))[0], atol=1e-5)
    learned.save(tmp_path / "file")
    loaded = jaxabc.load(tmp_path / "file", structure=method)
    np.testing.assert_allclose(jax.jit(loaded)(x), learned(x), atol=1e-5)
    assert len(plots.training(loaded).lines) == 2 and "DeepSet" in str(loaded)
    with pytest.raises(ValueError, match="structure="):
        jaxabc.load(tmp_path / "file")
    with pytest.raises(ValueError, match="another summary, network or statistics"):
        jaxabc.load(tmp_path / "file", structure=dataclasses.replace(method, statistics=jnp.max))


def test_a_file_needs_the_models_own_summary(tmp_path):
    model, x = dataclasses.replace(LINE, summary=lambda x: {"a": x[:3], "b": x.sum()}), TIMES**2
    learned = learn(0, model, Linear(), progress=False)
    learned.save(tmp_path / "file")
    np.testing.assert_array_equal(jaxabc.load(tmp_path / "file", model=model)(x), learned(x))
    with pytest.raises(ValueError, match="model="):
        jaxabc.load(tmp_path / "file")


@slow
@pytest.mark.parametrize("fresh", [False, True])
def test_your_own_objective_gets_the_parameters_in_their_units(fresh):
    """The pinball loss is least at a quantile."""

    def pinball(outputs, theta):
        return jnp.maximum(0.9 * (theta - outputs), 0.1 * (outputs - theta)).mean()

    model = jaxabc.Model({"a": dist.Uniform(2, 4)}, lambda key, t: jax.random.normal(key))
    options = {"objective": pinball, "num_steps": 500, "optimizer": optax.sgd(0.3), "fresh": fresh}
    method = Neural(lambda w, x: w + 0.01 * x, params=jnp.zeros(1), **options)
    learned = learn(0, model, method, progress=False)
    # It returns its outputs in units of their spread, which is 0.01.
    assert abs(learned(0.0)[0] / 100 - 3.8) < 0.2
    assert abs(learned.curve["held_out"].min() - 0.09) < 4.4 * 0.052 / 2500**0.5


class Linen(linen.Module):
    @linen.compact
    def __call__(self, x, train):
        x = linen.BatchNorm(use_running_average=not train, momentum=0.9)(x)
        return linen.Dense(2)(linen.Dropout(0.05, deterministic=not train)(linen.Dense(64)(x)))


def nnx_module():
    rngs = nnx.Rngs(0)
    norm, drop = nnx.BatchNorm(12, momentum=0.9, rngs=rngs), nnx.Dropout(0.05, rngs=rngs)
    return nnx.Sequential(norm, nnx.Linear(12, 64, rngs=rngs), drop, nnx.Linear(64, 2, rngs=rngs))


def equinox_module():
    nn, (first, second) = equinox.nn, jax.random.split(jax.random.key(0))
    norm = nn.BatchNorm(12, "rows", momentum=0.9, mode="batch")
    return nn.Sequential(
        [norm, nn.Linear(12, 64, key=first), nn.Dropout(0.05), nn.Linear(64, 2, key=second)]
    )


@slow
@pytest.mark.parametrize("make", [Linen, nnx_module, equinox_module])
def test_a_module_trains_with_dropout_and_batch_statistics(make, tmp_path):
    """Only the running statistics can bring these data to unit scale."""
    model = dataclasses.replace(LINE, simulator=lambda key, t: 500 + 80 * LINE.simulator(key, t))
    method = Neural(make(), objective="mean", num_steps=800)
    learned, x = learn(0, model, method, progress=False), 500 + 80 * np.cos(5 * TIMES)
    covariance = np.linalg.inv(np.eye(2) + LINE_FISHER)
    mean = covariance @ DESIGN.T @ (np.cos(5 * TIMES) / NOISE**2)
    np.testing.assert_allclose(learned(x), mean, atol=0.3 * covariance[1, 1] ** 0.5)
    assert learned.curve["training"][-1] > np.trace(covariance) + 0.005  # dropout's share
    learned.save(tmp_path / "file")
    np.testing.assert_array_equal(jaxabc.load(tmp_path / "file", structure=method)(x), learned(x))


def test_bad_methods_are_named():
    with pytest.raises(ValueError, match="summaries.learn"):
        pmc(0, dataclasses.replace(LINE, distance=Neural(objective=Fisher(AT))), TIMES)
    with pytest.raises(ValueError, match="summaries.learn"):
        jaxabc.train(0, LINE, structure=Neural(statistics=jnp.mean))
    with pytest.raises(ValueError, match="must return a scalar"):
        learn(0, LINE, Neural(objective=jnp.subtract))
    with pytest.raises(ValueError, match="too few"):
        learn(0, LINE, Score(AT, num_pilot=20))
    with pytest.raises(ValueError, match="needs 2 outputs"):
        learn(0, LINE, Neural(objective=Fisher(AT), num_outputs=1))
    with pytest.raises(TypeError, match="optax.adam"):
        Neural(optimizer=optax.adam)
