"""What samplers do when the noise is known, and each simulation has a likelihood L.

One is accepted with probability min(1, L / c), and weighs max(1, L / c). Any c is then exact: it
only trades simulations for even weights (Wilkinson 2013; Schälte and Hasenauer 2020).
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.errors import warn
from jaxabc.model.noise import Score
from jaxabc.result import Result
from jaxabc.types import Tree


@dataclass(frozen=True)
class Priority:
    """For rejection. It is within a threshold ε with probability min(1, L exp ε)."""

    neutral: ClassVar[Tree] = ()

    def __call__(self, params: Tree, row: jax.Array) -> jax.Array:
        score = Score.of(row)
        return -score.log_likelihood - score.coin


@dataclass(frozen=True)
class TemperedAcceptance:
    """For PMC. Its parameters are β and log c, and it accepts with probability min(1, L^β / c)."""

    neutral: ClassVar[Tree] = np.zeros(2)

    def __call__(self, params: Tree, row: jax.Array) -> jax.Array:
        score, pair = Score.of(row), jnp.asarray(params)
        return jnp.where(pair[0] * score.log_likelihood + score.coin >= pair[1], 0, jnp.inf)


def warn_of_residuals(result: Result) -> None:
    """If the model fits, the data are about as likely as data that it makes itself."""
    score = Score.of(result.summaries)
    gap = score.replicate - score.log_likelihood
    mean = result.weights @ gap
    if not result.weights @ (gap <= 0) and mean > 4 * np.sqrt(result.weights @ (gap - mean) ** 2):
        warn(
            "the observed data lie farther from the fitted model than its noise allows, so this "
            "posterior is too sure of itself; widen the noise, infer its size, or change the model"
        )
