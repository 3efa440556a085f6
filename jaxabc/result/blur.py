"""How many times wider its tolerance has left a sample.

The accepted summaries differ from the observed ones. As far as a regression can tell a parameter
from those differences, its spread is the tolerance's and not the posterior's. What no regression
sees is missed, so the estimate errs toward 1.
"""

import dataclasses
import math
from typing import TypeVar

import numpy as np

from jaxabc.errors import warn
from jaxabc.learning import features
from jaxabc.learning.structure import MIN_LENGTH, Structure
from jaxabc.model.layout import columns_of
from jaxabc.numerics.regression import regress
from jaxabc.numerics.rows import spread_out
from jaxabc.numerics.weights import effective_size, mean_and_sd
from jaxabc.result.records import Sample

S = TypeVar("S", bound=Sample)
TOO_WIDE = 1.5  # from here on a run warns
MAX_ROWS, MAX_NUMBERS = 2000, 2**20  # that are looked at; the rows give a ratio to about 3%
MAX_VALUES = 128  # summaries that are read singly
KNEE = 6  # median deviations, beyond which a summary is read in logarithms
CHANCE = 3  # standard errors, below which a regression is taken to have found nothing


def refreshed(result: S) -> S:
    """The result with its blur worked out afresh, if it has one."""
    if "blur" not in result.info:
        return result
    return dataclasses.replace(result, info={**result.info, "blur": blur_of(result)})


def blur_of(result: Sample) -> dict[str, float]:
    """By scalar parameter, its SD over what that would be at a tolerance of zero."""
    columns, count = columns_of(result.particles), len(result.weights)
    rows = spread_out(
        count, min(count, MAX_ROWS, max(MAX_NUMBERS // result.summaries.shape[1], 99))
    )
    y = np.column_stack([values[rows] for values in columns.values()]).astype(float)
    ratios, weights = np.ones(len(columns)), result.weights[rows]
    # Under known noise the summaries are likelihoods, and no tolerance is applied to them.
    if "temperature" in result.info:
        ratios *= math.sqrt(result.info["temperature"])
    elif weights.any() and (x := _offsets(result.summaries[rows], result.observed_summary)).size:
        size = min(effective_size(weights), result.ess)
        known = np.isfinite(y).all(axis=0) & (y != y[0]).any(axis=0)
        given = result.distances[rows].astype(float), weights / weights.sum(), size
        ratios[known] = _ratios(x, y[:, known], *given)
    return dict(zip(columns, ratios.tolist()))


def _offsets(summaries: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Those summaries that vary, less the observed ones. Many are also read as a series."""
    rows = np.vstack([summaries, observed]).astype(float)
    if (width := len(observed)) >= MIN_LENGTH:
        found = features.read_in_blocks([Structure("series", (width,), (0,))], rows)
        rows = np.hstack([features.binned(rows[:, :, None], MAX_VALUES), found])
    x = rows[:-1] - rows[-1]
    x = x[:, np.ptp(x, axis=0) > 0]
    median = np.median(abs(x), axis=0)
    return np.arcsinh(x / KNEE / np.where(median > 0, median, abs(x).max(axis=0, initial=0)))


def _ratios(
    x: np.ndarray, y: np.ndarray, distances: np.ndarray, weights: np.ndarray, size: float
) -> np.ndarray:
    """The SD of each column of y, over its SD at x = 0."""
    mean, sd = mean_and_sd(y, weights)
    y, rank = (y - mean) / (sd + 1e-300), x.shape[1]
    if size < 2 * rank + 20:
        x = x[:, : (rank := max(int(size) // 2 - 10, 0))]
    if not rank:
        return np.ones(y.shape[1])
    # A fit takes a share rank / size of any variance by chance.
    squares = np.square(y - regress(x, y, weights)(x)) / (1 - rank / size)
    left = weights @ squares
    left = np.where(left < 1 - CHANCE * math.sqrt(2 * rank) / (size - rank), left, 1)

    # The spread may also grow with the distance, as under a symmetry, or to one side of the data.
    logs = np.log(squares + 1e-2 * (weights @ squares) + 1e-300)
    far = np.square(distances / (distances.max() + 1e-300))[:, None]
    for terms in (far, x):
        fit = regress(terms, logs, weights)
        explained = np.square(mean_and_sd(fit(terms), weights)[1] / logs.std(axis=0).clip(1e-9))
        change = terms @ fit.slopes * (explained * size > (math.sqrt(fit.rank) + CHANCE + 1) ** 2)
        before, squares = weights @ squares, squares * np.exp(-np.clip(change, -20, 20))
        left, logs = left * (weights @ squares) / (before + 1e-300), logs - change
    return 1 / np.sqrt(np.clip(left, 1e-12, 1))


def worst(result: Sample) -> tuple[str, float] | None:
    """The parameter that the tolerance widened most, and by how much."""
    blur = result.info.get("blur")
    return (name := max(blur, key=blur.get), blur[name]) if blur else None


def record_blur(result: Sample, remedy: str) -> None:
    """Add the blur to a new result, and warn if it is large."""
    result.info["blur"] = blur_of(result)
    if (found := worst(result)) and found[1] >= TOO_WIDE and "temperature" not in result.info:
        warn(
            f"the tolerance has left this posterior about {found[1]:.2g} times too wide in "
            f"{found[0]!r}; {remedy}"
        )
