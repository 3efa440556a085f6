"""Where a round simulates: the prior, truncated to where the posterior may be.

A hard edge (Deistler et al. 2022) would lose for good whatever one overconfident round cut off.
So the density is proportional to min(g, c π), for a Gaussian mixture g wider than the posterior.
Over nearly all of the posterior it is a multiple of the prior, and beyond that it falls off slowly.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxabc.inference import settings
from jaxabc.model.priors import ROWS, first_valid
from jaxabc.model.space import Space
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.gaussians import Mixture
from jaxabc.numerics.keys import random_words
from jaxabc.numerics.weights import quantile

SLOTS = settings.MAX_MODES * (len(settings.LAYERS) + 1)


_log_density, _draw = jax.jit(Mixture.traced_log_density), jax.jit(Mixture.draw, static_argnums=2)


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
            Mixture.of(np.ones(1), np.zeros((1, size)), np.eye(size)[None]), -math.inf
        )

    def _draw_block(self, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(_draw(self.mixture.padded(SLOTS), random_words(rng), ROWS), float)

    def log_mixture(self, u: np.ndarray) -> np.ndarray:
        mixture = self.mixture.padded(SLOTS)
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
