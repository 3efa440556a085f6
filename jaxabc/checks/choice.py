"""Model choice: by a classifier, or from PMC's importance estimate of each model's evidence."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxabc.checks.classification import MIN_ROWS, compare
from jaxabc.checks.evidence import RunOptions, weigh_exactly, weigh_models
from jaxabc.checks.nearby import MIN_SIMULATIONS, Weighted, with_nearby
from jaxabc.docstrings import with_shared_arguments
from jaxabc.engine.problem import check_model
from jaxabc.errors import as_count, as_positive, require
from jaxabc.model import Model
from jaxabc.model.definition import Simulator, is_fitted
from jaxabc.model.markov import Markov
from jaxabc.model.priors import NoParameters, prior_of
from jaxabc.numerics.keys import Seed, as_seed
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.numerics.weights import normalise
from jaxabc.result import Result, Table
from jaxabc.runtime.progress import progress_bar
from jaxabc.samplers import filters
from jaxabc.samplers.matching import unmatched_columns
from jaxabc.samplers.posing import Posed, pose
from jaxabc.samplers.tables import simulate
from jaxabc.schedules import Fixed, as_schedule
from jaxabc.text import format_table
from jaxabc.types import Array, Data, Key, Observed, Theta

SIMULATIONS = 40_000  # for each model: half from its prior, and half near the data
UNUSED = "unused by the model"  # the parameter that a model without any is given


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelChoice:
    """The outcome of `model_choice`. Each field that is no number is a dict by model.

    Attributes:
        probabilities: Posterior model probabilities.
        standard_errors: Their Monte Carlo errors.
        log_evidence: The log probability that a simulation from the prior falls within `epsilon`.
            From a classifier, only its differences have a meaning.
        log_evidence_se: Its Monte Carlo error.
        results: Each model's posterior; None from a classifier, for a model without parameters, or
            if it never came near the data.
        epsilon: The shared tolerance; 0 for a classifier.
        confusion: From a classifier: `confusion[a][b]` is the share of a's data sets given to b.
        error_rate: The share of all held-out data sets that it gave to a wrong model.
        local_error_rate: Among those that it judged like the observed one, the share that came
            from another model than the most probable.
    """

    probabilities: dict[str, float]
    standard_errors: dict[str, float]
    log_evidence: dict[str, float]
    log_evidence_se: dict[str, float]
    results: dict[str, Result | None]
    epsilon: float
    confusion: dict[str, dict[str, float]] | None = None
    error_rate: float | None = None
    local_error_rate: float | None = None

    def bayes_factor(self, first: str, second: str) -> tuple[float, float]:
        """The evidence of `first` over that of `second`, and its standard error.

        Args:
            first: A model's name.
            second: Another's.

        Returns:
            The factor and its error.
        """
        if unknown := {first, second} - set(self.results):
            raise ValueError(f"the models are {list(self.results)}, not {sorted(unknown)}")
        with np.errstate(over="ignore"):
            factor = float(np.exp(self.log_evidence[first] - self.log_evidence[second]))
        relative = math.hypot(self.log_evidence_se[first], self.log_evidence_se[second])
        return factor, factor * relative * (first != second)

    def __repr__(self) -> str:
        if self.confusion is not None:
            rows = [["", "probability", "se", *(f"taken for {name}" for name in self.confusion)]]
            for name, p in self.probabilities.items():
                shares = (f"{share:.1%}" for share in self.confusion[name].values())
                rows.append([str(name), f"{p:.3f}", f"{self.standard_errors[name]:.3f}", *shares])
            return (
                f"model choice by a classifier\n{format_table(rows)}\nIt errs on "
                f"{self.error_rate:.1%} "
                f"of all data sets, and on {self.local_error_rate:.1%} of those like the observed "
                "one"
            )
        rows = [["", "probability", "se", "log evidence", "se"]]
        for name, p in self.probabilities.items():
            evidence = f"{self.log_evidence[name]:.3f}", f"{self.log_evidence_se[name]:.2g}"
            rows.append([str(name), f"{p:.4g}", f"{self.standard_errors[name]:.2g}", *evidence])
        return f"model choice at tolerance {self.epsilon:g}\n{format_table(rows)}"


@with_shared_arguments()
@with_usual_promotion
def model_choice(
    key: Key,
    models: Mapping[str, Model],
    observed: Data,
    *,
    epsilon: float | Sequence[float] | None = None,
    prior: Mapping[str, float] | None = None,
    max_simulations: int | None = None,
    tables: Mapping[str, Table] | None = None,
    **options: Unpack[RunOptions],
) -> ModelChoice:
    """Compare models that share a summary.

    Without `epsilon`, a classifier learns from each model's simulations, half of them drawn near
    the data. That suits many summaries, and needs optax. With it, `pmc` runs on each model, under
    one distance. `Markov` models with no summary are compared by their exact evidence.

    The answer is about the summaries, not the data: summaries that suffice for each model's
    parameters may still not tell the models apart.

    Args:
        models: By name. They must share the same summary and distance functions. A null model
            may have the prior `{}`.
        epsilon: The tolerances, which all the runs follow.
        prior: The models' prior weights, by name. Default: equal.
        max_simulations: The budget for each model. Default: 40,000, or 10 million with `epsilon`.
        tables: For the classifier: each model's prior simulations, in place of new ones.
        **options: With `epsilon`, for each run of `pmc`: `num_particles`, `kernel`, `max_seconds`,
            `batch_size`, `devices` and `progress`.

    Returns:
        A `ModelChoice`, with each model's probability.

    Raises:
        SamplingError: If no model comes within `epsilon` of the data.

    Example:
        >>> models = {"near": model, "far": jaxabc.Model(dist.Normal(-2, 1), simulator)}
        >>> choice = jaxabc.model_choice(0, models, 2.0, epsilon=[2, 0.5])
        >>> choice.probabilities["near"] > 0.9
        True

    References:
        Robert, Cornuet, Marin and Pillai (2011). Lack of confidence in approximate Bayesian
        computation model choice. PNAS 108.

        Pudlo et al. (2016). Reliable ABC model choice via random forests. Bioinformatics 32.
    """
    seed = as_seed(key)
    if not isinstance(models, Mapping) or len(models) < 2:
        raise TypeError("models must be a dict of at least two jaxabc.Model, by name")
    if prior is not None and set(prior) != set(models):
        raise ValueError(f"prior must give a weight to each of {list(models)}")
    odds = np.array([as_positive("a model's prior", prior[n]) if prior else 1 for n in models])

    given, models = models, {name: _with_a_parameter(model) for name, model in models.items()}
    if epsilon is not None:
        if tables is not None:
            raise ValueError("tables serve the classifier; leave out epsilon")
        budget = 10**7 if max_simulations is None else max_simulations
        choice = _by_evidence(seed, models, observed, odds, budget, epsilon, options)
    elif tables is None and _have_likelihoods(list(models.values()), seed.impl, observed):
        choice = _choice(
            *weigh_exactly(seed, models, observed, max_simulations, options), odds, 0.0
        )
    else:
        return _by_classifier(seed, models, observed, odds, max_simulations, tables, options)
    results = {n: x if models[n] is given[n] else None for n, x in choice.results.items()}
    return dataclasses.replace(choice, results=results)


def _have_likelihoods(models: Sequence[Model], impl: str, observed: Data) -> bool:
    """Whether some can be filtered, and any others have known noise."""
    filtered = [filters.is_filtered(model, impl, observed) for model in models]
    return any(filtered) and all(own or model.noise for own, model in zip(filtered, models))


def _with_a_parameter(model: Model) -> Model:
    """The model, with a parameter that it ignores if it has none, since samplers need one."""
    check_model(model)
    model._refresh()
    try:
        prior_of(model)
        return model
    except NoParameters:
        fixed, simulator, noise = model.prior, model.simulator, model.noise
    bare = isinstance(fixed, dist.Distribution)

    def prior() -> None:
        if isinstance(fixed, Mapping):
            for name, constant in fixed.items():
                numpyro.sample(name, constant)
        elif bare:
            numpyro.sample("theta", fixed)
        else:
            fixed()
        numpyro.sample(UNUSED, dist.Uniform())

    def own(theta: Mapping[str, Array]) -> Theta:
        return theta["theta"] if bare else {k: v for k, v in theta.items() if k != UNUSED}

    wrapped: Simulator | None = simulator and (lambda key, theta: simulator(key, own(theta)))
    if isinstance(markov := simulator, Markov):
        wrapped = Markov(
            lambda key, theta: markov.init(key, own(theta)),
            lambda key, state, theta, t: markov.step(key, state, own(theta), t),
            lambda state, theta, t: markov.observe(state, own(theta), t),
            length=markov.length,
        )
    return dataclasses.replace(
        model,
        prior=prior,
        simulator=wrapped,
        noise=noise and (lambda data, theta: noise(data, own(theta))),
        constraint=None,
    )


def _by_classifier(
    seed: Seed,
    models: Mapping[str, Model],
    observed: Data,
    odds: np.ndarray,
    budget: int | None,
    tables: Mapping[str, Table] | None,
    options: RunOptions,
) -> ModelChoice:
    require("optax", "learn")
    if unfit := set(options) - {"batch_size", "devices", "progress"}:
        raise ValueError(f"{sorted(unfit)} are options of pmc, which runs only if epsilon is given")
    if tables is not None and (set(tables) != set(models) or budget is not None):
        raise ValueError(
            f"tables must hold one for each of {list(models)}, with no max_simulations"
        )
    total = as_count("max_simulations", SIMULATIONS if budget is None else budget, MIN_ROWS)
    nearby = total // 2 if total >= 2 * MIN_SIMULATIONS else 0
    progress, batch_size = options.get("progress", True), options.get("batch_size")
    posed = [
        pose(m, seed.impl, observed, table=tables[n] if tables else None, simulates=not tables)
        for n, m in models.items()
    ]
    _check_same_columns(dict(zip(models, posed)))
    _check_shared(models, [each.summary for each in posed], ["summary"])
    made = []
    for index, each in enumerate(posed):
        own, devices = seed.child(index), options.get("devices")
        table = each.table or simulate(
            own,
            each.problem.model,
            num_simulations=total - nearby,
            batch_size=batch_size,
            devices=devices,
            progress=progress,
        )
        if each.table or not nearby or len(table.summaries) < MIN_ROWS:
            made.append(Weighted.of(table))
        else:
            further = seed.spawn(len(posed) + index)
            made.append(with_nearby(further, each, table, nearby, batch_size, devices))
    with progress_bar(progress) as show:
        report = functools.partial(show, "learning to tell the models apart")
        found = compare(
            seed.generator(2**20), posed[0].problem, posed[0].summary, made, odds, report
        )
    choice = _choice(dict.fromkeys(models), found.log_evidence, found.errors, odds, 0.0)
    errors = {n: math.hypot(x, found.resolution) for n, x in choice.standard_errors.items()}
    return dataclasses.replace(
        choice,
        standard_errors=errors,
        confusion={
            name: dict(zip(models, row)) for name, row in zip(models, found.confusion.tolist())
        },
        error_rate=found.error_rate,
        local_error_rate=found.local_error_rate,
    )


def _by_evidence(
    seed: Seed,
    models: Mapping[str, Model],
    observed: Data,
    odds: np.ndarray,
    max_simulations: int,
    epsilon: float | Sequence[float],
    options: RunOptions,
) -> ModelChoice:
    schedule, summaries = (
        as_schedule(epsilon),
        [pose(m, seed.impl, observed).summary for m in models.values()],
    )
    for name, model in models.items():
        if is_fitted(model.distance):
            raise ValueError(
                f"the distance of {name!r} is fitted to that model's simulations, so it is not "
                "shared; give all models one plain function, or leave out epsilon"
            )
    _check_shared(models, summaries, ["summary", "distance"])
    if not isinstance(schedule, Fixed):
        raise ValueError("the models must share their tolerances, so give epsilon as numbers")
    if unfit := {
        "min_epsilon",
        "stop",
        "max_generations",
        "checkpoint",
        "recycle",
        "min_ess",
    } & set(options):
        raise ValueError(
            f"model_choice takes no {sorted(unfit)}: each run goes to the last tolerance"
        )
    found = weigh_models(seed, models, observed, schedule, max_simulations, options)
    return _choice(*found, odds, schedule.values[-1])


def _choice(
    results: dict[str, Result | None],
    logs: np.ndarray,
    errors: np.ndarray,
    odds: np.ndarray,
    epsilon: float,
) -> ModelChoice:
    p = normalise(logs + np.log(odds))
    spread = p * np.sqrt(np.square((np.eye(len(p)) - p) * errors).sum(axis=1))  # the delta method

    def by_name(values: np.ndarray) -> dict[str, float]:
        return dict(zip(results, values.tolist()))

    return ModelChoice(
        probabilities=by_name(p),
        standard_errors=by_name(spread),
        log_evidence=by_name(logs),
        log_evidence_se=by_name(errors),
        results=results,
        epsilon=epsilon,
    )


def _check_shared(
    models: Mapping[str, Model], summaries: Sequence[Observed], parts: Sequence[str]
) -> None:
    first = next(iter(models.values()))
    for (name, model), summary in zip(models.items(), summaries):
        for part in parts:
            if getattr(model, part) != getattr(first, part):
                raise ValueError(f"{name!r} has its own {part}; give all models the same function")
        if not np.array_equal(summary, summaries[0]):
            raise ValueError(f"{name!r} orders the observed data differently from the other models")


def _check_same_columns(posed: Mapping[str, Posed]) -> None:
    """Tables whose columns no model names must agree among themselves."""
    places: dict[str, tuple[str, int]] = {}
    for name, each in posed.items():
        for place, column in enumerate(unmatched_columns(each.problem, each.table)):
            if (first := places.setdefault(column, (name, place)))[1] != place:
                raise ValueError(
                    f"the tables of {first[0]!r} and {name!r} have {column!r} in different places; "
                    "give Table.from_arrays the columns in one order"
                )
