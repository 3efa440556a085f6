"""Selecting features, and the network that learns from a selection."""

import numpy as np
import pytest
from scipy import stats

from jaxabc.learning.conditional import Conditional, Effort, Examples
from jaxabc.learning.selection import forward, select, sparse_regression


@pytest.mark.parametrize("seed", range(5))
def test_each_step_takes_the_column_that_least_squares_would(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(300, 12)) @ rng.normal(size=(12, 12))
    y, weights = x @ rng.normal(size=12) + rng.normal(size=300), rng.random(300)

    def squares(columns):
        design = np.sqrt(weights)[:, None] * np.column_stack([np.ones(300), x[:, columns]])
        return np.linalg.lstsq(design, np.sqrt(weights) * y)[1][0]

    expected = []
    for _ in range(5):
        expected.append(min(set(range(12)) - {*expected}, key=lambda j: squares([*expected, j])))
    assert forward(x, y[:, None], weights, 5, strictness=0) == expected


def test_noise_copies_and_constants_are_left_out():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 200))
    x[:, 1], x[:, 2] = x[:, 0], 1
    y = np.column_stack([x[:, 0] - x[:, 7] + rng.normal(size=2000), np.zeros(2000)])
    line = sparse_regression(x, y, np.ones(2000))
    # The threshold lets a fifth of a useless column pass, on average.
    assert {0, 7} <= {*np.flatnonzero(line.slopes[:, 0])} and line.rank <= 5
    np.testing.assert_allclose(line.slopes[[0, 1, 7], 0], [1, 0, -1], atol=4.4 / 2000**0.5)
    np.testing.assert_allclose(line(x)[:, 1], 0, atol=1e-12)


def test_a_noisy_copy_of_a_curve_is_left_out():
    rng = np.random.default_rng(0)
    t = rng.uniform(-1, 1, 4000)
    x = np.column_stack([t, t**2 + 0.3 * rng.normal(size=4000)])
    y = (3 * t + t**2 + 0.3 * rng.normal(size=4000))[:, None]
    assert forward(x, y, np.ones(4000), 2, strictness=14) == [0, 1]
    assert select(x, y, np.ones(4000), 2, strictness=14) == [0]  # at 4.4 standard errors


def test_a_column_that_acts_through_its_cube_is_kept():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 20))
    assert 3 in select(x, x[:, 3:4] ** 3 + rng.normal(size=(1000, 1)), np.ones(1000), 5)


@pytest.mark.slow
@pytest.mark.parametrize("useful", [2, 150])
def test_a_network_is_near_the_truth_whether_few_or_all_features_count(useful):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12_000, 150))
    mean, sd = x[:, :useful].sum(axis=1), np.exp(0.4 * np.tanh(x[:, -1]) * (useful == 2))
    y = rng.normal(mean, sd)[:, None]
    examples = Examples(x[:4000], y[:4000], np.arange(4000) % 8 == 0, np.ones(4000))
    network = Conditional.fit(rng, examples, Effort(1500, 1, 2, 128, 4))
    losses = stats.norm.logpdf(y[:, 0], mean, sd)[4000:] - network.log_density(x[4000:], y[4000:])
    # Fitting k slopes to n rows costs k / 2n nats; allow twice that, for two slopes an input.
    assert losses.mean() < 0.02 + 2 * useful / 3500 + 4.4 * losses.std() / 8000**0.5
