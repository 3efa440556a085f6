"""`simulate`, which makes a table of prior simulations."""

import math

import numpy as np

from jaxabc.docstrings import with_shared_arguments
from jaxabc.engine.fingerprint import (
    PROBE_ROWS,
    Fingerprint,
    outline,
    probe_of,
)
from jaxabc.engine.problem import Problem, fresh_problem
from jaxabc.errors import as_count
from jaxabc.model import Model
from jaxabc.numerics.keys import Purpose, Seed, as_seed
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.reasons import table_used
from jaxabc.result import Table
from jaxabc.runtime import loop
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.sizing import Work
from jaxabc.runtime.steps import Call, Host, Spent, Step
from jaxabc.runtime.streams import Stream
from jaxabc.samplers.posing import pose
from jaxabc.types import Data, DeviceChoice, Key


def driver_for_stream(
    problem: Problem, devices: DeviceChoice, total: int, kept: int, batch_size: int | None
) -> Driver:
    """For `total` simulations from the prior, of which about `kept` are held."""
    work = Work(min(total, 2**14), total=total, capacity=kept)
    return Driver(problem, devices, work, batch_size, uses_density=False)


class _Simulator(loop.Sampler[Stream, Table]):
    def __init__(self, seed: Seed, driver: Driver, total: int) -> None:
        self.seed, self.driver, self.total = seed, driver, total

    def init(self) -> Stream:
        return Stream()

    def step(self, state: Stream, host: Host) -> Step[Stream] | Call[Stream]:
        host.show("simulating", state.simulations / self.total)
        if state.simulations >= self.total:
            state.check_valid(1)
            return Step(state, self.driver.settle(), end=table_used(self.total))
        nothing = np.zeros(0, self.driver.problem.dtype)
        stage = self.driver.stage(self.seed.stream(Purpose.TABLE), math.inf, nothing, (), None)
        return self.driver.advance(stage, state, host, lambda stream: stream, total=self.total)

    def result(self, state: Stream, spent: Spent, reason: str) -> Table | None:
        if not state.accepted:
            return None
        problem, draws, stream = self.driver.problem, state.draws, self.seed.stream(Purpose.TABLE)
        (z, summaries), head = state.first, draws.take(slice(PROBE_ROWS))
        probe = probe_of(problem, stream, 0, z, summaries, None)
        return Table(
            particles=problem.prior.particles(draws.z),
            summaries=draws.summaries,
            num_simulations=state.simulations,
            _layout=problem.prior.described,
            _trail=problem.trail(draws.ids),
            _origin={
                "prior": outline(problem.layout),
                "fingerprint": Fingerprint(problem.digests, head.z, head.log_prior, [probe]).pack(),
                "kept": problem.gaps.kept if problem.gaps else None,
                "impl": problem.impl,
                "dtype": problem.dtype.name,
                "fields": None if problem.gaps and problem.is_raw else problem.compared.fields,
            },
        )

    def extent(self, state: Stream) -> str:
        return f"{state.simulations:,} simulations"


@with_shared_arguments()
@with_usual_promotion
def simulate(
    key: Key,
    model: Model,
    *,
    num_simulations: int,
    observed: Data = None,
    batch_size: int | None = None,
    devices: DeviceChoice = None,
    progress: bool = True,
) -> Table:
    """Simulate from the prior, and keep every summary.

    With the same key, these are the simulations that `rejection` runs.

    Args:
        num_simulations: How many to run.
        observed: Data with gaps, which each simulation is given before it is summarised.

    Returns:
        A `Table`, for `table=` in `rejection`, `infer` and `train`.

    Raises:
        SamplingError: If all the simulations fail.

    Example:
        >>> table = jaxabc.simulate(0, model, num_simulations=50_000)
        >>> means = [jaxabc.rejection(0, model, x, table=table).particles.mean() for x in (0, 2)]
        >>> np.allclose(means, [0, 1], atol=0.14)
        True
    """
    seed, total = as_seed(key), as_count("num_simulations", num_simulations)
    problem = fresh_problem(model, seed.impl)
    if observed is not None and not problem.is_raw:
        problem = pose(model, seed.impl, observed).problem
    driver = driver_for_stream(problem, devices, total, total, batch_size)
    return loop.run(_Simulator(seed, driver, total), None, max_seconds=None, progress=progress)
