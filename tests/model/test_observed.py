"""One reader of observed data, for a single data set and for batches."""

from typing import NamedTuple

import numpy as np
import pytest

from jaxabc.model.description import Description
from jaxabc.model.observed import as_data, data_sets


class Trial(NamedTuple):
    treated: object
    control: object


class Swapped(NamedTuple):
    control: object
    treated: object


A, B = np.arange(6.0).reshape(2, 3), -np.arange(6.0).reshape(2, 3)
LIKE = Description.of(Trial(A[0], B[0])).shapes


@pytest.mark.parametrize(
    "batch",
    [
        Trial(A, B),
        Swapped(B, A),
        (A, B),
        {"control": B, "treated": A},
        {"control": B.tolist(), "treated": A.tolist(), "unused": 0},
        [{"control": b, "treated": a} for a, b in zip(A, B)],
        [Trial(a, b) for a, b in zip(A, B)],
        [Swapped(b, a) for a, b in zip(A, B)],
    ],
)
def test_names_decide_in_every_form_of_batch(batch):
    found = [as_data(data, LIKE, flattened=True)[0] for data in data_sets(batch, LIKE)]
    np.testing.assert_array_equal(found, np.stack([A, B], axis=1))


def test_names_decide_at_any_depth():
    like, given = {"arms": LIKE}, {"arms": {"control": B, "treated": A}}
    first = as_data(data_sets(given, like)[0], like, flattened=True)[0]
    np.testing.assert_array_equal(first["arms"], [A[0], B[0]])


def test_one_data_set_is_no_batch_and_a_misspelt_key_is_named():
    for single in (
        [A[0], B[0]],
        [A[0].tolist(), B[0].tolist()],
        {"control": B[0], "treated": A[0]},
    ):
        assert data_sets(single, LIKE) is None
    misspelt = {"contrl": B, "treated": A}
    with pytest.raises(ValueError, match="lack.*control"):
        as_data((data_sets(misspelt, LIKE) or [misspelt])[0], LIKE, flattened=True)
