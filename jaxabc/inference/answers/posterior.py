"""Neural posterior estimation (Papamakarios and Murray 2016), on a learned summary."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.inference import settings
from jaxabc.inference.answers.protocol import Draws, HeldOut, Score, Task
from jaxabc.inference.diagnostics import Ranks, discord_of
from jaxabc.inference.feature_map import FeatureMap
from jaxabc.inference.simulations import closest
from jaxabc.learning import packing
from jaxabc.learning.conditional import ConditionalDensity
from jaxabc.learning.fitting import learn_summary
from jaxabc.learning.scaling import bounded, robust_scale, sample_of
from jaxabc.learning.summary import LearnedSummary, summarise
from jaxabc.learning.training import Examples
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.keys import random_words
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.rows import fetch, map_rows, one_row, padded
from jaxabc.numerics.weights import effective_size
from jaxabc.types import Array

BLOCK = 32  # summaries at a time
# Further statistics (capacity, ·) of the first `count` of some flattened data sets.
Statistics: TypeAlias = Callable[[jax.Array, np.ndarray], jax.Array]


@quick_jit
def _contrast(
    density: ConditionalDensity, words: jax.Array, summaries: jax.Array, u: jax.Array
) -> tuple[jax.Array, ...]:
    points = jnp.hstack([u[:, None], jax.vmap(density.sample)(words, summaries)])
    return points, jax.vmap(jax.vmap(density.by_member, (0, None)))(points, summaries)


def contrast(
    rng: np.random.Generator, density: ConditionalDensity, summaries: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's own u, followed by draws given its summary; and each member's log density."""
    words, placed = random_words(rng, len(u), settings.CONTRASTS), jax.device_put(density)
    points, logs = in_blocks(
        lambda *x: _contrast(placed, *x), BLOCK, words, summaries, u.astype(summaries.dtype)
    )
    return points.astype(float), logs.astype(float)


