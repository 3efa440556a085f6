import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc.model.gaps import Gaps
from tests.helpers import (
    assert_cdf,
    infer,
    pmc,
    rejection,
    simulate,
)

THREE = jaxabc.Model(dist.Normal(), lambda key, mu: mu + jax.random.normal(key, (3,)))
DATA, EXACT = [0.3, np.nan, 1.1], stats.norm(1.4 / 3, 3**-0.5).cdf


def test_a_gap_is_left_out(tmp_path):
    options = {"epsilon": [2, 0.5, 0.1], "checkpoint": tmp_path / "run"}
    with pytest.warns(jaxabc.JaxabcWarning, match="stopped early"):
        pmc(0, THREE, DATA, max_simulations=30_000, **options)
    assert_cdf(pmc(0, THREE, DATA, **options), EXACT, slack=0.002)
    with pytest.raises(ValueError, match="another run"):
        pmc(0, THREE, [np.nan, 0.3, 1.1], **options)


def test_a_table_of_whole_data_sets_serves_data_with_gaps():
    table = simulate(0, THREE, num_simulations=100_000)
    stored, fresh = rejection(0, THREE, DATA, table=table), rejection(0, THREE, DATA)
    np.testing.assert_array_equal(stored.particles, fresh.particles)
    # The two programs fuse their multiplications and additions differently.
    np.testing.assert_array_max_ulp(stored.distances, fresh.distances, 2)


def test_a_summary_sees_the_gaps_and_cannot_hide_a_failure():
    def failing(key, mu):
        return THREE.simulator(key, mu).at[0].add(jnp.where(mu < 0, jnp.nan, 0)).at[1].set(jnp.nan)

    with pytest.raises(ValueError, match="gaps into NaN.*nanmean"):
        pmc(0, dataclasses.replace(THREE, summary=jnp.mean), DATA)
    with pytest.warns(jaxabc.JaxabcWarning, match="NaN or infinity"):
        result = rejection(0, jaxabc.Model(dist.Normal(), failing, jnp.nanmean), DATA, epsilon=0.05)
    assert_cdf(result, lambda t: (EXACT(t) - EXACT(0)) / (1 - EXACT(0)), slack=0.002)
    with pytest.raises(ValueError, match="nothing was measured"):
        pmc(0, THREE, [np.nan] * 3)


def test_each_gap_is_filled_from_its_own_channel():
    mask = np.array([[0, 1], [1, 1], [1, 0], [1, 0], [0, 0]], bool)
    gaps = Gaps([mask], None)
    filled = np.arange(10)[gaps.kept][gaps.filling()].reshape(5, 2)
    assert filled[[0, 1, 3, 4]].tolist() == [[0, 5], [0, 5], [8, 7], [8, 9]]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_infer_reads_a_sample_with_gaps():
    model = jaxabc.Model(dist.Normal(), lambda key, mu: mu + jax.random.normal(key, (40,)))
    data = np.where(np.arange(40) % 3, np.random.default_rng(0).normal(0.5, 1, 40), np.nan)
    count = np.isfinite(data).sum() + 1
    exact = stats.norm(np.nansum(data) / count, count**-0.5).cdf
    assert_cdf(infer(0, model, data, max_simulations=8000), exact, slack=0.04)
