"""Sizing an engine: its batch and its buffers, for the work, the budget and the devices."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxabc.engine import devices as parallel
from jaxabc.engine.core import SMALL_WORK, Engine, Form
from jaxabc.engine.cost import auto_batch_size
from jaxabc.engine.fingerprint import PROBE_ROWS
from jaxabc.engine.problem import Problem
from jaxabc.engine.support import FIXED_ROUNDS
from jaxabc.errors import as_count
from jaxabc.numerics.memory import check_fits
from jaxabc.numerics.platforms import tuning
from jaxabc.numerics.rows import power_of_two
from jaxabc.runtime import feeding

# One size for runs of any number of particles, with little surplus. Beyond the target, a larger
# batch's surplus no longer matters, and it saves up to a quarter of the time.
LIGHT_BATCH, LARGE_TARGET = 1024, 2**14
MAX_SLOTS, CALL_BYTES = 128, 2**22  # light batches in one call, and the size of their results
HEAVY_SLOTS = 8  # each call pays for fresh working memory, which its batches then share
CPU_ROOM, MAX_ROOM = 32, 256  # runs of a sweep at once: enough to share a call, or to fill a card
BUDGET_PARTS = 32  # only whole batches are run, so each is at most this part of a budget


class Work(NamedTuple):
    """What a sampler will ask of its engine."""

    capacity: int  # the accepted simulations to hold at once
    target: int  # about the fewest simulations wanted at a time
    budget: float = math.inf
    total: int = 0  # all the simulations, if that is known
    num_seen: int = 0  # the first simulations to keep, accepted or not

    def grain(self, num_devices: int) -> float:
        """The smallest batch is no larger: under a budget, no more surplus than a CPU's runs."""
        if self.budget == math.inf:
            return math.inf
        return min(self.budget / BUDGET_PARTS, 4 * self.target * num_devices)


def _is_light(problem: Problem, devices: parallel.Devices) -> bool:
    """Whether a small batch is as efficient as a large one, so that one size can serve any run."""
    cost, alone = problem.cost, len(devices) == 1 and tuning(devices[0]).is_cpu
    return alone and cost.work < SMALL_WORK and not (cost.has_callback or cost.has_loops)


def _batch_size(problem: Problem, devices: parallel.Devices, work: Work, asked: int | None) -> int:
    if problem.external:
        return feeding.BATCH
    if asked is not None:
        size = as_count("batch_size", asked)
        few = size * 4 > work.budget  # such batches would be the whole run
        return max(int(work.budget) // BUDGET_PARTS, 1) if few else size
    if _is_light(problem, devices) and work.target < LARGE_TARGET:
        return min(LIGHT_BATCH, power_of_two(min(work.budget, 2**30) // BUDGET_PARTS + 1) // 2 or 1)
    lanes = auto_batch_size(problem.cost, problem.dtype.itemsize, devices, work.target)
    size = -parallel.agree(devices, -lanes)[0] * len(devices)
    if size * BUDGET_PARTS > work.budget:
        size = 1 << max(int(work.budget) // BUDGET_PARTS, 1).bit_length() >> 1
    # A size that divides the total saves compiling a smaller last batch.
    near = range(min(size, work.total), min(size, work.total) // 4, -1)
    return next((n for n in near if not work.total % n and not n % len(devices)), size)


def engine_for(
    problem: Problem, devices: parallel.Devices, work: Work, batch_size: int | None
) -> Engine:
    """An engine for that work, on fewer devices if a batch is too small for them all."""
    form = Form.of(problem)
    size, row_bytes = _batch_size(problem, devices, work, batch_size), form.row_bytes
    devices = devices if parallel.spans_processes(devices) else devices[:size]
    size = max(size - size % len(devices), len(devices))
    check_fits(f"batch_size={size:,}", size, row_bytes, devices)
    num_seen = max(work.num_seen, size if problem.cost.has_callback else PROBE_ROWS)
    rows = work.capacity + num_seen
    check_fits(f"a population of {work.capacity:,} particles", rows, row_bytes, devices)
    risky = problem.cost.has_loops or problem.cost.has_callback or not problem.layout.complete
    bounded = bool(np.isfinite([problem.layout.low, problem.layout.high]).any())
    rounds = None if risky or tuning(devices[0]).is_cpu else FIXED_ROUNDS[bounded]
    slots = 0
    if len(devices) == 1 and tuning(devices[0]).is_cpu:
        most = MAX_SLOTS if _is_light(problem, devices) else HEAVY_SLOTS
        slots = int(np.clip(CALL_BYTES // (size * row_bytes), 1, most))
        slots = 1 if problem.cost.has_callback else slots
    return Engine(form, work.capacity, size, devices, num_seen, rounds, slots)


def engine_for_many(
    problem: Problem, alone: Engine, smallest: int, target: int, count: int
) -> tuple[Engine, int]:
    """An engine for `count` runs that would each have `alone`; and how many go on at once."""
    if alone.slots:  # one CPU works through the same batches as ever
        size = min(alone.batch_size, smallest)
        return replace(alone, batch_size=size), min(power_of_two(count), CPU_ROOM)
    devices, room = alone.devices, min(power_of_two(count), MAX_ROOM)
    size = max(min(smallest // len(devices), LIGHT_BATCH), 1)
    lanes = auto_batch_size(problem.cost, problem.dtype.itemsize, devices, target * room)
    # A round of all the runs seldom needs more than a few simulations for each particle.
    slots = max(min(lanes, 4 * target * room // len(devices)) // size, 1)
    return replace(alone, batch_size=size, rounds=None, slots=slots * len(devices)), room
