"""An estimator's posterior and likelihood as pure functions of the parameters."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

from jaxabc.engine.support import redrawn
from jaxabc.inference.trained import Trained
from jaxabc.learning.conditional import Conditioned
from jaxabc.model.priors import ROWS, Prior
from jaxabc.model.space import Unbounded
from jaxabc.numerics.arrays import namespace
from jaxabc.numerics.keys import counted_words
from jaxabc.numerics.options import quick_jit
from jaxabc.types import A, Theta

T = TypeVar("T")
CELL_POINTS = 32  # over which the density is averaged to give the probability of a whole number
MASS_DRAWS = 4096  # give the mass that meets a constraint to 1.6%, if that is a half
EDGE_SIMULATIONS = 50  # where the prior is so thin that fewer lie beyond, no likelihood is learned
SLIVER_SIMULATIONS = 400  # next to a bound; their density must give a slope too
CHORD = 1.5  # in widths of the sliver at a flat prior's bound
MAX_TRIES = 200  # for a draw that meets it; enough where a twentieth of the mass does


class Given(NamedTuple):
    """All that the parameters' density needs of one data set."""

    posterior: Conditioned
    row: jax.Array
    valid: jax.Array  # whether the estimator was trained for data with such gaps


def _in_their_mesh(function: Callable[..., T]) -> Callable[..., T]:
    """Arguments that are sharded along explicit axes need their mesh, which callers seldom set."""

    def call(*arguments: object) -> T:
        traced = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.core.Tracer))
        meshes = (jax.typeof(x).sharding.mesh for x in traced)
        if (mesh := next((m for m in meshes if m.explicit_axes), None)) is None:
            return function(*arguments)
        with jax.sharding.use_abstract_mesh(mesh):
            return function(*arguments)

    return call


class _Edges(NamedTuple):
    """The ends of the region that training saw enough of, by column; NaN for a tail."""

    lower: np.ndarray
    middle: np.ndarray
    upper: np.ndarray
    floor: float  # the prior's log density on u, below which a point lies in its tails

    def inward(self, z: A) -> A:
        """z, with each coordinate on a flat, bounded side of the prior moved to the median."""
        flat = namespace(z).where(z < self.middle, ~np.isnan(self.lower), ~np.isnan(self.upper))
        return namespace(z).where(flat, self.middle, z)


