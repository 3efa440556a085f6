"""The host side of a run: it sends chunks of simulations to the device, and counts them."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import jax
import numpy as np

from jaxabc.engine import batches, hardware, slots
from jaxabc.engine import devices as parallel
from jaxabc.engine.core import Buffers, Draws, Engine, Stage, Tally
from jaxabc.engine.cost import mention_slow_draws
from jaxabc.engine.orders import Order
from jaxabc.engine.problem import Problem
from jaxabc.engine.proposal import Proposal
from jaxabc.engine.support import FIXED_ROUNDS
from jaxabc.engine.ties import Ties
from jaxabc.errors import X64_HINT, warn
from jaxabc.model.audit import audit
from jaxabc.model.callback import original_errors
from jaxabc.model.targets import Marginalised
from jaxabc.numerics.keys import hash_words, key_width
from jaxabc.reasons import Halt, Stop, all_invalid
from jaxabc.runtime import feeding
from jaxabc.runtime.buffers import tally_of, to_device, to_host
from jaxabc.runtime.clock import Clock
from jaxabc.runtime.ledger import Ledger
from jaxabc.runtime.progress import Show, progress_bar, silent
from jaxabc.runtime.sizing import Work, engine_for
from jaxabc.types import Array, DeviceChoice, Observed, Points, Summaries, Theta, Tree

# If this many simulations all fail, the simulator is taken to be broken.
ALL_INVALID = 10_000
STARVED = Stop.NO_VALID_PROPOSAL.because(
    "almost no proposal satisfies the prior's support and constraint; check that the constraint "
    "can be met and, with many bounded parameters, use kernels.Truncated()"
)
# Told of a batch that can be repeated: its keys, its first index, z and the summaries.
Watcher = Callable[[Array, int, Points, Summaries], None]


class Driver:
    """Sends a run's work to the device. Its `ledger` keeps the budget, its `clock` the time."""

    def __init__(
        self,
        problem: Problem,
        devices: DeviceChoice,
        *,
        progress: bool,
        budget: float = math.inf,
        max_seconds: float | None = None,
        uses_density: bool = True,
        num_chains: int | None = None,
    ) -> None:
        """With `num_chains`, it takes only devices that can share them evenly."""
        self.problem, chosen = problem, parallel.choose(devices, problem.cost.has_callback)
        self.devices = chosen if num_chains is None else _sharing(chosen, num_chains, devices)
        self.ledger, self.clock = Ledger(budget), Clock(self.devices, max_seconds)
        self._progress = progress and parallel.is_leader(self.devices)
        self.show: Show = silent
        self.engine: Engine
        self._batches: batches.Planner
        self._feeder = problem.external and feeding.Feeder(
            problem.external, problem.prior, self.clock.poll
        )
        self._watcher: Watcher | None = None
        self._steps: slots.Stepper | None = None
        self._paced = 1  # the simulations in each unit of work that the clock last timed
        if devices is None and not problem.cost.has_callback:
            hardware.warn_of_idle_gpu()
        audit(problem.model, problem.prior, uses_density=uses_density)

    def build_engine(self, work: Work, batch_size: int | None) -> None:
        if self._feeder:  # the option says how many calls to keep under way
            self._feeder.keep_ahead(batch_size)
        self.engine = engine_for(self.problem, self.devices, work, batch_size)
        self._batches = batches.Planner(work.grain(len(self.devices)))
        self.devices = self.engine.devices

    def watch(self, watcher: Watcher) -> None:
        """Set the function that is told of the first batch of each stream."""
        self._watcher = watcher

    def witness(self, stream: Array, start: int, z: Array, summaries: Array) -> None:
        if self._watcher:
            self._watcher(np.asarray(stream), start, np.asarray(z), np.asarray(summaries))

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(original_errors())
            if self.problem.external:
                stack.enter_context(self.problem.external.session())
            self.show = stack.enter_context(
                progress_bar(self._progress, hardware.describe(self.devices))
            )
            stack.enter_context(self.clock.deferring_interrupts())
            yield
        mention_slow_draws(self.problem.cost, self.ledger.spent)

    def stage(
        self,
        stream: Array,
        epsilon: float,
        observed: Observed,
        metric: Tree,
        proposal: Proposal | None,
        ties: Ties | None = None,
    ) -> Stage:
        with np.errstate(over="ignore"):
            pair = [epsilon, ties.limit(epsilon) if ties else epsilon]
            tolerance, limit = (np.asarray(x, self.problem.dtype) for x in pair)
        model = self.problem.staged_prior, self.problem.simulation
        stage = Stage(stream, tolerance, limit, observed, metric, proposal, *model)
        return stage if self.engine.slots else parallel.put(self.devices, stage)

    def buffers(
        self,
        tally: Tally | None = None,
        draws: Draws | None = None,
        seen: Sequence[np.ndarray] = (),
    ) -> Buffers:
        """Device buffers: empty, or holding what `to_host` returned."""
        self._batches.forget()
        return to_device(self.engine, tally, draws, seen)

    @property
    def smallest_batch(self) -> int:
        return self._batches.ladder(self.engine)[-1]

    def advance(
        self,
        stage: Stage,
        buffers: Buffers,
        target: int,
        limit: float = math.inf,
        wanted: float | None = None,
        *,
        exact: bool = False,
    ) -> tuple[Buffers, Tally]:
        """Run one chunk, of at least one batch and otherwise at most `limit` simulations.

        It ends at `target` acceptances. `wanted` is their number over all chunks, if that differs.
        With `exact`, the lanes of a light batch that lie beyond the limit are ignored.
        """
        self.clock.poll()
        before, ledger = tally_of(buffers), self.ledger
        for _ in range(32):  # each turn halves the batch
            room = min(limit, ledger.left)
            size, end = self._batches.stretch(self.engine, before, wanted or target, room)
            engine = dataclasses.replace(self.engine, batch_size=size)
            limit = self.allowance(before, size, limit)
            most = min(self.clock.chunk * self._paced, limit, ledger.left)
            count = max(1, int(min(most, end - before.simulations) // size))
            if self._feeder:
                room = min(limit, ledger.left // size * size)
                self._feeder.prepare(engine, stage, before, wanted or target, room)
                count = 1
            started = time.monotonic()
            try:
                if engine.slots:
                    room = min(limit, ledger.left, end - before.simulations)
                    order = Order(stage, buffers, target, room, exact)
                    new = self._stepper(engine).advance(order, count)
                else:
                    new = engine.compiled(stage, buffers, np.int32(target), np.int32(count))
                tally = tally_of(new)
                break
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not self._shrink(error):
                    raise
                buffers = self.buffers(*to_host(buffers))
        self.clock.pace((tally.simulations - before.simulations) // size, started)
        self._paced = size
        if tally.starved and engine.rounds:
            more = next((rounds for rounds in FIXED_ROUNDS if rounds > engine.rounds), None)
            self.engine = dataclasses.replace(self.engine, rounds=more)
            fed = cast(jax.Array, parallel.put(self.devices, np.asarray(False)))
            new = new._replace(tally=new.tally._replace(starved=fed))
            if tally.simulations == before.simulations:
                return self.advance(stage, new, target, limit, wanted)
            tally = tally_of(new)
        self.book(stage, before, new)
        if self._feeder:
            self._feeder.collected(size)
        return new, tally

    def prepare(self, stage: Stage) -> None:
        """Begin to compile for such a stage, where the size of its batches is known already."""
        if self.engine.slots and len(self._batches.ladder(self.engine)) == 1:
            self._stepper(self.engine).prepare(stage)

    def _stepper(self, engine: Engine) -> slots.Stepper:
        if self._steps is None or self._steps.engine != engine:
            self._steps = slots.Stepper(engine)
        return self._steps

    def allowance(self, tally: Tally, size: int, limit: float) -> float:
        """The limit on a stream's next simulations, if the budget allows it a batch of `size`."""
        if size > self.ledger.left:
            spent = f"the budget of {self.ledger.budget:,} simulations ran out"
            raise Halt(Stop.MAX_SIMULATIONS.because(spent))
        if tally.invalid == tally.simulations:
            return min(limit, ALL_INVALID - tally.simulations + size - 1)
        return limit

    def book(self, stage: Stage, before: Tally, new: Buffers) -> None:
        """Count the simulations that led to the new buffers."""
        if (tally := tally_of(new)).starved:
            raise Halt(STARVED)
        self.ledger.charge(tally.simulations - before.simulations, tally.invalid - before.invalid)
        if self._watcher and not before.simulations and tally.simulations:
            rows = self.engine.batch_size if self.problem.cost.has_callback else tally.simulations
            z, summaries = (np.array(x)[: min(rows, tally.simulations)] for x in new.seen)
            self.witness(stage.stream, 0, z, summaries)

    def settle(self) -> int:
        """End a stream. Returns the simulations that were started ahead and are not needed."""
        surplus = self._feeder.drain() if self._feeder else 0
        self.ledger.charge(surplus)
        return surplus

    def _start_calls(self, stream: Array, start: int, z: Points) -> list[bytes]:
        problem = self.problem
        if problem.external is None or not len(z):
            return []
        counter = np.array(np.divmod(start + np.arange(len(z)), 2**32), np.uint32)
        words = np.asarray(hash_words(stream[1], counter, key_width(problem.impl))).T
        theta: Theta = problem.prior.particles(z.astype(problem.dtype))
        if isinstance(simulator := problem.model.simulator, Marginalised):
            keys = jax.random.wrap_key_data(jax.device_put(words), impl=problem.impl)
            theta = simulator.completed(keys, theta)
        return problem.external.start(words, theta)

    def simulate_at(self, stream: Array, start: int, z: np.ndarray) -> list[Array]:
        """The summaries of valid points z, as simulations `start` and onwards of a stream.

        They come by the batch, and stay on the device. The last batch may have spare rows. The
        caller charges the ledger, once it has stored them.
        """
        parts, done, calls = [], 0, self._start_calls(stream, start, z)
        while done < len(z):  # each turn finishes a batch or halves it
            self.clock.poll()
            engine, counter = self.engine, np.array(divmod(start + done, 2**32), np.uint32)
            size = min(engine.batch_size, len(z) - done + -(len(z) - done) % len(self.devices))
            if self.problem.external:
                self.problem.external.wait(calls[done : done + size], self.clock.poll)
            rows = np.resize(z[done : done + size], (size, z.shape[1]))
            program = engine.program("simulate_at", engine.simulate_at)
            try:
                found = program(
                    self.problem.simulation, stream, counter, rows.astype(self.problem.dtype)
                )
                parts.append(jax.block_until_ready(found).addressable_data(0))
                if not done:
                    self.witness(stream, start, rows, parts[0])
                done += size
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not self._shrink(error):
                    raise
        return parts

    def check_valid(self, tally: Tally, at_least: int = ALL_INVALID) -> None:
        if tally.invalid == tally.simulations >= at_least:
            raise all_invalid(f"all {tally.invalid:,} simulations")

    def _shrink(self, error: Exception) -> bool:
        """Halve the batch after an out-of-memory error."""
        count = len(self.devices)
        size = self.engine.batch_size // (2 * count) * count
        if not size or not self.survives(error, f"batch_size={size:,}"):
            return False
        self.engine = dataclasses.replace(self.engine, batch_size=size)
        return True

    def survives(self, error: Exception, remedy: str) -> bool:
        """Whether this is a lack of memory, after which the run may go on with `remedy`."""
        if not parallel.is_out_of_memory(error) or parallel.spans_processes(self.devices):
            return False
        warn(f"the device ran out of memory; going on with {remedy}")
        return True

    def stream(
        self,
        stage: Callable[[], Stage],
        total: int,
        label: str,
        tally: Tally | None = None,
        *,
        exact: bool = False,
        enough: Callable[[], float] = lambda: math.inf,
    ) -> Iterator[tuple[Draws, Buffers]]:
        """Yield what is accepted among the first `total` simulations of a stream, in pieces.

        With `exact`, none beyond them is run, at the price of compiling a smaller last batch.
        A piece ends with the batch that brings it `enough()` rows.
        """
        whole, count, buffers = self.engine, len(self.devices), self.buffers(tally)
        tally = tally_of(buffers)
        while (left := total - tally.simulations) > 0:
            cheap = self.engine.slots > 1 and self.engine.form.small
            if exact and left < self.engine.batch_size and not cheap:
                size = max(left - left % count, count)
                self.engine = dataclasses.replace(self.engine, batch_size=size)
                buffers = self.buffers(tally)
            self.check_valid(tally)
            target = int(min(self.engine.capacity, enough()))
            buffers, tally = self.advance(
                stage(), buffers, target, left, enough(), exact=exact and cheap
            )
            draws = to_host(buffers)[1]
            if tally.simulations > total:
                draws = draws.take(draws.simulations <= total)
            self.show(label, tally.simulations / total)
            yield draws, buffers
            emptied = tally._replace(accepted=np.zeros((), np.int32))
            placed = emptied if self.engine.slots else parallel.put(self.devices, emptied)
            buffers = buffers._replace(tally=placed)
        self.settle()
        if exact and total % whole.batch_size:
            self.engine = whole


def _sharing(devices: parallel.Devices, num_chains: int, asked: DeviceChoice) -> parallel.Devices:
    if num_chains % len(devices) and (asked is not None or parallel.spans_processes(devices)):
        raise ValueError(f"num_chains must be a multiple of the {len(devices)} devices")
    return devices[: math.gcd(num_chains, len(devices))]


def check_resolution(problem: Problem, observed: np.ndarray, epsilon: float) -> bool:
    """Warn if the default distance cannot tell `epsilon` from zero near the observed summary."""
    step = float(np.spacing(np.abs(observed).max()))
    coarse = problem.is_euclidean and 0 < epsilon < step
    if coarse:
        warn(
            f"the tolerance {epsilon:g} is below the resolution of {problem.dtype} at the "
            f"observed summary, {step:g}; {X64_HINT}"
        )
    return coarse
