"""What every way of answering is given, and what it gives."""

from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxabc.inference.pool import Pool
from jaxabc.inference.weights import RoundWeights
from jaxabc.learning.conditional import ConditionalDensity
from jaxabc.learning.summary import LearnedSummary
from jaxabc.types import Array, Weights


class RoundFit(NamedTuple):
    """What a round has learned."""

    pool: Pool  # with the distances that follow from it
    observed_row: tuple[np.ndarray, np.ndarray]  # the data and their features, as in the pool
    summary: LearnedSummary
    summaries: jax.Array  # the pool's
    observed: np.ndarray  # the observed data's summary
    posterior: ConditionalDensity
    anchors: Array  # draws from it for the observed data, at which distances were measured
    log_ratios: np.ndarray  # of each row's parameter: given the observed data, over given its own
    importance: RoundWeights
    near: int  # how many simulations count as near the data


class Answer(NamedTuple):
    u: np.ndarray
    weights: Weights
    ess: float
    capped: float  # the share of the posterior that lies where the rounds hardly simulated
    adjustment: str
    source: str
    rows: np.ndarray | None = None  # of the pool; None for draws from a learned density


class Method(Protocol):
    def __call__(self, rng: np.random.Generator, fit: RoundFit, size: int) -> Answer | None:
        """About `size` weighted draws, or None if this way has no answer."""
