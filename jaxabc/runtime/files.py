"""Where checkpoints are kept: a file for one run, or one file for all the runs of a sweep."""

import contextlib
import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from jaxabc.errors import warn
from jaxabc.storage import archive
from jaxabc.types import PathLike

# Saves are at least this far apart, and take at most a tenth of the time.
INTERVAL_SECONDS = 2.0
Content: TypeAlias = Mapping[str, object]


class File:
    def __init__(self, path: PathLike) -> None:
        self.path, self._due, self._failed = Path(path).expanduser(), 0.0, False
        if self.path.is_dir():
            raise ValueError(f"checkpoint={path} is a folder; name a file")

    def exists(self) -> bool:
        return self.path.exists()

    def check_writable(self) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            if not os.access(self.path.parent, os.W_OK):
                raise PermissionError("its folder is read-only")
        except OSError as error:
            raise ValueError(f"checkpoint={self.path} cannot be written: {error}") from error

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Refuse a second run at this path, since each would overwrite the other's saves.

        SQLite locks a file alike on every system, and a process that dies gives its lock up.
        """
        target = Path(os.path.realpath(self.path))
        lock = target.with_name(f".{target.name[:200]}.lock")
        with contextlib.ExitStack() as stack:
            try:
                handle = stack.enter_context(contextlib.closing(sqlite3.connect(lock, timeout=0)))
                handle.executescript("PRAGMA journal_mode=OFF; BEGIN EXCLUSIVE")
            except sqlite3.Error as error:  # otherwise this file system has no locks
                if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                    raise ValueError(
                        f"another run is using the checkpoint {self.path}; wait for it to end, or "
                        "choose another path"
                    ) from None
            try:
                yield
            finally:
                stack.close()
                with contextlib.suppress(OSError):
                    lock.unlink()

    def read(self) -> dict[str, Any]:
        return archive.read(self.path)

    def refusal(self, what: str, remedy: str = "") -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} belongs to another run: {what}. It was left untouched; "
            f"repeat the original call, or choose another path{remedy}"
        )

    def _write(self, content: Content) -> None:
        archive.write(self.path, content)

    def write(self, take: Callable[[], Content | None], *, now: bool) -> None:
        """Save if that is due, and there is something to save. A failure does not end the run."""
        started = time.monotonic()
        if (not now and started < self._due) or (content := take()) is None:
            return
        try:
            self._write(content)
        except OSError as error:
            if now:
                warn(
                    f"could not write the checkpoint ({error}), so it lacks the end of this run; "
                    "keep the result with result.save(another_path)"
                )
            elif not self._failed:
                warn(f"could not write the checkpoint ({error}); the run goes on, and will retry")
            self._failed = True
        finished = time.monotonic()
        self._due = finished + max(INTERVAL_SECONDS, 9 * (finished - started))


class _Part(File):
    """One run's part of a sweep's file."""

    def __init__(self, whole: "SweepFile", name: str) -> None:
        super().__init__(whole.path)
        self._whole, self._name = whole, name

    def exists(self) -> bool:
        return self._name in self._whole.runs

    def read(self) -> dict[str, Any]:
        return {"checkpoint": self._whole.runs.get(self._name)}

    def _write(self, content: Content) -> None:
        self._whole.runs[self._name] = content["checkpoint"]
        self._whole.save(now=False)


class SweepFile(File):
    """The checkpoints of a sweep's runs, in one file."""

    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        content = self.read() if self.exists() else {"sweep": {}}
        if "sweep" not in content:
            raise self.refusal("it is not that of a sweep")
        self.check_writable()
        self.runs: dict[str, object] = content["sweep"]

    def part(self, index: int) -> File:
        return _Part(self, str(index))

    def save(self, *, now: bool) -> None:
        if self.runs:
            self.write(lambda: {"sweep": self.runs}, now=now)
