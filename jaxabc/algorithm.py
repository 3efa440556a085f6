"""A generation of population Monte Carlo (Beaumont, Cornuet, Marin and Robert 2009).

1. Take τ² as twice the weighted variance of the last generation.
2. Pick a particle θ* of that generation by its weight, and propose θ ~ K(· | θ*) = N(θ*, τ²).
3. Simulate at θ, and accept it if the distance to the data is at most ε. Repeat until there are N.
4. Weigh each by w ∝ π(θ) / Σ_j w_j K(θ | θ_j).

The first generation proposes from the prior π, and so does rejection sampling. `step` is one pure
function, which `pmc`, `prc`, `rejection`, `simulate` and `jaxabc.step` all compile.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.engine import devices as parallel
from jaxabc.engine.accepting import Engine, Found, until_enough
from jaxabc.engine.kernel import Parents, Walk
from jaxabc.engine.proposal import Population, Proposal, TracedKernel, from_prior, words_needed
from jaxabc.engine.simulation import Simulation, simulated
from jaxabc.engine.support import Proposed, draw_valid
from jaxabc.engine.walks import DiagonalWalk, standardise
from jaxabc.model.priors import StagedPrior
from jaxabc.numerics.keys import Numbers, counted, hash_words, to_uniform
from jaxabc.numerics.platforms import tuning
from jaxabc.types import Array, Scale, Tree

Points: TypeAlias = tuple[jax.Array, jax.Array, jax.Array]  # z, log priors and parents
WeightRule: TypeAlias = Callable[[Proposal, Points], jax.Array]  # it must be a pytree


@dataclass(frozen=True)
class Componentwise:
    """Independent normal steps, with twice the weighted variance of the parents.

    Attributes:
        scale: Fixes the steps' SD instead, in the parameters' own units: a number, or a dict by
            parameter.

    Example:
        >>> kernel = jaxabc.kernels.Componentwise()
        >>> jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5], kernel=kernel).ess > 200
        True

    References:
        Beaumont, Cornuet, Marin and Robert (2009). Adaptive approximate Bayesian computation.
        Biometrika 96.
    """

    scale: Scale | None = None

    def __post_init__(self) -> None:
        for leaf in jax.tree.leaves(self.scale):
            value = np.asarray(leaf)
            if value.dtype.kind not in "fiu" or not np.all(np.isfinite(value) & (value > 0)):
                raise ValueError(f"scale must be positive and finite, not {self.scale!r}")
        # Plain numbers print in full, and a kernel is known by its repr.
        plain = jax.tree.map(lambda x: np.asarray(x).tolist(), self.scale)
        object.__setattr__(self, "scale", plain)

    def fit(self, parents: Parents) -> Walk:
        mean, sd, _, _ = standardise(parents)
        tau = 2**0.5 * sd if self.scale is None else parents.per_column("scale", self.scale)
        return DiagonalWalk(parents.points, mean, jnp.asarray(tau))


class Stage(NamedTuple):
    """What is simulated, and what it must come close to. All of it is data, the model included."""

    stream: Array  # from `Seed.stream`
    epsilon: Array
    limit: Array  # up to here a distance ties with ε
    observed: Array
    metric: Tree  # the parameters of a fitted distance
    prior: StagedPrior
    simulation: Simulation


class Moves(NamedTuple):
    """What PMC has beyond rejection."""

    kernel: TracedKernel
    parents: Population  # the last generation
    bounds: Array  # (2, d), of the prior
    rule: WeightRule
    proposal: Proposal  # as the last call of this generation returned it, or one from the prior
    earlier: Points  # what the calls before this one accepted, padded to N rows


class Orders(NamedTuple):
    """The part of a generation that one call does, so that the host can pause between batches."""

    fit: Array  # whether to fit the kernel, which the first call does
    start: Array  # the simulations so far, as a high and a low word
    held: Array  # how many of those were accepted
    wanted: Array  # the further acceptances at which to stop
    most: Array  # the most simulations to run
    weigh: Array  # the row from which to weigh a block if enough are accepted; -1 for none


class Outcome(NamedTuple):
    found: Found
    proposal: Proposal | None
    log_weights: jax.Array | None  # of one block


def step(engine: Engine, stage: Stage, moves: Moves | None, orders: Orders) -> Outcome:
    """Run a generation, or as much of it as the orders allow."""
    proposal = None
    if moves is not None:  # step 1
        fit = functools.partial(Proposal.fit, moves.kernel, moves.parents, moves.bounds)
        proposal = jax.lax.cond(orders.fit, fit, lambda: moves.proposal)

    def batch(
        numbers: Numbers,
    ) -> tuple[Proposed, jax.Array, jax.Array, jax.Array]:  # steps 2 and 3
        proposed = propose(stage.stream, stage.prior, proposal, numbers, stage.simulation.impl)
        summaries, distances = _simulate(engine, stage, proposal, proposed, numbers)
        return proposed, summaries, distances, jnp.isfinite(distances) & (distances <= stage.limit)

    found = until_enough(engine, batch, orders.start, orders.wanted, orders.most)
    if moves is None or proposal is None:
        return Outcome(found, None, None)

    def weigh() -> jax.Array:  # step 4
        rule, block = functools.partial(moves.rule, proposal), _block(engine, moves, found, orders)
        return parallel.split_rows(len(engine.devices), rule, block)

    is_due = (found.accepted >= orders.wanted) & (orders.weigh >= 0)
    return Outcome(found, proposal, jax.lax.cond(is_due, weigh, lambda: jnp.zeros(engine.block)))


@functools.partial(jax.jit, static_argnums=4)  # so that all simulators share its trace
def propose(
    stream: Array, prior: StagedPrior, proposal: Proposal | None, numbers: Numbers, impl: str
) -> Proposed:
    """A point in the prior's support for each of these consecutive simulations.

    One that falls outside is drawn again, parent and all. That scales the proposal's density by a
    constant, so the weights need no correction.
    """
    start = numbers[0][0], numbers[1][0]

    def attempt(lanes: jax.Array, count: jax.Array) -> Proposed:
        key, own = (stream[0, 0] + count, stream[0, 1]), counted(start, lanes.astype("uint32"))
        bits = hash_words(key, own, words_needed(prior.columns, impl, proposal))
        z, parent = _draw(prior, impl, proposal, bits)
        return Proposed(z, jax.vmap(prior.log_density)(z), parent, count + 1)

    return draw_valid(attempt, len(numbers[1]))


def _draw(
    prior: StagedPrior, impl: str, proposal: Proposal | None, bits: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A point and its parent for each column of random words."""

    def by_prior() -> tuple[jax.Array, jax.Array]:
        return from_prior(prior, impl, bits), jnp.full(bits.shape[1], -1, "int32")

    if proposal is None:
        return by_prior()

    def by_kernel() -> tuple[jax.Array, jax.Array]:
        parent = proposal.table.pick(bits[0], bits[1])
        return proposal.move(parent, to_uniform(bits[2 : 2 + proposal.num_uniforms].T)), parent

    if not proposal.kernel.prior_share and tuning().is_cpu:
        return jax.lax.cond(proposal.is_prior, by_prior, by_kernel)
    # The last word chooses between the prior and the kernel, which can therefore share the others.
    takes_prior = proposal.is_prior | (to_uniform(bits[-1]) < proposal.kernel.prior_share)
    z, parent = by_kernel()
    return jnp.where(takes_prior[:, None], by_prior()[0], z), jnp.where(takes_prior, -1, parent)


