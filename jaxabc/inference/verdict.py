"""What `infer` finds when it checks itself."""

from collections.abc import Mapping

import numpy as np

from jaxabc.inference.held_out import Trial
from jaxabc.model.layout import columns_of
from jaxabc.numerics.weights import effective_size, quantile
from jaxabc.result.records import Generation
from jaxabc.result.result import Result

MORE = "raise max_simulations, which a checkpoint lets you do without starting again"


def self_check(
    trial: Trial, before: Result | None = None, now: Generation | None = None
) -> dict[str, float]:
    """The coverage of held-out simulations, and how the answer compares with the round before."""
    coverage, p_value = trial.coverage()
    found = {"coverage": coverage, "p_value": p_value, "num_held_out": len(trial.ranks)}
    if before is not None and now is not None:
        old, new = (np.column_stack(list(columns_of(x.particles).values())) for x in (before, now))
        (a, b), (c, d) = (
            quantile(x, w, (0.05, 0.95)) for x, w in ((old, before.weights), (new, now.weights))
        )
        varies = d > c
        found["narrowing"] = float(np.max((b - a)[varies] / (d - c)[varies], initial=1))
        found["kept"] = float((now.weights @ ((new >= a) & (new <= b))).min())
    return found


def miscalibration(check: Mapping[str, float]) -> list[str]:
    if check["coverage"] >= 0.8 or check["p_value"] >= 0.002:
        return []
    return [
        f"the 90% intervals held the truth for only {check['coverage']:.0%} of held-out simulations"
    ]


def doubts(result: Result) -> list[str]:
    check = result.info["check"]
    found = miscalibration(check)
    if check.get("narrowing", 1) > 2 or check.get("kept", 1) < 0.5:
        found.append("the posterior still changed greatly in the last round")
    if (
        result.info["capped_weights"] > 0.02
        or effective_size(result.weights) < len(result.weights) / 20
    ):
        found.append("the last rounds missed part of the posterior")
    return found
