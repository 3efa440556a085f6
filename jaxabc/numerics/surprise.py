"""How far a data set lies from simulated ones: entry by entry, and jointly."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxabc.numerics import whitening
from jaxabc.numerics.scores import MAX_SCORE, NormalScores

SKEW = 0.15  # of Kelly's skewness; about three standard errors for 500 normal values
TINY = 1e-300
PREDICTORS = 24  # of each entry: those most correlated with it
CHANCE = 4.0  # standard errors, below which a correlation among many is taken for none
BLOCK = 2048  # entries that are compared with each other
RIDGE = 1e-3  # so that an entry that others determine still has an SD
TAIL = 0.005  # an entry's errors are scaled to pass a normal's quantile of this level no more often
EXTREME = 5.0  # and so that none of the simulated ones passes this z
# An entry stands out beyond this quantile of the worst z of simulated data, times this margin, and
# never below this z.
LIMIT = (0.995, 1.1, 4.0)
CLIP = 4.0  # in SDs; so a heavy tail decides neither a slope nor a joint test
NOTABLE = 2.0  # the SDs beyond which an entry adds to the joint test of the margins
JOINT_LEVEL = 0.01
SUSPECT = 3.0  # if the joint test fails, the entries beyond so many SDs are named
MAX_SET_ASIDE = 12
MIN_ROWS = 60
MIN_LIVELY = 300
MAX_NAMED = 5


class Surprise(NamedTuple):
    z: np.ndarray  # given the other entries; positive if the observed one is too high
    limit: float  # which data from the model seldom pass anywhere
    alone: np.ndarray  # each entry's z by itself
    p_value: float  # of the joint test, of the entries within the limit

    @property
    def _named(self) -> np.ndarray:
        """Entries that are wrong together explain each other, and show only by themselves."""
        is_joint = (self.p_value < JOINT_LEVEL) & (abs(self.alone) > abs(self.z))
        return np.where(is_joint, self.alone, self.z)

    @property
    def outliers(self) -> np.ndarray:
        """The entries beyond the limit and any that fail the joint test, the worst first."""
        sizes, least = np.nan_to_num(abs(self._named)), self.limit
        if self.p_value < JOINT_LEVEL:
            least = min(SUSPECT, np.sort(sizes)[-2:][0])
        order = np.argsort(-sizes, kind="stable")
        return order[sizes[order] >= least]

    def where(self, labels: Sequence[str]) -> str:
        """The worst entries as text for a warning. They are named even if none stands out."""
        count, z = min(len(self.outliers), MAX_NAMED) or 2, self._named
        worst = np.argsort(-abs(z), kind="stable")[:count]
        return ", ".join(f"{labels[i]} (z = {z[i]:+.1f})" for i in worst)


def _as_lively(simulated: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Leave out the simulations that died out, unless the observed data did too.

    They have most entries at one usual value, and beside them any other data set looks strange.
    """
    usual = np.median(simulated, axis=0)
    ties, own = (simulated == usual).mean(axis=1), (observed == usual).mean()
    enough = np.sort(ties)[:MIN_LIVELY][-1]
    return simulated[ties <= max((1 + own) / 2, enough)]


