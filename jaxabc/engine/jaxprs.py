"""Reading a traced program."""

import hashlib
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn, Literal

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr
else:  # newer versions of JAX have one class for both
    ClosedJaxpr = vars(core).get("ClosedJaxpr", Jaxpr)
Program: TypeAlias = Jaxpr | ClosedJaxpr


def opened(program: Program) -> Jaxpr:
    """The part that has the variables."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def inner_programs(eqn: JaxprEqn) -> list[Program]:
    """The bodies and branches of one equation."""
    values = (x for v in eqn.params.values() for x in (v if isinstance(v, tuple) else (v,)))
    return [x for x in values if isinstance(x, Jaxpr | ClosedJaxpr)]


def all_programs(program: Program) -> Iterator[Program]:
    yield program
    for eqn in program.eqns:
        for inner in inner_programs(eqn):
            yield from all_programs(inner)


def digest(program: Program) -> str | None:
    """Equal digests mean the same operations on the same constants. None if it calls the host."""
    total = hashlib.sha256(re.sub(r" at 0x\w+", "", str(program)).encode())
    for part in all_programs(program):
        if any(eqn.primitive.name in ("pure_callback", "io_callback") for eqn in part.eqns):
            return None
        atoms = [x for eqn in part.eqns for x in eqn.invars] + opened(part).outvars
        for value in [
            *getattr(part, "consts", ()),
            *(x.val for x in atoms if isinstance(x, Literal)),
        ]:
            if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
                value = jax.random.key_data(value)
            total.update(np.asarray(value).tobytes())
    return total.hexdigest()
