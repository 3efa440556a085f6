"""`pmc` for a `Markov` model: a filter's unbiased likelihood takes the place of acceptance.

Each generation draws from a mixture that was fitted to the last, runs a filter at each draw, and
weighs it by π L̂^β / q (Tran et al. 2013). The power β rises to 1 as fast as the weights allow, and
the filters grow when their noise would hold it back. The generations at β = 1 are then weighed
against all their proposals together (Cornuet et al. 2012), until they are worth enough draws.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from scipy.special import logsumexp

from jaxabc.engine.accepting import Engine
from jaxabc.engine.simulation import simulate_at
from jaxabc.errors import warn
from jaxabc.model.layout import Layout, Site, columns_of
from jaxabc.model.noise import Scored
from jaxabc.model.priors import ROWS
from jaxabc.model.space import Space
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.gaussians import Mixture, log_sum
from jaxabc.numerics.keys import Purpose, Seed, as_words
from jaxabc.numerics.platforms import tuning
from jaxabc.numerics.rows import power_of_two
from jaxabc.numerics.weights import effective_size, mean_and_sd, normalise, resample
from jaxabc.reasons import Halt, Reason, Stop, budget_spent
from jaxabc.result import Generation, Result, loading, packing
from jaxabc.result.result import result_of
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.steps import Call, Host, Spent, Step
from jaxabc.samplers.base import PosteriorSampler
from jaxabc.samplers.exact import extent_at
from jaxabc.samplers.filters import (
    FIRST_STATES,
    MAX_STATES,
    NOISE,
    PAIRS,
    Noise,
    driver_for,
    is_lost,
    lost_at,
)
from jaxabc.samplers.pmc import starting
from jaxabc.samplers.pmc.plan import Plan
from jaxabc.samplers.posing import Posed
from jaxabc.storage import schema

# A mixture is fitted to so many effective draws at least, and to so many for each number of a
# normal in that dimension. With fewer, the fit's own noise spoils the next weights, and so on.
LEAST_ESS, ESS_A_NUMBER = 40, 3
KEPT = 0.1  # the share of a generation's draws that those are, while β < 1
POWERS = 1.15  # between two that are tried
# No mixture fits some targets on the way, such as a vague prior's funnels. So the power rises by
# this factor at least, and then waits for enough effective draws, for so many generations at most.
LEAST_RISE, MAX_WAIT = 1.5, 6
SLOW = 2.0  # a power that grows by less in one generation is held back by something
# The shares of the proposals at each factor on the mixture's SDs, in the search and after it. Few
# draws fit a mixture too closely at first, and the wide layers bound the weights.
Layers: TypeAlias = tuple[tuple[float, float], ...]
LAYERS: dict[bool, Layers] = {
    False: ((0.7, 1.3), (0.3, 2.2)),
    True: ((0.8, 1.05), (0.15, 1.6), (0.05, 3.0)),
}
PRIOR_SHARE, MAX_COMPONENTS = 0.02, 16
LEAST_INSIDE = 0.01  # the least share of draws in the support that more draws make up for
BOUND = 200  # filters for each particle, unless the user gives a budget


class Proposal(NamedTuple):
    """So many draws, of which a share come from the prior and the rest from the mixture."""

    size: int
    prior_share: float
    mixture: Mixture | None


@dataclass(frozen=True)
class State:
    num_states: int
    proposals: tuple[Proposal, ...]  # of the draws u
    u: np.ndarray  # in unbounded coordinates. The last `repeats` are pairs that show the noise
    repeats: int
    scores: np.ndarray  # (done, 2): the filters' log likelihoods and hardest rows
    number: int = 0  # the filters of earlier lists of draws
    power: float = 0.0
    reach: float = -1  # while nearly every filter is lost, the row that the better ones get to
    generations: tuple[Generation, ...] = ()
    summaries: np.ndarray | None = None  # the scores of the latest one's particles
    evidence: tuple[float, ...] = ()  # its logarithm and error
    doubt: str | None = None


class Filtered(PosteriorSampler[State]):
    """Its tolerance is the temperature 1 / β less one, as in `Tempered`."""

    remedy = None

    def __init__(
        self,
        seed: Seed,
        posed: Callable[[int], Posed],
        plan: Plan,
        driver: Driver,
        start: Result | None,
        batch_size: int | None,
    ) -> None:
        """`posed(size)` is the problem with filters of that size. `driver` has the smallest."""
        super().__init__(seed, posed(FIRST_STATES).summary, driver)
        self.plan, self.start, problem = plan, start, self.problem
        self.space = Space(problem.prior, problem.dtype, _in_logarithms(problem.layout))
        width = problem.layout.width
        self._least = max(LEAST_ESS, ESS_A_NUMBER * width * (width + 3) // 2)
        self._search = round(self._least / KEPT)
        self._wanted = max(plan.min_ess, plan.size)
        self._bound = BOUND * max(self._wanted, self._search)
        self._driver_for = functools.cache(
            lambda size: driver_for(
                posed(size).problem, driver.devices, size, self._search, lanes=batch_size
            )
        )
        # A constraint rescales the prior by the share of its draws that pass.
        tries = ROWS if problem.layout.complete else problem.prior.draw(seed.generator(), ROWS)[1]
        self._log_allowed, self._allowed_error = (
            math.log(ROWS / tries),
            (1 / ROWS - 1 / tries) ** 0.5,
        )

    def init(self) -> State:
        rng, proposal = self.seed.generator(1), Proposal(self._search, 1.0, None)
        if self.start is not None:  # half of the draws still come from the prior
            given = starting.parents_from(self.start, self.problem, self._search, rng)
            u = self.space.to_u(rng, given.z)
            proposal = self._proposal(rng, u, given.weights, self._search, 0.5, LAYERS[False])
        filling = tuning(self.driver.devices[0]).least_pool * 2 // self._search
        u, size = self._draw(rng, proposal), max(FIRST_STATES, power_of_two(filling))
        return State(size, (proposal,), u, 0, np.zeros((0, 2)))

    def step(self, state: State, host: Host) -> Step[State] | Call[State]:
        is_exact = bool(state.generations) and not state.generations[-1].epsilon
        if is_exact and not state.repeats and _worth(state.generations[-1]) >= self._wanted:
            return Step(
                state, end=Stop.TEMPERATURE.because("the filter's likelihood makes it exact")
            )
        if state.generations and (reason := self.plan.limit_reached(state.generations)):
            return Step(state, end=reason)
        if len(state.scores) < len(state.u):
            return self._run_filters(state, host)
        return Step(self._next(state))

    def _run_filters(self, state: State, host: Host) -> Call[State]:
        driver, done = self._driver_for(state.num_states), len(state.scores)
        size = host.reduced(driver.engine.batch_size, len(driver.devices))
        count = min(size, len(state.u) - done)
        if count > host.left:
            raise Halt(budget_spent(self.budget))
        if self.budget == math.inf and host.spent.simulations > self._bound:
            cause = (
                f"{host.spent.simulations:,} filters were not enough; give a larger max_simulations"
            )
            raise Halt(Stop.MAX_SIMULATIONS.because(cause))
        z = self.space.to_z(state.u[done : done + count]).astype(self.problem.dtype)
        stream, start = self.seed.stream(Purpose.GENERATION), state.number + done

        def then(rows: np.ndarray) -> Step[State]:
            scores = np.vstack([state.scores, np.asarray(rows)[:count]])
            if not start and state.num_states == FIRST_STATES:
                self.driver.witness(stream, 0, z, scores)
            detail = f"temperature {1 / state.power:.3g}, " if state.power else ""
            label = f"generation {len(state.generations) + 1}"
            host.show(label, len(scores) / len(state.u), f"{detail}filters of {state.num_states:,}")
            return Step(replace(state, scores=scores), count)

        given = driver.problem.simulation, stream, as_words(start), np.resize(z, (size, z.shape[1]))
        return Call(_simulate, driver.engine, given, then, state.num_states)

    def _next(self, state: State) -> State:
        """Weigh the draws, and plan the next ones."""
        rng, split = (
            self.seed.generator(2 + state.number + len(state.u)),
            len(state.u) - state.repeats,
        )
        u, scores, noise = state.u[:split], state.scores[:split], Noise.of(state.scores[split:])
        if not state.proposals:  # the pairs alone were run, to try a larger filter
            return self._planned(rng, state, u, scores, noise, is_slow=True)
        log_likelihoods = np.where(is_lost(scores), -np.inf, scores[:, 0])
        if np.isfinite(log_likelihoods).sum() < self._fewest:
            return self._after_losses(rng, state, u, scores)
        log_ratios = self._log_ratios(state.proposals, u)
        power = self._next_power(state, log_ratios, log_likelihoods)
        logs = log_ratios + power * log_likelihoods
        is_slow, kept = power < SLOW * state.power, logs > logs.max() - 60
        generation = Generation(
            particles=self.problem.prior.particles(
                self.space.to_z(u[kept]).astype(self.problem.dtype)
            ),
            weights=normalise(logs[kept]),
            distances=np.zeros(kept.sum()),
            epsilon=1 / power - 1,
            ess=effective_size(normalise(logs)),
            num_simulations=state.number
            + len(state.u)
            - sum(g.num_simulations for g in state.generations),
            acceptance_rate=float(kept.mean()),
        )
        count = sum(proposal.size for proposal in state.proposals)
        error = math.sqrt(max(1 / generation.ess - 1 / count, 0) + self._allowed_error**2)
        state = replace(
            state,
            power=power,
            generations=(*state.generations, generation),
            summaries=scores[kept].astype(self.problem.dtype),
            evidence=(float(logsumexp(logs)) - math.log(count), error),
        )
        return self._planned(rng, state, u, scores, noise, is_slow=is_slow)

    @property
    def _fewest(self) -> int:
        """The filters that must reach the end, for a mixture to be fitted to them."""
        return 4 * (self.problem.layout.width + 2)

    def _next_power(
        self, state: State, log_ratios: np.ndarray, log_likelihoods: np.ndarray
    ) -> float:
        """The highest that leaves enough effective draws, or else the least step up."""
        alive = np.isfinite(log_likelihoods)
        now, least = state.power, min(self._least, alive.sum() / 2)
        is_short = (
            effective_size(normalise(log_ratios[alive] + now * log_likelihoods[alive])) < least
        )
        if now and is_short and len(state.proposals) < MAX_WAIT:
            return now
        floor = min(max(LEAST_RISE * now, 1e-3 / (np.ptp(log_likelihoods[alive]) + 1)), 1)
        for power in POWERS ** -np.arange(math.log(1 / floor, POWERS)):
            if effective_size(normalise(log_ratios + power * log_likelihoods)) >= least:
                return float(power)
        return floor

    def _planned(
        self,
        rng: np.random.Generator,
        state: State,
        u: np.ndarray,
        scores: np.ndarray,
        noise: Noise | None,
        *,
        is_slow: bool,
    ) -> State:
        """The next draws, after those at u. Their filters are larger if the noise is too much."""
        last, is_exact = state.generations[-1], state.power == 1
        points = self.space.to_u(rng, self.problem.prior.points(last.particles, rng))
        pairs = np.repeat(points[resample(rng, last.weights, PAIRS)], 2, axis=0)
        spent, none = state.number + len(state.u), (u[:0], scores[:0])
        if noise and (is_exact or is_slow) and noise.at(state.power) > NOISE.most:
            if state.num_states < MAX_STATES:
                size = noise.enough(state.num_states, min(SLOW * state.power, 1))
                return replace(
                    state,
                    num_states=size,
                    proposals=(),
                    u=pairs,
                    repeats=len(pairs),
                    scores=none[1],
                    number=spent,
                )
            if noise.at(state.power) > NOISE.hopeless:
                raise Halt(Stop.WEIGHTS.because(noise.doubt))
            state = replace(state, doubt=noise.doubt)
        # Once the noise is known at the posterior itself, the filters keep their size.
        were_exact = sum(not generation.epsilon for generation in state.generations) > 1
        is_known = is_exact and (were_exact or not state.proposals)
        is_waiting = last.ess < self._least and len(state.proposals) < MAX_WAIT
        count, proposals = self._search, state.proposals * (is_exact or is_waiting)
        if is_exact and proposals and not is_waiting:
            worth = _worth(last)
            count = int(np.clip((self._wanted / worth - 1) * len(u), count / 4, max(len(u), count)))
        new = self._proposal(rng, points, last.weights, count, PRIOR_SHARE, LAYERS[is_exact])
        old = (u, scores) if proposals else none
        u = np.vstack([old[0], self._draw(rng, new), pairs[: 0 if is_known else None]])
        number = spent - len(old[0])  # so that the further filters get keys of their own
        return replace(
            state,
            proposals=(*proposals, new),
            u=u,
            repeats=len(pairs) * (not is_known),
            scores=old[1],
            number=number,
        )

    def _after_losses(
        self, rng: np.random.Generator, state: State, u: np.ndarray, scores: np.ndarray
    ) -> State:
        """Aim at the draws whose filters got farthest or, if that gains nothing, enlarge them."""
        reached = np.where(is_lost(scores), scores[:, 1], np.inf)
        reach, size = float(np.sort(reached)[-min(self._fewest, len(u))]), state.num_states
        if reach <= state.reach:
            if size >= MAX_STATES:
                raise Halt(Stop.WEIGHTS.because(lost_at(int(reach))))
            size = min(4 * size, MAX_STATES)
        best = u[reached >= reach]
        new = self._proposal(rng, best, np.ones(len(best)), self._search, 0.2, LAYERS[False])
        return replace(
            state,
            num_states=size,
            proposals=(new,),
            u=self._draw(rng, new),
            repeats=0,
            scores=scores[:0],
            number=state.number + len(state.u),
            reach=max(reach, state.reach),
        )

    def _proposal(
        self,
        rng: np.random.Generator,
        u: np.ndarray,
        weights: np.ndarray,
        count: int,
        prior_share: float,
        layers: Layers,
    ) -> Proposal:
        """One that is fitted to these points, and that gives about `count` draws in the support."""
        if effective_size(weights) < self._least:  # a few heavy draws would give no shape
            weights = np.minimum(
                weights, np.sort(weights)[-min(self._least, len(u) // 2 + 1)] + 1e-300
            )
        mixture = fit_mixture(rng, u, weights, MAX_COMPONENTS).flattened().widened(*layers)
        inside = np.isfinite(self.space.log_prior(mixture.sample(rng, ROWS))).mean()
        total = count * (prior_share + (1 - prior_share) / max(inside, LEAST_INSIDE))
        return Proposal(round(total), prior_share * count / total, mixture)

    def _draw(self, rng: np.random.Generator, proposal: Proposal) -> np.ndarray:
        """Those of its draws that the prior allows."""
        own = rng.binomial(proposal.size, proposal.prior_share)
        parts = [self.space.draw(rng, own)[0]] if own else []
        if proposal.mixture and own < proposal.size:
            parts.append(proposal.mixture.sample(rng, proposal.size - own))
        return (u := np.vstack(parts))[np.isfinite(self.space.log_prior(u))]

    def _log_ratios(self, proposals: tuple[Proposal, ...], u: np.ndarray) -> np.ndarray:
        """The log of the prior over the mean of the proposals."""
        log_prior, total = (
            self.space.log_prior(u) - self._log_allowed,
            sum(p.size for p in proposals),
        )
        terms = [log_prior + math.log(p.size * p.prior_share) for p in proposals]
        terms += [
            p.mixture.log_density(u) + math.log(p.size * (1 - p.prior_share))
            for p in proposals
            if p.mixture
        ]
        return log_prior - log_sum(np.column_stack(terms)) + math.log(total)

    def result(self, state: State, spent: Spent, reason: str) -> Result | None:
        if state.summaries is None:
            return None
        given = self.problem.model, self.problem.prior.described, state.generations[-1]
        result = result_of(
            *given, state.summaries, self.observed, method="pmc", stop_reason=reason, num_invalid=0
        )
        result.info.update(
            temperature=result.epsilon + 1,
            num_states=state.num_states,
            choices=f"importance sampling with bootstrap particle filters of {state.num_states:,} "
            f"states, from fitted Gaussian mixtures in {len(state.generations)} generations",
        )
        if not result.epsilon:  # that of a power of the likelihood would pass for the model's
            result.info["evidence"] = dict(zip(("log", "se"), state.evidence))
        model = cast(Scored, self.problem.model.simulator).model
        return replace(
            result, generations=state.generations, num_simulations=spent.simulations, _model=model
        )

    def fell_short(self, reason: Reason) -> bool:
        return reason.code is not Stop.TEMPERATURE

    def extent(self, state: State) -> str:
        last = state.generations[-1]
        where = f"generation {len(state.generations)}, with an ESS of {last.ess:,.0f}"
        return where + extent_at(last.epsilon + 1)

    def check_fit(self, state: State, result: Result) -> None:
        if state.doubt:
            warn(state.doubt)

    def pack(self, state: State) -> schema.FilteredRun:
        return schema.fields(
            schema.FilteredRun,
            state,
            proposals=[
                schema.fields(
                    schema.Proposal,
                    p,
                    mixture=p.mixture and schema.fields(schema.Mixture, p.mixture),
                )
                for p in state.proposals
            ],
            generations=packing.generations(state.generations, self.problem.prior.described),
        )

    def unpack(self, stored: schema.FilteredRun) -> State:
        layout = self.problem.prior.described
        return schema.instance(
            State,
            stored,
            proposals=tuple(
                schema.instance(Proposal, p, mixture=p["mixture"] and Mixture.of(**p["mixture"]))
                for p in stored["proposals"]
            ),
            generations=loading.generations(stored["generations"], layout),
        )


def _worth(generation: Generation) -> float:
    """The ESS, or down to half of it if heavy tails make a mean or an SD less certain."""
    x, w = np.column_stack(list(columns_of(generation.particles).values())), generation.weights
    mean, sd = mean_and_sd(x, w)
    squares = np.square((x - mean)[:, sd > 0] / sd[sd > 0])
    # For equal weights on a normal, each of these is one over the number of draws.
    errors = np.square(w) @ np.hstack([squares, np.square(squares - 1) / 2])
    return generation.ess / np.clip(generation.ess * errors.max(initial=0), 1, 2)


def _in_logarithms(layout: Layout) -> Layout:
    """The layout, with no bound on a real parameter but zero.

    Rates mostly trade off as products, whose ridges are straight in logarithms. A logit would bend
    such a ridge where it meets a bound, and a draw beyond a bound costs no filter.
    """

    def relaxed(site: Site) -> Site:
        low = tuple(0.0 if x >= 0 else -math.inf for x in site.low)
        return replace(site, low=low, high=(math.inf,) * len(low)) if site.kind == "real" else site

    return replace(layout, sites=tuple(map(relaxed, layout.sites)))


def _simulate(engine: Engine, *arguments: object) -> object:
    return simulate_at(len(engine.devices), *arguments)  # type: ignore[arg-type]
