"""The cost of one simulation, read from its jaxpr, and the batch size that follows.

Nothing here looks at a clock, so the same call always gets the same batches.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

# A while loop's length is unknown; rejection samplers take a few turns, event loops thousands.
ASSUMED_TURNS = 30
# Operations for each output element, where that is far from one.
_DEAR = {"random_bits": 40, "random_split": 40, "random_fold_in": 40, "sort": 100, "erf_inv": 20}


@dataclass(frozen=True)
class Cost:
    work: int = 1  # elementary operations
    memory: int = 1  # numbers alive at once
    has_callback: bool = False

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.work + other.work,
            max(self.memory, other.memory),
            self.has_callback or other.has_callback,
        )


def estimate(jaxpr: Any) -> Cost:
    total = Cost()
    for eqn in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        name = eqn.primitive.name
        size = sum(math.prod(getattr(var.aval, "shape", ())) for var in eqn.outvars)
        inner = sum(map(estimate, jaxprs_in_params(eqn.params)), Cost(0))
        turns = {"scan": eqn.params.get("length", 1), "while": ASSUMED_TURNS}.get(name, 1)
        work = size * _DEAR.get(name, 1) + turns * inner.work
        if name == "dot_general":
            axes = eqn.params["dimension_numbers"][0][0]
            work *= 1 + math.prod(eqn.invars[0].aval.shape[axis] for axis in axes) // 8
        # Fusion hides most intermediates; four arrays of the largest size is a fair guess.
        total += Cost(
            work, max(4 * size, inner.memory), inner.has_callback or name == "pure_callback"
        )
    return total


def host_memory() -> int:
    """Bytes that this process may use."""
    try:
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        size = 64 * 2**30
    try:
        return min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return size


def device_memory(device: Any) -> int:
    local = device if device.process_index == jax.process_index() else jax.local_devices()[0]
    return (local.memory_stats() or {}).get("bytes_limit") or host_memory()


def check_fits(what: str, count: int, row_bytes: int, devices: Sequence[Any]) -> None:
    """Refuse `count` rows that memory cannot hold, with the copies that a run makes."""
    needed, limit = 4 * count * row_bytes, min(host_memory(), device_memory(devices[0]))
    if needed > limit:
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, but there are "
            f"{limit / 2**30:,.1f} GiB; ask for fewer, or use fewer summaries"
        )


def auto_batch_size(cost: Cost, itemsize: int, devices: Sequence[Any], target: int) -> int:
    """Lanes for each device, when about `target` simulations or more will be wanted at a time."""
    memory = device_memory(devices[0])
    if devices[0].platform == "cpu":
        # Enough work to hide a batch's fixed cost, but little surplus after the last acceptance.
        enough = max(2**22 // (cost.work + 300), 16)
        lanes = min(max(enough, 2 * target // 3), 4 * target, 8192)
        cache = 2**22 if len(devices) == 1 else 2**21  # numbers; several devices share one
        lanes = min(lanes, max(2**29 // cost.work, 1), max(cache // cost.memory, 16))
        memory //= len(devices)
    else:
        lanes = min(max(2**34 // cost.work, 256), 256 * target, 2**20)
    if cost.has_callback:
        lanes = min(max(target // 4, 16), 1024)
    lanes = max(1, min(lanes, memory // (8 * cost.memory * itemsize)))
    return 1 << (lanes.bit_length() - 1)
