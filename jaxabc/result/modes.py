"""Separate modes of a sample, which one regression would drag into the gap between them."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.regression import classify

VALLEY = 0.2  # between two modes, the density falls below this share of the lower one's


def find_modes(
    rng: np.random.Generator, y: np.ndarray, weights: np.ndarray, least: int
) -> np.ndarray:
    """Each row's mode, numbered from 0. One with fewer than `least` rows joins its neighbours."""
    rows = rng.permutation(len(y))[:3000]
    mixture = fit_mixture(rng, y[rows], weights[rows], max_components=16)
    means, steps = mixture.means, np.linspace(0, 1, 33)[:, None]
    paths = means[:, None, None] * (1 - steps) + means[None, :, None] * steps
    along = mixture.log_density(paths.reshape(-1, y.shape[1])).reshape(paths.shape[:3])
    joined = along.min(axis=2) > np.minimum(along[..., 0], along[..., -1]) + np.log(VALLEY)
    mode_of, joint = connected_components(joined, directed=False)[1], mixture.log_joint(y)
    counts = np.bincount(mode_of[joint.argmax(axis=1)], minlength=len(means))
    large = counts[mode_of] >= min(least, counts.max())
    return np.unique(mode_of[large][joint[:, large].argmax(axis=1)], return_inverse=True)[1]


def reshare(x: np.ndarray, modes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weights under which each mode has its share at x = 0, by a logistic regression."""
    at_zero = classify(x, modes, weights)(np.zeros((1, x.shape[1])))[0]
    return weights * (np.exp(at_zero) * weights.sum() / np.bincount(modes, weights))[modes]
