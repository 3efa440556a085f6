"""Saving a run as it goes, and making sure that the same run resumes."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxabc import archive, storage
from jaxabc.engine import devices as parallel
from jaxabc.engine.core import Buffers, Stage
from jaxabc.errors import warn
from jaxabc.keys import Seed
from jaxabc.priors import log_prior
from jaxabc.result import Result
from jaxabc.samplers.driver import Driver, to_host

# Saves are at least this far apart, and take at most a tenth of the time.
INTERVAL_SECONDS = 2.0
PROBE_ROWS = 128
RUNNING = "running: this is the checkpoint of an unfinished run"


def describe(setting: Any) -> Any:
    """A setting as plain data that is the same in every process."""
    if isinstance(setting, dict):
        return {str(key): describe(value) for key, value in setting.items()}
    if isinstance(setting, list | tuple):
        return [describe(value) for value in setting]
    if setting is None or isinstance(setting, str | int | float):
        return setting
    if hasattr(setting, "tolist"):
        return setting.tolist()
    if hasattr(setting, "__qualname__"):
        return "a function"  # its name says nothing; the probe checks what it does
    return {"type": type(setting).__name__, **describe(getattr(setting, "__dict__", {}))}


def _matches(stored: Any, current: Any) -> bool:
    """Equal, but for options that did not exist when `stored` was written."""
    if isinstance(stored, dict) and isinstance(current, dict) and "type" in stored:
        return all(_matches(value, current.get(key)) for key, value in stored.items())
    return bool(stored == current)


class Checkpoint:
    """With `path=None`, it holds nothing and writes nothing."""

    def __init__(
        self, path: Any, driver: Driver, seed: Seed, observed: np.ndarray, **settings: Any
    ) -> None:
        self._driver, self._observed = driver, observed
        self.state: dict[str, Any] | None = None
        self.batch_size: int | None = None
        self._probe: list[np.ndarray] | None = None
        self._due, self._failed = 0.0, False
        self.path = None if path is None else Path(path).expanduser()
        if self.path is None:
            return
        problem = driver.problem
        self._settings = describe(
            {
                "precision": problem.dtype.name,
                "key": [seed.impl, seed.words],
                "distance": problem.fitted and problem.model.distance,
                **settings,
            }
        )
        if self.path.is_dir():
            raise ValueError(f"checkpoint={path} is a folder; name a file")
        found = self.path.exists()
        if len(set(map(abs, parallel.agree(driver.devices, found, -found)))) > 1:
            raise ValueError(f"only some machines see {path}; keep it on a shared file system")
        if found:
            self._open()
        elif parallel.is_leader(driver.devices):
            try:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                if not os.access(self.path.parent, os.W_OK):
                    raise PermissionError("its folder is read-only")
            except OSError as error:
                raise ValueError(f"checkpoint={path} cannot be written: {error}") from error

    def refusal(self, what: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} belongs to another run: {what}. It was left untouched; "
            "repeat the original call, or choose another path"
        )

    def _open(self) -> None:
        assert self.path is not None
        run = archive.read(self.path).get("checkpoint")
        if run is None:
            raise self.refusal("it is a saved result, without the state to resume from")
        for name, value in run["settings"].items():
            if not _matches(value, self._settings.get(name)):
                raise self.refusal(f"its {name} is {value}, not {self._settings.get(name)}")
        if not _close(run["observed"], self._observed, 1e-6):
            raise self.refusal("its observed data differ")
        if run["prior"] != self._outline():
            raise self.refusal("its prior differs")
        self.state, self._probe, self.batch_size = run["state"], run["probe"], run["batch_size"]
        self._driver.spent, self._driver.invalid = run["spent"], run["invalid"]

    def _outline(self) -> Any:
        sites = self._driver.problem.layout.sites
        return describe([[s.name, s.shape, s.kind, s.low, s.high] for s in sites])

    def _fingerprint(self, z: np.ndarray, summaries: np.ndarray) -> list[np.ndarray]:
        problem = self._driver.problem
        z, summaries = z[:PROBE_ROWS], summaries[:PROBE_ROWS]
        columns = summaries[:, :: -(-summaries.shape[1] // 256)]
        distances = problem.measure(problem.neutral, summaries, self._observed)
        return [z, log_prior(problem.model, z), columns, distances]

    def remember(self, seen: Any) -> None:
        """Keep the run's first simulations: they identify code, which a file cannot hold."""
        if self.path is not None and self._probe is None:
            z, summaries = to_host(seen)[2] if isinstance(seen, Buffers) else seen
            self._probe = self._fingerprint(z, summaries)

    def verify(self, stage: Stage) -> None:
        """Repeat the first batch of `stage`, and compare it with the one remembered."""
        if self._probe is None:
            return
        driver = self._driver
        once = driver.engine.compiled(stage, driver.buffers(), np.int32(1), np.int32(1))
        self.compare(*to_host(once)[2])

    def compare(self, z: np.ndarray, summaries: np.ndarray) -> None:
        names = ("prior or constraint", "prior", "simulator or summary", "distance")
        for name, old, new in zip(names, self._probe or (), self._fingerprint(z, summaries)):
            rows = min(len(old), len(new))
            # On other hardware, rounding may flip a rare discrete draw.
            same = [_close(a, b, 1e-4) for a, b in zip(old[:rows], new[:rows])]
            if not rows or np.mean(same) < 0.98:
                raise self.refusal(f"the model's {name} gives other values")

    def save(
        self, snapshot: Callable[[], tuple[Result | None, dict[str, Any]]], *, now: bool = False
    ) -> None:
        driver, started = self._driver, time.monotonic()
        if self.path is None or not parallel.is_leader(driver.devices):
            return
        if not driver.spent or (not now and started < self._due):
            return
        result, state = snapshot()
        run = {
            "settings": self._settings,
            "observed": self._observed,
            "prior": self._outline(),
            "probe": self._probe,
            "batch_size": driver.engine.batch_size,
            "spent": driver.spent,
            "invalid": driver.invalid,
            "state": state,
        }
        packed = None if result is None else storage.pack(result, result._layout)
        try:
            archive.write(self.path, {"result": packed, "checkpoint": run})
        except OSError as error:
            if not self._failed:
                warn(f"could not write the checkpoint ({error}); the run goes on, and will retry")
            self._failed = True
        finished = time.monotonic()
        self._due = finished + max(INTERVAL_SECONDS, 9 * (finished - started))


def _close(a: np.ndarray, b: np.ndarray, rtol: float) -> bool:
    return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=rtol, atol=0, equal_nan=True)
