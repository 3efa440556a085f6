"""What tells that data are unlike those that an estimator was trained on."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxabc.inference.simulations import Store
from jaxabc.learning.scaling import extremes
from jaxabc.model.description import Description
from jaxabc.numerics.outliers import Cloud
from jaxabc.numerics.rounding import is_continuous, lost_spread
from jaxabc.numerics.rows import gather

CLOUD = (1500, 2**21)  # at most so many training sets, and numbers, are kept
STRANGE = (0.999, 1.1)  # data are strange beyond this quantile of isolation, times this margin
SAME = 1e-3  # of an SD; among discrete data, an isolation below this is rounding
MARGIN = np.log(3)  # a column is strange if its size lies this far beyond all that were seen
FEW_VALUES = 5  # fewer, of a longer column, may all be near zero by chance
CROWD, RARE = 10, 0.02  # so many data sets are strange if most lie beyond this share of training


def _log_sizes(rows: np.ndarray, description: Description) -> np.ndarray:
    """The log root mean square (rows, columns) of each column; NaN if it has too few values."""
    found = []
    for index in description.by_column.values():
        x = rows[:, index].astype(float)
        count = (~np.isnan(x)).sum(axis=1)
        squares = np.nansum(x**2, axis=1) / np.maximum(count, 1)
        telling = (count >= min(FEW_VALUES, len(index))) & (squares > 0)
        found.append(0.5 * np.log(np.where(telling, squares, np.nan)))
    return np.column_stack(found)


def _is_whole(rows: np.ndarray, description: Description) -> np.ndarray:
    parts = abs(rows - np.round(rows)) > 0
    return np.column_stack([~parts[:, i].any(axis=1) for i in description.by_column.values()])


class Ranges(NamedTuple):
    """The sizes of the training data's columns, which expose a column in other units."""

    quantiles: np.ndarray  # of its log size: the least, two that are `RARE`, and the greatest
    whole: np.ndarray  # it held whole numbers alone

    @staticmethod
    def of(rows: np.ndarray, description: Description) -> "Ranges":
        levels, unknown = [0, RARE, 1 - RARE, 1], np.full(4, np.nan)
        known = (x[~np.isnan(x)] for x in _log_sizes(rows, description).T)
        quantiles = [np.quantile(x, levels) if len(x) * RARE > 1 else unknown for x in known]
        return Ranges(np.array(quantiles).T, np.all(_is_whole(rows, description), axis=0))

    def strange(self, rows: np.ndarray, description: Description) -> np.ndarray:
        """For each data set and column, whether its size is unlike any in training."""
        sizes, (least, low, high, most) = _log_sizes(rows, description), self.quantiles
        rare = (sizes < low - MARGIN) | (sizes > high + MARGIN)
        crowded = (len(rows) >= CROWD) & (rare.mean(axis=0) > 0.5)
        beyond = (sizes < least - MARGIN) | (sizes > most + MARGIN)
        return beyond | (rare & crowded) | (self.whole & ~_is_whole(rows, description))


def _extremes(store: Store) -> tuple[np.ndarray, np.ndarray]:
    valid = np.resize(np.flatnonzero(store.valid), len(store.data)).astype(np.int32)
    return jax.device_get(extremes(gather(store.data, valid), np.int32(len(valid))))


class Novelty(NamedTuple):
    constants: np.ndarray  # by number of a data set, its value if it never varied, and else NaN
    rounding: str | None  # a warning for float32, if the training data needed more
    cloud: Cloud | None = None  # of scaled features
    limit: float = np.inf
    ranges: Sequence[np.ndarray] | None = None  # the fields of `Ranges`; older files have none
    continuous: np.ndarray | None = None  # by number of a data set; older files have none

    @staticmethod
    def of_raw(store: Store, sample: np.ndarray) -> "Novelty":
        """Note which entries are constant or continuous. `sample` holds some of the valid rows."""
        low, high = _extremes(store)
        rounding = lost_spread("the data that this estimator was trained on", sample, np.dtype("f"))
        constants = np.where(low == high, low, np.nan)
        return Novelty(constants, rounding, continuous=is_continuous(sample))

    def with_raw(self, store: Store) -> "Novelty":
        """Drop the constants that these further simulations show to vary."""
        if not store.valid.any():
            return self
        low, high = _extremes(store)
        same = (low == self.constants) & (high == self.constants)
        return self._replace(constants=np.where(same, self.constants, np.nan))

    def with_cloud(self, features: np.ndarray) -> "Novelty":
        count = min(CLOUD[0], CLOUD[1] // features.shape[1], 3 * len(features) // 4)
        cloud = Cloud.of(features[:count])
        limit = STRANGE[1] * np.quantile(cloud.isolation(features[count:][: CLOUD[0]]), STRANGE[0])
        return self._replace(cloud=cloud, limit=float(limit))

    def strange(
        self, rows: np.ndarray, features: np.ndarray, description: Description
    ) -> tuple[np.ndarray, list[list[str]]]:
        """Which data sets are, and in which of their columns as far as that is known."""
        assert self.cloud is not None
        changed = abs(rows - self.constants) > 1e-5 * abs(self.constants)
        columns = np.column_stack(
            [changed[:, i].any(axis=1) for i in description.by_column.values()]
        )
        if self.ranges is not None:
            columns |= Ranges(*self.ranges).strange(rows, description)
        labels = np.array(list(description.by_column))
        isolated = self.cloud.isolation(features) > max(self.limit, SAME)
        return isolated | columns.any(axis=1), [labels[own].tolist() for own in columns]
