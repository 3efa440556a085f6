"""The data that an estimator is given, as the flat rows that it was trained on."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import flatten
from jaxabc.engine.problem import Problem, gaps_in
from jaxabc.inference.trained import Trained
from jaxabc.learning.networks.sets import DeepSet
from jaxabc.model import observed, subjects
from jaxabc.model.description import Description
from jaxabc.model.frames import in_columns
from jaxabc.numerics.arrays import is_traced
from jaxabc.numerics.rounding import untied
from jaxabc.types import Array, Data

T = TypeVar("T")
NO_GAPS = (
    "the data hold NaN, and the estimator was trained without gaps; train with missing= for gaps, "
    "or with sizes= for data sets of several lengths"
)


class Inputs:
    def __init__(self, trained: Trained, problem: Problem | None) -> None:
        self._problem, self._masking, self._trained = problem, trained.masking, trained
        stored = problem.description if problem else Description.unpack(trained.description)
        assert stored is not None
        self.description = Description.of(stored.shapes, 0, trained.description["columns"])
        self.compared = self.description if not problem or problem.is_raw else problem.compared
        self.like, self._columns = self.description.shapes, self.description.columns
        self._longest = self._masking.longest if self._masking else None

    @functools.cached_property
    def _rows(self) -> subjects.Rows:
        architecture, names = (
            self._trained.posterior.feature_map.architecture,
            observed.names_of(self.like),
        )
        kinds = {structure.kind for structure in architecture.structures}
        is_set = "set" in kinds and not kinds & {"series", "grid"}
        is_set |= isinstance(architecture.given and architecture.given.network, DeepSet)
        varying = names or []
        if self.compared is self.description:
            constants = self._trained.novelty.constants
            varying = [
                k for k, i in self.description.by_column.items() if np.isnan(constants[i]).any()
            ]
        elif self._problem:
            is_set = self._problem.ignores_order
        longest = max(math.prod(field.shape[:1]) for field in self.description.fields)
        has_gaps = bool(self._masking and self._masking.missing)
        return subjects.Rows(
            names or self._columns, not is_set and longest > 1, longest, has_gaps, varying
        )

    def batch(
        self, data: Data, by: subjects.Columns, order: subjects.Columns
    ) -> dict[Hashable, Data] | None:
        """Several data sets, by their subject or their place; None if this is a single one."""
        if by is None and order is None:
            found = observed.data_sets(in_columns(data, self._columns), self.like, self._longest)
            return None if found is None else dict(enumerate(found))
        frames = subjects.split(data, by, order, self._rows)
        if order is not None and self._masking and not self._longest:  # the last steps are absent
            length = self._rows.longest
            frames = {
                name: x.reset_index(drop=True).reindex(range(max(length, len(x))))
                for name, x in frames.items()
            }
        read = self.each(frames, lambda frame: observed.of_subject(frame, self.like))
        return dict(zip(frames, read))

    def padded(self, data: Data) -> tuple[Data, list[str]]:
        """One data set in the shapes of the simulator's, and what to warn of."""
        if self._rows.ordered:
            data = subjects.each_series(data, lambda x: subjects.as_series(x, self._rows))
        data = in_columns(data, self._columns)
        if self._masking and self._masking.sizes:
            low, high = self._masking.sizes
            data, length = observed.padded(data, self.like, high)
            if not low <= length <= high:
                raise self._masking.refusal(length)
        raw = self._problem is None or self._problem.is_raw
        return observed.as_data(data, self.like, flattened=raw)

    def row(self, data: Data) -> Array:
        """The data's summary, flattened. It is a NumPy array, unless the data are being traced."""
        data, doubts = self.padded(data)
        leaves = jax.tree.leaves(data)
        traced = is_traced(data)
        if not self._masking and any(map(np.any, gaps_in(data))):
            raise ValueError(NO_GAPS)
        if self._problem and not self._problem.is_raw:
            row = self._problem.summary_of_observed(data, doubts)
            return jnp.where(jnp.isnan(flatten(data)).any(), jnp.nan, row) if traced else row
        observed.heed(doubts)
        if traced:
            return flatten(data)
        row = np.concatenate([np.ravel(x) for x in leaves], dtype=jnp.result_type(float))
        if self._masking:
            self._masking.check(row)
        if (continuous := self._trained.novelty.continuous) is not None:
            for column in self.compared.by_column.values():
                row[column] = untied(row[column], continuous[column])
        return row

    def as_read(self, batch: Data, rows: np.ndarray) -> Data:
        """Stacked data sets with the values of their `rows`, in which ties have been broken."""
        if self.compared is not self.description:
            return batch
        arrays, structure = jax.tree.flatten(batch)
        parts = np.split(rows, np.cumsum([x[0].size for x in arrays])[:-1], axis=1)
        read = [y.reshape(x.shape) if x.dtype.kind == "f" else x for x, y in zip(arrays, parts)]
        return jax.tree.unflatten(structure, read)

    @staticmethod
    def each(batch: dict[Hashable, Data], read: Callable[[Data], T]) -> list[T]:
        """Read each data set, and put its name in any error."""
        found = []
        for name, data in batch.items():
            try:
                found.append(read(data))
            except (ValueError, TypeError) as error:
                kind = ValueError if isinstance(error, ValueError) else TypeError
                raise kind(f"data set {name!r}: {error}") from error
        return found

    def rows(self, batch: dict[Hashable, Data], *, single: bool = False) -> np.ndarray:
        return np.stack([self.row(batch[0])] if single else self.each(batch, self.row))
