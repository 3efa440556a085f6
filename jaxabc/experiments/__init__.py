"""The two experiments of the paper, as the command line runs them."""

from jaxabc import Result
from jaxabc.reasons import INTERRUPTED


def completed(result: Result) -> Result:
    """A sampler survives Ctrl-C, but a series of runs should end at it."""
    if result.stop_reason == INTERRUPTED:
        raise KeyboardInterrupt
    return result
