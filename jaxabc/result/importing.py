"""Simulations that were made elsewhere, as the rows of a table."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from scipy.stats import ks_2samp

from jaxabc.distances import flatten
from jaxabc.errors import warn
from jaxabc.model import Model, shapes
from jaxabc.model.layout import Layout, Site, columns_of, scalar_columns, take
from jaxabc.model.output import as_arrays, simulated_shapes
from jaxabc.model.priors import Prior, prior_of
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.rounding import lost_spread
from jaxabc.result.records import Rows
from jaxabc.types import Data, Particles, Summaries


def _numbers(what: str, value: object) -> np.ndarray:
    try:
        array = np.asarray(value)
        return array if array.dtype.kind in "biuf" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{what} must be numbers, with a row for each simulation ({error})"
        ) from None


def _rows(what: str, value: object, shape: tuple[int, ...]) -> np.ndarray:
    array = _numbers(what, value)
    found, wanted = ([n for n in s if n != 1] for s in (array.shape[1:], shape))
    if not array.ndim or (found != wanted and found != [math.prod(shape)]):
        raise ValueError(f"{what} has shape {array.shape}, but needs (simulations, *{shape})")
    return array.reshape(len(array), *shape)


def _parameters(layout: Layout, theta: Any) -> dict[str, np.ndarray]:
    free = [site for site in layout.sites if site.width]

    def by_name(site: Site) -> object:
        labels = list(scalar_columns({site.name: np.zeros((1, *site.shape))}))
        if site.name in theta:
            return list(theta[site.name]) if hasattr(theta, "columns") else theta[site.name]
        if all(label in theta for label in labels):
            return np.column_stack([theta[label] for label in labels])
        if layout.bare and hasattr(theta, "columns"):
            return theta
        raise ValueError(f"theta lacks the parameter {site.name!r}; it has {list(theta.keys())}")

    if hasattr(theta, "keys"):
        given = [by_name(site) for site in free]
    elif len(free) == 1:
        given = [theta]
    else:  # columns in the prior's order
        ends = np.cumsum([math.prod(site.shape) for site in free])
        given = list(np.split(_rows("theta", theta, (int(ends[-1]),)), ends[:-1], axis=1))
    return {s.name: _rows(f"the parameter {s.name!r}", x, s.shape) for s, x in zip(free, given)}


def _data(what: str, given: Any, like: Data) -> Data:
    """Arrays with a row for each simulation, in the structure of `like` if that is known."""
    if isinstance(given, list) and given and isinstance(given[0], Mapping):
        given = {name: [row[name] for row in given] for name in given[0]}
    if like is None:
        return jax.tree.map(
            lambda x: _numbers(what, x), given, is_leaf=lambda x: isinstance(x, list)
        )
    if isinstance(like, dict) and hasattr(given, "keys"):
        if missing := [name for name in like if name not in given]:
            raise ValueError(f"{what} lack {missing}, which the model gives")
        frame = hasattr(given, "columns")
        given = {name: list(given[name]) if frame else given[name] for name in like}
    structure: Any  # jaxlib's stubs hide a tree structure's methods
    examples, structure = jax.tree.flatten(like)
    try:
        leaves = structure.flatten_up_to(given)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must have the model's structure, {structure}") from None
    return structure.unflatten(_rows(what, x, s.shape) for x, s in zip(leaves, examples))


def _flat(rows: Data) -> Summaries:
    return np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(rows)])


def rows_from(model: Model, theta: object, data: Data, summaries: Data) -> Rows:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jaxabc.Model, not {type(model).__name__}")
    if (data is None) == (summaries is None):
        raise ValueError("give the simulations' data or their summaries, and not both")
    prior, like, summary = prior_of(model), simulated_shapes(model), model.summary
    raw, given = data is not None or summary is None, summaries if data is None else data
    what = "the data" if summaries is None else "the summaries"
    if like is not None and not raw and summary is not None:
        like = jax.eval_shape(lambda x: as_arrays(summary(x)), like)
    if like is not None and summaries is not None and not hasattr(given, "keys"):
        like = jax.eval_shape(flatten, like)
    named, arrays = _parameters(prior.described, theta), _data(what, given, like)
    counts = {len(np.atleast_1d(x)) for x in jax.tree.leaves([named, arrays])}
    if len(counts) > 1 or not min(counts):
        raise ValueError(
            f"theta and {what} must have the same number of rows, not {sorted(counts)}"
        )
    count, leaves = counts.pop(), jax.tree.leaves(arrays)
    rows, dtype = _flat(arrays), jax.numpy.result_type(float)
    if lost := next(filter(None, (lost_spread(what, x, dtype) for x in leaves)), None):
        warn(lost)
    if raw and summary is not None:
        one = jax.jit(
            jax.vmap(lambda *x: flatten(summary(jax.tree.unflatten(jax.tree.structure(arrays), x))))
        )
        rows = in_blocks(one, min(count, max(2**20 // rows.shape[1], 1)), *leaves)
    with np.errstate(over="ignore"):
        rows = rows.astype(dtype)
    particles = _in_support(prior, named, count)
    if unlike := unlike_prior(prior, particles, count):
        warn(
            f"the values of {unlike[:8]} are plainly not draws from the model's prior. A posterior "
            "from this table has their distribution as its prior; give the model the prior that "
            "they were drawn from"
        )
    valid = np.isfinite(rows).all(axis=1)
    if not valid.any():
        raise ValueError(f"every row of {what} holds NaN or infinity")
    if not valid.all():
        warn(f"{count - valid.sum():,} of {count:,} rows hold NaN or infinity, and count as failed")
    particles, frame = take(particles, valid), like is None and raw and hasattr(given, "columns")
    imported = {
        "shapes": shapes.encode(shapes.shapes_of(arrays, 1))
        if raw and (like is None or data is not None)
        else None,
        "columns": [str(name) for name in getattr(given, "columns", ())] if frame else None,
        "log_prior": first_log_priors(prior, particles),
    }
    return Rows(
        particles=particles,
        summaries=rows[valid],
        num_simulations=count,
        _layout=prior.described,
        _origin={"imported": imported},
    )


def _in_support(prior: Prior, named: dict[str, np.ndarray], count: int) -> Particles:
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
    particles = prior.completed(cast["theta"] if prior.described.bare else cast)
    if (outside := np.flatnonzero(~np.isfinite(prior.log_probs(particles)))).size:
        first = {name: x[outside[0]].tolist() for name, x in named.items()}
        raise ValueError(
            f"{len(outside):,} rows of theta lie outside the prior's support or break its "
            f"constraint, such as row {outside[0]}: {first}; check the names, order and units"
        )
    return particles


def first_log_priors(prior: Prior, particles: Particles) -> np.ndarray:
    """By which a table recognises the prior that it was checked against."""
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
