"""How much memory there is, so that a request beyond it is refused at once."""

import functools
from collections.abc import Sequence
from pathlib import Path

import jax
import psutil

from jaxabc.numerics.platforms import default_device

GROUPS, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def host_memory() -> int:
    """Bytes that this process may use: the machine's, or less under a cgroup or `ulimit`."""
    limits, process = [psutil.virtual_memory().total, *_cgroup_limits()], psutil.Process()
    # These limits count what is mapped already, and XLA aborts the interpreter on reaching one.
    for name, field in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) >= 0:
            limits.append(max(limit - getattr(process.memory_info(), field), 0))
    return min(limits)


@functools.cache
def _cgroup_limits() -> list[int]:
    """Of this process's control groups and all above them, in either version."""
    limits = []
    for line in _read(GROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"))
            limits += [_read(CGROUPS / controllers / x / name) for x in (own, *own.parents)]
    return [int(limit) for limit in limits if limit.isdigit()]


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def device_memory(device: jax.Device) -> int:
    local = device if device.process_index == jax.process_index() else jax.local_devices()[0]
    return (local.memory_stats() or {}).get("bytes_limit") or host_memory()


def bytes_of(shapes: object) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))


def check_data_sets(count: int, shapes: object) -> None:
    """Refuse to keep so many data sets of these shapes, if they would not fit."""
    check_fits(f"keeping {count:,} data sets", count, bytes_of(shapes), jax.local_devices()[:1])


def check_fits(what: str, count: int, row_bytes: int, devices: Sequence[jax.Device] = ()) -> None:
    """Refuse `count` rows that memory cannot hold, with the copies that a run makes."""
    device = devices[0] if devices else default_device()
    needed, limit = 4 * count * row_bytes, min(host_memory(), device_memory(device))
    if needed > limit:
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, but there are "
            f"{limit / 2**30:,.1f} GiB; ask for fewer, or for smaller ones"
        )
