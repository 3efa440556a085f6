"""The arguments of `pmc`."""

import functools
from collections.abc import Callable, Sequence
from typing import TypedDict, Unpack

import jax

from jaxabc.algorithm import log_weights
from jaxabc.docstrings import with_shared_arguments
from jaxabc.kernels import Componentwise, FullCovariance, GaussianMixture, Kernel, OptimalLocal
from jaxabc.kernels.regional import Regional
from jaxabc.model import Model
from jaxabc.numerics.arrays import is_traced
from jaxabc.numerics.keys import Seed, as_seed
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.result import Result
from jaxabc.runtime import loop
from jaxabc.runtime.checkpoint import Checkpoint, choices_of, coordinates_of
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.files import File
from jaxabc.samplers import filters
from jaxabc.samplers.base import PosteriorSampler
from jaxabc.samplers.exact import TemperedAcceptance
from jaxabc.samplers.pmc import moving
from jaxabc.samplers.pmc.filtering import Filtered
from jaxabc.samplers.pmc.plan import Plan, coordinates_for, particles_to_fill
from jaxabc.samplers.pmc.sampler import PMC
from jaxabc.samplers.pmc.starting import digest
from jaxabc.samplers.pmc.tempering import Tempered
from jaxabc.samplers.pmc.tuned import Tuned
from jaxabc.samplers.posing import Posed, pose, pose_exactly, pose_filter
from jaxabc.schedules import Tolerances
from jaxabc.stopping import Rule
from jaxabc.types import Data, DeviceChoice, Key, PathLike

RULE = jax.tree_util.Partial(log_weights)
DEFAULT_KERNELS: dict[str, Callable[[], Kernel]] = {
    kernel.__name__: kernel
    for kernel in (Componentwise, FullCovariance, GaussianMixture, OptimalLocal, Regional)
}


class _Limits(TypedDict):
    num_particles: int | None
    min_ess: float | None
    max_parents: int | None
    stop: Rule | Sequence[Rule] | None
    max_simulations: int | None
    max_generations: int | None
    max_seconds: float | None


