"""The compiled programs that all models share, of which the least recently used are dropped."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar, cast

import jax
from jax.extend.core import jaxpr_as_fun

from jaxabc.compiling.staging import Reader, Staged, stage
from jaxabc.numerics.options import FULL, quick_jit
from jaxabc.numerics.platforms import default_device, tuning

R = TypeVar("R")
# A run needs about ten. Each takes some hundred of the 65,530 memory maps that Linux allows.
MAX_PROGRAMS = 128

_programs = collections.OrderedDict[Hashable, Callable[..., object]]()
_lock = threading.Lock()


def signature(arguments: object) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)


class Shared(Generic[R]):
    """A jitted function. `name` must determine all that it does apart from its arguments."""

    def __init__(self, name: Hashable, build: Callable[[], Callable[..., R]]) -> None:
        self._name, self._build = (name, default_device(), tuning()), build

    def __call__(self, *arguments: object) -> R:
        key = self._name, signature(arguments)
        with _lock:
            _programs[key] = found = _programs.pop(key, None) or self._build()
            if len(_programs) > MAX_PROGRAMS:
                _programs.popitem(last=False)
        return cast(R, found(*arguments))


def shared(function: Callable[..., R], reader: Reader = jaxpr_as_fun) -> Callable[..., R]:
    """As `jax.jit`, but functions that differ only in their constants share a compilation.

    `reader` is as in `Staged.run`.
    """
    traces: dict[Hashable, Staged] = {}

    def build() -> Callable[..., R]:
        def run(own: Staged, *arguments: object) -> R:
            return cast(R, own.run(reader, *arguments))

        run.__name__ = run.__qualname__ = getattr(function, "__name__", "run")
        return quick_jit(run, level=FULL)

    def call(*arguments: object) -> R:
        if (key := signature(arguments)) not in traces:
            traces[key] = stage(function, *arguments)
        return Shared(("staged", reader), build)(traces[key], *arguments)

    return call


def forget() -> None:
    with _lock:
        _programs.clear()
