"""The options of PMC and PRC, checked."""

import math
from collections.abc import Sequence

import numpy as np

from jaxabc.algorithm import WeightRule
from jaxabc.engine import devices as parallel
from jaxabc.engine.cost import auto_batch_size
from jaxabc.engine.kernel import Kernel
from jaxabc.engine.problem import Problem
from jaxabc.engine.proposal import num_parents
from jaxabc.errors import as_count, as_positive, as_tolerance
from jaxabc.kernels import Componentwise, Defensive, NearestNeighbours, OptimalLocal
from jaxabc.kernels.fitting import check_kernel
from jaxabc.model.charts import Coordinates
from jaxabc.model.layout import columns_of
from jaxabc.numerics.platforms import tuning
from jaxabc.numerics.weights import mean_and_sd
from jaxabc.reasons import Reason, Stop
from jaxabc.result import Generation
from jaxabc.runtime.sizing import Work
from jaxabc.samplers.regressed import FEW
from jaxabc.schedules import Fixed, Outlook, Quantile, Tolerances, as_schedule
from jaxabc.stopping import AcceptanceRate, Rule, as_rules
from jaxabc.types import DeviceChoice

PARTICLES, MAX_PARTICLES = 1000, 2**24
# A tuned run's batches hold so many simulations for each particle, and later `GROWTH` times that.
# With fewer the search takes more generations, and with more it wastes simulations in each. The
# regression on many summaries gets batches of twice the size.
BATCH, GROWTH = 7, 4
# Their batches fill an A100. More would only add to the host's work on the accepted ones.
MOST_TO_FILL = 16_000
MIN_BATCH = 1000  # for the distance's regression, however few the particles
MAX_NUMBERS = 2**25  # in the summaries of one batch, before it grows
# On a plateau, the least distance lies so many times as far below the tolerance as the median does.
PLATEAU = 20
NARROWING = 0.7  # an SD that falls below this share in one generation is far from its limit
LEAST_RATE = 1e-3  # of acceptance, at which even such a run ends
BOUND = 1000  # simulations for each particle, unless the user gives a budget
USUAL_ESS = 600  # which leaves a Monte Carlo error of 0.04 SD in a mean
LOCAL_KERNELS = (OptimalLocal, NearestNeighbours)  # they have a covariance for each parent


def coordinates_for(kernel: Kernel | None) -> Coordinates:
    """A scale that the user gives is in the parameters' own units."""
    inner = kernel.kernel if isinstance(kernel, Defensive) else kernel
    return "needed" if isinstance(inner, Componentwise) and inner.scale is not None else "flat"


