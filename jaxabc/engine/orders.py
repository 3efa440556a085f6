"""A stream's request for simulations, and packing what it accepts into its buffers on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxabc.engine.batches import least_needed
from jaxabc.engine.core import Buffers, Stage, Tally
from jaxabc.numerics.rows import fetch, power_of_two
from jaxabc.types import Array

FIRST_RATE = 0.2  # a guess at the acceptance rate, before there is any simulation to tell it


class Order(NamedTuple):
    """A request for simulations, until `target` are accepted or `limit` more have been run."""

    stage: Stage
    buffers: Buffers  # on the host
    target: int
    limit: float
    exact: bool = False  # a batch that passes the limit is cut short there

    def batches(self, size: int) -> int:
        """The number of whole batches that this order can expect to need."""
        need = least_needed(self.buffers.tally, self.target)
        return max(int(min(need, self.limit + (size - 1) * self.exact) // size), 1)

    def ample(self, size: int) -> int:
        """More than it is likely to need, since proposals cost less than a further call."""
        tally = self.buffers.tally
        rate = (int(tally.accepted) + FIRST_RATE) / (tally.simulations + 1)
        need = (self.target - int(tally.accepted)) / rate * 1.1 + 2 * size
        return max(int(min(need, self.limit + (size - 1) * self.exact) // size), 1)


def pack(
    orders: Sequence[Order],
    spans: Sequence[slice],
    columns: Sequence[Array],
    attempts: np.ndarray,
    *,
    whole: bool,
) -> list[Buffers]:
    """Each order's buffers, with the accepted rows of its span. Unless `whole`, only they move.

    The columns are z and the summaries by slot, and then distances, log priors and parents by lane.
    """
    distances, picks = np.asarray(columns[2]), []
    for (stage, buffers, *_), span in zip(orders, spans):
        limit = min(float(stage.limit), float(np.finfo(distances.dtype).max))
        near = np.flatnonzero(distances[span] <= limit) + span.start
        unseen = max(len(buffers.seen[0]) - buffers.tally.simulations, 0)
        room = len(buffers.accepted.z) - buffers.tally.accepted  # only a sweep can pass it
        first = np.arange(span.start, min(span.stop, span.start + unseen))
        picks += [near[distances[near] > -np.inf][:room], first]
    index, wide = np.concatenate(picks), []
    for x in columns[:2]:
        flat = (np.asarray(x) if whole else x).reshape(-1, x.shape[2])
        most = max(power_of_two(len(index)), len(flat) // 64)
        wide.append(flat[index] if whole else fetch(flat, index, most))  # type: ignore[arg-type]

    packed, place = [], 0
    for (stage, buffers, *_), span, rows, first in zip(orders, spans, picks[::2], picks[1::2]):
        (tally, accepted, seen), own, count = buffers, distances[span], span.stop - span.start
        held, simulations, proposals = int(tally.accepted), tally.simulations, tally.proposals
        tried = rows - span.start + 1
        new = [x[place : place + len(rows)] for x in wide]
        new += [
            np.minimum(distances[rows], np.asarray(stage.epsilon)),
            columns[3][rows],
            columns[4][rows],
        ]
        # The attempts up to each accepted row, and then to the end.
        padded = np.append(attempts[span], np.uint32(0))
        sums = proposals + np.add.reduceat(padded, np.append(0, tried), dtype=np.int64).cumsum()
        new += [simulations + tried, sums[:-1]]
        for target, source in zip(accepted, new):
            target[held : held + len(rows)] = source
        tickets, numbers = accepted.tickets[held : held + len(rows)], simulations + tried - 1
        tickets[:, :2], tickets[:, 2], tickets[:, 3] = stage.stream[1], numbers >> 32, numbers
        place += len(rows)
        for target, source in zip(seen, wide):
            target[simulations : simulations + len(first)] = source[place : place + len(first)]
        place += len(first)
        closest, failed = own.min(), 0
        if not closest > -np.inf:
            closest, failed = own[own > -np.inf].min(initial=np.inf), count - (own > -np.inf).sum()
        totals = simulations + count, sums[-1], tally.invalid + failed
        counters = np.array([divmod(int(total), 2**32) for total in totals], np.uint32)
        after = (
            np.asarray(held + len(rows), np.int32),
            counters,
            np.asarray(min(tally.closest, closest)),
        )
        packed.append(Buffers(Tally(*after, tally.starved), accepted, seen))
    return packed
