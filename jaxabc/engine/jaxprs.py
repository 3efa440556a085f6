"""Reading a traced program."""

import hashlib
import re
from collections.abc import Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

Program: TypeAlias = Jaxpr | ClosedJaxpr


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
        atoms = [x for eqn in part.eqns for x in eqn.invars] + getattr(part, "jaxpr", part).outvars
        for value in [
            *getattr(part, "consts", ()),
            *(x.val for x in atoms if isinstance(x, Literal)),
        ]:
            if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
                value = jax.random.key_data(value)
            total.update(np.asarray(value).tobytes())
    return total.hexdigest()
