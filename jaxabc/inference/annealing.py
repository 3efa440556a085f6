"""Draws from a density that is cheap to evaluate, by tempered sequential Monte Carlo."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaxabc.numerics.blocks import heartbeat
from jaxabc.numerics.gaussians import Mixture, fit_mixture
from jaxabc.numerics.weights import next_temperature, normalise, resample

MAX_STAGES = 40
# At rows u: the log density that the start was drawn from, and that of the target.
Ends: TypeAlias = Callable[[np.ndarray], np.ndarray]


def anneal(rng: np.random.Generator, u: np.ndarray, ends: Ends, count: int) -> np.ndarray | None:
    """`count` draws, from the start `u`. `ends` gives two columns. None if it does not arrive."""
    logs, power = ends(u), 0.0
    for _ in range(MAX_STAGES):
        ratio = np.where(
            np.isfinite(logs).all(axis=1), logs[:, 1] - np.nan_to_num(logs[:, 0]), -np.inf
        )
        if np.isfinite(ratio).sum() < 10:
            return None
        before, power = power, next_temperature(ratio, power)
        weights = normalise(
            np.where(np.isfinite(ratio), (power - before) * np.nan_to_num(ratio), -np.inf)
        )
        rows = 4000 if power == 1 and count > 2000 else 1000
        mixture = fit_mixture(rng, u[:rows], weights[:rows] + 1e-300, max_components=rows // 200)
        index = resample(rng, weights, count if power == 1 else len(u))
        u, logs = u[index], logs[index]
        for turn in range(8 if power == 1 and count > 2000 else 4):
            u, logs = _move(
                rng, u, logs, ends, power, None if turn % 2 else mixture.widened((0.9, 1), (0.1, 2))
            )
        if power == 1:
            return u
    return None


def _move(
    rng: np.random.Generator,
    u: np.ndarray,
    logs: np.ndarray,
    ends: Ends,
    power: float,
    mixture: Mixture | None,
) -> tuple[np.ndarray, np.ndarray]:
    """A Metropolis step: a fresh draw from `mixture`, or along the difference of two others."""
    heartbeat()
    if mixture is None:
        size = rng.choice([1, 0.3, 0.1], (len(u), 1)) * 1.7 / math.sqrt(u.shape[1])
        new, correction = u + size * (rng.permutation(u) - rng.permutation(u)), np.zeros(len(u))
    else:
        new = mixture.draw(rng, len(u))
        correction = mixture.log_density(u) - mixture.log_density(new)
    found = ends(new)
    change = np.where(np.isfinite(found), found - logs, -1e30) @ [1 - power, power]
    accept = np.isfinite(found).all(axis=1) & (change + correction > -rng.exponential(size=len(u)))
    return np.where(accept[:, None], new, u), np.where(accept[:, None], found, logs)
