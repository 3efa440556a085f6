"""A notebook cell that is edited and run again, in units of the same sampler in plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks import numpy_pmc
from benchmarks.timing import in_child, median_seconds, timed


def add_arguments(parser):
    parser.add_argument("--turns", type=int, default=5)


def cell(bound=10.0, narrow=0.1, edited=False, num_particles=5000):
    """As a user's would, it builds its simulator and model anew."""

    def simulator(key, theta):
        choice, noise = jax.random.split(key)
        sd = jnp.where(jax.random.bernoulli(choice), 1.0, narrow)
        x = theta + sd * jax.random.normal(noise)
        return x + 0.001 * jnp.tanh(x) if edited else x

    model = jaxabc.Model(dist.Uniform(-bound, bound), simulator)
    options = {"num_particles": num_particles, "epsilon": numpy_pmc.EPSILONS, "progress": False}
    return jaxabc.pmc(0, model, 0.0, **options)


def session():
    """For each step: its seconds, and the programs that it compiled."""
    events, rows = [], {}
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    steps = {
        "makes a first call": {},
        "runs the cell again": {},
        "changes a constant and a bound": {"bound": 9.0, "narrow": 0.12},
        "edits the simulator": {"edited": True},
        "changes num_particles": {"num_particles": 4000},
    }
    for name, changes in steps.items():
        events.clear()
        seconds = timed(lambda changes=changes: cell(**changes))[0]
        rows[name] = seconds, sum(event.endswith("backend_compile_duration") for event in events)
    return {**rows, "NumPy": (median_seconds(lambda: numpy_pmc.pmc(0), 3), 0)}


def run(options):
    turns = [in_child(session, JAX_ENABLE_COMPILATION_CACHE="false") for _ in range(options.turns)]
    print("the user | seconds | in units of NumPy | programs compiled")
    for name in turns[0]:
        rows = [(turn[name][0], turn[name][0] / turn["NumPy"][0], turn[name][1]) for turn in turns]
        print(name, *(f"{x:.3g}" for x in np.median(rows, axis=0)), sep=" | ")
