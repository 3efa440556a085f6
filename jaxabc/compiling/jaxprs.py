"""Reading a traced program."""

import hashlib
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr
else:  # newer versions of JAX have one class for both
    ClosedJaxpr = vars(core).get("ClosedJaxpr", Jaxpr)
Program: TypeAlias = Jaxpr | ClosedJaxpr
EVEN = "the_same_in_every_lane"  # the name of a loop's test that is known to be so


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


# What `array[i]` does to its index, so that a negative one counts from the end.
_INDEXING: dict[str, Callable[..., int]] = {
    "lt": operator.lt,
    "add": operator.add,
    "convert_element_type": int,
    "select_n": lambda which, *cases: cases[which],
}


def fixed_reads(program: Program, fixed: Sequence[int | None] = ()) -> Iterator[tuple[int, int]]:
    """Each index that is known before the program runs, and the length of its axis.

    `fixed` has those of its first arguments that are known.
    """
    known: dict[Var, int | None] = dict(zip(opened(program).invars, fixed))
    for eqn in opened(program).eqns:
        given = [known.get(x) if isinstance(x, Var) else _as_index(x.val) for x in eqn.invars]
        if (name := eqn.primitive.name) in _INDEXING and None not in given:
            known[eqn.outvars[0]] = int(_INDEXING[name](*given))
        elif name == "dynamic_slice":
            axes = zip(given[1:], getattr(eqn.invars[0].aval, "shape", ()))
            yield from ((index, size) for index, size in axes if index is not None)
        constant = given if name == "jit" else given[: eqn.params.get("num_consts", 0)]
        for inner in inner_programs(eqn):
            yield from fixed_reads(inner, constant)


def _as_index(value: ArrayLike) -> int | None:
    array = np.asarray(value)
    return int(array) if array.dtype.kind == "i" and not array.ndim else None


def bind(
    eqn: JaxprEqn, inputs: Sequence[jax.Array], params: Mapping[str, object] | None = None
) -> list[jax.Array]:
    """Apply an equation's primitive, with its own parameters or with others."""
    bound = eqn.primitive.get_bind_params(params or eqn.params)
    functions, own = bound if isinstance(bound, tuple) else ((), bound)  # by JAX's version
    outputs = eqn.primitive.bind(*functions, *inputs, **own)
    return outputs if eqn.primitive.multiple_results else [outputs]


def is_uneven(loop: JaxprEqn) -> bool:
    """Whether lanes may take different numbers of turns, and may safely be moved about."""
    parts = [part for program in inner_programs(loop) for part in all_programs(program)]
    if set(loop.params) != {"cond_jaxpr", "body_jaxpr", "cond_nconsts", "body_nconsts"}:
        return False  # a kind of loop from a later JAX
    # Callbacks, and Equinox's primitives that look across lanes, depend on the batch as it is.
    if loop.effects or any(
        re.search("callback|vmap|batchable", e.primitive.name) for p in parts for e in p.eqns
    ):
        return False
    test, body = opened(loop.params["cond_jaxpr"]), opened(loop.params["body_jaxpr"])
    if getattr(test.outvars[0].aval, "shape", ()):  # the user has vmapped it already
        return False
    if test.debug_info.func_name == EVEN:
        return False
    varies = [not isinstance(atom, Literal) for atom in loop.invars]
    first, second = (
        loop.params["cond_nconsts"],
        loop.params["cond_nconsts"] + loop.params["body_nconsts"],
    )
    carry = varies[second:]
    for _ in carry:
        carry = list(map(operator.or_, carry, _spread(body, varies[first:second] + carry)))
    return _spread(test, varies[:first] + carry)[0]


def _spread(program: Jaxpr, varies: list[bool]) -> list[bool]:
    """Which outputs depend on the inputs that vary."""
    marked = {id(var) for var, flag in zip(program.invars, varies) if flag}
    for eqn in program.eqns:
        if any(id(atom) in marked for atom in eqn.invars):
            marked.update(map(id, eqn.outvars))
    return [id(atom) in marked for atom in program.outvars]


def depends_on(program: Program, place: int) -> bool:
    """Whether any output is worked out from the argument at that place."""
    jaxpr = opened(program)
    return any(_spread(jaxpr, [i == place for i in range(len(jaxpr.invars))]))


def draws(program: Program) -> bool:
    """Whether it takes random numbers from any key."""
    names = (eqn.primitive.name for part in all_programs(program) for eqn in part.eqns)
    return any(re.match("random_(bits|gamma|unwrap)|threefry|rng_", name) for name in names)


def digest(program: Program, given: Sequence[object] = ()) -> str | None:
    """Equal digests mean the same operations on the same constants. None if it calls the host."""
    total = hashlib.sha256(re.sub(r" at 0x\w+", "", str(program)).encode())
    for part in all_programs(program):
        if any(eqn.primitive.name in ("pure_callback", "io_callback") for eqn in part.eqns):
            return None
        atoms = [x for eqn in part.eqns for x in eqn.invars] + opened(part).outvars
        for value in [
            *(given if part is program else ()),
            *getattr(part, "consts", ()),
            *(x.val for x in atoms if isinstance(x, Literal)),
        ]:
            if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
                value = jax.random.key_data(value)
            total.update(np.asarray(value).tobytes())
    return total.hexdigest()
