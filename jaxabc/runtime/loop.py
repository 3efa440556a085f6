"""The one host loop. It owns budgets, Ctrl-C, running out of memory, progress and checkpoints.

A sampler never changes a state. It returns the next one, so whatever ends a run finds the latest
state whole, and a step that failed can be repeated.
"""

import collections
import contextlib
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

from jaxabc.engine import devices as parallel
from jaxabc.engine import hardware
from jaxabc.engine.cost import mention_slow_draws
from jaxabc.errors import collected_warnings, warn
from jaxabc.model.callback import original_errors
from jaxabc.numerics.blocks import polling
from jaxabc.reasons import INTERRUPTED, RUNNING, Halt, Reason, fail
from jaxabc.result import Result
from jaxabc.runtime.checkpoint import Checkpoint
from jaxabc.runtime.clock import Clock
from jaxabc.runtime.driver import Driver, on_device
from jaxabc.runtime.progress import Show, progress_bar
from jaxabc.runtime.steps import Call, Host, OutOfMemory, Spent, Step

S = TypeVar("S")
T = TypeVar("T")
# It runs the calls of several runs at once, given how often memory has run out.
Server: TypeAlias = Callable[[Sequence[Call], int], Sequence[object]]


class Sampler(ABC, Generic[S, T]):
    """A method, as a first state of type S, a step, and the result of type T that a state gives."""

    driver: Driver
    budget: float = math.inf

    @abstractmethod
    def init(self) -> S: ...

    @abstractmethod
    def step(self, state: S, host: Host) -> Step[S] | Call[S]:
        """One decision, or one chunk of work. It may raise `Halt` to end the run early."""

    @abstractmethod
    def result(self, state: S, spent: Spent, reason: str) -> T | None:
        """None while there is no complete one."""

    @abstractmethod
    def extent(self, state: S) -> str:
        """What a run that ends early returns, in words."""

    def pack(self, state: S) -> Mapping[str, object] | None:
        """The state in its form of `storage.schema`, or None while nothing is worth keeping."""
        return None

    def unpack(self, stored: Any) -> S:  # each sampler reads its own form
        """The inverse of `pack`. It raises `Mismatch` if this run cannot go on from there."""
        raise NotImplementedError

    def fell_short(self, reason: Reason) -> bool:
        """Whether an end that `step` gave is short of what was asked."""
        return False

    def unfinished(self, state: S) -> str:
        """Added to the reason for a halt."""
        return ""

    def finish(self, state: S, result: T, early: bool) -> None:
        """Warn of whatever makes the result doubtful."""


class Run(Generic[S, T]):
    """A sampler under way. An error ends it, and is raised by `outcome`."""

    def __init__(
        self, sampler: Sampler[S, T], saved: Checkpoint | None, warnings: list[str] | None = None
    ) -> None:
        """If `warnings` is given, they are added to it in place of being given."""
        self.sampler, self.saved, self.warnings = sampler, saved, warnings
        resumed = saved.resume(sampler.unpack) if saved else None
        self._latest = resumed or (sampler.init(), Spent())  # one name, which Ctrl-C cannot split
        self.call: Call[S] | None = None
        self.reason: Reason | None = None
        self._early, self._session = True, contextlib.ExitStack()
        self._error: BaseException | None = None
        self._doubts = collections.deque[str](maxlen=1)  # of a simulator on the host

    @property
    def spent(self) -> Spent:
        return self._latest[1]

    def begin(self) -> None:
        if external := self.sampler.driver.problem.external:
            self._session.enter_context(external.session())

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """Whatever ends this run leaves any others going."""
        with collected_warnings(self.warnings):
            try:
                with original_errors(self._doubts.append):
                    yield
            except OutOfMemory:
                raise
            except Halt as halt:
                more = self.sampler.unfinished(self._latest[0])
                self.end(Reason(halt.reason + more, halt.reason.code))
            except Exception as error:
                self.fail(error)

    def fail(self, error: BaseException) -> None:
        self._error = error
        self.end(RUNNING)

    def step(self, clock: Clock, halvings: int, show: Show) -> None:
        (state, spent), sampler = self._latest, self.sampler
        clock.poll()
        host = Host(spent, sampler.budget - spent.simulations, clock.chunk, halvings, show)
        if isinstance(found := sampler.step(state, host), Call):
            self.call = found
        else:
            self.take(found)

    def take(self, step: Step[S]) -> None:
        spent = Spent(self.spent.simulations + step.simulations, self.spent.invalid + step.invalid)
        self._latest, self.call = (step.state, spent), None
        if step.end:
            self._early = self.sampler.fell_short(step.end)
            self.end(step.end)
        else:
            self._save(RUNNING, now=False)

    def end(self, reason: Reason) -> None:
        self.reason, self.call = reason, None
        with self._session, collected_warnings(self.warnings):
            self._save(reason, now=True)

    def _save(self, reason: Reason, *, now: bool) -> None:
        (state, spent), sampler = self._latest, self.sampler

        def snapshot() -> tuple[Result | None, Mapping[str, object]] | None:
            if (packed := sampler.pack(state)) is None:
                return None
            result = sampler.result(state, spent, str(reason))
            return result if isinstance(result, Result) else None, packed

        # A run on a table alone has a state worth keeping, though it simulates nothing.
        if self.saved and (spent.simulations or (now and not sampler.budget)):
            with polling(None):
                self.saved.save(snapshot, spent, now=now)

    def outcome(self) -> T:
        """The result of a run that has ended, with its warnings."""
        (state, spent), sampler = self._latest, self.sampler
        assert self.reason is not None
        if self._error:
            raise self._error
        with collected_warnings(self.warnings), polling(None):
            if (result := sampler.result(state, spent, str(self.reason))) is None:
                raise fail(self.reason)
            for doubt in self._doubts:
                warn(doubt)
            mention_slow_draws(sampler.driver.problem.cost, spent.simulations)
            if self._early:
                warn(f"stopped early, on {self.reason}. Returning {sampler.extent(state)}")
            if spent.invalid:
                warn(
                    f"{spent.invalid:,} of {spent.simulations:,} simulations gave NaN or infinity "
                    "and were rejected, as if they had fallen far from the data"
                )
            sampler.finish(state, result, self._early)
        return result


