"""The options of PMC and PRC, checked."""

import math
from collections.abc import Sequence

from jaxabc.engine.problem import Problem
from jaxabc.errors import as_count, as_positive, as_tolerance
from jaxabc.kernels.fitting import Componentwise, Defensive, check_kernel
from jaxabc.kernels.protocols import Kernel
from jaxabc.model.charts import Coordinates
from jaxabc.reasons import Reason, Stop
from jaxabc.result import Generation
from jaxabc.samplers.pmc.importance import WeightRule
from jaxabc.samplers.pmc.thinning import num_parents
from jaxabc.schedules import Fixed, Outlook, Quantile, Tolerances, as_schedule
from jaxabc.stopping import AcceptanceRate, Rule, Stalled, as_rules

MAX_PARTICLES = 2**24


def coordinates_for(kernel: Kernel | None) -> Coordinates:
    """A scale that the user gives is in the parameters' own units."""
    inner = kernel.kernel if isinstance(kernel, Defensive) else kernel
    return "needed" if isinstance(inner, Componentwise) and inner.scale is not None else "flat"


class Plan:
    def __init__(
        self,
        problem: Problem,
        method: str,
        log_weights: WeightRule,
        *,
        num_particles: int,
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
    ) -> None:
        self.min_ess = 0.0 if min_ess is None else as_positive("min_ess", min_ess)
        self.method, self.log_weights, self.recycle = method, log_weights, bool(recycle)
        self.size = as_count("num_particles", num_particles, 2)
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
        elif not (self.has_target or self.rules or max_simulations or max_seconds):
            self.rules, self.max_generations = (AcceptanceRate(), Stalled()), 30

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

    def settings(self) -> dict[str, object]:
        """What must not change when a checkpoint is resumed."""
        return {
            "sampler": self.method,
            "num_particles": self.size,
            "kernel": self.kernel,
            "epsilon": "a list" if self.listed else self.schedule,
            "recycle": self.recycle,
            "backward": "a function" if getattr(self.log_weights, "backward", None) else None,
        }

    def is_last(self, outlook: Outlook) -> bool:
        return hasattr(self.schedule, "is_last") and bool(self.schedule.is_last(outlook, self.size))

    def reason_to_stop(self, generations: Sequence[Generation]) -> Reason | None:
        epsilon = generations[-1].epsilon
        if len(generations) == len(self.listed):
            return schedule_ended(epsilon)
        if epsilon <= self.floor and (self.floor or not self.listed):
            return Stop.MIN_EPSILON.because(f"the run reached its final tolerance, {epsilon:g}")
        for rule in self.rules:
            if said := rule(generations):
                return _as_reason(said)
        if len(generations) >= self.max_generations:
            return Stop.MAX_GENERATIONS.because(f"{len(generations)} generations are complete")
        return None


def schedule_ended(epsilon: float) -> Reason:
    return Stop.EPSILON.because(f"the schedule reached its final tolerance, {epsilon:g}")


def _as_reason(said: object) -> Reason:
    """A rule of the user's may give its own words, or just True."""
    if isinstance(said, Reason):
        return said
    return Reason(said) if isinstance(said, str) else Stop.STOP.because("a stopping rule was met")
