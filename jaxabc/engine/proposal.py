"""The distribution that proposals come from: its draws, and its density."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Generic, NamedTuple, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.compiling.freshness import afresh
from jaxabc.compiling.staging import identity
from jaxabc.kernels import Defensive, Kernel, Parents
from jaxabc.kernels.fitting import prior_share
from jaxabc.kernels.matrix import in_tiles, tile_rows
from jaxabc.kernels.protocols import Walk
from jaxabc.kernels.walks import DiagonalWalk
from jaxabc.model.layout import Columns, Layout
from jaxabc.model.priors import StagedPrior
from jaxabc.numerics import alias
from jaxabc.numerics.keys import key_width, to_uniform
from jaxabc.numerics.platforms import tuning
from jaxabc.types import A, Array

P = ParamSpec("P")
R = TypeVar("R")


class Proposal(NamedTuple):
    """A weighted parent, moved; or, with probability `prior_share`, a prior draw."""

    first: Array  # the first generation draws from the prior alone, and the rest is a placeholder
    prior_share: jax.Array | None
    parents: jax.Array
    log_weights: jax.Array
    table: alias.AliasTable | None  # added after fitting, on the host where that is possible
    walk: Walk
    expansion: jax.Array | None  # for the fast Gauss transform, where that applies
    columns: Columns
    kernel: "KernelName"


@jax.tree_util.register_static
@dataclass(frozen=True)
class KernelName:
    """All that a kernel's programs depend on."""

    parts: Hashable
    is_built_in: bool

    @staticmethod
    def of(kernel: Kernel, layout: Layout, size: int) -> "KernelName":
        """The package's own kernels take the bounds as arguments, and the user's as constants.

        A kernel of the user's is known by what it traces to, for `size` parents.
        """
        inner = kernel.kernel if isinstance(kernel, Defensive) else kernel
        if {type(x).__module__.split(".")[0] for x in (kernel, inner)} == {"jaxabc"}:
            names = tuple(layout.owners.tolist()) if "scale={" in repr(kernel) else ()
            return KernelName((repr(kernel), layout.columns, names), True)

        def use(given: Population[jax.Array], u: jax.Array) -> object:
            proposal = fit(layout, kernel, KernelName(None, False), given)
            more = jnp.resize(u, (size, _uniforms(proposal)))
            z = _move(layout.columns, proposal, given.regions, more)
            step = log_step(proposal, given.regions, given.z, z)
            return proposal.walk, z, step, log_density(proposal, z, given.log_prior)

        z = np.zeros((size, layout.width), jnp.result_type(float))
        example = Population(z, z[:, 0], z[:, 0] > 0, z[:, 0], np.zeros(size, np.int32), z[:2])
        return KernelName((identity(use, example, z), layout), False)

    def traced(self, function: Callable[P, R]) -> Callable[P, R]:
        """The function, for when it runs this kernel's code."""
        return function if self.is_built_in else afresh(function)


class Population(NamedTuple, Generic[A]):
    """A generation, as a kernel is fitted to it."""

    z: A
    weights: A
    within: A  # which already meet the next tolerance
    log_prior: A
    regions: A
    bounds: A  # (2, d)


def fit(layout: Layout, kernel: Kernel, name: KernelName, given: Population[jax.Array]) -> Proposal:
    z, weights, moved = given.z, given.weights, ~layout.category
    low, high = given.bounds if name.is_built_in else (layout.low, layout.high)
    parents = Parents(
        points=z[:, moved],
        weights=weights,
        within=given.within,
        low=low[moved],
        high=high[moved],
        per_column=lambda name, value: layout.per_column(name, value)[moved],
        log_prior=given.log_prior,
        regions=given.regions,
    )
    walk = (
        name.traced(kernel.fit)(parents) if moved.any() else cast(Walk, ())
    )  # categories alone use none
    on_line = layout.width == 1 and tuning().is_cpu  # falling back from it takes a conditional
    return Proposal(
        first=jnp.array(False),
        prior_share=jnp.array(share, z.dtype) if (share := prior_share(kernel)) else None,
        parents=z,
        log_weights=jnp.log(weights),
        table=None,
        walk=walk,
        expansion=walk.expand(weights) if on_line and isinstance(walk, DiagonalWalk) else None,
        columns=layout.columns,
        kernel=name,
    )


def _redraw(columns: Columns) -> tuple[float, np.ndarray]:
    """The chance that a category is drawn afresh, uniformly, and each one's number of values."""
    sizes = np.array(columns.sizes, float)[columns.category]
    return min(0.5, 2 / len(sizes)), sizes


