"""Coordinates u in which every parameter is real and unbounded.

A discrete value stands for the unit interval around it, over which its mass is spread evenly.
"""

import numpy as np

from jaxabc.layout import Layout, Site
from jaxabc.model import Model
from jaxabc.priors import draw_prior, log_prior, prior_of


class Space:
    def __init__(self, model: Model, dtype: np.dtype) -> None:
        self.model, self.layout = model, prior_of(model).layout
        half = 0.5 * self.layout.category
        self._low, self._high = self.layout.low - half, self.layout.high + half
        site = Site(
            "z", (self.layout.width,), dtype.name, "real", tuple(self._low), tuple(self._high)
        )
        self._relaxed = Layout((site,), bare=True, complete=False)

    def to_z(self, u: np.ndarray) -> np.ndarray:
        z = self._relaxed.bound(u)
        return np.where(self.layout.category, np.round(z), z)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, int]:
        """From the prior, with the number of draws that its constraint needed."""
        z, tries = draw_prior(self.model, rng, count)
        spread = self.layout.category * rng.uniform(-0.499999, 0.499999, z.shape)
        return self._relaxed.unbound(z + spread), tries

    def log_prior(self, u: np.ndarray) -> np.ndarray:
        sides = np.isfinite(self._low).astype(int) + np.isfinite(self._high)
        width = np.where(sides == 2, self._high - self._low, 1)
        logistic = np.log(width) - np.logaddexp(0, u) - np.logaddexp(0, -u)
        jacobian = np.where(sides == 2, logistic, sides * u).sum(axis=1)
        with np.errstate(over="ignore"):
            return log_prior(self.model, self.to_z(u)) + jacobian
