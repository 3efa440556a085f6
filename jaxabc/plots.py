"""Plots that honour weights. Each takes `ax=` and returns its axes. Needs matplotlib."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import binom

from jaxabc.calibration import Calibration
from jaxabc.checks import Predictive
from jaxabc.drawing import (
    BLUE,
    GREY,
    RED,
    bin_edges,
    choose,
    figure_axes,
    histogram,
    label,
    legend,
    panels,
)
from jaxabc.errors import require
from jaxabc.priors import draw_prior, prior_of
from jaxabc.result import Result, columns_of

__all__ = ["coverage", "generations", "history", "marginals", "pairs", "predictive", "ranks"]

Names = Sequence[str] | None


def _columns(result: Result, names: Names) -> dict[str, np.ndarray]:
    if not isinstance(result, Result):
        raise TypeError(f"this plot takes a Result, not {type(result).__name__}")
    return choose(columns_of(result.particles), names)


def _truth(truth: Any) -> dict[str, float]:
    if truth is None:
        return {}
    named = truth if isinstance(truth, dict) else {"theta": truth}
    columns = columns_of({name: np.asarray(value)[None] for name, value in named.items()})
    return {name: float(value[0]) for name, value in columns.items()}


def marginals(
    result: Result,
    *,
    truth: Any = None,
    prior: Any = True,
    parameters: Names = None,
    ax: Any = None,
) -> Any:
    """A weighted histogram for each parameter.

    Args:
        truth: True values, in the prior's structure.
        prior: Whether to draw the prior. For a loaded result, give its `Model`.
        parameters: Which to show, as in `"mu"` or `"theta[0]"`. Default: the first 24.
        ax: Axes to draw in, one for each parameter.
    """
    columns, true, drawn = _columns(result, parameters), _truth(truth), {}
    if model := result._model if prior is True else prior:
        z = draw_prior(model, np.random.default_rng(0), 200_000)[0]
        drawn = columns_of(prior_of(model).layout.to_theta(z))
    axes = panels(ax, len(columns))
    for panel, (name, values) in zip(np.ravel(axes), columns.items()):
        edges = bin_edges(values, result.weights, true.get(name))
        histogram(
            panel,
            values,
            result.weights,
            edges,
            color=BLUE,
            fill=True,
            alpha=0.7,
            label="posterior",
        )
        if name in drawn:
            histogram(panel, drawn[name], None, edges, color=GREY, label="prior")
        if name in true:
            panel.axvline(true[name], color=RED, label="truth")
        label(panel, x=name)
    legend(axes)
    return axes


def pairs(result: Result, *, truth: Any = None, parameters: Names = None, ax: Any = None) -> Any:
    """A square of axes: weighted histograms on the diagonal, and of each pair below it."""
    columns, true = _columns(result, parameters), _truth(truth)
    names = list(columns)[: 12 if parameters is None else None]
    count, side = len(names), max(3.2, min(2.0 * len(names), 15))
    axes = figure_axes(count, count, (side, side)) if ax is None else np.asarray(ax)
    if axes.size != count**2:
        raise ValueError(f"ax must hold {count} by {count} axes, not {axes.size}")
    axes = axes.reshape(count, count)
    edges = {n: bin_edges(columns[n], result.weights, true.get(n), most=40) for n in names}
    for (row, column), panel in np.ndenumerate(axes):
        x, y = names[column], names[row]
        if column > row:
            panel.set_axis_off()
            continue
        if column == row:
            histogram(panel, columns[x], result.weights, edges[x], color=BLUE, fill=True, alpha=0.7)
            panel.set_yticks([])
        else:
            bins = edges[x], edges[y]
            panel.hist2d(
                1.0 * columns[x], 1.0 * columns[y], bins, weights=result.weights, cmap="Blues"
            )
            panel.locator_params(axis="y", nbins=3)
            if y in true:
                panel.axhline(true[y], color=RED, linewidth=0.8)
        if x in true:
            panel.axvline(true[x], color=RED, linewidth=0.8)
        panel.set_xlim(edges[x][[0, -1]])
        panel.locator_params(axis="x", nbins=3)
        panel.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
        label(panel, x=x if row == count - 1 else "", y=y if row and not column else "")
    return axes


def generations(result: Result, *, parameters: Names = None, ax: Any = None) -> Any:
    """Each parameter's weighted histogram in up to six generations, from light to dark."""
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
        for panel, name in zip(np.ravel(axes), names):
            edges = bin_edges(columns[name], generation.weights, most=40)
            histogram(panel, columns[name], generation.weights, edges, color=shade, label=text)
            label(panel, x=name)
    legend(axes)
    return axes


