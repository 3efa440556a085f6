"""Gaussian mixtures fitted to weighted points by expectation-maximisation, on the host."""

import numpy as np
from scipy.special import softmax

from jaxabc.numerics.blocks import heartbeat
from jaxabc.numerics.gaussians import Mixture, log_sum
from jaxabc.numerics.modes import find_regions
from jaxabc.numerics.weights import effective_size, mean_and_sd

CONVERGED = 1e-3  # nats for each point; a step that gains less is the last
LIGHT = 0.2  # of the mean weight; lighter points would fill the gaps between modes


def _maximise(x: np.ndarray, mass: np.ndarray) -> Mixture:
    """`mass` (n, K) sums to the effective sample size; x has unit variances."""
    d = x.shape[1]
    totals = mass.sum(0)
    enough = totals >= min(d + 2, totals.max())
    mass, totals = mass[:, enough], totals[enough]
    means = mass.T @ x / totals[:, None]
    centred = x - means[:, None]
    scatter = (centred * mass.T[:, :, None]).swapaxes(1, 2) @ centred
    # One pseudo-observation of the pooled covariance keeps small components from collapsing.
    covariances = (scatter + scatter.sum(0) / totals.sum()) / (totals[:, None, None] + 1)
    return Mixture.of(
        totals / totals.sum(), means, np.linalg.cholesky(covariances + 1e-12 * np.eye(d))
    )


def _refine(x: np.ndarray, mass: np.ndarray, mixture: Mixture, steps: int) -> Mixture:
    heartbeat()
    score = -np.inf
    for _ in range(steps):
        logs = mixture.log_joint(x)
        totals = log_sum(logs)
        score, before = np.average(totals, weights=mass), score
        mixture = _maximise(x, mass[:, None] * np.exp(logs - totals[:, None]))
        if 0 <= score - before < CONVERGED:
            break
    return mixture


def _split(mixture: Mixture, x: np.ndarray, mass: np.ndarray) -> Mixture:
    """Halve each component across its longest axis."""
    axes = np.linalg.svd(mixture.factors)[0][:, :, 0]
    side = np.einsum("knd,kd->nk", x - mixture.means[:, None], axes) > 0
    owned = mass[:, None] * softmax(mixture.log_joint(x), axis=1)
    return _maximise(x, np.hstack([owned * side, owned * ~side]))


def _by_regions(x: np.ndarray, mass: np.ndarray, most: int) -> Mixture:
    """Halving cannot give each of many narrow modes a component, but cuts at their gaps can."""
    rows = mass > LIGHT * mass.mean()
    regions = find_regions(x[rows, :0], x[rows], 1.0, most)
    owned = mass[rows, None] * np.eye(regions.max() + 1)[regions]
    return _refine(x, mass, _maximise(x[rows], owned), 5)


def fit_mixture(
    rng: np.random.Generator,
    points: np.ndarray,
    weights: np.ndarray,
    max_components: int = 32,
    most_rows: int = 8000,
) -> Mixture:
    """Double the number of components again and again, and keep the best on held-out points."""
    rows = rng.permutation(np.flatnonzero(weights > 0))[:most_rows]
    weights = weights[rows] / weights[rows].sum()
    centre, scale = mean_and_sd(points[rows], weights)
    scale = np.where(scale > 0, scale, np.maximum(abs(centre), 1) * 1e-9)
    x, mass = (points[rows] - centre) / scale, weights * effective_size(weights)
    held = len(x) // 4
    best = mixture = _maximise(x[held:], mass[held:, None])
    best_score, misses = -np.inf, 0
    for _ in range(6 if held > x.shape[1] else 0):
        score = np.average(mixture.log_density(x[:held]), weights=mass[:held])
        if score > best_score + 0.005:
            best, best_score, misses = mixture, score, 0
        elif (misses := misses + 1) == 2:
            break
        if 2 * len(mixture.shares) > max_components:
            break
        mixture = _refine(x[held:], mass[held:], _split(mixture, x[held:], mass[held:]), 25)
    if best.is_split:
        other = _by_regions(x[held:], mass[held:], max_components)
        score = np.average(other.log_density(x[:held]), weights=mass[:held])
        best = other if score > best_score else best
    best = _refine(x, mass, best, 5)
    return Mixture.of(best.shares, centre + best.means * scale, scale[:, None] * best.factors)
