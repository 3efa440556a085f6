"""The simulations that a run holds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.inference import settings
from jaxabc.numerics.rows import gather, padded, power_of_two, stacked
from jaxabc.runtime.driver import Driver
from jaxabc.types import Array, Points


@jax.jit
def _merge(old: tuple[jax.Array, ...], new: tuple[jax.Array, ...], index: Array) -> list[jax.Array]:
    """Rows of `old` and then `new`, without a copy that holds both."""
    later = index - len(old[0])
    pairs = zip(gather(old, index), gather(new, later))
    return [jnp.where(later[:, None] < 0, a, b) for a, b in pairs]


@jax.jit
def _is_valid(rows: jax.Array) -> jax.Array:
    return jnp.isfinite(rows).all(axis=1)


class Pool(NamedTuple):
    """Rows in the order simulated. Their data are on the device, with spare rows at the end."""

    u: np.ndarray
    held: np.ndarray  # never trained on
    distances: np.ndarray
    weights: np.ndarray  # 1, but for the rows of a table from another proposal
    data: jax.Array  # as the summary reads them; no columns if it reads the features alone
    features: jax.Array  # the fixed ones; no columns until it is known how to read the data
    numbers: jax.Array  # the data as simulated, if a likelihood is learned

    @staticmethod
    def of(u: np.ndarray, data: np.ndarray, capacity: int, first: int = 0) -> "Pool":
        """From the host. `first` is the first row's number in the run."""
        held, rows = (first + np.arange(len(u))) % settings.HELD_OUT == 0, padded(data, capacity)
        none = jnp.zeros((capacity, 0))
        return Pool(u, held, np.zeros(len(u)), np.ones(len(u)), rows, none, none)

    @property
    def theta(self) -> jax.Array:
        """u, on the device."""
        return padded(self.u, len(self.data))

    def _index(self, rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, (0, len(self.data) - len(rows))).astype(np.int32)

    def take(self, rows: np.ndarray) -> "Pool":
        arrays = gather(self[4:], self._index(rows))
        return Pool(
            self.u[rows], self.held[rows], self.distances[rows], self.weights[rows], *arrays
        )

    def join(self, new: "Pool", rows: np.ndarray) -> "Pool":
        """The `rows` of this pool followed by `new`."""
        u, held, distances, weights = (
            np.concatenate(pair)[rows] for pair in zip(self[:4], new[:4])
        )
        index = self._index(rows + (rows >= len(self.u)) * (len(self.data) - len(self.u)))
        return Pool(u, held, distances, weights, *_merge(self[4:], new[4:], index))

    def extended(self, new: "Pool", most: int) -> "Pool":
        """The latest `most` rows of both."""
        return self.join(new, np.arange(len(self.u) + len(new.u))[-most:])

    def pack(self) -> list[np.ndarray]:
        return [np.asarray(column)[: len(self.u)] for column in self]

    @staticmethod
    def unpack(packed: list[np.ndarray], capacity: int) -> "Pool":
        capacity = max(capacity, power_of_two(len(packed[0])))
        return Pool(*packed[:4], *(padded(x, capacity) for x in packed[4:]))  # type: ignore[arg-type]


def closest(distances: np.ndarray, count: int) -> np.ndarray:
    """The indices of the `count` least, in their order; of those that tie, the earliest."""
    return np.sort(np.argsort(distances, kind="stable")[:count])


def piece_size(driver: Driver, limit: int) -> int:
    """The simulations between two chances to save: whole batches, and a part of the pool."""
    size = driver.engine.batch_size
    most = settings.PIECE_CALLS // size if driver.problem.external else settings.PIECE_BATCHES
    return size * int(np.clip(limit // (3 * size), 1, most))


def simulate(
    driver: Driver, stream: Array, first: int, u: np.ndarray, z: Points, room: int
) -> Pool:
    """The valid simulations at u, whose coordinates in the prior are z."""
    rows = stacked(driver.simulate_at(stream, first, z), capacity := power_of_two(room))
    pool = Pool.of(u, np.zeros((len(u), 0)), capacity, first)._replace(data=rows)
    valid = np.flatnonzero(np.asarray(_is_valid(rows))[: len(u)])
    return pool if len(valid) == len(u) else pool.take(valid)
