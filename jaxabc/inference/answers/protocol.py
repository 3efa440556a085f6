"""What each way of answering is given, and what it gives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxabc.inference.architecture import Selector
from jaxabc.inference.diagnostics import Ranks
from jaxabc.inference.feature_map import FeatureMap
from jaxabc.inference.proposal import Proposals
from jaxabc.inference.settings import FULL, Effort, accepted
from jaxabc.inference.simulations import Store
from jaxabc.learning.training import Training
from jaxabc.types import Observed, Weights


class Task(NamedTuple):
    """What there is to learn from, and how hard to try."""

    store: Store
    proposals: Proposals  # where the store's parameters came from
    selector: Selector
    feature_map: FeatureMap
    effort: Effort
    devices: tuple[jax.Device, ...]
    show: Callable[[str, float], None]  # what is being learned, and the share that is done
    observed: Observed | None = None  # None for `train`
    answered: int = 0  # the earlier rounds that gave an answer

    @property
    def ess(self) -> int:
        """Draws from a network are no more precise than the simulations that lie near the data."""
        return accepted(self.selector.budget if self.effort is FULL else len(self.store.u))

    def training(self, what: str, plan: Training) -> Training:
        return plan._replace(devices=self.devices, report=lambda done: self.show(what, done))


class HeldOut(NamedTuple):
    """Simulations that nothing was trained on, each with contrastive draws for its parameters."""

    rows: np.ndarray  # of the store
    data: np.ndarray  # (rows, k), as an answer is to read them
    weights: np.ndarray
    points: np.ndarray  # (rows, 1 + draws, d): the true parameters, and then the draws
    logs: np.ndarray  # the log density there of the learned posterior, which they were drawn from


class Score(NamedTuple):
    """How good an answer's posteriors are for held-out simulations."""

    gain: float  # in their mean log density at the truth, over that of the learned posterior
    error: float  # the gain's standard error
    ranks: Ranks
    shares: np.ndarray  # (rows, 1 + draws): its weights on the contrastive draws


class Draws(NamedTuple):
    """A weighted sample from the posterior for the observed data, and how it was made."""

    u: np.ndarray
    weights: Weights
    ess: float
    missed: float  # the share of the posterior that lies where the rounds hardly simulated
    discord: float  # the most by which the means of its networks differ, in posterior SDs
    adjustment: str
    source: str
