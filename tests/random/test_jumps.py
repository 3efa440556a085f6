import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

from jaxabc import gillespie
from tests.helpers import KS

KEYS = jax.random.split(jax.random.key(0), 20_000)


def test_an_epidemic_follows_its_master_equation():
    states = [(s, i) for s in range(10) for i in range(11 - s)]
    generator = np.zeros((len(states),) * 2)
    for row, (s, i) in enumerate(states):
        for rate, to in [(0.2 * s * i, (s - 1, i + 1)), (0.7 * i, (s, i - 1))]:
            if rate:
                generator[row, [row, states.index(to)]] += -rate, rate

    def run(key):
        def rates(x):
            return [0.2 * x[0] * x[1], 0.7 * x[1]]

        return gillespie(key, rates, [[-1, 1], [0, -1]], [9, 1], [2.0, 0.0, 0.5, np.inf])

    paths = np.asarray(jax.jit(jax.vmap(run))(KEYS))
    for time, found in zip([2, 0, 0.5, 200], paths.swapaxes(0, 1)):
        shares = [(found == state).all(axis=1).mean() for state in states]
        exact = linalg.expm(generator * time)[states.index((9, 1))]
        assert abs(np.cumsum(shares - exact)).max() < KS / len(KEYS) ** 0.5


def test_many_species_over_many_events():
    def run(key):
        return gillespie(key, lambda _: jnp.arange(30.0) / 3, np.eye(30), np.zeros(30), [1.0])[0]

    found = np.asarray(jax.jit(jax.vmap(run))(KEYS[:4000]))
    assert not found[:, 0].any()
    for x, mean in [(found[:, 20], 20 / 3), (found.sum(1), 145)]:
        grid = np.arange(200)
        assert (
            abs((x[:, None] <= grid).mean(0) - stats.poisson.cdf(grid, mean)).max() < KS / 4000**0.5
        )


def test_an_explosion_or_a_bad_rate_gives_nan_and_bad_shapes_an_error():
    run = jax.jit(
        lambda r: gillespie(KEYS[0], lambda n: r * n, [[1]], [5], [0, 99], max_events=100)
    )
    for rate, expected in [(1.0, [5, np.nan]), (0.0, [5, 5]), (-1.0, [np.nan] * 2)]:
        np.testing.assert_array_equal(run(rate)[:, 0], expected)
    with pytest.raises(ValueError, match="reactions, species"):
        gillespie(KEYS[0], lambda n: n, [[1, 1]], [5], [1])


@pytest.mark.parametrize("x64", [False, True])
def test_the_budget_counts_single_events_across_blocks_and_records(x64):
    def survivors(start):
        times = [0.1, 0.5, np.inf]
        key = jax.random.key(0)
        return gillespie(key, lambda x: x, [[-1]], [start], times, max_events=75)[-1, 0]

    with jax.enable_x64(x64):
        np.testing.assert_array_equal(jax.vmap(survivors)(np.array([74, 75, 76])), [0, 0, np.nan])


def test_times_before_the_first_state_need_its_time():
    def births(times, **start):
        return gillespie(KEYS[0], lambda x: [3.0], [[1]], [0], times, **start)

    with pytest.raises(ValueError, match="start="):
        births([-5, -2, 0, 3])
    np.testing.assert_array_equal(births([-5, -2, 0, 3], start=-5), births([0, 3, 5, 8]))
    assert np.isnan(jax.jit(births)(jnp.array([-1.0, 1.0]))[:, 0]).tolist() == [True, False]
