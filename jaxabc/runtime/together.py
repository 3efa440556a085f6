"""The steps of many runs as one call, so that a sweep of small runs fills an accelerator.

A run gets the same simulations as it would alone, whichever others are beside it.
"""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import cast

import jax
import numpy as np

from jaxabc import algorithm
from jaxabc.compiling.programs import signature
from jaxabc.engine import devices as parallel
from jaxabc.engine.accepting import Engine
from jaxabc.engine.cost import auto_batch_size
from jaxabc.numerics.arrays import stacked
from jaxabc.numerics.platforms import tuning
from jaxabc.numerics.rows import power_of_two
from jaxabc.runtime.driver import Driver, on_device
from jaxabc.runtime.sizing import LIGHT_BATCHES
from jaxabc.runtime.steps import Call
from jaxabc.types import Array

MAX_COMPANY = 256  # runs, whose batches fill an A100
MAX_CELLS = 2**28  # of all their kernel matrices
MAX_BYTES = 2**29  # of all the rows that they bring back


def _steps(
    engine: Engine,
    num_devices: int,
    structure: jax.tree_util.PyTreeDef,
    common: Sequence[Array | None],
    own: Sequence[Array | None],
) -> algorithm.Outcome:
    """Each leaf of the step's arguments is either common to the runs, or stacked in `own`."""

    def step(own: Sequence[Array | None]) -> algorithm.Outcome:
        leaves = [a if b is None else b for a, b in zip(common, own)]
        return algorithm.step(engine, *jax.tree.unflatten(structure, leaves))

    each = functools.partial(jax.lax.map, step) if tuning().is_cpu else jax.vmap(step)
    return parallel.split_rows(num_devices, each, own)


class Company:
    """Serves the calls of runs whose models differ only in their constants."""

    def __init__(self, drivers: Sequence[Driver], num_parents: int) -> None:
        first = drivers[0]
        self._whole, devices, problem = first.engine, first.devices, first.problem
        batch = max(min(first.sizes[-1] // len(devices), LIGHT_BATCHES[0]), 1)
        engine = replace(first.engine, devices=devices[:1], batch_size=batch)
        runs = min(power_of_two(len(drivers)), MAX_COMPANY)
        most = min(
            auto_batch_size(problem.cost, problem.dtype.itemsize, devices, batch * runs) // batch,
            MAX_CELLS // (engine.block * num_parents),
            MAX_BYTES // ((engine.capacity + batch) * engine.form.row_bytes),
            -(-runs // len(devices)),
        )
        self.size = max(most, 1) * len(devices)
        for driver in drivers:
            driver.share(engine)
        models = (jax.tree.leaves((d.problem.staged_prior, d.problem.simulation)) for d in drivers)
        # Large covariates that all the models share are not copied for each run.
        self._is_common = [
            all(x is each[0] or np.array_equal(x, each[0]) for x in each) for each in zip(*models)
        ]

    def serve(self, calls: Sequence[Call], halvings: int) -> list[object]:
        results, kinds = dict[int, object](), dict[Hashable, list[int]]()
        for index, call in enumerate(calls):
            kinds.setdefault((call.engine, signature(call.arguments)), []).append(index)
        count = len(self._whole.devices)
        size = max((self.size >> halvings) // count, 1) * count
        for alike in kinds.values():
            for start in range(0, len(alike), size):
                part = alike[start : start + size]
                results.update(zip(part, self._run([calls[index] for index in part], size)))
        return [results[index] for index in range(len(calls))]

    def _run(self, calls: Sequence[Call], size: int) -> list[object]:
        stage = cast(algorithm.Stage, calls[0].arguments[0])
        before = len(jax.tree.leaves(stage)) - len(self._is_common)  # the model comes last in it
        columns = list(zip(*(jax.tree.leaves(call.arguments) for call in calls)))
        shared = [False] * before + self._is_common + [False] * len(columns)
        common = [each[0] if is_common else None for each, is_common in zip(columns, shared)]
        own = [
            None if is_common else stacked(each, size) for each, is_common in zip(columns, shared)
        ]
        static = calls[0].engine, len(self._whole.devices), jax.tree.structure(calls[0].arguments)
        found = on_device(self._whole, self._whole.program(_steps, *static), common, own)
        leaves, structure = jax.tree.flatten(jax.device_get(found))
        return [jax.tree.unflatten(structure, rows) for rows in zip(*leaves)][: len(calls)]
