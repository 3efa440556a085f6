"""A network for data without structure."""

from dataclasses import dataclass
from typing import cast

import jax
import numpy as np

from jaxabc.distances import flatten
from jaxabc.learning.networks.layers import Stack, apply_stack, init_stack
from jaxabc.learning.networks.protocol import check_counts, num_inputs, scaled
from jaxabc.learning.scaling import Scaling
from jaxabc.types import Data, Tree


@dataclass(frozen=True, kw_only=True)
class MLP:
    """A multilayer perceptron on the flattened data, with `depth` residual blocks.

    Attributes:
        width: The units of each layer.
        depth: The number of residual blocks.

    Example:
        >>> method = jaxabc.summaries.Neural(jaxabc.summaries.MLP(width=128))  # for learn
    """

    width: int = 64
    depth: int = 2

    def __post_init__(self) -> None:
        check_counts(self, bumps=0)

    def _rows(self, data: Data) -> jax.Array:
        return flatten(data)[None]

    def _init(self, rng: np.random.Generator, like: Data, outputs: int | None) -> Tree:
        return init_stack(
            rng, num_inputs(self, like), self.width, self.depth, outputs or self.width
        )

    def _apply(self, weights: Tree, scaling: Scaling, data: Data) -> jax.Array:
        return apply_stack(cast(Stack, weights), scaled(flatten, scaling, data)[0])
