"""What a GPU or a TPU would run, by XLA's own compilers. Neither is needed, and nothing is timed.

Each workload runs on the CPU with an accelerator's settings. Every program that it calls is then
compiled for the card. The census fails if one does not compile, or passes its budget.
"""

import argparse
import contextlib
import functools
import importlib
import math
import os
import re
import sys
import types
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies


class Card(NamedTuple):
    """NVIDIA's figures."""

    capability: tuple[int, int]
    cores: int
    threads_a_core: int
    shared_bytes: int  # a core's
    cache_bytes: int
    gib: int
    bytes_a_second: float
    ghz: float


CARDS = {
    "a100": Card((8, 0), 108, 2048, 167_936, 40 * 2**20, 40, 1.555e12, 1.41),
    "t4": Card((7, 5), 40, 1024, 65_536, 4 * 2**20, 15, 3.2e11, 1.59),
}
TPU, TPU_GIB = "v5e", 16  # it runs loops without the host, so only its memory has a budget
# A TPU pads short axes, so the coalescent's batch for a GPU overflows it. With fewer lanes the
# compiler did not finish on a host of 23 GB. Histories use the same trees.
NOT_FOR_TPU = ("coalescent", "history")
USABLE = 0.75  # of a card's memory, which is what JAX takes
# Nothing is run, so the kernels' machine code need not be good. What is counted is settled earlier.
QUICK = {"xla_gpu_disable_gpuasm_optimizations": True, "xla_backend_optimization_level": 0}


def device_of(name):
    if name == TPU:
        # Otherwise libtpu asks Google Cloud's metadata server which machine it is on.
        os.environ.update(TPU_SKIP_MDS_QUERY="1", TPU_ACCELERATOR_TYPE="v5litepod-4")
        os.environ.update(TPU_WORKER_HOSTNAMES="localhost", TPU_WORKER_ID="0")
        return topologies.get_topology_desc(f"{TPU}:2x2", "tpu").devices[0]
    card = CARDS[name]
    figures = {
        "core_count": card.cores,
        "threads_per_core_limit": card.threads_a_core,
        "shared_memory_per_core": card.shared_bytes,
        "shared_memory_per_block_optin": card.shared_bytes - 1024 * (card.capability >= (8, 0)),
        "l2_cache_size": card.cache_bytes,
        "device_memory_size": card.gib * 2**30,
        "memory_bandwidth": int(card.bytes_a_second),
        "clock_rate_ghz": card.ghz,
        "threads_per_block_limit": 1024,
        "threads_per_warp": 32,
        "shared_memory_per_block": 48 * 1024,
        "fpus_per_core": 64,
        "block_dim_limit_x": 2**31 - 1,
        **dict.fromkeys(["block_dim_limit_y", "block_dim_limit_z"], 2**16 - 1),
        **dict.fromkeys(["registers_per_core_limit", "registers_per_block_limit"], 2**16),
        "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*card.capability),
    }
    info = " ".join(f"{field}: {value}" for field, value in figures.items())
    target = (
        f'gpu_device_info {{ {info} }} platform_name: "CUDA" '
        f'dnn_version_info {{ major: 9 minor: 8 }} device_description_str: "{name}"'
    )
    found = topologies.get_topology_desc(name, "cuda", target_config=target, topology="1x1x1")
    return found.devices[0]


class Enough(BaseException):
    """A workload has reached a batch that is too large for a CPU to run."""


class Recorder:
    """Stands in for `jax.jit`, and keeps each program's call with the largest arguments."""

    jit, calls, stop_at = staticmethod(jax.jit), {}, None

    def __init__(self, function, **options):
        inner = getattr(function, "func", function)
        self.name = getattr(inner, "__qualname__", "a function").replace(".<locals>", "")
        self.static = np.ravel(options.get("static_argnums", []))
        self.program = self.jit(function, **{**options, "compiler_options": None})
        self.small = "xla_cpu_parallel_codegen_split_count" in (
            options.get("compiler_options") or {}
        )

    def on_a_gpu(self):
        """The options that jaxabc would give this program there."""
        options_for = sys.modules["jaxabc.numerics.options"].options_for
        return options_for(types.SimpleNamespace(platform="gpu"), small=self.small) or {}

    def __getattr__(self, name):
        return getattr(self.program, name)

    def __get__(self, owner, kind=None):
        return self if owner is None else functools.partial(self, owner)

    def __call__(self, *args, **named):
        leaves = jax.tree.leaves([x for i, x in enumerate(args) if i not in self.static])
        if jax.core.trace_ctx.is_top_level() and not named:
            size = sum(getattr(x, "size", 0) for x in leaves)
            if size >= self.calls.get(self.name, (0,))[0]:
                self.calls[self.name] = size, self, self.shapes(args)
            if self.name == self.stop_at:
                raise Enough
        return self.program(*args, **named)

    def shapes(self, args, sharding=None):
        def shape_of(x):
            if not hasattr(x, "dtype"):
                return x
            dtype = jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True)
            return jax.ShapeDtypeStruct(x.shape, dtype, sharding=sharding)

        return [x if i in self.static else jax.tree.map(shape_of, x) for i, x in enumerate(args)]


