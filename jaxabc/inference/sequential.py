"""The algorithm of `infer`. `rounds.py` keeps its books, and calls these steps in turn.

1. Simulate `round_size` data sets from the latest proposal, which at first is the prior.
2. `answer`: fit a likelihood and a posterior to the simulations so far, and let held-out
   simulations choose between the two.
3. `judge` whether the posterior has been found.
4. `truncate` the prior to where the posterior may be. That is the next round's proposal.
"""

import enum
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxabc.inference import diagnostics, settings
from jaxabc.inference.answers import contest
from jaxabc.inference.answers.contest import Outcome
from jaxabc.inference.answers.likelihood import Likelihood
from jaxabc.inference.answers.protocol import Draws, Task
from jaxabc.inference.proposal import TruncatedPrior
from jaxabc.model.priors import ROWS
from jaxabc.model.space import Space
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.gaussians import Mixture
from jaxabc.numerics.whitening import symmetric
from jaxabc.samplers.smc import MAX_MODES


class Verdict(enum.StrEnum):
    """What the latest round has shown, which sets the size of the next."""

    MOVING = "moving"  # the posterior is still being sought, which many small rounds do best
    ROUGH = "rough"  # it has been found, but one more fit would aim the last round better
    SETTLED = "settled"  # the rest of the budget can go to one round


def round_size(verdict: Verdict, sizes: list[int], budget: int, width: int) -> int:
    """The size of the round after those of `sizes`, for parameters of `width` columns."""
    left = budget - sum(sizes)
    late = int(settings.LATE_ROUND * left)
    may_search = sum(sizes) < settings.SEARCH * budget and len(sizes) < settings.MAX_ROUNDS
    if verdict is Verdict.MOVING and may_search:
        share, least, most = settings.SEARCH_ROUND if sizes else settings.FIRST_ROUND
        for_covariance = min(2 * width**2, budget / 6)
        size = int(np.clip(max(share * budget, for_covariance), least, most))
        # After a large round, a small one would hardly change the fit.
        size = max(size, min(sizes[-1], late)) if len(sizes) > 1 else size
        return size if left >= 2 * size else left
    return late if verdict is not Verdict.SETTLED and late > sizes[-1] else left


def answer(rng: np.random.Generator, task: Task) -> Outcome:
    """Fit both answers, and choose.

    The likelihood usually wins, so at first the posterior is learned briefly, as a test of it. Only
    a last round that leaves doubt of the likelihood pays for a thorough one, with summary networks.
    """
    with Likelihood.fit(rng, task) as likelihoods:
        is_last = task.effort is settings.FULL
        if not is_last or task.selector.has_likelihood(task.feature_map):
            found = contest.hold(rng, task, likelihoods, brief=True)
            if not is_last or _is_trusted(found):
                return found
        return contest.hold(rng, task, likelihoods, brief=False)


def _is_trusted(found: Outcome) -> bool:
    """A likelihood that must be tempered much has missed a dependence between its rows.

    It is then too wide in some directions and too narrow in others, and may yet tie with a poor
    learned posterior.
    """
    return found.leader is not None and found.leader.power >= settings.TRUSTED_POWER


class Region(NamedTuple):
    """Weighted draws from all that a round allows, and a mixture that is fitted to them."""

    u: np.ndarray
    weights: np.ndarray
    mixture: Mixture

    @staticmethod
    def of(rng: np.random.Generator, u: np.ndarray, weights: np.ndarray) -> "Region":
        return Region(u, weights, fit_mixture(rng, u, weights, MAX_MODES, ROWS))

    @property
    def entropy(self) -> float:
        return -float(self.weights @ self.mixture.log_density(self.u))

    def has_shrunk(self, entropy_before: float) -> bool:
        least, for_each_column = settings.MOVING
        return entropy_before - self.entropy > least + for_each_column * self.u.shape[1]

    def width_over(self, draws: Draws) -> float:
        """Its SD over that of the draws, in the direction where that ratio is greatest."""
        white = symmetric(np.cov(draws.u.T, aweights=draws.weights, ddof=0), 1e-12)
        own = np.atleast_2d(np.cov((self.u @ white).T, aweights=self.weights, ddof=0))
        return float(np.sqrt(np.linalg.eigvalsh(own)[-1]))


def allowed(rng: np.random.Generator, found: Outcome, before: Verdict) -> Region:
    """Where the next round must simulate: wherever an answer that may be right has its draws."""
    best, likelihood = found.entries[0].draws, found.likelihood
    # Over a wide region a memory learns to read the parameters off the past, and then it fits the
    # observed data at parameters that could not have made them.
    has_memory = likelihood is not None and likelihood.model.has_memory
    may_mislead = has_memory and before is Verdict.MOVING
    # An early likelihood may miss one of several modes, which the learned posterior still covers.
    keeps_both = may_mislead or found.is_disputed or fit_mixture(rng, best.u, best.weights).is_split
    entries = found.entries if keeps_both else contest.contenders(found.entries)
    return Region.of(rng, *contest.pooled(entries))


def judge(found: Outcome, check: Mapping[str, float], region: Region, entropy: float) -> Verdict:
    """`entropy` is that of the region which the round before allowed."""
    if region.has_shrunk(entropy) or check.get("kept", 1) < diagnostics.MIN_KEPT:
        return Verdict.MOVING
    is_exact = found.leader is not None and found.leader.power == 1
    agrees = check["discord"] < diagnostics.MAX_DISCORD / 2 and not found.disagreement
    # Plain numbers give one example for each simulation, so good aim is worth a further fit.
    has_rows = found.leader is not None and found.leader.model.length > 1
    # The edge of a loose region gets few simulations, so the next likelihood may find a false mode
    # there. Only a round after that one can refute it.
    is_close = region.width_over(found.entries[0].draws) < settings.LOOSE
    return Verdict.SETTLED if is_exact and agrees and has_rows and is_close else Verdict.ROUGH


def truncate(
    rng: np.random.Generator, space: Space, region: Region, found: Outcome, verdict: Verdict
) -> TruncatedPrior:
    if found.leader is None:
        shape = settings.FOR_POSTERIOR
    else:
        shape = settings.FOR_SEARCH if verdict is Verdict.MOVING else settings.FOR_LIKELIHOOD
    return TruncatedPrior.fit(rng, space, *region, shape)
