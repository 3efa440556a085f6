"""All that PMC needs to go on: plain host data, replaced whole at each step."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxabc import storage
from jaxabc.engine.core import Draws, Tally
from jaxabc.engine.problem import Problem
from jaxabc.result import Generation, Result
from jaxabc.samplers import recycling
from jaxabc.samplers.driver import Driver
from jaxabc.weights import effective_size


@dataclass(frozen=True)
class Open:
    """A generation under way."""

    planned: float  # the tolerance that it began with
    epsilon: float
    last: bool  # it takes the rest of the budget, and lowers its own tolerance
    metric: Any
    within: np.ndarray  # which parents already meet the tolerance
    tally: Tally | None = None
    draws: Draws | None = None
    seen: Any = None

    @property
    def spent(self) -> int:
        return self.tally.simulations if self.tally else 0


@dataclass(frozen=True)
class State:
    metric: Any  # the distance's parameters
    pilot: np.ndarray | None = None  # the pilot's distances
    generations: tuple[Generation, ...] = ()
    population: Any = None  # the latest generation's Draws
    seen: tuple[np.ndarray, ...] = ()  # its first simulations, for a distance to refit on
    survivors: recycling.Survivors | None = None
    first: tuple[float, ...] = ()  # the first generation's simulations and proposals
    log_total: float = 0.0  # the log of the latest generation's summed weights
    open: Open | None = None

    def pack(self, problem: Problem) -> dict[str, Any]:
        packed = {**vars(self), "metric": jax.tree.leaves(self.metric)}
        packed["generations"] = [storage.pack(g, problem.layout) for g in self.generations]
        if self.open:
            packed["open"] = {**vars(self.open), "metric": jax.tree.leaves(self.open.metric)}
        return packed

    @staticmethod
    def unpack(packed: dict[str, Any], problem: Problem) -> "State":
        def revive(fields: dict[str, Any], **kinds: Any) -> dict[str, Any]:
            kinds["metric"] = lambda *x: problem.metric_from(x)
            return {
                k: kinds[k](*v) if k in kinds and v is not None else v for k, v in fields.items()
            }

        fields = revive(
            packed,
            population=Draws,
            survivors=lambda draws, *rest: recycling.Survivors(Draws(*draws), *rest),
            generations=lambda *all: tuple(
                storage.unpack(Generation, g, problem.layout) for g in all
            ),
        )
        if fields["open"]:
            fields["open"] = Open(**revive(fields["open"], tally=Tally, draws=Draws))
        return State(**fields)

    def result(self, driver: Driver, observed: np.ndarray, method: str, reason: str) -> Result:
        last, layout = self.generations[-1], driver.problem.layout
        draws, weights = self.population, last.weights
        if self.survivors is not None:
            draws, weights = self.survivors.draws, recycling.combined_weights(self.survivors)
        return Result(
            particles=layout.to_theta(draws.z),
            weights=weights,
            summaries=draws.summaries,
            distances=draws.distances,
            observed_summary=observed,
            epsilon=last.epsilon,
            ess=effective_size(weights),
            num_simulations=driver.spent,
            num_invalid=driver.invalid,
            acceptance_rate=last.acceptance_rate,
            stop_reason=reason,
            generations=self.generations,
            method=method,
            info={"evidence": self._evidence()} if method == "pmc" else {},
            _layout=layout,
            _model=driver.problem.model,
        )

    def _evidence(self) -> dict[str, float]:
        """The prior probability of landing within the tolerance: the mean weight of a proposal."""
        count, (valid, drawn) = float(self.population.proposals[-1]), self.first
        # A constraint rescales the prior by the share of its draws that pass. That share's error
        # adds to a later generation's, and is part of the first one's.
        sign = 1 if len(self.generations) > 1 else -1
        variance = 1 / self.generations[-1].ess - 1 / count + sign * (1 / valid - 1 / drawn)
        log_mean = self.log_total - math.log(count * valid / drawn)
        return {"log": log_mean, "se": math.sqrt(max(variance, 0))}
