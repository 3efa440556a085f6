"""A long frame as one data set for each subject, with its rows in the order of time."""

import math
import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxabc.errors import require, warn
from jaxabc.model.frames import Frame, is_frame, is_indexed

Columns: TypeAlias = Hashable | list[Hashable] | None
MAX_NAMED = 5  # subjects in a message
ON_GRID = 0.05  # of a step: how far a time may lie from its place, as a clock change puts it
_BLOCKS = {"block", "session", "run", "phase"}
_TIMES = {
    *("t", "time", "timestamp", "timepoint", "date", "datetime", "step", "trial", "order", "frame"),
    *("minute", "hour", "day", "week", "month", "quarter", "year", "period", "wave", "visit"),
}
_NO_TIMES = {"reaction", "response", "decision", "duration", "type", "per", "of", "unnamed"}


class Rows(NamedTuple):
    """What a reader knows of the rows that it was trained on."""

    names: Sequence[Hashable] | None  # of the columns that it reads; None for all
    ordered: bool  # their order matters
    longest: int
    has_gaps: bool  # it takes them
    varying: Sequence[Hashable]  # the columns that differ from one simulation to the next


def _as_list(columns: Columns) -> list[Hashable]:
    return columns if isinstance(columns, list) else [] if columns is None else [columns]


def split(frame: Frame, by: Columns, order: Columns, rows: Rows) -> dict[Hashable, Frame]:
    """Each subject's rows, in order of first appearance. Without `by` there is one, named 0."""
    if not hasattr(frame, "groupby") or not is_frame(frame):
        raise TypeError(f"by= and order= need a pandas data frame, not {type(frame).__name__}")
    if isinstance(by, tuple) and by not in frame.columns:
        by = list(by)
    keys, times = _as_list(by), _as_list(order)
    if levels := [n for n in keys + times if n not in frame.columns and n in frame.index.names]:
        frame = frame.reset_index(levels)
    for name in keys + times:
        if name not in frame.columns:
            raise ValueError(f"the frame has no column {name!r}; it has {list(frame.columns)}")
        if frame.empty or frame[name].isna().any():
            raise ValueError(f"the frame must have rows, and each must have a value in {name!r}")
    for name in keys:
        _warn_of_twins(name, frame[name].unique().tolist())
    places: dict[Hashable, np.ndarray] = {0: np.arange(len(frame))}
    if keys:
        codes = frame.groupby(keys, sort=False, observed=True).ngroup().to_numpy()
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        firsts = frame[keys].iloc[[group[0] for group in groups]].itertuples(index=False, name=None)
        places = {k if len(keys) > 1 else k[0]: group for k, group in zip(firsts, groups)}
    kept = frame.drop(columns=[n for n in keys + times if n not in (rows.names or ())])
    if not times:
        if rows.ordered:
            warn_if_not_consecutive(kept, places, rows.names)
        return {name: kept.iloc[index] for name, index in places.items()}

    clocks = [_clock(frame[name]) for name in times]
    for name, clock in zip(times, clocks):
        if clock is None:
            raise ValueError(
                f"order={name!r} must hold numbers, or dates such as 2024-01-31, and not "
                f"{frame[name].iloc[0]!r}; convert it with pandas.to_datetime"
            )
    when = np.column_stack([clock for clock in clocks if clock is not None])
    places = {name: index[np.lexsort(when[index].T[::-1])] for name, index in places.items()}
    for name, index in places.items() if rows.ordered else ():
        if not np.diff(when[index], axis=0).any(axis=1).all():
            raise ValueError(
                f"subject {name!r} has several rows with one value of {order!r}; if it starts "
                "again in each block, add the block's column to by= or to order="
            )
    if not rows.ordered or len(times) > 1 or times[0] in rows.varying:
        return {name: kept.iloc[index] for name, index in places.items()}
    steps = _steps(times[0], {name: when[index, 0] for name, index in places.items()}, rows)
    return {
        name: kept.iloc[index].set_axis(steps[name]).reindex(range(steps[name][-1] + 1))
        for name, index in places.items()
    }


def _warn_of_twins(column: Hashable, names: list[object]) -> None:
    def plain(name: object) -> str:
        text = " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())
        whole = re.fullmatch(r"0*(\d+)(\.0*)?", text)
        return whole[1] if whole else text

    groups: dict[str, list[object]] = {}
    for name in names:
        groups.setdefault(plain(name), []).append(name)
    if twins := [group for group in groups.values() if len(group) > 1]:
        warn(
            f"the subjects {twins[:MAX_NAMED]} in {column!r} differ only in spaces, case or type, "
            "and were kept apart; if they are the same, give them one name"
        )


def _clock(column: Frame) -> np.ndarray | None:
    """Its values as numbers that run evenly with time; None if they are no times."""
    pandas = require("pandas", "pandas")
    column = pandas.Series(column)
    if isinstance(column.dtype, pandas.CategoricalDtype):
        if column.dtype.ordered and column.dtype.categories.dtype.kind == "O":
            return column.cat.codes.to_numpy(float)
        column = column.astype(column.dtype.categories.dtype)
    if isinstance(column.dtype, pandas.PeriodDtype):
        return column.astype("int64").to_numpy(float)
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy(float)
    try:
        if column.dtype.kind != "M":
            return pandas.to_numeric(column).to_numpy(float)
    except (TypeError, ValueError):
        pass
    try:
        dates = pandas.to_datetime(column, format="ISO8601").dt
    except (TypeError, ValueError):
        return None
    months = (12 * dates.year + dates.month).to_numpy(float)
    if dates.time.nunique() == 1 and (dates.day.nunique() == 1 or dates.is_month_end.all()):
        return months  # which differ in their length
    stamps = dates.tz_localize(None) if dates.time.nunique() == 1 else dates.round("us")
    # The offset keeps the first date from looking like a count that starts at zero.
    return (stamps - stamps.min()).dt.total_seconds().to_numpy(float) + 2


