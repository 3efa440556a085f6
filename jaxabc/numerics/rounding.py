"""Whether float32 would round away what varies in the data."""

import numpy as np

from jaxabc.numerics.arrays import namespace
from jaxabc.types import A

# Across simulations the spread is mostly the prior's, and the noise is a fraction of it.
STEPS_ACROSS = 64
# Within a data set the spread may be the noise itself. At two steps, rounding adds 2% to it.
STEPS_WITHIN = 2
# A relative spread below this is float64's own rounding of a constant.
CONSTANT = 1e-13
# Relative errors in a summary, in steps of a float: after a division or two, and after sums.
ROUNDED, SUMMED = 2, 32
REPEATS = 0.02  # of some hundred continuous values, more than chance makes equal in float32
TIED = 2.0**-11  # of a tolerance, the most that is added to it for the sake of ties


def rounding_of(summary: A, *, summed: bool) -> A:
    """By how much an equal summary may differ. Neighbouring whole numbers stay apart."""
    xp, steps = namespace(summary), SUMMED if summed else ROUNDED
    return xp.minimum(steps * np.finfo(summary.dtype).eps * abs(summary), 0.25)


def is_continuous(simulated: np.ndarray) -> np.ndarray:
    """By entry of some hundred simulations (n, k): whether they all but never repeat a value."""
    ordered = np.sort(simulated, axis=0)
    return (ordered[1:] == ordered[:-1]).sum(axis=0) < REPEATS * (len(ordered) - 1)


def untied(row: np.ndarray, continuous: np.ndarray) -> np.ndarray:
    """Move equal values a few floats apart, among the `continuous` entries of a row.

    Real data are rounded when they are written down, and ties would set them apart from every
    simulation of a continuous model.
    """
    index = np.flatnonzero(continuous & np.isfinite(row))
    if not row[index].any():  # zeros alone give no scale to move them by
        return row
    index = index[np.argsort(row[index], kind="stable")]
    values, row = row[index], row.copy()
    middle = (np.searchsorted(values, values) + np.searchsorted(values, values, "right")) // 2
    gap = np.diff(np.unique(values)).min(initial=abs(values).max(initial=0))
    row[index] = values + (np.arange(len(values)) - middle) * np.spacing(
        np.maximum(abs(values), gap)
    )
    return row


def is_coarse(size: np.ndarray, spread: np.ndarray, steps: float = STEPS_ACROSS) -> np.ndarray:
    """Whether values of this size, which vary by `spread`, take few of float32's steps."""
    return (spread > CONSTANT * abs(size)) & (spread < steps * np.finfo("f").eps * abs(size))


def lost_spread(what: str, rows: np.ndarray, dtype: np.dtype) -> str | None:
    """A warning if casting one array's data sets (n, ...) to `dtype` loses their spread."""
    if dtype != np.float32 or rows.dtype.kind not in "iuf" or not rows.size:
        return None
    x = rows.reshape(len(rows), -1)[:1024].astype(np.float64)
    x = x[(abs(x) < np.finfo("f").max).all(axis=1)]
    changed = x.astype("f") != x
    if not changed.any():
        return None
    # An SD of few rows may be small by chance, so those are judged as strictly as noise.
    across = STEPS_ACROSS if len(x) >= 16 else STEPS_WITHIN
    for axis, steps, share in ((1, STEPS_WITHIN, 0.5), (0, across, 0)):
        size, spread = x.mean(axis), x.std(axis)
        lost = is_coarse(size, spread, steps) & changed.any(axis)
        if lost.mean() > share:
            return rounding_advice(what, size[lost][0], spread[lost][0])
    return None


def rounding_advice(what: str, size: float, spread: float) -> str:
    return (
        f"{what} vary by {spread:.2g} about {size:.7g}, where float32 has steps of "
        f"{np.spacing(np.float32(abs(size))):.2g}, so their spread is lost to rounding and the "
        "posterior may be wrong. Subtract an offset from the simulated and the observed data, or "
        'call jax.config.update("jax_enable_x64", True) at start-up'
    )
