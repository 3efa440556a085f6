"""A network as a fitted distance: the Euclidean distance between its outputs."""

import functools
from collections.abc import Callable
from typing import Protocol, TypedDict, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import Simulations, norm
from jaxabc.learning.density import Components, initial_outputs, num_outputs
from jaxabc.learning.features import Scaling, robust_scale
from jaxabc.learning.networks import MLP, Given, Stack, apply_stack, init_stack
from jaxabc.learning.training import BATCH, Trainer
from jaxabc.numerics.blocks import in_blocks
from jaxabc.types import Data, Summaries, Tree

COMPONENTS = 8


class Options(Protocol):
    """What `summaries.Neural` holds."""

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


class Learned(TypedDict):
    weights: dict[str, Tree]  # of the network and, for a density, its head
    scaling: Scaling
    target: tuple[np.ndarray, np.ndarray]  # the parameters' centre and spread
    unit: np.ndarray


class Embedding:
    def __init__(
        self, options: Options, network: MLP | Given, restore: Callable[[jax.Array], Data]
    ) -> None:
        self.num_pilot, self.refit = options.num_pilot, options.refit
        self._options, self._network, self._restore = options, network, restore
        self._trainer = Trainer(self._loss)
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
        return -Components.read(
            apply_stack(cast(Stack, weights["head"]), output), len(y)
        ).log_density(y)

    def init(self, num_summaries: int, num_parameters: int) -> Learned:
        rng, d, by_mean = (
            np.random.default_rng(0),
            num_parameters,
            self._options.objective == "mean",
        )
        row = jax.ShapeDtypeStruct((num_summaries,), jnp.result_type(float))
        width = jax.eval_shape(lambda s: self._network._rows(self._restore(s)), row).shape[1]
        wanted = d if by_mean else int(self._options.num_outputs or 2 * d)
        scaling, weights = (
            Scaling.neutral(width),
            {"network": self._network._init(rng, 2 * width, wanted)},
        )
        size = jax.eval_shape(self._apply, weights["network"], scaling, row).size
        if by_mean and size != d:
            raise ValueError(f"to be the posterior mean, the network needs {d} outputs, not {size}")
        if not by_mean:
            first, blocks, last = init_stack(rng, size, 32, 1, num_outputs(COMPONENTS, d))
            weights["head"] = first, blocks, (last[0], initial_outputs(rng, COMPONENTS, d))
        target = np.zeros(d), np.ones(d)
        return {"weights": weights, "scaling": scaling, "target": target, "unit": np.ones(size)}

    def fit(self, params: Learned, simulations: Simulations) -> Learned:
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
            (s, y),
            np.arange(len(s)) % 8 == 0,
            steps=int(self._options.num_steps),
            rate=self._options.learning_rate,
        )
        # Posterior means are measured against the parameters' present spread.
        spread_of = y
        if self._options.objective == "density":
            spread_of = self.outputs({**params, "weights": weights}, s[:20_000])
        return {**params, "weights": weights, "unit": 1 / robust_scale(spread_of)[1]}

    def outputs(self, params: Learned, s: Summaries) -> np.ndarray:
        network = functools.partial(self._outputs, params["weights"]["network"], params["scaling"])
        return in_blocks(network, BATCH, s)

    def _transform(self, params: Learned, s: jax.Array) -> jax.Array:
        return params["unit"] * self._apply(params["weights"]["network"], params["scaling"], s)

    def measure(self, params: Learned, s: jax.Array, s_obs: jax.Array) -> jax.Array:
        apart = norm(self._transform(params, s) - self._transform(params, s_obs))
        return jnp.where((s == s_obs).all(), 0, apart)  # batched products round differently
