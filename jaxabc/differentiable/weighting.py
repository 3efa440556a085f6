"""An ABC posterior that works under `jax.grad`.

A Gaussian kernel of the distance replaces accepting and rejecting. Gradients reach the observed
data, the bandwidth, and whatever the summary and the distance close over.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxabc.differentiable.simulation import Batch
from jaxabc.distances import Metric, euclidean, flatten
from jaxabc.docstrings import with_shared_arguments
from jaxabc.errors import as_count, as_positive
from jaxabc.model.definition import Quantity, Summary
from jaxabc.types import Data, Theta, Tree


class Posterior(NamedTuple):
    """What `differentiable.posterior` returns. It is a pytree.

    Attributes:
        particles: Those of the batch.
        log_weights: The logs of weights that sum to 1.

    Example:
        >>> batch = jaxabc.differentiable.simulate(0, model, num_simulations=2000)
        >>> mean = jaxabc.differentiable.posterior(batch, 2.0, bandwidth=0.3).mean()
        >>> bool(abs(mean - 2 / (2 + 0.3**2)) < 0.2)
        True
    """

    particles: Theta
    log_weights: jax.Array  # normalised

    @property
    def weights(self) -> jax.Array:
        """One for each particle."""
        return jnp.exp(self.log_weights)

    @property
    def ess(self) -> jax.Array:
        """The effective sample size."""
        return 1 / jnp.square(self.weights).sum()

    def mean(self, function: Quantity = lambda theta: theta) -> Tree:
        """A posterior mean.

        Args:
            function: Of one parameter set. Default: the parameters themselves.

        Returns:
            The mean of its output, in the same structure.
        """
        values = jax.vmap(function)(self.particles)
        return jax.tree.map(
            lambda x: jnp.tensordot(self.weights, x, 1, precision="highest"), values
        )


def _log_kernel(distances: jax.Array, bandwidth: float | jax.Array) -> jax.Array:
    if not isinstance(bandwidth, jax.core.Tracer):
        as_positive("bandwidth", bandwidth)
    return -0.5 * jnp.square(distances / bandwidth)


def _to_all(distance: Metric, summaries: Data, target: Data) -> jax.Array:
    distances = jax.vmap(distance, (0, None))(summaries, target)
    if jnp.ndim(distances) != 1:
        raise ValueError(f"distance must return a scalar, not shape {jnp.shape(distances)[1:]}")
    return jnp.asarray(distances)


def posterior(
    batch: Batch,
    observed: Data,
    *,
    bandwidth: float | jax.Array,
    summary: Summary = flatten,
    distance: Metric = euclidean,
) -> Posterior:
    r"""An ABC posterior that can be differentiated.

    A simulation at distance d from the observed data is neither accepted nor rejected, but gets the
    weight

    .. math:: w \propto \exp(-d^2 / 2h^2),

    for the bandwidth h. Gradients reach the observed data, the bandwidth, and whatever the summary
    and the distance close over.

    Args:
        batch: From `differentiable.simulate`.
        observed: One data set.
        bandwidth: The kernel's width, in the units of the distance. It plays the part of a
            tolerance.
        summary: A function of one data set. Default: the data, flattened. The model's own is not
            used.
        distance: A function of two summaries. Default: Euclidean.

    Returns:
        A `Posterior`.

    Example:
        >>> batch = jaxabc.differentiable.simulate(0, model, num_simulations=2000)
        >>> def mean(x):
        ...     return jaxabc.differentiable.posterior(batch, x, bandwidth=0.5).mean()
        >>> 0.3 < float(jax.grad(mean)(0.0)) < 0.6  # 1/2, and a little less for the bandwidth
        True

    References:
        Wilkinson (2013). Approximate Bayesian computation (ABC) gives exact results under the
        assumption of model error. Statistical Applications in Genetics and Molecular Biology 12.
    """
    observed = jax.tree.map(jnp.asarray, observed, is_leaf=lambda x: isinstance(x, list))
    summaries, target = jax.vmap(summary)(batch.data), summary(observed)
    sizes = flatten(target).size, flatten(jax.tree.map(lambda x: x[0], summaries)).size
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"the observed summary has {sizes[0]} numbers, but a simulated one {sizes[1]}"
        )
    distances = _to_all(distance, summaries, target)
    return Posterior(batch.particles, jax.nn.log_softmax(_log_kernel(distances, bandwidth)))


@with_shared_arguments(like=posterior)
def loss(
    batch: Batch,
    *,
    bandwidth: float | jax.Array = 1.0,
    summary: Summary = flatten,
    distance: Metric = euclidean,
    num_targets: int = 256,
    smoothing: float = 0.2,
) -> jax.Array:
    """How badly the posterior recovers known parameters: a mean negative log density.

    Each of the first `num_targets` data sets plays the observed one, against all the others. The
    posterior's density at its parameters is a kernel estimate, `smoothing` prior SDs wide. This
    rewards the right spread and modes as well as the right mean. Train on a new batch at each
    step: a single one is soon overfitted.

    Args:
        num_targets: How many data sets play the observed one.
        smoothing: The width of that kernel estimate, in prior SDs.

    Returns:
        A scalar, to minimise over whatever the summary or the distance closes over.

    Example:
        >>> batch = jaxabc.differentiable.simulate(0, model, num_simulations=2000)
        >>> def loss(scale):
        ...     return jaxabc.differentiable.loss(batch, summary=lambda x: scale * x)
        >>> bool(jax.grad(loss)(0.3) < 0)  # a summary that shows more of the data is better
        True
    """
    theta = jax.vmap(flatten)(batch.particles)
    count, width = (
        min(as_count("num_targets", num_targets), len(theta)),
        as_positive("smoothing", smoothing),
    )
    sd = theta.std(axis=0)
    theta = (theta - theta.mean(axis=0)) / (width * jnp.where(sd > 0, sd, 1))
    summaries = jax.vmap(summary)(batch.data)

    def one(index: jax.Array) -> jax.Array:
        # Masking would not do: the root in a data set's distance to itself has no gradient.
        others = (index + jnp.arange(1, len(theta))) % len(theta)
        rest, own = (jax.tree.map(operator.itemgetter(i), summaries) for i in (others, index))
        log_weights = jax.nn.log_softmax(_log_kernel(_to_all(distance, rest, own), bandwidth))
        squares = jnp.square(theta[others] - theta[index]).sum(axis=1)
        return -jax.nn.logsumexp(log_weights - 0.5 * squares)

    return jax.vmap(one)(jnp.arange(count)).mean()
