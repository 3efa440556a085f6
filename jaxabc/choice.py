"""Model choice, from PMC's importance estimate of each model's evidence."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxabc.engine.problem import problem_of
from jaxabc.errors import JaxabcWarning, SamplingError, as_positive, warn
from jaxabc.keys import as_seed
from jaxabc.model import Model, is_fitted
from jaxabc.report import format_table
from jaxabc.result import Result
from jaxabc.samplers.pmc import pmc
from jaxabc.schedules import Fixed, as_schedule
from jaxabc.weights import effective_size, normalise


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelChoice:
    """The outcome of `model_choice`. Each field but `epsilon` is a dict by model.

    Attributes:
        probabilities: Posterior model probabilities.
        standard_errors: Their Monte Carlo errors.
        log_evidence: The log probability that a simulation from the prior falls within `epsilon`.
        log_evidence_se: Its Monte Carlo error.
        results: Each model's posterior; None for one that never came near the data.
        epsilon: The shared tolerance.
    """

    probabilities: dict[str, float]
    standard_errors: dict[str, float]
    log_evidence: dict[str, float]
    log_evidence_se: dict[str, float]
    results: dict[str, Result | None]
    epsilon: float

    def bayes_factor(self, first: str, second: str) -> tuple[float, float]:
        """The evidence of `first` over that of `second`, and its standard error."""
        if unknown := {first, second} - set(self.results):
            raise ValueError(f"the models are {list(self.results)}, not {sorted(unknown)}")
        with np.errstate(over="ignore"):
            factor = float(np.exp(self.log_evidence[first] - self.log_evidence[second]))
        relative = math.hypot(self.log_evidence_se[first], self.log_evidence_se[second])
        return factor, factor * relative * (first != second)

    def __repr__(self) -> str:
        rows = [["", "probability", "se", "log evidence", "se"]]
        for name, p in self.probabilities.items():
            evidence = f"{self.log_evidence[name]:.3f}", f"{self.log_evidence_se[name]:.2g}"
            rows.append([str(name), f"{p:.4g}", f"{self.standard_errors[name]:.2g}", *evidence])
        return f"model choice at tolerance {self.epsilon:g}\n{format_table(rows)}"


def model_choice(
    key: Any,
    models: Mapping[str, Model],
    observed: Any,
    *,
    epsilon: float | Sequence[float],
    prior: Mapping[str, float] | None = None,
    max_simulations: int = 10**7,
    **options: Any,
) -> ModelChoice:
    """Compare models by running `pmc` on each, with one summary, distance and tolerance.

    The answer is about the summaries, not the data: summaries that suffice for each model's
    parameters may still not tell the models apart.

    Args:
        models: By name. They must share the same summary and distance functions.
        epsilon: The tolerances, which all the runs follow.
        prior: The models' prior weights, by name. Default: equal.
        max_simulations: The budget for each model.
        **options: Further options of `pmc`.
    """
    seed, schedule = as_seed(key), as_schedule(epsilon)
    _check_comparable(models, observed, seed.impl)
    if not isinstance(schedule, Fixed):
        raise ValueError("the models must share their tolerances, so give epsilon as numbers")
    if unfit := {"min_epsilon", "stop", "max_generations", "checkpoint", "recycle"} & set(options):
        raise ValueError(
            f"model_choice takes no {sorted(unfit)}: each run goes to the last tolerance"
        )
    if prior is not None and set(prior) != set(models):
        raise ValueError(f"prior must give a weight to each of {list(models)}")
    odds = np.array([as_positive("a model's prior", prior[n]) if prior else 1 for n in models])

    final, results, evidence = schedule.values[-1], {}, []
    for index, (name, model) in enumerate(models.items()):
        options |= {"epsilon": schedule.values, "max_simulations": max_simulations}
        results[name] = result = _run(name, seed.child(index), model, observed, options)
        evidence.append(_evidence(result, final))
        if result is None or result.epsilon > final:
            reach = "is taken as zero" if evidence[-1][0] == -math.inf else "is rough"
            warn(
                f"model {name!r} did not reach the tolerance {final:g}, so its evidence {reach}; "
                "raise max_simulations if the other models barely reached it"
            )
    logs, errors = np.array(evidence).T
    if not np.isfinite(logs).any():
        raise SamplingError(f"no model came within {final:g} of the data; raise epsilon")
    p = normalise(logs + np.log(odds))
    spread = p * np.sqrt(np.square((np.eye(len(p)) - p) * errors).sum(axis=1))  # the delta method

    def by_name(values: np.ndarray) -> dict[str, float]:
        return dict(zip(models, values.tolist()))

    return ModelChoice(
        probabilities=by_name(p),
        standard_errors=by_name(spread),
        log_evidence=by_name(logs),
        log_evidence_se=by_name(errors),
        results=results,
        epsilon=final,
    )


def _check_comparable(models: Mapping[str, Model], observed: Any, impl: str) -> None:
    if not isinstance(models, Mapping) or len(models) < 2:
        raise TypeError("models must be a dict of at least two jaxabc.Model, by name")
    summaries = [problem_of(model, impl).observe(observed) for model in models.values()]
    first = next(iter(models.values()))
    for (name, model), summary in zip(models.items(), summaries):
        if is_fitted(model.distance):
            raise ValueError(
                f"the distance of {name!r} is fitted to that model's simulations, so it is not "
                "shared; give all models one plain function"
            )
        for part in ("summary", "distance"):
            if getattr(model, part) != getattr(first, part):
                raise ValueError(f"{name!r} has its own {part}; give all models the same function")
        if not np.array_equal(summary, summaries[0]):
            raise ValueError(f"{name!r} orders the observed data differently from the other models")


def _run(
    name: str, key: Any, model: Model, observed: Any, options: dict[str, Any]
) -> Result | None:
    """None if the first tolerance was out of reach. A broken model is an error, not a loser."""
    hopeless = ("max_simulations", "acceptance_rate")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "stopped early", JaxabcWarning)
            result = pmc(key, model, observed, **options)
    except SamplingError as error:
        if any(f"on {code}" in str(error) for code in hopeless):
            return None
        error.add_note(f"This was model {name!r}.")
        raise
    if result.stop_reason.startswith("interrupted"):
        raise KeyboardInterrupt
    return result


def _evidence(result: Result | None, epsilon: float) -> tuple[float, float]:
    """A run that stopped short still gives an estimate, from its particles within `epsilon`."""
    if result is None or not (within := result.weights * (result.distances <= epsilon)).any():
        return -math.inf, 0.0
    known = result.info["evidence"]
    extra = max(1 / effective_size(within) - 1 / result.ess, 0)
    return known["log"] + math.log(within.sum()), math.sqrt(known["se"] ** 2 + extra)
