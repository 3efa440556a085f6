"""The arguments of `sweep`, and what it reports."""

import contextlib
import inspect
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxabc.compiling.freshness import held
from jaxabc.compiling.programs import signature
from jaxabc.docstrings import with_shared_arguments
from jaxabc.engine import devices as parallel
from jaxabc.engine import hardware
from jaxabc.errors import SamplingError, collected_warnings, warn
from jaxabc.model import Model
from jaxabc.numerics.keys import Seed, as_seed
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.numerics.platforms import tuning
from jaxabc.reasons import INTERRUPTED, fail
from jaxabc.result import Result
from jaxabc.runtime.clock import Clock
from jaxabc.runtime.files import SweepFile
from jaxabc.runtime.loop import Run, drive
from jaxabc.runtime.progress import Show, progress_bar
from jaxabc.runtime.together import Company
from jaxabc.samplers.pmc.api import pmc, prepare, refuse_tracers
from jaxabc.samplers.pmc.sampler import PMC
from jaxabc.types import Data, Key, PathLike

MAX_NAMED = 8  # data sets, in one message
GROUP = 2048  # data sets that are set up at a time, which is eight times what fills a GPU
SETTING_UP = 0.25  # of the time that is left, the most that setting up one group may take


class Ended(NamedTuple):
    """What is kept of a run. It has no outcome if Ctrl-C came first."""

    outcome: Result | Exception | None
    warnings: list[str]

    @staticmethod
    def of(run: Run) -> "Ended":
        warnings = cast(list[str], run.warnings)
        try:
            result = run.outcome()
        except (Exception, KeyboardInterrupt) as error:
            if isinstance(error, KeyboardInterrupt) and run.reason is not INTERRUPTED:
                raise
            return Ended(error if isinstance(error, Exception) else None, warnings)
        result.info["warnings"] = warnings
        return Ended(result, warnings)


@with_shared_arguments()
@with_usual_promotion
def sweep(
    key: Key,
    model: Model | Sequence[Model],
    observed: Sequence[Data],
    *,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **options: object,
) -> list[Result | None]:
    """Run `pmc` on many data sets at once.

    Each has its own tolerances, stops and budget, and gives up its lanes when it ends. Its result
    depends only on the key and its place in the list. Warnings are kept in each result's
    `info["warnings"]`, and one warning says which data sets have any.

    Args:
        model: One `Model`, or a list with one for each data set. Models that differ only in their
            constants, such as covariates, run together.
        observed: A list of data sets, or an array with one along each entry of its first axis.
        checkpoint: One file for them all, to save to as they go and to resume from if it exists.
        **options: Any others of `pmc`. `max_seconds` limits the whole call.

    Returns:
        A `Result` for each data set. One that failed has None, and a warning gives the cause.

    Raises:
        SamplingError: If every data set fails.

    Example:
        >>> results = jaxabc.sweep(0, model, [-2.0, 0.0, 2.0], epsilon=[2, 0.5, 0.1])
        >>> means = [result.summary()["theta"]["mean"] for result in results]
        >>> np.allclose(means, [-1, 0, 1], atol=0.13)
        True
    """
    members = sweep_members(as_seed(key), model, observed, checkpoint, progress, options)
    results = [m.outcome if isinstance(m.outcome, Result) else None for m in members]
    errors = {i: m.outcome for i, m in enumerate(members) if isinstance(m.outcome, Exception)}
    unfinished = [i for i, m in enumerate(members) if m.outcome is None]
    if not any(results):
        if unfinished:
            raise KeyboardInterrupt
        if not isinstance(errors[0], SamplingError):
            raise errors[0]
        raise SamplingError(f"all {len(members)} data sets failed; the first: {errors[0]}")

    def which(places: Sequence[int]) -> str:
        listed = ", ".join(map(str, places[:MAX_NAMED])) + ", ..." * (len(places) > MAX_NAMED)
        return f"{len(places)} of {len(members)} data sets (at {listed})"

    if unfinished:
        warn(f"stopped early by Ctrl-C, so {which(unfinished)} have None for a result")
    if errors:
        first = errors[min(errors)]
        warn(f"{which(list(errors))} failed, and have None for a result; the first: {first}")
    if doubted := [i for i, m in enumerate(members) if m.warnings and results[i]]:
        first_doubt = members[doubted[0]].warnings[0]
        warn(f'{which(doubted)} warned, as their info["warnings"] tell; the first: {first_doubt}')
    return results


