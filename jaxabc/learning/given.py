"""The user's choice of a summary network, which reads the whole data set alone."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import jax

from jaxabc.learning.networks.protocol import Network
from jaxabc.learning.structure import Structure
from jaxabc.learning.summary import Architecture, GivenNetwork
from jaxabc.learning.training import Optimiser
from jaxabc.types import Data


@runtime_checkable
class Options(Protocol):
    """What `summaries.Neural` holds."""

    @property
    def network(self) -> object: ...
    @property
    def objective(self) -> object: ...
    @property
    def num_outputs(self) -> int | None: ...
    @property
    def num_pilot(self) -> int: ...
    @property
    def refit(self) -> bool: ...
    @property
    def num_steps(self) -> int: ...
    @property
    def learning_rate(self) -> float: ...
    @property
    def optimizer(self) -> Optimiser | None: ...
    @property
    def statistics(self) -> Callable[[Data], Data] | None: ...
    @property
    def fresh(self) -> bool: ...


def reading(like: Data, network: Network, outputs: int, *, by_mean: bool = False) -> Architecture:
    """The architecture in which one network reads data of these shapes.

    With `by_mean` the network predicts the posterior mean.
    """
    leaves, treedef = jax.tree.flatten(like)
    structures = tuple(Structure("flat", leaf.shape) for leaf in leaves)
    return Architecture(structures, given=GivenNetwork(network, treedef, outputs, by_mean))


def architecture_of(options: Options, like: Data, size: int) -> Architecture:
    """The architecture that these options ask for, with `size` parameters."""
    assert isinstance(options.network, Network)
    outputs = options.num_outputs or size * (1 + (options.objective == "density"))
    by_mean = options.objective == "mean"
    return reading(like, options.network, size if by_mean else int(outputs), by_mean=by_mean)
