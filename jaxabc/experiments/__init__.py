"""The two experiments of the paper, as the command line runs them."""

from jaxabc import Result


def completed(result: Result) -> Result:
    """A sampler survives Ctrl-C, but a series of runs should end at it."""
    if result.stop_reason.startswith("interrupted"):
        raise KeyboardInterrupt
    return result
