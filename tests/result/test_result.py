"""Summaries, smooth draws and exports."""

import csv
import dataclasses
import sys
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc.result.export import write_csv
from tests.helpers import NORMAL, assert_mean, mcmc, noisy, pmc, rejection

NASTY = "=<b>$x_{$\x1b[2J"


@pytest.fixture(scope="module")
def result():
    prior = {
        "v": dist.Uniform(np.zeros(2), 1),
        "n": dist.DiscreteUniform(1, 4),
        "weight": dist.Normal(),
    }
    model = jaxabc.Model(prior, lambda k, t: noisy(k, t["weight"] + t["n"] + 5 * t["v"][0]))
    return pmc(0, model, 3.0, num_particles=2000, epsilon=[3, 1])


def test_the_summary_and_the_draws_honour_weights(result):
    x, w = result.particles["weight"].astype(float), result.weights
    row = result.summary()["weight"]
    assert row["mean"] == pytest.approx(w @ x) and row["sd"] ** 2 == pytest.approx(
        np.cov(x, aweights=w, ddof=0)
    )
    assert w[x < row["97.5%"]].sum() <= 0.975 <= w[x <= row["97.5%"]].sum()
    assert list(result.summary()) == ["v[0]", "v[1]", "n", "weight"]
    draws = result.sample(jax.random.key(0), 100_000)["weight"]
    assert abs(draws.mean() - w @ x) < 4.4 * row["sd"] / 100_000**0.5 < abs(x.mean() - w @ x)


def test_heavy_tailed_weights_are_flagged(result):
    heavy = stats.pareto(0.9).rvs(2000, random_state=0)
    assert "heavy-tailed" in str(dataclasses.replace(result, weights=heavy / heavy.sum()))
    assert "heavy-tailed" not in str(result)


def test_smooth_draws_are_new_inside_the_support_and_unbiased(result):
    draws = result.sample(0, 50_000, smooth=True)
    assert (
        draws["v"].min() > 0 and draws["v"].max() < 1 and len(np.unique(draws["weight"])) > 49_000
    )
    assert draws["n"].dtype.kind == "i" and set(draws["n"]) == {1, 2, 3, 4}
    for function in (
        lambda t: t["v"],
        lambda t: t["v"] < 0.05,
        lambda t: t["weight"] ** 2,
        lambda t: t["n"] * t["weight"],
    ):
        assert_mean(result, function(result.particles), function(draws).mean(axis=0))


def test_smoothing_keeps_modes_apart():
    model = jaxabc.Model(dist.Normal(0, 3), lambda k, t: abs(t) + 0.01 * noisy(k, 0.0))
    draws = rejection(0, model, 2.0, epsilon=0.002, num_simulations=10**6).sample(
        0, 5000, smooth=True
    )
    assert stats.kstest(abs(draws), stats.norm(2, 0.01).cdf).statistic < 2.5 / 800**0.5


def test_smoothing_keeps_the_skew_of_many_parameters():
    model = jaxabc.Model(dist.Exponential(np.ones(30)), lambda key, theta: noisy(key, 0.0))
    blind = rejection(0, model, 0.0, epsilon=100, num_simulations=4000)
    draws = blind.sample(0, 8000, smooth=True)
    # As log-normals, these would be several times too wide.
    assert abs(draws.var(axis=0).mean() - 1) < 4.4 * (8 / 2500 / 30) ** 0.5
    assert stats.kstest(draws[:, 0], stats.expon.cdf).statistic < 2.5 / 2500**0.5
    assert len(np.unique(draws[:, 0])) > 7900


def test_derived_quantities_and_frames(result):
    derived = result.derive(lambda t: {"product": 4 * t["n"] * t["v"][0]})
    np.testing.assert_allclose(
        derived.particles["product"],
        4 * result.particles["n"] * result.particles["v"][:, 0],
        rtol=1e-6,
    )
    frame = result.to_dataframe()
    assert list(frame) == ["v[0]", "v[1]", "n", "weight", "weight_", "distance"]
    np.testing.assert_array_equal(frame["weight_"], result.weights)


def test_names_stay_text(result, tmp_path):
    named = result.derive(lambda t: {NASTY: t["weight"]})
    assert "\x1b" not in str(named) and "=&lt;b&gt;$x_" in named._repr_html_()
    write_csv(named, tmp_path / "draws.csv")
    with open(tmp_path / "draws.csv", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header[0] == "'" + NASTY
    np.testing.assert_array_equal(np.array(rows, float)[:, 1], result.weights)


def test_arviz_through_netcdf(result, tmp_path):
    data = result.to_arviz(num_draws=20_000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        data.to_netcdf(str(tmp_path / "result.nc"))
        back = arviz.from_netcdf(str(tmp_path / "result.nc"))
        mean = float(
            arviz.summary(back, var_names=["weight"], kind="stats", round_to=4)["mean"].iloc[0]
        )
    assert back["posterior"]["v"].shape == (1, 20_000, 2)
    assert mean == pytest.approx(result.summary()["weight"]["mean"], abs=4.4 / 20_000**0.5)
    np.testing.assert_array_equal(back["weighted_particles"]["weight_"], result.weights)
    chains = mcmc(0, NORMAL, 1.0, epsilon=1, num_steps=1000)
    np.testing.assert_array_equal(
        chains.to_arviz()["posterior"]["theta"], chains.particles.reshape(16, -1)
    )


def test_a_missing_extra_names_its_command(result, monkeypatch):
    for module in ("arviz", "optax", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, module, None)
    fresh = jaxabc.Model(dist.Normal(), noisy)
    for extra, call in {
        "arviz": result.to_arviz,
        "learn": lambda: jaxabc.infer(0, fresh, 0.0),
        "plot": lambda: jaxabc.plots.history(result),
    }.items():
        with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
            call()
