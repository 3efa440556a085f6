"""Neural posterior estimation (Papamakarios and Murray 2016), on a learned summary."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.inference import settings
from jaxabc.inference.answers.protocol import Draws, HeldOut, Score, Task
from jaxabc.inference.diagnostics import Ranks, discord_of
from jaxabc.inference.feature_map import FeatureMap
from jaxabc.learning import packing
from jaxabc.learning.conditional import ConditionalDensity
from jaxabc.learning.density import Density, MixtureDensity
from jaxabc.learning.fitting import learn_summary
from jaxabc.learning.summary import LearnedSummary, summarise
from jaxabc.learning.training import Examples
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.keys import random_words
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.rows import fetch, map_rows, one_row, padded
from jaxabc.numerics.weights import effective_size

BLOCK = 32  # summaries at a time
MIN_HELD_OUT = 40  # the farther half of the held-out simulations is used only to reach so many
LONG = 128  # numbers; longer data sets cost more to judge, so down to half as many are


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


def _family(task: Task) -> Density:
    """Near one data set, a larger network overfits a learned summary.

    There the correlations hardly change with the data, and the density's regression has them.
    """
    selector, is_local = task.selector, task.observed is not None
    small = selector.is_small or (selector.learns_summary and is_local)
    mixture = MixtureDensity(8, depth=2) if small else MixtureDensity(16, depth=3)
    size = task.store.u.shape[1]
    return selector.density or (mixture.diagonal_if_large(size) if is_local else mixture)


def summarised(
    rng: np.random.Generator, task: Task, data: jax.Array, before: LearnedSummary | None = None
) -> tuple[LearnedSummary, Summarised]:
    """A summary of `data`, which are the store's. Its networks go on from any `before`."""
    store, feature_map = task.store, task.feature_map
    rows, weights = task.proposals.as_latest(rng, store)
    read = map_rows(lambda _, x: feature_map(x), (), (data,), rows)
    plan = task.selector.training(feature_map.architecture, task.effort, len(rows))
    summary, summaries = learn_summary(
        rng,
        feature_map.architecture,
        before,
        _family(task),
        (padded(store.u[rows], len(data)), *read),
        Examples(store.held[rows], weights),
        task.training("the summary", plan),
    )
    return summary, Summarised(rows, weights, summaries)


class Learned(NamedTuple):
    """A `Posterior`, with what it was fitted to."""

    posterior: Posterior
    seen: Summarised
    observed: np.ndarray | None = None  # its summary
    features: np.ndarray | None = None  # of the observed data

    @staticmethod
    def fit(
        rng: np.random.Generator, task: Task, summary: LearnedSummary, seen: Summarised
    ) -> "Learned":
        store = task.store
        observed = features = cast(np.ndarray | None, None)
        if task.observed is not None:
            read = one_row(lambda _, x: task.feature_map(x), (), task.observed)
            observed, features = map(np.asarray, (one_row(summarise, summary, *read), read[1]))
        u = padded(store.u[seen.rows], len(seen.summaries))
        plan = task.selector.vector_training(task.effort, len(seen.rows))
        density = ConditionalDensity.fit(
            rng,
            _family(task),
            seen.summaries,
            u,
            Examples(store.held[seen.rows], seen.weights),
            task.training("the posterior", plan),
            task.selector.members(task.effort),
        )
        return Learned(Posterior(task.feature_map, summary, density), seen, observed, features)

    def held_out(self, rng: np.random.Generator, task: Task, data: jax.Array) -> HeldOut:
        """The held-out simulations nearest any observed data. `data` stand for the store's."""
        store, seen, most = task.store, self.seen, task.effort.held_out
        held = np.flatnonzero(store.held[seen.rows])
        if self.observed is not None:
            # They are chosen by their data alone, which leaves their posteriors as they are.
            offsets = np.asarray(seen.summaries)[held] - self.observed
            order = np.argsort(np.linalg.norm(offsets @ self.posterior.density.slopes, axis=1))
            held = np.sort(held[order[: max(len(held) // 2, MIN_HELD_OUT)]])
        held = held[-max(min(most, most * LONG // data.shape[1]), most // 2) :]
        rows, summaries = seen.rows[held], fetch(seen.summaries, held, settings.MAX_HELD_OUT)
        points, logs = contrast(rng, self.posterior.density, summaries, store.u[rows])
        logs = np.logaddexp.reduce(logs, axis=2) - np.log(logs.shape[2])
        own = fetch(data, rows, settings.MAX_HELD_OUT)
        return HeldOut(rows, own, seen.weights[held], points, logs)

    def score(self, rng: np.random.Generator, held: HeldOut) -> Score:
        shares = np.full(held.logs.shape, 1 / held.logs.shape[1])
        return Score(0, 0, Ranks.of(rng, held.points, held.weights, shares), shares)

    def draw(self, rng: np.random.Generator, task: Task) -> Draws:
        assert self.observed is not None
        density, count = self.posterior.density, task.effort.draws
        u = draws(rng, density, self.observed[None], count)[0]
        weights, missed = task.proposals.to_prior(u, np.ones(count), task.store.u[self.seen.rows])
        turns = np.arange(count) % settings.CONTRASTS % density.num_members
        discord = discord_of(u, weights[:, None] * np.eye(density.num_members)[turns])
        ess = min(effective_size(weights), task.ess)
        source = "a learned posterior, with no further adjustment"
        kept = weights > 0
        return Draws(u[kept], weights[kept], ess, missed, discord, "learned posterior", source)
