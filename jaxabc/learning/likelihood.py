"""What every learned likelihood has: whitened parameters, a chance of success, and its members."""

import abc
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.networks.layers import Stack, apply_stack, init_stack
from jaxabc.learning.scaling import robust_scale
from jaxabc.learning.training import Examples, Training, trainer_of
from jaxabc.numerics.arrays import matmul, namespace
from jaxabc.numerics.platforms import tuning
from jaxabc.numerics.rows import power_of_two
from jaxabc.numerics.whitening import symmetric
from jaxabc.types import A

W = TypeVar("W")
BLOCK_ROWS = 2**12  # of all the data sets in one call, so that its arrays stay in a CPU's cache
SUCCESS_WIDTH = 32
FALSE_ALARMS = 0.005  # at most, the share of data sets from the model in which a value stands out
# The share of stray values in a robust fit is one of these, with these prior chances.
STRAY_SHARES = np.array([0.0005, 0.005, 0.025, 0.1])
STRAY_CHANCES = np.array([0.6, 0.25, 0.1, 0.05])


def stray_density(standard: jax.Array) -> jax.Array:
    """A value that does not come from the model follows a Cauchy law of two SDs."""
    return 1 / (2 * np.pi * (1 + jnp.square(standard / 2)))


class Whitening(NamedTuple):
    """Decorrelates the parameters, so that a narrow ridge is as easy to learn as any direction."""

    centre: np.ndarray
    spread: np.ndarray
    matrix: np.ndarray
    ends: np.ndarray  # (2, d): the least and the greatest that were simulated

    @staticmethod
    def fit(theta: np.ndarray) -> "Whitening":
        centre, spread = robust_scale(theta)
        matrix = symmetric(np.cov(_tamed((theta - centre) / spread).T), 1e-10)
        return Whitening(centre, spread, matrix, np.quantile(theta, [0, 1], axis=0))

    def log_trust(self, theta: jax.Array) -> jax.Array:
        """Beyond the simulations nothing was learned, so there a likelihood is made to fall off."""
        beyond = (theta - jnp.clip(theta, *self.ends)) / self.spread
        return -2 * jnp.square(jnp.clip(beyond, -1e9, 1e9)).sum(axis=1)

    def unbounded(self, theta: np.ndarray) -> np.ndarray:
        return (theta - self.centre) / self.spread @ self.matrix

    def __call__(self, theta: A) -> A:
        return _tamed(matmul(_tamed((theta - self.centre) / self.spread), self.matrix))


def _tamed(standard: A) -> A:
    """Bound the tails, but stay exactly linear over the bulk, so that no ridge is bent."""
    xp = namespace(standard)
    inner = xp.clip(standard, -6, 6)
    return inner + xp.tanh(standard - inner)


class Member(NamedTuple, Generic[W]):
    weights: W
    success: Stack | None  # the log odds that a simulation is valid, if some are not


@dataclass(frozen=True, kw_only=True)
class LearnedLikelihood(abc.ABC, Generic[W]):
    """A likelihood of parameters (B, d) and flattened data sets (B or 1, k), with NaN in gaps."""

    robust: bool = field(metadata={"static": True})
    whitening: Whitening
    members: Member[W] | None = None  # stacked

    @property
    def length(self) -> int:
        """The rows of a data set, each of which is an example to learn from."""
        return 1

    @property
    def has_memory(self) -> bool:
        return False

    @property
    def learns_gaps(self) -> bool:
        """Whether it must be trained on data with gaps to look past them."""
        return False

    @abc.abstractmethod
    def init_weights(self, rng: np.random.Generator, depth: int) -> W:
        """For a network that reads the parameters in so many residual blocks."""

    @abc.abstractmethod
    def training_logs(
        self, weights: W, theta: jax.Array, rows: jax.Array, hidden: jax.Array | None = None
    ) -> jax.Array:
        """(B,): what training maximises. A `hidden` entry is scored, but none depends on it."""

    @abc.abstractmethod
    def logs(self, weights: W, theta: jax.Array, rows: jax.Array) -> jax.Array:
        """(B,): the log likelihood of valid data, up to a term in the data alone."""

    @abc.abstractmethod
    def outliers(self, theta: jax.Array, row: jax.Array) -> jax.Array:
        """(k,): the entries of one data set that seem not to come from the model, at these draws.

        A robust likelihood infers that. Any other names those that are so much likelier as strays
        that, by Markov's inequality, data from the model seldom have one. It judges them at the
        draw that fits best once they are set aside, since a stray can mislead most of the draws.
        """

    @property
    def block(self) -> int:
        """How many data sets to evaluate at a time."""
        return min(power_of_two(BLOCK_ROWS / self.length), 1024) * tuning().block_factor

    @property
    def num_members(self) -> int:
        return len(jax.tree.leaves(self.members)[0])

    def member(self, index: int) -> Member[W]:
        return jax.tree.map(lambda x: x[index], self.members)

    def _log_success(self, member: Member[W], theta: jax.Array, sign: jax.Array | int) -> jax.Array:
        """The log chance of a valid simulation or, with a `sign` of -1, of a failure."""
        if member.success is None:
            return jnp.zeros(())
        return jax.nn.log_sigmoid(sign * apply_stack(member.success, self.whitening(theta))[:, 0])

    def by_member(self, theta: jax.Array, rows: jax.Array) -> jax.Array:
        """(B, members): the log likelihood under each of the networks."""

        def logs(member: Member[W]) -> jax.Array:
            return self.logs(member.weights, theta, rows) + self._log_success(member, theta, 1)

        return (jax.lax.map(logs, self.members) + self.whitening.log_trust(theta)).T

    def init(self, rng: np.random.Generator, depth: int, failing: float) -> Member[W]:
        """An untrained member. `failing` is the share of simulations that are not valid."""
        weights, size = self.init_weights(rng, depth), len(self.whitening.centre)
        if not failing:
            return Member(weights, None)
        first, blocks, (last, _) = init_stack(rng, size, SUCCESS_WIDTH, 1, 1)
        return Member(weights, (first, blocks, (last, np.log([1 / failing - 1]))))

    def fit(
        self,
        rng: np.random.Generator,
        starts: Sequence[Member[W]],
        columns: tuple[jax.Array, ...],
        examples: Examples,
        training: Training,
    ) -> Self:
        """Train. `columns` hold the parameters, the data and, optionally, the entries to hide."""
        untrained = dataclasses.replace(self, members=None)
        fits = trainer_of(_loss).fit_each(rng, starts, untrained, columns, examples, training)
        members = jax.tree.map(lambda *x: np.stack(x), *(weights for weights, _ in fits))
        return dataclasses.replace(self, members=members)


AnyLikelihood: TypeAlias = LearnedLikelihood[Any]  # whatever its weights


def _loss(
    member: Member[W],
    likelihood: LearnedLikelihood[W],
    theta: jax.Array,
    rows: jax.Array,
    *hidden: jax.Array,
) -> jax.Array:
    """Each data set's negative log likelihood, divided by its number of rows."""
    valid = (~jnp.isnan(rows)).any(axis=1) & ~jnp.isinf(rows).any(axis=1)
    rows = jnp.where(valid[:, None], rows, jnp.nan)
    total = likelihood.training_logs(member.weights, theta, rows, *hidden)
    return -(total + likelihood._log_success(member, theta, 2 * valid - 1)) / likelihood.length
