"""The regressions, and the density that is fitted over them."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxabc.learning import regression
from jaxabc.learning.conditional import ConditionalDensity, random_words
from jaxabc.learning.density import MixtureDensity
from jaxabc.learning.regression import canonical_variates, sparse_slopes
from jaxabc.learning.training import Examples, Training, on_device


def test_noise_copies_and_constants_are_left_out():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 200))
    x[:, 1], x[:, 2] = x[:, 0], 0
    y = np.column_stack([x[:, 0] - x[:, 7] + rng.normal(size=2000), np.zeros(2000)])
    moments = np.cov(np.hstack([x, y]).T)
    slopes = np.column_stack(
        [
            sparse_slopes(moments[:200, :200], moments[j, :200], moments[j, j], 2000)
            for j in (-2, -1)
        ]
    )
    found = [slopes[0, 0] + slopes[1, 0], slopes[7, 0]]
    np.testing.assert_allclose(found, [1, -1], atol=4.4 / 2000**0.5)
    # In standard errors, a useless slope z is shrunk to z - c / z, or dropped if z² < c.
    z, c = rng.normal(size=10**6), 1 + 2 * np.log(200) ** 0.5
    left = np.square(z - c / z) * (z**2 > c)
    found = 2000 * np.square(np.delete(slopes[:, 0], [0, 1, 7])).sum()
    assert found < 197 * left.mean() + 4.4 * 197**0.5 * left.std() < 197 / 5
    assert not slopes[:, 1].any()


@pytest.fixture(scope="module")
def curves():
    """A curve in noise, with a term in θ and one in θ²."""
    rng = np.random.default_rng(0)
    theta, shapes = rng.normal(size=(6000, 1)), 0.2 * rng.normal(size=(2, 300))
    x = np.hstack([theta, theta**2]) @ shapes + rng.normal(size=(6000, 300))
    rows, y = on_device(x, theta)
    projection, variates = canonical_variates(
        lambda x: x, (rows,), y, 1.0 * (np.arange(6000) < 3000), 6
    )
    return theta, x @ shapes.T, np.asarray(variates)[:6000], np.asarray(projection(rows))[:6000]


def unexplained(x, y):
    x = np.column_stack([np.ones(len(x)), x])
    return np.var(y - x @ np.linalg.lstsq(x, y)[0], axis=0)


def test_the_variates_span_the_sufficient_statistics(curves):
    _, sufficient, variates, fresh = curves
    np.testing.assert_allclose(variates[3000:], fresh[3000:], atol=1e-4)
    # Least squares would lose k / n = 10% of the noise, whose variance is 12.
    assert (unexplained(variates[3000:], sufficient[3000:]) < 0.05 * 12).all()


def test_fitted_rows_are_no_more_precise_than_fresh_ones(curves):
    theta, _, variates, _ = curves
    own, fresh = (
        unexplained(variates[rows], theta[rows]) for rows in (slice(3000), slice(3000, None))
    )
    assert own / fresh > 1 - 4.4 * (4 / 3000) ** 0.5


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_density_is_normalised_and_draws_from_itself(diagonal):
    rng, density = np.random.default_rng(0), MixtureDensity(3, 1, 8, diagonal)
    start = [density.init_from(rng, 2, 1) for _ in range(2)]
    members = jax.tree.map(lambda *w: np.stack(w) + 0.2 * rng.normal(size=(2, *w[0].shape)), *start)
    linear = np.array([3.0, -1]), np.array([[2, 1.0], [0, 0.5]]), np.ones((1, 2)), np.zeros(2)
    fitted, context = ConditionalDensity(*linear, members, density), jax.numpy.ones(1)
    draws = np.asarray(
        jax.jit(ConditionalDensity.sample)(fitted, random_words(rng, 20_000), context)
    )
    edges = [np.linspace(x.min() - 1, x.max() + 1, 401) for x in draws.T]
    grid = np.stack(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij"), -1)
    logs = jax.jit(jax.vmap(lambda y: fitted.log_prob(y, context)))(grid.reshape(-1, 2))
    masses = np.exp(logs).reshape(400, 400) * np.prod([e[1] - e[0] for e in edges])
    assert masses.sum() == pytest.approx(1, abs=2e-3)
    found = np.histogram2d(*draws.T, edges)[0] / len(draws)
    assert abs((found - masses).cumsum(0).cumsum(1)).max() < 2.5 / len(draws) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("useful", [2, 150])
def test_a_network_is_near_the_truth_whether_few_or_all_features_count(useful):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12_000, 150))
    mean, sd = x[:, :useful].sum(axis=1), np.exp(0.4 * np.tanh(x[:, -1]) * (useful == 2))
    y = rng.normal(mean, sd)[:, None]
    examples, rows = (
        Examples(np.arange(4000) % 8 == 0, np.ones(4000)),
        on_device(x[:4000], y[:4000]),
    )
    fitted = ConditionalDensity.fit(rng, MixtureDensity(4, 2), *rows, examples, Training(1500, 128))
    logs = jax.jit(jax.vmap(fitted.log_prob))(y[4000:], x[4000:])
    losses = stats.norm.logpdf(y[:, 0], mean, sd)[4000:] - logs
    # Fitting k slopes to n rows costs k / 2n nats; allow twice that, for two slopes an input.
    assert losses.mean() < 0.02 + 2 * useful / 3500 + 4.4 * losses.std() / 8000**0.5


def test_a_noisy_copy_of_a_curve_is_left_out():
    rng = np.random.default_rng(0)
    t = rng.uniform(-1, 1, 4000)
    x = np.column_stack([t, t**2 + 0.3 * rng.normal(size=4000)])
    y = ((3 * t + t**2 + 0.05 * rng.normal(size=4000)) / 1.76)[:, None]
    covariance = np.cov(np.hstack([x, y, regression.curves(y)]).T)
    assert sparse_slopes(covariance[:2, :2], covariance[2, :2], covariance[2, 2], 4000)[1] > 0.2
    assert abs(regression.index_slopes(covariance, 2, 4000)[1, 0]) < 0.02
