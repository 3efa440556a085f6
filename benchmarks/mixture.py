"""The paper's mixture, with 5,000 particles and its five tolerances, beside ELFI and pyABC."""

import importlib.util
import logging
import statistics
import tempfile
import types

import jax
import numpy as np

from benchmarks.timing import in_child, num_cores, timed
from jaxabc.experiments import mixture

TOLERANCES = list(mixture.TOLERANCES)


def add_arguments(parser):
    parser.add_argument("--pyabc-particles", type=int, default=5000, help="0 leaves pyABC out")


def measure(run, repeats):
    """The first call's seconds; then medians of seconds, simulations and the KS distance."""
    cold, first = timed(lambda: run(0))
    runs = [timed(lambda seed=seed: run(seed)) for seed in range(1, repeats + 1)] or [(cold, first)]
    rows = []
    for seconds, (particles, weights, simulations) in runs:
        sample = types.SimpleNamespace(
            particles=particles, weights=weights / weights.sum(), epsilon=TOLERANCES[-1]
        )
        rows.append((seconds, int(simulations), mixture.errors(sample)[0]))
    return [cold, *map(statistics.median, zip(*rows))]


def ours(impl):
    def run(seed):
        result = mixture.run(jax.random.key(seed, impl=impl), progress=False)
        return result.particles, result.weights, result.num_simulations

    return measure(run, 21)


def with_elfi(batch_size):
    import elfi

    def simulator(theta, batch_size=1, random_state=None):
        sd = np.where(random_state.random_sample(batch_size) < 0.5, 1.0, 0.1)
        return theta + sd * random_state.standard_normal(batch_size)

    model = elfi.ElfiModel()
    theta = elfi.Prior("uniform", -10, 20, model=model, name="theta")
    data = elfi.Simulator(simulator, theta, observed=np.zeros(1))
    distance = elfi.Discrepancy(lambda x, observed: np.abs(x), data)

    def run(seed):
        sampler = elfi.SMC(distance, batch_size=batch_size, seed=seed)
        result = sampler.sample(mixture.NUM_PARTICLES, thresholds=TOLERANCES, bar=False)
        return result.samples["theta"], result.weights, result.n_sim

    return measure(run, 5)


def with_pyabc(size):
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)

    def simulator(theta):
        return {"x": theta["theta"] + (1 if np.random.random() < 0.5 else 0.1) * np.random.randn()}

    def run(seed):
        np.random.seed(seed)
        sampler = pyabc.ABCSMC(
            simulator,
            pyabc.Distribution(theta=pyabc.RV("uniform", -10, 20)),
            lambda x, y: abs(x["x"] - y["x"]),
            population_size=size,
            eps=pyabc.ListEpsilon(TOLERANCES),
            sampler=pyabc.MulticoreEvalParallelSampler(num_cores()),
        )
        with tempfile.TemporaryDirectory() as folder:
            sampler.new(f"sqlite:///{folder}/run.db", {"x": 0.0})
            history = sampler.run(max_nr_populations=len(TOLERANCES))
            frame, weights = history.get_distribution()
            return frame["theta"].to_numpy(), weights, history.total_nr_simulations

    return measure(run, 0)


def run(options):
    rows = {}
    if importlib.util.find_spec("elfi"):
        for size in (10_000, 50_000):
            rows[f"ELFI, batches of {size:,}"] = in_child(with_elfi, size)
    fastest = min((row[1] for row in rows.values()), default=float("nan"))
    if options.pyabc_particles and importlib.util.find_spec("pyabc"):
        size = options.pyabc_particles
        rows[f"pyABC, {size:,} particles"] = in_child(with_pyabc, size)
    rows["jaxabc, default"] = in_child(ours, "threefry2x32")
    rows["jaxabc, Philox key"] = in_child(ours, "philox4x32")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    print("sampler | cold s | warm s | simulations | KS | ELFI / cold | ELFI / warm")
    for name, (cold, warm, simulations, distance) in rows.items():
        cells = f"{cold:.2f}", f"{warm:.3f}", f"{simulations:,.0f}", f"{distance:.3f}"
        print(name, *cells, f"{fastest / cold:.2g}", f"{fastest / warm:.3g}", sep=" | ")