def draws(
    rng: np.random.Generator, density: ConditionalDensity, summaries: np.ndarray, count: int
) -> np.ndarray:
    """Draws (rows, count, d) from the density given each summary. The members take turns."""
    rows, size = np.repeat(summaries, -(-count // settings.CONTRASTS), axis=0), len(density.origin)
    points = contrast(rng, density, rows, np.zeros((len(rows), size)))[0]
    return points[:, 1:].reshape(len(summaries), -1, size)[:, :count]


class Posterior(NamedTuple):
    """A density of the parameters, given the summary of any data set."""

    feature_map: FeatureMap
    summary: LearnedSummary
    density: ConditionalDensity

    def read(self, rows: jax.Array) -> tuple[jax.Array, ...]:
        """The summaries of flattened data sets, and their fixed features."""
        data, features = self.feature_map(rows)
        return summarise(self.summary, data, features), features

    def pack(self) -> dict[str, object]:
        return {
            "feature_map": self.feature_map.pack(),
            "summary": packing.pack_summary(self.summary),
            "density": packing.pack_density(self.density),
        }

    @staticmethod
    def unpack(packed: dict[str, Any], code: packing.Code) -> "Posterior":
        feature_map = FeatureMap.unpack(packed["feature_map"], code)
        summary = packing.unpack_summary(packed["summary"], feature_map.architecture)
        return Posterior(feature_map, summary, packing.unpack_density(packed["density"], code))


class Summarised(NamedTuple):
    """Some rows of the store, as a density sees them."""

    rows: np.ndarray
    weights: np.ndarray
    summaries: jax.Array
    features: jax.Array


def summarised(
    rng: np.random.Generator, task: Task, data: jax.Array, before: LearnedSummary | None
) -> tuple[LearnedSummary, Summarised]:
    """A summary of `data`, which are the store's. Its networks go on from those `before`."""
    store, feature_map, effort = task.store, task.feature_map, task.effort
    rows, weights = task.proposals.as_latest(rng, store)
    read = map_rows(lambda _, x: feature_map(x), (), (data,), rows)
    plan = task.selector.training(feature_map.architecture, effort.network_steps(len(rows)))
    summary, summaries = learn_summary(
        rng,
        feature_map.architecture,
        before,
        task.density,
        (padded(store.u[rows], len(data)), *read),
        Examples(store.held[rows], weights),
        task.training("the summary", plan),
    )
    return summary, Summarised(rows, weights, summaries, read[1])


@quick_jit
def _appended(summaries: jax.Array, more: jax.Array, centre: Array, spread: Array) -> jax.Array:
    return jnp.hstack([summaries, jnp.nan_to_num(bounded((more - centre) / spread))])


@quick_jit
def _compare(
    given: tuple[ConditionalDensity, jax.Array, jax.Array], summaries: jax.Array, u: jax.Array
) -> tuple[jax.Array, jax.Array]:
    density, points, observed = given
    at = jax.vmap(density.log_prob, (0, None))
    own = jax.vmap(lambda u, s: at(jnp.vstack([u, points]), s))(u, summaries)
    return own[:, 1:] - at(points, observed), own[:, 0]


class Nearby(NamedTuple):
    """Two data sets are near if they have nearly the same learned posterior."""

    offsets: np.ndarray  # (rows, draws): a row's log density less the observed's, at draws of that
    own: np.ndarray  # its log density at its own parameters

    @property
    def distances(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.nan_to_num(np.sqrt(np.square(self.offsets).mean(axis=1)), nan=np.inf)


class Learned(NamedTuple):
    """A `Posterior`, with what it was fitted to."""

    posterior: Posterior
    seen: Summarised
    observed: np.ndarray | None = None  # its summary
    features: np.ndarray | None = None  # of the observed data
    nearby: Nearby | None = None

    @staticmethod
    def fit(
        rng: np.random.Generator,
        task: Task,
        summary: LearnedSummary,
        seen: Summarised,
        statistics: Statistics | None = None,
    ) -> "Learned":
        """Train the density on the summaries, to which any `statistics` of the data are added."""
        store = task.store
        observed = features = cast(np.ndarray | None, None)
        if task.observed is not None:
            read = one_row(lambda _, x: task.feature_map(x), (), task.observed)
            observed, features = map(np.asarray, (one_row(summarise, summary, *read), read[1]))
        if statistics and observed is not None and task.observed is not None:
            more = statistics(store.data, seen.rows)
            own = np.asarray(statistics(jax.device_put(task.observed[None]), np.zeros(1, int)))[0]
            scale = robust_scale(np.nan_to_num(sample_of(more, len(seen.rows))))
            seen = seen._replace(summaries=_appended(seen.summaries, more, *scale))
            own = np.nan_to_num(bounded((own - scale[0]) / scale[1]))
            observed = np.concatenate([observed, own], dtype=observed.dtype)
        u = padded(store.u[seen.rows], len(seen.summaries))
        density = ConditionalDensity.fit(
            rng,
            task.density,
            seen.summaries,
            u,
            Examples(store.held[seen.rows], seen.weights),
            task.training("the posterior", task.effort.density(len(seen.rows))),
            task.effort.members,
        )
        learned = Learned(Posterior(task.feature_map, summary, density), seen, observed, features)
        if observed is None:
            return learned
        points = draws(rng, density, observed[None], settings.COMPARED_DRAWS)[0].astype(
            observed.dtype
        )
        found = map_rows(_compare, (density, points, observed), (seen.summaries, u), len(seen.rows))
        return learned._replace(nearby=Nearby(*(np.asarray(x)[: len(seen.rows)] for x in found)))

    def held_out(self, rng: np.random.Generator, task: Task, data: jax.Array) -> HeldOut:
        """The held-out simulations nearest any observed data. `data` stand for the store's."""
        store, seen, (least, most) = task.store, self.seen, task.effort.held_out(data.shape[1])
        held = np.flatnonzero(store.held[seen.rows])
        if self.nearby:
            held = held[closest(self.nearby.distances[held], max(len(held) // 2, least))]
        held = held[-most:]
        rows, summaries = seen.rows[held], fetch(seen.summaries, held, settings.MAX_HELD_OUT)
        points, logs = contrast(rng, self.posterior.density, summaries, store.u[rows])
        logs = np.logaddexp.reduce(logs, axis=2) - np.log(logs.shape[2])
        own = fetch(data, rows, settings.MAX_HELD_OUT)
        return HeldOut(rows, own, seen.weights[held], points, logs)

    def score(self, rng: np.random.Generator, task: Task, held: HeldOut) -> Score:
        shares = np.full(held.logs.shape, 1 / held.logs.shape[1])
        return Score(0, 0, Ranks.of(rng, held.points, held.weights, shares), shares)

    def draw(self, rng: np.random.Generator, task: Task, count: int) -> Draws:
        assert self.observed is not None
        density = self.posterior.density
        u = draws(rng, density, self.observed[None], count)[0]
        weights, missed = task.proposals.to_prior(u, np.ones(count), task.store.u[self.seen.rows])
        turns = np.arange(count) % settings.CONTRASTS % density.num_members
        discord = discord_of(u, weights[:, None] * np.eye(density.num_members)[turns])
        ess = min(effective_size(weights), task.ess)
        source = "a learned posterior, with no further adjustment"
        kept = weights > 0
        return Draws(u[kept], weights[kept], ess, missed, discord, "learned posterior", source)
