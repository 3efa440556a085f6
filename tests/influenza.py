"""The 1978 boarding-school counts under a chain-binomial SIR, and a particle filter for them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxabc

IN_BED = np.array([3.0, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
BOYS, REPORTED = 763, 0.9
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
