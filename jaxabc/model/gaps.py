"""Observed data with entries that were not measured."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import distance_transform_edt

from jaxabc.distances import flatten
from jaxabc.model.definition import Summary
from jaxabc.numerics.options import quick_jit
from jaxabc.types import Data

PROBES = 16  # data sets that show whether a summary looks at the gaps


class Gaps:
    """A summary that first gives a data set the observed one's gaps, a mask for each array."""

    def __init__(self, masks: Sequence[np.ndarray], summary: Summary | None) -> None:
        self.masks, self.summary = masks, summary
        self.kept = np.flatnonzero(~np.concatenate([mask.ravel() for mask in masks]))
        if not len(self.kept):
            raise ValueError("the observed data are all NaN, so nothing was measured")

    def __call__(self, data: Data) -> Data:
        measured = flatten(data)[self.kept]
        if self.summary is None:
            return measured
        failed = jnp.isnan(measured).any()  # which a summary that skips NaN would hide
        summary = self.summary(self.blank(data))
        if self.is_elementwise(summary):  # its gaps are made equal, and so add no distance
            leaves, structure = jax.tree.flatten(summary)
            leaves = [jnp.where(m & jnp.isnan(x), 0, x) for m, x in zip(self.masks, leaves)]
            summary = jax.tree.unflatten(structure, leaves)
        return jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), summary)

    def touched(self, observed: Data) -> np.ndarray:
        """Which entries of the summary change if the gaps are filled, on some random data."""
        rng, (leaves, structure) = np.random.default_rng(0), jax.tree.flatten(observed)
        summary = self.summary or flatten

        def scrambled(x: np.ndarray, mask: np.ndarray) -> np.ndarray:
            if not mask.any():
                return np.broadcast_to(x, (PROBES, *x.shape))
            low, high = (x[~mask].min(), x[~mask].max()) if not mask.all() else (0, 1)
            values = rng.uniform(low, high, (PROBES, *mask.shape))
            # A least or a greatest value must show too.
            values[:2, mask] = np.array([[low - 1], [high + 1]])
            return values.astype(x.dtype)

        data = jax.tree.unflatten(structure, map(scrambled, map(np.asarray, leaves), self.masks))
        both = jax.vmap(lambda x: (flatten(summary(x)), flatten(self(x))))
        return np.asarray(~np.isclose(*quick_jit(both)(data), rtol=1e-5, atol=0).all(axis=0))

    def is_elementwise(self, summary: Data) -> bool:
        """Whether a summary has the shapes of the data, as their square root has."""
        return [jnp.shape(x) for x in jax.tree.leaves(summary)] == [m.shape for m in self.masks]

    def blank(self, data: Data) -> Data:
        leaves, structure = jax.tree.flatten(data)
        blanked = [jnp.where(m, jnp.nan, x) if m.any() else x for m, x in zip(self.masks, leaves)]
        return jax.tree.unflatten(structure, blanked)

    def filling(self) -> np.ndarray:
        """For each entry, the measured one nearest along the first axis, as an index of `kept`.

        So a series or a grid keeps its shape, and holds nothing that was not measured.
        """
        parts, start = [], 0
        for mask in map(np.atleast_1d, self.masks):
            nearest = np.zeros(mask.size, int)
            if not mask.all():
                steps = [1] + [mask.size] * (mask.ndim - 1)
                found = distance_transform_edt(mask, steps, return_indices=True)[1]
                nearest = np.ravel_multi_index(tuple(found), mask.shape).ravel()
            parts.append(np.searchsorted(self.kept, start + nearest))
            start += mask.size
        return np.minimum(np.concatenate(parts), len(self.kept) - 1)
