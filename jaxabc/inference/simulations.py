"""The simulations that a run holds, and the way that `infer` and `train` both get them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.inference import settings
from jaxabc.learning.rows.tables import Evidence
from jaxabc.learning.training import HELD_OUT
from jaxabc.numerics.keys import Purpose, Seed, random_words
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.rows import fetch, map_rows, padded, power_of_two, spread_out, stacked
from jaxabc.reasons import all_invalid
from jaxabc.result import Table
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.steps import Host, Step
from jaxabc.runtime.streams import ALL_INVALID
from jaxabc.storage import schema
from jaxabc.types import Array, Points

S = TypeVar("S")
MAX_FAILING = 0.005  # a likelihood of the successes alone lacks the chance of success


@quick_jit
def _merge(old: jax.Array, new: jax.Array, index: Array) -> jax.Array:
    """The rows `index` of `old` and `new`, as if those were concatenated."""
    later = index - len(old)
    first, second = old.take(index, 0, mode="clip"), new.take(later, 0, mode="clip")
    return jnp.where(later[:, None] < 0, first, second)


@quick_jit
def _is_valid(rows: jax.Array) -> jax.Array:
    return jnp.isfinite(rows).all(axis=1)


class Store(NamedTuple):
    """Rows in the order simulated. Their data are on the device, with spare rows at the end."""

    u: np.ndarray
    held: np.ndarray  # never trained on
    valid: np.ndarray  # a failed simulation still tells where the simulator fails
    weights: np.ndarray  # 1, but for the rows of a table from another proposal
    impartial: np.ndarray  # it was not kept because of its data, so a likelihood may learn from it
    data: jax.Array

    @staticmethod
    def of(u: np.ndarray, data: np.ndarray, capacity: int, first: int = 0) -> "Store":
        """A store of valid rows from the host. `first` is the first row's number in the run."""
        held, every = (first + np.arange(len(u))) % HELD_OUT == 0, np.ones(len(u), bool)
        return Store(u, held, every, np.ones(len(u)), every, padded(data, capacity))

    @staticmethod
    def of_table(
        table: Table, u: np.ndarray, rows: np.ndarray, capacity: int, first: int = 0
    ) -> "Store":
        """A table has no rows for its failures, so if there were many it is not impartial."""
        store = Store.of(u, table.summaries[rows].astype(jnp.result_type(float)), capacity, first)
        whole = len(table.summaries) >= (1 - MAX_FAILING) * table.num_simulations
        return store._replace(weights=table._row_weights[rows], impartial=store.impartial & whole)

    def join(self, new: "Store", rows: np.ndarray) -> "Store":
        """The `rows` of this store followed by `new`."""
        index = rows + (rows >= len(self.u)) * (len(self.data) - len(self.u))
        index = np.pad(index, (0, len(self.data) - len(rows))).astype(np.int32)
        columns = (np.concatenate(pair)[rows] for pair in zip(self[:-1], new[:-1]))
        return Store._make([*columns, _merge(self.data, new.data, index)])

    def extended(self, new: "Store", most: int) -> "Store":
        """The latest `most` rows of both."""
        return self.join(new, np.arange(len(self.u) + len(new.u))[-most:])

    def has_enough(self, rows: np.ndarray) -> bool:
        """Whether those rows suffice both to train on and to hold out."""
        return bool(min(self.held[rows].sum(), (~self.held[rows]).sum()) >= settings.MIN_ROWS)

    def check_enough(self, rows: np.ndarray, spent: int) -> None:
        if not self.has_enough(rows):
            raise all_invalid(f"almost all of {spent:,} simulations")

    @property
    def twins(self) -> np.ndarray:
        """The indices (pairs, 2) of valid rows that were simulated at the same parameters."""
        held = np.flatnonzero(self.held & self.valid & self.impartial)
        first = np.flatnonzero((self.u[held[1:]] == self.u[held[:-1]]).all(axis=1))
        return np.column_stack([held[first], held[first + 1]])

    def sample(self, rows: np.ndarray, most: int, theta: np.ndarray) -> Evidence:
        """Up to `most` of those rows, evenly spaced, on the host. `theta` has one for each row."""
        rows = rows[spread_out(len(rows), min(len(rows), most))]
        return Evidence(fetch(self.data, rows, most), theta[rows])

    def changed(
        self, rng: np.random.Generator, change: Callable[[jax.Array, jax.Array], jax.Array]
    ) -> "Store":
        """The store with the data `change(words, data)`. Each row gets the two words of a key."""
        columns = jax.device_put(random_words(rng, len(self.data))), self.data
        return self._replace(data=map_rows(lambda _, *x: change(*x), (), columns, len(self.u)))

    def pack(self) -> schema.Store:
        return schema.fields(schema.Store, self, data=np.asarray(self.data)[: len(self.u)])

    @staticmethod
    def unpack(stored: schema.Store, capacity: int) -> "Store":
        data = padded(stored["data"], max(capacity, power_of_two(len(stored["u"]))))
        return schema.instance(Store, stored, data=data)


def piece_size(driver: Driver, limit: int) -> int:
    """The simulations between two chances to save: whole batches, and a part of the store."""
    size = driver.engine.batch_size
    most = settings.PIECE_CALLS // size if driver.problem.external else settings.PIECE_BATCHES
    return size * int(np.clip(limit // (3 * size), 1, most))


def own_devices(driver: Driver) -> tuple[jax.Device, ...]:
    """Each process trains alike, on its own devices."""
    return tuple(d for d in driver.devices if d.process_index == jax.process_index())


def generator(seed: Seed, first: int) -> np.random.Generator:
    """The generator of the parameters of a piece that starts with simulation number `first`."""
    return np.random.default_rng([*seed.stream(Purpose.GIVEN).ravel().tolist(), first])


def simulate(
    driver: Driver, host: Host, seed: Seed, first: int, u: np.ndarray, z: Points, room: int
) -> Store:
    """Simulations at u, whose coordinates in the prior are z.

    Every other held-out one repeats the parameters of the one before it. Such twins show what the
    data depend on apart from the parameters.
    """
    index = np.arange(len(u))
    index -= HELD_OUT * (((first + index) % (2 * HELD_OUT) == HELD_OUT) & (index >= HELD_OUT))
    parts = driver.simulate_at(seed.stream(Purpose.GIVEN), first, z[index], host)
    rows = stacked(parts, power_of_two(room))
    store = Store.of(u[index], np.zeros((len(u), 0)), len(u), first)
    return store._replace(data=rows, valid=np.asarray(_is_valid(rows))[: len(u)])


def charged(state: S, host: Host, new: Store) -> Step[S]:
    """The step that led to this state by simulating the `new` rows."""
    count, invalid = len(new.u), int((~new.valid).sum())
    if host.spent.invalid + invalid == host.spent.simulations + count >= ALL_INVALID:
        raise all_invalid(f"all {host.spent.invalid + invalid:,} simulations")
    return Step(state, count, invalid)
