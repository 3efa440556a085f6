"""A mixture density network for y given x: a posterior or, the other way round, a likelihood.

The network models what a linear regression leaves over, so it starts out right on a linear problem.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.density import Components, Predictions, initial_outputs, num_outputs
from jaxabc.learning.features import Scaling, robust_scale
from jaxabc.learning.networks import Stack, apply_stack, init_stack
from jaxabc.learning.selection import shortlist, sparse_regression, whitener_of
from jaxabc.learning.training import Trainer
from jaxabc.numerics.arrays import matmul
from jaxabc.numerics.blocks import on_host
from jaxabc.numerics.gaussians import log_sum
from jaxabc.numerics.regression import Linear, regress
from jaxabc.types import A, Tree

WIDTH = 64
MAX_LINEAR = 512  # with more features, only a selection has a linear part
MANY = 20  # with more inputs, a network on a selection of them is tried too


def _loss(weights: Stack, fixed: Tree, x: jax.Array, y: jax.Array) -> jax.Array:
    return -Components.read(apply_stack(weights, x), len(y)).log_density(y)


@functools.cache
def _trainer() -> Trainer:
    return Trainer(_loss)


class Effort(NamedTuple):
    steps: int
    members: int = 1  # networks that are trained apart and then mixed
    depth: int = 3
    batch: int = 256
    components: int = 16  # at most


class Examples(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    held: np.ndarray  # never trained on
    importance: np.ndarray


def gain_of(scores: np.ndarray, others: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """By how much `scores` exceed `others` on the same rows, and the standard error of that."""
    shares, gains = weights / weights.sum(), scores - others
    gain = float(shares @ gains)
    return gain, float(np.linalg.norm(shares * (gains - gain)))


class _Design(NamedTuple):
    """The linear part, and how the network sees the features: all, or through a shortlist."""

    line: Linear
    view: Linear | None = None

    def train(
        self,
        rng: np.random.Generator,
        examples: Examples,
        effort: Effort,
        report: Callable[[float], None],
    ) -> Stack:
        """A network on all features, for targets from which the line has been taken."""
        (x, y, held, importance), view, dtype = examples, self.view, jnp.result_type(float)
        inputs, d = x if view is None else on_host(view.__call__, x), y.shape[1]
        components = max(2, min(effort.components, 512 // num_outputs(1, d)))
        first, blocks, last = init_stack(
            rng, inputs.shape[1], WIDTH, effort.depth, num_outputs(components, d)
        )
        if view is not None:  # from a small start, an input has to earn its effect
            first = 0.1 * math.sqrt(inputs.shape[1] / max(view.rank, 1)) * first[0], first[1]
        start = first, blocks, (last[0], initial_outputs(rng, components, d))
        (matrix, bias), blocks, last = _trainer().fit(
            rng,
            jax.tree.map(lambda w: w.astype(dtype), start),
            (),
            (inputs, y),
            held,
            steps=effort.steps,
            batch=effort.batch,
            importance=importance,
            report=report,
        )
        if view is not None:
            matrix, bias = view.slopes @ matrix, bias + view.intercept @ matrix
        return (matrix.astype(dtype), bias.astype(dtype)), blocks, last


def _designs(examples: Examples) -> list[_Design]:
    x, y, held, importance = examples
    rows = np.flatnonzero(~held)[min(-(2**22) // x.shape[1], -4000) :]
    sample = x[rows], y[rows], importance[rows]
    none = Linear(np.zeros(y.shape[1]), np.zeros((x.shape[1], y.shape[1])), 0)
    designs = [_Design(regress(*sample, "auto") if x.shape[1] <= MAX_LINEAR else none)]
    if x.shape[1] > 2 * MANY:  # each input makes two features
        line = sparse_regression(*sample)
        designs.append(_Design(line, shortlist(*sample, line)))
    return designs


class Conditional(NamedTuple):
    """`standard(y) - scaling(x) @ slopes - intercept` follows the networks' mixture."""

    scaling: Scaling
    origin: np.ndarray  # subtracted from y first, in float64
    whitener: np.ndarray
    slopes: np.ndarray
    intercept: np.ndarray
    members: list[Stack]

    def standard(self, y: np.ndarray) -> np.ndarray:
        return (y - self.origin) @ self.whitener

    def natural(self, y: np.ndarray) -> np.ndarray:
        return self.origin + y @ np.linalg.inv(self.whitener)

    @property
    def log_jacobian(self) -> float:
        """Added to a density of `standard(y)`, it gives that of y."""
        return float(np.linalg.slogdet(self.whitener)[1])

    @staticmethod
    def fit(
        rng: np.random.Generator,
        examples: Examples,
        effort: Effort,
        report: Callable[[float], None] = lambda fraction: None,
        *,
        logs: bool = True,
    ) -> "Conditional":
        """Without `logs`, x enters only as it is."""
        inputs, targets, held, importance = examples
        scaling, dtype = Scaling.fit(inputs), jnp.result_type(float)
        scaling.inverse[inputs.shape[1] :] *= logs
        x = on_host(lambda rows: scaling(rows).astype(dtype), inputs)
        origin, spread = robust_scale(targets)
        spread = np.where(np.isfinite(spread), spread, np.maximum(1e-7 * abs(origin), 1e-30))
        y = np.clip((targets - origin) / spread, -12, 12)
        designs = _designs(Examples(x, y, held, importance))
        turns = iter(range(total := len(designs) + effort.members - 1))

        def fitted(design: _Design) -> Conditional:
            (intercept, slopes, _), turn = design.line, next(turns)
            left = y - x @ slopes.astype(dtype) - intercept
            whitener = whitener_of(left, importance)
            own = Examples(x, left @ whitener, held, importance)
            member = design.train(rng, own, effort, lambda done: report((turn + done) / total))
            linear = slopes @ whitener, intercept @ whitener
            return Conditional(scaling, origin, whitener / spread[:, None], *linear, [member])

        rivals = [fitted(design) for design in designs]
        best = 0
        if len(rivals) > 1:
            whole, selected = (rival.scores(examples) for rival in rivals)
            gain, _ = gain_of(selected, whole, importance[held])
            best = int(gain > 0)
        more = [fitted(designs[best]).members[0] for _ in range(effort.members - 1)]
        return rivals[best]._replace(members=rivals[best].members + more)

    def scores(self, examples: Examples) -> np.ndarray:
        """The log densities of the held-out rows, with a floor so that no wild one decides."""
        x, y, held, _ = examples
        logs = np.nan_to_num(self.log_density(x[held], y[held]), nan=-np.inf)
        return np.maximum(logs, np.median(logs) - 10)

    @staticmethod
    def unpack(packed: Sequence[Any]) -> "Conditional":
        return Conditional(Scaling(*packed[0]), *packed[1:])

    def _outputs(self, x: A) -> tuple[list[A], A]:
        features = self.scaling(x).astype(self.members[0][0][0].dtype)
        shift = matmul(features, self.slopes.astype(features.dtype)) + self.intercept
        return [apply_stack(weights, features) for weights in self.members], shift

    def predict(self, x: np.ndarray) -> Predictions:
        """The mixtures for `standard(y)` at rows x."""
        outputs, shift = self._outputs(x)
        parts = Predictions.read(outputs, len(self.origin))
        return parts._replace(means=parts.means + shift[:, :, None].astype(parts.means.dtype))

    def moments(self, x: jax.Array) -> jax.Array:
        """At one x, the means and log SDs of `standard(y)`. It can be differentiated."""
        outputs, shift = self._outputs(x)
        each = [Components.read(output, len(self.origin)) for output in outputs]
        log_shares, means, logs, _ = (jnp.concatenate(parts, axis=-1) for parts in zip(*each))
        shares = jnp.exp(log_shares) / len(each)
        mean = (shares * means).sum(axis=1)
        variance = (shares * (jnp.square(means - mean[:, None]) + jnp.exp(-2 * logs))).sum(axis=1)
        return jnp.concatenate([mean + shift, 0.5 * jnp.log(variance)])

    def log_density(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """By row."""
        logs = on_host(lambda x, y: log_sum(self.predict(x).log_joint(y)), x, self.standard(y))
        return logs + self.log_jacobian
