"""`pmc` with known noise, a deterministic simulator and many parameters.

The likelihood can then be computed, and importance weights would collapse. So each generation is
moved by MCMC instead, with the simulator's gradients if it has any.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp
from scipy.stats import rankdata

from jaxabc.compiling.freshness import afresh
from jaxabc.engine.problem import Problem
from jaxabc.model.noise import Scored
from jaxabc.model.space import Space
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.keys import Purpose, Seed, ids_of
from jaxabc.numerics.weights import effective_size, normalise
from jaxabc.reasons import Reason, Stop, all_invalid, budget_spent
from jaxabc.result import Generation, Result, loading, packing
from jaxabc.result.result import result_of
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.steps import Host, Spent, Step
from jaxabc.samplers import smc
from jaxabc.samplers.base import PosteriorSampler
from jaxabc.samplers.density import Density, Particles, Traces
from jaxabc.samplers.exact import EXACT, extent_at, warn_of_residuals
from jaxabc.samplers.pmc.plan import MAX_PARTICLES, Plan
from jaxabc.samplers.posing import Posed
from jaxabc.storage import schema

BLOCK = 1024
# Particles that lag behind the power bias the evidence. So moves go on until their log prior and
# log likelihood are correlated by at most this much with what they were (Buchholz et al. 2021).
MIXED = 0.1
MAX_ROUNDS = 30  # of such moves, after each rise of the power
SHARE = 0.1  # of the budget that is left, the most that they may take
LAG_ERROR = 0.1  # in the log evidence, for each unit of correlation that stayed; as in a hierarchy
WORTH = 0.5  # of an independent draw, what a distinct particle is taken for
WITNESSES = 4000  # draws that check the evidence by importance sampling
MIN_WITNESSES = 100  # their least effective number that gives an error of its own


def suits(problem: Problem) -> bool:
    scored, is_many = cast(Scored, problem.model.simulator), problem.layout.width > smc.MANY
    is_traced = not problem.cost.has_callback
    return is_many and is_traced and scored.is_deterministic(problem.prior.theta_shape)


@dataclass(frozen=True)
class _State:
    chain: smc.State
    generations: tuple[Generation, ...]
    scores: np.ndarray  # of the latest generation
    ids: np.ndarray
    lag: float  # the correlation that the moves left beyond `MIXED`, summed over the generations


class Moved(PosteriorSampler[_State | None]):
    """A tempered run by MCMC moves. Its tolerance is the temperature less one, as in `Tempered`."""

    def __init__(self, seed: Seed, posed: Posed, plan: Plan, driver: Driver) -> None:
        super().__init__(seed, posed.summary, driver)
        problem, self.plan = self.problem, plan
        if plan.size < (least := 4 * problem.layout.width):
            raise ValueError(f"with so many parameters, num_particles must be at least {least}")
        self.space = space = Space(problem.prior, problem.dtype)
        scored, prior = cast(Scored, problem.model.simulator), problem.prior

        def logs(u: jax.Array, *observed: jax.Array) -> jax.Array:
            def log_likelihood(z: jax.Array) -> jax.Array:
                theta = prior.ordered(prior.to_theta(z))
                return scored.log_likelihood(jax.random.key(0), theta, *observed)

            return jnp.column_stack([space.log_density(u), jax.vmap(log_likelihood)(space.to_z(u))])

        self._traces, self._has_slopes = Traces(afresh(logs)), True
        try:
            slopes = jax.grad(lambda u: self._traces.logs(u[None], *problem.scored).sum())
            jax.eval_shape(slopes, prior.point)
        except (ValueError, TypeError, NotImplementedError):  # as for a while_loop
            self._has_slopes = False

    def init(self) -> None:
        return None

    def step(self, state: _State | None, host: Host) -> Step[_State | None]:
        """A whole generation. One that the budget cuts short ends as it stands."""
        size, generations = self.plan.size, state.generations if state else ()
        if state and state.chain.power == 1:
            return Step(state, end=EXACT)
        if generations and (reason := self.plan.reason_to_stop(generations)):
            return Step(state, end=reason)
        if host.left < 2 * size:  # a generation takes at least one move, and then its record
            return Step(state, end=budget_spent(self.budget))
        density = Density(
            *(self._traces, self.problem.scored, self.driver.devices, min(BLOCK, size)),
            has_slopes=self._has_slopes,
            allowed=host.left - size,
        )
        rng, lag = self.seed.generator(len(generations)), state.lag if state else 0.0
        chain = state.chain if state else self._first(rng, density)
        chain, move = smc.advance(rng, density, chain, size)
        chain, more = self._mixed(density, chain, move)
        sets, lag = [chain.particles.u], lag + more
        wanted = min(self.plan.min_ess / WORTH / (1 - smc.STUCK), MAX_PARTICLES)
        while chain.power == 1 and len(sets) * size < wanted:
            density.allowed = host.left - (len(sets) + 1) * size
            chain = self._mixed(density, chain, move)[0]
            if density.is_starved:
                break
            sets.append(chain.particles.u)
        if chain.power == 1:
            chain, lag = self._witnessed(rng, density, chain, lag, len(generations) + 1)
        u = np.vstack(sets)
        new = self._recorded(generations, chain, u, density.evaluations + len(u), lag, host)
        end = budget_spent(self.budget) if density.is_starved and chain.power < 1 else None
        return Step(new, density.evaluations + len(u), density.failures, end)

    def _first(self, rng: np.random.Generator, density: Density) -> smc.State:
        particles = density(self.space.draw(rng, size := self.plan.size)[0])
        if np.isfinite(particles.at(1)).sum() <= self.space.layout.width:
            raise all_invalid(f"almost all of {size:,} simulations, or their likelihoods,")
        return smc.State(particles)

    def _mixed(
        self, density: Density, chain: smc.State, move: Callable[[smc.State], smc.State]
    ) -> tuple[smc.State, float]:
        """Move until the particles have mixed. Also returns the correlation left beyond `MIXED`."""

        def ranks(chain: smc.State) -> np.ndarray:
            return rankdata(chain.particles.logs, axis=0) / (self.plan.size + 1) - 0.5

        start = ranks(chain)
        most = density.evaluations + SHARE * (density.allowed - density.evaluations)
        for _ in range(MAX_ROUNDS):
            lag = 12 * (start * ranks(chain := move(chain))).mean(axis=0).max() - MIXED
            if lag <= 0 or density.evaluations > most or density.is_starved:
                break
        return chain, max(float(lag), 0)

    def _error(self, generations: int, lag: float) -> float:
        """Of the log evidence. Each generation's weights leave the share KEPT."""
        variance = generations * (1 / smc.KEPT - 1) / (WORTH * self.plan.size)
        return math.hypot(variance**0.5, LAG_ERROR * lag)

    def _witnessed(
        self,
        rng: np.random.Generator,
        density: Density,
        chain: smc.State,
        lag: float,
        generations: int,
    ) -> tuple[smc.State, float]:
        """Correct the evidence by importance sampling, if that finds clearly more.

        Tempering understates it when the particles find a narrow mode late. An unbiased estimate
        can overstate it by a factor of k at most once in k runs.
        """
        u = chain.particles.u
        mixture = fit_mixture(rng, u, np.ones(len(u)), smc.MAX_MODES).widened(*smc.LAYERS)
        draws = density(mixture.sample(rng, WITNESSES))
        logs = draws.at(1) - mixture.log_density(draws.u)
        if not np.isfinite(logs).any():
            return chain, lag
        gap = float(logsumexp(logs)) - math.log(WITNESSES) - chain.log_evidence
        if gap < 2 * self._error(generations, lag):
            return chain, lag
        error = size**-0.5 if (size := effective_size(normalise(logs))) > MIN_WITNESSES else gap / 2
        return chain._replace(log_evidence=chain.log_evidence + gap), error / LAG_ERROR

    def _recorded(
        self,
        before: tuple[Generation, ...],
        chain: smc.State,
        u: np.ndarray,
        cost: int,
        lag: float,
        host: Host,
    ) -> _State:
        """The particles are simulated once more by the engine, which gives each a key to replay."""
        z, stream = self.space.to_z(u), self.seed.stream(Purpose.GENERATION, len(before))
        scores = np.vstack(self.driver.simulate_at(stream, 0, z, host))[: len(u)]
        copies = np.unique(u, axis=0, return_counts=True)[1]
        generation = Generation(
            particles=self.problem.prior.particles(z.astype(self.problem.dtype)),
            weights=np.full(len(u), 1 / len(u)),
            distances=np.zeros(len(u)),
            epsilon=1 / chain.power - 1,
            ess=WORTH * len(u) ** 2 / float(np.square(copies).sum()),
            num_simulations=cost,
            acceptance_rate=len(u) / cost,
        )
        host.show(
            f"generation {len(before) + 1}", chain.power, f"temperature {1 / chain.power:.3g}"
        )
        return _State(chain, (*before, generation), scores, ids_of(stream, np.arange(len(u))), lag)

    def result(self, state: _State | None, spent: Spent, reason: str) -> Result | None:
        if state is None:
            return None
        result = result_of(
            self.problem.model,
            self.problem.prior.described,
            state.generations[-1],
            state.scores,
            self.observed,
            method="pmc",
            stop_reason=reason,
            num_invalid=spent.invalid,
        )
        result.info["temperature"] = result.epsilon + 1
        if not result.epsilon:  # that of a power of the likelihood would pass for the model's
            error = self._error(len(state.generations), state.lag)
            result.info["evidence"] = {"log": state.chain.log_evidence, "se": error}
        return replace(
            result,
            generations=state.generations,
            num_simulations=spent.simulations,
            _trail=self.problem.trail(state.ids),
        )

    def fell_short(self, reason: Reason) -> bool:
        return reason.code is not Stop.TEMPERATURE

    def extent(self, state: _State | None) -> str:
        generations = cast(_State, state).generations
        return f"generation {len(generations)}{extent_at(generations[-1].epsilon + 1)}"

    def check_fit(self, state: _State | None, result: Result) -> None:
        if not result.epsilon:
            warn_of_residuals(self.problem, result)

    def pack(self, state: _State | None) -> schema.MovedRun | None:
        if state is None:
            return None
        generations = packing.generations(state.generations, self.problem.prior.described)
        chain = state.chain._asdict() | state.chain.particles._asdict()
        return schema.fields(schema.MovedRun, state, generations=generations, **chain)

    def unpack(self, stored: schema.MovedRun) -> _State:
        layout, particles = self.problem.prior.described, schema.instance(Particles, stored)
        generations = loading.generations(stored["generations"], layout)
        chain = schema.instance(smc.State, stored, particles=particles)
        return schema.instance(_State, stored, chain=chain, generations=generations)
