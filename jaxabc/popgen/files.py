"""Text files as other programs save them."""

import codecs
import os
import re

from jaxabc.types import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Malformed(Exception):
    """Arguments: the line's number and the cause."""

    def in_file(self, path: PathLike) -> ValueError:
        return ValueError(f"{path}, line {self.args[0]}: {self.args[1]}")


def read_lines(path: PathLike, limit: int, encoding: str | None = None) -> list[str]:
    with open(os.path.expanduser(path), "rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise ValueError(f"{path} is over the size limit of {limit // 2**20} MiB; split it")
    try:
        return [line.strip() for line in re.split(r"\r*\n|\r", _decode(data, encoding))]
    except Malformed as error:
        raise error.in_file(path) from None


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 4:  # most of a file is ASCII
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise Malformed(line, f"this is not {encoding} text; save it as UTF-8") from None
        # Byte by byte, so that one stray byte does not garble a file that is otherwise UTF-8.
        legacy = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
        text = data.decode("utf-8", "surrogateescape").translate(legacy)
    return text.replace("\ufeff", "").rstrip("\x1a\x00 \t\r\n")  # DOS ends a file with Ctrl-Z
