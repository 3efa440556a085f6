"""All that follows the clock or a signal: the time limit, Ctrl-C and the length of a chunk.

Ctrl-C cannot stop a compiled loop, so work goes to the device in chunks of about 0.2 s. Their
length never changes a result.
"""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Hashable, Iterator

from jaxabc.engine import devices as parallel
from jaxabc.errors import as_positive
from jaxabc.reasons import Halt, Stop

CHUNK_SECONDS = 0.2
MAX_GROWTH = 16  # from one chunk to the next, since a short one is a poor guide
MAX_CHUNK = 2**30  # simulations, which a call counts in 32 bits


class Clock:
    def __init__(self, max_seconds: float | None) -> None:
        self._seconds = math.inf if max_seconds is None else as_positive("max_seconds", max_seconds)
        self._deadline = time.monotonic() + self._seconds
        self._devices: parallel.Devices = ()
        self._interrupted, self._chunks = False, dict[Hashable, int]()

    @property
    def left(self) -> float:
        return self._deadline - time.monotonic()

    @property
    def too_late(self) -> Halt:
        return Halt(Stop.MAX_SECONDS.because(f"the wall time of {self._seconds:g} s ran out"))

    def chunk(self, kind: Hashable) -> int:
        """The simulations to ask of one call of that kind."""
        return self._chunks.get(kind, 1)

    def pace(self, kind: Hashable, simulations: int, started: float) -> None:
        """Size the next chunk from how long these simulations just took."""
        if simulations:
            rate = simulations / max(time.monotonic() - started, 1e-6)
            most = min(MAX_GROWTH * max(self.chunk(kind), simulations), MAX_CHUNK)
            chunk = int(max(1, min(rate * CHUNK_SECONDS, most)))
            self._chunks[kind] = -parallel.agree(self._devices, -chunk)[0]

    def poll(self) -> None:
        """End the work if its time is up or Ctrl-C was pressed, in every process alike."""
        late, interrupted = parallel.agree(self._devices, self.left < 0, self._interrupted)
        if interrupted:
            raise KeyboardInterrupt
        if late:
            raise self.too_late

    @contextlib.contextmanager
    def running_on(self, devices: parallel.Devices) -> Iterator[None]:
        """Across processes Ctrl-C waits for a poll, since one that left would strand the others."""
        self._devices = devices
        with contextlib.ExitStack() as stack:
            main = threading.current_thread() is threading.main_thread()
            if main and parallel.spans_processes(devices):
                old = signal.signal(signal.SIGINT, lambda *_: setattr(self, "_interrupted", True))
                stack.callback(signal.signal, signal.SIGINT, old)
            yield
