"""Reading Genepop files, and DIYABC's variant of them."""

import codecs
import os
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxabc.errors import as_count, warn
from jaxabc.popgen.genotypes import Genotypes

MAX_BYTES = 64 * 2**20
_KINDS = {"A": "diploid", "H": "haploid", "X": "X", "Y": "Y", "M": "mitochondrial"}
_TAG = re.compile(r"<([AHXYM])>$", re.IGNORECASE)
_GENOTYPE = re.compile(r"[0-9]+|<(\[[A-Za-z?-]*\]){1,2}>")
_NAMED_POP = re.compile(r"pop\s[^,]*", re.IGNORECASE)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Malformed(Exception):
    """Arguments: the line's number and the cause."""


class _Individual(NamedTuple):
    name: str
    line: int
    genotypes: list[str]
    lines: list[int]  # of each genotype


def read_genepop(
    path: str | os.PathLike[str], motif: int | Sequence[int] = 2, *, encoding: str | None = None
) -> Genotypes:
    """Read a Genepop file of up to 64 MiB.

    Args:
        path: The file.
        motif: The repeat length in base pairs, which files do not state: one, or one per locus.
        encoding: Default: UTF-8 or UTF-16 as detected, otherwise Windows-1252. Another code page
            garbles names alone, never genotypes.
    """
    with open(os.path.expanduser(path), "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is over the size limit of {MAX_BYTES // 2**20} MiB; split it")
    try:
        lines = [line.strip() for line in re.split(r"\r*\n|\r", _decode(data, encoding))]
        start = _first_pop(lines)
        samples = _samples(lines, start)
        people = [person for sample in samples for person in sample]
        names, tags = _loci(lines[:start], people)
        columns = [_column(people, i, *locus) for i, locus in enumerate(zip(names, tags))]
    except _Malformed as error:
        raise ValueError(f"{path}, line {error.args[0]}: {error.args[1]}") from None
    alleles = np.stack([column for column, _ in columns], axis=1)
    motifs = [as_count("motif", m) for m in (motif if np.iterable(motif) else [motif] * len(names))]  # type: ignore
    if len(motifs) != len(names):
        raise ValueError(f"motif gives {len(motifs)} lengths, but {path} has {len(names)} loci")
    genotypes = Genotypes(
        alleles=alleles,
        sizes=tuple(map(len, samples)),
        populations=tuple(sample[-1].name for sample in samples),
        loci=tuple(names),
        motif=tuple(motifs),
        kinds=tuple(kind for _, kind in columns),
    )
    _check_sizes(genotypes)
    return genotypes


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
            raise _Malformed(line, f"this is not {encoding} text; save it as UTF-8") from None
        # Byte by byte, so that one stray byte does not garble a file that is otherwise UTF-8.
        legacy = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
        text = data.decode("utf-8", "surrogateescape").translate(legacy)
    return text.replace("\ufeff", "").rstrip("\x1a\x00 \t\r\n")  # DOS ends a file with Ctrl-Z


def _first_pop(lines: list[str]) -> int:
    # Some programs write "Pop name", which could also be a locus; a plain line goes first.
    for opens in (lambda line: line.lower() == "pop", _NAMED_POP.fullmatch):
        if (index := next((i for i in range(1, len(lines)) if opens(lines[i])), None)) is not None:
            return index
    raise _Malformed(len(lines), "the file ends without a line 'Pop'; is it a Genepop text file?")


def _samples(lines: list[str], start: int) -> list[list[_Individual]]:
    samples: list[list[_Individual]] = []
    opened = 0
    for number, line in enumerate([*lines[start:], "pop"], start + 1):
        if line.lower() == "pop" or _NAMED_POP.fullmatch(line):
            if re.search(r"\s[0-9]{4,6}$", line):
                raise _Malformed(number, "an identifier needs a comma after it")
            if samples and not samples[-1]:
                raise _Malformed(opened, "no individual follows this 'Pop'")
            samples.append([])
            opened = number
        elif line:
            name, comma, rest = line.rpartition(",")
            if comma:
                samples[-1].append(_Individual(name.strip(), number, [], []))
            tokens = rest.split()
            if bad := next((token for token in tokens if not _GENOTYPE.fullmatch(token)), None):
                hint = (
                    "write missing data as zeros"
                    if comma
                    else "an identifier needs a comma after it"
                )
                raise _Malformed(number, f"{bad[:30]!r} is not a genotype; {hint}")
            if not samples[-1]:
                raise _Malformed(number, "an individual must start with an identifier and a comma")
            samples[-1][-1].genotypes.extend(tokens)
            samples[-1][-1].lines.extend([number] * len(tokens))
    return samples[:-1]


