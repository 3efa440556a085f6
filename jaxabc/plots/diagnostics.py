"""Plots of calibration and of predictive checks."""

import dataclasses

import numpy as np
from scipy.stats import binom

from jaxabc.checks import Calibration, Misfit, Predictive, Recovery
from jaxabc.docstrings import with_shared_arguments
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
from jaxabc.text import printable

MAX_RECOVERED = 8  # parameters side by side
MAX_TICKS = 24
MAX_NAMED = 5  # outliers


@with_shared_arguments()
def ranks(
    calibration: Calibration, *, parameters: Names = None, ax: "Panels | None" = None
) -> Panels:
    """Histograms of the ranks. The band holds 99% of a calibrated sampler's bars.

    Args:
        calibration: From `checks.calibrate` or `checks.recovery`.

    Returns:
        The axes, one for each parameter.

    Example:
        >>> calibration = jaxabc.checks.calibrate(0, model, num_datasets=10, epsilon=[2, 0.5])
        >>> axes = jaxabc.plots.ranks(calibration)

    References:
        Talts, Betancourt, Simpson, Vehtari and Gelman (2018). Validating Bayesian inference
        algorithms with simulation-based calibration. arXiv:1804.06788.
    """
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


@with_shared_arguments()
def coverage(
    calibration: Calibration, *, parameters: Names = None, ax: "Panels | None" = None
) -> Panels:
    """One axes: how often intervals held the truth. Below the band, they are too narrow.

    Args:
        calibration: From `checks.calibrate` or `checks.recovery`.

    Returns:
        The axes.

    Example:
        >>> calibration = jaxabc.checks.calibrate(0, model, num_datasets=10, epsilon=[2, 0.5])
        >>> axes = jaxabc.plots.coverage(calibration)
    """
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


@with_shared_arguments()
def recovery(check: Recovery, *, parameters: Names = None, ax: "Panels | None" = None) -> Panels:
    """For each parameter: estimates against the truth, contraction, and coverage by size.

    A last axes gives the coverage of the joint tests. Outside the band, a test fails.

    Args:
        check: From `checks.recovery`.

    Returns:
        The axes.

    Example:
        >>> estimator = jaxabc.train(0, model, max_simulations=2000)
        >>> report = jaxabc.checks.recovery(0, model, estimator, num_datasets=200)
        >>> axes = jaxabc.plots.recovery(report)
    """
    names = list(choose(check.truths, parameters))[:MAX_RECOVERED]
    if ax is None:
        grid = figure_axes(3, len(names) + 1, (2.7 * (len(names) + 1), 7.2))
        for spare in grid[:2, -1]:
            spare.remove()
        ax = np.append(grid[:, :-1].T, grid[2, -1])
    axes = each(panels(ax, 3 * len(names) + 1))
    groups = {f"size {a} to {b}": part for (a, b), part in check.by_size().items()} or {
        "all": check
    }
    for name, first, second, third in zip(names, axes[::3], axes[1::3], axes[2::3]):
        for part in groups.values():
            truths, estimates, sds = part.truths[name], part.estimates[name], part.sds[name]
            first.scatter(truths, estimates, s=5, alpha=0.5, linewidths=0)
            errors = (estimates - truths) / np.where(sds > 0, sds, np.inf)
            second.scatter(
                1 - (sds / check.prior_sds[name]) ** 2, errors, s=5, alpha=0.5, linewidths=0
            )
        first.axline((check.truths[name].mean(),) * 2, slope=1, color=GREY, linewidth=1)
        label(first, x=f"true {name}", y="posterior mean")
        second.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
        label(second, x=f"contraction of {name}", y="error in posterior SDs")
        ranks = {size: part.ranks[name] for size, part in groups.items()}
        coverage(dataclasses.replace(check, ranks=ranks), ax=third)
        label(third, x=f"level, for {name}")
    # A rank r lies in the joint region of level r, and (1 + r) / 2 in the central interval of it.
    joint = {test: (1 + ranks) / 2 for test, ranks in check.joint.items()}
    last = coverage(dataclasses.replace(check, ranks=joint), ax=axes[3 * len(names)])
    label(each(last)[0], x="level, jointly")
    return ax


@with_shared_arguments()
def predictive(
    check: Predictive, *, statistics: Names = None, ax: "Panels | None" = None
) -> Panels:
    """Each statistic's simulated values, and the observed one.

    Args:
        check: From `checks.predictive`.
        statistics: The labels of those to show. Default: the worst first, and at most 24.

    Returns:
        The axes, one for each statistic.

    Example:
        >>> check = jaxabc.checks.predictive(0, model, 2.0)
        >>> axes = jaxabc.plots.predictive(check)
    """
    columns = choose({name: check.simulated[name] for name in check._worst_first}, statistics)
    axes = panels(ax, len(columns))
    for panel, (name, values) in zip(each(axes), columns.items()):
        edges = bin_edges(values, np.ones(len(values)), check.observed[name])
        histogram(panel, values, None, edges, color=BLUE, fill=True, alpha=0.7, label="simulated")
        panel.axvline(check.observed[name], color=RED, label="observed")
        label(panel, x=f"{name} (p = {check.p_values[name]:.2g})")
    legend(axes)
    return axes


@with_shared_arguments()
def misfit(check: Misfit, *, ax: "Panels | None" = None) -> Panels:
    """One axes: the z of each entry, in the order of the data. The worst outliers are named.

    Args:
        check: From `checks.misfit`.

    Returns:
        The axes.

    Example:
        >>> result = jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5])
        >>> axes = jaxabc.plots.misfit(jaxabc.checks.misfit(0, model, 2.0, result))
    """
    z = np.array([check.by_label.get(name, np.nan) for name in check._labels])
    (panel,) = each(axes := panels(ax, 1))
    panel.axhspan(-check.limit, check.limit, color=GREY, alpha=0.15, linewidth=0)
    panel.axhline(0, color=GREY, linewidth=1)
    for shown, colour in ((abs(z) <= check.limit, BLUE), (abs(z) > check.limit, RED)):
        panel.plot(np.flatnonzero(shown), z[shown], "o", color=colour, markersize=4)
    for name in check.outliers[:MAX_NAMED]:
        place = check._labels.index(name), check.by_label[name]
        text = panel.annotate(printable(name), place, (5, 0), textcoords="offset points")
        text.set(fontsize="small", va="center", parse_math=False, usetex=False)
    label(panel, "entry", "SDs from what the others predict")
    ticks = range(0, len(z), -(-len(z) // MAX_TICKS))
    names = [printable(check._labels[place]) for place in ticks]
    panel.set_xticks(ticks, names, rotation=90, fontsize="x-small", parse_math=False, usetex=False)
    return axes
