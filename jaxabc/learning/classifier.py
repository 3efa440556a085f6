"""Class probabilities from networks that each leave out one fold, and are judged on it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from jaxabc.learning.networks.layers import Stack, apply_stack, init_stack
from jaxabc.learning.scaling import Scaling
from jaxabc.learning.training import Examples, Training, on_device, trainer_of
from jaxabc.numerics.blocks import in_blocks, on_host
from jaxabc.numerics.options import quick_jit
from jaxabc.types import Tree

FOLDS = 5
_logits = quick_jit(apply_stack)


def _loss(weights: Stack, penalty: Tree, x: jax.Array, y: jax.Array) -> jax.Array:
    """A group lasso on the inputs lets the network drop those that say nothing."""
    used = jnp.sqrt(jnp.square(weights[0][0]).sum(axis=1) + 1e-8).sum()
    return jnp.asarray(penalty) * used - (y * jax.nn.log_softmax(apply_stack(weights, x))).sum(1)


class Verdicts(NamedTuple):
    """Log probabilities by class."""

    rows: np.ndarray  # of each training row, from the network that did not learn from it
    query: np.ndarray  # (folds, classes)


def classify(
    rng: np.random.Generator,
    rows: np.ndarray,
    labels: np.ndarray,
    importance: np.ndarray,
    query: np.ndarray,
    report: Callable[[float], None],
) -> Verdicts:
    scaling, dtype, count = Scaling.fit(rows), jnp.result_type(float), labels.max() + 1
    x, asked = (on_host(lambda part: scaling(part).astype(dtype), r) for r in (rows, query[None]))
    order = rng.permutation(len(x))
    x, y, importance = x[order], np.eye(count)[labels[order]], importance[order]
    columns, steps = on_device(x, y), int(np.clip(len(x) // 25, 800, 10_000))
    logits, answers = np.zeros(y.shape), []
    for fold in range(FOLDS):
        held, start = np.arange(len(x)) % FOLDS == fold, init_stack(rng, x.shape[1], 64, 2, count)
        start = (0.3 * start[0][0], start[0][1]), *start[1:]
        weights, _ = trainer_of(_loss).fit(
            rng,
            jax.tree.map(lambda w: w.astype(dtype), start),
            np.asarray(0.3 / len(x) ** 0.5, dtype),
            columns,
            Examples(held, importance),
            Training(steps, report=lambda done, fold=fold: report((fold + done) / FOLDS)),  # type: ignore[misc]
        )
        found = in_blocks(functools.partial(_logits, weights), 1024, np.vstack([asked, x[held]]))
        logits[held] = found[1:]
        answers.append(found[0])

    base = np.log(importance @ y)  # what is known without looking

    def calibrated(log_sharpness: float, z: np.ndarray) -> np.ndarray:
        return log_softmax(base + np.exp(log_sharpness) * (z - base), axis=1)

    def loss(log_sharpness: float) -> float:
        return -importance @ (y * calibrated(log_sharpness, logits)).sum(axis=1)

    best = minimize_scalar(loss, bounds=(-4, 0.7)).x
    return Verdicts(
        calibrated(best, logits[np.argsort(order)]), calibrated(best, np.array(answers))
    )
