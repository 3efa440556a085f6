"""A network as a fitted distance: the Euclidean distance between its outputs."""

import functools
from collections.abc import Callable
from typing import Protocol, TypedDict, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import Simulations, norm
from jaxabc.learning.density import MixtureDensity
from jaxabc.learning.networks.protocol import Network, warn_if_constant
from jaxabc.learning.scaling import Scaling, robust_scale
from jaxabc.learning.training import BATCH, Examples, Trainer, Training, on_device
from jaxabc.numerics.blocks import in_blocks
from jaxabc.types import Data, Summaries, Tree

HEAD = MixtureDensity(components=8, depth=1, width=32)  # small, so that the summary does the work


@runtime_checkable
class Options(Protocol):
    """What `summaries.Neural` holds."""

    @property
    def network(self) -> object: ...
    @property
    def objective(self) -> str: ...
    @property
    def num_outputs(self) -> int | None: ...
    @property
    def num_pilot(self) -> int: ...
    @property
    def refit(self) -> bool: ...
    @property
    def num_steps(self) -> int: ...
    @property
    def learning_rate(self) -> float: ...


class EmbeddingParams(TypedDict):
    weights: dict[str, Tree]  # of the network and, for a density, its head
    scaling: Scaling
    target: tuple[np.ndarray, np.ndarray]  # the parameters' centre and spread
    unit: np.ndarray


class Embedding:
    def __init__(
        self, options: Options, network: Network, restore: Callable[[jax.Array], Data]
    ) -> None:
        self.num_pilot, self.refit = options.num_pilot, options.refit
        self._options, self._network, self._restore = options, network, restore
        self._trainer = Trainer(jax.vmap(self._loss, (None, None, 0, 0)))
        self._outputs = jax.jit(jax.vmap(self._apply, (None, None, 0)))
        self._rows = jax.jit(jax.vmap(lambda s: self._network._rows(restore(s))))

    def _apply(self, weights: Tree, scaling: Scaling, s: jax.Array) -> jax.Array:
        return self._network._apply(weights, scaling, self._restore(s))

    def _loss(
        self, weights: dict[str, Tree], scaling: Scaling, s: jax.Array, y: jax.Array
    ) -> jax.Array:
        output = self._apply(weights["network"], scaling, s)
        if self._options.objective == "mean":
            return jnp.square(output - y).sum()
        return -HEAD.log_prob(weights["head"], y, output)

    def init(self, num_summaries: int, num_parameters: int) -> EmbeddingParams:
        rng, d, by_mean = (
            np.random.default_rng(0),
            num_parameters,
            self._options.objective == "mean",
        )
        row = jax.ShapeDtypeStruct((num_summaries,), jnp.result_type(float))
        like = jax.eval_shape(self._restore, row)
        width = jax.eval_shape(self._network._rows, like).shape[1]
        wanted = d if by_mean else int(self._options.num_outputs or 2 * d)
        scaling, weights = (
            Scaling.neutral(width),
            {"network": self._network._init(rng, like, wanted)},
        )
        size = jax.eval_shape(self._apply, weights["network"], scaling, row).size
        if by_mean and size != d:
            raise ValueError(f"to be the posterior mean, the network needs {d} outputs, not {size}")
        if not by_mean:
            weights["head"] = HEAD.init_from(rng, d, size)
        target = np.zeros(d), np.ones(d)
        return {"weights": weights, "scaling": scaling, "target": target, "unit": np.ones(size)}

    def fit(self, params: EmbeddingParams, simulations: Simulations) -> EmbeddingParams:
        s, u, rng = simulations.summaries, simulations.parameters, simulations.rng
        if len(s) < 16:
            return params
        if simulations.epsilon is None:  # a refit goes on from these weights, so keeps their units
            rows = in_blocks(self._rows, BATCH, s[:5000])
            scaling = Scaling(
                *(x.astype(s.dtype) for x in Scaling.fit(rows.reshape(-1, rows.shape[2])))
            )
            params = {**params, "scaling": scaling, "target": robust_scale(u)}
        y = np.clip((u - params["target"][0]) / params["target"][1], -12, 12)
        weights = self._trainer.fit(
            rng,
            params["weights"],
            params["scaling"],
            on_device(s, y),
            Examples(np.arange(len(s)) % 8 == 0, np.ones(len(s))),
            Training(int(self._options.num_steps), rate=self._options.learning_rate),
        )
        outputs = self.outputs({**params, "weights": weights}, s[:20_000])
        warn_if_constant(outputs, s[:20_000])
        # Posterior means are measured against the parameters' present spread.
        spread_of = outputs if self._options.objective == "density" else y
        return {**params, "weights": weights, "unit": 1 / robust_scale(spread_of)[1]}

    def outputs(self, params: EmbeddingParams, s: Summaries) -> np.ndarray:
        network = functools.partial(self._outputs, params["weights"]["network"], params["scaling"])
        return in_blocks(network, BATCH, s)

    def _transform(self, params: EmbeddingParams, s: jax.Array) -> jax.Array:
        return params["unit"] * self._apply(params["weights"]["network"], params["scaling"], s)

    def measure(self, params: EmbeddingParams, s: jax.Array, s_obs: jax.Array) -> jax.Array:
        apart = norm(self._transform(params, s) - self._transform(params, s_obs))
        return jnp.where((s == s_obs).all(), 0, apart)  # batched products round differently
