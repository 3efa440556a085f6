"""A fitted density of y given a context: a posterior or, the other way round, a likelihood.

Its networks model what a linear regression leaves over, so it starts out right on a linear problem.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.density import Density, MixtureDensity
from jaxabc.learning.regression import covariances, curves, index_slopes
from jaxabc.learning.scaling import robust_scale
from jaxabc.learning.training import Examples, Training, trainer_of
from jaxabc.numerics import whitening
from jaxabc.numerics.arrays import matmul
from jaxabc.numerics.gaussians import Components, differentiable_draw
from jaxabc.numerics.keys import hash_words, key_of, random_words, resolution
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.rows import gather, mean_products, spread_out
from jaxabc.numerics.weights import effective_size
from jaxabc.types import Array, Tree

SAMPLE = 4096  # rows, for the centre and spread of y
CLIP = 12  # in SDs; a target further out is trained on as if it lay there
MOMENT_DRAWS = 256  # for the moments of a user's density, which have no closed form


@quick_jit
def _standard(y: jax.Array, origin: Array, spread: Array) -> jax.Array:
    return jnp.clip((y - origin) / spread, -CLIP, CLIP)


def standardised(y: jax.Array, count: int) -> tuple[jax.Array, np.ndarray, np.ndarray]:
    """y in standard units, and the origin and spread of its first `count` rows, which set them."""
    origin, spread = robust_scale(np.asarray(gather(y, spread_out(count, SAMPLE)), np.float64))
    spread = np.where(np.isfinite(spread), spread, np.maximum(resolution() * abs(origin), 1e-30))
    origin = origin.astype(y.dtype)
    return _standard(y, origin, spread.astype(y.dtype)), origin, spread


@quick_jit
def _residuals(y: jax.Array, x: jax.Array, matrix: Array, slopes: Array, shift: Array) -> jax.Array:
    return matmul(y, matrix) - matmul(x, slopes) - shift


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ConditionalDensity:
    """`(y - origin) @ whitener - context @ slopes - intercept` follows the members' mixture."""

    origin: Array
    whitener: Array
    slopes: Array
    intercept: Array
    members: Tree  # the parameters of networks that were trained apart, stacked
    density: Density = field(metadata={"static": True})

    @staticmethod
    def linear(
        density: Density, contexts: jax.Array, y: jax.Array, examples: Examples
    ) -> tuple["ConditionalDensity", jax.Array]:
        """The regression alone, and the white residuals that it leaves for the members."""
        (y, origin, spread), inputs = standardised(y, len(examples.held)), contexts.shape[1]

        def moments(y: jax.Array, weights: np.ndarray) -> tuple[np.ndarray, ...]:
            products = mean_products(lambda x, y: (x, y, curves(y)), (contexts, y), weights)
            return covariances(np.asarray(products, np.float64), inputs)

        def residuals(matrix: np.ndarray) -> jax.Array:
            parts = matrix, slopes @ matrix, intercept @ matrix
            return _residuals(y, contexts, *(part.astype(y.dtype) for part in parts))

        means, units, covariance = moments(y, examples.trained)
        rows, end = effective_size(examples.trained), inputs + len(origin)
        slopes = units[:, None] * index_slopes(covariance, inputs, rows)
        intercept, eye = means[inputs:end] - means[:inputs] @ slopes, np.eye(len(origin))
        # A second pass, since float32 cannot give a small residual as a difference of variances.
        left = moments(residuals(eye), examples.weights)[2][inputs:end, inputs:end]
        whitener = whitening.triangular(left, 10 * resolution() * np.diag(left) + 1e-12)
        parts = whitener / spread[:, None], slopes @ whitener, intercept @ whitener
        matrix, line, shift = (x.astype(y.dtype) for x in parts)
        return ConditionalDensity(origin, matrix, line, shift, (), density), residuals(whitener)

    @staticmethod
    def fit(
        rng: np.random.Generator,
        density: Density,
        contexts: jax.Array,
        y: jax.Array,
        examples: Examples,
        training: Training,
        members: int = 1,
    ) -> "ConditionalDensity":
        """The `members` are trained apart, and then mixed, which evens out their errors."""
        linear, residuals = ConditionalDensity.linear(density, contexts, y, examples)
        starts = [
            density.init(key_from(rng), y.shape[1], contexts.shape[1]) for _ in range(members)
        ]
        objective, columns = Objective.of(density, examples), (residuals, contexts)
        fits = trainer_of(_loss).fit_each(rng, starts, objective, columns, examples, training)
        stacked = jax.tree.map(lambda *x: np.stack(x), *(weights for weights, _ in fits))
        return dataclasses.replace(linear, members=stacked)

    @property
    def num_members(self) -> int:
        return len(jax.tree.leaves(self.members)[0])

    def _shift(self, context: jax.Array) -> jax.Array:
        return matmul(context, self.slopes) + self.intercept

    def log_prob(self, y: jax.Array, context: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(self.by_member(y, context)) - math.log(self.num_members)

    def by_member(self, y: jax.Array, context: jax.Array) -> jax.Array:
        """The log density under each of the networks."""
        residual = matmul(y - self.origin, self.whitener) - self._shift(context)
        logs = jax.vmap(self.density.log_prob, (0, None, None))(self.members, residual, context)
        return logs + jnp.log(jnp.diag(self.whitener)).sum()  # the Jacobian is triangular

    def given(self, context: jax.Array) -> "Conditioned":
        if not isinstance(density := self.density, MixtureDensity):
            return Conditioned(self, context, None)
        each = jax.vmap(lambda w: density.components_at(w, len(self.origin), context))(self.members)
        logs, means, *rest = (jnp.concatenate(list(x), axis=-1) for x in each)
        mixture = Components(
            logs - math.log(self.num_members), means + self._shift(context)[:, None], *rest
        )
        return Conditioned(dataclasses.replace(self, members=()), context, mixture)

    def _standard_draws(self, words: jax.Array, context: jax.Array) -> jax.Array:
        def draw(params: Tree, words: jax.Array) -> jax.Array:
            key = key_of(words)
            return self.density.sample(params, key, len(self.origin), context)

        count = len(words)
        shares = jnp.resize(words, (-(-count // self.num_members), self.num_members, 2))
        draws = jax.vmap(jax.vmap(draw), (None, 0))(self.members, shares)
        return draws.reshape(-1, len(self.origin))[:count] + self._shift(context)

    def sample(self, words: jax.Array, context: jax.Array) -> jax.Array:
        """A draw for each pair of random words (n, 2). The members take turns."""
        return self._restored(self._standard_draws(words, context))

    def _restored(self, draws: jax.Array) -> jax.Array:
        # Solving for the draws themselves would reshape them, which a sharded batch refuses.
        inverse = jax.scipy.linalg.solve_triangular(self.whitener, jnp.eye(len(self.origin)))
        return matmul(draws, inverse) + self.origin

    def moments(self, context: jax.Array) -> jax.Array:
        """The means and log SDs of `(y - origin) @ whitener`. They can be differentiated."""
        if (mixture := self.given(context).mixture) is None:
            words = random_words(np.random.default_rng(0), MOMENT_DRAWS)
            draws = self._standard_draws(jnp.asarray(words), context)
            return jnp.concatenate([draws.mean(axis=0), jnp.log(draws.std(axis=0))])
        shares = jnp.exp(mixture.log_shares)
        mean = (shares * mixture.means).sum(axis=1)
        squares = jnp.square(mixture.means - mean[:, None]) + jnp.exp(-2 * mixture.log_diagonals)
        return jnp.concatenate([mean, 0.5 * jnp.log((shares * squares).sum(axis=1))])


class Conditioned(NamedTuple):
    """The density at one context. The built-in one has run its networks, and is one mixture."""

    fitted: ConditionalDensity
    context: jax.Array
    mixture: Components | None  # of `(y - origin) @ whitener`

    def log_prob(self, y: jax.Array) -> jax.Array:
        if self.mixture is None:
            return self.fitted.log_prob(y, self.context)
        white = matmul(y - self.fitted.origin, self.fitted.whitener)
        return self.mixture.log_density(white) + jnp.log(jnp.diag(self.fitted.whitener)).sum()

    def log_marginals(self, y: jax.Array) -> jax.Array:
        """The marginal log density of each coordinate, under the built-in density."""
        assert self.mixture is not None
        restore = jnp.linalg.inv(self.fitted.whitener).T
        means = self.fitted.origin[:, None] + matmul(restore, self.mixture.means)
        sds = jnp.linalg.norm(matmul(restore, self.mixture.factors()), axis=2).T
        logs = jax.scipy.stats.norm.logpdf(y[:, None], means, sds)
        return jax.nn.logsumexp(self.mixture.log_shares + logs, axis=1)

    def draw(self, words: jax.Array) -> jax.Array:
        """One draw, from the two 32-bit words of a key."""
        if self.mixture is not None:
            return self.fitted._restored(differentiable_draw(self.mixture, words))
        count = self.fitted.num_members
        member = hash_words(words, (np.uint32(0), np.uint32(1)), 1)[0] % count
        return self.fitted.sample(jnp.tile(words, (count, 1)), self.context)[member]


def key_from(rng: np.random.Generator) -> jax.Array:
    return key_of(jax.device_put(random_words(rng)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """The negative log density of each row, with the built-in density's penalty."""

    density: Density = field(metadata={"static": True})
    strength: Array

    @staticmethod
    def of(density: Density, examples: Examples) -> "Objective":
        return Objective(density, np.asarray(effective_size(examples.trained) ** -0.5, "f"))

    def __call__(self, params: Tree, y: jax.Array, contexts: jax.Array) -> jax.Array:
        losses = -jax.vmap(self.density.log_prob, (None, 0, 0))(params, y, contexts)
        if not isinstance(self.density, MixtureDensity):
            return losses
        penalty = self.strength * self.density.penalty(params)
        return losses + penalty - jax.lax.stop_gradient(penalty)  # it steers, but does not score


def _loss(params: Tree, objective: Objective, *batch: jax.Array) -> jax.Array:
    return objective(params, *batch)
