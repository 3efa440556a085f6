"""Neural likelihood estimation (Papamakarios, Sterratt and Murray 2019), for data of few numbers.

A likelihood is often far simpler than the posterior, and every simulation teaches it, near the
data or not. So its simulations are chosen by their parameters, never by their data.
"""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.inference import settings
from jaxabc.inference.pool import Pool
from jaxabc.inference.posteriors import smc
from jaxabc.inference.posteriors.protocol import Answer, RoundFit
from jaxabc.inference.proposal import SLOTS, TruncatedPrior
from jaxabc.learning.conditional import ConditionalDensity
from jaxabc.learning.density import Density, MixtureDensity
from jaxabc.learning.scaling import bounded, robust_scale
from jaxabc.learning.training import Examples, Training
from jaxabc.model.space import Space
from jaxabc.numerics.arrays import namespace
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.gaussians import Components, Mixture
from jaxabc.numerics.keys import hash_words, random_words, to_normal, to_uniform
from jaxabc.numerics.regression import regress
from jaxabc.numerics.rows import gather, spread_out
from jaxabc.types import A, Array, Observed, Tree

JITTER = 0.3  # the SD of the noise that makes whole numbers continuous
POWERS = (1, 0.5, 0)
SIMPLER = 0.01  # nats in favour of a higher power, so that chance does not bend the data
SAMPLE = 4096  # rows that choose among them


class BoxCox(NamedTuple):
    """By column, a power of the data that makes their noise about normal (Box and Cox 1964)."""

    jitter: Array
    shift: Array
    power: Array
    varies: Array  # the other columns say nothing, and are replaced by noise

    def __call__(self, x: A, noise: A) -> A:
        xp, x = namespace(x), x + self.shift + self.jitter * noise
        positive = xp.maximum(x, 1e-37 + self.shift / 20)
        bent = xp.where(self.power == 0, xp.log(positive), 2 * xp.sqrt(positive))
        return xp.where(self.varies, xp.where(self.power == 1, x, bent), noise)

    @staticmethod
    def fit(
        rng: np.random.Generator, inputs: np.ndarray, x: np.ndarray, observed: Observed
    ) -> "BoxCox":
        """By their criterion, about a quadratic regression on the parameters."""
        whole, least = (x == np.round(x)).all(axis=0), np.minimum(x.min(axis=0), observed)
        positive, varies = np.where(whole, least >= 0, least > 0), np.ptp(x, axis=0) > 0
        plain = BoxCox(JITTER * whole, 1.0 * (whole & positive), np.ones(len(whole)), varies)
        design, noise, scores = np.hstack([inputs, inputs**2]), rng.normal(size=x.shape), []
        log_size = np.log(np.where(positive, x + plain.shift, 1)).mean(axis=0)
        for power in POWERS:
            y = plain._replace(power=np.where(positive, power, 1))(x, noise)
            left = (y - regress(design, y, np.ones(len(y)))(design)).std(axis=0)
            scores.append((power - 1) * log_size - np.log(left + 1e-300) + SIMPLER * power)
        return plain._replace(power=np.where(positive, np.take(POWERS, np.argmax(scores, 0)), 1))


class _Transforms(NamedTuple):
    centre: Array  # of the parameters, as `Space.as_inputs` gives them
    spread: Array
    data: BoxCox


def _examples(
    space: Space, transforms: _Transforms, words: Array, u: jax.Array, x: jax.Array
) -> tuple[jax.Array, jax.Array]:
    counter = np.uint32(0), jnp.arange(len(x), dtype=jnp.uint32)
    noise = to_normal(to_uniform(hash_words(words, counter, x.shape[1]))).T
    return _inputs(space, transforms, u), transforms.data(x, noise)


def _inputs(space: Space, transforms: _Transforms, u: jax.Array) -> jax.Array:
    return bounded((space.as_inputs(u) - transforms.centre) / transforms.spread)


def _log_likelihood(
    space: Space, learned: tuple[_Transforms, ConditionalDensity], u: jax.Array, x: jax.Array
) -> jax.Array:
    """By row, up to a term in x. Whole numbers are jittered both ways, and the logs averaged."""
    (transforms, density), signs = learned, np.outer([1.0, -1.0], (-1) ** np.arange(x.shape[1]))
    y = transforms.data(x[:, None], jnp.asarray(signs) * transforms.data.varies)
    logs = jax.vmap(jax.vmap(density.by_member, (0, None)))(y, _inputs(space, transforms, u))
    # Where simulations are sparse, one network may invent a mode. The others outvote it.
    logs = jnp.median(logs, axis=2)
    return jnp.where(jnp.isfinite(logs).all(axis=1), logs.mean(axis=1), -jnp.inf)


