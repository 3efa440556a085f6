"""Quantiles as series in a normal quantile w and in ε = 1 / SD (Cornish and Fisher).

A series is an array of coefficients, indexed by the powers of ε, of w, and of a parameter s.
"""

import functools
import math

import jax
import numpy as np
from numpy.polynomial import hermite_e, polynomial
from scipy.special import bernoulli


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    product = np.zeros_like(a)
    rows, columns, depth = a.shape
    for i, j, k in zip(*np.nonzero(b)):
        product[i:, j:, k:] += b[i, j, k] * a[: rows - i, : columns - j, : depth - k]
    return product


def _quantile(excess: np.ndarray) -> np.ndarray:
    """The standardised quantile less w, by Lagrange's inversion of Edgeworth's series.

    `excess` is the cumulant generating function less t²/2, with t in the place of w.
    """
    term, moments = excess, excess.copy()
    for r in range(2, len(excess)):
        term = _times(term, excess) / r
        moments += term
    gap = np.zeros_like(excess)  # the CDF is Φ - φ gap
    for m in range(1, excess.shape[1]):
        gap[:, :m] += moments[:, m, None] * hermite_e.herme2poly(np.eye(m)[-1])[:, None]
    total, power = gap.copy(), gap
    for r in range(2, len(excess)):
        term = power = _times(power, gap) / r
        for m in range(r - 1, 0, -1):
            slope = np.roll(term * np.arange(term.shape[1])[:, None], -1, axis=1)
            term = slope - m * np.roll(term, 1, axis=1)
        total += term
    return total * (np.arange(total.shape[1]) <= np.arange(len(total))[:, None] + 1)[..., None]


@functools.cache
def count_series(order: int) -> np.ndarray:
    """A real variable that rounds to a binomial count: (x - mean) / SD - w, with s = 1 - 2p.

    A Poisson count has s = 1.
    """
    excess, cumulant = np.zeros((order + 1, 3 * order + 2, order + 1)), np.ones(1)
    for r in range(3, order + 3):  # each cumulant is p (1 - p) d/dp of the one before
        slope = polynomial.polymul([0.5, 0, -0.5], polynomial.polyder(cumulant))
        cumulant = np.asarray(polynomial.polysub(polynomial.polymulx(cumulant), slope), float)
        excess[r - 2, r, : len(cumulant)] = cumulant / math.factorial(r)
    for r in range(2, order + 1, 2):  # Sheppard's corrections take the rounding out
        excess[r, r, 0] -= bernoulli(r)[r] / r / math.factorial(r)
    return _quantile(excess)


@functools.cache
def log_gamma_series(order: int) -> np.ndarray:
    """log (x / shape) for a gamma variable, with ε² = 1 / shape."""
    excess = np.zeros((order + 1, 3 * order + 2, 1))
    for r in range(3, order + 3):
        excess[r - 2, r, 0] = 1 / r
    standard = _quantile(excess)
    standard[0, 1] = 1
    relative = np.concatenate([0 * standard[:1], standard[:-1]])
    total, power = np.zeros_like(relative), relative
    for r in range(1, order + 1):
        total, power = total - (-1) ** r * power / r, _times(power, relative)
    return total


def evaluate(series: np.ndarray, *variables: jax.Array) -> jax.Array | float:
    """By Horner's rule, skipping the coefficients that are zero."""
    if not variables:
        return float(series)
    x, square = variables[0], variables[0] * variables[0]
    powers = [i for i, part in enumerate(series) if np.any(abs(part) > 1e-20)][::-1]
    total = evaluate(series[powers[0]], *variables[1:])
    for above, power in zip(powers, powers[1:]):
        step = square if above - power == 2 else x ** (above - power)
        total = total * step + evaluate(series[power], *variables[1:])
    return total * x ** powers[-1] if powers[-1] else total
