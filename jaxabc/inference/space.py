"""Coordinates u in which every parameter is real and unbounded.

A discrete value stands for the unit interval around it, over which its mass is spread evenly.
"""

import numpy as np

from jaxabc.model.layout import Layout, Site
from jaxabc.model.priors import Prior
from jaxabc.types import Points


class Unbounded:
    """Between the coordinates z of a layout and u."""

    def __init__(self, layout: Layout, dtype: np.dtype) -> None:
        self.layout, half = layout, 0.5 * layout.category
        self._low, self._high = layout.low - half, layout.high + half
        site = Site("z", (layout.width,), dtype.name, "real", tuple(self._low), tuple(self._high))
        self._relaxed = Layout((site,), bare=True, complete=False)
        self._sides = np.isfinite(self._low).astype(int) + np.isfinite(self._high)

    def to_z(self, u: np.ndarray) -> Points:
        z = self._relaxed.bound(u)
        return np.where(self.layout.category, np.round(z), z)

    def to_u(self, rng: np.random.Generator, z: Points) -> np.ndarray:
        whole = (self.layout.category | self.layout.integer) & (z == np.round(z))
        return self._relaxed.unbound(z + whole * rng.uniform(-0.499999, 0.499999, z.shape))

    def as_inputs(self, u: np.ndarray) -> np.ndarray:
        """For a likelihood, which is simplest in the values that the simulator gets."""
        z = self.to_z(u)
        return np.where(self.layout.continuous, np.where(self._sides == 2, z, u), np.round(z))


class Space(Unbounded):
    """With the prior on u."""

    def __init__(self, prior: Prior, dtype: np.dtype) -> None:
        super().__init__(prior.layout, dtype)
        self.prior = prior

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, float]:
        """From the prior, with the number of draws that its constraint needed."""
        z, tries = self.prior.draw(rng, count)
        return self.to_u(rng, z), tries

    def draw_block(self, rng: np.random.Generator) -> np.ndarray:
        """Before the constraint."""
        return self.to_u(rng, self.prior.draw_block(rng))

    def log_prior(self, u: np.ndarray) -> np.ndarray:
        width = np.where(self._sides == 2, self._high - self._low, 1)
        logistic = np.log(width) - np.logaddexp(0, u) - np.logaddexp(0, -u)
        jacobian = np.where(self._sides == 2, logistic, self._sides * u).sum(axis=1)
        with np.errstate(over="ignore"):
            return self.prior.log_densities(self.to_z(u)) + jacobian
