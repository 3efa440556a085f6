"""The problem that a model and its observed data pose together.

Gaps, known noise and a missing simulator each give a variant of the user's model. Variants are
kept with that model, so they too are compiled once.
"""

import dataclasses
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.engine.problem import (
    NO_SIMULATOR,
    AcceptanceRule,
    Problem,
    check_model,
    fresh_problem,
    gaps_in,
    problem_of,
)
from jaxabc.engine.ties import Ties, is_discrete, ties_of
from jaxabc.model import Model
from jaxabc.model.charts import Coordinates
from jaxabc.model.description import Description
from jaxabc.model.frames import Frame, in_columns, is_frame, refuse_unread
from jaxabc.model.gaps import Gaps
from jaxabc.model.markov import Filter, Markov
from jaxabc.model.noise import Scored
from jaxabc.model.observed import as_array, heed, names_of, padded
from jaxabc.model.output import data_set, simulated_shapes
from jaxabc.numerics.arrays import digest_of
from jaxabc.result import Table
from jaxabc.samplers.matching import (
    check_table_prior,
    check_table_summaries,
    check_whole,
    description_for,
    description_of,
    in_model_order,
    shuffled,
    with_gaps,
)
from jaxabc.samplers.regressed import Regressed
from jaxabc.types import Data, Observed, Theta, Tree


class Posed(NamedTuple):
    problem: Problem
    data: Data  # as arrays like a simulated data set
    summary: Observed
    table: Table | None = None

    def ties(self, metric: Tree) -> Ties:
        discrete = is_discrete(self.problem, self.data)
        return ties_of(self.problem, metric, self.summary, discrete=discrete)

    def tuned(self) -> "Posed":
        """The same, with a distance that the run fits for itself."""
        distance = Regressed.of(self.problem, self.data)
        return self._replace(problem=self.problem.measured_by(distance))


def standing_in(model: Model, like: Data) -> Model:
    """The model, with a simulator that only gives the shapes of a data set."""

    def blank(key: jax.Array, theta: Theta) -> Data:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)

    name = "stand-in", str(like)
    return model._cached(name, lambda: dataclasses.replace(model, simulator=blank, noise=None))


def shortened(model: Model, impl: str, observed: Data) -> Model:
    """If the observed data are shorter than the simulator's, a model of their start alone."""
    problem = fresh_problem(model, impl)
    longest = max(math.prod(field.shape[:1]) for field in problem.description.fields)
    try:
        length = padded(observed, problem.data_shape, longest)[1] if longest > 1 else longest
    except (ValueError, TypeError):  # `pose` will say what is wrong
        return model
    if not 0 < length < longest:
        return model

    def start(key: jax.Array, theta: Theta) -> Data:
        whole = data_set(model, problem.prior, key, theta)
        return jax.tree.map(lambda x: x[:length] if x.shape[:1] == (longest,) else x, whole)

    name = "shortened", length
    return model._cached(name, lambda: dataclasses.replace(model, simulator=start, noise=None))


def for_table(
    model: Model, impl: str, table: Table | None, observed: Data, *, simulates: bool
) -> tuple[Model, Table | None]:
    """The model that reads `table`, and the table as it is read, once they are known to match."""
    model, table, simulates = _reading(model, impl, table, observed, simulates)
    if table is not None:
        check_table_summaries(problem_of(model, impl), table, simulates=simulates)
    return model, table


def _reading(
    model: Model, impl: str, table: Table | None, observed: Data, simulates: bool
) -> tuple[Model, Table | None, bool]:
    """The same, before the summaries are checked; and whether the model has its own simulator."""
    check_model(model)
    model._refresh()
    if table is None:
        return model, None, True
    if not isinstance(table, Table):
        raise TypeError(f"table must be a jaxabc.Table, not a {type(table).__name__}")
    imported = (table._origin or {}).get("imported")
    real = model.simulator is not None and not (imported and simulated_shapes(model) is None)
    if not real:
        if simulates and model.simulator is None:
            raise ValueError(NO_SIMULATOR)
        if found := description_of(table):
            like = found.shapes
        elif observed is not None:
            if is_frame(observed) and _reads_columns(model, observed):
                observed = dict(observed.items())  # type: ignore[attr-defined]
            arrays = jax.tree.map(as_array, observed, is_leaf=lambda x: isinstance(x, list))
            like = Description.of(arrays).shapes
        else:
            raise ValueError(
                "without a simulator or the table's data, the shape of a data set is unknown; give "
                "Table.from_arrays the data, or leave the summary out of the model"
            )
        model = model if simulates else standing_in(model, like)
    problem = problem_of(model, impl)
    check_table_prior(problem, table)
    return model, in_model_order(problem, shuffled(table)), real


