"""Data as scientists record them. Each study has a likelihood, which gives its true posterior.

The first six shaped the design of `infer`. The others took no part in it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, poisson


def with_noise(name, signal):
    """A simulator that adds standard normal noise to `signal(theta)`, and its log likelihood."""

    def simulator(key, theta):
        mean = signal(theta)
        return mean + jax.random.normal(key, mean.shape)

    simulator.__name__ = name
    return simulator, lambda theta, x: norm.logpdf(x, signal(theta)).sum()


def pulse(theta):
    place, width, height = theta
    return height * jnp.exp(-((np.linspace(0, 1, 256) - place) ** 2) / (2 * width**2))


def ringdown(theta):
    (height, decay, frequency, phase), s = theta, np.linspace(0, 1, 200)
    return height * jnp.exp(-decay * s) * jnp.sin(2 * np.pi * frequency * s + phase)


def galaxy(theta):
    u, v, height, radius, g, h = theta
    a, b = np.arange(24)[:, None] - u, np.arange(24) - v
    squares = ((1 - g) * a - h * b) ** 2 + ((1 + g) * b - h * a) ** 2
    return height * jnp.exp(-squares / (2 * radius**2))


def logistic(key, theta):
    first, second = jax.random.split(key)
    x = jax.random.normal(first, (200, 3))
    return jnp.c_[x, jax.random.bernoulli(second, jax.nn.sigmoid(theta[0] + x @ theta[1:]))]


def logistic_likelihood(theta, rows):
    return jax.nn.log_sigmoid((2 * rows[:, 3] - 1) * (theta[0] + rows[:, :3] @ theta[1:])).sum()


def learner(theta, act, inputs):
    """`act(logit, input)` gives a trial's arm and reward. Returns those, and the logits."""

    def trial(state, given):
        values, last = state
        logit = theta[1] * (values[1] - values[0]) + theta[2] * last
        arm, reward = act(logit, given)
        values += theta[0] * jnp.array([1 - arm, arm]) * (reward - values)
        return (values, 2 * arm - 1), (jnp.array([arm, reward]), logit)

    return jax.lax.scan(trial, (jnp.full(2, 0.5), jnp.zeros(())), inputs)[1]


def bandit(key, theta):
    def act(logit, given):
        uniforms, better = given
        arm = uniforms[0] < jax.nn.sigmoid(logit)
        return 1.0 * arm, 1.0 * (uniforms[1] < jnp.where(arm == better, 0.8, 0.2))

    return learner(theta, act, (jax.random.uniform(key, (150, 2)), np.arange(150) % 60 < 30))[0]


def bandit_likelihood(theta, rows):
    logits = learner(theta, lambda logit, row: tuple(row), rows)[1]
    return jax.nn.log_sigmoid((2 * rows[:, 0] - 1) * logits).sum()


def cluster(key, theta):
    first, second, third = jax.random.split(key, 3)
    member = jax.random.bernoulli(first, theta[3], (200, 1))
    near = theta[:2] + theta[2] * jax.random.normal(second, (200, 2))
    return jnp.where(member, near, jax.random.uniform(third, (200, 2)))


def cluster_likelihood(theta, x):
    field = (1 - theta[3]) * ((x > 0) & (x < 1)).all(axis=1)
    return jnp.log(field + theta[3] * norm.pdf(x, theta[:2], theta[2]).prod(axis=1)).sum()


def transit(theta):
    """A planet dims its star."""
    (middle, duration, depth, level), s = theta, np.linspace(0, 1, 300)
    return level - depth * jax.nn.sigmoid((duration / 2 - abs(s - middle)) / 0.01)


def photon_rate(theta):
    """An emission line on a power law."""
    (level, slope, energy, strength), e = theta, np.linspace(1, 8, 128)
    return level * e**-slope + strength * jnp.exp(-0.5 * ((e - energy) / 0.15) ** 2)


def spectrum(key, theta):
    return jax.random.poisson(key, photon_rate(theta))


def volatility(theta, value_of, inputs):
    def step(variance, given):
        value = value_of(variance**0.5, given)
        return theta[0] + theta[1] * value**2 + theta[2] * variance, (value, variance**0.5)

    return jax.lax.scan(step, jnp.ones(()), inputs)[1]


def garch(key, theta):
    return volatility(theta, jnp.multiply, jax.random.normal(key, (300,)))[0]


def garch_likelihood(theta, x):
    return norm.logpdf(x, 0, volatility(theta, lambda sd, value: value, x)[1]).sum()


def response(theta, dose):
    return theta[0] * jax.nn.sigmoid(theta[2] * (dose - theta[1]))


def dose_response(key, theta):
    first, second = jax.random.split(key)
    dose = jax.random.uniform(first, (80,), minval=-3, maxval=3)
    return jnp.c_[dose, response(theta, dose) + theta[3] * jax.random.normal(second, (80,))]


def dose_likelihood(theta, rows):
    return norm.logpdf(rows[:, 1], response(theta, rows[:, 0]), theta[3]).sum()


def _noisy(signal, *prior_and_truth):
    simulator, likelihood = with_noise(signal.__name__, signal)
    return {simulator: (*prior_and_truth, likelihood)}


# The prior's bounds, the true values, and the log likelihood of one parameter set.
PROBLEMS = {
    **_noisy(pulse, [0.1, 0.005, 1], [0.9, 0.05, 5], [0.37, 0.015, 3]),
    **_noisy(ringdown, [1, 0.5, 4, 0], [4, 5, 20, 3], [2.5, 2, 11.3, 1.2]),
    **_noisy(
        galaxy, [6, 6, 2, 1, -0.4, -0.4], [18, 18, 8, 3, 0.4, 0.4], [10.3, 13.6, 5, 2, 0.2, -0.1]
    ),
    logistic: ([-3] * 4, [3] * 4, [0.5, -1, 2, 0.3], logistic_likelihood),
    bandit: ([0.02, 0.5, -1], [0.9, 10, 1], [0.3, 4, 0.2], bandit_likelihood),
    cluster: (
        [0.25, 0.25, 0.01, 0.05],
        [0.75, 0.75, 0.06, 0.4],
        [0.4, 0.62, 0.03, 0.15],
        cluster_likelihood,
    ),
    **_noisy(transit, [0.2, 0.05, 0.5, -2], [0.8, 0.3, 5, 2], [0.55, 0.12, 2.5, 0.3]),
    spectrum: (
        [10, 0.2, 2, 2],
        [100, 2, 7, 30],
        [40, 1, 4.3, 14],
        lambda theta, x: poisson.logpmf(x, photon_rate(theta)).sum(),
    ),
    garch: ([0.05, 0, 0], [1, 0.45, 0.55], [0.3, 0.3, 0.35], garch_likelihood),
    dose_response: ([1, -2, 0.5, 0.1], [10, 2, 4, 2], [5, 0.4, 2, 0.5], dose_likelihood),
}
