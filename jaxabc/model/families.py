"""A prior as plain data that a file can hold: NumPyro's names for its laws, and their arguments."""

import inspect
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import numpyro.distributions as dist

from jaxabc.model.definition import PriorForm

Family: TypeAlias = tuple[str, Mapping[str, "Family | np.ndarray | int | list[int]"]]


def _class_named(name: str) -> type[dist.Distribution]:
    found = getattr(dist, name, None) or getattr(dist.truncated, name, None)
    if not isinstance(found, type) or not issubclass(found, dist.Distribution):
        raise TypeError(f"NumPyro has no distribution {name!r}")
    return found


def _is_matrix(argument: str) -> bool:
    return argument.endswith(("_matrix", "_tril"))


def _encode(law: dist.Distribution) -> Family:
    if _class_named(name := type(law).__name__) is not type(law):
        raise TypeError("it is the user's own")
    arguments: dict[str, Family | np.ndarray | int | list[int]] = {}
    for argument, form in inspect.signature(type(law).__init__).parameters.items():
        if argument == "self" or form.kind is form.KEYWORD_ONLY:
            continue
        if form.default is None and any(map(_is_matrix, arguments)) and _is_matrix(argument):
            continue  # another form of the same matrix
        if isinstance(value := getattr(law, argument), dist.Distribution):
            arguments[argument] = _encode(value)
        elif isinstance(value, int | tuple):  # a count of axes, or a shape
            arguments[argument] = value if isinstance(value, int) else list(map(int, value))
        else:
            arguments[argument] = np.asarray(value, float)
    return name, arguments


def _decode(family: Family) -> dist.Distribution:
    def restored(value: object) -> object:
        if not isinstance(value, list | tuple):
            return value
        return (
            _decode((value[0], value[1])) if value and isinstance(value[0], str) else tuple(value)
        )

    return _class_named(family[0])(**{name: restored(x) for name, x in family[1].items()})


def encode(prior: PriorForm) -> list[tuple[str | None, Family]] | None:
    """None for a prior that takes code: a NumPyro model, a transform or the user's own class."""
    try:
        if isinstance(prior, Mapping):
            return [(name, _encode(law)) for name, law in prior.items()]
        return [(None, _encode(prior))] if isinstance(prior, dist.Distribution) else None
    except (TypeError, ValueError, AttributeError):
        return None


def decode(families: list[tuple[str | None, Family]] | None) -> PriorForm | None:
    """None also if this NumPyro no longer takes those arguments."""
    try:
        laws = {name or "": _decode(family) for name, family in families or ()}
    except (TypeError, ValueError):
        return None
    return laws[""] if families and families[0][0] is None else laws or None
