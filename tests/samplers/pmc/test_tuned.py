"""`pmc` and `rejection` with no distance and no tolerance."""

import dataclasses
import functools
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxabc
from benchmarks import problems
from jaxabc.experiments import mixture
from jaxabc.numerics.modes import find_regions
from jaxabc.samplers.pmc import plan
from tests.helpers import (
    BETA,
    NORMAL,
    Z,
    assert_cdf,
    assert_identical,
    assert_masses,
    assert_mean,
    noisy,
    pmc,
    rejection,
    shared,
    simulate,
)

pytestmark = pytest.mark.optimised
EXACT = stats.norm(1, 0.5**0.5).cdf
UNITS = np.array([1e5, 1e-4, 1e3])
# Two means in very different units, and a summary of pure noise.
MEANS = jaxabc.Model(
    dist.Uniform(-100 * np.ones(2), 100), lambda key, theta: noisy(key, jnp.r_[theta, 0]) * UNITS
)
SEEN = np.array([3, -40, 0.5]) * UNITS


@functools.cache
def means():
    return pmc(0, MEANS, SEEN)


def assert_means(result):
    for column, mean in zip(result.particles.T, (3, -40)):
        assert_cdf(result, stats.norm(mean).cdf, column, slack=1.5 / np.sqrt(result.ess))


def test_units_and_a_useless_summary_do_no_harm_and_the_choices_are_told():
    assert_means(result := means())
    assert result.stop_reason.startswith("estimates_settled") and result.ess >= plan.USUAL_ESS
    assert result.num_simulations < 150_000 and max(result.info["blur"].values()) < 1.15
    assert "canonical variates of 3 summaries" in str(result) and "local regression" in str(result)


def test_generations_and_replays_hold_what_was_accepted_and_nothing_is_adjusted_twice(tmp_path):
    (result := means()).save(tmp_path / "a")
    last = result.generations[-1]
    assert result.info["adjusted"] and (result.particles != last.particles).all()
    for each in (result, jaxabc.load(tmp_path / "a", model=MEANS), result.cut(0.9 * last.epsilon)):
        again = each.replay(lambda key, theta: {"x": MEANS.simulator(key, theta), "theta": theta})
        np.testing.assert_allclose(again.particles["x"] / UNITS, each.summaries / UNITS, atol=1e-4)
        kept = last.weights[np.isin(last.particles[:, 0], again.particles["theta"][:, 0])]
        np.testing.assert_allclose(again.weights, kept / kept.sum())
    assert_identical(jaxabc.adjust(result), result)


def test_it_resumes_bit_for_bit_from_any_generation(tmp_path):
    for count in range(1, len(means().generations)):
        stopped = {"checkpoint": tmp_path / str(count)}
        interrupt = lambda generations, count=count: len(generations) == count  # noqa: E731
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(plan, "USUAL_ESS", 0)
            patch.setattr("jaxabc.samplers.pmc.sampler.warn", print)
            pmc(0, MEANS, SEEN, stop=interrupt, **stopped)
        assert_identical(pmc(0, MEANS, SEEN, **stopped), means())
    with pytest.raises(ValueError, match="its variant is tuned"):
        pmc(0, MEANS, SEEN, min_epsilon=1, **stopped)


@pytest.mark.slow
def test_what_the_user_gives_is_kept():
    result = pmc(0, NORMAL, 2.0, num_particles=700, kernel=jaxabc.kernels.Componentwise())
    assert len(result.weights) == 700 and "Componentwise" in result.info["choices"]
    assert_cdf(result, EXACT)
    assert len(pmc(0, NORMAL, 2.0, max_generations=2).generations) == 2
    assert pmc(0, NORMAL, 2.0, stop=lambda g: len(g) == 6 and "six").stop_reason == "six"
    assert_cdf(grown := pmc(0, NORMAL, 2.0, min_ess=3000, recycle=True), EXACT)
    assert grown.ess >= 3000
    plain = pmc(0, NORMAL, 2.0, min_epsilon=0.5)
    np.testing.assert_allclose(plain.distances, abs(plain.summaries[:, 0] - 2), atol=1e-6)
    np.testing.assert_array_equal(plain.particles, plain.generations[-1].particles)


@pytest.mark.slow
def test_a_budget_or_the_runs_own_bound_ends_it_with_a_warning(monkeypatch):
    with pytest.warns(jaxabc.JaxabcWarning, match="have not settled"):
        result = pmc(0, NORMAL, 2.0, max_simulations=4000)
    assert 3800 < result.num_simulations <= 4000
    assert_cdf(result, EXACT, slack=1.5 / np.sqrt(result.ess))
    monkeypatch.setattr(plan, "BOUND", 25)
    with pytest.warns(jaxabc.JaxabcWarning, match="would pass 25,000 simulations"):
        assert pmc(0, NORMAL, 2.0).num_simulations < 25_000


@pytest.mark.slow
def test_counts_are_matched_exactly():
    result = pmc(0, BETA, 7)
    assert result.epsilon == 0 and (result.summaries == 7).all()
    assert_cdf(result, stats.beta(9, 8).cdf)


