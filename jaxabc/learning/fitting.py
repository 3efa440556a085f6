"""Learning a summary from simulations."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.conditional import ConditionalDensity, Objective, key_from, standardised
from jaxabc.learning.density import Density
from jaxabc.learning.networks.protocol import Masked, Network, values_of, warn_if_constant
from jaxabc.learning.regression import Projection, canonical_variates
from jaxabc.learning.scaling import SAMPLE, Scaling, SingleScaling, sample_of, scaling_of
from jaxabc.learning.summary import Architecture, LearnedSummary, joined
from jaxabc.learning.training import Examples, Training, trainer_of
from jaxabc.numerics.options import UNOPTIMISED, quick_jit
from jaxabc.numerics.rows import gather, map_rows, spread_out
from jaxabc.types import Array, Data, Tree

FEW = 64  # inputs that a density can take directly
# Of each part, beside its predictions of the parameters. A family of curves or images needs most.
VARIATES = (12, 24, 12)
SCALING_SETS = 128  # data sets whose rows give a network's scaling

_regressors = quick_jit(LearnedSummary.regressors, static_argnums=1)
_counts = quick_jit(LearnedSummary.counts)
_fit_single = quick_jit(SingleScaling.fit, level=UNOPTIMISED)


@quick_jit
def _outputs(summary: LearnedSummary, rows: jax.Array) -> jax.Array:
    return jnp.nan_to_num(summary.network_outputs(rows))


@functools.partial(quick_jit, static_argnums=0, level=UNOPTIMISED)
def _fit_values(architecture: Architecture, rows: jax.Array) -> SingleScaling | None:
    values = architecture.values(rows)
    return SingleScaling.fit(values) if values.size else None


@functools.partial(quick_jit, static_argnums=0)
def _fit_channels(architecture: Architecture, rows: jax.Array) -> tuple[Scaling, ...]:
    def fit(network: Network, data: Data) -> Scaling:
        x = jax.vmap(network._rows)(values_of(data))
        x = x.reshape(-1, x.shape[2])
        chosen: Array = np.random.default_rng(0).permutation(len(x))[: 4 * SAMPLE]
        if isinstance(data, Masked):  # among the rows that hold data
            seen = jnp.cumsum(jax.vmap(network._rows)(data.seen).any(axis=2).ravel())
            chosen = jnp.searchsorted(seen, chosen % seen[-1], side="right")
        return Scaling.fit(x[chosen])

    return tuple(map(fit, architecture.learners, architecture.inputs(rows)))


def _loss(
    weights: tuple[tuple[Tree, ...], Tree],
    untrained: tuple[LearnedSummary, Objective],
    y: jax.Array,
    variates: jax.Array,
    rows: jax.Array,
) -> jax.Array:
    summary, objective = untrained
    summary = dataclasses.replace(summary, weights=weights[0])
    outputs = jnp.nan_to_num(summary.network_outputs(rows, in_pieces=False))
    if (given := summary.architecture.given) and given.predicts_mean:
        return jnp.square(outputs - y).sum(axis=1)
    # Near one data set the outputs differ little. Batch normalisation keeps that in view.
    centred = outputs - outputs.mean(axis=0)
    floor = 1e-12 + 1e-10 * jnp.square(outputs).mean(axis=0)
    normalised = centred * jax.lax.rsqrt(jnp.square(centred).mean(axis=0) + floor)
    return objective(weights[1], y, jnp.hstack([variates, normalised]))


def initial_networks(rng: np.random.Generator, architecture: Architecture) -> tuple[Tree, ...]:
    row = jax.ShapeDtypeStruct((1, architecture.width), jnp.result_type(float))
    inputs = jax.eval_shape(architecture.inputs, row)
    likes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    outputs = architecture.given.outputs if architecture.given else None
    return tuple(n._init(rng, like, outputs) for n, like in zip(architecture.learners, likes))


def _train_networks(
    rng: np.random.Generator,
    summary: LearnedSummary,
    density: Density,
    columns: tuple[jax.Array, jax.Array, jax.Array],
    examples: Examples,
    training: Training,
) -> tuple[LearnedSummary, jax.Array]:
    """Train on the parameters, variates and rows in `columns`. Also returns the outputs."""
    (theta, variates, rows), count = columns, len(examples.held)
    if training.steps:
        residuals = ConditionalDensity.linear(density, variates, theta, examples)[1]
        size = variates.shape[1] + jax.eval_shape(_outputs, summary, rows).shape[1]
        start = summary.weights, density.init(key_from(rng), theta.shape[1], size)
        untrained = dataclasses.replace(summary, weights=()), Objective.of(density, examples)
        weights, _ = trainer_of(_loss).fit(
            rng, start, untrained, (residuals, variates, rows), examples, training
        )
        summary = dataclasses.replace(summary, weights=weights[0])
    outputs = map_rows(_outputs, summary, (rows,), count)
    if summary.architecture.given:
        warn_if_constant(*jax.device_get([sample_of(x, count) for x in (outputs, rows)]))
    return dataclasses.replace(summary, outputs=_fit_single(sample_of(outputs, count))), outputs


@quick_jit
def _side_by_side(parts: Sequence[jax.Array]) -> jax.Array:
    return jnp.hstack(parts)


def learn_summary(
    rng: np.random.Generator,
    architecture: Architecture,
    before: LearnedSummary | None,
    density: Density,
    columns: tuple[jax.Array, jax.Array, jax.Array],
    examples: Examples,
    training: Training,
) -> tuple[LearnedSummary, jax.Array]:
    """Fit a summary to the parameters, rows and features in `columns`, and summarise those rows.

    The networks go on from any `before`. Without steps of `training`, they stay as they start.
    """
    (theta, rows, features), count = columns, len(examples.held)
    y = standardised(theta, count)[0]

    def reduced(
        program: Callable[..., jax.Array], columns: Sequence[jax.Array], variates: int
    ) -> tuple[Projection | None, jax.Array]:
        if jax.eval_shape(program, *columns).shape[1] > FEW:
            return canonical_variates(program, columns, y, examples.trained, variates)
        return None, map_rows(lambda _, *block: program(*block), (), columns, count)

    values = _fit_values(architecture, sample_of(rows, count)) if rows.size else None
    summary = LearnedSummary(architecture, scaling_of(features, count), values)
    first, parts = zip(
        *(
            reduced(
                functools.partial(_regressors, summary, source), (rows, features), VARIATES[source]
            )
            for source in range(2 if values else 1)
        )
    )
    if architecture.gaps:
        parts += (map_rows(_counts, summary, (features,), count),)
    summary, found = dataclasses.replace(summary, first=first), _side_by_side(parts)
    if architecture.learners:
        if before:
            weights, channels = before.weights, before.channels
        else:
            channels = _fit_channels(architecture, gather(rows, spread_out(count, SCALING_SETS)))
            weights = initial_networks(rng, architecture)
        summary = dataclasses.replace(summary, weights=weights, channels=channels)
        summary, outputs = _train_networks(
            rng, summary, density, (theta, found, rows), examples, training
        )
        second, last = reduced(
            functools.partial(joined, summary.outputs), (found, outputs), VARIATES[2]
        )
        summary = dataclasses.replace(summary, second=second)
        found = _side_by_side((found, last)) if second else last
    return jax.device_get(summary), found
