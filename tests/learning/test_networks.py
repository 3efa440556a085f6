"""What each built-in network can and cannot see."""

import jax
import numpy as np
import pytest

from jaxabc import summaries
from jaxabc.learning.networks.layers import patches
from jaxabc.learning.networks.recurrence import _remember
from jaxabc.learning.scaling import Scaling
from jaxabc.model.description import Description


def outputs(network, *data_sets):
    like = Description.of(data_sets[0]).shapes
    weights = network._init(np.random.default_rng(0), like, None)
    scaling = Scaling.neutral(jax.eval_shape(network._rows, like).shape[1])
    return np.array([jax.jit(network._apply)(weights, scaling, data) for data in data_sets])


@pytest.mark.parametrize("bumps", [0, 5])
def test_a_set_ignores_the_order_of_rows_but_not_their_pairing(bumps):
    x, y = np.random.default_rng(0).normal(size=(2, 30))
    same, turned, unpaired = outputs(
        summaries.DeepSet(bumps=bumps), (x, y), (x[::-1], y[::-1]), (x, y[::-1])
    )
    assert abs(same - turned).max() < 1e-5 < 1e-3 < abs(same - unpaired).max()


@pytest.mark.parametrize(
    ("network", "shape"),
    [
        (summaries.Recurrent(), (700, 2)),
        (summaries.Conv(), (500,)),
        (summaries.Conv(), (32, 40, 3)),
        (summaries.Conv(dims=3), (24, 7, 5)),
    ],
)
def test_the_others_see_where_a_thing_is(network, shape):
    here = np.zeros(shape)
    here[8] = 5
    first, moved = outputs(network, here, np.roll(here, shape[0] // 2, axis=0))
    assert abs(first - moved).max() > 1e-3


def test_patches_and_memory_are_what_they_say():
    x = np.arange(5 * 4 * 2.0).reshape(5, 4, 2)
    found = patches(x, (2, 2))
    np.testing.assert_array_equal(found[1, 1], x[2:4, 2:4].ravel())
    np.testing.assert_array_equal(found[2, 0], np.r_[x[4, :2].ravel(), np.zeros(4)])
    before = _remember(np.array([[0.5], [0], [0.25], [1]]), np.array([[4.0], [9], [6], [7]]))
    np.testing.assert_allclose(before[:, 0], [0, 2, 2, 3])


def test_arrays_that_share_no_axis_and_bad_sizes_are_refused():
    with pytest.raises(ValueError, match="Recurrent needs.*first axis"):
        outputs(summaries.Recurrent(), (np.zeros(20), np.zeros(30)))
    with pytest.raises(ValueError, match="width"):
        summaries.Conv(width=0)
