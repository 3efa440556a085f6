"""Ordinary problems with no options, beside the defaults of pyABC and sbijax.

A run is right if every mean is within 0.25 SD of the truth, and every SD within 25%. The peers
are given a budget, since they have no stop of their own. sbijax needs Python 3.12.
"""

import importlib.util
import logging
import tempfile
import time
import warnings

import jax
import numpy as np

import jaxabc
from benchmarks import problems, race
from jaxabc.distances import flatten

PYABC_SIMULATIONS, SBIJAX_SIMULATIONS, PARTICLES = 150_000, 1_000_000, 1000


def add_arguments(parser):
    names = [make.__name__ for make in problems.SHORT]
    parser.add_argument("--problems", nargs="+", choices=problems.PROBLEMS, default=names)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--keys", type=int, default=3)


def summarised(problem):
    """The model with its summary inside its simulator, and the observed summary."""
    model, summary = problem.model, problem.model.summary or (lambda data: data)
    joined = jaxabc.Model(model.prior, lambda key, t: flatten(summary(model.simulator(key, t))))
    return joined, np.asarray(flatten(summary(problem.observed)))


def ours(problem):
    def sample(seed):
        result = jaxabc.pmc(seed, problem.model, problem.observed, progress=False)
        return result.particles, result.weights, result.num_simulations

    return sample


def by_sbijax(problem):
    sample = race.theirs(*summarised(problem))
    return lambda seed: (*sample(seed, PARTICLES, SBIJAX_SIMULATIONS), SBIJAX_SIMULATIONS)


def by_pyabc(problem):
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)
    model, observed = summarised(problem)
    low, high = np.broadcast_arrays(model.prior.low, model.prior.high)
    names = [f"p{j}" for j in range(len(low))]
    laws = {n: pyabc.RV("uniform", a, b - a) for n, a, b in zip(names, low, high)}
    compiled = jax.jit(lambda seed, theta: model.simulator(jax.random.key(seed), theta))

    def simulator(theta):
        point = np.array([theta[name] for name in names], "f")
        return {"s": np.asarray(compiled(np.random.randint(2**31), point))}

    def sample(seed):
        np.random.seed(seed)
        single = pyabc.sampler.SingleCoreSampler()
        run = pyabc.ABCSMC(simulator, pyabc.Distribution(**laws), sampler=single)
        with tempfile.TemporaryDirectory() as folder:
            run.new(f"sqlite:///{folder}/run.db", {"s": observed})
            history = run.run(max_total_nr_simulations=PYABC_SIMULATIONS)
            frame, weights = history.get_distribution()
            return frame[names].to_numpy(), weights, history.total_nr_simulations

    return sample


SAMPLERS = {"jaxabc": ours, "sbijax": by_sbijax, "pyabc": by_pyabc}


def run(options):
    warnings.simplefilter("ignore")
    print("Each figure is the worst of the keys, but CPU seconds are those of the last.")
    print("problem | sampler | right | SDs off | width | coverage | ESS | simulations | CPU s")
    for name in options.problems:
        problem = problems.PROBLEMS[name]()
        truth = problem.fold(problem.truth())
        for label in filter(importlib.util.find_spec, options.samplers):
            sample, rows = SAMPLERS[label](problem), []
            for seed in range(options.keys):
                started = time.process_time()
                draws, weights, count = sample(seed)
                seconds = time.process_time() - started
                found = problems.errors(problem.fold(draws), weights, truth)
                rows.append([*found, 1 / np.square(weights).sum(), count])
            off, width, coverage, ess, count = np.array(rows).T
            right = ((off < 0.25) & (abs(width - 1) < 0.25)).sum()
            worst = f"{off.max():.2f}", f"{width[abs(np.log(width + 1e-9)).argmax()]:.2f}"
            least = f"{coverage.min():.2f}", f"{ess.min():.0f}"
            cost = f"{count.max():,.0f}", f"{seconds:.1f}"
            print(
                name, label, f"{right} of {len(rows)}", *worst, *least, *cost, sep=" | ", flush=True
            )
