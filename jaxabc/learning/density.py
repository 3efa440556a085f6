"""Conditional densities: what one supplies, and the built-in mixture density network."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.networks.layers import Stack, apply_stack, init_stack
from jaxabc.numerics.keys import hash_words, to_normal, to_uniform
from jaxabc.types import Tree

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
MAX_OUTPUTS = 512  # with many parameters there are fewer components, since each costs d² / 2
MAX_LOG_SCALE = 9  # a component narrower than e^-9 would be lost in float32
# With many inputs a network would learn their noise first. So each has to earn its effect, from a
# small start and against a penalty.
MANY, FIRST_GAIN, LASSO = 20, 0.1, 0.6
SCATTER = 0.4, 0.2  # at the start, the SDs of the components' means and of their log scales


class Density(Protocol):
    """A density of a vector `theta`, given a vector `context`. Both come roughly standardised."""

    def init(self, key: jax.Array, size: int, context_size: int) -> Tree:
        """The initial parameters: a pytree of float arrays."""

    def log_prob(self, params: Tree, theta: jax.Array, context: jax.Array) -> jax.Array:
        """A scalar, normalised over `theta`."""

    def sample(self, params: Tree, key: jax.Array, size: int, context: jax.Array) -> jax.Array:
        """One draw, of shape (size,)."""


class GivenDensity:
    """The user's own, checked, and made fit to key a compiled program by."""

    __slots__ = ("_density",)

    def __init__(self, density: Density, size: int) -> None:
        methods = [name for name in ("init", "log_prob", "sample") if not hasattr(density, name)]
        if methods or isinstance(density, type):
            raise TypeError(
                f"density must be an object with init, log_prob and sample, not {density!r}"
            )
        self._density, key, context = density, jax.random.key(0), jnp.zeros(size + 1)
        params = density.init(key, size, len(context))
        leaves = jax.tree.leaves(params)
        if not all(jnp.issubdtype(getattr(x, "dtype", int), jnp.floating) for x in leaves):
            raise TypeError("density.init must return a pytree of float arrays, and nothing else")
        draw = jax.eval_shape(lambda: density.sample(params, key, size, context))
        value = jax.eval_shape(lambda: density.log_prob(params, jnp.zeros(size), context))
        if (draw.shape, value.shape) != ((size,), ()):
            raise ValueError(
                f"density.sample must return shape ({size},) and density.log_prob a scalar, not "
                f"{draw.shape} and {value.shape}"
            )

    def init(self, key: jax.Array, size: int, context_size: int) -> Tree:
        return self._density.init(key, size, context_size)

    def log_prob(self, params: Tree, theta: jax.Array, context: jax.Array) -> jax.Array:
        return self._density.log_prob(params, theta, context)

    def sample(self, params: Tree, key: jax.Array, size: int, context: jax.Array) -> jax.Array:
        return self._density.sample(params, key, size, context)

    def __hash__(self) -> int:
        return id(self._density)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GivenDensity) and other._density is self._density


