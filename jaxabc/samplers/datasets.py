"""Whole data sets simulated from the prior or from a posterior."""

from typing import cast

import jax
import numpy as np

from jaxabc.compiling.programs import Shared
from jaxabc.engine.cost import auto_batch_size
from jaxabc.engine.problem import Problem, fresh_problem
from jaxabc.engine.simulation import Simulation
from jaxabc.errors import SamplingError
from jaxabc.model import Model
from jaxabc.model.audit import audit
from jaxabc.model.callback import original_errors
from jaxabc.model.layout import take
from jaxabc.model.targets import model_of
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.keys import Seed, key_width
from jaxabc.numerics.memory import check_data_sets
from jaxabc.numerics.options import quick_jit
from jaxabc.result import Result
from jaxabc.result.loading import check_same_parameters
from jaxabc.result.records import LEARNED
from jaxabc.types import Data, Particles, Theta


def predictive_pairs(
    seed: Seed, model: Model, result: Result | None, count: int
) -> tuple[Particles, Data, int]:
    """Parameters and data sets with a leading axis, and the number left out as invalid."""
    if isinstance(result, Result) and result.method.startswith(LEARNED):
        model = model_of(result._layout, model)
    problem, rng = fresh_problem(model, seed.impl), seed.generator(2**20)
    check_data_sets(count, problem.data_shape)
    if result is None:
        audit(model, problem.prior, uses_density=False)
        theta = problem.prior.particles(problem.prior.draw(rng, count)[0])
    else:
        if not isinstance(result, Result):
            raise TypeError(f"result must be a jaxabc.Result, not {type(result).__name__}")
        check_same_parameters(result._layout, model, "the result")
        theta = problem.prior.completed(result.sample(seed.child(2**20 + 1), count, smooth=False))
    data, valid = _simulate(rng, problem, theta)
    return take(theta, valid), data, int((~valid).sum())


def data_at(seed: Seed, model: Model, theta: Particles) -> tuple[Data, np.ndarray]:
    """A data set for each parameter set, without the invalid ones; and which were valid."""
    problem = fresh_problem(model, seed.impl)
    check_data_sets(len(jax.tree.leaves(theta)[0]), problem.data_shape)
    return _simulate(seed.generator(2**20), problem, theta)


def _data_set(simulation: Simulation, words: jax.Array, theta: Theta) -> tuple[jax.Array, ...]:
    data = simulation.data(words, theta)
    return cast(jax.Array, data), jax.numpy.isfinite(simulation.summary_of(data)).all()


def _simulate(
    rng: np.random.Generator, problem: Problem, theta: Particles
) -> tuple[Data, np.ndarray]:
    count, device = len(jax.tree.leaves(theta)[0]), jax.local_devices()[:1]

    words = rng.integers(2**32, size=(count, key_width(problem.impl)), dtype=np.uint32)
    size = min(auto_batch_size(problem.cost, problem.dtype.itemsize, device, 256), 256)
    program = Shared("data sets", lambda: quick_jit(jax.vmap(_data_set, (None, 0, 0))))
    leaves = [
        np.asarray(x, like.dtype)
        for x, like in zip(jax.tree.leaves(theta), jax.tree.leaves(problem.prior.theta_shape))
    ]

    def block(words: np.ndarray, *leaves: np.ndarray) -> tuple[jax.Array, ...]:
        return program(problem.simulation, words, leaves)

    with original_errors():
        data, valid = in_blocks(block, size, words, *leaves)
    if not valid.any():
        raise SamplingError(f"all {count:,} simulations gave NaN or infinite summaries")
    return jax.tree.map(lambda x: x[valid], data), valid
