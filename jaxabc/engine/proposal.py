"""A kernel as the sampler uses it: on all kinds of columns, from a bounded number of parents."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.compiling.freshness import afresh
from jaxabc.compiling.staging import identity
from jaxabc.engine.kernel import Kernel, Parents, Walk
from jaxabc.engine.matrix import in_tiles, tile_rows
from jaxabc.engine.walks import DiagonalWalk
from jaxabc.model.layout import Columns, Layout
from jaxabc.model.priors import StagedPrior
from jaxabc.numerics import alias
from jaxabc.numerics.keys import key_width, to_uniform
from jaxabc.numerics.platforms import tuning
from jaxabc.types import A, Array

P = ParamSpec("P")
R = TypeVar("R")
MAX_FULL = 16_384  # particles whose full mixture still takes well under a second to weigh
PARENTS = 4096  # with 5 parameters, their mixture keeps over 99% of the full one's ESS
UNITS = 2**30  # chances are whole numbers of these, since a float32 running sum is not monotone


class Population(NamedTuple, Generic[A]):
    """A generation, as a kernel is fitted to it."""

    z: A
    weights: A
    log_prior: A
    within: A  # which already meet the next tolerance
    regions: A

    @staticmethod
    def of(z: np.ndarray, weights: np.ndarray, log_prior: np.ndarray) -> "Population[np.ndarray]":
        return Population(z, weights, log_prior, np.ones(len(z), bool), np.zeros(len(z), np.int32))

    @staticmethod
    def blank(size: int, width: int) -> "Population[np.ndarray]":
        z = np.zeros((size, width), jnp.result_type(float))
        return Population.of(z, z[:, 0], z[:, 0])


@jax.tree_util.register_static
@dataclass(frozen=True)
class TracedKernel:
    """A kernel for one layout. It equals any other whose programs are the same."""

    kernel: Kernel = field(compare=False)
    layout: Layout = field(compare=False)
    num_parents: int
    prior_share: float  # of the proposals
    is_built_in: bool
    identity: Hashable

    @staticmethod
    def of(kernel: Kernel, layout: Layout, parents: int, prior_share: float) -> "TracedKernel":
        """The package's own kernels take the bounds as arguments, and the user's as constants.

        A kernel of the user's is known by what it traces to.
        """
        own = {
            type(x).__module__.split(".")[0] for x in (kernel, getattr(kernel, "kernel", kernel))
        }
        traced = TracedKernel(kernel, layout, parents, prior_share, own == {"jaxabc"}, object())
        if traced.is_built_in:
            names = tuple(layout.owners.tolist()) if "scale={" in repr(kernel) else ()
            return replace(traced, identity=(repr(kernel), layout.columns, names))

        def use(given: Population[jax.Array], u: jax.Array) -> object:
            proposal = Proposal.fit(traced, given, u[:2])
            z = proposal.move(given.regions, jnp.resize(u, (parents, proposal.num_uniforms)))
            step = proposal.log_step(given.regions, given.z, z)
            return proposal.walk, z, step, proposal.log_mixture(z)

        example = Population.blank(parents, layout.width)
        return replace(traced, identity=(identity(use, example, example.z), layout))

    def traced(self, function: Callable[P, R]) -> Callable[P, R]:
        """The function, for when it runs this kernel's code."""
        return function if self.is_built_in else afresh(function)