def _readings(lines: list[str]) -> list[list[str]]:
    """The locus names if commas separate them; if tabs do too; if blanks do too."""
    readings = []
    for separator in (r"[,\n]", r"[,\n\t]", r"[,\s]"):
        names: list[str] = []
        for name in filter(None, map(str.strip, re.split(separator, "\n".join(lines)))):
            names.append(names.pop() + name if names and _TAG.match(name) else name)
        readings.append(names)
    return readings


def _loci(header: list[str], people: list[_Individual]) -> tuple[list[str], list[str | None]]:
    count = Counter(len(person.genotypes) for person in people).most_common(1)[0][0]
    readings = _readings(header[1:])
    if not readings[0]:
        raise _Malformed(len(header) + 1, "no locus names lie between the title line and 'Pop'")
    names = next((names for names in readings if len(names) == count), None)
    if names is None and not header[0]:
        title = next(i for i, line in enumerate(header) if line)
        names = next((n for n in _readings(header[title + 1 :]) if n and len(n) == count), None)
        if names:
            warn(
                f"line 1 is blank and there are too many names, so line {title + 1} is read as "
                "the title"
            )
    names = names or readings[0]
    for person in people:
        if len(person.genotypes) != len(names):
            raise _Malformed(
                person.line,
                f"individual {person.name[:30]!r} has {len(person.genotypes)} genotypes, but "
                f"{len(names)} loci are named below the title line",
            )
    tags = [_TAG.search(name) for name in names]
    return [_TAG.sub("", n).strip() for n in names], [t and _KINDS[t[1].upper()] for t in tags]


def _column(
    people: list[_Individual], index: int, name: str, tag: str | None
) -> tuple[np.ndarray, str]:
    """One locus's alleles, and its kind."""
    tokens = [person.genotypes[index] for person in people]
    # Zeros are missing at any width.
    widths = Counter(0 if t[0] == "<" else len(t) for t in tokens if t.strip("0"))
    usual = widths.most_common(1)[0][0] if widths else max(map(len, tokens))
    allowed = {usual} & {0, 2, 3, 4, 6}
    if tag == "X":  # males have one copy
        allowed = next(({n, 2 * n} for n in (2, 3) if usual in (n, 2 * n)), allowed)
    elif tag is not None:
        allowed &= {0, 4, 6} if tag == "diploid" else {0, 2, 3}
    alleles = np.zeros((len(tokens), 2), np.int32)
    for row, token in enumerate(tokens):
        width = 0 if token[0] == "<" else len(token)
        if width not in allowed and token.strip("0"):
            expected = (
                f"the others have {usual}"
                if allowed
                else "use 4 or 6 for a diploid, 2 or 3 for a haploid"
            )
            raise _Malformed(
                people[row].lines[index],
                f"genotype {token[:30]!r} at locus {name!r} has {width} digits; {expected}. "
                "A spreadsheet may have dropped leading zeros",
            )
        if width in (4, 6):
            alleles[row] = int(token[: width // 2]), int(token[width // 2 :])
        elif width in (2, 3):
            alleles[row, 0] = int(token)
    return alleles, "sequence" if not usual else tag or (
        "haploid" if usual in (2, 3) else "diploid"
    )


def _check_sizes(genotypes: Genotypes) -> None:
    labels, off_ladder = [], []
    for index, (name, motif) in enumerate(zip(genotypes.loci, genotypes.motif)):
        sizes = np.setdiff1d(genotypes.alleles[:, index], [0])
        if genotypes.kinds[index] == "diploid" and len(sizes):
            # Repeat counts are small too, but with a motif of 1 they are valid sizes.
            if sizes[0] < (30 if motif > 1 else 4):
                labels.append(name)
            elif np.any((sizes - sizes[0]) % motif):
                off_ladder.append(name)
    if labels:
        warn(
            f"the alleles at {len(labels)} loci ({labels[:8]}) look like labels, not sizes in base "
            "pairs, which makes VAR, MGW and DM2 meaningless; if they count repeats, use motif=1"
        )
    if off_ladder:
        warn(
            f"allele sizes at {len(off_ladder)} loci ({off_ladder[:8]}) do not differ by whole "
            "repeats of the motif, as the mutation model assumes; check motif, or leave them out"
        )
