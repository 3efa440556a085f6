"""Proposal densities against float64 SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

from jaxabc import kernels
from jaxabc.engine import matrix as kernel_matrix
from jaxabc.engine.proposal import Population, Proposal
from jaxabc.kernels.fitting import traced
from jaxabc.model.priors import Prior


def fitted(kernel, prior, parents, w):
    layout = Prior(prior, None).layout
    within, bounds = np.arange(len(w)) % 2 == 0, np.array([layout.low, layout.high], "f")
    given = Population.of(parents, w.astype("f"), np.zeros(len(w), "f"))._replace(within=within)
    made = Proposal.fit(traced(kernel, layout, len(w)), given, bounds)
    return made, jax.jit(lambda x: made.log_mixture(x) + np.log1p(-made.kernel.prior_share))


@pytest.mark.parametrize("width", [1, 5])
@pytest.mark.parametrize(
    ("centre", "scale"), [(0, None), (1e4, None), (0, 1e-3), (1e4, 0.02), (0, 0.15)]
)
def test_the_mixture_density_matches_float64(width, centre, scale):
    rng = np.random.default_rng(0)
    parents = (centre + rng.normal(size=(700, width))).astype("f")
    w = rng.dirichlet(np.full(700, 0.3))
    made, density = fitted(
        kernels.Componentwise(scale), dist.Normal(np.zeros(width), 1), parents, w
    )
    tau = scale or np.sqrt(
        2 * np.atleast_2d(np.cov(parents.T.astype(float), aweights=w, ddof=0)).diagonal()
    )
    np.testing.assert_allclose(made.walk.scale, tau, rtol=1e-3)
    tau = np.asarray(made.walk.scale, float)
    for reach in (1, 30):  # typical proposals, and some far in the tails
        x = (
            parents[rng.choice(700, 300, p=w)] + reach * tau * rng.normal(size=(300, width))
        ).astype("f")
        terms = stats.norm.logpdf(x[:, None].astype(float), parents.astype(float), tau).sum(-1)
        np.testing.assert_allclose(density(x), logsumexp(terms, b=w, axis=1), rtol=1e-5, atol=2e-4)


@pytest.mark.parametrize("spread", [0.01, 1, 8])
def test_the_fast_gauss_transform_is_right_wherever_it_says_so(spread):
    rng = np.random.default_rng(0)
    y, w = (spread * rng.normal(size=500)).astype("f"), rng.dirichlet(np.ones(500)).astype("f")
    x = np.linspace(-15, 15, 1201, dtype="f")
    coefficients = kernel_matrix.expand_on_line(y, w)
    sums, trusted = jax.vmap(lambda x: kernel_matrix.sum_on_line(x[None], coefficients))(x)
    exact = np.exp(-0.5 * np.square(x[:, None].astype(float) - y)) @ w
    assert trusted[abs(x) < 5].all()
    np.testing.assert_allclose(sums[trusted, 0], exact[trusted], rtol=1e-5)


def test_the_truncated_density_matches_scipy():
    rng = np.random.default_rng(0)
    parents, x = rng.beta(0.5, 2, (2, 200, 2)).astype("f")
    _, density = fitted(
        kernels.Truncated(0.3), dist.Uniform(np.zeros(2), 1), parents, np.full(200, 1 / 200)
    )
    terms = stats.truncnorm.logpdf(x[:, None], -parents / 0.3, (1 - parents) / 0.3, parents, 0.3)
    np.testing.assert_allclose(density(x), logsumexp(terms.sum(-1), b=1 / 200, axis=1), atol=1e-4)


def test_the_fitted_mixture_draws_from_its_own_density():
    """Weighed by that density, its draws must give any other distribution's mass and mean."""
    rng, count = np.random.default_rng(0), 200_000
    t = rng.normal(size=1000)
    parents = np.column_stack([100 + t, 1e-3 * (t**2 + 0.1 * rng.normal(size=1000))]).astype("f")
    prior = dist.Normal(np.zeros(2), 1)
    walk = fitted(kernels.GaussianMixture(), prior, parents, np.full(1000, 1e-3))[0].walk
    uniforms = rng.uniform(1e-6, 1 - 1e-6, (count, 3)).astype("f")
    draws = np.asarray(jax.jit(walk.sample)(None, uniforms))
    logs = np.asarray(jax.jit(walk.log_step)(None, None, draws), float)
    t, y = draws[:, 0] - 100.0, 1e3 * draws[:, 1].astype(float)
    ratios = 1e3 * stats.norm.pdf(t, 0.3, 0.8) * stats.norm.pdf(y, t**2, 0.1) / np.exp(logs)
    for values, expected in ((ratios, 1), (ratios * t, 0.3)):
        assert abs(values.mean() - expected) < 4.4 * values.std() / count**0.5 < 0.03


@pytest.mark.parametrize("name", ["FullCovariance", "OptimalLocal", "NearestNeighbours"])
def test_each_parent_has_the_covariance_of_its_formula(name):
    rng = np.random.default_rng(0)
    parents = (rng.normal(size=(100, 2)) @ [[1, 0.8], [0, 0.3]]).astype("f")
    p, w = parents.astype(float), rng.dirichlet(np.ones(100))
    spread = np.cov(p.T, aweights=w, ddof=0)

    def covariance(point):
        if name == "OptimalLocal":
            return ((p[::2] - point).T * w[::2]) @ (p[::2] - point) / w[::2].sum()
        near = np.argsort((np.square(p - point) / spread.diagonal()).sum(1))[:20]
        return 2 * spread if name == "FullCovariance" else np.cov(p[near].T)

    made, density = fitted(getattr(kernels, name)(), dist.Normal(np.zeros(2), 1), parents, w)
    terms = [
        stats.multivariate_normal(point, covariance(point)).logpdf(p[:30] + 0.1) for point in p
    ]
    np.testing.assert_allclose(
        density(parents[:30] + 0.1), logsumexp(terms, b=w[:, None], axis=0), atol=1e-3
    )
    draws = made.walk.sample(
        jnp.full(20_000, 3), jnp.array(rng.uniform(1e-6, 1 - 1e-6, (20_000, 2)))
    )
    white = np.linalg.solve(np.linalg.cholesky(covariance(p[3])), (np.asarray(draws) - p[3]).T)
    np.testing.assert_allclose(white @ white.T / 20_000, np.eye(2), atol=4.4 * (2 / 20_000) ** 0.5)
