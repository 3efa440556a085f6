"""What XLA is asked for when it compiles."""

import functools
import os
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax._src.core import trace_state_clean  # JAX has no public way to ask this

from jaxabc.numerics.arrays import is_traced
from jaxabc.numerics.platforms import default_device

P = ParamSpec("P")
R = TypeVar("R")
Options = dict[str, int | str]
# Where a processor has 512-bit vectors, XLA leaves them unused unless it is asked.
_WIDE = ("xla_cpu_prefer_vector_width", 512)
# In JAX 0.10.2, sums that XLA hands to YNNPACK can be silently wrong, as are the squared norms of
# more than 2¹⁵ products with a matrix. So that library gets the products alone.
_OWN_SUMS = ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")
# The older code generator compiles in two thirds of the time, and is as fast on small programs.
_QUICK = ("xla_cpu_use_fusion_emitters", False)
# Splitting a small program for several compiler threads adds a fifth to the work.
_WHOLE = ("xla_cpu_parallel_codegen_split_count", 1)
# Without LLVM's expensive passes, a network compiles a sixth sooner and runs as fast.
_PLAIN = ("xla_llvm_disable_expensive_passes", True)
# Unoptimised, a program compiles in a fifth of the time, and its loops take five times as long.
# That suits one that runs a few times on small arrays, or that mostly calls LAPACK.
_LEVEL, FULL, UNOPTIMISED = "xla_backend_optimization_level", 3, 0
# For an A100, XLA finds no Triton tiling for a product in a DeepSet's training step, and fails.
# With this option cuBLAS takes the products, as it does on older cards.
_NO_TRITON = ("xla_gpu_enable_triton_gemm", False)


@functools.cache
def _known(*options: tuple[str, int | str]) -> Options:
    """Those that this version of XLA knows, and that the user has left alone."""
    free = {name: value for name, value in options if name not in os.getenv("XLA_FLAGS", "")}
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(cast(dict[str, str | bool], free))
    except (jax.errors.JaxRuntimeError, ValueError, AttributeError):
        others = options if len(options) > 1 else ()
        return {name: value for option in others for name, value in _known(option).items()}
    return free


def options_for(device: jax.Device, *, small: bool, level: int = FULL) -> Options | None:
    """`small` says that compiling is likely to take longer than running."""
    if device.platform == "gpu" and small:
        return _known(_NO_TRITON) or None
    if device.platform != "cpu":
        return None
    known, always = _known(_WIDE, _OWN_SUMS, _QUICK, _WHOLE), dict([_WIDE, _OWN_SUMS])
    chosen = {name: value for name, value in known.items() if small or name in always}
    chosen |= _known(_PLAIN) if level < 2 else {}
    return chosen | (_known((_LEVEL, level)) if level < FULL else {}) or None


def quick_jit(
    function: Callable[..., R],
    static_argnums: int | tuple[int, ...] = (),
    donate_argnums: int | tuple[int, ...] = (),
    level: int = 1,
) -> Callable[..., R]:
    """As `jax.jit`, with the options for a small program. It starts no backend until called.

    `level` is how hard a CPU's compiler optimises. At 1 a network compiles in two thirds of the
    time that it takes at XLA's own 3, and runs as fast.
    """

    @functools.cache
    def program(device: jax.Device | None) -> Callable[..., R]:
        return jax.jit(
            function,
            static_argnums=static_argnums,
            donate_argnums=donate_argnums,
            compiler_options=device and options_for(device, small=True, level=level),
        )

    @functools.wraps(function)
    def call(*arguments: object) -> R:
        # Only the outermost program may have options.
        outermost = trace_state_clean() and not is_traced(arguments)
        return program(default_device() if outermost else None)(*arguments)

    return call


def with_usual_promotion(function: Callable[P, R]) -> Callable[P, R]:
    """The function under JAX's default promotion rules, which the package is written for."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return call


def exact_products(function: Callable[P, R]) -> Callable[P, R]:
    """The function at full precision, where a GPU would multiply matrices with ten bits."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return call
