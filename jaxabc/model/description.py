"""One description of a data set, against which data, tables and files are checked."""

import collections
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxabc.numerics.arrays import namespace
from jaxabc.types import A, Data

MAX_COLUMNS = 8  # an array with more, such as an image, counts as one column


class Field(NamedTuple):
    """One array of a data set."""

    name: str  # as in "arms.treated"; empty if nothing names it
    shape: tuple[int, ...]

    @property
    def labels(self) -> list[str]:
        """A label for each of its entries."""
        return [
            f"{self.name}[{','.join(map(str, index))}]" if index else self.name
            for index in np.ndindex(self.shape)
        ]


def fields_from(stored: Sequence[Sequence[Any]]) -> tuple[Field, ...]:
    return tuple(Field(name, tuple(shape)) for name, shape in stored)


def labels_of(fields: Sequence[Field]) -> list[str]:
    return [label for field in fields for label in field.labels]


def listed(fields: Sequence[Field], most: int = 8) -> str:
    """The fields as text, for a message."""
    parts = [f"{name!r} {shape}" if name else str(shape) for name, shape in fields[:most]]
    return ", ".join(parts + ["..."] * (len(fields) > most))


def same_fields(old: Sequence[Field], new: Sequence[Field]) -> bool:
    """Whether flattened data sets of the one can be read as the other."""

    def essence(fields: Sequence[Field]) -> list[tuple[str, list[int]]]:
        return [(name, [n for n in shape if n != 1]) for name, shape in fields]

    return essence(old) == essence(new)


def _name(path: Sequence[object]) -> str:
    """A place in a tuple or a list is no name."""
    named = any(isinstance(k, jax.tree_util.DictKey | jax.tree_util.GetAttrKey) for k in path)
    return jax.tree_util.keystr(tuple(path), simple=True, separator=".") if named else ""


@dataclass(frozen=True)
class Description:
    """The arrays of a data set or a summary. Flattened, they follow each other as `fields` do."""

    shapes: Data  # a `jax.ShapeDtypeStruct` for each array, in the user's containers
    columns: tuple[str, ...] | None = None  # of the frame that one unnamed array came from

    @staticmethod
    def of(data: Data, skip: int = 0, columns: Sequence[str] | None = None) -> "Description":
        """Describe these arrays, without their first `skip` axes."""
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[skip:], jax.dtypes.canonicalize_dtype(x.dtype)),
            data,
        )
        return Description(shapes, tuple(columns) if columns else None)

    @cached_property
    def fields(self) -> tuple[Field, ...]:
        arrays = jax.tree.leaves_with_path(self.shapes)
        return tuple(Field(_name(path), tuple(x.shape)) for path, x in arrays)

    @property
    def size(self) -> int:
        return sum(math.prod(field.shape) for field in self.fields)

    @property
    def is_named(self) -> bool:
        return any(field.name for field in self.fields)

    @cached_property
    def labels(self) -> list[str]:
        """A label for each entry of a flattened data set."""
        if self.columns and len(self.columns) == self.size:
            return list(self.columns)
        if self.is_named or len(self.fields) == 1:
            return [label or "[0]" for label in labels_of(self.fields)]
        return labels_of([Field(f"[{i}]", field.shape) for i, field in enumerate(self.fields)])

    @cached_property
    def by_column(self) -> dict[str, np.ndarray]:
        """The entries that hold one quantity, by its label. Rows run along the first axis."""
        if self.columns and len(self.columns) == self.size:
            return {label: np.array([i]) for i, label in enumerate(self.columns)}
        found: dict[str, np.ndarray] = {}
        places = jax.tree.leaves(self.unflatten(np.arange(self.size)))
        for number, ((name, shape), x) in enumerate(zip(self.fields, places)):
            name, width = name or f"[{number}]" * (len(places) > 1), math.prod(shape[1:])
            if 1 < width <= MAX_COLUMNS:
                found |= {f"{name}[:,{j}]": x.reshape(-1, width)[:, j] for j in range(width)}
            elif x.size:
                found[name or "the data"] = x.ravel()
        return found

    def unflatten(self, rows: A) -> Data:
        """Restore the arrays of a flattened data set, or of several along the leading axes."""
        leaves, structure = jax.tree.flatten(self.shapes)
        ends = np.cumsum([leaf.size for leaf in leaves])[:-1]
        parts = zip(namespace(rows).split(rows, ends, axis=-1), leaves)
        return jax.tree.unflatten(structure, [p.reshape(p.shape[:-1] + x.shape) for p, x in parts])

    def pack(self) -> dict[str, object]:
        """Plain data for a file. The template is None for a container of the user's own."""
        try:
            template = _encode(self.shapes)
        except TypeError:
            template = None
        return {"template": template, "fields": self.fields, "columns": self.columns}

    @staticmethod
    def unpack(packed: dict[str, Any]) -> "Description | None":
        if packed["template"] is None:
            return None
        return Description(_decode(packed["template"]), tuple(packed["columns"] or ()) or None)


def stored_fields(packed: dict[str, Any]) -> tuple[Field, ...] | None:
    """The fields of a packed description, or None for an older file that held no template."""
    if packed["fields"] is not None:
        return fields_from(packed["fields"])
    return found.fields if (found := Description.unpack(packed)) else None


def check_fields(stored: Sequence[Field] | None, now: Description, what: str) -> None:
    if stored is not None and not same_fields(stored, now.fields):
        raise ValueError(
            f"{what} was made for data of {listed(stored)}, but the model gives "
            f"{listed(now.fields)}; pass the model that made it"
        )


def _encode(node: object) -> object:
    if isinstance(node, dict) and all(isinstance(name, str | int) for name in node):
        return ["dict", [[name, _encode(item)] for name, item in node.items()]]
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return ["fields", [[name, _encode(item)] for name, item in zip(node._fields, node)]]
    if isinstance(node, list | tuple):
        return [type(node).__name__, [_encode(item) for item in node]]
    if isinstance(node, jax.ShapeDtypeStruct):
        return ["array", [list(node.shape), node.dtype.name]]
    raise TypeError


def _decode(template: Sequence[Any]) -> Data:
    kind, content = template
    if kind == "array":
        return jax.ShapeDtypeStruct(tuple(content[0]), jax.dtypes.canonicalize_dtype(content[1]))
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(map(_decode, content))
    named = {name: _decode(item) for name, item in content}
    return named if kind == "dict" else collections.namedtuple("Data", named)(**named)  # type: ignore[misc]
