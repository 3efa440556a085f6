"""Summaries of any scale, as inputs of order one."""

from typing import NamedTuple

import numpy as np

from jaxabc.numerics.arrays import namespace
from jaxabc.numerics.keys import resolution
from jaxabc.types import A


def robust_scale(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By column, a centre and a spread that equal a normal's mean and SD but ignore far tails."""
    low, centre, high = np.quantile(x, (0.05, 0.5, 0.95), axis=0)
    spread = np.where(high > low, (high - low) / 3.29, x.std(axis=0))
    return centre, np.where(spread > resolution() * abs(centre) + 1e-30, spread, np.inf)


class Scaling(NamedTuple):
    """Each summary enters twice: as it is, and through a signed logarithm."""

    knee: np.ndarray
    centre: np.ndarray
    inverse: np.ndarray

    @staticmethod
    def neutral(width: int) -> "Scaling":
        return Scaling(np.ones(width), np.zeros(2 * width), np.ones(2 * width))

    @staticmethod
    def fit(rows: np.ndarray) -> "Scaling":
        x = rows[:: 1 + len(rows) // 20_000].astype(np.float64)
        size = np.where(x != 0, abs(x), np.maximum(abs(x).max(axis=0), 1e-30))
        knee = np.maximum(np.quantile(size, 0.05, axis=0), 1e-12 * size.max(axis=0))
        centre, spread = robust_scale(np.hstack([x, np.arcsinh(x / knee)]))
        return Scaling(knee, centre, 1 / spread)

    def __call__(self, x: A) -> A:
        xp = namespace(x)
        both = xp.concatenate([x, xp.arcsinh(xp.clip(x / self.knee, -1e18, 1e18))], axis=-1)
        # Linear over the bulk, and bounded in the tails.
        standard = xp.clip((both - self.centre) * self.inverse, -1e4, 1e4)
        if xp is np:  # its powers are slow
            return standard / xp.sqrt(xp.sqrt(1 + xp.square(xp.square(standard / 8))))
        return standard / (1 + (standard / 8) ** 4) ** 0.25
