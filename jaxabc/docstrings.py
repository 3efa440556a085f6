"""Arguments that several functions share: described once, and shown by `help` for each."""

import inspect
import re
from collections.abc import Callable
from typing import TypeVar

F = TypeVar("F", bound=Callable[..., object])

SHARED = """
    key: A JAX key, or an integer seed. The same key gives the same result.
    model: A `Model`: the prior, the simulator, and how data sets are compared.
    observed: The observed data, like one output of the simulator. NaN marks a missing value.
    max_seconds: A limit on this call's wall time, compilation included.
    batch_size: The most simulations to run at once. Default: from the simulator's cost and the
        device's memory. For a `python_simulator`, the least number of calls to keep under way.
    devices: A number of devices, or a sequence of them. Default: all.
    checkpoint: A file to save to as the run goes, and to resume from if it exists.
    same_model: Resume although the checkpoint's simulations cannot be repeated here, as with a
        chaotic simulator under another version of JAX.
    progress: Whether to show a progress bar.
    parameters: The scalar parameters to show, named as in `"mu"` or `"theta[0]"`. Default: all, or
        the first ones if there are many.
    ax: Matplotlib axes to draw in, one for each panel. Default: those of a new figure.
    shape: The shape of the result. Default: that of the parameters, broadcast together.
    dtype: The type of the result.
"""


def arguments_in(text: str) -> dict[str, str]:
    """The descriptions in an indented list such as `SHARED`, by name."""
    return dict(re.findall(r"^    \**(\w+): (.*(?:\n {8}.*)*)", text, re.MULTILINE))


def _sections(function: Callable[..., object]) -> tuple[str, str, str]:
    """A docstring before its arguments, those, and the rest."""
    head, _, rest = (inspect.getdoc(function) or "").partition("\n\nArgs:\n")
    if not rest:
        head, marker, tail = head.partition("\n\nReturns:")
        return head, "", marker + tail
    own, gap, tail = rest.partition("\n\n")
    return head, own, gap + tail


def with_shared_arguments(*, like: Callable[..., object] | None = None) -> Callable[[F], F]:
    """Complete a docstring's `Args` from those of `like`, and from `SHARED`."""

    def complete(function: F) -> F:
        if function.__doc__:  # python -OO drops it
            head, own, tail = _sections(function)
            known = arguments_in("\n".join([SHARED, _sections(like)[1] if like else "", own]))
            lines = [
                f"    {'**' * (p.kind is p.VAR_KEYWORD)}{name}: {known[name]}"
                for name, p in inspect.signature(function).parameters.items()
            ]
            function.__doc__ = "\n".join([head, "", "Args:", *lines]) + tail
        return function

    return complete
