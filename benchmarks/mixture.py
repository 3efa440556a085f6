"""The paper's mixture, with 5,000 particles and its five tolerances, beside ELFI and pyABC."""

import importlib.util
import logging
import statistics
import tempfile
import types

import jax
import jax.numpy as jnp
import numpy as np

import jaxabc
from benchmarks.timing import in_child, num_cores, timed
from jaxabc.experiments import mixture

TOLERANCES = list(mixture.TOLERANCES)


def add_arguments(parser):
    parser.add_argument("--pyabc-particles", type=int, default=500, help="0 leaves pyABC out")
    parser.add_argument("--against", help="another checkout of jaxabc, to time in the same turns")
    parser.add_argument("--turns", type=int, default=7)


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


def with_scalars(key, theta):
    """The same simulator, drawing two scalars from two keys in place of one pair."""
    choice, noise = jax.random.split(key)
    return theta + jnp.where(jax.random.bernoulli(choice), 1.0, 0.1) * jax.random.normal(noise)


def ours(impl, scalars, cache=None):
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    model = jaxabc.Model(mixture.MODEL.prior, with_scalars if scalars else mixture.simulator)
    options = {"num_particles": mixture.NUM_PARTICLES, "epsilon": TOLERANCES, "progress": False}

    def run(seed):
        result = jaxabc.pmc(jax.random.key(seed, impl=impl), model, 0.0, **options)
        return result.particles, result.weights, result.num_simulations

    return measure(run, 21)


def with_elfi():
    import elfi

    def simulator(theta, batch_size=1, random_state=None):
        sd = np.where(random_state.random_sample(batch_size) < 0.5, 1.0, 0.1)
        return theta + sd * random_state.standard_normal(batch_size)

    model = elfi.ElfiModel()
    theta = elfi.Prior("uniform", -10, 20, model=model, name="theta")
    data = elfi.Simulator(simulator, theta, observed=np.zeros(1))
    distance = elfi.Discrepancy(lambda x, observed: np.abs(x), data)

    def run(seed):
        sampler = elfi.SMC(distance, batch_size=10_000, seed=seed)
        result = sampler.sample(mixture.NUM_PARTICLES, thresholds=TOLERANCES, bar=False)
        return result.samples["theta"], result.weights, result.n_sim

    return measure(run, 3)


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
    jobs = {"ELFI": ([with_elfi], {})} if importlib.util.find_spec("elfi") else {}
    default, philox = [ours, "threefry2x32", False], [ours, "philox2x32", True]
    with tempfile.TemporaryDirectory() as cache:
        in_child(*default, cache)  # fills the cache
        jobs |= {
            "jaxabc, default": (default, {}),
            "jaxabc, cache on disk": ([*default, cache], {}),
            "jaxabc, scalar draws": ([ours, "threefry2x32", True], {}),
            "the same, with Philox": (philox, {}),
        }
        if options.against:
            jobs["the other checkout"] = default, {"folder": options.against}
        # In turns, so that a slow spell of the machine hits all alike.
        turns = [
            [in_child(*call, **env) for call, env in jobs.values()] for _ in range(options.turns)
        ]
    rows = dict(zip(jobs, np.median(turns, axis=0)))
    fastest = rows["ELFI"][1] if "ELFI" in rows else float("nan")
    if options.pyabc_particles and importlib.util.find_spec("pyabc"):
        size = options.pyabc_particles
        rows[f"pyABC, {size:,} particles"] = in_child(with_pyabc, size)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    print("sampler | cold s | warm s | simulations | KS | ELFI / cold | ELFI / warm")
    for name, (cold, warm, simulations, distance) in rows.items():
        cells = f"{cold:.2f}", f"{warm:.3f}", f"{simulations:,.0f}", f"{distance:.3f}"
        print(name, *cells, f"{fastest / cold:.2g}", f"{fastest / warm:.3g}", sep=" | ")
