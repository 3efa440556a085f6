import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist, mahalanobis, pdist

import jaxabc
from jaxabc import distances
from tests.helpers import assert_cdf, noisy, pmc

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(40, 3)), RNG.normal(1, 2, size=(40, 3))


def fitted(distance, rows):
    sample = distances.Simulations(rows, rows, rows[0], None, RNG)
    return distance.fit(distance.init(3, 3), sample)


@given(
    st.lists(st.floats(-1, 1, width=32).filter(lambda x: abs(x) > 1e-5), min_size=3, max_size=3),
    st.integers(-30, 30),
)
def test_the_norm_neither_overflows_nor_underflows(values, power):
    x = np.array(values) * 10.0**power
    assert float(distances.norm(jnp.array(x))) == pytest.approx(np.linalg.norm(x), rel=1e-5, abs=0)


def test_fitted_distances_match_scipy():
    rows, step = Y @ X[:3], X[0] - X[1]
    for distance, expected in [
        (distances.Scaled("sd"), np.linalg.norm(step / rows.std(axis=0))),
        (distances.Scaled("mad"), np.linalg.norm(step / stats.median_abs_deviation(rows))),
        (distances.Mahalanobis(), mahalanobis(X[0], X[1], np.linalg.inv(np.cov(rows.T)))),
    ]:
        assert distance.measure(fitted(distance, rows), X[0], X[1]) == pytest.approx(
            expected, rel=1e-4
        )


def test_sample_distances_match_their_definitions():
    assert distances.Wasserstein()(X[:, 0], Y[:, 0]) == pytest.approx(
        stats.wasserstein_distance(X[:, 0], Y[:, 0]), rel=1e-5
    )
    # Over random directions, a shift v has mean squared length |v|² / 3.
    sliced = distances.Wasserstein(p=2, dim=3, num_slices=4000)
    assert sliced(X.ravel(), (X[::-1] + [3, 0, 0]).ravel()) ** 2 == pytest.approx(
        3, abs=4.4 * 2.7 / 4000**0.5
    )
    width = np.median(pdist(Y) ** 2)
    xx, xy, yy = (
        np.exp(-(cdist(a, b) ** 2) / (2 * width)).mean() for a, b in [(X, X), (X, Y), (Y, Y)]
    )
    assert distances.MMD()(X, Y) == pytest.approx(np.sqrt(xx - 2 * xy + yy), rel=1e-4)


@pytest.mark.parametrize(
    "distance", [distances.Wasserstein(), distances.MMD(bandwidth=3.0)], ids=["Wasserstein", "MMD"]
)
def test_posteriors_from_samples_without_summaries(distance):
    model = jaxabc.Model(dist.Normal(), lambda k, t: noisy(k, t + jnp.zeros(3)), distance=distance)
    result = pmc(0, model, [0.5, 1, 2.5], num_particles=2000, max_generations=8)
    assert_cdf(result, stats.norm(1, 0.5).cdf, slack=0.01)


@pytest.mark.parametrize(
    "distance", [distances.Scaled("mad"), distances.Mahalanobis()], ids=["Scaled", "Mahalanobis"]
)
def test_a_loud_useless_summary_does_not_drown_the_useful_one(distance):
    model = jaxabc.Model(
        dist.Normal(),
        lambda k, t: noisy(k, jnp.array([t, 0])) * jnp.array([1, 1e4]),
        distance=distance,
    )
    result = pmc(0, model, [2, 0], num_particles=2000, min_epsilon=0.1)
    assert_cdf(result, stats.norm(1, 0.5**0.5).cdf)


def test_adaptive_scales_follow_the_run_and_acceptance_is_nested():
    def simulator(key, theta):
        return jnp.array([theta, 0]) + jnp.array([0.1, 1]) * jax.random.normal(key, (2,))

    results = [
        pmc(0, jaxabc.Model(dist.Normal(0, 100), simulator, distance=d), [1, 0], max_generations=14)
        for d in (distances.Adaptive(), distances.Scaled("mad"))
    ]
    adaptive, fixed = (result.summary()["theta"]["sd"] for result in results)
    assert adaptive < 0.15 < fixed / 2  # the exact SD is 0.1
    distance = distances.Adaptive()
    params = fitted(distance, Y)
    params = distance.fit(params, distances.Simulations(Y, 100 * Y, Y[0], 1.0, RNG))
    assert distance.measure(params, jnp.full(3, 0.1), jnp.zeros(3)) < 0.01
    assert distance.measure(params, jnp.full(3, 5.0), jnp.zeros(3)) == np.inf


def test_an_adaptive_distance_reaches_the_exact_posterior():
    model = jaxabc.Model(
        dist.Normal(), lambda k, t: noisy(k, jnp.array([t, t])), distance=distances.Adaptive()
    )
    result = pmc(0, model, [1, 2], num_particles=3000, max_generations=9)
    assert_cdf(result, stats.norm(1, 3**-0.5).cdf)


@pytest.mark.slow
def test_the_robust_distance_discounts_a_gross_outlier_and_costs_little_without_one():
    x = np.linspace(-1, 1, 8)
    design, rng = np.column_stack([x**0, x]), np.random.default_rng(0)
    clean = design @ [1, 2] + 0.5 * rng.normal(size=8)

    def fit(distance, observed):
        prior = dist.Normal(np.zeros(2), 10)
        model = jaxabc.Model(
            prior, lambda k, t: design @ t + 0.5 * jax.random.normal(k, (8,)), distance=distance
        )
        rows = pmc(0, model, observed).summary().values()
        return np.array([[row["mean"], row["sd"]] for row in rows]).T

    assert (fit(distances.Robust(), clean)[1] < 1.15 * fit(distances.Adaptive(), clean)[1]).all()
    found = fit(distances.Robust(), np.append(clean[:-1], 40))[0]
    exact = np.linalg.lstsq(design[:-1], clean[:-1])[0]
    sds = 0.5 * np.sqrt(np.diag(np.linalg.inv(design[:-1].T @ design[:-1])))
    assert (abs(found - exact) < sds).all()


@pytest.mark.optimised
@pytest.mark.parametrize("copies", [1, 2])
def test_the_robust_distance_keeps_a_summary_that_lies_in_the_priors_tail(copies):
    def simulator(key, b):
        noise = jax.random.normal(key, (6,))
        return noise.at[:copies].set(b + 0.2 * noise[:copies])

    model = jaxabc.Model(dist.Normal(), simulator, distance=distances.Robust())
    found = pmc(0, model, np.r_[[3.0] * copies, np.full(6 - copies, 0.3)]).summary()["theta"]
    precision = 1 + 25 * copies
    assert abs(found["mean"] - 75 * copies / precision) < 0.5 * precision**-0.5
    assert found["sd"] < 1.3 * precision**-0.5
