"""Simulations that were made elsewhere, as the rows of a table."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from scipy.stats import ks_2samp

from jaxabc.compiling.freshness import afresh
from jaxabc.distances import flatten
from jaxabc.errors import warn
from jaxabc.model import Model, frames
from jaxabc.model.definition import PriorForm
from jaxabc.model.description import Description, Field, labels_of
from jaxabc.model.layout import Layout, Site, columns_of, take
from jaxabc.model.observed import names_of
from jaxabc.model.output import as_arrays, simulated_shapes
from jaxabc.model.priors import ROWS, Prior, prior_of
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.rounding import lost_spread
from jaxabc.numerics.weights import normalise
from jaxabc.result.records import Rows
from jaxabc.types import Data, Particles, Weights

R = TypeVar("R", bound=Rows)
UNCOVERED = 0.005  # of the prior; a proposal that leaves out more is warned of


def _rows(what: str, value: object, shape: tuple[int, ...]) -> np.ndarray:
    array = frames.numbers(value, what)
    found, wanted = ([n for n in s if n != 1] for s in (array.shape[1:], shape))
    if not array.ndim or (found != wanted and found != [math.prod(shape)]):
        raise ValueError(f"{what} has shape {array.shape}, but needs (simulations, *{shape})")
    return array.reshape(len(array), *shape)


def _by_name(given: frames.Frame, field: Field) -> object | None:
    """A field's values from a dict or a frame: under its own name, or by entry as in `w[0]`."""
    keys = {str(key).replace(" ", ""): key for key in given.keys()}  # noqa: SIM118
    if (name := field.name.replace(" ", "")) in keys:
        found = given[keys[name]]
        return list(found) if frames.is_frame(given) and math.prod(field.shape) > 1 else found
    labels = [label.replace(" ", "") for label in field.labels]
    if all(label in keys for label in labels):
        return np.column_stack([frames.numbers(given[keys[x]], repr(x)) for x in labels])
    return None


def _parameters(layout: Layout, theta: frames.Frame) -> dict[str, np.ndarray]:
    free = [site for site in layout.sites if site.width]

    def by_name(site: Site) -> object:
        if (found := _by_name(theta, Field(site.name, site.shape))) is not None:
            return found
        if layout.bare and frames.is_frame(theta):
            return theta
        raise ValueError(f"theta lacks the parameter {site.name!r}; it has {list(theta.keys())}")

    if isinstance(theta, Mapping) or frames.is_frame(theta):
        given = [by_name(site) for site in free]
    elif len(free) == 1:
        given = [theta]
    else:  # columns in the prior's order
        ends = np.cumsum([math.prod(site.shape) for site in free])
        given = list(np.split(_rows("theta", theta, (int(ends[-1]),)), ends[:-1], axis=1))
    return {s.name: _rows(f"the parameter {s.name!r}", x, s.shape) for s, x in zip(free, given)}


def _as_named(given: frames.Frame) -> object:
    """Records, named tuples and structured arrays as dicts of columns."""
    if isinstance(given, list) and given and hasattr(given[0], "_fields"):
        given = [row._asdict() for row in given]
    if isinstance(given, list) and given and hasattr(given[0], "keys"):
        names = list(given[0].keys())
        if all(isinstance(name, str) for name in names):
            return {name: [row[name] for row in given] for name in names}
    if columns := getattr(getattr(given, "dtype", None), "names", None):
        return {name: given[name] for name in columns}
    return given


def _is_named(given: object) -> bool:
    return isinstance(given, Mapping) or frames.is_frame(given) or hasattr(given, "_fields")