def drive(
    runs: Sequence[Run],
    clock: Clock,
    show: Show,
    company: int = 1,
    serve: Server | None = None,
    on_end: Callable[[Run], None] = lambda run: None,
) -> bool:
    """Step the runs until all have ended, `company` at a time. Returns False after Ctrl-C."""
    waiting, active, halvings = collections.deque(runs), list[Run](), 0
    driver, reason = runs[0].sampler.driver, RUNNING
    try:
        with clock.running_on(driver.devices), polling(clock.poll):
            while waiting or active:  # each sampler has a bound on its steps
                while waiting and len(active) < company:
                    active.append(waiting.popleft())
                    active[-1].begin()
                try:
                    if deciding := [run for run in active if run.call is None]:
                        for run in deciding:
                            with run.guarded():
                                run.step(clock, halvings, show)
                    else:
                        _make_calls(active, clock, serve, halvings)
                except OutOfMemory as error:
                    halvings = _halved(driver, halvings, active, error)
                    for run in active:
                        run.call = None
                for run in [run for run in active if run.reason]:
                    active.remove(run)
                    on_end(run)
    except KeyboardInterrupt:
        reason = INTERRUPTED
    finally:
        for run in active:
            run.end(run.reason or reason)
    for run in active:
        on_end(run)
    return reason is RUNNING


def _make_calls(runs: Sequence[Run], clock: Clock, serve: Server | None, halvings: int) -> None:
    calls, started = [run.call for run in runs if run.call], time.monotonic()
    results, most = serve(calls, halvings) if serve else (), 0
    for index, (run, call) in enumerate(zip(runs, calls)):
        with run.guarded():
            program = call.engine.program(call.function, call.engine, *call.static)
            result = results[index] if serve else on_device(call.engine, program, *call.arguments)
            step = call.then(result)
            most = max(most, step.simulations)
            if index == len(runs) - 1:
                clock.pace(call.kind, most, started)
            run.take(step)


def _halved(driver: Driver, halvings: int, active: Sequence[Run], error: OutOfMemory) -> int:
    """Runs that cannot do with less fail, and those that are waiting begin at the full size."""
    devices = driver.devices
    if driver.engine.batch_size >> halvings + 1 < len(devices) or parallel.spans_processes(devices):
        for run in active:
            if not run.reason:
                run.fail(error.__cause__ or error)
        return 0
    warn("the device ran out of memory; going on with half as much at a time")
    return halvings + 1


def run(
    sampler: Sampler[S, T], saved: Checkpoint | None, *, max_seconds: float | None, progress: bool
) -> T:
    """Run one sampler to its end, from its checkpoint if that exists."""
    clock, devices, alone = Clock(max_seconds), sampler.driver.devices, Run(sampler, saved)
    with (
        saved.locked() if saved else contextlib.nullcontext(),
        progress_bar(progress and parallel.is_leader(devices), hardware.describe(devices)) as show,
    ):
        drive([alone], clock, show)
    if alone.reason is None:
        raise KeyboardInterrupt
    return alone.outcome()
