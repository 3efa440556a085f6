"""Well aimed rounds have nearly equal weights, so a whole run hardly shows a fault in them."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from jaxabc.inference.proposal import Proposals, TruncatedPrior
from jaxabc.inference.simulations import Store
from jaxabc.model.priors import prior_of
from jaxabc.model.space import Space
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.weights import effective_size
from tests.helpers import BETA, Mismatch, assert_cdf, grid_cdf

SPACE = Space(prior_of(BETA), np.dtype("float32"))


def aimed(rng, mean, sd):
    u, even = rng.normal(mean, sd, (2000, 1)), np.full(2000, 1 / 2000)
    return TruncatedPrior.fit(rng, SPACE, u, even, fit_mixture(rng, u, even, 4))


def weighted(weights):
    return SimpleNamespace(weights=weights / weights.sum(), ess=effective_size(weights))


@pytest.mark.parametrize(
    "aims",
    [
        [(0.0, 0.3)],
        [(0.0, 1.0), (-2.0, 0.2)],
        [(-1.0, 2.0), (0.5, 0.5), (0.0, 0.2)],
    ],
)
def test_the_weights_turn_all_rounds_into_the_latest(aims):
    rng = np.random.default_rng(0)
    truncated = tuple(aimed(rng, *aim) for aim in aims)
    draws, tries = zip(SPACE.draw(rng, 40_000), *(f.draw(rng, SPACE, 10_000) for f in truncated))
    u = np.vstack(draws)
    proposals = Proposals(SPACE, truncated, tries, 10_000)
    rows, weights = proposals.as_latest(rng, Store.of(u, u[:, :0], len(u)))
    assert effective_size(weights) > 10_500  # the earlier rounds add to it
    exact = grid_cdf(lambda t: np.exp(proposals.log_latest(t[:, None])))
    assert_cdf(weighted(weights), exact, u[rows, 0])


def test_a_posterior_under_the_proposal_is_weighed_back_to_the_prior():
    """The proposal is off to one side, so the draws are biased and the weights are unequal."""
    rng = np.random.default_rng(0)
    proposals = Proposals(SPACE, (aimed(rng, 0.3, 0.25),))
    trained = proposals.truncated[0].draw(rng, SPACE, 200_000)[0]
    u = trained[stats.norm.pdf(trained[:, 0], -0.3, 0.15) > rng.uniform(0, 2.7, len(trained))]
    weights, missed = proposals.to_prior(u, np.ones(len(u)), trained)
    exact = grid_cdf(lambda t: np.exp(SPACE.log_prior(t[:, None])) * stats.norm.pdf(t, -0.3, 0.15))
    assert missed < 0.002
    assert_cdf(weighted(weights), exact, u[:, 0], slack=missed)
    with pytest.raises(Mismatch):
        assert_cdf(weighted(np.ones(len(u))), exact, u[:, 0])


def test_a_draw_far_from_every_simulation_gets_no_weight():
    rng = np.random.default_rng(0)
    proposals = Proposals(SPACE, (aimed(rng, 0.0, 0.1),))
    trained = proposals.truncated[0].draw(rng, SPACE, 5000)[0]
    u = np.vstack([rng.normal(0, 0.1, (999, 1)), [[-6.0]]])
    weights, missed = proposals.to_prior(u, np.ones(1000), trained)
    assert weights[-1] == 0 and missed >= 0.001
