"""Plots of what summaries tell, and of how one was learned."""

import numpy as np

from jaxabc.docstrings import with_shared_arguments
from jaxabc.plots.drawing import BLUE, GREY, Names, Panels, choose, each, label, panels
from jaxabc.summaries import Comparison, Learned
from jaxabc.text import printable


@with_shared_arguments()
def information(
    comparison: Comparison, *, parameters: Names = None, ax: "Panels | None" = None
) -> Panels:
    """Each candidate's information, in all and by parameter, with two standard errors.

    Args:
        comparison: From `summaries.compare`.

    Returns:
        The axes.

    Example:
        >>> candidates = {"value": lambda x: x, "size": jnp.abs}
        >>> comparison = jaxabc.summaries.compare(0, model, candidates, num_simulations=2000)
        >>> axes = jaxabc.plots.information(comparison)
    """
    names, first = list(comparison.information), next(iter(comparison.by_parameter.values()))
    tables = comparison.by_parameter, comparison.error_by_parameter
    columns = {p: np.array([[table[name][p] for name in names] for table in tables]) for p in first}
    totals = np.array([list(x.values()) for x in (comparison.information, comparison.error)])
    shown = [("all parameters", totals), *choose(columns, parameters).items()][
        : 1 if len(first) == 1 else None
    ]
    axes = panels(ax, len(shown))
    for panel, (about, (values, errors)) in zip(each(axes), shown):
        panel.barh(range(len(names)), values, xerr=2 * errors, color=BLUE, ecolor=GREY, alpha=0.8)
        label(panel, x=f"nats about {about}")
        texts = [printable(str(name)) for name in names]
        panel.set_yticks(range(len(names)), texts, parse_math=False, usetex=False)
        panel.set(xlim=(0, None), ylim=(len(names) - 0.5, -0.5))
    return axes


@with_shared_arguments()
def training(learned: Learned, *, ax: "Panels | None" = None) -> Panels:
    """A learned network's objective, on its training batches and on held-out simulations.

    Args:
        learned: From `summaries.learn`, with a `Neural` method.

    Returns:
        The axes.

    Example:
        >>> method = jaxabc.summaries.Neural(num_pilot=1000, num_steps=100)
        >>> axes = jaxabc.plots.training(jaxabc.summaries.learn(0, model, method))
    """
    if (curve := getattr(learned, "curve", None)) is None:
        raise ValueError("only a summary that was learned by Neural has a training curve")
    panel = each(panels(ax, 1))[0]
    panel.plot(curve["step"][1:], curve["training"][1:], color=GREY, label="training")
    panel.plot(curve["step"][1:], curve["held_out"][1:], color=BLUE, label="held out")
    panel.legend(frameon=False, fontsize="small")
    label(panel, x="step", y="objective")
    return panel
