import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxabc.learning.features import read, read_in_blocks
from jaxabc.learning.structure import Structure, detected_structure, structures_of


@given(
    st.lists(st.sampled_from([1, 2, 3, 6, 12, 17]), max_size=3),
    st.sampled_from([0, 1e-20, 1, 1e15]),
)
def test_every_structure_of_any_shape_and_scale_is_finite(shape, scale):
    rows = (scale * np.random.default_rng(0).normal(size=(3, int(np.prod(shape))))).astype("f")
    for structure in structures_of(tuple(shape)):
        features = read_in_blocks([structure], rows)
        assert len(features) == 3 and np.isfinite(features).all() and features.dtype == "f"


def test_a_set_ignores_the_order_of_its_rows_and_a_series_does_not():
    x = np.random.default_rng(0).normal(size=(40, 2)).cumsum(axis=0)
    rows = np.stack([x, np.random.default_rng(1).permutation(x)]).reshape(2, -1)
    np.testing.assert_allclose(*read([Structure("set", (40, 2), (0,))], rows), atol=1e-9)
    assert not np.allclose(*read([Structure("series", (40, 2), (0,))], rows), atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "structure", [Structure("series", (2, 20), (1,)), Structure("grid", (8, 6), (0, 1))], ids=str
)
def test_jax_gives_numpys_features_and_a_gradient(structure):
    rows = np.random.default_rng(0).normal(size=(2, np.prod(structure.shape))).astype("f")
    found, pull = jax.vjp(jax.jit(lambda x: read([structure], x)), rows)
    np.testing.assert_allclose(found, read([structure], rows), atol=2e-3)
    assert np.isfinite(pull(jnp.ones_like(found))[0]).all()


def _lagged(e, theta):
    return e + theta[:, :1] * np.roll(e, 1, axis=1)


@pytest.mark.parametrize(
    ("shape", "simulate", "kind", "axes"),
    [
        ((40,), lambda e, t: t[:, :1] + e**3, "set", (0,)),
        ((3, 40), lambda e, t: (e > t[:, :1, None]).cumsum(axis=1), "set", (1,)),
        ((20, 30), lambda e, t: e.cumsum(axis=2), "set", (0,)),
        ((40,), _lagged, "series", (0,)),  # whose correlation is zero on average
        ((40,), lambda e, t: e * np.exp(0.5 * np.roll(e, 1, axis=1)), "series", (0,)),
        ((40,), lambda e, t: e + t[:, :1] * (np.arange(40) == 17), "series", (0,)),
        ((14,), lambda e, t: e + t, "series", (0,)),  # a parameter for each place
        ((16, 16), lambda e, t: e.cumsum(axis=1).cumsum(axis=2), "grid", (0, 1)),
        ((5,), lambda e, t: e, "flat", ()),
    ],
)
def test_simulations_show_whether_order_matters(shape, simulate, kind, axes):
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(1000, 14))
    x = simulate(rng.normal(size=(1000, *shape)), theta)
    assert detected_structure(rng, x, theta) == Structure(kind, shape, axes)
