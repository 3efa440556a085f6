"""Saving a run as it goes, and making sure that the same run resumes."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxabc.engine import devices as parallel
from jaxabc.engine.fingerprint import (
    PROBE_ROWS,
    Fingerprint,
    Probe,
    outline,
    probe_of,
    same_outline,
    tracer,
)
from jaxabc.errors import warn
from jaxabc.model.charts import Coordinates
from jaxabc.model.description import listed
from jaxabc.numerics.blocks import polling
from jaxabc.numerics.keys import Seed, resolution
from jaxabc.result import Result, packing
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.files import File
from jaxabc.runtime.steps import Spent
from jaxabc.storage import schema
from jaxabc.storage.migrations import COORDINATES
from jaxabc.types import Array, Data, Observed, PathLike, Points, Summaries

S = TypeVar("S")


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
    """Equal in all the options that `stored` has."""
    if isinstance(stored, dict) and isinstance(current, dict) and "type" in stored:
        return all(_matches(value, current.get(key)) for key, value in stored.items())
    return bool(stored == current)


class Mismatch(Exception):
    """A stored state is not one that this run can go on from."""


def choices_of(path: PathLike | File | None) -> schema.Choices:
    """What a stored run chose for itself, and goes on with. Empty for a new or a faulty file."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        if path is not None:
            return (path if isinstance(path, File) else File(path)).read()["checkpoint"]["choices"]
    return {}


def coordinates_of(choices: schema.Choices, usual: Coordinates) -> Coordinates:
    return COORDINATES[choices["coordinates"]] if "coordinates" in choices else usual


