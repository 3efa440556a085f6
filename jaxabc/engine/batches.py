"""Spending a large batch size with care.

The batch size is a ceiling. Below it lies a ladder of smaller sizes, each compiled only if it is
used, and every stretch of work takes the largest that it can expect to need whole.
"""

import math
from typing import NamedTuple

from jaxabc.engine.core import Engine, Tally

STEP = 8
SMALL = 8192  # lanes a device, below which a batch's surplus matters only beside a budget


def ladder(size: int, num_devices: int, grain: float) -> list[int]:
    sizes = [size]
    while sizes[-1] > min(SMALL * num_devices, grain):
        if not (lower := sizes[-1] // (STEP * num_devices) * num_devices):
            break
        sizes.append(lower)
    return sizes


class Stretch(NamedTuple):
    """Planned from counts alone, so that the clock cannot change which batches are run."""

    size: int
    end: float  # the stream's count of simulations at which to plan again


def least_needed(tally: Tally, target: float) -> float:
    """The further simulations that `target` acceptances take, at a hopeful guess of the rate."""
    accepted = int(tally.accepted)
    rate = (accepted + 3 * math.sqrt(accepted) + 9) / max(tally.simulations, 1)
    return (target - accepted) / min(rate, 1)


def plan(sizes: list[int], tally: Tally, target: float, limit: float) -> Stretch:
    """Plan batches that reach `target` acceptances, within `limit` more simulations."""
    if len(sizes) == 1:
        return Stretch(sizes[0], math.inf)
    need = min(least_needed(tally, target), limit)
    size = next((size for size in sizes if size <= need), sizes[-1])
    return Stretch(size, tally.simulations + size * max(need // size, 1))


class Planner:
    """The stretch under way. Its smallest batch is no larger than `grain`."""

    def __init__(self, grain: float) -> None:
        self._grain = grain
        self._stretch: Stretch | None = None

    def ladder(self, engine: Engine) -> list[int]:
        if engine.form.has_callback:  # its draws depend on the batch
            return [engine.batch_size]
        return ladder(engine.batch_size, len(engine.devices), self._grain)

    def stretch(self, engine: Engine, tally: Tally, target: float, limit: float) -> Stretch:
        if self._stretch is None or tally.simulations >= self._stretch.end:
            self._stretch = plan(self.ladder(engine), tally, target, limit)
        return self._stretch

    def forget(self) -> None:
        self._stretch = None