def _unskewed(simulated: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take logarithms of the positive entries that become clearly more symmetric by it."""

    def skew(quantiles: np.ndarray) -> np.ndarray:
        return abs(np.diff(quantiles, 2, axis=0)[0]) / (np.ptp(quantiles, axis=0) + TINY)

    quantiles = np.quantile(simulated, [0.05, 0.5, 0.95], axis=0).clip(TINY)
    logged = (simulated > 0).all(axis=0) & (skew(np.log(quantiles)) + SKEW < skew(quantiles))
    first, second = (np.where(logged, np.log(x.clip(TINY)), x) for x in (simulated, observed))
    return first, second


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


def _calibration(errors: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Scale each side of each column down, if its tail is heavier than a normal's.

    Otherwise one wild entry, such as the last week of an epidemic, would set the limit for all.
    """
    least, low, high, most = abs(np.quantile(errors, [0, TAIL, 1 - TAIL, 1], axis=0))
    below, above = (
        np.maximum(np.maximum(tail / ndtri(1 - TAIL), end / EXTREME), 1)
        for tail, end in ((low, least), (high, most))
    )
    return lambda x: x / np.where(x < 0, below, above)


class _Block:
    """Some entries of data sets, as a sample of simulations shows them to go together."""

    def __init__(self, fitted: np.ndarray) -> None:
        self._normal = NormalScores.fit(fitted)
        own = self._normal(fitted).clip(-CLIP, CLIP)
        self._centre, self._unit = own.mean(axis=0), np.where(own.std(axis=0) > 0, own.std(0), 1)
        own, (self._rows, size) = (own - self._centre) / self._unit, fitted.shape
        self._correlation = own.T @ own / len(own)
        ridge = 10 * RIDGE + (size / len(own)) ** 2
        self._whitener = whitening.triangular(self._correlation, ridge)
        self._given_all = _standard_errors(self._correlation, len(own), np.ones(size))
        scores = self.scores(fitted)
        self._calibrated = _calibration(scores @ self._given_all.T)
        self.alone = _calibration(scores)

    def scores(self, rows: np.ndarray) -> np.ndarray:
        return (self._normal(rows) - self._centre) / self._unit

    def worst(self, scores: np.ndarray) -> np.ndarray:
        return abs(self._calibrated(scores @ self._given_all.T)).max(axis=1)

    def joint(self, scores: np.ndarray) -> np.ndarray:
        """Two statistics (2, n): Mahalanobis's, and one for a misfit that entries share."""
        white = scores.clip(-CLIP, CLIP) @ self._whitener
        squares = np.square([white, self.alone(scores)]).clip(max=CLIP**2)
        return np.array([squares[0].sum(axis=1), (squares[1] - NOTABLE**2).clip(0).sum(axis=1)])

    def judged(self, scores: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
        """One data set's z; and its scores, with those beyond the limit at their predictions.

        An outlier makes its neighbours look wrong too. So the worst entry is set aside, and the
        others are judged again without it, for as long as one stands out.
        """
        usable = np.ones(len(scores))
        for _ in range(min(MAX_SET_ASIDE, len(scores) // 3) + 1):
            matrix = _standard_errors(self._correlation, self._rows, usable)
            z = self._calibrated(matrix @ scores)
            if abs(z * usable).max() <= LIMIT[2]:
                break
            usable[np.argmax(abs(z * usable))] = 0
        return z, scores - (abs(z) > limit) * (matrix @ scores) / np.diag(matrix)


def surprise_of(simulated: np.ndarray, observed: np.ndarray) -> Surprise:
    """Compare a data set with simulations (n, k), by regressions among their normal scores.

    Two thirds of the simulations fit those, and the rest show what chance can do.
    """
    simulated = _as_lively(simulated, observed)
    simulated, observed = _unskewed(simulated.astype(float), observed.astype(float))
    simulated = np.random.default_rng(0).permutation(simulated)
    fitted, null = np.split(simulated, [len(simulated) * 2 // 3])
    parts = np.array_split(np.arange(len(observed)), -(-len(observed) // BLOCK))
    blocks = [_Block(fitted[:, part]) for part in parts]
    nulls = [block.scores(null[:, part]) for block, part in zip(blocks, parts)]
    worst = np.max([block.worst(x) for block, x in zip(blocks, nulls)], axis=0)
    limit = float(np.clip(LIMIT[1] * np.quantile(worst, LIMIT[0]), LIMIT[2], 0.9 * MAX_SCORE))
    if len(simulated) < MIN_ROWS:
        limit = np.inf

    z, alone, joint = np.zeros(len(observed)), np.zeros(len(observed)), np.zeros((2, len(null) + 1))
    for block, part, scores in zip(blocks, parts, nulls):
        z[part], rest = block.judged(block.scores(observed[part]), limit)
        alone[part] = block.alone(rest)
        joint += block.joint(np.vstack([scores, rest]))
    p_value = min(len(joint) * (joint >= joint[:, -1:]).mean(axis=1).min(), 1)  # Bonferroni's
    return Surprise(z.clip(-MAX_SCORE, MAX_SCORE), limit, alone, float(p_value))