def _steps(
    column: Hashable, times: dict[Hashable, np.ndarray], rows: Rows
) -> dict[Hashable, np.ndarray]:
    """Each row's place in its subject's series, from times that increase."""
    intervals = np.concatenate([np.diff(t) for t in times.values()])
    step = 1.0
    if len(intervals):
        step = float(np.median(intervals[intervals < 1.5 * intervals.min()]))
    if (abs(intervals / step - np.round(intervals / step)) > ON_GRID).any():
        warn(
            f"the times in {column!r} are not evenly spaced, but the rows are read as if they "
            "were; round them to the simulator's steps, or have it return the times too"
        )
        return {name: np.arange(len(t)) for name, t in times.items()}
    # A subject that begins late lacks its first steps, if all are counted from one start.
    starts = np.array([t[0] for t in times.values()])
    shared = rows.has_gaps and (starts.min() in (0, 1) or np.mean(starts == starts.min()) > 0.5)
    found = {}
    for name, t in times.items():
        steps = np.r_[0, np.cumsum(np.round(np.diff(t) / step))].astype(int)
        lead = round((t[0] - starts.min()) / step)
        steps += lead if shared and steps[-1] + lead < rows.longest else 0
        if (absent := steps[-1] + 1 - len(t)) and not rows.has_gaps:
            raise ValueError(
                f"subject {name!r} lacks {absent:,} steps of {column!r}, and the estimator was "
                "trained without gaps; train with missing="
            )
        if absent and steps[-1] >= rows.longest:
            raise ValueError(
                f"subject {name!r} spans {steps[-1] + 1:,} steps of {column!r}, of which it lacks "
                f"{absent:,}, and the simulator makes {rows.longest:,}; train on longer data sets"
            )
        found[name] = steps
    return found


def _words(label: Hashable) -> set[str]:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", str(label))
    return {word.lower().removesuffix("s") for word in words}


def _unused(frame: Frame, used: Sequence[Hashable] | None) -> list[tuple[Hashable, Frame]]:
    """The columns that are not read and could hold times, with any such index."""
    found = [(n, x) for n, x in frame.items() if n not in used] if used and is_frame(frame) else []
    dated = frame.index.dtype.kind in "mM" or hasattr(frame.index, "to_timestamp")
    if dated or _words(frame.index.name) & _TIMES:
        found.append((frame.index.name or "the index", frame.index.to_series()))
    return [(n, x) for n, x in found if not _words(n) & _NO_TIMES and not x.isna().any()]


def unsorted_times(data: object, used: Sequence[Hashable] | None) -> Hashable | None:
    """The label of any times in one data set that do not increase from row to row."""
    for label, column in _unused(data, used) if is_indexed(data) else ():
        clock = _clock(column)
        timed = clock is not None and (_words(label) & _TIMES or _is_a_clock(column, clock, {}))
        if clock is not None and timed and (np.diff(clock) < 0).any():
            return label
    return None


def warn_if_not_consecutive(
    frame: Frame, places: dict[Hashable, np.ndarray], used: Sequence[Hashable] | None
) -> None:
    """Warn if a time index or an unread column shows a break in a subject's rows, its `places`."""
    for label, column in _unused(frame, used):
        words = _words(label)
        clock, is_block = _clock(column), bool(words & _BLOCKS) and not words & _TIMES
        if is_block:
            faulty = [name for name, index in places.items() if column.iloc[index].nunique() > 1]
        elif clock is not None and (words & _TIMES or _is_a_clock(column, clock, places)):
            faulty = _uneven({name: clock[index] for name, index in places.items()})
        else:
            continue
        if faulty:
            whose = f" of subjects {faulty[:MAX_NAMED]}" * (list(places) != [0])
            remedy = "add it to by=, or drop it" if is_block else f"pass order={label!r}"
            warn(
                f"by {label!r}, the rows{whose} are not consecutive steps, but they are read as "
                f"one series in the order given; {remedy}"
            )
            return


def _is_a_clock(column: Frame, clock: np.ndarray, places: dict[Hashable, np.ndarray]) -> bool:
    """Whatever its name: it holds dates, or numbers each subject's rows with few left out."""
    if column.dtype.kind not in "biuf":
        return not str(column.iloc[0]).lstrip("-").replace(".", "").isdigit()
    counts = [clock[index] for index in places.values()]
    distinct = all(len(np.unique(x)) == len(x) and np.ptp(x) < 2 * len(x) for x in counts)
    return distinct and bool(counts) and bool((clock == np.round(clock)).all())


def _uneven(times: dict[Hashable, np.ndarray]) -> list[Hashable]:
    intervals = {name: np.diff(t) for name, t in times.items() if np.ptp(t)}
    step = min((x[x > 0].min(initial=math.inf) for x in intervals.values()), default=math.inf)
    return [name for name, x in intervals.items() if ((x <= 0) | (x > 1.5 * step)).any()]
