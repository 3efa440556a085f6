"""The built-in networks. Each maps one data set to a vector."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import flatten
from jaxabc.errors import as_count
from jaxabc.learning.features import Scaling
from jaxabc.numerics.arrays import matmul, namespace
from jaxabc.types import A, Data, Tree

Layer: TypeAlias = tuple[np.ndarray, np.ndarray]  # a matrix and a bias
Stack: TypeAlias = tuple[Layer, list[tuple[Layer, Layer]], Layer]
Apply: TypeAlias = Callable[[Any, Any], jax.Array]  # a user's network, of weights and data


def _layer(rng: np.random.Generator, inputs: int, outputs: int, gain: float = 1) -> Layer:
    return gain * rng.normal(size=(inputs, outputs)) / math.sqrt(inputs), np.zeros(outputs)


def _dense(layer: Layer, x: A) -> A:
    return matmul(x, layer[0]) + layer[1]


def init_stack(
    rng: np.random.Generator, inputs: int, width: int, depth: int, outputs: int
) -> Stack:
    blocks = [(_layer(rng, width, 2 * width), _layer(rng, width, width, 0.3)) for _ in range(depth)]
    return _layer(rng, inputs, width), blocks, _layer(rng, width, outputs, 0.05)


def apply_stack(weights: Stack, x: A) -> A:
    """Residual blocks with gates, which learn products such as variances quickly."""
    first, blocks, last = weights
    x = _dense(first, x)
    for inner, outer in blocks:
        x += _dense(outer, _gated(_dense(inner, x)))
    return _dense(last, x)


def _gated(x: A) -> A:
    gate, value = namespace(x).split(x, 2, axis=-1)
    if isinstance(x, jax.Array):
        product = jax.nn.silu(gate) * value
        return product * jax.lax.rsqrt(1 + jnp.square(product).mean(-1, keepdims=True))
    product = gate * value / (1 + np.exp(-np.maximum(gate, -60)))
    return product / np.sqrt(1 + np.vecdot(product, product)[..., None] / product.shape[-1])


@dataclass(frozen=True, kw_only=True)
class MLP:
    """A multilayer perceptron on the flattened data, with `depth` residual blocks."""

    width: int = 64
    depth: int = 2

    def __post_init__(self) -> None:
        for name in ("width", "depth"):
            object.__setattr__(self, name, as_count(name, getattr(self, name)))

    def _rows(self, data: Data) -> jax.Array:
        """The rows that share one scaling."""
        return flatten(data)[None]

    def _init(self, rng: np.random.Generator, inputs: int, outputs: int) -> Tree:
        return init_stack(rng, inputs, self.width, self.depth, outputs)

    def _apply(self, weights: Tree, scaling: Scaling, data: Data) -> jax.Array:
        return apply_stack(cast(Stack, weights), scaling(flatten(data)))


@dataclass(frozen=True, kw_only=True)
class DeepSet(MLP):
    """For independent draws along the data's first axis: their order makes no difference.

    One perceptron maps each draw to features, and another maps the features' mean to the output.
    """

    width: int = 32
    depth: int = 1

    def _rows(self, data: Data) -> jax.Array:
        if len({leaf.shape[:1] for leaf in jax.tree.leaves(data)} | {()}) != 2 or not all(
            leaf.ndim for leaf in jax.tree.leaves(data)
        ):
            raise ValueError("DeepSet needs data whose arrays share a first axis of draws")
        return jax.vmap(flatten)(data)

    def _init(self, rng: np.random.Generator, inputs: int, outputs: int) -> Tree:
        first, blocks, _ = init_stack(rng, inputs, self.width, self.depth, self.width)
        each = first, blocks, _layer(rng, self.width, self.width)
        return each, super()._init(rng, self.width, outputs)

    def _apply(self, weights: Tree, scaling: Scaling, data: Data) -> jax.Array:
        each, pooled = cast(tuple[Stack, Stack], weights)
        return apply_stack(pooled, apply_stack(each, scaling(self._rows(data))).mean(0))


class Given:
    """The user's own `apply(params, data)`, which gets the data unscaled."""

    __slots__ = ("_function", "_params")  # a checkpoint knows it by what it computes

    def __init__(self, function: Apply, params: Tree) -> None:
        leaves = jax.tree.leaves(params)
        if not leaves or not all(
            jnp.issubdtype(getattr(x, "dtype", int), jnp.floating) for x in leaves
        ):
            raise TypeError(
                "params must be a pytree of float arrays; with Equinox, take the first half of "
                "equinox.partition(network, equinox.is_inexact_array)"
            )
        self._function, self._params = function, params

    def _rows(self, data: Data) -> jax.Array:
        return jnp.zeros((1, 1))

    def _init(self, rng: np.random.Generator, inputs: int, outputs: int) -> Tree:
        return self._params

    def _apply(self, weights: Tree, scaling: Scaling, data: Data) -> jax.Array:
        return jnp.ravel(self._function(weights, data))
