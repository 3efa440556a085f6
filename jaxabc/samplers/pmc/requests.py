"""The work that a run asks of the device.

A run is a generator that yields these requests and is sent their answers. `pmc` serves each at
once, and `sweep` gathers those of many runs into one call.
"""

from collections.abc import Generator
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from jaxabc.engine.core import Draws
from jaxabc.engine.orders import Order
from jaxabc.engine.proposal import Proposal
from jaxabc.types import Points, Weights

T = TypeVar("T")


class Parents(NamedTuple):
    z: Points
    weights: Weights
    log_prior: np.ndarray


class Fit(NamedTuple):
    """Asks for a `Proposal`."""

    parents: Parents
    within: np.ndarray  # which already meet the next tolerance
    regions: np.ndarray | None = None  # of the parents, where the run has looked for them


class Weigh(NamedTuple):
    """Asks for the draws' log weights."""

    proposal: Proposal
    draws: Draws


Request: TypeAlias = Fit | Weigh | Order  # an order asks for the buffers after more simulations
Steps: TypeAlias = Generator[Request, Any, T]  # an answer's type depends on its request
