"""Where a round simulates: the prior, cut down to where the posterior may be.

The density is proportional to min(g, c π), for a Gaussian mixture g wider than the posterior.
Over nearly all of the posterior it is a multiple of the prior, so the weights are nearly equal.
"""

from typing import NamedTuple

import numpy as np

from jaxabc.gaussians import Mixture, fit_mixture
from jaxabc.inference.space import Space
from jaxabc.priors import first_valid
from jaxabc.weights import quantile

COVERED = 0.98  # the share of the latest posterior under the flat top


class Focus(NamedTuple):
    mixture: Mixture
    log_ceiling: float

    @staticmethod
    def fit(rng: np.random.Generator, space: Space, u: np.ndarray, weights: np.ndarray) -> "Focus":
        shares, means, factors = fit_mixture(rng, u, weights, max_components=8)
        mixture = Mixture(
            np.concatenate([0.85 * shares, 0.15 * shares]),
            np.concatenate([means, means]),
            np.concatenate([1.3 * factors, 2.6 * factors]),
        )
        ratios = mixture.log_density(u) - space.log_prior(u)
        inside = np.isfinite(ratios)
        return Focus(mixture, float(quantile(ratios[inside], weights[inside], 1 - COVERED)))

    def log_ratio(self, u: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        """log (the density of one try / the prior)."""
        return np.minimum(self.mixture.log_density(u) - log_prior, self.log_ceiling)

    def draw(self, rng: np.random.Generator, space: Space, count: int) -> tuple[np.ndarray, int]:
        """Draws from g, thinned; and the number of tries, which gives the normalising constant."""
        shares, means, factors = self.mixture

        def block() -> tuple[np.ndarray, np.ndarray]:
            k = rng.choice(len(shares), 4096, p=shares)
            u = means[k] + np.einsum("nij,nj->ni", factors[k], rng.normal(size=means[k].shape))
            log_chance = self.log_ceiling + space.log_prior(u) - self.mixture.log_density(u)
            return u, -rng.exponential(size=len(u)) < log_chance

        return first_valid(block, count)
