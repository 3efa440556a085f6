"""The built-in kernels."""

from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp

from jaxabc.algorithm import Componentwise
from jaxabc.engine.kernel import Kernel, Parents, Walk
from jaxabc.engine.matrix import squared_distances, tile_rows
from jaxabc.engine.proposal import TracedKernel
from jaxabc.engine.walks import (
    DiagonalWalk,
    FullWalk,
    LocalWalk,
    TruncatedWalk,
    factorise,
    standardise,
)
from jaxabc.errors import as_count, as_fraction
from jaxabc.kernels.mixture import GaussianMixture
from jaxabc.kernels.regional import Regional
from jaxabc.model.layout import Layout


def _scatter(x: jax.Array, w: jax.Array) -> jax.Array:
    return jnp.matmul(x.T * w, x, precision="highest")


@dataclass(frozen=True)
class Truncated(Componentwise):
    """`Componentwise`, with each step truncated to the prior's bounds.

    With many bounded parameters, an ordinary step nearly always leaves the prior's support. These
    never do.

    Attributes:
        scale: Fixes the steps' SD instead, in the parameters' own units: a number, or a dict by
            parameter.

    Example:
        >>> kernel = jaxabc.kernels.Truncated()
        >>> jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5], kernel=kernel).ess > 200
        True
    """

    def fit(self, parents: Parents) -> Walk:
        free = cast(DiagonalWalk, super().fit(parents))
        return TruncatedWalk(free, jnp.array(parents.low), jnp.array(parents.high))


@dataclass(frozen=True)
class FullCovariance:
    """Normal steps with twice the weighted covariance, for correlated parameters.

    Example:
        >>> kernel = jaxabc.kernels.FullCovariance()
        >>> jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5], kernel=kernel).ess > 200
        True

    References:
        Filippi, Barnes, Cornebise and Stumpf (2013). On optimality of kernels for approximate
        Bayesian computation using sequential Monte Carlo. Statistical Applications in Genetics and
        Molecular Biology 12.
    """

    def fit(self, parents: Parents) -> Walk:
        centre, sd, x, w = standardise(parents)
        return FullWalk(parents.points, centre, sd, *factorise(2 * _scatter(x, w)))


@dataclass(frozen=True)
class OptimalLocal:
    """The optimal local covariance of Filippi et al. (2013).

    A parent's covariance is the scatter about it of the particles within the next tolerance.

    Example:
        >>> kernel = jaxabc.kernels.OptimalLocal()
        >>> jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5], kernel=kernel).ess > 200
        True

    References:
        Filippi, Barnes, Cornebise and Stumpf (2013). On optimality of kernels for approximate
        Bayesian computation using sequential Monte Carlo. Statistical Applications in Genetics and
        Molecular Biology 12.
    """

    def fit(self, parents: Parents) -> Walk:
        _, sd, x, w = standardise(parents)
        near = w * parents.within
        enough = jnp.square(near.sum()) > (x.shape[1] + 1) * jnp.square(near).sum()
        w = jnp.where(enough, near, w)
        w /= w.sum()
        offsets = x - (w[:, None] * x).sum(0)
        covariances = _scatter(offsets, w) + offsets[:, :, None] * offsets[:, None, :]
        return LocalWalk(parents.points, sd, *jax.vmap(factorise)(covariances))


@dataclass(frozen=True)
class NearestNeighbours:
    """Each parent's covariance is that of its nearest neighbours.

    It follows curved and separate modes, but explores little: wrap it in `Defensive`.

    Attributes:
        num_neighbours: Default: a fifth of the population, and at most 1,000.

    Example:
        >>> local = jaxabc.kernels.NearestNeighbours()
        >>> kernel = jaxabc.kernels.Defensive(local)
        >>> jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5], kernel=kernel).ess > 200
        True

    References:
        Filippi, Barnes, Cornebise and Stumpf (2013). On optimality of kernels for approximate
        Bayesian computation using sequential Monte Carlo. Statistical Applications in Genetics and
        Molecular Biology 12.
    """

    num_neighbours: int | None = None

    def __post_init__(self) -> None:
        if self.num_neighbours is not None:
            as_count("num_neighbours", self.num_neighbours, 2)

    def fit(self, parents: Parents) -> Walk:
        _, sd, x, _ = standardise(parents)
        n, d = x.shape
        count = min(n, max(int(self.num_neighbours or min(n // 5, 1000)), d + 2))
        # Particles come in random order, so in a large population a prefix serves as the pool.
        pool = x[: max(2000, count * 5)]
        count = min(max(count * len(pool) // n, d + 2), len(pool))

        def covariance(point: jax.Array) -> jax.Array:
            squares = squared_distances(point[None], pool, jnp.ones(d))[0]
            near = pool[jax.lax.top_k(-squares, count)[1]]
            return _scatter(near - near.mean(0), jnp.full(count, 1 / (count - 1)))

        covariances = jax.lax.map(covariance, x, batch_size=tile_rows(len(pool) * d))
        return LocalWalk(parents.points, sd, *jax.vmap(factorise)(covariances))


@dataclass(frozen=True)
class Defensive:
    """Another kernel, with some proposals drawn from the prior instead.

    No weight then exceeds 1 / share before normalising, which tames heavy-tailed weights.

    Attributes:
        kernel: Makes the other proposals.
        share: Of the proposals that come from the prior.

    Example:
        >>> kernel = jaxabc.kernels.Defensive(share=0.2)
        >>> jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5], kernel=kernel).ess > 200
        True

    References:
        Hesterberg (1995). Weighted average importance sampling and defensive mixture distributions.
        Technometrics 37.
    """

    kernel: Kernel = Componentwise()
    share: float = 0.1

    def __post_init__(self) -> None:
        as_fraction("share", self.share)
        check_kernel(self.kernel)
        if isinstance(self.kernel, Defensive):
            raise ValueError("Defensive cannot wrap another Defensive; give one share")

    def fit(self, parents: Parents) -> Walk:
        return self.kernel.fit(parents)


def check_kernel(kernel: Kernel | None) -> Kernel:
    if kernel is None:
        return Componentwise()
    if isinstance(kernel, type) or not callable(getattr(kernel, "fit", None)):
        raise TypeError(
            f"kernel must be an instance such as jaxabc.kernels.Componentwise(), not {kernel!r}"
        )
    return kernel


def prior_share(kernel: Kernel | None) -> float:
    """The share of its proposals that come from the prior."""
    return kernel.share if isinstance(kernel, Defensive | GaussianMixture | Regional) else 0.0


def traced(kernel: Kernel, layout: Layout, num_parents: int) -> TracedKernel:
    return TracedKernel.of(kernel, layout, num_parents, float(prior_share(kernel)))
