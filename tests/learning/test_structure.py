import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxabc.learning import structure
from jaxabc.learning.density import Components, Predictions, num_outputs
from jaxabc.learning.structure import View, read, views_of


@given(
    st.lists(st.sampled_from([1, 2, 3, 6, 12, 17]), max_size=3),
    st.sampled_from([0, 1e-20, 1, 1e15]),
)
def test_every_view_of_any_shape_and_scale_is_finite(shape, scale):
    rows = (scale * np.random.default_rng(0).normal(size=(3, int(np.prod(shape))))).astype("f")
    for view in views_of(tuple(shape)):
        features = structure.read_in_blocks([view], rows)
        assert len(features) == 3 and np.isfinite(features).all() and features.dtype == "f"


def test_a_set_ignores_the_order_of_its_rows_and_a_series_does_not():
    x = np.random.default_rng(0).normal(size=(40, 2)).cumsum(axis=0)
    rows = np.stack([x, np.random.default_rng(1).permutation(x)]).reshape(2, -1)
    np.testing.assert_allclose(*read([View("set", (40, 2), (0,))], rows), atol=1e-9)
    assert not np.allclose(*read([View("series", (40, 2), (0,))], rows), atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "view", [View("series", (2, 20), (1,)), View("grid", (8, 6), (0, 1))], ids=str
)
def test_jax_gives_numpys_features_and_a_gradient(view):
    rows = np.random.default_rng(0).normal(size=(2, np.prod(view.shape))).astype("f")
    found, pull = jax.vjp(jax.jit(lambda x: read([view], x)), rows)
    np.testing.assert_allclose(found, read([view], rows), atol=2e-3)
    assert np.isfinite(pull(jnp.ones_like(found))[0]).all()


def test_the_host_predicts_the_density_that_was_trained():
    rng = np.random.default_rng(0)
    outputs, y = rng.normal(size=(5, num_outputs(3, 4))), rng.normal(size=(5, 4))
    trained = jax.vmap(lambda row, y: Components.read(row, 4).log_joint(y))(outputs, y)
    host = Predictions.read([outputs], 4)
    np.testing.assert_allclose(host.log_joint(y), trained, rtol=1e-4)
    np.testing.assert_allclose(host.mixtures()[0].log_joint(y[:1]), trained[:1], rtol=1e-4)
