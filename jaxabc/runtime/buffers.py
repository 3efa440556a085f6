"""Moving a run's buffers between host and device. Traffic follows the rows held, not the batch."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.engine import devices as parallel
from jaxabc.engine.core import Buffers, Draws, Engine, Tally

SMALL_BYTES = 2**20  # less than this moves whole, which needs no compiling


def _bucket(count: int) -> int:
    """Round a size up, so that few different programs are compiled."""
    return 1 << max(count - 1, 255).bit_length()


def to_device(
    engine: Engine, tally: Tally | None, draws: Draws | None, seen: Sequence[np.ndarray]
) -> Buffers:
    """Empty buffers, or ones that hold what `to_host` returned."""
    rows = engine.capacity + engine.batch_size
    held = 0 if draws is None else len(draws.z)
    large = (
        rows * engine.form.row_bytes > SMALL_BYTES and rows > 2 * _bucket(held) and not engine.slots
    )
    new = engine.empty(rows=_bucket(held) if large else rows)
    if tally is not None:
        count = np.asarray(min(held, rows), np.int32)
        new = new._replace(tally=tally._replace(accepted=count, starved=np.asarray(False)))
    for targets, sources in ((new.accepted, draws), (new.seen, seen)):
        for target, source in zip(targets, sources or ()):
            target[: len(source)] = source[: len(target)]
    if engine.slots:  # the host packs them
        return new
    new = parallel.put(engine.devices, new)
    if not large:
        return new

    def padded(draws: Draws) -> Draws:
        return Draws(*(jnp.pad(x, [(0, rows - len(x)), (0, 0)][: x.ndim]) for x in draws))

    return new._replace(accepted=engine.program(("pad", rows), padded)(new.accepted))


@functools.partial(jax.jit, static_argnums=1)
def _head(draws: Draws, rows: int) -> Draws:
    return Draws(*(x[:rows] for x in draws))


def tally_of(buffers: Buffers) -> Tally:
    return Tally(*map(np.asarray, buffers.tally))


def to_host(buffers: Buffers) -> tuple[Tally, Draws, tuple[np.ndarray, ...]]:
    tally, draws = tally_of(buffers), buffers.accepted
    rows = _bucket(int(tally.accepted))
    # Only the leader saves a checkpoint, so this must not involve the other processes.
    draws = Draws(*(x.addressable_data(0) if isinstance(x, jax.Array) else x for x in draws))
    if (
        isinstance(draws.z, jax.Array)
        and sum(x.nbytes for x in draws) > SMALL_BYTES
        and len(draws.z) > 2 * rows
    ):
        draws = _head(draws, rows)
    draws = Draws(*(np.asarray(x)[: tally.accepted].copy() for x in draws))
    return tally, draws, tuple(np.asarray(x)[: tally.simulations] for x in buffers.seen)