@dataclasses.dataclass(frozen=True)
class _Blurred(MixtureDensity):
    """Its parameters come with a variance to add to each of its own."""

    def components_at(self, params: Tree, size: int, context: jax.Array) -> Components:
        weights, variance = cast(tuple[Tree, jax.Array], params)
        sharp = super().components_at(weights, size, context)
        return sharp._replace(
            log_diagonals=-0.5 * jnp.log(jnp.exp(-2 * sharp.log_diagonals) + variance)
        )


def _moves(
    space: Space,
    learned: tuple[_Transforms, ConditionalDensity],
    observed: Array,
    proposal: tuple[Mixture, Array],
    blur: Array,
    *arguments: Array,
) -> tuple[jax.Array, jax.Array]:
    members = learned[1].members, jnp.full(settings.MEMBERS, blur**2)
    blurred = learned[0], dataclasses.replace(learned[1], members=members, density=_Blurred())

    def target(u: jax.Array) -> jax.Array:
        log_prior, x = space.log_density(u), jnp.broadcast_to(observed, (len(u), len(observed)))
        below = proposal[0].traced_log_density(u) - log_prior - proposal[1]
        # The trusted region opens out from the proposal as the blur shrinks.
        trusted = jnp.minimum(below + settings.MAX_LEAP / (1 + blur**2), 0)
        return log_prior + trusted + _log_likelihood(space, blurred, u, x)

    return smc.metropolis(target, *arguments)  # type: ignore[arg-type]


class Likelihood(NamedTuple):
    space: Space
    learned: tuple[_Transforms, ConditionalDensity]
    observed: Observed
    proposal: TruncatedPrior | None  # the latest round's
    floor: float  # it was trained where that proposal's mixture, over the prior, is at least this

    @staticmethod
    def fit(
        rng: np.random.Generator,
        space: Space,
        pool: Pool,
        latest: tuple[TruncatedPrior, int] | None,
        observed: Observed,
        training: tuple[Density, Training, tuple[int, int]],
    ) -> "Likelihood | None":
        """`latest` is the round's proposal and its size. None if there is nothing to learn from."""
        floor = -np.inf
        if latest:  # around that round, and over most of the simulations
            ratios, (own, every) = latest[0].over_prior(space, pool.u), settings.LIKELIHOOD_REGION
            floor = min(np.quantile(ratios[-latest[1] :], own), np.quantile(ratios, every))
            pool = pool.take(np.flatnonzero(ratios >= floor))
        if min(pool.held.sum(), (~pool.held).sum()) < settings.MIN_ROWS:
            return None
        rows = spread_out(len(pool.u), SAMPLE)
        inputs, x = space.as_inputs(pool.u[rows]), np.asarray(gather(pool.data, rows), float)
        centre, spread = robust_scale(inputs)
        warp = BoxCox.fit(rng, (inputs - centre) / spread, x, observed)
        if not warp.varies.any():
            return None
        transforms = jax.device_put(_Transforms(centre, spread, warp))
        contexts, y = space.program(_examples)(transforms, random_words(rng), pool.theta, pool.data)
        (density, schedule, members), examples = training, Examples(pool.held, np.ones(len(pool.u)))
        fitted = ConditionalDensity.fit(rng, density, contexts, y, examples, schedule, members)
        return Likelihood(
            space,
            (transforms, jax.device_put(fitted)),
            observed,
            latest and latest[0],
            floor,
        )

    def covers(self, u: np.ndarray) -> np.ndarray:
        if self.proposal is None:
            return np.ones(len(u), bool)
        return self.proposal.over_prior(self.space, u) >= self.floor

    def at(self, u: np.ndarray, x: np.ndarray) -> np.ndarray:
        program = functools.partial(self.space.program(_log_likelihood), self.learned)
        return in_blocks(program, smc.PARTICLES, u.astype(x.dtype), x)

    def answer(self, rng: np.random.Generator, fit: RoundFit, size: int) -> Answer | None:
        space, proposal = self.space, self.proposal or TruncatedPrior.whole(self.space.layout.width)
        start = (
            proposal.draw(rng, space, smc.PARTICLES)
            if self.proposal
            else space.draw(rng, smc.PARTICLES)
        )[0]
        flat_top = proposal.mixture.padded(SLOTS), space.dtype.type(proposal.log_ceiling)
        moves = functools.partial(space.program(_moves), self.learned, self.observed, flat_top)
        below = np.minimum(proposal.over_prior(space, start) - proposal.log_ceiling, 0)
        if (u := smc.sample(rng, moves, start, space.log_prior(start) + below, size)) is None:
            return None
        capped = np.mean(proposal.over_prior(space, u) < proposal.log_ceiling - settings.MAX_LEAP)
        ess = min(fit.near, 2 * smc.PARTICLES)
        source = "a learned likelihood, with no further adjustment"
        return Answer(u, np.full(size, 1 / size), ess, float(capped), "learned likelihood", source)
