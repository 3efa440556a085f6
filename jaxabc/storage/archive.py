"""The file format: a tree of JSON values and arrays in one ZIP file. See docs/storage.md."""

import contextlib
import errno
import functools
import json
import math
import os
import stat
import time
import uuid
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxabc.storage import migrations
from jaxabc.types import PathLike

FORMAT = "jaxabc"
VERSION = 6
MARKS = ("$array", "$float", "$items")


def write(path: PathLike, content: Mapping[str, object]) -> None:
    """Replace `path` atomically: a failure leaves what was there."""
    arrays: dict[str, np.ndarray] = {}

    def encode(value: object) -> object:
        if isinstance(value, dict):
            items = {key: encode(item) for key, item in value.items()}
            # A key may be a parameter's name, which must not pass for one of the marks below.
            return {"$items": list(items.items())} if set(items) & set(MARKS) else items
        if isinstance(value, list | tuple):
            return [encode(item) for item in value]
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"$float": str(value)}
        if hasattr(value, "shape"):
            name = f"{len(arrays)}.npy"
            arrays[name] = np.asarray(value)
            return {"$array": name}
        return value

    header = json.dumps({"format": FORMAT, "version": VERSION, "content": encode(content)})
    target = Path(os.path.realpath(os.path.expanduser(path)))
    scratch = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
        opener = functools.partial(os.open, mode=0o666 if mode is None else 0o600)
        with open(scratch, "xb", opener=opener) as file:
            with zipfile.ZipFile(file, "w") as bundle:
                bundle.writestr(zipfile.ZipInfo("header.json"), header)
                for name, array in arrays.items():
                    with bundle.open(name, "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            _sync(file.fileno())
        if mode is not None:
            with contextlib.suppress(OSError):  # some file systems have no modes
                if hasattr(os, "chown"):
                    os.chown(scratch, -1, target.stat().st_gid)
            with contextlib.suppress(OSError):
                os.chmod(scratch, mode)
        _replace(scratch, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:  # a full disk is a failure; a file system without fsync is not
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP):
            raise


def _replace(source: Path, target: Path) -> None:
    """A virus scanner or a synchronising client may hold the target for a moment."""
    for pause in (0.05, 0.2, 0.5):
        with contextlib.suppress(OSError):
            return os.replace(source, target)
        time.sleep(pause)
    os.replace(source, target)


def read(path: PathLike) -> dict[str, Any]:
    with open(os.path.expanduser(path), "rb") as file:
        size = os.fstat(file.fileno()).st_size
        try:
            with zipfile.ZipFile(file) as bundle:
                with _member(bundle, "header.json") as member:
                    header = json.load(member)
                if sum(info.file_size for info in bundle.infolist()) > size:
                    raise ValueError("its members are larger than itself")
                if header["format"] != FORMAT or header["version"] < 1:
                    raise ValueError("unknown format")
                if header["version"] <= VERSION:
                    array = functools.cache(functools.partial(_array, bundle))
                    content = {k: _decode(v, array) for k, v in header["content"].items()}
                    return migrations.upgrade(content, header["version"])
        except MemoryError:
            raise MemoryError(
                f"opening {path} needs {size / 2**20:,.0f} MiB of free memory; nothing suggests "
                "that the file is at fault"
            ) from None
        except Exception as error:  # zipfile and NumPy raise many kinds on damaged input
            raise damaged(path, error) from error
    raise ValueError(
        f"{path} has format version {header['version']}, newer than this jaxabc reads "
        f"({VERSION}); upgrade jaxabc"
    )


def damaged(path: PathLike, error: Exception) -> ValueError:
    return ValueError(f"{path} is damaged or is not a jaxabc file ({error}); use another copy")


def _member(bundle: zipfile.ZipFile, name: str) -> IO[bytes]:
    """Reading it to its end checks the CRC."""
    if bundle.getinfo(name).compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{name} is compressed")  # so a small file cannot fill the memory
    return bundle.open(name)


def _array(bundle: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read in pieces, straight into its place, once its stated size is known to be its own."""
    with _member(bundle, name) as member:
        old = np.lib.format.read_magic(member) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(member)
        size = member.tell() + math.prod(shape) * dtype.itemsize
        if size != bundle.getinfo(name).file_size and not dtype.hasobject:  # NumPy refuses those
            raise ValueError(f"{name} does not have the size that it states")
    with _member(bundle, name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _decode(value: object, array: Callable[[str], np.ndarray]) -> object:
    if isinstance(value, list):
        return [_decode(item, array) for item in value]
    if not isinstance(value, dict):
        return value
    if "$items" in value:
        return {key: _decode(item, array) for key, item in value["$items"]}
    if "$array" in value:
        return array(value["$array"])
    if "$float" in value:
        return float(value["$float"])
    return {key: _decode(item, array) for key, item in value.items()}
