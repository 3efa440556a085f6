"""A model's way from parameters to a distance, as an argument of a compiled program."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from jaxabc.compiling.staging import Staged
from jaxabc.distances import flatten
from jaxabc.engine.rewriting import faster
from jaxabc.types import Data, Theta, Tree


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
