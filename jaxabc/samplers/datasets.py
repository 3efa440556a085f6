"""Whole data sets simulated from the prior or from a posterior."""

from typing import cast

import jax
import numpy as np

from jaxabc.engine.cost import auto_batch_size, check_fits
from jaxabc.engine.problem import problem_of
from jaxabc.errors import SamplingError
from jaxabc.model import Model
from jaxabc.model.audit import audit
from jaxabc.model.callback import original_errors
from jaxabc.model.layout import take
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.keys import Seed, key_width
from jaxabc.result import Result
from jaxabc.result.storage import check_same_parameters
from jaxabc.types import Data, Particles


def predictive_pairs(
    seed: Seed, model: Model, result: Result | None, count: int
) -> tuple[Particles, Data, int]:
    """Parameters and data sets with a leading axis, and the number left out as invalid."""
    problem, rng, device = (
        problem_of(model, seed.impl),
        seed.generator(2**20),
        jax.local_devices()[:1],
    )
    numbers = sum(leaf.size for leaf in jax.tree.leaves(problem.data_shape))
    check_fits(f"keeping {count:,} data sets", count, numbers * problem.dtype.itemsize, device)
    if result is None:
        audit(model, problem.prior, uses_density=False)
        theta = problem.prior.particles(problem.prior.draw(rng, count)[0])
    else:
        if not isinstance(result, Result):
            raise TypeError(f"result must be a jaxabc.Result, not {type(result).__name__}")
        check_same_parameters(result._layout, model, "the result")
        theta = problem.prior.completed(result.sample(seed.child(2**20 + 1), count, smooth=False))

    def one(words: jax.Array, *leaves: jax.Array) -> tuple[jax.Array, ...]:
        data = problem.data(
            jax.random.wrap_key_data(words, impl=problem.impl),
            jax.tree.unflatten(jax.tree.structure(theta), leaves),
        )
        return cast(jax.Array, data), jax.numpy.isfinite(problem.summary_of(data)).all()

    program = model._cached((problem, "data"), lambda: jax.jit(jax.vmap(one)))
    words = rng.integers(2**32, size=(count, key_width(problem.impl)), dtype=np.uint32)
    size = min(auto_batch_size(problem.cost, problem.dtype.itemsize, device, 256), 256)
    with original_errors():
        data, valid = in_blocks(program, size, words, *jax.tree.leaves(theta))
    if not valid.any():
        raise SamplingError(f"all {count:,} simulations gave NaN or infinite summaries")
    data = jax.tree.map(lambda x: x[valid], data)
    return take(theta, valid), data, int((~valid).sum())
