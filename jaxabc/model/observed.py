"""Observed data in any everyday container, as arrays like the simulator's."""

import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.errors import warn
from jaxabc.model import frames
from jaxabc.model.description import Description, listed
from jaxabc.numerics.arrays import namespace
from jaxabc.numerics.rounding import lost_spread
from jaxabc.types import Array, Data

_TRANSPOSED = "they were transposed; pass them transposed if that is right"

_OTHER_SIZE = (
    "so the posterior would be that of a data set of another size; make the simulator return as "
    "much as was observed. If the summary does not depend on that, move it into the simulator"
)


def heed(doubts: list[str]) -> None:
    """Refuse or warn of what `as_data` found, once the summary is known to take the data."""
    for doubt in doubts:
        if doubt.endswith(_OTHER_SIZE):
            raise ValueError(doubt)
        warn(doubt)


def names_of(simulated: Data) -> list[str] | None:
    return list(simulated) if isinstance(simulated, dict) else getattr(simulated, "_fields", None)


def _arranged(observed: Any, simulated: Any) -> Data:
    """Put the data in the simulator's containers, at every depth, matching any names."""
    names = names_of(simulated)
    if names and set(names) <= set(getattr(observed, "_fields", ())):
        observed = observed._asdict()
    if names and hasattr(observed, "keys"):  # also a frame or a series
        keys = {str(key): key for key in observed.keys()}  # noqa: SIM118
        if missing := [name for name in names if str(name) not in keys]:
            raise ValueError(f"the observed data lack {missing}, which the simulator returns")
        columns = [observed[keys[str(name)]] for name in names]
        observed = dict(zip(names, frames.aligned(columns, "the observed arrays")))
        if isinstance(simulated, dict):
            return {name: _arranged(observed[name], simulated[name]) for name in names}
        observed = [observed[name] for name in names]
    if frames.is_frame(observed):
        width = math.prod(getattr(simulated, "shape", (0, 0))[1:])
        if observed.shape[1] != width:
            observed = frames.without_row_labels(observed, "the observed data")
    if not isinstance(simulated, tuple | list):
        return observed
    if hasattr(observed, "shape"):
        table = as_array(observed)
        by_column = table.ndim == 2 and (
            hasattr(observed, "columns") or len(table) != len(simulated)
        )
        table = table.T if by_column and table.shape[1] == len(simulated) else table
        observed = list(table) if table.shape[:1] == (len(simulated),) else observed
    if type(observed) not in (tuple, list) or len(observed) != len(simulated):
        return observed
    parts: list[Any] = list(map(_arranged, observed, simulated))
    return type(simulated)(*parts) if names else type(simulated)(parts)


def data_sets(observed: Data, simulated: Data, longest: int | None = None) -> list[Data] | None:
    """The data sets of a batch, each fit for `as_data`; None if this is a single data set.

    A batch is a list of data sets, or one with an extra leading axis on every array. A leading
    axis that the simulator makes `longest` may have any length.
    """
    structure: Any  # jaxlib's stubs hide a tree structure's methods
    examples, structure = jax.tree.flatten(simulated)

    def arrays(data: Data) -> list[Array] | None:
        try:
            return list(map(as_array, structure.flatten_up_to(_arranged(data, simulated))))
        except (ValueError, TypeError):
            return None

    def alike(shape: tuple[int, ...], example: jax.ShapeDtypeStruct) -> bool:
        varies = example.shape[:1] == (longest,) and len(shape) > 0
        return shape[varies:] == example.shape[varies:]

    def fits(leaves: list[Array] | None) -> bool:
        pairs = zip(leaves or (), examples)
        return leaves is not None and all(x.size == y.size or alike(x.shape, y) for x, y in pairs)

    leaves, listed = arrays(observed), isinstance(observed, list) and len(observed) > 0
    is_array = jax.tree_util.treedef_is_leaf(structure)
    if listed and is_array and longest and leaves is None:  # of unequal lengths
        return cast(list[Data], observed)
    if longest and hasattr(observed, "columns"):
        return None  # its rows are steps
    if listed and not is_array:
        # A list may also stand for the simulator's own tuple.
        of_data_sets = all(fits(arrays(item)) for item in cast(list[Data], observed))
        if of_data_sets or not isinstance(simulated, tuple | list):
            return cast(list[Data], observed)
    if leaves is None or (longest and is_array and leaves[0].shape[1:] == (1,)):
        return None
    if len(counts := {x.shape[:1] for x in leaves}) > 1:
        return None
    if not all(x.ndim and alike(x.shape[1:], example) for x, example in zip(leaves, examples)):
        return None
    if counts == {(0,)}:
        raise ValueError("the batch holds no data set")
    return [structure.unflatten(row) for row in zip(*leaves)]


def of_subject(frame: Any, simulated: Any) -> Data:
    """A number that the simulator gives once, such as an age, stands in each of the rows."""
    if not (names := names_of(simulated)):
        if frame.shape[1] > math.prod(getattr(simulated, "shape", frame.shape)[1:]):
            frame = frames.without_row_labels(frame, "the frame")
        return frame.reset_index(drop=True)
    found, examples = {}, simulated if isinstance(simulated, dict) else simulated._asdict()
    frame = frame.rename(
        columns={key: n for key in frame.columns for n in names if str(key) == str(n)}
    )
    for name in (name for name in names if name in frame):
        found[name] = as_array(frame[name], name)
        if getattr(examples[name], "size", 0) == 1:
            values = np.unique(found[name])
            if len(values := values[~np.isnan(values)]) > 1:
                raise ValueError(f"the simulator gives one {name!r}, but a subject has several")
            found[name] = np.asarray(values[0] if len(values) else np.nan)
    return found


