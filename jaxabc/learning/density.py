"""Conditional densities: what one supplies, and the built-in mixture density network."""

import dataclasses
from dataclasses import dataclass
from typing import Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.networks.layers import Stack, apply_stack, init_stack
from jaxabc.numerics.gaussians import Components
from jaxabc.types import Tree

MAX_OUTPUTS = 512  # with many parameters there are fewer components, since each costs d² / 2
MAX_LOG_SCALE = 9  # a component narrower than e^-9 would be lost in float32
# With many inputs a network would learn their noise first. So each has to earn its effect, from a
# small start and against a penalty.
MANY, FIRST_GAIN, LASSO = 20, 0.1, 0.6
SCATTER = 0.4, 0.2  # at the start, the SDs of the components' means and of their log scales


class Density(Protocol):
    """A density of a vector `theta`, given a vector `context`. Both come roughly standardised."""

    def init(self, key: jax.Array, size: int, context_size: int) -> Tree:
        """A pytree. Its float arrays are trained, and its other leaves stay as they are."""

    def log_prob(self, params: Tree, theta: jax.Array, context: jax.Array) -> jax.Array:
        """A scalar, normalised over `theta`."""

    def sample(self, params: Tree, key: jax.Array, size: int, context: jax.Array) -> jax.Array:
        """One draw, of shape (size,)."""


def _is_float(leaf: object) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)


class GivenDensity:
    """The user's own, checked, and made fit to key a compiled program by.

    It always starts from one key. So whatever `init` draws and is not trained, such as a flow's
    permutations, is the same in every fit and after loading, wherever the density keeps it.
    """

    __slots__ = ("_density", "_starts")

    def __init__(self, density: Density, size: int) -> None:
        methods = [name for name in ("init", "log_prob", "sample") if not hasattr(density, name)]
        if methods or isinstance(density, type):
            raise TypeError(
                f"density must be an object with init, log_prob and sample, not {density!r}"
            )
        self._density, key, context = density, jax.random.key(0), jnp.zeros(size + 1)
        self._starts: dict[tuple[int, int], Tree] = {}
        if not (params := self.init(key, size, len(context))):
            raise TypeError("density.init must return a pytree with float arrays to train")
        draw = jax.eval_shape(lambda: self.sample(params, key, size, context))
        value = jax.eval_shape(lambda: self.log_prob(params, jnp.zeros(size), context))
        if (draw.shape, value.shape) != ((size,), ()):
            raise ValueError(
                f"density.sample must return shape ({size},) and density.log_prob a scalar, not "
                f"{draw.shape} and {value.shape}"
            )

    def _start(self, size: int, context_size: int) -> Tree:
        if (size, context_size) not in self._starts:
            with jax.core.eval_context():
                start = self._density.init(jax.random.key(0), size, context_size)
            self._starts[size, context_size] = start
        return self._starts[size, context_size]

    def _whole(self, params: Tree, size: int, context: jax.Array) -> Tree:
        leaves, structure = jax.tree.flatten(self._start(size, len(context)))
        trained = iter(jax.tree.leaves(params))
        return jax.tree.unflatten(structure, [next(trained) if _is_float(x) else x for x in leaves])

    def init(self, key: jax.Array, size: int, context_size: int) -> Tree:
        return list(filter(_is_float, jax.tree.leaves(self._start(size, context_size))))

    def log_prob(self, params: Tree, theta: jax.Array, context: jax.Array) -> jax.Array:
        return self._density.log_prob(self._whole(params, len(theta), context), theta, context)

    def sample(self, params: Tree, key: jax.Array, size: int, context: jax.Array) -> jax.Array:
        return self._density.sample(self._whole(params, size, context), key, size, context)

    def __hash__(self) -> int:
        return id(self._density)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GivenDensity) and other._density is self._density


@dataclass(frozen=True)
class MixtureDensity:
    """A mixture density network (Bishop 1994) with normal components."""

    components: int = 8  # at most
    depth: int = 2
    width: int = 64
    diagonal: bool = False  # the covariances are otherwise full

    def _outputs(self, size: int) -> int:
        """The numbers that describe one component."""
        return 1 + 2 * size + (0 if self.diagonal else size * (size - 1) // 2)

    def diagonal_if_large(self, size: int) -> "MixtureDensity":
        """With diagonal covariances, if there is no room for two full ones."""
        return dataclasses.replace(self, diagonal=2 * self._outputs(size) > MAX_OUTPUTS)

    def init(self, key: jax.Array, size: int, context_size: int) -> Tree:
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return self.init_from(rng, size, context_size)

    def init_from(self, rng: np.random.Generator, size: int, context_size: int) -> Tree:
        count = max(2, min(self.components, MAX_OUTPUTS // self._outputs(size)))
        outputs = np.zeros((self._outputs(size), count))
        first, blocks, last = init_stack(rng, context_size, self.width, self.depth, outputs.size)
        first = (FIRST_GAIN if context_size > MANY else 1) * first[0], first[1]
        # The components start scattered, and together resemble a standard normal.
        outputs[1 : 1 + size] = SCATTER[0] * rng.normal(size=(size, count))
        outputs[1 + size : 1 + 2 * size] = SCATTER[1] * (0.5 + rng.normal(size=count))
        return first, blocks, (last[0], outputs.ravel())

    def penalty(self, params: Tree) -> jax.Array:
        """A group lasso (Yuan and Lin 2006), to be divided by the root of the number of rows."""
        matrix = cast(Stack, params)[0][0]
        return LASSO * (len(matrix) > MANY) * jnp.sqrt(jnp.square(matrix).sum(axis=1) + 1e-8).sum()

    def components_at(self, params: Tree, size: int, context: jax.Array) -> Components:
        rows = apply_stack(cast(Stack, params), context).reshape(self._outputs(size), -1)
        logits, means, logs, shears = jnp.split(rows, [1, 1 + size, 1 + 2 * size])
        logs = MAX_LOG_SCALE * jnp.tanh(logs / MAX_LOG_SCALE)
        return Components(jax.nn.log_softmax(logits[0]), means, logs, shears)

    def log_prob(self, params: Tree, theta: jax.Array, context: jax.Array) -> jax.Array:
        return self.components_at(params, len(theta), context).log_density(theta)

    def sample(self, params: Tree, key: jax.Array, size: int, context: jax.Array) -> jax.Array:
        return self.components_at(params, size, context).draw(key)
