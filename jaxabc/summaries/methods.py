"""The ways to learn a summary."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import Simulations, norm
from jaxabc.errors import as_choice, as_count, as_positive, require
from jaxabc.learning.networks.mlp import MLP
from jaxabc.learning.networks.modules import as_module
from jaxabc.learning.networks.protocol import Apply, Given, Network
from jaxabc.learning.objectives import OwnObjective
from jaxabc.learning.scaling import robust_scale
from jaxabc.learning.training import Optimiser
from jaxabc.model.definition import Summary
from jaxabc.numerics.regression import regress
from jaxabc.summaries.training import MIN_ROWS, NetworkFit
from jaxabc.types import Data, Theta, Tree


@dataclass(frozen=True, kw_only=True)
class Linear:
    """Posterior means, estimated by linear regression (Fearnhead and Prangle 2012).

    The regressors are the model's own summaries, so put any powers or logs there.

    Attributes:
        num_pilot: How many simulations it learns from.
        refit: Learn again from each generation's simulations.

    Example:
        >>> summary = jaxabc.summaries.learn(0, model, jaxabc.summaries.Linear())
        >>> summary(2.0).shape
        (1,)

    References:
        Fearnhead and Prangle (2012). Constructing summary statistics for approximate Bayesian
        computation. JRSS B 74.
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

    def measure(
        self, params: tuple[np.ndarray, np.ndarray], s: jax.Array, s_obs: jax.Array
    ) -> jax.Array:
        return norm(jnp.matmul(s - s_obs, params[1], precision="highest"))


@dataclass(frozen=True, eq=False)
class Score:
    """Linear score compression, for `learn` (Heavens et al. 2000; Alsing and Wandelt 2018).

    It gives JᵀC⁻¹(s - mean), one number for each continuous parameter, scaled to be white at
    `theta`. There it keeps all that the statistics' mean tells. Far from there it may keep little.

    Attributes:
        theta: The fiducial parameters, in the prior's structure.
        num_pilot: Simulations for C, and as many for J, as in `differentiable.fisher`. With k
            statistics, about k / num_pilot of the information is lost.

    Example:
        >>> summary = jaxabc.summaries.learn(0, model, jaxabc.summaries.Score(0.5))
        >>> round(float(summary(2.5)[0]))  # two SDs above the mean at 0.5
        2

    References:
        Heavens, Jimenez and Lahav (2000). Massive lossless data compression and multiple parameter
        estimation from galaxy spectra. MNRAS 317.

        Alsing and Wandelt (2018). Generalized massive optimal data compression. MNRAS Letters 476.
    """

    theta: Theta
    num_pilot: int = field(default=20_000, kw_only=True)

    def __post_init__(self) -> None:
        as_count("num_pilot", self.num_pilot, MIN_ROWS)


@dataclass(frozen=True, eq=False)
class Fisher:
    """An objective of `Neural`, for `learn`: the log determinant of the Fisher information.

    This is the information maximising neural network of Charnock et al. (2018). Its derivatives are
    differences with common random numbers, so any simulator serves. Its outputs are scaled to be
    white at `theta`. Far from there they may say little.

    Attributes:
        theta: The fiducial parameters, in the prior's structure.

    Example:
        >>> objective = jaxabc.summaries.Fisher(0.5)
        >>> method = jaxabc.summaries.Neural(objective=objective, num_pilot=1000, num_steps=100)
        >>> jaxabc.summaries.learn(0, model, method)(2.0).shape
        (1,)

    References:
        Charnock, Lavaux and Wandelt (2018). Automatic physical inference with information
        maximizing neural networks. Physical Review D 97.
    """

    theta: Theta


