"""Simulators that make one data set a call, outside JAX."""

import concurrent.futures
import contextlib
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.errors import PADDING, as_choice, as_positive
from jaxabc.model.callback import OnHost, examples_of, reported, to_dtype
from jaxabc.model.definition import Simulator
from jaxabc.model.workers import Borrowed, Call, Function, Outcome, Processes, WorkerLost
from jaxabc.types import Array, Data, Theta

POLL_SECONDS = 0.1
REPEATS = 2  # in one wait, of a call that the user's executor mislaid


def python_simulator(
    function: Function,
    *,
    like: Data,
    executor: Executor | None = None,
    timeout: float | None = None,
    on_error: str = "raise",
) -> Simulator:
    """Wrap any Python function as a simulator for `Model`. Its calls run in parallel.

    Args:
        function: `function(rng, theta)` gets a seeded NumPy `Generator` and one parameter set, and
            returns one data set.
        like: One data set, such as the observed one, to give the output's shapes and dtypes.
        executor: Any `concurrent.futures` executor. Default: a process for each core.
        timeout: Seconds that one call may take.
        on_error: For an exception, a dead worker or a timeout: `"raise"` it with its theta, or
            `"reject"` that simulation as invalid. With `"reject"`, integer data become floats.

    Returns:
        A simulator for `Model`.

    Example:
        >>> wrapped = jaxabc.python_simulator(lambda rng, theta: rng.normal(theta), like=0.0)
        >>> jaxabc.simulate(0, jaxabc.Model(dist.Normal(0, 1), wrapped), num_simulations=20)
        Table of 20 simulations: parameters theta; 1 summaries
    """
    if not callable(function):
        raise TypeError(f"python_simulator needs a function (rng, theta), not {function!r}")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    if executor is not None and hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    limit = None if timeout is None else as_positive("timeout", timeout)
    rejects = as_choice("on_error", on_error, "raise", "reject") == "reject"
    return External(function, like, executor, limit, rejects)


class External(OnHost):
    """A Python simulator as a JAX callback, which collects calls that a driver started ahead."""

    def __init__(
        self,
        function: Function,
        like: Data,
        executor: Executor | None,
        timeout: float | None,
        rejects: bool,
    ) -> None:
        self._function, self._executor, self._timeout = function, executor, timeout
        self.rejects = rejects
        super().__init__(like, floats=rejects)
        self._pool: Borrowed | Processes | None = None
        self._calls: dict[bytes, tuple[Call, Future[Outcome]]] = {}  # by name

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_pool": None, "_calls": {}}

    def here(self, words: np.ndarray, theta: Theta, function: Function | None = None) -> list[Data]:
        """Its own function or another, called in this process as a worker would call it."""
        rngs = (np.random.default_rng(row) for row in words.tolist())
        return [(function or self._function)(rng, _row(theta, i)) for i, rng in enumerate(rngs)]

    def failed(self, data: Data) -> jax.Array:
        """Whether a call was rejected, which a summary that skips NaN would hide."""
        return self.rejects & jnp.array([jnp.isnan(x).all() for x in jax.tree.leaves(data)]).all()

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        """A run gets new workers, which see the function's globals as they are now."""
        self._close()
        try:
            yield
        finally:
            self._close()

    def _close(self) -> None:
        calls, pool, self._calls, self._pool = self._calls, self._pool, {}, None
        for _, future in calls.values():
            future.cancel()
        if pool:
            pool.close()

    def start(self, words: np.ndarray, theta: Theta) -> list[bytes]:
        """Begin a run's calls ahead of need. Their keys are distinct, and so serve as names."""
        return self._submit([row.tobytes() for row in words], words, theta)

    def _submit(self, names: list[bytes], words: np.ndarray, theta: Theta) -> list[bytes]:
        if self._pool is None:
            given = self._function, self._timeout
            self._pool = Borrowed(*given, self._executor) if self._executor else Processes(*given)
        for index, name in enumerate(names):
            if name not in self._calls:
                call = words[index].tolist(), _row(theta, index)
                self._calls[name] = call, self._pool.submit(call)
        return names

    def wait(self, names: Sequence[bytes], poll: Callable[[], None]) -> None:
        """Until these calls have ended. `poll` is the way out."""
        for name in names:
            call, future = self._calls[name]
            _await(future, poll)
            for _ in range(REPEATS):
                if not (isinstance(self._pool, Borrowed) and _mislaid(future)):
                    break
                future = self._pool.submit(call)
                self._calls[name] = call, future
                _await(future, poll)

    def forget(self, names: Sequence[bytes]) -> None:
        for name in names:
            self._calls.pop(name, None)

    def collect(
        self, specs: Sequence[jax.ShapeDtypeStruct], words: np.ndarray, theta: Theta
    ) -> list[np.ndarray]:
        batch, size = words.shape[:-1], math.prod(words.shape[:-1])
        rows = jax.tree.map(lambda x: np.asarray(x).reshape(size, *x.shape[len(batch) :]), theta)
        words = np.asarray(words).reshape(size, -1)
        # Calls that no run has started may share a key, as for common random numbers.
        keys = (row.tobytes() for row in words)
        names = [key if key in self._calls else uuid.uuid4().bytes for key in keys]
        self._submit(names, words, rows)
        try:
            with reported():
                self.wait(names, lambda: None)
                outputs = [self._output(specs, *self._calls[name]) for name in names]
                stacks = (to_dtype(np.stack(x), s.dtype) for x, s in zip(zip(*outputs), specs))
                return [x.reshape(batch + s.shape) for x, s in zip(stacks, specs)]
        finally:
            self.forget(names)

    def _output(
        self, specs: Sequence[jax.ShapeDtypeStruct], call: Call, future: Future[Outcome]
    ) -> list[np.ndarray]:
        theta = call[1]
        try:
            try:
                data, failure = future.result()
            except Exception as error:
                if not _killed_its_workers(error):
                    raise
                data, failure = None, WorkerLost(f"the worker died in the simulator: {error}")
            if failure is None:
                leaves = examples_of(self._like)[1].flatten_up_to(data)
                return [_shaped(x, spec) for x, spec in zip(leaves, specs)]
            if self.rejects:
                return [np.full(spec.shape, np.nan, spec.dtype) for spec in specs]
            failure.add_note('With on_error="reject" this would count as an invalid simulation.')
            raise failure
        except Exception as error:
            error.add_note(f"The simulator was called with theta = {_shown(theta)}.")
            vars(error)["theta"] = theta
            raise


