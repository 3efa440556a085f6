"""Models with exact posteriors, and comparisons at Monte Carlo precision."""

import dataclasses
import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc

ROOT = Path(__file__).parent.parent
# A right sampler exceeds Z standard errors, or KS / sqrt(ESS), about once in 100,000 checks.
Z, KS = 4.4, 2.5

pmc, prc, rejection, mcmc, tempered_mcmc, infer, simulate = (
    functools.partial(getattr(jaxabc, name), progress=False)
    for name in ("pmc", "prc", "rejection", "mcmc", "tempered_mcmc", "infer", "simulate")
)


def noisy(key, theta):
    return theta + jax.random.normal(key, jnp.shape(theta))


def coin_flips(key, p, n):
    return (jax.random.uniform(key, (n,)) < p).sum()


NORMAL = jaxabc.Model(dist.Normal(0.0, 1.0), noisy)
FLAT = jaxabc.Model(dist.Uniform(-10.0, 10.0), noisy)
BETA = jaxabc.Model(dist.Beta(2.0, 5.0), lambda key, p: coin_flips(key, p, 10))


def euclidean(model):
    """With a distance of its own, a model gets the paper's algorithm, which is not tuned."""
    return dataclasses.replace(model, distance=jaxabc.distances.euclidean)


PRIORS = {NORMAL: stats.norm(), FLAT: stats.uniform(-10, 20)}


def grid_cdf(density, low=-10, high=10):
    grid = np.linspace(low, high, 20_001)
    values = density(grid)
    return lambda x: np.interp(x, grid, (np.cumsum(values) - values / 2) / values.sum())


def noisy_target(prior, observed, epsilon):
    """The exact ABC posterior's CDF for `noisy`, under a SciPy prior."""

    def density(t):
        within = stats.norm.cdf(observed + epsilon - t) - stats.norm.cdf(observed - epsilon - t)
        return prior.pdf(t) * within

    return grid_cdf(density)


def ks_distance(values, weights, cdf):
    order = np.argsort(values)
    above = np.cumsum(weights[order]) - cdf(np.asarray(values, float)[order])
    return max(above.max(), (weights[order] - above).max())


class Mismatch(AssertionError):
    """The sample is not from the distribution. A negative control expects this and no other."""


def within(error, tolerance, detail=""):
    if not np.all(error <= tolerance):
        raise Mismatch(f"off by {error}, of {tolerance} allowed {detail}")


def tolerance_of(sample, slack):
    tolerance = KS / np.sqrt(sample.ess) + slack
    assert tolerance < 0.2, "the sample is too small to show an error of half a posterior SD"
    return tolerance


def assert_cdf(sample, cdf, values=None, slack=0.0):
    distance = ks_distance(sample.particles if values is None else values, sample.weights, cdf)
    within(distance, tolerance_of(sample, slack))


def assert_mean(sample, values, expected, slack=0.0):
    values, w = np.asarray(values, float), sample.weights
    mean = w @ values
    variance = np.maximum(w**2 @ (values - mean) ** 2, w @ (values - mean) ** 2 / sample.ess)
    within(abs(mean - expected), Z * np.sqrt(variance) + slack, (mean, expected))


def assert_masses(sample, values, support, masses, slack=0.0):
    masses = np.asarray(masses) / np.sum(masses)
    assert np.isin(values, support).all()
    found = np.array([sample.weights[values == k].sum() for k in support])
    within(abs(np.cumsum(found - masses)).max(), tolerance_of(sample, slack))


def assert_identical(a, b):
    for field in ("particles", "weights", "distances", "summaries", "epsilon", "num_simulations"):
        jax.tree.map(np.testing.assert_array_equal, getattr(a, field), getattr(b, field))
    assert [g.epsilon for g in a.generations] == [g.epsilon for g in b.generations]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def shared(path):
    """Third-party data, which lie beside the project when they are present at all."""
    place = ROOT.parent / "shared" / "data" / path
    if not place.exists():
        pytest.skip(f"the third-party data {path} are not on this machine")
    return place


def start_python(*arguments, cwd=None, **environment):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=cwd,
    )


def finish(process, code=0, timeout=600):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == code, err[-3000:]
    return out, err
