"""When a model can be filtered, and how large its filters must be."""

from typing import NamedTuple

import jax
import numpy as np

from jaxabc.engine import devices as parallel
from jaxabc.engine.devices import Devices
from jaxabc.engine.problem import Problem, fresh_problem
from jaxabc.model import Model
from jaxabc.model.markov import Markov
from jaxabc.model.noise import is_possible
from jaxabc.model.observed import padded
from jaxabc.numerics.keys import as_seed
from jaxabc.numerics.memory import device_memory
from jaxabc.numerics.platforms import tuning
from jaxabc.numerics.rows import power_of_two
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.sizing import Work
from jaxabc.samplers.datasets import predictive_pairs
from jaxabc.types import Array, Data, DeviceChoice

FIRST_STATES, MAX_STATES = 64, 2**14
MAX_GROWTH = 8  # at one time, since the noise of a filter that is far too small says little
PAIRS = 40  # of filters at equal parameters, which give their variance to about a third
CPU_STATES = 2**13  # of all the filters in a batch, which then stay in the cache
MOST_LOST = 0.2  # of the filters near the posterior
TRIALS = 64  # simulations that show whether values are whole numbers


class _Variances(NamedTuple):
    aim: float
    most: float
    hopeless: float


# Of a log likelihood. The cost of an effective draw is least at 1 (Tran et al. 2013), and hardly
# higher at a half, where the weights have much lighter tails.
NOISE = _Variances(aim=0.7, most=1.3, hopeless=6.0)


def is_lost(scores: Array) -> np.ndarray:
    """Which of the filters with these scores lost all their particles."""
    return ~is_possible(np.asarray(scores)[:, 0])


class Noise(NamedTuple):
    """What pairs of filters have shown."""

    variance: float
    lost: float  # the share that lost all their particles
    row: int  # the one that most of them found hardest

    @staticmethod
    def of(scores: np.ndarray) -> "Noise | None":
        if not len(scores):
            return None
        logs, lost = scores[:, 0].reshape(-1, 2), is_lost(scores)
        gaps = abs(np.diff(logs[~lost.reshape(-1, 2).any(axis=1)]))
        # The median of such gaps is 0.954 SDs, and a few filters that nearly died do not move it.
        variance = float(np.median(gaps) / 0.954) ** 2 if len(gaps) else np.inf
        rows = scores[lost if lost.mean() > MOST_LOST else slice(None), 1].astype(int)
        return Noise(variance, float(lost.mean()), int(np.bincount(rows).argmax()))

    def at(self, power: float) -> float:
        """The variance of that power of the estimate. Frequent losses count as too much."""
        return max(power**2 * self.variance, NOISE.most * self.lost / MOST_LOST)

    def enough(self, size: int, power: float) -> int:
        """The states for that power, if these filters had `size`."""
        factor = np.clip(self.at(power) / NOISE.aim, 2, MAX_GROWTH)
        return min(size * 2 ** round(np.log2(factor)), MAX_STATES)

    @property
    def doubt(self) -> str:
        if self.lost > MOST_LOST:
            return lost_at(self.row, self.lost)
        return (
            f"even with {MAX_STATES:,} states, the filter's log likelihood varies by "
            f"{self.variance**0.5:.2g}, most of all at row {self.row} of the data; {_REMEDY}"
        )


_REMEDY = (
    "check that row or mark it as NaN, give observe a distribution with wider tails, or give step "
    "more noise"
)


def lost_at(row: int, share: float = 1.0) -> str:
    return (
        f"{'nearly all' if share > 0.95 else f'{share:.0%}'} of the filters lose all their "
        f"particles, even with {MAX_STATES:,} states, most of all at row {row} of the data; "
        + _REMEDY
    )


def is_filtered(model: Model, impl: str, observed: Data) -> bool:
    """Whether `pmc` filters the model, if it is given no tolerance."""
    is_raw = isinstance(model, Model) and not (model.summary or model.distance)
    return is_raw and can_filter(model, impl, observed)


def can_filter(model: Model, impl: str, observed: Data) -> bool:
    """Whether each part of a row has a density, or is a whole number that can be matched."""
    if not isinstance(markov := getattr(model, "simulator", None), Markov) or model.noise:
        return False
    problem = fresh_problem(model, impl)
    bare = [i for i, law in enumerate(markov._laws(problem.prior.theta_shape)) if law is None]

    def is_whole(data: Data) -> bool:
        parts = [np.nan_to_num(np.asarray(jax.tree.leaves(data)[i], float)) for i in bare]
        return all(np.array_equal(x, np.round(x)) for x in parts)

    # Real values that were rounded when they were recorded would never be matched.
    return not bare or (
        is_whole(problem.read(padded(observed, problem.data_shape, markov.length)[0])[0])
        and is_whole(predictive_pairs(as_seed(0), model, None, TRIALS)[1])
    )


def lanes_for(numbers: int, devices: Devices, size: int, count: int) -> int:
    """How many of `count` filters of that size to run at once, if each holds so many numbers."""
    lanes = CPU_STATES // size if tuning(devices[0]).is_cpu else count
    lanes = min(
        lanes, power_of_two(count / len(devices)), device_memory(devices[0]) // (64 * numbers)
    )
    return max(lanes, 1) * len(devices)


def driver_for(
    problem: Problem,
    devices: DeviceChoice,
    size: int,
    count: int,
    budget: float = np.inf,
    lanes: int | None = None,
) -> Driver:
    if lanes is None:
        lanes = lanes_for(problem.cost.memory, parallel.choose(devices, False), size, count)
    driver = Driver(problem, devices, Work(count), lanes)
    driver.budget = budget
    return driver
