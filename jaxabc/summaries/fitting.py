"""`learn`: a summary from simulations, over the prior or about one parameter set."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.differentiable.derivatives import PILOT, Point, by_column
from jaxabc.differentiable.simulation import Source, all_valid, draw, in_turns, keys_of
from jaxabc.distances import Simulations
from jaxabc.engine.problem import Problem, fresh_problem
from jaxabc.learning import features
from jaxabc.learning.networks.recurrence import Recurrent
from jaxabc.learning.networks.sets import DeepSet
from jaxabc.learning.objectives import in_turn
from jaxabc.learning.regression import Projection
from jaxabc.learning.structure import richest_structure
from jaxabc.learning.summary import LearnedSummary
from jaxabc.learning.training import CHECK_ROWS, Curve
from jaxabc.model import Model
from jaxabc.model.callback import original_errors
from jaxabc.model.space import Unbounded
from jaxabc.numerics import whitening
from jaxabc.numerics.keys import Purpose, Seed, as_seed
from jaxabc.numerics.memory import check_fits
from jaxabc.numerics.options import quick_jit, with_usual_promotion
from jaxabc.samplers.tables import simulate
from jaxabc.summaries.learned import LINEAR, Learned
from jaxabc.summaries.methods import Fisher, Linear, Neural, Score
from jaxabc.summaries.training import FitState, NetworkFit
from jaxabc.types import Key

# Keys in a step under `Fisher`. Each is 1 + 2 d data sets, and common random numbers make the
# slopes precise, so a small batch and more steps learn most in a given time.
FISHER_BATCH = 64  # or a third of it, for the costlier networks that run on each of many rows
MANY_ROWS = 100  # with fewer, outputs can have heavy tails, whose variance a small batch misses
KEYS_AN_OUTPUT = 8  # at least, for a batch to give their covariance
FISHER_PACE = 3  # on the learning rate; such precise slopes bear a higher one
FISHER_KEYS = 2000  # about those that the optimiser averages over, for which a step is chosen
MIN_SURPLUS = 2  # simulations for each statistic; with fewer, `Score` keeps under half of it


@with_usual_promotion
def learn(
    key: Key, model: Model, method: Linear | Neural | Score | None = None, *, progress: bool = True
) -> Learned:
    """Learn a summary from simulations. No sampler counts these.

    Args:
        key: A JAX key, or an integer seed.
        model: The method reads the output of its summary or, without one, of its simulator.
        method: `Linear`, `Score` or `Neural`. Default: `Neural()`.
        progress: Whether to show a bar while it simulates from the prior.

    Returns:
        A JAX function of a data set, which includes the model's own summary. Use it as in
        `dataclasses.replace(model, summary=learned)`.

    Example:
        >>> import dataclasses
        >>> learned = jaxabc.summaries.learn(0, model, jaxabc.summaries.Linear())
        >>> summarised = dataclasses.replace(model, summary=learned)
        >>> bool(abs(jaxabc.rejection(0, summarised, 2.0).particles.mean() - 1) < 0.13)
        True

    References:
        Fearnhead and Prangle (2012). Constructing summary statistics for approximate Bayesian
        computation. JRSS B 74.
    """
    method, seed = Neural() if method is None else method, as_seed(key)
    if not isinstance(method, Linear | Neural | Score):
        raise TypeError(f"method must be summaries.Linear(), Neural() or Score(), not {method!r}")
    problem = fresh_problem(model, seed.impl)
    if isinstance(method, Score):
        return Learned.of(problem, LearnedSummary(LINEAR, first=(_score(seed, problem, method),)))
    if isinstance(method, Linear):
        start = method.init(problem.num_summaries, problem.layout.width)
        line = Projection(*method.fit(start, _pilot(key, problem, method, progress)))
        return Learned.of(problem, LearnedSummary(LINEAR, first=(line,)))
    fit = method._fit(problem.restore)
    if method.fresh and problem.cost.has_callback:
        raise ValueError("fresh=True needs a simulator in pure JAX, and this one calls the host")
    if isinstance(method.objective, Fisher):
        params, curve = _maximise_information(seed, problem, method, fit, method.objective)
    else:
        params = problem.on_host(fit.init(problem.num_summaries, problem.layout.width))
        batch = functools.partial(_prior_batch, problem, fit)
        sample = _pilot(key, problem, fit, progress)
        trainer = fit.trainer(batch) if method.fresh else None
        params, curve = fit.fit_with_curve(params, sample, trainer)
    return Learned.of(problem, fit.summary(params), method.statistics, curve)


def _pilot(key: Key, problem: Problem, method: Linear | NetworkFit, progress: bool) -> Simulations:
    table, seed = (
        simulate(key, problem.model, num_simulations=method.num_pilot, progress=progress),
        as_seed(key),
    )
    parameters = problem.targets(method, problem.prior.points(table.particles, seed.generator(1)))
    return Simulations(parameters, table.summaries, table.summaries[0], None, seed.generator())


def _prior_batch(
    problem: Problem,
    fit: NetworkFit,
    key: jax.Array,
    params: FitState,
    size: int,
) -> tuple[jax.Array, jax.Array]:
    prior, space = problem.prior, Unbounded(problem.layout, problem.dtype)

    def one(key: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        first, second = jax.random.split(key)
        z, allowed = draw(prior, first)
        row = problem.simulation.summarise(jax.random.key_data(second), z)
        if fit.in_own_units:
            target = prior.described.to_z(prior.to_theta(z))
        else:
            target = fit.targets(params, jnp.where(prior.layout.continuous, space.at(z), z))
        return row, target, allowed & jnp.isfinite(row).all()

    rows, targets, valid = jax.vmap(one)(jax.random.split(key, size))
    return all_valid((rows, targets), valid)


def _require_finite(*arrays: jax.Array) -> None:
    if not all(jnp.isfinite(x).all() for x in arrays):
        raise ValueError("some simulations at theta, or a step from it, are NaN or infinite")


def _score(seed: Seed, problem: Problem, method: Score) -> Projection:
    """C⁻¹J, and then whatever makes its outputs white."""
    point, count = Point(Source.of(problem.model), method.theta), int(method.num_pilot)
    if count < MIN_SURPLUS * (size := problem.num_summaries):
        raise ValueError(
            f"{count:,} simulations are too few for the covariance of {size:,} statistics; raise "
            f"num_pilot well above {MIN_SURPLUS * size:,}"
        )
    point.check_room(count, size)

    def statistics(key: jax.Array, x: jax.Array) -> jax.Array:
        return problem.summary_of(point.data(key, x))

    @quick_jit
    def moments(stream: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        rows = in_turns(lambda key: statistics(key, point.x), keys_of(stream, count))
        slopes = point.slopes(statistics, by_column(rows), stream, count, None)[0]
        offsets = rows - rows[0]
        mean = offsets.mean(axis=0)
        covariance = jnp.matmul((offsets - mean).T, offsets - mean, precision="highest") / count
        return rows[0] + mean, covariance, slopes.mean(axis=0)

    stream = seed.stream(Purpose.TABLE)[0]
    with original_errors():
        found = jax.block_until_ready(moments(stream))
    _require_finite(*found)
    mean, covariance, slopes = (np.asarray(x, float) for x in found)
    # Directions that vary by no more than rounding are dropped.
    least = 100 * float(np.finfo(problem.dtype).eps) ** 1.5
    whitener = whitening.symmetric(covariance, least * len(covariance), instead=np.inf)
    white = slopes @ whitener
    last = whitening.symmetric(white @ white.T, least * len(white), instead=np.inf)
    return Projection(mean, whitener @ white.T @ last)


def _maximise_information(
    seed: Seed, problem: Problem, method: Neural, fit: NetworkFit, objective: Fisher
) -> tuple[FitState, Curve]:
    point = Point(Source.of(problem.model), objective.theta)
    size, stream = len(point.names), seed.stream(Purpose.TABLE)[0]
    params = problem.on_host(fit.init(problem.num_summaries, size))
    structures = [richest_structure(x.shape) for x in jax.tree.leaves(problem.compared.shapes)]

    def row(key: jax.Array, x: jax.Array) -> jax.Array:
        return problem.summary_of(point.data(key, x))

    def described(key: jax.Array, x: jax.Array) -> jax.Array:
        """The fixed features stand in for the network, to show how far a step must go."""
        return features.read(structures, problem.filled(row(key, x))[None])[0]

    @quick_jit
    def chosen_steps(keys: jax.Array) -> jax.Array:
        whiten = by_column(jax.vmap(described, (0, None))(keys, point.x))
        return point.steps(described, whiten, keys, FISHER_KEYS)

    def rows(sides: jax.Array, key: jax.Array) -> jax.Array:
        return jax.vmap(row, (None, 0))(key, jnp.vstack([point.x, *sides]))

    def batch(key: jax.Array, params: FitState, count: int) -> tuple[jax.Array, jax.Array]:
        found = jax.vmap(functools.partial(rows, sides))(jax.random.split(key, count))
        return all_valid(found, jnp.isfinite(found).all(axis=(1, 2))), jnp.tile(gaps, (count, 1))

    count = min(int(method.num_pilot), CHECK_ROWS // 2) if method.fresh else int(method.num_pilot)
    row_bytes = (1 + 2 * size) * problem.num_summaries * problem.dtype.itemsize
    check_fits(
        f"keeping {count:,} simulations and their neighbours", count, row_bytes, jax.local_devices()
    )
    with original_errors():
        sides, gaps = point.sides(chosen_steps(keys_of(stream, PILOT, 1)))
        of_key = functools.partial(rows, sides)
        simulated = quick_jit(lambda: in_turns(of_key, keys_of(stream, count)))()
        _require_finite(simulated)
    table, longest = np.asarray(simulated), max(math.prod(x.shape[:1]) for x in structures)
    by_row = isinstance(method.network, DeepSet | Recurrent) and longest >= MANY_ROWS
    params, curve = fit.train(
        seed.generator(),
        fit.scaled_to(params, table[:, 0]),
        (table, np.tile(np.asarray(gaps), (count, 1))),
        fit.trainer(batch) if method.fresh else None,
        max(FISHER_BATCH // (1 + 2 * by_row), KEYS_AN_OUTPUT * len(params["unit"])),
        FISHER_PACE,
    )
    outputs = fit.checked_outputs(params, table[:, 0])
    return {**params, "unit": np.asarray(in_turn(jnp.asarray(outputs)))}, curve
