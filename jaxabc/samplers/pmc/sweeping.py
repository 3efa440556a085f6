"""The arguments of `sweep`, and what it reports."""

import contextlib
import inspect
import math
import time
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxabc.compiling.freshness import held
from jaxabc.docstrings import with_shared_arguments
from jaxabc.engine import devices as parallel
from jaxabc.engine import hardware
from jaxabc.errors import SamplingError, as_positive, collected_warnings, warn
from jaxabc.model import Model
from jaxabc.numerics.keys import Seed, as_seed
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.reasons import INTERRUPTED, Stop, fail
from jaxabc.result import Result
from jaxabc.runtime.progress import Show, progress_bar
from jaxabc.runtime.shelves import Shelves
from jaxabc.samplers.pmc.api import build_run, pmc, refuse_tracers
from jaxabc.samplers.pmc.moving import Moved
from jaxabc.samplers.pmc.together import Member, run_together
from jaxabc.types import Data, Key, PathLike

MAX_NAMED = 8  # data sets, in one message
GROUP = 2048  # data sets that are set up at a time, which is eight times what fills a GPU
SETTING_UP = 0.25  # of the time that is left, the most that setting up one group may take


@dataclass
class Alone:
    """A run that moves by MCMC. It fills a device by itself, and so takes its turn."""

    run: Moved
    warnings: list[str]
    outcome: Result | Exception | None = None

    def go(self) -> None:
        with collected_warnings(self.warnings):
            try:
                self.outcome = self.run.run()
            except Exception as error:
                self.outcome = error
        if isinstance(self.outcome, Result) and self.outcome.stop_reason == INTERRUPTED:
            raise KeyboardInterrupt


class Ended(NamedTuple):
    """What is kept of a run. It has no outcome if Ctrl-C came first."""

    outcome: Result | Exception | None
    warnings: list[str]
    spent: int

    @staticmethod
    def of(member: Member | Alone) -> "Ended":
        if isinstance(member.outcome, Result):
            member.outcome.info["warnings"] = member.warnings
        return Ended(member.outcome, member.warnings, member.run.driver.ledger.spent)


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
        >>> [round(result.summary()["theta"]["mean"]) for result in results]
        [-1, 0, 1]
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

    seconds = options.get("max_seconds")
    deadline = time.monotonic() + (
        math.inf if seconds is None else as_positive("max_seconds", seconds)
    )
    shelves, ended = Shelves(checkpoint), list[Ended]()

    def member_at(index: int) -> Member | Alone:
        arguments = defaults | options
        arguments.update(key=seed.spawn(index + 1), model=models[index], observed=data[index])
        arguments.update(checkpoint=shelves.at(index), progress=False)
        if seconds is not None:
            arguments["max_seconds"] = max(deadline - time.monotonic(), 1e-9)
        return _member(index, arguments)

    with held(), shelves.locked(), contextlib.ExitStack() as stack:
        show: Show | None = None
        while len(ended) < len(data) and (now := time.monotonic()) < deadline:
            members: list[Member | Alone] = []
            for index in range(len(ended), min(len(ended) + GROUP, len(data))):
                members.append(member_at(index))
                if time.monotonic() > now + SETTING_UP * (deadline - now):
                    break
            device = hardware.describe(members[0].run.driver.devices)
            show = show or stack.enter_context(progress_bar(progress, device))
            finished = _run_all(members, shelves, show, ended, len(data))
            ended += map(Ended.of, members)
            if not finished:
                return ended + [Ended(None, [], 0)] * (len(data) - len(ended))
    late = fail(Stop.MAX_SECONDS.because(f"the wall time of {seconds or 0:g} s ran out"))
    return ended + [Ended(cast(Exception, late), [], 0)] * (len(data) - len(ended))


def _member(index: int, arguments: dict[str, Any]) -> Member | Alone:
    try:
        with collected_warnings([]) as warnings:
            run = build_run(**arguments)
    except (TypeError, ValueError) as error:
        if type(error) in (TypeError, ValueError) and index:  # the options were good
            raise type(error)(f"for the data set at {index}, {error}") from error
        raise
    if parallel.spans_processes(run.driver.devices):
        raise ValueError(
            "sweep runs in one process; give each its own data sets, and "
            "devices=jax.local_devices()"
        )
    return Alone(run, warnings) if isinstance(run, Moved) else Member(run, warnings)


def _run_all(
    members: Sequence[Member | Alone],
    shelves: Shelves,
    show: Show,
    earlier: Sequence[Ended],
    total: int,
) -> bool:
    """Run one group. Returns False after Ctrl-C."""
    kinds: dict[Hashable, list[Member]] = {}
    for member in members:
        if isinstance(member, Member):
            kinds.setdefault(member.kind, []).append(member)
    before = sum(each.spent for each in earlier)

    def after_round() -> None:
        done = len(earlier) + sum(member.outcome is not None for member in members)
        spent = before + sum(member.run.driver.ledger.spent for member in members)
        show("sweep", done / total, f"{done:,} of {total:,} data sets, {spent:,} simulations")
        shelves.save()

    try:
        for alike in kinds.values():
            run_together(alike, after_round)
        for member in members:
            if isinstance(member, Alone):
                member.go()
                after_round()
        after_round()
    except KeyboardInterrupt:
        for member in members:
            if isinstance(member, Member) and member.request and member.run.state.generations:
                member.end(INTERRUPTED)
        return False
    finally:
        shelves.save(now=True)
    return True
