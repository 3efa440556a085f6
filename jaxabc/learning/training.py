"""Minibatch training that keeps the weights which do best on held-out rows.

Batches are gathered on the host, so one compilation serves any number of rows.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.errors import require
from jaxabc.numerics.blocks import heartbeat, in_blocks
from jaxabc.numerics.weights import resample
from jaxabc.types import Tree

W = TypeVar("W")
_State = tuple[Tree, Tree, Tree]  # the weights, their moving average, and Adam's moments
BATCH = 256
STEPS_PER_CALL = 25


class Trainer:
    """`loss(weights, fixed, x, y)` scores one row. `fixed` holds arrays that are not trained."""

    def __init__(self, loss: Callable[..., jax.Array]) -> None:
        optax, losses = require("optax", "learn"), jax.vmap(loss, (None, None, 0, 0))
        self._optimiser = optimiser = optax.chain(
            optax.zero_nans(),
            optax.clip_by_global_norm(2.0),
            optax.adamw(1.0, b2=0.99, weight_decay=0.02),
        )

        def step(
            fixed: Tree, rate: jax.Array, state: _State, batch: Sequence[jax.Array]
        ) -> tuple[_State, None]:
            weights, average, moments = state
            gradient = jax.grad(lambda w: losses(w, fixed, *batch).mean())(weights)
            updates, moments = optimiser.update(gradient, moments, weights)
            weights = jax.tree.map(lambda w, u: w + (rate * u).astype(w.dtype), weights, updates)
            return (weights, optax.incremental_update(weights, average, 0.02), moments), None

        def run(
            state: _State, fixed: Tree, rate: jax.Array, batches: Sequence[jax.Array]
        ) -> _State:
            return jax.lax.scan(functools.partial(step, fixed, rate), state, batches)[0]

        self._run, self._losses = jax.jit(run), jax.jit(losses)

    def fit(
        self,
        rng: np.random.Generator,
        weights: W,
        fixed: Tree,
        rows: tuple[np.ndarray, np.ndarray],
        held: np.ndarray,
        *,
        steps: int,
        importance: np.ndarray | None = None,
        rate: float = 3e-3,
        batch: int = BATCH,
        report: Callable[[float], None] = lambda fraction: None,
    ) -> W:
        """At most `steps` steps on the rows that the mask `held` leaves, drawn by `importance`."""
        dtype = jnp.result_type(float)
        rows = (rows[0].astype(dtype, copy=False), rows[1].astype(dtype))
        check, train = [x[held][:8192] for x in rows], np.flatnonzero(~held)

        importance = np.ones(len(held)) if importance is None else importance

        def epoch() -> np.ndarray:
            return train[resample(rng, importance[train], len(train))]

        def score(weights: W) -> float:
            values = in_blocks(lambda x, y: self._losses(weights, fixed, x, y), BATCH, *check)
            # One wild held-out row should not decide.
            return float(
                np.average(
                    np.minimum(values, np.median(values) + 50), weights=importance[held][:8192]
                )
            )

        shapes = jax.eval_shape(self._optimiser.init, weights)
        state = weights, weights, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        best, best_score, misses = weights, score(weights), 0
        calls, order = -(-steps // STEPS_PER_CALL), train[:0]
        every = min(max(len(train) // (batch * STEPS_PER_CALL), 2), 12)
        for call in range(1, calls + 1):
            size = STEPS_PER_CALL * batch
            if len(order) < size:
                order = np.concatenate([epoch() for _ in range(-(-size // len(train)))])
            index, order = order[:size].reshape(STEPS_PER_CALL, batch), order[size:]
            schedule = min(call / 3, 1) * math.cos(math.pi / 2 * (call - 1) / calls) ** 2
            state = self._run(state, fixed, dtype.type(rate * schedule), [x[index] for x in rows])
            jax.block_until_ready(state)  # so that Ctrl-C is heard
            heartbeat()
            report(call / calls)
            if call % every == 0 or call == calls:
                if (value := score(state[1])) < best_score or math.isnan(best_score):
                    best, best_score, misses = state[1], value, 0
                elif (misses := misses + 1) >= 6:
                    break
        return jax.device_get(best)
