"""Schedules, budgets and stopping rules: every run ends, and says why."""

import time

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc import schedules, stopping
from tests.helpers import FLAT, NORMAL, assert_cdf, coin_flips, euclidean, noisy, noisy_target, pmc

OUT_OF_REACH = jaxabc.Model(dist.Uniform(-3, 3), lambda key, theta: theta**2 + 1)


def test_an_untuned_run_halves_until_simulations_are_dear():
    result = pmc(0, euclidean(NORMAL), 2.0)
    assert result.stop_reason.startswith("acceptance_rate") and result.epsilon < 0.05
    assert_cdf(result, stats.norm(1, 0.5**0.5).cdf)
    for before, after in zip(result.generations, result.generations[1:]):
        assert after.epsilon == np.sort(before.distances)[499]


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"epsilon": [2, 1]}, "epsilon"),
        ({"min_epsilon": 0.3}, "min_epsilon"),
        ({"max_generations": 3}, "max_generations"),
        ({"stop": stopping.AcceptanceRate(0.1)}, "acceptance_rate"),
        ({"stop": stopping.KernelSettled()}, "kernel_settled"),
        ({"stop": stopping.EstimatesSettled(jnp.square, rtol=0.1)}, "estimates_settled"),
        ({"stop": stopping.Stalled(), "epsilon": [2] + [1] * 9}, "stalled"),
    ],
)
@pytest.mark.filterwarnings("ignore:stopped early, on stalled")
def test_each_stop_names_itself(options, code):
    result = pmc(0, euclidean(FLAT), 0.0, **options)
    assert result.stop_reason.startswith(f"{code}: ") and result.stop_reason in str(result)
    if code == "min_epsilon":
        assert result.epsilon == 0.3
    if code.endswith("settled"):  # the SD is then close to its limit
        assert result.epsilon < 0.7


def test_a_pilot_quantile_and_then_ratios():
    result = pmc(0, FLAT, 0.0, epsilon=schedules.PilotRatios(0.2, (0.5, 0.9), num_pilot=20_000))
    first, *rest = (g.epsilon for g in result.generations)
    assert first == pytest.approx(2, abs=4.4 * 10 * (0.16 / 20_000) ** 0.5)
    assert rest == pytest.approx([first * 0.5, first * 0.45])
    assert result.num_simulations >= 20_000 + sum(g.num_simulations for g in result.generations)


@pytest.mark.parametrize("budget", [9_999, 50_000])
def test_the_budget_holds_inside_a_generation(budget):
    counted = []

    def simulator(rng, theta):
        counted.append(len(theta))
        return theta + rng.normal(size=len(theta))

    model = jaxabc.Model(FLAT.prior, jaxabc.numpy_simulator(simulator, like=0.0))
    with pytest.warns(jaxabc.JaxabcWarning, match="max_simulations"):
        result = pmc(0, model, 0.0, epsilon=[3, 1e-5], max_simulations=budget)
    assert 0.95 * budget < sum(counted) == result.num_simulations <= budget
    assert result.epsilon == 3


def test_a_budgeted_schedule_wastes_nothing_and_is_right():
    options = {"num_particles": 3000, "max_simulations": 300_000}
    result = pmc(0, NORMAL, 2.0, epsilon=schedules.Budgeted(), **options)
    assert 0.95 * 300_000 < sum(g.num_simulations for g in result.generations) <= 300_000
    with pytest.warns(jaxabc.JaxabcWarning, match="max_simulations"):
        assert result.epsilon < pmc(0, euclidean(NORMAL), 2.0, **options).epsilon
    assert_cdf(result, noisy_target(stats.norm(), 2.0, result.epsilon))


def test_wall_time(monkeypatch):
    clock = iter(range(10**9))
    monkeypatch.setattr(time, "monotonic", lambda: float(next(clock)))
    with pytest.warns(jaxabc.JaxabcWarning, match="max_seconds"):
        assert pmc(0, FLAT, 0.0, epsilon=[5, 1e-7], max_seconds=40).epsilon == 5


@pytest.mark.parametrize("budget", [None, 100_000])
def test_a_tolerance_out_of_reach(budget):
    with (
        pytest.warns(jaxabc.JaxabcWarning, match="unable to produce"),
        pytest.warns(jaxabc.JaxabcWarning, match="smallest distance seen was 1\\)"),
    ):
        result = pmc(0, OUT_OF_REACH, 0.0, epsilon=[5, 0.5], max_simulations=budget)
    assert len(result.generations) == 1 and result.num_simulations <= (budget or 5 * 10**6)
    with pytest.raises(jaxabc.SamplingError, match="smallest distance"):
        pmc(0, OUT_OF_REACH, 0.0, epsilon=[0.5], max_simulations=budget)


def test_ties_do_not_stall_the_schedule():
    with pytest.warns(jaxabc.JaxabcWarning, match="unable to produce"):
        result = pmc(
            0, euclidean(jaxabc.Model(dist.Uniform(), lambda k, p: coin_flips(k, p, 3))), 1.5
        )
    assert result.epsilon == 0.5 and "no simulation came closer" in result.stop_reason


@pytest.mark.optimised
def test_no_count_of_generations_ends_a_run_that_is_still_narrowing():
    model = jaxabc.Model(dist.Uniform(-1000 * np.ones(4), 1000), lambda k, t: noisy(k, 10 * t))
    result = pmc(0, euclidean(model), np.zeros(4))
    assert len(result.generations) > 30 and result.stop_reason.startswith("acceptance_rate")
    assert max(row["sd"] for row in result.summary().values()) < 0.125  # exactly 0.1
