"""The arguments of `infer`."""

from jaxabc.errors import as_count, require
from jaxabc.inference.reading import Reader, Structure
from jaxabc.inference.rounds import Rounds
from jaxabc.model import Model
from jaxabc.numerics.keys import as_seed
from jaxabc.result import Result, Table
from jaxabc.runtime.checkpoint import Checkpoint, coordinates_of
from jaxabc.runtime.driver import Driver
from jaxabc.samplers.posing import pose
from jaxabc.types import Data, DeviceChoice, Key, PathLike

MIN_BUDGET = 500


def budget_of(max_simulations: int | None, table: Table | None) -> int:
    """The number of new simulations."""
    if table is None:
        return as_count(
            "max_simulations", 100_000 if max_simulations is None else max_simulations, MIN_BUDGET
        )
    if isinstance(table, Table) and len(table.summaries) < 100:
        raise ValueError(f"the table has {len(table.summaries)} rows, and at least 100 are needed")
    return as_count("max_simulations", max_simulations or 0, 0)


def infer(
    key: Key,
    model: Model,
    observed: Data,
    *,
    max_simulations: int | None = None,
    structure: Structure = None,
    table: Table | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: DeviceChoice = None,
    checkpoint: PathLike | None = None,
    same_model: bool = False,
    progress: bool = True,
) -> Result:
    """The most accurate posterior that a budget allows, with nothing to tune. Needs optax.

    Each round simulates where the posterior may be, and learns from the model's summary or, without
    one, from the raw data. Held-out simulations choose how, and test the outcome. The model's
    distance is not used. Printing the result shows the choices and the test.

    Args:
        max_simulations: New simulations. Default: 100,000, or none with a `table`. A larger budget
            goes on from a finished checkpoint.
        structure: How to read the data: `"flat"`, `"set"`, `"series"` or `"grid"`, with channels on
            the last axis; one of those for each array; or a `summaries.Neural`. Default: whichever
            predicts held-out simulations best.
        table: Prior simulations, to serve as the first round.

    The other options are those of `pmc`.
    """
    require("optax", "learn")
    seed = as_seed(key)
    level, budget = coordinates_of(checkpoint, "standard"), budget_of(max_simulations, table)
    problem, observed, summary, table = pose(
        model, seed.impl, observed, level, table, simulates=budget > 0
    )
    reader = Reader(problem, structure)
    driver = Driver(
        problem,
        devices=devices,
        progress=progress,
        max_simulations=budget or None,
        max_seconds=max_seconds,
    )
    settings = {
        "sampler": "infer",
        "structure": structure,
        "table": table
        and [table.num_simulations, float(f"{table.summaries.sum(dtype=float):.6g}")],
    }
    saved = Checkpoint(
        checkpoint, driver, seed, (observed, summary), settings, same_model=same_model
    )
    if batch_size is not None:  # rounds are whole batches, and there must be several
        batch_size = min(as_count("batch_size", batch_size), max(budget // 32, 1))
    driver.build_engine(1, batch_size, max(budget // 64, 1), total=budget)
    driver.budget = budget
    return Rounds(seed, summary, driver, saved, reader, table).run()
