"""Keeping a Python simulator's workers busy: its calls start long before the engine wants them.

How far ahead follows from counts alone, and every call that is started is finished and counted.
So neither the workers nor the clock can change a result, or its number of simulations.
"""

from collections import deque

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc import algorithm
from jaxabc.engine.accepting import Engine
from jaxabc.engine.problem import Problem
from jaxabc.engine.proposal import Proposal
from jaxabc.engine.simulation import key_words
from jaxabc.errors import as_count
from jaxabc.model.targets import Marginalised
from jaxabc.numerics.blocks import heartbeat
from jaxabc.numerics.keys import as_words, counted, ids_of
from jaxabc.runtime.streams import Stream
from jaxabc.types import Array, Points, Theta

BATCH = 4  # the engine's, which only collects
BLOCK = 256  # proposals that are worked out at a time
SURPLUS = 0.02  # of a stream's calls, those that may be started in vain
MAX_AHEAD = 8192


def _upcoming(
    stage: algorithm.Stage, proposal: Proposal | None, start: Array
) -> tuple[jax.Array, Theta, jax.Array]:
    """The keys and parameters of a block of simulations, and which of them are valid."""
    own, numbers = stage.simulation, counted(start, jnp.arange(BLOCK, dtype="uint32"))
    found = algorithm.propose(stage.stream, stage.prior, proposal, numbers, own.impl)
    words = key_words(stage.stream, own.impl, numbers)
    return words, jax.vmap(own.to_theta)(found.z), jnp.isfinite(found.log_prior)


class Feeder:
    def __init__(self, problem: Problem, batch_size: int | None) -> None:
        """The user's `batch_size` says how many calls to keep under way."""
        assert problem.external is not None
        self._simulator, self._problem = problem.external, problem
        self._least_ahead = 2 * BATCH if batch_size is None else as_count("batch_size", batch_size)
        self._started: deque[bytes | None] = deque()  # in order; None for no valid proposal
        self._block: tuple[object, tuple[np.ndarray, ...]] = (None, ())

    def prepare(
        self,
        engine: Engine,
        stage: algorithm.Stage,
        proposal: Proposal | None,
        stream: Stream,
        wanted: float,
        room: float,
    ) -> None:
        """Start calls toward `wanted` acceptances, and wait for the next batch of them."""
        size, done = engine.batch_size, stream.simulations
        ahead = max(stream.least_needed(wanted), SURPLUS * done, self._least_ahead)
        ahead = max(int(min(ahead, room, max(MAX_AHEAD, self._least_ahead))), size)
        while (held := len(self._started)) < ahead:
            block, offset = divmod(done + held, BLOCK)
            name = np.asarray(stage.stream).tobytes(), block
            if self._block[0] != name:
                found = engine.program(_upcoming)(stage, proposal, as_words(block * BLOCK))
                self._block = name, jax.device_get(found)
            rows = slice(offset, offset + ahead - held)
            words, theta, valid = jax.tree.map(lambda x, rows=rows: x[rows], self._block[1])
            ordered = self._problem.prior.ordered(theta)
            self._started += (
                self._simulator.start(words, ordered) if valid.all() else [None] * len(valid)
            )
        names = [name for _, name in zip(range(size), self._started) if name]
        self._simulator.wait(names, heartbeat)

    def start_at(self, stream: Array, start: int, z: Points) -> list[bytes]:
        """Start a call at each of these points, as simulations `start` and onwards of a stream."""
        problem, numbers = self._problem, ids_of(stream, start + np.arange(len(z)))[:, 2:].T
        if not len(z):
            return []
        words = np.asarray(key_words(stream, problem.impl, numbers))
        theta: Theta = problem.prior.particles(z)
        if isinstance(simulator := problem.model.simulator, Marginalised):
            keys = jax.random.wrap_key_data(jax.device_put(words), impl=problem.impl)
            theta = simulator.completed(keys, theta)
        return self._simulator.start(words, theta)

    def collected(self, count: int) -> None:
        for _ in range(count):
            self._started.popleft()

    def drain(self) -> int:
        """Finish the calls that were started in vain, and count them."""
        names = [name for name in self._started if name]
        self._simulator.wait(names, heartbeat)
        self._simulator.forget(names)
        self._started.clear()
        return len(names)
