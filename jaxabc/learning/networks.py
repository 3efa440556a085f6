"""The built-in networks. Each maps one data set to a vector."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import flatten
from jaxabc.errors import as_count
from jaxabc.learning.features import Scaling


def _layer(rng: np.random.Generator, inputs: int, outputs: int, gain: float = 1) -> Any:
    return gain * rng.normal(size=(inputs, outputs)) / math.sqrt(inputs), np.zeros(outputs)


def _dense(layer: Any, x: jax.Array) -> jax.Array:
    return jnp.matmul(x, layer[0], precision="highest") + layer[1]


def init_stack(rng: np.random.Generator, inputs: int, width: int, depth: int, outputs: int) -> Any:
    blocks = [(_layer(rng, width, 2 * width), _layer(rng, width, width, 0.3)) for _ in range(depth)]
    return _layer(rng, inputs, width), blocks, _layer(rng, width, outputs, 0.05)


def apply_stack(weights: Any, x: jax.Array) -> jax.Array:
    """Residual blocks with gates, which learn products such as variances quickly."""
    first, blocks, last = weights
    x = _dense(first, x)
    for inner, outer in blocks:
        gate, value = jnp.split(_dense(inner, x), 2, axis=-1)
        product = jax.nn.silu(gate) * value
        x += _dense(outer, product * jax.lax.rsqrt(1 + jnp.square(product).mean(-1, keepdims=True)))
    return _dense(last, x)


@dataclass(frozen=True, kw_only=True)
class MLP:
    """A multilayer perceptron on the flattened data, with `depth` residual blocks."""

    width: int = 64
    depth: int = 2

    def __post_init__(self) -> None:
        for name in ("width", "depth"):
            object.__setattr__(self, name, as_count(name, getattr(self, name)))

    def _rows(self, data: Any) -> jax.Array:
        """The rows that share one scaling."""
        return flatten(data)[None]

    def _init(self, rng: np.random.Generator, inputs: int, outputs: int) -> Any:
        return init_stack(rng, inputs, self.width, self.depth, outputs)

    def _apply(self, weights: Any, scaling: Scaling, data: Any) -> jax.Array:
        return apply_stack(weights, scaling(flatten(data)))


@dataclass(frozen=True, kw_only=True)
class DeepSet(MLP):
    """For independent draws along the data's first axis: their order makes no difference.

    One perceptron maps each draw to features, and another maps the features' mean to the output.
    """

    width: int = 32
    depth: int = 1

    def _rows(self, data: Any) -> jax.Array:
        if len({leaf.shape[:1] for leaf in jax.tree.leaves(data)} | {()}) != 2 or not all(
            leaf.ndim for leaf in jax.tree.leaves(data)
        ):
            raise ValueError("DeepSet needs data whose arrays share a first axis of draws")
        return jax.vmap(flatten)(data)

    def _init(self, rng: np.random.Generator, inputs: int, outputs: int) -> Any:
        first, blocks, _ = super()._init(rng, inputs, self.width)
        each = first, blocks, _layer(rng, self.width, self.width)
        return each, super()._init(rng, self.width, outputs)

    def _apply(self, weights: Any, scaling: Scaling, data: Any) -> jax.Array:
        return apply_stack(weights[1], apply_stack(weights[0], scaling(self._rows(data))).mean(0))


class Given:
    """The user's own `apply(params, data)`, which gets the data unscaled."""

    __slots__ = ("_function", "_params")  # a checkpoint knows it by what it computes

    def __init__(self, function: Callable[[Any, Any], Any], params: Any) -> None:
        leaves = jax.tree.leaves(params)
        if not leaves or not all(
            jnp.issubdtype(getattr(x, "dtype", int), jnp.floating) for x in leaves
        ):
            raise TypeError(
                "params must be a pytree of float arrays; with Equinox, take the first half of "
                "equinox.partition(network, equinox.is_inexact_array)"
            )
        self._function, self._params = function, params

    def _rows(self, data: Any) -> jax.Array:
        return jnp.zeros((1, 1))

    def _init(self, rng: np.random.Generator, inputs: int, outputs: int) -> Any:
        return self._params

    def _apply(self, weights: Any, scaling: Scaling, data: Any) -> jax.Array:
        return jnp.ravel(self._function(weights, data))
