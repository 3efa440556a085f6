"""A long frame as one data set for each subject, with its rows in the order of time."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from jaxabc.errors import require
from jaxabc.model.frames import Frame, aligned, is_frame, is_indexed

Columns: TypeAlias = Hashable | list[Hashable] | None
Places: TypeAlias = dict[Hashable, np.ndarray]  # of each subject's rows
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
    frame = frame.copy(deep=False)
    for name in keys:
        frame[name] = _one_name_each(name, frame[name])
    places: Places = {0: np.arange(len(frame))}
    if keys:
        codes = frame.groupby(keys, sort=False, observed=True).ngroup().to_numpy()
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        firsts = frame[keys].iloc[[group[0] for group in groups]].itertuples(index=False, name=None)
        places = {k if len(keys) > 1 else k[0]: group for k, group in zip(firsts, groups)}
    kept = frame.drop(columns=[n for n in keys + times if n not in (rows.names or ())])
    clocks = {name: frame[name] for name in times}
    if rows.ordered and not times:
        clocks = _own_clock(kept, places, rows.names)
        kept = kept.drop(columns=list(clocks), errors="ignore")
    return _in_order(kept, places, clocks, rows)


def each_series(data: object, arrange: Callable[[Frame], Frame]) -> object:
    """The data set with `arrange` applied to it, or to each of its parts that has an index."""
    if not isinstance(data, dict):
        return arrange(data) if is_indexed(data) else data
    parts = dict(zip(data, aligned(list(data.values()), "the observed arrays")))
    found = {name: arrange(x) if is_indexed(x) else x for name, x in parts.items()}
    moved = {len(cast(Frame, x)) for name, x in parts.items() if x is not found[name]}
    if any(not is_indexed(x) and set(getattr(x, "shape", ())[:1]) & moved for x in parts.values()):
        raise ValueError(
            "some observed arrays must be put in order by their times, and others have none; give "
            "all the same index, or sort them alike"
        )
    return found


def as_series(data: Frame, rows: Rows) -> Frame:
    """One data set with an index, sorted by any times that it shows, and with their gaps."""
    places: Places = {0: np.arange(len(data))}
    if not (clocks := _own_clock(data, places, rows.names)):
        return data
    kept = data.drop(columns=list(clocks), errors="ignore") if is_frame(data) else data
    return _in_order(kept, places, clocks, rows)[0]


def by_time(data: Frame, names: Sequence[Hashable] | None, length: int) -> Frame:
    """The same for a sampler, whose simulator makes `length` rows.

    Data that have as many are only sorted, since the simulator then skips the same steps.
    """
    found = _clocks(data, {}, names)
    if len(data) < length and len(found) == 1 and _breaks(found, {0: np.arange(len(data))}):
        return as_series(data, Rows(names, True, length, True, ()))
    if not any((np.diff(clock.times) < 0).any() for clock in found):
        return data
    places: dict[Hashable, np.ndarray] = {0: np.arange(len(data))}
    clocks = _own_clock(data, places, names)
    return _in_order(data, places, clocks, Rows(names, True, length, False, list(clocks)))[0]


def _in_order(
    frame: Frame, places: Places, columns: dict[Hashable, Frame], rows: Rows
) -> dict[Hashable, Frame]:
    """The rows at each of `places`, sorted by the columns. Absent steps become rows of NaN."""
    if not (labels := list(columns)):
        return {name: frame.iloc[index] for name, index in places.items()}
    clocks = []
    for label, column in columns.items():
        if (clock := _clock(column)) is None:
            raise ValueError(
                f"order={label!r} must hold numbers, or dates such as 2024-01-31, and not "
                f"{column.iloc[0]!r}; convert it with pandas.to_datetime"
            )
        clocks.append(clock)
    when = np.column_stack(clocks)
    places = {name: index[np.lexsort(when[index].T[::-1])] for name, index in places.items()}
    for name, index in places.items() if rows.ordered else ():
        if not np.diff(when[index], axis=0).any(axis=1).all():
            raise ValueError(
                f"{_subject(name, places)} has several rows with one value of "
                f"{labels if labels[1:] else labels[0]!r}; if it starts again in each block, add "
                "the block's column to by= or to order=. If it gives no order, drop it"
            )
    if not rows.ordered or len(labels) > 1 or labels[0] in rows.varying:
        return {name: frame.iloc[index] for name, index in places.items()}
    steps = _steps(labels[0], {name: when[index, 0] for name, index in places.items()}, rows)
    return {
        name: frame.iloc[index].set_axis(steps[name]).reindex(range(steps[name][-1] + 1))
        for name, index in places.items()
    }


def _subject(name: Hashable, names: Collection[Hashable]) -> str:
    return "the series" if list(names) == [0] else f"subject {name!r}"


def _one_name_each(label: Hashable, column: Frame) -> Frame:
    """The column, with one name for those that differ only in their spaces or their type."""
    same: dict[str, list[object]] = {}
    for name in column.unique().tolist():
        text = str(int(name) if isinstance(name, float) and name.is_integer() else name)
        same.setdefault(" ".join(unicodedata.normalize("NFKC", text).split()), []).append(name)
    alike: dict[str, list[object]] = {}
    for text, names in same.items():
        whole = re.fullmatch(r"0*(\d+)(\.0*)?", text)
        alike.setdefault(whole[1] if whole else text.casefold(), []).append(names[0])
    if twins := [names for names in alike.values() if len(names) > 1]:
        raise ValueError(
            f"the subjects {twins[:MAX_NAMED]} in {label!r} differ only in case or in zeros; give "
            "them one name if they are the same, and otherwise more distinct ones"
        )
    if all(len(names) == 1 for names in same.values()):
        return column
    merged = {x: text if text in names else names[0] for text, names in same.items() for x in names}
    return column.astype(object).map(merged)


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
        raise ValueError(
            f"the times in {column!r} are not evenly spaced. Round them to the simulator's steps, "
            "or have it return the times too. If only their order matters, put their ranks there"
        )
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
                f"{_subject(name, times)} lacks {absent:,} steps of {column!r}, and the estimator "
                "was trained without gaps; train with missing= or, if the simulator skips the same "
                "steps, sort the rows and drop those times"
            )
        if absent and steps[-1] >= rows.longest:
            raise ValueError(
                f"{_subject(name, times)} spans {steps[-1] + 1:,} steps of {column!r}, of which it "
                f"lacks {absent:,}, and the simulator makes {rows.longest:,}; have it make more"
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


class _Clock(NamedTuple):
    label: Hashable
    column: Frame
    times: np.ndarray
    is_sure: bool  # it holds dates or is named for time, and does not just number the rows


def _clocks(frame: Frame, places: Places, used: Sequence[Hashable] | None) -> list[_Clock]:
    """The unread columns, and any index, that could give the order of the rows."""
    found = []
    for label, column in _unused(frame, used):
        if (times := _clock(column)) is not None and np.ptp(times):
            is_sure = bool(_words(label) & _TIMES) or _is_a_clock(column, times, {})
            if is_sure or _is_a_clock(column, times, places):
                found.append(_Clock(label, column, times, is_sure))
    return found


def _breaks(clocks: list[_Clock], places: Places) -> bool:
    return any(_uneven([clock.times[index] for index in places.values()]) for clock in clocks)


def _own_clock(
    frame: Frame, places: Places, used: Sequence[Hashable] | None
) -> dict[Hashable, Frame]:
    """The column to sort by, if one shows that a subject's rows are not consecutive steps."""
    for label, column in _unused(frame, used):
        is_block = _words(label) & _BLOCKS and not _words(label) & _TIMES
        if is_block and any(column.iloc[index].nunique() > 1 for index in places.values()):
            raise ValueError(
                f"a series has rows of several values of {label!r}; add it to by= if each is a "
                "series of its own, and otherwise to order=, or drop it"
            )
    # A column that is constant within each subject, such as a date of birth, gives no order.
    clocks = _clocks(frame, places, used)
    clocks = [c for c in clocks if any(np.ptp(c.times[index]) for index in places.values())]
    if not _breaks(clocks, places):
        return {}
    if len(clocks) > 1 or not clocks[0].is_sure:
        labels = [clock.label for clock in clocks]
        raise ValueError(
            f"{labels} could give the order of the rows, and do not show consecutive steps; name "
            f"the right one to an estimator, as in order={labels[0]!r}, or drop the others"
        )
    return {clocks[0].label: clocks[0].column}


def _is_a_clock(column: Frame, clock: np.ndarray, places: Places) -> bool:
    """Whatever its name: it holds dates, or numbers each subject's rows with few left out."""
    if column.dtype.kind not in "biuf":
        return not str(column.iloc[0]).lstrip("-").replace(".", "").isdigit()
    counts = [clock[index] for index in places.values()]
    distinct = all(len(np.unique(x)) == len(x) and np.ptp(x) < 2 * len(x) for x in counts)
    return distinct and bool(counts) and bool((clock == np.round(clock)).all())


def _uneven(series: list[np.ndarray]) -> bool:
    intervals = np.concatenate([np.zeros(0), *(np.diff(t) for t in series if np.ptp(t))])
    step = intervals[intervals > 0].min(initial=math.inf)
    return bool(((intervals <= 0) | (intervals > 1.5 * step)).any())
