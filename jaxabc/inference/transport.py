"""The regression adjustment of accepted draws: none, linear or non-linear, by held-out score."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxabc.gaussians import fit_mixture
from jaxabc.inference.guide import Guide
from jaxabc.regression import regress


class Adjusted(NamedTuple):
    u: np.ndarray
    weights: np.ndarray
    name: str
    gain: float  # in held-out log density, over no adjustment


def best_adjustment(
    rng: np.random.Generator,
    guide: Guide,
    u: np.ndarray,
    summaries: np.ndarray,
    held: np.ndarray,
    observed: np.ndarray,
) -> Adjusted:
    """`held` marks the rows that the guide was not trained on."""
    ones, y = np.ones(len(u)), guide.standard(u)
    if (summaries == observed).all() or min(held.sum(), (~held).sum()) < 5:
        return Adjusted(u, ones, "none", 0.0)
    log_shares, log_joint, residuals, predicted = guide.explain(u, summaries)
    shares, means, factors = guide.at(observed)

    x = predicted - shares @ means
    linear = y - x @ regress(x[~held], y[~held], ones[~held], "auto").slopes

    # A draw keeps its place within its component, and the component moves to the observed data.
    k = np.argmax(log_joint + rng.gumbel(size=log_joint.shape), axis=1)
    white = residuals[np.arange(len(u)), k].astype(np.float64)
    # Training made its own rows' residuals too small; the held-out rows show by how much.
    squares = np.minimum(np.square(white), 16).mean(axis=1)
    white[~held] *= np.sqrt(max(squares[held].mean() / squares[~held].mean(), 1))
    moved = means[k] + np.einsum("nij,nj->ni", factors[k], white)
    reshare = (shares / np.maximum(np.exp(log_shares).mean(axis=0), 1e-30))[k]

    def score(points: np.ndarray) -> np.ndarray:
        return fit_mixture(rng, points[~held], ones[~held]).log_density(points[held])

    best, plain = Adjusted(u, ones, "none", 0.0), score(y)
    to_beat = plain
    for name, points, weights, scores in (
        ("linear", linear, ones, score(linear)),
        ("non-linear", moved, reshare, logsumexp(log_joint[held], axis=1)),
    ):
        gains = np.clip(scores - to_beat, -10, 10)
        if gains.mean() > gains.std() / np.sqrt(len(gains)):
            gain = float(np.clip(scores - plain, -10, 10).mean())
            best, to_beat = Adjusted(guide.natural(points), weights, name, gain), scores
    return best
