"""Gaussian mixtures fitted to weighted points by EM, on the host."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxabc.numerics.blocks import heartbeat
from jaxabc.numerics.weights import effective_size, mean_and_sd


def log_sum(x: np.ndarray) -> np.ndarray:
    """SciPy's `logsumexp` along the last axis, without the checks that triple its time."""
    top = np.nan_to_num(x.max(axis=-1), neginf=0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(x - top[..., None]).sum(axis=-1))


class Mixture(NamedTuple):
    shares: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    factors: np.ndarray  # (K, d, d), Cholesky factors of the covariances

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """(K, n, d): the points in each component's standard units."""
        return (x - self.means[:, None]) @ np.linalg.inv(self.factors).swapaxes(1, 2)

    @property
    def log_constants(self) -> np.ndarray:
        log_det = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(1)
        return -log_det - 0.5 * self.means.shape[1] * np.log(2 * np.pi)

    def log_joint(self, x: np.ndarray) -> np.ndarray:
        """(n, K): log share plus log density."""
        white = self.whiten(x)
        squares = np.einsum("knd,knd->nk", white, white)
        return np.log(self.shares) + self.log_constants - 0.5 * squares

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        picks = rng.choice(len(self.shares), count, p=self.shares / self.shares.sum())
        x = rng.normal(size=(count, self.means.shape[1]))
        for k in np.unique(picks):
            x[picks == k] = self.means[k] + x[picks == k] @ self.factors[k].T
        return x

    def widened(self, *layers: tuple[float, float]) -> "Mixture":
        """A copy for each (share, factor on the SDs), all mixed."""
        return Mixture(
            np.concatenate([share * self.shares for share, _ in layers]),
            np.concatenate([self.means] * len(layers)),
            np.concatenate([factor * self.factors for _, factor in layers]),
        )

    def log_density(self, x: np.ndarray) -> np.ndarray:
        blocks = np.array_split(x, -(-len(x) // 20_000))
        return np.concatenate([log_sum(self.log_joint(block)) for block in blocks])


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
    return Mixture(
        totals / totals.sum(), means, np.linalg.cholesky(covariances + 1e-12 * np.eye(d))
    )


def _refine(x: np.ndarray, mass: np.ndarray, mixture: Mixture, steps: int) -> Mixture:
    heartbeat()
    for _ in range(steps):
        mixture = _maximise(x, mass[:, None] * softmax(mixture.log_joint(x), axis=1))
    return mixture


def _split(mixture: Mixture, x: np.ndarray, mass: np.ndarray) -> Mixture:
    """Halve each component across its longest axis."""
    axes = np.linalg.svd(mixture.factors)[0][:, :, 0]
    side = np.einsum("knd,kd->nk", x - mixture.means[:, None], axes) > 0
    owned = mass[:, None] * softmax(mixture.log_joint(x), axis=1)
    return _maximise(x, np.hstack([owned * side, owned * ~side]))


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
    best = _refine(x, mass, best, 5)
    return Mixture(best.shares, centre + best.means * scale, scale[:, None] * best.factors)