def particles_to_fill(problem: Problem, devices: DeviceChoice) -> int | None:
    """For a tuned run on an accelerator, as many as make each generation one wide batch."""
    chosen = parallel.choose(devices, problem.cost.has_callback)
    if tuning(chosen[0]).is_cpu or problem.cost.has_callback:
        return None
    lanes = auto_batch_size(problem.cost, problem.dtype.itemsize, chosen, MOST_TO_FILL)
    lanes = min(parallel.agree(chosen, lanes)[0], MAX_NUMBERS // problem.num_summaries)
    size = min(lanes // _batch_factor(problem) // PARTICLES * PARTICLES, MOST_TO_FILL)
    return size if size > PARTICLES else None


def _batch_factor(problem: Problem) -> int:
    return BATCH * (1 + (problem.num_summaries > FEW))


class Plan:
    def __init__(
        self,
        problem: Problem,
        method: str,
        rule: WeightRule,
        *,
        num_particles: int | None,
        epsilon: Tolerances | None,
        min_epsilon: float | None,
        kernel: Kernel | None,
        stop: Rule | Sequence[Rule] | None,
        max_simulations: int | None,
        max_generations: int | None,
        max_seconds: float | None,
        recycle: bool = False,
        min_ess: float | None = None,
        max_parents: int | None = None,
        tuned: bool = False,
    ) -> None:
        self.min_ess = 0.0 if min_ess is None else as_positive("min_ess", min_ess)
        self.method, self.rule, self.recycle = method, rule, bool(recycle)
        self.size = (
            PARTICLES if num_particles is None else as_count("num_particles", num_particles, 2)
        )
        most = None if max_parents is None else as_count("max_parents", max_parents, 2)
        self.num_parents = num_parents(self.size, most)
        self.kernel, self.schedule = check_kernel(kernel), as_schedule(epsilon)
        self.floor = 0.0 if min_epsilon is None else as_tolerance("min_epsilon", min_epsilon)
        self.rules, self.budget = as_rules(stop), math.inf
        if max_simulations is not None:
            self.budget = as_count("max_simulations", max_simulations)
        values = self.schedule.values if isinstance(self.schedule, Fixed) else ()
        self.listed = tuple(max(value, self.floor) for value in values)
        self.has_target = min_epsilon is not None or not isinstance(self.schedule, Quantile)
        self.refits = problem.fitted is not None and bool(problem.fitted.refit)
        self.spends_budget = hasattr(self.schedule, "is_last")
        self.max_generations = max(500, len(self.listed))
        if max_generations is not None:
            self.max_generations = as_count("max_generations", max_generations)
        elif not (tuned or self.has_target or self.rules or max_simulations or max_seconds):
            self.rules = (_too_dear,)

        # A tuned run's batch, its limit on simulations, and the ESS that it tries for unasked.
        self.batch, self.bound, self.usual_ess = 0, self.budget, 0.0
        if tuned:
            self.batch = _batch_factor(problem) * max(BATCH * self.size, MIN_BATCH) // BATCH
            # Very many particles or summaries would not fit in memory as such batches.
            self.batch = max(min(self.batch, MAX_NUMBERS // problem.num_summaries), 2 * self.size)
            self.usual_ess = USUAL_ESS * (num_particles is None)
            if max_simulations is None and max_seconds is None:
                self.bound = BOUND * max(self.size, PARTICLES)

        # A last generation that spends the budget needs room to choose its closest.
        self.capacity = self.size * (3 if self.spends_budget else 1)

        if self.size > MAX_PARTICLES:
            raise ValueError(
                f"num_particles={self.size:,} would need too much memory and time; "
                f"the limit is {MAX_PARTICLES:,}"
            )
        if self.min_ess > MAX_PARTICLES:
            raise ValueError(f"min_ess may be at most {MAX_PARTICLES:,}, not {min_ess!r}")
        if self.spends_budget and max_simulations is None:
            raise ValueError("this schedule plans for a budget; give max_simulations")
        if self.recycle and self.refits and not getattr(problem.fitted, "nested", False):
            raise ValueError(
                "recycle needs accepted regions that only shrink, but this distance is refitted "
                "freely; give it refit=False, or do not recycle"
            )

    def work(self, problem: Problem) -> Work:
        width, has_matrices = problem.layout.width, isinstance(self.kernel, LOCAL_KERNELS)
        return Work(
            self.size,
            self.budget,
            capacity=max(self.capacity, GROWTH * self.batch),
            num_first=problem.num_pilot * self.refits,
            particles=self.size,
            pairs=self.num_parents * (1 + (width**2 / 16 if has_matrices else width / 20)),
        )

    def settings(self) -> dict[str, object]:
        """What must not change when a checkpoint is resumed."""
        return {
            "sampler": self.method,
            "num_particles": self.size,
            "kernel": self.kernel,
            "epsilon": "a list" if self.listed else self.schedule,
            "recycle": self.recycle,
            "backward": "a function" if getattr(self.rule, "backward", None) else None,
        }

    def is_last(self, outlook: Outlook) -> bool:
        return hasattr(self.schedule, "is_last") and bool(self.schedule.is_last(outlook, self.size))

    def reason_to_stop(self, generations: Sequence[Generation]) -> Reason | None:
        epsilon = generations[-1].epsilon
        if len(generations) == len(self.listed):
            return schedule_ended(epsilon)
        if epsilon <= self.floor and (self.floor or not self.listed):
            return Stop.MIN_EPSILON.because(f"the run reached its final tolerance, {epsilon:g}")
        return self.limit_reached(generations)

    def limit_reached(self, generations: Sequence[Generation]) -> Reason | None:
        for rule in self.rules:
            if said := rule(generations):
                return _as_reason(said)
        if len(generations) >= self.max_generations:
            return Stop.MAX_GENERATIONS.because(f"{len(generations)} generations are complete")
        return None


def _too_dear(generations: Sequence[Generation]) -> str | None:
    """The stop of an untuned run. One that crosses a plateau is dear, but only for a while."""
    last, said = generations[-1], AcceptanceRate()(generations)
    if not said or last.acceptance_rate < LEAST_RATE or len(generations) < 2:
        return said
    nearest, median = last.epsilon - np.quantile(last.distances, [0, 0.5])
    before, after = (
        mean_and_sd(np.column_stack(list(columns_of(g.particles).values())), g.weights)[1]
        for g in generations[-2:]
    )
    return None if nearest > PLATEAU * median or (after < NARROWING * before).any() else said


def schedule_ended(epsilon: float) -> Reason:
    return Stop.EPSILON.because(f"the schedule reached its final tolerance, {epsilon:g}")


def _as_reason(said: object) -> Reason:
    """A rule of the user's may give its own words, or just True."""
    if isinstance(said, Reason):
        return said
    return Reason(said) if isinstance(said, str) else Stop.STOP.because("a stopping rule was met")
