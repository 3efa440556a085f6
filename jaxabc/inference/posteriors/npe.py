"""Neural posterior estimation (Papamakarios and Murray 2016): draws from the learned density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.inference.posteriors.protocol import Answer, RoundFit
from jaxabc.inference.settings import RIVALS
from jaxabc.learning.conditional import ConditionalDensity
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.keys import random_words
from jaxabc.numerics.weights import effective_size

BLOCK = 32  # summaries at a time


class Rivals(NamedTuple):
    """For each row: its own parameter, and then draws from the posterior given its summary."""

    points: np.ndarray  # (rows, 1 + RIVALS, d)
    logs: np.ndarray  # that posterior's log density there


@jax.jit
def _rivals(
    posterior: ConditionalDensity, words: jax.Array, summaries: jax.Array, u: jax.Array
) -> tuple[jax.Array, ...]:
    points = jnp.hstack([u[:, None], jax.vmap(posterior.sample)(words, summaries)])
    return points, jax.vmap(jax.vmap(posterior.log_prob, (0, None)))(points, summaries)


def rivals(
    rng: np.random.Generator, posterior: ConditionalDensity, summaries: np.ndarray, u: np.ndarray
) -> Rivals:
    words, placed = random_words(rng, len(u), RIVALS), jax.device_put(posterior)
    found = in_blocks(
        lambda *x: _rivals(placed, *x), BLOCK, words, summaries, u.astype(summaries.dtype)
    )
    return Rivals(*(x.astype(float) for x in found))


def draws(
    rng: np.random.Generator, posterior: ConditionalDensity, summaries: np.ndarray, count: int
) -> np.ndarray:
    """(rows, count, d): for each of the summaries."""
    rows, size = np.repeat(summaries, -(-count // RIVALS), axis=0), len(posterior.origin)
    points = rivals(rng, posterior, rows, np.zeros((len(rows), size))).points
    return points[:, 1:].reshape(len(summaries), -1, size)[:, :count]


def answer(rng: np.random.Generator, fit: RoundFit, size: int) -> Answer:
    u = draws(rng, fit.posterior, fit.observed[None], size)[0]
    weights, capped = fit.importance.after(u, np.ones(size))
    u, weights = u[weights > 0], weights[weights > 0]
    # The draws are no more precise than the simulations that they were learned from.
    ess = min(effective_size(weights), fit.near)
    source = "a learned posterior, with no further adjustment"
    return Answer(u, weights, ess, capped, "learned posterior", source)
