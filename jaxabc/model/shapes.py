"""The shapes of a data set, as plain data that a file can hold."""

from typing import Any

import jax

from jaxabc.types import Data


def encode(shapes: Data) -> object:
    """None if the data come in a container of the user's own."""

    def plain(node: object) -> object:
        if isinstance(node, dict) and all(isinstance(name, str) for name in node):
            return ["dict", [[name, plain(item)] for name, item in node.items()]]
        if isinstance(node, list | tuple) and not hasattr(node, "_fields"):
            return [type(node).__name__, [plain(item) for item in node]]
        if isinstance(node, jax.ShapeDtypeStruct):
            return ["array", [list(node.shape), node.dtype.name]]
        raise TypeError

    try:
        return plain(shapes)
    except TypeError:
        return None


def decode(template: Any) -> Data:
    kind, content = template
    if kind == "array":
        return jax.ShapeDtypeStruct(tuple(content[0]), jax.dtypes.canonicalize_dtype(content[1]))
    if kind == "dict":
        return {name: decode(item) for name, item in content}
    return (list if kind == "list" else tuple)(map(decode, content))


def shapes_of(data: Data, skip: int = 0) -> Data:
    """Of arrays, without their first `skip` axes."""
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[skip:], jax.dtypes.canonicalize_dtype(x.dtype)), data
    )
