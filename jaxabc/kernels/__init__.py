"""Kernels: how PMC moves a parent.

A kernel sees real and integer parameters as real columns. Categories are moved by the engine.
"""

from jaxabc.kernels.fitting import (
    Componentwise,
    Defensive,
    FullCovariance,
    NearestNeighbours,
    OptimalLocal,
    Truncated,
)
from jaxabc.kernels.mixture import GaussianMixture
from jaxabc.kernels.protocols import Kernel, Parents, Walk

__all__ = [
    "Componentwise",
    "Defensive",
    "FullCovariance",
    "GaussianMixture",
    "Kernel",
    "NearestNeighbours",
    "OptimalLocal",
    "Parents",
    "Truncated",
    "Walk",
]
