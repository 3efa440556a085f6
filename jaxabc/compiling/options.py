"""What XLA is asked for when it compiles for a CPU."""

import functools
import os
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import numpy as np

R = TypeVar("R")
# Where a processor has 512-bit vectors, XLA leaves them unused unless it is asked.
_WIDE = ("xla_cpu_prefer_vector_width", 512)
# The older code generator compiles in two thirds of the time, and is as fast on small programs.
_QUICK = ("xla_cpu_use_fusion_emitters", False)
# Splitting a small program for several compiler threads adds a fifth to the work.
_WHOLE = ("xla_cpu_parallel_codegen_split_count", 1)


@functools.cache
def _known(*options: tuple[str, int]) -> dict[str, int]:
    """Those that this version of XLA knows, and that the user has left alone."""
    free = {name: value for name, value in options if name not in os.getenv("XLA_FLAGS", "")}
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(cast(dict[str, str | bool], free))
    except (jax.errors.JaxRuntimeError, ValueError, AttributeError):
        others = options if len(options) > 1 else ()
        return {name: value for option in others for name, value in _known(option).items()}
    return free


def options_for(device: jax.Device, *, small: bool) -> dict[str, int] | None:
    """`small` says that compiling is likely to take longer than running."""
    known = _known(_WIDE, _QUICK, _WHOLE) if device.platform == "cpu" else {}
    return {name: value for name, value in known.items() if small or name == _WIDE[0]} or None


def for_host(function: Callable[..., R]) -> Callable[..., R]:
    """Jit a small program that only the host calls, never a trace."""
    return jax.jit(function, compiler_options=options_for(jax.local_devices()[0], small=True))