def num_outputs(components: int, width: int) -> int:
    return components * (1 + 2 * width + width * (width - 1) // 2)


def _initial_outputs(rng: np.random.Generator, components: int, width: int) -> np.ndarray:
    """Scattered components that together resemble a standard normal."""
    outputs = np.zeros((num_outputs(1, width), components))
    outputs[1 : 1 + width] = SCATTER[0] * rng.normal(size=(width, components))
    outputs[1 + width : 1 + 2 * width] = SCATTER[1] * (0.5 + rng.normal(size=components))
    return outputs.ravel()


class Components(NamedTuple):
    """One mixture. The component is the last axis, which is the one XLA vectorises."""

    log_shares: jax.Array  # (K,)
    means: jax.Array  # (d, K)
    log_diagonals: jax.Array  # (d, K)
    shears: jax.Array  # (d (d - 1) / 2, K)

    @staticmethod
    def read(outputs: jax.Array, width: int) -> "Components":
        rows = outputs.reshape(num_outputs(1, width), -1)
        logits, means, logs, shears = jnp.split(rows, [1, 1 + width, 1 + 2 * width])
        logs = MAX_LOG_SCALE * jnp.tanh(logs / MAX_LOG_SCALE)
        return Components(jax.nn.log_softmax(logits[0]), means, logs, shears)

    def _lower(self) -> jax.Array:
        """(d, d, K): the shears, below a diagonal of zeros."""
        size = len(self.means)
        # Indexing would make the gradient a scatter-add, which a GPU does not repeat exactly.
        rows = jnp.split(self.shears, np.cumsum(np.arange(size - 1)))
        return jnp.stack([jnp.pad(row, ((0, size - len(row)), (0, 0))) for row in rows])

    def factors(self) -> jax.Array:
        """(K, d, d): Cholesky factors of the covariances."""
        shears = jnp.moveaxis(self._lower(), 2, 0) + jnp.eye(len(self.means))
        return jnp.linalg.inv(shears) * jnp.exp(-self.log_diagonals.T)[:, None]

    def _steps(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """(d, K): each coordinate given those before it, standardised; and its log density."""
        offsets = y[:, None] - self.means
        white = jnp.exp(self.log_diagonals) * (offsets + (self._lower() * offsets).sum(axis=1))
        return white, self.log_diagonals - 0.5 * jnp.square(white) - HALF_LOG_2PI

    def log_density(self, y: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(self.log_shares + self._steps(y)[1].sum(axis=0))

    def cdfs(self, y: jax.Array) -> jax.Array:
        """Of each coordinate given those before it (Rosenblatt 1952)."""
        white, terms = self._steps(y)
        before = jnp.cumsum(jnp.vstack([self.log_shares, terms[:-1]]), axis=0)
        return (jax.nn.softmax(before, axis=1) * jax.scipy.special.ndtr(white)).sum(axis=1)

    def draw(self, key: jax.Array) -> jax.Array:
        size, words = len(self.means), jax.random.key_data(key)
        uniforms = to_uniform(hash_words(words, (np.uint32(0), np.uint32(0)), size + 1))
        k = (jnp.cumsum(jnp.exp(self.log_shares))[:-1] < uniforms[0]).sum()
        sheared, lower = to_normal(uniforms[1:]) * jnp.exp(-self.log_diagonals[:, k]), self._lower()
        # Each turn of this substitution settles one more coordinate.
        offsets = jax.lax.fori_loop(
            1, size, lambda _, x: sheared - (lower[..., k] * x).sum(1), sheared
        )
        return self.means[:, k] + offsets


@jax.custom_jvp
def differentiable_draw(mixture: Components, words: jax.Array) -> jax.Array:
    """Its derivative holds `cdfs` fixed, and so sees the shares too (Figurnov et al. 2018)."""
    return mixture.draw(jax.random.wrap_key_data(words, impl="threefry2x32"))


@differentiable_draw.defjvp
def _implicit(
    given: tuple[Components, jax.Array], tangents: tuple[Components, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    y = differentiable_draw(*given)
    moved = jax.jvp(lambda mixture: mixture.cdfs(y), given[:1], tangents[:1])[1]
    return y, -jax.scipy.linalg.solve_triangular(jax.jacfwd(given[0].cdfs)(y), moved, lower=True)


@dataclass(frozen=True)
class MixtureDensity:
    """A mixture density network (Bishop 1994) with full covariances."""

    components: int = 8  # at most
    depth: int = 2
    width: int = 64

    def init(self, key: jax.Array, size: int, context_size: int) -> Tree:
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return self.init_from(rng, size, context_size)

    def init_from(self, rng: np.random.Generator, size: int, context_size: int) -> Tree:
        count = max(2, min(self.components, MAX_OUTPUTS // num_outputs(1, size)))
        first, blocks, last = init_stack(
            rng, context_size, self.width, self.depth, num_outputs(count, size)
        )
        first = (FIRST_GAIN if context_size > MANY else 1) * first[0], first[1]
        return first, blocks, (last[0], _initial_outputs(rng, count, size))

    def penalty(self, params: Tree) -> jax.Array:
        """A group lasso (Yuan and Lin 2006), to be divided by the root of the number of rows."""
        matrix = cast(Stack, params)[0][0]
        return LASSO * (len(matrix) > MANY) * jnp.sqrt(jnp.square(matrix).sum(axis=1) + 1e-8).sum()

    def components_at(self, params: Tree, size: int, context: jax.Array) -> Components:
        return Components.read(apply_stack(cast(Stack, params), context), size)

    def log_prob(self, params: Tree, theta: jax.Array, context: jax.Array) -> jax.Array:
        return self.components_at(params, len(theta), context).log_density(theta)

    def sample(self, params: Tree, key: jax.Array, size: int, context: jax.Array) -> jax.Array:
        return self.components_at(params, size, context).draw(key)
