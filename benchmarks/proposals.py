"""Effective particles for each simulation and each second, as multiples of the paper's kernel's."""

import statistics
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks import tasks
from benchmarks.timing import timed
from jaxabc import kernels


def add_arguments(parser):
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--particles", type=int, default=2000)
    parser.add_argument("--keys", type=int, default=3)


def noisy(function, sd):
    def simulator(key, theta):
        x = jnp.atleast_1d(function(theta))
        return x + sd * jax.random.normal(key, x.shape)

    return simulator


def correlated(size):
    """A linear model whose singular values fall from 1 to 0.03."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    matrix = np.geomspace(1, 0.03, size)[:, None] * rotation
    prior = dist.Normal(np.zeros(size), 3.0)
    return prior, noisy(lambda t: matrix @ t, 0.01), np.zeros(size)


SLCP_DATA = np.array([2.37, 0.5, 9.93, 1.71, -10.44, -1.91, -1.23, -0.1])
# The prior, the simulator, the data, and the generations of median tolerances.
PROBLEMS = {
    "two_moons": (tasks.box(1, 2), tasks.two_moons, np.zeros(2), 10),
    "parabola": (tasks.box(3, 2), noisy(lambda t: t[0] - t[1] ** 2, 0.01), np.zeros(1), 9),
    "shell, 3": (tasks.box(3, 3), noisy(jnp.linalg.norm, 0.01), np.full(1, 2.0), 8),
    "8 modes, 3": (tasks.box(3, 3), noisy(jnp.square, 0.05), np.ones(3), 11),
    "banana, 4": (tasks.box(3, 4), noisy(lambda t: t[1:] - t[:-1] ** 2 / 2, 0.02), np.zeros(3), 13),
    "4 modes, 6": (
        tasks.box(3, 6),
        noisy(lambda t: jnp.append(jnp.abs(t[:2]), t[2:] - t[0]), 0.05),
        np.array([1.5, 1.5, 0, 0, 0, 0]),
        13,
    ),
    "correlated, 4": (*correlated(4), 14),
    "correlated, 8": (*correlated(8), 14),
    "slcp": (tasks.box(3, 5), tasks.slcp, SLCP_DATA, 10),
    "gaussian_mixture": (tasks.box(10, 2), tasks.gaussian_mixture, np.zeros(2), 12),
}


def measure(model, observed, keys, **options):
    """Medians of the ESS a simulation, and the ESS a second once compiled."""
    runs = [
        timed(lambda key=key: jaxabc.pmc(key, model, observed, progress=False, **options))
        for key in [0, *range(keys)]
    ]
    return np.median([(r.ess / r.num_simulations, r.ess / s) for s, r in runs[1:]], axis=0)


def run(options):
    warnings.simplefilter("ignore", jaxabc.JaxabcWarning)
    print("problem | OptimalLocal, a simulation | GaussianMixture, a simulation | and a second")
    rows = []
    for name in options.problems:
        prior, simulator, observed, generations = PROBLEMS[name]
        model, shared = jaxabc.Model(prior, simulator), {"num_particles": options.particles}
        pilot = jaxabc.pmc(
            99, model, observed, max_generations=generations, progress=False, **shared
        )
        shared["epsilon"] = [generation.epsilon for generation in pilot.generations]
        paper, local, fitted = (
            measure(model, observed, options.keys, kernel=kernel, **shared)
            for kernel in (None, kernels.OptimalLocal(), kernels.GaussianMixture())
        )
        rows.append([local[0] / paper[0], *(fitted / paper)])
        print(name, *(f"{x:.2f}" for x in rows[-1]), sep=" | ", flush=True)
    means = map(statistics.geometric_mean, zip(*rows))
    print("geometric mean", *(f"{x:.2f}" for x in means), sep=" | ")
