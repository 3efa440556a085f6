"""PMC as two pure functions, for a loop of your own. Both work under `jit`, `scan` and `vmap`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc import algorithm
from jaxabc.docstrings import with_shared_arguments
from jaxabc.engine.accepting import Engine, Form
from jaxabc.engine.cost import auto_batch_size
from jaxabc.engine.problem import Problem, fresh_problem
from jaxabc.engine.proposal import Population, Proposal, TracedKernel, num_parents
from jaxabc.engine.simulation import Simulation
from jaxabc.engine.ties import FAR, Ties, is_discrete
from jaxabc.errors import as_count, as_tolerance
from jaxabc.kernels import Kernel
from jaxabc.kernels.fitting import check_kernel, traced
from jaxabc.model import Model
from jaxabc.model.audit import audit
from jaxabc.model.priors import Prior, StagedPrior, prior_of
from jaxabc.numerics.keys import Purpose, Seed, as_seed, as_words
from jaxabc.numerics.platforms import default_device
from jaxabc.numerics.rounding import rounding_of
from jaxabc.runtime.sizing import SMALL_BATCH
from jaxabc.samplers.pmc.plan import coordinates_for
from jaxabc.types import Data, Key


class State(NamedTuple):
    """Enough to take the next step.

    Attributes:
        particles: The prior's structure, with a leading axis.
        weights: One for each particle. They sum to 1.
        distances: Each particle's distance to the observed summary.
        summaries: Each particle's simulated summary.
        epsilon: The tolerance that they met.
        generation: How many generations are complete.
        key: The run's key.
        observed_summary: The observed summary, flattened.
        coordinates: The particles as the kernel sees them.
    """

    particles: jax.Array | dict[str, jax.Array]
    weights: jax.Array
    distances: jax.Array
    summaries: jax.Array
    epsilon: jax.Array
    generation: jax.Array
    key: jax.Array
    observed_summary: jax.Array
    coordinates: jax.Array


class Info(NamedTuple):
    """What a step did.

    Attributes:
        complete: False if the budget ran out, or valid proposals were too rare.
        num_simulations: Those that this step ran.
        num_accepted: The particles that it found.
        num_invalid: The simulations that gave NaN or infinity.
        ess: The effective sample size of the state.
    """

    complete: jax.Array
    num_simulations: jax.Array
    num_accepted: jax.Array
    num_invalid: jax.Array
    ess: jax.Array


@with_shared_arguments()
def init(
    key: Key,
    model: Model,
    observed: Data,
    *,
    num_particles: int = 1000,
    epsilon: float | jax.Array = jnp.inf,
    max_simulations: int = 10**7,
    batch_size: int | None = None,
) -> tuple[State, Info]:
    """The first generation of PMC, as a pure function: prior draws within `epsilon`.

    With `step`, it lets you write the loop yourself, under `jit`, `scan` or `vmap`. For the same
    key and tolerances they give the particles of `pmc`. They run on one device, and need a plain
    function as the distance.

    Args:
        observed: The observed data, like one output of the simulator, without gaps.
        num_particles: The size of each generation.
        epsilon: The tolerance. Default: accept every simulation.
        max_simulations: The budget of this generation.

    Returns:
        A `State` and an `Info`. If `info.complete` is false, the state's weights are NaN.

    Example:
        >>> state, info = jaxabc.init(0, model, 2.0, num_particles=500, epsilon=2.0)
        >>> state.particles.shape, bool(info.complete)
        ((500,), True)

    References:
        Beaumont, Cornuet, Marin and Robert (2009). Adaptive approximate Bayesian computation.
        Biometrika 96.
    """
    seed = as_seed(key)
    problem = fresh_problem(model, seed.impl)
    audit(model, problem.prior, uses_density=True)
    size = as_count("num_particles", num_particles, 2)
    z, unknown = jnp.zeros((size, problem.layout.width)), jnp.full(size, jnp.nan, problem.dtype)
    state = State(
        particles=jax.vmap(problem.prior.to_theta)(z),
        weights=unknown,
        distances=unknown,
        summaries=jnp.zeros((size, problem.num_summaries)),
        epsilon=jnp.full((), jnp.inf, problem.dtype),
        generation=jnp.int32(0),
        key=jax.random.wrap_key_data(jnp.asarray(seed.words), impl=seed.impl),
        observed_summary=jnp.asarray(problem.observe(observed)),
        coordinates=z,
    )
    return _run(problem, None, state, epsilon, max_simulations, batch_size)


@with_shared_arguments()
def step(
    model: Model,
    state: State,
    epsilon: float | jax.Array,
    *,
    kernel: Kernel | None = None,
    max_parents: int | None = None,
    max_simulations: int = 10**7,
    batch_size: int | None = None,
) -> tuple[State, Info]:
    """The next generation of PMC, as a pure function.

    Args:
        state: From `init`, or from the step before.
        epsilon: This generation's tolerance.
        kernel: One of `jaxabc.kernels`. Default: `Componentwise()`.
        max_parents: As in `pmc`.
        max_simulations: The budget of this generation.

    Returns:
        A `State` and an `Info`. If `info.complete` is false, the state comes back unchanged.

    Example:
        >>> state, info = jaxabc.init(0, model, 2.0, num_particles=500, epsilon=2.0)
        >>> state, info = jaxabc.step(model, state, jnp.median(state.distances))
        >>> int(state.generation)
        2

    References:
        Beaumont, Cornuet, Marin and Robert (2009). Adaptive approximate Bayesian computation.
        Biometrika 96.
    """
    if not isinstance(state, State):
        raise TypeError("state must be the first of the two values that init and step return")
    problem = fresh_problem(model, str(jax.random.key_impl(state.key)), coordinates_for(kernel))

    def recast(state: State, old: Prior, new: Prior) -> State:
        if old is new:
            return state
        return state._replace(
            coordinates=jax.vmap(lambda z: new.convert(z, old))(state.coordinates)
        )

    usual, own = prior_of(model), problem.prior
    state = recast(state, usual, own)
    most = None if max_parents is None else as_count("max_parents", max_parents, 2)
    state, info = _run(
        problem, check_kernel(kernel), state, epsilon, max_simulations, batch_size, most
    )
    return recast(state, own, usual), info


def _run(
    problem: Problem,
    kernel: Kernel | None,
    state: State,
    epsilon: float | jax.Array,
    max_simulations: int,
    batch_size: int | None,
    max_parents: int | None = None,
) -> tuple[State, Info]:
    if problem.fitted is not None:
        raise TypeError("init and step need a plain distance function; pmc fits the others")
    if not isinstance(epsilon, jax.core.Tracer):
        epsilon = as_tolerance("epsilon", epsilon)
    budget = as_count("max_simulations", max_simulations)
    if budget >= 2**31:
        raise ValueError("max_simulations must be below 2**31 in one step; pmc has no such limit")
    size, device, layout = len(state.weights), (default_device(),), problem.layout
    if batch_size is None:
        batch_size = auto_batch_size(problem.cost, problem.dtype.itemsize, device, size)
        batch_size = min(batch_size, max(4 * size, SMALL_BATCH))  # one size serves the whole step
    batch = min(as_count("batch_size", batch_size), budget)
    engine = Engine(Form.of(problem), device, batch, capacity=size, block=size)
    own = None if kernel is None else traced(kernel, layout, num_parents(size, max_parents))
    plan = _Plan(engine, own, is_discrete(problem, ()), problem.is_raw)
    bounds = problem.on_host(np.stack([layout.low, layout.high]))
    given = state, jnp.asarray(epsilon, problem.dtype), np.int32(budget - budget % batch)
    program = engine.program(_generation, plan, nested=True)
    return program(problem.staged_prior, problem.simulation, bounds, *given)


class _Plan(NamedTuple):
    engine: Engine
    kernel: TracedKernel | None
    counts: bool  # the data are whole numbers by their type
    is_raw: bool


def _limit(
    plan: _Plan, simulation: Simulation, observed: jax.Array, epsilon: jax.Array
) -> jax.Array:
    """The data are not at hand, so only their type or a tolerance of zero shows them discrete."""
    summed = rounding_of(observed, summed=not plan.is_raw)
    rounding = jnp.where(plan.counts | (epsilon == 0), summed, rounding_of(observed, summed=False))
    near, far = simulation.distances((), observed + np.array([[1], [FAR]]) * rounding, observed)
    return jnp.asarray(Ties.measured(near, far, discrete=plan.counts).limit(epsilon))


def _generation(
    plan: _Plan,
    prior: StagedPrior,
    simulation: Simulation,
    bounds: jax.Array,
    state: State,
    epsilon: jax.Array,
    budget: jax.Array,
) -> tuple[State, Info]:
    """`algorithm.step`, with orders to run a whole generation at once."""
    size, moves, z = plan.engine.capacity, None, state.coordinates
    if plan.kernel is not None:
        log_prior, zeros = jax.vmap(prior.log_density)(z), jnp.zeros(size, jnp.int32)
        parents = Population(z, state.weights, log_prior, state.distances <= epsilon, zeros)
        rule = jax.tree_util.Partial(algorithm.log_weights)
        blank = Proposal.of_prior(plan.kernel, parents, bounds)
        moves = algorithm.Moves(plan.kernel, parents, bounds, rule, blank, (z, log_prior, zeros))
        budget *= jnp.isfinite(state.weights).all()
    seed = Seed(jax.random.key_data(state.key), simulation.impl)
    stream, observed = seed.stream(Purpose.GENERATION, state.generation), state.observed_summary
    limit = _limit(plan, simulation, observed, epsilon)
    stage = algorithm.Stage(stream, epsilon, limit, observed, (), prior, simulation)
    zero = np.zeros((), np.int32)
    orders = algorithm.Orders(
        np.array(True), jnp.asarray(as_words(0)), zero, zero + size, budget, zero
    )
    found, _, log_weights = algorithm.step(plan.engine, stage, moves, orders)
    draws = found.draws.take(slice(size))
    new = state._replace(
        particles=jax.vmap(simulation.to_theta)(draws.z),
        weights=jax.nn.softmax(jnp.zeros(size) if log_weights is None else log_weights),
        distances=jnp.minimum(draws.distances, epsilon),
        summaries=draws.summaries,
        epsilon=epsilon,
        generation=state.generation + 1,
        coordinates=draws.z,
    )
    complete = found.accepted >= size
    state = jax.lax.cond(complete, lambda: new, lambda: state)
    counts = found.simulations, jnp.minimum(found.accepted, size), found.invalid
    return state, Info(complete, *counts, 1 / jnp.square(state.weights).sum())
