"""One interface to every form of prior: a draw, and a density that is -inf off the support."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints

from jaxabc.blocks import in_blocks
from jaxabc.errors import X64_HINT, SamplingError
from jaxabc.keys import is_x64
from jaxabc.layout import Layout, Site

_JOINT_SUPPORTS = (
    "simplex",
    "ordered_vector",
    "positive_ordered_vector",
    "corr_cholesky",
    "corr_matrix",
    "lower_cholesky",
    "positive_definite",
)
_WRAPPERS = (dist.Independent, dist.ExpandedDistribution)
_CATEGORIES = (
    dist.CategoricalProbs,
    dist.CategoricalLogits,
    dist.BernoulliProbs,
    dist.BernoulliLogits,
)
# Fewer representable values than this across a prior make it visibly discrete.
MIN_STEPS = 64


def check_prior(prior: Any) -> None:
    if isinstance(prior, Mapping):
        if not prior:
            raise ValueError("prior is an empty dict; give it at least one distribution")
        for name, value in prior.items():
            if not isinstance(name, str) or not isinstance(value, dist.Distribution):
                raise TypeError(
                    f"prior must map names to NumPyro distributions, but {name!r} is {value!r}; "
                    "write a constant as numpyro.distributions.Delta(value)"
                )
    elif not callable(prior) or isinstance(prior, type):
        raise TypeError(
            "prior must be a NumPyro distribution, a dict of them or a NumPyro model function, "
            f"not {prior!r}"
        )


class Prior:
    """A prior and its constraint, on the coordinates of `layout`."""

    def __init__(self, prior: Any, constraint: Callable[[Any], Any] | None) -> None:
        bare = isinstance(prior, dist.Distribution)
        self._source = {"theta": prior} if bare else prior
        self._constraint = constraint
        sites: list[Site] = []

        def describe(key: jax.Array) -> None:
            drawn = self._sites(key=key)
            sites.extend(_site(name, fn, value) for name, (fn, value) in drawn.items())

        jax.eval_shape(describe, jax.eval_shape(lambda: jax.random.key(0)))
        if not any(site.width for site in sites):
            raise ValueError("the prior has no free parameter to infer")
        complete = constraint is None and isinstance(self._source, Mapping)
        self.layout = Layout(tuple(sites), bare, complete)
        if constraint is not None:
            point = jax.ShapeDtypeStruct((self.layout.width,), jnp.result_type(float))
            verdict = jax.eval_shape(lambda z: constraint(self.layout.to_theta(z)), point)
            if getattr(verdict, "shape", None) != () or verdict.dtype != bool:
                raise ValueError(
                    f"constraint must return one boolean, not {verdict}; "
                    "join several conditions with & or jnp.all"
                )

    def _sites(
        self, *, key: jax.Array | None = None, values: dict[str, Any] | None = None
    ) -> dict[str, tuple[Any, Any]]:
        """Each site's distribution and value: drawn from `key`, or taken from `values`."""
        source = self._source
        if isinstance(source, Mapping):
            if key is not None:
                keys = jax.random.split(key, len(source)) if len(source) > 1 else [key]
                values = {name: source[name].sample(k) for name, k in zip(sorted(source), keys)}
            assert values is not None
            return {name: (fn, values[name]) for name, fn in source.items()}
        fixed = handlers.substitute(source, values) if key is None else handlers.seed(source, key)
        # Evaluated eagerly, a bound is concrete unless it depends on another parameter.
        with jax.ensure_compile_time_eval():
            trace = handlers.trace(fixed).get_trace()
        sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
        for name, site in sites.items():
            if site["is_observed"] or site["scale"] is not None:
                raise ValueError(
                    f"site {name!r} of the prior is observed, scaled or a factor, which sampling "
                    "would ignore; restrict a prior with Model(constraint=...)"
                )
        return {name: (site["fn"], site["value"]) for name, site in sites.items()}

    def sample(self, key: jax.Array, jitter: jax.Array) -> jax.Array:
        """One draw, before the constraint. `jitter` is uniform on (0, 1) for each column."""
        values = {name: jnp.asarray(v) for name, (_, v) in self._sites(key=key).items()}
        z = self.layout.to_z(values["theta"] if self.layout.bare else values)
        if self.layout.integer.any():
            spread = z + (jitter - 0.5)
            z = jnp.where(self.layout.integer & (jnp.round(spread) == z), spread, z)
        return z

    def log_density(self, z: jax.Array) -> jax.Array:
        """At one point, not normalised for the constraint."""
        theta = self.layout.to_theta(z)
        sites = self._sites(values=self.layout.named(theta))
        total, inside = jnp.zeros(()), jnp.isfinite(z).all()
        for site, part in self.layout.split(z):
            if site.width:
                fn, value = sites[site.name]
                # log_prob alone can be finite outside the support.
                inside &= jnp.all(fn.support.check(value))
                total += fn.log_prob(value).sum() + site.log_jacobian(part)
        if self._constraint is not None:
            inside &= self._constraint(theta)
        return jnp.where(inside & jnp.isfinite(total), total, -jnp.inf)


