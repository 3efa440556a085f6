"""Calls of a Python function, spread over processes of our own or over the user's executor."""

from __future__ import annotations  # evaluated, they would make a worker import JAX

import contextlib
import math
import os
import queue
import random
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import TYPE_CHECKING, Any, TypeAlias

import cloudpickle
import numpy as np
import psutil

from jaxabc.errors import require
from jaxabc.types import Data, Theta

if TYPE_CHECKING:
    import loky

Function: TypeAlias = Callable[[np.random.Generator, Any], Data]
Call: TypeAlias = tuple[list[int], Theta]  # the generator's seed, and the parameters
Outcome: TypeAlias = tuple[Data, BaseException | None]
_Job: TypeAlias = tuple[Call, Future[Outcome]]

IDLE_SECONDS = 5.0  # after which a worker outside any run ends
GROUP_SECONDS = 0.01  # quick calls travel together, up to about this much work
START_SECONDS = 600.0
LEAK_BYTES = 2**30  # a worker is replaced once it has grown by this much, and has doubled
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class WorkerLost(RuntimeError):
    """The process that ran a simulation died."""


def _guarded(function: Function, timeout: float | None) -> Callable[[Call], Outcome]:
    """A closure is pickled whole, so a worker need not import this package, or JAX."""
    parent = os.getpid()

    def attempt(call: Call) -> Outcome:
        try:
            return function(np.random.default_rng(call[0]), call[1]), None
        except (Exception, SystemExit) as caught:
            error = caught if isinstance(caught, Exception) else RuntimeError(repr(caught))
            try:
                cloudpickle.loads(cloudpickle.dumps(error))
            except Exception:
                error = RuntimeError(repr(caught))
            if os.getpid() != parent:
                error.add_note("".join(traceback.format_tb(caught.__traceback__)).rstrip())
            return None, error

    def run(call: Call) -> Outcome:
        if os.getpid() != parent and threading.current_thread() is threading.main_thread():
            # Older code draws from the global generators, which forked workers would all share.
            np.random.seed([*call[0], 1])
            random.seed(str(call[0]))
        if timeout is None:
            return attempt(call)
        box: list[Outcome] = []
        thread = threading.Thread(target=lambda: box.append(attempt(call)), daemon=True)
        thread.start()
        thread.join(timeout)
        return box[0] if box else (None, TimeoutError(f"the simulator took over {timeout:g} s"))

    return run


class _Portable:
    """Gets a closure through the plain pickle that most executors use."""

    def __init__(self, function: Callable[[Call], Outcome]) -> None:
        self._function, self._bytes = function, b""

    def __call__(self, call: Call) -> Outcome:
        return self._function(call)

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        self._bytes = self._bytes or cloudpickle.dumps(self._function)
        return cloudpickle.loads, (self._bytes,)


class Borrowed:
    """The user's executor, which stays open. A call past its timeout is abandoned, not killed."""

    def __init__(self, function: Function, timeout: float | None, executor: Executor) -> None:
        self._task, self._executor = _Portable(_guarded(function, timeout)), executor

    def submit(self, call: Call) -> Future[Outcome]:
        try:
            return self._executor.submit(self._task, call)
        except BrokenExecutor as error:  # reported in its turn, after the calls that finished
            failed: Future[Outcome] = Future()
            failed.set_exception(error)
            return failed

    def close(self) -> None:
        """Nothing here is ours to end."""


