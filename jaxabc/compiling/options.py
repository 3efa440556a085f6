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


@functools.cache
def _may_set(name: str, value: int) -> bool:
    """Whether this version of XLA knows the option, and the user has left it alone."""
    if name in os.getenv("XLA_FLAGS", ""):
        return False
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile({name: cast(bool, value)})
    except (jax.errors.JaxRuntimeError, ValueError, AttributeError):
        return False
    return True


def options_for(device: jax.Device, *, small: bool) -> dict[str, int] | None:
    """`small` says that compiling is likely to take longer than running."""
    wanted = [_WIDE, _QUICK][: 1 + small] if device.platform == "cpu" else []
    return {name: value for name, value in wanted if _may_set(name, value)} or None


def for_host(function: Callable[..., R]) -> Callable[..., R]:
    """Jit a small program that only the host calls, never a trace."""
    return jax.jit(function, compiler_options=options_for(jax.local_devices()[0], small=True))
