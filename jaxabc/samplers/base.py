"""What the samplers of a posterior share: a pilot from the prior, and the checks of a result."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxabc.algorithm import Moves, Stage
from jaxabc.engine import hardware
from jaxabc.engine.accepting import Draws
from jaxabc.engine.problem import Problem
from jaxabc.errors import X64_HINT, warn
from jaxabc.numerics.keys import Seed
from jaxabc.reasons import all_invalid
from jaxabc.result import Result
from jaxabc.result.blur import record_blur
from jaxabc.runtime.driver import Driver
from jaxabc.runtime.loop import Sampler
from jaxabc.runtime.steps import Call, Host
from jaxabc.runtime.streams import ALL_INVALID, Stream
from jaxabc.samplers.misfit import warn_of_misfit
from jaxabc.types import Observed

S = TypeVar("S")
MIN_CHAIN_ESS = 60  # for a check of misfit
MIN_PILOT = 20  # valid simulations, with fewer of which a pilot goes on


class PosteriorSampler(Sampler[S, Result]):
    """A sampler for some observed data."""

    # What would help if the tolerance has left the posterior too wide. None if there is no such.
    remedy: str | None = "lower the tolerance, or pass the result to jaxabc.adjust"

    def __init__(self, seed: Seed, observed: Observed, driver: Driver) -> None:
        self.seed, self.observed, self.driver = seed, observed, driver
        self.problem, self.budget = driver.problem, driver.budget

    def pilot(
        self,
        stage: Stage,
        stream: Stream,
        count: int,
        host: Host,
        then: Callable[[Stream], S],
        moves: Moves | None = None,
    ) -> Call[S] | Draws:
        """The valid ones of `count` simulations, or of many more if those are too few.

        Until they are all there, it gives the call that simulates further.
        """
        if stream.simulations < count:
            return self.driver.advance(stage, stream, host, then, total=count, moves=moves)
        draws, most = stream.draws, 10 * count + ALL_INVALID
        is_enough = (draws.numbers < count).sum() > min(count / 4, MIN_PILOT)
        if not is_enough and stream.accepted < count and stream.simulations < most:
            advance = self.driver.advance
            return advance(stage, stream, host, then, wanted=count, total=most, moves=moves)
        if stream.accepted < 2:
            raise all_invalid("almost every pilot simulation")
        return draws.take(slice(count))

    def finish(self, state: S, result: Result, early: bool) -> None:
        result.info["device"] = hardware.describe(self.driver.devices)
        self.check_fit(state, result)
        self.check(state, result, early)
        if self.remedy:
            record_blur(result, self.remedy)

    def check(self, state: S, result: Result, early: bool) -> None:
        """Warn of what can go wrong in this method."""

    def check_fit(self, state: S, result: Result) -> None:
        # A chain that hardly moved has too few distinct summaries to show what is usual.
        if result.r_hat is None or result.ess >= MIN_CHAIN_ESS:
            warn_of_misfit(self.problem, result.summaries, self.observed)


def check_resolution(problem: Problem, observed: np.ndarray, epsilon: float) -> None:
    """Warn if the default distance cannot tell `epsilon` from zero near the observed summary."""
    step = float(np.spacing(np.abs(observed).max()))
    if problem.is_euclidean and 0 < epsilon < step:
        warn(
            f"the tolerance {epsilon:g} is below the resolution of {problem.dtype} at the "
            f"observed summary, {step:g}; {X64_HINT}"
        )
