"""Plots that honour weights. Each takes `ax=` and returns its axes. Needs matplotlib."""

from jaxabc.plots.diagnostics import coverage, misfit, predictive, ranks, recovery
from jaxabc.plots.paths import band
from jaxabc.plots.posterior import generations, history, marginals, pairs
from jaxabc.plots.summaries import information, training

__all__ = [
    "band",
    "coverage",
    "generations",
    "history",
    "information",
    "marginals",
    "misfit",
    "pairs",
    "predictive",
    "ranks",
    "recovery",
    "training",
]
