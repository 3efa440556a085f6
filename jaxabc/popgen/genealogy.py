"""Gene trees under any history.

Gene copies are nodes 0 to n - 1, and each coalescence creates the next node, so parents follow
children. An epoch is one population's time between two events that touch it. Where lineages are
many beside the population, an epoch runs in discrete generations, by DIYABC's rule. Several
lineages may then share a parent, which is recorded as coalescences at one time.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.numerics.arrays import UNCHECKED, rows_of
from jaxabc.numerics.keys import hash_words, to_uniform
from jaxabc.numerics.lanes import over_all_lanes
from jaxabc.popgen.history import History

_LANES = "genealogies"


class Timeline(NamedTuple):
    """The events in the order of their times, and one more at infinity."""

    times: jax.Array
    routes: jax.Array  # (events, 3), as in `Event.route`
    values: jax.Array  # a new size, or the share of lineages that take the first route
    resizes: jax.Array
    tips: jax.Array  # (events, 2): a sample's first node, and its number of nodes


class Tree(NamedTuple):
    parents: jax.Array  # (2n - 2,): the coalescence, from 0, that joins each node but the root
    lengths: jax.Array  # (2n - 2,) in generations
    whole: jax.Array  # whether all lineages met


class _State(NamedTuple):
    # One array, so that a step is one scatter: a run of n slots for each population's lineages,
    # then the parents, then the times of the coalescences, then a slot for what is discarded.
    cells: jax.Array
    counts: jax.Array  # by population
    clocks: jax.Array
    sizes: jax.Array
    joined: jax.Array


class _Join(NamedTuple):
    """One coalescence, as slots. The lineage in `a` is taken out, and the last fills its slot. It
    joins the one in `b`, and their ancestor moves to `home`."""

    happens: jax.Array
    a: jax.Array
    b: jax.Array
    home: jax.Array
    reads: jax.Array  # where the lineages of a, b and home, and the last, lie beforehand


class _Step(NamedTuple):
    """A turn plans one join, reads for the one before, and writes the one before that. So XLA
    neither copies the cells nor repeats the planning for each index."""

    cells: jax.Array
    pending: tuple[jax.Array, jax.Array]
    join: _Join
    lineages: jax.Array
    clock: jax.Array
    placed: jax.Array  # in a discrete generation: the distinct parents chosen so far
    shared: jax.Array  # and how many of them have several children, which fill the first slots
    joined: jax.Array


def _anywhere(flag: jax.Array) -> jax.Array:
    return jax.lax.psum(flag.astype(jnp.int32), _LANES) > 0


def is_discrete(lineages: jax.Array, size: jax.Array, span: jax.Array) -> jax.Array:
    limit = jnp.where(span <= 100, 0.033 * span + 1.7, 0.5)
    limit = jnp.where(span <= 30, 0.0031 * span**2 - 0.053 * span + 0.7197, limit)
    return (lineages >= limit * size) & jnp.isfinite(span)


def _below(bits: jax.Array, count: jax.Array) -> jax.Array:
    return jnp.minimum((to_uniform(bits) * count).astype(jnp.int32), jnp.maximum(count - 1, 0))


def _next_collision(
    hazards: jax.Array, now: _Step, wait: jax.Array, needed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The generations until a lineage picks a parent that is taken, and how many then are.

    `hazards[j]` is -log P(the first j lineages pick distinct parents).
    """
    whole, spent = rows_of(hazards, now.lineages), rows_of(hazards, now.placed)
    rest = wait - (whole - spent)
    skipped = jnp.floor(rest / whole)
    level = jnp.where(rest < 0, spent + wait, rest - skipped * whole)
    bits = (len(hazards) - 1).bit_length()

    def narrow(turn: jax.Array, low: jax.Array) -> jax.Array:
        trial = jnp.minimum(low + (1 << (bits - 1 - turn)), now.lineages - 1).astype(jnp.int32)
        return jnp.where(rows_of(hazards, jnp.maximum(trial, 0)) <= level, trial, low)

    taken = jax.lax.fori_loop(0, bits * needed, narrow, jnp.ones_like(now.placed))
    return jnp.where(rest < 0, 0, 1 + skipped), jnp.maximum(taken, 1)


