"""Population Monte Carlo (Beaumont, Cornuet, Marin and Robert 2009)."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxabc.archive import PathLike
from jaxabc.engine.core import Draws
from jaxabc.engine.problem import problem_of
from jaxabc.engine.proposal import Proposal, log_density
from jaxabc.kernels import Kernel
from jaxabc.keys import as_seed
from jaxabc.model import Model
from jaxabc.priors import Prior
from jaxabc.result import Result
from jaxabc.samplers.driver import Driver, check_resolution
from jaxabc.samplers.importance import WeightRule
from jaxabc.samplers.plan import Plan
from jaxabc.samplers.population import PopulationSampler
from jaxabc.schedules import Schedule
from jaxabc.stopping import Rule


def log_weights(prior: Prior, proposal: Proposal, parents: jax.Array, draws: Draws) -> jax.Array:
    """w_i ∝ π(θ_i) / Σ_j w_j K(θ_i | θ_j)."""
    return draws.log_prior - log_density(prior.layout, proposal, parents, draws.z, draws.log_prior)


def pmc(
    key: Any,
    model: Model,
    observed: Any,
    *,
    num_particles: int = 1000,
    epsilon: float | Sequence[float] | Schedule | None = None,
    min_epsilon: float | None = None,
    kernel: Kernel | None = None,
    stop: Rule | Sequence[Rule] | None = None,
    max_simulations: int | None = None,
    max_generations: int | None = None,
    max_seconds: float | None = None,
    recycle: bool = False,
    batch_size: int | None = None,
    devices: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Result:
    """Sample the ABC posterior by population Monte Carlo.

    The run ends at the first stop that is met. With no tolerance and no stop given, it ends when
    the acceptance rate falls below 1%, when the tolerance stalls, or after 30 generations.

    Args:
        key: A JAX key or an integer seed. The simulator gets keys of the same kind.
        model: The prior, simulator, summary and distance.
        observed: Data like the simulator's output.
        num_particles: The size of each generation.
        epsilon: Tolerances that do not increase, or one of `jaxabc.schedules`.
            Default: the median of the latest distances.
        min_epsilon: The final tolerance.
        kernel: One of `jaxabc.kernels`. Default: `Componentwise()`, the paper's.
        stop: One or more of `jaxabc.stopping`.
        max_simulations: A budget that is never exceeded, pilots included.
        max_generations: The most generations to run.
        max_seconds: Wall time for this call, with compilation.
        recycle: Add the earlier generations' particles that meet the final tolerance.
        batch_size: Simulations run at once. Default: from the simulator's cost and memory.
        devices: A count or a sequence of devices. Default: all.
        checkpoint: A file to save to as the run goes, and to resume from if it exists.
        progress: Show a progress bar.
    """
    return run_population("pmc", log_weights, **locals())


def run_population(
    method: str,
    rule: WeightRule,
    *,
    key: Any,
    model: Model,
    observed: Any,
    batch_size: int | None,
    devices: Any,
    checkpoint: PathLike | None,
    progress: bool,
    **options: Any,
) -> Result:
    seed = as_seed(key)
    problem = problem_of(model, seed.impl)
    summary, plan = problem.observe(observed), Plan(problem, method, rule, **options)
    check_resolution(problem, summary, plan.listed[-1] if plan.listed else plan.floor)
    limits = {name: options[name] for name in ("max_simulations", "max_seconds")}
    driver = Driver(problem, devices=devices, progress=progress, **limits)
    return PopulationSampler(
        seed, summary, plan, driver, batch_size=batch_size, checkpoint=checkpoint
    ).run()
