"""The distribution that proposals come from: its draws, and its density."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.engine import alias
from jaxabc.kernel_matrix import in_tiles, tile_rows
from jaxabc.kernels import Defensive, Kernel, Parents
from jaxabc.keys import hash_words, key_width, to_uniform
from jaxabc.layout import Layout
from jaxabc.priors import Prior


class Proposal(NamedTuple):
    """With probability `prior_share` a prior draw; otherwise a weighted parent, moved."""

    prior_share: jax.Array
    log_weights: jax.Array
    table: alias.AliasTable
    walk: Any
    categories: jax.Array  # the parents' category columns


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
    return Proposal(
        prior_share=jnp.full((), kernel.share if isinstance(kernel, Defensive) else 0, z.dtype),
        log_weights=jnp.log(weights),
        table=alias.build(weights),
        walk=kernel.fit(parents) if moved.any() else (),
        categories=z[:, layout.category],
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
    z = u.at[:, layout.category].set(jnp.where(coin < 1, fresh, proposal.categories[parent]))
    if layout.category.all():
        return z
    return z.at[:, ~layout.category].set(proposal.walk.sample(parent, u[:, ~layout.category]))


def _log_category_step(layout: Layout, start: jax.Array, end: jax.Array) -> jax.Array:
    chance, sizes = _redraw(layout)
    return jnp.where(start == end, np.log(1 - chance + chance / sizes), np.log(chance / sizes)).sum(-1)


def draw(
    prior: Prior, impl: str, proposal: Proposal | None, lanes: jax.Array, attempt: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A point and its parent (-1 for the prior) for each lane's key and attempt number."""
    layout = prior.layout

    def words(role: int, width: int) -> jax.Array:
        return hash_words(lanes[:, 0], lanes[:, 1], attempt, np.uint32(role), width)

    def from_prior() -> tuple[jax.Array, jax.Array]:
        width = key_width(impl)
        bits = words(0, width + layout.width * bool(layout.integer.any()))
        keys = jax.random.wrap_key_data(bits[:, :width], impl=impl)
        z = jax.vmap(prior.sample)(keys, to_uniform(bits[:, width:]))
        return z, jnp.full(len(lanes), -1, jnp.int32)

    if proposal is None:
        return from_prior()

    def from_walk() -> tuple[jax.Array, jax.Array]:
        parent = proposal.table.pick(words(1, 2))
        return _move(layout, proposal, parent, to_uniform(words(2, layout.width))), parent

    def blank() -> tuple[jax.Array, jax.Array]:
        return jnp.zeros((len(lanes), layout.width)), jnp.zeros(len(lanes), jnp.int32)

    z, parent = jax.lax.cond(proposal.prior_share < 1, from_walk, blank)

    def mix_in_prior() -> tuple[jax.Array, jax.Array]:
        chosen = to_uniform(words(3, 1)) < proposal.prior_share
        return jnp.where(chosen, from_prior()[0], z), jnp.where(chosen[:, 0], -1, parent)

    return jax.lax.cond(proposal.prior_share > 0, mix_in_prior, lambda: (z, parent))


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
    layout: Layout, proposal: Proposal, parents: jax.Array, z: jax.Array, log_prior: jax.Array
) -> jax.Array:
    """The proposal's log density at z, before points outside the support are dropped."""
    moved, walk, count = ~layout.category, proposal.walk, len(parents)

    def steps_to(point: jax.Array) -> jax.Array:
        start = parents[:, moved]
        return walk.log_step(jnp.arange(count), start, jnp.broadcast_to(point, start.shape))

    def tile(points: jax.Array) -> jax.Array:
        log_weights = proposal.log_weights
        if not moved.all():
            log_weights += _log_category_step(layout, proposal.categories, points[:, None, ~moved])
            points = points[:, moved]
        if hasattr(walk, "log_mixture"):
            return walk.log_mixture(points, log_weights)
        if moved.any():
            log_weights += jax.vmap(steps_to)(points)
        return jax.nn.logsumexp(log_weights, axis=1)

    share, mixture = proposal.prior_share, in_tiles(tile, z, tile_rows(count))
    return jnp.logaddexp(jnp.log1p(-share) + mixture, jnp.log(share) + log_prior)
