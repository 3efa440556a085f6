"""The decisions of a tuned run, as pure functions of a generation's accepted simulations."""

import numpy as np

from jaxabc.model.layout import Layout
from jaxabc.numerics.modes import MAX_REGIONS, find_regions
from jaxabc.numerics.regression import regress
from jaxabc.numerics.weights import effective_size, mean_and_sd, next_temperature, normalise
from jaxabc.result.shifting import numeric, reflected, regions_of, whitening
from jaxabc.types import Points, Weights

# A parent keeps at least this share of its offset, so that a mode which lags can still catch up.
LEAST_KEPT = 0.25
ENOUGH = 1.4  # posterior SDs of offset, which the next tolerance will leave in any case
REACH = 2.0  # SDs of the accepted variates, beyond which a parent's regression is not extrapolated
EVEN = 0.4  # the least effective share of the parents, whose raw weights can collapse in a search
AIMED = 0.6  # of the parents' weight goes to those that meet the next tolerance
FOLDS = 4
LOCAL = 0.1  # of a variance, the least gain that is worth the noise of a regression on all features
# The data lie outside the accepted variates beyond so many of their SDs, after this many posterior
# SDs are added to those. A smaller miss does a regression no harm.
OUTSIDE, HARMLESS = 3.0, 0.25
# Shares of a sample, and the least ESS that speaks for one.
NEAREST, MIN_NEAREST = (0.1, 0.02), 8
ERRORS = 3.0  # standard errors, so that chance seldom prolongs a run with eight parameters
# The most posterior SDs that a settled tolerance may leave. The first widens a posterior by 12%.
# The second is what eight parameters can afford, and a regression then takes out.
TIGHT = (0.5, 1.5)
# A plateau has this share of the weight within this relative width of misses. Continuous
# variates would need 50 dimensions for that.
PLATEAU, TIED = 0.1, 0.002


def with_local(x: np.ndarray, features: np.ndarray, y: np.ndarray, weights: Weights) -> np.ndarray:
    """The variates x, and whatever more the features predict of y among these rows alone.

    The variates come from a wider set of simulations, and can miss what matters near the data. A
    row's prediction is from a ridge regression that left it out, so chance narrows nothing.
    """
    if features.shape[1] <= x.shape[1] + 1 or effective_size(weights) < 10 * FOLDS:
        return x
    left = y - regress(x, y, weights)(x)
    offsets, errors = np.zeros_like(y), np.zeros_like(y)
    for fold in range(FOLDS):
        held = np.arange(len(y)) % FOLDS == fold
        fit = regress(features[~held], y[~held], weights[~held], "auto")
        offsets[held], errors[held] = features[held] @ fit.slopes, y[held] - fit(features[held])
    before, after = weights @ left**2, weights @ errors**2
    return np.hstack([x, (offsets / np.sqrt(after + 1e-300))[:, after < (1 - LOCAL) * before]])


def ahead(layout: Layout, z: Points, x: np.ndarray, weights: Weights, rate: float) -> Points:
    """The points, moved part of the way to where they would lie at x = 0.

    They stand in for a sample at a much lower tolerance, and a proposal that is fitted to them
    skips the generations between (Li and Fearnhead 2018). The next generation will accept `rate`
    times as often as this one did.
    """
    moved, new = numeric(layout, z), z.astype(float)
    if not (moved.any() and x.size):
        return z
    regions, most = regions_of(layout, new, x), min(rate, 1) ** (1 / x.shape[1])
    for region in range(regions.max() + 1):
        cells = np.ix_(rows := regions == region, moved)
        new[cells] -= _steps(x[rows], new[cells], weights[rows] / weights[rows].sum(), most)
    return np.where(moved, reflected(new, layout.low, layout.high), z).astype(z.dtype)


