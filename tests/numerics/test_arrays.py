import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxabc.numerics.arrays import sort_floats


@given(
    st.lists(st.floats(allow_nan=False, allow_subnormal=False, width=32), min_size=9, max_size=9)
)
def test_floats_sort_as_numpys_do(values):
    x = np.array(values, "f")
    np.testing.assert_array_equal(jax.jit(sort_floats)(x), np.sort(x))


def test_the_gradient_goes_to_the_value_that_was_moved():
    assert jax.grad(lambda x: sort_floats(x)[0])(np.array([2.0, -1, 5])).tolist() == [0, 1, 0]
