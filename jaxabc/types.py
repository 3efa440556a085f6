"""The package's named types.

Shapes use n for a number of rows, d for the parameters' columns and k for the summaries'.
"""

import os
from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

import jax
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
# For code that runs alike on the device and on the host, and returns what it was given.
A = TypeVar("A", jax.Array, np.ndarray)
# Nested arrays, such as a network's weights or the parameters of a fitted distance.
Tree: TypeAlias = Array | np.generic | float | Sequence["Tree"] | Mapping[str, "Tree"]

# A typed JAX key, a legacy `PRNGKey` of shape (2,), or an integer seed.
Key: TypeAlias = Array | int | np.integer
# One parameter set in the prior's structure: an array, or arrays by name.
Theta: TypeAlias = Array | Mapping[str, Array]
# n parameter sets on the host: the same, with a leading axis.
Particles: TypeAlias = np.ndarray | dict[str, np.ndarray]
# One data set. It may be any pytree or a data frame, so only the user's code can look inside.
Data: TypeAlias = object

Points: TypeAlias = np.ndarray  # (n, d): parameters in the flat coordinates of a Layout
Summaries: TypeAlias = np.ndarray  # (n, k)
Observed: TypeAlias = np.ndarray  # (k,): the observed summary
Distances: TypeAlias = np.ndarray  # (n,), NaN for a failed simulation
Weights: TypeAlias = np.ndarray  # (n,) in float64, summing to 1

# A number, one number a column, or either by parameter.
Scale: TypeAlias = float | Sequence[float] | Array | Mapping[str, float | Sequence[float] | Array]
# None for all devices, a count, one device, or several.
DeviceChoice: TypeAlias = int | jax.Device | Sequence[jax.Device] | None
PathLike: TypeAlias = str | os.PathLike[str]
