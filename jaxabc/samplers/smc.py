"""Tempered sequential Monte Carlo for any log density (Del Moral, Doucet and Jasra 2006).

The particles follow base × ratio^power while the power rises from 0 to 1. The density and its
trajectories run on the devices, a block at a time, so that a run can be interrupted.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.gaussians import Mixture
from jaxabc.numerics.weights import next_temperature, normalise, resample
from jaxabc.samplers.density import Density, Particles

MAX_STAGES = 200
KEPT = 0.5  # of the particles, the effective share that each rise of the power leaves
MANY = 10  # dimensions, beyond which a fitted mixture is seldom accepted and gradients pay
STUCK = 0.25  # moves go on until at most this share of the particles has not made a long one
MAX_MOVES = 8
MAX_MODES = 32  # components of a mixture that is fitted to a posterior
MAX_PARTS = 2 * MAX_MODES  # of one that SMC moves by, since a bent mode takes several
LAYERS = ((0.9, 1.05), (0.1, 2))  # of the mixture that proposes: its own width, and some tails
STEP = 1.7  # over √d; the best for a normal target (ter Braak 2006)
SHORTEST = 0.03  # of that step, which is what suits one mode among distant others
ACCEPTANCE = 0.75  # of Hamiltonian moves, near the best (Beskos et al. 2013)
MAX_LEAPS = 24
CLIMB = 80  # steps of a lone chain; enough to shrink its step a hundredfold and then to use it
# It goes on until this share has arrived, so that each of some dozen modes has enough for a normal.
ARRIVED, MAX_CLIMB = 0.33, 240
THINNING = 8  # steps between the states that are kept, so that a few chains give a mode's shape
WIDER = 5  # a chain counts if it is as high as a mode of equal mass that is so much wider
GROWTH = (1.6, 0.85)  # of that step after a success and after a failure, which aims at one in four


class State(NamedTuple):
    particles: Particles  # equally weighted
    power: float = 0.0
    log_evidence: float = 0.0
    step: float = 0.3  # of a leapfrog, in the particles' SDs


def _accept(
    rng: np.random.Generator, old: Particles, new: Particles, power: float, correction: np.ndarray
) -> tuple[Particles, np.ndarray]:
    with np.errstate(invalid="ignore"):
        taken = new.at(power) - old.at(power) + correction > -rng.exponential(size=len(old.u))
    return Particles(*(np.where(taken, b.T, a.T).T for a, b in zip(old, new))), taken


def _differences(rng: np.random.Generator, density: Density, state: State) -> State:
    """A step along the difference of two other particles, which suits any shape."""
    u = state.particles.u
    lengths = STEP / math.sqrt(u.shape[1]) * SHORTEST ** rng.random((len(u), 1))
    new = density(u + lengths * (rng.permutation(u) - rng.permutation(u)))
    return state._replace(particles=_accept(rng, state.particles, new, state.power, 0 * u[:, 0])[0])


def _leapfrogs(
    rng: np.random.Generator, density: Density, state: State, factor: np.ndarray
) -> tuple[State, np.ndarray]:
    """A quarter of an orbit of Hamiltonian Monte Carlo (Neal 2011), in the units of `factor`."""
    start = rng.normal(size=state.particles.u.shape)
    steps = state.step * rng.uniform(0.5, 1.2, (len(start), 1))
    leaps = min(math.ceil(math.pi / 2 / state.step), MAX_LEAPS)
    new, momenta = density.trajectory(state.particles.u, start, steps, factor, state.power, leaps)
    energy = (np.square(start) - np.square(momenta)).sum(axis=1) / 2
    particles, taken = _accept(rng, state.particles, new, state.power, energy)
    step = min(state.step * math.exp(1.5 * (taken.mean() - ACCEPTANCE)), 1)
    return state._replace(particles=particles, step=step), taken


def mover(
    rng: np.random.Generator, density: Density, u: np.ndarray, weights: np.ndarray
) -> Callable[[State], State]:
    """Moves that leave a state's target as it is, fitted to these weighted points of it.

    Fresh draws from a mixture carry particles between modes, and so keep their shares right.
    """
    mixture = fit_mixture(rng, u, weights, MAX_PARTS)
    has_modes = len(mixture.shares) > 1
    factor, mixture = np.linalg.cholesky(mixture.within), mixture.widened(*LAYERS)

    def move(state: State) -> State:
        stuck = np.ones(len(state.particles.u), bool)
        for _ in range(MAX_MOVES):
            old, taken = state.particles, np.zeros(len(stuck), bool)
            if has_modes or not density.has_slopes:
                new = density(mixture.sample(rng, len(stuck)))
                back = mixture.log_density(old.u) - mixture.log_density(new.u)
                particles, taken = _accept(rng, old, new, state.power, back)
                state, stuck = state._replace(particles=particles), stuck & ~taken
            if taken.mean() < 0.5 and density.has_slopes:
                state, taken = _leapfrogs(rng, density, state, factor)
                stuck &= ~taken
            if taken.mean() < 0.5:
                state = _differences(rng, density, state)
            if stuck.mean() <= STUCK:
                break
        return state

    return move


def advance(
    rng: np.random.Generator, density: Density, state: State, count: int
) -> tuple[State, Callable[[State], State]]:
    """One rise of the power, to `count` particles. Also returns the moves that suit it."""
    old = state.particles
    ratios = np.where(np.isfinite(old.at(1)), old.logs[:, 1], -np.inf)
    power = next_temperature(ratios, state.power, KEPT * min(count / len(ratios), 1))
    logs = (power - state.power) * ratios
    evidence = state.log_evidence + float(logsumexp(logs)) - math.log(len(logs))
    move = mover(rng, density, old.u, weights := normalise(logs))
    return move(State(old.take(resample(rng, weights, count)), power, evidence, state.step)), move


def with_all_modes(
    rng: np.random.Generator, density: Density, found: np.ndarray, u: np.ndarray, scale: np.ndarray
) -> Mixture:
    """A base that fits the draws `found`, and any modes that lone chains climb to from u.

    Halfway up, nearly all particles of SMC lie in the modes that its base fits best, and the others
    may be lost. Chains do not compete. Their steps are multiples of the Cholesky factor `scale`.
    """
    chains, steps = density(u), np.full((len(u), 1), 1 / math.sqrt(u.shape[1]))
    least = np.quantile(density(found).at(1), 0.01) - u.shape[1] * math.log(WIDER)
    points = [found]
    for count in range(1, MAX_CLIMB + 1):
        new = density(chains.u + steps * rng.normal(size=u.shape) @ scale.T)
        chains, taken = _accept(rng, chains, new, 1, np.zeros(len(u)))
        steps *= np.where(taken, *GROWTH)[:, None]
        arrived = chains.at(1) >= least
        if count >= CLIMB // 2 and not count % THINNING:
            points.append(chains.u[arrived])
        if count >= CLIMB and arrived.mean() > ARRIVED:
            break
    u = np.vstack(points)
    return fit_mixture(rng, u, np.ones(len(u)), MAX_PARTS).flattened().widened(*LAYERS)


def sample(
    rng: np.random.Generator, density: Density, u: np.ndarray, particles: int, count: int
) -> np.ndarray | None:
    """`count` draws from base × ratio, given draws u from the base. None if it cannot get there."""
    state = State(density(u))
    if np.isfinite(state.particles.at(1)).sum() < 2 * (u.shape[1] + 2):
        return None
    for _ in range(MAX_STAGES):
        state, move = advance(rng, density, state, particles)
        if state.power == 1:
            sets = [state.particles.u]
            for _ in range(-(-count // particles) - 1):
                sets.append((state := move(state)).particles.u)
            return np.vstack(sets)[-count:]
    return None
