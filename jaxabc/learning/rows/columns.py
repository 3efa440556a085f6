"""The kind of each column of a table, and the scale on which its noise is about normal."""

from collections.abc import Sequence
from typing import Generic, NamedTuple

import numpy as np

from jaxabc.learning.scaling import robust_scale
from jaxabc.numerics.arrays import namespace
from jaxabc.numerics.regression import regress
from jaxabc.types import A, Array

MAX_CLASSES = 8  # a column with more values is a number
COMMON = 0.005  # the share of a column from which one value is a class, or a point mass
MAX_ATOMS = 2  # point masses of a real column, as when it is censored at both ends
MAX_STEPS = 2**20  # a finer grid of values is as good as real
OWN_SCALE = 16  # rows, from which a data set shows its own spread, shape and edge
SIMPLER = 0.02  # nats a value that a warp must gain, so that chance does not bend the data
SOFT = 0.01  # of a column's range or spread: the width over which a warp rounds a bound off
EDGE_GAP = (
    0.25  # how far an edge starts below the least value, against that value's from the median
)
FAR = 1e4  # in SDs; beyond it values are clipped, so that their squares stay finite


class Warp(NamedTuple):
    """A sum of increasing functions, of which a column uses one or two. It is finite everywhere."""

    linear: Array | float = 0.0
    root: Array | float = 0.0  # of the distance from `low`
    above: Array | float = 0.0  # a logarithm of that distance, which is linear within `knee`
    below: Array | float = 0.0  # the same for the distance from `high`
    low: Array | float = 0.0
    high: Array | float = 0.0
    knee: Array | float = 1.0

    def __call__(self, x: A) -> A:
        xp, gap = namespace(x), x - self.low
        if xp is np and np.all(self.linear):  # the usual case, in which the rest would be zeros
            return xp.multiply(self.linear, gap)
        logs = [xp.arcsinh(xp.clip(a / self.knee, -1e18, 1e18)) for a in (gap, x - self.high)]
        root = gap / xp.sqrt(abs(gap) + self.knee)
        return self.linear * gap + self.root * root + self.above * logs[0] + self.below * logs[1]


class Kind(NamedTuple):
    """The kind of one column. A real one with point masses has both classes and numbers."""

    classes: np.ndarray  # the values that are classes of their own
    is_number: bool  # whether it has other values too
    step: float  # between two of those, for counts and rounded values; otherwise 0

    @staticmethod
    def of(x: np.ndarray, given: np.ndarray) -> "Kind":
        """Find a column's kind from its simulated values x, and any observed ones."""
        values, counts = np.unique(x, return_counts=True)
        common = counts >= max(COMMON * x.size, 4)
        few = len(values) <= 2 or (len(values) <= MAX_CLASSES and common.all())
        if few and np.isin(given, values).all():
            return Kind(values, False, 0)
        if 1 < len(values) < x.size / 2 or (values == np.round(values)).all():
            span, least = np.ptp(values), np.diff(values).min(initial=np.ptp(values) + 1)
            whole = (values == np.round(values)).all()
            step = 1.0 if whole and least < 2 else span / max(round(span / least), 1)
            if step and span < MAX_STEPS * step:
                places = (values - values[0]) / step
                if abs(places - np.round(places)).max() < 0.05:
                    return Kind(values[:0], True, float(step))
        return Kind(values[common] if common.sum() <= MAX_ATOMS else values[:0], True, 0)

    @property
    def size(self) -> int:
        """The number of its classes, of which any other value is the last."""
        return len(self.classes) + self.is_number if len(self.classes) else 0


def _misfit(y: np.ndarray, design: np.ndarray, by_position: bool) -> float:
    """The mean log SD of what a regression on the parameters leaves of y (sets, rows)."""
    if y.shape[1] >= OWN_SCALE and not by_position:
        return float(np.log(y.std(axis=1) + 1e-300).mean())
    target = y if by_position else y.mean(axis=1, keepdims=True)
    squares = np.square(y - regress(design, target, np.ones(len(y)))(design))
    variances = squares.mean(axis=1) if y.shape[1] >= OWN_SCALE else squares.mean()
    return float(np.log(variances + 1e-300).mean() / 2)


