"""Sizing an engine: its batch and its buffers, for the work, the budget and the devices."""

import math
from typing import NamedTuple

import numpy as np

from jaxabc.engine import devices as parallel
from jaxabc.engine.accepting import SMALL_WORK, Engine, Form
from jaxabc.engine.cost import auto_batch_size
from jaxabc.engine.fingerprint import PROBE_ROWS
from jaxabc.engine.problem import Problem
from jaxabc.errors import as_count
from jaxabc.numerics.memory import check_fits
from jaxabc.numerics.platforms import tuning
from jaxabc.numerics.rows import power_of_two
from jaxabc.runtime import feeding

# For a light simulator. The first size leaves little surplus in a run of the usual size. The second
# is a third faster, and serves a population of about as many. Beyond the target, surplus no longer
# matters.
LIGHT_BATCHES, LARGE_TARGET = (1024, 4096), 2**14
BUDGET_PARTS = 32  # only whole batches are run, so each is at most this part of a budget
CALL_BYTES, CALL_ROWS = 2**24, 2**16  # the most that one call brings back, beyond a population
STEP = 8  # between two batch sizes
SMALL_BATCH = 8192  # lanes a device, below which a batch's surplus matters only beside a budget


class Work(NamedTuple):
    """What a sampler will ask of its engine."""

    target: int  # about the fewest simulations wanted at a time
    budget: float = math.inf
    total: int = 0  # all the simulations, if that is known
    capacity: int = 1  # the most accepted rows that a stream holds
    num_first: int = 0  # a stream's first simulations to keep, accepted or not
    particles: int = 0  # in a population that is weighed
    pairs: float = 0  # the cost of weighing one of them, in cells of the paper's kernel matrix


def _is_light(problem: Problem, devices: parallel.Devices) -> bool:
    """Whether a small batch is nearly as efficient as a large one."""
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
        size = LIGHT_BATCHES[work.target >= LIGHT_BATCHES[1]]
        return min(size, power_of_two(min(work.budget, 2**30) // BUDGET_PARTS + 1) // 2 or 1)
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
    form, size = Form.of(problem), _batch_size(problem, devices, work, batch_size)
    devices = devices if parallel.spans_processes(devices) else devices[:size]
    size = max(size - size % len(devices), len(devices))
    check_fits(f"batch_size={size:,}", size, form.row_bytes, devices)
    num_first = max(work.num_first, size if problem.cost.has_callback else PROBE_ROWS)
    rows = work.particles + work.capacity + num_first
    check_fits(f"keeping {work.capacity:,} simulations", rows, form.row_bytes, devices)
    fitting = int(np.clip(CALL_BYTES // form.row_bytes, 16, CALL_ROWS))
    capacity = max(work.particles, fitting if work.total else min(work.capacity, fitting))
    blocks = math.ceil(work.particles * work.pairs / tuning(devices[0]).pairs_a_call) or 1
    block = math.ceil(work.particles / blocks / len(devices)) * len(devices)
    return Engine(form, devices, size, capacity, num_first, block)


def ladder(engine: Engine, work: Work) -> list[int]:
    """The batch sizes to choose from, each of which is compiled only if it is used.

    A large batch would otherwise run many simulations in vain at the end of a generation.
    """
    sizes, count = [engine.batch_size], len(engine.devices)
    least: float = SMALL_BATCH * count
    if work.budget < math.inf:  # then the surplus must be no more than a CPU's
        least = min(least, work.budget / BUDGET_PARTS, 4 * work.target * count)
    # The draws of a simulator on the host depend on its batch.
    while sizes[-1] > max(least, STEP * count - 1) and not engine.form.has_callback:
        sizes.append(sizes[-1] // (STEP * count) * count)
    return sizes
