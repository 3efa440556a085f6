"""Known measurement noise: drawn like the rest of a simulation, or used as a likelihood."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import betaln, gammaln, xlog1py, xlogy

from jaxabc import random
from jaxabc.compiling.jaxprs import depends_on
from jaxabc.compiling.staging import traced
from jaxabc.distances import flatten
from jaxabc.model.definition import Model, Noise
from jaxabc.model.external import external_of
from jaxabc.numerics.gaussians import HALF_LOG_2PI
from jaxabc.numerics.keys import key_shape
from jaxabc.numerics.options import exact_products
from jaxabc.types import A, Array, Data, Theta

_NOISE, _COIN = 0x6E6F6973, 0x636F696E  # far from any index that a simulator splits off
IMPOSSIBLE = -1e37  # a log likelihood of -inf would pass for a failed simulation


def is_possible(logs: Array) -> np.ndarray:
    """Whether each log likelihood is above `IMPOSSIBLE`, whatever has been added to that."""
    return np.asarray(logs) > IMPOSSIBLE / 2


def is_law(node: object) -> bool:
    return isinstance(node, dist.Distribution)


def _laws(noise: Noise, clean: Data, theta: Theta) -> Data:
    laws = noise(clean, theta)
    if not all(map(is_law, jax.tree.leaves(laws, is_leaf=is_law) or [None])):
        raise TypeError(
            "noise(data, theta) must return a NumPyro distribution, or a dict of them, as in "
            "lambda data, theta: Normal(data, 0.5)"
        )
    return laws


def draw(law: dist.Distribution, key: jax.Array) -> jax.Array:
    """NumPyro's counts are slow under vmap, so the common ones are drawn by `jaxabc.random`."""
    sampler = type(law).sample  # a subclass that samples in its own way keeps it
    if sampler is dist.Independent.sample:
        return draw(law.base_dist, key)
    if sampler in (dist.BinomialProbs.sample, dist.BinomialLogits.sample):
        return random.binomial(key, law.total_count, law.probs, law.batch_shape)
    if sampler is dist.Poisson.sample:
        means = law.rate
    elif sampler is dist.GammaPoisson.sample:
        # Not `negative_binomial`: its p = rate / (1 + rate) rounds to 1 when the mean is small.
        key, other = jax.random.split(key)
        means = random.gamma(other, law.concentration, law.batch_shape) / law.rate
    else:

        def noise_draw(key: jax.Array) -> jax.Array:  # `engine.cost` knows this name
            return law.sample(key)

        return jax.jit(noise_draw)(key)
    counts = random.poisson(key, means, law.batch_shape)
    return jnp.where(counts < 0, jnp.nan, counts)


def with_noise(noise: Noise, key: jax.Array, clean: Data, theta: Theta) -> Data:
    """Draw the noise around `clean`. The result is floats, so a failed simulation stays NaN."""
    laws, structure = jax.tree.flatten(_laws(noise, clean, theta), is_leaf=is_law)
    keys = jax.random.split(jax.random.fold_in(key, _NOISE), len(laws))
    failed = jnp.isnan(flatten(clean)).any()
    draws = [jnp.where(failed, jnp.nan, draw(law, own)) for law, own in zip(laws, keys)]
    return jax.tree.unflatten(structure, draws)


def _plain(law: dist.Distribution) -> dist.Distribution:
    while isinstance(law, dist.Independent):
        law = law.base_dist
    return law


class Event(NamedTuple):
    """A law's class, and the number of axes in one of its draws."""

    kind: type
    rank: int


def event_of(law: dist.Distribution) -> Event:
    return Event(type(_plain(law)), _plain(law).event_dim)


def check_whole_draws(events: Sequence[Event | None], observed: Sequence[np.ndarray]) -> None:
    """Refuse gaps within a joint draw, unless its law is one whose marginals are known."""
    for event, gaps in zip(events, map(np.isnan, observed)):
        if event and event.kind is not dist.MultivariateNormal:
            axes = tuple(range(gaps.ndim - event.rank, gaps.ndim))
            if (gaps.any(axis=axes) != gaps.all(axis=axes)).any():
                raise ValueError(
                    f"the data have gaps within a draw of {event.kind.__name__}; have the "
                    "distribution describe the measured entries alone, and pass only those"
                )


