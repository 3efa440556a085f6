"""Each model's evidence at one tolerance, from PMC's importance weights."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import TypedDict

import numpy as np

from jaxabc.errors import JaxabcWarning, SamplingError, warn
from jaxabc.kernels import Kernel
from jaxabc.model import Model
from jaxabc.numerics.keys import Seed
from jaxabc.numerics.weights import effective_size
from jaxabc.reasons import INTERRUPTED, Stop
from jaxabc.result import Result
from jaxabc.samplers.pmc.api import pmc
from jaxabc.schedules import Fixed
from jaxabc.types import Data, DeviceChoice


class RunOptions(TypedDict, total=False):
    """The options of `pmc` that suit a comparison."""

    num_particles: int
    kernel: Kernel | None
    max_seconds: float | None
    batch_size: int | None
    devices: DeviceChoice
    progress: bool


def weigh_models(
    seed: Seed,
    models: Mapping[str, Model],
    observed: Data,
    schedule: Fixed,
    max_simulations: int,
    options: RunOptions,
) -> tuple[dict[str, Result | None], np.ndarray, np.ndarray]:
    """The results, the log evidences and their standard errors."""
    final, results, evidence = schedule.values[-1], {}, []
    for index, (name, model) in enumerate(models.items()):
        run = functools.partial(
            pmc,
            seed.child(index),
            model,
            observed,
            epsilon=schedule.values,
            max_simulations=max_simulations,
            **options,
        )
        results[name] = result = _run(name, run)
        evidence.append(_evidence(result, final))
        if result is None or result.epsilon > final:
            reach = "is taken as zero" if evidence[-1][0] == -math.inf else "is rough"
            warn(
                f"model {name!r} did not reach the tolerance {final:g}, so its evidence {reach}; "
                "raise max_simulations if the other models barely reached it"
            )
    logs, errors = np.array(evidence).T
    if not np.isfinite(logs).any():
        raise SamplingError(f"no model came within {final:g} of the data; raise epsilon")
    return results, logs, errors


def weigh_exactly(
    seed: Seed,
    models: Mapping[str, Model],
    observed: Data,
    max_simulations: int | None,
    options: RunOptions,
) -> tuple[dict[str, Result | None], np.ndarray, np.ndarray]:
    """The same for models with a likelihood, which need no tolerance."""
    results, evidence = dict[str, Result | None](), []
    for index, (name, model) in enumerate(models.items()):
        given = seed.child(index), model, observed
        run = functools.partial(pmc, *given, max_simulations=max_simulations, **options)
        results[name] = result = _run(name, run)
        if result is None or "evidence" not in result.info:
            reason = result.stop_reason if result else "max_simulations"
            raise SamplingError(f"model {name!r} has no evidence, as its run ended on {reason}")
        evidence.append([result.info["evidence"][part] for part in ("log", "se")])
    logs, errors = np.array(evidence).T
    return results, logs, errors


def _run(name: str, run: Callable[[], Result]) -> Result | None:
    """None if the first tolerance was out of reach. A broken model is an error, not a loser."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "stopped early", JaxabcWarning)
            result = run()
    except SamplingError as error:
        if error._code in (Stop.MAX_SIMULATIONS, Stop.ACCEPTANCE_RATE):
            return None
        error.add_note(f"This was model {name!r}.")
        raise
    if result.stop_reason == INTERRUPTED:
        raise KeyboardInterrupt
    return result


def _evidence(result: Result | None, epsilon: float) -> tuple[float, float]:
    """A run that stopped short still gives an estimate, from its particles within `epsilon`."""
    if result is None or not (within := result.weights * (result.distances <= epsilon)).any():
        return -math.inf, 0.0
    known = result.info["evidence"]
    extra = max(1 / effective_size(within) - 1 / result.ess, 0)
    return known["log"] + math.log(within.sum()), math.sqrt(known["se"] ** 2 + extra)
