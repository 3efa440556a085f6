"""Charts: the coordinates in which a sampler moves one parameter.

A chart draws its coordinates and gives their exact density itself. So a prior keeps all of its
mass, also where the parameter's value underflows, rounds to a bound, or sits on a point mass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpyro.distributions.transforms import AffineTransform

from jaxabc.model import densities
from jaxabc.model.layout import Site
from jaxabc.model.sites import describe, free_site

# Which parameters leave their own units:
#   "needed"    those whose prior cannot be sampled otherwise; for steps of a given scale
#   "flat"      also those that span decades
#   "standard"  also those whose location or scale is another parameter
Level: TypeAlias = Literal["needed", "flat", "standard"]
Shape: TypeAlias = tuple[int, ...]
# From a site's name, law, shape and dtype: how results describe it, and its chart. A deterministic
# site has no law and no chart, and None leaves it out.
Survey: TypeAlias = Callable[
    [str, dist.Distribution | None, Shape, str], "tuple[Site, Chart | None] | None"
]
Coordinates: TypeAlias = Level | Survey

_NOT_DECADES = (dist.Uniform, dist.HalfNormal, dist.Exponential, dist.Gamma, dist.Beta)
_LOCATION_SCALE = (dist.Normal, dist.Cauchy, dist.Laplace, dist.Logistic, dist.Gumbel)


class Chart(Protocol):
    @property
    def sites(self) -> tuple[Site, ...]:
        """What its columns are, and their bounds."""

    def draw(self, fn: dist.Distribution, key: jax.Array) -> jax.Array:
        """The coordinates of a prior draw."""

    def read(self, fn: dist.Distribution, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The parameter's value, and the log density of z."""

    def locate(self, fn: dist.Distribution, value: jax.Array, key: jax.Array) -> jax.Array:
        """Coordinates that give `value`, drawn at random where there are many."""


def width_of(chart: Chart) -> int:
    return sum(site.width for site in chart.sites)


def _float() -> str:
    return jnp.result_type(float).name


def _sample(fn: dist.Distribution, key: jax.Array, shape: Shape) -> jax.Array:
    return jnp.asarray(fn.expand(shape[: len(shape) - fn.event_dim]).sample(key))


def _within_range(value: jax.Array, low: ArrayLike, high: ArrayLike) -> jax.Array:
    """Inside the bounds, and far enough from 0 and infinity to be multiplied and inverted."""
    small = float(jnp.finfo(value.dtype).tiny) * 2**10
    low = jnp.where(low == 0, small, jnp.maximum(low, -1 / small))
    return jnp.clip(value, low, jnp.minimum(high, 1 / small))


