"""The arguments of `pmc`."""

from collections.abc import Sequence
from typing import TypedDict, Unpack

import jax

from jaxabc.docstrings import with_shared_arguments
from jaxabc.kernels import FullCovariance, GaussianMixture, Kernel, OptimalLocal
from jaxabc.model import Model
from jaxabc.numerics.arrays import is_traced
from jaxabc.numerics.keys import Seed, as_seed
from jaxabc.result import Result
from jaxabc.runtime.checkpoint import Checkpoint, describe, stored_run
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.shelves import File
from jaxabc.samplers.exact import TemperedAcceptance
from jaxabc.samplers.pmc import moving
from jaxabc.samplers.pmc.algorithm import PMC, log_weights
from jaxabc.samplers.pmc.plan import Plan, coordinates_for
from jaxabc.samplers.pmc.starting import digest
from jaxabc.samplers.pmc.tempering import Tempered
from jaxabc.samplers.posing import pose, pose_exactly
from jaxabc.schedules import Tolerances
from jaxabc.stopping import Rule
from jaxabc.types import Data, DeviceChoice, Key, PathLike


class _Limits(TypedDict):
    num_particles: int
    min_ess: float | None
    max_parents: int | None
    stop: Rule | Sequence[Rule] | None
    max_simulations: int | None
    max_generations: int | None


@with_shared_arguments()
def pmc(
    key: Key,
    model: Model,
    observed: Data,
    *,
    num_particles: int = 1000,
    epsilon: Tolerances | None = None,
    min_epsilon: float | None = None,
    min_ess: float | None = None,
    kernel: Kernel | None = None,
    start: Result | None = None,
    max_parents: int | None = None,
    stop: Rule | Sequence[Rule] | None = None,
    max_simulations: int | None = None,
    max_generations: int | None = None,
    max_seconds: float | None = None,
    recycle: bool = False,
    batch_size: int | None = None,
    devices: DeviceChoice = None,
    checkpoint: PathLike | None = None,
    same_model: bool = False,
    progress: bool = True,
) -> Result:
    r"""Sample the ABC posterior by population Monte Carlo.

    Each generation moves particles of the one before by a kernel K, keeps those whose simulations
    fall within a tolerance of the data, and weighs them by the prior π over the density that they
    came from:

    .. math:: w_i \propto \frac{\pi(\theta_i)}{\sum_j w'_j K(\theta_i \mid \theta'_j)}.

    The run ends at the first stop that is met. With no tolerance and no stop given, it ends when
    the acceptance rate falls below 1%, when the tolerance stalls, or after 30 generations. If the
    model has `noise` and no tolerance is given, it tempers down to the exact posterior. With over
    ten parameters and a deterministic simulator, it then moves the particles by MCMC.

    Args:
        num_particles: The size of each generation.
        epsilon: Tolerances that do not increase, or one of `jaxabc.schedules`. Default: the median
            of the latest distances.
        min_epsilon: The final tolerance.
        min_ess: Grow the last generation until it is worth this many independent draws.
        kernel: One of `jaxabc.kernels`. Default: `Componentwise()`, the paper's; for a
            `python_simulator`, `GaussianMixture()`; with known noise, `FullCovariance()`.
        start: An earlier result, around which the first generation is proposed. The target stays
            the same, even if that result is wrong.
        max_parents: The most particles that the kernel moves from. The weights cost that many times
            `num_particles`. Default: all of up to 16,384, as in the paper, and else 4,096.
        stop: One or more of `jaxabc.stopping`.
        max_simulations: A budget that is never exceeded, pilots included.
        max_generations: The most generations to run.
        recycle: Add the earlier generations' particles that meet the final tolerance.

    Returns:
        A `Result`, with the last generation as its sample and all of them in `generations`.

    Raises:
        SamplingError: If the run ends before its first generation is complete. One that ends early
            after that warns, and returns its last complete generation.

    Example:
        >>> result = jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5, 0.1])
        >>> round(result.summary()["theta"]["mean"])
        1

    References:
        Beaumont, Cornuet, Marin and Robert (2009). Adaptive approximate Bayesian computation.
        Biometrika 96.
    """
    arguments = dict(locals())
    arguments["key"] = seed = as_seed(key)
    refuse_tracers("pmc", seed.words, observed)
    return build_run(**arguments).run()


def refuse_tracers(name: str, *arguments: object) -> None:
    if is_traced(arguments):
        raise TypeError(
            f"{name} takes its decisions on the host, so it cannot run under jax.vmap or jax.jit. "
            "For many data sets, call jaxabc.sweep(key, model, list_of_data); for a pure function, "
            "use jaxabc.init and jaxabc.step"
        )


def build_run(
    key: Seed,
    model: Model,
    observed: Data,
    *,
    epsilon: Tolerances | None,
    min_epsilon: float | None,
    kernel: Kernel | None,
    start: Result | None,
    recycle: bool,
    max_seconds: float | None,
    batch_size: int | None,
    devices: DeviceChoice,
    checkpoint: PathLike | File | None,
    same_model: bool,
    progress: bool,
    **limits: Unpack[_Limits],
) -> PMC | moving.Moved:
    """The run that `pmc`'s arguments ask for, checked but not yet begun."""
    seed, stored, settings = key, stored_run(checkpoint), dict[str, object]()
    level = stored.get("coordinates") or coordinates_for(kernel)
    if exact := bool(getattr(model, "noise", None)) and epsilon is None and min_epsilon is None:
        if recycle:
            raise ValueError("a run with known noise changes its target as it goes; do not recycle")
        posed, settings["observed data"] = pose_exactly(
            model, seed.impl, observed, level, TemperedAcceptance()
        )
        # A checkpoint goes on as it began, and the user's own kernel or start is used.
        if stored.get("settings", {}).get("moves") or not stored:
            settings["moves"] = kernel is None and start is None and moving.suits(posed.problem)
        kernel, min_epsilon = kernel or FullCovariance(), 0.0
    else:
        posed = pose(model, seed.impl, observed, level)
    problem, observed, summary, _ = posed
    if kernel is None and problem.external:  # its calls are dear, and this kernel needs fewer
        # A checkpoint goes on with the default that it began with.
        began = stored.get("settings", {}).get("kernel") == describe(OptimalLocal())
        kernel = OptimalLocal() if began else GaussianMixture()
    plan = Plan(
        problem,
        "pmc",
        jax.tree_util.Partial(log_weights),
        epsilon=epsilon,
        min_epsilon=min_epsilon,
        kernel=kernel,
        max_seconds=max_seconds,
        recycle=recycle,
        **limits,
    )
    driver = Driver(
        problem, devices, progress=progress, budget=plan.budget, max_seconds=max_seconds
    )
    saved = Checkpoint(
        checkpoint,
        driver,
        seed,
        (observed, summary),
        plan.settings() | settings | {"start": digest(start)},
        same_model=same_model,
    )
    if settings.get("moves"):
        return moving.Moved(seed, posed, plan, driver, saved, batch_size)
    return (Tempered if exact else PMC)(seed, posed, plan, driver, saved, batch_size, start)
