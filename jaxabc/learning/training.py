"""The one training loop: minibatch AdamW, keeping the weights that do best on held-out rows.

Rows stay on the device. With several devices, each takes a share of every batch.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxabc.errors import require
from jaxabc.numerics.blocks import heartbeat, in_threads
from jaxabc.numerics.keys import key_of, random_words
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.rows import blocks, gather, padded, power_of_two
from jaxabc.numerics.weights import resample
from jaxabc.types import Tree

T = TypeVar("T")
W = TypeVar("W")
_State = tuple[Tree, Tree, Tree]  # the weights, their moving average, and Adam's moments
_Step = tuple[jax.Array | None, Sequence[jax.Array]]  # any key's words, and any batch
Curve: TypeAlias = dict[str, np.ndarray]  # "step", and the "training" and "held_out" losses there

HELD_OUT = 8  # one simulation in so many is never trained on
BATCH = 256
RATE = 3e-3  # Adam's at its peak; gated residual blocks are stable up to about 1e-2
WARM_UP = 75  # steps, in which Adam's moments settle
MAX_GRADIENT = 2.0  # in norm; one wild batch must not undo the others
SECOND_DECAY = 0.99  # fits are too short for Adam's usual 0.999
WEIGHT_DECAY = 0.02
AVERAGING = 0.02  # the newest weights' share of the average, which smooths over 50 steps
STEPS_PER_CALL = 25  # enough to hide a call's cost, and few enough for Ctrl-C to be heard
CALL_NUMBERS = 2**22  # fewer steps make a call if their batches would exceed this
CHECK_STEPS = (50, 300)  # held-out rows are scored once an epoch, but within these bounds
CHECK_ROWS = 4096
FRESH_CHECKS = 30  # in all, on fresh batches, which cannot be overfitted
PATIENCE = 4  # scores without a gain, after which training has stopped paying
COOLING = 0.3  # the rate then falls to zero within this share of the steps so far
WILD = 20  # a held-out loss counts up to this far above the median, so that no one row decides


class Examples(NamedTuple):
    """How each row is used. The arrays on the device may have spare rows after these."""

    held: np.ndarray  # never trained on
    weights: np.ndarray

    @property
    def trained(self) -> np.ndarray:
        return self.weights * ~self.held


class Training(NamedTuple):
    """How long and where to train, and whom to tell of the share that is done."""

    steps: int
    batch: int = BATCH
    rate: float = RATE
    devices: tuple[jax.Device, ...] = ()  # to share batches among, if there are several
    report: Callable[[float], None] = lambda done: None
    check_rows: int = CHECK_ROWS  # the most held-out rows that are scored
    check_batch: int = 0  # how many at a time, if more than a batch
    least_gain: float = 0.0  # in that score; a smaller one does not pay


class _Progress(NamedTuple):
    done: float  # the share of the schedule
    best: Tree
    curve: list[tuple[int, float, float]]


def on_device(*columns: np.ndarray) -> list[jax.Array]:
    """Put columns on the device, with spare rows so that fits of about one size share programs."""
    dtype = jnp.result_type(float)
    return [padded(x.astype(dtype, copy=False), power_of_two(len(x))) for x in columns]


def _epochs(rng: np.random.Generator, weights: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Yield `count` indices at a time, in random order. Each row comes as its weight says."""
    while True:
        calls = -(-int(np.count_nonzero(weights)) // count)
        yield from resample(rng, weights, calls * count).astype(np.int32).reshape(calls, count)


class Optimiser(Protocol):
    """An optax gradient transformation."""

    @property
    def init(self) -> Callable[..., Tree]: ...
    @property
    def update(self) -> Callable[..., tuple[Tree, Tree]]: ...


class Trainer:
    """Minimises `loss(weights, fixed, *batch)`, which scores each row. `fixed` is not trained.

    Args:
        optimiser: The user's own, which then also sets the rate.
        in_training: `(weights, fixed, key, *batch)` stands for `loss` in a step, and also returns
            the weights with any new running statistics.
        draw: `(key, fixed, size)` makes each step's batch, in place of the rows.
    """

    def __init__(
        self,
        loss: Callable[..., jax.Array],
        optimiser: Optimiser | None = None,
        in_training: Callable[..., tuple[jax.Array, Tree]] | None = None,
        draw: Callable[..., Sequence[jax.Array]] | None = None,
    ) -> None:
        optax = require("optax", "learn")
        usual = optax.chain(
            optax.zero_nans(),
            optax.clip_by_global_norm(MAX_GRADIENT),
            optax.adamw(1.0, b2=SECOND_DECAY, weight_decay=WEIGHT_DECAY),
        )
        # On one long vector the update is a few kernels, where each array would need its own.
        self._optimiser = (
            optax.chain(optax.zero_nans(), optimiser) if optimiser else optax.flatten(usual)
        )
        self._is_usual, self._draws = optimiser is None, draw is not None
        self._takes_keys = bool(draw or in_training)

        def step(
            fixed: object, rate: jax.Array, size: int, state: _State, given: _Step
        ) -> tuple[_State, jax.Array]:
            (weights, average, moments), (words, batch) = state, given
            if words is not None:
                keys = jax.random.split(key_of(words))
                batch = draw(keys[0], fixed, size) if draw else batch

            def mean_loss(weights: Tree) -> tuple[jax.Array, Tree]:
                if in_training is None:
                    return loss(weights, fixed, *batch).mean(), weights
                losses, weights = in_training(weights, fixed, keys[1], *batch)
                return losses.mean(), weights

            (value, weights), gradient = jax.value_and_grad(mean_loss, has_aux=True)(weights)
            updates, moments = self._optimiser.update(gradient, moments, weights)
            weights = jax.tree.map(lambda w, u: w + (rate * u).astype(w.dtype), weights, updates)
            return (weights, optax.incremental_update(weights, average, AVERAGING), moments), value

        def run(
            state: _State, fixed: object, rate: jax.Array, size: int, given: _Step
        ) -> tuple[_State, jax.Array]:
            return jax.lax.scan(functools.partial(step, fixed, rate, size), state, given)

        self._run, self._losses = quick_jit(run, static_argnums=3), quick_jit(loss)

    def fit(
        self,
        rng: np.random.Generator,
        weights: W,
        fixed: object,
        columns: Sequence[jax.Array],
        examples: Examples,
        training: Training,
    ) -> tuple[W, Curve]:
        """The best weights within `training.steps` steps, on the host, and the losses so far."""
        return self.fit_each(rng, [weights], fixed, columns, examples, training)[0]

    def fit_each(
        self,
        rng: np.random.Generator,
        starts: Sequence[W],
        fixed: object,
        columns: Sequence[jax.Array],
        examples: Examples,
        training: Training,
    ) -> list[tuple[W, Curve]]:
        """Fit from several starts side by side, as one small network cannot fill two cores."""
        fits = [
            self._calls(own, cast(Tree, start), fixed, tuple(columns), examples, training)
            for own, start in zip(rng.spawn(len(starts)), starts)
        ]
        latest = [next(fit) for fit in fits]  # the first call compiles, so it is made alone
        while going := [i for i, progress in enumerate(latest) if progress.done < 1]:
            heartbeat()
            training.report(min(progress.done for progress in latest))
            found = in_threads(next, [fits[i] for i in going], len(training.devices) < 2)
            for i, progress in zip(going, found):
                latest[i] = progress
        names = "step", "training", "held_out"
        return [
            (cast(W, jax.device_get(best)), dict(zip(names, map(np.array, zip(*curve)))))
            for _, best, curve in latest
        ]

    def _calls(
        self,
        rng: np.random.Generator,
        weights: Tree,
        fixed: object,
        columns: tuple[jax.Array, ...],
        examples: Examples,
        training: Training,
    ) -> Iterator[_Progress]:
        """One fit, which pauses after each call of the device."""
        dtype, devices = jnp.result_type(float), training.devices
        batch = training.batch + -training.batch % max(len(devices), 1)
        numbers = batch * sum(math.prod(x.shape[1:]) for x in columns)
        steps = int(np.clip(CALL_NUMBERS // numbers, 1, STEPS_PER_CALL))

        def place(tree: T, *axes: str | None) -> T:
            if len(devices) < 2:
                return tree if axes else jax.device_put(tree)
            mesh = Mesh(np.array(devices), ("batch",))
            return jax.device_put(tree, NamedSharding(mesh, PartitionSpec(*axes)))

        size = batch * max(training.check_batch // batch, 1)
        held, fixed = np.flatnonzero(examples.held)[-training.check_rows :], place(fixed)

        def score(weights: Tree) -> float:
            parts = (place(gather(columns, rows), "batch") for _, rows in blocks(held, size))
            losses = [self._losses(weights, fixed, *part) for part in parts]
            values = np.concatenate(jax.device_get(losses))[: len(held)]
            if not (finite := np.isfinite(values)).any():
                return math.nan
            values = np.minimum(np.where(finite, values, np.inf), np.median(values[finite]) + WILD)
            return float(np.average(values, weights=examples.weights[held]))

        weights = jax.tree.map(
            lambda w: np.asarray(w, jax.dtypes.canonicalize_dtype(w.dtype)), weights
        )
        shapes = jax.eval_shape(self._optimiser.init, weights)
        moments = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)  # nothing to compile
        state: _State = place(
            (weights, weights, moments if self._is_usual else self._optimiser.init(weights))
        )
        best, best_score, misses = state[1], score(state[1]), 0
        calls, curve, losses = -(-training.steps // steps), [(0, math.nan, best_score)], []
        every = int(np.clip(np.count_nonzero(examples.weights) / batch, *CHECK_STEPS)) // steps
        every = max(every, calls // FRESH_CHECKS) if self._draws else every
        indices, done, stride = _epochs(rng, examples.trained, steps * batch), 0.0, 1 / calls
        for call in range(1, calls + 1):
            batches = () if self._draws else gather(columns, next(indices).reshape(steps, batch))
            given = (
                random_words(rng, steps) if self._takes_keys else None,
                place(batches, None, "batch"),
            )
            pace = min(call * steps / WARM_UP, 1) * math.cos(math.pi / 2 * done) ** 2
            rate = dtype.type(training.rate * pace if self._is_usual else 1)
            state, values = self._run(state, fixed, rate, batch, given)
            losses.append(np.asarray(values).mean())
            done = 1 if done + 1.5 * stride > 1 else done + stride
            if call % every == 0 or done == 1:
                curve.append((call * steps, float(np.mean(losses)), value := score(state[1])))
                losses.clear()
                misses = 0 if value < best_score - training.least_gain else misses + 1
                if value < best_score or (math.isnan(best_score) and not math.isnan(value)):
                    best, best_score = state[1], value
                if misses == PATIENCE and not self._draws:
                    stride = max(stride, (1 - done) / (COOLING * call))
            yield _Progress(done, best, curve)


@functools.cache
def trainer_of(loss: Callable[..., jax.Array]) -> Trainer:
    """For one of the package's own losses, so that all its fits share their programs."""
    return Trainer(loss)
