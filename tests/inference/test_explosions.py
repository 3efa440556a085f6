"""Priors under which the simulator nearly always explodes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import signal, stats

import jaxabc
from jaxabc.inference import explosions, sequential
from tests.helpers import assert_cdf, infer

LAGS, STEPS, SD = 4, 80, 10
SLACK = 0.04  # a network's own error at this budget
SERIES = signal.lfilter([1], [1, -1.2, 0.5], np.random.default_rng(0).laplace(0, 0.7, STEPS))


def autoregression(key, theta):
    def step(past, shock):
        value = theta @ past + shock
        return jnp.r_[value, past[:-1]], value

    return jax.lax.scan(step, jnp.zeros(LAGS), jax.random.normal(key, (STEPS,)))[1]


MODEL = jaxabc.Model(dist.Normal(np.zeros(LAGS), SD), autoregression)


class Reached(Exception):
    pass


@pytest.fixture
def first_task(monkeypatch):
    """Run `infer` up to its first fit, and return what that is given."""

    def stop(rng, task, *rest):
        raise Reached(task)

    def run(model, observed, **options):
        with pytest.raises(Reached) as caught:
            infer(0, model, observed, max_simulations=20_000, **options)
        return caught.value.args[0]

    monkeypatch.setattr(sequential, "answer", stop)
    return run


def test_the_first_fit_gets_tame_series_also_after_an_interrupt(first_task, monkeypatch, tmp_path):
    task = first_task(MODEL, SERIES)
    data = np.asarray(task.store.data)[: len(task.store.u)]
    tame = abs(data).max(axis=1) <= explosions.WILD * abs(SERIES).max()
    assert tame[:2000].mean() < 0.01 and len(data) <= 10_000
    # The rounds also end once keeping the tame ones hardly narrows them, a little short of half.
    assert tame[-task.proposals.latest :].mean() > 0.25

    elite, calls = explosions.elite, iter(range(100))

    def interrupted(*given):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return elite(*given)

    monkeypatch.setattr(explosions, "elite", interrupted)
    with pytest.raises(KeyboardInterrupt):
        infer(0, MODEL, SERIES, max_simulations=20_000, checkpoint=tmp_path / "run")
    resumed = first_task(MODEL, SERIES, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.store.u, task.store.u)


@pytest.mark.parametrize("valid", [0.15, 0.02])
def test_failures_by_chance_leave_the_prior_whole(first_task, valid):
    def simulator(key, theta):
        return jnp.where(jax.random.uniform(key) < valid, theta, jnp.nan)

    task = first_task(jaxabc.Model(dist.Normal(np.zeros(3), 1), simulator), np.ones(3))
    assert not task.proposals.truncated and task.store.valid.sum() >= 100


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_autoregression_under_a_vague_prior():
    with pytest.warns(jaxabc.JaxabcWarning, match="NaN or infinity"):
        result = infer(0, MODEL, SERIES, max_simulations=20_000)
    assert sum(x.num_simulations for x in result.generations) == result.num_simulations
    past = np.column_stack([np.r_[np.zeros(k), SERIES[:-k]] for k in range(1, LAGS + 1)])
    covariance = np.linalg.inv(past.T @ past + np.eye(LAGS) / SD**2)
    for j, mean in enumerate(covariance @ past.T @ SERIES):
        exact = stats.norm(mean, covariance[j, j] ** 0.5)
        assert_cdf(result, exact.cdf, result.particles[:, j], SLACK)