@with_shared_arguments()
@with_usual_promotion
def pmc(
    key: Key,
    model: Model,
    observed: Data,
    *,
    num_particles: int | None = None,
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

    With no tolerance given and no distance in the model, the run tunes itself. It fits a distance
    to its simulations, proposes from fitted mixtures, adjusts its last generation by regression,
    and ends when its estimates have settled. Otherwise it is the paper's algorithm, and ends at the
    first stop that is met; with none given, when the acceptance rate falls below 1%.

    If the model has `noise` and no tolerance is given, it tempers down to the exact posterior. With
    over ten parameters and a deterministic simulator, it then moves the particles by MCMC.

    If the simulator is a `Markov`, and there is no summary, distance or tolerance, a particle
    filter's likelihood gives the exact posterior and the evidence. The run ends at an ESS of
    `num_particles`, and each filter counts as one simulation.

    Args:
        num_particles: The size of each generation. Default: 1,000, and a tuned run adds more to its
            last if their ESS is under 600. On a GPU, one with no budget takes up to 16,000.
        epsilon: Tolerances that do not increase, or one of `jaxabc.schedules`. With no distance in
            the model, they are Euclidean. In a run that is not tuned, the default is the median of
            the latest distances.
        min_epsilon: The final tolerance.
        min_ess: Grow the last generation until it is worth this many independent draws.
        kernel: One of `jaxabc.kernels`. In a run that is not tuned, the default is
            `Componentwise()`, the paper's; for a `python_simulator`, `GaussianMixture()`; with
            known noise, `FullCovariance()`.
        start: An earlier result. With a list of tolerances, the first generation is proposed around
            it. Otherwise the run begins from the prior, and its draws join the parents.
        max_parents: The most particles that the kernel moves from. The weights cost that many times
            `num_particles`. Default: all of up to 16,384, as in the paper, and else 4,096.
        stop: One or more of `jaxabc.stopping`.
        max_simulations: A budget that is never exceeded, pilots included. Without one, a tuned run
            stays within about 1,000 for each particle, or a million.
        max_generations: The most generations to run.
        recycle: Add the earlier generations' particles that meet the final tolerance.

    Returns:
        A `Result`, with the last generation as its sample. `generations` holds them all, as they
        were accepted.

    Raises:
        SamplingError: If the run ends before its first generation is complete. One that ends early
            after that warns, and returns its last complete generation.

    Example:
        >>> found = jaxabc.pmc(0, model, 2.0).summary()["theta"]  # exactly 1 and 0.707
        >>> abs(found["mean"] - 1) < 0.13, abs(found["sd"] - 0.707) < 0.09
        (True, True)

    References:
        Beaumont, Cornuet, Marin and Robert (2009). Adaptive approximate Bayesian computation.
        Biometrika 96.
    """
    arguments = dict(locals())
    arguments["key"] = seed = as_seed(key)
    refuse_tracers("pmc", seed.words, observed)
    del arguments["progress"]
    return loop.run(
        *prepare(**arguments, is_alone=True), max_seconds=max_seconds, progress=progress
    )


def refuse_tracers(name: str, *arguments: object) -> None:
    if is_traced(arguments):
        raise TypeError(
            f"{name} takes its decisions on the host, so it cannot run under jax.vmap or jax.jit. "
            "For many data sets, call jaxabc.sweep(key, model, list_of_data); for a pure function, "
            "use jaxabc.init and jaxabc.step"
        )


def prepare(
    key: Seed,
    model: Model,
    observed: Data,
    *,
    epsilon: Tolerances | None,
    min_epsilon: float | None,
    kernel: Kernel | None,
    start: Result | None,
    recycle: bool,
    batch_size: int | None,
    devices: DeviceChoice,
    checkpoint: PathLike | File | None,
    same_model: bool,
    is_alone: bool = False,
    **limits: Unpack[_Limits],
) -> tuple[PosteriorSampler, Checkpoint | None]:
    """The sampler that `pmc`'s arguments ask for, checked but not yet begun.

    One that `is_alone` has the devices to itself.
    """
    seed, choices, settings = key, choices_of(checkpoint), dict[str, object]()
    level = coordinates_of(choices, coordinates_for(kernel))

    def saved(driver: Driver, posed: Posed, settings: dict[str, object]) -> Checkpoint | None:
        settings = settings | {"start": digest(start)}
        return Checkpoint.at(checkpoint, driver, seed, posed[1:3], settings, choices, same_model)

    is_open = epsilon is None and min_epsilon is None
    if is_open and filters.is_filtered(model, seed.impl, observed):
        if kernel is not None:
            raise ValueError(
                "a filtered run fits its own proposals; leave kernel out, or give epsilon"
            )
        pose_for = functools.partial(pose_filter, model, seed.impl, observed, level)
        posed, settings["observed data"] = pose_for(filters.FIRST_STATES)
        plan = Plan(
            posed.problem, "pmc", RULE, epsilon=None, min_epsilon=0.0, kernel=None, **limits
        )
        driver = filters.driver_for(
            posed.problem, devices, filters.FIRST_STATES, plan.size, plan.budget
        )
        settings |= {"sampler": "pmc", "variant": "filtered", "num_particles": plan.size}
        sampler = Filtered(seed, lambda size: pose_for(size)[0], plan, driver, start, batch_size)
        return sampler, saved(driver, posed, settings)
    if exact := is_open and bool(getattr(model, "noise", None)):
        if recycle:
            raise ValueError("a run with known noise changes its target as it goes; do not recycle")
        posed, settings["observed data"] = pose_exactly(
            model, seed.impl, observed, level, TemperedAcceptance()
        )
        # MCMC moves would leave the user's own kernel or start unused.
        moves = kernel is None and start is None and moving.suits(posed.problem)
        variant, min_epsilon = "moved" if moves else "plain", 0.0
    else:
        posed = pose(model, seed.impl, observed, level)
        variant = "tuned" if is_open and model.distance is None else "plain"
    # A stored run goes on as it began, if the arguments leave that open.
    settings["variant"] = variant = "plain" if choices.get("variant") == "plain" else variant
    if variant == "tuned":
        posed = posed.tuned()
    problem, choices = posed.problem, choices | {"variant": variant}
    if variant == "tuned" and limits["num_particles"] is None:
        may_fill = is_alone and limits["max_simulations"] is None
        size = particles_to_fill(problem, devices) if may_fill else None
        limits["num_particles"] = choices.setdefault("num_particles", size)
    if kernel is None:
        usual = "GaussianMixture" if problem.external else "Componentwise"  # it needs fewer calls
        usual = "FullCovariance" if exact else "Regional" if variant == "tuned" else usual
        kernel = DEFAULT_KERNELS[choices.setdefault("kernel", usual)]()
    plan = Plan(
        problem,
        "pmc",
        RULE,
        epsilon=epsilon,
        min_epsilon=min_epsilon,
        kernel=kernel,
        recycle=recycle,
        tuned=variant == "tuned",
        **limits,
    )
    driver = Driver(problem, devices, plan.work(problem), batch_size)
    file = saved(driver, posed, plan.settings() | settings)
    if variant == "moved":
        return moving.Moved(seed, posed, plan, driver), file
    kind = Tempered if exact else Tuned if variant == "tuned" else PMC
    return kind(seed, posed, plan, driver, start), file
