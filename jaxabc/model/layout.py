"""How parameters map to the flat coordinates `z` in which samplers move.

Real parameters keep their natural units. An integer n is any z that rounds to it, so that every
continuous kernel serves integers too, with an exact density. A category is its index. Simplexes
and other joint supports are unconstrained. Constants and derived values take no column.
A "mixed" parameter is real but has point masses, so it is never nudged.

A layout is plain data: a saved result keeps it, and needs no model to be read.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform
from scipy.special import expit

from jaxabc.numerics.arrays import namespace
from jaxabc.types import A, Particles, Scale

ELEMENTWISE = ("real", "integer", "category", "mixed")
FIXED = ("constant", "derived")


@dataclass(frozen=True)
class Site:
    """One named parameter."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    kind: str  # one of ELEMENTWISE or FIXED, or the name of a NumPyro constraint
    low: tuple[float, ...]  # a bound for each column; a constant's value
    high: tuple[float, ...]

    @property
    def width(self) -> int:
        return 0 if self.kind in FIXED else len(self.low)

    @property
    def is_joint(self) -> bool:
        """Whether its columns are unconstrained coordinates, as for a simplex."""
        return self.kind not in (*ELEMENTWISE, *FIXED)

    @property
    def _transform(self) -> Transform:
        return biject_to(getattr(constraints, self.kind))

    def to_value(self, z: A) -> A:
        xp = namespace(z)
        batch: tuple[int, ...] = z.shape[:-1]
        if self.kind == "constant":
            value = xp.broadcast_to(xp.asarray(self.low), (*batch, len(self.low)))
        elif self.kind in ELEMENTWISE:
            value = z if self.kind in ("real", "mixed") else xp.round(z)
        elif self.kind == "simplex":
            # Log ratios keep small shares, which stick-breaking rounds away in float32.
            z = z.reshape(*batch, *self.shape[:-1], self.shape[-1] - 1)
            z = xp.concatenate([z, xp.zeros_like(z[..., :1])], axis=-1)
            value = xp.exp(z - z.max(-1, keepdims=True))
            value = xp.maximum(value / value.sum(-1, keepdims=True), np.finfo(self.dtype).tiny)
        else:
            free = jnp.asarray(z).reshape(*batch, *self._transform.inverse_shape(self.shape))
            value = xp.asarray(self._transform(free))
        return value.reshape((*batch, *self.shape)).astype(self.dtype)

    def to_columns(self, value: A) -> A:
        xp = namespace(value)
        batch: tuple[int, ...] = value.shape[: value.ndim - len(self.shape)]
        if self.kind in FIXED:
            return xp.zeros((*batch, 0))
        if self.kind == "simplex":
            value = xp.log(value[..., :-1]) - xp.log(value[..., -1:])
        elif self.kind not in ELEMENTWISE:
            value = xp.asarray(self._transform.inv(jnp.asarray(value)))
        return value.reshape(*batch, self.width).astype(float)

    def log_jacobian(self, z: jax.Array) -> jax.Array:
        """log |d value / d z| at one point."""
        if not self.is_joint:
            return jnp.zeros(())
        value = self.to_value(z)
        if self.kind == "simplex":
            return jnp.log(value).sum()
        z = z.reshape(self._transform.inverse_shape(self.shape))
        return self._transform.log_abs_det_jacobian(z, value).sum()


@jax.tree_util.register_static
@dataclass(frozen=True)
class Columns:
    """As much of a layout as shapes a sampler's programs. Bounds do not."""

    sizes: tuple[int, ...]  # a category's number of values, and 0 for any other column
    has_integer: bool

    @property
    def width(self) -> int:
        return len(self.sizes)

    @property
    def category(self) -> np.ndarray:
        return np.array(self.sizes) > 0


