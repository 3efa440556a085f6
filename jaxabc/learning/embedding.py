"""A network as a fitted distance: the Euclidean distance between its outputs."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, NotRequired, Protocol, TypedDict, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import Simulations, flatten, norm
from jaxabc.learning import objectives
from jaxabc.learning.conditional import CLIP
from jaxabc.learning.networks.modules import Module
from jaxabc.learning.networks.protocol import Network, warn_if_constant
from jaxabc.learning.scaling import Scaling, robust_scale
from jaxabc.learning.training import (
    BATCH,
    HELD_OUT,
    Curve,
    Examples,
    Optimiser,
    Trainer,
    Training,
    on_device,
)
from jaxabc.numerics.arrays import matmul
from jaxabc.numerics.blocks import in_blocks
from jaxabc.types import A, Data, Summaries, Tree

MIN_ROWS = 16
SCALING_ROWS, UNIT_ROWS = 5000, 20_000  # that scale the network's inputs, and its outputs


@runtime_checkable
class Options(Protocol):
    """What `summaries.Neural` holds."""

    @property
    def network(self) -> object: ...
    @property
    def objective(self) -> object: ...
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
    @property
    def optimizer(self) -> Optimiser | None: ...
    @property
    def statistics(self) -> Callable[[Data], Data] | None: ...
    @property
    def fresh(self) -> bool: ...


def outputs_for(options: Options, size: int) -> int:
    """Of a built-in network, for `size` parameters."""
    if options.objective == "mean":
        return size
    return int(options.num_outputs or size * (1 + (options.objective == "density")))


class EmbeddingParams(TypedDict):
    weights: dict[str, Tree]  # of the network and, for a density, its head
    scaling: Scaling
    target: tuple[np.ndarray, np.ndarray]  # the parameters' centre and spread
    unit: np.ndarray  # of the outputs: a factor for each, or a matrix
    statistics: NotRequired[tuple[np.ndarray, np.ndarray]]  # the fixed ones' centre and spread


class Encoder(NamedTuple):
    """From a flattened data set to any fixed statistics, and then the network's outputs."""

    network: Network
    restore: Callable[[jax.Array], Data]
    statistics: Callable[[Data], Data] | None

    def fixed(self, s: jax.Array) -> jax.Array:
        return flatten(self.statistics(self.restore(s))) if self.statistics else s[:0]

    def joined(self, params: EmbeddingParams, s: jax.Array, learned: jax.Array) -> jax.Array:
        if not self.statistics:
            return learned
        centre, spread = params["statistics"]
        return jnp.concatenate([(self.fixed(s) - centre) / spread, learned])

    def outputs(self, params: EmbeddingParams, s: jax.Array) -> jax.Array:
        weights, data = params["weights"]["network"], self.restore(s)
        return self.joined(params, s, self.network._apply(weights, params["scaling"], data))

    def __call__(self, params: EmbeddingParams, s: jax.Array) -> jax.Array:
        outputs, unit = self.outputs(params, s), params["unit"]
        return outputs * unit if unit.ndim == 1 else matmul(outputs, unit)


