"""Whether a table belongs to a model, and the table as that model's samplers read it."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import cast

import jax
import numpy as np
from scipy.stats import rankdata

from jaxabc.engine.fingerprint import Fingerprint, agree_but_for_rounding, repeat, same_outline
from jaxabc.engine.problem import Problem, problem_of
from jaxabc.errors import warn
from jaxabc.model.description import Description, fields_from, labels_of, listed, same_fields
from jaxabc.model.layout import columns_of, take
from jaxabc.numerics.keys import BATCH_KEYS, Purpose, as_seed, threefry
from jaxabc.numerics.rounding import lost_spread
from jaxabc.result import Table
from jaxabc.result.importing import first_log_priors, unlike_prior
from jaxabc.result.loading import check_same_parameters
from jaxabc.types import Data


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


def _fingerprint(problem: Problem, table: Table) -> Fingerprint | None:
    origin = table._origin or {}
    usable = "fingerprint" in origin and same_outline(origin["prior"], problem.layout)
    return Fingerprint.unpack(origin["fingerprint"]) if usable else None


def check_table_prior(problem: Problem, table: Table) -> None:
    """Refuse a table that was made under another prior."""
    check_same_parameters(table._layout, problem.model, "the table")
    stored, changed = _fingerprint(problem, table), False
    if imported := (table._origin or {}).get("imported"):  # it was checked when it came in
        now = first_log_priors(problem.prior, table.particles)
        if np.allclose(imported["log_prior"], now, 1e-3, 1e-3):
            return
        changed = table._weights is not None
    elif stored is not None:
        if not stored.differs(problem, "prior"):
            return
        changed = stored.changed_prior(problem)
    if changed or unlike_prior(problem.prior, table.particles, table.num_simulations):
        raise ValueError("the table was made under another prior; pass the model that made it")


def check_table_summaries(problem: Problem, table: Table, *, simulates: bool) -> None:
    """Refuse a table that another simulator seems to have made, unless the user vouches for it."""
    if table.summaries.shape[1] != problem.num_summaries:
        raise ValueError(
            f"the table has {table.summaries.shape[1]} summaries, but the model has "
            f"{problem.num_summaries}; pass the model that made it"
        )
    if lost := lost_spread("the table's summaries", table.summaries, problem.dtype):
        warn(lost)
    origin, stored = table._origin or {}, _fingerprint(problem, table)
    is_costly = "imported" in origin and problem.cost.has_callback
    if not simulates or is_costly or origin.get("vouched"):
        return
    if stored is None or origin["dtype"] != problem.dtype.name or origin["impl"] in BATCH_KEYS:
        changed = _unlike_simulator(problem, table)
    else:
        changed = bool(stored.changed_code(problem_of(problem.model, origin["impl"])))
    if changed:
        raise ValueError(
            "the model's simulator or summary does not reproduce the table; pass the model that "
            "made it, or simulate again. If it only rounds or draws differently here, vouch for "
            "the table with table.vouched()"
        )


def _unlike_simulator(problem: Problem, table: Table) -> bool:
    """Simulate twice more at some rows. For the same simulator, the three are exchangeable."""
    seed, count = as_seed(0), min(len(table.summaries), 64 if problem.cost.has_callback else 1024)
    z = problem.prior.points(take(table.particles, np.arange(count)), seed.generator())
    again = (repeat(problem, seed.stream(Purpose.PILOT, i), 0, z) for i in (1, 2))
    three = np.stack([table.summaries[:count], *again])
    three = three[:, np.isfinite(three).all(axis=(0, 2)), :256]
    if not three.size or agree_but_for_rounding(three[0], three[1]):
        return not three.size
    old, first, second = rankdata(three.reshape(-1, three.shape[2]), axis=0).reshape(three.shape)
    shift = 2 * old - first - second
    spread = abs(old - first) + abs(old - second) - 2 * abs(first - second)
    changes = np.hstack([shift, spread, spread.sum(axis=1, keepdims=True)])
    return bool((abs(changes.sum(axis=0)) > 5.5 * np.linalg.norm(changes, axis=0)).any())


def with_gaps(
    whole: Problem, gapped: Problem, table: Table, observed: Data, *, simulates: bool
) -> Table:
    """The table as it would be if its data had the observed gaps, or an error if it cannot say."""
    gaps, origin = gapped.gaps, table._origin or {}
    assert gaps is not None
    has_them = np.array_equal(origin.get("kept", ()), gaps.kept)
    touched = None if whole.is_raw else gaps.touched(observed)
    if touched is None or not (touched & gapped.measured).any():
        if has_them:
            check_table_summaries(gapped, table, simulates=simulates)
        else:
            check_whole(whole, table, simulates=simulates)
        rows = table.summaries
        rows = rows[:, gaps.kept] if touched is None else np.where(touched, 0, rows)
        return dataclasses.replace(table, summaries=rows)
    if not has_them and (stored := _fingerprint(whole, table)):  # the simulator may leave them
        has_them = not stored.changed_code(problem_of(gapped.model, origin["impl"]))
    if not has_them:
        raise ValueError(
            "the observed data have gaps that change their summary, and the table's simulations "
            "do not have the same gaps; make it with jaxabc.simulate(..., observed=observed), or "
            "give Table.from_arrays data with NaN in those places"
        )
    check_table_summaries(gapped, table, simulates=simulates)
    return table


def check_whole(problem: Problem, table: Table, *, simulates: bool) -> None:
    """Check a table that is to serve data without gaps."""
    if (table._origin or {}).get("kept") is not None:
        raise ValueError(
            "the table's simulations were summarised with gaps that these data do not have; make "
            "a table for these data"
        )
    check_table_summaries(problem, table, simulates=simulates)
