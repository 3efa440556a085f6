"""Tables of prior simulations: making them, and checking that one belongs to a model."""

import math

import numpy as np
from scipy.stats import rankdata

from jaxabc.docstrings import with_shared_arguments
from jaxabc.engine.fingerprint import (
    PROBE_ROWS,
    Fingerprint,
    agree_but_for_rounding,
    outline,
    probe_of,
    repeat,
    same_outline,
)
from jaxabc.engine.problem import Problem, fresh_problem, problem_of
from jaxabc.errors import as_count, warn
from jaxabc.model import Model
from jaxabc.model.layout import take
from jaxabc.numerics.keys import BATCH_KEYS, Purpose, Seed, as_seed
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.numerics.rounding import lost_spread
from jaxabc.reasons import table_used
from jaxabc.result import Table
from jaxabc.result.importing import first_log_priors, unlike_prior
from jaxabc.result.loading import check_same_parameters
from jaxabc.runtime import loop
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.sizing import Work
from jaxabc.runtime.steps import Call, Host, Spent, Step
from jaxabc.runtime.streams import Stream
from jaxabc.types import DeviceChoice, Key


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
                "impl": problem.impl,
                "dtype": problem.dtype.name,
                "fields": None if problem.gaps else problem.compared.fields,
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
    batch_size: int | None = None,
    devices: DeviceChoice = None,
    progress: bool = True,
) -> Table:
    """Simulate from the prior, and keep every summary.

    With the same key, these are the simulations that `rejection` runs.

    Args:
        num_simulations: How many to run.

    Returns:
        A `Table`, for `table=` in `rejection`, `infer` and `train`.

    Raises:
        SamplingError: If all the simulations fail.

    Example:
        >>> table = jaxabc.simulate(0, model, num_simulations=50_000)
        >>> [round(jaxabc.rejection(0, model, x, table=table).particles.mean()) for x in (0, 2)]
        [0, 1]
    """
    seed, total = as_seed(key), as_count("num_simulations", num_simulations)
    driver = driver_for_stream(fresh_problem(model, seed.impl), devices, total, total, batch_size)
    return loop.run(_Simulator(seed, driver, total), None, max_seconds=None, progress=progress)


def _fingerprint(problem: Problem, table: Table) -> Fingerprint | None:
    origin = table._origin or {}
    usable = "fingerprint" in origin and same_outline(origin["prior"], problem.layout)
    return Fingerprint.unpack(origin["fingerprint"]) if usable else None


def check_table_prior(problem: Problem, table: Table) -> None:
    """Refuse a table that was made under another prior."""
    check_same_parameters(table._layout, problem.model, "the table")
    stored, changed = _fingerprint(problem, table), False
    if imported := (table._origin or {}).get("imported"):  # it was checked when it came in
        now = first_log_priors(problem.prior, table.particles)
        if np.allclose(imported["log_prior"], now, 1e-3, 1e-3):
            return
        changed = table._weights is not None
    elif stored is not None:
        if not stored.differs(problem, "prior"):
            return
        changed = stored.changed_prior(problem)
    if changed or unlike_prior(problem.prior, table.particles, table.num_simulations):
        raise ValueError("the table was made under another prior; pass the model that made it")


def check_table_summaries(problem: Problem, table: Table, *, simulates: bool) -> None:
    """Refuse a table that another simulator seems to have made, unless the user vouches for it."""
    if table.summaries.shape[1] != problem.num_summaries:
        raise ValueError(
            f"the table has {table.summaries.shape[1]} summaries, but the model has "
            f"{problem.num_summaries}; pass the model that made it"
        )
    if lost := lost_spread("the table's summaries", table.summaries, problem.dtype):
        warn(lost)
    origin, stored = table._origin or {}, _fingerprint(problem, table)
    is_costly = "imported" in origin and problem.cost.has_callback
    if not simulates or is_costly or origin.get("vouched"):
        return
    if stored is None or origin["dtype"] != problem.dtype.name or origin["impl"] in BATCH_KEYS:
        changed = _unlike_simulator(problem, table)
    else:
        changed = bool(stored.changed_code(problem_of(problem.model, origin["impl"])))
    if changed:
        raise ValueError(
            "the model's simulator or summary does not reproduce the table; pass the model that "
            "made it, or simulate again. If it only rounds or draws differently here, vouch for "
            "the table with table.vouched()"
        )


def _unlike_simulator(problem: Problem, table: Table) -> bool:
    """Simulate twice more at some rows. For the same simulator, the three are exchangeable."""
    seed, count = as_seed(0), min(len(table.summaries), 64 if problem.cost.has_callback else 1024)
    z = problem.prior.points(take(table.particles, np.arange(count)), seed.generator())
    again = (repeat(problem, seed.stream(Purpose.PILOT, i), 0, z) for i in (1, 2))
    three = np.stack([table.summaries[:count], *again])
    three = three[:, np.isfinite(three).all(axis=(0, 2)), :256]
    if not three.size or agree_but_for_rounding(three[0], three[1]):
        return not three.size
    old, first, second = rankdata(three.reshape(-1, three.shape[2]), axis=0).reshape(three.shape)
    shift = 2 * old - first - second
    spread = abs(old - first) + abs(old - second) - 2 * abs(first - second)
    changes = np.hstack([shift, spread, spread.sum(axis=1, keepdims=True)])
    return bool((abs(changes.sum(axis=0)) > 5.5 * np.linalg.norm(changes, axis=0)).any())