@dataclass(frozen=True)
class Neural:
    """A network's output as the summary. Needs optax.

    Attributes:
        network: `MLP()`, `DeepSet()`, `Conv()` or `Recurrent()`; a Flax or Equinox module; or your
            own `apply(params, data)`. It gets the output of the model's summary or, without one, of
            its simulator.
        params: The initial parameters of your own `apply`.
        objective: `"density"` trains the output to predict the whole posterior, with its scale and
            its modes. `"mean"` trains it to be the posterior mean. Or `Fisher(theta)`; or your own
            loss, a function of the outputs (n, k) and the parameters (n, d) in their own units.
        num_outputs: For a built-in network. Default: one for each parameter, or under `"density"`
            two.
        num_pilot: How many simulations it learns from.
        refit: Train on from each generation's simulations. Nothing is compiled again.
        num_steps: The most training steps in one fit, of 256 simulations each.
        learning_rate: Adam's, at its peak. `Fisher` trains at three times it, in smaller batches.
        optimizer: An optax optimiser, in place of Adam and its schedule.
        statistics: A function of what the network gets. Its values begin the summary, and the
            network is trained to add to them (Makinen et al. 2024).
        fresh: In `learn`, simulate each step's batch afresh on the device. The pilot is then only
            held out.

    Example:
        >>> method = jaxabc.summaries.Neural(num_pilot=1000, num_steps=100)
        >>> jaxabc.summaries.learn(0, model, method)(2.0).shape
        (2,)

    References:
        Jiang, Wu, Zheng and Wong (2017). Learning summary statistic for approximate Bayesian
        computation via deep neural network. Statistica Sinica 27.

        Makinen, Sui, Wandelt, Porqueres and Heavens (2024). Hybrid summary statistics.
        arXiv:2410.07548.
    """

    network: Network | Apply = MLP()
    params: Tree | None = field(default=None, repr=False, kw_only=True)
    objective: str | Fisher | OwnObjective = field(default="density", kw_only=True)
    num_outputs: int | None = field(default=None, kw_only=True)
    num_pilot: int = field(default=20_000, kw_only=True)
    refit: bool = field(default=False, kw_only=True)
    num_steps: int = field(default=3000, kw_only=True)
    learning_rate: float = field(default=3e-3, kw_only=True)
    optimizer: Optimiser | None = field(default=None, repr=False, kw_only=True)
    statistics: Summary | None = field(default=None, kw_only=True)
    fresh: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        require("optax", "learn")
        if isinstance(self.objective, type):
            raise TypeError("objective must be an instance, such as Fisher(theta)")
        if not isinstance(self.objective, Fisher) and not callable(self.objective):
            as_choice("objective", self.objective, "density", "mean")
        as_count("num_outputs", 1 if self.num_outputs is None else self.num_outputs)
        as_count("num_pilot", self.num_pilot, MIN_ROWS)
        as_count("num_steps", self.num_steps)
        as_positive("learning_rate", self.learning_rate)
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError(f"optimizer must be such as optax.adam(1e-3), not {self.optimizer!r}")
        if self.statistics is not None and not callable(self.statistics):
            raise TypeError(f"statistics must be a function of a data set, not {self.statistics!r}")
        if self.statistics and self.objective == "mean":
            raise ValueError('a posterior mean has no room for statistics; use objective="density"')
        if self.params is None and (module := as_module(self.network)):
            object.__setattr__(self, "network", module)
        built_in = isinstance(self.network, Network) and not isinstance(self.network, type)
        if not built_in and callable(self.network) and self.params is not None:
            object.__setattr__(self, "network", Given(self.network, self.params))
            object.__setattr__(self, "params", None)
        elif not built_in or self.params is not None:
            raise TypeError(
                "Neural takes MLP(), DeepSet(), Conv(), Recurrent(), a Flax or Equinox module, or "
                "a function apply(params, data) with params=..."
            )

    def bind(self, restore: Callable[[jax.Array], Data]) -> NetworkFit:
        """The fitted distance, once the shape of the data is known."""
        if self.fresh or isinstance(self.objective, Fisher):
            raise ValueError(
                "fresh=True and Fisher make their own simulations, so give this Neural to "
                "summaries.learn, and use what that returns as the model's summary"
            )
        return self._fit(restore)

    def _fit(self, restore: Callable[[jax.Array], Data]) -> NetworkFit:
        assert isinstance(self.network, Network)
        return NetworkFit(self, self.network, restore)
