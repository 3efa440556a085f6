"""Draws under a learned likelihood, by sequential Monte Carlo (Del Moral et al. 2006).

The particles follow a blur that shrinks, as ABC follows a tolerance. Raising the likelihood to a
power would not do: its narrow peaks have no mass until the power is nearly one, and by then most
cannot be found.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.inference import settings
from jaxabc.inference.proposal import SLOTS, TruncatedPrior
from jaxabc.numerics.blocks import heartbeat
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.gaussians import Mixture
from jaxabc.numerics.keys import hash_words, random_words, to_uniform
from jaxabc.numerics.weights import effective_size, normalise, resample
from jaxabc.types import Array

PARTICLES = 2048
MAX_STAGES = 60
FIRST_BLUR = 4.0  # in SDs of the data, at which they say little
SHRINK = (0, 0.3, 0.55, 0.75, 0.88)  # factors on the blur; the first that keeps enough is taken
ENOUGH = 0.4  # of the particles, as effective sample size
MIN_ALIVE = 10
MOVES = 4  # between two stages, or two sets of draws
LAYERS = ((0.9, 1), (0.1, 2))  # of the mixture that proposes: its own width, and some tails
STEP = 1.7  # over √d; the best for a normal target (ter Braak 2006)
JUMPS = 0.1  # the share of steps of a whole difference, which lead from mode to mode
SHORTEST = 0.03  # of that step, which is what suits one mode among distant others

# `metropolis`, compiled, with a blur in place of its target.
Moves: TypeAlias = Callable[..., tuple[jax.Array, jax.Array]]


def metropolis(
    target: Callable[[jax.Array], jax.Array],
    words: Array,
    u: Array,
    mixture: Mixture,
    count: Array,
) -> tuple[jax.Array, jax.Array]:
    """`count` moves: by turns a fresh draw from `mixture`, and along the difference of two others.

    Returns the particles, which must come in random order, and their log densities.
    """
    size, lanes = len(u), jnp.arange(len(u), dtype=jnp.uint32)

    def move(turn: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (u, logs), own = state, jnp.asarray(words) + turn.astype(jnp.uint32)
        scale, level = to_uniform(hash_words(own, (np.uint32(1), lanes), 2))
        step = jnp.where(scale < JUMPS, 1, STEP / math.sqrt(u.shape[1]) * SHORTEST**scale)[:, None]
        difference = jnp.roll(u, turn, axis=0) - jnp.roll(u, size // 2 + turn, axis=0)
        fresh = turn % 2 == 1
        # Turn 0 stays in place, and so only evaluates the particles.
        new = jnp.where(fresh, mixture.draw(own, size), u + (turn > 0) * step * difference)
        back, forth = jnp.split(mixture.traced_log_density(jnp.vstack([u, new])), 2)
        found = target(new)
        better = found - logs + jnp.where(fresh, back - forth, 0) > jnp.log(level)
        accept = (turn == 0) | (jnp.isfinite(found) & better)
        return jnp.where(accept[:, None], new, u), jnp.where(accept, found, logs)

    return jax.lax.fori_loop(0, count + 1, move, (u, jnp.zeros(size, u.dtype)))


def sample(
    rng: np.random.Generator, moves: Moves, u: np.ndarray, logs: np.ndarray, count: int
) -> np.ndarray | None:
    """`count` draws, from `PARTICLES` that have the log densities `logs`. None if it fails."""
    dtype, blur = jnp.result_type(float), FIRST_BLUR
    mixture = TruncatedPrior.whole(u.shape[1]).mixture.padded(SLOTS)

    def moved(u: np.ndarray, blur: float, turns: int) -> list[np.ndarray]:
        heartbeat()
        found = moves(
            dtype.type(blur), random_words(rng), u.astype(dtype), mixture, np.int32(turns)
        )
        return [np.asarray(x, float) for x in found]

    for _ in range(MAX_STAGES):
        for factor in SHRINK:
            ratio = moved(u, factor * blur, 0)[1] - logs
            if (alive := np.isfinite(ratio)).sum() < MIN_ALIVE:
                return None
            weights = normalise(np.where(alive, ratio, -np.inf))
            if effective_size(weights) >= ENOUGH * alive.sum():
                break
        blur *= factor
        mixture = fit_mixture(rng, u, weights, settings.MAX_MODES).widened(*LAYERS).padded(SLOTS)
        u, logs = moved(u[resample(rng, weights, PARTICLES)], blur, MOVES)
        if not blur:
            sets, more = [u], -(-count // PARTICLES) * (count > PARTICLES)
            for _ in range(more):
                sets.append(moved(rng.permutation(sets[-1]), 0, MOVES)[0])
            return np.vstack(sets)[-count:]
    return None
