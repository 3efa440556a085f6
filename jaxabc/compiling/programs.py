"""The compiled programs that all models share, of which the least recently used are dropped."""

import collections
import contextlib
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar, cast

import jax

from jaxabc.compiling.staging import Staged, stage
from jaxabc.numerics.options import FULL, quick_jit
from jaxabc.numerics.platforms import default_device, tuning

R = TypeVar("R")
# A run needs about ten. Each takes some hundred of the 65,530 memory maps that Linux allows.
MAX_PROGRAMS = 128

_programs = collections.OrderedDict[Hashable, Callable[..., object]]()
_compiling: dict[Hashable, threading.Thread] = {}
_prepared = weakref.WeakSet[Callable[..., object]]()
_lock = threading.Lock()


def signature(arguments: object) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)


class Shared(Generic[R]):
    """A jitted function. `name` must determine all that it does apart from its arguments."""

    def __init__(self, name: Hashable, build: Callable[[], Callable[..., R]]) -> None:
        self._name, self._build = (name, default_device(), tuning()), build

    def suited(self, *arguments: object) -> Callable[..., R]:
        """The program for arguments like these."""
        key = self._name, signature(arguments)
        if thread := _compiling.pop(key, None):
            thread.join()
        with _lock:
            _programs[key] = found = _programs.pop(key, None) or self._build()
            if len(_programs) > MAX_PROGRAMS:
                _programs.popitem(last=False)
        return cast(Callable[..., R], found)

    def __call__(self, *arguments: object) -> R:
        return self.suited(*arguments)(*arguments)

    def shapes(self, *arguments: object) -> R:
        """The shapes of its result for these arguments."""
        return cast(jax.stages.Wrapped, self.suited(*arguments)).trace(*arguments).out_info

    def prepare(self, *arguments: object) -> None:
        """Compile for such arguments on another core, unless that is done."""
        if (key := (self._name, signature(arguments))) in _compiling:
            return
        if (program := self.suited(*arguments)) in _prepared:
            return
        _prepared.add(program)
        lowered = cast(jax.stages.Wrapped, program).lower(*arguments)

        def work() -> None:
            with contextlib.suppress(Exception):  # the call itself will report it
                lowered.compile()

        for name in [name for name, thread in _compiling.items() if not thread.is_alive()]:
            _compiling.pop(name, None)
        _compiling[key] = threading.Thread(target=work, name="jaxabc compiles")
        _compiling[key].start()


def shared(function: Callable[..., R]) -> Callable[..., R]:
    """As `jax.jit`, but functions that differ only in their constants share a compilation."""
    traces: dict[Hashable, Staged] = {}

    def build() -> Callable[..., R]:
        def run(own: Staged, *arguments: object) -> R:
            return cast(R, own(*arguments))

        run.__name__ = run.__qualname__ = getattr(function, "__name__", "run")
        return quick_jit(run, level=FULL)

    def call(*arguments: object) -> R:
        if (key := signature(arguments)) not in traces:
            traces[key] = stage(function, *arguments)
        return Shared("staged", build)(traces[key], *arguments)

    return call


def forget() -> None:
    with _lock:
        _programs.clear()
