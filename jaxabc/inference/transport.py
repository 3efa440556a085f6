"""The regression adjustment of accepted draws: none, linear or non-linear, by held-out score."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxabc.inference.pool import Pool
from jaxabc.learning.conditional import Conditional
from jaxabc.numerics.gaussians import fit_mixture
from jaxabc.numerics.regression import regress

MARGIN = 0.7


class Adjusted(NamedTuple):
    u: np.ndarray
    weights: np.ndarray
    name: str
    gain: float  # in held-out log density, over no adjustment

    def with_margin(self, before: np.ndarray) -> np.ndarray:
        """The draws, half of them moved back towards where they were by up to `MARGIN` SDs.

        The regression relies on the simulations around the observed data, so the next round
        should cover their parameters too.
        """
        moved = math.sqrt(max(math.expm1(2 * self.gain / self.u.shape[1]), MARGIN**2))
        share = np.arange(len(before))[:, None] % 2 * MARGIN / moved
        return self.u + share * (before - self.u)


def best_adjustment(
    rng: np.random.Generator,
    guide: Conditional,
    near: Pool,
    importance: np.ndarray,
    observed: np.ndarray,
) -> Adjusted:
    """`importance` holds the weights of the accepted rows `near`, as the guide was trained."""
    (u, summaries, held, _), y = near, guide.standard(near.u)
    if (summaries == observed).all() or min(held.sum(), (~held).sum()) < 5:
        return Adjusted(u, importance, "none", 0.0)
    parts = guide.predict(summaries)
    log_shares, log_joint, predicted = parts.log_shares, parts.log_joint(y), parts.mean()
    shares, means, factors = guide.predict(observed[None]).mixtures()[0]

    linear = y - (guide.scaling(summaries) - guide.scaling(observed)) @ guide.slopes
    x = predicted - shares @ means
    local = y - x @ regress(x[~held], y[~held], importance[~held], "auto").slopes

    def mean(values: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.average(values[rows], axis=0, weights=importance[rows])

    # A draw keeps its place within its component, and the component moves to the observed data.
    k = np.argmax(log_joint + rng.gumbel(size=log_joint.shape), axis=1)
    white = parts.whiten(y)[np.arange(len(u)), :, k].astype(np.float64)
    # Training made its own rows' residuals too small; the held-out rows show by how much.
    squares = np.minimum(np.square(white), 16).mean(axis=1)
    white[~held] *= np.sqrt(max(mean(squares, held) / mean(squares, ~held), 1))
    moved = means[k] + np.einsum("nij,nj->ni", factors[k], white)
    reshare = importance * (shares / np.maximum(mean(np.exp(log_shares)), 1e-30))[k]

    def score(points: np.ndarray) -> np.ndarray:
        return fit_mixture(rng, points[~held], importance[~held]).log_density(points[held])

    best, plain = Adjusted(u, importance, "none", 0.0), score(y)
    to_beat, share = plain, importance[held] / importance[held].sum()
    for name, points, weights, scores in (
        ("linear", linear, importance, score(linear)),
        ("linear in the learned summary", local, importance, score(local)),
        ("non-linear", moved, reshare, logsumexp(log_joint[held], axis=1)),
    ):
        gains = np.clip(scores - to_beat, -10, 10)
        if share @ gains > np.linalg.norm(share * (gains - share @ gains)):  # one standard error
            gain = float(share @ np.clip(scores - plain, -10, 10))
            best, to_beat = Adjusted(guide.natural(points), weights, name, gain), scores
    return best
