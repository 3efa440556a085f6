"""The Python thread's share of the CPU time of a warm `pmc`, `infer` and `train`.

No accelerator can be faster than the inverse of that share.
"""

import time
import warnings

import jax
import jax.numpy as jnp

import jaxabc
from benchmarks import raw
from jaxabc.experiments import mixture


def add_arguments(parser):
    parser.add_argument("--task", choices=raw.MODELS, default="ar1")
    parser.add_argument("--budget", type=float, default=5e4)
    parser.add_argument("--calls", nargs="+", default=["pmc", "infer", "train"])


def run(options):
    model, budget = raw.MODELS[options.task], int(options.budget)
    truth = jnp.array(raw.PROBLEMS[model.simulator][2], float)
    shared = {"max_simulations": budget, "progress": False}
    schedule = {"epsilon": mixture.TOLERANCES, "progress": False}
    calls = {
        f"pmc of {n:,}": lambda key, data, n=n: jaxabc.pmc(
            key, mixture.MODEL, 0, num_particles=n, **schedule
        )
        for n in (5000, 10**6)
    }
    calls |= {
        "infer": lambda key, data: jaxabc.infer(key, model, data, **shared),
        "train": lambda key, data: jaxabc.train(key, model, **shared),
    }
    warnings.simplefilter("ignore", jaxabc.JaxabcWarning)
    print("call | CPU s | Python thread s | share")
    for name, call in calls.items():
        if name.split()[0] not in options.calls:
            continue
        for key in (0, 1):  # the first compiles
            data = model.simulator(jax.random.key(key), truth)
            whole, own = time.process_time(), time.thread_time()
            call(key, data)
            whole, own = time.process_time() - whole, time.thread_time() - own
        print(f"{name} | {whole:.3g} | {own:.2g} | {own / whole:.1%}", flush=True)
