import numpy as np
import pytest
from scipy import stats

import jaxabc
from tests.helpers import NORMAL, assert_cdf, assert_identical, noisy_target, pmc

OPTIONS = {"num_particles": 300, "epsilon": [2, 0.5]}


@pytest.mark.parametrize("recycle", [False, True])
def test_the_last_generation_grows_to_the_ess(recycle):
    result = pmc(0, NORMAL, 1.0, min_ess=20_000, recycle=recycle, **OPTIONS)
    assert 20_000 <= result.ess < 20_500 and len(result.generations) == 2
    assert result.generations[-1].ess == result.ess
    assert result.num_simulations == sum(g.num_simulations for g in result.generations)
    assert len(np.unique(result.particles)) > 0.99 * len(result.weights)
    assert_cdf(result, noisy_target(stats.norm(), 1, 0.5))


def test_budgets_bind_and_a_checkpoint_goes_on(tmp_path):
    options = {**OPTIONS, "min_ess": 5000, "batch_size": 256, "checkpoint": tmp_path / "run"}
    with pytest.warns(jaxabc.JaxabcWarning, match="short of min_ess"):
        short = pmc(0, NORMAL, 1.0, max_simulations=9000, **options)
    assert short.num_simulations <= 9000 and short.ess > 1000
    later = pmc(0, NORMAL, 1.0, **options)
    assert later.ess >= 5000
    np.testing.assert_array_equal(later.particles[: len(short.weights)], short.particles)
    assert_cdf(later, noisy_target(stats.norm(), 1, 0.5))
    assert_identical(later, pmc(0, NORMAL, 1.0, **options))
