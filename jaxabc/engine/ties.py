"""Summaries that are equal but for rounding, and so must be accepted or rejected together.

The SD of 7 heads in 30 tosses rounds to several floats, by the order of the tosses. And 2/30 and
4/30 round to different distances from 3/30.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxabc.engine.problem import Problem
from jaxabc.numerics.arrays import namespace
from jaxabc.numerics.rounding import TIED, rounding_of
from jaxabc.types import Array, Data, Observed, Tree

FAR = 64  # roundings, over which it shows whether a distance is continuous, and whether linear


class Ties(NamedTuple):
    zero: Array  # the distance that rounding alone may give
    slack: Array  # and what it may add to a larger one
    discrete: bool  # the summaries take few values, so that such a distance is no distance

    @staticmethod
    def measured(near: Array, far: Array, *, discrete: bool) -> "Ties":
        """Find the ties from the distances at one and at `FAR` roundings from the observed data."""
        xp, continuous = namespace(near), 3 * near < far
        slack = xp.where(far > 2 * FAR * near, xp.inf if discrete else 0, near * continuous)
        return Ties(xp.where(continuous, near, 0), slack, discrete)

    def limit(self, epsilon: Array | float) -> Array:
        """The greatest distance that counts as within the tolerance."""
        xp = namespace(self.zero)
        rounding = self.slack + 2 * float(np.finfo(self.zero.dtype).eps) * epsilon
        slack = xp.minimum(TIED * epsilon, xp.minimum(rounding, 0.25))
        return xp.maximum(epsilon + slack, self.zero * (self.discrete | (epsilon == 0)))

    def merged(self, distances: np.ndarray, epsilon: float) -> np.ndarray:
        """Make distances that tie with the tolerance, or with zero, equal to it."""
        if not self.discrete:
            return distances
        if np.isfinite(epsilon):
            slack = float(self.limit(epsilon)) - epsilon
            distances = np.where(abs(distances - epsilon) <= slack, epsilon, distances)
        return np.where(distances <= self.zero, 0, distances)


def is_discrete(problem: Problem, data: Data) -> bool:
    """Whether the summaries are worked out from counts, as far as the observed data tell."""
    leaves = [np.asarray(x).real for x in jax.tree.leaves(data) if np.size(x) > 1]
    whole = any(np.array_equal(x, np.round(1.0 * x), equal_nan=True) for x in leaves)
    return whole or any(x.dtype.kind in "biu" for x in jax.tree.leaves(problem.data_shape))


def ties_of(problem: Problem, metric: Tree, observed: Observed, *, discrete: bool) -> Ties:
    rounding = rounding_of(observed, summed=discrete and not problem.is_raw)
    size, none = np.asarray(np.hypot.reduce(rounding)), np.zeros((), problem.dtype)
    if problem.rule is not None:
        return Ties(none, none, False)
    if problem.is_euclidean:
        return Ties(size, size, discrete)
    if not discrete:  # ties are then rare, and not worth compiling for
        return Ties(none, size, False)
    rows = np.stack([observed + rounding, observed + FAR * rounding])
    return Ties.measured(*problem.measure(metric, rows, observed), discrete=True)