@dataclass(frozen=True)
class Natural:
    """The parameter's own units."""

    site: Site

    @property
    def sites(self) -> tuple[Site, ...]:
        return (self.site,)

    def draw(self, fn: dist.Distribution, key: jax.Array) -> jax.Array:
        return self.site.to_columns(_sample(fn, key, self.site.shape))

    def read(self, fn: dist.Distribution, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.site.kind == "derived":
            return jnp.broadcast_to(densities.unwrap(fn).v, self.site.shape), jnp.zeros(())
        value = self.site.to_value(z)
        if not self.site.width:
            return value, jnp.zeros(())
        return value, densities.log_prob(fn, value).sum() + self.site.log_jacobian(z)

    def locate(self, fn: dist.Distribution, value: jax.Array, key: jax.Array) -> jax.Array:
        return self.site.to_columns(value)


class Log(Natural):
    """The logarithm of a positive parameter."""

    def draw(self, fn: dist.Distribution, key: jax.Array) -> jax.Array:
        base = densities.unwrap(fn)
        if isinstance(base, dist.Gamma):
            logs = jax.random.loggamma(key, base.concentration, self.site.shape)
            return (logs - jnp.log(base.rate)).ravel()
        return jnp.log(super().draw(fn, key))

    def read(self, fn: dist.Distribution, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        base, z = densities.unwrap(fn), z.reshape(self.site.shape)
        if isinstance(base, dist.Gamma):
            scaled = z + jnp.log(base.rate)
            density = base.concentration * scaled - jnp.exp(scaled) - gammaln(base.concentration)
        else:
            density = densities.log_prob(base, jnp.exp(z)) + z
        return _within_range(jnp.exp(z), 0, jnp.inf), density.sum()

    def locate(self, fn: dist.Distribution, value: jax.Array, key: jax.Array) -> jax.Array:
        return jnp.log(_within_range(value, 0, jnp.inf)).ravel()


class LogRatios(Natural):
    """For a Beta or a Dirichlet: the log of each share over the last."""

    def _concentration(self, fn: dist.Distribution) -> jax.Array:
        base, shape = densities.unwrap(fn), self.site.shape
        if isinstance(base, dist.Dirichlet):
            return jnp.broadcast_to(base.concentration, shape).astype(float)
        both = base.concentration1, base.concentration0
        return jnp.stack([jnp.broadcast_to(x, shape) for x in both], axis=-1).astype(float)

    def draw(self, fn: dist.Distribution, key: jax.Array) -> jax.Array:
        logs = jax.random.loggamma(key, self._concentration(fn))
        return (logs[..., :-1] - logs[..., -1:]).ravel()

    def read(self, fn: dist.Distribution, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        a = self._concentration(fn)
        z = z.reshape(*a.shape[:-1], -1)
        logs = jax.nn.log_softmax(jnp.concatenate([z, jnp.zeros_like(z[..., :1])], axis=-1))
        density = (a * logs - gammaln(a)).sum() + gammaln(a.sum(-1)).sum()
        shares = _within_range(jnp.exp(logs), 0, 1 - jnp.finfo(z.dtype).epsneg)
        return shares if self.site.kind == "simplex" else shares[..., 0], density

    def locate(self, fn: dist.Distribution, value: jax.Array, key: jax.Array) -> jax.Array:
        shares = value if self.site.kind == "simplex" else jnp.stack([value, 1 - value], axis=-1)
        logs = jnp.log(_within_range(shares, 0, 1))
        return (logs[..., :-1] - logs[..., -1:]).ravel()


def _as_pushed(fn: dist.Distribution) -> dist.Distribution | None:
    """The same law as a transformed one; a location and a scale become the transform."""
    fn = densities.unwrap(fn)
    if densities.is_pushed(fn):
        return fn
    if type(fn) in _LOCATION_SCALE:
        base, shift, scale = type(fn)(0.0, 1.0), fn.loc, fn.scale
    elif type(fn) is dist.StudentT:
        base, shift, scale = dist.StudentT(fn.df), fn.loc, fn.scale
    elif type(fn) in (dist.HalfNormal, dist.HalfCauchy):
        base, shift, scale = type(fn)(1.0), 0.0, fn.scale
    elif type(fn) is dist.Exponential:
        base, shift, scale = dist.Exponential(1.0), 0.0, 1 / fn.rate
    elif type(fn) is dist.Uniform:
        base, shift, scale = dist.Uniform(0.0, 1.0), fn.low, fn.high - fn.low
    else:
        return None
    return dist.TransformedDistribution(base, AffineTransform(shift, scale), validate_args=False)


@dataclass(frozen=True)
class Pushed:
    """The coordinates of the base distribution: for a log-uniform prior, the logarithm."""

    base: Chart

    @property
    def sites(self) -> tuple[Site, ...]:
        return self.base.sites

    def _law(self, fn: dist.Distribution) -> dist.Distribution:
        return cast(dist.Distribution, _as_pushed(fn))

    def draw(self, fn: dist.Distribution, key: jax.Array) -> jax.Array:
        return self.base.draw(self._law(fn).base_dist, key)

    def read(self, fn: dist.Distribution, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        law, support = self._law(fn), densities.support_of(fn)
        x, density = self.base.read(law.base_dist, z)
        ends = getattr(support, "lower_bound", -jnp.inf), getattr(support, "upper_bound", jnp.inf)
        return _within_range(densities.push(law, x.astype(float)), *ends), density

    def locate(self, fn: dist.Distribution, value: jax.Array, key: jax.Array) -> jax.Array:
        law = self._law(fn)
        return self.base.locate(law.base_dist, densities.pull(law, value), key)


@dataclass(frozen=True)
class Indexed:
    """A mixture: the index of a component, and a value for each, of which that one is used."""

    index: Natural
    parts: tuple[Chart, ...]

    @property
    def sites(self) -> tuple[Site, ...]:
        return tuple(site for chart in (self.index, *self.parts) for site in chart.sites)

    def _each(self, fn: dist.Distribution) -> list[tuple[Chart, dist.Distribution]]:
        mixture = densities.unwrap(fn)
        laws = mixture.mixing_distribution, *densities.parts_of(mixture)
        return list(zip((self.index, *self.parts), laws))

    def _read_all(self, fn: dist.Distribution, z: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
        ends = np.cumsum([width_of(chart) for chart in (self.index, *self.parts)])[:-1]
        return [chart.read(law, x) for (chart, law), x in zip(self._each(fn), jnp.split(z, ends))]

    def draw(self, fn: dist.Distribution, key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, 1 + len(self.parts))
        return jnp.concatenate([c.draw(law, k) for (c, law), k in zip(self._each(fn), keys)])

    def read(self, fn: dist.Distribution, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        mixture, ((index, *values), logs) = densities.unwrap(fn), zip(*self._read_all(fn, z))
        axis = mixture.mixture_dim
        stacked = jnp.stack(values, axis) if isinstance(mixture, dist.MixtureGeneral) else values[0]
        chosen = jnp.take_along_axis(stacked, index.reshape(*index.shape, *[1] * -axis), axis)
        return chosen.squeeze(axis), jnp.stack(logs).sum()

    def locate(self, fn: dist.Distribution, value: jax.Array, key: jax.Array) -> jax.Array:
        mixture, (first, second) = densities.unwrap(fn), jax.random.split(key)
        general, axis = isinstance(mixture, dist.MixtureGeneral), mixture.mixture_dim
        joint = densities.log_joint(mixture, value)
        if general:  # a value on a point mass came from it
            joint += 1e4 * np.array([densities.has_atoms(x) for x in densities.parts_of(mixture)])
        index = jax.random.categorical(first, joint)
        used = jax.nn.one_hot(index, mixture.mixture_size, dtype=bool)
        used = used.reshape(*used.shape, *[1] * mixture.event_dim)
        columns, spares = [index.ravel().astype(float)], self._read_all(fn, self.draw(fn, second))
        for k, ((chart, law), (spare, _)) in enumerate(zip(self._each(fn)[1:], spares[1:])):
            own = (used.take(k, axis), value) if general else (used, jnp.expand_dims(value, axis))
            columns.append(chart.locate(law, jnp.where(*own, spare), first))
        return jnp.concatenate(columns)


def _smallest_shape(fn: dist.Distribution) -> float | None:
    """Of a Gamma, Beta or Dirichlet. Below 1 it piles up at a bound; 0.5 stands in for unknown."""
    if not isinstance(fn, dist.Gamma | dist.Beta | dist.Dirichlet):
        return None
    shapes = (
        [fn.concentration0, fn.concentration1] if isinstance(fn, dist.Beta) else [fn.concentration]
    )
    return float(min(np.asarray(x).min() for x in shapes)) if densities.is_known(shapes) else 0.5


def surveyed(
    level: Level, name: str, fn: dist.Distribution | None, shape: Shape, dtype: str
) -> tuple[Site, Chart | None]:
    if fn is None:
        return free_site(name, shape, dtype, "derived"), None
    return describe(name, fn, shape, dtype), choose_chart(name, fn, shape, dtype, level)


def choose_chart(name: str, fn: dist.Distribution, shape: Shape, dtype: str, level: Level) -> Chart:
    site = describe(name, fn, shape, dtype)
    fn, natural, eager = densities.unwrap(fn), Natural(site), level in ("flat", "standard")
    if site.kind not in ("real", "simplex", "mixed"):
        return natural

    def inner(law: dist.Distribution, shape: Shape) -> Chart:
        own = jax.eval_shape(lambda: jnp.asarray(law.sample(jax.random.key(0)))).dtype.name
        return choose_chart(name, law, shape, own, level)

    if isinstance(fn, densities.MIXTURES):
        batch, event = shape[: len(shape) - fn.event_dim], fn.event_shape
        each = shape if isinstance(fn, dist.MixtureGeneral) else (*batch, fn.mixture_size, *event)
        parts = tuple(inner(law, each) for law in densities.parts_of(fn))
        if site.kind != "mixed" and all(type(part) is Natural for part in parts):
            return natural
        return Indexed(Natural(describe(name, fn.mixing_distribution, batch, "int32")), parts)
    if densities.is_pushed(fn):
        base = inner(fn.base_dist, shape)
        return Pushed(base) if eager or type(base) is not Natural else natural
    if level == "standard" and not densities.is_known(fn) and (law := _as_pushed(fn)) is not None:
        return Pushed(inner(law.base_dist, shape))
    if (smallest := _smallest_shape(fn)) is not None and smallest < (1 if eager else 0.5):
        free = site if site.kind == "simplex" else free_site(name, shape, _float())
        return Log(free) if isinstance(fn, dist.Gamma) else LogRatios(free)
    low, high = np.array(site.low), np.array(site.high)
    truncated = isinstance(getattr(fn, "base_dist", None), dist.Normal)
    usual = truncated or isinstance(fn, _NOT_DECADES)
    spans = (low >= 0) & (np.isinf(high) | ((low > 0) & (high > 100 * low)))
    if eager and site.kind == "real" and not usual and spans.all():
        with np.errstate(divide="ignore"):
            return Log(
                Site(
                    name, shape, _float(), "real", *(tuple(np.log(x).tolist()) for x in (low, high))
                )
            )
    return natural
