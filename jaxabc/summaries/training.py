"""Training one network: as a fitted distance between its outputs, or for `learn`."""

from collections.abc import Callable, Sequence
from typing import NotRequired, TypedDict

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import Simulations, flatten, norm
from jaxabc.learning import objectives
from jaxabc.learning.conditional import CLIP
from jaxabc.learning.fitting import initial_networks
from jaxabc.learning.given import Options, architecture_of
from jaxabc.learning.networks.modules import Module
from jaxabc.learning.networks.protocol import Network, warn_if_constant
from jaxabc.learning.regression import Projection
from jaxabc.learning.scaling import Scaling, robust_scale
from jaxabc.learning.summary import LearnedSummary
from jaxabc.learning.training import BATCH, HELD_OUT, Curve, Examples, Trainer, Training, on_device
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.options import quick_jit
from jaxabc.types import A, Data, Summaries, Tree

MIN_ROWS = 16
SCALING_ROWS, UNIT_ROWS = 5000, 20_000  # that scale the network's inputs, and its outputs


class FitState(TypedDict):
    """All that a refit goes on from. A sampler's checkpoint holds its leaves."""

    weights: dict[str, Tree]  # of the network and, for a density, its head
    scaling: Scaling
    target: tuple[np.ndarray, np.ndarray]  # the parameters' centre and spread
    unit: np.ndarray  # of the outputs: a factor for each, or a matrix
    statistics: NotRequired[tuple[np.ndarray, np.ndarray]]  # the fixed ones' centre and spread


def statistics_of(statistics: Callable[[Data], Data] | None, data: Data) -> jax.Array:
    """The user's own, which are the fixed features of such a summary."""
    return flatten(statistics(data)) if statistics else jnp.zeros(0)


