"""Flax and Equinox modules as summary networks, with their dropout and batch statistics.

A module's weights are two lists of arrays: those that are trained, and its running statistics.
"""

import importlib
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.networks.protocol import values_of
from jaxabc.learning.scaling import Scaling
from jaxabc.types import Data, Tree

Leaves: TypeAlias = Sequence[jax.Array]
Foreign: TypeAlias = Any  # an object of a library that is not imported unless the user has
# The arguments by which a module is told to train, and the value of each that says so.
MODES = dict.fromkeys(["train", "training", "is_training"], True)
MODES |= dict.fromkeys(["deterministic", "use_running_average", "inference"], False)


def _arguments(module: Foreign) -> Sequence[str]:
    return list(inspect.signature(module.__call__).parameters)


def _modes(names: Sequence[str], training: bool) -> dict[str, bool]:
    return {name: training == value for name, value in MODES.items() if name in names}


def _as_floats(tree: object) -> list[jax.Array]:
    return [jnp.asarray(x, float) for x in jax.tree.leaves(tree)]


def _like(tree: Foreign, leaves: Leaves) -> Foreign:
    """The inverse of `_as_floats`. Counts and flags have been averaged, and are rounded."""
    examples, structure = jax.tree.flatten(tree)
    typed = (
        (x if example.dtype.kind == "f" else jnp.round(x)).astype(example.dtype)
        for x, example in zip(leaves, examples)
    )
    return jax.tree.unflatten(structure, typed)


class Module(ABC):
    """As the user's own function does, it gets the data unscaled."""

    __slots__ = ("_module",)  # a checkpoint knows it by what it computes

    def __init__(self, module: Foreign) -> None:
        self._module = module

    @abstractmethod
    def _variables(self, key: jax.Array, batch: Data) -> tuple[Foreign, Foreign]:
        """Its initial parameters and statistics."""

    @abstractmethod
    def _call(
        self, params: Foreign, state: Foreign, key: jax.Array, batch: Data, training: bool
    ) -> tuple[jax.Array, Foreign]:
        """Its outputs, and its new statistics."""

    def _rows(self, data: Data) -> jax.Array:
        return jnp.zeros((1, 1))

    def _init(self, rng: np.random.Generator, like: Data, outputs: int | None) -> Tree:
        batch = jax.tree.map(
            lambda x: np.zeros((2, *x.shape), jnp.result_type(float)), values_of(like)
        )
        key = jax.random.key(int(rng.integers(2**31)))
        return [_as_floats(part) for part in self._variables(key, batch)]

    def _apply(self, weights: Tree, scaling: Scaling, data: Data) -> jax.Array:
        batch = jax.tree.map(lambda x: x[None], values_of(data))
        return self.on_batch(weights, jax.random.key(0), batch, training=False)[0][0]

    def on_batch(
        self, weights: Tree, key: jax.Array, batch: Data, *, training: bool
    ) -> tuple[jax.Array, Tree]:
        """The outputs (n, k), and the weights with their new statistics."""
        (params, state), size = cast(list[Leaves], weights), len(jax.tree.leaves(batch)[0])
        examples = jax.eval_shape(self._variables, key, batch)
        parts = map(_like, examples, (params, jax.lax.stop_gradient(state)))
        outputs, new = self._call(*parts, key, batch, training)  # type: ignore[call-arg]
        return outputs.reshape(size, -1), [params, _as_floats(new)]


class _Linen(Module):
    __slots__ = ()

    def _variables(self, key: jax.Array, batch: Data) -> tuple[Foreign, Foreign]:
        modes = _modes(_arguments(self._module), False)
        state = dict(self._module.init({"params": key, "dropout": key}, batch, **modes))
        return state.pop("params", {}), state

    def _call(
        self, params: Foreign, state: Foreign, key: jax.Array, batch: Data, training: bool
    ) -> tuple[jax.Array, Foreign]:
        module = self._module.clone(**_modes(list(self._module.__dataclass_fields__), training))
        modes, rngs = _modes(_arguments(module), training), {"params": key, "dropout": key}
        return module.apply(
            {"params": params, **state}, batch, rngs=rngs, mutable=list(state), **modes
        )


class _Nnx(Module):
    __slots__ = ()

    def _split(self, module: Foreign) -> Foreign:
        nnx = importlib.import_module("flax.nnx")
        return nnx.split(module, nnx.Param, nnx.RngState, ...)

    def _variables(self, key: jax.Array, batch: Data) -> tuple[Foreign, Foreign]:
        return self._split(self._module)[1::2]

    def _call(
        self, params: Foreign, state: Foreign, key: jax.Array, batch: Data, training: bool
    ) -> tuple[jax.Array, Foreign]:
        graph, _, streams, _ = self._split(self._module)
        leaves, structure = jax.tree.flatten(streams)
        reseeded = (
            jax.random.split(own, x.shape) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x
            for x, own in zip(leaves, jax.random.split(key, len(leaves)))
        )
        merge = importlib.import_module("flax.nnx").merge
        module = merge(graph, params, jax.tree.unflatten(structure, reseeded), state)
        (module.train if training else module.eval)()
        return module(batch, **_modes(_arguments(module), training)), self._split(module)[3]


class _Equinox(Module):
    """It holds a module and its state, as `make_with_state` gives them."""

    __slots__ = ()

    def _variables(self, key: jax.Array, batch: Data) -> tuple[Foreign, Foreign]:
        equinox, (module, state) = importlib.import_module("equinox"), self._module
        return equinox.filter(module, equinox.is_inexact_array), state

    def _call(
        self, params: Foreign, state: Foreign, key: jax.Array, batch: Data, training: bool
    ) -> tuple[jax.Array, Foreign]:
        equinox = importlib.import_module("equinox")
        module = equinox.nn.inference_mode(equinox.combine(params, self._module[0]), not training)
        names, stateful = _arguments(module), bool(jax.tree.leaves(state))

        def one(data: Data, key: jax.Array) -> tuple[jax.Array, Foreign]:
            options = {**_modes(names, training), **({"key": key} if "key" in names else {})}
            return module(data, state, **options) if stateful else (module(data, **options), state)

        layers = jax.tree.leaves(module, lambda x: isinstance(x, equinox.nn.BatchNorm))
        axis = next((x.axis_name for x in layers if isinstance(x, equinox.nn.BatchNorm)), "batch")
        keys = jax.random.split(key, len(jax.tree.leaves(batch)[0]))
        return jax.vmap(one, out_axes=(0, None), axis_name=axis)(batch, keys)


def _comes_from(module: object, package: str) -> bool:
    return any(kind.__module__.startswith(package) for kind in type(module).__mro__)


def as_module(network: Callable[..., object] | object) -> Module | None:
    """None if it is neither library's."""
    if isinstance(network, tuple) and len(network) == 2 and _comes_from(network[0], "equinox"):
        return _Equinox(network)
    if _comes_from(network, "equinox"):
        nn = importlib.import_module("equinox").nn
        return _Equinox((nn.delete_init_state(network), nn.State(network)))
    if _comes_from(network, "flax.nnx"):
        return _Nnx(network)
    return _Linen(network) if _comes_from(network, "flax.linen") else None
