"""Summaries learned from simulations.

Give `Linear` or `Neural` to a `Model` as its distance, and a sampler learns the summary from its
pilot. Or call `learn`, and use the function it returns as the model's summary.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import Simulations, flatten, norm
from jaxabc.engine.problem import problem_of
from jaxabc.errors import as_choice, as_count, as_positive, require
from jaxabc.learning.embedding import Embedding
from jaxabc.learning.networks.convolution import Conv
from jaxabc.learning.networks.mlp import MLP
from jaxabc.learning.networks.protocol import Apply, Given, Network
from jaxabc.learning.networks.recurrence import Recurrent
from jaxabc.learning.networks.sets import DeepSet
from jaxabc.learning.scaling import robust_scale
from jaxabc.model import Model
from jaxabc.numerics.keys import as_seed
from jaxabc.numerics.regression import regress
from jaxabc.samplers.tables import simulate
from jaxabc.types import Data, Key, Tree

__all__ = ["MLP", "Conv", "DeepSet", "Linear", "Neural", "Recurrent", "learn"]


@dataclass(frozen=True, kw_only=True)
class Linear:
    """Posterior means, estimated by linear regression (Fearnhead and Prangle 2012).

    The regressors are the model's own summaries, so put any powers or logs there.

    Attributes:
        num_pilot: How many simulations it learns from.
        refit: Learn again from each generation's simulations.
    """

    num_pilot: int = 10_000
    refit: bool = False

    def init(self, num_summaries: int, num_parameters: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(num_summaries), np.zeros((num_summaries, num_parameters))

    def fit(
        self, params: tuple[np.ndarray, np.ndarray], simulations: Simulations
    ) -> tuple[np.ndarray, np.ndarray]:
        x, y = simulations.summaries.astype(np.float64), simulations.parameters
        slopes = regress(x, y / robust_scale(y)[1], np.ones(len(x)), "auto").slopes
        return x.mean(axis=0), slopes

    def _transform(self, params: tuple[np.ndarray, np.ndarray], s: jax.Array) -> jax.Array:
        return jnp.matmul(s - params[0], params[1], precision="highest")

    def measure(
        self, params: tuple[np.ndarray, np.ndarray], s: jax.Array, s_obs: jax.Array
    ) -> jax.Array:
        return norm(jnp.matmul(s - s_obs, params[1], precision="highest"))


@dataclass(frozen=True)
class Neural:
    """A network's output as the summary. Needs optax.

    Attributes:
        network: `MLP()`, `DeepSet()`, `Conv()`, `Recurrent()`, or your own `apply(params, data)`.
            It gets the output of the model's summary or, without one, of its simulator.
        params: The initial parameters of your own network.
        objective: `"density"` trains the output to predict the whole posterior, with its scale and
            its modes. `"mean"` trains it to be the posterior mean.
        num_outputs: For a built-in network under `"density"`. Default: two for each parameter.
        num_pilot: How many simulations it learns from.
        refit: Train on from each generation's simulations. Nothing is compiled again.
        num_steps: The most training steps in one fit, of 256 simulations each.
        learning_rate: Adam's, at its peak.
    """

    network: Network | Apply = MLP()
    params: Tree | None = field(default=None, repr=False, kw_only=True)
    objective: str = field(default="density", kw_only=True)
    num_outputs: int | None = field(default=None, kw_only=True)
    num_pilot: int = field(default=20_000, kw_only=True)
    refit: bool = field(default=False, kw_only=True)
    num_steps: int = field(default=3000, kw_only=True)
    learning_rate: float = field(default=3e-3, kw_only=True)

    def __post_init__(self) -> None:
        require("optax", "learn")
        as_choice("objective", self.objective, "density", "mean")
        as_count("num_outputs", 1 if self.num_outputs is None else self.num_outputs)
        as_count("num_pilot", self.num_pilot, 16)
        as_count("num_steps", self.num_steps)
        as_positive("learning_rate", self.learning_rate)
        built_in = isinstance(self.network, Network) and not isinstance(self.network, type)
        if not built_in and callable(self.network) and self.params is not None:
            object.__setattr__(self, "network", Given(self.network, self.params))
            object.__setattr__(self, "params", None)
        elif not built_in or self.params is not None:
            raise TypeError(
                "Neural takes MLP(), DeepSet(), Conv(), Recurrent(), or a function "
                "apply(params, data) with params=..."
            )

    def bind(self, restore: Callable[[jax.Array], Data]) -> Embedding:
        """The fitted distance, once the shape of the data is known."""
        assert isinstance(self.network, Network)
        return Embedding(self, self.network, restore)


def learn(
    key: Key, model: Model, method: Linear | Neural | None = None, *, progress: bool = True
) -> Callable[[Data], jax.Array]:
    """Learn a summary from `method.num_pilot` prior simulations. Default: `Neural()`.

    The function returned takes a data set, and includes the model's own summary. Use it as in
    `dataclasses.replace(model, summary=learned)`. No sampler counts these simulations.
    """
    method, seed = Neural() if method is None else method, as_seed(key)
    if not isinstance(method, Linear | Neural):
        raise TypeError(f"method must be summaries.Linear() or summaries.Neural(), not {method!r}")
    problem = problem_of(model, seed.impl)
    fitted: Any = method.bind(problem.restore) if isinstance(method, Neural) else method
    params = problem.on_host(fitted.init(problem.num_summaries, problem.layout.width))
    table = simulate(key, model, num_simulations=method.num_pilot, progress=progress)
    parameters = problem.layout.unbound(problem.prior.points(table.particles, seed.generator(1)))
    sample = Simulations(parameters, table.summaries, table.summaries[0], None, seed.generator())
    params = problem.on_host(fitted.fit(params, sample))

    def learned(data: Data) -> jax.Array:
        own = flatten(data if model.summary is None else model.summary(data))
        if own.size != problem.num_summaries:
            raise ValueError(
                f"the summary was learned on {problem.num_summaries} numbers, not {own.size}"
            )
        return fitted._transform(params, own)

    return learned