def choose_warp(
    x: np.ndarray, theta: np.ndarray, step: float, *, by_position: bool, is_sample: bool
) -> tuple[Warp, np.ndarray | None]:
    """The best warp for values x (sets, rows), by the criterion of Box and Cox (1964).

    A sample is a set of rows that are alike. It may have heavy tails, or an edge that moves with
    the parameters: then the edge's intercept and slopes are returned too.
    """
    least, low, centre, high, most = np.quantile(x, [0, 0.001, 0.5, 0.999, 1])
    spread = float(np.nan_to_num(robust_scale(x.ravel())[1], posinf=1))
    warps = [Warp(linear=1, low=centre)]
    if least >= 0:
        knee = step / 2 or max(SOFT * low, 1e-12 * most, 1e-30)
        warps += [Warp(root=1, low=-step / 2, knee=knee), Warp(above=1, low=-step, knee=knee)]
    if not step and high > low:
        # A proportion has bounds of its own. A sample's are where its values end.
        if least >= 0 and most <= 1:
            warps.append(Warp(above=1, below=1, high=1, knee=1e-6))
        if is_sample:
            warps.append(Warp(above=1, below=1, low=low, high=high, knee=SOFT * (high - low)))
            warps += [Warp(above=1, low=centre, knee=spread * share) for share in (1, 0.3)]
    design, nudge = np.hstack([theta, theta**2]), step / 2 or 1e-6 * abs(x) + 1e-9 * spread
    # The jitter gives a count the width that its density is measured over.
    spread_out = x + step * np.random.default_rng(0).uniform(-0.5, 0.5, x.shape)
    scores = [
        _misfit(warp(spread_out), design, by_position)
        - np.log((warp(x + nudge) - warp(x - nudge)) / (2 * nudge) + 1e-300).mean()
        + SIMPLER * (number > 0)
        for number, warp in enumerate(warps)
    ]
    best = int(np.argmin(scores))
    if is_sample and x.shape[1] >= OWN_SCALE and step < SOFT * spread:
        first, middle = np.quantile(x, [0, 0.5], axis=1)
        edges = first - EDGE_GAP * (middle - first)
        logs = np.log(x - edges[:, None] + 1e-9 * spread)
        if _misfit(logs, design, False) + logs.mean() + 2 * SIMPLER < scores[best]:
            line = regress(theta, edges[:, None], np.ones(len(x)))
            margin = np.quantile(first - line(theta)[:, 0], COMMON)
            return warps[0], np.r_[line.intercept + min(margin, 0), line.slopes[:, 0]]
    return warps[best], None


class Encoded(NamedTuple, Generic[A]):
    """A table as a network reads it, with zeros in its gaps."""

    classes: A  # (G, M, B, T), one-hot
    values: A  # (n, B, T), warped and standardised
    ends: tuple[A, A]  # of the interval that a count stands for
    seen: A


class Columns(NamedTuple):
    """How to encode each column. Covariates come first, and arrays end in two axes of size one."""

    class_columns: np.ndarray  # (G,), into the table
    classes: np.ndarray  # (G, M); NaN for spare ones, and infinity for "any other value"
    number_columns: np.ndarray  # (n,)
    atoms: np.ndarray  # (n, MAX_ATOMS), values that are classes instead
    warp: Warp
    centre: np.ndarray
    spread: np.ndarray
    step: np.ndarray
    least: np.ndarray  # the interval of a count that is no greater is open, as is that of `most`
    most: np.ndarray

    def standard(self, x: A) -> A:
        return ((self.warp(x) - self.centre) / self.spread).clip(-FAR, FAR)

    def encode(self, x: A) -> Encoded[A]:
        """Encode a table (columns, data sets, rows) that has NaN for gaps."""
        xp, labels = namespace(x), x[self.class_columns][:, None]
        # Rounding to the precision of a file must not change a class.
        hot = abs(labels - self.classes) <= 1e-6 * abs(xp.nan_to_num(self.classes, posinf=0))
        hot |= xp.isinf(self.classes) & xp.isfinite(labels) & ~hot.any(axis=1, keepdims=True)
        numbers = x[self.number_columns]
        seen = xp.isfinite(numbers) & ~(numbers[:, None] == self.atoms).any(axis=1)
        numbers = xp.where(seen, numbers, self.least)
        ends = (
            xp.where(numbers > self.least, self.standard(numbers - self.step / 2), -FAR),
            xp.where(numbers < self.most, self.standard(numbers + self.step / 2), FAR),
        )
        return Encoded(hot.astype(x.dtype), self.standard(numbers) * seen, ends, seen)

    @staticmethod
    def of(
        x: np.ndarray, observed: np.ndarray, kinds: dict[int, Kind], warps: dict[int, Warp]
    ) -> "Columns":
        """Fit an encoding to simulated and observed tables (C, B, T), in the order of `kinds`."""

        def scale_of(y: np.ndarray, own: np.ndarray) -> tuple[float, float]:
            """The centre and the spread of the usual data set, which no exploding one affects."""
            centre, spread = robust_scale(y.ravel())
            usual = np.median(np.sqrt(np.square(y - centre).mean(axis=1)))
            centre = np.median(own) if own.size > 1 else centre
            return float(centre), float(np.nan_to_num(min(spread, 3 * usual or np.inf), posinf=1))

        def table(rows: list[np.ndarray], width: int) -> np.ndarray:
            filled = [np.r_[row, np.full(width - len(row), np.nan)] for row in rows]
            return np.reshape(filled, (len(rows), width, 1, 1))

        def stack(values: Sequence[Array | float]) -> np.ndarray:
            return np.array(values, float).reshape(-1, 1, 1)

        labelled, numbers = [j for j in kinds if kinds[j].size], [j for j in kinds if j in warps]
        classes = [np.r_[kinds[j].classes, [np.inf] * kinds[j].is_number] for j in labelled]
        warp = Warp(*(stack([warps[j][i] for j in numbers]) for i in range(len(Warp._fields))))
        scales = [
            scale_of(warps[j](x[j, :: 1 + x[j].size // 2**17]), warps[j](observed[j]))
            for j in numbers
        ]
        return Columns(
            np.array(labelled, np.int32),
            table(classes, max(map(len, classes), default=0)),
            np.array(numbers, np.int32),
            table([kinds[j].classes for j in numbers], MAX_ATOMS),
            warp,
            stack([centre for centre, _ in scales]),
            stack([spread for _, spread in scales]),
            stack([kinds[j].step for j in numbers]),
            stack([observed[j].min(initial=x[j].min()) for j in numbers]),
            stack([observed[j].max(initial=x[j].max()) for j in numbers]),
        )
