"""Maps that make one parameter's sample more nearly normal.

Each has a finite slope at the bounds, so a density need not vanish there, as it does under a logit.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr

from jaxabc.numerics.arrays import namespace
from jaxabc.numerics.weights import mean_and_sd, quantile
from jaxabc.types import A


class Warp(NamedTuple):
    """t = (f(x) - shift) / scale, where f is x, a log from each finite pole, or an arcsinh.

    Any `knots` then move t, piece by linear piece.
    """

    centre: float
    below: float = -math.inf
    above: float = math.inf
    knee: float = math.inf
    shift: float = 0.0
    scale: float = 1.0
    knots: tuple[np.ndarray, np.ndarray] | None = None  # values of t, and where they go

    def forward(self, x: A) -> tuple[A, A]:
        """t, and log dt/dx."""
        xp, centre = namespace(x), self.centre
        poles = [(s, p) for s, p in ((1, self.below), (-1, self.above)) if math.isfinite(p)]
        t, log_slope = x - centre, xp.zeros_like(x)
        if poles:
            t = sum((s * xp.log((x - p) / (centre - p)) for s, p in poles), log_slope)
            log_slope = sum((-xp.log(abs(x - p)) for _, p in poles), log_slope)
            log_slope += math.log(self.above - self.below) if len(poles) == 2 else 0
        elif math.isfinite(self.knee):
            t, log_slope = xp.arcsinh(t / self.knee), -xp.log(xp.hypot(t, self.knee))
        t, log_slope = (t - self.shift) / self.scale, log_slope - math.log(self.scale)
        if self.knots is None:
            return t, log_slope
        old, new = self.knots
        piece = xp.searchsorted(old[1:-1], t)
        bend = xp.asarray(np.log(np.diff(new) / np.diff(old)))[piece]
        return t + xp.interp(t, old, new - old), log_slope + bend

    def inverse(self, t: A) -> A:
        xp, centre = namespace(t), self.centre
        if self.knots is not None:
            t = t + xp.interp(t, self.knots[1], self.knots[0] - self.knots[1])
        t = t * self.scale + self.shift
        left, right = centre - self.below, self.above - centre
        if math.isfinite(left) and math.isfinite(right):
            return self.below + (left + right) / (1 + right / left * xp.exp(-t))
        if math.isfinite(left) or math.isfinite(right):
            return (
                self.below + left * xp.exp(t) if left < right else self.above - right * xp.exp(-t)
            )
        return centre + (self.knee * xp.sinh(t) if math.isfinite(self.knee) else t)

    def bounds(self, low: float, high: float) -> tuple[float, float]:
        """Of t. No fitted normal comes near a million."""
        with np.errstate(invalid="ignore"):
            ends = self.forward(np.array([low, high], float))[0]
        return max(float(ends[0]), -1e6), min(float(ends[1]), 1e6)


def choose_warp(x: np.ndarray, weights: np.ndarray, low: float, high: float, size: float) -> Warp:
    """The one under which a truncated normal fits best. `size` is the sample's effective size."""
    least, first, centre, third, most = quantile(
        x, weights, (0.001, 0.25, 0.5, 0.75, 0.999)
    ).tolist()
    spread = third - first or most - least or max(abs(centre), 1) * 1e-3
    options = [Warp(centre), *(Warp(centre, knee=spread * k) for k in (0.3, 1))]
    near = low > least - 30 * spread, high < most + 30 * spread
    for gap in (
        spread,
        spread / 10,
        spread / 100,
        (least - low) / 3,
        (high - most) / 3,
        low,
        -high,
    ):
        if 0 < gap < math.inf:
            # A float must tell a pole from its bound.
            below, above = low - max(gap, abs(low) * 1e-6), high + max(gap, abs(high) * 1e-6)
            options += [Warp(centre, below=below)] * near[0] + [Warp(centre, above=above)] * near[1]
            options += [Warp(centre, below, above)] * all(near)

    def fitted(warp: Warp) -> tuple[float, Warp]:
        shift, scale = map(float, mean_and_sd(warp.forward(x)[0], weights))
        warp = warp._replace(shift=shift, scale=scale or spread)
        (t, log_slope), (a, b) = warp.forward(x), warp.bounds(low, high)
        square = weights @ t**2

        def loss(p: np.ndarray) -> float:
            mean, sd = p[0], math.exp(p[1])
            lower, upper = sorted(
                np.array([a - mean, b - mean]) / sd * (-1 if a + b > 2 * mean else 1)
            )
            mass = log_ndtr(upper) + math.log(
                -math.expm1(min(log_ndtr(lower) - log_ndtr(upper), -1e-300))
            )
            return (square + mean**2) / (2 * sd * sd) + p[1] + mass

        best = loss(np.zeros(2))
        if min(-a, b) < 3.5:
            best = minimize(
                loss, [0, 0], bounds=[(-20, 20), (-1, 2.3)], options={"maxiter": 15}
            ).fun
        return best - weights @ log_slope, warp

    scored = list(map(fitted, options))
    top = min(scored, key=lambda pair: pair[0])
    return top[1] if scored[0][0] - top[0] > 0.01 + 4 / size else scored[0][1]