def _installer() -> Callable[[bytes], None]:
    """What a new worker runs first. A closure, like `_guarded`."""

    def leave(*_: object) -> None:
        for child in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                child.kill()
        os._exit(1)

    def outlive_no(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        leave()

    def install(payload: bytes) -> None:
        threading.Thread(target=outlive_no, args=[os.getppid()], daemon=True).start()
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
        signal.signal(signal.SIGTERM, leave)
        # loky would take a simulator's data for a leak, and start a worker that loads them again.
        vars(sys.modules["loky.process_executor"])["_MAX_MEMORY_LEAK_SIZE"] = math.inf
        vars(sys.modules["__main__"])["_jaxabc_task"] = cloudpickle.loads(payload)

    return install


class Processes:
    """A process for each core, each with a thread here: a death or a timeout has one cause."""

    def __init__(self, function: Function, timeout: float | None) -> None:
        try:
            self._payload = cloudpickle.dumps(_guarded(function, None))
        except Exception as error:
            raise TypeError(
                f"the simulator cannot be sent to other processes ({error}); create what cannot be "
                "pickled inside it, or pass executor=concurrent.futures.ThreadPoolExecutor()"
            ) from error
        self._loky = require("loky")  # only here, since stock GPU images lack it
        self._timeout, self._size = timeout, self._loky.cpu_count()
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._lock, self._closed = threading.Lock(), False
        self._workers: dict[threading.Thread, loky.ProcessPoolExecutor | None] = {}

    def submit(self, call: Call) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        with self._lock:
            self._jobs.put((call, future))
            if len(self._workers) < self._size:
                thread = threading.Thread(target=self._serve, daemon=True, name="jaxabc worker")
                self._workers[thread] = None
                thread.start()
        return future

    def close(self) -> None:
        """Kill the workers, with any programs that they started."""
        with self._lock:
            self._closed, threads = True, list(self._workers)
        for thread in threads:
            self._jobs.put(None)
            self._kill(thread)
        for thread in threads:
            thread.join(IDLE_SECONDS)

    def _kill(self, thread: threading.Thread) -> None:
        with self._lock:
            if worker := self._workers.get(thread):
                self._workers[thread] = None
        if worker:
            worker.shutdown(kill_workers=True)

    def _worker(self) -> loky.ProcessPoolExecutor:
        with self._lock:
            if self._closed:
                raise RuntimeError("the run has ended")
            if worker := self._workers[threading.current_thread()]:
                return worker
            limits = {name: "1" for name in _THREADS if name not in os.environ}
            worker = self._loky.ProcessPoolExecutor(1, env=limits)
            self._workers[threading.current_thread()] = worker
            started = worker.submit(_installer(), self._payload)
        started.result(START_SECONDS)
        return worker

    def _serve(self) -> None:
        me, group = threading.current_thread(), 1
        while not self._closed:
            try:
                jobs = [self._jobs.get(timeout=IDLE_SECONDS)]
            except queue.Empty:
                with self._lock:
                    if not self._jobs.empty():
                        continue
                    worker = self._workers.pop(me)
                if worker:
                    worker.shutdown(kill_workers=True)
                return
            with contextlib.suppress(queue.Empty):
                for _ in range(min(group - 1, self._jobs.qsize() // self._size)):
                    jobs.append(self._jobs.get_nowait())
            live = [job for job in jobs if job and job[1].set_running_or_notify_cancel()]
            started = time.monotonic()
            try:
                for (_, future), outcome in zip(live, self._run([call for call, _ in live])):
                    future.set_result(outcome)
            except BaseException as error:  # no worker can start, or its output cannot travel
                self._kill(me)
                for _, future in live:
                    future.set_exception(error)
            each = (time.monotonic() - started + 1e-6) / max(len(live), 1)
            group = (
                1 if self._timeout else int(np.clip(GROUP_SECONDS / each, 1, min(2 * group, 256)))
            )

    def _run(self, calls: Sequence[Call]) -> list[Outcome]:
        limit = LEAK_BYTES

        def work(calls: Sequence[Call]) -> tuple[list[Outcome], bool] | None:
            """Also whether it leaks. None from a worker that loky has put in the place of ours."""
            if "_jaxabc_task" not in (names := vars(sys.modules["__main__"])):
                return None
            outcomes = list(map(names["_jaxabc_task"], calls))
            size = psutil.Process().memory_info().rss
            first = names.setdefault("_jaxabc_size", size)
            return outcomes, size > first + max(first, limit)

        if not calls:
            return []
        error: BaseException = WorkerLost("the worker was replaced before it could simulate")
        for _ in range(2):
            worker = self._worker()
            try:
                found = worker.submit(work, calls).result(self._timeout)
            except TimeoutError:
                error = TimeoutError(f"the simulator took over {self._timeout:g} s, and was killed")
                break
            except self._loky.process_executor.TerminatedWorkerError:
                error = WorkerLost(
                    "the worker died in the simulator: it crashed, or ran out of memory"
                )
                break
            if found is None or found[1]:
                self._kill(threading.current_thread())
            if found is not None:
                return found[0]
        self._kill(threading.current_thread())
        return [(None, error)] if len(calls) == 1 else [self._run([call])[0] for call in calls]
