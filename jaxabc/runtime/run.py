"""The steps of a run, the same for every sampler: resume, sample, stop, save and report."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from jaxabc.engine import hardware
from jaxabc.errors import warn
from jaxabc.numerics.blocks import polling
from jaxabc.numerics.keys import Seed
from jaxabc.reasons import INTERRUPTED, RUNNING, Halt, Reason, fail
from jaxabc.result import Result
from jaxabc.result.blur import record_blur
from jaxabc.runtime.checkpoint import Checkpoint
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.misfit import warn_of_misfit
from jaxabc.types import Observed

T = TypeVar("T")
MIN_CHAIN_ESS = 60  # for a check of misfit


class Resumable(ABC, Generic[T]):
    """A method supplies the steps. It calls `save` whenever its state is whole."""

    def __init__(self, seed: Seed, driver: Driver, saved: Checkpoint) -> None:
        self.seed, self.driver, self.saved = seed, driver, saved
        self.problem, self.early = driver.problem, True

    @abstractmethod
    def sample(self) -> Reason:
        """Go on to the planned end, and say which it was. The driver may `Halt` this earlier."""

    @abstractmethod
    def result(self, reason: str) -> T | None:
        """The latest complete result, if there is one."""

    @abstractmethod
    def pack(self) -> Mapping[str, object] | None:
        """What `resume` needs; None while nothing is worth keeping."""

    @abstractmethod
    def resume(self, state: dict[str, Any]) -> None: ...

    @abstractmethod
    def extent(self) -> str:
        """What a run that ends early returns, in words."""

    @abstractmethod
    def finish(self, result: T) -> None:
        """Warn of whatever makes the result doubtful."""

    def stored(self, reason: str) -> Result | None:
        """What a checkpoint holds beside the state."""
        return None

    def fell_short(self, reason: Reason) -> bool:
        """Whether an end that `sample` gave is short of what was asked."""
        return False

    def unfinished(self) -> str:
        """Added to the reason for a halt."""
        return ""

    def save(self, reason: Reason | None = None) -> None:
        """When a save is due; at once, given the reason that the run ended."""

        def snapshot() -> tuple[Result | None, Mapping[str, object]] | None:
            state = self.pack()
            return None if state is None else (self.stored(str(reason or RUNNING)), state)

        with polling(None):
            self.saved.save(snapshot, now=reason is not None)

    def run(self) -> T:
        reason = RUNNING
        with self.saved.locked(), self.driver.session():
            self.restore()
            try:
                with polling(self.driver.clock.poll):
                    reason = self.sample()
                self.early = self.fell_short(reason)
            except Halt as halt:
                reason = self.halted(halt)
            except KeyboardInterrupt:
                reason = INTERRUPTED
            finally:
                self.save(reason)
        return self.outcome(reason)

    def restore(self) -> None:
        if self.saved.state is not None:
            self.resume(self.saved.state)

    def halted(self, halt: Halt) -> Reason:
        return Reason(halt.reason + self.unfinished(), halt.reason.code)

    def outcome(self, reason: Reason) -> T:
        if (result := self.result(str(reason))) is None:
            raise fail(reason)
        if self.early:
            warn(f"stopped early, on {reason}. Returning {self.extent()}")
        self.finish(result)
        return result


class Run(Resumable[Result]):
    """A run of a sampler, for some observed data."""

    # What would help if the tolerance has left the posterior too wide. None if there is no such.
    remedy: str | None = "lower the tolerance, or pass the result to jaxabc.adjust"

    def __init__(self, seed: Seed, observed: Observed, driver: Driver, saved: Checkpoint) -> None:
        super().__init__(seed, driver, saved)
        self.observed = observed

    def stored(self, reason: str) -> Result | None:
        return self.result(reason)

    def finish(self, result: Result) -> None:
        result.info["device"] = hardware.describe(self.driver.devices)
        self.check(result)
        if self.remedy:
            record_blur(result, self.remedy)

    def check(self, result: Result) -> None:
        self.driver.ledger.report_invalid()
        self.check_fit(result)

    def check_fit(self, result: Result) -> None:
        # A chain that hardly moved has too few distinct summaries to show what is usual.
        if result.r_hat is None or result.ess >= MIN_CHAIN_ESS:
            warn_of_misfit(self.problem, result.summaries, self.observed)
