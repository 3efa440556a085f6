"""Plots of a result."""

import itertools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jax.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from jaxabc.docstrings import with_shared_arguments
from jaxabc.errors import require
from jaxabc.model.definition import Model
from jaxabc.model.frames import Frame, is_frame, is_indexed, numbers
from jaxabc.model.layout import columns_of
from jaxabc.model.priors import prior_of
from jaxabc.plots.drawing import (
    BLUE,
    GREY,
    RED,
    Names,
    Panels,
    bin_edges,
    choose,
    each,
    figure_axes,
    histogram,
    label,
    legend,
    panels,
)
from jaxabc.result import Result
from jaxabc.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Truth: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
Results: TypeAlias = Result | Mapping[str, Result]
COLOURS = (BLUE, "#e08a1e", "#2e9464", "#8a56b0", "#222222", "#d667a8")


class _Sample(NamedTuple):
    name: str
    columns: dict[str, np.ndarray]
    weights: np.ndarray
    colour: str


def _columns(result: Result, names: Names) -> dict[str, np.ndarray]:
    if not isinstance(result, Result):
        raise TypeError(f"this plot takes a Result, not {type(result).__name__}")
    return choose(columns_of(result.particles), names)


def _overlaid(results: Results, names: Names) -> tuple[Result, list[_Sample]]:
    """The first result, and each one's values of the parameters that it has."""
    named = results if isinstance(results, Mapping) else {"posterior": results}
    if not named:
        raise ValueError("give at least one result to plot")
    first = next(iter(named.values()))
    shown, samples = list(_columns(first, names)), []
    for (name, result), colour in zip(named.items(), itertools.cycle(COLOURS)):
        text, columns = printable(str(name)), _columns(result, shown)
        samples.append(_Sample(text, columns, result.weights, colour))
    return first, samples


def _histograms(
    panel: "Axes", samples: list[_Sample], name: str, true: float | None, most: int
) -> np.ndarray:
    """Draw each sample's histogram, and return bins that span them all."""
    spans = [bin_edges(x.columns[name], x.weights, true, most) for x in samples]
    for sample, edges in zip(samples, spans):
        given = panel, sample.columns[name], sample.weights, edges
        alpha = 0.7 / len(samples)
        histogram(*given, color=sample.colour, fill=True, alpha=alpha, label=sample.name)
        if samples[1:]:
            histogram(*given, color=sample.colour)
    ends = np.concatenate(spans)
    return np.linspace(ends.min(), ends.max(), most + 1) if spans[1:] else spans[0]


def _contours(panel: "Axes", sample: _Sample, x: str, y: str) -> None:
    """Around the densest 50% and 90% of the sample."""
    values = [1.0 * sample.columns[name] for name in (x, y)]
    bins = [bin_edges(own, sample.weights, most=30) for own in values]
    mass = np.histogram2d(values[0], values[1], bins, weights=sample.weights)[0]
    mass = np.pad(gaussian_filter(mass, 1, mode="constant"), 1)  # so that the lines close
    ordered = np.sort(mass, axis=None)
    levels = ordered[np.searchsorted(np.cumsum(ordered), np.array([0.1, 0.5]) * mass.sum())]
    centres = [np.r_[edges[0], (edges[:-1] + edges[1:]) / 2, edges[-1]] for edges in bins]
    panel.contour(*centres, mass.T, np.unique(levels), colors=sample.colour, linewidths=1)


def _truth(truth: Truth | None, result: Result) -> dict[str, float]:
    """The true value of each scalar parameter. `truth` may have extra names or lack some."""
    if truth is None:
        return {}
    labels = list(columns_of(result.particles))
    given: Frame = getattr(truth, "_asdict", lambda: truth)()
    numbered = is_indexed(given) and all(str(name).isdigit() for name in given.keys())  # noqa: SIM118
    if hasattr(given, "keys") and not numbered:
        named = {str(name): numbers(given[name], "truth") for name in given.keys()}  # noqa: SIM118
        if is_frame(given):
            named = {name: x.squeeze(0) if len(x) == 1 else x for name, x in named.items()}
        shapes = {site.name: site.shape for site in result._layout.sites}
        named = {
            k: x.reshape(shapes[k]) if k in shapes and x.size == math.prod(shapes[k]) else x
            for k, x in named.items()
        }
        found = {
            k: float(x[0]) for k, x in columns_of({k: x[None] for k, x in named.items()}).items()
        }
    elif (values := numbers(given, "truth")).size == len(labels):
        found = dict(zip(labels, values.ravel().tolist()))
    else:
        raise ValueError(f"truth has {values.size} numbers, but the parameters are {labels[:30]}")
    if (unknown := [name for name in found if name not in labels]) and set(labels) - set(found):
        raise ValueError(f"truth names {unknown[:30]}, but the parameters are {labels[:30]}")
    return found


