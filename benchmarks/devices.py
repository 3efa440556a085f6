"""Two devices against one, on costly simulators. On a CPU, each device has one core."""

import functools
import math

import jax
import numpy as np

from benchmarks.overhead import CASES, compare
from benchmarks.timing import in_child, median_seconds
from jaxabc import popgen
from jaxabc.experiments import divergence


def seconds(name, count):
    """Times of the bare `vmap` and of a run, to be compared across device counts."""
    if count > jax.device_count():
        return math.nan, math.nan
    if name in CASES:
        return compare(name, count, turns=3)[:2]
    model = popgen.divergence_model()
    observed = divergence.simulated_data(model, 0)
    options = {"num_particles": 200, "devices": count, "progress": False}
    pmc = functools.partial(divergence.pmc, 0, model, observed, **options)
    return math.nan, median_seconds(pmc, 3)


def add_arguments(parser):
    names = [*CASES, "coalescent"]
    parser.add_argument("--cases", nargs="+", choices=names, default=names)


def run(options):
    print("simulator | gain of the bare vmap | gain of a run | the run's, in each turn")
    for name in options.cases:
        turns = [[in_child(seconds, name, n, devices=n, cores=n) for n in (1, 2)] for _ in range(3)]
        gains = np.array([np.divide(one, two) for one, two in turns])
        each = " ".join(f"{gain:.2f}" for gain in gains[:, 1])
        medians = (f"{gain:.2f}" for gain in np.median(gains, axis=0))
        print(name, *medians, each, sep=" | ", flush=True)
