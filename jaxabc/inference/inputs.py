"""The data that an estimator is given, as the flat rows that it was trained on."""

from collections.abc import Hashable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import flatten
from jaxabc.engine.problem import Problem, gaps_in
from jaxabc.errors import warn
from jaxabc.inference.trained import Trained
from jaxabc.model import observed, shapes
from jaxabc.numerics.arrays import is_traced
from jaxabc.samplers.posing import in_columns
from jaxabc.types import Array, Data

NO_GAPS = (
    "the data hold NaN, and the estimator was trained without gaps; train with missing= for gaps, "
    "or with sizes= for data sets of several lengths"
)


class Inputs:
    def __init__(self, trained: Trained, problem: Problem | None) -> None:
        self._problem, self._masking, self._columns = problem, trained.masking, trained.columns
        self.like = problem.data_shape if problem else shapes.decode(trained.template)
        self._longest = self._masking.longest if self._masking else None

    def batch(self, data: Data, by: Hashable | None) -> dict[Hashable, Data] | None:
        """Several data sets, by their subject or their place; None if this is a single one."""
        if by is not None:
            return observed.by_subject(data, by, self.like)
        found = observed.data_sets(in_columns(data, self._columns), self.like, self._longest)
        return None if found is None else dict(enumerate(found))

    def padded(self, data: Data) -> tuple[Data, list[str]]:
        """One data set in the shapes of the simulator's, and what to warn of."""
        data = in_columns(data, self._columns)
        if self._masking and self._masking.sizes:
            low, high = self._masking.sizes
            data, length = observed.padded(data, self.like, high)
            if not low <= length <= high:
                raise self._masking.refusal(length)
        raw = self._problem is None or self._problem.is_raw
        return observed.as_data(data, self.like, flattened=raw)

    def row(self, data: Data) -> Array:
        """Its summary, flattened: a NumPy array, unless it is being traced."""
        data, doubts = self.padded(data)
        leaves = jax.tree.leaves(data)
        traced = is_traced(data)
        if not self._masking and any(map(np.any, gaps_in(data))):
            raise ValueError(NO_GAPS)
        if self._problem and not self._problem.is_raw:
            row = self._problem.summary_of_observed(data, doubts)
            return jnp.where(jnp.isnan(flatten(data)).any(), jnp.nan, row) if traced else row
        for doubt in doubts:
            warn(doubt)
        if traced:
            return flatten(data)
        row = np.concatenate([np.ravel(x) for x in leaves], dtype=jnp.result_type(float))
        if self._masking:
            self._masking.check(row)
        return row

    def rows(self, batch: dict[Hashable, Data]) -> np.ndarray:
        found = []
        for name, data in batch.items():
            try:
                found.append(cast(np.ndarray, self.row(data)))
            except ValueError as error:
                raise ValueError(f"data set {name!r}: {error}") from error
        return np.stack(found)
