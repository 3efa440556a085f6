"""A network for independent draws (Zaheer et al. 2017)."""

import math
from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.networks.layers import (
    Layer,
    Stack,
    apply_stack,
    gated,
    init_gated,
    init_layer,
    init_stack,
    weighted,
)
from jaxabc.learning.networks.mlp import MLP
from jaxabc.learning.networks.protocol import num_channels, num_inputs, scaled, side_by_side
from jaxabc.learning.scaling import Scaling
from jaxabc.numerics.arrays import matmul
from jaxabc.types import Array, Data, Tree

BUMP_WIDTHS = (0.1, 0.7)  # at the start, in SDs of the data for each root of a channel
BUMP_SPREAD = 0.7  # the SD of their centres; draws are densest in the middle
BUMP_PACE = 3  # centres and widths are stored this much smaller, so that Adam moves them faster


def _bumps(weights: tuple[Array, Array], x: jax.Array) -> jax.Array:
    centres, precisions = BUMP_PACE * weights[0], jnp.exp(-2 * BUMP_PACE * weights[1])
    slopes = jnp.concatenate([-0.5 * precisions, precisions * centres])
    exponents = matmul(jnp.hstack([x * x, x]), slopes) - 0.5 * (precisions * centres**2).sum(0)
    return jnp.exp(jnp.clip(exponents, -30, 0))  # no subnormal numbers, which are slow


@dataclass(frozen=True, kw_only=True)
class DeepSet(MLP):
    """For independent draws along the data's first axis: their order makes no difference.

    One perceptron maps each draw to features, and another maps the features' mean to the output.

    Attributes:
        bumps: With these, each draw first meets that many Gaussian bumps of learned place and
            width, and then one gated layer. They find clusters and edges, which a perceptron is
            slow to learn.
        width: The units of each layer.
        depth: The residual blocks of each perceptron.

    Example:
        >>> method = jaxabc.summaries.Neural(jaxabc.summaries.DeepSet(bumps=32))  # for clusters

    References:
        Zaheer et al. (2017). Deep sets. NeurIPS.
    """

    width: int = 32
    depth: int = 1
    bumps: int = 0

    def _rows(self, data: Data) -> jax.Array:
        return side_by_side(self, data)

    def _init(self, rng: np.random.Generator, like: Data, outputs: int | None) -> Tree:
        inputs, each = num_inputs(self, like), cast(Tree, ())
        if self.bumps:
            shape = num_channels(self, like), self.bumps
            widths = np.log(np.geomspace(*BUMP_WIDTHS, self.bumps) * math.sqrt(shape[0]))
            centres = BUMP_SPREAD * rng.normal(size=shape)
            bumps = centres / BUMP_PACE, np.broadcast_to(widths / BUMP_PACE, shape)
            each = bumps, init_gated(rng, inputs + self.bumps, self.width)
        else:
            first, blocks, _ = init_stack(rng, inputs, self.width, self.depth, self.width)
            each = first, blocks, init_layer(rng, self.width, self.width)
        pooled = self.width + self.bumps
        return each, init_stack(rng, pooled, self.width, self.depth, outputs) if outputs else ()

    def _apply(self, weights: Tree, scaling: Scaling, data: Data) -> jax.Array:
        (each, head), (x, seen) = (
            cast(tuple[Tree, Stack], weights),
            scaled(self._rows, scaling, data),
        )
        if self.bumps:
            bumps, layers = cast(tuple[Layer, tuple[Layer, Layer]], each)
            near = _bumps(bumps, x[:, : len(bumps[0])])
            parts = near, gated(layers, jnp.hstack([x, near]))
            pooled = jnp.hstack([weighted(part, seen).mean(0) for part in parts])
        else:
            pooled = weighted(apply_stack(cast(Stack, each), x), seen).mean(0)
        return apply_stack(head, pooled) if head else pooled
