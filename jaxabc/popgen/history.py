"""A history of populations, in DIYABC's notation. Its text is parsed, and never run."""

import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxabc.numerics.arrays import namespace
from jaxabc.types import A

Term: TypeAlias = str | float
NAME = r"[^\W\d][\w.]*"
_TERM = re.compile(rf"\s*([+-]?)\s*(?:((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|({NAME}))\s*")
_COMPARISONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
# By keyword: its populations, whether a value follows them, and an example.
_FORMS = {
    "sample": (1, False, "0 sample 1"),
    "merge": (2, False, "t merge 1 2"),
    "split": (3, True, "t split 3 1 2 r"),
    "varne": (1, True, "t varNe 1 N"),
}


class Sum(NamedTuple):
    """Numbers and parameters, added and subtracted."""

    text: str
    constant: float
    terms: tuple[tuple[int, str], ...]

    @staticmethod
    def parse(given: Term) -> "Sum":
        text, constant, terms, start = str(given).strip(), 0.0, [], 0
        while start < len(text) or not start:
            found = _TERM.match(text, start)
            if not found or (start and not found[1]):
                raise ValueError(
                    f"{text[:60]!r} is not a number, a name, or a sum or difference of those"
                )
            sign, start = -1 if found[1] == "-" else 1, found.end()
            if found[2]:
                constant += sign * float(found[2])
            else:
                terms.append((sign, found[3]))
        return Sum(text, constant, tuple(terms))

    @property
    def names(self) -> list[str]:
        return [name for _, name in self.terms]

    def __call__(self, theta: Mapping[str, A]) -> A:
        zero = 0 * next(iter(theta.values()))
        return sum((sign * theta[name] for sign, name in self.terms), zero + self.constant)


class Event(NamedTuple):
    time: Sum
    kind: str
    populations: tuple[int, ...]  # from zero
    value: Sum | None  # a size, or the share that a split sends to its first destination

    @staticmethod
    def parse(given: str | Sequence[Term], count: int) -> "Event":
        text = given if isinstance(given, str) else " ".join(map(str, given))
        words = re.sub(r"\s+([+-])\s+", r"\1", text).split()
        kind = words[1].lower() if len(words) > 1 else ""
        if kind not in _FORMS:
            raise ValueError(
                f"{text[:60]!r} is no supported event: a time, then sample, merge, split or varNe"
            )
        number, has_value, example = _FORMS[kind]
        named = words[2 : 2 + number]
        if len(words) != 2 + number + has_value or not all(
            w.isascii() and w.isdecimal() for w in named
        ):
            raise ValueError(f"{text[:60]!r} is not of the form {example!r}")
        if len(set(map(int, named))) < number or not all(1 <= int(w) <= count for w in named):
            raise ValueError(f"{text[:60]!r} must name distinct populations from 1 to {count}")
        value = Sum.parse(words[-1]) if has_value else None
        return Event(Sum.parse(words[0]), kind, tuple(int(w) - 1 for w in named), value)

    @property
    def route(self) -> tuple[int, int, int]:
        """The population that is emptied, and the two that receive; -1 for none."""
        a, b, c = (*self.populations, -1, -1)[:3]
        return {
            "sample": (-1, a, -1),
            "merge": (b, a, -1),
            "split": (a, b, c),
            "varne": (-1, a, -1),
        }[self.kind]


class Condition(NamedTuple):
    left: Sum
    sign: str
    right: Sum

    @staticmethod
    def parse(text: str) -> "Condition":
        parts = re.split("(>=|<=|>|<)", str(text))
        if len(parts) != 3:
            raise ValueError(f"{text[:60]!r} is not a condition such as t2>t1")
        return Condition(Sum.parse(parts[0]), parts[1], Sum.parse(parts[2]))

    @property
    def names(self) -> list[str]:
        return self.left.names + self.right.names

    def __str__(self) -> str:
        return self.left.text + self.sign + self.right.text


class History:
    """Populations, numbered from 1, and what happened to them, backward in generations.

    Args:
        sizes: Each population's present number of diploids, unsampled ones included.
        events: Such as `"0 sample 1"`, `"t merge 1 2"`, `"t split 3 1 2 r"` or `"t-d varNe 2 Nb"`,
            or the same as tuples. Those at one time keep their order.
        conditions: Such as `"t2>t1"`.

    Example:
        >>> history = jaxabc.popgen.History("N N", ["0 sample 1", "0 sample 2", "t merge 1 2"])
        >>> len(history.events)
        3

    References:
        Cornuet et al. (2008). Inferring population history with DIY ABC. Bioinformatics 24.
    """

    def __init__(
        self,
        sizes: str | Iterable[Term],
        events: str | Iterable[str | Sequence[Term]],
        conditions: str | Iterable[str] = (),
    ) -> None:
        self.sizes = tuple(map(Sum.parse, sizes.split() if isinstance(sizes, str) else sizes))
        lines = [x for x in events.splitlines() if x.strip()] if isinstance(events, str) else events
        self.events = tuple(Event.parse(line, len(self.sizes)) for line in lines)
        self.conditions = tuple(
            map(Condition.parse, [conditions] if isinstance(conditions, str) else conditions)
        )
        self.samples = [event for event in self.events if event.kind == "sample"]
        if not self.samples:
            raise ValueError("the history has no event 'sample'")
        whole = [*self.sizes, *(event.time for event in self.events)]
        whole += [event.value for event in self.events if event.kind == "varne" and event.value]
        self._whole = {name: None for each in whole for name in each.names}
        shares = [name for event in self.events if event.value for name in event.value.names]
        self.parameters = tuple(dict.fromkeys([*self._whole, *shares]))
        if unknown := [n for c in self.conditions for n in c.names if n not in self.parameters]:
            raise ValueError(f"a condition names {unknown}, which the history does not use")

    def rounded(self, theta: Mapping[str, A]) -> dict[str, A]:
        """Sizes and times are whole numbers."""
        return {n: namespace(x).floor(x + 0.5) if n in self._whole else x for n, x in theta.items()}

    def allows(self, theta: Mapping[str, A]) -> A:
        theta = self.rounded(theta)
        allowed = next(iter(theta.values())) * 0 == 0
        for left, sign, right in self.conditions:
            allowed &= _COMPARISONS[sign](left(theta), right(theta))
        return allowed

    def coalesces(self, theta: Mapping[str, A]) -> A:
        """Whether the events, in the order of their times, leave all lineages in one population."""
        theta = self.rounded(theta)
        xp = namespace(next(iter(theta.values())))
        order = xp.argsort(
            xp.stack([event.time(theta) for event in self.events]), axis=0, stable=True
        )
        marks = np.eye(len(self.sizes) + 1, dtype=bool)[:, :-1][
            [event.route for event in self.events]
        ]
        adds = xp.array([event.kind == "sample" for event in self.events])
        held = xp.zeros(len(self.sizes), bool)
        for index in order:
            source, *targets = xp.moveaxis(xp.asarray(marks)[index], -2, 0)
            moves = (held & source).any(-1) | adds[index]
            held = (held & ~source) | ((targets[0] | targets[1]) & moves[..., None])
        return held.sum(-1) == 1

    def __repr__(self) -> str:
        return f"History of {len(self.sizes)} populations, with parameters {list(self.parameters)}"
