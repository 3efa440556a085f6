"""A summary that is learned from simulations: fixed features, and then any networks' outputs.

`summaries.learn` and the distance `summaries.Neural` use one regression, or one network beside the
user's own statistics.

That of `infer` and `train` has three parts, each reduced to a few canonical variates: of the fixed
features, of the raw values, and of those two together with the networks' outputs. The regressions
are exact and quick, and find whatever is linear in the data or in their features. The networks are
trained under a density that sees the first two parts, so they learn what is left. A part of few
numbers is used as it is.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxabc.learning import features as fixed
from jaxabc.learning import gaps
from jaxabc.learning.networks.protocol import Masked, Network
from jaxabc.learning.regression import Projection
from jaxabc.learning.scaling import Scaling, SingleScaling
from jaxabc.learning.structure import Structure
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.platforms import tuning
from jaxabc.types import A, Array, Data, Tree

MAX_VALUES = 1024  # raw ones in the regression, unless averaging neighbours would lose information


class GivenNetwork(NamedTuple):
    """The user's choice of network, which reads the whole data set alone."""

    network: Network
    treedef: object  # of a data set
    outputs: int
    predicts_mean: bool


@dataclass(frozen=True)
class Architecture:
    """What reads the rows of data, whose arrays `structures` describe in order."""

    structures: tuple[Structure, ...]
    networks: tuple[Network | None, ...] = ()  # by structure
    given: GivenNetwork | None = None
    reads_values: bool = True  # of series and grids, beside their features
    gaps: bool = False  # a row is then as `gaps.read` gives it
    averages: bool = True  # more than `MAX_VALUES` values are averaged with their neighbours

    @property
    def learners(self) -> list[Network]:
        return [self.given.network] if self.given else [n for n in self.networks if n]

    @property
    def needs_data(self) -> bool:
        """Whether anything reads more than the fixed features."""
        ordered = any(structure.kind in ("series", "grid") for structure in self.structures)
        return bool(self.learners) or (self.reads_values and ordered)

    @property
    def width(self) -> int:
        """The length of a flattened data set, with any flags for its gaps."""
        return (1 + self.gaps) * sum(math.prod(structure.shape) for structure in self.structures)

    def _arrays(self, rows: jax.Array, *, flags: bool = False) -> Iterator[jax.Array]:
        return gaps.arrays(self.structures, jnp.split(rows, 1 + self.gaps, axis=1)[flags])

    def values(self, rows: jax.Array) -> jax.Array:
        structures = (
            zip(self.structures, self._arrays(rows)) if self.reads_values and rows.size else ()
        )
        ordered = [x for structure, x in structures if structure.kind in ("series", "grid")]
        total = sum(x[0].size for x in ordered) if self.averages else MAX_VALUES
        binned = [
            fixed.binned(x, max(MAX_VALUES * x[0].size // total, x.shape[-1])) for x in ordered
        ]
        return jnp.hstack([rows[:, :0], *binned])

    def inputs(self, rows: jax.Array) -> list[Data]:
        """What each of the learners gets."""

        def shared_out(arrays: Iterator[jax.Array]) -> list[Data]:
            if self.given:
                return [jax.tree.unflatten(self.given.treedef, arrays)]  # type: ignore[arg-type]
            return [x for network, x in zip(self.networks, arrays) if network]

        values = shared_out(self._arrays(rows))
        if not self.gaps:
            return values
        return list(map(Masked, values, shared_out(self._arrays(rows, flags=True))))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LearnedSummary:
    """A function of a block of rows and of their fixed features."""

    architecture: Architecture = field(metadata={"static": True})
    features: Scaling | None = None  # without one they are used as they are
    values: SingleScaling | None = None
    first: tuple[Projection | None, ...] = (None,)  # of the features, and of any values
    weights: tuple[Tree, ...] = ()  # by learner
    channels: tuple[Scaling, ...] = ()
    outputs: SingleScaling | None = None
    second: Projection | None = None
    last: Projection | None = None  # of the whole, to the units of a distance
    mask: Array | None = None  # in older files, zeros for the parts that were left out

    def __call__(
        self, rows: jax.Array, features: jax.Array, *, in_pieces: bool = True
    ) -> jax.Array:
        """With `in_pieces` the networks take a few rows at a time, which suits a CPU's cache."""
        parts = [self.regressors(source, rows, features) for source in range(len(self.first))]
        x = jnp.hstack([first(x) if first else x for first, x in zip(self.first, parts)])
        x = jnp.hstack([x, self.counts(features)]) if self.architecture.gaps else x
        if self.weights:
            x = x if self.mask is None else x * self.mask[: x.shape[1]]
            both = joined(self.outputs, x, self.network_outputs(rows, in_pieces=in_pieces))
            x = jnp.hstack([x, self.second(both)]) if self.second else both
        x = x if self.mask is None else x * self.mask
        return self.last(x) if self.last else x

    def scaled(self, features: A) -> A:
        return self.features(features) if self.features else features

    def regressors(self, source: int, rows: jax.Array, features: jax.Array) -> jax.Array:
        if source and self.values:
            return self.values(self.architecture.values(rows))
        # In `infer` the features of a given network are the data, which only that network may read.
        return (
            features[:, :0] if self.architecture.given and self.features else self.scaled(features)
        )

    def counts(self, features: jax.Array) -> jax.Array:
        """How much data there is. It sets a posterior's width, which no regression would keep."""
        end = features.shape[1]  # a scaling adds columns after these
        start = end - gaps.COUNTS * len(self.architecture.structures)
        return self.scaled(features)[:, start:end]

    def network_outputs(self, rows: jax.Array, *, in_pieces: bool = True) -> jax.Array:
        size = tuning().network_piece if in_pieces else None
        learners, inputs = self.architecture.learners, self.architecture.inputs(rows)
        outputs = [
            jax.lax.map(functools.partial(network._apply, weights, scaling), x, batch_size=size)
            if size and len(rows) > size
            else jax.vmap(network._apply, (None, None, 0))(weights, scaling, x)
            for network, weights, scaling, x in zip(learners, self.weights, self.channels, inputs)
        ]
        return jnp.hstack(outputs)


summarise = quick_jit(LearnedSummary.__call__)


@quick_jit
def joined(scaling: SingleScaling | None, variates: jax.Array, outputs: jax.Array) -> jax.Array:
    """A scaling also replaces NaN. The result is still a function of the data, so still valid."""
    return jnp.hstack([variates, scaling(jnp.nan_to_num(outputs)) if scaling else outputs])