def history(result: Result, *, ax: Any = None) -> Any:
    """Three axes: the tolerance, the acceptance rate and the ESS, by generation."""
    _columns(result, None)
    axes, numbers = panels(ax, 3), np.arange(len(result.generations)) + 1
    fields = {"epsilon": "tolerance", "acceptance_rate": "acceptance rate", "ess": "ESS"}
    for panel, (field, name) in zip(np.ravel(axes), fields.items()):
        values = np.array([getattr(generation, field) for generation in result.generations])
        panel.plot(numbers, values, "o-", color=BLUE, markersize=4)
        if field != "ess" and 0 < 10 * values.min() < values.max():
            panel.set_yscale("log")
        else:
            panel.set_ylim(bottom=0)
        panel.locator_params(axis="x", integer=True, min_n_ticks=1)
        label(panel, x="generation", y=name)
    return axes


def ranks(calibration: Calibration, *, parameters: Names = None, ax: Any = None) -> Any:
    """Histograms of the ranks. The band holds 99% of a calibrated sampler's bars."""
    columns = choose(calibration.ranks, parameters)
    axes = panels(ax, len(columns))
    for panel, (name, values) in zip(np.ravel(axes), columns.items()):
        bins = int(np.clip(len(values) // 20, 4, 20))
        panel.axhspan(
            *binom.interval(0.99, len(values), 1 / bins), color=GREY, alpha=0.25, linewidth=0
        )
        panel.hist(values, bins, range=(0, 1), color=BLUE, alpha=0.7, rwidth=0.9)
        label(panel, x=f"rank of {name}")
    np.ravel(axes)[0].set_ylabel("data sets")
    return axes


def coverage(calibration: Calibration, *, parameters: Names = None, ax: Any = None) -> Any:
    """One axes: how often intervals held the truth. Below the band, they are too narrow."""
    columns, panel, levels = (
        choose(calibration.ranks, parameters),
        panels(ax, 1),
        np.linspace(0, 1, 101),
    )
    count = len(next(iter(columns.values())))
    band = np.clip(np.array(binom.interval(0.99, count, levels)) / count, 0, 1)
    panel.fill_between(levels, *band, color=GREY, alpha=0.25, linewidth=0)
    covered = [calibration.coverage(level) for level in levels]
    lines = [panel.plot(levels, [c[name] for c in covered])[0] for name in columns]
    key = panel.legend(
        lines, list(columns), frameon=False, fontsize="x-small", ncols=1 + len(lines) // 8
    )
    for text in key.get_texts():
        text.set(parse_math=False, usetex=False)
    label(panel, x="level of the interval", y="coverage")
    return panel


def predictive(check: Predictive, *, statistics: Names = None, ax: Any = None) -> Any:
    """Each statistic's simulated values, and the observed one."""
    columns = choose(check.simulated, statistics)
    axes = panels(ax, len(columns))
    for panel, (name, values) in zip(np.ravel(axes), columns.items()):
        edges = bin_edges(values, np.ones(len(values)), check.observed[name])
        histogram(panel, values, None, edges, color=BLUE, fill=True, alpha=0.7, label="simulated")
        panel.axvline(check.observed[name], color=RED, label="observed")
        label(panel, x=f"{name} (p = {check.p_values[name]:.2g})")
    legend(axes)
    return axes
