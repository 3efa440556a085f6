"""A Gaussian mixture whose shares, means and covariances are a network's output."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def num_outputs(components: int, width: int) -> int:
    return components * (1 + 2 * width + width * (width - 1) // 2)


def initial_outputs(rng: np.random.Generator, components: int, width: int) -> np.ndarray:
    """Scattered components that together resemble a standard normal."""
    outputs = np.zeros((num_outputs(1, width), components))
    outputs[1 : 1 + width] = 0.4 * rng.normal(size=(width, components))
    outputs[1 + width : 1 + 2 * width] = 0.1 + 0.2 * rng.normal(size=components)
    return outputs.ravel()


class Components(NamedTuple):
    """One mixture. The component is the last axis, which is the one XLA vectorises."""

    log_shares: jax.Array  # (K,)
    means: jax.Array  # (d, K)
    log_diagonals: jax.Array  # (d, K)
    shears: jax.Array  # (d (d - 1) / 2, K)

    @staticmethod
    def read(outputs: jax.Array, width: int) -> "Components":
        rows = outputs.reshape(num_outputs(1, width), -1)
        logits, means, logs, shears = jnp.split(rows, [1, 1 + width, 1 + 2 * width])
        return Components(jax.nn.log_softmax(logits[0]), means, 9 * jnp.tanh(logs / 9), shears)

    @property
    def factors(self) -> jax.Array:
        """(d, d, K): lower triangular matrices that whiten each component."""
        d, count = self.means.shape
        place = np.where(np.eye(d, dtype=bool), 1, 0)
        place[np.tril_indices(d, -1)] = 2 + np.arange(len(self.shears))
        cells = jnp.concatenate([jnp.zeros((1, count)), jnp.ones((1, count)), self.shears])
        return jnp.exp(self.log_diagonals)[:, None] * cells[place]

    def whiten(self, y: jax.Array) -> jax.Array:
        """(d, K): y in each component's standard units."""
        offsets = y[:, None] - self.means
        rows, columns = np.tril_indices(len(y), -1)
        gather = np.eye(len(y), dtype=offsets.dtype)[:, rows]
        sheared = offsets + jnp.matmul(gather, self.shears * offsets[columns], precision="highest")
        return jnp.exp(self.log_diagonals) * sheared

    def log_joint(self, y: jax.Array) -> jax.Array:
        terms = self.log_diagonals - 0.5 * jnp.square(self.whiten(y)) - 0.5 * math.log(2 * math.pi)
        return self.log_shares + terms.sum(0)

    def log_density(self, y: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(self.log_joint(y))
