"""What passes between the host loop and a sampler at each step."""

import math
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

from jaxabc.engine.accepting import Engine
from jaxabc.reasons import Reason
from jaxabc.runtime.progress import Show, silent

S = TypeVar("S")


class Spent(NamedTuple):
    simulations: int = 0
    invalid: int = 0  # those of them that gave NaN or infinity


class Host(NamedTuple):
    """What the loop tells a step."""

    spent: Spent = Spent()
    left: float = math.inf  # of the budget
    chunk: Callable[[Hashable], int] = lambda kind: 1  # the simulations that take about 0.2 s
    halvings: int = 0  # how often the device has run out of memory
    show: Show = silent

    def reduced(self, size: int, multiple: int = 1) -> int:
        """A size that suits the device's memory, as far as that is known."""
        return max((size >> self.halvings) // multiple, 1) * multiple


class Step(NamedTuple, Generic[S]):
    """What a step gives back: the next state, and what that cost."""

    state: S
    simulations: int = 0
    invalid: int = 0
    end: Reason | None = None


class Call(NamedTuple, Generic[S]):
    """A step that waits for the device. The loop runs `function(engine, *arguments)` there."""

    function: Callable[..., object]
    engine: Engine
    arguments: tuple[object, ...]
    then: Callable[..., Step[S]]  # is given the function's result
    kind: Hashable  # calls of one kind take about the same time for each simulation
    static: tuple[Hashable, ...] = ()  # further first arguments, which are compiled in


class OutOfMemory(Exception):
    """The device had no room for a batch. The loop repeats the step with half as much."""
