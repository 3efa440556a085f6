"""What a kernel is given, and what it must give back."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxabc.types import Scale


class Parents(NamedTuple):
    """The latest generation, as a kernel sees it."""

    points: jax.Array  # (N, d)
    weights: jax.Array  # (N,), summing to 1
    within: jax.Array  # (N,), whether each already meets the next tolerance
    low: np.ndarray  # (d,), the prior's fixed bounds, or infinite
    high: np.ndarray
    # per_column(name, value) spreads a number or a dict over the d columns
    per_column: Callable[[str, Scale], np.ndarray]


class Walk(Protocol):
    """A fitted kernel: a pytree that owns both its draws and their density.

    It may add `log_mixture(points, log_weights)`, a faster log Σ_j w_j K(point | parent j).
    """

    def sample(self, index: jax.Array, uniforms: jax.Array, /) -> jax.Array:
        """Move the parents `index` (B,), given uniform numbers (B, d)."""

    def log_step(self, index: jax.Array, start: jax.Array, end: jax.Array, /) -> jax.Array:
        """The log density (B,) of steps from `start` to `end` under the kernels of `index`."""


class Kernel(Protocol):
    def fit(self, parents: Parents) -> Walk:
        """Runs under `jax.jit`."""
