"""Draws that suit `vmap`: each takes a fixed number of steps, so no lane waits for another.

They have the arguments and result types of `jax.random`'s, and take any kind of key.
"""

from jaxabc.random.counts import binomial, multinomial, negative_binomial, poisson
from jaxabc.random.gammas import beta, gamma

__all__ = ["beta", "binomial", "gamma", "multinomial", "negative_binomial", "poisson"]
