"""Tracing the user's functions as they are now.

JAX remembers what it traced of a loop's body or a jitted helper, whatever these read. Nothing can
tell whether a global, a module's setting or a file has changed since. So each call of the package
traces in a context of its own, in which JAX remembers nothing, and only the traced structure then
finds a compiled program.
"""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar, cast

import jax

P = ParamSpec("P")
R = TypeVar("R")
_numbers = itertools.count(1)
_current = 0  # one for all threads, so that a run's own threads trace as it does
_held = contextvars.ContextVar("held", default=False)


def renew() -> int:
    """Begin a new context, unless the present one is held. Returns its number."""
    global _current
    if not _held.get():
        _current = next(_numbers)
    return _current


@contextlib.contextmanager
def held() -> Iterator[None]:
    """One new context for many runs, between which none of the user's code can change anything."""
    renew()
    token = _held.set(True)
    try:
        yield
    finally:
        _held.reset(token)


@functools.cache
def _setting() -> Callable[[int], contextlib.AbstractContextManager[object]]:
    return cast(
        Callable[[int], contextlib.AbstractContextManager[object]], jax.make_user_context(0)
    )


def unstale(wanted: bool = True) -> contextlib.AbstractContextManager[object]:
    """The context in which to trace the user's code."""
    return _setting()(_current) if wanted else contextlib.nullcontext()


def afresh(function: Callable[P, R]) -> Callable[P, R]:
    """The function, always traced in that context."""

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with unstale():
            return function(*args, **kwargs)

    return call


def remembered(function: Callable[P, R]) -> Callable[P, R]:
    """A jitted function that runs none of the user's code, so that JAX may keep its trace."""

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with _setting()(0):
            return function(*args, **kwargs)

    return call
