"""Cells, columns and indexes of users' data. pandas is recognised here, and never imported."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxabc.errors import warn

Frame: TypeAlias = Any  # a data frame or a series, of a library that may not be installed
MIN_COUNTED = 20  # rows; with fewer, a statistic could look like their numbers by chance


def is_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "keys")


def is_indexed(value: object) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "index")


def _unmasked(value: object) -> object:
    """NumPy would drop a mask, also that of an array in a list."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, value.data) if np.ma.is_masked(value) else value.data
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}:
        return [_unmasked(item) for item in value]
    return value


def _number(cell: object) -> float:
    if cell is None or type(cell).__name__ in ("NAType", "MaskedConstant"):
        return np.nan
    return float(cell)  # type: ignore[arg-type]


def numbers(value: object, what: str) -> np.ndarray:
    """The value as an array, with NaN for whatever marks a missing one. `what` begins an error."""
    try:
        array = np.asarray(_unmasked(value))
    except ValueError as error:
        raise TypeError(f"{what} must be numbers in a regular shape ({error})") from None
    if array.dtype.kind in "biufc":
        return array
    if value is None:
        raise TypeError(f"{what} must be numbers, not None")
    cells = array if array.dtype.kind == "O" else array.astype(str)
    found = np.empty(array.shape)
    for index, cell in np.ndenumerate(cells):
        try:
            found[index] = _number(cell)
            if array.dtype.kind in "US" and not is_indexed(value):
                raise TypeError  # text that was never in a table is no measurement
        except (TypeError, ValueError):
            raise TypeError(_not_a_number(value, what, cells, index)) from None
    return found


def _not_a_number(value: Frame, what: str, cells: np.ndarray, index: tuple[int, ...]) -> str:
    """The error message, which names the first unreadable cell or else the one at `index`."""
    for place, cell in np.ndenumerate(cells):
        try:
            _number(cell)
        except (TypeError, ValueError):
            index = place
            break
    cell, where = cells[index], ""
    if is_indexed(value):
        column = value.columns[index[1]] if is_frame(value) else value.name
        where = f" in row {value.index[index[0]]}" + f" of column {column!r}" * (column is not None)
    elif index:
        where = f" at {list(index)}"
    remedy = "convert it, or mark what was not measured with NaN"
    if re.fullmatch(r"\s*[-+]?\d*,\d+\s*", str(cell)):
        remedy = 'if that is a decimal comma, read the file with decimal=","'
    elif str(cell).lstrip()[:1] in ("<", ">"):
        remedy = "a value beyond a limit is not missing at random, so have the simulator censor too"
    shown = str(cell) if isinstance(cell, str) else cell
    return f"{what} must be numbers, but hold {shown!r}{where}; {remedy}"


def _is_unnamed(label: object) -> bool:
    """Whether pandas made this label up for a column without a header, such as a saved index."""
    return bool(re.fullmatch(r"Unnamed: \d+(\.\d+)?|", str(label)))


def _counts_rows(column: Frame) -> bool:
    values = np.asarray(column)
    if values.dtype.kind not in "iu" or len(values) < MIN_COUNTED:
        return False
    return bool(np.ptp(values) == len(values) - 1 and len(np.unique(values)) == len(values))


def without_row_labels(frame: Frame, what: str, *, counters: bool = False) -> Frame:
    """With a saved index as the index again, and without empty columns that have no header.

    With `counters`, any column that only numbers the rows is taken for their labels.
    """
    if not (is_frame(frame) and is_indexed(frame)) or frame.shape[1] < 2:
        return frame
    labels: list[object] = []
    empty = []
    for place, (name, column) in enumerate(frame.items()):
        if _is_unnamed(name) and column.isna().all():
            empty.append(name)
        elif _is_unnamed(name):
            labels += [name] * (place == len(labels) and column.dtype.kind != "f")
        elif counters and _counts_rows(column):
            labels.append(name)
    if not labels + empty or len(labels + empty) == frame.shape[1]:
        return frame
    warn(
        f"the columns {labels + empty} of {what} only label the rows or are empty, and were left "
        "out; to silence this, read the file with index_col=0, or drop them"
    )
    rest = frame.drop(columns=labels + empty)
    return rest.set_axis(frame[labels[-1]].to_numpy(), axis=0) if labels else rest


