"""The prior simulations from which a run takes its first tolerance, and fits its distance."""

import dataclasses

from jaxabc.engine.core import Draws, Stage, Tally
from jaxabc.reasons import all_invalid
from jaxabc.runtime.buffers import tally_of
from jaxabc.runtime.driver import ALL_INVALID, Driver


@dataclasses.dataclass
class Pilot:
    """A pilot under way."""

    parts: list[Draws]
    tally: Tally | None = None


def run_pilot(driver: Driver, stage: Stage, count: int, record: Pilot | None = None) -> Draws:
    """The valid ones among `count` simulations, or among many more if those are too few.

    With a `record`, it goes on from that, and keeps it up to date.
    """
    before, kept = driver.ledger.counts, record or Pilot([])
    try:
        for draws, buffers in driver.stream(lambda: stage, count, "pilot", kept.tally):
            kept.parts, kept.tally = [*kept.parts, draws], tally_of(buffers)
            before = driver.ledger.counts if record else before
        draws = Draws.join(kept.parts)
        if len(draws.z) < min(count / 4, 20) + 1:
            more = driver.stream(lambda: stage, 10 * count + ALL_INVALID, "pilot")
            draws = Draws.join([part for part, _ in more])
        if len(draws.z) < 2:
            raise all_invalid("almost every pilot simulation")
    except BaseException:
        driver.ledger.restore(before)  # a resumed run repeats what is not on record
        raise
    return draws
