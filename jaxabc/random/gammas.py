"""Gamma draws: a series for a larger shape, brought down by uniform factors.

If G has shape a + 1, then G U^(1/a) has shape a. All of it is done in logs.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.scipy.special import digamma
from jax.typing import ArrayLike, DTypeLike

from jaxabc.compiling.freshness import remembered
from jaxabc.docstrings import with_shared_arguments
from jaxabc.numerics.keys import is_x64
from jaxabc.random.bits import bits, normal, result_shape, result_type, uniform
from jaxabc.random.expansions import evaluate, log_gamma_series
from jaxabc.types import Array


def log_quantile(w: jax.Array, shape: jax.Array) -> jax.Array:
    """log (x / shape) at the normal quantile w, for a shape of at least `boost()`."""
    return jnp.asarray(
        evaluate(log_gamma_series(14 if is_x64() else 12)[..., 0], jax.lax.rsqrt(shape), w)
    )


def boost() -> int:
    return 32 if is_x64() else 3


@jax.custom_jvp
def _log_ratio(a: jax.Array, w: jax.Array, logs: Sequence[jax.Array]) -> jax.Array:
    """log (x / (a + boost)). `logs` are those of the uniform factors."""
    return log_quantile(w, a + boost()) + sum(x / (a + j) for j, x in enumerate(logs))


@_log_ratio.defjvp
def _implicit(
    primals: tuple[jax.Array, jax.Array, Sequence[jax.Array]], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    """The derivative at a fixed value of the CDF, as `jax.random.gamma` has it."""
    a, ratio = primals[0], _log_ratio(*primals)
    log_x = ratio + jnp.log(a + boost())
    x = jnp.exp(jnp.maximum(log_x, -40))
    slope = jnp.where(
        log_x > -40, jax.lax.random_gamma_grad(a, x) / x, (digamma(a + 1) - log_x) / a
    )
    return ratio, (slope - 1 / (a + boost())) * tangents[0]


@remembered
@functools.partial(jax.jit, static_argnums=(2, 3))
def _draw(key: Array, a: jax.Array, shape: tuple[int, ...], stream: int) -> jax.Array:
    if is_x64():
        first, (high, low) = bits(key, shape, stream), bits(key, (boost(), *shape), stream + 1)
        w, factors = normal(*first), list(jnp.log(uniform(high, low)))
    else:
        words = *bits(key, shape, stream), *bits(key, shape, stream + 1)
        w, factors = normal(words[0]), [jnp.log(uniform(word)) for word in words[1:]]
    usable = (a > 0) & (a < jnp.inf)
    ratio = _log_ratio(jnp.broadcast_to(jnp.where(usable, a, 1), shape), w, factors)
    return jnp.where(usable, ratio, jnp.where(a == 0, -jnp.inf, jnp.where(a > 0, 0, jnp.nan)))


@with_shared_arguments()
def gamma(
    key: Array, a: ArrayLike, shape: Sequence[int] | None = None, dtype: DTypeLike | None = None
) -> jax.Array:
    """Gamma draws of scale 1. They have gradients.

    Args:
        a: The shape parameter.

    Returns:
        Floats. A negative `a` gives NaN.

    Example:
        >>> round(float(jaxabc.random.gamma(jax.random.key(0), 3.0, (10_000,)).mean()))
        3
    """
    a = jnp.asarray(a, float)
    x = (a + boost()) * jnp.exp(_draw(key, a, result_shape("gamma", shape, a), 1))
    return x.astype(result_type("gamma", dtype, float))


@with_shared_arguments()
def beta(
    key: Array,
    a: ArrayLike,
    b: ArrayLike,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
) -> jax.Array:
    """Beta draws. They have gradients.

    Args:
        a: The first shape parameter.
        b: The second.

    Returns:
        Floats of mean a / (a + b). A negative parameter gives NaN.

    Example:
        >>> round(float(jaxabc.random.beta(jax.random.key(0), 1.0, 4.0, (10_000,)).mean()), 1)
        0.2
    """
    shape, a, b = result_shape("beta", shape, a, b), jnp.asarray(a, float), jnp.asarray(b, float)
    odds = (
        _draw(key, a, shape, 1) - _draw(key, b, shape, 3) + jnp.log((a + boost()) / (b + boost()))
    )
    return jax.nn.sigmoid(odds).astype(result_type("beta", dtype, float))
