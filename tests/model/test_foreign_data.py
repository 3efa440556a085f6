"""Data, tables and output that do not belong to the model."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxabc
from tests.helpers import NORMAL, assert_identical, mcmc, noisy, pmc, rejection, simulate

MEAN = jaxabc.Model(dist.Normal(), lambda k, t: noisy(k, jnp.full(20, t)), jnp.mean)


def test_more_data_than_the_simulator_makes():
    with pytest.raises(ValueError, match=r"\(5, 20\).*\(20,\)"):
        pmc(0, MEAN, np.zeros((5, 20)), epsilon=[1])


def test_a_frame_is_turned_or_matched_by_name():
    frame = pd.DataFrame({"b": np.full(30, -2.0), "a": np.full(30, 2.0)})
    rows = jaxabc.Model(
        dist.Normal(np.zeros(2), 3),
        lambda k, t: noisy(k, t[:, None] + jnp.zeros(30)),
        lambda x: jnp.array([x[0].mean(), x[1].mean()]),
    )
    with pytest.warns(jaxabc.JaxabcWarning, match="transposed"):
        assert pmc(0, rows, frame, epsilon=[3]).observed_summary.tolist() == [-2, 2]
    for pack, expected in ((lambda a, b: {"a": a, "b": b}, [2, -2]), (lambda *x: x, [-2, 2])):
        model = jaxabc.Model(
            rows.prior,
            lambda k, t, pack=pack: pack(*rows.simulator(k, t)),
            lambda x: rows.summary(jax.tree.leaves(x)),
        )
        assert pmc(0, model, frame, epsilon=[3]).observed_summary.tolist() == expected


@pytest.mark.parametrize("knows_origin", [True, False])
def test_a_table_from_another_model(tmp_path, knows_origin):
    simulate(0, NORMAL, num_simulations=5000).save(tmp_path / "table")
    table = jaxabc.load(tmp_path / "table")
    table = table if knows_origin else dataclasses.replace(table, _origin=None)

    def run(**changes):
        return rejection(0, dataclasses.replace(NORMAL, **changes), 1.0, table=table, quantile=0.1)

    assert_identical(run(simulator=lambda k, t: 2 * (noisy(k, t) / 2)), run())
    for changes in ({"prior": dist.Normal(3.0, 1.0)}, {"constraint": lambda t: t > -1}):
        with pytest.raises(ValueError, match="another prior"):
            run(**changes)
    for changes in ({"simulator": lambda k, t: t + 2 * noisy(k, 0.0)}, {"summary": jnp.abs}):
        with pytest.raises(ValueError, match="does not reproduce the table.*vouched"):
            run(**changes)
    table = table.vouched()
    assert run(**changes).num_simulations == 5000


FIXED_SD = dataclasses.replace(MEAN, summary=lambda x: jnp.array([x.mean(), x.std()]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "options"), [(pmc, {}), (rejection, {}), (mcmc, {"epsilon": 2.2})]
)
def test_data_that_the_model_cannot_produce(sampler, options):
    with pytest.warns(jaxabc.JaxabcWarning, match="unable to produce"):
        sampler(0, FIXED_SD, 3 * np.random.default_rng(0).normal(size=20), **options)


@pytest.mark.slow
def test_a_model_that_fits_is_rarely_doubted():
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for key in range(60):
            pmc(key, FIXED_SD, rng.normal(rng.normal(), size=20), max_generations=6)
    assert len(caught) <= 2  # each has a chance below 1 in 300


@pytest.mark.parametrize(
    "simulator",
    [
        lambda k, n: jax.random.normal(k, (n,)),
        lambda k, n: jnp.arange(n),
        lambda k, n: jnp.ones(9)[:n],
        lambda k, n: jnp.ones(9)[jnp.arange(9) < n],
        lambda k, n: [1.0 for _ in range(n)],
        jaxabc.numpy_simulator(lambda rng, ns: [rng.normal(size=n) for n in ns], like=np.ones(3)),
        jaxabc.numpy_simulator(lambda rng, ns: np.array([np.ones(n) for n in ns]), like=np.ones(3)),
    ],
)
def test_output_of_varying_length_is_told_to_pad(simulator):
    with pytest.raises((TypeError, ValueError), match="Pad the output.*mask") as caught:
        pmc(0, jaxabc.Model(dist.DiscreteUniform(1, 9), simulator), np.ones(3))
    assert "calls NumPy" not in str(caught.value)
