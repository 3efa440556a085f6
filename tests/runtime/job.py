"""A run for tests to kill, interrupt and spread: job.py SAMPLER CHECKPOINT OUT [PORT RANK]."""

import os
import signal
import sys

import jax

sampler, path, out, *cluster = sys.argv[1:]
if cluster:
    address = f"127.0.0.1:{cluster[0]}"
    jax.distributed.initialize(address, 2, int(cluster[1]), coordinator_bind_address=address)

import numpyro.distributions as dist  # noqa: E402

import jaxabc  # noqa: E402
from jaxabc.runtime import clock, files, loop  # noqa: E402

# Small chunks, each one saved, so that a signal lands in the middle of a generation.
files.INTERVAL_SECONDS, clock.CHUNK_SECONDS = 0, 0
name, after = os.environ.get("SIGNAL", "SIGKILL inf").split()
step = loop.Run.step


def step_or_signal(run, *arguments):
    global after
    if run.spent.simulations > float(after):
        after = "inf"
        os.kill(os.getpid(), getattr(signal, name))
    step(run, *arguments)


loop.Run.step = step_or_signal
signal.signal(signal.SIGINT, signal.default_int_handler)
model = jaxabc.Model(
    {"a": dist.Uniform(-5, 5), "b": dist.Normal()},
    lambda key, t: t["a"] + jax.random.normal(key) + jax.numpy.array([0, 0.1]) * t["b"],
    distance=jaxabc.distances.Adaptive(),
)
options = {
    "pmc": {"max_generations": 7, "batch_size": 256, "kernel": jaxabc.kernels.OptimalLocal()},
    "rejection": {"num_simulations": 100_000, "batch_size": 250},
    "mcmc": {"epsilon": 0.3, "num_steps": 1000},
}[sampler]
run = getattr(jaxabc, sampler)
run(0, model, [1, 1], checkpoint=path or None, progress=False, **options).save(out)
