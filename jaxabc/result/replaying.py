"""Simulating a result's particles again, each with its own key."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxabc.compiling.freshness import renew
from jaxabc.compiling.programs import shared
from jaxabc.compiling.staging import traced
from jaxabc.distances import flatten
from jaxabc.errors import warn
from jaxabc.model import Model
from jaxabc.model.callback import OnHost, examples_of, original_errors
from jaxabc.model.external import External, external_of
from jaxabc.model.gaps import Gaps
from jaxabc.model.layout import take
from jaxabc.model.noise import Scored, with_noise
from jaxabc.model.output import as_arrays
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.keys import key_shape, key_width, threefry
from jaxabc.numerics.memory import bytes_of, check_fits
from jaxabc.numerics.rows import power_of_two
from jaxabc.numerics.weights import effective_size
from jaxabc.result.export import as_quantities, checked
from jaxabc.result.records import Sample, Trail
from jaxabc.types import Data, Particles, Theta

S = TypeVar("S", bound=Sample)
# Of a key or a NumPy generator, and of parameters as the user's prior shapes them.
Replayed: TypeAlias = Callable[[Any, Any], Mapping[str, ArrayLike]]
BLOCK = 1024
PROBES, HOST_PROBES = 64, 3  # particles that test the simulator; a Python call may be dear
TOLERANCE = 1e-3  # of a summary's size, which rounding does not reach unless the model is chaotic


def replay(result: S, function: Replayed) -> S:
    if not callable(function):
        raise TypeError(f"replay needs a function (key, theta), not {function!r}")
    trail, model = result._trail, _as_written(result._model)
    if trail is None or not trail.ids[:, :2].any(axis=1).all():
        raise ValueError(
            "this result's particles have no keys to replay: they were learned, adjusted, derived "
            "or imported, or come from an older file. Replay the result that they came from, or "
            "run pmc with start=result for one that has keys. For a Markov model, use "
            "jaxabc.trajectories"
        )
    result = as_accepted(result)
    external = external_of(model.simulator) if model else None
    if model and isinstance(model.simulator, OnHost) and not external:
        raise ValueError(
            "a numpy_simulator draws a whole batch from one generator, so its particles have no "
            "keys of their own; wrap it in python_simulator, or write it in JAX"
        )
    if (made := result.summaries.dtype) != jax.numpy.result_type(float) and not external:
        raise ValueError(
            f"this result was simulated in {made}, and its keys give other draws in another "
            f"precision; replay it with jax_enable_x64 set to {made == np.float64}"
        )
    words = _key_words(trail)
    if model and model.simulator is not None:
        _check_simulator(result, model, trail, words)
    if external:
        rows = [checked(row, "replay") for row in external.here(words, result.particles, function)]
        particles = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    else:
        _check_room(function, result, trail.impl)
        names: list[str] = []

        def one(key: jax.Array, theta: Theta) -> list[jax.Array]:
            names[:] = values = checked(function(key, theta), "replay")
            return [jax.numpy.asarray(x) for x in values.values()]

        values = _on_each(one, trail.impl, words, result.particles)
        particles = dict(zip(names, values))
    last = dataclasses.replace(
        result.generations[-1],
        particles=particles,
        weights=result.weights,
        distances=result.distances,
        ess=result.ess,
    )
    return as_quantities(result, particles, [last], "replayed")


def as_accepted(result: S) -> S:
    """The sample as it was simulated, before `pmc` adjusted it."""
    if not (result._trail and result._trail.accepted):
        return result
    (*columns, weights), layout = result._trail.accepted, result._layout
    named = {site.name: column for site, column in zip(layout.sites, columns)}
    return dataclasses.replace(
        result,
        particles=columns[0] if layout.bare else named,
        weights=weights / weights.sum(),
        ess=effective_size(weights),
        info={**result.info, "adjusted": False},
        _trail=result._trail._replace(accepted=()),
    )


def _check_room(function: Replayed, result: Sample, impl: str) -> None:
    def one(key: jax.Array, particles: Theta) -> list[jax.Array]:
        theta = result._layout.named(jax.tree.map(lambda x: x[0], particles))
        theta = theta["theta"] if result._layout.bare else theta
        return list(map(jax.numpy.asarray, checked(function(key, theta), "replay").values()))

    renew()
    shapes = traced(one, key_shape(impl), take(result.particles, np.arange(1)))[1]
    size, count = bytes_of(shapes), len(result.weights)
    check_fits(f"replaying {count:,} particles", max(count, min(power_of_two(count), BLOCK)), size)


def _as_written(model: Model | None) -> Model | None:
    """A run under known noise has a model of its own."""
    return model.simulator.model if model and isinstance(model.simulator, Scored) else model


def _key_words(trail: Trail) -> np.ndarray:
    """What `hash_words` gives on the device."""
    k0, k1, high, low = trail.ids.T[..., None]
    column = np.arange(key_width(trail.impl), dtype=np.uint32)
    even, odd = threefry(k0, k1 + (column >> 1), high, low)
    return np.where(column & 1, odd, even)


def key_at(result: Sample, index: int) -> jax.Array:
    """The key of one particle's simulation."""
    assert (trail := result._trail) is not None
    return jax.random.wrap_key_data(_key_words(trail.take(np.array([index])))[0], impl=trail.impl)


