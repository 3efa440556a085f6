"""What the arrays of a data set are: plain numbers, sets of draws, series or grids."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

KINDS = ("flat", "set", "series", "grid")
MIN_LENGTH = 12  # a shorter axis is a list of channels
MIN_SIDE = 6  # of a grid
MAX_CHANNELS = 64
MAX_FLAT = 2048
EVIDENCE = 5.5  # standard errors; among thousands of tests, chance gets there once in 10,000 runs
LAGS = (1, 2, 3, 7)  # at which an order is looked for; the last is a week
TESTED_CHANNELS = 8  # whose pairs are looked at
CLIP = 3  # in SDs, so that heavy tails leave the tests' statistics about normal


class Structure(NamedTuple):
    """One way to read one array of a data set."""

    kind: str  # one of KINDS, or "binned" for plain numbers that are too many to read singly
    shape: tuple[int, ...]
    axes: tuple[int, ...] = ()  # that run over draws, time or space; the rest are channels

    def __str__(self) -> str:
        extent = " by ".join(str(self.shape[axis]) for axis in self.axes)
        channels = math.prod(self.shape) // math.prod(self.shape[axis] for axis in self.axes)
        if self.kind in ("flat", "binned"):
            return f"{channels} plain number{'s' * (channels > 1)}"
        return f"a {self.kind} of {extent}" + (f" in {channels} channels" if channels > 1 else "")


def structures_of(shape: tuple[int, ...]) -> list[Structure]:
    """Every reading that the shape allows, the simplest first."""
    size, long = math.prod(shape), [axis for axis, n in enumerate(shape) if n >= MIN_LENGTH]
    lines = [(axis,) for axis in long if size // shape[axis] <= MAX_CHANNELS]
    wide = tuple(axis for axis, n in enumerate(shape) if n >= MIN_SIDE)[:3]
    planes = (
        [wide]
        if len(wide) > 1 and size // math.prod(shape[a] for a in wide) <= MAX_CHANNELS
        else []
    )
    structures = [Structure("set", shape, axes) for axes in lines + planes]
    structures += [Structure("series", shape, axes) for axes in lines] + [
        Structure("grid", shape, axes) for axes in planes
    ]
    return [Structure("flat", shape), *structures]


def richest_structure(shape: tuple[int, ...]) -> Structure:
    """The reading with the most features, which include a set's."""
    richest = structures_of(shape)[-1]
    return richest if richest.axes or math.prod(shape) <= MAX_FLAT else Structure("binned", shape)


def stated_structure(kind: str, shape: tuple[int, ...]) -> Structure:
    """Draws, time or space come first, and channels last."""
    axes = {"flat": (), "grid": (0, 1, 2)[: 3 if min(shape[2:], default=0) > 4 else 2]}.get(
        kind, (0,)
    )
    if len(shape) < len(axes) or any(shape[axis] < 3 for axis in axes):
        raise ValueError(f"an array of shape {shape} is no {kind}; its channels come last")
    return Structure(kind, shape, axes)


def _stands_out(terms: np.ndarray) -> bool:
    """Whether the mean over the first axis is clearly not zero anywhere."""
    return bool((abs(terms.sum(axis=0)) > EVIDENCE * np.linalg.norm(terms, axis=0) + 1e-4).any())


def is_exchangeable(rng: np.random.Generator, x: np.ndarray, theta: np.ndarray) -> bool:
    """Whether the order of the rows of simulated x (n, rows, channels) says nothing.

    Each data set is compared with a shuffled copy: in how neighbours agree, in what each place
    holds, and in how that goes with the parameters `theta` (n, d).
    """

    def standard(a: np.ndarray, axis: int) -> np.ndarray:
        a = a - a.mean(axis, keepdims=True)
        return np.clip(a / (a.std(axis, keepdims=True) + 1e-300), -CLIP, CLIP)

    z = standard(x.astype(np.float64), 1)
    z = np.concatenate([z, standard(abs(z), 1)], axis=2).astype(np.float32)
    order = rng.permuted(np.broadcast_to(np.arange(z.shape[1]), z.shape[:2]), axis=1)
    shuffled = np.take_along_axis(z, order[:, :, None], axis=1)
    few = np.unique(np.linspace(0, z.shape[2] - 1, 2 * TESTED_CHANNELS).astype(int))
    for lag in (lag for lag in LAGS if lag < z.shape[1]):
        own, other = (a[:, lag:, few].swapaxes(1, 2) @ a[:, :-lag, few] for a in (z, shuffled))
        if _stands_out(own - other) or _stands_out(abs(own) - abs(other)):
            return False
    changes, t = (z - shuffled).reshape(len(z), -1), standard(theta, 0)
    factors = np.column_stack([np.ones(len(t)), t, standard(abs(t), 0)]).astype(np.float32)
    errors = np.sqrt(np.square(factors).T @ np.square(changes))
    return not (abs(factors.T @ changes) > EVIDENCE * errors + 1e-4).any()


def arranged(x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Data sets (n, *shape) as (n, *space, channels)."""
    x = np.moveaxis(x, [axis + 1 for axis in axes], range(1, len(axes) + 1))
    return x.reshape(*x.shape[: len(axes) + 1], -1)


def detected_structure(rng: np.random.Generator, x: np.ndarray, theta: np.ndarray) -> Structure:
    """How to read an array, from simulations (n, *shape) of it."""
    flat, *structures = structures_of(x.shape[1:])
    lines = sorted((v for v in structures if v.kind == "series"), key=lambda v: -v.shape[v.axes[0]])
    for structure in lines:
        if is_exchangeable(rng, arranged(x, structure.axes), theta):
            return structure._replace(kind="set")
    grids = [structure for structure in structures if structure.kind == "grid"]
    is_line = sum(n >= MIN_LENGTH for n in flat.shape) == 1
    return [*(lines if is_line else ()), *grids, *lines, flat][0]
