"""The Python thread's share of the CPU time of a warm `infer` and `train`.

No accelerator can be faster than the inverse of that share.
"""

import time
import warnings

import jax
import jax.numpy as jnp

import jaxabc
from benchmarks import raw


def add_arguments(parser):
    parser.add_argument("--task", choices=raw.MODELS, default="ar1")
    parser.add_argument("--budget", type=float, default=5e4)


def run(options):
    model, budget = raw.MODELS[options.task], int(options.budget)
    truth = jnp.array(raw.PROBLEMS[model.simulator][2], float)
    shared = {"max_simulations": budget, "progress": False}
    calls = {
        "infer": lambda key, data: jaxabc.infer(key, model, data, **shared),
        "train": lambda key, data: jaxabc.train(key, model, **shared),
    }
    warnings.simplefilter("ignore", jaxabc.JaxabcWarning)
    print("call | CPU s | Python thread s | share")
    for name, call in calls.items():
        for key in (0, 1):  # the first compiles
            data = model.simulator(jax.random.key(key), truth)
            whole, own = time.process_time(), time.thread_time()
            call(key, data)
            whole, own = time.process_time() - whole, time.thread_time() - own
        print(f"{name} | {whole:.0f} | {own:.1f} | {own / whole:.1%}", flush=True)
