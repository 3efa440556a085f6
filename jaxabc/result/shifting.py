"""The regression behind `adjust`, as pure functions of a weighted sample.

The rows z are parameters in a layout's coordinates, and x their summaries less the observed ones.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from jaxabc.model.layout import Layout
from jaxabc.numerics.modes import find_regions, reshare
from jaxabc.numerics.regression import regress
from jaxabc.numerics.weights import effective_size, mean_and_sd
from jaxabc.numerics.whitening import symmetric

MIN_VALUES = 6  # that an integer must take to be moved as a number; else its values are reweighted
MAX_STATES = 50  # combinations of the discrete parameters that can each have a regression
# A bounded parameter is regressed as the logit of its place between the bounds, after those are
# moved out by this many of its SDs. The last leaves it as it is.
MARGINS = (0.0, 0.5, math.inf)
CHANCE = 3.0  # standard errors, beyond which a spread is taken to vary with the summaries
EXACT = 1e-5  # of an SD; a smaller residual is rounding, which no choice should turn on
TINY = 1e-300


class Options(NamedTuple):
    ridge: float | str = 0.0
    heteroscedastic: bool | None = None
    worth: float = 1.0  # the share of the rows that are independent, which is below 1 for chains


class Shifted(NamedTuple):
    z: np.ndarray
    weights: np.ndarray
    regions: np.ndarray  # each had its own regression


def numeric(layout: Layout, z: np.ndarray) -> np.ndarray:
    """By column, whether a regression moves it."""
    return layout.continuous | (
        layout.integer & np.array([len(np.unique(np.round(v))) >= MIN_VALUES for v in z.T])
    )


def regions_of(layout: Layout, z: np.ndarray, x: np.ndarray, worth: float = 1.0) -> np.ndarray:
    """Rows to regress together. Each state of the discrete parameters has regions of its own, if
    all have the draws for that."""
    moved, regions = numeric(layout, z), np.zeros(len(z), int)
    states = _states(layout, z)
    if np.bincount(states).min() < 20 * (x.shape[1] + 1):
        states = np.zeros(len(z), int)
    for state in range(states.max() + 1 if moved.any() else 0):
        rows = states == state
        found = find_regions(x[rows], z[rows][:, moved], worth)
        regions[rows] = found + (regions.max() + 1 if state else 0)
    return regions


def _states(layout: Layout, z: np.ndarray) -> np.ndarray:
    """Numbers for the combinations of the parameters that stay put; all 0 if they are too many."""
    kept = np.where(layout.integer, np.round(z), z)[:, ~numeric(layout, z)]
    states = np.unique(kept, axis=0, return_inverse=True)[1].ravel()
    return states * (states.max() < MAX_STATES)


def shifted(
    layout: Layout, z: np.ndarray, x: np.ndarray, weights: np.ndarray, options: Options
) -> Shifted:
    """The sample as it would be at x = 0. All weights must be positive."""
    z = np.where(layout.integer, np.round(z), z).astype(float)
    regions, moved = regions_of(layout, z, x, options.worth), numeric(layout, z)
    groups = np.unique(regions * MAX_STATES + _states(layout, z), return_inverse=True)[1]
    factors = reshare(x, groups, weights) / weights if groups.any() else np.ones(len(z))
    for region in range(regions.max() + 1 if moved.any() else 0):
        rows = regions == region
        own, bounds = weights[rows] / weights[rows].sum(), (layout.low[moved], layout.high[moved])
        z[np.ix_(rows, moved)] = _shift(x[rows], z[rows][:, moved], own, bounds, options)
        for column in np.flatnonzero(moved & layout.integer):
            factors[rows] *= _for_rounding(z[rows, column], own)
    z = layout.bound(layout.unbound(z))
    whole = np.clip(np.round(z), layout.low + 0.5, layout.high - 0.5)
    weights = weights * factors
    return Shifted(np.where(layout.integer, whole, z), weights / weights.sum(), regions)


def _for_rounding(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Factors on the weights, since rounding gives an integer the mass of its whole interval, where
    it should have the density at its own value. A normal stands in for that density."""
    (mean, sd), whole = mean_and_sd(values, weights), np.round(values)
    unit = max(float(sd), 0.05)
    gaps, half = abs(whole - mean) / unit, 0.5 / unit
    ratios = np.exp(-(gaps**2) / 2) / np.maximum(ndtr(half - gaps) - ndtr(-half - gaps), TINY)
    # Values that hardly moved are still whole, and need no correction.
    factors = ratios ** min(12 * weights @ np.square(values - whole), 1)
    return factors / (weights @ factors)


