"""Check known answers on this machine's device, and time them beside its CPU."""

import argparse
import contextlib
import importlib.metadata
import importlib.util
import os
import platform
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax

import jaxabc
from jaxabc.cli.common import use_all_cores, whole_number
from jaxabc.engine import devices, hardware
from jaxabc.experiments.known import CASES, Case, Inference, Training

TIMES = ["model", "first call, s", "second call, s", "simulations a second"]
BESIDE = ["the CPU's second call, s", "times the CPU's speed"]


class Timing(NamedTuple):
    first: float
    second: float
    simulations: int
    error: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    text = "of PMC; the other work grows in step (2000)"
    add("--particles", type=whole_number(200), default=2000, metavar="N", help=text)
    add("--seed", type=whole_number(0), default=0, metavar="N", help="the random seed (0)")


def measure(make: Callable[[], Case], seed: int, size: int, on_cpu: bool) -> Timing:
    case, seconds, cores = make(), [], jax.devices("cpu") if on_cpu else None
    # A run takes all the devices unless the default is another than the first.
    with jax.default_device(cores[-1]) if cores else contextlib.nullcontext():
        for _ in range(2):  # the first compiles
            started = time.perf_counter()
            outcome, simulations = case.run(seed, size, cores)
            seconds.append(time.perf_counter() - started)
    return Timing(seconds[0], seconds[1], simulations, case.error(outcome))


def cpu_beside() -> jax.Device | None:
    """None if the CPU is what is being measured, or JAX was told to leave it out."""
    try:
        return None if jax.default_backend() == "cpu" else jax.devices("cpu")[0]
    except RuntimeError:
        return None


def _print_row(cells: Sequence[str]) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def run(options: argparse.Namespace) -> None:
    use_all_cores()
    packages = ", ".join(
        f"{n} {importlib.metadata.version(n)}" for n in ("jax", "jaxlib", "numpyro")
    )
    print(f"jaxabc {jaxabc.__version__}, {packages}, Python {platform.python_version()}")
    print(
        f"On {hardware.describe(devices.choose(None, False))} in {jax.numpy.result_type(float)}; "
        f"{platform.system()} {platform.machine()} with {os.cpu_count()} cores\n"
    )
    cpu, wrong = cpu_beside(), []
    header = [*TIMES, *(BESIDE if cpu else []), "error", "verdict"]
    _print_row(header)
    _print_row(["---"] * len(header))
    for name, make in CASES.items():
        if make in (Training, Inference) and importlib.util.find_spec("optax") is None:
            _print_row([name, *[""] * (len(header) - 2), "not run: needs the extra `learn`"])
            continue
        own = measure(make, options.seed, options.particles, jax.default_backend() == "cpu")
        cells = [f"{own.first:.2f}", f"{own.second:.3f}", f"{own.simulations / own.second:,.0f}"]
        verdict = "right" if own.error < 1 else "WRONG"
        if cpu:
            other = measure(make, options.seed, options.particles, on_cpu=True)
            speeds = [each.simulations / each.second for each in (own, other)]
            cells += [f"{other.second:.3f}", f"{speeds[0] / speeds[1]:.3g}"]
            if verdict == "right" and not other.error < 1:
                verdict = "WRONG on the CPU"
        wrong += [name] * (verdict != "right")
        _print_row([name, *cells, f"{own.error:.2f}", verdict])
    print("\nThe error is the gap to the exact answer, as a share of the most that is right.")
    if wrong:
        raise jaxabc.SamplingError(f"wrong answers on this machine: {wrong}; please report it")
