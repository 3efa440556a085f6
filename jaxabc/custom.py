"""A sampler of your own: you write one pure step, and `run` gives it the loop of the others."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxabc.algorithm import Stage
from jaxabc.compiling.freshness import afresh
from jaxabc.compiling.programs import shared
from jaxabc.docstrings import with_shared_arguments
from jaxabc.errors import as_count
from jaxabc.model import Model
from jaxabc.numerics.keys import Purpose, Seed, as_seed, key_width
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.numerics.platforms import default_device
from jaxabc.numerics.weights import effective_size
from jaxabc.reasons import Halt, Stop, budget_spent
from jaxabc.result import Generation, Result, loading, packing
from jaxabc.result.result import result_of
from jaxabc.runtime import loop
from jaxabc.runtime.checkpoint import Checkpoint
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.sizing import Work
from jaxabc.runtime.steps import Call, Host, Spent, Step
from jaxabc.runtime.streams import Stream
from jaxabc.samplers.base import PosteriorSampler
from jaxabc.samplers.posing import Posed, pose
from jaxabc.storage import schema
from jaxabc.types import Data, Key, PathLike

__all__ = ["Population", "Task", "run"]


class Population(NamedTuple):
    """A generation of N weighted particles.

    Attributes:
        points: (N, d), in flat coordinates in which any continuous step is valid.
        weights: (N,). They need not sum to 1.
        summaries: (N, k), of each one's simulation.
        distances: (N,), from those to the observed summary.
        epsilon: The tolerance that they meet.

    Example:
        >>> jaxabc.custom.Population._fields
        ('points', 'weights', 'summaries', 'distances', 'epsilon')
    """

    points: jax.Array
    weights: jax.Array
    summaries: jax.Array
    distances: jax.Array
    epsilon: jax.Array


class Task(NamedTuple):
    """The model and the data, as pure functions of a batch of points.

    Attributes:
        log_prior: `log_prior(points)` is -inf outside the support.
        simulate: `simulate(key, points)` gives summaries and distances, which are NaN for a failed
            simulation. Its points must lie inside the support.

    Example:
        >>> def simulate_again(key, task, population):
        ...     return task.simulate(key, population.points)
    """

    log_prior: Callable[[jax.Array], jax.Array]
    simulate: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]


Stepper: TypeAlias = Callable[[jax.Array, Task, Population], tuple[Population, ArrayLike]]


@with_shared_arguments()
@with_usual_promotion
def run(
    key: Key,
    model: Model,
    observed: Data,
    step: Stepper,
    *,
    simulations_per_step: int,
    num_particles: int = 1000,
    max_generations: int = 500,
    max_simulations: int | None = None,
    max_seconds: float | None = None,
    checkpoint: PathLike | None = None,
    same_model: bool = False,
    progress: bool = True,
) -> Result:
    """Run a sampler of your own, with the budgets, Ctrl-C, checkpoints and checks of the others.

    The first generation is drawn from the prior. It runs on one device, and the model's distance
    must be a plain function.

    Args:
        step: `step(key, task, population)` gets a `Task` and the latest `Population`, and returns
            the next one and whether the run is done. It runs under `jax.jit`.
        simulations_per_step: How many simulations one step runs, for the budget.
        num_particles: The size of each generation.
        max_generations: The most generations to run.
        max_simulations: A budget that is never exceeded.

    Returns:
        A `Result`. Its `ess` counts the copies of a particle as one.

    Example:
        >>> def closer_half(key, task, population):
        ...     epsilon = jnp.median(population.distances)
        ...     weights = population.weights * (population.distances <= epsilon)
        ...     return population._replace(weights=weights, epsilon=epsilon), True
        >>> round(jaxabc.custom.run(0, model, 0.0, closer_half, simulations_per_step=0).ess)
        500
    """
    seed, size = as_seed(key), as_count("num_particles", num_particles, 2)
    posed = pose(model, seed.impl, observed)
    if posed.problem.fitted is not None:
        raise TypeError("a sampler of your own needs a plain distance function")
    budget = math.inf if max_simulations is None else as_count("max_simulations", max_simulations)
    driver = Driver(posed.problem, default_device(), Work(size, budget, capacity=size))
    cost = as_count("simulations_per_step", simulations_per_step, 0)
    most = as_count("max_generations", max_generations)
    settings = {"sampler": getattr(step, "__name__", "custom"), "num_particles": size}
    saved = Checkpoint.at(checkpoint, driver, seed, posed[1:3], settings, {}, same_model)
    sampler = _Custom(seed, posed, driver, step, size, cost, most)
    return loop.run(sampler, saved, max_seconds=max_seconds, progress=progress)


def _stepped(
    step: Stepper, stage: Stage, key: jax.Array, population: Population
) -> tuple[Population, ArrayLike]:
    def simulate(key: jax.Array, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        words = jax.random.bits(key, (len(points), key_width(stage.simulation.impl)), "uint32")
        summaries = jax.vmap(stage.simulation.summarise)(words, points)
        return summaries, stage.simulation.distances_of((), summaries, stage.observed)

    return step(key, Task(jax.vmap(stage.prior.log_density), simulate), population)


@dataclasses.dataclass(frozen=True)
class _State:
    stream: Stream = Stream()  # of the first generation, until that is complete
    generations: tuple[Generation, ...] = ()
    z: np.ndarray | None = None  # of the latest generation
    summaries: np.ndarray | None = None
    done: bool = False


class _Custom(PosteriorSampler[_State]):
    def __init__(
        self,
        seed: Seed,
        posed: Posed,
        driver: Driver,
        step: Stepper,
        size: int,
        cost: int,
        most: int,
    ) -> None:
        super().__init__(seed, posed.summary, driver)
        self._size, self._cost, self._most = size, cost, most
        self._program = shared(functools.partial(_stepped, afresh(step)))
        self._stage = driver.stage(
            seed.stream(Purpose.GENERATION), math.inf, self.observed, (), None
        )

    def init(self) -> _State:
        return _State()

    def step(self, state: _State, host: Host) -> Step[_State] | Call[_State]:
        if not (count := len(state.generations)):
            if state.stream.accepted < self._size:
                return self.driver.advance(
                    self._stage, state.stream, host, _State, wanted=self._size
                )
            draws = state.stream.draws.take(slice(self._size))
            first = draws.z, np.ones(self._size), draws.summaries, draws.distances, np.inf
            new = self._with(state, Population._make(first), state.stream.simulations, False)
            return Step(new, self.driver.settle())
        if state.done:
            return Step(state, end=Stop.STOP.because("the step said that the run is done"))
        if count >= self._most:
            raise Halt(Stop.MAX_GENERATIONS.because(f"{count} generations are complete"))
        if self._cost > host.left:
            raise Halt(budget_spent(self.budget))
        last = state.generations[-1]
        latest = Population._make(
            [state.z, last.weights, state.summaries, last.distances, last.epsilon]
        )
        given = self._stage, self.seed.child(count), self.problem.on_host(latest)
        population, done = jax.device_get(self._program(*given))
        host.show(f"generation {count + 1}", 1, f"tolerance {population.epsilon:.3g}")
        return Step(self._with(state, population, self._cost, bool(done)), self._cost)

    def _with(self, state: _State, population: Population, cost: int, done: bool) -> _State:
        z, weights, summaries, distances, epsilon = map(np.asarray, population)
        if not (np.isfinite(weights).all() and weights.min() >= 0 < weights.sum()):
            raise Halt(Stop.WEIGHTS.because("the step gave weights that cannot be normalised"))
        weights = weights.astype(float) / weights.sum(dtype=float)
        copies = np.unique(z, axis=0, return_inverse=True)[1].ravel()
        generation = Generation(
            particles=self.problem.prior.particles(z),
            weights=weights,
            distances=distances,
            epsilon=float(epsilon),
            ess=effective_size(np.bincount(copies, weights)),
            num_simulations=cost,
            acceptance_rate=min(len(z) / max(cost, 1), 1),
        )
        return _State(Stream(), (*state.generations, generation), z, summaries, done)

    def result(self, state: _State, spent: Spent, reason: str) -> Result | None:
        if state.summaries is None:
            return None
        given = self.problem.model, self.problem.prior.described, state.generations[-1]
        result = result_of(
            *(*given, state.summaries, self.observed),
            method="custom",
            stop_reason=reason,
            num_invalid=spent.invalid,
        )
        return dataclasses.replace(
            result, generations=state.generations, num_simulations=spent.simulations
        )

    def extent(self, state: _State) -> str:
        return f"generation {len(state.generations)}"

    def pack(self, state: _State) -> schema.CustomRun:
        generations = packing.generations(state.generations, self.problem.prior.described)
        return schema.fields(
            schema.CustomRun, state, stream=state.stream.pack(), generations=generations
        )

    def unpack(self, stored: schema.CustomRun) -> _State:
        layout, stream = self.problem.prior.described, Stream.unpack(stored["stream"])
        generations = loading.generations(stored["generations"], layout)
        return schema.instance(_State, stored, stream=stream, generations=generations)
