"""Undoing what spreadsheets and other programs do to a Genepop file. Lines keep their numbers."""

import re
from collections import Counter

_POP = re.compile(r"pop(?:[ _-]?[0-9]+)?", re.IGNORECASE)
_QUOTED = re.compile(r'"((?:[^"]|"")*)"[\s,;]([0-9\s,;"]*)')
_GENOTYPES = frozenset("0123456789 \t,;")


def _individual(line: str) -> str | None:
    """In the plain form, if the line is an identifier and genotypes."""
    line = re.sub(r"(?<=[0-9])\.0(?=$|[,;\t])", "", line)  # whole numbers that were saved as reals
    if (found := _QUOTED.fullmatch(line)) and re.search("[0-9]", found[2]):
        name, rest = found[1].replace('""', '"'), found[2]
    else:
        line = line.replace('"', "")
        start = max((i + 1 for i, c in enumerate(line) if c not in _GENOTYPES), default=0)
        if not (
            comma := re.search("[,;]", line[start:]) or (start and re.search("\t", line[start:]))
        ):
            return None
        name, rest = line[: start + comma.start()], line[start + comma.start() :]
    genotypes = re.findall("[0-9]+", rest)
    return f"{name.strip(' ,')}, {' '.join(genotypes)}" if genotypes else None


def tidied(lines: list[str]) -> list[str]:
    """Without quotes and cell separators, and with a plain `Pop` wherever one opens a sample."""
    bare = [line.replace('"', "").strip(" \t,;") for line in lines]
    people, result = list(map(_individual, lines)), list(bare)
    opens = True  # whether an individual or the end comes next
    for index in reversed(range(len(lines))):
        if index and _POP.fullmatch(bare[index]) and opens:
            result[index] = "Pop"
        opens = bool(people[index]) if bare[index] else opens
    start = next((i for i in range(1, len(lines)) if result[i] == "Pop"), len(lines))
    header = [line.replace(";", ",") for line in bare[:start]]
    return header + [
        "Pop" if new == "Pop" and not person else person or (old if new else "")
        for new, person, old in zip(result[start:], people[start:], lines[start:])
    ]


def with_zeros(tokens: list[str]) -> list[str]:
    """One diploid locus's genotypes, with a dropped leading zero restored where that is certain."""
    widths = Counter(len(token) for token in tokens if token.isdecimal() and token.strip("0"))
    if widths[5] and not widths[4]:
        alleles = [int(t[i : i + 3]) for t in tokens if len(t) == 6 for i in (0, 3)]
        least = min(filter(None, alleles), default=0)
        # A digit lost in typing would give a size far below all the others.
        return [t.zfill(6) if len(t) == 5 and 2 * int(t[:2]) > least else t for t in tokens]
    if widths[3] and widths[4] and not widths[6]:
        return [token.zfill(4) if len(token) == 3 else token for token in tokens]
    return tokens