def sweep_members(
    seed: Seed,
    model: Model | Sequence[Model],
    observed: Sequence[Data],
    checkpoint: PathLike | None,
    progress: bool,
    options: dict[str, Any],
) -> list[Ended]:
    """The runs, once they have ended."""
    refuse_tracers("sweep", seed.words, observed)
    is_array = isinstance(observed, np.ndarray | jax.Array) and observed.ndim
    if not (is_array or isinstance(observed, list | tuple)):
        raise TypeError(
            f"observed must be a list of data sets, not a {type(observed).__name__}; for one data "
            "set, use pmc"
        )
    data = np.asarray(observed) if isinstance(observed, jax.Array) else observed
    models = model if isinstance(model, list | tuple) else [model] * len(data)
    if not len(data):
        raise ValueError("observed is empty; give at least one data set")
    if len(models) != len(data):
        raise ValueError(f"there are {len(models)} models for {len(data)} data sets")
    defaults = {name: p.default for name, p in inspect.signature(pmc).parameters.items()}
    if unknown := [name for name in options if name not in defaults]:
        raise TypeError(f"sweep takes the options of pmc, which has no {unknown[0]!r}")

    clock, file = Clock(options.get("max_seconds")), checkpoint and SweepFile(checkpoint)
    ended: dict[int, Ended] = {}

    def run_at(index: int) -> Run:
        arguments = defaults | options
        arguments.update(key=seed.spawn(index + 1), model=models[index], observed=data[index])
        arguments["checkpoint"] = file.part(index) if file else None
        del arguments["progress"]
        return _run_of(index, arguments)

    def on_end(run: Run) -> None:
        ended[places.pop(run)] = Ended.of(run)
        report()

    def report(label: str = "", fraction: float = 0, detail: str = "") -> None:
        show("sweep", len(ended) / len(data), f"{len(ended):,} of {len(data):,} data sets")

    unbegun = Ended(cast(Exception, fail(clock.too_late.reason)), [])
    with held(), contextlib.ExitStack() as stack:
        if file:
            stack.enter_context(file.locked())
            stack.callback(file.save, now=True)
        while len(ended) < len(data) and (left := clock.left) > 0:
            places: dict[Run, int] = {}
            for index in range(len(ended), min(len(ended) + GROUP, len(data))):
                try:
                    places[run := run_at(index)] = index
                except (MemoryError, jax.errors.JaxRuntimeError) as error:
                    if not ended:
                        raise
                    return [ended.get(place, Ended(error, [])) for place in range(len(data))]
                if clock.left < (1 - SETTING_UP) * left:
                    break
            if not ended:
                device = hardware.describe(run.sampler.driver.devices)
                show = stack.enter_context(progress_bar(progress, device))
            if not all(_drive(alike, clock, report, on_end) for alike in _by_kind(places)):
                unbegun = Ended(None, [])
                break
    return [ended.get(index, unbegun) for index in range(len(data))]


def _run_of(index: int, arguments: dict[str, Any]) -> Run:
    try:
        with collected_warnings([]) as warnings:
            run = Run(*prepare(**arguments), warnings)
    except (TypeError, ValueError) as error:
        if type(error) in (TypeError, ValueError) and index:  # the options were good
            raise type(error)(f"for the data set at {index}, {error}") from error
        raise
    if parallel.spans_processes(run.sampler.driver.devices):
        raise ValueError(
            "sweep runs in one process; give each its own data sets, and "
            "devices=jax.local_devices()"
        )
    return run


def _by_kind(runs: Iterable[Run]) -> list[list[Run]]:
    """Runs of one kind differ only in the arguments of their programs."""
    kinds: dict[Hashable, list[Run]] = {}
    for run in runs:
        problem, engine = run.sampler.driver.problem, run.sampler.driver.engine
        model = signature((problem.staged_prior, problem.simulation))
        kinds.setdefault((type(run.sampler), engine, model), []).append(run)
    return list(kinds.values())


def _drive(runs: Sequence[Run], clock: Clock, show: Show, on_end: Callable[[Run], None]) -> bool:
    """Runs of one kind share their calls where one alone would leave the devices idle."""
    sampler, driver = runs[0].sampler, runs[0].sampler.driver
    cost, is_full = (
        driver.problem.cost,
        len(driver.devices) == 1 and tuning(driver.devices[0]).is_cpu,
    )
    # Under `vmap`, a run whose constraint cannot be met would go on to simulate, and might hang.
    is_risky = cost.has_loops and not driver.problem.layout.complete
    if is_full or is_risky or cost.has_callback or not isinstance(sampler, PMC):
        return drive(runs, clock, show, on_end=on_end)
    company = Company([run.sampler.driver for run in runs], sampler.plan.num_parents)
    return drive(runs, clock, show, company.size, company.serve, on_end)