def _on_each(
    function: Callable[..., list[jax.Array]],
    impl: str,
    words: np.ndarray,
    particles: Particles,
    *more: np.ndarray,
) -> list[np.ndarray]:
    """`function(key, theta, *more)` by row. Parameters keep the prior's order."""
    names = list(particles) if isinstance(particles, dict) else []
    columns = list(particles.values()) if isinstance(particles, dict) else [particles]

    def one(words: jax.Array, *row: jax.Array) -> tuple[jax.Array, ...]:
        key, theta = jax.random.wrap_key_data(words, impl=impl), dict(zip(names, row)) or row[0]
        return tuple(function(key, theta, *row[len(columns) :]))

    program, size = shared(jax.vmap(one)), min(power_of_two(len(words)), BLOCK)
    with original_errors():
        return list(in_blocks(program, size, words, *columns, *more))


def _check_simulator(result: Sample, model: Model, trail: Trail, words: np.ndarray) -> None:
    """The model's own simulator must give the stored summaries again."""
    external = external_of(model.simulator)
    rows = np.unique(
        np.linspace(0, len(words) - 1, HOST_PROBES if external else PROBES).astype(int)
    )
    particles, stored = take(result.particles, rows), result.summaries[rows]
    made = _made_by(external, words[rows], particles) if external else []
    summary = model.summary.summary if isinstance(model.summary, Gaps) else model.summary
    summary = Gaps(trail.gaps, summary) if trail.gaps else summary

    def summarise(key: jax.Array, theta: Theta, *given: jax.Array) -> list[jax.Array]:
        def simulator(key: jax.Array, theta: Theta) -> Data:
            assert model.simulator is not None
            return external.structure.unflatten(given) if external else model.simulator(key, theta)

        if trail.scored:
            own = Model(model.prior, simulator, noise=model.noise)
            return [flatten(Scored(own, ())(key, theta, *map(jax.numpy.asarray, trail.scored)))]
        data = as_arrays(simulator(key, theta))
        data = with_noise(model.noise, key, data, theta) if model.noise else data
        return [flatten(as_arrays(summary(data)) if summary else data)]

    model._refresh()
    (found,) = _on_each(summarise, trail.impl, words[rows], particles, *made)
    differs = np.ones(len(rows), bool)
    if found.shape == stored.shape:
        allowed = TOLERANCE * (stored.std(axis=0) + abs(stored) / 10) + np.finfo(found.dtype).tiny
        differs = ~(abs(found - stored) <= allowed).all(axis=1)
    if differs.mean() > 0.5:
        raise ValueError(
            "the model's simulator and summary no longer give this result's summaries from its "
            "keys, so a replay would not be of the simulations that matched the data. Restore the "
            "model that made it, or fit again; all randomness must come from the key or the rng"
        )
    if differs.mean() > 0.1:
        warn(
            f"{differs.sum()} of {len(rows)} particles gave other summaries when simulated again. "
            "The model has changed, or is chaotic and rounds differently here; a replay of such "
            "particles does not match the data"
        )


def _made_by(external: External, words: np.ndarray, particles: Particles) -> list[np.ndarray]:
    """The arrays of its data sets, with a leading axis."""
    each = (examples_of(data)[0] for data in external.here(words, particles))
    return [np.stack(x).astype(jax.dtypes.canonicalize_dtype(x[0].dtype)) for x in zip(*each)]
