"""The likelihood of a whole data set, as a product over its tables and their rows."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.networks.layers import Stack, apply_stack, init_stack
from jaxabc.learning.rows import network
from jaxabc.learning.rows.columns import Encoded
from jaxabc.learning.rows.form import Form, flat_classes
from jaxabc.learning.rows.network import Cells, Weights
from jaxabc.learning.rows.tables import Table
from jaxabc.learning.scaling import bounded, robust_scale
from jaxabc.learning.training import Examples, Trainer, Training
from jaxabc.numerics.arrays import matmul, namespace
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.platforms import tuning
from jaxabc.numerics.rows import blocks, gather, power_of_two
from jaxabc.types import A

BLOCK_ROWS = 2**12  # of all the data sets in one call, so that its arrays stay in a CPU's cache
TESTED = 512  # held-out simulations that show whether a column tells anything
FALSE_ALARMS = 0.005  # at most, the share of data sets from the model in which a value stands out
# The share of stray values in a robust fit is one of these, with these prior chances.
STRAY_SHARES, STRAY_CHANCES = (
    np.array([0.0005, 0.005, 0.025, 0.1]),
    np.array([0.6, 0.25, 0.1, 0.05]),
)


class Whitening(NamedTuple):
    """Decorrelates the parameters, so that a narrow ridge is as easy to learn as any direction."""

    centre: np.ndarray
    spread: np.ndarray
    matrix: np.ndarray
    ends: np.ndarray  # (2, d): the least and the greatest that were simulated

    @staticmethod
    def fit(theta: np.ndarray) -> "Whitening":
        centre, spread = robust_scale(theta)
        covariance = np.atleast_2d(np.cov(_tamed((theta - centre) / spread).T))
        values, vectors = np.linalg.eigh(covariance)
        matrix = vectors / np.sqrt(np.maximum(values, 1e-10)) @ vectors.T
        return Whitening(centre, spread, matrix, np.quantile(theta, [0, 1], axis=0))

    def log_trust(self, theta: jax.Array) -> jax.Array:
        """Beyond the simulations nothing was learned, so there a likelihood is made to fall off."""
        beyond = (theta - jnp.clip(theta, *self.ends)) / self.spread
        return -2 * jnp.square(jnp.clip(beyond, -1e9, 1e9)).sum(axis=1)

    def unbounded(self, theta: np.ndarray) -> np.ndarray:
        return (theta - self.centre) / self.spread @ self.matrix

    def __call__(self, theta: A) -> A:
        return _tamed(matmul(_tamed((theta - self.centre) / self.spread), self.matrix))


def _tamed(standard: A) -> A:
    """Bound the tails, but stay exactly linear over the bulk, so that no ridge is bent."""
    xp = namespace(standard)
    inner = xp.clip(standard, -6, 6)
    return inner + xp.tanh(standard - inner)


def _total(logs: list[jax.Array]) -> jax.Array:
    """For each data set, the sum over the cells of all tables."""
    return sum((x.sum(axis=(0, 2)) for x in logs), jnp.zeros(()))


class Member(NamedTuple):
    tables: tuple[Weights, ...]
    success: Stack | None  # the log odds that a simulation is valid, if some are not


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowLikelihood:
    """A learned likelihood of parameters (B, d) and flattened data sets (B or 1, k), NaN in gaps.

    Plain numbers are a table of one row. They come first, and the other tables are given them.
    """

    forms: tuple[Form, ...] = field(metadata={"static": True})
    robust: bool = field(metadata={"static": True})
    whitening: Whitening
    tables: tuple[Table, ...]
    members: Member | None = None  # stacked

    @property
    def length(self) -> int:
        """The rows of a data set."""
        return sum(form.length for form in self.forms)

    @property
    def block(self) -> int:
        """How many data sets to evaluate at a time."""
        return min(power_of_two(BLOCK_ROWS / self.length), 1024) * tuning().block_factor

    @property
    def num_members(self) -> int:
        return len(jax.tree.leaves(self.members)[0])

    def member(self, index: int) -> Member:
        return jax.tree.map(lambda x: x[index], self.members)

    def first(self, count: int | None) -> "RowLikelihood":
        """This likelihood with only its first `count` members, or with all for None."""
        return dataclasses.replace(self, members=jax.tree.map(lambda x: x[:count], self.members))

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
        self, member: Member, theta: jax.Array, rows: jax.Array, hidden: jax.Array | None = None
    ) -> list[Cells]:
        """Each table's log probabilities. A `hidden` entry is scored, but none depends on it."""

        def read(table: Table, rows: jax.Array) -> Encoded[jax.Array]:
            x = jnp.moveaxis(rows[:, table.places], 0, 1)
            return table.columns.encode(jnp.where(table.measured[:, None], x, jnp.nan))

        inputs, weights, found = self.whitening(theta), iter(member.tables), []
        for form, table in zip(self.forms, self.tables):
            data = read(table, rows)
            known = (
                data
                if hidden is None or not form.gaps
                else read(table, jnp.where(hidden, jnp.nan, rows))
            )
            if table.counted.size:
                found.append(network.cells(form, table, next(weights), inputs, data, known))
            if not form.space:
                plain = jnp.vstack([flat_classes(known.classes), bounded(known.values)])[..., 0].T
                inputs = jnp.hstack([inputs, jnp.broadcast_to(plain, (len(theta), plain.shape[1]))])
        return found

    @property
    def scored(self) -> list[tuple[Form, Table]]:
        """The tables that have outcomes."""
        return [pair for pair in zip(self.forms, self.tables) if pair[1].counted.size]

    def _log_odds(self, member: Member, theta: jax.Array) -> jax.Array:
        assert member.success is not None
        return apply_stack(member.success, self.whitening(theta))[:, 0]

    def _by_entry(self, values: Sequence[jax.Array], like: jax.Array) -> jax.Array:
        """Values of the outcomes' cells, summed into their places in flattened data sets."""
        total = jnp.zeros((values[0].shape[1], like.shape[1]), like.dtype)
        for (form, table), x in zip(self.scored, values):
            own = zip((table.columns.class_columns, table.columns.number_columns), form.covariates)
            places = jnp.asarray(table.places)[jnp.concatenate([j[first:] for j, first in own])]
            total = total.at[:, places].add(jnp.moveaxis(x, 1, 0))
        return total

    def _robustly(
        self, member: Member, theta: jax.Array, rows: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The log likelihood if some values are strays, and each entry's chance of being one."""

        def mixed(hidden: jax.Array | None) -> tuple[jax.Array, jax.Array]:
            found, shares = self.cells(member, theta, rows, hidden), STRAY_SHARES.astype(rows.dtype)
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
        """(k,): the entries of one data set that seem not to come from the model, at these draws.

        A robust likelihood infers that. Any other names those that are so much likelier as strays
        that, by Markov's inequality, data from the model seldom have one. It judges them at the
        draw that fits best once they are set aside, since a stray can mislead most of the draws.
        """
        if self.robust:
            return self._robustly(self.member(0), theta, row)[1].mean(axis=0) > 0.5
        fits, strays, cost = [], [], math.log(row.size / FALSE_ALARMS)
        for (_, table), x in zip(self.scored, self.cells(self.member(0), theta, row)):
            counted = x.seen * table.counted
            fits.append(jnp.fmax(x.logs, x.stray - cost) * counted)
            strays.append((x.stray - cost > x.logs) * counted)
        best = jnp.nan_to_num(_total(fits), nan=-jnp.inf).argmax()
        return self._by_entry(strays, row)[best] > 0

    def of_member(self, member: Member, theta: jax.Array, rows: jax.Array) -> jax.Array:
        """(B,): the log likelihood, up to a term in the data alone."""
        if self.robust:
            total = self._robustly(member, theta, rows)[0]
        else:
            found = zip(self.scored, self.cells(member, theta, rows))
            total = _total([x.logs * table.counted for (_, table), x in found])
        if member.success is not None:
            total += jax.nn.log_sigmoid(self._log_odds(member, theta))
        return total + self.whitening.log_trust(theta)

    def by_member(self, theta: jax.Array, rows: jax.Array) -> jax.Array:
        """(B, members): the log likelihood under each of the networks."""
        return jax.lax.map(lambda member: self.of_member(member, theta, rows), self.members).T

    def init(self, rng: np.random.Generator, depth: int, failing: float) -> Member:
        """An untrained member. `failing` is the share of simulations that are not valid."""
        size = inputs = len(self.whitening.centre)
        weights, success = [], None
        for form, table in zip(self.forms, self.tables):
            if table.counted.size:
                weights.append(network.init(rng, form, table, (size, inputs), depth))
            plain = math.prod(table.columns.classes.shape[:2]) + len(table.columns.number_columns)
            inputs += plain * (not form.space)
        if failing:
            first, blocks, (last, _) = init_stack(rng, size, network.WIDTH, 1, 1)
            success = first, blocks, (last, np.log([1 / failing - 1]))
        return Member(tuple(weights), success)

    def fit(
        self,
        rng: np.random.Generator,
        starts: Sequence[Member],
        columns: tuple[jax.Array, ...],
        examples: Examples,
        training: Training,
    ) -> "RowLikelihood":
        """Train. `columns` hold the parameters, the data and, optionally, the entries to hide."""
        untrained = dataclasses.replace(self, members=None)
        fits = _trainer().fit_each(rng, starts, untrained, columns, examples, training)
        members = jax.tree.map(lambda *x: np.stack(x), *(weights for weights, _ in fits))
        return dataclasses.replace(self, members=members)._pruned(columns[:2], examples)

    def _pruned(self, columns: Sequence[jax.Array], examples: Examples) -> "RowLikelihood":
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
    member = likelihood.member(0)
    both = jnp.stack([theta, jnp.roll(theta, 2, axis=0)])  # a neighbour may be a twin
    found = jax.lax.map(lambda x: likelihood.cells(member, x, rows), both)
    return [(x.logs[0] - x.logs[1]).sum(axis=2) for x in found]


def _loss(
    member: Member, likelihood: RowLikelihood, theta: jax.Array, rows: jax.Array, *hidden: jax.Array
) -> jax.Array:
    """Each data set's negative log likelihood, divided by its number of rows."""
    valid = (~jnp.isnan(rows)).any(axis=1) & ~jnp.isinf(rows).any(axis=1)
    found = likelihood.cells(member, theta, jnp.where(valid[:, None], rows, jnp.nan), *hidden)
    total = _total([x.logs * x.tame for x in found])
    if member.success is not None:
        total += jax.nn.log_sigmoid((2 * valid - 1) * likelihood._log_odds(member, theta))
    return -total / likelihood.length


@functools.cache
def _trainer() -> Trainer:
    return Trainer(_loss)