@dataclass(frozen=True)
class Layout:
    sites: tuple[Site, ...]
    bare: bool  # theta is an array, not a dict
    complete: bool  # the bounds describe the whole support

    @cached_property
    def width(self) -> int:
        return sum(site.width for site in self.sites)

    def _by_column(self, field: Callable[[Site], object]) -> np.ndarray:
        return np.concatenate(
            [np.broadcast_to(np.asarray(field(s)), s.width) for s in self.sites if s.width]
        )

    @cached_property
    def owners(self) -> np.ndarray:
        return self._by_column(lambda site: site.name)

    @cached_property
    def labels(self) -> list[str]:
        """A label for each column of z."""
        shapes = {s.name: (s.width,) if s.is_joint else s.shape for s in self.sites if s.width}
        return list(scalar_columns({name: np.zeros((1, *x)) for name, x in shapes.items()}))

    @cached_property
    def integer(self) -> np.ndarray:
        return self._by_column(lambda site: site.kind == "integer")

    @cached_property
    def category(self) -> np.ndarray:
        return self._by_column(lambda site: site.kind == "category")

    @cached_property
    def continuous(self) -> np.ndarray:
        return self._by_column(lambda site: site.kind not in ("integer", "category", "mixed"))

    @cached_property
    def low(self) -> np.ndarray:
        return self._by_column(lambda site: site.low) - 0.5 * self.integer

    @cached_property
    def high(self) -> np.ndarray:
        return self._by_column(lambda site: site.high) + 0.5 * self.integer

    @cached_property
    def columns(self) -> Columns:
        sizes = np.where(self.category, self.high + 1, 0).astype(int)
        return Columns(tuple(sizes.tolist()), bool(self.integer.any()))

    def split(self, z: A) -> list[tuple[Site, A]]:
        ends = np.cumsum([site.width for site in self.sites]).tolist()
        return [(site, z[..., end - site.width : end]) for site, end in zip(self.sites, ends)]

    def to_theta(self, z: A) -> A | dict[str, A]:
        """The parameters at z, without any derived values, which only the model can give."""
        values = {s.name: s.to_value(part) for s, part in self.split(z) if s.kind != "derived"}
        return values[self.sites[0].name] if self.bare else values

    def named(self, theta: A | Mapping[str, A]) -> dict[str, A]:
        if not isinstance(theta, Mapping):
            return {site.name: theta for site in self.sites}
        arrays = theta if all(site.name in theta for site in self.sites) else by_path(theta)
        return {site.name: arrays[site.name] for site in self.sites}

    def to_z(self, theta: A | Mapping[str, A]) -> A:
        parts = [s.to_columns(value) for s, value in zip(self.sites, self.named(theta).values())]
        return namespace(parts[0]).concatenate(parts, axis=-1)

    def per_column(self, name: str, value: Scale) -> np.ndarray:
        """Spread a number, one number a column, or a dict by parameter over the columns."""
        given = value if isinstance(value, dict) else None
        try:
            if given is None:
                return np.broadcast_to(np.asarray(value, float).ravel(), self.width)
            if set(given) - {site.name for site in self.sites}:
                raise KeyError
            return self._by_column(
                lambda s: np.ravel(given.get(s.name, 1) if s.kind == "category" else given[s.name])
            ).astype(float)
        except (KeyError, ValueError, TypeError):
            widths = {site.name: site.width for site in self.sites if site.width}
            raise ValueError(
                f"{name} must be a number, or give these many numbers by parameter: {widths}; "
                f"got {value!r}"
            ) from None

    def unbound(self, z: np.ndarray) -> np.ndarray:
        """Map continuous columns onto the real line by a logit or a log."""
        u = np.array(z, np.float64)
        for j in np.flatnonzero(self.continuous):
            low, high = self.low[j], self.high[j]
            gaps = [gap for gap in (u[:, j] - low, high - u[:, j]) if np.isfinite(gap).all()]
            # A draw on a bound counts as the nearest draw off it, so it is no outlier.
            logs = [np.log(np.maximum(g, g[g > 0].min() if (g > 0).any() else 1)) for g in gaps]
            if logs:
                u[:, j] = logs[0] - logs[1] if len(logs) == 2 else logs[0]
        return u

    def bound(self, u: np.ndarray) -> np.ndarray:
        """The inverse of `unbound`, strictly inside the bounds in the parameters' precision."""
        z = np.array(u, np.float64)
        dtypes = self._by_column(lambda site: site.dtype)
        for j in np.flatnonzero(self.continuous):
            low, high, kind = self.low[j], self.high[j], np.dtype(dtypes[j]).type
            if math.isfinite(low) and math.isfinite(high):
                z[:, j] = low + (high - low) * expit(z[:, j])
            elif math.isfinite(low) or math.isfinite(high):
                gap = np.exp(np.minimum(z[:, j], 700))
                z[:, j] = low + gap if math.isfinite(low) else high - gap
            tiny = np.finfo(kind).tiny  # devices flush anything smaller to zero
            inner_low = np.nextafter(kind(low), kind(high)) if low else tiny
            inner_high = np.nextafter(kind(high), kind(low)) if high else -tiny
            z[:, j] = np.clip(z[:, j], inner_low, inner_high)
        return z


def scalar_columns(named: Mapping[str, object]) -> dict[str, np.ndarray]:
    """One vector of draws for each scalar component, labelled `name` or `name[i]`."""
    columns = {}
    for name, value in named.items():
        value = np.asarray(value)
        for index in np.ndindex(value.shape[1:]):
            label = f"{name}[{','.join(map(str, index))}]" if index else name
            columns[label] = value[(slice(None), *index)]
    return columns


def columns_of(particles: Particles) -> dict[str, np.ndarray]:
    return scalar_columns(
        by_path(particles) if isinstance(particles, dict) else {"theta": particles}
    )


def by_path(named: Mapping[str, A]) -> dict[str, A]:
    """The arrays of quantities that may be nested, under names such as `state.ill`."""
    found = {}
    for name, value in named.items():
        for path, array in jax.tree.flatten_with_path(value)[0]:
            inner = jax.tree_util.keystr(path, simple=True, separator=".")
            found[f"{name}.{inner}" if path else name] = array
    return found


def take(tree: Particles, index: np.ndarray) -> Particles:
    """Rows of an array or a dict of arrays, keeping the dict's order."""
    if not isinstance(tree, dict):
        return tree[index]
    return {name: jax.tree.map(lambda x: x[index], value) for name, value in tree.items()}
