"""What the plots share: panels, bins, and labels that stay plain text."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from jaxabc.errors import require
from jaxabc.numerics.weights import effective_size, quantile
from jaxabc.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Matplotlib axes: one, or an array or a sequence of them.
Panels: TypeAlias = "Axes | np.ndarray | Sequence[Axes]"
Names: TypeAlias = Sequence[str] | None
BLUE, GREY, RED = "#2a6fb0", "#777777", "#c8372d"
MAX_PANELS = 24
HIDDEN = 0.02  # the most of a heavy tail that an axis leaves out


def choose(columns: dict[str, np.ndarray], names: Sequence[str] | None) -> dict[str, np.ndarray]:
    """The columns named. A vector's name stands for all its components."""
    if names is None:
        return dict(list(columns.items())[:MAX_PANELS])
    chosen = {}
    for name in [names] if isinstance(names, str) else names:
        found = {k: v for k, v in columns.items() if k == name or k.startswith(f"{name}[")}
        if not found:
            raise ValueError(f"there is no {name!r} to plot; there are {list(columns)[:30]}")
        chosen.update(found)
    if not chosen:
        raise ValueError("name at least one quantity to plot")
    return chosen


def figure_axes(
    rows: int,
    columns: int,
    size: tuple[float, float],
    *,
    sharex: bool | str = False,
    sharey: bool | str = False,
) -> np.ndarray:
    pyplot = require("matplotlib.pyplot", "plot")
    return pyplot.subplots(
        rows,
        columns,
        figsize=size,
        layout="constrained",
        squeeze=False,
        sharex=sharex,
        sharey=sharey,
    )[1]


def each(axes: Panels) -> list["Axes"]:
    return list(np.array(axes, object).ravel())


def figure_of(axes: Panels) -> "Figure":
    return cast("Figure", each(axes)[0].figure)


def panels(ax: "Panels | None", count: int) -> Panels:
    """`count` axes, new or the user's: an array of them, or one by itself."""
    if ax is None:
        rows = math.ceil(count / 4)
        columns = math.ceil(count / rows)
        size = (3.2 * columns, 2.6 * rows) if count > 1 else (4.8, 3.4)
        axes = figure_axes(rows, columns, size).ravel()
        for spare in axes[count:]:
            spare.remove()
        return axes[:count] if count > 1 else axes[0]
    if len(each(ax)) < count:
        raise ValueError(f"this plot needs {count} axes, but ax holds {len(each(ax))}")
    return ax if count > 1 else each(ax)[0]


def label(panel: "Axes", x: str = "", y: str = "") -> None:
    """Dollar signs in a name must not be read as a formula."""
    panel.set_xlabel(printable(x), parse_math=False, usetex=False)
    if y:
        panel.set_ylabel(printable(y), parse_math=False, usetex=False)
    panel.spines[["top", "right"]].set_visible(False)
    for axis in (panel.xaxis, panel.yaxis):  # long numbers would run into each other
        if hasattr(formatter := axis.get_major_formatter(), "set_powerlimits"):
            formatter.set_powerlimits((-3, 4))


def legend(axes: Panels) -> None:
    """Put a legend in the first panel, with room made above the curves."""
    panel = each(axes)[0]
    panel.set_ylim(0, 1.3 * panel.get_ylim()[1])
    panel.set_ylabel("density")
    drawn = panel.legend(
        frameon=False,
        fontsize="x-small",
        loc="upper center",
        ncols=3,
        columnspacing=1,
        handlelength=1,
    )
    for text in drawn.get_texts():
        text.set(parse_math=False, usetex=False)


def _reach(values: np.ndarray, weights: np.ndarray, end: float, fence: float) -> float:
    """Where an axis ends: at the `fence`, unless what lies beyond is a mode or much of the mass."""
    beyond, inside = values > fence, values <= fence
    if end <= fence or not (mass := weights[beyond].sum() / weights.sum()):
        return min(end, fence)
    first, third = quantile(values[beyond], weights[beyond], (0.25, 0.75))
    # A tail thins out from the fence on, where a mode keeps its distance.
    if first - values[inside].max() > third - first:
        return min(end, third + 10 * (third - first))
    return max(fence, float(quantile(values, weights, 1 - HIDDEN))) if mass > HIDDEN else fence


def bin_edges(
    values: np.ndarray, weights: np.ndarray, include: float | None = None, most: int = 60
) -> np.ndarray:
    """Bins over all but the far tails, as fine as the ESS allows. Whole numbers get whole bins."""
    finite = np.isfinite(values)
    if not finite.any():
        return np.array([0.0, 1.0])
    values, weights = values[finite], weights[finite]
    low, first, third, high = quantile(values, weights, (0.001, 0.25, 0.75, 0.999))
    if third > first:
        low = -_reach(-values, weights, -low, 10 * (third - first) - first)
        high = _reach(values, weights, high, third + 10 * (third - first))
    if include is not None:
        low, high = min(low, include), max(high, include)
    count = int(np.clip(1.2 * effective_size(weights) ** 0.45, 8, most))
    if np.array_equal(values, np.round(1.0 * values)) and high < 2**23:
        step = math.ceil((high - low + 1) / most)
        return math.floor(low) - 0.5 + step * np.arange(math.ceil((high - low + 1) / step) + 1)
    if low == high:
        return low + (0.01 * abs(low) or 0.5) * np.array([-3.0, -1, 1, 3])
    return np.linspace(low, high, count + 1)


def histogram(
    panel: "Axes",
    values: np.ndarray,
    weights: np.ndarray | None,
    edges: np.ndarray,
    *,
    color: str | tuple[float, float, float, float],
    label: str | None = None,
    fill: bool = False,
    alpha: float | None = None,
) -> None:
    """A density of the whole sample, also when some of it lies beyond the edges."""
    weights = np.full(len(values), 1 / len(values)) if weights is None else weights
    mass = np.histogram(values.astype(float), edges, weights=weights)[0]
    panel.stairs(mass / np.diff(edges), edges, color=color, label=label, fill=fill, alpha=alpha)
