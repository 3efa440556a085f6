"""ABC-MCMC (Marjoram et al. 2003), and its tempered form (Bortot et al. 2007)."""

import math

from jaxabc.docstrings import with_shared_arguments
from jaxabc.engine import devices as parallel
from jaxabc.errors import as_positive, as_tolerance
from jaxabc.model import Model
from jaxabc.numerics.keys import as_seed
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.result import Result
from jaxabc.runtime import loop
from jaxabc.runtime.checkpoint import Checkpoint, choices_of, coordinates_of
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.sizing import Work
from jaxabc.samplers.base import check_resolution
from jaxabc.samplers.mcmc.plan import Lengths, Plan, Walk
from jaxabc.samplers.mcmc.sampler import ChainSampler
from jaxabc.samplers.posing import pose
from jaxabc.types import Data, DeviceChoice, Key, PathLike, Scale

START_ROWS = 256  # the candidate starts that the device holds at once


@with_shared_arguments()
@with_usual_promotion
def mcmc(
    key: Key,
    model: Model,
    observed: Data,
    *,
    epsilon: float,
    scale: Scale | None = None,
    num_steps: int = 10_000,
    num_chains: int = 16,
    burn_in: int | None = None,
    thin: int = 1,
    walk: str = "normal",
    df: float = 3.0,
    one_at_a_time: bool = False,
    max_start_simulations: int = 10**7,
    max_seconds: float | None = None,
    devices: DeviceChoice = None,
    checkpoint: PathLike | None = None,
    same_model: bool = False,
    progress: bool = True,
) -> Result:
    """Metropolis-Hastings chains that move only when a simulation falls within `epsilon`.

    Each chain starts from its own rejection sample, so it is in equilibrium from the first step.
    The result holds the chains one after another, with equal weights.

    Args:
        epsilon: The tolerance.
        scale: The steps' scale: a number, or a dict by parameter, in the parameters' own units.
            Default: the SD of the starting points, on the scale on which the prior is flat.
        num_steps: Steps for each chain, `burn_in` included.
        num_chains: Chains, which run side by side.
        burn_in: Steps to discard. Default: none.
        thin: Keep one step in this many.
        walk: `"normal"`, `"student_t"` or, for positive parameters, `"log_normal"`.
        df: The degrees of freedom of the Student-t walk.
        one_at_a_time: Move one random parameter at each step, not all.
        max_start_simulations: The budget for finding the starting points.

    Returns:
        A `Result`. Its `ess` allows for autocorrelation, and `r_hat` compares the chains. It warns
        if they are stuck or have not mixed.

    Raises:
        SamplingError: If the starting points are not found within their budget.

    Example:
        >>> result = jaxabc.mcmc(0, model, 2.0, epsilon=0.5, num_steps=2000)
        >>> result.particles.shape, result.r_hat < 1.1
        ((32000,), True)

    References:
        Marjoram, Molitor, Plagnol and Tavaré (2003). Markov chain Monte Carlo without likelihoods.
        PNAS 100.
    """
    moves = Walk(walk, scale, df, one_at_a_time)
    lengths = Lengths(num_chains, num_steps, burn_in, thin)
    epsilon = as_tolerance("epsilon", epsilon)
    plan = Plan(moves, lengths, epsilon, max_start_simulations, tempered=False)
    return _run(key, model, observed, plan, max_seconds, devices, checkpoint, same_model, progress)


@with_shared_arguments(like=mcmc)
@with_usual_promotion
def tempered_mcmc(
    key: Key,
    model: Model,
    observed: Data,
    *,
    epsilon_mean: float | None = None,
    scale: Scale | None = None,
    num_steps: int = 10_000,
    num_chains: int = 16,
    burn_in: int | None = None,
    thin: int = 1,
    walk: str = "normal",
    df: float = 3.0,
    one_at_a_time: bool = False,
    max_start_simulations: int = 10**7,
    max_seconds: float | None = None,
    devices: DeviceChoice = None,
    checkpoint: PathLike | None = None,
    same_model: bool = False,
    progress: bool = True,
) -> Result:
    """`mcmc` on the parameters and the tolerance together.

    Each step draws its tolerance afresh from an exponential prior, so a chain that is stuck can
    leave under a wide one.

    Args:
        epsilon_mean: The mean of that prior. Default: the mean distance of the 10 closest of 5,000
            pilot simulations.

    Returns:
        A `Result`. Its `epsilons` are each draw's tolerance, and `result.cut(epsilon)` keeps the
        draws below one.

    Raises:
        SamplingError: If the starting points are not found within their budget.

    Example:
        >>> result = jaxabc.tempered_mcmc(0, model, 2.0, epsilon_mean=0.5, num_steps=2000)
        >>> result.cut(0.3).epsilon
        0.3

    References:
        Bortot, Coles and Sisson (2007). Inference for stereological extremes. JASA 102.
    """
    mean = None if epsilon_mean is None else as_positive("epsilon_mean", epsilon_mean)
    moves = Walk(walk, scale, df, one_at_a_time)
    lengths = Lengths(num_chains, num_steps, burn_in, thin)
    plan = Plan(moves, lengths, mean, max_start_simulations, tempered=True)
    return _run(key, model, observed, plan, max_seconds, devices, checkpoint, same_model, progress)


def _run(
    key: Key,
    model: Model,
    observed: Data,
    plan: Plan,
    max_seconds: float | None,
    devices: DeviceChoice,
    checkpoint: PathLike | None,
    same_model: bool,
    progress: bool,
) -> Result:
    seed, choices = as_seed(key), choices_of(checkpoint)
    level = coordinates_of(choices, plan.walk.coordinates)
    problem, observed, summary, _ = posed = pose(model, seed.impl, observed, level)
    settings, num_chains = plan.settings(problem.prior), plan.lengths.num_chains
    plan.walk.check(problem.prior)
    check_resolution(problem, summary, plan.epsilon or 0)
    if num_chains % len(chosen := parallel.choose(devices, problem.cost.has_callback)):
        if devices is not None or parallel.spans_processes(chosen):
            raise ValueError(f"num_chains must be a multiple of the {len(chosen)} devices")
        devices = chosen[: math.gcd(num_chains, len(chosen))]
    driver = Driver(problem, devices, Work(START_ROWS, plan.start_budget, capacity=START_ROWS))
    saved = Checkpoint.at(checkpoint, driver, seed, posed[1:3], settings, choices, same_model)
    sampler = ChainSampler(seed, posed, plan, driver)
    return loop.run(sampler, saved, max_seconds=max_seconds, progress=progress)
