"""PMC as two pure functions, for a loop of your own. Both work under `jit`, `scan` and `vmap`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxabc.engine import alias
from jaxabc.engine import proposal as proposals
from jaxabc.engine.core import Engine, Stage
from jaxabc.engine.cost import auto_batch_size
from jaxabc.engine.problem import Problem, problem_of
from jaxabc.errors import as_count, as_tolerance
from jaxabc.kernels import Kernel, check_kernel
from jaxabc.keys import Purpose, Seed, as_seed
from jaxabc.model import Model
from jaxabc.samplers.importance import kernel_identity
from jaxabc.samplers.pmc import log_weights


class State(NamedTuple):
    """Enough to take the next step."""

    particles: Any
    weights: jax.Array
    distances: jax.Array
    summaries: jax.Array
    epsilon: jax.Array
    generation: jax.Array  # how many are complete
    key: jax.Array
    observed_summary: jax.Array
    coordinates: jax.Array  # the particles as the kernel sees them


class Info(NamedTuple):
    """What a step did."""

    complete: jax.Array  # False if the budget ran out, or valid proposals were too rare
    num_simulations: jax.Array
    num_accepted: jax.Array
    num_invalid: jax.Array
    ess: jax.Array


def init(
    key: Any,
    model: Model,
    observed: Any,
    *,
    num_particles: int = 1000,
    epsilon: Any = jnp.inf,
    max_simulations: int = 10**7,
    batch_size: int | None = None,
) -> tuple[State, Info]:
    """The first generation: prior draws within `epsilon`.

    If `info.complete` is false, the state's weights are NaN. For the same key and tolerances,
    `init` and `step` give the particles of `pmc`.
    """
    seed = as_seed(key)
    problem = problem_of(model, seed.impl)
    size = as_count("num_particles", num_particles, 2)
    z, unknown = jnp.zeros((size, problem.layout.width)), jnp.full(size, jnp.nan, problem.dtype)
    state = State(
        particles=problem.layout.to_theta(z),
        weights=unknown,
        distances=unknown,
        summaries=jnp.zeros((size, problem.num_summaries)),
        epsilon=jnp.full((), jnp.inf, problem.dtype),
        generation=jnp.int32(0),
        key=jax.random.wrap_key_data(seed.words, impl=seed.impl),
        observed_summary=problem.observe(observed),
        coordinates=z,
    )
    return _run(problem, None, state, epsilon, max_simulations, batch_size)


def step(
    model: Model,
    state: State,
    epsilon: Any,
    *,
    kernel: Kernel | None = None,
    max_simulations: int = 10**7,
    batch_size: int | None = None,
) -> tuple[State, Info]:
    """The next generation. If `info.complete` is false, the state comes back unchanged."""
    if not isinstance(state, State):
        raise TypeError("state must be the first of the two values that init and step return")
    problem = problem_of(model, str(jax.random.key_impl(state.key)))
    return _run(problem, check_kernel(kernel), state, epsilon, max_simulations, batch_size)


def _run(
    problem: Problem,
    kernel: Kernel | None,
    state: State,
    epsilon: Any,
    max_simulations: int,
    batch_size: int | None,
) -> tuple[State, Info]:
    if problem.fitted is not None:
        raise TypeError("init and step need a plain distance function; pmc fits the others")
    if not isinstance(epsilon, jax.core.Tracer):
        epsilon = as_tolerance("epsilon", epsilon)
    budget = as_count("max_simulations", max_simulations)
    if budget >= 2**31:
        raise ValueError("max_simulations must be below 2**31 in one step; pmc has no such limit")
    size, device = len(state.weights), tuple(jax.local_devices()[:1])
    if batch_size is None:
        batch_size = auto_batch_size(problem.cost, problem.dtype.itemsize, device, size)
    engine = Engine(problem, size, min(as_count("batch_size", batch_size), budget), device)
    program = engine.program(
        (engine, kernel_identity(kernel)), lambda *args: _generation(engine, kernel, *args)
    )
    return program(state, jnp.asarray(epsilon, problem.dtype), budget // engine.batch_size)


def _generation(
    engine: Engine, kernel: Kernel | None, state: State, epsilon: jax.Array, num_batches: jax.Array
) -> tuple[State, Info]:
    problem, size, proposal = engine.problem, engine.capacity, None
    if kernel is not None:
        within = state.distances <= epsilon
        parents = state.coordinates, state.weights, within
        proposal = proposals.fit(problem.layout, kernel, *parents, alias.build(state.weights))
    seed = Seed(jax.random.key_data(state.key), problem.impl)
    stream = seed.stream(Purpose.GENERATION, state.generation)
    stage = Stage(stream, epsilon, state.observed_summary, (), proposal)
    usable = jnp.isfinite(state.weights).all() | (kernel is None)
    tally, draws, _ = engine.advance(stage, engine.empty(jnp), size, num_batches * usable)
    draws, weights = draws.take(slice(size)), jnp.full(size, 1 / size, problem.dtype)
    if proposal is not None:
        weights = jax.nn.softmax(log_weights(problem.prior, proposal, state.coordinates, draws))
    new = state._replace(
        particles=problem.layout.to_theta(draws.z),
        weights=weights,
        distances=draws.distances,
        summaries=draws.summaries,
        epsilon=epsilon,
        generation=state.generation + 1,
        coordinates=draws.z,
    )
    complete = tally.accepted >= size
    state = jax.lax.cond(complete, lambda: new, lambda: state)
    simulations, _, invalid = tally.counters[:, 1].astype(jnp.int32)
    ess = 1 / jnp.square(state.weights).sum()
    return state, Info(complete, simulations, jnp.minimum(tally.accepted, size), invalid, ess)
