"""A warning for gradients that the user takes through a simulator, which cannot be checked.

Autodiff misses whatever passes through a comparison, a whole number, a rounding or a callback. The
test errs toward finding a jump: `where(x > 0, x, 0)` has none, but is said to.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, Var

from jaxabc.compiling.jaxprs import Program, inner_programs, opened
from jaxabc.errors import warn

T = TypeVar("T")
FREE, SMOOTH, JUMPS = range(3)  # how a value depends on the input
_FLAT = ("floor", "ceil", "round", "sign", "rem", "stop_gradient", "pure_callback", "io_callback")
_CALLS = ("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "custom_vmap_call")


def _is_real(var: Var) -> bool:
    return jnp.issubdtype(getattr(var.aval, "dtype", bool), jnp.inexact)


def _dependence(program: Program, given: Sequence[int], consts: Sequence[int] = ()) -> list[int]:
    """How each output depends on what is differentiated, given how each input does."""
    jaxpr = opened(program)
    levels = dict(zip(jaxpr.invars, given)) | dict(zip(jaxpr.constvars, consts))

    def read(atom: Var | Literal) -> int:
        return FREE if isinstance(atom, Literal) else levels.get(atom, FREE)

    for eqn in jaxpr.eqns:
        name, inputs, inner = eqn.primitive.name, list(map(read, eqn.invars)), inner_programs(eqn)
        if not (level := max(inputs, default=FREE)):
            continue
        if name in _CALLS and len(inner) == 1 and len(opened(inner[0]).invars) == len(inputs):
            levels.update(zip(eqn.outvars, _dependence(inner[0], inputs)))
            continue
        for body in () if name.startswith("custom_") else inner:  # a stated derivative is trusted
            real = [SMOOTH * _is_real(var) for var in opened(body).invars]
            level = max(level, *_dependence(body, real))
        level = JUMPS if name in _FLAT else level
        # A loop's counter or key is whole without having jumped.
        exempt = bool(inner) and not name.startswith("custom_")
        levels.update({x: level if _is_real(x) or exempt else JUMPS for x in eqn.outvars})
    return list(map(read, jaxpr.outvars))


def traced_constants(program: Program) -> list[jax.Array]:
    return [x for x in getattr(program, "consts", ()) if isinstance(x, jax.core.Tracer)]


@jax.custom_jvp
def _alarm(x: jax.Array) -> jax.Array:
    return x


@_alarm.defjvp
def _sound(given: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    warn(
        "what is being differentiated reaches the data through a count, a comparison or a "
        "callback, so its gradient may be zero or only a part of the truth; smooth that step, or "
        "take differences with the same key"
    )
    return given[0], tangents[0]


def watched(program: Program, result: T) -> T:
    """`result`, which warns if it is differentiated by a constant of `program` across a jump."""
    consts = getattr(program, "consts", ())
    for index, x in enumerate(consts):
        if isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.inexact):
            alone = [SMOOTH * (i == index) for i in range(len(consts))]
            if JUMPS in _dependence(program, [], alone):
                zero = 0 * jnp.nan_to_num(_alarm(x)).real.sum()
                result = jax.tree.map(
                    lambda y, zero=zero: y + zero.astype(y.dtype) if y.dtype.kind == "f" else y,
                    result,
                )
    return result
