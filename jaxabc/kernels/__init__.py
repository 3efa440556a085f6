"""Kernels: how PMC moves a parent.

A kernel sees real and integer parameters as real columns. Categories are moved by the engine.
"""

from jaxabc.algorithm import Componentwise
from jaxabc.engine.kernel import Kernel, Parents, Walk
from jaxabc.kernels.fitting import (
    Defensive,
    FullCovariance,
    NearestNeighbours,
    OptimalLocal,
    Truncated,
)
from jaxabc.kernels.mixture import GaussianMixture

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
