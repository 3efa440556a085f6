"""The user's simulator, run with the same bits but faster under `vmap`.

Two things change. On a CPU, JAX compiles its Threefry as a loop that nothing fuses with; here it is
written out where that was measured to pay: inside loops, and in simulators of a few scalar draws.
And a `while_loop` whose length differs between lanes refills the finished ones.

Whatever is not known here runs as the user wrote it, so a later JAX can only cost speed.
"""

import functools
import logging
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var, jaxpr_as_fun

from jaxabc.compiling.jaxprs import (
    ClosedJaxpr,
    all_programs,
    bind,
    inner_programs,
    is_uneven,
    opened,
)
from jaxabc.engine.cost import SLOW_DRAWS, estimate
from jaxabc.engine.refilling import refilling_loop
from jaxabc.numerics.keys import jitted_threefry, key_of
from jaxabc.numerics.platforms import tuning

TESTED_JAX = (0, 12, 2)  # a later one is checked as it runs, which takes a compilation
MAX_APART = 4  # under vmap, separate numbers vectorise across lanes, and short vectors do not
_NESTING = ("jit", "pjit", "scan", "while", "cond")


_RANDOM = ("random_bits", "random_split", "random_fold_in")
# A draw is written out only if its other parameters have these values.
_PLAIN_DRAW = {"num_streams": 1, "out_sharding": None}


class _Changes(NamedTuple):
    refill: bool
    in_loops: bool  # write Threefry out in loops from here down
    here: bool  # and at this level
    apart: tuple[str, ...] = ()  # the draws that get one hash for each of their few numbers


def faster(program: ClosedJaxpr) -> Callable[..., list[jax.Array]]:
    """A function of the program's flat arguments."""
    eqns = [eqn for part in all_programs(program) for eqn in part.eqns]
    sizes = [math.prod(e.params.get("shape", ())) for e in eqns if e.primitive.name in _RANDOM]
    on_cpu = tuning().is_cpu and _known_threefry()
    has_loop = any(eqn.primitive.name in ("scan", "while") for eqn in eqns)
    scalar = on_cpu and not has_loop and max(sizes, default=0) <= MAX_APART and sum(sizes) <= 8
    rewritten = _rewritten(program, _Changes(True, on_cpu, scalar, _RANDOM if scalar else ()))

    def run(*arguments: jax.Array) -> list[jax.Array]:
        try:
            return rewritten(*arguments)
        except Exception:
            if not any(isinstance(x, jax.core.Tracer) for x in arguments):
                raise  # it ran, so the error may be the simulator's own
            logging.getLogger("jaxabc").info("the simulator runs as written", exc_info=True)
            return jaxpr_as_fun(program)(*arguments)

    return run


def _rewritten(program: ClosedJaxpr, changes: _Changes) -> Callable[..., list[jax.Array]]:
    def run(*arguments: jax.Array) -> list[jax.Array]:
        variables = opened(program)
        names = [*variables.constvars, *variables.invars]
        values = dict(zip(names, [*program.consts, *arguments], strict=True))

        def read(atom: Var | Literal) -> jax.Array:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for eqn in program.eqns:
            with eqn.ctx.manager:
                outputs = _apply(eqn, list(map(read, eqn.invars)), changes)
            values.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(read, variables.outvars))

    return run


def _apply(eqn: JaxprEqn, inputs: list[jax.Array], changes: _Changes) -> list[jax.Array]:
    name, params = eqn.primitive.name, eqn.params
    if changes.here and name in _RANDOM and _can_write_out(eqn, inputs[0]):
        return [_threefry_draw(eqn, inputs, name in changes.apart)]
    if name in ("scan", "while"):
        changes = changes._replace(here=changes.in_loops)
    if name == "while" and changes.refill and is_uneven(eqn):
        light = estimate(params["body_jaxpr"]).work < 1000
        # In a heavier body, XLA repeats a separate hash in each of the many kernels that use it.
        inner = changes._replace(refill=False, apart=("random_split",) if light else ())
        test, body = (_rewritten(params[part], inner) for part in ("cond_jaxpr", "body_jaxpr"))
        constants = params["cond_nconsts"], params["body_nconsts"]
        return refilling_loop(test, body, *constants, 4 if light else 1)(*inputs)
    if name in _NESTING and params.get("name") not in SLOW_DRAWS and _is_affected(eqn, changes):
        if name in ("jit", "pjit"):
            return _rewritten(params["jaxpr"], changes)(*inputs)
        inner = changes._replace(refill=changes.refill and name != "cond")

        def traced(value: object) -> object:
            if isinstance(value, tuple):
                return tuple(map(traced, value))
            assert isinstance(value, ClosedJaxpr)
            return jax.make_jaxpr(_rewritten(value, inner))(*value.in_avals)

        params = {
            key: traced(value) if key.endswith("jaxpr") or key == "branches" else value
            for key, value in params.items()
        }
    return bind(eqn, inputs, params)


