"""Priors as population geneticists state them."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammainc
from scipy import stats

Law: TypeAlias = dist.Distribution | Sequence[float] | float  # or uniform bounds, or a constant


def as_law(name: str, value: Law) -> dist.Distribution:
    if isinstance(value, dist.Distribution):
        if value.shape() or value.support.check(-1e-9) and not isinstance(value, dist.Delta):
            raise ValueError(f"the prior of {name} must be a scalar that cannot be negative")
        return value
    ends = np.broadcast_to(value, 2) if np.shape(value) in ((), (2,)) else (-1, -1)
    if not 0 <= ends[0] <= ends[1] < np.inf:
        raise ValueError(f"the bounds of {name} must be 0 <= low <= high, not {value!r}")
    low, high = map(float, ends)
    return dist.Uniform(low, high) if low < high else dist.Delta(low)


class CutGamma(dist.Distribution):
    pytree_aux_fields = ("shape_", "scale", "low", "high")

    def __init__(self, shape: float, scale: float, low: float, high: float) -> None:
        self.shape_, self.scale, self.low, self.high = shape, scale, low, high
        super().__init__(validate_args=False)

    @property
    def support(self) -> dist.constraints.Constraint:  # type: ignore[override]
        return dist.constraints.interval(self.low, self.high)

    @property
    def ends(self) -> np.ndarray:
        return stats.gamma.cdf([self.low, self.high], self.shape_, scale=self.scale)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:  # type: ignore[override]
        level = jax.random.uniform(key, sample_shape, float, *self.ends.tolist())
        low, high = math.log(max(self.low, 1e-30)), math.log(self.high)

        def halve(turn: jax.Array, log: jax.Array) -> jax.Array:
            below = gammainc(self.shape_, jnp.exp(log) / self.scale) < level
            return log + jnp.where(below, 1, -1) * (high - low) / 4 * 0.5**turn

        log = jax.lax.fori_loop(0, 28, halve, jnp.full(sample_shape, (low + high) / 2, float))
        return jnp.clip(jnp.exp(log), self.low, self.high)

    def log_prob(self, value: jax.Array) -> jax.Array:  # type: ignore[override]
        return jax.scipy.stats.gamma.logpdf(value, self.shape_, scale=self.scale) - math.log(
            np.ptp(self.ends)
        )


def diyabc_law(kind: str, low: float, high: float, mean: float, spread: float) -> dist.Distribution:
    """`kind[low,high,mean,spread]`."""
    if kind not in ("UN", "LU", "NO", "LN", "GA"):
        raise ValueError(f"the law {kind!r} is none of UN, LU, NO, LN and GA")
    if not 0 <= low <= high < math.inf:
        raise ValueError(f"the bounds must be 0 <= low <= high, not {low:g} and {high:g}")
    if low == high or kind == "UN":
        return as_law(kind, (low, high))
    if kind == "LU":
        if not low:
            raise ValueError("a log-uniform prior needs a lower bound above 0")
        return dist.LogUniform(low, high)
    if spread == 0 and 0 <= mean < math.inf:  # without a shape or an SD, nothing is drawn
        return as_law(kind, mean)
    if (
        not (0 < spread < math.inf and math.isfinite(mean))
        or (kind != "NO" and mean <= 0)
        or (kind, spread) == ("LN", 1)
    ):
        raise ValueError(f"a mean of {mean:g} and a spread of {spread:g} make no {kind} prior")
    if kind == "NO":
        return dist.TruncatedNormal(mean, spread, low=low, high=high)
    if kind == "LN":
        ends = {"low": math.log(max(low, 1e-30)), "high": math.log(high)}
        logs = dist.TruncatedNormal(math.log(mean), abs(math.log(spread)), **ends)
        return dist.TransformedDistribution(logs, dist.transforms.ExpTransform())
    law = CutGamma(spread, mean / spread, low, high)
    if np.ptp(law.ends) < 1e-4:
        raise ValueError("almost none of this gamma prior lies within its bounds")
    return law
