"""The loop of `Engine.advance`, run by the host, for one stream of simulations or for many.

It gives the same rows. Proposing and simulating are programs of their own, so that on a CPU a first
call compiles little, and an edited simulator compiles alone. A call of either works through several
slots, each of which holds a batch of any of the streams.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.compiling.programs import Shared
from jaxabc.engine import core
from jaxabc.engine import devices as parallel
from jaxabc.engine.batches import least_needed
from jaxabc.engine.core import Buffers, Engine, Stage, Tally
from jaxabc.engine.simulation import Simulation
from jaxabc.engine.support import Candidates, is_hopeless
from jaxabc.model.priors import StagedPrior
from jaxabc.numerics.platforms import default_device, tuning
from jaxabc.numerics.rows import fetch, power_of_two
from jaxabc.types import Array

T = TypeVar("T")
FIRST_RATE = 0.2  # a guess at the acceptance rate, before there is any simulation to tell it
Common: TypeAlias = tuple[StagedPrior, Simulation]  # with a flag in place of each constant


class Order(NamedTuple):
    """A request for simulations, until `target` are accepted or `limit` more have been run."""

    stage: Stage
    buffers: Buffers  # on the host
    target: int
    limit: float
    exact: bool = False  # a batch that passes the limit is cut short there

    def batches(self, size: int) -> int:
        """As many as it can expect to need whole."""
        need = least_needed(self.buffers.tally, self.target)
        return max(int(min(need, self.limit + (size - 1) * self.exact) // size), 1)

    def ample(self, size: int) -> int:
        """More than it is likely to need, since proposals cost less than a further call."""
        tally = self.buffers.tally
        rate = (int(tally.accepted) + FIRST_RATE) / (tally.simulations + 1)
        need = (self.target - int(tally.accepted)) / rate * 1.1 + 2 * size
        return max(int(min(need, self.limit + (size - 1) * self.exact) // size), 1)


class _Proposed(NamedTuple):
    """`Candidates`. All but z are on the host, with a row for each lane."""

    z: Array  # by slot
    parent: np.ndarray
    log_prior: np.ndarray
    attempts: np.ndarray | None  # None if each is 1


class _Stages(NamedTuple):
    """Of all streams. Each array is in one of the two, and None in the other."""

    shared: Stage
    stacked: Stage

    @staticmethod
    def of(stages: Sequence[Stage], room: int, common: "Common | None") -> "_Stages":
        if common is None:
            (stage,) = stages
            if stage.proposal and stage.proposal.first:  # it is only a placeholder
                stage = stage._replace(proposal=None)
            return _Stages(stage, jax.tree.map(lambda _: None, stage))

        def stack(is_shared: bool, *x: Array) -> np.ndarray | None:
            return None if is_shared else np.array([*x, *x[:1] * (room - len(x))])

        none = jax.tree.map(lambda _: False, stages[0])
        flags = none._replace(prior=common[0], simulation=common[1])
        shared = jax.tree.map(lambda is_shared, x: x if is_shared else None, flags, stages[0])
        return _Stages(shared, jax.tree.map(stack, flags, *stages))

    def at(self, owner: jax.Array) -> Stage:
        def pick(shared: jax.Array | None, stacked: jax.Array | None) -> jax.Array | None:
            return shared if stacked is None else stacked[owner]

        return jax.tree.map(pick, *self, is_leaf=lambda x: x is None)

    def only(self, *fields: str) -> "_Stages":
        """A program is compiled anew if any of its arguments changes its structure."""
        unused = dict.fromkeys(set(Stage._fields) - set(fields))
        return _Stages(*(stage._replace(**unused) for stage in self))  # type: ignore[arg-type]


def common_to(models: Sequence[tuple[StagedPrior, Simulation]]) -> Common:
    """For each of their constants, whether all have the same."""
    return jax.tree.map(lambda x, *rest: all(y is x or np.array_equal(x, y) for y in rest), *models)


def over_slots(num_devices: int, function: Callable[..., T], count: Array, *slots: object) -> T:
    """`function` of each slot's arguments. One CPU does only the first `count`, in turn."""
    if not tuning().is_cpu:
        return parallel.split_rows(num_devices, lambda own: jax.vmap(function)(*own), slots)
    if num_devices > 1:
        each = functools.partial(jax.lax.map, lambda own: function(*own))
        return parallel.split_rows(num_devices, each, slots)
    return _in_turn(lambda *own: (function(*own), 0), count, 1, slots)[0]


