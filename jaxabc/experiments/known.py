"""Models whose ABC posteriors are known exactly, each stressing another part of a device."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxabc
from jaxabc.experiments import mixture
from jaxabc.model.layout import columns_of

LIMIT = 2.5  # a right sampler passes it about once in 100,000 runs


class Case(NamedTuple):
    model: jaxabc.Model
    observed: float | np.ndarray
    tolerances: Sequence[float]
    span: tuple[float, float]
    density: Callable[[np.ndarray], np.ndarray]  # of the first parameter, up to a constant

    def run(self, seed: int, size: int) -> jaxabc.Result:
        return jaxabc.pmc(
            seed,
            self.model,
            self.observed,
            epsilon=self.tolerances,
            num_particles=size,
            progress=False,
        )

    def error(self, result: jaxabc.Result) -> float:
        grid, values = (
            np.linspace(*self.span, 40_001),
            next(iter(columns_of(result.particles).values())),
        )
        mass, order = self.density(grid), np.argsort(values)
        exact = np.interp(values[order], grid, (np.cumsum(mass) - mass / 2) / mass.sum())
        return float(abs(np.cumsum(result.weights[order]) - exact).max() * np.sqrt(result.ess))


def _within(epsilon: float, mean: np.ndarray, sd: float) -> np.ndarray:
    return stats.norm.cdf(epsilon, mean, sd) - stats.norm.cdf(-epsilon, mean, sd)


def _mixture() -> Case:
    last = mixture.TOLERANCES[-1]
    return Case(
        mixture.MODEL,
        0.0,
        mixture.TOLERANCES,
        (-10, 10),
        lambda t: _within(last, t, 1) + _within(last, t, 0.1),
    )


def _correlated() -> Case:
    """Only the sum is seen, and the first parameter is normal given the sum."""
    prior = dist.MultivariateNormal(np.zeros(5), 0.5 * np.eye(5) + 0.5)
    model = jaxabc.Model(prior, lambda key, theta: theta.sum() + jax.random.normal(key))
    return Case(
        model,
        3.0,
        (4, 1, 0.3, 0.1),
        (-6, 6),
        lambda t: stats.norm.pdf(t) * _within(0.1, 3 * t - 3, 7**0.5),
    )


def _counts() -> Case:
    model = jaxabc.Model(
        dist.Uniform(0.0, 20.0), lambda key, rate: jaxabc.random.poisson(key, rate, (20,)).sum()
    )
    return Case(model, 240, (60, 15, 3, 0), (0, 20), lambda t: stats.poisson.pmf(240, 20 * t))


def _deaths() -> Case:
    def survivors(key: jax.Array, rate: jax.Array) -> jax.Array:
        return jaxabc.gillespie(key, lambda n: rate * n, [[-1]], [200], [1.0])

    model = jaxabc.Model(dist.Uniform(0.0, 3.0), survivors)
    return Case(model, 80, (30, 8, 2, 0), (0, 3), lambda t: stats.binom.pmf(80, 200, np.exp(-t)))


CASES = {
    "normal mixture": _mixture,
    "correlated prior": _correlated,
    "Poisson counts": _counts,
    "death process": _deaths,
}