def _reads_columns(model: Model, frame: Frame) -> bool:
    """Whether the summary takes a frame's columns by name, and not as one array."""
    try:
        jax.eval_shape(model.summary or jnp.asarray, jax.ShapeDtypeStruct(frame.shape, "f"))
    except (TypeError, IndexError, KeyError):
        return True
    return False


def pose(
    model: Model,
    impl: str,
    observed: Data,
    level: Coordinates = "flat",
    table: Table | None = None,
    *,
    simulates: bool = True,
) -> Posed:
    model, table, real = _reading(model, impl, table, observed, simulates)
    problem = whole = problem_of(model, impl, level)
    description = description_for(problem, table)
    if table is not None and model.summary is None:
        refuse_unread(observed, description.columns or names_of(description.shapes))
    data, doubts = problem.read(in_columns(observed, description.columns))
    if any(map(np.any, masks := gaps_in(data))):
        if [m.shape for m in masks] != [x.shape for x in jax.tree.leaves(problem.data_shape)]:
            raise ValueError(
                "observed data with NaN must have the shape of the simulator's output, so that "
                "simulated data can be given the same gaps"
            )
        gaps = Gaps(masks, model.summary)
        gapped = model._cached(
            ("gaps", digest_of(masks)), lambda: dataclasses.replace(model, summary=gaps)
        )
        problem = problem_of(gapped, impl, level)
        table = table and with_gaps(whole, problem, table, data, simulates=real)
    elif table is not None:
        check_whole(problem, table, simulates=real)
    return Posed(problem, data, problem.summary_of_observed(data, doubts), table)


def pose_exactly(
    model: Model, impl: str, observed: Data, level: Coordinates, rule: AcceptanceRule | None = None
) -> tuple[Posed, str]:
    """A model that scores the observed data by their noise, and those data's digest."""
    model._refresh()
    plain = model._cached(
        "unsummarised", lambda: dataclasses.replace(model, summary=None, distance=None)
    )
    return _scoring(model, problem_of(plain, impl, level), observed, level, rule, 0)


def pose_filter(
    model: Model, impl: str, observed: Data, level: Coordinates, num_states: int
) -> tuple[Posed, str]:
    """The same with a filter of that size. It goes on from the model as the run has traced it."""
    problem, length = problem_of(model, impl, level), cast(Markov, model.simulator).length
    whole = padded(observed, problem.data_shape, length)[0]  # the rows still to come are gaps
    return _scoring(model, problem, whole, level, None, num_states)


def _scoring(
    model: Model,
    problem: Problem,
    observed: Data,
    level: Coordinates,
    rule: AcceptanceRule | None,
    num_states: int,
) -> tuple[Posed, str]:
    data, doubts = problem.read(observed)
    heed(doubts)
    values = [np.asarray(x, problem.dtype) for x in jax.tree.leaves(data)]
    Gaps(gaps_in(values), None)  # refuses data that are all gaps
    values = [x.reshape(s.shape) for x, s in zip(values, jax.tree.leaves(problem.data_shape))]
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in values]
    simulator = Filter(model, shapes, num_states) if num_states else Scored(model, shapes)
    scored = model._cached(
        ("scored", problem.dtype, num_states),
        lambda: Model(model.prior, simulator, constraint=model.constraint),
    )
    scoring = problem_of(scored, problem.impl, level, rule).given(values)
    cast(Scored, scored.simulator).check_gaps(values)
    zeros = np.zeros(scoring.num_summaries, problem.dtype)
    return Posed(scoring, zeros, zeros), digest_of(values)
