"""`infer` with thirty to a hundred parameters, against exact means and SDs."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import softmax

import jaxabc

NOISE, EXPOSURE = 0.5, 3.0


def measured(key, values):
    return values + NOISE * jax.random.normal(key, values.shape)


def groups(rng, size=40):
    """Each problem gives a model, data, and by parameter the exact mean and SD."""

    def prior():
        mu = numpyro.sample("mu", dist.Normal(0, 2))
        tau = numpyro.sample("tau", dist.HalfNormal(1.5))
        numpyro.sample("means", dist.Normal(mu, tau).expand([size]))

    y = 1 + 0.8 * rng.normal(size=size) + NOISE * rng.normal(size=size)
    mu, tau = (x.ravel() for x in np.meshgrid(np.linspace(-2, 4, 300), np.linspace(0.01, 3, 300)))
    total = tau**2 + NOISE**2
    logs = -size * (np.log(total) + (y.var() + (y.mean() - mu) ** 2) / total) / 2
    weights, pull = softmax(logs - mu**2 / 8 - tau**2 / 4.5), (tau**2 / total)[:, None]

    def moments(centres, variances=0):
        mean = weights @ centres
        return mean, np.sqrt(weights @ (np.square(centres - mean) + variances))

    own = moments(pull * y + (1 - pull) * mu[:, None], pull * NOISE**2)
    model = jaxabc.Model(prior, lambda key, theta: measured(key, theta["means"]))
    return model, y, {"mu": moments(mu), "tau": moments(tau), "means": own}


def field(rng, size=100):
    """A Gaussian process whose values are correlated over about five steps."""
    covariance = np.exp(-abs(np.subtract.outer(*[np.arange(size)] * 2)) / 5)
    y = rng.multivariate_normal(np.zeros(size), covariance + NOISE**2 * np.eye(size))
    left = np.linalg.inv(np.linalg.inv(covariance) + np.eye(size) / NOISE**2)
    prior = {"field": dist.MultivariateNormal(np.zeros(size), covariance)}
    model = jaxabc.Model(prior, lambda key, theta: measured(key, theta["field"]))
    return model, y, {"field": (left @ y / NOISE**2, np.diag(left) ** 0.5)}


def counts(rng, size=30):
    """Poisson counts, each with a rate of its own."""

    def simulator(key, theta):
        return jaxabc.random.poisson(key, EXPOSURE * theta["rates"])

    y = rng.poisson(EXPOSURE * rng.gamma(2, 2, size)).astype(float)
    model = jaxabc.Model({"rates": dist.Gamma(jnp.full(size, 2.0), 0.5)}, simulator)
    return model, y, {"rates": ((2 + y) / (0.5 + EXPOSURE), (2 + y) ** 0.5 / (0.5 + EXPOSURE))}


PROBLEMS = {problem.__name__: problem for problem in (groups, field, counts)}


def errors(result, exact):
    """By scalar parameter: the mean's error in exact SDs, and the ratio of the SDs."""
    draws = result.sample(0, 10_000)
    shifts = [(draws[name].mean(axis=0) - mean) / sd for name, (mean, sd) in exact.items()]
    widths = [draws[name].std(axis=0) / sd for name, (_, sd) in exact.items()]
    return np.hstack(shifts), np.hstack(widths)


def add_arguments(parser):
    parser.add_argument("--tasks", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--budget", type=float, default=3e4)
    parser.add_argument("--key", type=int, default=1, help="it also makes the data")


def run(options):
    print("task | parameters | RMS error of the means | worst | ratios of the SDs | CPU s | warned")
    for task in options.tasks:
        model, observed, exact = PROBLEMS[task](np.random.default_rng(options.key))
        started, budget = time.process_time(), int(options.budget)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            result = jaxabc.infer(
                options.key, model, observed, max_simulations=budget, progress=False
            )
        shifts, widths = errors(result, exact)
        print(
            f"{task} | {len(shifts)} | {np.square(shifts).mean() ** 0.5:.2f}",
            f"{abs(shifts).max():.2f} | {widths.min():.2f} to {widths.max():.2f}",
            f"{time.process_time() - started:.0f} | {[str(x.message) for x in caught] or 'no'}",
            sep=" | ",
            flush=True,
        )
