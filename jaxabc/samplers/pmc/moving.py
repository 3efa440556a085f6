"""`pmc` with known noise, a deterministic simulator and many parameters.

The likelihood can then be computed, and importance weights would collapse. So each generation is
moved by MCMC instead, with the simulator's gradients if it has any.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import numpy as np
from scipy.special import logsumexp
from scipy.stats import rankdata

from jaxabc.compiling.programs import shared
from jaxabc.engine.problem import Problem
from jaxabc.model.noise import IMPOSSIBLE, Scored
from jaxabc.model.space import Space
from jaxabc.numerics.blocks import heartbeat, in_blocks
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.keys import Purpose, Seed
from jaxabc.numerics.weights import effective_size, normalise
from jaxabc.reasons import Halt, Reason, Stop, all_invalid, budget_spent
from jaxabc.result import Generation, Result, packing, storage
from jaxabc.result.result import result_of
from jaxabc.runtime.checkpoint import Checkpoint
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.run import Run
from jaxabc.runtime.sizing import Work
from jaxabc.samplers import smc
from jaxabc.samplers.exact import extent_at, warn_of_residuals
from jaxabc.samplers.pmc.plan import MAX_PARTICLES, Plan
from jaxabc.samplers.posing import Posed

BLOCK = 1024
# Particles that lag behind the power bias the evidence. So moves go on until their log prior and
# log likelihood are correlated by at most this much with what they were (Buchholz et al. 2021).
MIXED = 0.1
MAX_ROUNDS = 30  # of such moves, after each rise of the power
SHARE = 0.1  # of the budget that is left, the most that they may take
LAG_ERROR = 0.1  # in the log evidence, for each unit of correlation that stayed; as in a hierarchy
WORTH = 0.5  # of an independent draw, what a distinct particle is taken for
FAR = 10  # minus the log prior for each parameter, beyond which no draw of the prior lies
WITNESSES = 4000  # draws that check the evidence by importance sampling
MIN_WITNESSES = 100  # their least effective number that gives an error of its own


def suits(problem: Problem) -> bool:
    scored = cast(Scored, problem.model.simulator)
    many = problem.layout.width > smc.MANY
    return (
        many
        and not problem.cost.has_callback
        and scored.is_deterministic(problem.prior.theta_shape)
    )


@dataclass(frozen=True)
class _State:
    chain: smc.State
    generations: tuple[Generation, ...]
    scores: np.ndarray  # of the latest generation
    tickets: np.ndarray
    lag: float  # the correlation that the moves left beyond `MIXED`, summed over the generations


class Moved(Run):
    """A tempered run by MCMC moves. Its tolerance is the temperature less one, as in `Tempered`."""

    def __init__(
        self,
        seed: Seed,
        posed: Posed,
        plan: Plan,
        driver: Driver,
        saved: Checkpoint,
        batch_size: int | None,
    ) -> None:
        super().__init__(seed, posed.summary, driver, saved)
        problem, self.plan = self.problem, plan
        if plan.size < (least := 4 * problem.layout.width):
            raise ValueError(f"with so many parameters, num_particles must be at least {least}")
        driver.build_engine(Work(1, plan.size, plan.budget), batch_size)
        self.space, self.state = Space(problem.prior, problem.dtype), cast(_State | None, None)
        scored, prior = cast(Scored, problem.model.simulator), problem.prior

        def logs(u: jax.Array, *observed: jax.Array) -> jax.Array:
            theta = prior.ordered(prior.to_theta(self.space.to_z(u)))
            own = scored.log_likelihood(jax.random.key(0), theta, *observed)
            return jax.numpy.stack([self.space.log_density(u[None])[0], own])

        def values(u: jax.Array, *observed: jax.Array) -> tuple[jax.Array, jax.Array]:
            return logs(u, *observed), jax.numpy.zeros((2, 0))

        def with_slopes(u: jax.Array, *observed: jax.Array) -> tuple[jax.Array, jax.Array]:
            found, back = jax.vjp(lambda u: logs(u, *observed), u)
            return found, jax.vmap(back)(jax.numpy.eye(2))[0]

        try:
            jax.eval_shape(function := with_slopes, prior.point, *problem.scored)
        except (ValueError, TypeError, NotImplementedError):  # as for a while_loop
            function = values
        self._has_slopes = function is with_slopes
        self._reserve, self._is_starved = plan.size, False  # that is kept to record a generation
        self._program = shared(jax.vmap(function, (0, *[None] * len(problem.scored))))

    def _density(self, u: np.ndarray) -> smc.Particles:
        self._is_starved |= len(u) + self._reserve > self.driver.ledger.left
        if self._is_starved:  # every move is refused, and the generation ends as it stands
            slopes = np.zeros((len(u), 2, u.shape[1] * self._has_slopes))
            return smc.Particles(u, np.full((len(u), 2), -np.inf), slopes)
        heartbeat()
        logs, slopes = in_blocks(
            lambda x: self._program(x, *self.problem.scored),
            min(BLOCK, self.plan.size),
            u.astype(self.problem.dtype),
        )
        # A move that overshoots the prior is refused like any other, and is no failure.
        failed = np.isnan(logs[:, 1]) & (logs[:, 0] > -FAR * u.shape[1])
        self.driver.ledger.charge(len(u), int(failed.sum()))
        return smc.Particles(
            u, np.where(logs > IMPOSSIBLE / 2, logs, -np.inf).astype(float), slopes
        )

    def sample(self) -> Reason:
        while self.state is None or self.state.chain.power < 1:  # max_generations bounds this
            generations = self.state.generations if self.state else ()
            if generations and (reason := self.plan.reason_to_stop(generations)):
                return reason
            # A generation takes at least one density or move, and then its record.
            if self._is_starved or self.driver.ledger.left < 2 * self.plan.size:
                raise Halt(budget_spent(self.plan.budget))
            rng, spent = self.seed.generator(len(generations)), self.driver.ledger.spent
            chain = self.state.chain if self.state else self._first(rng)
            chain, move = smc.advance(rng, self._density, chain, self.plan.size)
            chain, lag = self._mixed(chain, move)
            sets = [chain.particles.u]
            wanted = min(self.plan.min_ess / WORTH / (1 - smc.STUCK), MAX_PARTICLES)
            while chain.power == 1 and len(sets) * self.plan.size < wanted:
                self._reserve = (len(sets) + 1) * self.plan.size
                chain = self._mixed(chain, move)[0]
                if self._is_starved:
                    break
                sets.append(chain.particles.u)
            if chain.power == 1:
                chain, lag = self._witnessed(rng, chain, lag, len(generations) + 1)
            self._record(chain, np.vstack(sets), spent, lag)
        return Stop.TEMPERATURE.because("the run reached the true noise model, and is exact")

    def _error(self, generations: int, lag: float) -> float:
        """Of the log evidence. Each generation's weights leave the share KEPT."""
        variance = generations * (1 / smc.KEPT - 1) / (WORTH * self.plan.size)
        return math.hypot(variance**0.5, LAG_ERROR * lag)

    def _witnessed(
        self, rng: np.random.Generator, chain: smc.State, lag: float, generations: int
    ) -> tuple[smc.State, float]:
        """Correct the evidence by importance sampling, if that finds clearly more.

        Tempering understates it when the particles find a narrow mode late. An unbiased estimate
        can overstate it by a factor of k at most once in k runs.
        """
        u = chain.particles.u
        mixture = fit_mixture(rng, u, np.ones(len(u)), smc.MAX_MODES).widened(*smc.LAYERS)
        draws = self._density(mixture.sample(rng, WITNESSES))
        logs = draws.at(1) - mixture.log_density(draws.u)
        if not np.isfinite(logs).any():
            return chain, lag
        gap = float(logsumexp(logs)) - math.log(WITNESSES) - chain.log_evidence
        before, size = self.state.lag if self.state else 0, effective_size(normalise(logs))
        if gap < 2 * self._error(generations, before + lag):
            return chain, lag
        error = size**-0.5 if size > MIN_WITNESSES else gap / 2
        return chain._replace(log_evidence=chain.log_evidence + gap), error / LAG_ERROR - before

    def _mixed(
        self, chain: smc.State, move: Callable[[smc.State], smc.State]
    ) -> tuple[smc.State, float]:
        """Move until the particles have mixed. Also returns the correlation left beyond `MIXED`."""

        def ranks(chain: smc.State) -> np.ndarray:
            return rankdata(chain.particles.logs, axis=0) / (self.plan.size + 1) - 0.5

        start, reserve = ranks(chain), (1 - SHARE) * self.driver.ledger.left
        for _ in range(MAX_ROUNDS):
            lag = 12 * (start * ranks(chain := move(chain))).mean(axis=0).max() - MIXED
            if lag <= 0 or self.driver.ledger.left < reserve or self._is_starved:
                break
        return chain, max(float(lag), 0)

    def _first(self, rng: np.random.Generator) -> smc.State:
        particles = self._density(self.space.draw(rng, self.plan.size)[0])
        if np.isfinite(particles.at(1)).sum() <= self.space.layout.width:
            raise all_invalid(
                f"almost all of {self.plan.size:,} simulations, or their likelihoods,"
            )
        return smc.State(particles)

    def _record(self, chain: smc.State, u: np.ndarray, spent: int, lag: float) -> None:
        """The particles are simulated once more by the engine, which gives each a key to replay."""
        before, z = self.state.generations if self.state else (), self.space.to_z(u)
        stream = self.seed.stream(Purpose.GENERATION, len(before))
        scores = np.vstack(self.driver.simulate_at(stream, 0, z))[: len(u)]
        self.driver.ledger.charge(len(u))
        tickets = np.zeros((len(u), 4), np.uint32)
        tickets[:, :2], tickets[:, 3] = stream[1], np.arange(len(u))
        copies, count = (
            np.unique(u, axis=0, return_counts=True)[1],
            self.driver.ledger.spent - spent,
        )
        generation = Generation(
            particles=self.problem.prior.particles(z.astype(self.problem.dtype)),
            weights=np.full(len(u), 1 / len(u)),
            distances=np.zeros(len(u)),
            epsilon=1 / chain.power - 1,
            ess=WORTH * len(u) ** 2 / float(np.square(copies).sum()),
            num_simulations=count,
            acceptance_rate=len(u) / count,
        )
        lag += self.state.lag if self.state else 0
        self.state = _State(chain, (*before, generation), scores, tickets, lag)
        detail = f"temperature {1 / chain.power:.3g}"
        self.driver.show(f"generation {len(before) + 1}", chain.power, detail)
        self.save()

    def result(self, reason: str) -> Result | None:
        if (state := self.state) is None:
            return None
        result = result_of(
            self.problem.model,
            self.problem.prior.described,
            state.generations[-1],
            state.scores,
            self.observed,
            method="pmc",
            stop_reason=reason,
            num_invalid=self.driver.ledger.invalid,
        )
        result.info["temperature"] = result.epsilon + 1
        if not result.epsilon:  # that of a power of the likelihood would pass for the model's
            error = self._error(len(state.generations), state.lag)
            result.info["evidence"] = {"log": state.chain.log_evidence, "se": error}
        return replace(
            result,
            generations=state.generations,
            num_simulations=self.driver.ledger.spent,
            _trail=self.problem.trail(state.tickets),
        )

    def fell_short(self, reason: Reason) -> bool:
        return reason.code is not Stop.TEMPERATURE

    def extent(self) -> str:
        generations = cast(_State, self.state).generations
        return f"generation {len(generations)}{extent_at(generations[-1].epsilon + 1)}"

    def check_fit(self, result: Result) -> None:
        if not result.epsilon:
            warn_of_residuals(self.problem, result)

    def pack(self) -> Mapping[str, object] | None:
        if (state := self.state) is None:
            return None
        layout = self.problem.prior.described
        return {**vars(state), "generations": [packing.pack(g, layout) for g in state.generations]}

    def resume(self, state: dict[str, Any]) -> None:
        (particles, *rest), layout = state["chain"], self.problem.prior.described
        generations = tuple(storage.unpack(Generation, g, layout) for g in state["generations"])
        chain = smc.State(smc.Particles(*particles), *rest)
        self.state = _State(chain, generations, state["scores"], state["tickets"], state["lag"])