def _is_affected(eqn: JaxprEqn, changes: _Changes) -> bool:
    parts = (part for program in inner_programs(eqn) for part in all_programs(program))
    names = {inner.primitive.name for part in parts for inner in part.eqns}
    draws = bool(names.intersection(_RANDOM)) and (changes.here or changes.in_loops)
    return draws or (changes.refill and "while" in names)


def _can_write_out(eqn: JaxprEqn, key: jax.Array) -> bool:
    wide = eqn.params.get("bit_width", 32) >= 32
    few = math.prod(eqn.params.get("shape", ())) < 2**32
    others = {k: v for k, v in eqn.params.items() if k not in ("shape", "bit_width")}
    known = all(k in _PLAIN_DRAW and v == _PLAIN_DRAW[k] for k, v in others.items())
    return (
        known
        and len(eqn.outvars) == 1
        and wide
        and few
        and str(jax.random.key_impl(key)) == "threefry2x32"
    )


def _threefry_draw(eqn: JaxprEqn, inputs: Sequence[jax.Array], apart: bool) -> jax.Array:
    """What JAX's Threefry keys give for `bits`, `split` and `fold_in`."""
    name, shape, width = (
        eqn.primitive.name,
        eqn.params.get("shape", ()),
        eqn.params.get("bit_width"),
    )

    def draw(words: jax.Array, counter: jax.Array) -> jax.Array:
        a, b = jitted_threefry(words[..., 0], words[..., 1], jnp.zeros_like(counter), counter)
        if name != "random_bits":
            return jnp.stack([a, b], axis=-1)
        return a ^ b if width == 32 else a.astype(jnp.uint64) << 32 | b.astype(jnp.uint64)

    words, size = jax.random.key_data(inputs[0]), math.prod(shape)
    is_few = apart and words.ndim == 1 and 0 < size <= MAX_APART
    if name == "random_fold_in":
        drawn = draw(words, jnp.asarray(inputs[1]).astype(jnp.uint32))
    elif is_few and name == "random_split":
        # Each word gets a hash of its own, since XLA does not vectorise what it must stack.
        row = jnp.arange(2 * size, dtype=jnp.uint32)
        a, b = jitted_threefry(words[0], words[1], jnp.zeros_like(row), row >> 1)
        drawn = jnp.where(row & 1, b, a).reshape(*shape, 2)
    elif is_few:
        drawn = jnp.stack([draw(words, jnp.uint32(i)) for i in range(size)]).reshape(shape)
    else:
        counter = jnp.arange(size, dtype=jnp.uint32).reshape(shape)
        drawn = draw(words.reshape(*inputs[0].shape, *[1] * len(shape), 2), counter)
    return drawn if name == "random_bits" else key_of(drawn)


def _known_threefry() -> bool:
    """Whether JAX's keys give the bits that the written-out hash does."""
    partitionable = bool(getattr(jax.config, "jax_threefry_partitionable", True))
    return partitionable and (jax.__version_info__ <= TESTED_JAX or _same_bits())


@functools.cache
def _same_bits() -> bool:
    def draws() -> tuple[jax.Array, ...]:
        key = key_of(jnp.asarray(words))
        keys = jax.random.split(key, 3), jax.random.fold_in(key, 2)
        ours = jitted_threefry(words[:1], words[1:], 0 * counter, counter)
        return *ours, jax.random.bits(key, (3,), "uint32"), *map(jax.random.key_data, keys)

    words, counter = np.array([1, 2], np.uint32), np.arange(3, dtype=np.uint32)
    # A compiled program runs at once, even while the simulator is being traced.
    a, b, *found = map(np.asarray, jax.jit(draws).lower().compile()())
    expected = a ^ b, np.c_[a, b], np.c_[a, b][2]
    return all(map(np.array_equal, found, expected))