@with_shared_arguments()
def marginals(
    result: Results,
    *,
    truth: Truth | None = None,
    prior: bool | Model = True,
    parameters: Names = None,
    ax: "Panels | None" = None,
) -> Panels:
    """A weighted histogram for each parameter.

    Args:
        result: From any sampler. Those in a dict are overlaid, with its names as a legend.
        truth: True values to mark, in the prior's structure.
        prior: Whether to draw the prior. For a loaded result, give its `Model`.

    Returns:
        The axes, one for each parameter.

    Example:
        >>> result = jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5])
        >>> axes = jaxabc.plots.marginals(result, truth=1.0)
    """
    first, samples = _overlaid(result, parameters)
    true, drawn = _truth(truth, first), {}
    if model := first._model if prior is True else prior:
        own = prior_of(model)
        drawn = columns_of(own.particles(own.draw(np.random.default_rng(0), 200_000)[0]))
    axes = panels(ax, len(samples[0].columns))
    for panel, name in zip(each(axes), samples[0].columns):
        edges = _histograms(panel, samples, name, true.get(name), 60)
        if name in drawn:
            histogram(panel, drawn[name], None, edges, color=GREY, label="prior")
        if name in true:
            panel.axvline(true[name], color=RED, label="truth")
        label(panel, x=name)
    legend(axes)
    return axes


@with_shared_arguments()
def pairs(
    result: Results,
    *,
    truth: Truth | None = None,
    parameters: Names = None,
    ax: "Panels | None" = None,
) -> Panels:
    """A square of axes: weighted histograms on the diagonal, and of each pair below it.

    Args:
        result: From any sampler. Those in a dict are overlaid, with its names as a legend.
        truth: True values to mark, in the prior's structure.

    Returns:
        The square array of axes.

    Example:
        >>> result = jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5])
        >>> axes = jaxabc.plots.pairs(result)
    """
    first, samples = _overlaid(result, parameters)
    columns, true = samples[0].columns, _truth(truth, first)
    names = list(columns)[: 12 if parameters is None else None]
    count, side = len(names), max(3.2, min(2.0 * len(names), 15))
    axes = figure_axes(count, count, (side, side)) if ax is None else np.asarray(ax)
    if axes.size != count**2:
        raise ValueError(f"ax must hold {count} by {count} axes, not {axes.size}")
    axes = axes.reshape(count, count)
    edges = {n: _histograms(x, samples, n, true.get(n), 40) for n, x in zip(names, axes.diagonal())}
    for (row, column), panel in np.ndenumerate(axes):
        x, y = names[column], names[row]
        if column > row:
            panel.set_axis_off()
            continue
        if column == row:
            panel.set_yticks([])
        else:
            if samples[1:]:
                for sample in samples:
                    _contours(panel, sample, x, y)
                panel.set_ylim(edges[y][[0, -1]])
            else:
                given = 1.0 * columns[x], 1.0 * columns[y], (edges[x], edges[y])
                panel.hist2d(*given, weights=first.weights, cmap="Blues")
            panel.locator_params(axis="y", nbins=3)
            if y in true:
                panel.axhline(true[y], color=RED, linewidth=0.8)
        if x in true:
            panel.axvline(true[x], color=RED, linewidth=0.8)
        panel.set_xlim(edges[x][[0, -1]])
        panel.locator_params(axis="x", nbins=3)
        panel.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
        label(panel, x=x if row == count - 1 else "", y=y if row and not column else "")
    if isinstance(result, Mapping):
        legend(axes)
    return axes


@with_shared_arguments()
def generations(result: Result, *, parameters: Names = None, ax: "Panels | None" = None) -> Panels:
    """Each parameter's weighted histogram in up to six generations, from light to dark.

    Args:
        result: From any sampler.

    Returns:
        The axes, one for each parameter.

    Example:
        >>> result = jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5])
        >>> axes = jaxabc.plots.generations(result)
    """
    names, total = list(_columns(result, parameters)), len(result.generations)
    shown = np.unique(np.linspace(0, total - 1, 6).round().astype(int))
    shades = require("matplotlib", "plot").colormaps["viridis"](np.linspace(0.85, 0, len(shown)))
    axes = panels(ax, len(names))
    for index, shade in zip(shown, shades):
        generation = result.generations[index]
        columns, text = (
            columns_of(generation.particles),
            f"ε = {generation.epsilon:.2g}",
        )
        for panel, name in zip(each(axes), names):
            edges = bin_edges(columns[name], generation.weights, most=40)
            histogram(panel, columns[name], generation.weights, edges, color=shade, label=text)
            label(panel, x=name)
    legend(axes)
    return axes


@with_shared_arguments()
def history(result: Result, *, ax: "Panels | None" = None) -> Panels:
    """Three axes: the tolerance, the acceptance rate and the ESS, by generation.

    Args:
        result: From any sampler.

    Returns:
        The three axes.

    Example:
        >>> result = jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5])
        >>> axes = jaxabc.plots.history(result)
    """
    _columns(result, None)
    axes, numbers = panels(ax, 3), np.arange(len(result.generations)) + 1
    fields = {"epsilon": "tolerance", "acceptance_rate": "acceptance rate", "ess": "ESS"}
    for panel, (field, name) in zip(each(axes), fields.items()):
        values = np.array([getattr(generation, field) for generation in result.generations])
        panel.plot(numbers, values, "o-", color=BLUE, markersize=4)
        if field != "ess" and 0 < 10 * values.min() < values.max():
            panel.set_yscale("log")
        else:
            panel.set_ylim(bottom=0)
        panel.locator_params(axis="x", integer=True, min_n_ticks=1)
        label(panel, x="generation", y=name)
    return axes
