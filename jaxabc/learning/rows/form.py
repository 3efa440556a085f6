"""The form of a table, and the rows that come before each of its own."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.types import A

LAGS = 12  # earlier values that a series shows its network, so that a year of months is among them
REACH, NEIGHBOURS = 3, 24  # the same for a grid: the earlier half of a square of seven
SEAM_SHARE = 4  # one in so many of those also reaches across the edges; the rest add little there


class Form(NamedTuple):
    """All that shapes a table's network."""

    space: tuple[int, ...]  # the axes along which rows lie; none for plain numbers
    covariates: tuple[int, int]  # how many of the columns of classes, and of numbers
    position: bool
    memory: bool
    linked: bool  # numbers in a row depend on each other
    counts: bool
    edges: bool
    gaps: bool

    @property
    def length(self) -> int:
        return math.prod(self.space)


def lags_of(space: tuple[int, ...], columns: int = 1) -> list[tuple[int, ...]]:
    """The nearest earlier rows. With more columns there are fewer."""
    reach, count = (LAGS, LAGS) if len(space) == 1 else (REACH, NEIGHBOURS)
    around = itertools.product(*(range(-min(reach, n - 1), min(reach, n - 1) + 1) for n in space))
    earlier = sorted((k for k in around if k > (0,) * len(space)), key=lambda k: np.dot(k, k))
    return earlier[: max(count // max(columns, 1), 2)]


def seams_of(space: tuple[int, ...], columns: int) -> list[tuple[int, ...]]:
    """What the nearest of a grid's lags become across each of its edges.

    Such cells are neighbours if the grid is periodic, as a field from a Fourier transform is.
    """
    nearest, found = lags_of(space, SEAM_SHARE * columns) if len(space) > 1 else [], []
    for lag, (axis, n) in itertools.product(nearest, enumerate(space)):
        if 0 < abs(lag[axis]) < n - REACH:
            across = (*lag[:axis], lag[axis] - (n if lag[axis] > 0 else -n), *lag[axis + 1 :])
            found.append(max(across, tuple(-k for k in across)))  # from the later to the earlier
    return found


def lagged(x: jax.Array, space: tuple[int, ...], lags: list[tuple[int, ...]]) -> jax.Array:
    """Copies (lags × C, B, T) of x (C, B, T), delayed by each lag, with zeros before the start."""
    grid = x.reshape(*x.shape[:2], *space)

    def part(lag: tuple[int, ...]) -> jax.Array:
        ends = [slice(max(-k, 0), n - max(k, 0)) for k, n in zip(lag, space)]
        return jnp.pad(grid[:, :, *ends], [(0, 0)] * 2 + [(max(k, 0), max(-k, 0)) for k in lag])

    return jnp.concatenate([part(lag).reshape(x.shape) for lag in lags])


def flat_classes(classes: A) -> A:
    return classes.reshape(math.prod(classes.shape[:2]), *classes.shape[2:])