def _in_turn(
    function: Callable[..., tuple[T, Array | int]], count: Array, wanted: Array | int, slots: object
) -> tuple[T, Array]:
    """`function` also gives a number, and the work ends once those add up to `wanted`.

    Returns the results by slot, and how many slots were done.
    """
    if (size := len(jax.tree.leaves(slots)[0])) == 1:
        found = function(*jax.tree.map(lambda x: x[0], slots))[0]
        return jax.tree.map(lambda x: x[None], found), count

    def step(state: tuple[T, jax.Array, jax.Array]) -> tuple[T, jax.Array, jax.Array]:
        whole, slot, total = state
        given = jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, slot, 0, False), slots)
        found, number = once(*given)
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=slot, axis=0)
        return jax.tree.map(put, whole, found), slot + 1, total + jnp.int32(number)

    once = jax.jit(function)  # it is traced once, for its shapes and for the loop
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), slots)
    shapes = jax.eval_shape(once, *one)[0]
    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), shapes)
    start = blank, jnp.uint32(0), jnp.int32(0)
    return jax.lax.while_loop(lambda s: (s[1] < count) & (s[2] < wanted), step, start)[:2]


def _attempts(impl: str, stages: _Stages, count: jax.Array, *slots: Array) -> tuple[jax.Array, ...]:
    def one(place: jax.Array, lanes: jax.Array, attempts: jax.Array) -> tuple[jax.Array, ...]:
        stage, index = stages.at(place[0]), core.counted(place[1:], lanes)
        return core.propose(stage.stream, stage.prior, impl, stage.proposal, index, attempts)[:3]

    return over_slots(1, one, count, *slots)


def _valid(engine: Engine, stages: _Stages, count: jax.Array, places: Array) -> Candidates:
    def one(place: jax.Array) -> Candidates:
        lanes = jnp.arange(engine.batch_size, dtype=jnp.uint32)
        return engine.propose(stages.at(place[0]), place[1:], lanes)

    return over_slots(len(engine.devices), one, count, places)


