"""Describing a distribution's values as a `Site`."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxabc.errors import X64_HINT
from jaxabc.model import densities
from jaxabc.model.layout import Site

_JOINT_SUPPORTS = (
    "simplex",
    "ordered_vector",
    "positive_ordered_vector",
    "corr_cholesky",
    "corr_matrix",
    "lower_cholesky",
    "positive_definite",
)
_CATEGORIES = (
    dist.CategoricalProbs,
    dist.CategoricalLogits,
    dist.BernoulliProbs,
    dist.BernoulliLogits,
)
# Fewer representable values than this across a prior make it visibly discrete.
MIN_STEPS = 64


def check_usable(name: str, fn: dist.Distribution) -> None:
    base = densities.unwrap(fn)
    if isinstance(base, dist.ImproperUniform):
        raise ValueError(
            f"the prior of {name!r} is improper, but ABC must draw from the prior; "
            "use a wide proper one, such as Uniform, Normal or LogUniform"
        )
    if base.support is None or base.support is NotImplemented:
        raise ValueError(
            f"the prior of {name!r}, {type(base).__name__}, declares no support; give its class "
            "one, as in `support = numpyro.distributions.constraints.real`"
        )


def free_site(name: str, shape: tuple[int, ...], dtype: str, kind: str = "real") -> Site:
    free = (math.inf,) * math.prod(shape)
    return Site(name, shape, dtype, kind, (-math.inf,) * len(free), free)


def describe(
    name: str,
    fn: dist.Distribution,
    shape: tuple[int, ...],
    dtype: str,
    bounds: Callable[[dist.Distribution], Sequence[ArrayLike]] = densities.bounds,
) -> Site:
    base, support = densities.unwrap(fn), densities.support_of(fn)

    def site(kind: str, low: ArrayLike, high: ArrayLike) -> Site:
        ends = (np.broadcast_to(np.asarray(x, float), shape).ravel().tolist() for x in (low, high))
        return Site(name, shape, dtype, kind, *map(tuple, ends))

    if isinstance(base, dist.Delta):
        if not densities.is_known(base.v):
            return free_site(name, shape, dtype, "derived")
        return site("constant", base.v, base.v)
    if support.event_dim:
        for kind in _JOINT_SUPPORTS:
            if type(support) is type(getattr(constraints, kind)):
                free = (math.inf,) * math.prod(dist.biject_to(support).inverse_shape(shape))
                return Site(name, shape, dtype, kind, (-math.inf,) * len(free), free)
        raise ValueError(
            f"the support of {name!r}, {support}, has no coordinates to walk in; "
            "put a prior on simpler parameters and build this one in the simulator"
        )
    low, high = (np.broadcast_to(x, shape) for x in bounds(fn))
    if isinstance(base, _CATEGORIES):
        return site("category", 0, 1 if type(support) is type(constraints.boolean) else high)
    if support.is_discrete:
        return site("integer", low, high)
    if np.array_equal(low, high):
        return site("constant", low, high)
    if densities.has_atoms(fn):
        return site("mixed", low, high)
    bounded = np.isfinite(low) & np.isfinite(high)
    step = np.maximum(abs(low), abs(high))[bounded] * jnp.finfo(jnp.result_type(dtype, float)).eps
    if np.any((high - low)[bounded] < MIN_STEPS * step):
        raise ValueError(f"the prior of {name!r} is too narrow for {dtype} to resolve; {X64_HINT}")
    return site("real", low, high)
