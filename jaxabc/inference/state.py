"""The state of a run of `infer`, and its form in a checkpoint."""

import dataclasses
from collections.abc import Sequence

from jaxabc.inference.feature_map import FeatureMap
from jaxabc.inference.proposal import TruncatedPrior
from jaxabc.inference.sequential import Verdict
from jaxabc.inference.simulations import Store
from jaxabc.learning.packing import Code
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
    verdict: Verdict = Verdict.MOVING
    entropy: float | None = None  # of the region that the latest round allowed
    result: Result | None = None
    reduction: Sequence[object] | None = None  # as in the schema

    @property
    def generations(self) -> tuple[Generation, ...]:
        return self.result.generations if self.result else ()

    @property
    def sizes(self) -> list[int]:
        return [end - start for start, end in zip((0, *self.ends), self.ends)]

    @property
    def finished(self) -> int:
        """The rounds that have ended, each with the proposal for the next."""
        return len(self.proposals)

    def pack(self, layout: Layout) -> schema.InferRun:
        return schema.fields(
            schema.InferRun,
            self,
            store=self.store.pack(),
            proposals=[
                schema.fields(schema.TruncatedPrior, mixture, log_ceiling=ceiling)
                for mixture, ceiling in self.proposals
            ],
            feature_map=self.feature_map and self.feature_map.pack(),
            verdict=str(self.verdict),
            result=self.result and packing.pack(self.result, layout),
        )

    @staticmethod
    def unpack(stored: schema.InferRun, layout: Layout, code: Code, capacity: int) -> "RoundsState":
        return schema.instance(
            RoundsState,
            stored,
            store=Store.unpack(stored["store"], capacity),
            verdict=Verdict(stored["verdict"]),
            ends=tuple(stored["ends"]),
            tries=tuple(stored["tries"]),
            proposals=tuple(
                TruncatedPrior(Mixture.of(x["shares"], x["means"], x["factors"]), x["log_ceiling"])
                for x in stored["proposals"]
            ),
            feature_map=stored["feature_map"] and FeatureMap.unpack(stored["feature_map"], code),
            result=stored["result"] and loading.unpack(Result, stored["result"], layout),
        )