def aligned(parts: Sequence[object], what: str, *, paired: bool = False) -> list[object]:
    """Frames and series whose index has the same labels, with their rows in one order.

    Those in dicts are aligned too. Anything without an index is paired with them by position.
    Indexes that share no label belong to separate samples, unless the rows must be `paired`.
    """

    def leaves(part: object) -> list[object]:
        return (
            [x for v in part.values() for x in leaves(v)] if isinstance(part, Mapping) else [part]
        )

    every: list[Frame] = [x for part in parts for x in leaves(part)]
    indexes = [x.index for x in every if is_indexed(x)]
    moved = []

    def align(part: Frame) -> object:
        if isinstance(part, Mapping):
            return {name: align(value) for name, value in part.items()}
        if not is_indexed(part):
            return part
        own = part.index
        others = [x for x in indexes if len(x) == len(own) and not x.equals(own)]
        alike = [x for x in others if x.isin(own).all() and own.isin(x).all()]
        if alike and not own.is_unique:
            raise ValueError(
                f"{what} have indexes in different orders, with labels that repeat, so their rows "
                "cannot be matched; sort them alike, or give each row a label of its own"
            )
        if any(paired or x.isin(own).any() for x in others if not any(x is y for y in alike)):
            raise ValueError(
                f"{what} have different indexes, so their rows cannot be matched; give them the "
                "same labels or, to pair them by position, call reset_index(drop=True) on each"
            )
        if not alike:
            return part
        group = [x for x in indexes if x is own or x.equals(own) or any(x is y for y in alike)]
        order = next((x for x in group if x.is_monotonic_increasing), group[0])
        moved.append(len(order))
        return part.loc[order]

    found = [align(part) for part in parts]
    if any(not is_indexed(x) and np.ndim(x) and len(x) in moved for x in every):
        raise ValueError(
            f"some of {what} have indexes in different orders, and others have none, so their rows "
            "cannot be matched; give all an index, or sort them alike"
        )
    return found


def refuse_unread(observed: Frame, columns: Sequence[str] | None) -> None:
    """Refuse observed statistics that a table lacks. Text and a saved index are no statistics."""
    named = observed._asdict() if hasattr(observed, "_fields") else observed
    if not columns or not hasattr(named, "keys") or (is_frame(named) and len(named) > 1):
        return
    keys = {str(key): key for key in named.keys()}  # noqa: SIM118
    extra = [name for name in keys if name not in map(str, columns) and not _is_unnamed(name)]
    extra = [name for name in extra if np.asarray(named[keys[name]]).dtype.kind in "iuf"]
    if extra and set(keys) & set(map(str, columns)):
        raise ValueError(
            f"the table lacks the observed {extra[:8]}; add them to it, or leave them out of the "
            "observed data"
        )


def in_columns(observed: Frame, columns: Sequence[str] | None) -> object:
    """Named values, in the order of the frame that a table was made from."""
    if columns and set(columns) & set(getattr(observed, "_fields", ())):
        observed = observed._asdict()
    if not columns or not hasattr(observed, "keys"):
        return observed
    keys = {str(key): key for key in observed.keys()}  # noqa: SIM118
    if missing := [name for name in columns if name not in keys]:
        if len(missing) < len(columns) or not is_indexed(observed) or len(keys) != len(columns):
            raise ValueError(f"the observed data lack {missing[:8]}, which the table's data have")
        if not any(all(map(str.isdigit, labels)) for labels in (keys, columns)):
            raise ValueError(
                f"the observed data have none of the table's columns {list(columns[:8])}; give "
                "them the same names or, to match them by position, pass an array"
            )
        return observed
    parts = [numbers(observed[keys[name]], f"the observed {name!r}") for name in columns]
    return np.stack([np.squeeze(x) for x in parts], axis=-1)