class Count(NamedTuple):
    kernels: int
    loops: int  # of unknown length; each turn waits for the host
    conditionals: int  # each waits too
    lanes: int  # the rows of the narrowest such loop, or else of the longest argument
    gib: float


def count(recorder, args, device):
    placed = recorder.shapes(args, jax.sharding.SingleDeviceSharding(device))
    options = None if device.platform == "tpu" else QUICK | recorder.on_a_gpu()
    compiled = recorder.program.lower(*placed).compile(options)
    text, memory = compiled.as_text(), compiled.memory_analysis()
    every = [x for x in text.splitlines() if re.search(r"\bwhile\(", x)]
    loops = [x for x in every if "known_trip" not in x]
    # A sweep's lanes come by the run, and a filter's states by the proposal.
    axes = 2 if recorder.name in ("_steps", "_simulate") else 1
    shapes = [re.findall(r"\w\[([\d,]+)\]", x) for x in loops or every * (axes > 1)]
    rows = [
        max((math.prod(map(int, x.split(",")[:axes])) for x in own), default=1) for own in shapes
    ]
    given = [x.shape[0] for x in jax.tree.leaves(placed) if getattr(x, "shape", ())]
    sizes = memory.temp_size_in_bytes, memory.argument_size_in_bytes, memory.output_size_in_bytes
    return Count(
        len(re.findall(r"\b(?:fusion|custom-call)\(", text)),
        len(loops),
        len(re.findall(r"\bconditional\(", text)),
        min(rows, default=max(given, default=1)),
        (sum(sizes) - memory.alias_size_in_bytes) / 2**30,
    )


def faults(found, budget, card, gib):
    if found.gib > USABLE * gib:
        yield "too much memory"
    if card is None:
        return
    waits, lanes = budget
    if found.loops + found.conditionals > waits:
        yield f"over {waits} waits"
    if found.lanes < lanes * card.cores * card.threads_a_core:
        yield "too few lanes"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cards", nargs="+", choices=[TPU, *CARDS], default=list(CARDS))
    parser.add_argument("--only", nargs="+", metavar="WORKLOAD")
    text = "for all but the last card, only the batches whose lanes depend on it"
    parser.add_argument("--quick", action="store_true", help=text)
    options, failures = parser.parse_args(), []
    for library in ("numpyro", "optax", "chex"):
        importlib.import_module(library)
    jax.jit = Recorder  # before jaxabc is imported, whose modules call it
    workloads = importlib.import_module("benchmarks.gpu_workloads")
    warnings.simplefilter("ignore")
    print("card | workload | program | kernels | loops that wait | conditionals | lanes | GiB")
    for name in options.cards:
        card, device = CARDS.get(name), device_of(name)
        gib = card.gib if card else TPU_GIB
        for title in options.only or workloads.WORKLOADS:
            run, Recorder.stop_at, budgets = workloads.WORKLOADS[title]
            if options.quick and name != options.cards[-1] and not Recorder.stop_at:
                continue
            if name == TPU and title in NOT_FOR_TPU:
                print(name, title, "left out: not known to compile", sep=" | ")
                continue
            Recorder.calls.clear()
            with workloads.as_on_a_card(int(USABLE * gib * 2**30)):
                with contextlib.suppress(Enough):
                    run()
                calls = dict(Recorder.calls)
                failures += [f"{title} never called {x}" for x in budgets if x not in calls]
                for program, (_, recorder, args) in calls.items():
                    found = count(recorder, args, device)
                    cells = *found[:3], f"{found.lanes:,}", f"{found.gib:.2f}"
                    cells = cells if card else (found.kernels, "", "", "", cells[-1])
                    print(name, title, program, *cells, sep=" | ", flush=True)
                    budget = budgets.get(program, (0, 0))
                    failures += [
                        f"{name}, {title}, {program}: {x}" for x in faults(found, budget, card, gib)
                    ]
    sys.exit("\n".join(failures) or 0)


if __name__ == "__main__":
    main()
