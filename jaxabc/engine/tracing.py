"""Tracing a user's function, and explaining why that fails."""

import random
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxabc.compiling.jaxprs import ClosedJaxpr
from jaxabc.compiling.staging import traced
from jaxabc.errors import PADDING

_NOT_JAX = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
WRAP = "or wrap it in jaxabc.numpy_simulator or jaxabc.python_simulator"
# How JAX reports a shape, a slice or a count that is not known when it traces.
_VARYING_SHAPE = re.compile(
    "Shapes must be 1D sequences|slice indices must|Slice entries must|boolean indices must be "
    r"concrete|jnp.arange|size argument|__index__|`length` argument|"
    "jnp.repeat|jnp.linspace"
)


class Trace(NamedTuple):
    jaxpr: ClosedJaxpr
    out_info: Any  # the shapes of its result, in the user's containers


def trace(role: str, function: Callable[..., object], *args: object) -> Trace:
    """Trace a user's function, and explain it if that fails."""
    try:
        return Trace(*traced(function, *args))
    except Exception as error:
        if _VARYING_SHAPE.search(str(error)):
            raise TypeError(
                f"the {role} makes an array or a Python loop whose length depends on theta or on a "
                f"draw, but compiled code has fixed shapes. {PADDING}"
            ) from error
        causes = (error, error.__cause__, error.__context__)
        if any(isinstance(e, _NOT_JAX) for e in causes) or "Tracer" in str(error):
            raise TypeError(
                f"the {role} is not a pure JAX function: it calls NumPy on, or branches in Python "
                f"on, a traced value. Use jax.numpy, jnp.where and jax.lax.cond, {WRAP}. "
                f"If that value is a length: {PADDING}"
            ) from error
        error.add_note(f"jaxabc was tracing the {role}. Write it in pure JAX, {WRAP}.")
        raise


def host_randomness() -> object:
    state = np.random.get_state(legacy=False)["state"]
    return random.getstate(), [np.asarray(value).tobytes() for value in state.values()]
