"""Importance weights: the prior over the density of all rounds together.

They come in two factors. The first is bounded, and applies to the rows that the networks are
trained on. The rest of the weight is taken at the draws from the posterior so learned.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxabc.inference.pool import Pool
from jaxabc.inference.proposal import TruncatedPrior
from jaxabc.inference.settings import MAX_REST, MAX_WEIGHT
from jaxabc.model.space import Space
from jaxabc.numerics.gaussians import log_sum
from jaxabc.numerics.weights import normalise
from jaxabc.reasons import Halt, Stop


class RoundWeights(NamedTuple):
    space: Space
    proposals: tuple[TruncatedPrior, ...]  # by round, after the first
    tries: tuple[float, ...]  # by round

    def _logs(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the first factor, of the rest, and of the prior."""
        log_prior, log_tries = self.space.log_prior(u), np.log(self.tries)
        inside = np.isfinite(log_prior)
        ratios = [
            proposal.log_ratio(u, np.where(inside, log_prior, 0)) for proposal in self.proposals
        ]
        top = logsumexp(log_tries + [0, *(proposal.log_ceiling for proposal in self.proposals)])
        total = top - log_sum(np.column_stack([np.zeros(len(u)), *ratios]) + log_tries)
        first = np.minimum(total, math.log(MAX_WEIGHT))
        return first, np.where(inside, total - first, -np.inf), log_prior

    def before(self, u: np.ndarray) -> np.ndarray:
        return np.exp(self._logs(u)[0])

    def of(self, pool: Pool) -> np.ndarray:
        return self.before(pool.u) * pool.weights

    def log_trained(self, u: np.ndarray) -> np.ndarray:
        """Up to a constant, the density of the simulated parameters under the weights `before`."""
        _, rest, log_prior = self._logs(u)
        return log_prior - np.where(np.isfinite(rest), rest, 0)

    def after(self, u: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """The draws' final weights, and the share of them that had to be capped."""
        rest = self._logs(u)[1]
        inside = np.isfinite(rest) & (weights > 0)
        if inside.sum() < 2:
            cause = "no posterior draw lies in the prior's support; check the model"
            raise Halt(Stop.WEIGHTS.because(cause))
        # A draw far out in a tail would otherwise take all the weight.
        cap = np.median(rest[inside]) + math.log(MAX_REST)
        weights = weights * normalise(np.minimum(rest, cap))
        return weights / weights.sum(), float(np.mean(rest[inside] > cap))
