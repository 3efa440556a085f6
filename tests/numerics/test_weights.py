"""Alias tables, resampling and the tail of the weights."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxabc.numerics import alias, weights

masses = st.lists(st.just(0.0) | st.floats(1e-12, 1e3), min_size=1, max_size=200).filter(any)


@given(masses)
def test_an_alias_table_holds_each_weight_and_nothing_for_a_zero(values):
    w, size = np.array(values), alias._cell_size(len(values))
    table = alias.build(w)
    held = table.keep + np.bincount(table.alias, size - table.keep, len(w))
    assert not held[w == 0].any() and 0 <= table.keep.min() <= table.keep.max() <= size
    np.testing.assert_allclose(held / held.sum(), w / w.sum(), atol=1e-6)


@given(masses, st.integers(0, 500))
def test_resampling_gives_each_particle_its_share(values, n):
    w = np.array(values) / sum(values)
    counts = np.bincount(weights.resample(np.random.default_rng(n), w, n), minlength=len(w))
    assert abs(counts - n * w).max() < 1 + 1e-9 and not counts[w == 0].any()


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_tail_shape_of_pareto_weights(shape):
    w = stats.genpareto(shape).rvs(100_000, random_state=0)
    assert weights.tail_shape(w / w.sum()) == pytest.approx(shape, abs=4.4 * (1 + shape) / 948**0.5)
