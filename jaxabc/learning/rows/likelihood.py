"""The likelihood of a whole data set, as a product over its tables and their rows."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.likelihood import (
    FALSE_ALARMS,
    STRAY_CHANCES,
    STRAY_SHARES,
    LearnedLikelihood,
    Member,
)
from jaxabc.learning.rows import network
from jaxabc.learning.rows.columns import Encoded
from jaxabc.learning.rows.form import Form, flat_classes
from jaxabc.learning.rows.network import Cells, Weights
from jaxabc.learning.rows.tables import Table
from jaxabc.learning.scaling import bounded
from jaxabc.learning.training import Examples, Training
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.rows import blocks, gather

TESTED = 512  # held-out simulations that show whether a column tells anything
Tables: TypeAlias = tuple[Weights, ...]  # of those that have outcomes


def _total(logs: list[jax.Array]) -> jax.Array:
    """For each data set, the sum over the cells of all tables."""
    return sum((x.sum(axis=(0, 2)) for x in logs), jnp.zeros(()))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class RowLikelihood(LearnedLikelihood[Tables]):
    """Plain numbers are a table of one row. They come first, and other tables are given them."""

    forms: tuple[Form, ...] = field(metadata={"static": True})
    tables: tuple[Table, ...]

    @property
    def length(self) -> int:
        return sum(form.length for form in self.forms)

    @property
    def has_memory(self) -> bool:
        return any(form.memory for form in self.forms)

    @property
    def learns_gaps(self) -> bool:
        return any(form.gaps for form in self.forms)

    def __str__(self) -> str:
        """What was found, for a report."""
        found = []
        for form, table in (pair for pair in self.scored if pair[0].space):
            left_out = sum(form.covariates) + int((table.counted == 0).sum())
            traits = ["a position"] * form.position + ["a memory"] * form.memory
            traits += ["a moving edge"] * form.edges
            traits += [f"{left_out} covariate{'s' * (left_out > 1)}"] * bool(left_out)
            found.append(f"rows with {' and '.join(traits)}" if traits else "independent rows")
        return f" of {', and of '.join(found)}" if found else ""

    def cells(
        self, weights: Tables, theta: jax.Array, rows: jax.Array, hidden: jax.Array | None = None
    ) -> list[Cells]:
        """Each table's log probabilities. A `hidden` entry is scored, but none depends on it."""

        def read(table: Table, rows: jax.Array) -> Encoded[jax.Array]:
            x = jnp.moveaxis(rows[:, table.places], 0, 1)
            return table.columns.encode(jnp.where(table.measured[:, None], x, jnp.nan))

        inputs, each, found = self.whitening(theta), iter(weights), []
        for form, table in zip(self.forms, self.tables):
            data = read(table, rows)
            known = (
                data
                if hidden is None or not form.gaps
                else read(table, jnp.where(hidden, jnp.nan, rows))
            )
            if table.counted.size:
                found.append(network.cells(form, table, next(each), inputs, data, known))
            if not form.space:
                plain = jnp.vstack([flat_classes(known.classes), bounded(known.values)])[..., 0].T
                inputs = jnp.hstack([inputs, jnp.broadcast_to(plain, (len(theta), plain.shape[1]))])
        return found

    @property
    def scored(self) -> list[tuple[Form, Table]]:
        """The tables that have outcomes."""
        return [pair for pair in zip(self.forms, self.tables) if pair[1].counted.size]

    def _by_entry(self, values: Sequence[jax.Array], like: jax.Array) -> jax.Array:
        """Values of the outcomes' cells, summed into their places in flattened data sets."""
        total = jnp.zeros((values[0].shape[1], like.shape[1]), like.dtype)
        for (form, table), x in zip(self.scored, values):
            own = zip((table.columns.class_columns, table.columns.number_columns), form.covariates)
            places = jnp.asarray(table.places)[jnp.concatenate([j[first:] for j, first in own])]
            total = total.at[:, places].add(jnp.moveaxis(x, 1, 0))
        return total

    def _robustly(
        self, weights: Tables, theta: jax.Array, rows: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The log likelihood if some values are strays, and each entry's chance of being one."""

        def mixed(hidden: jax.Array | None) -> tuple[jax.Array, jax.Array]:
            found, shares = (
                self.cells(weights, theta, rows, hidden),
                STRAY_SHARES.astype(rows.dtype),
            )
            shares, totals, chances = (
                shares[:, None, None, None],
                np.log(STRAY_CHANCES)[:, None],
                [],
            )
            for (_, table), cells in zip(self.scored, found):
                stray, counted = np.log(shares) + cells.stray, table.counted * cells.seen
                either = jnp.logaddexp(np.log1p(-shares) + cells.logs, stray)
                totals = totals + (either * counted).sum(axis=(1, 3))
                chances.append(jnp.exp(stray - either) * counted)
            odds = jax.nn.softmax(totals, axis=0)[:, None, :, None]
            by_entry = self._by_entry([(odds * x).sum(axis=0) for x in chances], rows)
            return jax.nn.logsumexp(totals, axis=0).astype(rows.dtype), by_entry

        if not any(form.memory or form.linked for form in self.forms):
            return mixed(None)
        # A stray value makes those that follow it look stray too. Hiding them all shows which
        # was first, and hiding that one alone then gives the rest their right past.
        start = (
            jnp.zeros(len(theta), rows.dtype),
            jnp.zeros((len(theta), rows.shape[1]), rows.dtype),
        )
        return jax.lax.scan(lambda old, _: (mixed(old[1] > 0.5), None), start, length=3)[0]

    def outliers(self, theta: jax.Array, row: jax.Array) -> jax.Array:
        if self.robust:
            return self._robustly(self.member(0).weights, theta, row)[1].mean(axis=0) > 0.5
        fits, strays, cost = [], [], math.log(row.size / FALSE_ALARMS)
        for (_, table), x in zip(self.scored, self.cells(self.member(0).weights, theta, row)):
            counted = x.seen * table.counted
            fits.append(jnp.fmax(x.logs, x.stray - cost) * counted)
            strays.append((x.stray - cost > x.logs) * counted)
        best = jnp.nan_to_num(_total(fits), nan=-jnp.inf).argmax()
        return self._by_entry(strays, row)[best] > 0

    def training_logs(
        self, weights: Tables, theta: jax.Array, rows: jax.Array, hidden: jax.Array | None = None
    ) -> jax.Array:
        return _total([x.logs * x.tame for x in self.cells(weights, theta, rows, hidden)])

    def logs(self, weights: Tables, theta: jax.Array, rows: jax.Array) -> jax.Array:
        if self.robust:
            return self._robustly(weights, theta, rows)[0]
        found = zip(self.scored, self.cells(weights, theta, rows))
        return _total([x.logs * table.counted for (_, table), x in found])

    def init_weights(self, rng: np.random.Generator, depth: int) -> Tables:
        size = inputs = len(self.whitening.centre)
        weights = []
        for form, table in zip(self.forms, self.tables):
            if table.counted.size:
                weights.append(network.init(rng, form, table, (size, inputs), depth))
            plain = math.prod(table.columns.classes.shape[:2]) + len(table.columns.number_columns)
            inputs += plain * (not form.space)
        return tuple(weights)

    def fit(
        self,
        rng: np.random.Generator,
        starts: Sequence[Member[Tables]],
        columns: tuple[jax.Array, ...],
        examples: Examples,
        training: Training,
    ) -> Self:
        return super().fit(rng, starts, columns, examples, training)._pruned(columns[:2], examples)

    def _pruned(self, columns: Sequence[jax.Array], examples: Examples) -> Self:
        """Stop counting columns whose law, given the earlier ones, is free of the parameters.

        A reward that follows from a choice is one. What a network learns of it is only noise.
        """
        if not any(form.space and len(table.counted) > 1 for form, table in self.scored):
            return self
        held = np.flatnonzero(examples.held)[-TESTED:]
        parts = [_gains(self, *gather(tuple(columns), own)) for _, own in blocks(held, self.block)]
        gains, tables = (np.hstack(x)[:, : len(held)].clip(-5, 5) for x in zip(*parts)), []
        for form, table in zip(self.forms, self.tables):
            if table.counted.size:
                # A true log ratio has a mean of half its variance, and noise has a mean of zero.
                mean, variance = (own := next(gains)).mean(axis=1), own.var(axis=1)
                tells = mean >= np.minimum(3 * np.sqrt(variance / len(held)), variance / 4)
                if form.space and tells.any():
                    table = table._replace(counted=tells.reshape(-1, 1, 1).astype(float))
            tables.append(table)
        return dataclasses.replace(self, tables=tuple(tables))


@quick_jit
def _gains(likelihood: RowLikelihood, theta: jax.Array, rows: jax.Array) -> list[jax.Array]:
    """For each table, how much likelier each outcome is under its own parameters than others'."""
    weights = likelihood.member(0).weights
    both = jnp.stack([theta, jnp.roll(theta, 2, axis=0)])  # a neighbour may be a twin
    found = jax.lax.map(lambda x: likelihood.cells(weights, x, rows), both)
    return [(x.logs[0] - x.logs[1]).sum(axis=2) for x in found]
