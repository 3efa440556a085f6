"""Plots of calibration and of predictive checks."""

import numpy as np
from scipy.stats import binom

from jaxabc.checks import Calibration, Predictive
from jaxabc.plots.drawing import (
    BLUE,
    GREY,
    RED,
    Names,
    Panels,
    bin_edges,
    choose,
    each,
    histogram,
    label,
    legend,
    panels,
)


def ranks(
    calibration: Calibration, *, parameters: Names = None, ax: "Panels | None" = None
) -> Panels:
    """Histograms of the ranks. The band holds 99% of a calibrated sampler's bars."""
    columns = choose(calibration.ranks, parameters)
    axes = panels(ax, len(columns))
    for panel, (name, values) in zip(each(axes), columns.items()):
        bins = int(np.clip(len(values) // 20, 4, 20))
        panel.axhspan(
            *binom.interval(0.99, len(values), 1 / bins), color=GREY, alpha=0.25, linewidth=0
        )
        panel.hist(values, bins, range=(0, 1), color=BLUE, alpha=0.7, rwidth=0.9)
        label(panel, x=f"rank of {name}")
    each(axes)[0].set_ylabel("data sets")
    return axes


def coverage(
    calibration: Calibration, *, parameters: Names = None, ax: "Panels | None" = None
) -> Panels:
    """One axes: how often intervals held the truth. Below the band, they are too narrow."""
    columns, panel, levels = (
        choose(calibration.ranks, parameters),
        each(panels(ax, 1))[0],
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


def predictive(
    check: Predictive, *, statistics: Names = None, ax: "Panels | None" = None
) -> Panels:
    """Each statistic's simulated values, and the observed one."""
    columns = choose(check.simulated, statistics)
    axes = panels(ax, len(columns))
    for panel, (name, values) in zip(each(axes), columns.items()):
        edges = bin_edges(values, np.ones(len(values)), check.observed[name])
        histogram(panel, values, None, edges, color=BLUE, fill=True, alpha=0.7, label="simulated")
        panel.axvline(check.observed[name], color=RED, label="observed")
        label(panel, x=f"{name} (p = {check.p_values[name]:.2g})")
    legend(axes)
    return axes