def _log_prob(law: dist.Distribution, value: jax.Array) -> jax.Array:
    """NumPyro gives NaN for a count whose mean is zero, as after an epidemic has ended."""
    if type(law).log_prob is dist.Poisson.log_prob:
        return xlogy(value, law.rate) - law.rate - gammaln(value + 1)
    if type(law).log_prob is dist.GammaPoisson.log_prob:
        size, rate = law.concentration, law.rate
        constant = -betaln(size, value + 1) - jnp.log(size + value)
        return constant - size * jnp.log1p(1 / rate) - xlog1py(value, rate)
    return law.log_prob(value)


def log_likelihood(law: dist.Distribution, value: jax.Array, gaps: jax.Array) -> jax.Array:
    law = _plain(law)
    if type(law) is dist.MultivariateNormal:  # each gap becomes a standard normal at its mean
        both = ~gaps[..., None] & ~gaps[..., None, :]
        covariance = jnp.where(both, law.covariance_matrix, jnp.eye(gaps.shape[-1]))
        marginal = dist.MultivariateNormal(0, covariance, validate_args=False)
        return (
            marginal.log_prob(jnp.where(gaps, 0, value - law.loc)).sum() + HALF_LOG_2PI * gaps.sum()
        )
    missing = gaps.any(axis=tuple(range(gaps.ndim - law.event_dim, gaps.ndim)))
    logs = _log_prob(law, value)
    logs = jnp.where(law.support(value) | jnp.isnan(logs), logs, -jnp.inf)
    return jnp.where(missing, 0, logs).sum()


class Score(NamedTuple, Generic[A]):
    """What is kept of a simulation under known noise."""

    log_likelihood: A  # of the observed data
    coin: A  # a standard exponential draw, for accepting
    replicate: A  # the log likelihood of data that the model itself made

    @staticmethod
    def of(rows: A) -> "Score[A]":
        return cast("Score[A]", Score(*(rows[..., i] for i in range(len(Score._fields)))))


class Scored:
    """A simulator whose output is a `Score`. It is also given the observed data's arrays."""

    def __init__(self, model: Model, observed: Sequence[jax.ShapeDtypeStruct]) -> None:
        self.model, self.observed = model, observed
        self.external = external_of(model.simulator)
        self._events: Sequence[Event | None] = []  # known once it has been traced

    def check_gaps(self, observed: Sequence[np.ndarray]) -> None:
        check_whole_draws(self._events, observed)

    def is_deterministic(self, theta: Theta) -> bool:
        """Whether the simulator ignores its key. `theta` need only have shapes."""
        assert (simulator := self.model.simulator) is not None
        program = traced(simulator, key_shape(), theta)[0]
        return not depends_on(program, 0)

    def _scorer(
        self, key: jax.Array, theta: Theta, observed: Sequence[jax.Array]
    ) -> tuple[Data, Callable[[Sequence[jax.Array]], jax.Array]]:
        """The simulator's output, and the log likelihood of any data with the observed gaps."""
        simulator, noise = self.model.simulator, self.model.noise
        assert simulator is not None and noise is not None
        clean = simulator(key, theta)
        laws = jax.tree.leaves(_laws(noise, clean, theta), is_leaf=is_law)
        self._events = list(map(event_of, laws))
        gaps = [jnp.isnan(x) for x in observed]

        def score(values: Sequence[jax.Array]) -> jax.Array:
            total = sum(map(log_likelihood, laws, values, gaps), jnp.zeros(()))
            return jnp.maximum(total, IMPOSSIBLE)

        return clean, score

    @exact_products
    def log_likelihood(self, key: jax.Array, theta: Theta, *observed: jax.Array) -> jax.Array:
        return self._scorer(key, theta, observed)[1]([jnp.nan_to_num(x) for x in observed])

    @exact_products
    def __call__(self, key: jax.Array, theta: Theta, *observed: jax.Array) -> jax.Array:
        clean, score = self._scorer(key, theta, observed)
        own = score([jnp.nan_to_num(x) for x in observed])
        if self.external:
            own = jnp.where(self.external.failed(clean), jnp.nan, own)
        assert self.model.noise is not None
        again = score(jax.tree.leaves(with_noise(self.model.noise, key, clean, theta)))
        coin = -jnp.log1p(-jax.random.uniform(jax.random.fold_in(key, _COIN)))
        return jnp.stack(Score(own, coin, jnp.nan_to_num(again)))
