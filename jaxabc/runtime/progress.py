"""Progress: a bar in terminals and notebooks, and a line a stage in logs."""

import contextlib
import os
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Protocol

REDRAW_SECONDS = 0.1
LOG_SECONDS = 60.0  # a long stage still shows that it is alive


class Show(Protocol):
    def __call__(self, label: str, fraction: float, detail: str = "") -> None: ...


def silent(label: str, fraction: float, detail: str = "") -> None:
    """Stands in for `show` when there is no bar."""


class _Log:
    def __init__(self) -> None:
        self._started = self._written = time.perf_counter()
        self._label, self._pending = "", ""

    def show(self, label: str, fraction: float, detail: str) -> None:
        if label != self._label:
            self.close(True)
        now = time.perf_counter()
        parts = f"{label} {fraction:.0%}", f"{now - self._started:.1f} s", detail
        self._label, self._pending = label, ", ".join(filter(None, parts)) + "\n"
        if now > self._written + LOG_SECONDS:
            self.close(True)

    def close(self, normally: bool) -> None:
        line, self._pending, self._written = self._pending, "", time.perf_counter()
        if line and sys.stderr is sys.__stderr__ and sys.stderr:
            # Text left in the buffer of a closed pipe would fail the process when it exits.
            os.write(sys.stderr.fileno(), line.encode(errors="replace"))
        elif line:
            print(line, end="", file=sys.stderr, flush=True)


class _Bar:
    def __init__(self) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
            from tqdm.auto import tqdm  # noqa: PLC0415
        self._bar = tqdm(total=1, bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}")
        self._label, self._drawn = "", 0.0

    def show(self, label: str, fraction: float, detail: str) -> None:
        bar, now = self._bar, time.perf_counter()
        bar.n = fraction
        bar.set_description_str(label, refresh=False)
        bar.set_postfix_str(detail, refresh=False)
        # tqdm's own pacing waits for the count to grow, and ours starts again at each stage.
        if label != self._label or now > self._drawn + REDRAW_SECONDS:
            self._label, self._drawn = label, now
            bar.refresh(nolock=True)

    def close(self, normally: bool) -> None:
        if normally:
            self._bar.n = 1  # a notebook paints an unfinished bar red
        self._bar.close()


@contextlib.contextmanager
def progress_bar(enabled: bool, device: str = "") -> Iterator[Show]:
    """Output that cannot be written is dropped, and never ends a run."""
    display: _Bar | _Log | None = None
    if enabled and sys.stderr is not None:
        with contextlib.suppress(OSError, ValueError):
            in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab"))
            display = _Bar() if in_notebook or sys.stderr.isatty() else _Log()
    if display is None:
        yield silent
        return

    def show(label: str, fraction: float, detail: str = "") -> None:
        with contextlib.suppress(OSError, ValueError):
            notes = ", ".join(filter(None, [detail, device and f"on {device}"]))
            display.show(label, min(fraction, 1), notes)

    normally = False
    try:
        yield show
        normally = True
    finally:
        with contextlib.suppress(OSError, ValueError):
            display.close(normally)
