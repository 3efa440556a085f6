"""The density and the bounds of what a NumPyro distribution draws.

NumPyro's own can differ from that. A mask zeroes the density, a mixture declares the support of its
first component, a transformed distribution that of its last transform, and `log_prob` is finite
outside a support when validation is off.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.truncated import TwoSidedTruncatedDistribution

_WRAPPERS = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)
MIXTURES = (dist.MixtureGeneral, dist.MixtureSameFamily)


def unwrap(fn: dist.Distribution) -> dist.Distribution:
    while isinstance(fn, _WRAPPERS):
        fn = fn.base_dist
    return fn


def support_of(fn: dist.Distribution) -> constraints.Constraint:
    support = fn.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def is_known(*values: object) -> bool:
    """False for a value that depends on another parameter."""
    return not any(isinstance(value, jax.core.Tracer) for value in jax.tree.leaves(values))


def is_pushed(fn: dist.Distribution) -> bool:
    """Whether its draws are those of a base distribution, transformed element by element."""
    return (
        type(fn).sample is dist.TransformedDistribution.sample
        and not any(t.domain.event_dim or t.codomain.event_dim for t in fn.transforms)
        and not support_of(fn.base_dist).event_dim
    )


def push(fn: dist.Distribution, x: jax.Array) -> jax.Array:
    for transform in fn.transforms:
        x = transform(x)
    return x


def pull(fn: dist.Distribution, x: jax.Array) -> jax.Array:
    for transform in reversed(fn.transforms):
        x = transform.inv(x)
    return x


def parts_of(fn: dist.Distribution) -> list[dist.Distribution]:
    """A mixture's components; those of one family come as one batch."""
    if isinstance(fn, dist.MixtureGeneral):
        return list(fn.component_distributions)
    return [fn.component_distribution]


def log_joint(mixture: dist.Distribution, value: jax.Array) -> jax.Array:
    """Log share plus log density, with the component on a new last axis."""
    if isinstance(mixture, dist.MixtureGeneral):
        each = jnp.stack([log_prob(part, value) for part in parts_of(mixture)], axis=-1)
    else:
        each = log_prob(mixture.component_distribution, jnp.expand_dims(value, mixture.mixture_dim))
    return jax.nn.log_softmax(mixture.mixing_distribution.logits) + each


def log_prob(fn: dist.Distribution, value: jax.Array) -> jax.Array:
    """As `fn.log_prob`, but -inf wherever no draw can fall."""
    base = unwrap(fn)
    if isinstance(base, MIXTURES):
        density = jax.nn.logsumexp(log_joint(base, value), axis=-1)
    else:
        inside = base.support.check(value)
        if type(base) is dist.TransformedDistribution and is_pushed(base):
            inside &= log_prob(base.base_dist, pull(base, value)) > -jnp.inf
        if isinstance(base, TwoSidedTruncatedDistribution):
            base, value = _in_lower_tail(base, value)
        density = jnp.where(inside, base.log_prob(value), -jnp.inf)
    return density.sum(tuple(range(base.event_dim - fn.event_dim, 0)))


def _in_lower_tail(fn: dist.Distribution, value: jax.Array) -> tuple[dist.Distribution, jax.Array]:
    """Mirrored, where the mass between two bounds in the upper tail would round to nothing."""
    centre = fn.base_dist.loc
    flip = fn.low > centre
    if is_known(flip) and not np.any(flip):
        return fn, value
    low, high, value = (
        jnp.where(flip, 2 * centre - other, own)
        for own, other in ((fn.low, fn.high), (fn.high, fn.low), (value, value))
    )
    return type(fn)(fn.base_dist, low, high, validate_args=False), value


def declared_bounds(fn: dist.Distribution) -> tuple[np.ndarray, np.ndarray]:
    """Infinite where they depend on another parameter."""
    support = support_of(fn)
    low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return (
        np.asarray(low if is_known(low) else -np.inf, np.float64),
        np.asarray(high if is_known(high) else np.inf, np.float64),
    )


def bounds(fn: dist.Distribution) -> tuple[np.ndarray, np.ndarray]:
    """The smallest box around the draws that is known before any is made."""
    fn = unwrap(fn)
    if isinstance(fn, dist.Delta) and is_known(fn.v):
        return np.asarray(fn.v, np.float64), np.asarray(fn.v, np.float64)
    if isinstance(fn, dist.MixtureGeneral):
        lows, highs = zip(*map(bounds, parts_of(fn)))
        return functools.reduce(np.minimum, lows), functools.reduce(np.maximum, highs)
    if isinstance(fn, dist.MixtureSameFamily):
        part = fn.component_distribution
        low, high = (np.broadcast_to(x, part.shape()) for x in bounds(part))
        return low.min(fn.mixture_dim), high.max(fn.mixture_dim)
    low, high = declared_bounds(fn)
    if type(fn) is dist.TransformedDistribution and is_pushed(fn):
        with jax.ensure_compile_time_eval():
            ends = [push(fn, jnp.asarray(x, float)) for x in bounds(fn.base_dist)]
        folds = any(isinstance(t, dist.transforms.AbsTransform) for t in fn.transforms)
        if is_known(ends) and not folds and not any(np.isnan(x).any() for x in ends):
            a, b = (np.asarray(x, np.float64) for x in ends)
            return np.minimum(a, b), np.maximum(a, b)
    return low, high


def has_atoms(fn: dist.Distribution) -> bool:
    fn = unwrap(fn)
    if isinstance(fn, MIXTURES):
        return any(map(has_atoms, parts_of(fn)))
    return has_atoms(fn.base_dist) if is_pushed(fn) else isinstance(fn, dist.Delta)
