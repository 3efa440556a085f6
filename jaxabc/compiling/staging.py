"""A traced function as its structure and its constants.

JAX bakes whatever a function closes over into the compiled program. Here those numbers become
arguments, so that functions which differ only in them share one compilation. Which numbers are
lifted follows from the function alone, so a call gives the same bits whatever ran before it.
"""

import contextvars
import functools
import logging
import os
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from jaxabc.compiling.freshness import unstale
from jaxabc.compiling.jaxprs import EVEN, ClosedJaxpr, Program, bind, digest, is_uneven, opened
from jaxabc.types import Array

# Rules for transformations. Staged functions are never differentiated, and see `_batched`.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule")
# Their whole numbers are places, which XLA needs to know to index quickly.
_INDEXING = ("dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add")
_BUILTIN = (
    os.path.join(os.path.dirname(jax.__file__), ""),
    *(os.path.join(os.path.dirname(os.path.dirname(__file__)), x) for x in ("random", "numerics")),
)
_ROOTS = (-1, -0.5, 0.5, 2, 3)  # XLA has quick forms of these powers
_SMALL = 256  # bytes; a larger constant is moved to the device once, and not at each call
_in_rule = contextvars.ContextVar("in_rule", default=False)
Values: TypeAlias = Sequence[jax.Array]
Reader: TypeAlias = Callable[[ClosedJaxpr], Callable[..., Values]]


class _Key:
    """A long description, hashed once."""

    __slots__ = ("_hash", "_parts")

    def __init__(self, parts: Sequence[Hashable]) -> None:
        self._parts = tuple(parts)
        self._hash = hash(self._parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and (self is other or self._parts == other._parts)


def _is_key(value: object) -> bool:
    return jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def _frozen(value: object) -> Hashable:
    """An equation's parameter or a baked constant, to compare by value where that is possible."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _baked(value)
    if isinstance(value, tuple | list):
        return tuple(map(_frozen, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(jax.random.key_data(value) if _is_key(value) else value)  # type: ignore[arg-type]
        return str(getattr(value, "dtype", "")), array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return value.hex() if isinstance(value, float) else value


_baked_keys: "weakref.WeakKeyDictionary[Program, _Key]" = weakref.WeakKeyDictionary()


def _baked(program: Program) -> _Key:
    if program not in _baked_keys:
        _baked_keys[program] = _describe(program, None)
    return _baked_keys[program]


def _is_lifted(eqn: JaxprEqn | None, atom: Literal) -> bool:
    name, kind = eqn.primitive.name if eqn else "", getattr(atom.aval, "dtype", np.dtype(bool)).kind
    if np.ndim(atom.val):
        return True
    if kind == "i":
        return name not in _INDEXING
    return (
        kind in "fc" and bool(np.isfinite(atom.val)) and not (name == "pow" and atom.val in _ROOTS)
    )


def _is_builtin(file: str | None) -> bool:
    """JAX's own functions and the package's draws hold none of the user's numbers."""
    return file is None or file.startswith(_BUILTIN)


def _bodies(eqn: JaxprEqn) -> list[Program]:
    """The inner programs that the user wrote, or that run the user's code."""
    name, params = eqn.primitive.name, eqn.params
    if name == "scan":
        return [params["jaxpr"]]
    if name == "cond" and set(params) == {"branches"}:
        return list(params["branches"])
    if name == "while" and len(params) == 4 and not params["cond_jaxpr"].out_avals[0].shape:
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    if name == "jit" and not _is_builtin(opened(params["jaxpr"]).debug_info.func_filename):
        return [params["jaxpr"]]
    return []


def _describe(program: Program, lifted: list[Array] | None) -> _Key:
    """The program's structure. Its constants go into `lifted` instead, if that is given."""
    jaxpr, parts = opened(program), list[Hashable]()
    numbers = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    parts += [var.aval for var in numbers]
    for value in getattr(program, "consts", ()):
        if lifted is None or _is_key(value):
            parts.append(_frozen(value))
        else:
            lifted.append(value)

    def read(eqn: JaxprEqn | None, atom: Var | Literal) -> Hashable:
        if not isinstance(atom, Literal):
            return numbers[atom]
        value = np.asarray(atom.val, getattr(atom.aval, "dtype", None))
        if lifted is None or not _is_lifted(eqn, atom):
            return atom.aval, value.tobytes()
        lifted.append(value)
        return value.dtype, value.shape

    for eqn in jaxpr.eqns:
        bodies = [] if lifted is None else _bodies(eqn)
        parts += [eqn.primitive, *(read(eqn, atom) for atom in eqn.invars)]
        parts += [_describe(body, lifted) for body in bodies]
        for name, value in eqn.params.items():
            if name not in _RULES and not (bodies and name.endswith(("jaxpr", "branches"))):
                parts += [name, _frozen(value)]
        if eqn.primitive.name == "custom_vmap_call":
            parts.append(_batched(eqn))
        numbers.update({var: len(numbers) + i for i, var in enumerate(eqn.outvars)})
    return _Key([*parts, *(read(None, atom) for atom in jaxpr.outvars)])


def _batched(eqn: JaxprEqn) -> Hashable:
    """What an equation's own rule makes of a batch, with the numbers that the rule closes over.

    JAX hands the rule none of the constants that were lifted from its function, so those would stay
    the first model's.
    """
    if _in_rule.get():  # a rule may call its own function
        return None
    fixed = len(eqn.invars) - eqn.params["in_tree"].children()[1].num_leaves
    token = _in_rule.set(True)
    avals: list[Any] = [x.aval for x in eqn.invars]
    shapes = [
        jax.ShapeDtypeStruct((2,) * (i >= fixed) + x.shape, x.dtype) for i, x in enumerate(avals)
    ]
    axes = [None] * fixed + [0] * (len(shapes) - fixed)
    try:
        return identity(jax.vmap(lambda *x: bind(eqn, x), tuple(axes), axis_size=2), *shapes)
    except Exception:  # a rule that refuses such a batch shares its program with no other
        return object()
    finally:
        _in_rule.reset(token)


def _with_constants(program: Program, constants: Iterator[jax.Array]) -> Callable[..., Values]:
    """The program as a function. It takes its lifted values in the order of `_describe`."""
    jaxpr, own = opened(program), getattr(program, "consts", ())
    closed = [value if _is_key(value) else next(constants) for value in own]

    def resolved(eqn: JaxprEqn | None, atom: Var | Literal) -> Var | jax.Array:
        if not isinstance(atom, Literal):
            return atom
        return next(constants) if _is_lifted(eqn, atom) else atom.val

    steps = [
        (
            eqn,
            [resolved(eqn, x) for x in eqn.invars],
            [_with_constants(b, constants) for b in _bodies(eqn)],
        )
        for eqn in jaxpr.eqns
    ]
    results = [resolved(None, atom) for atom in jaxpr.outvars]

    def run(*arguments: jax.Array) -> Values:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed, *arguments], strict=True))

        def read(atoms: Sequence[Var | jax.Array]) -> list[jax.Array]:
            return [values[x] if isinstance(x, Var) else x for x in atoms]

        for eqn, inputs, bodies in steps:
            with eqn.ctx.manager:
                outputs = _nested(eqn, bodies, read(inputs)) if bodies else bind(eqn, read(inputs))
            values.update(zip(eqn.outvars, outputs, strict=True))
        return read(results)

    return run


