"""What a paper needs: several results in one plot, and the worst statistics first."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from tests.helpers import noisy, pmc


@pytest.fixture(autouse=True)
def close():
    yield
    plt.close("all")


def test_results_are_overlaid_under_their_names():
    model = jaxabc.Model(dist.Normal(np.zeros(2), 3), noisy)
    seen = {"$a^$": -3.0, "high": 3.0}
    results = {name: pmc(0, model, [x, x], epsilon=[4, 1]) for name, x in seen.items()}
    for plot in (jaxabc.plots.marginals, jaxabc.plots.pairs):
        axes = plot(results)
        first = axes.flat[0]
        first.figure.canvas.draw()
        assert [text.get_text() for text in first.get_legend().get_texts()][:2] == list(seen)
        for name, x in seen.items():
            ((heights, edges, _),) = (p.get_data() for p in first.patches if p.get_label() == name)
            assert abs(np.average(edges[1:], weights=heights) - 0.9 * x) < 0.5
    centres = [lines.get_paths()[-1].vertices.mean(axis=0) for lines in axes[1, 0].collections]
    np.testing.assert_allclose(centres, [[-2.7, -2.7], [2.7, 2.7]], atol=0.6)


def test_the_worst_statistics_come_first_and_keep_their_names():
    def summary(x):
        return {f"s{i}": x[i] for i in range(40)}

    model = jaxabc.Model(dist.Normal(0, 0.1), lambda key, t: noisy(key, jnp.full(40, t)), summary)
    observed = 9.0 * (np.arange(40) == 38)
    check = jaxabc.checks.predictive(0, model, observed)
    assert repr(check).splitlines()[1].startswith("s38")
    assert jaxabc.plots.predictive(check)[0].get_xlabel().startswith("s38")
    result = jaxabc.rejection(0, model, 0 * observed, num_simulations=2000, epsilon=100.0)
    ticks = jaxabc.plots.misfit(jaxabc.checks.misfit(0, model, observed, result)).get_xticklabels()
    assert len(ticks) == 20 and {tick.get_text() for tick in ticks} <= set(summary(observed))
