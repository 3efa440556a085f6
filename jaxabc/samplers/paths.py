"""The hidden paths of a `Markov` model, its forecasts, and its one-step predictions."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxabc.compiling.freshness import afresh
from jaxabc.compiling.programs import shared
from jaxabc.docstrings import with_shared_arguments
from jaxabc.engine.problem import Problem, fresh_problem
from jaxabc.engine.rewriting import faster
from jaxabc.errors import SamplingError, as_count, warn
from jaxabc.model import Model
from jaxabc.model.layout import take
from jaxabc.model.markov import OBSERVE, STEP, Keys, Markov, State
from jaxabc.model.noise import check_whole_draws
from jaxabc.model.observed import heed, padded
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.keys import Seed, as_seed, key_of, key_shape, random_words
from jaxabc.numerics.memory import check_fits
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.numerics.platforms import default_device
from jaxabc.numerics.weights import effective_size, resample
from jaxabc.result import Result
from jaxabc.result.export import as_quantities
from jaxabc.result.loading import check_same_parameters
from jaxabc.result.records import PATHS
from jaxabc.samplers import filters
from jaxabc.samplers.filters import MAX_STATES, NOISE, PAIRS, Noise, is_lost
from jaxabc.types import Array, Data, Key, Particles, Theta

R = TypeVar("R")
LEAST_STATES = 256  # one path is biased by about one over this, where the data tell much
RETRIES = 4  # of a filter that loses its particles
MOST_LOST = 0.02  # of the posterior's weight may be left without a path, unremarked
# A one-step prediction takes so many draws for each entry of the data, within these bounds. Data
# from the model then lie beyond all of them, anywhere, less than once in 100.
DRAWS_AN_ENTRY, DRAWS = 300, (2**16, 2**19)


class _Path(NamedTuple):
    score: Array  # the filter's log likelihood and hardest row
    state: State
    data: Data


class Filtering(NamedTuple):
    """A `Markov` model, its data, and draws from a posterior."""

    problem: Problem
    markov: Markov
    rows: Sequence[np.ndarray]  # the data's arrays, with NaN for gaps
    result: Result
    rng: np.random.Generator

    @staticmethod
    def of(seed: Seed, model: Model, observed: Data, result: Result) -> "Filtering":
        problem = fresh_problem(dataclasses.replace(model, summary=None, distance=None), seed.impl)
        if not isinstance(markov := model.simulator, Markov) or model.noise:
            raise TypeError(
                "this needs a model whose simulator is a jaxabc.Markov, with its noise in observe; "
                "for a simulator of another form, use result.replay"
            )
        if not isinstance(result, Result):
            raise TypeError(f"result must be a jaxabc.Result, not {type(result).__name__}")
        check_same_parameters(result._layout, model, "the result")
        data, doubts = problem.read(padded(observed, problem.data_shape, markov.length)[0])
        heed(doubts)
        if not filters.can_filter(problem.model, seed.impl, data):
            raise ValueError(
                "observe gives real values with no distribution, which no state can match; have it "
                "return their distribution, as in Normal(value, 0.1)"
            )
        shapes = jax.tree.leaves(problem.data_shape)
        rows = [
            np.asarray(x, problem.dtype).reshape(s.shape)
            for x, s in zip(jax.tree.leaves(data), shapes)
        ]
        check_whole_draws(markov._laws(problem.prior.theta_shape), rows)
        return Filtering(problem, markov, rows, result, seed.generator())

    def on_draws(
        self, function: Callable[[jax.Array, Theta], R], size: int, numbers: int
    ) -> Callable[[np.ndarray], R]:
        """`function(key, theta)` for those draws, where it runs a filter of that size."""
        prior, particles = self.problem.prior, self.problem.prior.completed(self.result.particles)
        program = shared(
            jax.vmap(lambda words, theta: function(key_of(words), prior.ordered(theta))), faster
        )
        lanes = filters.lanes_for(numbers, (default_device(),), size, len(self.result.weights))

        def run(index: np.ndarray) -> R:
            def block(words: np.ndarray, rows: np.ndarray) -> jax.Array:
                return cast(jax.Array, program(words, self.problem.on_host(take(particles, rows))))

            return cast(
                R, in_blocks(block, lanes, random_words(self.rng, len(index)), index, threads=True)
            )

        return run


@with_shared_arguments()
@with_usual_promotion
def trajectories(
    key: Key,
    model: Model,
    observed: Data,
    result: Result,
    *,
    length: int | None = None,
    future: Markov | None = None,
) -> Result:
    """For each draw of a posterior, a hidden path of a `Markov` model given the data.

    Each path comes from a particle filter of its own, so none shares its ancestors with another.

    Args:
        observed: The data. They may end before the model does, and NaN marks a gap.
        result: Any posterior of the model's parameters.
        length: The steps of each path. Those beyond the data are a forecast. Default: the model's.
        future: Another `Markov`, whose `step` and `observe` take over after the last observation.

    Returns:
        A `Result` of `"state"` and `"data"`, each shaped as the model gives it, with an axis for
        the draws and then one for time. `"data"` is drawn afresh given the state, also for the
        rows that were observed.

    Raises:
        SamplingError: If no filter can follow the data.

    Example:
        >>> walk = jaxabc.Markov(
        ...     init=lambda key, theta: 0.0,
        ...     step=lambda key, x, theta, t: x + theta + jax.random.normal(key),
        ...     observe=lambda x, theta, t: dist.Normal(x, 0.5),
        ...     length=3,
        ... )
        >>> drift, data = jaxabc.Model(dist.Normal(0, 1), walk), [1.0, 2.0, 3.0]
        >>> paths = jaxabc.trajectories(0, drift, data, jaxabc.pmc(0, drift, data), length=5)
        >>> round(paths.summary()["state[2]"]["mean"]), paths.particles["data"].shape[1:]
        (3, (5,))
    """
    given = Filtering.of(as_seed(key), model, observed, result)
    markov, later = given.markov, given.markov if future is None else future
    if not isinstance(later, Markov):
        raise TypeError(f"future must be a jaxabc.Markov, not {type(later).__name__}")
    has_data = np.any([~np.isnan(x).reshape(len(x), -1).all(axis=1) for x in given.rows], axis=0)
    past = int(np.flatnonzero(has_data).max(initial=0)) + 1
    total = max(markov.length, later.length) if length is None else as_count("length", length, past)
    rows = [x[:past] for x in given.rows]

    path = functools.partial(_path, markov, later, rows, total)

    one = jax.eval_shape(
        afresh(functools.partial(path, 2)), key_shape(), given.problem.prior.theta_shape
    )
    numbers, weights = sum(x.size for x in jax.tree.leaves(one)), result.weights
    check_fits(f"keeping {len(weights):,} paths", len(weights), 8 * numbers)

    size = max(LEAST_STATES, result.info.get("num_states", 0))
    while True:  # each turn enlarges the filters, up to their limit
        run = given.on_draws(functools.partial(path, size), size, size * numbers)
        pairs = run(np.repeat(resample(given.rng, weights, PAIRS), 2))
        noise = cast(Noise, Noise.of(np.asarray(pairs.score)))
        if noise.at(1) <= NOISE.most or size >= MAX_STATES:
            break
        size = noise.enough(size, 1)
    if noise.at(1) > NOISE.hopeless or noise.lost == 1:
        raise SamplingError(noise.doubt)
    found = run(np.arange(len(weights)))
    for _ in range(RETRIES):
        if len(lost := np.flatnonzero(is_lost(found.score))):
            jax.tree.map(lambda old, new, lost=lost: old.__setitem__(lost, new), found, run(lost))
    kept = ~is_lost(found.score)
    if noise.at(1) > NOISE.most:
        warn(noise.doubt)
    elif (share := weights[~kept].sum()) > MOST_LOST:
        warn(
            f"{share:.0%} of the posterior has no path, since its filters could not follow the data"
        )
    paths = cast(Particles, {"state": found.state, "data": found.data})
    return _as_result(result, take(paths, kept), kept)


def _path(
    markov: Markov,
    later: Markov,
    rows: Sequence[np.ndarray],
    total: int,
    size: int,
    key: jax.Array,
    theta: Theta,
) -> _Path:
    own, pick, rest = jax.random.split(key, 3)
    past, keys = len(rows[0]), Keys.of(rest)
    estimate, (states, ancestors) = markov._filter(own, theta, rows, size, lambda t, *both: both)

    def back(survivor: jax.Array, ancestors: jax.Array) -> tuple[jax.Array, jax.Array]:
        return ancestors[survivor], ancestors[survivor]

    last = jax.random.randint(pick, (), 0, size, "int32")
    lineage, times = jax.lax.scan(back, last, ancestors, reverse=True)[1], jnp.arange(past)
    states = jax.tree.map(lambda x: x[times, lineage], states)
    found = (
        states,
        jax.vmap(lambda x, t: markov._row(keys.at(t, OBSERVE), x, theta, t))(states, times),
    )

    def advance(state: State, t: jax.Array) -> tuple[State, tuple[State, Data]]:
        state = later._next(keys.at(t, STEP), state, theta, t)
        return state, (state, later._row(keys.at(t, OBSERVE), state, theta, t))

    if total > past:
        later._check_covariates(jax.tree.map(lambda x: x[-1], states), theta, total)
        ahead = jax.lax.scan(
            advance, jax.tree.map(lambda x: x[-1], states), jnp.arange(past, total)
        )[1]
        if len({str(jax.tree.map(lambda x: x.shape[1:], x[1])) for x in (found, ahead)}) > 1:
            raise ValueError("the observe of future must give rows like those of the model")
        found = jax.tree.map(lambda *x: jnp.concatenate(x), found, ahead)
    return _Path(estimate.score, *found)


def _as_result(result: Result, paths: Particles, kept: np.ndarray) -> Result:
    weights = result.weights[kept] / result.weights[kept].sum()
    ess = result.ess * effective_size(weights) / effective_size(result.weights)
    rows = {"weights": weights, "distances": result.distances[kept], "ess": ess}
    last = dataclasses.replace(result.generations[-1], particles=paths, **rows)  # type: ignore[arg-type]
    epsilons = None if result.epsilons is None else result.epsilons[kept]
    result = dataclasses.replace(
        result, summaries=result.summaries[kept], epsilons=epsilons, **rows
    )  # type: ignore[arg-type]
    return as_quantities(result, cast(dict[str, np.ndarray], paths), [last], PATHS)


def one_step_scores(given: Filtering) -> np.ndarray:
    """For each entry of the data, its normal score among predictions from the rows before it."""
    markov, rows, size = (
        given.markov,
        given.rows,
        max(LEAST_STATES, given.result.info.get("num_states", 0)),
    )
    entries = sum(x.size for x in rows)
    count = int(np.clip(DRAWS_AN_ENTRY * entries, *DRAWS)) // size

    def sums(key: jax.Array, theta: Theta) -> jax.Array:
        own, rest = jax.random.split(key)
        keys = Keys.of(rest)

        def record(t: jax.Array, states: State, _: jax.Array) -> list[jax.Array]:
            each = jax.vmap(lambda j, x: markov._row(keys.at(t, OBSERVE, j), x, theta, t))
            gaps = (
                x - jnp.asarray(y)[t]
                for x, y in zip(jax.tree.leaves(each(jnp.arange(size), states)), rows)
            )
            terms = ([x <= 0, x >= 0, ~jnp.isnan(x), x, x * x] for x in gaps)
            return [jnp.stack([jnp.nansum(x, 0, float) for x in own], axis=-1) for own in terms]

        parts = markov._filter(own, theta, rows, size, record)[1]
        return jnp.vstack([x.reshape(-1, 5) for x in parts])

    found = given.on_draws(sums, size, size + entries)(
        resample(given.rng, given.result.weights, count)
    )
    below, above, valid, first, second = found.sum(axis=0, dtype=float).T
    with np.errstate(divide="ignore", invalid="ignore"):
        tail = np.minimum(below, above)
        z = -ndtri(np.minimum((tail + 0.5) / valid, 0.5))
        # Beyond all the predictions, their mean and SD tell how far.
        far = abs(first / valid) / np.sqrt(second / valid - (first / valid) ** 2 + 1e-12)
    return np.where(
        valid > 0, np.sign(below - above) * np.where(tail, z, np.maximum(z, far)), np.nan
    )
