"""Noticing that something which a function reads has changed since it was traced.

A snapshot follows the function's closure, its defaults and the globals that its code names, down to
numbers and arrays. It spares a model that is reused from being traced again, and nothing more: a
new model is always traced.
"""

import contextlib
import functools
import hashlib
import os
import site
import sys
import sysconfig
import types
import weakref
from collections.abc import Hashable, Iterable, Mapping

import jax
import numpy as np

MAX_OBJECTS = 20_000  # beyond so many, tracing again is as quick as looking
_PLAIN = type(None), bool, int, str, bytes, range, np.dtype, types.EllipsisType
_SKIPPED = ("_cache", "_programs", "__dict__", "__weakref__", "_abc_impl")


@functools.cache
def _libraries() -> tuple[str, ...]:
    package = os.path.dirname(os.path.dirname(__file__))
    places = *site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")
    return *(os.path.join(place, "") for place in (*places, package)), "<frozen"


def _is_library(file: str | None) -> bool:
    """Whether code is installed, or this package's own, and so is not being edited."""
    return file is None or file.startswith(_libraries())


def _is_installed(module: str | None) -> bool:
    found = sys.modules.get(module or "")
    built_in = module in sys.builtin_module_names
    return built_in or (hasattr(found, "__file__") and _is_library(found.__file__))  # type: ignore[union-attr]


class _Same:
    """Equal only for one object, which it keeps alive so that no other takes its address."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other._value is self._value


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*inner)


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[object, Hashable]] = {}

    def of(self, value: object, names: Iterable[str] = ()) -> Hashable:
        """A hashable record of the value. Of a module, only the attributes in `names` count."""
        if isinstance(value, _PLAIN):
            return type(value).__name__, value
        if isinstance(value, float | complex | np.generic):
            return type(value).__name__, repr(value)
        if isinstance(value, types.ModuleType) and _is_installed(value.__name__):
            return value.__name__
        place = id(value) + (hash(tuple(names)) if isinstance(value, types.ModuleType) else 0)
        if place not in self._seen:
            if len(self._seen) > MAX_OBJECTS:
                return object()
            self._seen[place] = value, "a circle"
            self._seen[place] = value, self._inside(value, names)
        return self._seen[place][1]

    def _each(self, named: Mapping[str, object], names: Iterable[str] = ()) -> Hashable:
        return tuple((k, self.of(v, names)) for k, v in list(named.items()) if k not in _SKIPPED)

    def _inside(self, value: object, names: Iterable[str]) -> Hashable:
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            content = hashlib.sha1(value.tobytes(), usedforsecurity=False).digest()
            return value.shape, value.dtype, content
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.ModuleType):
            return self._each({k: vars(value)[k] for k in names if k in vars(value)}, names)
        if isinstance(value, Mapping):
            return tuple((self.of(k), self.of(v, names)) for k, v in value.items())
        if isinstance(value, tuple | list | set | frozenset | np.ndarray):
            return type(value).__name__, *(self.of(x, names) for x in getattr(value, "flat", value))
        if isinstance(value, types.MethodType):
            return self.of(value.__func__), self.of(value.__self__)
        if isinstance(value, functools.partial):
            return self.of(value.func), self.of(value.args), self.of(value.keywords)
        if isinstance(value, property):
            return self.of(value.fget)
        if isinstance(value, type):
            own = [kind for kind in value.__mro__ if not _is_installed(kind.__module__)]
            return value, tuple(self._each(vars(kind)) for kind in own)
        if hasattr(value, "to_numpy") and hasattr(value, "axes"):  # pandas
            return self.of([value.to_numpy(), *map(np.asarray, value.axes)])
        if hasattr(type(value), "runs_on_host"):  # its code is read as it runs
            return _Same(value)
        if callable(value) and hasattr(value, "__wrapped__"):  # as under `jax.jit`
            return self.of(value.__wrapped__)
        if type(value).__module__.split(".")[0] in ("jax", "jaxlib") and not hasattr(value, "fun"):
            return _Same(value)  # its arrays and types never change
        slots = [
            n
            for kind in type(value).__mro__
            for n in np.atleast_1d(vars(kind).get("__slots__", ()))
        ]
        if hasattr(value, "__dict__") or slots:
            fields = {
                **getattr(value, "__dict__", {}),
                **{n: getattr(value, n, None) for n in slots},
            }
            return self.of(type(value)), self._each(fields)
        # What cannot be looked into may have changed, unless it is compiled code.
        return _Same(value) if callable(value) or hasattr(value, "__get__") else object()

    def _function(self, function: types.FunctionType) -> Hashable:
        code, cells = function.__code__, []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # it is not filled yet
                cells.append(cell.cell_contents)
        if _is_library(code.co_filename):
            return _Same(code), self.of(cells)
        names = sorted(_names(code))
        read = {name: function.__globals__[name] for name in names if name in function.__globals__}
        given = [cells, function.__defaults__, function.__kwdefaults__, vars(function)]
        found = _Same(code), self.of(given, names), self._each(read, names)
        _memory.note(function, hash(found))
        return found


def snapshot(value: object) -> Hashable:
    """Equal to an earlier one only if nothing that can be reached from the value has changed."""
    try:
        return _Walk().of(value)
    except RecursionError:
        return object()


class _Memory:
    """JAX remembers what it traced of a loop's body or a jitted helper, whatever these read.

    So the user's code is traced in a context of its own, which changes when any function has.
    """

    def __init__(self) -> None:
        self._hashes = weakref.WeakKeyDictionary[types.FunctionType, int]()
        self._epoch = 1

    def note(self, function: types.FunctionType, found: int) -> None:
        self._epoch += self._hashes.get(function, found) != found
        self._hashes[function] = found

    @functools.cached_property
    def _context(self) -> object:
        return jax.make_user_context(0)

    def context(self) -> contextlib.AbstractContextManager[object]:
        return self._context(self._epoch)  # type: ignore[operator]


_memory = _Memory()
unstale = _memory.context
