"""Robust fits of the 1978 boarding-school counts with one spoilt day, beside a particle filter."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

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


def filtered(counts, size=400_000):
    """Draws of (β, γ) given the counts, which may have gaps; and of the last day's count."""
    rng = np.random.default_rng(0)
    x = np.array([*(rng.uniform(*ends, size) for ends in BOUNDS.values()), *np.ones((2, size))])
    x[2] = BOYS - 1
    for count in counts:
        new = rng.binomial(x[2].astype(int), -np.expm1(-x[0] * x[3] / BOYS))
        x[2], x[3] = x[2] - new, x[3] + new - rng.binomial(x[3].astype(int), -np.expm1(-x[1]))
        if not np.isnan(count):
            weights = stats.poisson.pmf(count, REPORTED * x[3] + 0.1)
            x = x[:, rng.choice(size, size, p=weights / weights.sum())]
    return x[:2].T, rng.poisson(REPORTED * x[3] + 0.1)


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
    exact, spoilt = filtered(np.where(day, np.nan, IN_BED))[0], np.where(day, TYPED, IN_BED)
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
            ((draws.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0)).round(2),
            (draws.std(axis=0) / exact.std(axis=0)).round(2),
            [str(x.message) for x in caught] or "no",
            sep=" | ",
            flush=True,
        )
