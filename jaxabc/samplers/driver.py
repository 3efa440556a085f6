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
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxabc.callback import original_errors
from jaxabc.engine import devices as parallel
from jaxabc.engine.core import Buffers, Draws, Engine, Stage, Tally
from jaxabc.engine.cost import auto_batch_size, check_fits
from jaxabc.engine.problem import Problem
from jaxabc.errors import X64_HINT, SamplingError, as_count, as_positive, warn
from jaxabc.progress import progress_bar, silent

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
        devices: Any,
        progress: bool,
        max_simulations: int | None = None,
        max_seconds: float | None = None,
    ) -> None:
        self.problem = problem
        self.devices = parallel.choose(devices, problem.cost.has_callback)
        self.budget: float = math.inf
        if max_simulations is not None:
            self.budget = as_count("max_simulations", max_simulations)
        self._seconds = math.inf if max_seconds is None else as_positive("max_seconds", max_seconds)
        self._deadline = time.monotonic() + self._seconds
        self._progress = progress and parallel.is_leader(self.devices)
        self.show: Callable[..., None] = silent
        self._interrupted = False
        self.chunk = 1
        self.spent = self.invalid = 0
        self.engine: Engine

    def build_engine(
        self, capacity: int, batch_size: int | None, target: int, total: int = 0, **options: Any
    ) -> None:
        """`target` is about the fewest simulations wanted at a time; `total`, if known, all."""
        problem, itemsize = self.problem, self.problem.dtype.itemsize
        if batch_size is None:
            lanes = auto_batch_size(problem.cost, itemsize, self.devices, target)
            size = lanes * len(self.devices)
            if size * 32 > self.budget:  # whole batches only, so keep them small beside the budget
                size = 1 << max(int(self.budget) // 32, 1).bit_length() >> 1
            if total:  # a size that divides it saves compiling a smaller last batch
                near = range(min(size, total), min(size, total) // 4, -1)
                size = next((n for n in near if not total % n and not n % len(self.devices)), size)
        else:
            size = int(min(as_count("batch_size", batch_size), self.budget))
        self.devices = (
            self.devices if parallel.spans_processes(self.devices) else self.devices[:size]
        )
        size = max(size - size % len(self.devices), len(self.devices))
        row_bytes = (problem.layout.width + problem.num_summaries + 5) * itemsize
        check_fits(f"batch_size={size:,}", size, row_bytes, self.devices)
        rows = capacity + options.get("num_seen", 0)
        check_fits(f"a population of {capacity:,} particles", rows, row_bytes, self.devices)
        self.engine = Engine(problem, capacity, size, self.devices, **options)

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(original_errors())
            self.show = stack.enter_context(progress_bar(self._progress))
            main = threading.current_thread() is threading.main_thread()
            if main and parallel.spans_processes(self.devices):
                # A process that left by itself would strand the others in a collective.
                old = signal.signal(signal.SIGINT, lambda *_: setattr(self, "_interrupted", True))
                stack.callback(signal.signal, signal.SIGINT, old)
            yield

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
        self, stream: Any, epsilon: float, observed: Any, metric: Any, proposal: Any
    ) -> Stage:
        with np.errstate(over="ignore"):
            tolerance = np.asarray(epsilon, self.problem.dtype)
        return parallel.put(self.devices, Stage(stream, tolerance, observed, metric, proposal))

    def buffers(self, tally: Tally | None = None, draws: Any = None, seen: Any = None) -> Buffers:
        """Device buffers: empty, or holding what `to_host` returned."""
        new = self.engine.empty()
        if tally is not None:
            count = np.asarray(0 if draws is None else len(draws.z), np.int32)
            new = new._replace(tally=tally._replace(accepted=count, starved=np.asarray(False)))
        for targets, sources in ((new.accepted, draws), (new.seen, seen)):
            for target, source in zip(targets, sources or ()):
                target[: len(source)] = source[: len(target)]
        return parallel.put(self.devices, new)

    def advance(
        self, stage: Stage, buffers: Buffers, target: int, limit: float = math.inf
    ) -> tuple[Buffers, Tally]:
        """Run one chunk, of at least one batch and otherwise at most `limit` simulations."""
        self.poll()
        before = tally_of(buffers)
        for _ in range(32):  # each turn halves the batch
            size = self.engine.batch_size
            if self.spent + size > self.budget:
                raise Halt(f"max_simulations: the budget of {self.budget:,} simulations ran out")
            if before.invalid == before.simulations:
                limit = min(limit, ALL_INVALID - before.simulations + size - 1)
            count = max(1, int(min(self.chunk * size, limit, self.budget - self.spent) // size))
            started = time.monotonic()
            try:
                new = self.engine.compiled(stage, buffers, np.int32(target), np.int32(count))
                tally = tally_of(new)
                break
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not self._shrink(error):
                    raise
                buffers = self.buffers(*to_host(buffers))
        self.pace((tally.simulations - before.simulations) // size, started)
        if tally.starved:
            raise Halt(
                "no_valid_proposal: almost no proposal satisfies the prior's support and "
                "constraint; check that the constraint can be met and, with many bounded "
                "parameters, use kernels.Truncated()"
            )
        self.spent += tally.simulations - before.simulations
        self.invalid += tally.invalid - before.invalid
        return new, tally

    def simulate_at(self, stream: Any, start: int, z: np.ndarray) -> np.ndarray:
        """The summaries of valid points z, as simulations `start` and onwards of a stream."""
        parts, done = [], 0
        while done < len(z):  # each turn finishes a batch or halves it
            self.poll()
            engine, counter = self.engine, np.array(divmod(start + done, 2**32), np.uint32)
            rows = np.resize(z[done : done + engine.batch_size], (engine.batch_size, z.shape[1]))
            program = engine.program("simulate_at", engine.simulate_at)
            try:
                parts.append(np.asarray(program(stream, counter, rows.astype(self.problem.dtype))))
                done += engine.batch_size
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not self._shrink(error):
                    raise
        summaries = np.concatenate(parts)[: len(z)]
        self.spent += done
        self.invalid += int((~np.isfinite(summaries).all(axis=1)).sum())
        return summaries

    def check_valid(self, tally: Tally, at_least: int = ALL_INVALID) -> None:
        if tally.invalid == tally.simulations >= at_least:
            raise Halt(f"all_invalid: all {tally.invalid:,} simulations {FAILED}")

    def _shrink(self, error: Exception) -> bool:
        """Halve the batch after an out-of-memory error."""
        count = len(self.devices)
        size = self.engine.batch_size // (2 * count) * count
        full = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
        if not full or not size or parallel.spans_processes(self.devices):
            return False
        self.engine = dataclasses.replace(self.engine, batch_size=size)
        warn(f"the device ran out of memory; going on with batch_size={size:,}")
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
            buffers, tally = self.advance(stage(), buffers, target, left)
            draws = to_host(buffers)[1]
            if tally.simulations > total:
                draws = draws.take(draws.simulations <= total)
            self.show(label, tally.simulations / total)
            yield draws, buffers
            emptied = tally._replace(accepted=np.zeros((), np.int32))
            buffers = buffers._replace(tally=parallel.put(self.devices, emptied))
        if exact and total % whole.batch_size:
            self.engine = whole

    def collect(self, stage: Stage, total: int, label: str) -> Draws:
        return Draws.join([draws for draws, _ in self.stream(lambda: stage, total, label)])

    def pilot(self, stage: Stage, count: int) -> Draws:
        """The valid ones among `count` simulations, or among many more if those are too few."""
        before = self.spent, self.invalid
        try:
            draws = self.collect(stage, count, "pilot")
            if len(draws.z) < min(count / 4, 20) + 1:
                draws = self.collect(stage, 10 * count + ALL_INVALID, "pilot")
            if len(draws.z) < 2:
                raise Halt(f"all_invalid: almost every pilot simulation {FAILED}")
        except BaseException:
            self.spent, self.invalid = before  # a resumed run repeats the pilot
            raise
        return draws

    def report_invalid(self) -> None:
        if self.invalid:
            warn(
                f"{self.invalid:,} of {self.spent:,} simulations gave NaN or infinity and were "
                "rejected, as if they had fallen far from the data"
            )


def tally_of(buffers: Buffers) -> Tally:
    return Tally(*map(np.asarray, buffers.tally))


def to_host(buffers: Buffers) -> tuple[Tally, Draws, tuple[np.ndarray, ...]]:
    tally = tally_of(buffers)
    draws = Draws(*(np.asarray(x)[: tally.accepted].copy() for x in buffers.accepted))
    return tally, draws, tuple(np.asarray(x)[: tally.simulations] for x in buffers.seen)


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
