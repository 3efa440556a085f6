"""Between generations: fitting the proposal, and weighing what it produced."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxabc.compiling.programs import Shared
from jaxabc.engine import devices as parallel
from jaxabc.engine import proposal as proposals
from jaxabc.engine.core import Draws, Stage
from jaxabc.engine.proposal import KernelName, Population, Proposal
from jaxabc.engine.slots import over_slots
from jaxabc.kernels import Kernel
from jaxabc.numerics import alias
from jaxabc.numerics.arrays import stacked
from jaxabc.numerics.options import options_for
from jaxabc.numerics.platforms import tuning
from jaxabc.runtime.driver import Driver
from jaxabc.samplers.pmc.requests import Fit, Parents, Request, Weigh
from jaxabc.samplers.pmc.thinning import thin
from jaxabc.types import Array

T = TypeVar("T")
SHARED_CELLS = 2**27  # of the kernel matrices that an accelerator works out in one call
WeightRule = Callable[[Proposal, Draws], jax.Array]  # gives log weights; it must be a pytree


def _bare(draws: Draws) -> Draws:
    """Drop the summaries and the tickets, which no rule reads, so they stay off the device."""
    return draws._replace(summaries=draws.distances, tickets=draws.distances)


def _weigh(num_devices: int, rule: WeightRule, proposal: Proposal, rows: Draws) -> jax.Array:
    return parallel.split_rows(num_devices, functools.partial(rule, proposal), rows)


def _together(
    num_devices: int,
    function: Callable[..., T],
    common: tuple[object, ...],
    count: Array,
    rows: object,
) -> T:
    return over_slots(num_devices, functools.partial(function, *common), count, rows)


def _weigh_one(rule: WeightRule, given: Weigh) -> jax.Array:
    return rule(*given)


class Importance:
    def __init__(
        self, driver: Driver, kernel: Kernel, rule: WeightRule, size: int, parents: int
    ) -> None:
        problem, devices, layout = driver.problem, driver.devices, driver.problem.layout
        self._parents, self._rule, name = parents, rule, KernelName.of(kernel, layout, parents)
        self._driver, self._size, self._most_rows = driver, size, size + len(devices)
        self._bounds = problem.on_host(np.stack([layout.low, layout.high]))

        def fit(population: Population[jax.Array]) -> Proposal:
            return proposals.fit(layout, kernel, name, thin(population, parents))

        options = options_for(jax.local_devices()[0], small=True)
        self._fit = Shared((name, parents), lambda: jax.jit(fit, compiler_options=options))
        program, count = driver.engine.program, len(devices)
        self._fit_many = program(
            (_together, name, parents), functools.partial(_together, count, fit)
        )
        self._weigh_many = program(_together, functools.partial(_together, count, _weigh_one))
        self._weigh = program(_weigh, functools.partial(_weigh, count))
        z = np.zeros((size, layout.width), problem.dtype)
        self._example = self._population(Fit(Parents(z, z[:, 0], z[:, 0]), z[:, 0] > 0))
        shapes = self._fit.shapes(self._example)
        # The first generation has the shapes of the later ones, so one program serves them all.
        blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        table = alias.AliasTable(*np.zeros((2, parents), np.int32))
        self.from_prior: Proposal = blank._replace(first=np.array(True), table=table)

    def compile_meanwhile(self, first: Stage) -> None:
        """Compile what later generations need, on another core while the first one compiles."""
        driver = self._driver
        if len(driver.devices) == 1:
            rows = driver.engine.empty(rows=self._block(self.from_prior)).accepted
            fixed = parallel.put(driver.devices, self.from_prior)
            self._fit.prepare(self._example)
            driver.prepare(first._replace(proposal=fixed._replace(first=np.array(False))))
            self._weigh.prepare(self._rule, fixed, _bare(rows))

    def _block(self, proposal: Proposal) -> int:
        """The rows that are weighed at a time."""
        size, devices = self._size, self._driver.devices
        pairs, width = tuning(devices[0]).pairs_a_call, self._driver.problem.layout.width
        cost = 1 + (width**2 / 16 if hasattr(proposal.walk, "factors") else width / 20)
        length = math.ceil(
            size / math.ceil(size * self._parents * cost / pairs) / len(devices)
        ) * len(devices)
        return min(length, self._most_rows)

    def _population(self, request: Fit) -> Population[np.ndarray]:
        z, weights, log_prior = request.parents
        regions = np.zeros(len(z)) if request.regions is None else request.regions
        given = request.within, log_prior, regions.astype(np.int32)
        return Population(z, weights.astype(z.dtype), *given, self._bounds)

    def _with_table(self, request: Fit, fitted: Proposal) -> Proposal:
        weights = request.parents.weights
        if self._parents < self._size:
            weights = np.exp(np.asarray(fitted.log_weights, float))
        table = alias.build(weights)  # on the host, while the device fits
        return jax.tree.map(np.asarray, fitted)._replace(table=table)

    def fit_kernel(self, request: Fit) -> Proposal:
        return self._with_table(request, self._fit(self._population(request)))

    def company(self, room: int) -> int:
        """How many runs to serve in one call."""
        count = len(self._driver.devices)
        return max(min(SHARED_CELLS // (self._size * self._parents), -(-room // count)), 1) * count

    def can_share(self, request: Request | None) -> bool:
        if isinstance(request, Weigh):
            return len(request.draws.z) == self._size and self._size * self._parents < SHARED_CELLS
        return True

    def serve_together(
        self, requests: Sequence[tuple["Importance", Request | None]], size: int
    ) -> Sequence[Proposal | np.ndarray]:
        """The answers to at most `size` requests of one kind, each from a run like this one."""

        def call(program: Shared[T], common: tuple[object, ...], rows: Sequence[object]) -> T:
            padded = jax.tree.map(lambda *x: stacked(x, size), *rows)
            return jax.device_get(program(common, np.uint32(len(rows)), padded))

        if fits := [(owner, x) for owner, x in requests if isinstance(x, Fit)]:
            found = call(self._fit_many, (), [owner._population(x) for owner, x in fits])
            leaves, structure = jax.tree.flatten(found)
            each = (structure.unflatten(own) for own in zip(*leaves))  # type: ignore[attr-defined]
            return [self._with_table(x, fitted) for (_, x), fitted in zip(fits, each)]
        rows = [Weigh(x.proposal, _bare(x.draws)) for _, x in requests if isinstance(x, Weigh)]
        return list(call(self._weigh_many, (self._rule,), rows).astype(np.float64))

    def weigh(self, proposal: Proposal, draws: Draws, label: str) -> np.ndarray:
        """Log weights, a block of rows at a time so that Ctrl-C is heard."""
        driver, size, count = self._driver, len(draws.z), len(self._driver.devices)
        fixed = parallel.put(driver.devices, proposal)
        draws, parts = _bare(draws), []
        start = 0
        while start < size:  # each turn finishes a block or halves it
            if start:
                driver.clock.poll()
                driver.show(label, 1, f"weighing {start / size:.0%}")
            length = self._block(proposal)
            rows = draws.take(slice(start, start + length))
            if len(rows.z) < length:
                rows = rows.take(np.minimum(np.arange(length), len(rows.z) - 1))
            try:
                parts.append(np.asarray(self._weigh(self._rule, fixed, rows)))
                start += length
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                self._most_rows = length // (2 * count) * count
                remedy = f"weights for {self._most_rows:,} particles at a time"
                if not self._most_rows or not driver.survives(error, remedy):
                    raise
        return np.concatenate(parts)[:size].astype(np.float64)
