"""`infer` on problems of different kinds, with a score that needs no classifier."""

import time
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats
from scipy.optimize import minimize
from scipy.special import log_expit, softmax

import jaxabc
from benchmarks import problems, published, tasks
from benchmarks.accuracy import c2st
from benchmarks.problems import Problem
from jaxabc.numerics.weights import resample

DATA = Path(__file__).parents[2] / "shared" / "data"


def spikes(number=1):
    """A neuron's smooth filter of nine lags and its bias, seen through ten sums of its spikes."""
    rng = np.random.default_rng(number)
    stimulus = np.pad(rng.normal(size=100), (8, 0))
    design = np.column_stack([np.ones(100), *(stimulus[8 - lag :][:100] for lag in range(9))])
    steps = np.eye(9) - np.eye(9, k=-1)
    rough = steps @ steps + np.diag(np.sqrt(np.arange(9) / 9))
    covariance = np.diag([2.0] + [0] * 9)
    covariance[1:, 1:] = np.linalg.inv(rough.T @ rough)
    prior = stats.multivariate_normal(cov=covariance)
    fired = np.log(rng.random(100)) < log_expit(design @ prior.rvs(random_state=rng))

    def simulator(key, theta):
        return jax.random.bernoulli(key, jax.nn.sigmoid(design @ theta))

    def log_posterior(theta):
        return prior.logpdf(theta) + log_expit((2 * fired - 1) * (theta @ design.T)).sum(axis=-1)

    def truth():
        top = minimize(lambda theta: -log_posterior(theta), np.zeros(10))
        proposal = stats.multivariate_t(top.x, 1.3 * top.hess_inv, df=8)
        theta = proposal.rvs(200_000, random_state=rng)
        return theta[resample(rng, softmax(log_posterior(theta) - proposal.logpdf(theta)), 5000)]

    normal = dist.MultivariateNormal(np.zeros(10), covariance)
    return Problem(jaxabc.Model(normal, simulator, lambda y: (1.0 * y) @ design), fired, truth)


def of_sbibm(name, fold=np.asarray):
    def make():
        observed, truth = tasks.read(DATA / "sbibm", name, 1)
        return Problem(tasks.MODELS[name], observed, lambda: truth, fold)

    return make


def of_stan(name):
    def make():
        model, observed, names, truth = published.read(DATA / "posteriordb", name)

        def fold(draws):
            named = isinstance(draws, dict)
            return np.column_stack([draws[x] for x in names]) if named else draws

        return Problem(model, observed, lambda: truth, fold)

    return make


PROBLEMS = {
    "spikes": spikes,
    "two_moons": of_sbibm("two_moons", lambda x: np.c_[abs(x.sum(1)), np.diff(x), x.sum(1) > 0]),
    "slcp": of_sbibm("slcp", lambda x: np.c_[x[:, :2], abs(x[:, 2:4]), x[:, 4], x[:, 2:4] > 0]),
    "schools": of_stan("schools"),
    "lynx_hare": of_stan("lynx_hare"),
    "arma": of_stan("arma"),
    **{name: problems.of_raw(name) for name in ("logistic", "g_and_k", "pulse", "ma2", "garch")},
    "field": problems.of_raw("field"),
    "ricker": problems.ricker,
    "volatility": problems.volatility,
    # No part of `infer` was kept or dropped for its score on these.
    **{name: problems.of_raw(name) for name in ("transit", "spectrum", "dose_response", "cluster")},
}


def divergence(draws, weights, truth):
    """The root of twice the Kullback-Leibler divergence, for each parameter, between normal fits.

    A sample that is off by x SDs in every direction scores x, and so does one that is too wide or
    too narrow by a share of about 0.7 x. Unlike the marginals, it sees an error across a ridge.
    """
    mean, size = weights @ draws, truth.shape[1]
    precision = np.linalg.inv(np.cov(draws.T, aweights=weights, ddof=0))
    offset, ratio = truth.mean(axis=0) - mean, precision @ np.cov(truth.T)
    twice = offset @ precision @ offset + np.trace(ratio) - size - np.linalg.slogdet(ratio)[1]
    return float(np.sqrt(twice / size))


def scored(problem, truth, key, budget):
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = jaxabc.infer(
            key, problem.model, problem.observed, max_simulations=budget, progress=False
        )
    seconds, draws = time.process_time() - started, problem.fold(result.particles)
    off, width, _ = problems.errors(draws, result.weights, truth)
    doubts = [x for x in caught if "NaN or infinity" not in str(x.message)]
    return result, divergence(draws, result.weights, truth), off, width, seconds, doubts


def add_arguments(parser):
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--keys", nargs="+", type=int, default=[0])
    parser.add_argument("--budget", type=int, default=20_000)
    parser.add_argument("--c2st", action="store_true", help="also score by a classifier")


def run(options):
    if not DATA.is_dir():
        print(f"skipped: {DATA} is missing")
        return
    print(
        "problem | key | divergence | SDs off | width | CPU s | warned | answer"
        + " | C2ST" * options.c2st
    )
    for name in options.problems:
        problem = PROBLEMS[name]()
        truth = problem.fold(problem.truth())
        for key in options.keys:
            result, *errors, seconds, doubts = scored(problem, truth, key, options.budget)
            cells = [*(f"{x:.2f}" for x in errors), f"{seconds:.0f}", "yes" if doubts else "no"]
            cells.append(result.info["adjustment"])
            if options.c2st:
                some = truth[np.random.default_rng(0).permutation(len(truth))[:5000]]
                draws = problem.fold(result.sample(0, len(some)))
                cells.append(f"{c2st(draws, some, quick=True):.3f}")
            print(name, key, *cells, sep=" | ", flush=True)
