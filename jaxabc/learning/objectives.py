"""What a summary network is trained for. Each scores the rows of a batch, and less is better."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from jaxabc.learning.density import MixtureDensity
from jaxabc.numerics.arrays import matmul
from jaxabc.types import Tree

# Of any weights of its own, the outputs and the targets.
Objective: TypeAlias = Callable[[Tree, jax.Array, jax.Array], jax.Array]
OwnObjective: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]
HEAD = MixtureDensity(components=8, depth=1, width=32)  # small, so that the summary does the work
RIDGE = 1e-5  # on a correlation matrix, so that two equal outputs do not end the training


def posterior_mean(head: Tree, outputs: jax.Array, targets: jax.Array) -> jax.Array:
    """Jiang et al. (2017)."""
    return jnp.square(outputs - targets).sum(axis=1)


def posterior_density(head: Tree, outputs: jax.Array, targets: jax.Array) -> jax.Array:
    """A bound on the mutual information (Barber and Agakov 2003)."""
    return -jax.vmap(HEAD.log_prob, (None, 0, 0))(head, targets, outputs)


def in_turn(outputs: jax.Array) -> jax.Array:
    """A matrix that leaves of each column only what those before it do not give, at unit scale."""
    offsets = outputs - outputs.mean(axis=0)
    unit = jax.lax.rsqrt(jnp.square(offsets).mean(axis=0) + 1e-20)
    correlation = matmul((unit * offsets).T, unit * offsets) / len(offsets)
    root = jnp.linalg.cholesky(correlation + RIDGE * jnp.eye(len(unit)))
    return jax.scipy.linalg.solve_triangular(root, jnp.diag(unit), lower=True).T


def fisher_information(head: Tree, outputs: jax.Array, gaps: jax.Array) -> jax.Array:
    """Less the log determinant of JᵀC⁻¹J (Charnock et al. 2018), the same for every row.

    A row has the outputs (1 + 2 d, k) of one key: at the fiducial parameters, a step above in each,
    and a step below. `gaps` (n, d) are the widths of those differences.
    """
    centre, (up, down) = outputs[:, 0], jnp.split(outputs[:, 1:], 2, axis=1)
    slopes = matmul((up - down).mean(axis=0), in_turn(centre)).T
    value = jnp.linalg.slogdet(matmul(slopes.T, slopes))[1] - 2 * jnp.log(gaps[0]).sum()
    return jnp.full(len(outputs), -value)


def own(objective: OwnObjective) -> Objective:
    def scored(head: Tree, outputs: jax.Array, targets: jax.Array) -> jax.Array:
        value = jnp.asarray(objective(outputs, targets))
        if value.shape not in ((), (len(outputs),)):
            raise ValueError(
                f"the objective must return a scalar, or one a row, not shape {value.shape}; "
                f"it gets outputs of shape {outputs.shape} and parameters of shape {targets.shape}"
            )
        return jnp.broadcast_to(value, len(outputs))

    return scored
