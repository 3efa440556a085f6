"""Reading DIYABC's `header.txt` and `headerRF.txt`."""

import contextlib
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpyro.distributions as dist

from jaxabc.popgen.files import Malformed
from jaxabc.popgen.groups import MAX_STATES
from jaxabc.popgen.history import NAME, Condition, Event, History
from jaxabc.popgen.laws import diyabc_law

Line = tuple[int, str]
_SECTIONS = {
    "scenarios": r"[0-9]+\s+scenarios?\s*:",
    "historical parameters priors": r"historical\s+parameters\s+priors",
    "loci description": r"loci\s+description",
    "group priors": r"group\s+priors",
    "group summary statistics": r"group\s+summary\s+statistics",
}
_MEANS, _SPREADS = ("MEANMU", "MEANP", "MEANSNI"), ("GAMMU", "GAMP", "GAMSNI")
_KINDS = {"H": "haploid", "X": "X-linked", "Y": "Y-linked", "M": "mitochondrial"}
_SUPPORTED = "are not supported; only autosomal diploid microsatellites are"


class Scenario(NamedTuple):
    line: int
    weight: float
    history: History


class Locus(NamedTuple):
    line: int
    name: str
    group: int  # 0 for one that is not used
    motif: int
    states: int


class Group(NamedTuple):
    means: list[dist.Distribution]
    spreads: list[tuple[float, float, float]]


class Header(NamedTuple):
    data: str
    scenarios: list[Scenario]
    priors: dict[str, dist.Distribution]
    draws_until: bool  # a draw that breaks a condition is repeated within its scenario
    loci: list[Locus]
    groups: dict[int, Group]  # by number; only those that have loci
    statistics: list[Line]


