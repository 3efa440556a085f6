import numpy as np
import pytest

from jaxabc.cli.conclusions import Estimate

rng = np.random.default_rng(0)
FLAT, DECADES = rng.uniform(10, 10_000, 20_000), 10 ** rng.uniform(1, 4, 20_000)
LATER = np.maximum(FLAT, rng.permutation(FLAT))  # as under the condition t2>t1


@pytest.mark.parametrize(
    ("prior", "draws", "pressed"),
    [
        (LATER, rng.lognormal(np.log(2100), 0.66, 5000).clip(10, 10_000), False),
        (FLAT, rng.normal(300, 50, 5000), False),
        (FLAT, rng.permutation(FLAT), False),
        (DECADES, rng.permutation(DECADES), False),
        (FLAT, 10 + rng.exponential(500, 5000), True),
        (FLAT, 10_000 - abs(rng.normal(0, 1000, 5000)), True),
        (DECADES, 10 * 10 ** rng.exponential(0.2, 5000), True),
    ],
)
def test_only_a_pile_at_a_bound_leans_on_it(prior, draws, pressed):
    assert Estimate("t", "time", 0, 0, 0, prior, draws).is_pressed == pressed