def _nested(eqn: JaxprEqn, bodies: Sequence[Callable[..., Values]], inputs: Values) -> Values:
    """JAX's own control flow passes on what the bodies close over."""
    name, params = eqn.primitive.name, eqn.params
    if name == "jit":
        return bodies[0](*inputs)
    if name == "cond":
        return jax.lax.switch(inputs[0], bodies, *inputs[1:])
    if name == "while":
        first = params["cond_nconsts"]
        second = first + params["body_nconsts"]

        def test(carry: Values) -> jax.Array:
            return bodies[0](*inputs[:first], *carry)[0]

        if not is_uneven(eqn):  # which no longer shows, once its bounds are arguments
            test.__name__ = test.__qualname__ = EVEN
        return jax.lax.while_loop(
            test, lambda carry: bodies[1](*inputs[first:second], *carry), inputs[second:]
        )
    if "num_consts" in params:  # by JAX's version
        fixed, carried = params["num_consts"], params["num_carry"]
    else:
        fixed, carried, _ = map(len, params["ft_in"].unpack())

    def step(carry: Values, given: Values) -> tuple[Values, Values]:
        outputs = bodies[0](*inputs[:fixed], *carry, *given)
        return outputs[:carried], outputs[carried:]

    start, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]
    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = jax.lax.scan(
        step, start, rows, **{**options, "unroll": params["unroll"] or True}
    )
    return [*last, *stacked]


def _is_scalar(value: Array) -> bool:
    return not value.shape and not isinstance(value, jax.core.Tracer)


