"""Two devices against one, on costly simulators. On a CPU, each device has one core."""

import functools

import jax
import numpy as np

from benchmarks.overhead import CASES, sampler
from benchmarks.timing import in_child, median_seconds
from jaxabc import popgen
from jaxabc.experiments import divergence


def seconds(name, count):
    if count > jax.device_count():
        return float("nan")
    if name in CASES:
        return median_seconds(sampler(name, devices=count, max_generations=7), 1)
    model = popgen.divergence_model()
    observed, options = (
        divergence.simulated_data(model, 0),
        {"num_particles": 200, "progress": False},
    )
    return median_seconds(
        functools.partial(divergence.pmc, 0, model, observed, devices=count, **options), 1
    )


def run(options):
    print("simulator | one device, s | two devices, s | ratio")
    for name in [*CASES, "coalescent"]:
        turns = [[in_child(seconds, name, n, devices=n, cores=n) for n in (1, 2)] for _ in range(3)]
        one, two = np.median(turns, axis=0)
        print(name, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}", sep=" | ", flush=True)