def _move(columns: Columns, proposal: Proposal, parent: jax.Array, u: jax.Array) -> jax.Array:
    """Move the parents by the uniforms `u`: one for each column, and any that the walk adds."""
    if not columns.category.any():
        return proposal.walk.sample(parent, u)
    u, more = jnp.split(u, [columns.width], axis=1)
    chance, sizes = _redraw(columns)
    coin = u[:, columns.category] / chance
    fresh = jnp.minimum(jnp.floor(coin * sizes), sizes - 1)
    z = u.at[:, columns.category].set(
        jnp.where(coin < 1, fresh, proposal.parents[:, columns.category][parent])
    )
    if columns.category.all():
        return z
    return z.at[:, ~columns.category].set(
        proposal.walk.sample(parent, jnp.hstack([u[:, ~columns.category], more]))
    )


def _log_category_step(columns: Columns, start: jax.Array, end: jax.Array) -> jax.Array:
    chance, sizes = _redraw(columns)
    return jnp.where(start == end, np.log(1 - chance + chance / sizes), np.log(chance / sizes)).sum(
        -1
    )


def _uniforms(proposal: Proposal) -> int:
    return proposal.columns.width + getattr(proposal.walk, "more_uniforms", 0)


def words_needed(columns: Columns, impl: str, proposal: Proposal | None) -> int:
    for_prior = key_width(impl) + columns.width * columns.has_integer
    if proposal is None:
        return for_prior
    return max(for_prior, 2 + _uniforms(proposal)) + (proposal.prior_share is not None)


def draw(
    prior: StagedPrior, impl: str, proposal: Proposal | None, bits: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A point and its parent (-1 for the prior) for each column of random words.

    The last word chooses between the prior and the walk, which can therefore share the others.
    """
    columns, size = prior.columns, bits.shape[1]

    def from_prior() -> tuple[jax.Array, jax.Array]:
        width = key_width(impl)
        keys = jax.random.wrap_key_data(bits[:width].T, impl=impl)
        jitter = jnp.zeros((size, columns.width))
        if columns.has_integer:
            jitter = to_uniform(bits[width : width + columns.width].T)
        z = jax.vmap(prior.sample)(keys, jitter)
        return z, jnp.full(size, -1, jnp.int32)

    if proposal is None:
        return from_prior()

    def from_walk() -> tuple[jax.Array, jax.Array]:
        assert proposal.table is not None
        parent = proposal.table.pick(bits[0], bits[1])
        u = to_uniform(bits[2 : 2 + _uniforms(proposal)].T)
        return proposal.kernel.traced(_move)(columns, proposal, parent, u), parent

    if proposal.prior_share is None and tuning().is_cpu:
        return jax.lax.cond(proposal.first, from_prior, from_walk)
    chosen = jnp.broadcast_to(proposal.first, size)
    if proposal.prior_share is not None:
        chosen |= to_uniform(bits[-1]) < proposal.prior_share
    z, parent = from_walk()
    return jnp.where(chosen[:, None], from_prior()[0], z), jnp.where(chosen, -1, parent)


def log_step(proposal: Proposal, parent: jax.Array, start: jax.Array, end: jax.Array) -> jax.Array:
    """log K(end | start) under the kernels of `parent`."""
    columns = proposal.columns
    moved, total = ~columns.category, jnp.zeros(len(start))
    if moved.any():
        step = proposal.kernel.traced(proposal.walk.log_step)
        total += step(parent, start[:, moved], end[:, moved])
    if not moved.all():
        total += _log_category_step(columns, start[:, ~moved], end[:, ~moved])
    return total


def log_density(proposal: Proposal, z: jax.Array, log_prior: jax.Array) -> jax.Array:
    """The proposal's log density at z, before points outside the support are dropped."""
    columns = proposal.columns
    moved, walk, parents = ~columns.category, proposal.walk, proposal.parents
    count = len(parents)

    def steps_to(point: jax.Array) -> jax.Array:
        start = parents[:, moved]
        return walk.log_step(jnp.arange(count), start, jnp.broadcast_to(point, start.shape))

    def tile(points: jax.Array) -> jax.Array:
        log_weights = proposal.log_weights
        if not moved.all():
            log_weights += _log_category_step(columns, parents[:, ~moved], points[:, None, ~moved])
            points = points[:, moved]
        if hasattr(walk, "log_mixture"):
            return walk.log_mixture(points, log_weights)
        if moved.any():
            log_weights += jax.vmap(steps_to)(points)
        return jax.nn.logsumexp(log_weights, axis=1)

    def expanded_tile(points: jax.Array) -> jax.Array:
        assert isinstance(walk, DiagonalWalk) and proposal.expansion is not None
        return walk.log_expanded(points, proposal.expansion, lambda: tile(points))

    each = proposal.kernel.traced(tile) if proposal.expansion is None else expanded_tile
    mixture = in_tiles(each, z, tile_rows(count))
    if (share := proposal.prior_share) is None:
        return mixture
    return jnp.logaddexp(jnp.log1p(-share) + mixture, jnp.log(share) + log_prior)
