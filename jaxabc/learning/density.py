"""A Gaussian mixture whose shares, means and covariances are a network's output."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from jaxabc.numerics.gaussians import Mixture, log_sum

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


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

    def whiten(self, y: jax.Array) -> jax.Array:
        """(d, K): y in each component's standard units."""
        offsets = y[:, None] - self.means
        rows, columns = np.tril_indices(len(y), -1)
        # Indexing would make the gradient a scatter-add, which a GPU does not repeat exactly.
        eye = np.eye(len(y), dtype=offsets.dtype)
        spread = jnp.matmul(eye[columns], offsets, precision="highest")
        sheared = offsets + jnp.matmul(eye[:, rows], self.shears * spread, precision="highest")
        return jnp.exp(self.log_diagonals) * sheared

    def log_joint(self, y: jax.Array) -> jax.Array:
        terms = self.log_diagonals - 0.5 * jnp.square(self.whiten(y)) - HALF_LOG_2PI
        return self.log_shares + terms.sum(0)

    def log_density(self, y: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(self.log_joint(y))


class Predictions(NamedTuple):
    """`Components` for many rows, on the host, where nothing needs compiling."""

    log_shares: np.ndarray  # (n, K)
    means: np.ndarray  # (n, d, K)
    log_diagonals: np.ndarray
    shears: np.ndarray

    @staticmethod
    def read(outputs: Sequence[np.ndarray], width: int) -> "Predictions":
        """Several networks' outputs (n, ·), mixed in equal shares."""
        each = [x.reshape(len(x), num_outputs(1, width), -1) for x in outputs]
        logits = np.hstack([x[:, 0] - log_sum(x[:, 0])[:, None] for x in each])
        rows = each[0] if len(each) == 1 else np.concatenate(each, axis=2)
        _, means, logs, shears = np.split(rows, [1, 1 + width, 1 + 2 * width], axis=1)
        return Predictions(logits - math.log(len(each)), means, 9 * np.tanh(logs / 9), shears)

    @property
    def inverses(self) -> np.ndarray:
        """(n, K, d, d): lower triangular matrices that whiten each component."""
        n, d, count = self.means.shape
        matrices = np.tile(np.eye(d), (n, count, 1, 1))
        matrices[(..., *np.tril_indices(d, -1))] = self.shears.swapaxes(1, 2)
        return np.exp(self.log_diagonals).swapaxes(1, 2)[..., None] * matrices

    def whiten(self, y: np.ndarray) -> np.ndarray:
        """(n, d, K), of one y (n, d) for each row."""
        offsets = y.astype(self.means.dtype)[:, :, None] - self.means
        sheared = offsets.copy()
        for i in range(1, y.shape[1]):
            own = self.shears[:, i * (i - 1) // 2 : i * (i + 1) // 2]
            sheared[:, i] += np.einsum("njk,njk->nk", own, offsets[:, :i])
        return np.exp(self.log_diagonals) * sheared

    def log_joint(self, y: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            terms = self.log_diagonals - 0.5 * np.square(self.whiten(y))
            return self.log_shares + np.einsum("ndk->nk", terms) - y.shape[1] * HALF_LOG_2PI

    def mean(self) -> np.ndarray:
        return np.einsum("nk,ndk->nd", np.exp(self.log_shares), self.means)

    def mixtures(self) -> list[Mixture]:
        shares = np.maximum(softmax(self.log_shares.astype(np.float64), axis=1), 1e-300)
        means = self.means.swapaxes(1, 2).astype(np.float64)
        return list(map(Mixture, shares, means, np.linalg.inv(self.inverses)))
