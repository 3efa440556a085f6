"""A run's devices, and the calls that carry a stream of simulations forward on them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np

from jaxabc import algorithm
from jaxabc.algorithm import Moves, Orders, Outcome, Stage
from jaxabc.engine import devices as parallel
from jaxabc.engine import hardware
from jaxabc.engine.accepting import Draws, Engine
from jaxabc.engine.problem import Problem
from jaxabc.engine.proposal import Population
from jaxabc.engine.simulation import simulate_at
from jaxabc.engine.ties import Ties
from jaxabc.model.audit import audit
from jaxabc.numerics.blocks import heartbeat
from jaxabc.numerics.keys import as_words, ids_of
from jaxabc.numerics.rows import power_of_two
from jaxabc.reasons import Halt, Stop
from jaxabc.runtime.feeding import Feeder
from jaxabc.runtime.sizing import Work, engine_for, ladder
from jaxabc.runtime.steps import Call, Host, OutOfMemory, Step
from jaxabc.runtime.streams import ALL_INVALID, Stream
from jaxabc.types import Array, DeviceChoice, Observed, Points, Summaries, Tree

S = TypeVar("S")
R = TypeVar("R")
STARVED = Stop.NO_VALID_PROPOSAL.because(
    "almost no proposal satisfies the prior's support and constraint; check that the constraint "
    "can be met and, with many bounded parameters, use kernels.Truncated()"
)
SMALL_ROWS = 2**14  # a buffer of more rows is cut down before it leaves an accelerator
# Told of a batch that can be repeated: its stream, its first number, z and the summaries.
Watcher = Callable[[Array, int, Points, Summaries], None]


def on_device(engine: Engine, program: Callable[..., R], *arguments: object) -> R:
    """Run a program, and wait for it."""
    try:
        return jax.block_until_ready(program(*parallel.put(engine.devices, arguments)))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if parallel.is_out_of_memory(error):
            raise OutOfMemory from error
        raise


class Driver:
    def __init__(
        self,
        problem: Problem,
        devices: DeviceChoice,
        work: Work,
        batch_size: int | None = None,
        *,
        uses_density: bool = True,
    ) -> None:
        chosen = parallel.choose(devices, problem.cost.has_callback)
        self.problem, self.budget = problem, work.budget
        self.engine = engine_for(problem, chosen, work, batch_size)
        self.devices, self.sizes = self.engine.devices, ladder(self.engine, work)
        self.watcher: Watcher | None = None
        self._feeder = problem.external and Feeder(problem, batch_size)
        model = problem.staged_prior, problem.simulation
        self._model = parallel.put(self.devices, model)
        if devices is None and not problem.cost.has_callback:
            hardware.warn_of_idle_gpu()
        audit(problem.model, problem.prior, uses_density=uses_density)

    def share(self, engine: Engine) -> None:
        """Make calls for this engine, which a `Company` will run beside those of other runs."""
        self.engine, self.sizes = engine, [engine.batch_size]
        self._model = self.problem.staged_prior, self.problem.simulation

    def witness(self, stream: Array, start: int, z: Array, summaries: Array) -> None:
        if self.watcher:
            self.watcher(np.asarray(stream), start, np.asarray(z), np.asarray(summaries))

    def stage(
        self, stream: Array, epsilon: float, observed: Observed, metric: Tree, ties: Ties | None
    ) -> Stage:
        with np.errstate(over="ignore"):
            pair = epsilon, ties.limit(epsilon) if ties else epsilon
            tolerance, limit = (np.asarray(x, self.problem.dtype) for x in pair)
        return Stage(stream, tolerance, limit, observed, metric, *self._model)

    def advance(
        self,
        stage: Stage,
        stream: Stream,
        host: Host,
        then: Callable[[Stream], S],
        *,
        wanted: float = math.inf,
        total: float = math.inf,
        pause: float = math.inf,
        moves: Moves | None = None,
        parents: Population | None = None,
        weigh: bool = False,
    ) -> Call[S]:
        """The next chunk of a stream, which `then` turns into the sampler's next state.

        Args:
            wanted: The acceptances at which the stream ends, with the batch that brings them.
            total: The simulations at which it ends, exactly.
            pause: A count of simulations after which the sampler must be asked again.
            moves: For PMC, those of a first generation.
            parents: The population to propose from, in place of the prior.
            weigh: Whether to weigh the first `wanted` rows, once they are all there.
        """
        need, count = max(wanted - stream.accepted, 0), len(self.engine.devices)
        kind = stage.simulation.simulator.structure
        fit = parents is not None and stream.proposal is None
        stream = self._planned(stream, wanted, min(total - stream.simulations, host.left))
        size, most = min(stream.batch_size, host.reduced(self.engine.batch_size, count)), 0
        if need:
            stream.check_valid()
            if self.engine.form.has_callback:  # its spare lanes would be real calls
                size = int(min(size, total - stream.simulations))
            if parents is None and stream.invalid == stream.simulations:
                pause = min(pause, ALL_INVALID)
            room = self._room(stream, host, size, total)
            batches = math.ceil((min(pause, stream.until, 2**62) - stream.simulations) / size)
            most = int(min(max(min(host.chunk(kind) // size, batches), 1) * size, room))
        engine = replace(self.engine, batch_size=size, block=host.reduced(self.engine.block, count))
        held = int(min(stream.accepted, wanted)) * weigh
        if moves and parents is not None:
            moves = moves._replace(
                parents=parents,
                proposal=stream.proposal or moves.proposal,
                earlier=_padded(stream.draws, moves.earlier) if held else moves.earlier,
            )
        if self._feeder and most:
            # Its calls start ahead of the engine, so the kernel is fitted by a call of its own.
            most = 0 if fit else size
            if most:
                self._feeder.prepare(engine, stage, moves and moves.proposal, stream, wanted, room)
        row = len(stream.log_weights) if weigh else -1
        counts = (np.asarray(x, np.int32) for x in (held, min(need, engine.capacity), most, row))
        orders = Orders(np.asarray(fit), as_words(stream.simulations), *counts)

        def receive(outcome: Outcome) -> Step[S]:
            new = self._extended(stage, stream, outcome, size)
            if parents is not None:
                new = replace(new, proposal=outcome.proposal)
            if weigh and new.accepted >= wanted:
                logs = np.concatenate([new.log_weights, np.asarray(outcome.log_weights)])
                new = replace(new, log_weights=logs[: int(wanted)])
            spent = new.simulations - stream.simulations, new.invalid - stream.invalid
            return Step(then(new), *spent)

        return Call(algorithm.step, engine, (stage, moves, orders), receive, kind)

    def _planned(self, stream: Stream, wanted: float, room: float) -> Stream:
        """The stream, with the largest batch that it can expect to need whole."""
        fitting = [size for size in self.sizes if size <= room] or self.sizes[-1:]
        if stream.simulations < stream.until and stream.batch_size in fitting:
            return stream
        need = min(stream.least_needed(wanted), room)
        size = next((size for size in self.sizes if size <= need), self.sizes[-1])
        until = stream.simulations + size * max(need // size, 1)
        return replace(stream, batch_size=size, until=until if self.sizes[1:] else math.inf)

    def _room(self, stream: Stream, host: Host, size: int, total: float) -> float:
        """The simulations that the stream may still run. A budget allows only whole batches."""
        room = total - stream.simulations
        if room > host.left and not (room := host.left // size * size):
            raise Halt(
                Stop.MAX_SIMULATIONS.because(f"the budget of {self.budget:,} simulations ran out")
            )
        return room

    def _extended(self, stage: Stage, stream: Stream, outcome: Outcome, size: int) -> Stream:
        found = outcome.found
        if np.asarray(found.starved):
            raise Halt(STARVED)
        accepted, count = int(np.asarray(found.accepted)), int(np.asarray(found.simulations))
        if not count:
            return stream
        parts, first = stream.parts, stream.first
        if accepted or not parts:
            draws = Draws(*(_head(column, accepted) for column in found.draws))
            ids = ids_of(stage.stream, stream.simulations + draws.ids.astype(np.int64))
            # A distance that ties with the tolerance is recorded as that.
            distances = np.minimum(draws.distances, stage.epsilon)
            parts += (draws._replace(distances=distances, ids=ids),)
        if (rows := min(self.engine.num_first - stream.simulations, count)) > 0:
            new = (_head(column, rows) for column in found.first)
            first = tuple(map(np.concatenate, zip(first, new))) if first else tuple(new)
        if not stream.simulations:
            rows = size if self.engine.form.has_callback else count
            self.witness(stage.stream, 0, *(column[:rows] for column in first))
        if self._feeder:
            self._feeder.collected(count)
        high, low = np.asarray(found.proposals).tolist()
        return replace(
            stream,
            parts=parts,
            accepted=stream.accepted + accepted,
            simulations=stream.simulations + count,
            proposals=stream.proposals + high * 2**32 + low,
            invalid=stream.invalid + int(np.asarray(found.invalid)),
            closest=min(stream.closest, float(np.asarray(found.closest))),
            first=first,
        )

    def settle(self) -> int:
        """End a stream. Returns the simulations that were started ahead and are not needed."""
        return self._feeder.drain() if self._feeder else 0

    def simulate_at(self, stream: Array, start: int, z: np.ndarray, host: Host) -> list[Array]:
        """The summaries of valid points z, as simulations `start` and onwards of a stream.

        They come by the batch, and stay on the device. The last batch may have spare rows.
        """
        parts, count, z = list[Array](), len(self.engine.devices), z.astype(self.problem.dtype)
        most, program = host.reduced(self.engine.batch_size, count), self.engine.program
        calls = self._feeder.start_at(stream, start, z) if self._feeder else []
        for done in range(0, len(z), most):
            heartbeat()
            size = min(most, len(z) - done + -(len(z) - done) % count)
            if self.problem.external:
                self.problem.external.wait(calls[done : done + size], heartbeat)
            rows = np.resize(z[done : done + size], (size, z.shape[1]))
            given = self._model[1], stream, as_words(start + done), rows
            found = on_device(self.engine, program(simulate_at, count), *given)
            parts.append(found.addressable_data(0))
            if not done:
                self.witness(stream, start, rows, parts[0])
        return parts


def _head(column: Array, rows: int) -> np.ndarray:
    """The first rows, on the host. The traffic follows their number, and not the batch's size."""
    if isinstance(column, jax.Array) and len(column) > max(SMALL_ROWS, 8 * rows):
        column = column.addressable_data(0)
        if {device.platform for device in column.devices()} != {"cpu"}:
            column = column[: power_of_two(rows + 256)]
    return np.asarray(column)[:rows].copy()


def _padded(draws: Draws, like: algorithm.Points) -> algorithm.Points:
    given = draws.z, draws.log_prior, draws.parent
    return jax.tree.map(lambda x, blank: np.concatenate([x, blank])[: len(blank)], given, like)
