"""`start=`: a first proposal from an earlier result, which may be wrong or too narrow."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.engine.problem import Problem
from jaxabc.engine.proposal import Population
from jaxabc.engine.walks import FullWalk
from jaxabc.errors import warn
from jaxabc.kernels import Defensive, FullCovariance, Parents, Walk
from jaxabc.model.layout import take
from jaxabc.numerics.arrays import digest_of
from jaxabc.numerics.keys import key_of, random_words
from jaxabc.numerics.weights import effective_size, resample
from jaxabc.result import Result
from jaxabc.result.records import LEARNED

# Factors on a step of twice the start's covariance, and how many eighths of the steps take each.
LADDER = {0.4: 2, 1.0: 3, 3.0: 2, 10.0: 1}
PRIOR_SHARE = 0.1
STRIDE = 10  # where a start only guides a run, at most one parent in so many is its draw
USELESS = 0.05  # the first generation's share of effective particles, below which a start is poor
MAX_PARENTS = 1024  # they only have to show where the start lies


class _LadderWalk(NamedTuple):
    plain: FullWalk

    @property
    def more_uniforms(self) -> int:
        return 1

    def sample(self, index: jax.Array, uniforms: jax.Array) -> jax.Array:
        rungs = jnp.array(np.repeat(list(LADDER), list(LADDER.values())))
        factor = rungs[(uniforms[:, -1:] * len(rungs)).astype(int)]
        return self.plain._replace(unit=self.plain.unit * factor).sample(index, uniforms[:, :-1])

    def _mixed(self, method: str, *arguments: jax.Array) -> jax.Array:
        def term(factor: jax.Array) -> jax.Array:
            return getattr(self.plain._replace(unit=self.plain.unit * factor), method)(*arguments)

        shares = np.array(list(LADDER.values()))[:, None] / sum(LADDER.values())
        return jax.nn.logsumexp(jax.lax.map(term, jnp.array(list(LADDER))), axis=0, b=shares)

    def log_step(self, index: jax.Array, start: jax.Array, end: jax.Array) -> jax.Array:
        return self._mixed("log_step", index, start, end)

    def log_mixture(self, points: jax.Array, log_weights: jax.Array) -> jax.Array:
        return self._mixed("log_mixture", points, log_weights)


@dataclass(frozen=True)
class _Ladder:
    def fit(self, parents: Parents) -> Walk:
        walk = FullCovariance().fit(parents)
        assert isinstance(walk, FullWalk)
        return _LadderWalk(walk)


KERNEL = Defensive(_Ladder(), PRIOR_SHARE)


def parents_from(
    start: Result, problem: Problem, size: int, rng: np.random.Generator
) -> Population:
    """`size` equally weighted draws, of those that the model's prior allows."""
    if not isinstance(start, Result):
        raise TypeError(f"start must be a jaxabc.Result, not a {type(start).__name__}")
    prior = problem.prior
    old, new = (
        {s.name: s.shape for s in layout.sites if s.kind != "derived"}
        for layout in (start._layout, prior.described)
    )
    # The result of `targets=` lacks some parameters, which then come from the prior.
    is_part = start.method.startswith(LEARNED) and old.items() < new.items()
    if old != new and not is_part:
        raise ValueError(f"start has the parameters {old}, but the model has {new}")
    named = start._layout.named(take(start.particles, resample(rng, start.weights, size)))
    if is_part:
        keys = jax.vmap(key_of)(random_words(rng, size))
        given = jax.device_put({name: named[name] for name in old})
        named = jax.device_get(jax.vmap(prior.draw_given)(keys, given))
    particles = named["theta"] if prior.described.bare else prior.completed(named)
    with np.errstate(all="ignore"):
        z = prior.points(particles, rng).astype(problem.dtype)
    log_prior = prior.log_densities(z)
    if len(allowed := np.flatnonzero(np.isfinite(log_prior))) < 2:
        raise ValueError("the draws of start lie outside this model's prior; leave start out")
    rows = rng.permutation(np.resize(allowed, size))
    return Population.of(z[rows], np.full(size, 1 / size), log_prior[rows].astype(z.dtype))


def joined(parents: Population, z: np.ndarray, log_prior: np.ndarray) -> Population:
    """The parents, with the points z spread among them at the mean weight, as region 1."""
    rows, new = STRIDE * np.arange(len(z)), Population(*map(np.copy, parents))
    new.z[rows], new.log_prior[rows], new.weights[rows] = z, log_prior, 1 / len(new.z)
    new.within[rows], new.regions[rows] = True, 1
    return new._replace(weights=new.weights / new.weights.sum())


def check(weights: np.ndarray, parent: np.ndarray) -> None:
    """Warn if the generation that was proposed around a start shows it to be poor."""
    ess, from_prior = effective_size(weights), weights[parent < 0].sum()
    if ess < USELESS * len(weights) or (from_prior > 0.5 and (parent < 0).mean() > 0.5):
        warn(
            "start is far from this posterior, or much too narrow: the first generation has "
            f"an ESS of {ess:,.0f}, and {from_prior:.0%} of its weight was proposed from the "
            "prior. Do not rely on that result, and give this run several generations"
        )


def digest(start: Result | None) -> str | None:
    """A hash by which a checkpoint recognises this start."""
    if not isinstance(start, Result):
        return None
    return digest_of(jax.tree.leaves([start.particles, start.weights]))
