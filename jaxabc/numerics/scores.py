"""Normal scores: an increasing map of each column, after which a sample of it is normal."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxabc.numerics.arrays import namespace
from jaxabc.types import A, Array

LEVELS = np.linspace(-2.5, 2.5, 11)  # the scores between which a column's own law is interpolated
MAX_SCORE = 99.0  # also that of a value that differs from one that never varied
SAME = 1e-5  # of such a value; a smaller difference is rounding


class NormalScores(NamedTuple):
    """The map is linear between its knots, and goes on straight beyond the first and the last."""

    knots: np.ndarray  # (K, k); a column with fewer repeats its last
    slopes: np.ndarray  # (K + 1, k): below the first knot, and then from each knot on
    first: np.ndarray  # (k,): the score of the first knot

    @staticmethod
    def fit(rows: np.ndarray) -> "NormalScores":
        ordered, count = np.sort(rows.astype(float), axis=0), len(LEVELS)
        places = np.r_[0, (ndtr(LEVELS) * len(rows)).astype(int), len(rows) - 1]
        knots, slopes = np.zeros((count, rows.shape[1])), np.zeros((count + 1, rows.shape[1]))
        first = np.zeros(rows.shape[1])
        for j, column in enumerate(ordered.T):
            own = np.unique(column[places[1:-1]])
            own = own if len(own) > 1 else np.unique(column[places])
            knots[:, j] = np.pad(own, (0, count - len(own)), "edge")
            if len(own) == 1:
                margin = SAME * abs(own[0]) + 1e-20
                knots[:, j] += np.where(np.arange(count), margin, -margin)
                slopes[[0, -1], j] = 1 / margin
                continue
            ranks = sum(np.searchsorted(column, own, side) for side in ("left", "right"))
            levels = ndtri(ranks / 2 / len(column))
            between = np.diff(levels) / np.diff(own)
            slopes[:, j] = np.pad(between, (1, count - len(between)), "edge")
            first[j] = levels[0]
        return NormalScores(knots, slopes, first)

    def __call__(self, x: A) -> A:
        xp = namespace(x)
        knots: list[Array | float] = list(self.knots)
        total = self.first + self.slopes[0] * xp.minimum(x - knots[0], 0)
        for slope, start, end in zip(self.slopes[1:], knots, [*knots[1:], np.inf]):
            total = total + slope * (xp.clip(x, start, end) - start)
        return xp.clip(total, -MAX_SCORE, MAX_SCORE)