def _arrays(what: str, given: frames.Frame, like: Data) -> Data:
    """Read arrays with a row for each simulation into the containers of `like`."""
    if (names := names_of(like)) and _is_named(given):
        given = given._asdict() if hasattr(given, "_fields") else given
        parts = like if isinstance(like, dict) else dict(zip(names, like))  # type: ignore[call-overload]
        found = {n: _by_name(given, Field(str(n), getattr(parts[n], "shape", ()))) for n in names}
        if missing := [name for name in names if found[name] is None]:
            raise ValueError(f"{what} lack {missing}, which the model gives")
        read = {n: _arrays(f"{n!r} in {what}", found[n], parts[n]) for n in names}
        return read if isinstance(like, dict) else type(like)(**read)
    if isinstance(like, jax.ShapeDtypeStruct):
        return _rows(what, given, like.shape)
    structure: Any  # jaxlib's stubs hide a tree structure's methods
    examples, structure = jax.tree.flatten(like)
    try:
        leaves = structure.flatten_up_to(given)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must have the model's structure, {structure}") from None
    return structure.unflatten(_rows(what, x, s.shape) for x, s in zip(leaves, examples))


def _as_given(what: str, given: object) -> Data:
    """Read the arrays as they come, for when no model says what they should be."""
    if isinstance(given, Mapping):
        return {name: _as_given(f"{name!r} in {what}", x) for name, x in given.items()}
    return jax.tree.map(
        lambda x: frames.numbers(x, what), given, is_leaf=lambda x: isinstance(x, list)
    )


def _labelled(theta: object, given: object, what: str, like: Data) -> list[object]:
    """Both without any columns that label their rows, and with those rows in one order."""
    theta = frames.without_row_labels(_as_named(theta), "theta")
    wanted = like is not None and Description(like)
    width = getattr(given, "shape", (0, 0))[-1]
    spare = not wanted or (not wanted.is_named and width > wanted.size)
    before, given = given, frames.without_row_labels(_as_named(given), what, counters=spare)
    if frames.is_frame(given) and frames.is_frame(theta) and given is not before:
        # Rows may be labelled by a column that both frames have, as after `reset_index`.
        shared = [n for n in before.columns if n not in given.columns and n in theta.columns]  # type: ignore[attr-defined]
        theta = theta.set_index(shared[-1]) if shared else theta  # type: ignore[attr-defined]
    return frames.aligned([theta, given], f"theta and {what}", paired=True)


def _columns(what: str, given: frames.Frame, *, raw: bool) -> tuple[Data, tuple[Field, ...] | None]:
    """Summaries whose model cannot name them yet, flattened as they come; and their names."""
    if frames.is_frame(given):
        return frames.numbers(given, what), tuple(Field(str(name), ()) for name in given.columns)
    if isinstance(given, Mapping) and not raw:
        parts = {str(name): _as_given(what, x) for name, x in given.items()}
        fields = [f for name, x in parts.items() for f in Description.of({name: x}, 1).fields]
        return list(parts.values()), tuple(fields)
    arrays = _as_given(what, given)
    return arrays, found.fields if (found := Description.of(arrays, 1)).is_named else None


