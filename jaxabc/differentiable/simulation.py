"""Simulating as a pure function, so that it can be traced together with what it closes over."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.compiling.freshness import afresh
from jaxabc.compiling.programs import shared
from jaxabc.differentiable.jumps import traced_constants, watched
from jaxabc.distances import flatten
from jaxabc.engine.problem import NO_SIMULATOR, check_model, problem_of
from jaxabc.engine.support import redrawn
from jaxabc.engine.tracing import trace
from jaxabc.errors import SamplingError, as_count, warn
from jaxabc.model import Model
from jaxabc.model.audit import audit
from jaxabc.model.callback import original_errors
from jaxabc.model.external import external_of
from jaxabc.model.output import data_set
from jaxabc.model.priors import Prior, prior_of
from jaxabc.numerics.arrays import is_traced
from jaxabc.numerics.keys import Purpose, as_seed, counted_words, key_of
from jaxabc.numerics.memory import check_data_sets
from jaxabc.numerics.options import quick_jit
from jaxabc.types import Array, Data, Key, Theta

T = TypeVar("T")
BLOCK = 256  # simulations at a time
MAX_TRIES = 20_000  # for a prior draw that meets the constraint


class Batch(NamedTuple):
    """What `differentiable.simulate` returns. It is a pytree.

    Attributes:
        particles: Draws from the prior, with a leading axis.
        data: Their data sets, likewise.

    Example:
        >>> batch = jaxabc.differentiable.simulate(0, model, num_simulations=2000)
        >>> batch.particles.shape, batch.data.shape
        ((2000,), (2000,))
    """

    particles: Theta
    data: Data


def keys_of(stream: Array, count: int, part: int | jax.Array = 0) -> jax.Array:
    return key_of(counted_words(stream, count, part))


def in_turns(function: Callable[[jax.Array], T], keys: jax.Array) -> T:
    """As `vmap`, a block at a time. One shape of block compiles once."""
    count, size = len(keys), min(len(keys), BLOCK)
    blocks = keys[np.arange(count + -count % size) % count].reshape(-1, size)
    found = jax.lax.map(jax.vmap(function), blocks)
    return jax.tree.map(lambda x: x.reshape(blocks.size, *x.shape[2:])[:count], found)


class Source:
    """A model's prior and simulator, checked as far as tracing allows."""

    def __init__(self, model: Model) -> None:
        if model.simulator is None:
            raise ValueError(NO_SIMULATOR)
        self.model, self.prior, self._external = (
            model,
            prior_of(model),
            external_of(model.simulator),
        )
        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        traced = trace("simulator", self.data, key, self.prior.theta_shape)
        self.shapes = traced.out_info
        self.program = jax.make_jaxpr(self.data)(key, self.prior.theta_shape)
        read = jax.make_jaxpr(afresh(model.summary or flatten))(self.shapes)
        self.reads_tracers = bool(traced_constants(self.program) or traced_constants(read))
        if not traced_constants(self.program):
            problem_of(dataclasses.replace(model, summary=None, distance=None), "threefry2x32")

    @staticmethod
    def of(model: Model) -> "Source":
        check_model(model)
        model._refresh()
        return model._cached((prior_of(model), "source"), lambda: Source(model))

    def data(self, key: jax.Array, theta: Theta) -> Data:
        return data_set(self.model, self.prior, key, theta)

    def pair(self, key: jax.Array) -> tuple[Theta, Data, jax.Array]:
        """A prior draw, its data set, and whether both are valid."""
        first, second = jax.random.split(key)
        z, allowed = draw(self.prior, first)
        data = self.data(second, theta := self.prior.to_theta(z))
        read = data if self.model.summary is None else afresh(self.model.summary)(data)
        valid = allowed & jnp.isfinite(flatten(read)).all()
        return theta, data, valid & ~self._external.failed(data) if self._external else valid


def draw(prior: Prior, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A point z, and whether it meets the constraint."""

    def attempt(tries: jax.Array) -> tuple[jax.Array, jax.Array]:
        first, second = jax.random.split(jax.random.fold_in(key, tries))
        z = prior.sample(first, jax.random.uniform(second, (prior.layout.width,)))
        return z, jnp.isfinite(prior.log_density(z))

    return attempt(jnp.uint32(0)) if prior.layout.complete else redrawn(attempt, MAX_TRIES)


def all_valid(rows: T, valid: jax.Array) -> T:
    """Valid rows stand in for the others."""
    place = jnp.arange(len(valid))
    stand_ins = jnp.searchsorted(jnp.cumsum(valid), place % jnp.maximum(valid.sum(), 1), "right")
    index = jnp.where(valid, place, stand_ins)
    return jax.tree.map(lambda x: jnp.take(x, index, axis=0, mode="fill"), rows)


def simulate(key: Key, model: Model, *, num_simulations: int) -> Batch:
    """Draw from the prior, and keep the whole data sets.

    It works under `jit` and `grad`, and the same key gives the same batch there. Gradients reach
    whatever the simulator closes over. Each call traces the model, so a training loop should call
    it inside its jitted step.

    Args:
        key: A JAX key, or an integer seed.
        model: Its prior and simulator are used.
        num_simulations: How many.

    Returns:
        A `Batch`. Simulations with NaN or infinity are left out, with a warning. While it is being
        traced its size is fixed, so copies of valid ones take their place.

    Raises:
        SamplingError: If all the simulations fail.

    Example:
        >>> batch = jaxabc.differentiable.simulate(0, model, num_simulations=2000)
        >>> round(float(batch.data.var()))
        2
    """
    total, source = as_count("num_simulations", num_simulations, 2), Source.of(model)
    check_data_sets(total, source.shapes)
    audit(model, source.prior, uses_density=False)

    def pairs(words: jax.Array) -> tuple[Theta, Data, jax.Array]:
        return in_turns(source.pair, keys_of(words, total))

    # A shared program serves each step of a training loop, but cannot be differentiated.
    program = quick_jit(pairs) if source.reads_tracers else shared(pairs)
    with original_errors():
        theta, data, valid = program(as_seed(key).stream(Purpose.TABLE)[0])
        if is_traced(valid):
            return watched(source.program, all_valid(Batch(theta, data), valid))
        rows = np.flatnonzero(valid)
    batch = watched(source.program, Batch(theta, data))
    if not len(rows):
        raise SamplingError(
            f"all {total:,} simulations gave NaN or infinity, or broke the constraint"
        )
    if failed := total - len(rows):
        warn(f"{failed:,} of {total:,} simulations gave NaN or infinity and were left out")
        batch = jax.tree.map(lambda x: x[rows], batch)
    return batch
