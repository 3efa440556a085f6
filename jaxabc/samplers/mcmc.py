"""ABC-MCMC (Marjoram et al. 2003), and its tempered form (Bortot et al. 2007)."""

from typing import Any

from jaxabc.archive import PathLike
from jaxabc.errors import as_positive, as_tolerance
from jaxabc.model import Model
from jaxabc.result import Result
from jaxabc.samplers.chain_run import ChainRun


def mcmc(
    key: Any,
    model: Model,
    observed: Any,
    *,
    epsilon: float,
    scale: Any = None,
    num_steps: int = 10_000,
    num_chains: int = 16,
    burn_in: int | None = None,
    thin: int = 1,
    walk: str = "normal",
    df: float = 3.0,
    one_at_a_time: bool = False,
    max_start_simulations: int = 10**7,
    max_seconds: float | None = None,
    devices: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Result:
    """Metropolis-Hastings chains that move only when a simulation falls within `epsilon`.

    Each chain starts from its own rejection sample, so it is in equilibrium from the first step.
    The result holds the chains one after another, with equal weights.

    Args:
        epsilon: The tolerance.
        scale: The steps' scale: a number, or a dict by parameter. Default: the SD of the
            starting points.
        num_steps: Steps for each chain, `burn_in` included.
        num_chains: Chains, which run side by side.
        burn_in: Steps to discard. Default: none.
        thin: Keep one step in this many.
        walk: `"normal"`, `"student_t"` or, for positive parameters, `"log_normal"`.
        df: The degrees of freedom of the Student-t walk.
        one_at_a_time: Move one random parameter at each step, not all.
        max_start_simulations: The budget for finding the starting points.

    The other options are those of `pmc`.
    """
    options: dict[str, Any] = dict(locals(), epsilon=as_tolerance("epsilon", epsilon))
    return ChainRun(tempered=False, **options).run()


def tempered_mcmc(
    key: Any,
    model: Model,
    observed: Any,
    *,
    epsilon_mean: float | None = None,
    scale: Any = None,
    num_steps: int = 10_000,
    num_chains: int = 16,
    burn_in: int | None = None,
    thin: int = 1,
    walk: str = "normal",
    df: float = 3.0,
    one_at_a_time: bool = False,
    max_start_simulations: int = 10**7,
    max_seconds: float | None = None,
    devices: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Result:
    """`mcmc` on (θ, ε), each step drawing ε afresh from an exponential prior.

    `epsilon_mean` is that prior's mean. It defaults to the paper's choice: the mean distance of
    the 10 closest of 5,000 pilot simulations. `result.epsilons` holds each draw's ε, and
    `result.cut(epsilon)` keeps the draws below one.
    """
    options = dict(locals())
    del options["epsilon_mean"]
    mean = None if epsilon_mean is None else as_positive("epsilon_mean", epsilon_mean)
    return ChainRun(tempered=True, epsilon=mean, **options).run()
