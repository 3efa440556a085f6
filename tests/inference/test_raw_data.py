"""Raw data in `infer` and `train`."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc.inference import settings
from tests.helpers import assert_cdf, assert_masses, grid_cdf, infer, pmc, simulate

SLACK = 0.04  # a network's own error at these budgets


def simulator(key, theta):
    """Waiting times that tell of the rate, and a series that tells of the memory."""
    first, second = jax.random.split(key)
    shocks = jax.random.normal(second, (60,))
    series = jax.lax.scan(lambda y, e: (theta["memory"] * y + e,) * 2, 0.0, shocks)[1]
    return {"waits": jax.random.exponential(first, (40,)) / theta["rate"], "series": series}


MODEL = jaxabc.Model({"rate": dist.Gamma(2.0, 1.0), "memory": dist.Uniform(-0.9, 0.9)}, simulator)
DATA = jax.device_get(simulator(jax.random.key(1), {"rate": 1.5, "memory": 0.4}))


def assert_exact(result):
    assert_cdf(
        result,
        stats.gamma(42, scale=1 / (1 + DATA["waits"].sum())).cdf,
        result.particles["rate"],
        SLACK,
    )
    x = DATA["series"]
    fit = stats.norm(x[1:] @ x[:-1] / (x[:-1] @ x[:-1]), (x[:-1] @ x[:-1]) ** -0.5)
    assert_cdf(result, grid_cdf(fit.pdf, -0.9, 0.9), result.particles["memory"], SLACK)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_infer_finds_each_arrays_structure():
    result = infer(0, MODEL, DATA, max_simulations=30_000)
    assert result.info["structure"] == ["series", "set"] and "a series of 60" in str(result)
    assert_exact(result)


@pytest.mark.slow
def test_infer_takes_a_network_and_a_table(tmp_path):
    model = jaxabc.Model(dist.Normal(), lambda key, t: t + jax.random.normal(key, (15,)))
    network = jaxabc.summaries.Neural(lambda w, x: w * x.mean(), params=jnp.ones(2), num_steps=50)
    options = {
        "structure": network,
        "table": simulate(0, model, num_simulations=2000),
        "checkpoint": tmp_path / "run",
    }
    for extra in (None, 1000):
        result = infer(0, model, np.ones(15), max_simulations=extra, **options)
        assert result.num_simulations == 2000 + (extra or 0) and "given network" in str(result)
        assert_cdf(result, stats.norm(15 / 16, 0.25).cdf, slack=SLACK)


@pytest.mark.parametrize("structure", ["tree", "grid", {"waits": "set"}])
def test_a_structure_that_does_not_fit(structure):
    with pytest.raises(ValueError, match="structure|no grid"):
        infer(0, MODEL, DATA, structure=structure)


@pytest.fixture(scope="module")
def estimator():
    structure = {"waits": "set", "series": "series"}
    return jaxabc.train(0, MODEL, max_simulations=12_000, structure=structure, progress=False)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_estimator_is_right_and_calibrated(estimator):
    assert_exact(estimator(0, DATA))
    assert jaxabc.checks.calibrate(1, MODEL, estimator, progress=False).p_value > 1e-4


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_estimator_takes_batches_and_notices_strange_data(estimator):
    other = {"waits": DATA["waits"] * 2, "series": DATA["series"]}
    for batch in ([DATA, other], jax.tree.map(lambda *x: np.stack(x), DATA, other)):
        first, second = (r.summary()["rate"]["mean"] for r in estimator(0, batch))
        assert first / second == pytest.approx(2, rel=0.15)
    with pytest.warns(jaxabc.JaxabcWarning, match=r"data sets \[1\] are unlike"):
        estimator(0, [DATA, {**DATA, "series": 5 * DATA["series"]}])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_estimator_saves_and_loads_without_its_model(estimator, tmp_path):
    estimator.save(tmp_path / "estimator")
    for model in (None, MODEL):
        again = jaxabc.load(tmp_path / "estimator", model=model)
        assert str(again) == str(estimator)
        np.testing.assert_array_equal(
            again(3, DATA).particles["rate"], estimator(3, DATA).particles["rate"]
        )
    with pytest.raises(ValueError, match="another summary"):
        jaxabc.load(
            tmp_path / "estimator", model=dataclasses.replace(MODEL, summary=lambda x: x["waits"])
        )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_its_summary_has_gradients_and_serves_pmc(estimator):
    slopes = jax.jit(jax.grad(lambda x: estimator.summary(x)[:2].sum()))(DATA)
    assert all(np.isfinite(x).all() and x.any() for x in slopes.values())
    learned = dataclasses.replace(MODEL, summary=estimator.summary)
    assert_exact(pmc(0, learned, DATA, num_particles=600, max_generations=7))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_estimator_goes_to_a_worker(estimator):
    for again in (pickle.loads(pickle.dumps(estimator)), copy.deepcopy(estimator)):
        np.testing.assert_array_equal(*(e(3, DATA).particles["rate"] for e in (again, estimator)))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_arrays_of_one_length_are_read_row_by_row():
    def simulator(key, slope):
        x, noise = jax.random.normal(key, (2, 50))
        return {"x": x, "y": slope * x + 0.5 * noise}

    data = jax.device_get(simulator(jax.random.key(0), 0.8))
    result = infer(0, jaxabc.Model(dist.Normal(), simulator), data, max_simulations=8000)
    precision = 1 + 4 * data["x"] @ data["x"]
    assert "a set of 50 in 2 channels" in str(result)
    assert_cdf(
        result, stats.norm(4 * data["x"] @ data["y"] / precision, precision**-0.5).cdf, slack=SLACK
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_integer_change_point_in_more_simulations_than_fit(monkeypatch):
    monkeypatch.setattr(settings, "STORE_NUMBERS", 8000 * 260)
    means, places = 1.0 * (np.arange(60) >= np.arange(60)[:, None]), np.arange(5, 55)
    model = jaxabc.Model(
        dist.DiscreteUniform(5, 54),
        lambda k, t: jnp.asarray(means)[t] + jax.random.normal(k, (60,)),
    )
    data = np.asarray(model.simulator(jax.random.key(0), 30))
    result = infer(0, model, data, max_simulations=20_000)
    exact = stats.norm.pdf(data, means[places]).prod(axis=1)
    # The odds of two neighbours are learned from 8,000 / 50 rows, so their log errs by about 0.16.
    # That adds up over the posterior's width of six values, and a CDF moves by a quarter of it.
    assert_masses(result, result.particles, places, exact, 0.16 * 6**0.5 / 4)
