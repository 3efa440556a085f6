"""The cost of one simulation, read from its jaxpr, and the batch size that follows.

Nothing here looks at a clock, so the same call always gets the same batches.
"""

import functools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax

from jaxabc.compiling.jaxprs import Program, inner_programs, is_uneven
from jaxabc.numerics.memory import device_memory
from jaxabc.numerics.platforms import tuning

# A while loop's length is unknown; rejection samplers take a few turns, event loops thousands.
ASSUMED_TURNS = 30
# Loops update their arrays in place: the GPU compiler needs a thirtieth of what is allowed below.
LOOP_SAVING = 4
# Operations for each output element, where that is far from one.
_DEAR = {"random_bits": 40, "random_split": 40, "random_fold_in": 40, "sort": 100, "erf_inv": 20}

# JAX's samplers that loop until the last lane is done, and about what one of their draws costs.
SLOW_DRAWS, SLOW_WORK = ("_poisson", "_binomial", "_gamma"), 20_000


@dataclass(frozen=True)
class Cost:
    work: int = 1  # elementary operations
    memory: int = 1  # numbers alive at once
    has_callback: bool = False
    slow_draws: int = 0  # from JAX's own count and gamma samplers
    shares_loops: bool = False  # its loops run once for all lanes, so a batch costs far less
    refills: bool = False  # most of the work is in a loop whose finished lanes are refilled
    has_loops: bool = False  # of unknown length, from which an invalid parameter may never return

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.work + other.work,
            max(self.memory, other.memory),
            self.has_callback or other.has_callback,
            self.slow_draws + other.slow_draws,
            self.shares_loops or other.shares_loops,
            max(self, other, key=lambda cost: cost.work).refills,
            self.has_loops or other.has_loops,
        )


def _shape(value: object) -> tuple[int, ...]:
    return getattr(value, "shape", ())


def estimate(jaxpr: Program, *, in_loop: bool = False) -> Cost:
    total = Cost()
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        size = sum(math.prod(_shape(var.aval)) for var in eqn.outvars)
        parts = (estimate(p, in_loop=in_loop or name == "while") for p in inner_programs(eqn))
        inner, unknown = sum(parts, Cost(0)), 2 if in_loop else ASSUMED_TURNS
        turns = {"scan": eqn.params.get("length", 1), "while": unknown}.get(name, 1)
        work = size * _DEAR.get(name, 1) + turns * inner.work
        if name == "dot_general":
            axes = eqn.params["dimension_numbers"][0][0]
            work *= 1 + math.prod(_shape(eqn.invars[0].aval)[axis] for axis in axes) // 8
        # Fusion hides most intermediates; four arrays of the largest size is a fair guess.
        calls_host = inner.has_callback or name == "pure_callback"
        slow = size if eqn.params.get("name") in SLOW_DRAWS else turns * inner.slow_draws
        if eqn.params.get("name") == "noise_draw":  # the user has no say in how these are drawn
            slow = 0
        refills = is_uneven(eqn) if name == "while" else inner.refills and "vmap" not in name
        shares = inner.shares_loops or name == "custom_vmap_call"
        loops = inner.has_loops or name in ("while", "random_gamma")
        memory = max(4 * size, inner.memory)
        total += Cost(work, memory, calls_host, slow, shares, refills and not slow, loops)
    return total


def mention_slow_draws(cost: Cost, simulations: int) -> None:
    """Suggest `jaxabc.random` if JAX's own draws took much of a long run. It is no warning."""
    if cost.slow_draws * simulations >= 10**5 and 3 * cost.slow_draws * SLOW_WORK > cost.work:
        _advise()


@functools.cache  # once a process
def _advise() -> None:
    logging.getLogger("jaxabc").warning(
        "jaxabc: much of this simulator's time goes into jax.random's poisson, binomial, gamma or "
        "beta, which are slow under vmap. Those of jaxabc.random take the same arguments, and are "
        "several times as fast."
    )


def auto_batch_size(cost: Cost, itemsize: int, devices: Sequence[jax.Device], target: int) -> int:
    """Lanes for each device, when about `target` simulations or more will be wanted at a time."""
    memory = device_memory(devices[0])
    if tuning(devices[0]).is_cpu:
        # Enough work to hide a batch's fixed cost, but little surplus after the last acceptance.
        enough = max(2**22 // (cost.work + 300), 16)
        lanes = min(max(enough, 2 * target // 3), 4 * target, 8192)
        cache = 2**22 if len(devices) == 1 else 2**21  # numbers; several devices share one
        lanes = min(
            lanes,
            max(2**29 // cost.work, 64 if cost.shares_loops else 1),
            max(cache // cost.memory, 16),
        )
        if cost.refills:  # the longest lane is waited for once a batch
            lanes = max(lanes, min(2 * target, 2**15, 2**33 // cost.work, 2**26 // cost.memory))
        memory //= len(devices)
    else:
        lanes = min(max(2**34 // cost.work, 256), 256 * target, 2**20)
        if cost.has_loops:  # each turn waits for the host, however few lanes it serves
            lanes = max(lanes, tuning(devices[0]).least_pool)
            memory *= LOOP_SAVING
    if cost.has_callback:
        lanes = min(max(target // 4, 16), 1024)
    lanes = max(1, min(lanes, memory // (8 * cost.memory * itemsize)))
    return 1 << (lanes.bit_length() - 1)
