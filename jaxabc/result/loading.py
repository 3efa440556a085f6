"""Results and tables from files."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from jaxabc.model import Model
from jaxabc.model.layout import Layout, Site
from jaxabc.model.priors import prior_of
from jaxabc.model.targets import model_of
from jaxabc.result.records import LEARNED, PATHS, Generation, Trail
from jaxabc.result.result import Result, Table
from jaxabc.storage import archive
from jaxabc.storage.migrations import COORDINATES
from jaxabc.types import PathLike

Stored = TypeVar("Stored", Result, Table, Generation)


def _named(layout: Layout, arrays: list[np.ndarray], rows: int) -> dict[str, np.ndarray]:
    if [x.shape for x in arrays] != [(rows, *site.shape) for site in layout.sites]:
        raise ValueError("the particles do not match their description")
    return {site.name: x for site, x in zip(layout.sites, arrays)}


def _nested(named: dict[str, np.ndarray]) -> Any:
    """The inverse of `by_path`, with a dict for any container whose parts have names."""
    if "" in named:
        return named[""]
    groups: dict[str, dict[str, np.ndarray]] = {}
    for name, array in named.items():
        head, _, rest = name.partition(".")
        groups.setdefault(head, {})[rest] = array
    parts = {head: _nested(group) for head, group in groups.items()}
    return tuple(parts.values()) if all(map(str.isdigit, parts)) else parts


def unpack(kind: type[Stored], packed: dict[str, Any], layout: Layout) -> Stored:
    fields = {name: value for name, value in packed.items() if name != "layout"}
    named = _named(
        layout, fields["particles"], len(fields["summaries" if kind is Table else "weights"])
    )
    fields["particles"] = fields["particles"][0] if layout.bare else named
    if kind is Result and fields["method"].endswith(PATHS):
        fields["particles"] = _nested(named)
    if kind is Result:
        fields["generations"] = generations(fields["generations"], layout)
    if kind is not Generation:
        fields["_layout"] = layout
        fields["_trail"] = Trail(**fields["_trail"]) if fields.get("_trail") else None
    return kind(**fields)


def generations(packed: Sequence[dict[str, Any]], layout: Layout) -> tuple[Generation, ...]:
    return tuple(unpack(Generation, each, layout) for each in packed)


def layout_of(packed: dict[str, Any]) -> Layout:
    sites = (
        Site(**{**site, **{name: tuple(site[name]) for name in ("shape", "low", "high")}})
        for site in packed["sites"]
    )
    return Layout(tuple(sites), packed["bare"], packed["complete"])


def revive(content: dict[str, Any], path: PathLike, model: Model | None) -> Result | Table:
    """Rebuild a saved object from what `archive.read` found at `path`."""
    if "sweep" in content:
        raise ValueError(f"{path} is the checkpoint of a sweep; repeat that call for its results")
    if "result" in content and content["result"] is None:
        raise ValueError(f"{path} is a checkpoint that holds no result yet; let the run go on")
    try:
        if "table" in content:
            return unpack(Table, content["table"], layout_of(content["table"]["layout"]))
        item = unpack(Result, content["result"], layout_of(content["result"]["layout"]))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise archive.damaged(path, error) from error
    if model is None:
        return item
    model._refresh()
    model = model_of(item._layout, model) if item.method.startswith(LEARNED) else model
    check_same_parameters(item._layout, model, str(path))
    return dataclasses.replace(item, _model=model)


def check_same_parameters(stored: Layout, model: Model, what: str) -> None:
    def matches(current: Layout) -> bool:
        old, new = ([s for s in x.sites if s.kind != "derived"] for x in (stored, current))
        return len(old) == len(new) and all(
            (a.name, a.shape, a.kind) == (b.name, b.shape, b.kind)
            and np.allclose(a.low + a.high, b.low + b.high, rtol=1e-6, atol=0)
            for a, b in zip(old, new)
        )

    if not any(
        matches(prior_of(model, level).described) for level in ("flat", *COORDINATES.values())
    ):
        raise ValueError(f"{what} was made under another prior; pass the model that made it")
