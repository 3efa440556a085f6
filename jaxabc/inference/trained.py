"""All of an estimator that a file holds."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxabc.engine.fingerprint import probe_model, same_densities
from jaxabc.engine.problem import Problem
from jaxabc.inference.answers.likelihood import Likelihood
from jaxabc.inference.answers.posterior import Posterior
from jaxabc.inference.masking import Masking
from jaxabc.inference.novelty import Novelty
from jaxabc.learning import packing
from jaxabc.model import Model, families
from jaxabc.model.families import Family
from jaxabc.model.layout import Layout, take
from jaxabc.model.priors import Prior, prior_of
from jaxabc.numerics.outliers import Cloud
from jaxabc.result import loading

PROBE = 256  # prior draws by which a prior is recognised


class Trained(NamedTuple):
    layout: Layout
    posterior: Posterior
    likelihood: Likelihood | None  # if its posteriors were the better on held-out simulations
    novelty: Novelty
    description: dict[str, Any]  # of a data set, packed
    num_simulations: int
    num_invalid: int
    check: dict[str, float]
    alone: bool  # it reads a data set without the model
    prior: list[np.ndarray] | None  # some points, and the prior's log density there
    families: list[tuple[str | None, Family]] | None  # the prior, if it takes no code
    masking: Masking | None
    narrowed: bool  # by `targets=`
    detector: Likelihood | None  # a likelihood that lost, which still names outliers

    @property
    def any_likelihood(self) -> Likelihood | None:
        """The likelihood that was learned, whether it won or lost."""
        return self.likelihood or self.detector

    def has_prior(self, prior: Prior) -> bool:
        assert self.prior is not None
        with np.errstate(over="ignore"):
            return same_densities(
                self.prior[1], prior.log_probs(self.layout.to_theta(self.prior[0]))
            )

    def stored_prior(self) -> Prior | None:
        form = families.decode(self.families)
        prior = None if form is None else prior_of(Model(form))
        return prior if prior and self.has_prior(prior) else None

    def pack(self, problem: Problem | None) -> dict[str, object]:
        return {
            **self._asdict(),
            "layout": dataclasses.asdict(self.layout),
            "posterior": self.posterior.pack(),
            "likelihood": self.likelihood and self.likelihood.pack(),
            "detector": self.detector and self.detector.pack(),
            "masking": self.masking and dataclasses.astuple(self.masking),
            "probe": problem and probe_model(problem),
        }

    @staticmethod
    def unpack(packed: dict[str, Any], code: packing.Code) -> "Trained":
        constants, rounding, cloud, limit, ranges, continuous = packed["novelty"]
        fields = {
            **{name: packed[name] for name in Trained._fields},
            "layout": loading.layout_of(packed["layout"]),
            "posterior": Posterior.unpack(packed["posterior"], code),
            "likelihood": packed["likelihood"] and Likelihood.unpack(packed["likelihood"]),
            "detector": packed["detector"] and Likelihood.unpack(packed["detector"]),
            "novelty": Novelty(constants, rounding, Cloud(*cloud), limit, ranges, continuous),
        }
        if packed["masking"]:
            shapes, sizes, missing = packed["masking"]
            fields["masking"] = Masking(tuple(map(tuple, shapes)), sizes and tuple(sizes), missing)
        return Trained(**fields)


def prior_probe(prior: Prior) -> list[np.ndarray]:
    """Prior draws and their log densities. They ignore any constraint, so a looser one shows."""
    drawn = take(prior.particles(prior.draw_block(np.random.default_rng(0))), np.arange(PROBE))
    with np.errstate(all="ignore"):
        z = prior.described.to_z(drawn)
    return [z, prior.log_probs(prior.described.to_theta(z))]
