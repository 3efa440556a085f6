"""What a kernel is given, and what it must give back."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxabc.types import Scale


class Parents(NamedTuple):
    """The latest generation, as a kernel sees it.

    Attributes:
        points: (N, d), the particles in the coordinates that kernels move in.
        weights: (N,), summing to 1.
        within: (N,), whether each already meets the next tolerance.
        low: (d,), the prior's fixed lower bounds, or -inf.
        high: (d,), its upper bounds, or inf.
        per_column: `per_column(name, value)` spreads a number, or a dict by parameter, over the d
            columns. `name` is the option's, for errors.
        log_prior: (N,), the prior's log density at the points.
        regions: (N,), in a tuned run, a number for each one's mode or stretch of a ridge; else 0.

    Example:
        >>> def weighted_mean(parents: jaxabc.kernels.Parents):
        ...     return parents.weights @ parents.points
        >>> points, weights = np.array([[0.0], [4.0]]), np.array([0.75, 0.25])
        >>> weighted_mean(jaxabc.kernels.Parents(points, weights, None, None, None, None))
        array([1.])
    """

    points: jax.Array
    weights: jax.Array
    within: jax.Array
    low: np.ndarray
    high: np.ndarray
    per_column: Callable[[str, Scale], np.ndarray]
    log_prior: jax.Array | None = None
    regions: jax.Array | None = None


class Walk(Protocol):
    """A fitted kernel: a pytree that owns both its draws and their density.

    It may add `log_mixture(points, log_weights)`, a faster log Σ_j w_j K(point | parent j).

    Example:
        >>> from typing import NamedTuple
        >>> class LogisticWalk(NamedTuple):
        ...     parents: jax.Array
        ...     def sample(self, index, uniforms):
        ...         return self.parents[index] + jax.scipy.special.logit(uniforms)
        ...     def log_step(self, index, start, end):
        ...         return jax.scipy.stats.logistic.logpdf(end - start).sum(-1)
        >>> class Logistic:
        ...     def fit(self, parents):
        ...         return LogisticWalk(parents.points)
        >>> jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5], kernel=Logistic()).ess > 200
        True
    """

    def sample(self, index: jax.Array, uniforms: jax.Array, /) -> jax.Array:
        """Move the parents `index` (B,), given uniform numbers (B, d)."""

    def log_step(self, index: jax.Array, start: jax.Array, end: jax.Array, /) -> jax.Array:
        """The log density (B,) of steps from `start` to `end` under the kernels of `index`."""


class Kernel(Protocol):
    """What `kernel=` takes: an object that makes a `Walk` from each generation.

    Example:
        >>> class Unweighted:  # it fits the usual kernel as if the parents weighed the same
        ...     def fit(self, parents):
        ...         even = jnp.ones_like(parents.weights) / len(parents.weights)
        ...         return jaxabc.kernels.Componentwise().fit(parents._replace(weights=even))
        >>> jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5], kernel=Unweighted()).ess > 200
        True
    """

    def fit(self, parents: Parents) -> Walk:
        """The `Walk` for these `Parents`. It runs under `jax.jit`."""
