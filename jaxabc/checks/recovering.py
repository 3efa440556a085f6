"""How well an estimator recovers known parameters, each alone and all together."""

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import jax
import numpy as np
from scipy.stats import kstest

from jaxabc.checks.calibration import ALARM, Calibration
from jaxabc.errors import as_count
from jaxabc.inference.estimator import Estimator
from jaxabc.inference.masking import with_gaps
from jaxabc.learning import features
from jaxabc.learning.scaling import Scaling
from jaxabc.learning.structure import richest_structure
from jaxabc.model import Model
from jaxabc.model.layout import columns_of
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.keys import as_seed, key_of, random_words
from jaxabc.numerics.memory import check_fits
from jaxabc.numerics.options import quick_jit, with_usual_promotion
from jaxabc.numerics.regression import regress
from jaxabc.result.loading import check_same_parameters
from jaxabc.samplers.datasets import predictive_pairs
from jaxabc.text import format_table
from jaxabc.types import Data, Key, Theta

BLOCK = 64  # data sets at a time
SIZE_GROUPS = 3
MAX_PAIRED = 12  # parameters whose pairs are tested
MIN_GUIDES = 1000  # further simulations, from which TARP's reference points are regressed


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Recovery(Calibration):
    """The outcome of `recovery`: a `Calibration` with more.

    Attributes:
        truths: By scalar parameter and data set, the true value.
        estimates: Likewise, the posterior mean.
        sds: Likewise, the posterior SD.
        prior_sds: By scalar parameter.
        sizes: The length of each data set, if the estimator has `sizes`.
        joint: By joint test, ranks that are uniform if the posteriors are right: `"TARP"`, and one
            for each pair of parameters.

    Example:
        >>> estimator = jaxabc.train(0, model, max_simulations=2000)
        >>> report = jaxabc.checks.recovery(0, model, estimator, num_datasets=200)
        >>> 0.3 < report.r_squared["theta"] < 0.7  # the data halve the variance
        True
    """

    truths: dict[str, np.ndarray]
    estimates: dict[str, np.ndarray]
    sds: dict[str, np.ndarray]
    prior_sds: dict[str, float]
    sizes: np.ndarray | None
    joint: dict[str, np.ndarray]

    @property
    def r_squared(self) -> dict[str, float]:
        """The share of each parameter's prior variance that the estimates explain."""
        return {
            name: float(1 - np.mean((self.estimates[name] - x) ** 2) / self.prior_sds[name] ** 2)
            for name, x in self.truths.items()
        }

    @property
    def contraction(self) -> dict[str, float]:
        """The share that the posteriors claim to remove. If they are right, it is `r_squared`."""
        return {k: float(1 - np.mean(x**2) / self.prior_sds[k] ** 2) for k, x in self.sds.items()}

    def _worst_joint(self) -> tuple[float, float, str]:
        tests = ((kstest(ranks, "uniform"), name) for name, ranks in self.joint.items())
        return min((float(test.pvalue), float(test.statistic), name) for test, name in tests)

    @property
    def joint_p_value(self) -> float:
        """One p-value for all the joint tests, by Bonferroni's bound."""
        return min(1.0, len(self.joint) * self._worst_joint()[0])

    def by_size(self) -> dict[tuple[int, int], "Recovery"]:
        """A report each for the short, middling and long data sets, by their range of lengths."""
        if self.sizes is None:
            return {}
        edges = np.quantile(self.sizes, np.arange(1, SIZE_GROUPS) / SIZE_GROUPS)
        groups, found = np.searchsorted(edges, self.sizes), {}
        for rows in (groups == group for group in np.unique(groups)):

            def part(
                columns: dict[str, np.ndarray], rows: np.ndarray = rows
            ) -> dict[str, np.ndarray]:
                return {name: x[rows] for name, x in columns.items()}

            sizes = self.sizes[rows]
            found[int(sizes.min()), int(sizes.max())] = dataclasses.replace(
                self,
                ranks=part(self.ranks),
                truths=part(self.truths),
                estimates=part(self.estimates),
                sds=part(self.sds),
                joint=part(self.joint),
                sizes=sizes,
            )
        return found

    def __repr__(self) -> str:
        groups = {"all": self} | {f"{a} to {b}": x for (a, b), x in self.by_size().items()}
        rows = [["", "size", "R²", "contraction", "90% coverage"]]
        for name, (size, part) in itertools.product(self.ranks, groups.items()):
            figures = f"{part.r_squared[name]:.3f}", f"{part.contraction[name]:.3f}"
            rows.append([name * (size == "all"), size, *figures, f"{part.coverage(0.9)[name]:.1%}"])
        _, distance, worst = self._worst_joint()
        tests = {
            "one at a time": (self.statistic, self.p_value),
            f"jointly, at worst {worst}": (distance, self.joint_p_value),
        }
        verdicts = [
            [name, f"KS distance {ks:.3f}", f"p = {p:.2g}", "NOT passed" if p < ALARM else "passed"]
            for name, (ks, p) in tests.items()
        ]
        count = len(self.joint["TARP"])
        return f"{count:,} data sets\n{format_table(rows)}\n{format_table(verdicts)}"


