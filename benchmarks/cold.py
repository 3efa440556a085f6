"""The wall time and peak memory of a first `infer`, in a new process on every core."""

import jax
import numpyro.distributions as dist

import jaxabc
from benchmarks import raw
from benchmarks.timing import in_child, peak_gib, timed


def add_arguments(parser):
    choices = ["readme", *raw.MODELS]
    parser.add_argument("--tasks", nargs="+", choices=choices, default=["readme", "logistic"])


def simulator(key, theta):
    return theta["mu"] + theta["sd"] * jax.random.normal(key, (200,))


def problem(task):
    """The model, its data and its budget."""
    if task == "readme":
        model = jaxabc.Model({"mu": dist.Uniform(-5, 5), "sd": dist.Uniform(0.1, 5)}, simulator)
        return model, simulator(jax.random.key(1), {"mu": 1.0, "sd": 2.0}), 10_000
    model = raw.MODELS[task]
    truth = jax.numpy.array(raw.PROBLEMS[model.simulator][2], float)
    return model, model.simulator(jax.random.key(1), truth), 20_000


def measure(task):
    model, observed, budget = problem(task)

    def call():
        return jaxabc.infer(0, model, observed, max_simulations=budget, progress=False)

    return budget, timed(call)[0], peak_gib(), timed(call)[0]


def run(options):
    print("task | budget | first call, s | GiB | second call, s")
    for task in options.tasks:
        budget, first, memory, second = in_child(measure, task, JAX_ENABLE_COMPILATION_CACHE="0")
        print(f"{task} | {budget:,} | {first:.0f} | {memory:.1f} | {second:.0f}", flush=True)
