"""SciPy's frozen distributions, as NumPyro's."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform

_Value = np.ndarray


def _shifted(fn: dist.Distribution, loc: _Value, scale: _Value | float = 1.0) -> dist.Distribution:
    if not np.any(loc) and np.all(scale == 1):
        return fn
    return dist.TransformedDistribution(fn, AffineTransform(loc, scale, domain=fn.support))


class _ShiftedCount(dist.Distribution):
    """A count plus a whole number. NumPyro's transforms would make it continuous."""

    pytree_data_fields = ("count", "loc")

    def __init__(self, count: dist.Distribution, loc: _Value) -> None:
        self.count, self.loc = count, loc
        super().__init__(count.batch_shape, validate_args=False)

    @property
    def support(self) -> dist.constraints.Constraint:  # type: ignore[override]
        low = self.loc + getattr(self.count.support, "lower_bound", 0)
        if (high := getattr(self.count.support, "upper_bound", None)) is None:
            return dist.constraints.integer_greater_than(low)
        return dist.constraints.integer_interval(low, self.loc + high)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:  # type: ignore[override]
        return jax.numpy.asarray(self.count.sample(key, sample_shape)) + self.loc

    def log_prob(self, value: jax.Array) -> jax.Array:  # type: ignore[override]
        return jax.numpy.asarray(self.count.log_prob(value - self.loc))


def _discrete(name: str, kind: str, shapes: list[_Value], loc: _Value) -> dist.Distribution:
    if (loc != np.round(loc)).any():
        raise ValueError(f"the prior of {name!r} is a count, so its loc must be a whole number")
    if not loc.any():
        return _DISCRETE[kind](*shapes)
    if kind == "bernoulli":  # whose support has no bounds to shift
        kind, shapes = "binom", [np.ones_like(loc), *shapes]
    return _ShiftedCount(_DISCRETE[kind](*shapes), loc.astype(int))


def _truncated_normal(a: _Value, b: _Value, loc: _Value, scale: _Value) -> dist.Distribution:
    low, high = (loc + scale * x if np.isfinite(x).any() else None for x in (a, b))
    return dist.TruncatedNormal(loc, scale, low=low, high=high)


# By SciPy's name: a function of the shapes, the location and the scale.
_CONTINUOUS: dict[str, Callable[..., dist.Distribution]] = {
    "uniform": lambda loc, scale: dist.Uniform(loc, loc + scale),
    "norm": dist.Normal,
    "cauchy": dist.Cauchy,
    "laplace": dist.Laplace,
    "logistic": dist.Logistic,
    "gumbel_r": dist.Gumbel,
    "t": dist.StudentT,
    "truncnorm": _truncated_normal,
    "beta": lambda a, b, loc, scale: _shifted(dist.Beta(a, b), loc, scale),
    "expon": lambda loc, scale: _shifted(dist.Exponential(1 / scale), loc),
    "halfnorm": lambda loc, scale: _shifted(dist.HalfNormal(scale), loc),
    "halfcauchy": lambda loc, scale: _shifted(dist.HalfCauchy(scale), loc),
    "gamma": lambda a, loc, scale: _shifted(dist.Gamma(a, 1 / scale), loc),
    "chi2": lambda df, loc, scale: _shifted(dist.Gamma(df / 2, 0.5 / scale), loc),
    "invgamma": lambda a, loc, scale: _shifted(dist.InverseGamma(a, scale), loc),
    "lognorm": lambda s, loc, scale: _shifted(dist.LogNormal(np.log(scale), s), loc),
    "loguniform": lambda a, b, loc, scale: _shifted(dist.LogUniform(a * scale, b * scale), loc),
    "pareto": lambda b, loc, scale: _shifted(dist.Pareto(scale, b), loc),
    "weibull_min": lambda c, loc, scale: _shifted(dist.Weibull(scale, c), loc),
}
_CONTINUOUS["reciprocal"] = _CONTINUOUS["loguniform"]
_DISCRETE: dict[str, Callable[..., dist.Distribution]] = {
    "randint": lambda low, high: dist.DiscreteUniform(low.astype(int), high.astype(int) - 1),
    "bernoulli": dist.Bernoulli,
    "binom": lambda n, p: dist.Binomial(n.astype(int), p),
    "betabinom": lambda n, a, b: dist.BetaBinomial(a, b, n.astype(int)),
    "nbinom": lambda n, p: dist.NegativeBinomialProbs(n, 1 - p),
    "poisson": dist.Poisson,
}
_BY_HAND = {
    "geom": "Geometric(p), which counts from 0 where SciPy counts from 1",
    "vonmises": "VonMises(loc, kappa)",
    "levy": "Levy(loc, scale)",
    "powerlaw": "Beta(a, 1)",
    "arcsine": "Beta(0.5, 0.5)",
    "rayleigh": "Weibull(scale * 2**0.5, 2)",
    "erlang": "Gamma(a, 1 / scale)",
}


def from_scipy(name: str, value: object) -> object:
    """Anything that is not SciPy's comes back as it is."""
    if type(value).__module__.startswith("pyabc"):
        value = getattr(value, "distribution", value)
    return _convert(name, value) if type(value).__module__.startswith("scipy.stats") else value


def _convert(name: str, frozen: Any) -> dist.Distribution:
    kind = type(frozen).__name__
    if kind == "multivariate_normal_frozen":
        return dist.MultivariateNormal(frozen.mean, frozen.cov)
    if kind == "dirichlet_frozen":
        return dist.Dirichlet(np.asarray(frozen.alpha, float))
    if kind.endswith("_gen"):
        raise TypeError(f"the prior of {name!r} lacks its parameters; call it, as in norm(0, 1)")
    with np.errstate(invalid="ignore"):
        if hasattr(frozen, "support") and any(np.isnan(end).any() for end in frozen.support()):
            raise ValueError(
                f"the prior of {name!r} has parameters that SciPy does not allow, such as a scale "
                "that is not above 0"
            )
    if kind in ("Normal", "StandardNormal"):
        return dist.Normal(frozen.mean(), frozen.standard_deviation())
    if kind == "Uniform":
        return dist.Uniform(*frozen.support())
    if hasattr(frozen, "dist"):
        kind = frozen.dist.name
        names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, "scale": 1, **dict(zip(names, frozen.args)), **frozen.kwds}
        arrays = np.broadcast_arrays(*(np.asarray(given[n], float) for n in names))
        *shapes, loc, scale = map(np.array, arrays)
        if kind in _CONTINUOUS:
            return _CONTINUOUS[kind](*shapes, loc, scale)
        if kind in _DISCRETE:
            return _discrete(name, kind, shapes, loc)
    form = (
        f"write it as numpyro.distributions.{_BY_HAND[kind]}"
        if kind in _BY_HAND
        else "use its like from numpyro.distributions, a TransformedDistribution, or a subclass of "
        "numpyro.distributions.Distribution with sample, log_prob and support"
    )
    raise TypeError(f"the prior of {name!r} is a SciPy {kind}, which is not converted; {form}")
