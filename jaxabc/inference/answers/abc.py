"""Approximate Bayesian computation: the simulations nearest the data are the sample.

Two data sets are near if they have nearly the same learned posterior q. A simulation (θ, x) is
adjusted by the weight q(θ | observed) / q(θ | x). That is exact if q is right, and also if x is
the observed data, so the errors of the network and of the tolerance enter only as their product.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial.distance import cdist

from jaxabc.inference import settings
from jaxabc.inference.answers.posterior import Learned
from jaxabc.inference.answers.protocol import Draws, HeldOut, Score, Task
from jaxabc.inference.diagnostics import Ranks
from jaxabc.learning.conditional import ConditionalDensity
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.rounding import rounding_of
from jaxabc.numerics.rows import fetch, map_rows
from jaxabc.numerics.weights import effective_size

MAX_DISTANCE = 0.7  # beyond it the weights of a nearby simulation vary too much
MAX_LOG_RATIO = 3  # the bound on such a weight; a normal one passes it once in 50,000
# Effective simulations that make a sample by themselves: as many as stand behind a learned
# posterior's draws, within these bounds. Unlike those draws, they put no mass between modes.
ENOUGH = (1000, 2000)
BLOCK = 1024
CHECKED = 128  # held-out simulations that get an answer of this kind, from a block of neighbours


@quick_jit
def _equal(observed: jax.Array, rows: jax.Array) -> jax.Array:
    return (abs(rows - observed) <= rounding_of(observed, summed=True)).all(axis=1)


@quick_jit
def _log_density(density: ConditionalDensity, summary: jax.Array, u: jax.Array) -> jax.Array:
    return jax.vmap(density.log_prob, (0, None))(u, summary)


class Accepted(NamedTuple):
    learned: Learned
    accepted: np.ndarray  # of the rows that `learned` has seen
    exact: bool  # their data equal the observed

    @staticmethod
    def fit(task: Task, learned: Learned) -> "Accepted | None":
        """Accept the simulations near the data. Returns None if there are too few."""
        assert learned.nearby is not None
        rows, near = learned.seen.rows, settings.accepted(len(task.store.u))
        same = np.asarray(map_rows(_equal, task.observed, (task.store.data,), rows))[: len(rows)]
        # Exact matches are draws from the posterior itself, so a few are worth many others.
        if 4 * same.sum() >= max(near, 8):
            return Accepted(learned, np.flatnonzero(same), True)
        index = np.flatnonzero(learned.nearby.distances <= MAX_DISTANCE)
        return Accepted(learned, index, False) if len(index) >= np.clip(near, *ENOUGH) else None

    def _weights(self, task: Task, summary: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Weights that make those rows draws from the posterior for data with that summary."""
        learned, seen = self.learned, self.learned.seen
        assert learned.nearby is not None
        if self.exact:
            return seen.weights[index]
        density, u = learned.posterior.density, task.store.u[seen.rows[index]].astype(summary.dtype)
        logs = in_blocks(lambda u: _log_density(density, summary, u), BLOCK, u)
        logs = np.nan_to_num(logs - learned.nearby.own[index], nan=-np.inf)
        return seen.weights[index] * np.exp(logs.clip(-MAX_LOG_RATIO, MAX_LOG_RATIO))

    def score(self, rng: np.random.Generator, task: Task, held: HeldOut) -> Score:
        """Each of the nearest held-out simulations is ranked among its own accepted neighbours.

        A sample has no density to score. It corrects the learned posterior's network, so on plain
        numbers it counts as a little better. But it cannot restore what a learned summary has lost,
        so there it counts as equal.
        """
        seen, nearby = self.learned.seen, self.learned.nearby
        assert nearby is not None
        tested = rng.permutation(self.accepted[task.store.held[seen.rows[self.accepted]]])[:CHECKED]
        others = (
            self.accepted if self.exact else np.flatnonzero(nearby.distances <= 2 * MAX_DISTANCE)
        )
        others = others[~task.store.held[seen.rows[others]]]
        apart = cdist(nearby.offsets[tested], nearby.offsets[others]) / settings.COMPARED_DRAWS**0.5
        u, ranks = task.store.u[seen.rows], np.zeros((len(tested), task.store.u.shape[1]))
        for i, summary in enumerate(fetch(seen.summaries, tested, settings.MAX_HELD_OUT)):
            index = others[apart[i] <= max(MAX_DISTANCE, apart[i].min())][-BLOCK:]
            weights = self._weights(task, summary, index)
            ranks[i] = weights @ (u[index] < u[tested[i]]) / weights.sum()
        gain = np.inf if self.exact else settings.MARGIN * task.effort.plain
        return Score(gain, 0, Ranks(ranks, seen.weights[tested]))

    def draw(self, rng: np.random.Generator, task: Task, count: int) -> Draws | None:
        learned, store = self.learned, task.store
        assert learned.observed is not None and learned.nearby is not None
        weights, seen = self._weights(task, learned.observed, self.accepted), learned.seen
        u = store.u[seen.rows[self.accepted]]
        weights, missed = task.proposals.to_prior(u, weights, u)
        ess, index = effective_size(weights), self.accepted[weights > 0]
        if not self.exact and ess < np.clip(settings.accepted(len(store.u)), *ENOUGH):
            return None
        adjustment = "none" if self.exact else "by the learned posterior's ratio"
        return Draws(
            u[weights > 0],
            weights[weights > 0],
            ess,
            missed,
            0.0,
            adjustment,
            f"the {len(index):,} closest simulations; adjustment: {adjustment}",
            np.array(fetch(seen.features, index, len(seen.features))),
            learned.nearby.distances[index].astype(float) * (not self.exact),
        )
