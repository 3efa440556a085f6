"""Partial rejection control (Sisson, Fan and Tanaka 2007), which is biased."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxabc.docstrings import with_shared_arguments
from jaxabc.engine.core import Draws
from jaxabc.engine.problem import problem_of
from jaxabc.engine.proposal import Proposal, log_step
from jaxabc.errors import warn
from jaxabc.kernels import Defensive, Kernel
from jaxabc.model import Model
from jaxabc.model.priors import Prior
from jaxabc.numerics.keys import as_seed
from jaxabc.result import Result
from jaxabc.runtime.checkpoint import Checkpoint, coordinates_of
from jaxabc.runtime.driver import Driver
from jaxabc.samplers.pmc.algorithm import PMC
from jaxabc.samplers.pmc.api import pmc
from jaxabc.samplers.pmc.plan import Plan, coordinates_for
from jaxabc.samplers.posing import pose
from jaxabc.schedules import Tolerances
from jaxabc.stopping import Rule
from jaxabc.types import Data, DeviceChoice, Key, PathLike

Backward: TypeAlias = Callable[[Any, Any], ArrayLike]


@dataclass(frozen=True)
class _Weights:
    """w_i ∝ π(θ_i) L(θ* | θ_i) / (π(θ*) K(θ_i | θ*)), for the parent θ*."""

    backward: Backward | None

    def __call__(self, prior: Prior, proposal: Proposal, draws: Draws) -> jax.Array:
        layout, start = prior.layout, proposal.parents[draws.parent]
        if self.backward is None:
            log_l = log_step(layout, proposal, draws.parent, draws.z, start)
        else:
            log_l = jax.vmap(lambda parent, z: self.log_backward(prior, parent, z))(start, draws.z)
        log_k = log_step(layout, proposal, draws.parent, start, draws.z)
        return draws.log_prior + log_l - jax.vmap(prior.log_density)(start) - log_k

    def log_backward(self, prior: Prior, parent: jax.Array, z: jax.Array) -> jax.Array:
        assert self.backward is not None
        theta = prior.to_theta(parent)
        value = self.backward(theta, prior.to_theta(z))
        if jnp.shape(value) != ():
            raise ValueError(f"backward must return one log density, not shape {jnp.shape(value)}")
        return (
            jnp.asarray(value) + prior.log_density(parent) - prior.log_prob(theta)
        )  # the Jacobian


@with_shared_arguments(like=pmc)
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
    rule = _Weights(backward)
    if isinstance(kernel, Defensive):
        raise ValueError("prc needs a parent for every particle, so it cannot use Defensive")
    if backward is not None:
        if not callable(backward):
            raise TypeError(f"backward must be a function (parent, theta), not {backward!r}")
        prior = problem_of(model, as_seed(key).impl).prior
        point = jnp.zeros(prior.layout.width)
        jax.eval_shape(lambda z: rule.log_backward(prior, z, z), point)
    warn("PRC is biased: it does not target the ABC posterior. Use jaxabc.pmc for inference")
    seed = as_seed(key)
    problem, observed, summary, _ = posed = pose(
        model, seed.impl, observed, coordinates_of(checkpoint, coordinates_for(kernel))
    )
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
    driver = Driver(
        problem, devices, progress=progress, budget=plan.budget, max_seconds=max_seconds
    )
    saved = Checkpoint(
        checkpoint, driver, seed, (observed, summary), plan.settings(), same_model=same_model
    )
    return PMC(seed, posed, plan, driver, saved, batch_size).run()
