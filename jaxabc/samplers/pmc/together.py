"""Many runs of PMC at once, so that each call of the device serves several of them.

A run gets the same simulations as it would alone, whichever others are beside it.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence

import jax
import numpy as np

from jaxabc.compiling.programs import signature
from jaxabc.engine.orders import Order
from jaxabc.engine.slots import Stepper, common_to
from jaxabc.errors import collected_warnings
from jaxabc.numerics.blocks import polling
from jaxabc.reasons import Halt, Reason
from jaxabc.result import Result
from jaxabc.runtime.sizing import engine_for_many
from jaxabc.samplers.pmc.population import PopulationRun
from jaxabc.samplers.pmc.requests import Fit, Request, Steps, Weigh

CALLS_A_ROUND = 8  # of simulations, before the runs that have theirs go on


class Member:
    """One data set's run. It waits for the answer to its `request`, until it has an `outcome`."""

    def __init__(self, run: PopulationRun, warnings: list[str]) -> None:
        self.run, self.warnings = run, warnings
        self.request: Request | None = None
        self.outcome: Result | Exception | None = None
        self._steps: Steps[Reason] = run.steps()

    @property
    def kind(self) -> Hashable:
        """Runs of one kind differ only in the arguments of their programs."""
        run, problem = self.run, self.run.problem
        parts = problem.staged_prior, problem.simulation, problem.neutral, run.importance.from_prior
        return signature(parts), run.driver.engine

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """Whatever ends this run leaves the others going."""
        with collected_warnings(self.warnings), polling(self.run.driver.clock.poll):
            try:
                yield
            except StopIteration as end:
                self.run.early = self.run.fell_short(end.value)
                self.end(end.value)
            except Halt as halt:
                self.end(self.run.halted(halt))
            except Exception as error:
                self.request, self.outcome = None, error

    def end(self, reason: Reason) -> None:
        self.request = None
        with collected_warnings(self.warnings), polling(None):
            self.run.save(reason)
            try:
                self.outcome = self.run.outcome(reason)
            except Exception as error:
                self.outcome = error

    def begin(self, stepper: Stepper | None) -> None:
        """Its pilot runs alone, and so does a generation from a start, whose walk is its own."""
        run = self.run
        with self.guarded():
            run.restore()
            run.choose_tolerance()
            if run.has_start and not run.state.generations:
                self.request = next(self._steps)
                while not run.state.generations:  # the run's own stops bound this
                    self.request = self._steps.send(run.serve(self.request))
            if stepper:
                run.driver.engine = stepper.engine
            self.request = self.request or next(self._steps)

    def answer(self, value: object) -> None:
        with self.guarded():
            self.request = self._steps.send(value)

    def serve_alone(self) -> None:
        with self.guarded():
            assert self.request is not None
            self.request = self._steps.send(self.run.serve(self.request))


def run_together(members: Sequence[Member], after_round: Callable[[], None]) -> None:
    """Runs of one kind. Each that ends gives its place to one that has not begun."""
    first, waiting, active = members[0].run, list(reversed(members)), list[Member]()
    if first.problem.cost.has_callback:  # the host's calls gain nothing from company
        for member in members:
            with member.run.driver.session():
                member.begin(None)
                while member.request:  # a run's own stops bound this
                    member.serve_alone()
                    after_round()
        return
    alone = first.problem, first.driver.engine, first.driver.smallest_batch
    engine, room = engine_for_many(*alone, first.plan.size, len(members))
    common = common_to([(m.run.problem.staged_prior, m.run.problem.simulation) for m in members])
    stepper = Stepper(engine, room, common)
    while active or waiting:  # every round advances every run, and their stops are bounded
        while waiting and len(active) < room:
            active.append(waiting.pop())
            active[-1].begin(stepper)
        for kind in (Weigh, Fit):
            _between_generations([m for m in active if isinstance(m.request, kind)], room)
        if ordering := [m for m in active if isinstance(m.request, Order)]:
            try:
                _simulate(stepper, ordering)
            except jax.errors.JaxRuntimeError as error:
                count = len(engine.devices)
                fewer = stepper.engine.slots // (2 * count) * count
                if not fewer or not first.driver.survives(error, "half as many lanes"):
                    raise
                stepper = Stepper(dataclasses.replace(engine, slots=fewer), room, common)
        active = [m for m in active if m.request]
        after_round()


def _between_generations(members: Sequence[Member], room: int) -> None:
    """Serve runs that all ask for a proposal, or all for their weights."""
    if not members:
        return
    importance = members[0].run.importance
    usual = [m for m in members if importance.can_share(m.request)]
    for member in (m for m in members if m not in usual):
        member.serve_alone()
    size = importance.company(room)
    for start in range(0, len(usual), size):
        part = usual[start : start + size]
        answers = importance.serve_together([(m.run.importance, m.request) for m in part], size)
        for member, answer in zip(part, answers):
            member.answer(answer)


def _simulate(stepper: Stepper, members: Sequence[Member]) -> None:
    size, slots = stepper.engine.batch_size, stepper.engine.slots
    orders = {i: m.request for i, m in enumerate(members) if isinstance(m.request, Order)}
    stepper.use([order.stage for order in orders.values()])
    served = {}
    for _ in range(CALLS_A_ROUND):
        counts = {}
        for index, order in orders.items():
            with members[index].guarded():
                driver = members[index].run.driver
                driver.clock.poll()
                limit = driver.allowance(order.buffers.tally, size, order.limit)
                orders[index] = order._replace(limit=min(limit, driver.ledger.left))
                counts[index] = min(orders[index].batches(size), slots)
        going = {}
        for call in _calls(counts, slots):
            found = stepper.serve({i: orders[i] for i in call}, [counts[i] for i in call])
            for index, buffers in zip(call, found):
                order, tally = orders[index], buffers.tally
                with members[index].guarded():
                    members[index].run.driver.book(order.stage, order.buffers.tally, buffers)
                    members[index].run.hold(buffers)
                    served[index] = buffers
                    limit = order.limit - (tally.simulations - order.buffers.tally.simulations)
                    order = members[index].request = order._replace(buffers=buffers, limit=limit)
                    if tally.accepted < order.target and limit >= size:
                        going[index] = order
        # A call that is mostly empty is better left until more runs have work for it.
        orders = dict(sorted(going.items()))
        if 2 * len(orders) < len(members):
            break
    for index, buffers in served.items():
        if members[index].request:
            members[index].answer(buffers)


def _calls(counts: dict[int, int], slots: int) -> list[list[int]]:
    """The runs of each call. Each goes into the first call that has room for all its batches."""
    calls, free = list[list[int]](), np.zeros(0, int)
    for index, count in counts.items():
        if not (free >= count).any():
            calls, free = [*calls, []], np.append(free, slots)
        place = int(np.argmax(free >= count))
        calls[place].append(index)
        free[place] -= count
    return calls
