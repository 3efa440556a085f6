"""PMC that tunes what the user left open: its distance, its proposals, its adjustment and its end.

It first searches: each generation simulates one batch, fits the distance to it, and keeps the
nearest. When a new proposal brings the simulations no closer, the batches grow. When that happens
again, the distance is held fixed and the tolerance lowered as in the paper. The run ends once the
adjusted estimates have settled.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from jaxabc.engine.accepting import Draws
from jaxabc.engine.proposal import Population
from jaxabc.kernels.regional import Regional
from jaxabc.numerics.outliers import is_outside
from jaxabc.numerics.weights import effective_size
from jaxabc.reasons import Reason, Stop
from jaxabc.result import Result
from jaxabc.result.adjustment import moved
from jaxabc.result.shifting import Options
from jaxabc.result.smoothing import inside_support, particles_at
from jaxabc.runtime.steps import Host, Spent
from jaxabc.samplers.pmc import tuning
from jaxabc.samplers.pmc.plan import GROWTH
from jaxabc.samplers.pmc.sampler import PMC, stalled
from jaxabc.samplers.pmc.state import Open, Phase, State, Taken
from jaxabc.samplers.regressed import FEW, Params, Regressed
from jaxabc.schedules import Outlook, Quantile
from jaxabc.types import Distances, Weights

# A proposal makes progress if it meets the last tolerance so many times as often as the last did.
PROGRESS = 1.6
MOVING = 0.25  # a change of the estimates at which the search goes on, whatever its progress
SETTLED = 0.12  # and one below which the run may end
LAST_STEPS = Quantile(1 / 3)  # so each of the last generations takes about three times the work
SCOUTS = 0.1  # the nearest share of a generation, which leads the next while all are far off
# While the data lie outside the accepted simulations, or those lie on a plateau, the run goes on
# down to this acceptance rate.
PERSISTENCE = 0.004
# With many summaries, the estimates' drift between two generations is less than the noise of their
# regression. So such a run goes on down to this acceptance rate, and then ends unless it is moving.
THOROUGH = 0.01
MOST_EXTRA = 2  # times the usual ESS, so that it costs at most another last generation or two
HAS_SETTLED = Stop.ESTIMATES_SETTLED.because(
    "a lower tolerance hardly changed any mean or SD beyond its Monte Carlo error"
)


class Tuned(PMC):
    remedy = "let it run for more generations and simulations, or use infer"
    _adjusted: tuple[Draws, object, Result] | None = None  # the latest, and what it was made from

    @property
    def _distance(self) -> Regressed:
        return cast(Regressed, self.problem.fitted)

    def _variates(self, state: State, summaries: np.ndarray) -> np.ndarray:
        return self._distance.measured(cast(Params, state.metric), summaries)[0]

    def _regressors(self, state: State, draws: Draws, weights: Weights) -> np.ndarray:
        layout, metric = self.problem.layout, cast(Params, state.metric)
        y = layout.unbound(draws.z)[:, ~layout.category]
        features = self._distance.tamed(metric, draws.summaries)
        return tuning.with_local(self._variates(state, draws.summaries), features, y, weights)

    def _lies_outside(self, metric: Params, summaries: np.ndarray) -> bool:
        x = self._distance.tamed(metric, summaries)
        return is_outside(x, np.zeros(x.shape[1]))

    def next_generation(self, state: State, host: Host) -> Open | Reason:
        if state.open and not state.open.wanted:
            return state.open
        plan, metric = self.plan, state.metric
        batch = plan.batch * (GROWTH if state.phase == Phase.WIDE else 1)
        if not state.generations:
            return Open(math.inf, math.inf, metric, np.zeros(0), batch=batch)
        last, distances = state.generations[-1], state.latest.distances
        if state.settled and not plan.rules:
            return HAS_SETTLED
        left = plan.bound - host.spent.simulations
        if state.phase != Phase.FIXED:
            # A plateau of ties at the tolerance is left behind by aiming at the few below it.
            within = distances < last.epsilon
            if not cast(Params, metric).slopes.any():
                within &= distances <= np.quantile(distances, SCOUTS)
            opened = Open(math.inf, math.inf, metric, within | ~within.any(), batch=batch)
            # The user's budget may cut a batch short, whereas the run's own bound does not.
            least = batch if plan.bound < plan.budget else 2 * plan.size
            return opened if left >= least else self._at_bound(state)
        distances = self.ties(metric).merged(distances, last.epsilon)
        epsilon = LAST_STEPS.next_epsilon(Outlook(state.generations, distances, last.epsilon, left))
        if epsilon is None:
            return stalled(last.epsilon)
        within = distances <= epsilon
        if plan.size / last.acceptance_rate / within.mean() > left:
            return self._at_bound(state)
        return Open(epsilon, epsilon, metric, within)

    def _at_bound(self, state: State) -> Reason:
        if state.settled:  # and it went on only for a rule of the user's
            return HAS_SETTLED
        return Stop.MAX_SIMULATIONS.because(
            f"another generation would pass {self.plan.bound:,} simulations, and the estimates "
            "have not settled; give a larger max_simulations"
        )

    def fell_short(self, reason: Reason) -> bool:
        return reason.code is Stop.MAX_SIMULATIONS

    def parents(self, state: State, host: Host) -> Population:
        plan, opened, parents = self.plan, state.opened, super().parents(state, host)
        parents = parents._replace(weights=tuning.evened(parents.weights))
        # A proposal that runs ahead leaves uneven weights, which a run's last generation must not.
        is_last = len(state.generations) + 1 >= plan.max_generations or (
            host.left + opened.stream.simulations < opened.batch + 2 * plan.size
        )
        if is_last or not opened.batch:
            return parents
        rate = plan.size / opened.batch / state.generations[-1].acceptance_rate
        x = self._regressors(state, state.latest, parents.weights)
        z = tuning.ahead(self.problem.layout, parents.z, x, parents.weights, rate)
        valid = np.isfinite(logs := self.problem.prior.log_densities(z))
        return parents._replace(
            z=np.where(valid[:, None], z, parents.z),
            log_prior=np.where(valid, logs, parents.log_prior),
        )

    def regions(self, parents: Population) -> Population:
        if not isinstance(self.plan.kernel, Regional):
            return parents
        z = parents.z[:, ~self.problem.layout.category].astype(float)
        return parents._replace(
            weights=tuning.aimed(parents.weights, parents.within),
            regions=tuning.subdivided(parents.regions, z).astype(np.int32),
        )

    def take(self, state: State, taken: Taken) -> Taken:
        """A search fits the distance to its batch, and takes the nearest."""
        batch, old, gain = taken.stream.draws, cast(Params, taken.metric), math.inf
        if not state.opened.batch:
            return taken
        if state.generations:  # the engine has measured the batch by the last generation's distance
            last = state.generations[-1]
            gain = float((batch.distances <= last.epsilon).mean()) / last.acceptance_rate
            if last.epsilon == last.distances.min():  # it took all the ties, not just the first
                gain = min(gain, 1)
        given = old, batch.z, batch.summaries, self.observed, self.seed.generator()
        metric = cast(Params, self.problem.fit_distance(*given))
        draws, epsilon = self._nearest(metric, batch)
        # A regression among simulations that are all unlike the data says nothing of the data. So
        # a run first follows the plain summaries alone, for as long as that brings it closer.
        is_scouting = gain > PROGRESS and not old.slopes.any()
        if is_scouting and self._lies_outside(metric, draws.summaries):
            metric = metric._replace(slopes=np.zeros_like(metric.slopes))
            draws, epsilon = self._nearest(metric, batch)
        return Taken(taken.stream.holding(draws), epsilon, metric, taken.surplus, gain)

    def _nearest(self, metric: Params, batch: Draws) -> tuple[Draws, float]:
        """The first particles within the least tolerance that holds enough, and that tolerance."""
        size, ties = self.plan.size, self.ties(metric)
        distances: Distances = self.problem.measure(metric, batch.summaries, self.observed)
        distances = ties.merged(distances, math.inf)
        epsilon = float(np.partition(distances, size - 1)[size - 1])
        near = np.flatnonzero(distances <= ties.limit(epsilon))[:size]
        return batch._replace(distances=np.minimum(distances, epsilon)).take(near), epsilon

    def reviewed(self, before: State, state: State, taken: Taken) -> State:
        old, last = before, state.generations[-1]
        if not old.generations:
            return state
        both = (tuning.estimates(s.latest.z, s.generations[-1].weights) for s in (old, state))
        is_moving = taken.gain > PROGRESS or tuning.change(*both) > MOVING
        began = cast(Params, old.metric).slopes.any() or not cast(Params, state.metric).slopes.any()
        if old.phase == Phase.SEARCH and (is_moving or not began):
            return state
        result = self._with_adjustment(state)
        # On their own scale, the moments of parameters that span decades would be all noise.
        z = result._layout.unbound(result._layout.to_z(result.particles))
        found = tuning.estimates(z, result.weights)
        state = replace(state, phase=max(old.phase, Phase.WIDE), estimates=found)
        if old.estimates is None:
            return state
        change = tuning.change(old.estimates, found)
        settled = change < SETTLED
        if self.problem.num_summaries > FEW:
            settled = change < MOVING and last.acceptance_rate < THOROUGH
        if settled and last.acceptance_rate > PERSISTENCE:
            x = self._variates(state, state.latest.summaries)
            is_tight = tuning.is_tight(x, last.weights, adjusted=result.info["adjusted"])
            outside = self._lies_outside(cast(Params, state.metric), state.latest.summaries)
            on_plateau = tuning.nearest_differ(z, result.weights, result.distances)
            on_plateau |= tuning.has_plateau(x, last.weights)
            settled = is_tight and not (outside or on_plateau)
        # A batch that has just grown gains from its lower tolerance, which is no progress.
        is_first = old.generations[-1].num_simulations < 2 * self.plan.batch
        if old.phase == Phase.WIDE and (settled or not (is_moving or is_first)):
            state = replace(state, phase=Phase.FIXED)
        return replace(state, settled=settled)

    def _with_adjustment(self, state: State) -> Result:
        """The state's sample, adjusted by a regression on the variates if a test finds no harm."""
        if (kept := self._adjusted) and kept[0] is state.latest and kept[1] is state.growth:
            return kept[2]
        result = state.result(self.problem, self.observed, self.plan.method, Spent(), "")
        layout, model, x = result._layout, result._model, self._regressors(state, *state.sample())
        usable = x.any() and not tuning.misses_zero(x, result.weights)
        found = moved(result, x, Options()) if usable else None
        result.info["adjusted"] = found is not None
        if found is not None:
            (z, weights), before = found, layout.to_z(result.particles)
            if not layout.complete:  # a draw that would break a constraint stays where it was
                z = np.where(inside_support(layout, model, z)[:, None], z, before)
            accepted = [*layout.named(result.particles).values(), result.weights]
            result = replace(
                result,
                particles=particles_at(layout, model, z),
                weights=weights,
                ess=effective_size(weights),
                _trail=result._trail and result._trail._replace(accepted=accepted),
            )
        self._adjusted = state.latest, state.growth, result
        return result

    def effective_size(self, state: State) -> float:
        return self._with_adjustment(state).ess

    def usual_ess(self, state: State) -> float:
        """A regression that reaches beyond its sample, as at a prior's bound, needs more of it."""
        if self.problem.num_summaries > FEW:  # their last generation is too dear to repeat
            return self.plan.usual_ess
        x = self._variates(state, state.latest.summaries)
        extra = 1 + tuning.leverage(x, state.generations[-1].weights)
        return self.plan.usual_ess * min(extra, MOST_EXTRA)

    def result(self, state: State, spent: Spent, reason: str) -> Result | None:
        if not state.generations:
            return None
        result = self._with_adjustment(state)
        return replace(
            result,
            stop_reason=reason,
            num_simulations=spent.simulations,
            num_invalid=spent.invalid,
            info={**result.info, "choices": self._choices(state, result)},
        )

    def _choices(self, state: State, result: Result) -> str:
        kernel = type(self.plan.kernel).__name__
        proposals = "fitted Gaussian mixtures" if kernel == "Regional" else f"{kernel} steps"
        adjustment = "a local regression" if result.info["adjusted"] else "no regression"
        return (
            f"{self._distance.describe(cast(Params, state.metric))}, proposals from "
            f"{proposals} in {len(result.generations)} generations, and {adjustment} adjustment"
        )

    def judged_sizes(self, result: Result) -> dict[int, float]:
        return {len(result.generations): result.ess}
