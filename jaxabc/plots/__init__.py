"""Plots that honour weights. Each takes `ax=` and returns its axes. Needs matplotlib."""

from jaxabc.plots.diagnostics import coverage, predictive, ranks, recovery
from jaxabc.plots.posterior import generations, history, marginals, pairs

__all__ = [
    "coverage",
    "generations",
    "history",
    "marginals",
    "pairs",
    "predictive",
    "ranks",
    "recovery",
]
