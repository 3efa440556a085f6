"""Problems without a summary, each with a likelihood that gives its true posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.signal import lfilter
from scipy.special import softmax

import jaxabc
from benchmarks import studies
from jaxabc.numerics.weights import effective_size, resample

SQUARES = np.add.outer(*[np.fft.fftfreq(24) ** 2] * 2)


def iid_normal(key, theta):
    return theta[0] + theta[1] * jax.random.normal(key, (200,))


def g_and_k_quantile(theta, e, xp):
    a, b, g, k = theta
    return a + b * (1 + 0.8 * xp.tanh(g * e / 2)) * e * (1 + e**2) ** k


def g_and_k(key, theta):
    return g_and_k_quantile(theta, jax.random.normal(key, (250,)), jnp)


def ma2(key, theta):
    e = jnp.pad(jax.random.normal(key, (100,)), (2, 0))
    return e[2:] + theta[0] * e[1:-1] + theta[1] * e[:-2]


def ar1(key, theta, length=500):
    shocks = theta[2] * jax.random.normal(key, (length,))
    return theta[0] + jax.lax.scan(lambda y, e: (theta[1] * y + e,) * 2, 0.0, shocks)[1]


def field(key, theta):
    gain = theta[0] * (0.01 + SQUARES) ** (-theta[1] / 4)
    return jnp.fft.ifft2(gain * jnp.fft.fft2(jax.random.normal(key, (24, 24)))).real


def normal_logs(residuals, sd):
    return (-np.log(sd) - 0.5 * (residuals / sd) ** 2).sum(axis=-1)


def g_and_k_likelihood(theta, x):
    e = np.linspace(-7, 7, 1401)
    values = g_and_k_quantile(theta, e, np)
    slopes = np.maximum(np.gradient(values, e), 1e-300)
    return np.interp(x, values, -0.5 * e**2 - np.log(slopes), -1e3, -1e3).sum()


def field_likelihood(theta, x):
    sd = theta[0] * (0.01 + SQUARES.ravel()) ** (-theta[1] / 4)
    return normal_logs(abs(np.fft.fft2(x)).ravel() / 24, sd)


# The prior's bounds, the true values, and the log likelihood of one parameter set.
PROBLEMS = {
    iid_normal: ([-5, 0.1], [5, 5], [1, 2], lambda t, x: normal_logs(x - t[0], t[1])),
    g_and_k: ([0] * 4, [10] * 4, [3, 1, 2, 0.5], g_and_k_likelihood),
    ma2: ([-1, 0], [1, 1], [0.6, 0.2], lambda t, x: normal_logs(lfilter([1], [1, *t], x), 1)),
    ar1: (
        [-2, -1, 0.1],
        [2, 1, 2],
        [0.5, 0.7, 0.8],
        lambda t, x: normal_logs(lfilter([1, -t[1]], [1], x - t[0]), t[2]),
    ),
    field: ([0.2, 0], [2, 4], [1, 2], field_likelihood),
} | studies.PROBLEMS
MODELS = {
    f.__name__: jaxabc.Model(dist.Uniform(np.array(low, float), np.array(high, float)), f)
    for f, (low, high, *_) in PROBLEMS.items()
}


def read(name, number):
    """Data set `number`, and 5,000 draws from its posterior by adaptive importance sampling."""
    simulator, rng = MODELS[name].simulator, np.random.default_rng(number)
    low, high, truth, log_likelihood = PROBLEMS[simulator]
    x = np.asarray(simulator(jax.random.key(number), jnp.array(truth, float)), float)
    in_jax = jax.jit(jax.vmap(log_likelihood, (0, None)))

    def log_likelihoods(theta):
        if simulator in studies.PROBLEMS:
            return np.asarray(in_jax(theta, x), float)
        return np.array([log_likelihood(t, x) for t in theta])

    centre, factor = np.array(truth, float), np.diag(np.subtract(high, low) / 30)
    for count in (5000,) * 8 + (100_000,):
        # Student's t with 5 degrees of freedom, so that the weights are bounded.
        steps = rng.normal(size=(count, len(truth))) / np.sqrt(rng.chisquare(5, (count, 1)) / 5)
        theta = centre + steps @ factor.T
        inside = ((theta > low) & (theta < high)).all(axis=1)
        theta, squares = theta[inside], np.square(steps[inside]).sum(axis=1)
        logs = log_likelihoods(theta) + (5 + len(truth)) / 2 * np.log1p(squares / 5)
        weights = softmax(logs)
        smooth = weights if effective_size(weights) > 100 else softmax(logs / 4)
        centre, factor = smooth @ theta, np.linalg.cholesky(np.cov(theta.T, aweights=smooth))
    assert effective_size(weights) > 10_000
    return x, theta[resample(rng, weights, 5000)]
