"""Which hardware a run uses, and whether it leaves a GPU idle."""

import functools
import os
import subprocess
from pathlib import Path

import jax

from jaxabc.engine.devices import Devices
from jaxabc.errors import warn


def describe(devices: Devices) -> str:
    kind = devices[0].device_kind.replace("cpu", "CPU")
    return kind if len(devices) == 1 else f"{len(devices)} x {kind}"


def has_nvidia_gpu() -> bool:
    if any(Path("/dev").glob("nvidia[0-9]*")):
        return True
    try:
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, timeout=5)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return not listing.returncode and b"GPU" in listing.stdout


@functools.cache  # once a process
def warn_of_idle_gpu() -> None:
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    chosen = "cpu" in (getattr(jax.config, "jax_platforms", ""), os.getenv("JAX_PLATFORM_NAME"))
    if jax.default_backend() == "cpu" and not (hidden or chosen) and has_nvidia_gpu():
        warn(
            "this machine has an NVIDIA GPU, but JAX is running on the CPU. Install a CUDA plugin "
            f'of the same version, as with pip install "jax[cuda12]=={jax.__version__}", and '
            "restart; or set JAX_PLATFORMS=cpu if you mean to use the CPU"
        )
