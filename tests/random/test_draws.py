"""The fast draws against SciPy: as quantile functions, to their stated error, and as samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxabc import random
from jaxabc.random import counts, gammas
from tests.helpers import KS, Z

KEY = jax.random.key(0)
TAILS = np.geomspace(1e-9, 1e-3, 300)
LEVELS = np.r_[TAILS, np.linspace(0.001, 0.999, 3001), 1 - TAILS]  # the mass above the draw
WORDS = tuple(x.astype(np.uint32) for x in np.divmod((LEVELS * 2.0**64).astype(np.uint64), 2**32))


def cdf_error(law, draws):
    """How far each level lies outside the step of the CDF at its draw."""
    draws = np.asarray(draws, float)
    return np.maximum(law.sf(draws) - LEVELS, LEVELS - law.sf(draws - 1)).clip(0)


@pytest.fixture(params=[False, True], ids=["float32", "x64"])
def limit(request):
    with jax.enable_x64(request.param):
        yield 1e-12 if request.param else 2e-6


def test_poisson_quantiles(limit):
    quantile = jax.jit(counts.poisson_quantile)
    for mean in np.float32([0, 1e-8, 0.01, 1, 7, 11.999, 12, 12.5, 30, 63.99, 64, 500, 1e4, 1e6]):
        error = cdf_error(stats.poisson(float(mean)), quantile(*WORDS, jnp.array(mean, float)))
        assert error.max() < limit * (1 if mean < 1e5 else 100), mean  # SciPy's own error
        assert (error[:300] <= 0.1 * TAILS).all(), mean


def test_binomial_quantiles(limit):
    quantile = jax.jit(counts.binomial_quantile)
    cases = [(0, 0.3), (1, 0.5), (5, 0), (10, 1e-7), (23, 0.5), (24, 0.5), (25, 0.5), (100, 0.119)]
    cases += [
        (100, 0.121),
        (127, 0.5),
        (128, 0.5),
        (763, 0.2),
        (1e6, 1e-5),
        (1e6, 2e-5),
        (2**16, 0.25),
    ]
    for n, p in np.float32(cases).astype(float):
        draws = quantile(*WORDS, jnp.array(n), jnp.array(p))
        assert cdf_error(stats.binom(int(n), p), draws).max() < limit, (n, p)


def test_gamma_quantiles(limit):
    w = stats.norm.ppf(LEVELS)
    for shape in gammas.boost() * np.array([1, 1.5, 10, 100]):
        logs = np.asarray(gammas.log_quantile(jnp.array(w), jnp.array(shape)), float)
        assert abs(stats.gamma.cdf(shape * np.exp(logs), shape) - LEVELS).max() < limit


N = 100_000
LAWS = [
    (random.poisson, stats.poisson, [(0.02,), (11.9,), (12.1,), (3e5,)]),
    (random.binomial, stats.binom, [(9, 0.5), (400, 0.999), (400, 0.001), (4000, 0.8)]),
    (random.negative_binomial, stats.nbinom, [(0.3, 0.05), (20, 0.7)]),
    (random.gamma, stats.gamma, [(0.1,), (1.0,), (4e3,)]),
    (random.beta, stats.beta, [(0.2, 2.0), (30.0, 4.0)]),
]


@pytest.mark.parametrize(("draw", "law", "cases"), LAWS, ids=[x[0].__name__ for x in LAWS])
def test_samples_follow_their_laws(draw, law, cases):
    for case in cases:
        x = np.asarray(draw(KEY, *case, (N,)), float)
        points = np.quantile(x, np.linspace(0.002, 0.998, 99), method="nearest")
        gaps = (x[:, None] <= points).mean(0) - law(*case).cdf(points)
        assert abs(gaps).max() < KS / N**0.5, case
        assert abs(np.corrcoef(stats.rankdata(x[1:]), stats.rankdata(x[:-1]))[0, 1]) < Z / N**0.5


def test_multinomial_counts():
    p = np.array([0.2, 0, 0.7, 0.1])
    x = np.asarray(random.multinomial(KEY, 50, p, shape=(20_000, 4)))
    assert (x.sum(1) == 50).all() and not x[:, 1].any()
    covariance = 50 * (np.diag(p) - np.outer(p, p))
    assert (abs(x.mean(0) - 50 * p) <= Z * np.sqrt(np.diag(covariance) / len(x))).all()
    assert abs(np.cov(x.T) - covariance).max() < Z * covariance.max() * (2 / len(x)) ** 0.5
    assert not random.multinomial(KEY, 0, np.zeros(3)).any()
    assert np.isnan(random.multinomial(KEY, 2, np.zeros(3))).all()


def test_types_keys_and_bad_parameters():
    for name, case in {"poisson": (2.0,), "binomial": (5.0, 0.5), "gamma": (2.0,)}.items():
        ours, theirs = (getattr(module, name)(KEY, *case, (2,)) for module in (random, jax.random))
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    for key in (jax.random.PRNGKey(1), jax.random.key(1, impl="rbg")):
        assert abs(random.poisson(key, 5.0, (N,)).mean() - 5) < Z * (5 / N) ** 0.5
    assert random.poisson(KEY, jnp.array([-1, jnp.nan, 0])).tolist() == [-1, -1, 0]
    found = random.binomial(KEY, jnp.array([-1, 5, 5, 5, 5]), jnp.array([0.5, 2, jnp.nan, -0.0, 1]))
    np.testing.assert_array_equal(found, [np.nan, np.nan, np.nan, 0, 5])
    np.testing.assert_array_equal(random.gamma(KEY, jnp.array([-1, 0])), [np.nan, 0])


def test_gamma_and_beta_have_the_gradients_of_their_means():
    for draw, exact in [
        (lambda a: random.gamma(KEY, a, (N,)), 1),
        (lambda a: random.beta(KEY, a, 2.0, (N,)), 2 / 2.7**2),
    ]:
        slopes = np.asarray(jax.jit(jax.jacfwd(draw))(0.7))
        assert abs(slopes.mean() - exact) < Z * slopes.std() / N**0.5
