"""Tests of what a table's values depend on: the parameters, their position, and each other.

They work on ranks and signs, so heavy tails and explosive series do not mislead them. Twins are
pairs of simulations at the same parameters. If a simulator's values are independent given the
parameters, then so are the signs of the differences between twins, whatever their laws.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.stats import norm, rankdata

FALSE_ALARMS = 1e-3  # the chance that a test finds a dependence where there is none
HARMONICS = 4  # of each parameter's rank, against which statistics are correlated
MAX_POSITIONS = 256  # that are looked at one by one
MIN_TWINS = 24  # with fewer nothing can be shown, so values are taken to depend on each other
LIKELY = 2.0  # standard errors that link two columns, once it is sure that some are linked


def _ranks(x: np.ndarray, axis: int | None = 0) -> np.ndarray:
    """Ranks, scaled to lie between -1 and 1."""
    ranks = rankdata(x, axis=axis).reshape(x.shape)
    return (2 * ranks - 1) / (x.size if axis is None else x.shape[axis]) - 1


def _factors(theta: np.ndarray, count: int = HARMONICS) -> np.ndarray:
    angles = np.pi / 2 * (1 + _ranks(theta))
    factors = np.hstack([np.cos(order * angles) for order in range(1, count + 1)])
    return factors - factors.mean(axis=0)


def _t_values(factors: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The t values (factors, terms) of the mean of each product over the first axis."""
    terms = terms.reshape(len(terms), -1)
    return abs(factors.T @ terms) / np.sqrt(np.square(factors).T @ np.square(terms) + 1e-12)


def _significant(t_values: np.ndarray) -> bool:
    return bool(t_values.size and t_values.max() > norm.isf(FALSE_ALARMS / 2 / t_values.size))


def _varies(factors: np.ndarray, statistics: Sequence[np.ndarray]) -> bool:
    return _significant(_t_values(factors, _ranks(np.column_stack(statistics).round(9))))


def covariates(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Which columns of x (C, sets, rows) have a joint law that does not involve the parameters."""
    factors, v = _factors(theta), np.stack([_ranks(column, None) for column in x])
    stride = -(-x.shape[2] // MAX_POSITIONS)
    found = np.ones(len(x), bool)
    for j, own in enumerate(v):
        moments = [(own**power).mean(axis=1) for power in (1, 2, 3, 4)]
        lagged = [(a[:, 1:] * a[:, :-1]).sum(axis=1) for a in (own, own**2)]
        found[j] = not _varies(factors, [*moments, *lagged, own[:, ::stride]])
    # An outcome may tell of the parameters only together with a covariate, as of a slope.
    pairs = [
        (i, j)
        for i, j in itertools.combinations(np.flatnonzero(found), 2)
        if _varies(factors, [(v[i] ** a * v[j] ** b).mean(1) for a, b in ((1, 1), (1, 2), (2, 1))])
    ]
    while pairs:
        counts = np.bincount(np.ravel(pairs), minlength=len(x))
        outcome = max(range(len(x)), key=lambda j: (counts[j], -len(np.unique(x[j])), j))
        found[outcome], pairs = False, [pair for pair in pairs if outcome not in pair]
    return found


def has_position(x: np.ndarray, theta: np.ndarray) -> bool:
    """Whether the law of a row of x (C, sets, rows) changes along the table."""
    v = np.stack([_ranks(column, 1) for column in x], axis=1)  # within each data set
    v = np.concatenate([v, abs(v) - abs(v).mean(axis=2, keepdims=True)], axis=1)
    factors = np.column_stack([np.ones(len(theta)), _factors(theta, 2)])
    # Running sums show a slow drift, which no one position does.
    return _significant(_t_values(factors, np.concatenate([v, v.cumsum(axis=2)[..., :-1]], axis=2)))


def _signs(twins: np.ndarray) -> np.ndarray:
    """Signs that say which twin is the greater, and which farther out, from (2, C, pairs, ...)."""
    sizes = abs(twins - np.median(twins, axis=(0, 2), keepdims=True))
    return np.sign(np.concatenate([twins[0] - twins[1], sizes[0] - sizes[1]])).astype(np.float32)


def _agreement(first: np.ndarray, second: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """(tests, K, K): t values for the channels of two arrays of signs (K, pairs, cells)."""
    first, second = first.swapaxes(0, 1), np.moveaxis(second, 0, 2)
    factors = np.column_stack([np.ones(len(theta)), _factors(theta, 1)])
    return _t_values(factors, first @ second).reshape(-1, first.shape[1], first.shape[1])


def has_memory(twins: np.ndarray, theta: np.ndarray, lags: Sequence[tuple[int, ...]]) -> bool:
    """Whether rows depend on those `lags` before them, given the parameters."""
    if len(theta) < MIN_TWINS:
        return True
    signs, tests = _signs(twins), []
    for lag in lags:
        now, then = (
            signs[(..., *(slice(max(side * k, 0), min(side * k, 0) or None) for k in lag))]
            for side in (1, -1)
        )
        shape = *now.shape[:2], -1
        tests.append(_agreement(now.reshape(shape), then.reshape(shape), theta))
    return _significant(np.array(tests))


def is_persistent(twins: np.ndarray) -> bool:
    """Whether noise carries over from row to row, at most steps of twins (pairs, 2, rows, ...)."""
    if len(twins) < MIN_TWINS:
        return False
    signs = np.sign(twins[:, 0] - twins[:, 1])
    alike = signs[:, 1:] * signs[:, :-1]
    return bool(np.median(alike.sum(axis=0) / np.sqrt(abs(alike).sum(axis=0) + 1)) > LIKELY)


def links(twins: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """(C, C): which columns of a row depend on each other, given the parameters."""
    count = twins.shape[1]
    if len(theta) < MIN_TWINS or count <= 3:  # a few needless links do no harm
        return np.ones((count, count), bool)
    signs = _signs(twins).reshape(2 * count, len(theta), -1)
    tests = _agreement(signs, signs, theta)[:, :count, :count] * (1 - np.eye(count))
    bar = LIKELY + np.sqrt(np.log(len(tests)) / 2)  # the best of several tests is higher by chance
    # Two columns that look independent may still depend on each other given a third.
    groups = connected_components(tests.max(axis=0) > bar)[1]
    return (groups == groups[:, None]) & _significant(tests)
