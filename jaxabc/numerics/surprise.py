"""How far each entry of a data set lies from what the others predict."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

KNOTS = np.linspace(-2.5, 2.5, 11)  # normal scores between which an entry's own law is interpolated
SKEW = 0.15  # of Kelly's skewness; about three standard errors for 500 normal values
TINY = 1e-300
PREDICTORS = 24  # of each entry: those most correlated with it
CHANCE = 4.0  # standard errors, below which a correlation among many is taken for none
BLOCK = 2048  # entries that are compared with each other
RIDGE = 1e-3  # so that an entry that others determine still has an SD
MAX_Z = 99.0  # also that of a value that differs from one that never varied
# An entry stands out beyond this quantile of the worst z of simulated data, times this margin, and
# never below this z.
LIMIT = (0.995, 1.1, 4.0)
MAX_SET_ASIDE = 12
MIN_ROWS = 60
MAX_NAMED = 5


class Surprise(NamedTuple):
    z: np.ndarray  # positive if the observed entry is too high
    limit: float  # which data from the model seldom pass anywhere

    @property
    def outliers(self) -> np.ndarray:
        """The entries beyond the limit, the worst first."""
        order = np.argsort(-abs(self.z), kind="stable")
        return order[abs(self.z[order]) > self.limit]

    def where(self, labels: Sequence[str]) -> str:
        """The worst entries as text for a warning. They are named even if none stands out."""
        count = int(np.clip(len(self.outliers), 2, MAX_NAMED)) if len(self.outliers) != 1 else 1
        worst = np.argsort(-abs(self.z), kind="stable")[:count]
        return ", ".join(f"{labels[i]} (z = {self.z[i]:+.1f})" for i in worst)


def _unskewed(simulated: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take logarithms of the positive entries that become clearly more symmetric by it."""

    def skew(quantiles: np.ndarray) -> np.ndarray:
        return abs(np.diff(quantiles, 2, axis=0)[0]) / (np.ptp(quantiles, axis=0) + TINY)

    quantiles = np.quantile(simulated, [0.05, 0.5, 0.95], axis=0).clip(TINY)
    logged = (simulated > 0).all(axis=0) & (skew(np.log(quantiles)) + SKEW < skew(quantiles))
    first, second = (np.where(logged, np.log(x.clip(TINY)), x) for x in (simulated, observed))
    return first, second


def _normal_scores(simulated: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Map each column of x so that the simulations are normal. The map's ends are straight."""
    ordered, scores = np.sort(simulated, axis=0), np.empty(x.shape)
    places = np.r_[0, (ndtr(KNOTS) * len(ordered)).astype(int), len(ordered) - 1]
    for j, column in enumerate(ordered.T):
        knots = np.unique(column[places[1:-1]])
        knots = knots if len(knots) > 1 else np.unique(column[places])
        if len(knots) == 1:
            differs = abs(x[:, j] - knots[0]) > 1e-5 * abs(knots[0])
            scores[:, j] = MAX_Z * np.sign(x[:, j] - knots[0]) * differs
            continue
        ranks = sum(np.searchsorted(column, knots, side) for side in ("left", "right"))
        levels = ndtri(ranks / 2 / len(column))
        slopes = np.diff(levels)[[0, -1]] / np.diff(knots)[[0, -1]]
        beyond = x[:, j] - np.clip(x[:, j], knots[0], knots[-1])
        scores[:, j] = np.interp(x[:, j], knots, levels) + beyond * np.where(beyond < 0, *slopes)
    return scores.clip(-MAX_Z, MAX_Z)


def _standard_errors(correlation: np.ndarray, rows: int, usable: np.ndarray) -> np.ndarray:
    """A matrix that takes scores to each one's error in SDs, given the `usable` others."""
    size = len(correlation)
    strength = abs(correlation) * usable * (1 - np.eye(size))
    chosen = np.argsort(-strength, axis=1)[:, : min(PREDICTORS, size - 1, rows // 10)]
    own, least = np.arange(size)[:, None], CHANCE / rows**0.5 * (size > PREDICTORS)
    used = strength[own, chosen] > least
    cross = correlation[own, chosen] * used
    gram = correlation[chosen[:, :, None], chosen[:, None]] * used[:, None] * used[..., None]
    slopes = np.linalg.solve(gram + RIDGE * np.eye(chosen.shape[1]), cross[..., None])[..., 0]
    matrix = np.eye(size)
    matrix[own, chosen] -= slopes
    return matrix / np.sqrt(np.maximum(1 - (slopes * cross).sum(axis=1, keepdims=True), RIDGE))


def surprise_of(simulated: np.ndarray, observed: np.ndarray) -> Surprise:
    """Each observed entry's z-score given the others, by regression among simulations (n, k).

    An outlier makes its neighbours look wrong too. So the worst entry is set aside, and the others
    are judged again without it, for as long as one stands out.
    """
    simulated, observed = _unskewed(simulated.astype(float), observed.astype(float))
    simulated = np.random.default_rng(0).permutation(simulated)
    fitted, null = np.split(simulated, [len(simulated) * 2 // 3])
    correlations, tested, worst = [], [], np.zeros(len(null))
    for part in np.array_split(np.arange(len(observed)), -(-len(observed) // BLOCK)):
        scores = _normal_scores(fitted[:, part], np.vstack([simulated[:, part], observed[part]]))
        # A heavy tail must not decide a slope.
        own = scores[: len(fitted)].clip(-4, 4)
        centre, unit = own.mean(axis=0), np.where(own.std(axis=0) > 0, own.std(axis=0), 1)
        own, scores = (own - centre) / unit, (scores - centre) / unit
        correlations.append(own.T @ own / len(own))
        tested.append(scores[-1])
        matrix = _standard_errors(correlations[-1], len(own), np.ones(len(part)))
        worst = np.maximum(worst, abs(scores[len(fitted) : -1] @ matrix.T).max(axis=1))
    limit = max(LIMIT[1] * float(np.quantile(worst, LIMIT[0])), LIMIT[2])
    if len(simulated) < MIN_ROWS:
        limit = np.inf

    def judged(correlation: np.ndarray, scores: np.ndarray) -> np.ndarray:
        usable = np.ones(len(scores))
        for _ in range(min(MAX_SET_ASIDE, len(scores) // 3) + 1):
            z = _standard_errors(correlation, len(fitted), usable) @ scores
            if abs(z * usable).max() <= min(limit, LIMIT[2]):
                break
            usable[np.argmax(abs(z * usable))] = 0
        return z

    z = np.concatenate(list(map(judged, correlations, tested)))
    return Surprise(z.clip(-MAX_Z, MAX_Z), min(limit, 0.9 * MAX_Z) if limit < np.inf else limit)