def _epoch(
    n: int,
    copies: float,
    words: jax.Array,
    salt: jax.Array,
    state: _State,
    place: jax.Array,
    end: jax.Array,
) -> _State:
    """Coalesce in the population `place`, unless that is -1, up to the time `end`."""
    own, dump = jnp.arange(len(state.counts)) == place, len(state.cells) - 1
    count, start, size = (jnp.where(own, x, 0).sum(dtype=x.dtype) for x in state[1:4])
    base, parents, times = jnp.maximum(place, 0) * n, len(state.counts) * n, dump - n
    active = (count > 1) & (end > start)
    discrete, pool = active & is_discrete(count, size, end - start), copies * size
    needed = _anywhere(discrete)

    def table() -> jax.Array:
        free = 1 - jnp.arange(n) / jnp.maximum(jnp.floor(pool + 0.5), 1)
        return jnp.pad(jnp.cumsum(-jnp.log(jnp.maximum(free, 1e-9))), (1, 0))

    hazards = jax.lax.cond(needed, table, lambda: jnp.ones(n + 1))

    def plan(now: _Step) -> _Step:
        k = now.lineages
        bits = hash_words(words, (now.joined.astype(jnp.uint32), salt), 4)
        wait = -jnp.log(to_uniform(bits[0]))
        generations, placed = _next_collision(hazards, now, wait, needed)
        clock = now.clock + jnp.where(discrete, generations, wait * 2 * pool / (k * (k - 1.0)))
        happens = now.join.happens & (k > 1) & (clock < end)
        shared = jnp.where(discrete & (generations == 0), now.shared, 0)
        # The partner is a shared parent, or else any other lineage, which makes a new one.
        group = _below(bits[1], placed)
        fresh, a = group >= shared, shared + _below(bits[2], k - shared)
        b = jnp.where(fresh, shared + _below(bits[3], k - shared - 1), group)
        home, last = jnp.where(fresh, shared, b), jnp.maximum(k - 1, 0)
        reads = jnp.stack([a, jnp.where(b == a, last, b), jnp.where(home == a, last, home), last])
        join, k = _Join(happens, a, b, home, base + jnp.minimum(reads, n - 1)), k - happens
        return _Step(
            now.cells,
            now.pending,
            join,
            k,
            clock,
            jnp.minimum(placed, k),
            shared + fresh,
            now.joined + happens,
        )

    def step(now: _Step) -> _Step:
        cells = now.cells.at[now.pending[0]].set(now.pending[1], **UNCHECKED)
        (happens, a, b, home, reads), number = now.join, now.joined - 1
        one, other, displaced, moved = rows_of(cells, reads)
        node, stamp = (
            n + number,
            jax.lax.bitcast_convert_type(now.clock.astype(jnp.float32), jnp.int32),
        )
        filler = jnp.where(home == a, node, jnp.where(b == a, displaced, moved))
        targets = [base + a, base + b, base + home, parents + one, parents + other, times + number]
        values = [filler, jnp.where(b == home, node, displaced), node, number, number, stamp]
        pending = jnp.where(happens, jnp.stack(targets), dump), jnp.stack(values)
        return plan(now._replace(cells=cells, pending=pending))

    zero, nothing = jnp.int32(0), (jnp.full(6, dump, jnp.int32), jnp.zeros(6, jnp.int32))
    blank = _Join(active, zero, zero, zero, jnp.zeros(4, jnp.int32))
    first = plan(_Step(state.cells, nothing, blank, count, start, count, zero, state.joined))
    done = jax.lax.while_loop(lambda now: _anywhere(now.join.happens), step, first)
    return state._replace(
        cells=done.cells.at[done.pending[0]].set(done.pending[1], **UNCHECKED),
        counts=jnp.where(own, done.lineages, state.counts),
        clocks=jnp.where(own, end, state.clocks),
        joined=done.joined,
    )


