"""Simulators written in NumPy."""

import contextlib
import itertools
import re
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxabc.errors import PADDING, warn
from jaxabc.model.definition import Simulator
from jaxabc.numerics.rounding import lost_spread
from jaxabc.types import Array, Data, Theta

# JAX turns a callback's exception into text; the original waits here for the driver.
_failures: list[BaseException] = []
_doubts: list[str] = []  # and so does a warning
_RAGGED = re.compile("inhomogeneous shape|must have the same shape|must match exactly")


def numpy_simulator(
    function: Callable[[np.random.Generator, Any], Data], *, like: Data
) -> Simulator:
    """Wrap a batched NumPy simulator for `Model`.

    It runs on the host, on one device, and its draws depend on the batch size.

    Args:
        function: `function(rng, theta)` gets a seeded `Generator` and NumPy parameters with a
            leading batch axis. It returns data sets with the same leading axis.
        like: One data set, such as the observed one, to give the output's shapes and dtypes.

    Returns:
        A simulator for `Model`.

    Example:
        >>> batched = jaxabc.numpy_simulator(lambda rng, theta: rng.normal(theta), like=0.0)
        >>> jaxabc.simulate(0, jaxabc.Model(dist.Normal(0, 1), batched), num_simulations=100)
        Table of 100 simulations: parameters theta; 1 summaries
    """
    if not callable(function):
        raise TypeError(f"numpy_simulator needs a function (rng, theta), not {function!r}")
    return _Batched(function, like)


_hosts: "weakref.WeakValueDictionary[int, OnHost]" = weakref.WeakValueDictionary()
_handles: "weakref.WeakKeyDictionary[OnHost, int]" = weakref.WeakKeyDictionary()
_counter = itertools.count()


@dataclass(frozen=True)
class _Dispatch:
    """The callback. It is told which simulator to run, so that all can share one program."""

    specs: tuple[jax.ShapeDtypeStruct, ...]
    owner: "OnHost" = field(compare=False)  # which must live as long as its trace

    def __call__(self, handle: Array, words: Array, theta: Theta) -> list[np.ndarray]:
        return _hosts[int(np.ravel(handle)[0])].collect(self.specs, np.asarray(words), theta)


class OnHost(ABC):
    """A simulator outside JAX. `like` is one of its data sets."""

    runs_on_host = True

    def __init__(self, like: Data, *, floats: bool = False) -> None:
        self._like, self._examples, self._floats = like, examples_of(like)[0], floats

    @property
    def structure(self) -> Any:
        """The tree structure of a data set."""
        return examples_of(self._like)[1]

    @abstractmethod
    def collect(
        self, specs: Sequence[jax.ShapeDtypeStruct], words: np.ndarray, theta: Theta
    ) -> list[np.ndarray]:
        """The arrays of the data sets for these keys and parameters, with their leading axes."""

    def __call__(self, key: jax.Array, theta: Theta) -> Data:
        types = (float if self._floats else x.dtype for x in self._examples)
        specs = [
            jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(dtype))
            for x, dtype in zip(self._examples, types)
        ]
        handle = _handles.setdefault(self, next(_counter))
        _hosts[handle] = self
        given = np.int32(handle), jax.random.key_data(key), theta
        outputs = jax.pure_callback(
            _Dispatch(tuple(specs), self), specs, *given, vmap_method="broadcast_all"
        )
        return self.structure.unflatten(outputs)


class _Batched(OnHost):
    def __init__(self, function: Callable[[np.random.Generator, Any], Data], like: Data) -> None:
        super().__init__(like)
        self._function = function

    def collect(
        self, specs: Sequence[jax.ShapeDtypeStruct], words: np.ndarray, theta: Theta
    ) -> list[np.ndarray]:
        batch, size = words.shape[:-1], int(np.prod(words.shape[:-1]))
        theta = jax.tree.map(lambda x: np.array(x).reshape(size, *x.shape[len(batch) :]), theta)
        rng = np.random.default_rng(words.reshape(size, -1)[0].tolist())
        with reported():
            found = self.structure.flatten_up_to(self._function(rng, theta))
            outputs = map(_stacked, found)
            return [_checked(x, s, size).reshape(batch + s.shape) for x, s in zip(outputs, specs)]


def examples_of(like: Data) -> tuple[list[np.ndarray], Any]:
    """A data set's arrays, and its structure."""
    leaves, structure = jax.tree.flatten(like, is_leaf=lambda x: isinstance(x, list))
    examples = [np.asarray(leaf) for leaf in leaves]
    if not examples or any(x.dtype.kind not in "biufc" for x in examples):
        raise TypeError(f"like must be a data set of numbers, not {like!r}")
    return examples, structure


@contextlib.contextmanager
def reported() -> Iterator[None]:
    """Keep a callback's exception for `original_errors`."""
    try:
        yield
    except BaseException as error:
        if isinstance(error, ValueError) and _RAGGED.search(str(error)):
            error.add_note(f"The data sets of one batch must have one shape. {PADDING}.")
        _failures[:] = [error]
        raise


def _stacked(output: object) -> np.ndarray:
    rows = isinstance(output, list | tuple) or getattr(output, "dtype", None) == np.dtype(object)
    if rows and len(shapes := {np.shape(row) for row in cast(Iterable[ArrayLike], output)}) > 1:
        raise ValueError(
            f"the NumPy simulator returned data sets of different lengths, {sorted(shapes)[:3]}. "
            f"{PADDING}"
        )
    return np.asarray(output)


def _checked(output: np.ndarray, spec: jax.ShapeDtypeStruct, size: int) -> np.ndarray:
    if output.shape != (size, *spec.shape):
        raise ValueError(
            f"the NumPy simulator returned shape {output.shape} for a batch of {size}; "
            f"by `like` it should be {(size, *spec.shape)}. If its length varies: {PADDING}"
        )
    return to_dtype(output, spec.dtype)


def to_dtype(output: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Cast data sets, which lie along the first axis."""
    if not _doubts and (lost := lost_spread("the simulator's data", output, dtype)):
        _doubts.append(lost)
    with np.errstate(over="ignore", invalid="ignore"):
        cast = output.astype(dtype)
    if dtype.kind != "f" and not np.array_equal(cast, output):
        raise TypeError(
            f"the simulator returned values that {dtype} cannot hold; give `like` as floats"
        )
    return cast


@contextlib.contextmanager
def original_errors(doubt: Callable[[str], None] = warn) -> Iterator[None]:
    """Raise a NumPy simulator's own exception in place of JAX's report of it.

    Any warning about its output goes to `doubt`.
    """
    _failures.clear()
    _doubts.clear()
    try:
        yield
    except Exception:
        if _failures:
            # JAX keeps its latest callback's outcome, and would report this one again at exit.
            jax.jit(lambda x: jax.pure_callback(np.asarray, x, x))(np.int32(0)).block_until_ready()
            raise _failures.pop() from None
        raise
    if _doubts:
        doubt(_doubts.pop())