def _packed(lifted: Sequence[Array]) -> tuple[Array, ...]:
    """The scalars as one vector for each type, and then the arrays."""
    scalars: dict[np.dtype, list[Array]] = {}
    arrays = []
    for value in lifted:
        if _is_scalar(value):
            scalars.setdefault(value.dtype, []).append(value)
        else:  # NumPy's are copied, since their owner may change them
            arrays.append(value if isinstance(value, jax.Array) else np.array(value))
    packed = [*(np.array(values, dtype) for dtype, values in scalars.items()), *arrays]
    with jax.core.eval_context():
        return tuple(
            x if isinstance(x, jax.Array) or x.nbytes <= _SMALL else jax.device_put(x)
            for x in packed
        )


def _unpacked(lifted: Sequence[Array], packed: Values) -> Iterator[jax.Array]:
    dtypes = dict.fromkeys(value.dtype for value in lifted if _is_scalar(value))
    vectors, arrays = dict(zip(dtypes, packed)), iter(packed[len(dtypes) :])
    used = dict.fromkeys(dtypes, 0)
    for value in lifted:
        if _is_scalar(value):
            yield jax.lax.index_in_dim(vectors[value.dtype], used[value.dtype], keepdims=False)
            used[value.dtype] += 1
        else:
            yield next(arrays)


@dataclass(frozen=True, eq=False)
class Structure:
    """A program without its constants. Equal ones are one object, so they compare by identity."""

    program: ClosedJaxpr  # of the constants, and then the flattened arguments
    outputs: Any  # their tree structure, whose methods jaxlib's stubs hide


_structures: "weakref.WeakValueDictionary[Hashable, Structure]" = weakref.WeakValueDictionary()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """A function that can be passed to a compiled program as an argument."""

    constants: tuple[Array, ...]
    structure: Structure = field(metadata={"static": True})

    def __call__(self, *arguments: object) -> Any:
        return self.run(jaxpr_as_fun, *arguments)

    def run(self, reader: Reader, *arguments: object) -> Any:
        """Call the program through `reader`, which turns a jaxpr into a function."""
        flat = reader(self.structure.program)(*self.constants, *jax.tree.leaves(arguments))
        return self.structure.outputs.unflatten(flat)

    @property
    def shapes(self) -> Any:
        """The shapes of its result."""
        avals = self.structure.program.out_avals
        return self.structure.outputs.unflatten(
            jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals
        )

    def equals(self, other: "Staged") -> bool:
        pairs = zip(self.constants, other.constants)
        same = all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)
        return same and digest(self.structure.program) == digest(other.structure.program)

    def given(self, *arguments: Array) -> "Staged":
        """The same function, with its first arguments fixed."""
        return Staged((*self.constants, *arguments), self.structure)


def traced(
    function: Callable[..., object], *arguments: object, fresh: bool = True
) -> tuple[ClosedJaxpr, object]:
    """Afresh, so that it reads its globals as they are now. Also the shapes of its result.

    A function with none of the user's code need not be `fresh`, and then traces in half the time.
    """
    with unstale(fresh):
        return jax.make_jaxpr(functools.partial(function), return_shape=True)(*arguments)


def staged(program: ClosedJaxpr, shapes: object) -> Staged:
    """Split a program that `traced` returned into its structure and its constants."""
    lifted, outputs = list[Array](), jax.tree.structure(shapes)
    partitionable = getattr(jax.config, "jax_threefry_partitionable", True)
    key = _describe(program, lifted), tuple(map(_is_scalar, lifted)), outputs, partitionable
    constants = _packed(lifted)

    def run(constants: Values, *arguments: jax.Array) -> Values:
        return _with_constants(program, _unpacked(lifted, constants))(*arguments)

    if (structure := _structures.get(key)) is None:
        try:
            whole = jax.make_jaxpr(run)(constants, *program.in_avals)
        except Exception:  # a later JAX can only cost time
            logging.getLogger("jaxabc").info("a function keeps its constants", exc_info=True)
            return Staged((), Structure(program, outputs))
        structure = _structures[key] = Structure(whole, outputs)
    return Staged(constants, structure)


def identity(function: Callable[..., object], *arguments: object) -> Hashable:
    """Equal only for functions that trace to the same operations on the same numbers."""
    program, shapes = traced(function, *arguments)
    return _describe(program, None), jax.tree.structure(shapes)


def stage(function: Callable[..., object], *arguments: object, fresh: bool = True) -> Staged:
    """Trace the function for arguments of these shapes, and take out its constants."""
    return staged(*traced(function, *arguments, fresh=fresh))
