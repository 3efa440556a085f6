"""The arguments of `infer` and `train`."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxabc.docstrings import with_shared_arguments
from jaxabc.engine.problem import Problem, problem_of
from jaxabc.errors import as_count, require
from jaxabc.inference import settings, simulations
from jaxabc.inference.amortised import Amortised
from jaxabc.inference.architecture import Selector, StructureChoice
from jaxabc.inference.estimator import Estimator
from jaxabc.inference.masking import Masking
from jaxabc.inference.rounds import Rounds
from jaxabc.learning.density import Density
from jaxabc.model import Model
from jaxabc.model.charts import Coordinates
from jaxabc.model.targets import narrowed
from jaxabc.numerics.keys import as_seed
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.numerics.platforms import default_device
from jaxabc.result import Result, Table
from jaxabc.runtime import loop
from jaxabc.runtime.checkpoint import Checkpoint, choices_of, coordinates_of
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.sizing import Work
from jaxabc.samplers.matching import digest
from jaxabc.samplers.posing import for_table, pose
from jaxabc.types import Data, DeviceChoice, Key, PathLike


@with_shared_arguments()
@with_usual_promotion
def infer(
    key: Key,
    model: Model,
    observed: Data,
    *,
    max_simulations: int | None = None,
    structure: StructureChoice = None,
    density: Density | None = None,
    table: Table | None = None,
    targets: Sequence[str] | None = None,
    robust: bool = False,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: DeviceChoice = None,
    checkpoint: PathLike | None = None,
    same_model: bool = False,
    progress: bool = True,
) -> Result:
    """Learn the posterior for one data set, within a budget of simulations. Needs optax.

    Each round simulates where the posterior may be, and learns both the likelihood, row by row,
    and the posterior given a learned summary. Held-out simulations choose the answer, and test it.
    The model's distance is not used. Printing the result shows the choices and the test.

    Args:
        model: The prior and the simulator. Without a summary, the raw data are read.
        max_simulations: New simulations. Default: 100,000, or none with a `table`. A larger budget
            goes on from a finished checkpoint.
        structure: How to read the data: `"flat"`, `"set"`, `"series"` or `"grid"`, with channels on
            the last axis; one of those for each array; or a `summaries.Neural`. Default: what the
            shapes and the first simulations show.
        density: Your own conditional density, with `init(key, size, context_size)`,
            `log_prob(params, theta, context)` and `sample(params, key, size, context)`. Default: a
            mixture density network.
        table: Prior simulations, to serve as the first round.
        targets: The names of the parameters to learn. The others are integrated out, but for any
            that a target's prior or the constraint depends on.
        robust: Allow that a few values, or summaries, do not come from the model. The result's
            `info["outliers"]` says which seem not to.

    Returns:
        A `Result`, with a generation for each fit. It warns if it fails its own test.

    Raises:
        SamplingError: If it ends before its first round is complete.

    Example:
        >>> result = jaxabc.infer(0, model, 2.0, max_simulations=1000)
        >>> abs(result.summary()["theta"]["mean"] - 1) < 0.18  # a quarter of its SD
        True

    References:
        Papamakarios and Murray (2016). Fast ε-free inference of simulation models with Bayesian
        conditional density estimation. NeurIPS.

        Boelts, Lueckmann, Gao and Macke (2022). Flexible and efficient simulation-based inference
        for models of decision-making. eLife 11.

        Deistler, Gonçalves and Macke (2022). Truncated proposals for scalable and hassle-free
        simulation-based inference. NeurIPS.
    """
    require("optax", "learn")
    seed, choices = as_seed(key), choices_of(checkpoint)
    level, budget = coordinates_of(choices, "standard"), _budget(max_simulations, table)
    problem, observed, summary, table = pose(
        model, seed.impl, observed, level, table, simulates=budget > 0
    )
    problem, table = _narrowed(problem, table, targets, level)
    driver = Driver(problem, devices, *_work(budget, batch_size, in_rounds=True))
    selector = Selector(problem, structure, density, _total(budget, table), robust)
    run = _identity("infer", structure, density, table, robust)
    saved = Checkpoint.at(checkpoint, driver, seed, (observed, summary), run, choices, same_model)
    with jax.default_device(_home(driver)):
        sampler = Rounds(seed, summary, driver, selector, table, budget)
        return loop.run(sampler, saved, max_seconds=max_seconds, progress=progress)


@with_shared_arguments(like=infer)
@with_usual_promotion
def train(
    key: Key,
    model: Model,
    *,
    max_simulations: int | None = None,
    table: Table | None = None,
    sizes: tuple[int, int] | None = None,
    missing: float = 0.0,
    structure: StructureChoice = None,
    density: Density | None = None,
    targets: Sequence[str] | None = None,
    robust: bool = False,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: DeviceChoice = None,
    checkpoint: PathLike | None = None,
    same_model: bool = False,
    progress: bool = True,
) -> Estimator:
    """Learn the posterior for all data sets at once, from prior simulations. Needs optax.

    For a single data set `infer` is more accurate, since it spends its budget near that one.

    Args:
        model: The prior and the simulator. Without a summary, the raw data are read.
        table: Prior simulations to learn from, before any new ones.
        sizes: `(shortest, longest)`: learn for any length of the data's leading axis in that range.
            The simulator makes the longest, and a shorter data set is taken to be its start.
        missing: Learn for data with up to this share of each column missing at random, as NaN.

    Returns:
        An `Estimator`.

    Raises:
        SamplingError: If it ends before a first estimator is complete.

    Example:
        >>> estimator = jaxabc.train(0, model, max_simulations=2000)
        >>> [abs(estimator(0, x).summary()["theta"]["mean"] - x / 2) < 0.18 for x in (0.0, 2.0)]
        [True, True]

    References:
        Papamakarios and Murray (2016). Fast ε-free inference of simulation models with Bayesian
        conditional density estimation. NeurIPS.

        Radev, Mertens, Voss, Ardizzone and Köthe (2020). BayesFlow: learning complex stochastic
        models with invertible neural networks. IEEE TNNLS.
    """
    require("optax", "learn")
    seed, budget = as_seed(key), _budget(max_simulations, table)
    model, table = for_table(model, seed.impl, table, None, simulates=budget > 0)
    problem, table = _narrowed(problem_of(model, seed.impl), table, targets, "flat")
    if mixed := [site.name for site in problem.prior.described.sites if site.kind == "mixed"]:
        raise ValueError(
            f"the prior of {mixed[0]!r} has a point mass, which a learned density lacks; write it "
            "as a Bernoulli switch times a real parameter, or use infer"
        )
    masking = Masking.of(problem, sizes, missing)
    work = _work(budget, batch_size, in_rounds=False)
    driver = Driver(problem, devices, *work, uses_density=False)
    longest = masking.longest if masking else None
    selector = Selector(problem, structure, density, _total(budget, table), robust, longest)
    run = _identity("train", structure, density, table, robust)
    run.update(sizes=masking and masking.sizes, missing=float(missing))
    blank = np.zeros(problem.num_summaries, problem.dtype)  # in place of observed data
    saved = Checkpoint.at(checkpoint, driver, seed, (blank, blank), run, {}, same_model)
    with jax.default_device(_home(driver)):
        sampler = Amortised(seed, driver, selector, table, masking, budget)
        trained = loop.run(sampler, saved, max_seconds=max_seconds, progress=progress)
        return Estimator(trained, problem.model)


def _budget(max_simulations: int | None, table: Table | None) -> int:
    """The number of new simulations."""
    if table is None:
        given = settings.DEFAULT_BUDGET if max_simulations is None else max_simulations
        return as_count("max_simulations", given, settings.MIN_BUDGET)
    if isinstance(table, Table) and len(table.summaries) < settings.MIN_TABLE:
        rows, least = len(table.summaries), settings.MIN_TABLE
        raise ValueError(f"the table has {rows} rows, and at least {least} are needed")
    return as_count("max_simulations", max_simulations or 0, 0)


def _narrowed(
    problem: Problem, table: Table | None, targets: Sequence[str] | None, level: Coordinates
) -> tuple[Problem, Table | None]:
    if (model := narrowed(problem.model, targets)) is problem.model:
        return problem, table
    problem = problem_of(model, problem.impl, level)
    if table is not None:
        layout = problem.prior.described
        table = dataclasses.replace(table, particles=layout.named(table.particles), _layout=layout)
    return problem, table


def _total(budget: int, table: Table | None) -> int:
    return budget + (table.num_simulations if table else 0)


def _identity(
    sampler: str,
    structure: StructureChoice,
    density: Density | None,
    table: Table | None,
    robust: bool,
) -> dict[str, object]:
    """What a checkpoint must agree in."""
    return {
        "sampler": sampler,
        "structure": structure,
        "robust": bool(robust),
        "density": None if density is None else type(density).__name__,
        "table": table
        and [table.num_simulations, float(f"{table.summaries.sum(dtype=float):.6g}")],
        "table's digest": table and digest(table),
    }


def _work(budget: int, batch_size: int | None, *, in_rounds: bool) -> tuple[Work, int | None]:
    if batch_size is not None:  # rounds are whole batches, and there must be several
        batch_size = min(as_count("batch_size", batch_size), max(2 * budget // settings.BATCHES, 1))
    limit = budget if in_rounds and budget else math.inf
    return Work(max(budget // settings.BATCHES, 1), limit, budget), batch_size


def _home(driver: Driver) -> jax.Device | None:
    """Where the simulations are kept; None for JAX's own default."""
    devices = simulations.own_devices(driver)
    home = default_device() if default_device() in devices else devices[0]
    return None if home == jax.local_devices()[0] else home
