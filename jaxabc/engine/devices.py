"""Running one program on several devices, or on several machines."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from jaxabc.errors import as_count
from jaxabc.numerics.options import Options
from jaxabc.numerics.platforms import default_device
from jaxabc.types import Array, DeviceChoice

AXIS = "jaxabc"
Devices: TypeAlias = tuple[jax.Device, ...]
T = TypeVar("T")
R = TypeVar("R")


def choose(devices: DeviceChoice, has_callback: bool) -> Devices:
    """The devices of a run. `devices` is None for all, a count, one device or a sequence."""
    available = jax.devices()
    if devices is None:
        alone = has_callback or default_device() != jax.local_devices()[0]
        chosen = [default_device()] if alone else available
    elif isinstance(devices, jax.Device):
        chosen = [devices]
    elif isinstance(devices, Sequence) and not isinstance(devices, str):
        chosen = list(devices)
    else:
        count = as_count("devices", devices)
        if count > len(available):
            raise ValueError(
                f"devices={count}, but JAX sees {len(available)}; on a CPU, call "
                f'jax.config.update("jax_num_cpu_devices", {count}) at start-up'
            )
        chosen = (jax.local_devices() if count <= jax.local_device_count() else available)[:count]
    if not all(isinstance(d, jax.Device) for d in chosen) or not 0 < len(set(chosen)) == len(
        chosen
    ):
        raise ValueError(f"devices must be distinct members of jax.devices(), not {devices!r}")
    if has_callback and len(chosen) > 1:
        raise ValueError("a NumPy simulator runs on one device; leave devices unset")
    if len({d.process_index for d in chosen}) not in (1, jax.process_count()):
        raise ValueError("devices must come from this process alone, or from every process")
    return tuple(chosen)


def compile_on(
    devices: Devices, function: Callable[..., R], options: Options | None
) -> Callable[..., R]:
    """Jit a function whose arguments and results are the same on every device."""
    if len(devices) == 1:
        if devices[0] == default_device():
            return jax.jit(function, compiler_options=options)
        only = jax.sharding.SingleDeviceSharding(devices[0])
        return jax.jit(function, in_shardings=only, out_shardings=only, compiler_options=options)
    mesh, whole = Mesh(np.array(devices), (AXIS,)), PartitionSpec()
    # check_vma would reject random.binomial, and any loop that starts from constants.
    mapped = jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return jax.jit(mapped, compiler_options=options)


def put(devices: Devices, tree: T) -> T:
    """Place host arrays as a program's results are placed, so that both share one compilation."""
    if len(devices) == 1:
        return tree if devices[0] == default_device() else jax.device_put(tree, devices[0])
    everywhere = jax.NamedSharding(Mesh(np.array(devices), (AXIS,)), PartitionSpec())

    def placed(x: Array) -> jax.Array:
        if isinstance(x, jax.Array) and x.sharding == everywhere:
            return x
        return jax.make_array_from_callback(np.shape(x), everywhere, lambda _: np.asarray(x))

    return jax.tree.map(placed, tree)


def split_rows(count: int, function: Callable[[T], R], rows: T) -> R:
    """Inside `compile_on`: apply `function` to this device's share of rows, and gather all."""
    if count == 1:
        return function(rows)
    start = jax.lax.axis_index(AXIS)
    share = jax.tree.map(lambda x: x.reshape(count, len(x) // count, *x.shape[1:])[start], rows)
    return jax.lax.all_gather(function(share), AXIS, tiled=True)


def spans_processes(devices: Devices) -> bool:
    return len({device.process_index for device in devices}) > 1


def agree(devices: Devices, *values: int) -> list[int]:
    """The largest of each value over the processes, so that all take the same next step."""
    if not spans_processes(devices):
        return list(values)
    return multihost_utils.process_allgather(np.array(values, np.int32)).max(axis=0).tolist()


def is_leader(devices: Devices) -> bool:
    return not spans_processes(devices) or jax.process_index() == 0


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
