"""A network for sequences with a memory."""

from dataclasses import dataclass
from typing import TypedDict, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.networks import layers
from jaxabc.learning.networks.layers import Layer, Stack, dense
from jaxabc.learning.networks.protocol import check_counts, num_inputs, scaled, side_by_side
from jaxabc.learning.scaling import Scaling
from jaxabc.types import Array, Data, Tree

MAX_STEPS = 320  # a longer sequence is read several steps at a time, which bounds the cost
WINDOW = 3  # the latest steps, which the network sees without remembering them
TIMESCALES = (0.7, 15)  # of the memories at the start, in steps
SHARPNESS = 4  # of the gates, so that some begin as switches: remember this kind of step alone


class _Weights(TypedDict):
    rates: Array
    gate: Layer
    candidate: tuple[Layer, Layer]
    reader: tuple[Layer, Layer]
    head: Stack | tuple[()]


def _remember(gates: jax.Array, candidates: jax.Array) -> jax.Array:
    """The state before each step. A step moves it toward its candidate, by its gate."""

    def step(state: jax.Array, given: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return state + given[0] * (given[1] - state), state

    return jax.lax.scan(step, jnp.zeros_like(gates[0]), (gates, candidates))[1]


@dataclass(frozen=True, kw_only=True)
class Recurrent:
    """For a sequence along the data's first axis, whose past shapes what comes next.

    The memory is a minimal GRU (Feng et al. 2024): its gates depend on the data alone, so that only
    a running average is sequential. Each step is then read beside the memory before it and its
    place in time, as a term of a log likelihood would be, and the terms are averaged.

    Attributes:
        width: The units that read a step.
        memory: The numbers that are remembered.

    Example:
        >>> method = jaxabc.summaries.Neural(jaxabc.summaries.Recurrent(memory=8))  # for trials

    References:
        Feng, Tung, Ahmed, Bengio and Hajimirsadeghi (2024). Were RNNs all we needed?
        arXiv:2410.01201.
    """

    width: int = 32
    memory: int = 16

    def __post_init__(self) -> None:
        check_counts(self)

    def _rows(self, data: Data) -> jax.Array:
        return side_by_side(self, data)

    def _init(self, rng: np.random.Generator, like: Data, outputs: int | None) -> Tree:
        stride = -(-jax.eval_shape(self._rows, like).shape[0] // MAX_STEPS)
        inputs, memory = stride * num_inputs(self, like), self.memory
        weights: _Weights = {
            "rates": -np.log(np.geomspace(*TIMESCALES, memory)),
            "gate": layers.init_layer(rng, inputs, memory),
            "candidate": (
                layers.init_layer(rng, inputs, memory),
                layers.init_layer(rng, inputs, memory, 0.2),
            ),
            "reader": layers.init_gated(rng, WINDOW * inputs + memory + 1, self.width),
            "head": layers.init_stack(rng, 2 * self.width, self.width, 1, outputs)
            if outputs
            else (),
        }
        return cast(Tree, weights)

    def _apply(self, weights: Tree, scaling: Scaling, data: Data) -> jax.Array:
        own, (x, seen) = cast(_Weights, weights), scaled(self._rows, scaling, data)
        stride = (-(-len(x) // MAX_STEPS),)
        x, seen = layers.patches(x, stride), layers.seen_patches(seen, stride)
        gates = jax.nn.sigmoid(own["rates"]) * jax.nn.sigmoid(SHARPNESS * dense(own["gate"], x))
        value, bend = (dense(layer, x) for layer in own["candidate"])
        past = _remember(gates, value * (1 + bend))
        x = jnp.hstack([layers.delayed(x, lag) for lag in range(WINDOW)])
        time = layers.places(x.shape[:1]).astype(x.dtype)
        terms = layers.gated(own["reader"], jnp.hstack([x, past, time]))
        pooled = layers.pool_by_place(terms, seen)
        return layers.apply_stack(own["head"], pooled) if own["head"] else pooled
