"""Reading Genepop files, and DIYABC's variant of them."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxabc.errors import as_choice, as_count, warn
from jaxabc.popgen.files import Malformed, read_lines
from jaxabc.popgen.genotypes import Genotypes
from jaxabc.popgen.motifs import check_sizes, infer_motifs
from jaxabc.popgen.spreadsheets import tidied, with_zeros
from jaxabc.types import PathLike

MAX_BYTES = 64 * 2**20
_KINDS = {"A": "diploid", "H": "haploid", "X": "X", "Y": "Y", "M": "mitochondrial"}
_TAG = re.compile(r"<([AHXYM])>$", re.IGNORECASE)
_GENOTYPE = re.compile(r"[0-9]+|<(\[[A-Za-z?-]*\]){1,2}>")
_NAMED_POP = re.compile(r"pop\s[^,]*", re.IGNORECASE)


class _Individual(NamedTuple):
    name: str
    line: int
    genotypes: list[str]
    lines: list[int]  # of each genotype


def read_genepop(
    path: str | os.PathLike[str],
    motif: int | Sequence[int] | str = 2,
    *,
    encoding: str | None = None,
) -> Genotypes:
    """Read a Genepop file of up to 64 MiB.

    Args:
        path: The file.
        motif: The repeat length in base pairs, which files do not state: one, one per locus, or
            `"auto"` to infer each from its allele sizes.
        encoding: Default: UTF-8 or UTF-16 as detected, otherwise Windows-1252. Another code page
            garbles names alone, never genotypes.

    Returns:
        `Genotypes`.

    Raises:
        ValueError: If the file is ragged or ambiguous. The message gives the line.

    Example:
        >>> jaxabc.popgen.read_genepop("ponds.gen", motif=2).loci
        ('A', 'B')

    References:
        Rousset (2008). Genepop'007: a complete re-implementation of the Genepop software for
        Windows and Linux. Molecular Ecology Resources 8.
    """
    return genotypes_in(path, read_lines(path, MAX_BYTES, encoding), motif, check=True)


def genotypes_in(
    path: PathLike, lines: list[str], motif: int | Sequence[int] | str, *, check: bool
) -> Genotypes:
    try:
        try:
            samples, names, columns = _parse(lines)
        except Malformed:
            if (plain := tidied(lines)) == lines:
                raise
            samples, names, columns = _parse(plain)
    except Malformed as error:
        raise error.in_file(path) from None
    alleles = np.stack([column for column, _ in columns], axis=1)
    if isinstance(motif, str):
        as_choice("motif, if not a length,", motif, "auto")
        motifs = infer_motifs(alleles, names)
    else:
        motifs = [
            as_count("motif", m) for m in (motif if np.iterable(motif) else [motif] * len(names))
        ]  # type: ignore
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
    if check:
        check_sizes(genotypes, inferred=isinstance(motif, str))
    return genotypes


def _parse(
    lines: list[str],
) -> tuple[list[list[_Individual]], list[str], list[tuple[np.ndarray, str]]]:
    start = _first_pop(lines)
    samples = _samples(lines, start)
    people = [person for sample in samples for person in sample]
    names, tags = _loci(lines[:start], people)
    return samples, names, [_column(people, i, *locus) for i, locus in enumerate(zip(names, tags))]


def _first_pop(lines: list[str]) -> int:
    # Some programs write "Pop name", which could also be a locus; a plain line goes first.
    for opens in (lambda line: line.lower() == "pop", _NAMED_POP.fullmatch):
        if (index := next((i for i in range(1, len(lines)) if opens(lines[i])), None)) is not None:
            return index
    raise Malformed(len(lines), "the file ends without a line 'Pop'; is it a Genepop text file?")


def _samples(lines: list[str], start: int) -> list[list[_Individual]]:
    samples: list[list[_Individual]] = []
    opened = 0
    for number, line in enumerate([*lines[start:], "pop"], start + 1):
        if line.lower() == "pop" or _NAMED_POP.fullmatch(line):
            if re.search(r"\s[0-9]{4,6}$", line):
                raise Malformed(number, "an identifier needs a comma after it")
            if len(samples) > 1 and not samples[-1] and number > len(lines):
                break  # some programs close the file with a last 'Pop'
            if samples and not samples[-1]:
                raise Malformed(opened, "no individual follows this 'Pop'")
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
                raise Malformed(number, f"{bad[:30]!r} is not a genotype; {hint}")
            if not samples[-1]:
                raise Malformed(number, "an individual must start with an identifier and a comma")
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


def _beside_another_title(header: list[str], count: int) -> list[str] | None:
    """The names if the title is missing or takes two lines, where the lines leave no doubt."""

    def is_prose(line: str) -> bool:
        return any(len(_TAG.sub("", name).split()) > 1 for name in line.split(","))

    if len(whole := _readings(header)[1]) == count and not is_prose(header[0].replace("\t", ",")):
        warn("the file has no title, so its first line is read as locus names")
        return whole
    if len(header) > 2 and len(rest := _readings(header[2:])[1]) == count:
        listed = count > 1 and len(list(filter(None, header[2:]))) == 1
        if listed or (is_prose(header[1]) and not any(map(is_prose, rest))):
            warn("line 2 is read as more of the title, since the lines after it name all the loci")
            return rest
    return None


def _loci(header: list[str], people: list[_Individual]) -> tuple[list[str], list[str | None]]:
    count = Counter(len(person.genotypes) for person in people).most_common(1)[0][0]
    readings = _readings(header[1:])
    names = next((names for names in readings if len(names) == count), None)
    if names is None and not header[0]:
        title = next(i for i, line in enumerate(header) if line)
        names = next((n for n in _readings(header[title + 1 :]) if n and len(n) == count), None)
        if names:
            warn(
                f"line 1 is blank and there are too many names, so line {title + 1} is read as "
                "the title"
            )
    names = names or _beside_another_title(header, count) or readings[0]
    if not names:
        raise Malformed(len(header) + 1, "no locus names lie between the title line and 'Pop'")
    for person in people:
        if len(person.genotypes) != len(names):
            raise Malformed(
                person.line,
                f"individual {person.name[:30]!r} has {len(person.genotypes)} genotypes, but "
                f"{len(names)} loci are named below the title line. The title must take one line",
            )
    tags = [_TAG.search(name) for name in names]
    return [_TAG.sub("", n).strip() for n in names], [t and _KINDS[t[1].upper()] for t in tags]


def _column(
    people: list[_Individual], index: int, name: str, tag: str | None
) -> tuple[np.ndarray, str]:
    """One locus's alleles, and its kind."""
    tokens = [person.genotypes[index] for person in people]
    tokens = with_zeros(tokens) if tag in (None, "diploid") else tokens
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
            raise Malformed(
                people[row].lines[index],
                f"genotype {token[:30]!r} at locus {name!r} has {width} digits; {expected}. "
                "If a spreadsheet dropped leading zeros, too many are gone to be sure of them",
            )
        if width in (4, 6):
            alleles[row] = int(token[: width // 2]), int(token[width // 2 :])
        elif width in (2, 3):
            alleles[row, 0] = int(token)
    return alleles, "sequence" if not usual else tag or (
        "haploid" if usual in (2, 3) else "diploid"
    )
