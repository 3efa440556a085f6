"""The state of a run of `infer`, and its form in a checkpoint."""

import dataclasses
from collections.abc import Sequence

from jaxabc.inference.feature_map import FeatureMap
from jaxabc.inference.proposal import TruncatedPrior
from jaxabc.inference.settings import Course
from jaxabc.inference.simulations import Store
from jaxabc.learning import packing as learned
from jaxabc.learning.packing import Code
from jaxabc.learning.summary import LearnedSummary
from jaxabc.model.layout import Layout
from jaxabc.numerics.gaussians import Mixture
from jaxabc.result import Generation, Result, loading, packing
from jaxabc.storage import schema


@dataclasses.dataclass(frozen=True)
class RoundsState:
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
    reduction: Sequence[object] | None = None  # as in the schema

    @property
    def generations(self) -> tuple[Generation, ...]:
        return self.result.generations if self.result else ()

    @property
    def finished(self) -> int:
        """The rounds that have ended, each with the proposal for the next."""
        return len(self.proposals)

    def pack(self, layout: Layout) -> schema.InferRun:
        summary = self.summary
        return schema.fields(
            schema.InferRun,
            self,
            store=self.store.pack(),
            proposals=[
                schema.fields(schema.TruncatedPrior, mixture, log_ceiling=ceiling)
                for mixture, ceiling in self.proposals
            ],
            feature_map=self.feature_map and self.feature_map.pack(),
            summary=summary
            and [learned.pack_summary(summary), learned.pack_architecture(summary.architecture)],
            course=schema.fields(schema.Course, self.course),
            result=self.result and packing.pack(self.result, layout),
        )

    @staticmethod
    def unpack(stored: schema.InferRun, layout: Layout, code: Code, capacity: int) -> "RoundsState":
        summary = stored["summary"]
        return schema.instance(
            RoundsState,
            stored,
            store=Store.unpack(stored["store"], capacity),
            course=Course(**stored["course"]),
            ends=tuple(stored["ends"]),
            tries=tuple(stored["tries"]),
            proposals=tuple(
                TruncatedPrior(Mixture.of(x["shares"], x["means"], x["factors"]), x["log_ceiling"])
                for x in stored["proposals"]
            ),
            feature_map=stored["feature_map"] and FeatureMap.unpack(stored["feature_map"], code),
            summary=summary
            and learned.unpack_summary(summary[0], learned.unpack_architecture(summary[1], code)),
            result=stored["result"] and loading.unpack(Result, stored["result"], layout),
        )
