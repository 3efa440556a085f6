"""The host side of a run: budgets, chunks, interrupts and the progress bar.

Ctrl-C cannot stop a compiled loop, so work goes to the device in chunks of about 0.2 s. Their
length follows the clock, and never changes a result.
"""

import contextlib
import dataclasses
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import jax
import numpy as np

from jaxabc.engine import batches, hardware
from jaxabc.engine import devices as parallel
from jaxabc.engine.batches import BUDGET_PARTS
from jaxabc.engine.core import Buffers, Draws, Engine, Stage, Tally
from jaxabc.engine.cost import auto_batch_size, check_fits, mention_slow_draws
from jaxabc.engine.fingerprint import PROBE_ROWS
from jaxabc.engine.problem import Problem
from jaxabc.engine.proposal import Proposal
from jaxabc.engine.support import FIXED_ROUNDS
from jaxabc.errors import X64_HINT, SamplingError, as_count, as_positive, warn
from jaxabc.model.audit import audit
from jaxabc.model.callback import original_errors
from jaxabc.numerics.keys import hash_words, key_width
from jaxabc.numerics.platforms import tuning
from jaxabc.runtime import feeding
from jaxabc.runtime.buffers import tally_of, to_device, to_host
from jaxabc.runtime.progress import Show, progress_bar, silent
from jaxabc.types import Array, DeviceChoice, Observed, Points, Summaries, Tree

CHUNK_SECONDS = 0.2
# If this many simulations all fail, the simulator is taken to be broken.
ALL_INVALID = 10_000
INTERRUPTED = "interrupted: the run was stopped by Ctrl-C"
FAILED = (
    "gave NaN or infinite summaries or distances; try the simulator, summary and distance on one "
    "prior draw"
)


class Halt(Exception):
    """Ends a run early. The message is the `stop_reason`."""


