"""A run's count of simulations, against its budget."""

import math

from jaxabc.errors import warn


class Ledger:
    def __init__(self, budget: float = math.inf) -> None:
        self._budget, self._spent, self._invalid = budget, 0, 0

    @property
    def budget(self) -> float:
        return self._budget

    @property
    def spent(self) -> int:
        return self._spent

    @property
    def invalid(self) -> int:
        """Of those spent, the ones that gave NaN or infinity."""
        return self._invalid

    @property
    def left(self) -> float:
        return self._budget - self._spent

    @property
    def counts(self) -> tuple[int, int]:
        return self._spent, self._invalid

    def charge(self, count: int, invalid: int = 0) -> None:
        self._spent, self._invalid = self._spent + count, self._invalid + invalid

    def restore(self, counts: tuple[int, int]) -> None:
        """Go back to earlier `counts`, or to a checkpoint's."""
        self._spent, self._invalid = counts

    def report_invalid(self) -> None:
        if self._invalid:
            warn(
                f"{self._invalid:,} of {self._spent:,} simulations gave NaN or infinity and were "
                "rejected, as if they had fallen far from the data"
            )
