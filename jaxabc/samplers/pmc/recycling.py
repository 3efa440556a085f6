"""Reusing earlier generations' particles.

Those that also meet the latest tolerance are, with their own weights, a valid sample of the latest
target. The samples are pooled in proportion to their effective sizes.
"""

from typing import NamedTuple

import numpy as np

from jaxabc.engine.core import Draws


class Survivors(NamedTuple):
    draws: Draws
    weights: np.ndarray  # within their own generation
    generation: np.ndarray


def gather(old: Survivors | None, draws: Draws, weights: np.ndarray, epsilon: float) -> Survivors:
    """Add a new generation, and drop the earlier particles outside its tolerance."""
    if old is None:
        return Survivors(draws, weights, np.zeros(len(weights), int))
    keep = old.draws.distances <= epsilon
    return Survivors(
        Draws.join([old.draws.take(keep), draws]),
        np.concatenate([old.weights[keep], weights]),
        np.concatenate([old.generation[keep], np.full(len(weights), old.generation[-1] + 1)]),
    )


def combined_weights(survivors: Survivors) -> np.ndarray:
    w, group = survivors.weights, survivors.generation
    scale = np.bincount(group, w) / np.maximum(np.bincount(group, w * w), 1e-300)
    weights = w * scale[group]  # each generation's now sum to its effective size
    return weights / weights.sum()