def _site(name: str, fn: Any, value: Any) -> Site:
    shape, dtype = jnp.shape(value), jnp.result_type(value)
    support, base = fn.support, fn
    while isinstance(base, _WRAPPERS):
        base = base.base_dist
    while isinstance(support, constraints.independent):
        support = support.base_constraint

    def known(x: Any, default: float) -> np.ndarray:
        x = default if isinstance(x, jax.core.Tracer) else x
        return np.broadcast_to(np.asarray(x, np.float64), shape).ravel()

    def site(kind: str, low: np.ndarray, high: np.ndarray) -> Site:
        return Site(name, shape, dtype.name, kind, tuple(low.tolist()), tuple(high.tolist()))

    if isinstance(base, dist.Delta):
        if isinstance(base.v, jax.core.Tracer):
            raise ValueError(
                f"site {name!r} is a function of other parameters; compute it in the simulator"
            )
        return site("constant", known(base.v, 0), known(base.v, 0))
    if support.event_dim:
        for kind in _JOINT_SUPPORTS:
            if type(support) is type(getattr(constraints, kind)):
                free = np.full(math.prod(dist.biject_to(support).inverse_shape(shape)), np.inf)
                return site(kind, -free, free)
        raise ValueError(
            f"the support of {name!r}, {support}, has no coordinates to walk in; "
            "put a prior on simpler parameters and build this one in the simulator"
        )
    low = known(getattr(support, "lower_bound", -np.inf), -np.inf)
    high = known(getattr(support, "upper_bound", np.inf), np.inf)
    if isinstance(base, _CATEGORIES):
        last = 1 if type(support) is type(constraints.boolean) else high
        return site("category", known(0, 0), np.broadcast_to(last, high.shape))
    if support.is_discrete:
        return site("integer", low, high)
    if np.array_equal(low, high):
        return site("constant", low, high)
    bounded = np.isfinite(low) & np.isfinite(high)
    step = np.maximum(abs(low), abs(high))[bounded] * np.finfo(dtype).eps
    if np.any((high - low)[bounded] < MIN_STEPS * step):
        raise ValueError(f"the prior of {name!r} is too narrow for {dtype} to resolve; {X64_HINT}")
    return site("real", low, high)


def prior_of(model: Any) -> Prior:
    """A model's prior in the current precision."""
    return model._cached(("prior", is_x64()), lambda: Prior(model.prior, model.constraint))


def log_prior(model: Any, z: np.ndarray) -> np.ndarray:
    """The prior's log density at the rows of `z`, for use on the host."""
    prior = prior_of(model)
    program = model._cached(prior, lambda: jax.jit(jax.vmap(prior.log_density)))
    return in_blocks(program, 4096, z.astype(jnp.result_type(float)))


def draw_prior(model: Any, rng: np.random.Generator, count: int) -> tuple[np.ndarray, int]:
    """`count` rows z that meet the constraint, and the number of draws that they took."""
    prior, rows = prior_of(model), 4096

    def draw(words: jax.Array, jitter: jax.Array) -> jax.Array:
        return prior.sample(jax.random.wrap_key_data(words, impl="threefry2x32"), jitter)

    program = model._cached((prior, "draw"), lambda: jax.jit(jax.vmap(draw)))

    def block() -> tuple[np.ndarray, np.ndarray]:
        words = rng.integers(2**32, size=(rows, 2), dtype=np.uint32)
        z = np.asarray(program(words, rng.random((rows, prior.layout.width))))
        return z, np.isfinite(log_prior(model, z))

    return first_valid(block, count)


def first_valid(
    block: Callable[[], tuple[np.ndarray, np.ndarray]], count: int
) -> tuple[np.ndarray, int]:
    """Call `block` for rows and whether each is valid, until `count` are; also count the tries."""
    parts, found, tries = [], 0, 0
    while tries < 2**22 + 2**16 * found:
        rows, valid = block()
        index = np.flatnonzero(valid)[: count - found]
        parts.append(rows[index])
        found += len(index)
        if found == count:
            return np.concatenate(parts), tries + int(index[-1]) + 1
        tries += len(rows)
    raise SamplingError(
        f"only {found} of {tries:,} draws satisfy the prior's support and constraint; "
        "check that the constraint can be met"
    )
