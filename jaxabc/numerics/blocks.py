"""Long work on the host: in blocks of one shape, and with a way to stop it."""

import collections
import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import TypeAlias, TypeVar, overload

import jax
import jax.experimental
import numpy as np

from jaxabc.numerics.keys import is_x64
from jaxabc.numerics.platforms import tuning
from jaxabc.types import Array

T = TypeVar("T")
R = TypeVar("R")
MAX_THREADS = 4  # more would only wait for the interpreter's lock
WAIT_SECONDS = 0.1  # between two heartbeats of a thread that waits for another
Report: TypeAlias = Callable[[float], None]  # is told the share of some work that is done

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


def _num_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MAX_THREADS) if tuning().is_cpu else 1


def _with_settings(function: Callable[[T], R]) -> Callable[[T], R]:
    """`function`, under this thread's precision and device, which JAX keeps by thread."""
    x64, device = is_x64(), getattr(jax.config, "jax_default_device", None)
    precision = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64  # JAX 0.7

    def call(item: T) -> R:
        with precision(x64), jax.default_device(device):
            return function(item)

    return call


@contextlib.contextmanager
def in_background(
    work: Callable[[Report], R], report: Report, wanted: bool = True
) -> Iterator[Callable[[], R]]:
    """Start `work` on another core, if there is one, and yield a function that awaits its result.

    Its progress is reported only during that wait. Leaving the block ends it at its next heartbeat.
    """
    if not wanted or _num_threads() < 2:
        found = work(report)
        yield lambda: found
        return
    left, progress = threading.Event(), collections.deque([0.0], maxlen=1)

    def poll() -> None:
        if left.is_set():
            raise CancelledError

    def result() -> R:
        while wait([future], WAIT_SECONDS).not_done:
            heartbeat()
            report(progress[0])
        return future.result()

    with ThreadPoolExecutor(1, initializer=_poll.set, initargs=(poll,)) as pool:
        try:
            future = pool.submit(_with_settings(work), progress.append)
            yield result
        finally:
            left.set()


def in_threads(function: Callable[[T], R], items: Sequence[T], wanted: bool = True) -> list[R]:
    """`function` of each item, on as many cores of a CPU as there are.

    XLA's own threads gain nothing on small programs, whereas two such programs run side by side
    almost as fast as one.
    """
    count = min(len(items), _num_threads()) if wanted else 1
    if count < 2:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(count)
    try:
        found = []
        for result in pool.map(_with_settings(function), items):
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
