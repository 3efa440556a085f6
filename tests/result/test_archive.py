import io
import tracemalloc
import zipfile

import numpy as np
import pytest

from jaxabc.storage import archive


def test_an_array_is_held_once_and_its_checksum_is_read(tmp_path):
    path, array = tmp_path / "file", np.arange(2_000_000.0)
    archive.write(path, {"x": array})
    tracemalloc.start()
    found = archive.read(path)["x"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * array.nbytes and np.array_equal(found, array)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged.*CRC"):
        archive.read(path)


def test_a_lack_of_memory_is_not_damage(tmp_path, monkeypatch):
    def full(*arguments, **options):
        raise MemoryError

    archive.write(tmp_path / "file", {"x": np.zeros(3)})
    monkeypatch.setattr(np.lib.format, "read_array", full)
    with pytest.raises(MemoryError, match="MiB of free memory"):
        archive.read(tmp_path / "file")


def test_an_array_that_claims_terabytes_is_damage(tmp_path):
    archive.write(tmp_path / "good", {"x": np.zeros(3)})
    claim, header = io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(claim, header)
    with zipfile.ZipFile(tmp_path / "good") as good, zipfile.ZipFile(tmp_path / "bad", "w") as bad:
        bad.writestr("header.json", good.read("header.json"))
        bad.writestr("0.npy", claim.getvalue())
    with pytest.raises(ValueError, match="damaged.*size"):
        archive.read(tmp_path / "bad")