class _Scale(NamedTuple):
    """The logit between two ends, the log from one, or with neither the value itself."""

    low: float
    high: float

    def forward(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values on this scale, and the log of its slope."""
        ends = [(sign, end) for sign, end in zip((1, -1), self) if math.isfinite(end)]
        if not ends:
            return v, 0 * v
        gaps = [(sign, sign * (v - end)) for sign, end in ends]
        # A draw on a bound counts as the nearest draw off it, so it is no outlier.
        gaps = [(sign, np.maximum(gap, gap[gap > 0].min(initial=np.inf))) for sign, gap in gaps]
        slope = np.sum([1 / gap for _, gap in gaps], axis=0)
        return np.sum([sign * np.log(gap) for sign, gap in gaps], axis=0), np.log(slope)

    def back(self, u: np.ndarray) -> np.ndarray:
        low, high = self
        if math.isfinite(low) and math.isfinite(high):
            return low + (high - low) * expit(u)
        if math.isfinite(low):
            return low + np.exp(np.minimum(u, 700))
        return high - np.exp(np.minimum(-u, 700)) if math.isfinite(high) else u


def _best_scales(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]
) -> tuple[list[_Scale], float]:
    """The likeliest scale for each column of y (Box and Cox 1964), and the entropy left on them."""
    spreads, d = mean_and_sd(y, weights)[1] + TINY, y.shape[1]
    scales = [
        _Scale(low - margin * sd, high + margin * sd)
        for low, high, sd in zip(*bounds, spreads)
        for margin in MARGINS
    ]
    columns = np.repeat(y.T, len(MARGINS), axis=0)
    values, slopes = np.stack([s.forward(v) for s, v in zip(scales, columns)], axis=2)
    residuals, gains = values - regress(x, values, weights)(x), weights @ slopes

    floors = np.square(EXACT * mean_and_sd(values, weights)[1]) + TINY
    covariance = (residuals.T * weights) @ residuals + np.diag(floors)

    def entropy(chosen: np.ndarray) -> float:
        log_volume = np.linalg.slogdet(covariance[np.ix_(chosen, chosen)])[1] / 2
        return float(log_volume - gains[chosen].sum())

    chosen = len(MARGINS) * np.arange(1, d + 1) - 1
    for j in np.flatnonzero(np.isfinite(bounds).any(axis=0)):
        each = len(MARGINS) * j + np.arange(len(MARGINS))
        chosen = min((np.where(np.arange(d) == j, place, chosen) for place in each), key=entropy)
    return [scales[place] for place in chosen], entropy(chosen)


def _designs(x: np.ndarray) -> list[np.ndarray]:
    """The summaries alone and, where they surround the data, with terms that can bend."""
    low, high = x.min(axis=0), x.max(axis=0)
    around = (low < 0) & (high > 0)
    own, low, high = x[:, around], low[around], high[around]
    # A summary such as a variance ends close to one side of the data, and is linear in logarithms.
    end = np.where(-low < high, low, high)
    return [x, np.hstack([x, own**2]), np.hstack([x, np.log1p(-own / end / 1.05)])]


def _shift(
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    options: Options,
) -> np.ndarray:
    """θ* = θ - βᵀ(s - s_obs) in one region, on the scales and the terms that fit best."""
    size, d = options.worth * effective_size(weights), y.shape[1]
    if not np.ptp(y, axis=0).all():
        return y
    designs = _designs(x) if size > 20 * x.shape[1] and not options.ridge else [x]
    fits = [(design, *_best_scales(design, y, weights, bounds)) for design in designs]
    # Each slope is charged as in Schwarz's criterion.
    x, scales, _ = min(fits, key=lambda f: f[2] + f[0].shape[1] * d * math.log(size) / 2 / size)
    u = np.column_stack([scale.forward(v)[0] for scale, v in zip(scales, y.T)])
    fit = regress(x, u, weights, options.ridge)
    # The columns are made independent, so that nothing below can blur a thin ridge.
    white, colour = whitening(u - fit(x), weights, u)
    steps, fitted = (x @ fit.slopes) @ white, np.eye(d)
    if not options.ridge:
        # A direction in which the slopes are within chance is left as it is.
        centred = steps - weights @ steps
        variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
        chance = (1 + math.sqrt(fit.rank) + math.sqrt(d)) ** 2 / max(size - fit.rank, TINY)
        fitted = (axes * (variances > chance)) @ axes.T
    u = u - steps @ fitted @ colour
    residuals = (u - (centre := weights @ u)) @ white
    if options.heteroscedastic is not False:
        residuals *= _to_spread_at_zero(x, residuals, weights, size, options)
    if fit.rank > size / 200 and not options.ridge:
        # The slopes have absorbed some of the spread, in the directions where they were used.
        residuals += (math.sqrt(size / max(size - fit.rank, size / 2)) - 1) * residuals @ fitted
    u = centre + residuals @ colour
    return reflected(np.column_stack([s.back(v) for s, v in zip(scales, u.T)]), *bounds)


def _to_spread_at_zero(
    x: np.ndarray, residuals: np.ndarray, weights: np.ndarray, size: float, options: Options
) -> np.ndarray:
    """Factors on the residuals, by a regression of their log squares (Blum and François 2010)."""
    logs = np.log(np.square(residuals) + 1e-4)
    fit = regress(x, logs, weights, options.ridge)
    explained = np.square(mean_and_sd(fit(x), weights)[1] / mean_and_sd(logs, weights)[1])
    clear = explained * size > (math.sqrt(fit.rank) + CHANCE) ** 2
    return np.exp(-0.5 * np.clip(x @ fit.slopes, -6, 6) * (clear | bool(options.heteroscedastic)))


def whitening(
    residuals: np.ndarray, weights: np.ndarray, of: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A matrix that gives the residuals unit covariance and mixes them least, and its inverse.

    `of` holds the values that they are the residuals of, which tells what is mere rounding.
    """
    floors = EXACT * mean_and_sd(residuals if of is None else of, weights)[1] + 1e-150
    covariance = (residuals.T * weights) @ residuals + np.diag(np.square(floors))
    white, sd = symmetric(covariance, 1e-12), np.sqrt(np.diag(covariance))
    return white, np.linalg.inv(sd[:, None] * white) * sd


def reflected(y: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Values that passed a bound, mirrored back within it."""
    y = np.where(y < low, 2 * low - y, np.where(y > high, 2 * high - y, y))
    return np.clip(y, low, high)
