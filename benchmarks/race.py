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

TARGETS = {"mixture": 0.04, "two_moons": 0.04, "slcp": 0.3}
PARTICLES, BUDGETS, KEYS = (1000, 4000), (3e4, 1e5, 3e5, 1e6, 3e6, 1e7), 5


def add_arguments(parser):
    add = parser.add_argument
    add("--data", type=Path, default=Path("../shared/data/sbibm"), help="holds TASK/NUMBER/")
    add("--problems", nargs="+", choices=TARGETS, default=list(TARGETS))
    add("--all", action="store_true", help="print every setting that was tried")


def problem(name, folder):
    """The model, the data, and draws from the true posterior."""
    if name != "mixture":
        return tasks.MODELS[name], *tasks.read(folder, name, 1)
    rng = np.random.default_rng(0)
    return mixture.MODEL, 0.0, rng.choice([1, 0.1], (10**5, 1)) * rng.normal(size=(10**5, 1))


def ours(model, observed, kernel=None):
    def sample(seed, size, budget):
        options = {"num_particles": size, "max_simulations": budget, "kernel": kernel}
        schedule = jaxabc.schedules.Budgeted(0.25)
        result = jaxabc.pmc(seed, model, observed, epsilon=schedule, progress=False, **options)
        return result.particles, result.weights

    return sample


def fitted(model, observed):
    return ours(model, observed, jaxabc.kernels.GaussianMixture())


def theirs(model, observed):
    import sbijax
    from tensorflow_probability.substrates.jax import distributions as tfd

    low, high = (np.ravel(x).astype("f") for x in (model.prior.low, model.prior.high))
    prior = tfd.JointDistributionNamed({"theta": tfd.Uniform(low, high)}, batch_ndims=0)

    def simulator(key, theta):
        points = theta["theta"].reshape(-1, *model.prior.shape())
        found = jax.vmap(model.simulator)(jax.random.split(key, len(points)), points)
        return found.reshape(len(points), -1)

    sampler, data = sbijax.sabc(prior, simulator), np.ravel(observed).astype("f")

    def sample(seed, size, budget):
        found = sampler.sample(jax.random.key(seed), data, n_particles=size, n_simulation=budget)
        return np.asarray(found[0]["theta"][0]), np.full(size, 1 / size)

    return sample


SAMPLERS = {"pmc": ours, "pmc, GaussianMixture": fitted, "sbijax.sabc": theirs}


def error(draws, weights, reference):
    def distance(x, truth):
        order = np.argsort(x)
        return abs(np.cumsum(weights[order]) - np.searchsorted(truth, x[order]) / len(truth)).max()

    return max(map(distance, draws.reshape(len(weights), -1).T, np.sort(reference, axis=0).T))


def climb(label, name, folder, settings):
    """Rows of particles, budget, error, and CPU seconds warm and cold, until each is enough."""
    warnings.simplefilter("ignore")
    model, observed, reference = problem(name, folder)
    sample, rows = SAMPLERS[label](model, observed), []
    for size, budget in settings:
        if budget < 10 * size or any(row[0] == size and row[2] <= TARGETS[name] for row in rows):
            continue
        times, errors = [], []
        for seed in range(KEYS + 1):
            started = time.process_time()
            found = sample(seed, size, int(budget))
            times.append(time.process_time() - started)
            errors.append(error(*found, reference))
        rows.append([size, budget, float(np.mean(errors)), float(np.median(times[1:])), times[0]])
    return rows


def run(options):
    print("problem | sampler | particles | simulations | KS | warm CPU s | cold CPU s")
    for name, label in itertools.product(options.problems, SAMPLERS):
        if name != "mixture" and not options.data.is_dir():
            print(f"{name} skipped: {options.data} is missing; point --data at sbibm's files")
        elif "sbijax" not in label or importlib.util.find_spec("sbijax"):
            given, cold = (
                (label, name, str(options.data)),
                {"JAX_ENABLE_COMPILATION_CACHE": "false"},
            )
            rows = in_child(climb, *given, list(itertools.product(PARTICLES, BUDGETS)))
            best = min(rows, key=lambda row: (max(row[2], TARGETS[name]), row[3]))
            best[4] = in_child(climb, *given, [best[:2]], **cold)[0][4]
            for size, budget, *figures in rows if options.all else [best]:
                cells = size, f"{budget:,.0f}", *(f"{x:.3f}" for x in figures)
                print(name, label, *cells, sep=" | ", flush=True)