@contextlib.contextmanager
def at_line(number: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise Malformed(number, str(error)) from None


def _match(pattern: str, line: Line, example: str) -> re.Match[str]:
    if found := re.fullmatch(pattern, line[1], re.IGNORECASE):
        return found
    raise Malformed(line[0], f"{line[1][:60]!r} is not of the form {example!r}")


def _sections(lines: list[Line]) -> list[list[Line]]:
    """Each with its heading."""
    starts = [0]
    for name, pattern in _SECTIONS.items():
        later = (
            i
            for i in range(starts[-1] + 1, len(lines))
            if re.match(pattern, lines[i][1], re.IGNORECASE)
        )
        if (start := next(later, None)) is None:
            raise Malformed(lines[-1][0], f"the file ends without {name!r}; is it a DIYABC header?")
        starts.append(start)
        if name == "loci description":  # a header for SNPs has no group priors
            _refuse_snps(lines[start:])
    return [lines[a:b] for a, b in zip(starts[1:], [*starts[2:], len(lines)])]


def _refuse_snps(lines: list[Line]) -> None:
    for number, text in lines:
        if (
            re.match(r"[0-9]+\s+<[AHXYM]>\s+(?!\[[MS]\])", text, re.IGNORECASE)
            or "[P]" in text.upper()
        ):
            raise Malformed(number, f"SNP loci {_SUPPORTED}")


def _blocks(
    section: list[Line], opening: str, example: str
) -> Iterator[tuple[re.Match[str], Line, list[Line]]]:
    keyword = example.split()[0]
    starts = [
        i
        for i, line in enumerate(section)
        if i == 1 or (i and line[1].lower().split()[0] == keyword)
    ]
    if not starts:
        raise Malformed(section[0][0], f"no line such as {example!r} follows")
    for a, b in zip(starts, [*starts[1:], len(section)]):
        yield _match(opening, section[a], example), section[a], section[a + 1 : b]


def _law(line: Line, text: str) -> tuple[str, list[float]]:
    found = _match(
        r"([a-z]{2})\s*\[([^,]+),([^,]+),([^,]+),([^,]+)\]", (line[0], text), "UN[10,1000,0,0]"
    )
    try:
        return found[1].upper(), [
            0.0 if x.strip().lower().startswith("mean_") else float(x) for x in found.groups()[1:]
        ]
    except ValueError:
        raise Malformed(line[0], f"{text[:60]!r} holds something other than numbers") from None


def _priors(section: list[Line]) -> tuple[dict[str, dist.Distribution], list[Condition], bool]:
    priors, conditions, until = {}, [], False
    for line in section[1:]:
        with at_line(line[0]):
            if line[1].upper().split() == ["DRAW", "UNTIL"]:
                until = True
            elif "[" not in line[1]:
                conditions.append(Condition.parse(line[1]))
                if unknown := [name for name in conditions[-1].names if name not in priors]:
                    raise ValueError(f"the condition names {unknown}, which have no prior above it")
            else:
                found = _match(rf"({NAME})\s+[NTA]\s+(.*)", line, "N1 N UN[10,1000,0,0]")
                if found[1] in priors:
                    raise ValueError(f"{found[1]!r} has a prior already")
                kind, numbers = _law(line, found[2])
                priors[found[1]] = diyabc_law(kind, *numbers)
    return priors, conditions, until


def _scenarios(section: list[Line], conditions: list[Condition]) -> list[Scenario]:
    scenarios = []
    for found, (number, _), body in _blocks(
        section, r"scenario\s+[0-9]+\s*(?:\[(.*)\])?\s*(?:\(.*\))?", "scenario 1 [0.5] (3)"
    ):
        sizes, events = body[0][1] if body else "", [text for _, text in body[1:]]
        for line, text in body[1:]:
            with at_line(line):
                Event.parse(text, len(sizes.split()))
        with at_line(body[0][0] if body else number):
            used = set(History(sizes, events).parameters)
        with at_line(number):
            if not 0 < (weight := float(found[1] or 1)) < float("inf"):
                raise ValueError("a scenario's weight must be above 0")
        own = [str(condition) for condition in conditions if used.issuperset(condition.names)]
        scenarios.append(Scenario(number, weight, History(sizes, events, own)))
    if len(scenarios) != (stated := int(re.split(r"\s", section[0][1])[0])):
        raise Malformed(
            section[0][0], f"this line counts {stated} scenarios, but {len(scenarios)} follow"
        )
    return scenarios


def _locus(line: Line) -> Locus:
    found = _match(
        r"(.+?)\s*<([AHXYM])>\s*\[([MS])\]\s*G([0-9]+)\s*(.*)", line, "name <A> [M] G1 2 40"
    )
    name, kind, group = found[1], found[2].upper(), int(found[4])
    if not group:
        return Locus(line[0], name, 0, 2, 2)
    if found[3].upper() == "S" or kind != "A":
        what = "sequence" if found[3].upper() == "S" else _KINDS[kind]
        raise Malformed(
            line[0],
            f"{what} loci such as {name[:40]!r} {_SUPPORTED}. Put it in group G0 to leave it out",
        )
    sizes = _match(r"([1-9][0-9]?)\s+([0-9]{1,4})", (line[0], found[5]), "2 40")
    if not 2 <= int(sizes[2]) <= MAX_STATES:
        raise Malformed(line[0], f"a locus needs from 2 to {MAX_STATES} states")
    return Locus(line[0], name, group, int(sizes[1]), int(sizes[2]))


def _groups(section: list[Line], used: set[int]) -> tuple[dict[int, Group], set[int]]:
    """Those of the `used` groups, and the numbers of the others."""
    groups: dict[int, Group] = {}
    empty: set[int] = set()
    for found, (number, _), body in _blocks(
        section, r"group\s+G([0-9]+)\s*\[([MS])\]", "group G1 [M]"
    ):
        if int(found[1]) != (due := len(groups) + len(empty) + 1):
            raise Malformed(number, f"group G{due} should come next")
        if due not in used:
            empty.add(due)
            continue
        if found[2].upper() == "S":
            raise Malformed(number, f"sequence loci {_SUPPORTED}")
        lines = {line[1].split()[0].upper(): line for line in body}
        if sorted(lines) != sorted(_MEANS + _SPREADS) or len(body) != len(lines):
            raise Malformed(
                number, f"a group needs one line each of {', '.join(_MEANS + _SPREADS)}"
            )
        group = Group([], [])
        for name in _MEANS + _SPREADS:
            kind, (low, high, mean, spread) = _law(lines[name], lines[name][1][len(name) :].strip())
            with at_line(lines[name][0]):
                if name in _MEANS:
                    group.means.append(diyabc_law(kind, low, high, mean, spread))
                elif kind != "GA" or not (0 <= low <= high and 0 <= spread < float("inf")):
                    raise ValueError("loci draw their values from GA[low,high,mean,shape]")
                else:
                    group.spreads.append((spread, low, high))
        groups[due] = group
    return groups, empty


def _statistics(section: list[Line], empty: set[int]) -> list[Line]:
    """The line that closes a header repeats the names, and is not needed."""
    end = next(
        (i for i, (_, text) in enumerate(section) if text.lower().startswith("scenario")),
        len(section),
    )
    names = []
    for found, (number, _), body in _blocks(
        section[:end], r"group\s+G([0-9]+)\s*(?:\[.\])?\s*(?:\(([0-9]+)\))?", "group G1 (4)"
    ):
        if int(found[1]) in empty:
            continue
        own = [
            (n, f"{text.split()[0]}_{int(found[1])}_{samples}")
            for n, text in body
            for samples in text.split()[1:]
        ]
        if found[2] and int(found[2]) != len(own):
            raise Malformed(
                number, f"this line counts {found[2]} statistics, but {len(own)} follow"
            )
        names += own
    return names


def parse_header(text: list[str]) -> Header:
    lines = [(number, line) for number, line in enumerate(text, 1) if line]
    if not lines:
        raise Malformed(1, "the file is empty")
    scenarios, priors, loci, groups, statistics = _sections(lines)
    laws, conditions, until = _priors(priors)
    histories, all_loci = _scenarios(scenarios, conditions), list(map(_locus, loci[1:]))
    if not (used := {locus.group for locus in all_loci} - {0}):
        raise Malformed(loci[0][0], "no locus is in a group other than G0, so none is left to use")
    kept, empty = _groups(groups, used)
    return Header(
        lines[0][1], histories, laws, until, all_loci, kept, _statistics(statistics, empty)
    )
