"""Whole data sets simulated from the prior or from a posterior."""

from typing import Any

import jax
import numpy as np

from jaxabc.blocks import in_blocks
from jaxabc.callback import original_errors
from jaxabc.engine.cost import auto_batch_size, check_fits
from jaxabc.engine.problem import problem_of
from jaxabc.errors import SamplingError
from jaxabc.keys import Seed, key_width
from jaxabc.model import Model
from jaxabc.priors import draw_prior
from jaxabc.result import Result
from jaxabc.storage import check_same_parameters


def predictive_pairs(
    seed: Seed, model: Model, result: Result | None, count: int
) -> tuple[Any, Any, int]:
    """Parameters and data sets with a leading axis, and the number left out as invalid."""
    problem, rng, device = (
        problem_of(model, seed.impl),
        seed.generator(2**20),
        jax.local_devices()[:1],
    )
    numbers = sum(leaf.size for leaf in jax.tree.leaves(problem.data_shape))
    check_fits(f"keeping {count:,} data sets", count, numbers * problem.dtype.itemsize, device)
    if result is None:
        z = draw_prior(model, rng, count)[0]
    else:
        if not isinstance(result, Result):
            raise TypeError(f"result must be a jaxabc.Result, not {type(result).__name__}")
        check_same_parameters(result._layout, problem.layout, "the result")
        z = problem.layout.to_z(result.sample(seed.child(2**20 + 1), count, smooth=False))

    def one(words: jax.Array, z: jax.Array) -> tuple[Any, jax.Array]:
        data = problem.data(jax.random.wrap_key_data(words, impl=seed.impl), z)
        return data, jax.numpy.isfinite(problem.summary_of(data)).all()

    program = model._cached((problem, "data"), lambda: jax.jit(jax.vmap(one)))
    words = rng.integers(2**32, size=(count, key_width(seed.impl)), dtype=np.uint32)
    size = min(auto_batch_size(problem.cost, problem.dtype.itemsize, device, 256), 256)
    with original_errors():
        data, valid = in_blocks(program, size, words, z.astype(problem.dtype))
    if not valid.any():
        raise SamplingError(f"all {count:,} simulations gave NaN or infinite summaries")
    data = jax.tree.map(lambda x: x[valid], data)
    return problem.layout.to_theta(z[valid]), data, int((~valid).sum())