def _await(future: Future[Outcome], poll: Callable[[], None]) -> None:
    while not future.done():
        with contextlib.suppress(Exception, concurrent.futures.CancelledError):
            future.exception(POLL_SECONDS)
        poll()


def _killed_its_workers(error: BaseException) -> bool:
    """Dask says so once it has given up on a task."""
    return type(error).__name__ == "KilledWorker"


def _mislaid(future: Future[Outcome]) -> bool:
    """Whether the executor failed this call, but may work again.

    The simulator's own errors arrive as results. Dask's executor raises a ValueError if a worker
    dies between finishing a call and handing it over.
    """
    error = None if future.cancelled() else future.exception()
    return not (error is None or isinstance(error, BrokenExecutor) or _killed_its_workers(error))


def _row(theta: Theta, index: int) -> Theta:
    def value(column: Array) -> Array:
        own = np.array(column[index])
        return (own.astype(float) if own.dtype.kind == "f" else own)[()]

    return {k: value(v) for k, v in theta.items()} if isinstance(theta, dict) else value(theta)  # type: ignore[arg-type]


def _shown(theta: Theta) -> object:
    return jax.tree.map(lambda x: x.tolist(), theta)


def _shaped(output: object, spec: jax.ShapeDtypeStruct) -> np.ndarray:
    array = np.asarray(output)
    if output is None or array.squeeze().shape != tuple(n for n in spec.shape if n != 1):
        found = "None" if output is None else f"shape {array.shape}"
        raise ValueError(
            f"the simulator returned {found}, but `like` has shape {spec.shape}. If its length "
            f"varies: {PADDING}"
        )
    if array.dtype.kind == spec.dtype.kind == "f":  # rounded later, with the rest of its batch
        return array.reshape(spec.shape)
    return to_dtype(array.reshape(1, *spec.shape), spec.dtype)[0]


def external_of(simulator: object) -> External | None:
    """The `External` that a simulator is, or that one of the package's wrappers holds; or None."""
    inner = getattr(simulator, "external", simulator)
    return inner if isinstance(inner, External) else None