class Embedding:
    """`fit` takes unbounded parameters, or with `in_own_units` the parameters as they are."""

    def __init__(
        self,
        options: Options,
        network: Network,
        restore: Callable[[jax.Array], Data],
    ) -> None:
        self.num_pilot, self.refit = options.num_pilot, options.refit
        self._options, self.in_own_units = options, callable(options.objective)
        self.encoder = Encoder(network, restore, options.statistics)
        named = {"mean": objectives.posterior_mean, "density": objectives.posterior_density}
        self._objective: objectives.Objective = objectives.fisher_information
        if isinstance(options.objective, str) or callable(options.objective):
            given = options.objective
            self._objective = named[given] if isinstance(given, str) else objectives.own(given)
        self._outputs = jax.jit(jax.vmap(self.encoder.outputs, (None, 0)))
        self._rows = jax.jit(jax.vmap(lambda s: network._rows(restore(s))))
        self._fixed = jax.jit(jax.vmap(self.encoder.fixed))
        self._trainer = self.trainer()

    def trainer(self, draw: Callable[..., Sequence[jax.Array]] | None = None) -> Trainer:
        """`draw(key, params, size)` makes each step's batch afresh."""
        is_module = isinstance(self.encoder.network, Module)
        return Trainer(self._loss, self._options.optimizer, self._step if is_module else None, draw)

    def _loss(
        self, weights: dict[str, Tree], params: EmbeddingParams, s: jax.Array, y: jax.Array
    ) -> jax.Array:
        """A row of `s` may hold several data sets."""
        each = functools.partial(self.encoder.outputs, {**params, "weights": weights})
        outputs = jax.vmap(each)(s.reshape(-1, s.shape[-1]))
        return self._objective(weights.get("head", ()), outputs.reshape(*s.shape[:-1], -1), y)

    def _step(
        self,
        weights: dict[str, Tree],
        params: EmbeddingParams,
        key: jax.Array,
        s: jax.Array,
        y: jax.Array,
    ) -> tuple[jax.Array, dict[str, Tree]]:
        assert isinstance(module := self.encoder.network, Module)
        data = jax.vmap(self.encoder.restore)(rows := s.reshape(-1, s.shape[-1]))
        learned, new = module.on_batch(weights["network"], key, data, training=True)
        outputs = jax.vmap(self.encoder.joined, (None, 0, 0))(params, rows, learned)
        losses = self._objective(weights.get("head", ()), outputs.reshape(*s.shape[:-1], -1), y)
        return losses, {**weights, "network": new}

    def init(self, num_summaries: int, num_parameters: int) -> EmbeddingParams:
        rng, d, network = np.random.default_rng(0), num_parameters, self.encoder.network
        row = jax.ShapeDtypeStruct((num_summaries,), jnp.result_type(float))
        like = jax.eval_shape(self.encoder.restore, row)
        params: EmbeddingParams = {
            "weights": {"network": network._init(rng, like, outputs_for(self._options, d))},
            "scaling": Scaling.neutral(jax.eval_shape(network._rows, like).shape[1]),
            "target": (np.zeros(d), np.ones(d)),
            "unit": np.ones(0),
        }
        if self.encoder.statistics:
            count = jax.eval_shape(self.encoder.fixed, row).size
            params["statistics"] = np.zeros(count), np.ones(count)
        size = jax.eval_shape(self.encoder.outputs, params, row).size
        if self._options.objective == "mean" and size != d:
            raise ValueError(f"to be the posterior mean, the network needs {d} outputs, not {size}")
        if self._objective is objectives.fisher_information and size < d:
            raise ValueError(
                f"to tell of {d} parameters, the summary needs {d} outputs, not {size}"
            )
        if self._options.objective == "density":
            params["weights"]["head"] = objectives.HEAD.init_from(rng, d, size)
        elif callable(self._options.objective):
            batch = (jax.ShapeDtypeStruct((BATCH, n), row.dtype) for n in (size, d))
            jax.eval_shape(self._objective, (), *batch)
        return {**params, "unit": np.ones(size)}

    def scaled_to(self, params: EmbeddingParams, s: Summaries) -> EmbeddingParams:
        """With the scalings of inputs like these."""
        rows = in_blocks(self._rows, BATCH, s[:SCALING_ROWS])
        scaling = Scaling.fit(rows.reshape(-1, rows.shape[2]), exact_logs=True)
        params = {**params, "scaling": Scaling(*(x.astype(s.dtype) for x in scaling))}
        if self.encoder.statistics:
            params["statistics"] = robust_scale(in_blocks(self._fixed, BATCH, s[:SCALING_ROWS]))
        return params

    def targets(self, params: EmbeddingParams, u: A) -> A:
        return ((u - params["target"][0]) / params["target"][1]).clip(-CLIP, CLIP)

    def train(
        self,
        rng: np.random.Generator,
        params: EmbeddingParams,
        columns: tuple[np.ndarray, np.ndarray],
        trainer: Trainer | None = None,
        batch: int = BATCH,
        pace: float = 1.0,
    ) -> tuple[EmbeddingParams, Curve]:
        """On rows and their targets. A `trainer` of fresh batches holds all those out."""
        count, options = len(columns[0]), self._options
        held = np.arange(count) % (1 if trainer else HELD_OUT) == 0
        weights, curve = (trainer or self._trainer).fit(
            rng,
            params["weights"],
            {**params, "weights": {}},
            on_device(*columns),
            Examples(held, np.ones(count)),
            Training(int(options.num_steps), batch, pace * options.learning_rate),
        )
        return {**params, "weights": weights}, curve

    def fit(self, params: EmbeddingParams, simulations: Simulations) -> EmbeddingParams:
        if len(simulations.summaries) < MIN_ROWS:
            return params
        return self.fit_with_curve(params, simulations)[0]

    def fit_with_curve(
        self, params: EmbeddingParams, simulations: Simulations, trainer: Trainer | None = None
    ) -> tuple[EmbeddingParams, Curve]:
        s, u, objective = simulations.summaries, simulations.parameters, self._options.objective
        if simulations.epsilon is None:  # a refit goes on from these weights, so keeps their units
            params = {**self.scaled_to(params, s), "target": robust_scale(u)}
        y = u if self.in_own_units else self.targets(params, u)
        params, curve = self.train(simulations.rng, params, (s, y), trainer)
        outputs = self.checked_outputs(params, s)
        # Posterior means are measured against the parameters' present spread.
        return {**params, "unit": 1 / robust_scale(y if objective == "mean" else outputs)[1]}, curve

    def checked_outputs(self, params: EmbeddingParams, s: Summaries) -> np.ndarray:
        outputs = self.outputs(params, s[:UNIT_ROWS])
        if not self.encoder.statistics:
            warn_if_constant(outputs, s[:UNIT_ROWS])
        return outputs

    def outputs(self, params: EmbeddingParams, s: Summaries) -> np.ndarray:
        return in_blocks(functools.partial(self._outputs, params), BATCH, s)

    def measure(self, params: EmbeddingParams, s: jax.Array, s_obs: jax.Array) -> jax.Array:
        apart = norm(self.encoder(params, s) - self.encoder(params, s_obs))
        return jnp.where((s == s_obs).all(), 0, apart)  # batched products round differently
