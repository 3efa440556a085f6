"""The distribution that proposals come from: its draws, and its density."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.kernels import Defensive, Kernel, Parents
from jaxabc.kernels.matrix import in_tiles, tile_rows
from jaxabc.kernels.protocols import Walk
from jaxabc.kernels.walks import DiagonalWalk
from jaxabc.model.layout import Layout
from jaxabc.model.priors import Prior
from jaxabc.numerics import alias
from jaxabc.numerics.keys import key_width, to_uniform
from jaxabc.numerics.platforms import tuning
from jaxabc.types import Array


class Proposal(NamedTuple):
    """A weighted parent, moved; or, with probability `prior_share`, a prior draw."""

    first: Array  # the first generation draws from the prior alone, and the rest is a placeholder
    prior_share: jax.Array | None
    parents: jax.Array
    log_weights: jax.Array
    table: alias.AliasTable | None  # added after fitting, on the host where that is possible
    walk: Walk
    expansion: jax.Array | None  # for the fast Gauss transform, where that applies


def fit(
    layout: Layout, kernel: Kernel, z: jax.Array, weights: jax.Array, within: jax.Array
) -> Proposal:
    moved = ~layout.category
    parents = Parents(
        points=z[:, moved],
        weights=weights,
        within=within,
        low=layout.low[moved],
        high=layout.high[moved],
        per_column=lambda name, value: layout.per_column(name, value)[moved],
    )
    walk = kernel.fit(parents) if moved.any() else cast(Walk, ())  # categories alone use none
    on_line = layout.width == 1 and tuning().is_cpu  # falling back from it takes a conditional
    return Proposal(
        first=jnp.array(False),
        prior_share=jnp.array(kernel.share, z.dtype) if isinstance(kernel, Defensive) else None,
        parents=z,
        log_weights=jnp.log(weights),
        table=None,
        walk=walk,
        expansion=walk.expand(weights) if on_line and isinstance(walk, DiagonalWalk) else None,
    )


def _redraw(layout: Layout) -> tuple[float, np.ndarray]:
    """The chance that a category is drawn afresh, uniformly, and each one's number of values."""
    sizes = layout.high[layout.category] + 1
    return min(0.5, 2 / len(sizes)), sizes


def _move(layout: Layout, proposal: Proposal, parent: jax.Array, u: jax.Array) -> jax.Array:
    if not layout.category.any():
        return proposal.walk.sample(parent, u)
    chance, sizes = _redraw(layout)
    coin = u[:, layout.category] / chance
    fresh = jnp.minimum(jnp.floor(coin * sizes), sizes - 1)
    z = u.at[:, layout.category].set(
        jnp.where(coin < 1, fresh, proposal.parents[:, layout.category][parent])
    )
    if layout.category.all():
        return z
    return z.at[:, ~layout.category].set(proposal.walk.sample(parent, u[:, ~layout.category]))


def _log_category_step(layout: Layout, start: jax.Array, end: jax.Array) -> jax.Array:
    chance, sizes = _redraw(layout)
    return jnp.where(start == end, np.log(1 - chance + chance / sizes), np.log(chance / sizes)).sum(
        -1
    )


def words_needed(layout: Layout, impl: str) -> int:
    return max(key_width(impl) + layout.width * bool(layout.integer.any()), 2 + layout.width)


def draw(
    prior: Prior, impl: str, proposal: Proposal | None, bits: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A point and its parent (-1 for the prior) for each column of random words.

    The last word chooses between the prior and the walk, which can therefore share the others.
    """
    layout, size = prior.layout, bits.shape[1]

    def from_prior() -> tuple[jax.Array, jax.Array]:
        width = key_width(impl)
        keys = jax.random.wrap_key_data(bits[:width].T, impl=impl)
        z = jax.vmap(prior.sample)(keys, to_uniform(bits[width : width + layout.width].T))
        return z, jnp.full(size, -1, jnp.int32)

    if proposal is None:
        return from_prior()

    def from_walk() -> tuple[jax.Array, jax.Array]:
        assert proposal.table is not None
        parent = proposal.table.pick(bits[0], bits[1])
        return _move(layout, proposal, parent, to_uniform(bits[2 : 2 + layout.width].T)), parent

    if proposal.prior_share is None and tuning().is_cpu:
        return jax.lax.cond(proposal.first, from_prior, from_walk)
    chosen = jnp.broadcast_to(proposal.first, size)
    if proposal.prior_share is not None:
        chosen |= to_uniform(bits[-1]) < proposal.prior_share
    z, parent = from_walk()
    return jnp.where(chosen[:, None], from_prior()[0], z), jnp.where(chosen, -1, parent)


def log_step(
    layout: Layout, proposal: Proposal, parent: jax.Array, start: jax.Array, end: jax.Array
) -> jax.Array:
    """log K(end | start) under the kernels of `parent`."""
    moved, total = ~layout.category, jnp.zeros(len(start))
    if moved.any():
        total += proposal.walk.log_step(parent, start[:, moved], end[:, moved])
    if not moved.all():
        total += _log_category_step(layout, start[:, ~moved], end[:, ~moved])
    return total


def log_density(
    layout: Layout, proposal: Proposal, z: jax.Array, log_prior: jax.Array
) -> jax.Array:
    """The proposal's log density at z, before points outside the support are dropped."""
    moved, walk, parents = ~layout.category, proposal.walk, proposal.parents
    count = len(parents)

    def steps_to(point: jax.Array) -> jax.Array:
        start = parents[:, moved]
        return walk.log_step(jnp.arange(count), start, jnp.broadcast_to(point, start.shape))

    def tile(points: jax.Array) -> jax.Array:
        log_weights = proposal.log_weights
        if not moved.all():
            log_weights += _log_category_step(layout, parents[:, ~moved], points[:, None, ~moved])
            points = points[:, moved]
        if hasattr(walk, "log_mixture"):
            return walk.log_mixture(points, log_weights)
        if moved.any():
            log_weights += jax.vmap(steps_to)(points)
        return jax.nn.logsumexp(log_weights, axis=1)

    def expanded_tile(points: jax.Array) -> jax.Array:
        assert isinstance(walk, DiagonalWalk) and proposal.expansion is not None
        return walk.log_expanded(points, proposal.expansion, lambda: tile(points))

    mixture = in_tiles(tile if proposal.expansion is None else expanded_tile, z, tile_rows(count))
    if (share := proposal.prior_share) is None:
        return mixture
    return jnp.logaddexp(jnp.log1p(-share) + mixture, jnp.log(share) + log_prior)
