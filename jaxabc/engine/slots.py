"""The loop of `Engine.advance`, run by the host, for one stream of simulations or for many.

It gives the same rows. Proposing and simulating are programs of their own, so that on a CPU a first
call compiles little, and an edited simulator compiles alone. A call of either works through several
slots, each of which holds a batch of any of the streams.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.compiling.programs import Shared
from jaxabc.engine import core
from jaxabc.engine import devices as parallel
from jaxabc.engine.core import Buffers, Engine, Stage
from jaxabc.engine.orders import Order, pack
from jaxabc.engine.simulation import Simulation
from jaxabc.engine.support import Candidates
from jaxabc.model.priors import StagedPrior
from jaxabc.numerics import arrays
from jaxabc.numerics.platforms import tuning
from jaxabc.types import Array

T = TypeVar("T")
Common: TypeAlias = tuple[StagedPrior, Simulation]  # with a flag in place of each constant


class _Stages(NamedTuple):
    """The stages of all streams. An array is either shared or stacked, and None in the other."""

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
            return None if is_shared else arrays.stacked(x, room)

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
    """Call `function` on one slot after another, until the numbers that it gives reach `wanted`.

    Returns the results by slot, and how many slots were done.
    """
    if (size := len(jax.tree.leaves(slots)[0])) == 1:
        found = function(*jax.tree.map(lambda x: x[0], slots))[0]
        return jax.tree.map(lambda x: x[None], found), count

    def step(state: tuple[T, jax.Array, jax.Array]) -> tuple[T, jax.Array, jax.Array]:
        whole, slot, total = state
        given = jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, slot, 0, False), slots)
        # The branch is always taken. It keeps XLA from fusing the work into the update below,
        # where JAX 0.12 does not vectorise it.
        none = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        found, number = jax.lax.cond(slot < count, lambda: once(*given), lambda: none)
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=slot, axis=0)
        return jax.tree.map(put, whole, found), slot + 1, total + jnp.int32(number)

    once = jax.jit(function)  # it is traced once, for its shapes and for the loop
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), slots)
    shapes = jax.eval_shape(once, *one)
    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), shapes[0])
    start = blank, jnp.uint32(0), jnp.int32(0)
    return jax.lax.while_loop(lambda s: (s[1] < count) & (s[2] < wanted), step, start)[:2]


def _propose(engine: Engine, impl: str, stages: _Stages, count: Array, places: Array) -> Candidates:
    def one(place: jax.Array) -> Candidates:
        lanes = jnp.arange(engine.batch_size, dtype=jnp.uint32)
        return engine.propose(stages.at(place[0]), impl, place[1:], lanes)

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


class Stepper:
    """Drives the accept loop from the host, for up to `room` streams at once.

    `common` says which constants all their models share; see `common_to`.
    """

    def __init__(self, engine: Engine, room: int = 1, common: Common | None = None) -> None:
        self.engine, self._room, self._common = engine, room, common
        self._shape = engine.slots, engine.batch_size
        self._on_one_cpu = len(engine.devices) == 1 and tuning(engine.devices[0]).is_cpu
        self._stages: Sequence[Stage] = ()
        self._trusts_prior = not engine.form.constrained
        self._programs: dict[str, Callable[..., Sequence[jax.Array]]] = {}

    def _placed_on_device(self, tree: T) -> T:
        """A CPU reads the host's arrays more quickly than they can be placed."""
        placed = parallel.put(self.engine.devices, tree)
        return (
            placed if len(self.engine.devices) > 1 or self._on_one_cpu else jax.device_put(placed)
        )

    def _is_hopeful(self, stage: Stage) -> bool:
        """A prior's draws are nearly always valid, and a loop to redraw them is slow to compile."""
        from_prior = self._common is None and (not stage.proposal or bool(stage.proposal.first))
        return from_prior and self._trusts_prior

    def _program(self, name: str, stage: Stage) -> tuple[Shared, tuple[str, ...]]:
        """The program of that name, and the fields of a stage that it reads."""
        engine, impl, count = self.engine, stage.simulation.impl, len(self.engine.devices)
        if name == "simulate":
            program = engine.program(_simulate, functools.partial(_simulate, count))
            return program, ("stream", "limit", "observed", "metric", "simulation")
        rounds = 1 if self._is_hopeful(stage) else None
        own = functools.partial(_propose, dataclasses.replace(engine, rounds=rounds), impl)
        program = engine.program((_propose, impl, engine.batch_size, rounds), own)
        return program, ("stream", "prior", "proposal")

    def prepare(self, stage: Stage) -> None:
        """Compile what a stage like this needs, on another core."""
        stages, shape = _Stages.of([stage], self._room, self._common), self._shape
        z = np.zeros((*shape, self.engine.form.width), self.engine.form.dtype)
        for name, slots in {"simulate": (z, np.int32(0)), "propose": ()}.items():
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

    def _call(self, name: str, count: int, *slots: Array | np.int32) -> Sequence[jax.Array]:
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

    def serve(self, orders: dict[int, Order], counts: Sequence[int]) -> list[Buffers]:
        """Run `counts` batches for each of the orders, which are sorted by their streams."""
        size, tallies = self._shape[1], [order.buffers.tally for order in orders.values()]
        owners, ends = np.repeat(list(orders), counts), np.cumsum([0, *counts]) * size
        done = [tally.simulations for tally in tallies]
        starts = np.repeat(done - ends[:-1], counts) + size * np.arange(len(owners))
        places = self._places(owners, starts)
        z, *rest = self._call("propose", len(owners), places)
        parent, log_prior, attempts = (np.asarray(x).ravel() for x in rest)
        starved = np.logical_or.reduceat(log_prior[: ends[-1]] == -np.inf, ends[:-1])
        if starved.any() and self._is_hopeful(self._stages[0]):
            self._trusts_prior, self._programs = False, {}
            return self.serve(orders, counts)
        if starved.any():  # some samplers never return from an invalid parameter
            return [
                order.buffers._replace(tally=tally._replace(starved=np.asarray(own)))
                for order, tally, own in zip(orders.values(), tallies, starved)
            ]
        wanted = 2**31 - 1
        if self._common is None:
            wanted = max(orders[0].target - int(tallies[0].accepted), 1)
        summaries, distances, slots = self._call(
            "simulate", len(owners), places, z, np.int32(wanted)
        )
        ends[-1] = int(np.asarray(slots)) * size
        columns: list[Array] = [z, summaries, np.asarray(distances).ravel(), log_prior, parent]
        spans = [
            slice(start, int(min(end, start + order.limit)) if order.exact else end)
            for order, start, end in zip(orders.values(), ends, ends[1:])
        ]
        return pack(list(orders.values()), spans, columns, attempts, whole=tuning().is_cpu)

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
