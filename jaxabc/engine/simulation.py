"""A model's way from parameters to a distance, as an argument of a compiled program."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from jaxabc.compiling.staging import Staged
from jaxabc.distances import flatten
from jaxabc.engine import devices as parallel
from jaxabc.engine.rewriting import faster
from jaxabc.numerics.keys import Pair, counted, hash_words, key_width
from jaxabc.numerics.platforms import tuning
from jaxabc.types import Array, Data, Theta, Tree

LONG_DISTANCE = 40  # equations; the Euclidean distance has about 15


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Simulation:
    to_theta: Staged
    simulator: Staged
    summary: Staged
    metric: Staged
    impl: str = field(metadata={"static": True})  # of its keys

    def data(self, words: jax.Array, theta: Theta) -> Data:
        """One data set, from the words of its key."""
        return self.simulator.run(faster, jax.random.wrap_key_data(words, impl=self.impl), theta)

    def summary_of(self, data: Data) -> jax.Array:
        return flatten(self.summary(data))

    def summarise(self, words: jax.Array, z: jax.Array) -> jax.Array:
        """One simulation's flattened summary."""
        return self.summary_of(self.data(words, self.to_theta(z)))

    def distance(self, params: Tree, s: jax.Array, s_obs: jax.Array) -> jax.Array:
        """NaN for a failed simulation, whatever the user's distance makes of it."""
        return jnp.where(jnp.isfinite(s).all(), self.metric(params, s, s_obs), jnp.nan)

    def distances(self, params: Tree, rows: jax.Array, s_obs: jax.Array) -> jax.Array:
        return jax.vmap(self.distance, (None, 0, None))(params, rows, jnp.asarray(s_obs))

    def distances_of(self, params: Tree, rows: jax.Array, s_obs: Array) -> jax.Array:
        """Of rows that were just simulated. With no observed data, each valid one has zero."""
        if not s_obs.size:
            return jnp.where(jnp.isfinite(rows).all(1), 0.0, jnp.nan)

        def measured(rows: jax.Array) -> jax.Array:
            return self.distances(params, rows, jnp.asarray(s_obs))

        if tuning().is_cpu and len(self.metric.structure.program.eqns) > LONG_DISTANCE:
            # XLA cannot fuse across a branch. Without one, it may redo the simulator's last step
            # for each feature that the distance reads, which made a series 30 times slower.
            return jax.lax.cond(jnp.isnan(rows).all(), lambda rows: rows[:, 0], measured, rows)
        return measured(rows)


def key_words(stream: Array, impl: str, numbers: Pair) -> jax.Array:
    """(n, words): the keys of the simulations with these numbers."""
    return hash_words(stream[1], numbers, key_width(impl)).T


def simulated(simulation: Simulation, stream: Array, numbers: Pair, z: jax.Array) -> jax.Array:
    """The summaries of the simulations with these numbers, at the points z."""
    return jax.vmap(simulation.summarise)(key_words(stream, simulation.impl, numbers), z)


def simulate_at(
    num_devices: int, simulation: Simulation, stream: Array, start: Array, z: jax.Array
) -> jax.Array:
    """The same for a batch that is numbered from `start`, on all the devices of its program."""

    def run(share: tuple[jax.Array, jax.Array]) -> jax.Array:
        return simulated(simulation, stream, counted(start, share[0]), share[1])

    return parallel.split_rows(num_devices, run, (jnp.arange(len(z), dtype="uint32"), z))