@jax.jit
def log_weights(proposal: Proposal, points: Points) -> jax.Array:
    """w_i ∝ π(θ_i) / Σ_j w_j K(θ_i | θ_j), where a defensive kernel mixes in the prior."""
    z, log_prior, _ = points
    log_proposal = proposal.log_mixture(z)
    if share := proposal.kernel.prior_share:
        log_proposal = jnp.logaddexp(np.log1p(-share) + log_proposal, np.log(share) + log_prior)
    return log_prior - log_proposal


def _simulate(
    engine: Engine, stage: Stage, proposal: Proposal | None, proposed: Proposed, numbers: Numbers
) -> tuple[jax.Array, jax.Array]:
    """Summaries and distances. Some simulators never return from a point outside the support."""
    form, z, outside = engine.form, proposed.z, jnp.isneginf(proposed.log_prior)
    if form.has_loops and proposal is not None:  # under `vmap`, the branch below skips nothing
        z = jnp.where(outside[:, None], proposal.parents[0], z)

    def run() -> jax.Array:
        return simulated(stage.simulation, stage.stream, numbers, z)

    def skip() -> jax.Array:
        return jnp.zeros((len(z), form.num_summaries))

    # The branch also keeps a CPU's compiler from redoing the simulator in each use of its output.
    branches = form.has_loops or form.has_callback or tuning().is_cpu
    summaries = jax.lax.cond(outside.any(), skip, run) if branches else run()
    return summaries, stage.simulation.distances_of(stage.metric, summaries, stage.observed)


def _block(engine: Engine, moves: Moves, found: Found, orders: Orders) -> Points:
    """The particles to weigh. The last one fills any spare rows."""
    rows = jnp.minimum(orders.weigh + jnp.arange(engine.block), orders.held + orders.wanted - 1)
    new = found.draws.z, found.draws.log_prior, found.draws.parent
    return jax.tree.map(
        lambda old, new: jnp.where(rows < orders.held, old[rows].T, new[rows - orders.held].T).T,
        moves.earlier,
        new,
    )
