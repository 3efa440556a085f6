"""The file format: a tree of JSON values and arrays in one ZIP file. See docs/storage.md."""

import contextlib
import io
import json
import math
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = "jaxabc"
VERSION = 1
PathLike = str | os.PathLike[str]


def write(path: PathLike, content: dict[str, Any]) -> None:
    """Replace `path` atomically: a failure leaves what was there."""
    arrays: dict[str, np.ndarray] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: encode(item) for key, item in value.items()}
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
        with open(scratch, "xb") as file:
            with zipfile.ZipFile(file, "w") as bundle:
                bundle.writestr(zipfile.ZipInfo("header.json"), header)
                for name, array in arrays.items():
                    with bundle.open(name, "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def read(path: PathLike) -> dict[str, Any]:
    with open(os.path.expanduser(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as bundle:
                header = json.loads(_member(bundle, "header.json"))
                if header["format"] != FORMAT or header["version"] < 1:
                    raise ValueError("unknown format")
                if header["version"] <= VERSION:
                    return dict(_decode(header["content"], bundle))
        except Exception as error:  # zipfile and NumPy raise many kinds on damaged input
            raise damaged(path, error) from error
    raise ValueError(
        f"{path} has format version {header['version']}, newer than this jaxabc reads "
        f"({VERSION}); upgrade jaxabc"
    )


def damaged(path: PathLike, error: Exception) -> ValueError:
    return ValueError(f"{path} is damaged or is not a jaxabc file ({error}); use another copy")


def _member(bundle: zipfile.ZipFile, name: str) -> bytes:
    if bundle.getinfo(name).compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{name} is compressed")  # so a small file cannot fill the memory
    return bundle.read(name)  # checks the CRC


def _decode(value: Any, bundle: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, bundle) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        data = io.BytesIO(_member(bundle, value["$array"]))
        return np.lib.format.read_array(data, allow_pickle=False)
    if "$float" in value:
        return float(value["$float"])
    return {key: _decode(item, bundle) for key, item in value.items()}
