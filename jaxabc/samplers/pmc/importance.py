"""Between generations: fitting the proposal, and weighing what it produced."""

import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxabc.engine import devices as parallel
from jaxabc.engine import proposal as proposals
from jaxabc.engine.core import Draws
from jaxabc.engine.proposal import Proposal
from jaxabc.kernels import Kernel
from jaxabc.model.priors import Prior
from jaxabc.numerics import alias, compiling
from jaxabc.numerics.platforms import default_device, tuning
from jaxabc.runtime.checkpoint import describe
from jaxabc.runtime.driver import Driver
from jaxabc.samplers.pmc.thinning import thin
from jaxabc.types import Points, Weights

WeightRule = Callable[[Prior, Proposal, Draws], jax.Array]  # gives log weights


class Population(NamedTuple):
    z: Points
    weights: Weights


def kernel_identity(kernel: Kernel | None) -> tuple[object, ...]:
    """Equal kernels share a compilation, and a kernel changed in place does not."""
    try:
        hash(kernel)
    except TypeError:
        return type(kernel), repr(kernel), str(describe(kernel))
    return kernel, str(describe(kernel))


class Importance:
    def __init__(
        self, driver: Driver, kernel: Kernel, rule: WeightRule, size: int, parents: int
    ) -> None:
        problem, devices = driver.problem, driver.devices
        self._parents = parents
        fewer = parents if parents < size else None  # runs of any size share the full mixture's fit
        self._driver, self._size, self._most_rows = driver, size, size + len(devices)

        def fit(z: jax.Array, weights: jax.Array, within: jax.Array) -> Proposal:
            return proposals.fit(problem.layout, kernel, *thin(z, weights, within, fewer or len(z)))

        def weigh(proposal: Proposal, rows: Draws) -> jax.Array:
            return parallel.split_rows(
                len(devices), lambda own: rule(problem.prior, proposal, own), rows
            )

        self._name = (problem, kernel_identity(kernel), rule, size, parents, "compiling")
        self._compiling: list[threading.Thread] = []
        self._fit = problem.model._cached(
            (problem, kernel_identity(kernel), fewer),
            lambda: jax.jit(
                fit, compiler_options=compiling.options_for(default_device(), small=True)
            ),
        )
        self._weigh = driver.engine.program(rule, weigh)
        z = np.zeros((size, problem.layout.width), problem.dtype)
        shapes = self._fit.eval_shape(z, z[:, 0], z[:, 0] > 0)
        # The first generation has the shapes of the later ones, so one program serves them all.
        blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        self.from_prior: Proposal = blank._replace(
            first=np.array(True), table=alias.build(np.ones(parents))
        )

    def compile_meanwhile(self) -> None:
        """Compile what later generations need, on another core while the first one compiles."""
        driver, problem = self._driver, self._driver.problem
        first_run = problem.model._cached(self._name, lambda: self._compiling) is self._compiling
        if len(driver.devices) > 1 or not first_run:
            return
        z = np.zeros((self._size, problem.layout.width), problem.dtype)
        rows = driver.engine.empty(rows=self._block(self.from_prior)).accepted
        fixed = parallel.put(driver.devices, self.from_prior)
        self._compiling += [
            compiling.in_background(self._fit, z, z[:, 0], z[:, 0] > 0),
            compiling.in_background(self._weigh, fixed, rows._replace(summaries=rows.distances)),
        ]

    def _block(self, proposal: Proposal) -> int:
        """The rows that are weighed at a time."""
        size, devices = self._size, self._driver.devices
        pairs, width = tuning(devices[0]).pairs_a_call, self._driver.problem.layout.width
        cost = 1 + (width**2 / 16 if hasattr(proposal.walk, "factors") else width / 20)
        length = math.ceil(
            size / math.ceil(size * self._parents * cost / pairs) / len(devices)
        ) * len(devices)
        return min(length, self._most_rows)

    def fit_kernel(self, parents: Population, within: np.ndarray) -> Proposal:
        while self._compiling:
            self._compiling.pop().join()
        z, weights = parents
        fitted = self._fit(z, weights.astype(z.dtype), within)
        if self._parents < self._size:
            weights = np.exp(np.asarray(fitted.log_weights, float))
        table = alias.build(weights)  # on the host, while the device fits
        return jax.tree.map(np.asarray, fitted)._replace(table=table)

    def weigh(self, proposal: Proposal, draws: Draws, label: str) -> np.ndarray:
        """Log weights, a block of rows at a time so that Ctrl-C is heard."""
        driver, size, count = self._driver, len(draws.z), len(self._driver.devices)
        fixed = parallel.put(driver.devices, proposal)
        draws, parts = draws._replace(summaries=draws.distances), []  # no rule reads summaries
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
                parts.append(np.asarray(self._weigh(fixed, rows)))
                start += length
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                self._most_rows = length // (2 * count) * count
                remedy = f"weights for {self._most_rows:,} particles at a time"
                if not self._most_rows or not driver.survives(error, remedy):
                    raise
        return np.concatenate(parts)[:size].astype(np.float64)
