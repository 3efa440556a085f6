"""Why a run ends. Code asks a `Reason` for its `code`; only people read its text."""

from enum import StrEnum, auto

from jaxabc.errors import SamplingError


class Stop(StrEnum):
    """The word that begins a `stop_reason`."""

    # The planned ends
    EPSILON = auto()
    MIN_EPSILON = auto()
    TEMPERATURE = auto()
    NUM_SIMULATIONS = auto()
    NUM_STEPS = auto()
    # Budgets
    MAX_SIMULATIONS = auto()
    MAX_START_SIMULATIONS = auto()
    MAX_GENERATIONS = auto()
    MAX_SECONDS = auto()
    # Stopping rules
    ACCEPTANCE_RATE = auto()
    STALLED = auto()
    KERNEL_SETTLED = auto()
    ESTIMATES_SETTLED = auto()
    STOP = auto()  # a rule of the user's
    # Failures
    ALL_INVALID = auto()
    NO_VALID_PROPOSAL = auto()
    RESOLUTION = auto()
    WEIGHTS = auto()
    # Neither
    INTERRUPTED = auto()
    RUNNING = auto()

    def because(self, explanation: str) -> "Reason":
        return Reason(f"{self}: {explanation}", self)


class Reason(str):
    """Text, since that is what a stopping rule returns and a result holds."""

    code: Stop

    def __new__(cls, text: str, code: Stop = Stop.STOP) -> "Reason":
        reason = super().__new__(cls, text)
        reason.code = code
        return reason


INTERRUPTED = Stop.INTERRUPTED.because("the run was stopped by Ctrl-C")
RUNNING = Stop.RUNNING.because("this is the checkpoint of an unfinished run")


def budget_spent(budget: float) -> Reason:
    return Stop.MAX_SIMULATIONS.because(f"the budget of {budget:,} simulations is spent")


def table_used(count: int) -> Reason:
    return Stop.NUM_SIMULATIONS.because(f"all {count:,} simulations of the table were used")


class Halt(Exception):
    """Ends a run early."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


def all_invalid(how_many: str) -> Halt:
    return Halt(
        Stop.ALL_INVALID.because(
            f"{how_many} gave NaN or infinite summaries or distances; try the simulator, summary "
            "and distance on one prior draw"
        )
    )


def fail(reason: Reason) -> BaseException:
    """What to raise when a run ends with nothing to return."""
    if reason.code is Stop.INTERRUPTED:
        return KeyboardInterrupt()
    error = SamplingError(f"no result, on {reason}")
    error._code = reason.code
    return error
