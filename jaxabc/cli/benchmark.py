"""Check a few known posteriors on this machine's device, and time them."""

import argparse
import importlib.metadata
import os
import platform
import time

import jax

import jaxabc
from jaxabc.cli.common import whole_number
from jaxabc.engine import devices, hardware
from jaxabc.experiments import completed
from jaxabc.experiments.known import CASES, LIMIT

HEADER = ["model", "first call, s", "second call, s", "simulations a second", "error", "verdict"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--particles", type=whole_number(200), default=2000, metavar="N", help="of PMC (2000)")
    add("--seed", type=whole_number(0), default=0, metavar="N", help="the random seed (0)")


def run(options: argparse.Namespace) -> None:
    packages = ", ".join(
        f"{n} {importlib.metadata.version(n)}" for n in ("jax", "jaxlib", "numpyro")
    )
    print(f"jaxabc {jaxabc.__version__}, {packages}, Python {platform.python_version()}")
    print(
        f"On {hardware.describe(devices.choose(None, False))} in {jax.numpy.result_type(float)}; "
        f"{platform.system()} {platform.machine()} with {os.cpu_count()} cores\n"
    )
    print("|", " | ".join(HEADER), "|\n" + "|---" * len(HEADER) + "|")
    wrong = []
    for name, make in CASES.items():
        case, seconds = make(), []
        for _ in range(2):
            started = time.perf_counter()
            result = completed(case.run(options.seed, options.particles))
            seconds.append(time.perf_counter() - started)
        error = case.error(result)
        wrong += [name] * (not error < LIMIT)
        cells = (
            f"{seconds[0]:.2f}",
            f"{seconds[1]:.3f}",
            f"{result.num_simulations / seconds[1]:,.0f}",
        )
        verdict = "WRONG" if name in wrong else "right"
        print("|", " | ".join([name, *cells, f"{error:.2f}", verdict]), "|", flush=True)
    print(
        "\nThe error is the largest gap to the exact posterior's CDF, times the root of the ESS. "
        f"A right sampler stays below {LIMIT}."
    )
    if wrong:
        raise jaxabc.SamplingError(f"wrong posteriors on this device: {wrong}; please report it")
