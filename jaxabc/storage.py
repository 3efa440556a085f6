"""Results and tables, to and from files."""

import dataclasses
from typing import Any

import numpy as np

from jaxabc import archive
from jaxabc.layout import Layout, Site
from jaxabc.model import Model
from jaxabc.priors import prior_of
from jaxabc.result import Generation, Result, Table


def pack(item: Result | Table | Generation, layout: Layout) -> dict[str, Any]:
    names = [f.name for f in dataclasses.fields(item) if not f.name.startswith("_")]
    packed = {name: getattr(item, name) for name in names}
    packed["particles"] = list(layout.named(item.particles).values())
    if isinstance(item, Result):
        packed["generations"] = [pack(generation, layout) for generation in item.generations]
    if not isinstance(item, Generation):
        packed["layout"] = dataclasses.asdict(layout)
    return packed


def unpack(kind: Any, packed: dict[str, Any], layout: Layout) -> Any:
    fields = {name: value for name, value in packed.items() if name != "layout"}
    named = dict(zip((site.name for site in layout.sites), fields["particles"], strict=True))
    rows = len(fields["summaries" if kind is Table else "weights"])
    if any(named[site.name].shape != (rows, *site.shape) for site in layout.sites):
        raise ValueError("the particles do not match their description")
    fields["particles"] = fields["particles"][0] if layout.bare else named
    if kind is Result:
        fields["generations"] = tuple(unpack(Generation, g, layout) for g in fields["generations"])
    return kind(**fields) if kind is Generation else kind(**fields, _layout=layout)


def _layout(packed: dict[str, Any]) -> Layout:
    sites = (
        Site(**{**site, **{name: tuple(site[name]) for name in ("shape", "low", "high")}})
        for site in packed["sites"]
    )
    return Layout(tuple(sites), packed["bare"], packed["complete"])


def save(path: archive.PathLike, item: Result | Table) -> None:
    archive.write(
        path, {"table" if isinstance(item, Table) else "result": pack(item, item._layout)}
    )


def load(path: archive.PathLike, *, model: Model | None = None) -> Any:
    """Read a saved `Result` or `Table`, or the result so far of a checkpoint.

    No code is run and no model is needed. Pass `model` only to adjust or smooth a result whose
    prior has a constraint or is a NumPyro model: a file cannot hold such a support.
    """
    content = archive.read(path)
    if "result" in content and content["result"] is None:
        raise ValueError(f"{path} is a checkpoint that holds no result yet; let the run go on")
    try:
        kind, packed = (
            (Table, content["table"]) if "table" in content else (Result, content["result"])
        )
        item = unpack(kind, packed, _layout(packed["layout"]))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise archive.damaged(path, error) from error
    if model is None or kind is Table:
        return item
    check_same_parameters(item._layout, prior_of(model).layout, str(path))
    return dataclasses.replace(item, _model=model)


def check_same_parameters(stored: Layout, current: Layout, what: str) -> None:
    def outline(layout: Layout) -> list[Any]:
        return [(site.name, site.shape, site.kind) for site in layout.sites]

    same = outline(stored) == outline(current) and all(
        np.allclose(a.low + a.high, b.low + b.high, rtol=1e-6, atol=0)
        for a, b in zip(stored.sites, current.sites)
    )
    if not same:
        raise ValueError(f"{what} was made under another prior; pass the model that made it")
