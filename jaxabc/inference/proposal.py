"""Where a round simulates: the prior, truncated to where the posterior may be.

A hard edge (Deistler et al. 2022) would lose for good whatever one overconfident round cut off.
So the density is proportional to min(g, c π), for a Gaussian mixture g wider than the posterior.
Over nearly all of the posterior it is a multiple of the prior, and beyond that it falls off slowly.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.inference import settings
from jaxabc.model.priors import ROWS, first_valid
from jaxabc.model.space import Space
from jaxabc.numerics.arrays import matmul
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.gaussians import Mixture, fit_mixture
from jaxabc.numerics.keys import hash_words, random_words, to_normal, to_uniform
from jaxabc.numerics.platforms import tuning
from jaxabc.numerics.weights import quantile
from jaxabc.types import Array

SLOTS = settings.MAX_MODES * (len(settings.LAYERS) + 1)


class PaddedMixture(NamedTuple):
    """A `Mixture` for the device: all have `SLOTS` components, and so share their programs."""

    shares: Array
    means: Array
    factors: Array
    inverses: Array
    log_constants: Array

    @staticmethod
    def of(mixture: Mixture) -> "PaddedMixture":
        index = np.minimum(np.arange(SLOTS), len(mixture.shares) - 1)
        shares = mixture.shares[index] * (np.arange(SLOTS) == index)
        parts = (
            mixture.means,
            mixture.factors,
            np.linalg.inv(mixture.factors),
            mixture.log_constants,
        )
        dtype = jnp.result_type(float)
        return PaddedMixture(shares.astype(dtype), *(x[index].astype(dtype) for x in parts))

    def log_density(self, u: jax.Array) -> jax.Array:
        def term(k: Array) -> jax.Array:
            share, mean, _, inverse, constant = (jnp.asarray(part)[k] for part in self)
            squares = jnp.square(matmul(inverse, (u - mean).T)).sum(axis=0)
            return jnp.log(share) + constant - 0.5 * squares

        if not tuning().is_cpu:  # spare slots cost it less than a wait
            return jax.nn.logsumexp(jax.vmap(term)(jnp.arange(SLOTS)), axis=0)
        used, none = (self.shares > 0).sum(), jnp.full(len(u), -jnp.inf, u.dtype)
        return jax.lax.fori_loop(0, used, lambda k, total: jnp.logaddexp(total, term(k)), none)

    def draw(self, words: Array, count: int) -> jax.Array:
        counter = np.uint32(0), jnp.arange(count, dtype=jnp.uint32)
        uniforms = to_uniform(hash_words(words, counter, 1 + self.means.shape[1]))
        # Spare slots repeat the last component, so rounding cannot pick anything else.
        k = (jnp.cumsum(self.shares)[:-1, None] < uniforms[0]).sum(axis=0)
        noise = to_normal(uniforms[1:]).T[:, None]
        return jnp.asarray(self.means)[k] + (jnp.asarray(self.factors)[k] * noise).sum(axis=2)


_log_density, _draw = (
    jax.jit(PaddedMixture.log_density),
    jax.jit(PaddedMixture.draw, static_argnums=2),
)


class TruncatedPrior(NamedTuple):
    mixture: Mixture  # g
    log_ceiling: float  # log c

    @staticmethod
    def fit(
        rng: np.random.Generator,
        space: Space,
        u: np.ndarray,
        weights: np.ndarray,
        before: "TruncatedPrior | None" = None,
    ) -> "TruncatedPrior":
        """To weighted draws from the posterior."""
        mixture = fit_mixture(rng, u, weights, settings.MAX_MODES, ROWS)
        # The shares of modes are learned last, so a small one keeps more than its due.
        roots = np.sqrt(mixture.shares)
        wide = TruncatedPrior(
            mixture._replace(shares=roots / roots.sum()).widened(*settings.LAYERS), 0
        )
        if before:
            largest = np.argsort(-before.mixture.shares, kind="stable")[: settings.MAX_MODES]
            old = Mixture(*(part[largest] for part in before.mixture))
            old = old._replace(shares=settings.MEMORY * old.shares / old.shares.sum())
            new = wide.mixture._replace(shares=(1 - settings.MEMORY) * wide.mixture.shares)
            wide = wide._replace(mixture=Mixture(*map(np.concatenate, zip(new, old))))
        ratios = wide.over_prior(space, u)
        inside = np.isfinite(ratios)
        ceiling = float(quantile(ratios[inside], weights[inside], 1 - settings.COVERED))
        # A mixture that fits a tail badly puts the ceiling so low that thinning would keep nothing.
        tries = np.sort(wide.over_prior(space, wide._draw_block(rng)))
        if ceiling > 0 and np.isfinite(needed := float(tries[int(ROWS * settings.MIN_THINNED)])):
            ceiling = max(ceiling, needed)
        return wide._replace(log_ceiling=ceiling)

    @staticmethod
    def whole(size: int) -> "TruncatedPrior":
        """One whose flat top covers everything, so that its shape is the prior's."""
        return TruncatedPrior(
            Mixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None]), -math.inf
        )

    def _draw_block(self, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(_draw(PaddedMixture.of(self.mixture), random_words(rng), ROWS), float)

    def log_mixture(self, u: np.ndarray) -> np.ndarray:
        mixture = PaddedMixture.of(self.mixture)
        return in_blocks(lambda x: _log_density(mixture, x), ROWS, u.astype(mixture.means.dtype))

    def over_prior(self, space: Space, u: np.ndarray) -> np.ndarray:
        """log (g / π), which is infinite outside the prior."""
        with np.errstate(invalid="ignore"):
            return self.log_mixture(u) - space.log_prior(u)

    def log_ratio(self, u: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        """log (the density of one try / the prior)."""
        return np.minimum(self.log_mixture(u) - log_prior, self.log_ceiling)

    def draw(self, rng: np.random.Generator, space: Space, count: int) -> tuple[np.ndarray, float]:
        """Draws, and the number of tries from g that they stand for: the normalising constant.

        The density lies under both g and c π. Thinning the one with less mass loses fewer.
        """
        from_prior = self.log_ceiling < 0

        def block() -> tuple[np.ndarray, np.ndarray]:
            u = space.draw_block(rng) if from_prior else self._draw_block(rng)
            log_chance = self.log_ceiling - self.over_prior(space, u)
            kept = -rng.exponential(size=len(u)) < (-log_chance if from_prior else log_chance)
            return u, kept & (log_chance > -np.inf)

        u, tries = first_valid(block, count)
        return u, tries * math.exp(-self.log_ceiling * from_prior)
