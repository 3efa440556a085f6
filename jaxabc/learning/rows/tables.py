"""What is known of a table before its network is trained: its form, its warps and its trend."""

from typing import NamedTuple

import jax
import numpy as np

from jaxabc.learning.rows import dependence
from jaxabc.learning.rows.columns import FAR, Columns, Kind, Warp, choose_warp
from jaxabc.learning.rows.form import LAGS, Form, lags_of
from jaxabc.learning.rows.trend import Trend
from jaxabc.learning.structure import Structure
from jaxabc.types import Array

WILD = 30  # in SDs; a series that goes further has exploded, and its later rows teach nothing
WARP_CELLS = (2**16, 256)  # that choose a warp: in all, and of one data set


class Table(NamedTuple):
    """The arrays that go with a `Form`."""

    places: np.ndarray  # (C, T): where each cell lies in a flattened data set
    measured: np.ndarray  # (C, T): false where the observed data have a gap
    columns: Columns
    trend: Trend
    links: np.ndarray  # (n, n)
    has_edge: np.ndarray  # (n, 1, 1); for such a column the trend's slopes give the edge
    limit: Array | float  # in SDs, beyond which a series has exploded
    counted: np.ndarray  # (outcomes, 1, 1): ones, but for those that tell nothing


class Evidence(NamedTuple):
    """Flattened data sets on the host, and the parameters that gave them."""

    rows: np.ndarray
    theta: np.ndarray


def describe(
    structure: Structure,
    places: np.ndarray,
    measured: np.ndarray,
    samples: tuple[Evidence, Evidence, Evidence],
    observed: np.ndarray,
    gaps: bool,
) -> tuple[Form, Table]:
    """One table, whose cells lie at `places` (*space, C) of a flattened data set.

    Args:
        samples: Simulations from all rounds, which show its form; twins, one after the other; and
            those that it will be trained on, which set its scales.
        observed: Any observed data sets, for which it must have a density.
    """
    space, (every, twins, near) = places.shape[:-1], samples
    places, measured = (x.reshape(-1, x.shape[-1]).T for x in (places, measured))

    def cells(rows: np.ndarray) -> np.ndarray:
        return rows[:, places].swapaxes(0, 1).astype(float)  # an explosion must not overflow

    x, own = cells(every.rows), cells(observed)
    is_covariate = np.zeros(1, bool)
    if len(x) > 1 or places.size < every.rows.shape[1]:  # a lone column must be the outcome
        is_covariate = dependence.covariates(x, every.theta)
    order = np.argsort(~is_covariate, kind="stable").tolist()
    kinds = {j: Kind.of(x[j], own[j]) for j in order}
    numbers = [j for j in order if kinds[j].is_number and not is_covariate[j]]
    pairs = np.stack([cells(twins.rows[i::2]) for i in (0, 1)])
    pairs, at = pairs.reshape(*pairs.shape[:3], *space), twins.theta[::2]
    position = memory = False
    if structure.kind in ("series", "grid") and not is_covariate.all():
        memory = dependence.has_memory(pairs[:, ~is_covariate], at, lags_of(space))
        # The first rows of any series differ, and its memory knows them by their lack of a past.
        start = min(LAGS, x.shape[2] // 3) * (len(space) == 1)
        position = not memory or dependence.has_position(x[~is_covariate, :, start:], every.theta)
    links = np.tril(dependence.links(pairs[:, numbers], at), -1)

    x = cells(near.rows)
    warps, edges = {}, {}
    for j in (j for j in order if kinds[j].is_number):
        is_sample = structure.kind == "set" and not is_covariate[j]
        warps[j], edges[j] = _warp_of(x[j], near.theta, kinds[j], position, is_sample)
        kinds[j] = kinds[j] if edges[j] is None else kinds[j]._replace(step=0)
    has_edge = np.array([edges[j] is not None for j in numbers], bool).reshape(-1, 1, 1)
    columns = Columns.of(x, own, kinds, warps)
    labels, first = (
        int(is_covariate[j].sum()) for j in (columns.class_columns, columns.number_columns)
    )
    counts = any(kinds[j].step for j in numbers)
    traits = position, memory, links.any(), counts, has_edge.any(), gaps or not measured.all()
    form = Form(space, (labels, first), *map(bool, traits))

    data = jax.tree.map(lambda a: a if a.dtype == bool else a.astype("f"), columns.encode(x))
    limit = max(WILD, 2 * abs(columns.encode(own).values).max(initial=0))
    reach = abs(data.values).max(axis=(0, 2), initial=0)
    tame = reach <= max(limit if memory else FAR / 2, np.median(reach))
    trend = Trend.fit(form, jax.tree.map(lambda a: a[..., tame, :], data), near.theta[tame])
    for i, j in enumerate(numbers):
        if (line := edges[j]) is not None:  # its warp only shifts it, and so keeps a line straight
            origin = warps[j].low + columns.centre[first + i, 0]
            line = np.r_[line[0] - origin, line[1:]] / columns.spread[first + i, 0]
            trend.slopes[:, i], trend.row_slopes[i], trend.scale_slopes[:, i] = line[:, None], 0, 0
            trend.scale[i] = np.median(
                data.values[first + i] - line[0] - near.theta @ line[1:, None]
            )
    counted = np.ones((len(columns.class_columns) - labels + len(numbers), 1, 1))
    return form, Table(places, measured, columns, trend, links, has_edge, limit, counted)


def _warp_of(
    x: np.ndarray, theta: np.ndarray, kind: Kind, position: bool, is_sample: bool
) -> tuple[Warp, np.ndarray | None]:
    """Choose a warp on a part of x (sets, rows), with other values in place of point masses."""
    x = x[:, :: -(-x.shape[1] // WARP_CELLS[1]) if position else 1]
    x = x[: max(WARP_CELLS[0] // x.shape[1], 8 * theta.shape[1])]
    if (atoms := np.isin(x, kind.classes)).any() and not atoms.all():
        x = np.where(atoms, np.resize(x[~atoms], x.shape), x)
    return choose_warp(x, theta[: len(x)], kind.step, by_position=position, is_sample=is_sample)
