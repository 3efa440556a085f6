"""Partial rejection control (Sisson, Fan and Tanaka 2007), which is biased."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxabc.algorithm import Points
from jaxabc.compiling.staging import Staged, stage
from jaxabc.docstrings import with_shared_arguments
from jaxabc.engine.proposal import Proposal
from jaxabc.errors import warn
from jaxabc.kernels import Kernel
from jaxabc.kernels.fitting import prior_share
from jaxabc.model import Model
from jaxabc.model.priors import Prior
from jaxabc.numerics.keys import as_seed
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.result import Result
from jaxabc.runtime import loop
from jaxabc.runtime.checkpoint import Checkpoint, choices_of, coordinates_of
from jaxabc.runtime.driver import Driver
from jaxabc.samplers.pmc.api import pmc
from jaxabc.samplers.pmc.plan import Plan, coordinates_for
from jaxabc.samplers.pmc.sampler import PMC
from jaxabc.samplers.posing import pose
from jaxabc.schedules import Tolerances
from jaxabc.stopping import Rule
from jaxabc.types import Data, DeviceChoice, Key, PathLike

Backward: TypeAlias = Callable[[Any, Any], ArrayLike]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Weights:
    """w_i ∝ π(θ_i) L(θ* | θ_i) / (π(θ*) K(θ_i | θ*)), for the parent θ*."""

    log_prior: Staged
    backward: Staged | None

    @staticmethod
    def of(prior: Prior, backward: Backward | None) -> "_Weights":
        def log_backward(parent: jax.Array, z: jax.Array) -> jax.Array:
            assert backward is not None
            theta = prior.to_theta(parent)
            value = backward(theta, prior.to_theta(z))
            if jnp.shape(value) != ():
                raise ValueError(
                    f"backward must return one log density, not shape {jnp.shape(value)}"
                )
            jacobian = prior.log_density(parent) - prior.log_prob(theta)
            return jnp.asarray(value) + jacobian

        own = stage(log_backward, prior.point, prior.point) if backward else None
        return _Weights(prior.staged().log_density, own)

    def __call__(self, proposal: Proposal, points: Points) -> jax.Array:
        z, log_prior, parent = points
        start = proposal.parents[parent]
        if self.backward is None:
            log_l = proposal.log_step(parent, z, start)
        else:
            log_l = jax.vmap(self.backward)(start, z)
        log_k = proposal.log_step(parent, start, z)
        return log_prior + log_l - jax.vmap(self.log_prior)(start) - log_k


@with_shared_arguments(like=pmc)
@with_usual_promotion
def prc(
    key: Key,
    model: Model,
    observed: Data,
    *,
    num_particles: int = 1000,
    epsilon: Tolerances | None = None,
    min_epsilon: float | None = None,
    kernel: Kernel | None = None,
    backward: Backward | None = None,
    stop: Rule | Sequence[Rule] | None = None,
    max_simulations: int | None = None,
    max_generations: int | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: DeviceChoice = None,
    checkpoint: PathLike | None = None,
    same_model: bool = False,
    progress: bool = True,
) -> Result:
    """Partial rejection control, which is biased. For inference, use `pmc`.

    It makes the same proposals as `pmc`, but weighs each against its own parent alone. It is here
    so that the bias can be shown, and it always warns.

    Args:
        kernel: One of `jaxabc.kernels`, but not `Defensive`. Default: `Componentwise()`.
        backward: `backward(parent, theta)` is the log density of the backward kernel. Default: the
            forward kernel.

    Returns:
        A `Result`.

    Raises:
        SamplingError: If the run ends before its first generation is complete. One that ends early
            after that warns, and returns its last complete generation.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore"):
        ...     jaxabc.prc(0, model, 2.0, epsilon=[2, 0.5]).method
        'prc'

    References:
        Sisson, Fan and Tanaka (2007). Sequential Monte Carlo without likelihoods. PNAS 104.

        Beaumont, Cornuet, Marin and Robert (2009). Adaptive approximate Bayesian computation.
        Biometrika 96.
    """
    if prior_share(kernel):
        name = type(kernel).__name__
        raise ValueError(f"prc needs a parent for every particle, so it cannot use {name}")
    if backward is not None and not callable(backward):
        raise TypeError(f"backward must be a function (parent, theta), not {backward!r}")
    seed, choices = as_seed(key), choices_of(checkpoint)
    level = coordinates_of(choices, coordinates_for(kernel))
    problem, observed, summary, _ = posed = pose(model, seed.impl, observed, level)
    rule = _Weights.of(problem.prior, backward)
    warn("PRC is biased: it does not target the ABC posterior. Use jaxabc.pmc for inference")
    plan = Plan(
        problem,
        "prc",
        rule,
        num_particles=num_particles,
        epsilon=epsilon,
        min_epsilon=min_epsilon,
        kernel=kernel,
        stop=stop,
        max_simulations=max_simulations,
        max_generations=max_generations,
        max_seconds=max_seconds,
        max_parents=num_particles,  # its weights are linear already
    )
    driver = Driver(problem, devices, plan.work(problem), batch_size)
    given = checkpoint, driver, seed, (observed, summary), plan.settings(), choices, same_model
    sampler, saved = PMC(seed, posed, plan, driver), Checkpoint.at(*given)
    return loop.run(sampler, saved, max_seconds=max_seconds, progress=progress)