class Functions:
    """Each is compiled once, and gives NaN for data that are not `valid`."""

    def __init__(self, trained: Trained, prior: Prior | None) -> None:
        self._trained, self._prior, self._layout = trained, prior, trained.layout
        self._space = Unbounded(trained.layout, jnp.result_type(float))
        self._edges = None if prior is None else self._find_edges(prior)
        self.given = _in_their_mesh(quick_jit(self._given))
        self.log_prob = _in_their_mesh(quick_jit(self._log_prob))
        self.log_likelihood = _in_their_mesh(quick_jit(self._log_likelihood))
        self.sample = _in_their_mesh(quick_jit(self._sample, static_argnums=2))

    def _find_edges(self, prior: Prior) -> _Edges:
        layout, rng = self._layout, np.random.default_rng(0)
        z = layout.to_z(prior.particles(prior.draw(rng, ROWS)[0]))
        share = max(EDGE_SIMULATIONS / self._trained.num_simulations, 2 / ROWS)
        sliver = np.clip(SLIVER_SIMULATIONS / self._trained.num_simulations, share, 0.1)
        lower, middle, upper = np.quantile(z, [sliver, 0.5, 1 - sliver], axis=0)

        def log_priors(z: np.ndarray) -> np.ndarray:
            return prior.log_probs(layout.to_theta(z))

        def flat(edge: np.ndarray, bound: np.ndarray) -> np.ndarray:
            """The edge, where the prior goes on level from there to its bound."""
            nearer = np.where(np.isfinite(bound), bound + (edge - bound) / 100, edge)
            at, near = (log_priors(middle + np.diag(x - middle)) for x in (edge, nearer))
            return np.where(layout.continuous & np.isfinite(bound) & (near > at - 1), edge, np.nan)

        with np.errstate(all="ignore"):
            edges = _Edges(flat(lower, layout.low), middle, flat(upper, layout.high), -math.inf)
            logs = log_priors(inner := edges.inward(z)) + self._log_stretch(inner)
        return edges._replace(floor=float(np.quantile(logs[np.isfinite(logs)], share)))

    def _log_stretch(self, z: A) -> A:
        """log |d theta / d u| of the continuous parameters, at rows z."""
        each = self._space.log_slopes(self._space.at(z)) * self._layout.continuous
        joint = [
            namespace(z).asarray(jax.vmap(site.log_jacobian)(jnp.asarray(part)))
            for site, part in self._layout.split(z)
            if site.is_joint
        ]
        return sum(joint, each.sum(axis=1))

    def _given(self, row: jax.Array) -> Given:
        trained = self._trained
        valid = jnp.isfinite(row).all()
        if trained.masking:
            valid = trained.masking.admits(row[None])[0] & ~jnp.isinf(row).any()
        summary = trained.posterior.read(row[None])[0][0]
        return Given(trained.posterior.density.given(summary), row, valid)

    def _located(self, theta: Theta) -> tuple[jax.Array, jax.Array]:
        """The coordinates z of theta, and its log prior; without a prior, 0 within the support."""
        layout = self._layout
        named = {
            site.name: jnp.asarray(theta[site.name] if isinstance(theta, Mapping) else theta)
            if site.width
            else jnp.zeros(site.shape)
            for site in layout.sites
        }
        z = layout.to_z(named)
        inside = (z >= layout.low) & (z <= layout.high) & (layout.continuous | (z == jnp.round(z)))
        log_prior = jnp.zeros(())
        if self._prior:
            typed = {
                site.name: named[site.name].astype(site.dtype)
                if site.width or site.kind == "derived"
                else site.to_value(z[:0])
                for site in layout.sites
            }
            log_prior = self._prior.log_prob(typed)
        return z, jnp.where(inside.all(), log_prior, -jnp.inf)

    def _log_density(self, z: jax.Array, given: Given) -> jax.Array:
        """The log posterior before any constraint. A whole number gets its interval's mass."""
        layout, space, cell = self._layout, self._space, z[None]
        if not layout.continuous.all():
            offsets = qmc.LatinHypercube(layout.width, scramble=False, seed=0).random(CELL_POINTS)
            cell = z + (offsets - 0.5) * ~layout.continuous
        u = space.at(cell)
        spread = (space.log_slopes(u) * ~layout.continuous).sum(axis=1)
        logs = jax.vmap(given.posterior.log_prob)(u) - spread
        return jax.nn.logsumexp(logs) - math.log(len(cell)) - self._log_stretch(z[None])[0]

    def _log_prob(self, theta: Theta, given: Given) -> jax.Array:
        z, log_prior = self._located(theta)
        value = self._log_density(z, given)
        if not self._layout.complete:
            words = counted_words(np.zeros(2, np.uint32), MASS_DRAWS)
            allowed = self._allows(words, jax.lax.stop_gradient(given)).sum()
            value -= jnp.log(jnp.maximum(allowed, 1) / MASS_DRAWS)
        return _finished(value, log_prior, given)

    def _log_likelihood(self, theta: Theta, given: Given) -> jax.Array:
        """The learned one, or else the posterior over the prior where that was learned."""
        (z, log_prior), edges = self._located(theta), self._edges
        if likelihood := self._trained.likelihood:
            inputs = self._space.as_inputs(z[None])
            logs = jax.device_put(likelihood.model).by_member(inputs, given.row[None])
            return _finished(likelihood.power * logs.mean(), log_prior, given)
        assert edges is not None

        def prior_at(z: jax.Array) -> jax.Array:
            found = self._located(self._layout.to_theta(z))[1]
            return jnp.where(found > -jnp.inf, found, log_prior)

        # Over the last sliver before a flat prior's bound, it goes on in a straight line.
        edge = jnp.where(z < edges.lower, edges.lower, jnp.where(z > edges.upper, edges.upper, z))
        # Its slope is that of a chord further in, since a network's own slope there is noisy.
        bounds = np.stack([self._layout.low, self._layout.high])
        slivers = np.nan_to_num(abs(np.stack([edges.lower, edges.upper]) - bounds), nan=1)
        part = (abs(z - edge) / jnp.where(z < edge, slivers[0], slivers[1])).max() / CHORD
        ends = jnp.stack([edge, edge - (z - edge) / jnp.where(part > 0, part, 1)])
        value, further = jax.vmap(lambda z: self._log_density(z, given) - prior_at(z))(ends)
        change = part * (value - further)
        # Far out in a tail, dividing by the prior would blow up what was never learned.
        inner = edges.inward(z)
        thin = jnp.minimum(prior_at(inner) + self._log_stretch(inner[None])[0] - edges.floor, 0)
        return _finished(value + change + thin, log_prior, given)

    def _draws(self, words: jax.Array, given: Given) -> Theta:
        z = self._space.to_z(jax.vmap(given.posterior.draw)(words))
        return self._layout.to_theta(z)

    def _allows(self, words: jax.Array, given: Given) -> jax.Array:
        assert self._prior is not None
        return jax.vmap(self._prior.log_prob)(self._draws(words, given)) > -jnp.inf

    def _sample(self, stream: jax.Array, given: Given, count: int) -> Theta:
        words, found = counted_words(stream, count), given.valid
        if not self._layout.complete:
            fixed = jax.lax.stop_gradient(given)

            def attempt(number: jax.Array) -> tuple[jax.Array, jax.Array]:
                words = counted_words(stream, count, number)
                return words, self._allows(words, fixed)

            words, allowed = redrawn(attempt, MAX_TRIES)
            found &= allowed
        theta = self._draws(words, given)
        if self._prior and any(site.kind == "derived" for site in self._layout.sites):
            theta = jax.vmap(self._prior.with_derived)(theta)

        def marked(x: jax.Array) -> jax.Array:
            failed = jnp.iinfo(x.dtype).min if x.dtype.kind == "i" else jnp.nan
            return x if x.dtype.kind in "ub" else jnp.where(found, x.T, failed).T

        return jax.tree.map(marked, theta)


def _finished(value: jax.Array, log_prior: jax.Array, given: Given) -> jax.Array:
    return jnp.where(log_prior > -jnp.inf, value, -jnp.inf) + jnp.where(given.valid, 0, jnp.nan)
