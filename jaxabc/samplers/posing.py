"""The problem that a model and its observed data pose together.

Gaps, known noise and a missing simulator each give a variant of the user's model. Variants are
kept with that model, so they too are compiled once.
"""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.engine.problem import (
    NO_SIMULATOR,
    AcceptanceRule,
    Problem,
    check_model,
    gaps_in,
    problem_of,
)
from jaxabc.errors import warn
from jaxabc.model import Model, shapes
from jaxabc.model.charts import Coordinates
from jaxabc.model.gaps import Gaps
from jaxabc.model.noise import Score, Scored
from jaxabc.model.observed import as_array
from jaxabc.model.output import simulated_shapes
from jaxabc.result import Table
from jaxabc.samplers.tables import check_table
from jaxabc.types import Data, Observed, Theta


class Posed(NamedTuple):
    problem: Problem
    data: Data  # as arrays like a simulated data set
    summary: Observed
    table: Table | None = None


def _digest(arrays: Sequence[np.ndarray]) -> str:
    return hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in arrays)).hexdigest()[:16]


def standing_in(model: Model, like: Data) -> Model:
    """The model, with a simulator that only gives the shapes of a data set."""

    def blank(key: jax.Array, theta: Theta) -> Data:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)

    name = "stand-in", str(like)
    return model._cached(name, lambda: dataclasses.replace(model, simulator=blank, noise=None))


def for_table(
    model: Model, impl: str, table: Table | None, observed: Data, *, simulates: bool
) -> Model:
    """The model that reads `table`, after checking that they belong together."""
    check_model(model)
    if table is None:
        return model
    imported = isinstance(table, Table) and (table._origin or {}).get("imported")
    real = model.simulator is not None and not (imported and simulated_shapes(model) is None)
    if not real:
        if simulates and model.simulator is None:
            raise ValueError(NO_SIMULATOR)
        if imported and imported["shapes"]:
            like = shapes.decode(imported["shapes"])
        elif observed is not None:
            arrays = jax.tree.map(as_array, observed, is_leaf=lambda x: isinstance(x, list))
            like = shapes.shapes_of(arrays)
        else:
            raise ValueError(
                "without a simulator or the table's data, the shape of a data set is unknown; give "
                "Table.from_arrays the data, or leave the summary out of the model"
            )
        model = model if simulates else standing_in(model, like)
    check_table(problem_of(model, impl), table, simulates=real)
    return model


def pose(
    model: Model,
    impl: str,
    observed: Data,
    level: Coordinates = "flat",
    table: Table | None = None,
    *,
    simulates: bool = True,
) -> Posed:
    model = for_table(model, impl, table, observed, simulates=simulates)
    observed = in_columns(observed, frame_columns(table))
    problem = problem_of(model, impl, level)
    data, doubts = problem.read(observed)
    if any(map(np.any, masks := gaps_in(data))):
        if [m.shape for m in masks] != [x.shape for x in jax.tree.leaves(problem.data_shape)]:
            raise ValueError(
                "observed data with NaN must have the shape of the simulator's output, so that "
                "simulated data can be given the same gaps"
            )
        gaps = Gaps(masks, model.summary)
        gapped = model._cached(
            ("gaps", _digest(masks)), lambda: dataclasses.replace(model, summary=gaps)
        )
        problem = problem_of(gapped, impl, level)
        if table is not None:
            if model.summary is not None:
                raise ValueError(
                    "the table holds summaries of whole data sets, but the observed data have "
                    "gaps; make the table from a model without a summary, or simulate afresh"
                )
            table = dataclasses.replace(table, summaries=table.summaries[:, gaps.kept])
    return Posed(problem, data, problem.summary_of_observed(data, doubts), table)


def frame_columns(table: Table | None) -> list[str] | None:
    return ((table and table._origin) or {}).get("imported", {}).get("columns")


def in_columns(observed: Data, columns: Sequence[str] | None) -> Data:
    """Named values, in the order of the frame that a table was made from."""
    if not columns or not hasattr(observed, "keys") or not hasattr(observed, "__getitem__"):
        return observed
    if missing := [name for name in columns if name not in observed.keys()]:  # noqa: SIM118
        raise ValueError(f"the observed data lack {missing}, which the table's data have")
    return np.stack([np.squeeze(as_array(observed[name])) for name in columns], axis=-1)


def pose_exactly(
    model: Model, impl: str, observed: Data, level: Coordinates, rule: AcceptanceRule
) -> tuple[Posed, str]:
    """For a model with noise: one that scores the observed data, and those data's digest."""
    noisy = model._cached(
        "unsummarised", lambda: dataclasses.replace(model, summary=None, distance=None)
    )
    problem = problem_of(noisy, impl, level)
    data, doubts = problem.read(observed)
    for doubt in doubts:
        warn(doubt)
    values = [np.asarray(x, problem.dtype) for x in jax.tree.leaves(data)]
    Gaps(gaps_in(values), None)  # refuses data that are all gaps
    values = [x.reshape(s.shape) for x, s in zip(values, jax.tree.leaves(problem.data_shape))]
    name = _digest(values)
    scored = model._cached(
        ("scored", name),
        lambda: Model(model.prior, Scored(model, values), constraint=model.constraint),
    )
    zeros = np.zeros(len(Score._fields), problem.dtype)
    return Posed(problem_of(scored, impl, level, rule), zeros, zeros), name
