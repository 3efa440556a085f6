"""All that follows the clock or a signal: the time limit, Ctrl-C and the length of a chunk.

Ctrl-C cannot stop a compiled loop, so work goes to the device in chunks of about 0.2 s. Their
length never changes a result.
"""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

from jaxabc.engine import devices as parallel
from jaxabc.errors import as_positive
from jaxabc.reasons import Halt, Stop

CHUNK_SECONDS = 0.2
MAX_GROWTH = 16  # from one chunk to the next, since a short one is a poor guide
MAX_CHUNK = 2**20


class Clock:
    def __init__(self, devices: parallel.Devices, max_seconds: float | None) -> None:
        self._devices = devices
        self._seconds = math.inf if max_seconds is None else as_positive("max_seconds", max_seconds)
        self._deadline = time.monotonic() + self._seconds
        self._interrupted, self._chunk = False, 1

    @property
    def chunk(self) -> int:
        """The units of work, such as batches or steps, to send at once."""
        return self._chunk

    def pace(self, units: int, started: float) -> None:
        """Size the next chunk from how long `units` of work just took."""
        rate = units / max(time.monotonic() - started, 1e-6)
        self._chunk = int(max(1, min(rate * CHUNK_SECONDS, MAX_GROWTH * self._chunk, MAX_CHUNK)))

    def forget_pace(self) -> None:
        """The units of work are about to change."""
        self._chunk = 1

    def poll(self) -> None:
        """Take these decisions, in every process alike."""
        late = int(time.monotonic() > self._deadline)
        late, interrupted, chunk = parallel.agree(
            self._devices, late, self._interrupted, -self._chunk
        )
        self._chunk = -chunk
        if interrupted:
            raise KeyboardInterrupt
        if late:
            raise Halt(Stop.MAX_SECONDS.because(f"the wall time of {self._seconds:g} s ran out"))

    @contextlib.contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """To the next poll: a process that left alone would strand the others in a collective."""
        with contextlib.ExitStack() as stack:
            main = threading.current_thread() is threading.main_thread()
            if main and parallel.spans_processes(self._devices):
                old = signal.signal(signal.SIGINT, lambda *_: setattr(self, "_interrupted", True))
                stack.callback(signal.signal, signal.SIGINT, old)
            yield