def padded(observed: Any, simulated: Data, longest: int) -> tuple[Data, int]:
    """The data set, padded with NaN to the `longest` that the simulator makes; and its length.

    One that is longer, even without any such NaN at its end, is left so.
    """
    if hasattr(observed, "columns") and (names := names_of(simulated)):
        for name in (name for name in observed.columns if str(name) not in map(str, names)):
            if 1 < observed[name].nunique() < len(observed):
                raise ValueError(
                    f"the frame has a column {name!r}, which the simulator does not return; if it "
                    f"names the subject, pass by={name!r}, and otherwise drop it"
                )
        observed = of_subject(observed, simulated)
    structure: Any  # jaxlib's stubs hide a tree structure's methods
    examples, structure = jax.tree.flatten(simulated)
    observed = _arranged(observed, simulated)
    try:
        given = structure.flatten_up_to(observed)
    except ValueError as error:
        raise ValueError(f"the data must be like the simulator's, {structure}: {error}") from error
    leaves = [as_array(x, field.name) for x, field in zip(given, Description(simulated).fields)]
    varied = {
        i: leaves[i].astype(float) for i, x in enumerate(examples) if x.shape[:1] == (longest,)
    }
    if len(lengths := {x.shape[:1] for x in varied.values()}) > 1 or lengths == {()}:
        found = [x.shape for x in varied.values()]
        raise ValueError(
            f"the arrays of a data set must share their length, but have shapes {found}"
        )
    (length,) = lengths.pop()
    if length > longest and all(isinstance(x, np.ndarray) for x in varied.values()):
        held = [np.nonzero(~np.isnan(x))[0].max(initial=0) + 1 for x in varied.values()]
        length = max(*held, longest)
    for index, x in varied.items():
        widths = [(0, max(longest - length, 0))] + [(0, 0)] * (x.ndim - 1)
        leaves[index] = namespace(x).pad(x[:length], widths, constant_values=np.nan)
    return structure.unflatten(leaves), int(length)


def as_data(observed: Data, simulated: Data, *, flattened: bool) -> tuple[Data, list[str]]:
    """The data, and what to warn of if the summary takes them.

    `simulated` gives the shapes of a data set. With `flattened`, there is no summary.
    """
    doubts: list[str] = []
    observed = _arranged(observed, simulated)
    structure: Any  # jaxlib's stubs hide a tree structure's methods
    examples, structure = jax.tree.flatten(simulated)
    try:
        leaves = structure.flatten_up_to(observed)
    except (ValueError, TypeError) as error:
        if flattened:
            raise ValueError(
                f"the observed data must have the structure of the simulator's output, {structure}"
            ) from error
        # A summary may understand more than one form of data.
        if isinstance(simulated, dict | tuple | list):
            doubts.append(
                f"the observed data lack the structure of the simulator's output, {structure}, so "
                "the summary may read them differently; pass data like one simulated data set"
            )
        return jax.tree.map(as_array, observed, is_leaf=lambda x: isinstance(x, list)), doubts
    named = (as_array(x, field.name) for x, field in zip(leaves, Description(simulated).fields))
    arrays = [_like(x, example, flattened, doubts) for x, example in zip(named, examples)]
    return jax.tree.unflatten(structure, arrays), doubts


def for_summary(data: Data, description: Description, *, flattened: bool) -> Data:
    """As `as_data`, for a learned summary. Where the model has its own, any length may do."""
    data, like = frames.in_columns(data, description.columns), description.shapes
    is_row = getattr(data, "shape", None) == (description.size,) and not frames.is_indexed(data)
    size = description.size if frames.is_frame(data) else getattr(data, "size", description.size)
    if flattened and not description.is_named and size != description.size:
        raise ValueError(f"the summary was learned on {description.size} numbers, not {size}")
    if flattened and is_row:
        if description.is_named and len(description.fields) > 1:
            order = listed(description.fields)
            warn(f"the data came without names, and were read in the order {order}")
        return description.unflatten(jnp.asarray(as_array(data)))
    data, doubts = as_data(data, like, flattened=flattened)
    for doubt in doubts:
        if doubt.endswith(_TRANSPOSED):
            warn(doubt)
    return data


def as_array(value: object, name: str = "") -> Array:
    if isinstance(value, jax.core.Tracer):
        return value
    array = frames.numbers(value, f"the observed {name!r}" if name else "the observed data")
    if np.isinf(array).any():
        raise ValueError("the observed data hold infinity; mark what was not measured with NaN")
    return array


def _like(array: Array, example: jax.ShapeDtypeStruct, flattened: bool, doubts: list[str]) -> Array:
    found, wanted = (tuple(n for n in x.shape if n != 1) for x in (array, example))
    shapes = f"the observed data have shape {array.shape}, the simulated ones {example.shape}"
    if found == wanted:
        array = array.reshape(example.shape)
    elif flattened:
        if array.size != example.size or min(len(found), len(wanted)) > 1:
            raise ValueError(f"{shapes}; make them agree")
    elif len(found) == 2 and found[::-1] == wanted:
        array = array.reshape(found).T.reshape(example.shape)
        doubts.append(f"{shapes}, so {_TRANSPOSED}")
    else:
        doubts.append(f"{shapes}, {_OTHER_SIZE}")
    if isinstance(array, jax.core.Tracer):
        return array
    if lost := lost_spread("the observed data", np.asarray(array)[None], example.dtype):
        doubts.append(lost)
    with np.errstate(invalid="ignore", over="ignore"):
        converted = array.astype(example.dtype)
        # Observed 1.5 stays 1.5, even if the simulator returns integers.
        exact = example.dtype.kind in "fc" or np.array_equal(converted, array)
        return converted if exact else array.astype(jnp.result_type(float))
