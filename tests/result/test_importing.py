import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxabc
from jaxabc import Model, Table
from tests.helpers import NORMAL, assert_cdf, infer, pmc, rejection

RNG = np.random.default_rng(0)
MU, OTHER = RNG.normal(size=60_000), RNG.random((60_000, 2))
DATA = MU[:, None] + RNG.normal(size=(60_000, 3))
PRIOR = {"mu": dist.Normal(), "w": dist.Uniform(0, 1).expand([2])}
FRAME = pd.DataFrame({"w[1]": OTHER[:, 1], "mu": MU, "w[0]": OTHER[:, 0], "id": 7})
EXACT = stats.norm(0.75, 0.5).cdf


def elsewhere(key, theta):
    raise NotImplementedError


@pytest.mark.parametrize("simulator", [None, elsewhere])
def test_every_container_gives_the_exact_posterior(simulator, tmp_path):
    model = Model(PRIOR, simulator, jnp.mean)
    tables = [
        Table.from_arrays(model, FRAME, pd.DataFrame(DATA)),
        Table.from_arrays(model, {"w": OTHER, "mu": MU}, summaries=DATA.mean(1)),
        Table.from_arrays(model, np.column_stack([MU, OTHER]), DATA),
    ]
    for table in tables:
        table.save(tmp_path / "table")
        np.testing.assert_allclose(table.particles["w"], OTHER, rtol=1e-6)
        result = rejection(0, model, [0.5, 1, 1.5], table=jaxabc.load(tmp_path / "table"))
        assert_cdf(result, EXACT, result.particles["mu"])


def test_observed_values_are_matched_to_a_frame_by_name():
    model = Model(PRIOR)
    table = Table.from_arrays(model, FRAME, pd.DataFrame({"b": DATA.mean(1), "a": OTHER[:, 0]}))
    assert rejection(0, model, {"a": 0.5, "b": 1.0}, table=table).observed_summary.tolist() == [
        1,
        0.5,
    ]
    with pytest.raises(ValueError, match="no simulator"):
        pmc(0, model, [1, 0.5])


def test_what_does_not_belong_is_named():
    for theta, data, message in [
        (FRAME.drop(columns="mu"), DATA, "lacks the parameter 'mu'"),
        (FRAME, DATA[:-1], "same number of rows"),
        ({"mu": MU, "w": OTHER + 0.5}, DATA, "outside the prior's support"),
        ({"mu": MU, "w": DATA}, DATA, "'w' has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            Table.from_arrays(Model(PRIOR), theta, data)
    with pytest.raises(ValueError, match="the data has shape"):
        Table.from_arrays(NORMAL, MU, DATA)
    with pytest.raises(ValueError, match="not draws from the model's prior.*proposal="):
        Table.from_arrays(NORMAL, MU / 2, DATA[:, 0])
    vouched = Table.from_arrays(NORMAL, MU / 2, 2 * DATA[:, 0], vouch=True)
    assert rejection(0, NORMAL, 1.0, table=vouched).num_simulations == len(MU)
    with pytest.raises(ValueError, match="does not reproduce"):
        rejection(0, NORMAL, 1.0, table=Table.from_arrays(NORMAL, MU, 2 * DATA[:, 0]))
    with pytest.raises(ValueError, match="another prior"):
        rejection(0, Model(dist.Normal(3, 1)), 1.0, table=Table.from_arrays(NORMAL, MU, DATA[:, 0]))


@pytest.mark.slow
def test_infer_and_train_need_no_simulator(tmp_path):
    model = Model(dist.Normal(), summary=jnp.mean)
    table = Table.from_arrays(model, MU[:8000], DATA[:8000])
    jaxabc.train(0, model, table=table, progress=False).save(tmp_path / "net")
    estimator = jaxabc.load(tmp_path / "net", model=model)
    for result in (infer(0, model, np.ones(3), table=table), estimator(0, np.ones(3))):
        assert_cdf(result, EXACT, slack=0.03)
