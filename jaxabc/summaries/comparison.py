"""What a summary tells of the parameters: its mutual information with them, over the prior.

A density of the parameters given the summary is learned, and scored on other simulations against
one that is given nothing. That bounds the information from below (Barber and Agakov 2003).
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.compiling.freshness import afresh
from jaxabc.distances import flatten
from jaxabc.engine.problem import fresh_problem
from jaxabc.engine.tracing import trace
from jaxabc.errors import SamplingError, as_count, require, warn
from jaxabc.learning.conditional import ConditionalDensity
from jaxabc.learning.density import MixtureDensity
from jaxabc.learning.fitting import learn_summary
from jaxabc.learning.structure import Structure
from jaxabc.learning.summary import Architecture, summarise
from jaxabc.learning.training import WILD, Examples, Training, on_device
from jaxabc.model import Model
from jaxabc.model.definition import Summary
from jaxabc.model.space import Unbounded
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.keys import as_seed
from jaxabc.numerics.options import quick_jit
from jaxabc.numerics.rows import map_rows
from jaxabc.runtime.progress import progress_bar
from jaxabc.samplers.datasets import predictive_pairs
from jaxabc.text import format_table
from jaxabc.types import Key

MIN_SIMULATIONS = 500
TESTED = 0.4  # of the simulations; the error of a score falls more slowly than that of a density
HELD_OUT = 8  # of the others, one in so many stops the training
STEPS = 4000  # at most; a density of a few statistics has settled by then
BLOCK = 256
MAX_COLUMNS = 200  # each costs a fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """The outcome of `compare`. All figures are in nats.

    One nat narrows the posterior's volume by a factor of e.

    Attributes:
        information: By candidate, about all the parameters together.
        error: Its standard error.
        by_parameter: By candidate and scalar parameter, about that one alone.
        error_by_parameter: Their standard errors.

    Example:
        >>> candidates = {"value": lambda x: x, "size": jnp.abs}
        >>> comparison = jaxabc.summaries.compare(0, model, candidates, num_simulations=2000)
        >>> 0.2 < comparison.information["value"] < 0.5  # exactly log(2) / 2
        True
    """

    information: dict[str, float]
    error: dict[str, float]
    by_parameter: dict[str, dict[str, float]]
    error_by_parameter: dict[str, dict[str, float]]
    _columns: Callable[[str], "Comparison"] | None = None

    def columns(self, name: str) -> "Comparison":
        """What each column of a candidate adds to all its others, from the same simulations.

        Two columns that say the same thing both add nothing, so drop one at a time.

        Args:
            name: Of that candidate.

        Returns:
            A `Comparison` with a row for each column.
        """
        if self._columns is None or name not in self.information:
            known = list(self.information) if self._columns else []
            raise ValueError(f"there is no candidate {name!r}; there are {known}")
        return self._columns(name)

    def __repr__(self) -> str:
        rows = [["nats", "in all", *next(iter(self.by_parameter.values()))]]
        for name, total in self.information.items():
            values = total, *self.by_parameter[name].values()
            errors = self.error[name], *self.error_by_parameter[name].values()
            rows.append([name, *(f"{x:.2f} ± {e:.2f}" for x, e in zip(values, errors))])
        return format_table(rows)


@quick_jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _log_densities(fitted: ConditionalDensity, u: jax.Array, context: jax.Array) -> jax.Array:
    given = fitted.given(context)
    return jnp.append(given.log_prob(u), given.log_marginals(u))


def _scores(seed: int, u: np.ndarray, statistics: np.ndarray) -> np.ndarray:
    """(tested, 1 + d): of the last rows' parameters, together and one by one."""
    count, rng = int((1 - TESTED) * len(u)), np.random.default_rng(seed)
    examples = Examples(np.arange(count) % HELD_OUT == 0, np.ones(count))
    (theta, found), density = on_device(u, statistics), MixtureDensity()
    columns = theta, found[:, :0], found
    architecture = Architecture((Structure("flat", statistics.shape[1:]),))
    summary, contexts = learn_summary(
        rng, architecture, None, density, columns, examples, Training(0)
    )
    fitted = ConditionalDensity.fit(rng, density, contexts, theta, examples, Training(STEPS))
    contexts = map_rows(summarise, summary, columns[1:], len(u))
    tested = np.arange(count, len(u))
    logs = np.asarray(map_rows(_log_densities, fitted, (theta, contexts), tested), float)[
        : len(tested)
    ]
    return np.fmax(logs, np.nanmedian(logs, axis=0) - WILD)


