"""Partial rejection control (Sisson, Fan and Tanaka 2007), which is biased."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxabc.archive import PathLike
from jaxabc.engine.core import Draws
from jaxabc.engine.problem import problem_of
from jaxabc.engine.proposal import Proposal, log_step
from jaxabc.errors import warn
from jaxabc.kernels import Defensive, Kernel
from jaxabc.keys import as_seed
from jaxabc.model import Model
from jaxabc.priors import Prior
from jaxabc.result import Result
from jaxabc.samplers.pmc import run_population
from jaxabc.schedules import Schedule
from jaxabc.stopping import Rule


@dataclass(frozen=True)
class _Weights:
    """w_i ∝ π(θ_i) L(θ* | θ_i) / (π(θ*) K(θ_i | θ*)), for the parent θ*."""

    backward: Callable[[Any, Any], Any] | None

    def __call__(
        self, prior: Prior, proposal: Proposal, parents: jax.Array, draws: Draws
    ) -> jax.Array:
        layout, start = prior.layout, parents[draws.parent]
        if self.backward is None:
            log_l = log_step(layout, proposal, draws.parent, draws.z, start)
        else:
            log_l = jax.vmap(lambda parent, z: self.log_backward(prior, parent, z))(start, draws.z)
        log_k = log_step(layout, proposal, draws.parent, start, draws.z)
        return draws.log_prior + log_l - jax.vmap(prior.log_density)(start) - log_k

    def log_backward(self, prior: Prior, parent: jax.Array, z: jax.Array) -> jax.Array:
        assert self.backward is not None
        value = self.backward(prior.layout.to_theta(parent), prior.layout.to_theta(z))
        if jnp.shape(value) != ():
            raise ValueError(f"backward must return one log density, not shape {jnp.shape(value)}")
        return value + sum(site.log_jacobian(part) for site, part in prior.layout.split(parent))


def prc(
    key: Any,
    model: Model,
    observed: Any,
    *,
    num_particles: int = 1000,
    epsilon: float | Sequence[float] | Schedule | None = None,
    min_epsilon: float | None = None,
    kernel: Kernel | None = None,
    backward: Callable[[Any, Any], Any] | None = None,
    stop: Rule | Sequence[Rule] | None = None,
    max_simulations: int | None = None,
    max_generations: int | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Result:
    """PMC's proposals with PRC's weights. It is here to show the bias: use `pmc` for inference.

    `backward(parent, theta)` is the log density of the backward kernel L(parent | theta). It
    defaults to the forward kernel. The other options are those of `pmc`.
    """
    options: dict[str, Any] = dict(locals(), recycle=False)
    rule = _Weights(options.pop("backward"))
    if isinstance(kernel, Defensive):
        raise ValueError("prc needs a parent for every particle, so it cannot use Defensive")
    if backward is not None:
        if not callable(backward):
            raise TypeError(f"backward must be a function (parent, theta), not {backward!r}")
        prior = problem_of(model, as_seed(key).impl).prior
        point = jnp.zeros(prior.layout.width)
        jax.eval_shape(lambda z: rule.log_backward(prior, z, z), point)
    warn("PRC is biased: it does not target the ABC posterior. Use jaxabc.pmc for inference")
    return run_population("prc", rule, **options)
