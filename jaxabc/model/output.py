"""One data set of a model: the simulator's output as arrays, with the noise added."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxabc.compiling.freshness import unstale
from jaxabc.model.definition import Model
from jaxabc.model.noise import with_noise
from jaxabc.model.priors import Prior, prior_of
from jaxabc.types import Data, Theta


def as_arrays(output: Data, is_kept: Callable[[object], bool] = lambda node: False) -> Data:
    """A list of numbers is one array, and any other list holds several."""

    def is_numbers(x: object) -> bool:
        return isinstance(x, list) and bool(x) and all(getattr(v, "ndim", None) == 0 for v in x)

    return jax.tree.map(
        lambda x: x if is_kept(x) else jnp.asarray(x),
        output,
        is_leaf=lambda x: is_kept(x) or is_numbers(x),
    )


def data_set(model: Model, prior: Prior, key: jax.Array, theta: Theta) -> Data:
    assert model.simulator is not None
    theta = prior.ordered(theta)
    with unstale():
        output = as_arrays(model.simulator(key, theta))
        return with_noise(model.noise, key, output, theta) if model.noise else output


def simulated_shapes(model: Model) -> Data:
    """None without a simulator that can be traced."""
    try:
        prior = prior_of(model)
        return jax.eval_shape(
            lambda key, theta: data_set(model, prior, key, theta),
            jax.random.key(0),
            prior.theta_shape,
        )
    except Exception:  # a placeholder, for someone who has only the table
        return None