def _steps(x: np.ndarray, y: np.ndarray, weights: Weights, most: float) -> np.ndarray:
    if (size := effective_size(weights)) < 3 * (x.shape[1] + y.shape[1]):
        return np.zeros_like(y)
    centre = weights @ x
    gap = float(np.linalg.norm(centre @ whitening(x - centre, weights)[0]))
    x = x - centre * (1 - REACH / max(gap, REACH))
    fit = regress(x, y, weights)
    white, colour = whitening((y - fit(x)) * size / (size - fit.rank), weights, y)
    steps = x @ fit.slopes @ white
    squares, axes = np.linalg.eigh((steps.T * weights) @ steps)
    kept = np.clip(ENOUGH / np.sqrt(np.maximum(squares, 1e-12)), LEAST_KEPT, max(most, LEAST_KEPT))
    return steps @ (axes * (1 - kept)) @ axes.T @ colour


def subdivided(groups: np.ndarray, z: Points) -> np.ndarray:
    """A region for each point, for a proposal. No region holds points of two `groups`."""
    regions, count = np.zeros(len(z), int), 0
    for group in np.unique(groups)[::-1] if z.size else ():
        rows = groups == group
        regions[rows] = count + find_regions(z[rows, :0], z[rows], 1.0)
        count = min(regions.max() + 1, MAX_REGIONS // 2)
    return np.minimum(regions, MAX_REGIONS - 1)


def leverage(x: np.ndarray, weights: Weights) -> float:
    """The squared gap between the variates x and zero, in units of their spread."""
    centre = weights @ x
    covariance = ((x - centre).T * weights) @ (x - centre) + HARMLESS**2 * np.eye(len(centre))
    return float(centre @ np.linalg.solve(covariance, centre))


def misses_zero(x: np.ndarray, weights: Weights) -> bool:
    """Whether the variates x miss zero, by more than their own spread and more than matters."""
    return leverage(x, weights) > OUTSIDE**2


def is_tight(x: np.ndarray, weights: Weights, *, adjusted: bool) -> bool:
    """Whether the accepted variates x are so close to zero that estimates can be said to settle."""
    return bool((weights @ np.square(x)).max(initial=0) < TIGHT[adjusted] ** 2)


def evened(weights: Weights) -> Weights:
    """The weights, to a power that leaves enough effective particles to fit a proposal to."""
    logs = np.log(np.maximum(weights, 1e-300))
    return normalise(next_temperature(logs, 0, EVEN) * logs)


def aimed(weights: Weights, within: np.ndarray) -> Weights:
    """Weights that put most of the mass on the particles `within`, however few those are."""
    near, far = weights * within, weights * ~within
    if not (near.any() and far.any()):
        return weights
    return AIMED * near / near.sum() + (1 - AIMED) * weights


def estimates(z: Points, weights: Weights) -> np.ndarray:
    """(4, d): the means and the SDs, and their squared Monte Carlo errors relative to the SDs."""
    mean, sd = mean_and_sd(z, weights)
    squares = np.square((z - mean) / (sd + 1e-300))
    return np.vstack([mean, sd, np.square(weights) @ np.stack([squares, (squares - 1) ** 2 / 4])])


def has_plateau(x: np.ndarray, weights: Weights) -> bool:
    """Whether many of the variates x miss zero alike, as those of extinct simulations do."""
    order = np.argsort(misses := np.linalg.norm(x, axis=1))
    ordered, below = misses[order], np.r_[0, np.cumsum(weights[order])]
    shares = below[np.searchsorted(ordered, ordered * (1 + TIED), "right")] - below[:-1]
    return bool((shares[ordered > TIGHT[0]] > PLATEAU).any())


def nearest_differ(z: Points, weights: Weights, distances: np.ndarray) -> bool:
    """Whether the very nearest simulations tell another story than the rest, as on a plateau."""
    order, whole = np.argsort(distances, kind="stable"), estimates(z, weights)
    for share in NEAREST:
        rows = order[: int(share * len(order))]
        if len(rows) and effective_size(own := weights[rows] + 1e-100) > MIN_NEAREST:
            near = estimates(z[rows], own / own.sum())
            # A few draws that agree by chance would understate their own error.
            near[2:] = np.maximum(near[2:], 1 / effective_size(own))
            if change(whole, near) > 0:
                return True
    return False


def change(before: np.ndarray, after: np.ndarray) -> float:
    """The most that any of the `estimates` changed, in SDs, beyond what chance would explain."""
    unit = (before[1] + after[1]) / 2 + 1e-300
    return float((abs(after - before)[:2] / unit - ERRORS * np.sqrt(before[2:] + after[2:])).max())