def _simulate(
    num_devices: int, stages: _Stages, count: Array, places: Array, z: Array, wanted: Array
) -> tuple[Array, ...]:
    """Summaries, distances and the slots done. One CPU stops once `wanted` are accepted."""

    def one(place: jax.Array, z: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        stage, lanes = stages.at(place[0]), jnp.arange(len(z), dtype=jnp.uint32)
        index = core.counted(place[1:], lanes)
        summaries = core.summaries_at(stage.simulation, stage.stream, index, z)
        distances = core.distances_of(stage, summaries)
        return (summaries, distances), (distances <= stage.limit).sum()

    if num_devices > 1 or not tuning().is_cpu:
        return *over_slots(num_devices, one, count, places, z)[0], count
    found, done = _in_turn(one, count, wanted, (places, z))
    return *found, done


@functools.lru_cache(maxsize=16)
def _first_attempts(
    shape: tuple[int, int], device: jax.Device, default: jax.Device
) -> tuple[jax.Array, jax.Array]:
    """Each lane's number, and attempt 0. Tying them to the default device would compile anew."""
    lanes = np.broadcast_to(np.arange(shape[1], dtype=np.uint32), shape)
    return jax.device_put(
        (lanes, np.zeros(shape, np.uint32)), None if device == default else device
    )


class Stepper:
    """`room` is the most streams that it serves at once, and `common` is from `common_to`."""

    def __init__(self, engine: Engine, room: int = 1, common: Common | None = None) -> None:
        self.engine, self._room, self._common = engine, room, common
        self._shape = engine.slots, engine.batch_size
        self._on_one_cpu = len(engine.devices) == 1 and tuning(engine.devices[0]).is_cpu
        self._stages: Sequence[Stage] = ()
        self._programs: dict[str, Callable[..., Sequence[jax.Array]]] = {}

    @property
    def _first_attempts(self) -> tuple[jax.Array, jax.Array]:
        return _first_attempts(self._shape, self.engine.devices[0], default_device())

    def _placed_on_device(self, tree: T) -> T:
        """A CPU reads the host's arrays more quickly than they can be placed."""
        placed = parallel.put(self.engine.devices, tree)
        return (
            placed if len(self.engine.devices) > 1 or self._on_one_cpu else jax.device_put(placed)
        )

    def _program(self, name: str, stage: Stage) -> tuple[Shared, tuple[str, ...]]:
        """Also the fields of a stage that it reads."""
        engine, impl, count = self.engine, stage.simulation.impl, len(self.engine.devices)
        if name == "simulate":
            program = engine.program(_simulate, functools.partial(_simulate, count))
            return program, ("stream", "limit", "observed", "metric", "simulation")
        if self._on_one_cpu:
            program = engine.program((_attempts, impl), functools.partial(_attempts, impl))
            return program, ("stream", "prior", "proposal")
        program = engine.program((_valid, engine.batch_size), functools.partial(_valid, engine))
        return program, ("stream", "prior", "proposal", "simulation")

    def prepare(self, stage: Stage) -> None:
        """Compile what a stage like this needs, on another core."""
        stages, shape = _Stages.of([stage], self._room, self._common), self._shape
        z = np.zeros((*shape, self.engine.form.width), self.engine.form.dtype)
        for name, slots in {"simulate": (z, np.int32(0)), "propose": self._first_attempts}.items():
            program, fields = self._program(name, stage)
            given = self._placed_on_device(stages.only(*fields)), np.uint32(0)
            program.prepare(*given, np.zeros((shape[0], 3), np.uint32), *slots)

    def use(self, stages: Sequence[Stage]) -> None:
        """The stages of the streams, which must have one structure."""
        if len(stages) != len(self._stages) or any(
            a is not b for a, b in zip(stages, self._stages)
        ):
            self._stages, self._programs = stages, {}
            self._placed = _Stages.of(stages, self._room, self._common)

    def _call(self, name: str, count: int, *slots: Array) -> Sequence[jax.Array]:
        if name not in self._programs:
            program, fields = self._program(name, self._stages[0])
            stages = self._placed_on_device(self._placed.only(*fields))
            suited = program.suited(stages, np.uint32(count), *slots)
            self._programs[name] = functools.partial(suited, stages)
        return self._programs[name](np.uint32(count), *slots)

    def _places(self, owners: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """By slot: its stream, and the two words of its first simulation's number."""
        places = np.empty((self._shape[0], 3), np.uint32)
        places[:] = owners[0], *divmod(starts[0], 2**32)
        places[: len(owners)] = np.array([owners, starts >> 32, starts & 0xFFFFFFFF]).T
        return places

    def _propose(self, owners: np.ndarray, starts: np.ndarray) -> _Proposed:
        count, size, places = len(owners), self._shape[1], self._places(owners, starts)
        if not self._on_one_cpu:
            z, *rest = self._call("propose", count, places)
            return _Proposed(z, *(np.asarray(x).ravel() for x in rest))
        z, parent, log_prior = self._call("propose", count, places, *self._first_attempts)
        found = [np.asarray(x).reshape(-1, *x.shape[2:]) for x in (z, parent, log_prior)]
        if not len(waiting := np.flatnonzero(found[2][: count * size] == -np.inf)):
            return _Proposed(z, found[1], found[2], None)
        points = np.empty_like(found[0])  # its spare slots are never read
        points[: count * size] = found[0][: count * size]
        found = [points, *(x[: count * size].copy() for x in found[1:])]
        found.append(np.ones(count * size, np.uint32))
        self._redraw(found, waiting, owners, starts)
        return _Proposed(points.reshape(z.shape), *found[1:])

    def _redraw(
        self, found: list[np.ndarray], waiting: np.ndarray, owners: np.ndarray, starts: np.ndarray
    ) -> None:
        """As `draw_valid` does: each waiting row takes its first attempt inside the support."""
        size, attempts, first = self._shape[1], found[3], np.searchsorted(owners, owners)
        drawn = np.bincount(owners) * size  # by stream
        lanes = drawn.copy()
        while len(waiting):  # until each stream is served, or hopeless
            streams, pending = np.unique(owners[waiting // size], return_counts=True)
            # Enough attempts that most rows succeed, at the rate so far, within the stream's slots.
            rate = (lanes[streams] - pending + 1) / drawn[streams]
            spare = lanes[streams] if len(streams) > 1 else np.full(1, np.prod(self._shape))
            used = np.minimum(np.ceil(2 * pending / rate / size).astype(int) * size, spare)
            each = np.repeat(used // pending, pending)
            rows = np.repeat(waiting, each)
            offsets = np.arange(len(rows)) - np.repeat(np.cumsum(each) - each, each)
            spans = used // pending * pending
            spots = np.arange(len(rows)) + np.repeat(
                np.cumsum(used - spans) - (used - spans), spans
            )
            given = np.empty((2, self._shape[0] * size), np.uint32)
            given[:, : used.sum()] = 0
            given[:, spots] = rows - first[rows // size] * size, attempts[rows] + offsets
            slots = np.repeat(np.searchsorted(owners, streams), used // size)
            places = self._places(owners[slots], starts[slots])
            outputs = self._call("propose", len(slots), places, *given.reshape(2, *self._shape))
            new = [np.asarray(x).reshape(-1, *x.shape[2:]) for x in outputs]
            valid = np.flatnonzero(new[2][spots] > -np.inf)
            valid = valid[np.diff(rows[valid], prepend=-1) > 0]
            tried = attempts[rows[valid]] + offsets[valid] + 1
            attempts[waiting] += each.astype(np.uint32)
            for whole, own in zip(found, [*(x[spots[valid]] for x in new), tried]):
                whole[rows[valid]] = own
            drawn[streams] += spans
            waiting = waiting[found[2][waiting] == -np.inf]
            left = np.bincount(owners[waiting // size], minlength=len(lanes))
            waiting = waiting[~is_hopeless(drawn, lanes - left, lanes)[owners[waiting // size]]]

    def serve(self, orders: dict[int, Order], counts: Sequence[int]) -> list[Buffers]:
        """So many batches for each order, by the increasing number of its stream."""
        size, tallies = self._shape[1], [order.buffers.tally for order in orders.values()]
        owners, ends = np.repeat(list(orders), counts), np.cumsum([0, *counts]) * size
        done = [tally.simulations for tally in tallies]
        starts = np.repeat(done - ends[:-1], counts) + size * np.arange(len(owners))
        found = self._propose(owners, starts)
        starved = np.logical_or.reduceat(found.log_prior[: ends[-1]] == -np.inf, ends[:-1])
        if starved.any():  # some samplers never return from an invalid parameter
            return [
                order.buffers._replace(tally=tally._replace(starved=np.asarray(own)))
                for order, tally, own in zip(orders.values(), tallies, starved)
            ]
        wanted = 2**31 - 1
        if self._common is None:
            wanted = max(orders[0].target - int(tallies[0].accepted), 1)
        given = self._places(owners, starts), found.z, np.int32(wanted)
        summaries, distances, slots = self._call("simulate", len(owners), *given)
        ends[-1] = int(np.asarray(slots)) * size
        columns = [found.z, summaries, np.asarray(distances).ravel(), found.log_prior, found.parent]
        spans = [
            slice(start, int(min(end, start + order.limit)) if order.exact else end)
            for order, start, end in zip(orders.values(), ends, ends[1:])
        ]
        return _pack(list(orders.values()), spans, columns, found.attempts, whole=tuning().is_cpu)

    def advance(self, order: Order, least: int) -> Buffers:
        """One stream's next calls, until `least` batches are run. That number changes no row."""
        self.use([order.stage])
        size, start = self._shape[1], order.buffers.tally.simulations
        end, most = start + order.limit, self._shape[0]
        most = most if self.engine.form.small else min(most, least)
        while order.buffers.tally.simulations < start + least * size:
            (buffers,) = self.serve({0: order}, [min(order.ample(size), most)])
            order = order._replace(buffers=buffers, limit=end - buffers.tally.simulations)
            enough = buffers.tally.accepted >= order.target or buffers.tally.starved
            if enough or order.limit < (1 if order.exact else size):
                break
        return order.buffers


def _pack(
    orders: Sequence[Order],
    spans: Sequence[slice],
    columns: Sequence[Array],
    attempts: Array | None,
    *,
    whole: bool,
) -> list[Buffers]:
    """Each order's buffers, with the accepted rows of its span. Unless `whole`, only they move."""
    distances, picks = np.asarray(columns[2]), []
    for (stage, buffers, *_), span in zip(orders, spans):
        limit = min(float(stage.limit), float(np.finfo(distances.dtype).max))
        near = np.flatnonzero(distances[span] <= limit) + span.start
        unseen = max(len(buffers.seen[0]) - buffers.tally.simulations, 0)
        room = len(buffers.accepted.z) - buffers.tally.accepted  # only a sweep can pass it
        first = np.arange(span.start, min(span.stop, span.start + unseen))
        picks += [near[distances[near] > -np.inf][:room], first]
    index, wide = np.concatenate(picks), []
    for x in columns[:2]:
        flat = (np.asarray(x) if whole else x).reshape(-1, x.shape[2])
        most = max(power_of_two(len(index)), len(flat) // 64)
        wide.append(flat[index] if whole else fetch(flat, index, most))  # type: ignore[arg-type]

    packed, place = [], 0
    for (stage, buffers, *_), span, rows, first in zip(orders, spans, picks[::2], picks[1::2]):
        (tally, accepted, seen), own, count = buffers, distances[span], span.stop - span.start
        held, simulations, proposals = int(tally.accepted), tally.simulations, tally.proposals
        tried = rows - span.start + 1
        new = [x[place : place + len(rows)] for x in wide]
        new += [
            np.minimum(distances[rows], np.asarray(stage.epsilon)),
            columns[3][rows],
            columns[4][rows],
        ]
        sums = None if attempts is None else np.cumsum(attempts[span], dtype=np.int64)
        new += [simulations + tried, proposals + (tried if sums is None else sums[tried - 1])]
        for target, source in zip(accepted, new):
            target[held : held + len(rows)] = source
        place += len(rows)
        for target, source in zip(seen, wide):
            target[simulations : simulations + len(first)] = source[place : place + len(first)]
        place += len(first)
        closest, failed = own.min(), 0
        if not closest > -np.inf:
            closest, failed = own[own > -np.inf].min(initial=np.inf), count - (own > -np.inf).sum()
        totals = (
            simulations + count,
            proposals + (count if sums is None else sums[-1]),
            tally.invalid + failed,
        )
        counters = np.array([divmod(int(total), 2**32) for total in totals], np.uint32)
        after = (
            np.asarray(held + len(rows), np.int32),
            counters,
            np.asarray(min(tally.closest, closest)),
        )
        packed.append(Buffers(Tally(*after, tally.starved), accepted, seen))
    return packed
