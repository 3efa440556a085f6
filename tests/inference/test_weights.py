"""Well aimed rounds have nearly equal weights, so a whole run hardly shows a fault in them."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from jaxabc.inference.proposal import TruncatedPrior
from jaxabc.inference.weights import RoundWeights
from jaxabc.model.priors import prior_of
from jaxabc.model.space import Space
from jaxabc.numerics.weights import effective_size
from tests.helpers import BETA, assert_cdf


@pytest.mark.parametrize(
    "aims",
    [
        [(0.0, 0.3)],
        [(0.0, 1.0), (-2.0, 0.2)],
        [(-1.0, 2.0), (0.5, 0.5), (0.0, 0.2)],
    ],
)
def test_the_weights_turn_badly_aimed_rounds_back_into_the_prior(aims):
    space, rng = Space(prior_of(BETA), np.dtype("float32")), np.random.default_rng(0)
    proposals = tuple(
        TruncatedPrior.fit(rng, space, rng.normal(mean, sd, (2000, 1)), np.full(2000, 1 / 2000))
        for mean, sd in aims
    )
    draws, tries = zip(space.draw(rng, 10_000), *(f.draw(rng, space, 80_000) for f in proposals))
    u, weigh = np.vstack(draws), RoundWeights(space, proposals, tries)
    weights, capped = weigh.after(u, weigh.before(u))
    assert capped == 0  # so nothing but Monte Carlo error is left
    sample = SimpleNamespace(weights=weights, ess=effective_size(weights))
    assert_cdf(sample, stats.beta(2, 5).cdf, space.to_z(u)[:, 0])
