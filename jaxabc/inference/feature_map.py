"""How a flattened data set becomes the rows and the fixed features that a summary takes."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxabc.learning import features, gaps, packing
from jaxabc.learning.structure import Structure
from jaxabc.learning.summary import Architecture
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.rows import fetch, map_rows, one_row, spread_out
from jaxabc.types import Array

CLOUD_ROWS = 6000  # simulations among which the observed data should not stand out
CLOUD_NUMBERS = 2**22  # the most that their features may hold, since they come to the host


@functools.partial(quick_jit, static_argnums=0)
def _prepare(
    structures: tuple[Structure, ...], order: Array | None, typical: Array | None, rows: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The rows in order, and their features. All rounds share this, as it is slow to compile."""
    rows = rows if order is None else rows[:, order]
    if typical is None:
        return rows, features.read(structures, rows)
    return gaps.read(structures, rows, typical)


class FeatureMap(NamedTuple):
    """From a flattened data set to what the summary takes: its rows, and their fixed features."""

    architecture: Architecture
    order: np.ndarray | None = None  # of its numbers; arrays that are read together are interleaved
    typical: np.ndarray | None = None  # in that order, what stands in for any gaps
    measured: np.ndarray | None = None  # in that order; a gap in the observed data repeats another

    def __call__(self, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows, found = _prepare(self.architecture.structures, self.order, self.typical, rows)
        return rows if self.architecture.needs_data else rows[:, :0], found

    def with_gaps(self, whole: np.ndarray) -> "FeatureMap":
        """The map for data sets like the rows of `whole`, but which may have gaps."""
        typical = np.median(whole if self.order is None else whole[:, self.order], axis=0)
        architecture = dataclasses.replace(self.architecture, gaps=True)
        return self._replace(architecture=architecture, typical=typical)

    def without_networks(self) -> "FeatureMap":
        """With the fixed features alone. A network that the user gave is kept."""
        return self._replace(architecture=dataclasses.replace(self.architecture, networks=()))

    def sample(self, data: jax.Array, rows: np.ndarray) -> np.ndarray:
        """The features of some thousands of those rows, on the host; of fewer if they are wide."""
        width = jax.eval_shape(self.__call__, data)[1].shape[1]
        most = min(CLOUD_ROWS, max(CLOUD_NUMBERS // width, 1))
        rows = rows[spread_out(len(rows), min(len(rows), most))]
        found = map_rows(lambda _, x: self(x), (), (data,), rows)[1]
        return fetch(found, np.arange(len(rows)), most)

    def pack(self) -> list[object]:
        return [packing.pack_architecture(self.architecture), *self[1:]]

    @staticmethod
    def unpack(packed: list[Any], code: packing.Code) -> "FeatureMap":
        return FeatureMap(packing.unpack_architecture(packed[0], code), *packed[1:])

    def of_row(self, row: Array) -> tuple[np.ndarray, np.ndarray]:
        data, found = one_row(lambda _, rows: self(rows), (), row)
        return np.asarray(data), np.asarray(found)

    def __str__(self) -> str:
        architecture, shown = self.architecture, 6
        if architecture.given:
            return "the data read by the given network"
        networks = architecture.networks or [None] * len(architecture.structures)
        parts = [
            f"{structure}" + (f" (by a {type(network).__name__} network)" if network else "")
            for structure, network in zip(architecture.structures, networks)
        ]
        return f"the data read as {', '.join(parts[:shown] + ['more'] * (len(parts) > shown))}"
