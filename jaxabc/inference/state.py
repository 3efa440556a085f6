"""All that a checkpoint of `infer` holds."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxabc.inference.feature_map import FeatureMap
from jaxabc.inference.proposal import TruncatedPrior
from jaxabc.inference.settings import Course
from jaxabc.inference.simulations import Store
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
    store: Store
    ends: tuple[int, ...] = ()  # the number of simulations after each round that has begun
    done: int = 0
    tries: tuple[float, ...] = (0,)  # by round: its proposal's normalising constant
    proposals: tuple[TruncatedPrior, ...] = ()  # by round, after the first
    feature_map: FeatureMap | None = None  # None until the first round has chosen it
    summary: LearnedSummary | None = None
    course: Course = Course()
    result: Result | None = None
    inherited: list[Any] | None = None  # only from an older file: see `legacy.reader`

    def pack(self, layout: Layout) -> Mapping[str, object]:
        summary = self.summary
        return {
            **vars(self),
            "store": self.store.pack(),
            "proposals": [(mixture[:3], ceiling) for mixture, ceiling in self.proposals],
            "feature_map": self.feature_map and self.feature_map.pack(),
            "summary": summary
            and [learned.pack_summary(summary), learned.pack_architecture(summary.architecture)],
            "result": self.result and packing.pack(self.result, layout),
        }

    @staticmethod
    def unpack(packed: dict[str, Any], layout: Layout, code: Code, capacity: int) -> "RoundsState":
        summary = packed["summary"]
        fields = {
            **packed,
            "store": Store.unpack(packed["store"], capacity),
            "course": Course(*packed["course"]),
            "ends": tuple(packed["ends"]),
            "tries": tuple(packed["tries"]),
            "proposals": tuple(
                TruncatedPrior(Mixture.of(*parts), c) for parts, c in packed["proposals"]
            ),
            "feature_map": packed["feature_map"] and FeatureMap.unpack(packed["feature_map"], code),
            "summary": summary
            and learned.unpack_summary(summary[0], learned.unpack_architecture(summary[1], code)),
            "result": packed["result"] and storage.unpack(Result, packed["result"], layout),
        }
        return RoundsState(**fields)
