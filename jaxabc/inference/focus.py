"""Where a round simulates: the prior, cut down to where the posterior may be.

The density is proportional to min(g, c π), for a Gaussian mixture g wider than the posterior.
Over nearly all of the posterior it is a multiple of the prior, so the weights are nearly equal.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxabc.inference.space import Space
from jaxabc.model.priors import first_valid
from jaxabc.numerics.gaussians import Mixture, fit_mixture
from jaxabc.numerics.weights import quantile

COVERED = 0.98  # the share of the latest posterior under the flat top
MIN_KEPT = 0.01  # of the mixture's draws


class Focus(NamedTuple):
    mixture: Mixture
    log_ceiling: float

    @staticmethod
    def fit(rng: np.random.Generator, space: Space, u: np.ndarray, weights: np.ndarray) -> "Focus":
        mixture = fit_mixture(rng, u, weights, max_components=8).widened((0.85, 1.3), (0.15, 2.6))
        ratios = mixture.log_density(u) - space.log_prior(u)
        inside = np.isfinite(ratios)
        ceiling = float(quantile(ratios[inside], weights[inside], 1 - COVERED))
        # A mixture that fits a tail badly puts the ceiling so low that thinning would keep nothing.
        tries = mixture.draw(rng, 4096)
        needed = np.sort(mixture.log_density(tries) - space.log_prior(tries))[int(4096 * MIN_KEPT)]
        return Focus(
            mixture, max(ceiling, float(needed)) if ceiling > 0 and np.isfinite(needed) else ceiling
        )

    def log_ratio(self, u: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        """log (the density of one try / the prior)."""
        return np.minimum(self.mixture.log_density(u) - log_prior, self.log_ceiling)

    def draw(self, rng: np.random.Generator, space: Space, count: int) -> tuple[np.ndarray, float]:
        """Draws, and the number of tries from g that they stand for: the normalising constant.

        The density lies under both g and c π. Thinning the one with less mass loses fewer.
        """
        from_prior = self.log_ceiling < 0

        def block() -> tuple[np.ndarray, np.ndarray]:
            u = space.draw_block(rng) if from_prior else self.mixture.draw(rng, 4096)
            log_prior = space.log_prior(u)
            log_chance = self.log_ceiling + log_prior - self.mixture.log_density(u)
            kept = -rng.exponential(size=len(u)) < (-log_chance if from_prior else log_chance)
            return u, kept & np.isfinite(log_prior)

        u, tries = first_valid(block, count)
        return u, tries * math.exp(-self.log_ceiling * from_prior)
