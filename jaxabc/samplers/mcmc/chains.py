"""The compiled part of ABC-MCMC: many chains under `vmap`, and their steps in a loop."""

import functools
from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.algorithm import Stage
from jaxabc.engine import devices as parallel
from jaxabc.engine.accepting import Engine
from jaxabc.model.layout import Columns
from jaxabc.numerics.keys import hash_words, key_width, to_normal, to_uniform
from jaxabc.types import A, Array


class Point(NamedTuple, Generic[A]):
    """Each chain's state."""

    z: A
    summaries: A
    distances: A
    epsilon: A
    log_prior: A
    ids: A  # as in `Draws`


class Settings(NamedTuple):
    stage: Stage  # when tempered, its tolerance is the mean of the tolerance's exponential prior
    scale: Array
    df: Array


# The chains' state, their draws, each one's moves and failures, and the latest simulations.
Progress = tuple[Point, Point, jax.Array, jax.Array, tuple[jax.Array, jax.Array]]


@dataclass(frozen=True)
class Chains:
    columns: Columns
    in_own_units: tuple[bool, ...]  # by column
    walk: str
    one_at_a_time: bool
    tempered: bool
    num_rows: int  # the most draws that one call records
    lanes: int  # the most chains that one device simulates at once

    def _propose(
        self, settings: Settings, z: jax.Array, u: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """A move from uniforms u (2d + 1,), and its Hastings term log K(z | z') - log K(z' | z)."""
        layout, d = self.columns, len(z)
        first, second, choice = u[:d], u[d:-1], u[-1]
        noise = to_normal(first)
        if self.walk == "student_t":  # Bailey's polar method
            radius = jnp.sqrt(settings.df * jnp.expm1(-2 / settings.df * jnp.log(first)))
            noise = radius * jnp.cos(2 * jnp.pi * second)
        move = settings.scale * noise
        new, hastings = z + move, jnp.zeros(d)
        if self.walk == "log_normal":
            scaled = np.array(self.in_own_units)  # the others are logarithms already
            new, hastings = jnp.where(scaled, z * jnp.exp(move), new), jnp.where(scaled, move, 0)
        if layout.category.any():
            top = np.maximum(np.array(layout.sizes, float) - 1, 0)
            redrawn = jnp.where(second < 0.5, jnp.minimum(jnp.floor(first * (top + 1)), top), z)
            new = jnp.where(layout.category, redrawn, new)
        moves = jnp.arange(d) == jnp.floor(choice * d) if self.one_at_a_time else jnp.ones(d, bool)
        return jnp.where(moves, new, z), jnp.where(moves, hastings, 0).sum()

    def step(
        self, settings: Settings, step: jax.Array, chain: jax.Array, old: Point
    ) -> tuple[Point, jax.Array, Point]:
        stage, simulation = settings.stage, settings.stage.simulation
        lane = hash_words(stage.stream[0], (step, chain), 2)
        u = to_uniform(hash_words(lane, (np.uint32(0), np.uint32(0)), 2 * len(old.z) + 3))
        z, hastings = self._propose(settings, old.z, u[2:])
        log_prior = stage.prior.log_density(z)
        # A move out of the support is refused, but its lane still needs a valid parameter.
        z = jnp.where(jnp.isfinite(log_prior), z, old.z)
        words = hash_words(stage.stream[1], (step, chain), key_width(simulation.impl))
        summaries = simulation.summarise(words, z)
        distance = simulation.distance(stage.metric, summaries, jnp.asarray(stage.observed))
        # A fresh tolerance from its own prior cancels in the ratio.
        epsilon = -stage.epsilon * jnp.log(u[0]) if self.tempered else stage.epsilon
        close = jnp.isfinite(distance) & (distance <= (epsilon if self.tempered else stage.limit))
        distance = jnp.where(close, jnp.minimum(distance, epsilon), distance)
        accept = close & (jnp.log(u[1]) <= log_prior - old.log_prior + hastings)
        ids = jnp.stack([*stage.stream[1], step, chain])
        new = Point(z, summaries, distance, jnp.asarray(epsilon), log_prior, ids)
        point = jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old)
        return point, accept, new


def advance(
    engine: Engine,
    chains: Chains,
    settings: Settings,
    point: Point,
    start: jax.Array,
    count: jax.Array,
    burn_in: jax.Array,
    thin: jax.Array,
) -> Progress:
    """Take `count` steps."""

    def run(share: tuple[jax.Array, Point]) -> Progress:
        chain, point = share
        done = jnp.maximum(start - burn_in, 0) // thin

        def step(offset: jax.Array, carry: Progress) -> Progress:
            point, draws, moves, failures, _ = carry
            index = start + offset
            one = functools.partial(chains.step, settings, index.astype(jnp.uint32))
            point, accept, new = (
                jax.vmap(one)(chain, point)
                if chains.lanes >= len(chain)
                else jax.lax.map(lambda x: one(*x), (chain, point), batch_size=chains.lanes)
            )
            # Each step overwrites its row, so the last of every `thin` remains.
            row = jnp.maximum(index - burn_in, 0) // thin - done
            draws = jax.tree.map(lambda all, x: all.at[row].set(x), draws, point)
            return point, draws, moves + accept, failures + jnp.isnan(new.distances), new[:2]

        draws = jax.tree.map(lambda x: jnp.zeros((chains.num_rows + 1, *x.shape), x.dtype), point)
        zeros = jnp.zeros(len(chain), jnp.int32)
        point, draws, *rest = jax.lax.fori_loop(
            0, count, step, (point, draws, zeros, zeros, point[:2])
        )
        return point, jax.tree.map(lambda x: x.swapaxes(0, 1), draws), *rest

    numbers = jnp.arange(len(point.z), dtype=jnp.uint32)
    return parallel.split_rows(len(engine.devices), run, (numbers, point))
