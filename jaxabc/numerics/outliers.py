"""Whether a summary lies among simulated ones."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jaxabc.numerics import whitening
from jaxabc.numerics.keys import resolution
from jaxabc.numerics.rounding import rounding_of
from jaxabc.numerics.weights import mean_and_sd

NEIGHBOURS = 5


class Cloud(NamedTuple):
    """Simulated summaries, whitened so that a combination that never occurs stands out."""

    centre: np.ndarray
    unit: np.ndarray
    whitener: np.ndarray | None
    points: np.ndarray

    @staticmethod
    def of(summaries: np.ndarray) -> "Cloud":
        points = summaries.astype(np.float64)
        centre, sd = mean_and_sd(points, np.full(len(points), 1 / len(points)))
        unit = np.maximum(sd, 8 * resolution() * abs(centre) + 1e-30)
        points = (points - centre) / unit
        if 10 * len(unit) >= len(points):
            return Cloud(centre, unit, None, points)
        whitener = whitening.triangular(points.T @ points / len(points), 1e-4)
        return Cloud(centre, unit, whitener, points @ whitener)

    @property
    def summaries(self) -> np.ndarray:
        """Its points in their own units."""
        points = (
            self.points if self.whitener is None else self.points @ np.linalg.inv(self.whitener)
        )
        return self.centre + self.unit * points

    def isolation(self, summaries: np.ndarray) -> np.ndarray:
        """Each row's mean distance to its nearest points."""
        x, k = (summaries - self.centre) / self.unit, min(NEIGHBOURS, len(self.points))
        x = x if self.whitener is None else x @ self.whitener
        blocks = np.array_split(x, -(-len(x) // 128))
        nearest = (np.sort(np.partition(cdist(b, self.points), k - 1)[:, :k]) for b in blocks)
        return np.concatenate([distances.mean(axis=1) for distances in nearest])


def isolation(summaries: np.ndarray, observed: np.ndarray, count: int) -> tuple[float, np.ndarray]:
    """The isolation of `observed`, and of the first `count` rows, from the remaining rows.

    Those rows and `observed` are treated alike, so if all come from one distribution the rank of
    the first number among the others is uniform.
    """
    values = Cloud.of(summaries[count:]).isolation(np.vstack([observed, summaries[:count]]))
    return float(values[0]), values[1:]


def is_outside(summaries: np.ndarray, observed: np.ndarray, rows: int = 1200) -> bool:
    """Whether `observed` is clearly more isolated than any of some hundred rows of `summaries`."""
    rng = np.random.default_rng(0)
    chosen = summaries[rng.permutation(len(summaries))[: min(rows, 2**22 // len(observed))]]
    if (abs(chosen - observed) <= rounding_of(observed, summed=True)).all(axis=1).any():
        return False
    distinct = rng.permutation(np.unique(chosen, axis=0))  # a chain repeats its states
    chosen = distinct if len(distinct) >= 60 else chosen
    if len(chosen) < 60:
        return False
    own, others = isolation(chosen, observed, len(chosen) // 3)
    margin = 1 + 1 / len(observed)  # in few dimensions, gaps between neighbours vary widely
    return bool(own > others.max() * margin * (1.15 if len(others) >= 100 else 2))
