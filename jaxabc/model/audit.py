"""Before a run: do the prior's draws, its density and its support agree?"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

from jaxabc.errors import X64_HINT, warn
from jaxabc.model import densities
from jaxabc.model.definition import Model
from jaxabc.model.layout import Layout
from jaxabc.model.priors import Prior
from jaxabc.numerics.keys import resolution
from jaxabc.types import Points

# Their draws and densities are tested with the package, so a run need not compile a check.
_SOUND = (
    dist.Uniform, dist.Normal, dist.HalfNormal, dist.Exponential, dist.LogUniform, dist.LogNormal,
    dist.DiscreteUniform, dist.CategoricalProbs, dist.BernoulliProbs, dist.Delta,
)  # fmt: skip
STEPS = 24
LIMIT = 6.0  # standard errors: a sound column passes all but once in 250 million


class _Findings(NamedTuple):
    lost: list[str]  # every sampler drops these draws
    mismatched: list[str]  # only those that use the density go wrong


def audit(model: Model, prior: Prior, *, uses_density: bool) -> None:
    """Refuse a prior whose parts disagree in a way that the sampler would suffer from."""
    findings = _findings(model, prior)
    if uses_density and findings.mismatched:
        raise ValueError(findings.mismatched[0])
    for message in findings.lost:
        warn(message)


def has_true_density(model: Model, prior: Prior) -> bool:
    """Whether the prior's density is that of its draws."""
    return not _findings(model, prior).mismatched


def _findings(model: Model, prior: Prior) -> _Findings:
    given = model.prior.values() if isinstance(model.prior, Mapping) else [model.prior]
    if all(map(_is_sound, given)):
        return _Findings([], [])
    with jax.ensure_compile_time_eval():
        return model._cached((prior, "audit"), lambda: _examine(prior))


def _is_sound(fn: object) -> bool:
    base = densities.unwrap(fn)
    if type(base) is dist.Normal and np.any(
        base.scale < 64 * resolution() * abs(np.asarray(base.loc))
    ):
        return False
    return type(base) in _SOUND


def _examine(prior: Prior) -> _Findings:
    rng, names, layout = np.random.default_rng(0), list(prior.charts), prior.layout

    def by_site(z: Points) -> np.ndarray:
        return np.column_stack(prior.on_rows("sites", prior.site_densities, z))

    z, findings = prior.draw_block(rng), _Findings([], [])
    outside = ~np.isfinite(by_site(z))
    # A bad value spoils the sites that depend on it, so the first one is to blame.
    for name, share in zip(names, (outside & (outside.cumsum(axis=1) == 1)).mean(axis=0)):
        cause = (
            f"{share:.1%} of the draws from the prior of {name!r} lie outside its support or have "
            "no finite density"
        )
        remedy = f"check its parameters and support. If it lies far in a tail, {X64_HINT}"
        if share > 0.99:
            raise ValueError(f"{cause}; {remedy}")
        if share > 0.001:
            findings.lost.append(f"{cause}. They are dropped, which changes the prior; {remedy}")
    z = z[~outside.any(axis=1)]
    if len(z) < 100:
        return findings

    flagged = set()
    for name, column in zip(layout.owners[layout.continuous].tolist(), z.T[layout.continuous]):
        values, counts = np.unique(column, return_counts=True)
        if len(values) == 1:
            raise ValueError(
                f"every draw from the prior of {name!r} is {values[0]:g}. For a constant, write "
                f"Delta; otherwise draw from the key that the prior is given or, if it is "
                f"narrow, {X64_HINT}"
            )
        if (share := counts.max() / len(z)) > 0.03 and name not in flagged:
            flagged.add(name)
            findings.mismatched.append(
                f"{share:.0%} of the draws from the prior of {name!r} are one value, which its "
                "density does not describe, so the posterior would be wrong; write a point mass as "
                f"a MixtureGeneral with a Delta, or use rejection. If it is rounding, {X64_HINT}"
            )
    drifted = _drifts(rng, z, layout, lambda z: by_site(z).sum(axis=1))
    if wrong := sorted(set(layout.owners[drifted].tolist()) - flagged):
        findings.mismatched.append(
            f"the prior's draws of {wrong} do not follow its density and support, so the "
            "posterior would be wrong; make sample, log_prob and support agree, or use rejection"
        )
    return findings


def _drifts(
    rng: np.random.Generator, z: Points, layout: Layout, log_density: Callable[[Points], np.ndarray]
) -> np.ndarray:
    """By column, whether Metropolis steps under the density move the draws' distribution.

    If the two agree, a chain's start and end are exchangeable, so any statistic's mean change is 0.
    """
    ruler, start = np.split(z, [len(z) // 8])
    point, level = start, log_density(start)
    for _ in range(STEPS):
        a, b = ruler[rng.integers(len(ruler), size=(2, len(start)))]
        size = np.where(layout.category, 1, rng.choice([1, 0.5, 0.1], (len(start), 1)))
        moved = (point + size * (a - b) * (rng.random(a.shape) < 2 / layout.width)).astype(z.dtype)
        proposed = log_density(moved)
        with np.errstate(invalid="ignore"):
            accept = np.isfinite(proposed) & (proposed - level > -rng.exponential(size=len(level)))
        point, level = np.where(accept[:, None], moved, point), np.where(accept, proposed, level)
    ordered = np.sort(ruler, axis=0).T
    before, after = (
        np.array([np.searchsorted(o, column) for o, column in zip(ordered, x.T)]) / len(ruler) - 0.5
        for x in (start, point)
    )
    changes = np.stack([after - before, abs(after) - abs(before)])
    return (abs(changes.sum(axis=2)) > LIMIT * np.linalg.norm(changes, axis=2)).any(axis=0)