class Driver:
    def __init__(
        self,
        problem: Problem,
        *,
        devices: DeviceChoice,
        progress: bool,
        max_simulations: int | None = None,
        max_seconds: float | None = None,
        uses_density: bool = True,
    ) -> None:
        self.problem = problem
        self.devices = parallel.choose(devices, problem.cost.has_callback)
        self.budget: float = math.inf
        if max_simulations is not None:
            self.budget = as_count("max_simulations", max_simulations)
        self._seconds = math.inf if max_seconds is None else as_positive("max_seconds", max_seconds)
        self._deadline = time.monotonic() + self._seconds
        self._progress = progress and parallel.is_leader(self.devices)
        self.show: Show = silent
        self._interrupted = False
        self.chunk = self._paced = 1  # the units of work in a chunk, and the simulations in each
        self._stretch: batches.Stretch | None = None
        self._grain = math.inf  # the smallest batch should be no larger
        self._feeder = problem.external and feeding.Feeder(problem.external, self.poll)
        self.spent = self.invalid = 0
        self.engine: Engine
        # Told of the first batch of each stream: its keys, its first index, z and the summaries.
        self.witness: Callable[[Array, int, Points, Summaries], None] | None = None
        if devices is None and not problem.cost.has_callback:
            hardware.warn_of_idle_gpu()
        audit(problem.model, problem.prior, uses_density=uses_density)

    def build_engine(
        self,
        capacity: int,
        batch_size: int | None,
        target: int,
        *,
        total: int = 0,
        num_seen: int = 0,
        measures: bool = True,
        allowance: float = math.inf,
    ) -> None:
        """`target` is about the fewest simulations wanted at a time; `total`, if known, all.

        `allowance` is a budget that the caller keeps by itself.
        """
        problem, itemsize = self.problem, self.problem.dtype.itemsize
        budget = min(self.budget, allowance)
        if budget < math.inf:  # no more surplus than a CPU's own batches would run
            self._grain = min(budget / BUDGET_PARTS, 4 * target * len(self.devices))
        if self._feeder:  # the option says how many calls to keep under way
            least = self._feeder.least_ahead if batch_size is None else batch_size
            self._feeder.least_ahead, size = as_count("batch_size", least), feeding.BATCH
        elif batch_size is None:
            lanes = auto_batch_size(problem.cost, itemsize, self.devices, target)
            size = -parallel.agree(self.devices, -lanes)[0] * len(self.devices)
            if size * BUDGET_PARTS > budget:  # whole batches only, so keep them small beside it
                size = 1 << max(int(budget) // BUDGET_PARTS, 1).bit_length() >> 1
            if total:  # a size that divides it saves compiling a smaller last batch
                near = range(min(size, total), min(size, total) // 4, -1)
                size = next((n for n in near if not total % n and not n % len(self.devices)), size)
        else:
            size = as_count("batch_size", batch_size)
            if size * 4 > budget:  # a few such batches would be the whole run
                size = max(int(budget) // BUDGET_PARTS, 1)
        self.devices = (
            self.devices if parallel.spans_processes(self.devices) else self.devices[:size]
        )
        size = max(size - size % len(self.devices), len(self.devices))
        row_bytes = problem.row_bytes
        check_fits(f"batch_size={size:,}", size, row_bytes, self.devices)
        num_seen = max(num_seen, size if problem.cost.has_callback else PROBE_ROWS)
        rows = capacity + num_seen
        check_fits(f"a population of {capacity:,} particles", rows, row_bytes, self.devices)
        risky = problem.cost.has_loops or problem.cost.has_callback or not problem.layout.complete
        bounded = bool(np.isfinite([problem.layout.low, problem.layout.high]).any())
        rounds = None if risky or tuning(self.devices[0]).is_cpu else FIXED_ROUNDS[bounded]
        self.engine = Engine(problem, capacity, size, self.devices, num_seen, measures, rounds)

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(original_errors())
            if self.problem.external:
                stack.enter_context(self.problem.external.session())
            self.show = stack.enter_context(
                progress_bar(self._progress, hardware.describe(self.devices))
            )
            main = threading.current_thread() is threading.main_thread()
            if main and parallel.spans_processes(self.devices):
                # A process that left by itself would strand the others in a collective.
                old = signal.signal(signal.SIGINT, lambda *_: setattr(self, "_interrupted", True))
                stack.callback(signal.signal, signal.SIGINT, old)
            yield
        mention_slow_draws(self.problem.cost, self.spent)

    def poll(self) -> None:
        """Take the decisions that depend on a clock or a signal, in every process alike."""
        late = int(time.monotonic() > self._deadline)
        late, interrupted, chunk = parallel.agree(
            self.devices, late, self._interrupted, -self.chunk
        )
        self.chunk = -chunk
        if interrupted:
            raise KeyboardInterrupt
        if late:
            raise Halt(f"max_seconds: the wall time of {self._seconds:g} s ran out")

    def pace(self, units: int, started: float) -> None:
        """Size the next chunk from how long `units` of work just took."""
        rate = units / max(time.monotonic() - started, 1e-6)
        self.chunk = int(max(1, min(rate * CHUNK_SECONDS, 16 * self.chunk, 2**20)))

    def stage(
        self,
        stream: Array,
        epsilon: float,
        observed: Observed,
        metric: Tree,
        proposal: Proposal | None,
    ) -> Stage:
        with np.errstate(over="ignore"):
            tolerance = np.asarray(epsilon, self.problem.dtype)
        return parallel.put(self.devices, Stage(stream, tolerance, observed, metric, proposal))

    def buffers(
        self,
        tally: Tally | None = None,
        draws: Draws | None = None,
        seen: Sequence[np.ndarray] = (),
    ) -> Buffers:
        """Device buffers: empty, or holding what `to_host` returned."""
        self._stretch = None
        return to_device(self.engine, tally, draws, seen)

    @property
    def _ladder(self) -> list[int]:
        size = self.engine.batch_size
        if self.problem.cost.has_callback:  # its draws depend on the batch
            return [size]
        return batches.ladder(size, len(self.devices), self._grain)

    @property
    def smallest_batch(self) -> int:
        return self._ladder[-1]

    def advance(
        self,
        stage: Stage,
        buffers: Buffers,
        target: int,
        limit: float = math.inf,
        wanted: float | None = None,
    ) -> tuple[Buffers, Tally]:
        """Run one chunk, of at least one batch and otherwise at most `limit` simulations.

        It ends at `target` acceptances. `wanted` is their number over all chunks, if that differs.
        """
        self.poll()
        before = tally_of(buffers)
        for _ in range(32):  # each turn halves the batch
            if self._stretch is None or before.simulations >= self._stretch.end:
                room = min(limit, self.budget - self.spent)
                self._stretch = batches.plan(self._ladder, before, wanted or target, room)
            size, end = self._stretch
            engine = dataclasses.replace(self.engine, batch_size=size)
            if self.spent + size > self.budget:
                raise Halt(f"max_simulations: the budget of {self.budget:,} simulations ran out")
            if before.invalid == before.simulations:
                limit = min(limit, ALL_INVALID - before.simulations + size - 1)
            most = min(self.chunk * self._paced, limit, self.budget - self.spent)
            count = max(1, int(min(most, end - before.simulations) // size))
            if self._feeder:
                room = min(limit, (self.budget - self.spent) // size * size)
                self._feeder.prepare(engine, stage, before, wanted or target, room)
                count = 1
            started = time.monotonic()
            try:
                new = engine.compiled(stage, buffers, np.int32(target), np.int32(count))
                tally = tally_of(new)
                break
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not self._shrink(error):
                    raise
                buffers = self.buffers(*to_host(buffers))
        self.pace((tally.simulations - before.simulations) // size, started)
        self._paced = size
        if tally.starved and engine.rounds:
            more = next((rounds for rounds in FIXED_ROUNDS if rounds > engine.rounds), None)
            self.engine = dataclasses.replace(self.engine, rounds=more)
            fed = cast(jax.Array, parallel.put(self.devices, np.asarray(False)))
            new = new._replace(tally=new.tally._replace(starved=fed))
            if tally.simulations == before.simulations:
                return self.advance(stage, new, target, limit, wanted)
        elif tally.starved:
            raise Halt(
                "no_valid_proposal: almost no proposal satisfies the prior's support and "
                "constraint; check that the constraint can be met and, with many bounded "
                "parameters, use kernels.Truncated()"
            )
        if self._feeder:
            self._feeder.collected(size)
        self.spent += tally.simulations - before.simulations
        self.invalid += tally.invalid - before.invalid
        if self.witness and not before.simulations and tally.simulations:
            rows = size if self.problem.cost.has_callback else tally.simulations
            z, summaries = (np.asarray(x)[:rows] for x in new.seen)
            self.witness(np.asarray(stage.stream), 0, z, summaries)
        return new, tally

    def settle(self) -> int:
        """End a stream. Returns the simulations that were started ahead and are not needed."""
        surplus = self._feeder.drain() if self._feeder else 0
        self.spent += surplus
        return surplus

    def _start_calls(self, stream: Array, start: int, z: Points) -> list[bytes]:
        problem = self.problem
        if problem.external is None or not len(z):
            return []
        counter = np.array(np.divmod(start + np.arange(len(z)), 2**32), np.uint32)
        words = np.asarray(hash_words(stream[1], counter, key_width(problem.impl))).T
        return problem.external.start(words, problem.prior.particles(z.astype(problem.dtype)))

    def simulate_at(self, stream: Array, start: int, z: np.ndarray) -> list[Array]:
        """The summaries of valid points z, as simulations `start` and onwards of a stream.

        They come by the batch, and stay on the device. The last batch may have spare rows. The
        caller adds to `spent` and `invalid`, once it has stored them.
        """
        parts, done, calls = [], 0, self._start_calls(stream, start, z)
        while done < len(z):  # each turn finishes a batch or halves it
            self.poll()
            engine, counter = self.engine, np.array(divmod(start + done, 2**32), np.uint32)
            size = min(engine.batch_size, len(z) - done + -(len(z) - done) % len(self.devices))
            if self.problem.external:
                self.problem.external.wait(calls[done : done + size], self.poll)
            rows = np.resize(z[done : done + size], (size, z.shape[1]))
            program = engine.program("simulate_at", engine.simulate_at)
            try:
                found = program(stream, counter, rows.astype(self.problem.dtype))
                parts.append(jax.block_until_ready(found).addressable_data(0))
                if self.witness and not done:
                    self.witness(stream, start, rows, np.asarray(parts[0]))
                done += size
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not self._shrink(error):
                    raise
        return parts

    def check_valid(self, tally: Tally, at_least: int = ALL_INVALID) -> None:
        if tally.invalid == tally.simulations >= at_least:
            raise Halt(f"all_invalid: all {tally.invalid:,} simulations {FAILED}")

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
            if exact and left < self.engine.batch_size:
                size = max(left - left % count, count)
                self.engine = dataclasses.replace(self.engine, batch_size=size)
                buffers = self.buffers(tally)
            self.check_valid(tally)
            target = int(min(self.engine.capacity, enough()))
            buffers, tally = self.advance(stage(), buffers, target, left, enough())
            draws = to_host(buffers)[1]
            if tally.simulations > total:
                draws = draws.take(draws.simulations <= total)
            self.show(label, tally.simulations / total)
            yield draws, buffers
            emptied = tally._replace(accepted=np.zeros((), np.int32))
            buffers = buffers._replace(tally=parallel.put(self.devices, emptied))
        self.settle()
        if exact and total % whole.batch_size:
            self.engine = whole

    def report_invalid(self) -> None:
        if self.invalid:
            warn(
                f"{self.invalid:,} of {self.spent:,} simulations gave NaN or infinity and were "
                "rejected, as if they had fallen far from the data"
            )


def fail(reason: str) -> BaseException:
    """What to raise when a run ends with nothing to return."""
    return (
        KeyboardInterrupt() if reason == INTERRUPTED else SamplingError(f"no result, on {reason}")
    )


def check_resolution(problem: Problem, observed: np.ndarray, epsilon: float) -> bool:
    """Warn if the default distance cannot tell `epsilon` from zero near the observed summary."""
    step = float(np.spacing(np.abs(observed).max()))
    coarse = problem.model.distance is None and 0 < epsilon < step
    if coarse:
        warn(
            f"the tolerance {epsilon:g} is below the resolution of {problem.dtype} at the "
            f"observed summary, {step:g}; {X64_HINT}"
        )
    return coarse
