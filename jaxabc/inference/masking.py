"""The lengths and the gaps that an estimator learns for: how they are drawn, and which it takes."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.engine.problem import Problem
from jaxabc.errors import as_count, as_number
from jaxabc.learning.likelihood import STRAY_CHANCES, STRAY_SHARES
from jaxabc.numerics.arrays import namespace
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.keys import key_of, random_words
from jaxabc.numerics.options import quick_jit
from jaxabc.types import A, Data

# Lengths and shares are drawn this far beyond their range and then clipped, so that its ends are
# learned as well as its middle.
OVERSHOOT = 0.05
SLACK = 4  # binomial SDs by which chance may put more gaps in a column than its share
MAX_COLUMNS = 8  # an array with more, such as an image, is counted as one column
BLOCK = 256
PATTERNS = 4  # of gaps: single values, the same in some columns only, whole rows, and a run of rows


@dataclasses.dataclass(frozen=True)
class Masking:
    """Simulations are made whole, and then have entries hidden behind NaN."""

    shapes: tuple[tuple[int, ...], ...]  # of the arrays of a whole data set
    sizes: tuple[int, int] | None
    missing: float

    @staticmethod
    def of(problem: Problem, sizes: Sequence[int] | None, missing: float) -> "Masking | None":
        if not 0 <= (share := as_number("missing", missing)) < 1:
            raise ValueError(f"missing must be a share from 0 to below 1, not {missing!r}")
        if sizes is None and not share:
            return None
        if not problem.is_raw:
            raise ValueError(
                "sizes= and missing= need the raw data, and this model has a summary; leave the "
                "summary out, and have the simulator return what is to be read"
            )
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(problem.data_shape))
        if sizes is None:
            return Masking(shapes, None, share)
        if np.shape(sizes) != (2,):
            raise TypeError(f"sizes must be a pair (shortest, longest), not {sizes!r}")
        low = as_count("the shortest of sizes", sizes[0])
        high = as_count("the longest of sizes", sizes[1], low)
        if (high,) not in [shape[:1] for shape in shapes]:
            raise ValueError(
                f"with sizes={sizes!r} the simulator must make the longest data set, whose leading "
                f"axis has {high} entries; its arrays have shapes {list(shapes)}"
            )
        return Masking(shapes, (low, high), share)

    @property
    def longest(self) -> int | None:
        """The leading axis of the arrays whose length varies."""
        return self.sizes and self.sizes[1]

    def _tables(self, rows: A) -> list[tuple[A, bool]]:
        """Each array as (n, steps, columns), and whether its length varies."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        return [
            (x.reshape(len(x), math.prod(shape[:1]), -1), shape[:1] == (self.longest,))
            for shape, x in zip(self.shapes, namespace(rows).split(rows, ends, axis=1))
        ]

    def lengths(self, rows: A) -> A:
        """Each flattened data set's length, up to its last row with a value; 0 without `sizes`."""
        xp = namespace(rows)
        lengths = xp.zeros(len(rows), int)
        for x, varies in self._tables(rows):
            if varies:
                steps = (~xp.isnan(x)).any(axis=2) * np.arange(1, x.shape[1] + 1)
                lengths = xp.maximum(lengths, steps.max(axis=1))
        return lengths

    def admits(self, rows: A) -> A:
        """Whether no column has more gaps than in training. What a short set lacks is gaps too."""
        xp, share = namespace(rows), self.missing
        fine = self.lengths(rows) > 0 if self.sizes else ~xp.isnan(rows).all(axis=1)
        lengths = xp.maximum(self.lengths(rows), self.sizes[0] if self.sizes else 0)[:, None]
        for x, varies in self._tables(rows):
            cells = lengths if varies else xp.full_like(lengths, x.shape[1])
            gaps = cells - (~xp.isnan(x)).sum(axis=1)
            if x.shape[2] > MAX_COLUMNS:
                gaps, cells = gaps.sum(axis=1, keepdims=True), cells * x.shape[2]
            most = share * cells + SLACK * xp.sqrt(share * (1 - share) * cells)
            fine &= (gaps <= xp.ceil(most)).all(axis=1)
        return fine

    def check(self, row: np.ndarray) -> None:
        if self.admits(row[None])[0]:
            return
        if self.sizes and (length := self.lengths(row[None])[0]) < self.sizes[0]:
            raise self.refusal(int(length))
        raise ValueError(
            f"the data have more gaps than the estimator was trained for, with "
            f"missing={self.missing:g} of each column; train with a larger missing="
        )

    def refusal(self, length: int) -> ValueError:
        assert self.sizes
        return ValueError(
            f"the data have length {length}, and the estimator was trained for lengths "
            f"{self.sizes[0]} to {self.sizes[1]}; train with sizes= that include it"
        )

    def _hide_one(self, words: jax.Array, row: jax.Array) -> jax.Array:
        key, tables = key_of(words), self._tables(row[None])
        shared, by_row, *own = jax.random.split(key, 2 + 2 * len(tables))
        size, share, start, pattern = jax.random.uniform(shared, (4,))
        size, share = ((x * (1 + 2 * OVERSHOOT) - OVERSHOOT).clip(0, 1) for x in (size, share))
        share, pattern = share * self.missing, jnp.floor(PATTERNS * pattern)
        low, high = self.sizes or (1, 1)
        # Even in the root: short sets change fastest with their length, long ones are the harder.
        length = jnp.round(jnp.square(low**0.5 + size * (high**0.5 - low**0.5)))
        row_draws = jax.random.uniform(by_row, (max(x.shape[1] for x, _ in tables), 1))
        cut, gaps = [], []
        for (x, varies), first, second in zip(tables, own[::2], own[1::2]):
            steps, columns = x.shape[1:]
            step, extent = np.arange(steps)[:, None], length if varies else steps
            single = jax.random.uniform(first, (steps, columns)) < share
            some = single & jax.random.bernoulli(second, 0.5, (columns,))
            along = (step + 0.5) / extent - start * (1 - share)
            kinds = [single, some, row_draws[:steps] < share, (along >= 0) & (along < share)]
            gaps.append(jnp.select([pattern == i for i in range(PATTERNS)], kinds, False).ravel())
            cut.append(jnp.broadcast_to(step >= extent, (steps, columns)).ravel())
        short = jnp.where(jnp.concatenate(cut), jnp.nan, row)
        if not self.missing:
            return short
        gappy = jnp.where(jnp.concatenate(gaps), jnp.nan, short)
        return jnp.where(self.admits(gappy[None]), gappy, short)