def test_the_papers_mixture_keeps_its_spike_and_its_tails():
    result = pmc(0, mixture.MODEL, 0.0)
    assert_cdf(result, lambda x: (stats.norm.cdf(x) + stats.norm.cdf(10 * x)) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(("distance", "keys"), [(None, 8), (jaxabc.distances.euclidean, 1)])
def test_a_plateau_of_extinct_simulations_is_crossed(distance, keys):
    def outbreak(key, theta):  # nine in ten die out, and those all look nearly alike
        first, second = jax.random.split(key)
        noise = jax.random.normal(first)
        return jnp.where(jax.random.uniform(second) < 0.9, 1e-3 * noise, 50 + theta + noise)

    model = jaxabc.Model(dist.Uniform(0, 1000), outbreak, distance=distance)
    for key in range(keys):
        result = pmc(key, model, 60.0)
        assert (result.summaries > 40).all()
        assert_cdf(result, stats.norm(10).cdf, slack=0.02)


@pytest.mark.slow
def test_integers_categories_and_a_constraint(x64):
    prior = {"n": dist.DiscreteUniform(0, 200), "c": dist.Bernoulli(0.5), "x": dist.Normal(0, 100)}
    model = jaxabc.Model(
        prior,
        lambda key, t: noisy(key, jnp.array([t["n"], t["c"], t["x"]], float)),
        constraint=lambda t: t["x"] > 0,
    )
    result, values = pmc(0, model, [70.3, 1.5, 2.0]), np.arange(201)
    slack = 1.5 / np.sqrt(result.ess)
    assert_masses(result, result.particles["n"], values, stats.norm.pdf(values, 70.3), slack)
    assert_mean(result, result.particles["c"], 1 / (1 + np.exp(-1)), slack=0.02)
    assert_cdf(result, stats.truncnorm(-2, np.inf, 2).cdf, result.particles["x"], slack)


@pytest.mark.slow
def test_sweeps_and_python_simulators_are_tuned_too():
    for result in jaxabc.sweep(0, MEANS, [SEEN] * 3, progress=False):
        assert_means(result)
    with ThreadPoolExecutor(1) as pool:
        wrapped = jaxabc.python_simulator(
            lambda rng, t: rng.normal([*t, 0]) * UNITS, like=SEEN, executor=pool
        )
        result = pmc(0, dataclasses.replace(MEANS, simulator=wrapped), SEEN, num_particles=150)
    assert (abs(result.weights @ result.particles - [3, -40]) < Z / np.sqrt(result.ess)).all()


def test_rejection_chooses_its_distance_from_new_simulations_or_a_table():
    table = simulate(0, MEANS, num_simulations=100_000)
    fresh, reused = rejection(0, MEANS, SEEN), rejection(0, MEANS, SEEN, table=table)
    np.testing.assert_array_equal(fresh.particles, reused.particles)
    # A disc with a hundredth of the prior's area has an SD of 5.6 along each axis, and an
    # ellipse has the same product.
    assert fresh.particles.std(axis=0).prod() < 7**2 and "canonical" in fresh.info["choices"]
    assert_means(jaxabc.adjust(fresh))


@settings(max_examples=20)
@given(st.integers(1, 5), st.integers(1, 5), st.integers(0, 2**31))
def test_separate_modes_get_separate_regions(modes, size, seed):
    rng = np.random.default_rng(seed)
    labels, x = rng.integers(modes, size=600), rng.normal(size=(600, 2))
    places, slopes = rng.normal(size=(modes, size)), rng.normal(size=(modes, 2, size))
    places[:, 0] = 50 * np.arange(modes)
    y = places[labels] + np.einsum("nk,nkd->nd", x, slopes[labels]) + rng.normal(size=(600, size))
    regions = find_regions(x, y * 10 ** rng.uniform(-4, 4, size), 1.0)
    owners = np.array([np.bincount(labels[regions == k]).argmax() for k in np.unique(regions)])
    assert (owners[regions] == labels).mean() > 0.99
    assert regions.max() < 2 * modes


# By problem, the bounds on the error of a mean in SDs, on the ratio of widths, and on simulations.
SHORT, RAW, CONSETT = (0.25, 1.25, 150_000), (0.6, 1.7, 500_000), (1, 2.5, 1_000_000)
IN_CI = {"regression8": SHORT, "mirrored": SHORT, "vague": SHORT, "few_draws": SHORT}
LONGER = {"decay": SHORT, "two_rates": SHORT, "consett": CONSETT}
LONGER |= dict.fromkeys(["sir", "ricker", "ma2"], RAW)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [*IN_CI, *(pytest.param(name, marks=pytest.mark.exhaustive) for name in LONGER)]
)
def test_ordinary_problems(name):
    if name in ("ricker", "consett"):
        shared("hidden")
    problem, (most_off, widest, budget) = problems.PROBLEMS[name](), (IN_CI | LONGER)[name]
    with warnings.catch_warnings():
        if name == "consett":  # its estimates can move by half an SD to the end, as these say
            warnings.filterwarnings("ignore", ".*(have not settled|the tolerance has left)")
        result, truth = pmc(0, problem.model, problem.observed), problem.fold(problem.truth())
    off, width, _ = problems.errors(problem.fold(result.particles), result.weights, truth)
    assert off < most_off and 1 / 1.33 < width < widest and result.num_simulations <= budget
