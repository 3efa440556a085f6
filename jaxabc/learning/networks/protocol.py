"""What a summary network supplies, and the user's own function as one."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.errors import as_count, warn
from jaxabc.learning.scaling import Scaling
from jaxabc.numerics.keys import resolution
from jaxabc.types import Data, Tree

Apply: TypeAlias = Callable[[Any, Any], jax.Array]  # a user's network, of weights and data
ROUNDING = 16  # steps of a float; outputs that differ by less are the same


class Masked(NamedTuple):
    """A data set with gaps."""

    values: Data  # with the gaps filled
    seen: Data  # 1 where a value was measured, and else 0


@runtime_checkable
class Network(Protocol):
    """It must be hashable. The underscores keep these methods out of the public names."""

    def _rows(self, data: Data) -> jax.Array:
        """The data as (rows, channels). All rows share one scaling."""

    def _init(self, rng: np.random.Generator, like: Data, outputs: int | None) -> Tree:
        """For data of these shapes. Without `outputs` it ends at its pooled features."""

    def _apply(self, weights: Tree, scaling: Scaling, data: Data) -> jax.Array: ...


def check_counts(network: Any, **least: int) -> None:
    """Every field of a frozen dataclass is a whole number: at least 1, unless stated."""
    for field in dataclasses.fields(network):
        if (value := getattr(network, field.name)) is not None or field.default is not None:
            object.__setattr__(
                network, field.name, as_count(field.name, value, least.get(field.name, 1))
            )


def side_by_side(network: Network, data: Data, rank: int = 1) -> jax.Array:
    """(*space, channels), of arrays that share their first `rank` axes."""
    leaves = jax.tree.leaves(data)
    if len({x.shape[:rank] for x in leaves}) != 1 or any(x.ndim < rank for x in leaves):
        axes = "a first axis" if rank == 1 else f"their first {rank} axes"
        raise ValueError(f"{type(network).__name__} needs data whose arrays share {axes}")
    return jnp.concatenate([x.reshape(*x.shape[:rank], -1).astype(float) for x in leaves], -1)


def values_of(data: Data) -> Data:
    return data.values if isinstance(data, Masked) else data


def num_channels(network: Network, like: Data) -> int:
    return jax.eval_shape(network._rows, values_of(like)).shape[1]


def num_inputs(network: Network, like: Data) -> int:
    """Of one row that `scaled` gives."""
    return (2 + isinstance(like, Masked)) * num_channels(network, like)


def scaled(
    arrange: Callable[[Data], jax.Array], scaling: Scaling, data: Data
) -> tuple[jax.Array, jax.Array | None]:
    """A network's inputs (*space, channels), with flags for any gaps; and which cells hold data."""
    if not isinstance(data, Masked):
        return scaling(arrange(data)), None
    seen = arrange(data.seen)
    return jnp.concatenate([scaling(arrange(data.values)), 1 - seen], -1), seen.max(axis=-1)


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

    def _init(self, rng: np.random.Generator, like: Data, outputs: int | None) -> Tree:
        return self._params

    def _apply(self, weights: Tree, scaling: Scaling, data: Data) -> jax.Array:
        return jnp.ravel(self._function(weights, values_of(data)))


def warn_if_constant(outputs: np.ndarray, data: np.ndarray) -> bool:
    """Whether a trained network gives the same for all these data sets, but for rounding."""
    # A mean of normalised values is rounding alone, so an output near zero is judged against 1.
    size = np.maximum(abs(outputs).max(axis=0), min(np.ptp(data, axis=0).max(), 1))
    varies = np.ptp(outputs, axis=0) > ROUNDING * resolution() * size
    if constant := not varies.any():
        warn(
            "the summary network gives the same output for all data, or NaN, so the posterior is "
            "only the prior. Likely causes are batch normalisation in training mode, since the "
            "network sees one data set at a time; units that have died; and data far from unit "
            "scale, which your own network gets unscaled"
        )
    return constant