def _tabled(
    gains: Mapping[str, np.ndarray],
    names: list[str],
    columns: Callable[[str], Comparison] | None = None,
) -> Comparison:
    means = {name: np.maximum(x.mean(axis=0), 0).tolist() for name, x in gains.items()}
    errors = {name: (x.std(axis=0) / len(x) ** 0.5).tolist() for name, x in gains.items()}
    return Comparison(
        information={name: x[0] for name, x in means.items()},
        error={name: x[0] for name, x in errors.items()},
        by_parameter={name: dict(zip(names, x[1:])) for name, x in means.items()},
        error_by_parameter={name: dict(zip(names, x[1:])) for name, x in errors.items()},
        _columns=columns,
    )


def compare(
    key: Key,
    model: Model,
    candidates: Mapping[str, Summary | None],
    *,
    num_simulations: int = 40_000,
    progress: bool = True,
) -> Comparison:
    """How much each summary tells of the parameters, on average over the prior. Needs optax.

    The figures are lower bounds, which are close where a mixture density network can learn the
    posterior. Their errors are those of the held-out mean.

    Args:
        key: A JAX key, or an integer seed.
        model: Its prior and simulator are used.
        candidates: Functions of a data set, by name. None stands for the data as plain numbers.
        num_simulations: One set of them serves all the candidates.
        progress: Whether to show a progress bar, here and in `columns`.

    Returns:
        A `Comparison`, to print or to give to `plots.information`.

    Example:
        >>> candidates = {"value": lambda x: x, "size": jnp.abs}
        >>> comparison = jaxabc.summaries.compare(0, model, candidates, num_simulations=2000)
        >>> comparison.information["value"] > comparison.information["size"]
        True

    References:
        Barber and Agakov (2003). The IM algorithm: a variational approach to information
        maximization. NeurIPS.
    """
    require("optax", "learn")
    seed, total = as_seed(key), as_count("num_simulations", num_simulations, MIN_SIMULATIONS)
    if not isinstance(candidates, Mapping) or not candidates:
        raise TypeError("candidates must be a dict of summaries by name, with at least one")
    problem, programs, labels = fresh_problem(model, seed.impl), {}, {}
    for name, summary in candidates.items():
        if not callable(read := flatten if summary is None else summary):
            raise TypeError(
                f"the candidate {name!r} must be a function of a data set, not {read!r}"
            )
        found = trace(f"summary {name!r}", read, problem.data_shape).out_info
        labels[name] = _labels(found)
        if not labels[name]:
            raise ValueError(f"the candidate {name!r} returned nothing")
        programs[name] = quick_jit(jax.vmap(lambda data, read=read: flatten(afresh(read)(data))))

    theta, data, failed = predictive_pairs(seed, model, None, total)
    leaves, structure = jax.tree.flatten(data)
    values = {
        name: in_blocks(lambda *x, f=program: f(jax.tree.unflatten(structure, x)), BLOCK, *leaves)
        for name, program in programs.items()
    }
    finite = {name: np.isfinite(x).all(axis=1) for name, x in values.items()}
    valid = np.all(list(finite.values()), axis=0)
    if failed or not valid.all():
        culprits = [name for name, x in finite.items() if not x.all()] or "the simulator"
        cause = (
            f"{total - valid.sum():,} of {total:,} simulations are NaN or infinite in {culprits}"
        )
        if valid.sum() < MIN_SIMULATIONS // 2:
            raise SamplingError(f"{cause}; make them finite")
        warn(f"{cause}, and were left out for all the candidates")
    layout, rng = problem.prior.described, seed.generator()
    u = Unbounded(layout, problem.dtype).to_u(rng, layout.to_z(theta))[valid]
    # The same batches and starting weights for all, so that chance cancels in a difference.
    shared = int(rng.integers(2**32))

    def scores(each: Iterable[np.ndarray], count: int) -> list[np.ndarray]:
        found = []
        with progress_bar(progress) as show:
            for index, statistics in enumerate(each):
                show("comparing summaries", index / count)
                found.append(_scores(shared, u, statistics))
            show("comparing summaries", 1)
        return found

    every = [np.zeros((len(u), 1)), *(x[valid] for x in values.values())]
    nothing, *found = scores(every, len(every))
    logs = dict(zip(values, found))

    def columns(name: str) -> Comparison:
        if len(labels[name]) > MAX_COLUMNS:
            raise ValueError(
                f"{name!r} has {len(labels[name]):,} columns, and each costs a fit; compare groups "
                "of them as candidates instead"
            )
        own, others = values[name][valid], 1 - np.eye(len(labels[name]))
        without = scores((own * mask for mask in others), len(others))
        return _tabled({k: logs[name] - x for k, x in zip(labels[name], without)}, layout.labels)

    return _tabled({name: x - nothing for name, x in logs.items()}, layout.labels, columns)


def _labels(shapes: object) -> list[str]:
    """A label for each of a summary's flattened columns."""
    return [
        jax.tree_util.keystr(path, simple=True, separator=".") + (str(list(index)) if index else "")
        or "[0]"
        for path, leaf in jax.tree.leaves_with_path(shapes)
        for index in np.ndindex(leaf.shape)
    ]
