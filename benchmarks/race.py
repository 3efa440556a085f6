"""The time to a given accuracy, beside sbijax's simulated-annealing ABC. It needs Python 3.12.

The error is the largest KS distance of any parameter from the true posterior, as a mean over keys.
Each sampler tries the same populations and budgets, and is timed at its quickest that is enough.
"""

import importlib.util
import itertools
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxabc
from benchmarks import tasks
from benchmarks.timing import in_child
from jaxabc.experiments import mixture

TARGETS = {"mixture": (0.04, 0.02), "two_moons": (0.04, 0.02), "slcp": (0.6,)}
PARTICLES, BUDGETS, KEYS = (1000, 4000), (3e4, 1e5, 3e5, 1e6, 3e6), 3


def add_arguments(parser):
    add = parser.add_argument
    add("--data", type=Path, default=Path("../shared/data/sbibm"), help="holds TASK/NUMBER/")
    add("--problems", nargs="+", choices=TARGETS, default=list(TARGETS))


def problem(name, folder):
    """The model, the data, and draws from the true posterior."""
    if name != "mixture":
        return tasks.MODELS[name], *tasks.read(folder, name, 1)
    rng = np.random.default_rng(0)
    return mixture.MODEL, 0.0, rng.choice([1, 0.1], (10**5, 1)) * rng.normal(size=(10**5, 1))


def ours(model, observed, **options):
    def sample(seed, size, budget):
        limits = {"num_particles": size, "max_simulations": budget, "progress": False}
        result = jaxabc.pmc(seed, model, observed, **limits, **options)
        return result.particles, result.weights

    return sample


def papers(model, observed):
    return ours(model, observed, epsilon=jaxabc.schedules.Budgeted(0.25))


def theirs(model, observed):
    import sbijax
    from tensorflow_probability.substrates.jax import distributions as tfd

    low, high = (np.ravel(x).astype("f") for x in (model.prior.low, model.prior.high))
    prior = tfd.JointDistributionNamed({"theta": tfd.Uniform(low, high)}, batch_ndims=0)

    def simulator(seed, theta):
        points = theta["theta"].reshape(-1, *model.prior.shape())
        found = jax.vmap(model.simulator)(jax.random.split(seed, len(points)), points)
        return found.reshape(len(points), -1)

    sampler, data = sbijax.sabc(prior, simulator), np.ravel(observed).astype("f")

    def sample(seed, size, budget):
        found = sampler.sample(jax.random.key(seed), data, n_particles=size, n_simulation=budget)
        return np.asarray(found[0]["theta"][0]), np.full(size, 1 / size)

    return sample


SAMPLERS = {"pmc": ours, "pmc, the paper's kernel": papers, "sbijax.sabc": theirs}


def error(draws, weights, reference):
    def distance(x, truth):
        order = np.argsort(x)
        return abs(np.cumsum(weights[order]) - np.searchsorted(truth, x[order]) / len(truth)).max()

    return max(map(distance, draws.reshape(len(weights), -1).T, np.sort(reference, axis=0).T))


def climb(label, name, folder, settings):
    """Rows of particles, budget, error, and warm CPU seconds, until each is enough."""
    warnings.simplefilter("ignore")
    model, observed, reference = problem(name, folder)
    sample, rows, least = SAMPLERS[label](model, observed), [], min(TARGETS[name])
    for size, budget in settings:
        if budget < 10 * size or any(row[0] == size and row[2] <= least for row in rows):
            continue
        times, errors = [], []
        for seed in range(KEYS + 1):
            started = time.process_time()
            found = sample(seed, size, int(budget))
            times.append(time.process_time() - started)
            errors.append(error(*found, reference))
        rows.append([size, budget, float(np.mean(errors)), float(np.median(times[1:]))])
    return rows


def first_call(label, name, folder, size, budget):
    warnings.simplefilter("ignore")
    sample, started = SAMPLERS[label](*problem(name, folder)[:2]), time.process_time()
    sample(0, size, int(budget))
    return time.process_time() - started


def run(options):
    print("problem | target | sampler | particles | simulations | KS | warm CPU s | cold CPU s")
    for name, label in itertools.product(options.problems, SAMPLERS):
        if name != "mixture" and not options.data.is_dir():
            print(f"{name} skipped: {options.data} is missing; point --data at sbibm's files")
        elif "sbijax" not in label or importlib.util.find_spec("sbijax"):
            given = label, name, str(options.data)
            rows = in_child(climb, *given, list(itertools.product(PARTICLES, BUDGETS)))
            for target in TARGETS[name]:
                size, budget, found, warm = min(rows, key=lambda x: (max(x[2], target), x[3]))
                cold = in_child(first_call, *given, size, budget, JAX_ENABLE_COMPILATION_CACHE="0")
                cells = size, f"{budget:,.0f}", f"{found:.3f}", f"{warm:.3f}", f"{cold:.1f}"
                print(name, target, label, *cells, sep=" | ", flush=True)
