"""Long work on the host: in blocks of one shape, and with a way to stop it."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar, overload

import jax
import jax.experimental
import numpy as np

from jaxabc.numerics.keys import is_x64
from jaxabc.numerics.platforms import tuning
from jaxabc.types import Array

T = TypeVar("T")
R = TypeVar("R")
MAX_THREADS = 4  # more would only wait for the interpreter's lock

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


def in_threads(function: Callable[[T], R], items: Sequence[T], wanted: bool = True) -> list[R]:
    """`function` of each item, on as many cores of a CPU as there are.

    XLA's own threads gain nothing on small programs, whereas two such programs run side by side
    almost as fast as one.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = min(len(items), cores or 1, MAX_THREADS) if wanted and tuning().is_cpu else 1
    if count < 2:
        return [function(item) for item in items]
    # JAX keeps these settings by thread.
    x64, device = is_x64(), getattr(jax.config, "jax_default_device", None)
    precision = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64  # JAX 0.7

    def call(item: T) -> R:
        with precision(x64), jax.default_device(device):
            return function(item)

    pool = ThreadPoolExecutor(count)
    try:
        found = []
        for result in pool.map(call, items):
            found.append(result)
            heartbeat()
        return found
    finally:
        pool.shutdown(cancel_futures=True)


@overload
def in_blocks(
    function: Callable[..., Array], size: int, *columns: np.ndarray, threads: bool = False
) -> np.ndarray: ...
@overload
def in_blocks(
    function: Callable[..., tuple[jax.Array, ...]],
    size: int,
    *columns: np.ndarray,
    threads: bool = False,
) -> tuple[np.ndarray, ...]: ...
def in_blocks(
    function: Callable[..., object], size: int, *columns: np.ndarray, threads: bool = False
) -> object:
    """Apply `function` to `size` rows at a time, padding the last block with repeats."""

    def at(start: int) -> object:
        if start:
            heartbeat()
        block = (np.resize(x[start : start + size], (size, *x.shape[1:])) for x in columns)
        return jax.device_get(function(*block))

    count = len(columns[0])
    parts = [at(0), *in_threads(at, range(size, count, size), threads)]  # the first compiles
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
