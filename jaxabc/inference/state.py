"""All that a checkpoint of `infer` holds."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxabc.inference.architecture import FeatureMap
from jaxabc.inference.pool import Pool
from jaxabc.inference.posteriors.abc import PosteriorDistance
from jaxabc.inference.posteriors.choice import LikelihoodGain
from jaxabc.inference.proposal import TruncatedPrior
from jaxabc.learning import packing as learned
from jaxabc.learning.packing import Code
from jaxabc.learning.summary import LearnedSummary
from jaxabc.model.layout import Layout
from jaxabc.numerics.gaussians import Mixture
from jaxabc.result import Result, packing, storage


@dataclasses.dataclass(frozen=True)
class RoundsState:
    """Replaced whole at each step, so that an interrupt finds it consistent."""

    piece: int  # simulations between two chances to save
    pool: Pool  # its rows are dropped by their data alone, which keeps the posterior as it is
    ends: tuple[int, ...] = ()  # the number of simulations after each round
    done: int = 0
    tries: tuple[float, ...] = (0,)  # by round: its proposal's normalising constant
    proposals: tuple[TruncatedPrior, ...] = ()  # by round, after the first
    feature_map: FeatureMap | None = None  # None until the first round has chosen it
    summary: LearnedSummary | None = None
    metric: PosteriorDistance | None = None
    reach: float = math.inf  # this round's limit on the distance of a row in the pool
    recent: Pool | None = None  # for a likelihood; None once it is out of the running
    score: LikelihoodGain = LikelihoodGain()
    result: Result | None = None
    encoder: list[np.ndarray] | None = None  # only from an old file: see `legacy.encoder`

    def pack(self, layout: Layout) -> Mapping[str, object]:
        return {
            **vars(self),
            "pool": self.pool.pack(),
            "proposals": [(mixture[:3], ceiling) for mixture, ceiling in self.proposals],
            "recent": self.recent and self.recent.pack(),
            "feature_map": self.feature_map and pack_feature_map(self.feature_map),
            "summary": self.summary and learned.pack_summary(self.summary),
            "metric": self.metric and [learned.pack_density(self.metric[0]), *self.metric[1:]],
            "result": self.result and packing.pack(self.result, layout),
        }

    @staticmethod
    def unpack(packed: dict[str, Any], layout: Layout, code: Code, capacity: int) -> "RoundsState":
        feature_map = packed["feature_map"] and unpack_feature_map(packed["feature_map"], code)
        summary, metric = packed["summary"], packed["metric"]
        fields = {
            **packed,
            "pool": Pool.unpack(packed["pool"], capacity),
            "ends": tuple(packed["ends"]),
            "tries": tuple(packed["tries"]),
            "proposals": tuple(
                TruncatedPrior(Mixture.of(*parts), c) for parts, c in packed["proposals"]
            ),
            "feature_map": feature_map,
            "summary": summary and learned.unpack_summary(summary, feature_map.architecture),
            "metric": metric
            and PosteriorDistance(learned.unpack_density(metric[0], code), *metric[1:]),
            "recent": packed["recent"] and Pool.unpack(packed["recent"], capacity),
            "score": LikelihoodGain(*packed["score"]),
            "result": packed["result"] and storage.unpack(Result, packed["result"], layout),
        }
        return RoundsState(**fields)


def pack_feature_map(feature_map: FeatureMap) -> list[object]:
    return [learned.pack_architecture(feature_map.architecture), *feature_map[1:]]


def unpack_feature_map(packed: list[Any], code: Code) -> FeatureMap:
    return FeatureMap(learned.unpack_architecture(packed[0], code), *packed[1:])
