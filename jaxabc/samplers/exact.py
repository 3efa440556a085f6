"""What samplers do when the noise is known, and each simulation has a likelihood L.

One is accepted with probability min(1, L / c), and weighs max(1, L / c). Any c is then exact: it
only trades simulations for even weights (Wilkinson 2013; Schälte and Hasenauer 2020).
"""

import contextlib
import functools
from dataclasses import dataclass
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import flatten
from jaxabc.engine.problem import Problem
from jaxabc.errors import warn
from jaxabc.model.description import Description
from jaxabc.model.layout import take
from jaxabc.model.noise import Score, Scored, with_noise
from jaxabc.model.output import as_arrays
from jaxabc.numerics.surprise import surprise_of
from jaxabc.reasons import Stop
from jaxabc.result import Result
from jaxabc.result.replaying import key_at
from jaxabc.types import Tree

EXACT = Stop.TEMPERATURE.because("the run reached the true noise model, and is exact")
DRAWS = 600  # of the noise, which give each value's z to a few percent


@dataclass(frozen=True)
class Priority:
    """The rule of rejection: a row is within a threshold ε with probability min(1, L exp ε)."""

    neutral: ClassVar[Tree] = ()

    def __call__(self, params: Tree, row: jax.Array) -> jax.Array:
        score = Score.of(row)
        return -score.log_likelihood - score.coin


@dataclass(frozen=True)
class TemperedAcceptance:
    """The rule of PMC. Given β and log c, it accepts with probability min(1, L^β / c)."""

    neutral: ClassVar[Tree] = np.zeros(2)

    def __call__(self, params: Tree, row: jax.Array) -> jax.Array:
        score, pair = Score.of(row), jnp.asarray(params)
        return jnp.where(pair[0] * score.log_likelihood + score.coin >= pair[1], 0, jnp.inf)


def extent_at(temperature: float) -> str:
    """What the warning of a run that ends early says of its temperature."""
    wide = f". Its temperature is {temperature:.3g}, not 1, so it is wider than the posterior"
    return wide * (temperature > 1)


def warn_of_residuals(problem: Problem, result: Result) -> None:
    """Warn if the data are far less likely than data that the fitted model makes itself."""
    score = Score.of(result.summaries)
    gap = score.replicate - score.log_likelihood
    mean = result.weights @ gap
    if result.weights @ (gap <= 0) or mean <= 4 * np.sqrt(result.weights @ (gap - mean) ** 2):
        return
    # One more simulation, with its noise drawn many times, shows which values are off.
    model, best = cast(Scored, problem.model.simulator).model, np.argmax(score.log_likelihood)
    assert model.simulator is not None and model.noise is not None
    theta, keys = (
        take(result.particles, np.asarray(best)),
        jax.random.split(jax.random.key(0), DRAWS),
    )
    with problem.external.session() if problem.external else contextlib.nullcontext():
        clean = as_arrays(model.simulator(key_at(result, int(best)), theta))
        data = jax.vmap(functools.partial(with_noise, model.noise), (0, None, None))(
            keys, clean, theta
        )
    observed = np.concatenate([x.ravel() for x in problem.scored])
    seen, rows = ~np.isnan(observed), np.asarray(jax.vmap(flatten)(data))
    labels = np.array(Description.of(data, 1).labels)[seen].tolist()
    warn(
        "the observed data lie farther from the fitted model than its noise allows, most of all "
        f"{surprise_of(rows[:, seen], observed[seen]).where(labels)}. So this posterior is too "
        "sure of itself; widen the noise, infer its size, or change the model"
    )
