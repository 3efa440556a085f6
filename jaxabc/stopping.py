"""Stopping rules, which PMC asks after each generation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np

from jaxabc.distances import flatten
from jaxabc.errors import as_count, as_fraction, as_positive
from jaxabc.model.definition import Quantity
from jaxabc.model.layout import columns_of
from jaxabc.numerics.weights import mean_and_sd
from jaxabc.reasons import Reason, Stop
from jaxabc.result import Generation

__all__ = ["AcceptanceRate", "EstimatesSettled", "KernelSettled", "Rule", "Stalled"]


class Rule(Protocol):
    """What `stop=` takes: any function of the generations so far.

    Example:
        >>> def close_enough(generations):
        ...     return "close enough" if generations[-1].epsilon < 0.5 else None
        >>> jaxabc.pmc(0, model, 2.0, stop=close_enough).stop_reason
        'close enough'
    """

    def __call__(self, generations: Sequence[Generation]) -> str | None:
        """The reason to stop, or None to go on."""


@dataclass(frozen=True)
class AcceptanceRate:
    """Stop when simulations have become too dear.

    Attributes:
        minimum: The run ends after a generation that accepted less than this share of its
            simulations.

    Example:
        >>> rule = jaxabc.stopping.AcceptanceRate(0.1)
        >>> print(jaxabc.pmc(0, model, 2.0, stop=rule).stop_reason)
        acceptance_rate: ...
    """

    minimum: float = 0.01

    def __post_init__(self) -> None:
        as_fraction("minimum", self.minimum)

    def __call__(self, generations: Sequence[Generation]) -> str | None:
        rate = generations[-1].acceptance_rate
        if rate >= self.minimum:
            return None
        fell = f"the acceptance rate fell to {rate:.2g}, below {self.minimum:g}"
        return Stop.ACCEPTANCE_RATE.because(fell)


@dataclass(frozen=True)
class _Settled:
    """Stop when some quantities change by at most `rtol`, `patience` generations in a row."""

    rtol: float
    patience: int

    def __post_init__(self) -> None:
        as_positive("rtol", self.rtol)
        as_count("patience", self.patience)

    def _track(self, generation: Generation) -> tuple[float | np.ndarray, float | np.ndarray]:
        """The quantities, and the unit in which their change is measured."""
        raise NotImplementedError

    def _reason(self, generations: Sequence[Generation], code: Stop, what: str) -> Reason | None:
        if len(generations) <= self.patience:
            return None
        recent = [self._track(g) for g in generations[-int(self.patience) - 1 :]]
        for (before, _), (after, unit) in zip(recent, recent[1:]):
            if not np.all(abs(after - before) <= self.rtol * unit):
                return None
        return code.because(
            f"{what} changed by under {self.rtol:g} in each of {self.patience} generations"
        )


@dataclass(frozen=True)
class Stalled(_Settled):
    """Stop when the tolerance has stopped falling.

    Attributes:
        rtol: The greatest relative change that counts as none.
        patience: For how many generations in a row it must hold.

    Example:
        >>> rule = jaxabc.stopping.Stalled(rtol=2.0, patience=1)
        >>> print(jaxabc.pmc(0, model, 2.0, stop=rule).stop_reason)
        stalled: ...
    """

    rtol: float = 1e-3
    patience: int = 3

    def _track(self, generation: Generation) -> tuple[float | np.ndarray, float | np.ndarray]:
        return generation.epsilon, generation.epsilon

    def __call__(self, generations: Sequence[Generation]) -> str | None:
        return self._reason(generations, Stop.STALLED, "the tolerance")


@dataclass(frozen=True)
class KernelSettled(_Settled):
    """The paper's first rule: its kernel's scales, √2 times the weighted SDs, have settled.

    Attributes:
        rtol: The greatest relative change that counts as none.
        patience: For how many generations in a row it must hold.

    Example:
        >>> rule = jaxabc.stopping.KernelSettled(rtol=0.1)
        >>> print(jaxabc.pmc(0, model, 2.0, stop=rule).stop_reason)
        kernel_settled: ...

    References:
        Beaumont, Cornuet, Marin and Robert (2009). Adaptive approximate Bayesian computation.
        Biometrika 96.
    """

    rtol: float = 0.05
    patience: int = 2

    def _track(self, generation: Generation) -> tuple[float | np.ndarray, float | np.ndarray]:
        values = np.column_stack(list(columns_of(generation.particles).values()))
        sd = mean_and_sd(values, generation.weights)[1]
        return sd, sd

    def __call__(self, generations: Sequence[Generation]) -> str | None:
        return self._reason(generations, Stop.KERNEL_SETTLED, "the kernel's scales")


@dataclass(frozen=True, init=False)
class EstimatesSettled(_Settled):
    """The paper's second rule: the posterior means of `function(theta)` have settled.

    Changes are measured in posterior SDs. Choose quantities that move as the posterior narrows:
    the mean of a symmetric posterior is settled from the start, but that of its square is not.

    Attributes:
        function: Of one parameter set. It returns an array, or a dict of them.
        rtol: The greatest change that counts as none, in posterior SDs.
        patience: For how many generations in a row it must hold.

    Example:
        >>> rule = jaxabc.stopping.EstimatesSettled(jnp.square, rtol=0.2)
        >>> print(jaxabc.pmc(0, model, 2.0, stop=rule).stop_reason)
        estimates_settled: ...

    References:
        Beaumont, Cornuet, Marin and Robert (2009). Adaptive approximate Bayesian computation.
        Biometrika 96.
    """

    function: Quantity

    def __init__(self, function: Quantity, *, rtol: float = 0.05, patience: int = 2) -> None:
        if not callable(function):
            raise TypeError(f"EstimatesSettled needs a function of theta, not {function!r}")
        super().__init__(rtol, patience)
        object.__setattr__(self, "function", function)

    def _track(self, generation: Generation) -> tuple[float | np.ndarray, float | np.ndarray]:
        values = jax.vmap(lambda theta: flatten(self.function(theta)))(generation.particles)
        return mean_and_sd(np.asarray(values), generation.weights)

    def __call__(self, generations: Sequence[Generation]) -> str | None:
        return self._reason(generations, Stop.ESTIMATES_SETTLED, "the chosen estimates")


def as_rules(stop: Rule | Sequence[Rule] | None) -> tuple[Rule, ...]:
    rules = () if stop is None else tuple(stop) if isinstance(stop, Sequence) else (stop,)
    for rule in rules:
        if isinstance(rule, type) or not callable(rule):
            raise TypeError(
                f"stop takes rules such as jaxabc.stopping.AcceptanceRate(0.01), not {rule!r}"
            )
    return rules