def _move(n: int, words: jax.Array, salt: jax.Array, state: _State, event: Timeline) -> _State:
    slots, places = jnp.arange(n, dtype=jnp.int32), jnp.arange(len(state.counts))
    source, first, second = (places == place for place in event.routes)
    held, before_first, before_second = (
        (own * state.counts).sum(dtype=jnp.int32) for own in (source, first, second)
    )
    count = held + event.tips[1]

    def coins() -> tuple[jax.Array, jax.Array]:
        bits = hash_words(words, (slots.astype(jnp.uint32), salt), 1)[0]
        turns = (to_uniform(bits) >= event.values) & second.any() & (slots < count)
        return turns, jnp.cumsum(turns, dtype=jnp.int32)

    none = jnp.zeros(n, bool), jnp.zeros(n, jnp.int32)
    turns, ranks = jax.lax.cond(_anywhere(second.any()), coins, lambda: none)
    nodes = rows_of(state.cells, jnp.maximum(event.routes[0], 0) * n + slots)
    nodes = jnp.where(source.any(), nodes, event.tips[0] + slots)
    straight = event.routes[1] * n + before_first + slots - ranks
    targets = jnp.where(turns, event.routes[2] * n + before_second + ranks - 1, straight)
    targets = jnp.where(slots < count, targets, len(state.cells) - 1)
    cells, turned = state.cells.at[targets].set(nodes, **UNCHECKED), ranks[-1]
    counts = state.counts * ~source + first * (count - turned) + second * turned
    return state._replace(
        cells=cells,
        counts=counts,
        sizes=jnp.where(first & event.resizes, event.values, state.sizes),
    )


def _tree(
    n: int, copies: float, words: jax.Array, sizes: jax.Array, timeline: Timeline
) -> tuple[jax.Array, ...]:
    count = len(sizes)

    def happen(state: _State, item: tuple[jax.Array, Timeline]) -> tuple[_State, None]:
        number, event = item
        places = jnp.where(
            jnp.isinf(event.times),
            jnp.array([1, 0, 0]) * (state.counts.argmax() + 1) - 1,
            event.routes,
        )

        def epoch(turn: jax.Array, state: _State) -> _State:
            salt = (4 * number + turn).astype(jnp.uint32)
            return _epoch(
                n, copies, words, salt, state, places[turn].astype(jnp.int32), event.times
            )

        state = jax.lax.fori_loop(0, 3, epoch, state)
        return _move(n, words, (4 * number + 3).astype(jnp.uint32), state, event), None

    empty = _State(
        jnp.zeros((count + 3) * n + 1, jnp.int32),
        jnp.zeros(count, jnp.int32),
        jnp.zeros(count),
        sizes,
        jnp.int32(0),
    )
    state, _ = jax.lax.scan(happen, empty, (jnp.arange(len(timeline.times)), timeline))
    times = jax.lax.bitcast_convert_type(state.cells[(count + 2) * n : -2], jnp.float32)
    return state.cells[count * n : (count + 2) * n - 2], times, state.joined == n - 1


def simulate_trees(
    words: jax.Array,
    history: History,
    theta: Mapping[str, jax.Array],
    samples: Sequence[int],
    copies: float,
) -> Tree:
    """A tree for each row of `words` (loci, 2).

    `samples` counts each sample's gene copies, and a population has `copies` for each individual.
    """
    theta, events, n = history.rounded(theta), history.events, sum(samples)
    ends = iter(zip(np.cumsum([0, *samples]), samples))
    times = jnp.stack([*(jnp.round(event.time(theta)) for event in events), jnp.inf])
    values = jnp.stack([*(event.value(theta) if event.value else 1.0 for event in events), 1.0])
    resizes = np.array([*(event.kind == "varne" for event in events), False])
    tips = np.array(
        [*(next(ends) if e.kind == "sample" else (0, 0) for e in events), (0, 0)], np.int32
    )
    routes = np.array([*(event.route for event in events), (-1, -1, -1)], np.int32)
    order, sizes = (
        jnp.argsort(times, stable=True),
        jnp.stack([size(theta) for size in history.sizes]),
    )
    timeline = Timeline(*(jnp.asarray(x)[order] for x in (times, routes, values, resizes, tips)))

    each = jax.vmap(functools.partial(_tree, n, copies), axis_name=_LANES)
    shared = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(words), *x.shape)), (sizes, timeline))
    parents, joins, whole = over_all_lanes(each)(words, *shared)
    sampled = times[np.repeat(np.flatnonzero(tips[:, 1]), samples)]
    heights = jnp.hstack([jnp.broadcast_to(sampled, (len(words), n)), joins[:, :-1]])
    valid = (sizes >= 1).all() & jnp.where(
        resizes, values >= 1, (values >= 0) & (values <= 1)
    ).all()
    return Tree(parents, jax.vmap(rows_of)(joins, parents) - heights, whole & valid)
