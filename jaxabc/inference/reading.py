"""How `infer` and `train` read a data set: as it is, by its structure, or through a network."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import numpy as np

from jaxabc.distances import Simulations, Unbound
from jaxabc.engine.problem import Problem
from jaxabc.errors import as_choice
from jaxabc.inference.likelihood import MAX_WIDTH
from jaxabc.inference.pool import Pool
from jaxabc.learning.conditional import Conditional, Effort, Examples, gain_of
from jaxabc.learning.embedding import Embedding
from jaxabc.learning.structure import KINDS, MAX_FLAT, View, read_in_blocks, stated_view, views_of
from jaxabc.types import Array, Summaries, Tree

MAX_TRIALS = 12
MAX_ROWS = 12_000
TRAINING_NOISE = 0.04  # nats: how far the scores of two networks on the same information may differ
# A kind of `KINDS`, one for each array of the data in their own structure, or a network.
Structure: TypeAlias = str | Mapping[str, "Structure"] | Sequence["Structure"] | Unbound | None


class Reading(NamedTuple):
    views: tuple[View, ...]
    why: str = ""
    network: Tree | None = None  # the parameters of the user's network, which then reads alone

    @staticmethod
    def unpack(packed: Sequence[Any]) -> "Reading":
        views = tuple(View(kind, tuple(shape), tuple(axes)) for kind, shape, axes in packed[0])
        return Reading(views, *packed[1:])

    def __str__(self) -> str:
        shown = [*map(str, self.views[:6]), *["more"] * (len(self.views) > 6)]
        how = "by the given network" if self.network is not None else f"as {', '.join(shown)}"
        return f"the data read {how}" + (f" ({self.why})" if self.why else "")


class Reader:
    def __init__(self, problem: Problem, structure: Structure) -> None:
        like = problem.data_shape if problem.is_raw else problem.summary_shape
        shapes = [leaf.shape for leaf in jax.tree.leaves(like)]
        self._problem, self.flat = problem, Reading(tuple(View("flat", shape) for shape in shapes))
        self._embedding: Embedding | None = None
        self._options = [views_of(shape) for shape in shapes]
        if isinstance(structure, Unbound):
            self._embedding = cast(Embedding, structure.bind(problem.restore))
            self._start = problem.on_host(
                self._embedding.init(problem.num_summaries, problem.layout.width)
            )
        elif structure is not None:
            try:
                kinds = jax.tree.leaves(jax.tree.broadcast(structure, like))
            except ValueError:
                raise ValueError(
                    f"structure must be one of {KINDS}, or give one for each array of "
                    f"{jax.tree.structure(like)}; got {structure!r}"
                ) from None
            self._options = [
                [stated_view(as_choice("structure", kind, *KINDS) if shape else "flat", shape)]
                for kind, shape in zip(kinds, shapes)
            ]

    def read(self, reading: Reading, rows: Summaries) -> Summaries:
        """Data of few numbers keep those as their last features, for a likelihood to read."""
        features = self._features(reading, rows)
        return (
            features
            if features is rows or rows.shape[1] > MAX_WIDTH
            else np.hstack([features, rows])
        )

    @property
    def has_choice(self) -> bool:
        return self._embedding is not None or any(len(views) > 1 for views in self._options)

    def _viewed(self, views: Sequence[View], rows: Summaries) -> Summaries:
        flat = all(view.kind == "flat" for view in views)
        return rows if flat else read_in_blocks(views, self._problem.filled(rows))

    def _features(self, reading: Reading, rows: Summaries) -> Summaries:
        if self._embedding is None or reading.network is None:
            return self._viewed(reading.views, rows)
        params = jax.tree.unflatten(
            jax.tree.structure(self._start), cast(list[Array], reading.network)
        )
        return self._embedding.outputs(params, rows)

    def choose(
        self, rng: np.random.Generator, pool: Pool, show: Callable[[float], None]
    ) -> Reading:
        """From prior simulations. Arrays of one shape are read alike."""
        if self._embedding is not None:
            sample = Simulations(pool.u, pool.summaries, pool.summaries[0], None, rng)
            fitted = self._problem.on_host(self._embedding.fit(self._start, sample))
            return self.flat._replace(network=jax.tree.leaves(fitted))
        options = [
            [v for v in views if v.kind != "flat" or math.prod(v.shape) <= MAX_FLAT] or views
            for views in self._options
        ]
        best = tuple(views[-1] for views in options)
        if all(len(views) == 1 for views in options):
            return Reading(best)
        pool = pool.take(np.arange(min(len(pool.u), MAX_ROWS)))
        room = self._viewed(best, pool.summaries[:1]).shape[1]
        scores: dict[tuple[View, ...], np.ndarray] = {}

        def score(views: tuple[View, ...]) -> np.ndarray:
            if views not in scores:
                show(len(scores) / (1 + sum(len(o) - 1 for o in set(map(tuple, options)))))
                scores[views] = _score(rng, pool, self._viewed(views, pool.summaries), room)
            return scores[views]

        for group in sorted(set(map(tuple, options)), key=lambda o: (-math.prod(o[0].shape), o)):
            if len(group) > 1 and len(scores) + len(group) <= MAX_TRIALS:
                trials = [
                    tuple(view if tuple(own) == group else old for own, old in zip(options, best))
                    for view in group
                ]
                top = max(map(score, trials), key=np.mean)
                best = next(t for t in trials if not _clearly_better(top, score(t)))  # the simplest
        gain = score(best).mean() - max(s.mean() for views, s in scores.items() if views != best)
        return Reading(
            best, f"held-out gain {gain:.2f} nats" if gain > 0 else "no other did clearly better"
        )


def _clearly_better(scores: np.ndarray, others: np.ndarray) -> bool:
    gain, error = gain_of(scores, others, np.ones(len(scores)))
    return gain > TRAINING_NOISE + error


def _score(rng: np.random.Generator, pool: Pool, x: np.ndarray, room: int) -> np.ndarray:
    """Held-out log densities of a briefly trained posterior. Padded trials share a program."""
    x = np.pad(x, ((0, 0), (0, max(room - x.shape[1], 0))))
    examples = Examples(x, pool.u, np.arange(len(x)) % 4 == 0, np.ones(len(x)))
    effort = Effort(steps=600, depth=1, batch=128, components=2)
    return Conditional.fit(rng, examples, effort).scores(examples)
