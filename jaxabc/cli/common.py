"""What the commands that run a sampler share."""

import argparse
import contextlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import jax

from jaxabc.errors import as_count, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def whole_number(minimum: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        try:
            return as_count("it", int(text) if text.isdecimal() else float(text), minimum)
        except ValueError:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a whole number from {minimum} up"
            ) from None

    return parse


def add_shared(parser: argparse.ArgumentParser, particles: int | None) -> None:
    add = parser.add_argument
    add("--out", type=Path, default=Path("out"), metavar="DIR", help="the output folder (out)")
    add("--seed", type=whole_number(0), default=0, metavar="N", help="the random seed (0)")
    if particles:
        text = f"PMC's population ({particles})"
        add("--particles", type=whole_number(2), default=particles, metavar="N", help=text)
    add("--quiet", action="store_true", help="show no progress bar")


def use_all_cores() -> None:
    """XLA runs a coalescent on one core for each CPU device."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "device_count" not in os.getenv("XLA_FLAGS", ""):
        with contextlib.suppress(RuntimeError):  # JAX has started already
            jax.config.update("jax_num_cpu_devices", cores or 1)


def prepare(folder: Path) -> None:
    """Fail now, not after the run, if the output cannot be made."""
    require("matplotlib", "plot").use("agg")
    make_folder(folder)


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"cannot write to the folder {folder}: {error.strerror}") from error


def write(path: Path, writer: Callable[[Path], object]) -> None:
    writer(path)
    print(f"wrote {path}")


def write_figure(path: Path, figure: "Figure") -> None:
    write(path, lambda target: figure.savefig(target, dpi=110))
    require("matplotlib.pyplot", "plot").close(figure)
