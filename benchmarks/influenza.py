"""Robust fits of the 1978 boarding-school counts with one spoilt day, beside a particle filter."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats
from scipy.special import logsumexp, softmax

import jaxabc

IN_BED = np.array([3.0, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
BOYS, REPORTED = 763, 0.9
SPOILT_DAY, TYPED = 8, 20.0  # the ninth day, which had 189
BOUNDS = {"beta": (1.0, 4.0), "gamma": (0.2, 1.0)}


def outbreak(key, theta, days):
    def day(state, t):
        first, second, third = jax.random.split(jax.random.fold_in(key, t), 3)
        susceptible, ill = state
        new = jaxabc.random.binomial(first, susceptible, -jnp.expm1(-theta["beta"] * ill / BOYS))
        ill += new - jaxabc.random.binomial(second, ill, -jnp.expm1(-theta["gamma"]))
        return (susceptible - new, ill), jaxabc.random.poisson(third, REPORTED * ill + 0.1)

    return jax.lax.scan(day, (BOYS - 1.0, 1.0), jnp.arange(days))[1]


def model(days, **options):
    prior = {name: dist.Uniform(*ends) for name, ends in BOUNDS.items()}
    return jaxabc.Model(prior, lambda key, theta: outbreak(key, theta, days), **options)


def advanced(rng, theta, state):
    """The numbers of the susceptible and the ill, a day later."""
    (beta, gamma), (susceptible, ill) = theta, state
    new = rng.binomial(susceptible, -np.expm1(-beta * ill / BOYS))
    return np.array([susceptible - new, ill + new - rng.binomial(ill, -np.expm1(-gamma))])


def resampled(rng, count, ill):
    """The particles that are kept given a day's count, and that count's log likelihood."""
    logs = stats.poisson.logpmf(count, REPORTED * np.arange(BOYS + 1) + 0.1)[ill]
    return rng.choice(len(ill), len(ill), p=softmax(logs)), logsumexp(logs, b=1 / len(ill))


def filtered(counts, size=400_000):
    """Draws of (β, γ) given the counts, which may have gaps; and of the last day's count."""
    rng = np.random.default_rng(0)
    theta = np.array([rng.uniform(*ends, size) for ends in BOUNDS.values()])
    state = np.tile([[BOYS - 1], [1]], size)
    for count in counts:
        state = advanced(rng, theta, state)
        if not np.isnan(count):
            kept = resampled(rng, count, state[1])[0]
            theta, state = theta[:, kept], state[:, kept]
    return theta.T, rng.poisson(REPORTED * state[1] + 0.1)


def on_grid(counts, around, points=30, size=4000):
    """The posterior's means and SDs, from a filter's likelihood at each point of a grid.

    After many days `filtered` has too few distinct draws for that, so they only place the grid.
    """
    rng = np.random.default_rng(0)
    axes = around.mean(axis=0) + np.linspace(-6, 6, points)[:, None] * around.std(axis=0)
    grid, logs = np.stack(np.meshgrid(*axes.T), axis=-1).reshape(-1, 2), np.zeros(points**2)
    for i, theta in enumerate(grid):
        state = np.tile([[BOYS - 1], [1]], size)
        for count in counts:
            state = advanced(rng, theta, state)
            if not np.isnan(count):
                kept, log = resampled(rng, count, state[1])
                state, logs[i] = state[:, kept], logs[i] + log
    mean = softmax(logs) @ grid
    return mean, np.sqrt(softmax(logs) @ (grid - mean) ** 2)


def fit(method, counts, budget):
    days = len(counts)
    if method == "Robust()":
        robust = model(days, summary=jnp.sqrt, distance=jaxabc.distances.Robust())
        return jaxabc.pmc(0, robust, counts, progress=False)
    return jaxabc.infer(0, model(days), counts, max_simulations=budget, robust=True, progress=False)


def add_arguments(parser):
    parser.add_argument("--budgets", nargs="+", type=float, default=[2e4, 1e5], help="of infer")


def run(options):
    """The true posterior is that of the other days."""
    day = np.arange(len(IN_BED)) == SPOILT_DAY
    others, spoilt = np.where(day, np.nan, IN_BED), np.where(day, TYPED, IN_BED)
    mean, sd = on_grid(others, filtered(others)[0])
    print("method | simulations | errors of the means | ratios of the SDs | warned")
    runs = [("robust=True", int(budget)) for budget in options.budgets]
    for method, budget in [("Robust()", None), *runs]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            result = fit(method, spoilt, budget)
        draws = result.sample(0, 10_000)
        draws = np.column_stack([draws[name] for name in BOUNDS])
        print(
            f"{method} | {result.num_simulations:,}",
            ((draws.mean(axis=0) - mean) / sd).round(2),
            (draws.std(axis=0) / sd).round(2),
            [str(x.message) for x in caught] or "no",
            sep=" | ",
            flush=True,
        )
