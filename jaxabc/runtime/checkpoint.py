"""Saving a run as it goes, and making sure that the same run resumes."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxabc.engine import devices as parallel
from jaxabc.engine.fingerprint import (
    PROBE_ROWS,
    Fingerprint,
    outline,
    probe_of,
    same_outline,
    tracer,
)
from jaxabc.errors import warn
from jaxabc.model.charts import Coordinates
from jaxabc.model.description import listed
from jaxabc.numerics.blocks import polling
from jaxabc.numerics.keys import BATCH_KEYS, Seed, resolution
from jaxabc.result import Result, packing
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.shelves import File
from jaxabc.types import Array, Data, Observed, PathLike, Points, Summaries


def describe(setting: object) -> object:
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
    return describe({"type": type(setting).__name__, **getattr(setting, "__dict__", {})})


def _matches(stored: object, current: object) -> bool:
    """Equal, but for options that did not exist when `stored` was written."""
    if isinstance(stored, dict) and isinstance(current, dict) and "type" in stored:
        return all(_matches(value, current.get(key)) for key, value in stored.items())
    return bool(stored == current)


def stored_run(path: PathLike | File | None) -> dict[str, Any]:
    """Empty for a new file, and for one that `Checkpoint` will report."""
    with contextlib.suppress(OSError, ValueError, KeyError):
        if path is not None:
            return (path if isinstance(path, File) else File(path)).read()["checkpoint"] or {}
    return {}


def coordinates_of(path: PathLike | File | None, usual: Coordinates) -> Coordinates:
    """A run goes on in the coordinates that it began in."""
    return stored_run(path).get("coordinates") or usual


class Checkpoint:
    """A run's saved state, and the tests that it is the same run. `path=None` saves nothing."""

    def __init__(
        self,
        path: PathLike | File | None,
        driver: Driver,
        seed: Seed,
        observed: tuple[Data, Observed],
        settings: Mapping[str, object],
        *,
        same_model: bool,
    ) -> None:
        """`observed` holds the data as `pose` read them, and their summary."""
        self._driver, self._observed, self._same_model = driver, observed[1], same_model
        self.state: dict[str, Any] | None = None
        self._fingerprint: Fingerprint | None = None
        self._probes: list[Sequence[object]] = []
        self.path = None
        if path is None:
            return
        self._file = path if isinstance(path, File) else File(path)
        self.path = self._file.path
        problem, data = driver.problem, observed[0]
        self._data = np.concatenate([np.ravel(x).real for x in jax.tree.leaves(data)], dtype=float)
        driver.watch(self._remember)
        shared: dict[str, object] = {
            "precision": problem.dtype.name,
            "key": [seed.impl, seed.words],
            "data set": listed(problem.description.fields, len(problem.description.fields)),
        }
        if problem.rule is None:
            shared["distance"] = problem.fitted and problem.model.distance
        self._settings = {name: describe(value) for name, value in {**shared, **settings}.items()}
        found = self._file.exists()
        if len(set(map(abs, parallel.agree(driver.devices, found, -found)))) > 1:
            raise ValueError(f"only some machines see {path}; keep it on a shared file system")
        if found:
            self._open(seed)
        elif parallel.is_leader(driver.devices):
            self._file.check_writable()

    def locked(self) -> contextlib.AbstractContextManager[None]:
        writes = self.path and parallel.is_leader(self._driver.devices)
        return self._file.locked() if writes else contextlib.nullcontext()

    def refusal(self, what: str, remedy: str = "") -> ValueError:
        return self._file.refusal(what, remedy)

    def _open(self, seed: Seed) -> None:
        content, problem = self._file.read(), self._driver.problem
        if "sweep" in content:
            raise self.refusal("it is that of a sweep")
        if (run := content.get("checkpoint")) is None:
            raise self.refusal("it is a saved result, without the state to resume from")
        for name, value in run["settings"].items():
            if name in self._settings and not _matches(value, self._settings[name]):
                raise self.refusal(f"its {name} is {value}, not {self._settings.get(name)}")
        if not self._same_data(run["observed"], run.get("data")):
            raise self.refusal("its observed data differ")
        if not same_outline(run["prior"], problem.layout):
            raise self.refusal("its prior differs")
        stored = run["fingerprint"] and Fingerprint(*run["fingerprint"])
        if stored is not None and seed.impl in BATCH_KEYS and run.get("batch_keys"):
            stored = stored._replace(probes=())  # they were drawn a batch at a time
            warn(
                f"the checkpoint's simulations came from {seed.impl} keys, which are wrong in a "
                "simulator with a while_loop, a count or a gamma draw; if it has one, start afresh"
            )
        if stored is not None:
            if stored.changed_prior(problem):
                raise self.refusal("the model's prior or constraint gives other values")
            # Where the same code traced both, another program means that the model was edited.
            if run.get("tracer") == tracer() and not self._same_model:
                for part, then in stored.digests.items():
                    if then and problem.digests[part] not in (then, None):
                        raise self.refusal(
                            f"the model's {part} has been edited",
                            ". If the edit changes no value, pass same_model=True",
                        )
            if not self._same_model and (part := stored.changed_code(problem, run["observed"])):
                raise self.refusal(
                    f"the model's {part} gives other values",
                    ". If it is the same model, and rounds or draws differently on this machine or "
                    "version of JAX, pass same_model=True",
                )
            self._probes = [] if self._same_model else list(stored.probes)
        self.state = run["state"]
        self._driver.ledger.restore((run["spent"], run["invalid"]))

    def _same_data(self, summary: Observed, data: np.ndarray | None) -> bool:
        """Data are compared exactly. The same data may round to another summary."""
        if data is not None:
            return np.array_equal(data, self._data, equal_nan=True)
        # The oldest files hold the summary alone, and one near zero keeps no digit.
        rounding = 8 * resolution() * np.nanmedian(abs(self._data))
        rounding *= self._driver.problem.model.summary is not None
        return summary.shape == self._observed.shape and np.allclose(
            summary, self._observed, rtol=8 * resolution(), atol=rounding, equal_nan=True
        )

    def _remember(self, stream: Array, start: int, z: Points, summaries: Summaries) -> None:
        """The first batch spans the prior, and the latest lies where a change would matter."""
        with polling(None):
            probe = probe_of(self._driver.problem, stream, start, z, summaries, self._observed)
        self._probes[1:] = [probe]

    def _identity(self) -> Fingerprint:
        if self._fingerprint is None:
            problem = self._driver.problem
            z = problem.prior.draw_block(np.random.default_rng(0))[: 4 * PROBE_ROWS]
            self._fingerprint = Fingerprint(problem.digests, z, problem.prior.log_densities(z), ())
        return self._fingerprint._replace(probes=self._probes)

    def save(
        self,
        snapshot: Callable[[], tuple[Result | None, Mapping[str, object]] | None],
        *,
        now: bool = False,
    ) -> None:
        driver, ledger = self._driver, self._driver.ledger
        has_work = ledger.spent or (now and not ledger.budget)
        if self.path and has_work and parallel.is_leader(driver.devices):
            self._file.write(lambda: (taken := snapshot()) and self._content(*taken), now=now)

    def _content(self, result: Result | None, state: Mapping[str, object]) -> Mapping[str, object]:
        driver, ledger = self._driver, self._driver.ledger
        run = {
            "settings": self._settings,
            "observed": self._observed,
            "data": self._data,
            "prior": outline(driver.problem.layout),
            "fingerprint": self._identity(),
            "tracer": tracer(),
            "coordinates": "natural" if driver.problem.prior.level == "natural" else None,
            "spent": ledger.spent,
            "invalid": ledger.invalid,
            "state": state,
        }
        packed = None if result is None else packing.pack(result, result._layout)
        return {"result": packed, "checkpoint": run}
