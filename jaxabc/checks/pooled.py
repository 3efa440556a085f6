"""Over how many data sets a learned likelihood may be summed.

A true likelihood's score has mean zero at the true parameter (Bartlett 1953). A learned one's has a
small mean m beside its covariance V. Summed over N data sets under a prior of precision P, it moves
the posterior by (N V + P)⁻¹ N m, which stays put while the posterior narrows.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.errors import as_count
from jaxabc.inference.estimator import Estimator
from jaxabc.inference.masking import with_gaps
from jaxabc.model import Model
from jaxabc.model.layout import Layout
from jaxabc.model.priors import ROWS, prior_of
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.keys import as_seed
from jaxabc.numerics.options import quick_jit, with_usual_promotion
from jaxabc.result.loading import check_same_parameters
from jaxabc.samplers.datasets import data_at
from jaxabc.text import format_table
from jaxabc.types import Key, Theta

COUNTS = (1, 3, 10, 30, 100, 300, 1000, 3000)
BEARABLE = 0.5  # posterior SDs of bias, at which a 90% interval still covers 86% of the time
POINTS = 16  # parameter sets at which the bias is measured
BLOCK = 64


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Pooling:
    """The outcome of `pooling`.

    Attributes:
        counts: Numbers of data sets, as far as the simulations can resolve a bias.
        bias: By scalar parameter and count, the bias of the pooled posterior in its own SDs, as a
            root mean square over the parameter sets that were tried.

    Example:
        >>> estimator = jaxabc.train(0, model, max_simulations=2000)
        >>> report = jaxabc.checks.pooling(0, model, estimator, at=0.5, num_simulations=1000)
        >>> len(report.bias["theta"]) == len(report.counts)
        True
    """

    counts: np.ndarray
    bias: dict[str, np.ndarray]

    @property
    def limit(self) -> int:
        """The most data sets, up to the last of `counts`, whose bias is within half an SD."""
        worst = np.maximum.accumulate(np.max(list(self.bias.values()), axis=0))
        if worst[-1] <= BEARABLE:
            return int(self.counts[-1])
        return int(np.interp(BEARABLE**2, np.r_[0, worst**2], np.r_[0, self.counts]))

    def __repr__(self) -> str:
        rows = [["data sets", *(f"{count:,}" for count in self.counts)]]
        rows += [[name, *(f"{x:.2f}" for x in bias)] for name, bias in self.bias.items()]
        advice = (
            "these simulations can vouch for no more"
            if self.limit == self.counts[-1]
            else "for more, train on more simulations or under a narrower prior"
        )
        return (
            f"Bias of a pooled posterior, in its SDs\n{format_table(rows)}\n"
            f"Pool up to {self.limit:,} data sets; {advice}"
        )


@with_usual_promotion
def pooling(
    key: Key,
    model: Model,
    estimator: Estimator,
    *,
    at: Theta | None = None,
    num_simulations: int = 20_000,
) -> Pooling:
    """Measure the bias that builds up when `log_likelihood` is summed over data sets.

    The figures are for data sets that share their parameters. A hierarchy bears more of them, since
    its subjects differ.

    Args:
        key: A JAX key, or an integer seed.
        model: The model to simulate from.
        estimator: From `train`. Its sizes and gaps are given to the simulations.
        at: Where to measure: one parameter set, such as your estimate, or several with a leading
            axis. Default: draws from the prior.
        num_simulations: Shared among up to 16 of those. Each can vouch for a quarter as many data
            sets as it gets.

    Returns:
        A `Pooling`, whose `limit` is the answer.

    Example:
        >>> estimator = jaxabc.train(0, model, max_simulations=2000)
        >>> report = jaxabc.checks.pooling(0, model, estimator, at=0.5, num_simulations=1000)
        >>> report.limit >= 2
        True
    """
    if not isinstance(estimator, Estimator):
        raise TypeError(f"estimator must come from train, not {type(estimator).__name__}")
    seed, trained, model = as_seed(key), estimator._trained, estimator._for(model)
    total, rng = as_count("num_simulations", num_simulations, 1000), seed.generator()
    check_same_parameters(layout := trained.layout, model, "the estimator")
    if not layout.continuous.any():
        raise ValueError("pooling is judged by derivatives, so it needs a continuous parameter")
    prior, real = prior_of(model), np.flatnonzero(layout.continuous)
    draws = layout.to_z(prior.particles(prior.draw(rng, ROWS)[0]))
    points = draws[:POINTS] if at is None else rng.permutation(_points(layout, at))[:POINTS]
    if not np.isfinite(prior.log_probs(layout.to_theta(points))).all():
        raise ValueError("at must lie in the prior's support")
    owners = np.arange(total) % len(points)
    data, valid = data_at(seed, model, prior.completed(layout.to_theta(points[owners])))
    leaves, structure = jax.tree.flatten(with_gaps(trained.masking, rng, data)[0])

    @quick_jit
    @jax.vmap
    @jax.grad
    def score(z: jax.Array, *leaves: jax.Array) -> jax.Array:
        return estimator.log_likelihood(layout.to_theta(z), jax.tree.unflatten(structure, leaves))

    owners = owners[valid]
    unit = np.subtract(*np.quantile(draws[:, real], [0.84, 0.16], axis=0)) / 2  # the prior's SD
    scores = in_blocks(score, BLOCK, points[owners].astype(jnp.result_type(float)), *leaves)
    groups = [unit * scores[owners == i][:, real] for i in np.unique(owners)]
    groups = [x for x in groups if len(x) > 4 * len(real)] or groups[:1]
    counts = np.array([n for n in COUNTS if n == 1 or 4 * n <= np.mean([len(x) for x in groups])])
    squares = np.mean([[_squared_bias(x, n) for n in counts] for x in groups], axis=0)
    names = np.array(layout.labels)[real].tolist()
    return Pooling(counts=counts, bias=dict(zip(names, np.sqrt(np.maximum(squares, 0)).T)))


def _squared_bias(scores: np.ndarray, count: int) -> np.ndarray:
    """The squared bias, less what the noise in the scores' mean adds to it."""
    spread = np.atleast_2d(np.cov(scores.T))
    posterior = np.linalg.inv(count * spread + np.eye(len(spread)))
    gain = count * posterior
    noise = np.diag(gain @ spread @ gain) / len(scores)
    return ((gain @ scores.mean(axis=0)) ** 2 - noise) / np.diag(posterior)


def _points(layout: Layout, at: Theta) -> np.ndarray:
    try:
        named = at if isinstance(at, dict) else {"theta": at}
        free = {
            site.name: np.asarray(named[site.name]).reshape(-1, *site.shape)
            for site in layout.sites
            if site.width
        }
        parts = [site.to_columns(free[site.name]) for site in layout.sites if site.width]
        return np.concatenate(parts, axis=1)
    except (KeyError, ValueError, TypeError) as error:
        raise ValueError(
            "at must have the prior's structure, perhaps with a leading axis"
        ) from error
