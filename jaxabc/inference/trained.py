"""All of an estimator that a file holds."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxabc.engine.fingerprint import probe_summary, same_densities
from jaxabc.engine.problem import Problem
from jaxabc.inference.architecture import FeatureMap
from jaxabc.inference.masking import Masking
from jaxabc.inference.pool import Pool
from jaxabc.inference.state import pack_feature_map, unpack_feature_map
from jaxabc.learning import packing
from jaxabc.learning.conditional import ConditionalDensity
from jaxabc.learning.scaling import extremes, sample_of
from jaxabc.learning.summary import LearnedSummary
from jaxabc.model import Model, families
from jaxabc.model.families import Family
from jaxabc.model.layout import Layout, take
from jaxabc.model.priors import Prior, prior_of
from jaxabc.numerics.outliers import Cloud
from jaxabc.numerics.rounding import lost_spread
from jaxabc.result import storage

CLOUD = (1500, 2**21)  # at most so many training sets, and numbers, are kept
STRANGE = (0.999, 1.1)  # data are strange beyond this quantile of isolation, times this margin
PROBE = 256  # prior draws by which a prior is recognised


class Novelty(NamedTuple):
    """What tells that data are unlike the training set."""

    constants: np.ndarray  # by number of a data set, its value if it never varied, and else NaN
    rounding: str | None  # a warning for float32, if the training data needed more
    cloud: Cloud | None = None  # of scaled features
    limit: float = np.inf

    @staticmethod
    def of_raw(pool: Pool) -> "Novelty":
        low, high = jax.device_get(extremes(pool.data, np.int32(len(pool.u))))
        sample = np.asarray(sample_of(pool.data, len(pool.u)))
        rounding = lost_spread("the data that this estimator was trained on", sample, np.dtype("f"))
        return Novelty(np.where(low == high, low, np.nan), rounding)

    def with_raw(self, pool: Pool) -> "Novelty":
        """Having seen these further simulations."""
        if not len(pool.u):
            return self
        low, high = jax.device_get(extremes(pool.data, np.int32(len(pool.u))))
        same = (low == self.constants) & (high == self.constants)
        return self._replace(constants=np.where(same, self.constants, np.nan))

    def with_cloud(self, features: np.ndarray) -> "Novelty":
        count = min(CLOUD[0], CLOUD[1] // features.shape[1], 3 * len(features) // 4)
        cloud = Cloud.of(features[:count])
        limit = STRANGE[1] * np.quantile(cloud.isolation(features[count:][: CLOUD[0]]), STRANGE[0])
        return self._replace(cloud=cloud, limit=float(limit))

    def strange(self, rows: np.ndarray, features: np.ndarray) -> np.ndarray:
        assert self.cloud is not None
        changed = abs(rows - self.constants) > 1e-5 * abs(self.constants)
        return changed.any(axis=1) | (self.cloud.isolation(features) > self.limit)


class Trained(NamedTuple):
    layout: Layout
    feature_map: FeatureMap
    summary: LearnedSummary
    posterior: ConditionalDensity
    novelty: Novelty
    template: object  # the shapes of a data set
    num_simulations: int
    num_invalid: int
    check: dict[str, float]
    alone: bool  # it reads a data set without the model
    columns: list[str] | None  # of the frame that its table came from
    prior: list[np.ndarray] | None  # some points, and the prior's log density there
    families: list[tuple[str | None, Family]] | None  # the prior, if it takes no code
    masking: Masking | None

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
            "feature_map": pack_feature_map(self.feature_map),
            "summary": packing.pack_summary(self.summary),
            "posterior": packing.pack_density(self.posterior),
            "masking": self.masking and dataclasses.astuple(self.masking),
            "probe": problem and probe_summary(problem.summary_of, problem.data_shape),
        }

    @staticmethod
    def unpack(packed: dict[str, Any], code: packing.Code) -> "Trained":
        feature_map = unpack_feature_map(packed["feature_map"], code)
        constants, rounding, cloud, limit = packed["novelty"]
        fields = {
            **{name: packed[name] for name in Trained._fields},
            "layout": storage.layout_of(packed["layout"]),
            "feature_map": feature_map,
            "summary": packing.unpack_summary(packed["summary"], feature_map.architecture),
            "posterior": packing.unpack_density(packed["posterior"], code),
            "novelty": Novelty(constants, rounding, Cloud(*cloud), limit),
        }
        if packed["masking"]:
            shapes, sizes, missing = packed["masking"]
            fields["masking"] = Masking(tuple(map(tuple, shapes)), sizes and tuple(sizes), missing)
        return Trained(**fields)


def prior_probe(prior: Prior) -> list[np.ndarray]:
    """Its draws before the constraint, so that a looser one shows too."""
    drawn = take(prior.particles(prior.draw_block(np.random.default_rng(0))), np.arange(PROBE))
    with np.errstate(all="ignore"):
        z = prior.described.to_z(drawn)
    return [z, prior.log_probs(prior.described.to_theta(z))]
