"""The coalescent of two populations that split without migration, with stepwise mutation.

Sampled gene copies are nodes 0 to n - 1, and event e creates node n + e. Events are ordered by
population (first, second, ancestral), so there are always n - 1, and parents follow children.
Times and choices are drawn at once; only linking and inheriting are sequential, at O(1) a node.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.numerics.arrays import UNCHECKED, in_memory, rows_of
from jaxabc.numerics.keys import hash_words, to_uniform
from jaxabc.popgen.mutation import MAX_RATE, net_change

_Carry = tuple[jax.Array, jax.Array, jax.Array]


def _waits(exponentials: jax.Array, size: jax.Array) -> jax.Array:
    """Generations between coalescences, from len(exponentials) + 1 lineages down to one."""
    k = np.arange(len(exponentials) + 1, 1, -1, dtype=float)
    return exponentials * size * (4 / (k * (k - 1)))


def _events(
    bits: jax.Array, n1: int, n2: int, theta: Mapping[str, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Each event's time, and the slots (3, events) that it touches.

    Live lineages fill one run of slots, which population 1 vacates from the left, and population
    2 and the ancestor from the right. So the two join at the split with nothing to move.
    """
    n = n1 + n2
    waits = in_memory(-jnp.log(to_uniform(bits[:2])))
    first = jnp.cumsum(_waits(waits[0, : n1 - 1], theta["N1"]))
    second = jnp.cumsum(_waits(waits[0, n1:], theta["N2"]))
    c1, c2 = ((times < theta["t_div"]).sum(dtype=jnp.int32) for times in (first, second))
    event = jnp.arange(n - 1, dtype=jnp.int32)
    in_first, ancestral = event < c1, event >= c1 + c2
    recent = rows_of(
        jnp.concatenate([first, second]),
        jnp.minimum(jnp.where(in_first, event, event - c1 + n1 - 1), n - 3),
    )
    old = theta["t_div"] + jnp.cumsum(ancestral * _waits(waits[1], theta["N_anc"]))

    alive = jnp.where(in_first, n1 - event, jnp.where(ancestral, n - event, n2 - event + c1))
    edge = jnp.where(in_first, event, n - 1 - event + c1)
    inward = jnp.where(in_first, 1, -1)
    a, b = (
        jax.lax.rem(bits[2 + i], (alive - i).astype(jnp.uint32)).astype(jnp.int32) for i in (0, 1)
    )
    return jnp.where(ancestral, old, recent), jnp.stack(
        [edge + inward * a, edge + inward * (b + 1), edge]
    )


def _parents(slots: jax.Array) -> jax.Array:
    """The event at which each node but the root is joined."""
    n = slots.shape[1] + 1

    def join(carry: _Carry, step: tuple[jax.Array, jax.Array]) -> tuple[_Carry, jax.Array]:
        # Writing the previous step's changes before reading spares XLA a copy of the array.
        lineages = carry[0].at[carry[1]].set(carry[2], **UNCHECKED)
        (a, b, _), node = step
        # One lineage is taken out and the edge fills its slot; then any of the rest is its mate.
        one, other, moved = rows_of(lineages, step[0])
        children = jnp.stack([one, jnp.where(a == b, moved, other)])
        return (lineages, step[0][:2], jnp.stack([jnp.where(a == b, node, moved), node])), children

    events, nothing = jnp.arange(n - 1, dtype=jnp.int32), jnp.zeros(2, jnp.int32)
    start = jnp.arange(n, dtype=jnp.int32), nothing, nothing
    _, children = jax.lax.scan(join, start, (slots.T, n + events))
    return jnp.zeros(2 * n - 2, jnp.int32).at[children].set(events[:, None], **UNCHECKED)


def _inherit(parents: jax.Array, change: jax.Array) -> jax.Array:
    """The sampled copies' repeats, relative to the root's."""
    n = len(parents) // 2 + 1

    def descend(repeats: jax.Array, step: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        event, parent, own = step
        return jax.lax.dynamic_update_index_in_dim(
            repeats, rows_of(repeats, parent) + own, event, 0
        ), None

    steps = (jnp.arange(n - 2), parents[n:], change[n:])
    repeats, _ = jax.lax.scan(descend, jnp.zeros(n - 1, jnp.int32), steps, reverse=True)
    return rows_of(repeats, parents[:n]) + change[:n]


def simulate_repeats(
    key: jax.Array, theta: Mapping[str, jax.Array], n1: int, n2: int, num_loci: int
) -> tuple[jax.Array, jax.Array]:
    """Repeats (loci, n1 + n2) of gene copies in random order, and whether `theta` was usable."""
    n = n1 + n2

    def locus(words: jax.Array) -> tuple[jax.Array, jax.Array]:
        bits = hash_words(words[:2], (jnp.arange(n - 1, dtype=jnp.uint32), np.uint32(0)), 4)
        times, slots = _events(in_memory(bits), n1, n2, theta)
        parents = _parents(slots)
        rate = theta["mu"] * (rows_of(times, parents) - jnp.pad(times[:-1], (n, 0)))
        return _inherit(parents, net_change(words[2:], rate)), theta["mu"] * times[-1] <= MAX_RATE

    repeats, usable = jax.vmap(locus)(jax.random.bits(key, (num_loci, 4), jnp.uint32))
    return repeats, usable.all() & (jnp.array([theta[name] for name in sorted(theta)]).min() >= 0)
