"""Tables of summaries, for observed data with gaps."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from tests.helpers import assert_cdf, simulate

OBSERVED = np.array([np.nan, 1.5, np.nan, np.nan, 0.5, np.nan])
SEEN, EXACT = np.isfinite(OBSERVED), stats.norm(2 / 3, 3**-0.5)


def simulator(key, theta):
    return theta + jax.random.normal(key, (6,))


def model_of(summary, simulator=simulator):
    return jaxabc.Model(dist.Normal(), simulator, summary)


def rejection(model, table, observed=OBSERVED):
    return jaxabc.rejection(0, model, observed, table=table, quantile=0.02, progress=False)


def imported(model, gaps):
    noise = np.random.default_rng(0).normal(size=(40_000, 7))
    data = np.where(gaps, np.nan, noise[:, :1] + noise[:, 1:])
    return jaxabc.Table.from_arrays(model, noise[:, 0], data)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (model_of(jnp.nanmean), {"observed": OBSERVED}),
        (model_of(lambda x: x[SEEN].mean()), {}),
        (model_of(jnp.nanmean, lambda *x: jnp.where(SEEN, simulator(*x), jnp.nan)), {}),
        (model_of(lambda x: 2 * x), {}),
    ],
    ids=["simulated with them", "the summary skips them", "the simulator has them", "elementwise"],
)
def test_a_table_whose_summaries_are_as_with_the_gaps(model, options, tmp_path):
    simulate(0, model, num_simulations=40_000, **options).save(tmp_path / "table")
    assert_cdf(rejection(model, jaxabc.load(tmp_path / "table")), EXACT.cdf)


def test_an_imported_table_whose_data_had_the_gaps(tmp_path):
    imported(model := model_of(jnp.nanmean), ~SEEN).save(tmp_path / "table")
    assert_cdf(rejection(model, table := jaxabc.load(tmp_path / "table")), EXACT.cdf)
    with pytest.raises(ValueError, match="gaps"):
        rejection(model, table, np.ones(6))


@pytest.mark.parametrize("summary", [jnp.nanmean, jnp.nanmax, jnp.nanmedian])
def test_a_table_without_those_gaps_is_refused(summary):
    model, other = model_of(summary), np.roll(OBSERVED, 1)
    gapped = simulate(0, model, num_simulations=1000, observed=other)
    for table in simulate(0, model, num_simulations=1000), gapped, imported(model, False):
        with pytest.raises(ValueError, match="do not have the same gaps"):
            rejection(model, table)
    with pytest.raises(ValueError, match="gaps"):
        rejection(model, gapped.vouched(), np.ones(6))


def test_goodness_of_fit_takes_a_table():
    model = model_of(jnp.nanmean)
    table, fit = (
        simulate(0, model, num_simulations=3000, observed=OBSERVED),
        jaxabc.checks.goodness_of_fit,
    )
    fresh = fit(0, model, OBSERVED, num_simulations=3000, progress=False)
    assert fit(0, model, OBSERVED, table=table).p_value == fresh.p_value > 0.01
    with pytest.warns(jaxabc.JaxabcWarning, match="hardly ever"):
        fit(0, model, OBSERVED + 9, table=table)
