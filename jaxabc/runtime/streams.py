"""A stream: simulations that are numbered from zero, and what has been accepted of them."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from jaxabc.engine.accepting import Draws
from jaxabc.engine.proposal import Proposal
from jaxabc.reasons import all_invalid
from jaxabc.storage import schema

ALL_INVALID = 10_000  # if so many simulations all fail, the simulator is taken to be broken


@dataclass(frozen=True)
class Stream:
    parts: tuple[Draws, ...] = ()  # the accepted rows, as the calls returned them
    accepted: int = 0
    simulations: int = 0
    proposals: int = 0  # with those that fell outside the prior's support
    invalid: int = 0
    closest: float = math.inf
    first: tuple[np.ndarray, ...] = ()  # z and summaries of its first simulations, accepted or not
    # The batch size, and the count at which to choose it again. Neither depends on the clock.
    batch_size: int = 0
    until: float = 0
    # These are worked out again after a checkpoint.
    proposal: Proposal | None = None
    log_weights: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of the first rows

    @property
    def draws(self) -> Draws:
        return Draws.join(*self.parts)

    def holding(self, draws: Draws) -> "Stream":
        """The same stream, with these rows in place of those that it accepted."""
        return replace(self, parts=(draws,), accepted=len(draws.z))

    def least_needed(self, wanted: float) -> float:
        """The further simulations that so many acceptances take, at a hopeful guess of the rate."""
        rate = (self.accepted + 3 * math.sqrt(self.accepted) + 9) / max(self.simulations, 1)
        return (wanted - self.accepted) / min(rate, 1)

    def check_valid(self, at_least: int = ALL_INVALID) -> None:
        if self.invalid == self.simulations >= at_least:
            raise all_invalid(f"all {self.invalid:,} simulations")

    def pack(self) -> schema.Stream:
        return schema.fields(
            schema.Stream, self, rows=pack_rows(self.draws) if self.parts else None
        )

    @staticmethod
    def unpack(stored: schema.Stream) -> "Stream":
        stream = schema.instance(Stream, stored, first=tuple(stored["first"]))
        return stream.holding(Draws(**stored["rows"])) if stored["rows"] else stream


def pack_rows(draws: Draws) -> schema.Rows:
    return schema.fields(schema.Rows, draws)
