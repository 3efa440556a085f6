"""PMC under known noise: generation t targets prior × L^β, and β rises to 1."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxabc.engine.core import Draws
from jaxabc.engine.proposal import Proposal
from jaxabc.model.noise import IMPOSSIBLE, Score
from jaxabc.numerics.weights import next_temperature, normalise, quantile
from jaxabc.reasons import Reason, Stop
from jaxabc.result import Result
from jaxabc.samplers.exact import extent_at, warn_of_residuals
from jaxabc.samplers.pmc.algorithm import PMC
from jaxabc.samplers.pmc.requests import Parents, Steps
from jaxabc.samplers.pmc.state import Open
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

    def _tilted(self, power: float) -> np.ndarray:
        """The latest generation's weights for a higher power."""
        step = power - _Target.of(self.state.metric).power
        with np.errstate(divide="ignore"):
            logs = np.log(self.state.generations[-1].weights)
        return normalise(logs + step * _log_likelihoods(self.state.latest))

    def choose_tolerance(self) -> Open | Reason:
        state, plan, power, log_c = self.state, self.plan, 0.0, 0.0
        if state.generations:
            if not state.generations[-1].epsilon:
                return Stop.TEMPERATURE.because(
                    "the run reached the true noise model, and is exact"
                )
            self._check_spread()
            if reason := plan.reason_to_stop(state.generations):
                return reason
            logs = _log_likelihoods(state.latest)
            possible, power = logs > IMPOSSIBLE / 2, max(_Target.of(state.metric).power, 1e-25)
            least = max(KEPT * plan.size, MIN_KEPT * self.problem.layout.width)
            if possible.sum() > 2:
                share = min(least / possible.sum(), 0.6)
                power = max(next_temperature(logs[possible], power, share), power)
                log_c = power * float(quantile(logs, self._tilted(power), LEVEL))
        metric = self.problem.on_host(np.array(_Target(power, log_c)))
        epsilon = 1 / _Target.of(metric).power - 1 if power else math.inf
        opened = state.open
        if opened is None or opened.wanted:
            opened = Open(epsilon, epsilon, False, metric, np.ones(plan.size, bool))
        self.state = replace(state, open=opened)
        return opened

    def parents(self) -> Parents | None:
        if not self.state.generations:
            return None
        weights = self._tilted(_Target.of(self._open.metric).power)
        few = 1 / np.square(weights).sum() < 2 * self.problem.layout.width + 1
        return (
            self.state.parents
            if few
            else Parents(self.state.latest.z, weights, self.state.latest.log_prior)
        )

    def weigh(self, proposal: Proposal, draws: Draws) -> Steps[np.ndarray]:
        power, log_c = _Target.of(self._open.metric)
        extra = np.maximum(power * _log_likelihoods(draws) - log_c, 0)
        return (yield from super().weigh(proposal, draws)) + extra

    def fell_short(self, reason: Reason) -> bool:
        return reason.code is not Stop.TEMPERATURE

    def extent(self) -> str:
        return super().extent() + extent_at(self.state.generations[-1].epsilon + 1)

    def result(self, reason: str) -> Result | None:
        if (result := super().result(reason)) is not None:
            result.info["temperature"] = result.epsilon + 1
            result.info["evidence"]["log"] += _Target.of(self.state.metric).log_c
            if result.epsilon:  # that of a power of the likelihood would pass for the model's
                del result.info["evidence"]
        return result

    def check_fit(self, result: Result) -> None:
        if not result.epsilon:
            warn_of_residuals(self.problem, result)