class NetworkFit:
    """`fit` takes unbounded parameters, or with `in_own_units` the parameters as they are.

    `init` comes first, since it finds the shapes.
    """

    def __init__(
        self, options: Options, network: Network, restore: Callable[[jax.Array], Data]
    ) -> None:
        self.num_pilot, self.refit = options.num_pilot, options.refit
        self._options, self.in_own_units = options, callable(options.objective)
        self._network, self._restore = network, restore
        named = {"mean": objectives.posterior_mean, "density": objectives.posterior_density}
        self._objective: objectives.Objective = objectives.fisher_information
        if isinstance(options.objective, str) or callable(options.objective):
            given = options.objective
            self._objective = named[given] if isinstance(given, str) else objectives.own(given)
        self._outputs = quick_jit(self._unscaled)
        self._rows = quick_jit(jax.vmap(lambda s: network._rows(restore(s))))
        self._fixed = quick_jit(jax.vmap(lambda s: statistics_of(options.statistics, restore(s))))
        self._trainer = self.trainer()

    def summary(self, state: FitState, *, in_units: bool = True) -> LearnedSummary:
        """The function that has been learned. Training sees it before it is put `in_units`."""
        fixed = state.get("statistics")
        return LearnedSummary(
            self._architecture,
            first=(Projection(fixed[0], 1 / fixed[1]) if fixed else None,),
            weights=(state["weights"]["network"],),
            channels=(state["scaling"],),
            last=Projection(np.zeros((), state["unit"].dtype), state["unit"]) if in_units else None,
        )

    def _read(self, s: jax.Array) -> tuple[jax.Array, jax.Array]:
        """What a summary takes: whole rows, with any gaps filled, and their fixed features."""
        return jax.vmap(lambda s: flatten(self._restore(s)))(s), self._fixed(s)

    def _unscaled(self, state: FitState, s: jax.Array) -> jax.Array:
        return self.summary(state, in_units=False)(*self._read(s), in_pieces=False)

    def trainer(self, draw: Callable[..., Sequence[jax.Array]] | None = None) -> Trainer:
        """`draw(key, params, size)` makes each step's batch afresh."""
        is_module = isinstance(self._network, Module)
        return Trainer(self._loss, self._options.optimizer, self._step if is_module else None, draw)

    def _loss(
        self, weights: dict[str, Tree], params: FitState, s: jax.Array, y: jax.Array
    ) -> jax.Array:
        """A row of `s` may hold several data sets."""
        outputs = self._unscaled({**params, "weights": weights}, s.reshape(-1, s.shape[-1]))
        return self._objective(weights.get("head", ()), outputs.reshape(*s.shape[:-1], -1), y)

    def _step(
        self, weights: dict[str, Tree], params: FitState, key: jax.Array, s: jax.Array, y: jax.Array
    ) -> tuple[jax.Array, dict[str, Tree]]:
        """The loss with a module in training mode, and the weights with its new statistics."""
        assert isinstance(module := self._network, Module)
        data = jax.vmap(self._restore)(rows := s.reshape(-1, s.shape[-1]))
        outputs, new = module.on_batch(weights["network"], key, data, training=True)
        if scale := self.summary({**params, "weights": weights}).first[0]:
            outputs = jnp.hstack([scale(self._fixed(rows)), outputs])
        losses = self._objective(weights.get("head", ()), outputs.reshape(*s.shape[:-1], -1), y)
        return losses, {**weights, "network": new}

    def init(self, num_summaries: int, num_parameters: int) -> FitState:
        rng, d = np.random.default_rng(0), num_parameters
        row = jax.ShapeDtypeStruct((num_summaries,), jnp.result_type(float))
        like, rows = (
            jax.eval_shape(self._restore, row),
            jax.ShapeDtypeStruct((1, row.size), row.dtype),
        )
        self._architecture = architecture_of(self._options, like, d)
        params: FitState = {
            "weights": {"network": initial_networks(rng, self._architecture)[0]},
            "scaling": Scaling.neutral(jax.eval_shape(self._rows, rows).shape[2]),
            "target": (np.zeros(d), np.ones(d)),
            "unit": np.ones(0),
        }
        if self._options.statistics:
            count = jax.eval_shape(self._fixed, rows).size
            params["statistics"] = np.zeros(count), np.ones(count)
        size = jax.eval_shape(self._unscaled, params, rows).size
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

    def scaled_to(self, params: FitState, s: Summaries) -> FitState:
        """With the scalings of inputs like these."""
        rows = in_blocks(self._rows, BATCH, s[:SCALING_ROWS])
        scaling = Scaling.fit(rows.reshape(-1, rows.shape[2]), exact_logs=True)
        params = {**params, "scaling": Scaling(*(x.astype(s.dtype) for x in scaling))}
        if self._options.statistics:
            params["statistics"] = robust_scale(in_blocks(self._fixed, BATCH, s[:SCALING_ROWS]))
        return params

    def targets(self, params: FitState, u: A) -> A:
        return ((u - params["target"][0]) / params["target"][1]).clip(-CLIP, CLIP)

    def train(
        self,
        rng: np.random.Generator,
        params: FitState,
        columns: tuple[np.ndarray, np.ndarray],
        trainer: Trainer | None = None,
        batch: int = BATCH,
        pace: float = 1.0,
    ) -> tuple[FitState, Curve]:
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

    def fit(self, params: FitState, simulations: Simulations) -> FitState:
        if len(simulations.summaries) < MIN_ROWS:
            return params
        return self.fit_with_curve(params, simulations)[0]

    def fit_with_curve(
        self, params: FitState, simulations: Simulations, trainer: Trainer | None = None
    ) -> tuple[FitState, Curve]:
        s, u, objective = simulations.summaries, simulations.parameters, self._options.objective
        if simulations.epsilon is None:  # a refit goes on from these weights, so keeps their units
            params = {**self.scaled_to(params, s), "target": robust_scale(u)}
        y = u if self.in_own_units else self.targets(params, u)
        params, curve = self.train(simulations.rng, params, (s, y), trainer)
        outputs = self.checked_outputs(params, s)
        # Posterior means are measured against the parameters' present spread.
        return {**params, "unit": 1 / robust_scale(y if objective == "mean" else outputs)[1]}, curve

    def checked_outputs(self, params: FitState, s: Summaries) -> np.ndarray:
        outputs = self.outputs(params, s[:UNIT_ROWS])
        if not self._options.statistics:
            warn_if_constant(outputs, s[:UNIT_ROWS])
        return outputs

    def outputs(self, params: FitState, s: Summaries) -> np.ndarray:
        return in_blocks(lambda s: self._outputs(params, s), BATCH, s)

    def measure(self, params: FitState, s: jax.Array, s_obs: jax.Array) -> jax.Array:
        own, observed = (self.summary(params)(*self._read(x[None]))[0] for x in (s, s_obs))
        apart = norm(own - observed)
        return jnp.where((s == s_obs).all(), 0, apart)  # batched products round differently
