"""What files of format 2 need beyond `result/migrations.py`, which cannot run a model."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import Unbound
from jaxabc.engine.problem import Problem
from jaxabc.inference.posteriors import npe
from jaxabc.inference.trained import Trained
from jaxabc.learning.embedding import Embedding, Options
from jaxabc.model import Model
from jaxabc.model.priors import prior_of
from jaxabc.model.space import Unbounded
from jaxabc.result.importing import unlike_prior
from jaxabc.result.smoothing import particles_at

NETWORK_ERROR = 0.1  # what a small budget may add to a KS distance from the prior


def may_have_prior(trained: Trained, model: Model) -> bool:
    """Without a record of it: the posteriors of the training data average to the prior."""
    cloud, layout, dtype = trained.novelty.cloud, trained.layout, jnp.result_type(float)
    assert cloud is not None
    points = (
        cloud.points if cloud.whitener is None else cloud.points @ np.linalg.inv(cloud.whitener)
    )
    summaries = (cloud.centre + cloud.unit * points).astype(dtype)
    u = npe.draws(np.random.default_rng(0), trained.posterior, summaries, 1)[:, 0]
    particles = particles_at(layout, model, Unbounded(layout, dtype).to_z(u))
    valid = max(1 - trained.num_invalid / trained.num_simulations - NETWORK_ERROR, 0.01)
    return not unlike_prior(prior_of(model), particles, round(len(u) / valid))


def encoder(
    problem: Problem, options: Options | None, leaves: list[np.ndarray]
) -> Callable[[np.ndarray], np.ndarray]:
    """A checkpoint kept only its network's outputs, so further simulations must pass through it."""
    embedding = cast(Embedding, cast(Unbound, options).bind(problem.restore))
    like = embedding.init(problem.num_summaries, problem.layout.width)
    params = jax.tree.unflatten(jax.tree.structure(like), leaves)
    return lambda rows: embedding.outputs(params, rows)
