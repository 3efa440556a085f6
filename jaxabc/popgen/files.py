"""Text files as other programs save them."""

import os
import re

from jaxabc.errors import require
from jaxabc.types import PathLike

# What editors and spreadsheets save. Left free, a guess would garble the names in a short file.
ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252"]


class Malformed(Exception):
    """Arguments: the line's number and the cause."""

    def in_file(self, path: PathLike) -> ValueError:
        return ValueError(f"{path}, line {self.args[0]}: {self.args[1]}")


def read_lines(path: PathLike, limit: int, encoding: str | None = None) -> list[str]:
    with open(os.path.expanduser(path), "rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise ValueError(f"{path} is over the size limit of {limit // 2**20} MiB; split it")
    guess, tried = require("charset_normalizer").from_bytes, [encoding] if encoding else ENCODINGS
    try:
        found = guess(data, cp_isolation=tried, threshold=1).best()
    except (LookupError, ValueError):
        found = None
    if found is None:
        raise ValueError(f"{path} is not {encoding or 'readable'} text; save it as UTF-8")
    text = str(found).replace("\ufeff", "").rstrip("\x1a\x00 \t\r\n")  # DOS ends a file with Ctrl-Z
    return [line.strip() for line in re.split(r"\r*\n|\r", text)]
