"""The proposal of a tuned run: a Gaussian for each mode, or each stretch of a ridge."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.engine.kernel import Parents, Walk
from jaxabc.engine.walks import standardise
from jaxabc.kernels.mixture import WIDTHS, Gaussians, MixtureWalk, factorised, overall_gaussian
from jaxabc.numerics.arrays import matmul
from jaxabc.numerics.modes import MAX_REGIONS

STRETCH = 1.4  # on every SD, since a noisy simulator is also accepted from beyond its target
# The regions' shares of the proposals at each of the mixture's widths. The wider ones bound the
# weights where a posterior has longer tails than a normal.
SHARES = (0.72, 0.08, 0.03, 0.01)
EVEN = 0.1  # of a region's weight is spread over all its points, so that a few cannot make it flat
OVERALL = 0.04  # from one Gaussian over all the regions
# So many of the heaviest parents each get a component, with these shares among them. They lie where
# too little was proposed, as in a mode that has too few particles to make a region.
HEAVIEST, HEAVY_SHARES = 24, (0.04, 0.04, 0.03, 0.01)
FLATTENING = 0.7  # a power on the regions' masses, so that a rare mode keeps many particles
# A region that is still wide is accepted less often, and would die out beside narrow ones. So its
# share grows with its volume, up to this factor.
MAX_FAVOUR = 20


def _gaussians(x: jax.Array, mass: jax.Array, members: jax.Array) -> Gaussians:
    """One for each row of `mass` (K, n), from the points x (n, d) that are its members."""
    even = members / jnp.maximum(members.sum(1, keepdims=True), 1)
    own = (1 - EVEN) * mass / jnp.maximum(mass.sum(1, keepdims=True), 1e-30) + EVEN * even
    own /= jnp.maximum(own.sum(1, keepdims=True), 1e-30)
    means = matmul(own, x)
    offsets = x.T - means[..., None]
    scatter = matmul(offsets * own[:, None], offsets.swapaxes(1, 2))
    # Few points understate a covariance in some direction.
    factors = STRETCH**2 * (1 + x.shape[1] * jnp.square(own).sum(1))[:, None, None]
    return Gaussians(jnp.zeros(len(mass)), means, *factorised(factors * scatter))


@dataclass(frozen=True)
class Regional:
    """Proposes from a mixture with a component for each of the parents' regions."""

    share = 0.02  # from the prior

    def fit(self, parents: Parents) -> Walk:
        assert parents.regions is not None
        centre, unit, x, weights = standardise(parents)
        members = parents.regions == jnp.arange(MAX_REGIONS)[:, None]
        mass, wide = members * weights, overall_gaussian(x, weights)
        parts = _gaussians(x, mass, members)
        totals = mass.sum(1)
        volumes = jnp.log(jnp.diagonal(parts.factors, axis1=1, axis2=2)).sum(1)
        order = jnp.argsort(volumes)
        usual = order[jnp.argmax(jnp.cumsum(totals[order]) >= 0.3)]
        favour = jnp.exp(jnp.clip(volumes - volumes[usual], 0, np.log(MAX_FAVOUR)))
        shares = totals**FLATTENING * favour

        heaviness, rows = jax.lax.top_k(weights, min(HEAVIEST, len(weights)))
        own = parents.regions[rows]
        own = jnp.where(volumes[own] < volumes[usual] + np.log(MAX_FAVOUR), own, usual)
        heavy = jax.tree.map(lambda part: part[own], parts)._replace(means=x[rows])
        shares = jnp.vstack(
            [
                jnp.outer(shares / shares.sum(), jnp.array(SHARES)),
                jnp.outer(heaviness / heaviness.sum(), jnp.array(HEAVY_SHARES)),
                OVERALL * jnp.eye(1, len(WIDTHS)),
            ]
        )
        parts = jax.tree.map(lambda *each: jnp.concatenate(each), parts, heavy, wide)
        return MixtureWalk.of(centre, unit, parts, shares)
