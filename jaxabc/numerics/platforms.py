"""Every choice that depends on the kind of device.

A CPU gains from skipping work and from staying in its cache. An accelerator waits for the host at
each conditional and at each turn of a loop of unknown length, and needs many lanes to be full.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax


class Tuning(NamedTuple):
    is_cpu: bool  # it may branch to skip work, and its batch sizes follow its cache
    pack_rows: int | None  # accepted rows are moved so many at a time; None for the whole batch
    search: str  # the method of `jnp.searchsorted` that finds those rows
    tile_cells: int  # of the kernel matrix, held at once
    tile_rows: int
    pairs_a_call: int  # of the weights, between two chances to hear Ctrl-C
    block_factor: int  # on the rows of one pass over the simulations, to hide a launch
    network_piece: int | None  # data sets whose activations stay in the cache
    least_pool: int  # lanes of a refilled loop; fewer do not repay the fixed cost of a turn


CPU = Tuning(True, 128, "compare_all", 2**21, 256, 2**27, 1, 32, 256)
# An A100 has 221,184 threads.
ACCELERATOR = Tuning(False, None, "scan_unrolled", 2**25, 4096, 2**33, 16, None, 2**17)
_forced: list[Tuning] = []


def default_device() -> jax.Device:
    """Where JAX puts work that names no device. `jax.default_device` changes it."""
    chosen = getattr(jax.config, "jax_default_device", None)
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def tuning(device: jax.Device | None = None) -> Tuning:
    """The settings for that device, or else for the default one."""
    if _forced:
        return _forced[-1]
    return CPU if (device or default_device()).platform == "cpu" else ACCELERATOR


@contextlib.contextmanager
def forcing(chosen: Tuning) -> Iterator[None]:
    """Use these settings for a while, to run or compile one platform's programs on another."""
    _forced.append(chosen)
    jax.clear_caches()
    try:
        yield
    finally:
        _forced.pop()
        jax.clear_caches()
