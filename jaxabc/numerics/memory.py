"""How much memory there is, so that a request beyond it is refused at once."""

import os
from collections.abc import Sequence
from pathlib import Path

import jax

from jaxabc.numerics.platforms import default_device


def host_memory() -> int:
    """Bytes that this process may use."""
    try:
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        size = 64 * 2**30
    try:
        return min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return size


def device_memory(device: jax.Device) -> int:
    local = device if device.process_index == jax.process_index() else jax.local_devices()[0]
    return (local.memory_stats() or {}).get("bytes_limit") or host_memory()


def check_fits(what: str, count: int, row_bytes: int, devices: Sequence[jax.Device] = ()) -> None:
    """Refuse `count` rows that memory cannot hold, with the copies that a run makes."""
    device = devices[0] if devices else default_device()
    needed, limit = 4 * count * row_bytes, min(host_memory(), device_memory(device))
    if needed > limit:
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, but there are "
            f"{limit / 2**30:,.1f} GiB; ask for fewer, or for smaller ones"
        )
