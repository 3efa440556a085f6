"""Long work on the host: in blocks of one shape, and with a way to stop it."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import overload

import jax
import numpy as np

_poll: ContextVar[Callable[[], None] | None] = ContextVar("poll", default=None)


@contextlib.contextmanager
def polling(poll: Callable[[], None] | None) -> Iterator[None]:
    """Have `heartbeat` call `poll`, which ends the work by raising."""
    token = _poll.set(poll)
    try:
        yield
    finally:
        _poll.reset(token)


def heartbeat() -> None:
    """Every long loop on the host calls this, so that a run's time limit binds it."""
    if poll := _poll.get():
        poll()


@overload
def in_blocks(
    function: Callable[..., jax.Array], size: int, *columns: np.ndarray
) -> np.ndarray: ...
@overload
def in_blocks(
    function: Callable[..., tuple[jax.Array, ...]], size: int, *columns: np.ndarray
) -> tuple[np.ndarray, ...]: ...
def in_blocks(function: Callable[..., object], size: int, *columns: np.ndarray) -> object:
    """Apply `function` to `size` rows at a time, padding the last block with repeats."""
    count, parts = len(columns[0]), []
    for start in range(0, max(count, 1), size):
        if start:
            heartbeat()
        block = (np.resize(x[start : start + size], (size, *x.shape[1:])) for x in columns)
        parts.append(jax.device_get(function(*block)))
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)


def on_host(
    function: Callable[..., np.ndarray], *columns: np.ndarray, size: int = 512
) -> np.ndarray:
    """A NumPy function, applied to pieces that fit in the processor's cache."""
    parts = []
    for start in range(0, len(columns[0]), size):
        if start and not start % (16 * size):
            heartbeat()
        parts.append(function(*(x[start : start + size] for x in columns)))
    return np.concatenate(parts)
