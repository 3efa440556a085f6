"""A table as a sampler reads it: its columns in the model's order, and its rows in a random one."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import cast

import jax
import numpy as np

from jaxabc.engine.problem import Problem
from jaxabc.model.description import Description, fields_from, labels_of, listed, same_fields
from jaxabc.model.layout import columns_of
from jaxabc.numerics.keys import threefry
from jaxabc.result import Table


def description_of(table: Table | None) -> Description | None:
    """The description of the data sets that a table was imported from."""
    packed = ((table and table._origin) or {}).get("imported", {}).get("description")
    return packed and Description.unpack(packed)


def description_for(problem: Problem, table: Table | None) -> Description:
    """The description of the model's data, with a table's column names if the model has none."""
    found, own = description_of(table), problem.description
    return Description(own.shapes, found.columns) if found and not own.is_named else own


def unmatched_columns(problem: Problem, table: Table | None) -> list[str]:
    """The names of a table's columns, if the model reads them by their position."""
    fields = fields_from(((table and table._origin) or {}).get("fields") or ())
    named = [] if problem.compared.is_named else labels_of([f for f in fields if f.name])
    return list(description_for(problem, table).columns or named)


def in_model_order(problem: Problem, table: Table) -> Table:
    """Its summaries, matched to the model's by name."""
    stored, wanted = (table._origin or {}).get("fields"), problem.compared
    fields = None if stored is None else fields_from(stored)
    data = description_of(table)
    if fields is not None and same_fields(fields, wanted.fields):
        return table
    named = fields is not None and any(field.name for field in fields)
    if fields is not None and named and wanted.is_named:
        places = {label.replace(" ", ""): i for i, label in enumerate(labels_of(fields))}
        index = [places.get(label.replace(" ", ""), -1) for label in wanted.labels]
        if min(index) >= 0:
            return dataclasses.replace(table, summaries=table.summaries[:, index])
        if max(index) >= 0 or not (table._origin or {}).get("imported") or data and data.is_named:
            raise ValueError(
                f"the table holds {listed(fields)}, but the model gives {listed(wanted.fields)}; "
                "give them the same names and shapes"
            )
    elif fields is not None and len(fields) == len(wanted.fields) == 1:
        ranks = (sum(n != 1 for n in each[0].shape) for each in (fields, wanted.fields))
        if min(ranks) > 1:
            raise ValueError(
                f"the table holds {listed(fields)}, but the model {listed(wanted.fields)}"
            )
    numbered = fields is None or all(field.name.isdigit() or not field.name for field in fields)
    imported = "imported" in (table._origin or {})
    if imported and wanted.is_named and (not numbered or _is_reordered(problem)):
        raise ValueError(
            f"the table's columns lack the model's names, {listed(wanted.fields)}, so their order "
            "is unknown; give them those names, in a frame or a dict"
        )
    return table


def _is_reordered(problem: Problem) -> bool:
    """Whether JAX, which sorts a dict's keys, changes the order that the user wrote."""
    model, written = problem.model, []

    def look(key: jax.Array, theta: object, data: object) -> None:
        if model.summary is not None:
            written.append(model.summary(data))
        elif model.simulator is not None:
            written.append(model.simulator(key, theta))

    jax.eval_shape(look, jax.random.key(0), problem.prior.theta_shape, problem.data_shape)
    return isinstance(written[0], Mapping) and list(written[0]) != sorted(written[0])


def shuffled(table: Table) -> Table:
    """An imported table may be sorted, so its rows are ordered by a hash of their values.

    Its first rows are then a fair sample, and the order that it came in changes no answer.
    """
    if "imported" not in (table._origin or {}):
        return table
    if "shuffled" not in table._cache:
        low = high = np.zeros(len(table.summaries), np.uint32)
        summed = np.ascontiguousarray(table.summaries, "f").view(np.uint32).sum(1, np.uint32)
        values = [x.astype("f").view(np.uint32) for x in columns_of(table.particles).values()]
        for words in [*values, summed]:
            low, high = threefry(low, high, words, words)
        # Equal rows must not stay together, so each is hashed again with its place among them.
        order = np.lexsort((low, high))
        low, high, place = low[order], high[order], np.arange(len(order), dtype=np.uint32)
        order = order[np.lexsort(threefry(low, high, place, place))]
        table._cache["shuffled"] = table._take(order)
    return cast(Table, table._cache["shuffled"])


def digest(table: Table) -> str:
    total = hashlib.sha256(str(table.num_simulations).encode())
    for array in jax.tree.leaves([table.particles, table.summaries, table._weights]):
        total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()[:16]
