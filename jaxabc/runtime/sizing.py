"""Sizing an engine: its batch and its buffers, for the work, the budget and the devices."""

import math
from typing import NamedTuple

import numpy as np

from jaxabc.engine import devices as parallel
from jaxabc.engine.core import Engine
from jaxabc.engine.cost import auto_batch_size
from jaxabc.engine.fingerprint import PROBE_ROWS
from jaxabc.engine.problem import Problem
from jaxabc.engine.support import FIXED_ROUNDS
from jaxabc.errors import as_count
from jaxabc.numerics.memory import check_fits
from jaxabc.numerics.platforms import tuning
from jaxabc.runtime import feeding

BUDGET_PARTS = 32  # only whole batches are run, so each is at most this part of a budget


class Work(NamedTuple):
    """What a sampler will ask of its engine."""

    capacity: int  # the accepted simulations to hold at once
    target: int  # about the fewest simulations wanted at a time
    budget: float = math.inf
    total: int = 0  # all the simulations, if that is known
    num_seen: int = 0  # the first simulations to keep, accepted or not
    measures: bool = True  # False when there are no observed data to compare with

    def grain(self, num_devices: int) -> float:
        """The smallest batch is no larger: under a budget, no more surplus than a CPU's runs."""
        if self.budget == math.inf:
            return math.inf
        return min(self.budget / BUDGET_PARTS, 4 * self.target * num_devices)


def _batch_size(problem: Problem, devices: parallel.Devices, work: Work, asked: int | None) -> int:
    if problem.external:
        return feeding.BATCH
    if asked is not None:
        size = as_count("batch_size", asked)
        few = size * 4 > work.budget  # such batches would be the whole run
        return max(int(work.budget) // BUDGET_PARTS, 1) if few else size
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
    """It has fewer devices if a batch is too small for them all."""
    size, row_bytes = _batch_size(problem, devices, work, batch_size), problem.row_bytes
    devices = devices if parallel.spans_processes(devices) else devices[:size]
    size = max(size - size % len(devices), len(devices))
    check_fits(f"batch_size={size:,}", size, row_bytes, devices)
    num_seen = max(work.num_seen, size if problem.cost.has_callback else PROBE_ROWS)
    rows = work.capacity + num_seen
    check_fits(f"a population of {work.capacity:,} particles", rows, row_bytes, devices)
    risky = problem.cost.has_loops or problem.cost.has_callback or not problem.layout.complete
    bounded = bool(np.isfinite([problem.layout.low, problem.layout.high]).any())
    rounds = None if risky or tuning(devices[0]).is_cpu else FIXED_ROUNDS[bounded]
    return Engine(problem, work.capacity, size, devices, num_seen, work.measures, rounds)
