"""Python simulators beside pyABC with the same workers, with and without known noise."""

import importlib.util
import logging
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.timing import in_child, num_cores, timed

TIMES = np.linspace(0.2, 10, 50)


def predators(rng, theta):
    def slope(t, y):
        return [y[0] * (theta["a"] - 0.5 * y[1]), y[1] * (0.5 * y[0] - theta["b"])]

    path = solve_ivp(slope, (0, 60), [2, 1], t_eval=[1, 2, 3, 4], rtol=1e-9, atol=1e-11).y
    return np.log(path).ravel() + 0.2 * rng.normal(size=8)


def diversity(rng, theta):
    import msprime

    seeds = rng.integers(1, 2**31, 2)
    trees = msprime.sim_ancestry(
        20,
        population_size=1e4 * theta["a"],
        sequence_length=3e6,
        recombination_rate=1e-8 * theta["b"],
        random_seed=seeds[0],
    )
    mutated = msprime.sim_mutations(trees, rate=1e-8, random_seed=seeds[1])
    return 5 * np.log([mutated.num_sites, mutated.num_trees])


def growth(rng, theta):
    return 10 * theta["b"] / (1 + (10 * theta["b"] - 1) * np.exp(-theta["a"] * TIMES))


# The simulator and its tolerances; None for known noise of SD 1. Priors are uniform on (0.2, 2).
CASES = {
    "ODE": (predators, [2, 1.4, 1.0, 0.8]),
    "msprime": (diversity, [3, 1.5, 0.8]),
    "known noise": (growth, None),
}


def prepared(name, log):
    """The simulator, noting each call's seconds in a file, and its data."""
    function, tolerances = CASES[name]
    rng = np.random.default_rng(0)
    observed = function(rng, {"a": 0.8, "b": 1.2}) + (0 if tolerances else rng.normal(size=50))

    def clocked(rng, theta):
        started = time.perf_counter()
        data = function(rng, theta)
        with open(log, "a") as file:
            print(time.perf_counter() - started, file=file)
        return data

    return clocked, observed, tolerances


def ours(name, log, size, kernel, recycle):
    import numpyro.distributions as dist

    import jaxabc

    function, observed, tolerances = prepared(name, log)
    model = jaxabc.Model(
        dict.fromkeys("ab", dist.Uniform(0.2, 2.0)),
        jaxabc.python_simulator(function, like=observed),
        noise=None if tolerances else lambda data, theta: dist.Normal(data, 1),
    )
    options = {"epsilon": tolerances, "kernel": kernel and getattr(jaxabc.kernels, kernel)()}
    options["recycle"] = recycle
    seconds, result = timed(
        lambda: jaxabc.pmc(0, model, observed, num_particles=size, progress=False, **options)
    )
    return seconds, result.ess, sum(size / g.acceptance_rate for g in result.generations)


def with_pyabc(name, log, size):
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)
    function, observed, tolerances = prepared(name, log)
    options = {
        "distance_function": lambda x, y: np.linalg.norm(x["x"] - y["x"]),
        "eps": pyabc.ListEpsilon(tolerances or []),
    }
    if not tolerances:
        options = {
            "distance_function": pyabc.IndependentNormalKernel(var=np.ones(50)),
            "eps": pyabc.Temperature(),
            "acceptor": pyabc.StochasticAcceptor(),
        }
    sampler = pyabc.ABCSMC(
        lambda theta: {"x": function(np.random.default_rng(), theta)},
        pyabc.Distribution(**dict.fromkeys("ab", pyabc.RV("uniform", 0.2, 1.8))),
        population_size=size,
        sampler=pyabc.MulticoreEvalParallelSampler(num_cores()),
        **options,
    )

    def run():
        sampler.new(f"sqlite:///{log}.db", {"x": observed})
        return sampler.run(max_nr_populations=len(tolerances or range(50))).get_distribution()[1]

    seconds, weights = timed(run)
    return seconds, 1 / np.square(weights).sum(), float("nan")


def add_arguments(parser):
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--kernel", help="a name in jaxabc.kernels")
    parser.add_argument("--particles", type=int, default=200)


def run(options):
    jobs = {
        "jaxabc": (ours, options.kernel, False),
        "jaxabc, recycling": (ours, options.kernel, True),
    }
    if importlib.util.find_spec("pyabc"):
        jobs["pyABC"] = (with_pyabc,)
    print("model | sampler | seconds | calls | ms a call | ESS | calls / ESS | busy | surplus")
    for name in options.cases:
        for label, (sampler, *settings) in jobs.items():
            if "recycling" in label and not CASES[name][1]:
                continue  # known noise has no tolerance for earlier particles to meet
            with tempfile.TemporaryDirectory() as folder:
                log = os.path.join(folder, "calls")
                seconds, ess, needed = in_child(
                    sampler, name, log, options.particles, *settings, OMP_NUM_THREADS="1"
                )
                calls = np.array(Path(log).read_text().split(), float)
            shares = f"{calls.sum() / seconds / num_cores():.1%}", f"{len(calls) / needed - 1:.1%}"
            cells = (
                f"{seconds:.1f}",
                len(calls),
                f"{1e3 * calls.mean():.0f}",
                f"{ess:.0f}",
                f"{len(calls) / ess:.1f}",
            )
            print(name, label, *cells, *shares, sep=" | ", flush=True)
