"""What older files need beyond `storage/migrations`, which cannot run a network."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import Unbound
from jaxabc.engine.problem import Problem
from jaxabc.inference.answers import posterior
from jaxabc.inference.architecture import Selector
from jaxabc.inference.feature_map import FeatureMap
from jaxabc.inference.proposal import TruncatedPrior
from jaxabc.inference.state import RoundsState
from jaxabc.inference.trained import Trained
from jaxabc.learning.summary import summarise
from jaxabc.model import Model
from jaxabc.model.priors import ROWS, prior_of
from jaxabc.model.space import Space, Unbounded
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.em import fit_mixture
from jaxabc.result.importing import unlike_prior
from jaxabc.result.smoothing import particles_at
from jaxabc.samplers.smc import MAX_MODES
from jaxabc.storage import schema
from jaxabc.summaries.training import NetworkFit
from jaxabc.types import Array

NETWORK_ERROR = 0.1  # what a small budget may add to a KS distance from the prior


def may_have_prior(trained: Trained, model: Model) -> bool:
    """Whether an estimator whose file holds no record of its prior may have had this model's.

    The posteriors of its training data must average to that prior.
    """
    cloud, layout, dtype = trained.novelty.cloud, trained.layout, jnp.result_type(float)
    assert cloud is not None
    summaries = cloud.summaries.astype(dtype)
    u = posterior.draws(np.random.default_rng(0), trained.posterior.density, summaries, 1)[:, 0]
    particles = particles_at(layout, model, Unbounded(layout, dtype).to_z(u))
    valid = max(1 - trained.num_invalid / trained.num_simulations - NETWORK_ERROR, 0.01)
    return not unlike_prior(prior_of(model), particles, round(len(u) / valid))


def resumed(
    state: RoundsState, problem: Problem, selector: Selector, space: Space
) -> tuple[RoundsState, Callable[[Array], jax.Array]]:
    """A stored state of `infer` as today's rounds need it, and the reader of its further rows."""
    if state.feature_map:
        state = replace(state, feature_map=_with_order(problem, state.feature_map))
    if state.result and len(state.proposals) < len(state.generations):
        # Formats 1 and 2 did not hold the proposal that follows a finished run's last round.
        rng, weights = np.random.default_rng(0), state.result.weights
        u = space.to_u(rng, space.prior.points(state.result.particles, rng))
        last = TruncatedPrior.fit(
            rng, space, u, weights, fit_mixture(rng, u, weights, MAX_MODES, ROWS)
        )
        state = replace(state, proposals=(*state.proposals, last))
    return state, _reader(problem, selector, state.reduction)


def _with_order(problem: Problem, feature_map: FeatureMap) -> FeatureMap:
    """Format 2 read the arrays one after another, with their gaps filled."""
    if feature_map.order is None and any(s.axes for s in feature_map.architecture.structures):
        order = problem.filled(np.arange(problem.num_summaries, dtype="i"))
        return feature_map._replace(order=order)
    return feature_map


def _reader(
    problem: Problem, selector: Selector, reduction: Sequence[Any] | None
) -> Callable[[Array], jax.Array]:
    """The function that turns simulations into rows of the store.

    An older checkpoint of `infer` may have kept only the fixed features of its simulations, or only
    its network's outputs. Further simulations must then be reduced in the same way.
    """
    if reduction is None:
        return jax.device_put
    kind, packed = reduction
    if kind == "features":
        feature_map = _with_order(problem, FeatureMap.unpack(packed, selector.code))
        return lambda rows: feature_map(jnp.asarray(rows))[1]
    fit = cast(NetworkFit, cast(Unbound, selector.options).bind(problem.restore))
    like = fit.init(problem.num_summaries, problem.layout.width)
    params = jax.tree.unflatten(jax.tree.structure(like), packed)
    return lambda rows: jnp.asarray(fit.outputs(params, np.asarray(rows)))


def summarised_stage(stored: schema.TrainRun, trained: Trained | None) -> schema.TrainRun:
    """An older checkpoint of `train` that kept only fixed features goes on from their summaries."""
    if not stored.get("features"):
        return stored
    assert trained is not None
    summary, store = trained.posterior.summary, stored["store"]
    summaries = in_blocks(lambda x: summarise(summary, x[:, :0], x), 1024, store["data"])
    return {**stored, "store": {**store, "data": summaries}, "reduced": True}
