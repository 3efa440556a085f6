"""The synthetic likelihood, against multivariate normal densities."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc.learning.likelihood import Whitening, stray_density
from jaxabc.learning.synthetic import SyntheticLikelihood
from jaxabc.numerics.scores import NormalScores
from tests.helpers import Z, assert_cdf, infer

SIZE = 40
RNG = np.random.default_rng(0)
SLOPES, MIXING = RNG.normal(size=(2, SIZE)) / 2, np.eye(SIZE) + RNG.normal(size=(SIZE, SIZE)) / 10
NOISE = RNG.normal(size=SIZE) @ MIXING
MODEL = jaxabc.Model(
    dist.Normal(np.zeros(2), 1),
    lambda key, theta: theta @ SLOPES + jax.random.normal(key, (SIZE,)) @ MIXING,
    lambda x: {"first": jax.numpy.exp(x[:20]), "second": 1000 * x[20:]},
)
SLACK = 0.04  # a network's own error at these budgets


@pytest.mark.parametrize("law", [stats.lognorm(2), stats.cauchy(), stats.uniform(1e6, 1)])
def test_normal_scores_are_those_of_the_true_law(law):
    scores, levels = NormalScores.fit(law.rvs((40_000, 1), random_state=0)), np.arange(-2, 2.5, 0.5)
    chances = stats.norm.cdf(levels)
    errors = np.sqrt(chances * (1 - chances) / 40_000) / stats.norm.pdf(levels)
    assert (abs(scores(law.ppf(chances)[:, None])[:, 0] - levels) < Z * errors).all()


def test_strays_are_integrated_out_of_the_normal_exactly():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(5000, 2))
    rows, whitening = theta @ SLOPES + rng.normal(size=(5000, SIZE)) @ MIXING, Whitening.fit(theta)
    model = SyntheticLikelihood.of(rows, whitening(theta), whitening, robust=True)
    weights = jax.tree.map(
        lambda x: x + 0.02 * rng.normal(size=x.shape), model.init_weights(rng, 1)
    )
    model, weights, at = jax.device_put((model, weights, theta[:1]))
    y = np.asarray(model._scores(rows[:1])) + 9 * np.isin(np.arange(SIZE), [3, 17])

    # The mean and the precision are read off the density, which is quadratic.
    def logs(y):
        return model._normal(weights, at, y[None])[0]

    precision = -np.asarray(jax.jit(jax.hessian(logs))(y[0]), float)
    errors = -np.linalg.solve(precision, jax.grad(logs)(y[0]))
    covariance, (gains, steps) = np.linalg.inv(precision), jax.jit(model._strays)(weights, at, y)
    assert sorted(np.argsort(steps[0])[:2]) == [3, 17]
    for count in range(1, 5):
        kept = np.asarray(steps[0] >= count)
        exact = stats.multivariate_normal.logpdf(errors[kept], cov=covariance[np.ix_(kept, kept)])
        exact += np.log(stray_density(y[0, ~kept])).sum()
        exact -= stats.multivariate_normal.logpdf(errors, cov=covariance)
        assert gains[0, count] == pytest.approx(exact, rel=1e-3)


def assert_exact(result, data, kept):
    slopes, noise = SLOPES[:, kept], (MIXING.T @ MIXING)[np.ix_(kept, kept)]
    covariance = np.linalg.inv(np.eye(2) + slopes @ np.linalg.solve(noise, slopes.T))
    for j, mean in enumerate(covariance @ slopes @ np.linalg.solve(noise, data[kept])):
        assert_cdf(
            result, stats.norm(mean, covariance[j, j] ** 0.5).cdf, result.particles[:, j], SLACK
        )


@pytest.mark.slow
def test_a_long_vector_gets_a_likelihood_that_names_and_ignores_an_outlier():
    data = np.array([0.5, -1]) @ SLOPES + NOISE + 15 * np.eye(SIZE)[25]
    result = infer(0, MODEL, data, max_simulations=8000, robust=True)
    assert "normal in 40 warped summaries" in str(result)
    assert result.info["outliers"] == ["second[5]"]
    assert_exact(result, data, np.arange(SIZE) != 25)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_estimator_keeps_it_in_its_file(tmp_path):
    estimator, data = jaxabc.train(0, MODEL, max_simulations=8000, progress=False), NOISE
    estimator.save(tmp_path / "file")
    loaded = jaxabc.load(tmp_path / "file", model=MODEL)
    for each in (estimator, loaded):
        trained = each._trained._replace(likelihood=each._trained.any_likelihood)
        result = jaxabc.Estimator(trained, MODEL)(0, data)
        assert "warped summaries" in str(result)
        assert_exact(result, data, np.ones(SIZE, bool))
