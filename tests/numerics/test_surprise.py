import numpy as np
import pytest

from jaxabc.numerics.surprise import surprise_of
from tests.helpers import Z


def walks(rng, count, length=12):
    return rng.normal(size=(count, length)).cumsum(axis=1)


def test_z_is_the_error_of_the_exact_conditional_mean():
    """Given its neighbours, a step of a random walk is normal about their mean, with variance ½."""
    rng = np.random.default_rng(0)
    x = walks(rng, 1)[0] / 2
    exact = (x[1:-1] - (x[:-2] + x[2:]) / 2) / 0.5**0.5
    # Each of three normal scores is known to about 1.3 / √n, in units of up to √24 of z's.
    error = 1.3 * (1.5 * 24 / 40_000) ** 0.5
    np.testing.assert_allclose(surprise_of(walks(rng, 60_000), x).z[1:-1], exact, atol=Z * error)


@pytest.mark.parametrize("warp", [np.positive, np.exp])
def test_an_outlier_is_named_and_its_neighbours_are_not(warp):
    rng = np.random.default_rng(0)
    x = np.zeros(12)
    x[8] = -5  # under two of its own SDs
    found = surprise_of(warp(walks(rng, 4000)), warp(x))
    assert found.outliers.tolist() == [8] and found.z[8] < -5
    assert found.where(list("abcdefghijkl")).startswith("i (z = -")


@pytest.mark.parametrize(
    "draw",
    [
        walks,
        lambda rng, n: rng.standard_cauchy((n, 6)),
        lambda rng, n: rng.poisson(0.3, (n, 9)),
        lambda rng, n: np.log(rng.exponential(size=(n, 48))) + rng.normal(size=(n, 1)),
    ],
)
def test_data_from_the_model_seldom_have_an_outlier(draw):
    rng = np.random.default_rng(0)
    alarms = sum(bool(len(surprise_of(x[1:], x[0]).outliers)) for x in draws(rng, draw))
    assert alarms <= 9  # of 150; at a rate of 2% more would come about once in a thousand


def draws(rng, draw):
    return (draw(rng, 900) for _ in range(150))


def test_a_value_that_never_varied():
    simulated = np.c_[walks(np.random.default_rng(0), 500, 3), np.ones(500)]
    assert not len(surprise_of(simulated, np.array([0, 0, 0, 1])).outliers)
    assert surprise_of(simulated, np.array([0, 0, 0, 2])).outliers.tolist() == [3]


def test_entries_that_are_wrong_together_fail_the_joint_test():
    """Four that share most of their noise explain each other, so none stands out given the rest."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4001, 48))
    x[:, :4] = 0.3 * x[:, :4] + 0.95 * rng.normal(size=(4001, 1))
    assert not len(surprise_of(x[1:], x[0]).outliers)
    found = surprise_of(x[1:], np.r_[[-3.8] * 4, x[0, 4:]])
    assert abs(found.z).max() < found.limit and found.p_value < 0.01
    assert sorted(found.outliers) == [0, 1, 2, 3] and found.where(range(48)).count("(z = -") == 4


def test_many_small_errors_fail_it_too():
    """Their squares sum to 122, which a chi-square of 48 passes with a chance of 2e-8."""
    found = surprise_of(np.random.default_rng(0).normal(size=(4000, 48)), np.tile([1.6, -1.6], 24))
    assert found.p_value < 0.01 and len(found.outliers) >= 2


def test_the_limit_stays_usable_when_most_simulations_die_out():
    rng, (left, ill, cases) = np.random.default_rng(0), (np.full(4000, 2000), 1, [])
    for _ in range(30):
        ill = rng.binomial(left, -np.expm1(-1.25 * ill / 2000), 4000)
        left, cases = left - ill, [*cases, ill]
    cases = np.array(cases).T
    outbreaks = np.flatnonzero(cases.sum(axis=1) > 300)
    assert len(outbreaks) < 1500
    found = [surprise_of(np.delete(cases, i, axis=0), cases[i]) for i in outbreaks[:60]]
    assert max(x.limit for x in found) < 8
    assert sum(bool(len(x.outliers)) for x in found) <= 5  # at a rate of 2%, but once in 800
