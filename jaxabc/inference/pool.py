"""The simulations that `infer` still holds."""

from typing import NamedTuple

import numpy as np


class Pool(NamedTuple):
    """Rows in the order simulated. They are dropped by their summaries alone, never by their
    parameters, so the law of the parameters given the summaries stays as it was."""

    u: np.ndarray
    summaries: np.ndarray
    held: np.ndarray  # never trained on
    distances: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Pool":
        return Pool(*(column[index] for column in self))

    def join(self, other: "Pool") -> "Pool":
        return Pool(*map(np.concatenate, zip(self, other)))

    def closest(self, count: int) -> "Pool":
        """The `count` closest rows; of those that tie, the earliest."""
        return self.take(np.sort(np.argsort(self.distances, kind="stable")[:count]))
