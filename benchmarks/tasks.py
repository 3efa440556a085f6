"""Six tasks of Lueckmann et al. (2021), "Benchmarking Simulation-Based Inference"."""

import bz2
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc


def box(half_width, size):
    return dist.Uniform(-half_width * np.ones(size), half_width * np.ones(size))


def two_moons(key, theta):
    first, second = jax.random.split(key)
    angle = jax.random.uniform(first, minval=-jnp.pi / 2, maxval=jnp.pi / 2)
    radius = 0.1 + 0.01 * jax.random.normal(second)
    shift = jnp.array([-jnp.abs(theta[0] + theta[1]), theta[1] - theta[0]]) / 2**0.5
    return jnp.array([radius * jnp.cos(angle) + 0.25, radius * jnp.sin(angle)]) + shift


def gaussian_mixture(key, theta):
    first, second = jax.random.split(key)
    return theta + jnp.where(jax.random.bernoulli(first), 1, 0.1) * jax.random.normal(second, (2,))


def gaussian_linear(key, theta):
    return theta + 0.1**0.5 * jax.random.normal(key, (10,))


def slcp(key, theta):
    a, b, rho = theta[2] ** 2, theta[3] ** 2, jnp.tanh(theta[4])
    first = jnp.sqrt(a * a + 1e-6)
    cross = rho * a * b / first
    second = jnp.sqrt(jnp.maximum(b * b - cross**2, 0) + 1e-6)
    x, y = jax.random.normal(key, (2, 4))
    return jnp.stack([theta[0] + first * x, theta[1] + cross * x + second * y], axis=1).ravel()


def solve(slope, start, interval, steps, times=10):
    """The state at `times` times, `interval` apart, with `steps` Runge-Kutta steps between."""
    h = interval / steps

    def step(_, y):
        a = slope(y)
        b = slope(y + h / 2 * a)
        c = slope(y + h / 2 * b)
        return y + h / 6 * (a + 2 * b + 2 * c + slope(y + h * c))

    def advance(y, _):
        y = jax.lax.fori_loop(0, steps, step, y)
        return y, y

    return jnp.vstack([start, jax.lax.scan(advance, start, length=times - 1)[1]])


def sir(key, theta):
    def slope(logs):  # of the susceptible and infected shares
        return jnp.array([-theta[0] * jnp.exp(logs[1]), theta[0] * jnp.exp(logs[0]) - theta[1]])

    logs = solve(slope, jnp.log(jnp.array([1 - 1e-6, 1e-6])), 17.0, 34)
    return jaxabc.random.binomial(key, 1000, jnp.clip(jnp.exp(logs[:, 1]), 1e-30, 1))


def lotka_volterra(key, theta):
    def slope(logs):
        prey, predators = jnp.exp(logs)
        return jnp.array([theta[0] - theta[1] * predators, theta[3] * prey - theta[2]])

    logs = solve(slope, jnp.log(jnp.array([30.0, 1.0])), 2.1, 42).T.ravel()
    return jnp.exp(jnp.clip(logs, np.log(1e-10), np.log(1e4)) + 0.1 * jax.random.normal(key, (20,)))


PRIORS = {
    two_moons: box(1, 2),
    gaussian_mixture: box(10, 2),
    gaussian_linear: dist.Normal(np.zeros(10), 0.1**0.5),
    slcp: box(3, 5),
    sir: dist.LogNormal(np.log([0.4, 0.125]), np.array([0.5, 0.2])),
    lotka_volterra: dist.LogNormal(np.array([-0.125, -3, -0.125, -3]), 0.5),
}
MODELS = {f.__name__: jaxabc.Model(prior, f) for f, prior in PRIORS.items()}


def read(folder, task, number):
    """An observation and its reference draws, from a folder `task/number` of sbibm's files."""
    place = Path(folder) / task / str(number)
    with bz2.open(place / "reference_posterior_samples.csv.bz2", "rt") as file:
        reference = np.loadtxt(file, delimiter=",", skiprows=1)
    return np.loadtxt(place / "observation.csv", delimiter=",", skiprows=1), reference
