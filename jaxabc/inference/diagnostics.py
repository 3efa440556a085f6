"""What `infer` and `train` find when they check themselves."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from jaxabc.model.layout import columns_of
from jaxabc.numerics.weights import effective_size, mean_and_sd, quantile
from jaxabc.result.records import Generation
from jaxabc.result.result import Result

LEVEL = 0.9
MISCALIBRATED = (0.8, 0.002)  # a coverage below the first, with a p-value below the second
IMPROVING = (1.1, 1.35)  # a narrowing that is mentioned, and one that is warned of
# A likelihood's posterior narrows with its training, of which the round before had little. In the
# benchmarks it was right after narrowing by a factor of 2.2, so the warning starts beyond that.
IMPROVING_LIKELIHOOD = 2.5
MIN_KEPT = 0.5  # of the posterior, within the round before's intervals
MAX_MISSED = 0.02
MIN_ESS_SHARE = 0.05
MAX_DISCORD = 1.0  # in SDs; the mean of two networks so far apart is likely off by half of that


class Ranks(NamedTuple):
    """Ranks of true parameters in their posteriors. Right ones give uniform ranks."""

    values: np.ndarray  # (rows, d)
    weights: np.ndarray

    @staticmethod
    def of(
        rng: np.random.Generator,
        points: np.ndarray,
        weights: np.ndarray,
        shares: np.ndarray,
    ) -> "Ranks":
        """Rank the first of each row's points (rows, count, d), whose weights are `shares`."""
        below = (shares[:, :, None] * (points < points[:, :1])).sum(axis=1)
        return Ranks(below + shares[:, :1] * rng.random(below.shape), weights)

    def check(self) -> dict[str, float]:
        """The worst parameter's coverage of the central interval, and its p-value."""
        size, inside = round(effective_size(self.weights)), abs(2 * self.values - 1) <= LEVEL
        worst = float(np.average(inside, axis=0, weights=self.weights).min())
        p_value = min(1.0, float(binom.cdf(round(worst * size), size, LEVEL)) * inside.shape[1])
        return {"coverage": worst, "p_value": p_value, "num_held_out": len(inside)}


def discord_of(u: np.ndarray, weights: np.ndarray) -> float:
    """The most by which the means under the columns of `weights` differ, in pooled SDs."""
    weights = np.nan_to_num(weights) + 1e-300
    weights /= weights.sum(axis=0)
    return float(
        (np.ptp(weights.T @ u, axis=0) / (mean_and_sd(u, weights.mean(1))[1] + 1e-300)).max()
    )


def change(before: Result | None, now: Generation) -> dict[str, float]:
    """How the last round moved the posterior, for the parameter that it moved most."""
    if before is None:
        return {}
    old, new = (np.column_stack(list(columns_of(x.particles).values())) for x in (before, now))
    levels = (1 - LEVEL) / 2, (1 + LEVEL) / 2
    (a, b), (c, d) = quantile(old, before.weights, levels), quantile(new, now.weights, levels)
    step = (new == np.round(new)).all(axis=0)  # an interval of whole numbers holds both its ends
    varies = d - c + step > 0
    # Where little mass lies at an interval's end, as between modes, that end jumps by chance. So
    # the SD must have shrunk too.
    was, is_now = (mean_and_sd(x, y.weights)[1] + step / 3 for x, y in ((old, before), (new, now)))
    widths, spreads = (b - a + step)[varies] / (d - c + step)[varies], was[varies] / is_now[varies]
    return {
        "narrowing": float(np.max(np.minimum(widths, spreads), initial=1)),
        "kept": float((now.weights @ ((new >= a) & (new <= b))).min()),
    }


def outlook(check: Mapping[str, float]) -> str | None:
    """What a larger budget would buy, if the posterior is still narrowing."""
    if (narrowing := check.get("narrowing", 1)) < IMPROVING[0]:
        return None
    return (
        f"the posterior is still improving: the last round narrowed an interval by "
        f"{1 - 1 / narrowing:.0%}, so twice the budget may narrow it by as much again"
    )


def miscalibration(check: Mapping[str, float]) -> list[str]:
    least, p_value = MISCALIBRATED
    if check["coverage"] >= least or check["p_value"] >= p_value:
        return []
    return [
        f"the 90% intervals held the truth for only {check['coverage']:.0%} of held-out simulations"
    ]


def doubts(
    check: Mapping[str, float], weights: np.ndarray, missed: float, *, by_likelihood: bool = False
) -> list[str]:
    found = miscalibration(check)
    if check.get("kept", 1) < MIN_KEPT:
        found.append("the posterior still changed greatly in the last round")
    elif check.get("narrowing", 1) > (IMPROVING_LIKELIHOOD if by_likelihood else IMPROVING[1]):
        found.append(str(outlook(check)))
    if missed > MAX_MISSED or effective_size(weights) < MIN_ESS_SHARE * len(weights):
        found.append("the last rounds missed part of the posterior")
    return found + discordance(check)


def discordance(check: Mapping[str, float]) -> list[str]:
    """Doubts from comparing answers on the observed data themselves."""
    found = []
    if (discord := check.get("discord", 0)) > MAX_DISCORD:
        found.append(f"networks that were trained apart differ by {discord:.1f} SDs on these data")
    if shift := check.get("disagreement"):
        found.append(
            f"a learned likelihood and a learned posterior differ by {shift:.1f} SDs on these "
            "data, which is more than on simulated ones"
        )
    return found


def remedy(check: Mapping[str, float], spent: int) -> str:
    """A posterior that is still on the move needs rounds to find it, and more to fit it."""
    lost = check.get("kept", 1) < MIN_KEPT or check.get("narrowing", 1) > IMPROVING[1] ** 2
    budget = float(f"{(5 if lost else 2) * spent:.1g}")
    return (
        f"raise max_simulations to roughly {budget:,.0f}, which a checkpoint lets you do without "
        "starting again"
    )