class Proposal(NamedTuple):
    """A kernel that is fitted to its parents. Its `walk` moves all columns but the categories."""

    is_prior: Array  # in the first generation, for which the rest is a placeholder
    parents: jax.Array
    log_weights: jax.Array
    table: alias.AliasTable
    walk: Walk
    kernel: TracedKernel

    @staticmethod
    @jax.jit  # so that all simulators share its trace
    def fit(kernel: TracedKernel, population: Population, bounds: Array) -> "Proposal":
        layout, given = kernel.layout, thin(population, kernel.num_parents)
        moved = ~layout.category
        low, high = bounds if kernel.is_built_in else (layout.low, layout.high)
        parents = Parents(
            points=given.z[:, moved],
            weights=given.weights,
            within=given.within,
            low=low[moved],
            high=high[moved],
            per_column=lambda name, value: layout.per_column(name, value)[moved],
            log_prior=given.log_prior,
            regions=given.regions,
        )
        walk = kernel.traced(kernel.kernel.fit)(parents) if moved.any() else cast(Walk, ())
        table = alias.build(given.weights)
        return Proposal(jnp.array(False), given.z, jnp.log(given.weights), table, walk, kernel)

    @staticmethod
    def of_prior(kernel: TracedKernel, population: Population, bounds: Array) -> "Proposal":
        """It has the shapes of a fitted one, so that one program serves every generation."""
        shapes = Proposal.fit.eval_shape(kernel, population, bounds)
        blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        return blank._replace(is_prior=np.array(True))

    @property
    def _columns(self) -> Columns:
        return self.kernel.layout.columns

    @property
    def num_uniforms(self) -> int:
        """One for each column, and any that the walk adds."""
        return self._columns.width + getattr(self.walk, "more_uniforms", 0)

    def move(self, parent: jax.Array, u: jax.Array) -> jax.Array:
        """A draw from K(· | parent) for each row of uniforms."""
        category = self._columns.category
        if not category.any():
            return self.kernel.traced(self.walk.sample)(parent, u)
        u, more = jnp.split(u, [len(category)], axis=1)
        chance, sizes = _redraw(self._columns)
        coin = u[:, category] / chance
        fresh = jnp.minimum(jnp.floor(coin * sizes), sizes - 1)
        z = u.at[:, category].set(jnp.where(coin < 1, fresh, self.parents[:, category][parent]))
        if category.all():
            return z
        rest = self.kernel.traced(self.walk.sample)(parent, jnp.hstack([u[:, ~category], more]))
        return z.at[:, ~category].set(rest)

    def log_step(self, parent: jax.Array, start: jax.Array, end: jax.Array) -> jax.Array:
        """log K(end | start) under the kernels of `parent`."""
        moved, total = ~self._columns.category, jnp.zeros(len(start))
        if moved.any():
            total += self.kernel.traced(self.walk.log_step)(parent, start[:, moved], end[:, moved])
        if not moved.all():
            total += _log_category_step(self._columns, start[:, ~moved], end[:, ~moved])
        return total

    def log_mixture(self, z: jax.Array) -> jax.Array:
        """log Σ_j w_j K(z | parent j), a tile of the kernel matrix at a time."""
        moved, walk, parents = ~self._columns.category, self.walk, self.parents

        def steps_to(point: jax.Array) -> jax.Array:
            start = parents[:, moved]
            end = jnp.broadcast_to(point, start.shape)
            return walk.log_step(jnp.arange(len(start)), start, end)

        def tile(points: jax.Array) -> jax.Array:
            logs = self.log_weights
            if not moved.all():
                starts, ends = parents[:, ~moved], points[:, None, ~moved]
                logs += _log_category_step(self._columns, starts, ends)
                points = points[:, moved]
            if hasattr(walk, "log_mixture"):
                return walk.log_mixture(points, logs)
            if moved.any():
                logs += jax.vmap(steps_to)(points)
            return jax.nn.logsumexp(logs, axis=1)

        rows = tile_rows(len(parents))
        # Falling back from the fast Gauss transform takes a conditional, for which a GPU waits.
        if z.shape[1] == 1 and isinstance(walk, DiagonalWalk) and tuning().is_cpu:
            expansion = walk.expand(jnp.exp(self.log_weights))
            return in_tiles(lambda x: walk.log_expanded(x, expansion, lambda: tile(x)), z, rows)
        return in_tiles(self.kernel.traced(tile), z, rows)


def _redraw(columns: Columns) -> tuple[float, np.ndarray]:
    """The chance that a category is drawn afresh, uniformly, and each one's number of values."""
    sizes = np.array(columns.sizes, float)[columns.category]
    return min(0.5, 2 / len(sizes)), sizes


def _log_category_step(columns: Columns, start: jax.Array, end: jax.Array) -> jax.Array:
    chance, sizes = _redraw(columns)
    same, other = np.log(1 - chance + chance / sizes), np.log(chance / sizes)
    return jnp.where(start == end, same, other).sum(-1)


def words_needed(columns: Columns, impl: str, proposal: Proposal | None) -> int:
    """The random words that one proposal takes."""
    for_prior = key_width(impl) + columns.width * columns.has_integer
    if proposal is None:
        return for_prior
    return max(for_prior, 2 + proposal.num_uniforms) + bool(proposal.kernel.prior_share)


def from_prior(prior: StagedPrior, impl: str, bits: jax.Array) -> jax.Array:
    """A draw for each column of random words, before any constraint."""
    columns, width = prior.columns, key_width(impl)
    keys = jax.random.wrap_key_data(bits[:width].T, impl=impl)
    jitter = jnp.zeros((bits.shape[1], columns.width))
    if columns.has_integer:
        jitter = to_uniform(bits[width : width + columns.width].T)
    return jax.vmap(prior.sample)(keys, jitter)


def num_parents(size: int, most: int | None = None) -> int:
    """Of a population of `size`, if the user allows at `most` so many."""
    return min(size, most or (size if size <= MAX_FULL else PARENTS))


def thin(whole: Population[jax.Array], count: int) -> Population[jax.Array]:
    """`count` of the particles, weighted to stand for all, so that weighing takes linear time.

    Any proposal is valid if the weights use that same proposal (Elvira et al. 2015). Half of a
    particle's chance goes by its weight, and half by its part in the variance (Bachem et al. 2018),
    so that a rare and distant mode keeps parents. Particles come in random order, so evenly spaced
    picks need no key.
    """
    z, weights = whole.z, whole.weights
    if count >= len(z):
        return whole
    offsets = z - z[0]
    offsets -= (weights[:, None] * offsets).sum(axis=0)
    squares = jnp.square(offsets / jnp.maximum(abs(offsets).max(axis=0), 1e-30))
    parts = (squares / jnp.maximum((weights[:, None] * squares).sum(axis=0), 1e-30)).sum(axis=1)
    favour = 1 + parts / z.shape[1]
    chances = weights * favour
    edges = jnp.cumsum((chances * (UNITS / chances.sum())).astype(jnp.int32))
    step = edges[-1] // count
    index = jnp.searchsorted(edges, step * jnp.arange(count, dtype=jnp.int32) + step // 2, "right")
    shares = 1 / favour[index]
    return Population(*(x[index] for x in whole))._replace(weights=shares / shares.sum())
