"""Alleles on a tree, under the generalised stepwise model with indels and a bounded range.

A mutation is a map x -> clip(x + shift, low, high), and such maps compose to the same form. So each
branch's map is built first, for all branches at once, and the tree is then descended once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxabc.numerics.arrays import UNCHECKED, rows_of
from jaxabc.numerics.keys import hash_words, to_uniform
from jaxabc.numerics.lanes import over_all_lanes
from jaxabc.numerics.platforms import tuning
from jaxabc.popgen.genealogy import Tree

MAX_MUTATIONS = 2**17  # expected on one branch; more is a failed simulation
CHUNK = 1024  # branches at a time, which stay in a CPU's cache
MAX_TURNS = 64


class Loci(NamedTuple):
    """A row for each locus."""

    words: jax.Array  # (loci, 2): a hash key
    rate: jax.Array
    p: jax.Array
    indels: jax.Array
    motif: jax.Array
    span: jax.Array  # sizes run from 0 to this, in base pairs


def _branch_maps(loci: Loci, expected: jax.Array) -> jax.Array:
    """(loci, branches, 3): the shift, low and high, from each branch's expected mutations.

    Most branches have none and a few have hundreds. So each round lists those that are unfinished,
    and gives them twice as many turns as the round before.
    """
    width, size = expected.shape[1], expected.size
    share = loci.indels / jnp.maximum(loci.rate + loci.indels, 1e-30)
    steepness = 1 / jnp.log(jnp.clip(loci.p, 1e-30, 1 - 1e-6))
    chunk = min(max(CHUNK, tuning().least_pool), size)
    lanes = jnp.arange(chunk, dtype=jnp.int32)

    def draws(words: jax.Array, branch: jax.Array, turn: jax.Array) -> jax.Array:
        return hash_words(words, (branch.astype(jnp.uint32), turn.astype(jnp.uint32)), 2)

    # What is left of a branch after its next mutation; below zero, there is no such mutation.
    first = draws(loci.words.T[:, :, None], jnp.arange(width), jnp.zeros(()))[0]
    left = (expected + jnp.log(to_uniform(first))).ravel()

    def unfinished(
        todo: jax.Array, count: jax.Array, rows: jax.Array, flags: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        ranks = jnp.cumsum(flags, dtype=jnp.int32)
        return todo.at[jnp.where(flags, count + ranks - 1, len(todo) - 1)].set(
            rows, **UNCHECKED
        ), count + ranks[-1]

    def round_(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        todo, count, left, maps, done, turns = state

        def piece(number: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            following, kept, left, maps = carry
            live = number * chunk + lanes < count
            rows = jnp.where(live, jax.lax.dynamic_slice_in_dim(todo, number * chunk, chunk), size)
            locus, branch = jnp.divmod(jnp.minimum(rows, size - 1), width)
            words = rows_of(loci.words, locus).T
            indel, slope, motif, span = (
                rows_of(x, locus) for x in (share, steepness, loci.motif, loci.span)
            )

            def mutate(turn: jax.Array, now: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
                rest, shift, low, high = now
                wait, kind = draws(words, branch, turn)
                level = (to_uniform(kind) - indel) / (1 - indel)
                repeats = jnp.minimum(1 + jnp.log(jnp.maximum(level, 1e-30)) * slope, span).astype(
                    jnp.int32
                )
                step = (
                    jnp.where(level > 0, repeats * motif, 1)
                    * jnp.where(kind & 1, 1, -1)
                    * (rest > 0)
                )
                step = step.astype(jnp.int32)
                # Once the ends have met, the shift no longer matters, and must not overflow.
                shift = jnp.where(low == high, 0, shift + step)
                return (
                    rest + jnp.log(to_uniform(wait)),
                    shift,
                    *(jnp.clip(x + step, 0, span) for x in (low, high)),
                )

            start = rows_of(left, rows), *rows_of(maps, rows).T
            rest, *own = jax.lax.fori_loop(done, done + turns, mutate, start)
            following, kept = unfinished(following, kept, rows, live & (rest > 0))
            return (
                following,
                kept,
                left.at[rows].set(rest, **UNCHECKED),
                maps.at[rows].set(jnp.stack(own, 1), **UNCHECKED),
            )

        start = jnp.zeros_like(todo), jnp.int32(0), left, maps
        todo, count, left, maps = jax.lax.fori_loop(0, -(-count // chunk), piece, start)
        return todo, count, left, maps, done + turns, jnp.minimum(2 * turns, MAX_TURNS)

    every = jnp.arange(size, dtype=jnp.int32)
    todo, count = unfinished(jnp.zeros(size + chunk + 1, jnp.int32), jnp.int32(0), every, left > 0)
    maps = jnp.pad(jnp.repeat(loci.span, width)[:, None], ((0, 1), (2, 0)))
    start: tuple[jax.Array, ...] = (
        todo,
        count,
        jnp.pad(left, (0, 1)),
        maps,
        jnp.int32(1),
        jnp.int32(2),
    )
    maps = jax.lax.while_loop(lambda state: state[1] > 0, round_, start)[3]
    return maps[:size].reshape(-1, width, 3)


def _descend(parents: jax.Array, maps: jax.Array, root: jax.Array) -> jax.Array:
    n = len(parents) // 2 + 1

    def applied(own: jax.Array, above: jax.Array) -> jax.Array:
        return jnp.clip(above + own[..., 0], own[..., 1], own[..., 2])

    def step(sizes: jax.Array, item: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        join, parent, own = item
        return jax.lax.dynamic_update_index_in_dim(
            sizes, applied(own, rows_of(sizes, parent)), join, 0
        ), None

    items = jnp.arange(n - 2), parents[n:], maps[n:]
    sizes, _ = jax.lax.scan(step, jnp.full(n - 1, root, jnp.int32), items, reverse=True)
    return applied(maps[:n], rows_of(sizes, parents[:n]))


def simulate_alleles(tree: Tree, loci: Loci) -> tuple[jax.Array, jax.Array]:
    """Sizes (loci, copies) above the bottom of each range, and whether they could be simulated."""
    expected = tree.lengths * (loci.rate + loci.indels)[:, None]
    usable = tree.whole & (expected <= MAX_MUTATIONS).all(axis=1)
    usable &= (jnp.minimum(loci.rate, loci.indels) >= 0) & (loci.p >= 0) & (loci.p < 1)
    maps = over_all_lanes(_branch_maps)(loci, jnp.where(usable[:, None], expected, 0))
    return jax.vmap(_descend)(tree.parents, maps, loci.span // 2), usable.all()