@with_usual_promotion
def recovery(
    key: Key,
    model: Model,
    estimator: Estimator | Callable[[jax.Array, Data, int], Theta],
    *,
    num_datasets: int = 1000,
    num_draws: int = 500,
) -> Recovery:
    """Judge an estimator on data sets simulated from the prior, with its own sizes and gaps.

    Ranks of one parameter at a time pass a posterior that ignores the data, or has the wrong
    correlations. TARP (Lemos et al. 2023) sees the first, since its reference points are regressed
    on the data. The ranks of the product of two centred parameters (Modrák et al. 2023) see the
    second.

    Args:
        key: A JAX key, or an integer seed.
        model: The model to simulate from.
        estimator: From `train`; or any JAX function like its `sample(key, data, n)`.
        num_datasets: How many to judge by.
        num_draws: From each posterior.

    Returns:
        A `Recovery`, to print or to give to `plots.recovery`.

    Example:
        >>> estimator = jaxabc.train(0, model, max_simulations=2000)
        >>> report = jaxabc.checks.recovery(0, model, estimator, num_datasets=200)
        >>> report.joint_p_value > 0.001
        True

    References:
        Lemos, Coogan, Hezaveh and Perreault-Levasseur (2023). Sampling-based accuracy testing of
        posterior estimators for general inference. ICML.

        Modrák et al. (2023). Simulation-based calibration checking for Bayesian computation: the
        choice of test quantities shapes sensitivity. Bayesian Analysis.
    """
    seed, total = as_seed(key), as_count("num_datasets", num_datasets, 20)
    count, rng = as_count("num_draws", num_draws, 20), seed.generator()
    check_fits(f"num_draws={count:,} for {total:,} data sets", count * total, 16)
    trained = estimator._trained if isinstance(estimator, Estimator) else None
    sample = estimator.sample if isinstance(estimator, Estimator) else estimator
    if not callable(sample):
        raise TypeError(f"estimator must come from train, or be a function, not {estimator!r}")
    if trained:
        model = cast(Estimator, estimator)._for(model)
        check_same_parameters(trained.layout, model, "the estimator")
    theta, data, _ = predictive_pairs(seed, model, None, total + max(total, MIN_GUIDES))
    masking = trained.masking if trained else None
    data, rows = with_gaps(masking, rng, data)
    leaves, structure = jax.tree.flatten(data)
    columns = {name: x for name, x in columns_of(theta).items() if x.std(dtype=float) > 0}
    truths = np.column_stack(list(columns.values())).astype(float)
    total = min(total, len(truths) // 2)

    @quick_jit
    @jax.vmap
    def draw(words: jax.Array, *leaves: jax.Array) -> Theta:
        own = key_of(words)
        return sample(own, jax.tree.unflatten(structure, leaves), count)

    drawn = in_blocks(draw, BLOCK, random_words(rng, total), *(x[:total] for x in leaves))  # type: ignore[arg-type]
    found = columns_of(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), drawn))
    if lacking := [name for name in columns if len(found.get(name, ())) != total * count]:
        raise ValueError(f"the estimator must give n draws in the prior's structure; see {lacking}")
    draws = np.stack([found[name].reshape(total, count) for name in columns], axis=2).astype(float)
    if not np.isfinite(draws).all():
        raise ValueError("the estimator gave NaN for some data sets of this model")

    if trained and masking:
        described = in_blocks(lambda x: trained.posterior.feature_map(x)[1], BLOCK, rows)
    else:
        described = features.read_in_blocks([richest_structure(x.shape[1:]) for x in leaves], rows)
    inputs, unit = Scaling.fit(described)(described.astype(float)), truths.std(axis=0)
    guide = regress(inputs[total:], truths[total:], np.ones(len(truths) - total), "auto")
    truths, means, sds = truths[:total], draws.mean(axis=1), draws.std(axis=1)
    points = np.concatenate([truths[:, None], draws], axis=1)
    distances = np.square((points - guide(inputs[:total])[:, None]) / unit).sum(axis=2)
    centred, names = points - points.mean(axis=1, keepdims=True), list(columns)
    joint = {"TARP": _ranks(rng, distances)} | {
        f"{names[i]} with {names[j]}": _ranks(rng, centred[..., i] * centred[..., j])
        for i, j in itertools.combinations(range(min(len(names), MAX_PAIRED)), 2)
    }
    sizes = None
    if masking and masking.sizes:
        sizes = masking.lengths(rows[:total]).clip(*masking.sizes)
    return Recovery(
        ranks={name: _ranks(rng, points[..., i]) for i, name in enumerate(names)},
        num_failed=0,
        num_simulations=len(rows),
        truths=dict(zip(names, truths.T)),
        estimates=dict(zip(names, means.T)),
        sds=dict(zip(names, sds.T)),
        prior_sds=dict(zip(names, truths.std(axis=0).tolist())),
        sizes=sizes,
        joint=joint,
    )


def _ranks(rng: np.random.Generator, values: np.ndarray) -> np.ndarray:
    """The rank of the first value in each row. Ties are broken at random."""
    below, tied = (values < values[:, :1]).mean(axis=1), (values == values[:, :1]).mean(axis=1)
    return below + tied * rng.random(len(values))
