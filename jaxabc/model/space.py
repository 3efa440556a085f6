"""Coordinates u in which every parameter is real and unbounded.

A discrete value stands for the unit interval around it, over which its mass is spread evenly.
"""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.compiling.programs import shared
from jaxabc.model.layout import Layout, Site
from jaxabc.model.priors import ROWS, Prior
from jaxabc.numerics.arrays import namespace
from jaxabc.numerics.blocks import in_blocks
from jaxabc.types import A, Points

R = TypeVar("R")
FAR = 1e300


class Unbounded:
    """The map between a layout's coordinates z and unbounded ones, u."""

    def __init__(self, layout: Layout, dtype: np.dtype) -> None:
        self.layout, self.dtype, half = layout, dtype, 0.5 * layout.category
        low, high = layout.low - half, layout.high + half
        site = Site("z", (layout.width,), dtype.name, "real", tuple(low), tuple(high))
        self._relaxed = Layout((site,), bare=True, complete=False)
        self._sides = np.isfinite(low).astype(int) + np.isfinite(high)
        self._start = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0))
        self._end = np.where(self._sides == 2, high, 0)
        self._span = np.where(self._sides == 2, high - low, np.where(np.isfinite(low), 1, -1))
        # The nearest values strictly inside the bounds.
        self._inner = np.sort(self._relaxed.bound(np.outer([-FAR, FAR], np.ones(len(low)))), axis=0)

    def to_z(self, u: A) -> A:
        xp = namespace(u)
        gap = xp.exp(
            xp.where(self._sides == 2, -xp.logaddexp(0, -u), xp.minimum(self._sides * u, 700))
        )
        z = xp.clip(xp.where(self._sides > 0, self._start + self._span * gap, u), *self._inner)
        return xp.where(self.layout.category, xp.round(z), z)

    def to_u(self, rng: np.random.Generator, z: Points) -> np.ndarray:
        whole = (self.layout.category | self.layout.integer) & (z == np.round(z))
        return self._relaxed.unbound(z + whole * rng.uniform(-0.499999, 0.499999, z.shape))

    def at(self, z: A) -> A:
        """The inverse of `to_z`, for points that are already spread over their unit intervals."""
        xp = namespace(z)
        z = xp.clip(z, *self._inner)
        gap = xp.where(self._sides > 0, (z - self._start) * np.sign(self._span), 1)
        rest = xp.where(self._sides == 2, self._end - z, 1)
        return xp.where(self._sides > 0, xp.log(gap) - xp.log(rest), z)

    def log_slopes(self, u: A) -> A:
        """log |d z / d u|, by column."""
        xp = namespace(u)
        logistic = np.log(abs(self._span)) - xp.logaddexp(0, u) - xp.logaddexp(0, -u)
        return xp.where(self._sides == 2, logistic, self._sides * u)

    def as_inputs(self, z: A) -> A:
        """For a likelihood: the values that the simulator gets, with the logs of positive ones."""
        return namespace(z).where(self.layout.continuous & (self._sides == 1), self.at(z), z)


class Space(Unbounded):
    """The unbounded coordinates u, together with the prior on them."""

    def __init__(self, prior: Prior, dtype: np.dtype, layout: Layout | None = None) -> None:
        super().__init__(layout or prior.layout, dtype)
        self.prior, self._described = prior, Unbounded(prior.described, dtype)
        self._built: dict[object, object] = {}

    def once(self, build: Callable[["Space"], R]) -> R:
        """`build(space)`, which is kept with this space."""
        if build not in self._built:
            self._built[build] = build(self)
        return cast(R, self._built[build])

    def program(self, function: Callable[..., R]) -> Callable[..., R]:
        """`function(space, ...)`, compiled once for this space."""
        if function not in self._built:
            own = functools.update_wrapper(functools.partial(function, self), function)
            self._built[function] = shared(own)
        return cast(Callable[..., R], self._built[function])

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, float]:
        """Draws of u from the prior, and the number of tries that its constraint needed."""
        z, tries = self.prior.draw(rng, count)
        return self.to_u(rng, z), tries

    def draw_block(self, rng: np.random.Generator) -> np.ndarray:
        """A block of prior draws of u, some of which may break a constraint."""
        return self.to_u(rng, self.prior.draw_block(rng))

    def log_density(self, u: jax.Array) -> jax.Array:
        """The prior's log density at rows u, in JAX."""
        return jax.vmap(self.prior.log_density)(self.to_z(u)) + self.log_slopes(u).sum(axis=1)

    def log_prior(self, u: np.ndarray) -> np.ndarray:
        """The same, for any number of rows on the host."""
        return in_blocks(self.program(type(self).log_density), ROWS, u.astype(self.dtype)).astype(
            float
        )

    def _values(self, u: A) -> A:
        """The points u in the coordinates of `prior.described`."""
        z = self.to_z(u)
        if self.layout == self.prior.described:
            return namespace(z).where(self.layout.integer, namespace(z).round(z), z)
        theta = jax.vmap(self.prior.to_theta)(jnp.asarray(z))
        return namespace(z).asarray(self.prior.described.to_z(theta))

    def traced_inputs(self, u: A) -> A:
        """The parameters as a learned likelihood takes them, at rows u."""
        return self._described.as_inputs(self._values(u))

    def inputs(self, u: np.ndarray) -> np.ndarray:
        """The same, for any number of rows on the host."""
        if self.layout == self.prior.described:
            return self.traced_inputs(u)
        return in_blocks(self.program(Space.traced_inputs), ROWS, u.astype(self.dtype)).astype(
            float
        )


class OwnUnits(Space):
    """The space of the parameters as results hold them. A saved estimator needs no model for it."""

    def __init__(self, prior: Prior, dtype: np.dtype) -> None:
        super().__init__(prior, dtype, prior.described)

    def log_density(self, u: jax.Array) -> jax.Array:
        z = self.to_z(u)
        joint = (jax.vmap(site.log_jacobian)(part) for site, part in self.layout.split(z))
        logs = jax.vmap(lambda z: self.prior.log_prob(self.layout.to_theta(z)))(z)
        return sum(joint, logs + self.log_slopes(u).sum(axis=1))
