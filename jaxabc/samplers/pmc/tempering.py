"""PMC under known noise: generation t targets prior × L^β, and β rises to 1."""

import math
from typing import NamedTuple

import numpy as np

from jaxabc.engine.accepting import Draws
from jaxabc.engine.proposal import Population
from jaxabc.model.noise import Score, is_possible
from jaxabc.numerics.weights import effective_size, next_temperature, normalise, quantile
from jaxabc.reasons import Reason, Stop
from jaxabc.result import Result
from jaxabc.runtime.steps import Host, Spent
from jaxabc.samplers.exact import EXACT, extent_at, warn_of_residuals
from jaxabc.samplers.pmc.sampler import PMC
from jaxabc.samplers.pmc.state import Open, State, Taken
from jaxabc.types import Tree

KEPT = 0.04  # of a generation, the effective share that still describes the next target
MIN_KEPT = 8  # and at least this many particles for each parameter
LEVEL = 0.4  # the quantile of L^β, under the next target, at which acceptance becomes certain


class _Target(NamedTuple):
    """The parameters of `TemperedAcceptance`."""

    power: float  # β
    log_c: float

    @staticmethod
    def of(params: Tree) -> "_Target":
        return _Target(*np.asarray(params, float).tolist())


def _log_likelihoods(draws: Draws) -> np.ndarray:
    return Score.of(draws.summaries).log_likelihood.astype(float)


class Tempered(PMC):
    """Its tolerance is the temperature 1 / β less one, so that zero is exact."""

    def _tilted(self, state: State, power: float) -> np.ndarray:
        """The latest generation's weights for a higher power."""
        step = power - _Target.of(state.metric).power
        with np.errstate(divide="ignore"):
            logs = np.log(state.generations[-1].weights)
        return normalise(logs + step * _log_likelihoods(state.latest))

    def next_generation(self, state: State, host: Host) -> Open | Reason:
        plan, power, log_c = self.plan, 0.0, 0.0
        if state.open and not state.open.wanted:
            return state.open
        if state.generations:
            logs = _log_likelihoods(state.latest)
            possible, power = is_possible(logs), max(_Target.of(state.metric).power, 1e-25)
            least = max(KEPT * plan.size, MIN_KEPT * self.problem.layout.width)
            if possible.sum() > 2:
                share = min(least / possible.sum(), 0.6)
                power = max(next_temperature(logs[possible], power, share), power)
                log_c = power * float(quantile(logs, self._tilted(state, power), LEVEL))
        metric = self.problem.on_host(np.array(_Target(power, log_c)))
        epsilon = 1 / _Target.of(metric).power - 1 if power else math.inf
        return Open(epsilon, epsilon, metric, np.ones(plan.size, bool))

    def reason_to_stop(self, state: State) -> Reason | None:
        return super().reason_to_stop(state) if state.generations[-1].epsilon else EXACT

    def parents(self, state: State, host: Host) -> Population:
        weights = self._tilted(state, _Target.of(state.opened.metric).power)
        is_few = effective_size(weights) < 2 * self.problem.layout.width + 1
        return state.parents if is_few else state.parents._replace(weights=weights)

    def log_weights(self, state: State, taken: Taken) -> np.ndarray:
        power, log_c = _Target.of(taken.metric)
        extra = np.maximum(power * _log_likelihoods(taken.stream.draws) - log_c, 0)
        return super().log_weights(state, taken) + extra

    def fell_short(self, reason: Reason) -> bool:
        return reason.code is not Stop.TEMPERATURE

    def extent(self, state: State) -> str:
        return super().extent(state) + extent_at(state.generations[-1].epsilon + 1)

    def result(self, state: State, spent: Spent, reason: str) -> Result | None:
        if (result := super().result(state, spent, reason)) is not None:
            result.info["temperature"] = result.epsilon + 1
            result.info["evidence"]["log"] += _Target.of(state.metric).log_c
            if result.epsilon:  # that of a power of the likelihood would pass for the model's
                del result.info["evidence"]
        return result

    def check_fit(self, state: State, result: Result) -> None:
        if not result.epsilon:
            warn_of_residuals(self.problem, result)
