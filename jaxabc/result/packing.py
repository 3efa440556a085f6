"""Results and tables as the plain data that a file holds."""

import dataclasses
from collections.abc import Sequence

from jaxabc.model.layout import Layout
from jaxabc.result.records import Generation, Rows, Sample
from jaxabc.storage import archive, schema
from jaxabc.types import PathLike


def pack(item: Sample | Rows | Generation, layout: Layout) -> dict[str, object]:
    names = [f.name for f in dataclasses.fields(item) if not f.name.startswith("_")]
    packed = {name: getattr(item, name) for name in names}
    packed["particles"] = list(layout.named(item.particles).values())
    if isinstance(item, Sample):
        packed["generations"] = generations(item.generations, layout)
    if isinstance(item, Rows):
        packed["_origin"], packed["_weights"] = item._origin, item._weights
    if not isinstance(item, Generation):
        packed["layout"] = dataclasses.asdict(layout)
        packed["_trail"] = item._trail and schema.fields(schema.Trail, item._trail)
    return packed


def generations(each: Sequence[Generation], layout: Layout) -> list[dict[str, object]]:
    return [pack(generation, layout) for generation in each]


def save(path: PathLike, item: Sample | Rows) -> None:
    archive.write(path, {"table" if isinstance(item, Rows) else "result": pack(item, item._layout)})
