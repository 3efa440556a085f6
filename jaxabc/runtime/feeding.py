"""Keeping a Python simulator's workers busy: its calls start long before the engine wants them.

How far ahead follows from counts alone, and every call that is started is finished and counted.
So neither the workers nor the clock can change a result, or its number of simulations.
"""

import functools
from collections import deque
from collections.abc import Callable

import jax
import numpy as np

from jaxabc.engine.batches import least_needed
from jaxabc.engine.core import Engine, Stage, Tally
from jaxabc.errors import as_count
from jaxabc.model.external import External
from jaxabc.model.priors import Prior

BATCH = 4  # the engine's, which only collects
BLOCK = 256  # proposals that are worked out at a time
SURPLUS = 0.02  # of a stream's calls, those that may be started in vain
MAX_AHEAD = 8192


class Feeder:
    def __init__(self, simulator: External, prior: Prior, poll: Callable[[], None]) -> None:
        self._simulator, self._prior, self._poll = simulator, prior, poll
        self._least_ahead = 2 * BATCH
        self._started: deque[bytes | None] = deque()  # in order; None for no valid proposal
        self._block: tuple[object, tuple[np.ndarray, ...]] = (None, ())

    def keep_ahead(self, batch_size: int | None) -> None:
        if batch_size is not None:
            self._least_ahead = as_count("batch_size", batch_size)

    def prepare(
        self, engine: Engine, stage: Stage, tally: Tally, wanted: float, room: float
    ) -> None:
        """Start calls toward `wanted` acceptances, and wait for the next batch of them."""
        size, done = engine.batch_size, tally.simulations
        ahead = max(least_needed(tally, wanted), SURPLUS * done, self._least_ahead)
        ahead = max(int(min(ahead, room, max(MAX_AHEAD, self._least_ahead))), size)
        while (held := len(self._started)) < ahead:
            block, offset = divmod(done + held, BLOCK)
            name = np.asarray(stage.stream).tobytes(), block
            if self._block[0] != name:
                counter = np.array(divmod(block * BLOCK, 2**32), np.uint32)
                program = engine.program(
                    ("upcoming", engine.rounds), functools.partial(engine.upcoming, count=BLOCK)
                )
                self._block = name, jax.device_get(program(stage, counter))
            rows = slice(offset, offset + ahead - held)
            words, theta, valid = jax.tree.map(lambda x, rows=rows: x[rows], self._block[1])
            ordered = self._prior.ordered(theta)
            self._started += (
                self._simulator.start(words, ordered) if valid.all() else [None] * len(valid)
            )
        self._simulator.wait(
            [name for _, name in zip(range(size), self._started) if name], self._poll
        )

    def collected(self, count: int) -> None:
        for _ in range(count):
            self._started.popleft()

    def drain(self) -> int:
        """Finish the calls that were started in vain, and count them."""
        names = [name for name in self._started if name]
        self._simulator.wait(names, self._poll)
        self._simulator.forget(names)
        self._started.clear()
        return len(names)
