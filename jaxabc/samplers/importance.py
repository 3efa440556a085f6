"""Between generations: fitting the proposal, and weighing what it produced."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxabc.engine import alias
from jaxabc.engine import devices as parallel
from jaxabc.engine import proposal as proposals
from jaxabc.engine.core import Draws
from jaxabc.engine.proposal import Proposal
from jaxabc.kernels import Kernel
from jaxabc.priors import Prior
from jaxabc.samplers.checkpoint import describe
from jaxabc.samplers.driver import Driver

# (prior, proposal, the parents' z, accepted draws) -> log weights
WeightRule = Callable[[Prior, Proposal, jax.Array, Draws], jax.Array]


def kernel_identity(kernel: Kernel | None) -> tuple[Any, ...]:
    """Equal kernels share a compilation, and a kernel changed in place does not."""
    try:
        hash(kernel)
    except TypeError:
        return type(kernel), repr(kernel), str(describe(kernel))
    return kernel, str(describe(kernel))


class Importance:
    def __init__(self, driver: Driver, kernel: Kernel, rule: WeightRule, size: int) -> None:
        problem, devices = driver.problem, driver.devices
        self._driver, self._size = driver, size

        def fit(z: jax.Array, weights: jax.Array, within: jax.Array) -> Proposal:
            return proposals.fit(problem.layout, kernel, z, weights, within, None)

        def weigh(proposal: Proposal, parents: jax.Array, rows: Draws) -> jax.Array:
            return parallel.split_rows(
                len(devices), lambda own: rule(problem.prior, proposal, parents, own), rows
            )

        self._fit = problem.model._cached((problem, kernel_identity(kernel)), lambda: jax.jit(fit))
        self._weigh = driver.engine.program(rule, weigh)
        z = np.zeros((size, problem.layout.width), problem.dtype)
        shapes = self._fit.eval_shape(z, z[:, 0], z[:, 0] > 0)
        # The first generation has the shapes of the later ones, so one program serves them all.
        blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        self.from_prior: Proposal = blank._replace(
            first=np.array(True), table=alias.build(np.ones(size))
        )

    def propose_from(self, z: np.ndarray, weights: np.ndarray, within: np.ndarray) -> Any:
        fitted = self._fit(z, weights.astype(z.dtype), within)
        table = alias.build(weights)  # on the host, while the device fits
        return jax.tree.map(np.asarray, fitted)._replace(table=table)

    def weigh(self, proposal: Proposal, parents: np.ndarray, draws: Draws) -> np.ndarray:
        """Log weights, a block of rows at a time so that Ctrl-C is heard."""
        driver, size, count = self._driver, self._size, len(self._driver.devices)
        pairs = 2**27 if driver.devices[0].platform == "cpu" else 2**33
        width = parents.shape[1]
        cost = 1 + (width**2 / 16 if hasattr(proposal.walk, "factors") else width / 20)
        length = math.ceil(size / math.ceil(size**2 * cost / pairs) / count) * count
        fixed = parallel.put(driver.devices, (proposal, parents))
        draws, parts = draws._replace(summaries=draws.distances), []  # no rule reads summaries
        for start in range(0, size, length):
            if start:
                driver.poll()
                driver.show("weights", start / size)
            rows = draws.take(np.minimum(np.arange(start, start + length), size - 1))
            parts.append(np.asarray(self._weigh(*fixed, rows)))
        return np.concatenate(parts)[:size].astype(np.float64)
