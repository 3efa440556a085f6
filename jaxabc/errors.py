"""The package's error and warning, and checks of plain arguments."""

import contextlib
import contextvars
import importlib
import math
import numbers
import sys
import warnings
from collections.abc import Iterator
from types import FrameType, ModuleType

import numpy as np

X64_HINT = 'rescale it, or call jax.config.update("jax_enable_x64", True) at start-up'
PADDING = (
    "Pad the output to its greatest length n, and mark the real entries with a mask such as "
    "arange(n) < count. Pad with zeros, since NaN marks a failed simulation; pad the observed data "
    "alike, and have the summary use the mask"
)


class SamplingError(RuntimeError):
    """A run ended with nothing to return.

    Its message names the stop that ended the run, and what to change.

    Example:
        >>> try:
        ...     jaxabc.rejection(0, model, 50.0, epsilon=0.1, num_simulations=1000)
        ... except jaxabc.SamplingError as error:
        ...     print(str(error).split(";")[0])
        none of 1,000 simulations came within 0.1
    """

    _code: str | None = None  # the stop that ended it


class JaxabcWarning(UserWarning):
    """Something in the input or the run limits how far a result can be trusted.

    To make every such doubt an error, use Python's own filter.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=jaxabc.JaxabcWarning):
        ...     jaxabc.prc(0, model, 2.0)
        Traceback (most recent call last):
        jaxabc.errors.JaxabcWarning: PRC is biased: ...
    """


_collecting = contextvars.ContextVar[list[str] | None]("collecting", default=None)


@contextlib.contextmanager
def collected_warnings(messages: list[str] | None) -> Iterator[list[str]]:
    """Inside it, the package's warnings are added to the list, if any, and not given."""
    token = _collecting.set(_collecting.get() if messages is None else messages)
    try:
        yield [] if messages is None else messages
    finally:
        _collecting.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    if (kept := _collecting.get()) is not None:
        kept.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxabc", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxabcWarning, stacklevel=level)


def as_number(name: str, value: object) -> float:
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if math.isnan(value):
        raise ValueError(f"{name} must be a number, not NaN")
    return float(value)


def as_count(name: str, value: object, minimum: int = 1) -> int:
    """A whole number; floats such as 1e6 are welcome."""
    number = as_number(name, value)
    if not number.is_integer() or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value) if isinstance(value, numbers.Integral) else int(number)


def as_tolerance(name: str, value: object) -> float:
    number = as_number(name, value)
    if number < 0:
        raise ValueError(f"{name} must not be negative, got {value!r}")
    return number


def as_positive(name: str, value: object) -> float:
    number = as_number(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}")
    return number


def as_fraction(name: str, value: object, *, allow_one: bool = False) -> float:
    number = as_number(name, value)
    if not (0 < number < 1 or (allow_one and number == 1)):
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}")
    return number


def as_choice(name: str, value: object, *choices: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def require(module: str, extra: str | None = None) -> ModuleType:
    """Import a dependency that only some features need, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        checkout = f'pip install ".[{extra}]" in a checkout of jaxabc, or ' * bool(extra)
        raise ImportError(f"this needs {package}: run {checkout}pip install {package}") from error