class Checkpoint:
    """A run's saved state, and the tests that it is the same run."""

    @staticmethod
    def at(
        path: PathLike | File | None,
        driver: Driver,
        seed: Seed,
        observed: tuple[Data, Observed],
        settings: Mapping[str, object],
        choices: schema.Choices,
        same_model: bool,
    ) -> "Checkpoint | None":
        """`observed` holds the data as `pose` read them, and their summary."""
        if path is None:
            return None
        problem = driver.problem
        shared: dict[str, object] = {
            "precision": problem.dtype.name,
            "key": [seed.impl, seed.words],
            "data set": listed(problem.description.fields, len(problem.description.fields)),
        }
        if problem.rule is None:
            shared["distance"] = problem.fitted and problem.model.distance
        file = path if isinstance(path, File) else File(path)
        return Checkpoint(file, driver, observed, {**shared, **settings}, choices, same_model)

    def __init__(
        self,
        file: File,
        driver: Driver,
        observed: tuple[Data, Observed],
        settings: Mapping[str, object],
        choices: schema.Choices,
        same_model: bool,
    ) -> None:
        self._file, self._problem, (data, self._observed) = file, driver.problem, observed
        self._same_model, self._choices = same_model, choices
        self._settings = {name: describe(value) for name, value in settings.items()}
        self._data = np.concatenate([np.ravel(x).real for x in jax.tree.leaves(data)], dtype=float)
        self._writes = parallel.is_leader(driver.devices)
        self._fingerprint: Fingerprint | None = None
        self._probes: list[Probe] = []
        driver.watcher, found = self._remember, file.exists()
        if len(set(map(abs, parallel.agree(driver.devices, found, -found)))) > 1:
            raise ValueError(f"only some machines see {file.path}; keep it on a shared file system")
        self._stored = self._open() if found else None
        if not found and self._writes:
            file.check_writable()

    def locked(self) -> contextlib.AbstractContextManager[None]:
        return self._file.locked() if self._writes else contextlib.nullcontext()

    def resume(self, unpack: Callable[[Any], S]) -> tuple[S, Spent] | None:
        """The stored state and what it had cost, if the file exists."""
        run, self._stored = self._stored, None
        try:
            return (unpack(run["state"]), Spent(run["spent"], run["invalid"])) if run else None
        except Mismatch as error:
            raise self._file.refusal(str(error)) from None

    def _open(self) -> schema.Checkpoint:
        content, problem, refusal = self._file.read(), self._problem, self._file.refusal
        if "sweep" in content:
            raise refusal("it is that of a sweep")
        if (run := content.get("checkpoint")) is None:
            raise refusal("it is a saved result, without the state to resume from")
        for name, value in run["settings"].items():
            if name in self._settings and not _matches(value, self._settings[name]):
                raise refusal(f"its {name} is {value}, not {self._settings.get(name)}")
        if not self._same_data(run["observed"], run["data"]):
            raise refusal("its observed data differ")
        if not same_outline(run["prior"], problem.layout):
            raise refusal("its prior differs")
        if run["fingerprint"]:
            self._check_model(run, stored := Fingerprint.unpack(run["fingerprint"]))
            self._probes = [] if self._same_model else list(stored.probes)
        if run["doubt"]:
            warn(run["doubt"])
        return run

    def _check_model(self, run: schema.Checkpoint, stored: Fingerprint) -> None:
        problem, refusal = self._problem, self._file.refusal
        if stored.changed_prior(problem):
            raise refusal("the model's prior or constraint gives other values")
        if self._same_model:
            return
        # Where the same code traced both, another program means that the model was edited.
        for part, then in stored.digests.items() if run["tracer"] == tracer() else ():
            if then and problem.digests[part] not in (then, None):
                raise refusal(
                    f"the model's {part} has been edited",
                    ". If the edit changes no value, pass same_model=True",
                )
        if changed := stored.changed_code(problem, run["observed"]):
            raise refusal(
                f"the model's {changed} gives other values",
                ". If it is the same model, and rounds or draws differently on this machine or "
                "version of JAX, pass same_model=True",
            )

    def _same_data(self, summary: Observed, data: np.ndarray | None) -> bool:
        """Data are compared exactly. The same data may round to another summary."""
        if data is not None:
            return np.array_equal(data, self._data, equal_nan=True)
        # A file may hold the summary alone, and one near zero keeps no digit.
        rounding = 8 * resolution() * np.nanmedian(abs(self._data))
        rounding *= self._problem.model.summary is not None
        return summary.shape == self._observed.shape and np.allclose(
            summary, self._observed, rtol=8 * resolution(), atol=rounding, equal_nan=True
        )

    def _remember(self, stream: Array, start: int, z: Points, summaries: Summaries) -> None:
        """The first batch spans the prior, and the latest lies where a change would matter."""
        with polling(None):
            probe = probe_of(self._problem, stream, start, z, summaries, self._observed)
        self._probes[1:] = [probe]

    def _identity(self) -> Fingerprint:
        if self._fingerprint is None:
            problem = self._problem
            z = problem.prior.draw_block(np.random.default_rng(0))[: 4 * PROBE_ROWS]
            self._fingerprint = Fingerprint(problem.digests, z, problem.prior.log_densities(z), ())
        return self._fingerprint._replace(probes=self._probes)

    def save(
        self,
        snapshot: Callable[[], tuple[Result | None, Mapping[str, object]] | None],
        spent: Spent,
        *,
        now: bool,
    ) -> None:
        """Save if that is due. `snapshot` gives the latest result and the packed state, if any."""

        def content() -> Mapping[str, object] | None:
            if (taken := snapshot()) is None:
                return None
            result, state = taken
            run: schema.Checkpoint = {
                "settings": self._settings,
                "choices": self._choices,
                "observed": self._observed,
                "data": self._data,
                "prior": outline(self._problem.layout),
                "fingerprint": self._identity().pack(),
                "tracer": tracer(),
                "doubt": None,
                "spent": spent.simulations,
                "invalid": spent.invalid,
                "state": state,
            }
            return {"result": result and packing.pack(result, result._layout), "checkpoint": run}

        if self._writes:
            self._file.write(content, now=now)