def rows_from(
    kind: type[R],
    model: Model,
    theta: object,
    data: Data,
    summaries: Data,
    proposal: PriorForm | None,
    *,
    vouch: bool,
) -> R:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jaxabc.Model, not {type(model).__name__}")
    if (data is None) == (summaries is None):
        raise ValueError("give the simulations' data or their summaries, and not both")
    model._refresh()
    prior, like = prior_of(model), simulated_shapes(model)
    summary = model.summary and afresh(model.summary)
    raw, given = data is not None or summary is None, summaries if data is None else data
    what = "the data" if summaries is None else "the summaries"
    if like is not None and not raw and summary is not None:
        like = jax.eval_shape(lambda x: as_arrays(summary(x)), like)
    theta, given = _labelled(theta, given, what, like)
    columns = [str(name) for name in given.columns] if frames.is_frame(given) else None  # type: ignore[attr-defined]

    # Summaries that cannot be matched to the model's here are matched when the table is used.
    matched = like is not None and (data is not None or bool(names_of(like)) and _is_named(given))
    fields: tuple[Field, ...] | None
    if matched:
        arrays, fields = _arrays(what, given, like), Description(like).fields
        columns = None if names_of(like) else columns
    else:
        arrays, fields = _columns(what, given, raw=raw)
    named = _parameters(prior.described, theta)
    counts = {len(np.atleast_1d(x)) for x in jax.tree.leaves([named, arrays])}
    if len(counts) > 1 or not min(counts):
        raise ValueError(
            f"theta and {what} must have the same number of rows, not {sorted(counts)}"
        )
    count, leaves, dtype = counts.pop(), jax.tree.leaves(arrays), jax.numpy.result_type(float)
    rows = np.hstack([x.reshape(count, -1) for x in leaves])
    if like is not None and not matched:
        rows = _rows(what, leaves[0] if len(leaves) == 1 else rows, _flat_shape(like, leaves))
        rows = rows.reshape(count, -1)
    if lost := next(filter(None, (lost_spread(what, x, dtype) for x in leaves)), None):
        warn(lost)
    measured = None  # the entries of the data, if some were gaps in every simulation
    if raw and summary is not None:
        measured = np.flatnonzero(~np.isnan(rows).all(axis=0))
        measured = measured if len(measured) < rows.shape[1] else None
        one = Description.of(arrays, 1).shapes
        fields = Description(jax.eval_shape(lambda x: as_arrays(summary(x)), one)).fields
        program = quick_jit(
            jax.vmap(lambda *x: flatten(summary(jax.tree.unflatten(jax.tree.structure(arrays), x))))
        )
        rows = in_blocks(program, min(count, max(2**20 // rows.shape[1], 1)), *leaves)
    with np.errstate(over="ignore"):
        rows = rows.astype(dtype)

    known = ~np.any([np.isnan(x).reshape(count, -1).any(axis=1) for x in named.values()], axis=0)
    valid = np.isfinite(rows).all(axis=1) & known
    if not valid.any():
        labels = labels_of(fields) if fields else []
        empty = [name for name, x in named.items() if np.isnan(x).all()]
        empty += [label for label, x in zip(columns or labels, rows.T) if not np.isfinite(x).any()]
        cause = f", since {empty[:8]} have no value at all; drop or fill them" * bool(empty)
        raise ValueError(f"every row of theta or {what} holds NaN or infinity{cause}")
    drawn = {name: x[known] for name, x in named.items()}
    particles, weights = _drawn(model, proposal, drawn, vouch=vouch)
    if not valid.all():
        warn(
            f"{count - valid.sum():,} of {count:,} rows hold NaN, infinity or a masked value; they "
            "are left out, and count as failed"
        )
    kept = valid[known] & (True if weights is None else weights > 0)
    particles = take(particles, kept)
    imported = {
        "description": Description.of(arrays, 1, columns).pack() if raw else None,
        "log_prior": first_log_priors(prior, particles),
    }
    return kind(
        particles=particles,
        summaries=rows[known][kept],
        num_simulations=count,
        _layout=prior.described,
        _origin={"imported": imported, "fields": fields, "kept": measured},
        _weights=None if weights is None else weights[kept] * count,
    )


def _flat_shape(like: Data, given: Sequence[np.ndarray]) -> tuple[int, ...]:
    """One array keeps its shape, so that a transposed one is refused."""
    own = jax.tree.leaves(like)
    return own[0].shape if len(own) == len(given) == 1 else (Description(like).size,)


def _drawn(
    model: Model, proposal: PriorForm | None, named: dict[str, np.ndarray], *, vouch: bool
) -> tuple[Particles, Weights | None]:
    """The particles, checked against what they were drawn from; and any weights, which sum to 1."""
    prior, count = prior_of(model), len(next(iter(named.values())))
    source, whose = prior, "prior"
    if proposal is not None:
        if isinstance(proposal, Mapping) and isinstance(model.prior, Mapping):
            proposal = {**model.prior, **proposal}
        source, whose = prior_of(Model(proposal)), "proposal"
        own, other = (
            {s.name: (s.shape, s.kind == "real") for s in p.described.sites if s.width}
            for p in (prior, source)
        )
        if own != other:
            raise ValueError(
                f"proposal must have the prior's parameters {list(own)}, with their shapes and "
                f"kinds, not {list(other)}"
            )
    particles = _in_precision(source, named, count)
    log_source = source.log_probs(particles)
    if (outside := np.flatnonzero(~np.isfinite(log_source))).size:
        first = {name: x[outside[0]].tolist() for name, x in named.items()}
        raise ValueError(
            f"{len(outside):,} rows of theta lie outside the {whose}'s support or break its "
            f"constraint, such as row {outside[0]}: {first}; check the names, order and units"
        )
    # Draws that were kept for meeting the model's constraint still have the right weights.
    filtered = proposal is not None and model.constraint is not None
    if not (filtered or vouch) and (unlike := unlike_prior(source, particles, count)):
        source_name = "model's prior" if proposal is None else whose
        raise ValueError(
            f"the values of {unlike[:8]} are plainly not draws from the {source_name}, so a "
            "posterior from this table would have the wrong prior; give what they were drawn from "
            "as proposal= or, if the absent rows are failed simulations, pass vouch=True"
        )
    if proposal is None:
        return particles, None
    draws = prior.particles(prior.draw(np.random.default_rng(0), ROWS)[0])
    by_name = _in_precision(source, prior.described.named(draws), ROWS)
    if (missed := np.mean(~np.isfinite(source.log_probs(by_name)))) > UNCOVERED:
        warn(
            f"the proposal never visits {missed:.0%} of the prior, so a posterior from this table "
            "is right only if it has no mass there"
        )
    particles = _in_precision(prior, named, count)
    if not np.isfinite(logs := prior.log_probs(particles) - log_source).any():
        raise ValueError("no row of theta lies in the prior's support; check the names and units")
    return particles, normalise(logs)


def _in_precision(prior: Prior, named: dict[str, np.ndarray], count: int) -> Particles:
    cast = {}
    for site in prior.described.sites:
        if not site.width:
            fixed = (
                site.to_value(np.zeros((count, 0)))
                if site.kind == "constant"
                else np.zeros((count, *site.shape))
            )
            cast[site.name] = fixed.astype(site.dtype)
            continue
        with np.errstate(invalid="ignore"):
            cast[site.name] = named[site.name].astype(site.dtype)
        if site.kind in ("integer", "category") and not np.array_equal(
            cast[site.name], named[site.name]
        ):
            raise ValueError(f"the parameter {site.name!r} is discrete, but has other values")
    return prior.completed(cast["theta"] if prior.described.bare else cast)


def first_log_priors(prior: Prior, particles: Particles) -> np.ndarray:
    """The log prior of the first particles, by which a table later recognises that prior."""
    count = len(jax.tree.leaves(particles)[0])
    return prior.log_probs(take(particles, np.arange(min(count, 128))))


def unlike_prior(prior: Prior, particles: Particles, num_simulations: int) -> list[str]:
    """The parameters whose values are plainly not prior draws."""
    rng, count = np.random.default_rng(0), len(jax.tree.leaves(particles)[0])
    own = columns_of(take(particles, rng.permutation(count)[:20_000]))
    drawn = columns_of(prior.particles(prior.draw(rng, 20_000)[0]))
    # Failed simulations have no row, which can shift a distribution by their share.
    limit = 3 * math.sqrt(1 / min(count, 20_000) + 1 / 20_000) + 1 - count / num_simulations
    return [
        name
        for name in own
        if name in drawn
        and ks_2samp(own[name], drawn[name].astype(own[name].dtype), method="asymp")[0] > limit
    ]