@functools.partial(quick_jit, static_argnums=0)
def hide(masking: Masking, words: jax.Array, rows: jax.Array) -> jax.Array:
    """Flattened data sets, each cut to a random length and given random gaps."""
    return jax.vmap(masking._hide_one)(words, rows)


@quick_jit
def spoil(words: jax.Array, rows: jax.Array) -> jax.Array:
    """Flattened data sets, of which a few values are another's, perhaps off by a factor of ten."""

    def one(words: jax.Array, row: jax.Array, other: jax.Array) -> jax.Array:
        first, second, third = jax.random.split(key_of(words), 3)
        share = jax.random.choice(first, STRAY_SHARES, p=STRAY_CHANCES)
        factors = jax.random.choice(second, np.array([1, 1, 0.1, 10]), row.shape)
        stray = jax.random.bernoulli(third, share, row.shape) & jnp.isfinite(row + factors * other)
        return jnp.where(stray, factors * other, row)

    return jax.vmap(one)(words, rows, jnp.roll(rows, 1, axis=0))


def with_gaps(
    masking: Masking | None, rng: np.random.Generator, data: Data
) -> tuple[Data, np.ndarray]:
    """Whole data sets with a leading axis, as training would show them; and those flattened."""
    leaves, structure = jax.tree.flatten(data)
    rows = np.hstack([x.reshape(len(x), -1) for x in leaves], dtype=jnp.result_type(float))
    if masking is None:
        return data, rows
    rows = in_blocks(functools.partial(hide, masking), BLOCK, random_words(rng, len(rows)), rows)
    parts = np.split(rows, np.cumsum([x[0].size for x in leaves])[:-1], axis=1)
    return jax.tree.unflatten(structure, [a.reshape(b.shape) for a, b in zip(parts, leaves)]), rows
