"""A smoothed posterior as the prior of the next analysis."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxabc.model.definition import PriorForm
from jaxabc.model.layout import ELEMENTWISE, Site
from jaxabc.model.priors import prior_of
from jaxabc.result.density import SmoothedDensity


def _support(site: Site) -> constraints.Constraint:
    if site.kind not in ELEMENTWISE:
        return getattr(constraints, site.kind)
    low, high = (np.reshape(x, site.shape) for x in (site.low, site.high))
    if site.kind != "real":
        each = constraints.integer_interval(low, high)
    elif np.isinf(high).all():
        each = constraints.real if np.isinf(low).all() else constraints.greater_than(low)
    else:
        each = (
            constraints.less_than(high) if np.isinf(low).all() else constraints.interval(low, high)
        )
    return constraints.independent(each, len(site.shape)) if site.shape else each


class _Conditional(dist.Distribution):
    """One parameter, given the columns `z` of those before it."""

    pytree_data_fields = ("z",)
    pytree_aux_fields = ("density", "site", "start")

    def __init__(self, density: SmoothedDensity, site: Site, z: jax.Array, start: int) -> None:
        self.density, self.site, self.z, self.start = density, site, z, start
        super().__init__((), site.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return _support(self.site)

    @property
    def implied_constraint(self) -> object:
        return None if self.density.layout.complete else self.density.allows

    def with_value(self, value: jax.Array) -> jax.Array:
        columns = self.site.to_columns(jnp.asarray(value, float))
        return jax.lax.dynamic_update_slice(self.z, columns, (self.start,))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:  # type: ignore[override]
        if sample_shape:
            keys = jax.random.split(key, sample_shape[0])
            return jax.vmap(lambda own: self.sample(own, sample_shape[1:]))(keys)
        end = self.start + self.site.width
        return self.site.to_value(self.density.draw(key, self.z, self.start, end)[self.start : end])

    def log_prob(self, value: jax.Array) -> jax.Array:  # type: ignore[override]
        value = jnp.asarray(value)
        if value.ndim > len(self.site.shape):
            return jax.vmap(self.log_prob)(value)
        z, end = self.with_value(value), self.start + self.site.width
        log = self.density.log_head(z, end) - self.density.log_head(z, self.start)
        log -= self.site.log_jacobian(z[self.start : end])
        return jnp.where(jnp.all(self.support(value)), log, -jnp.inf)


class _Chain:
    """A NumPyro model that draws the parameters in turn."""

    def __init__(self, density: SmoothedDensity) -> None:
        self._density = density
        self.implied_constraint = None if density.layout.complete else density.allows

    def __call__(self) -> None:
        density, sites = self._density, self._density.layout.sites
        z, start, values = density.origin(), 0, {}
        for site in sites:
            if site.width:
                law = _Conditional(density, site, z, start)
                values[site.name] = numpyro.sample(site.name, law)
                z, start = law.with_value(jnp.asarray(values[site.name])), start + site.width
            elif site.kind == "constant":
                numpyro.sample(site.name, dist.Delta(site.to_value(np.zeros(0))))
        if derived := [site.name for site in sites if site.kind == "derived"]:
            assert density.model is not None  # such a layout is never complete
            with numpyro.handlers.block():
                whole = prior_of(density.model).with_derived(density.layout.to_theta(z))
            for name in derived:
                numpyro.deterministic(name, whole[name])


def as_prior(density: SmoothedDensity) -> PriorForm:
    if density.layout.bare:
        return _Conditional(density, density.layout.sites[0], density.origin(), 0)
    return _Chain(density)
