import io

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxabc
from jaxabc import checks, plots
from tests.helpers import NORMAL, noisy, pmc, rejection

NAME = r"_$\undefined{$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    prior = {NAME: dist.Normal(), "n": dist.DiscreteUniform(0, 3), "fixed": dist.Delta(0.5)}
    model = jaxabc.Model(prior, lambda k, t: noisy(k, t[NAME] + t["n"]))
    return pmc(0, model, 3.0, epsilon=[3, 1, 0.5])


def render(axes):
    np.ravel(axes)[0].figure.savefig(io.BytesIO(), dpi=30)
    return axes


def test_marginals_show_weights_the_prior_and_the_truth(result):
    axes = render(plots.marginals(result, truth={NAME: 9.0}))
    posterior, prior = (patch.get_data() for patch in axes[1].patches)
    np.testing.assert_allclose(posterior.values, np.bincount(result.particles["n"], result.weights))
    np.testing.assert_allclose(prior.values, 0.25, atol=4.4 * 0.001)
    assert axes[0].get_xlabel() == NAME and axes[0].lines[0].get_xdata()[0] == 9


def test_pairs_generations_and_history(result):
    mesh = render(plots.pairs(result, truth={"n": 1}))[1, 0].collections[0].get_array()
    np.testing.assert_allclose(
        mesh.sum(axis=1), np.bincount(result.particles["n"], result.weights), atol=0.005
    )
    first = render(plots.generations(result))[1].patches[1].get_data().values
    second = result.generations[1]
    np.testing.assert_allclose(first, np.bincount(second.particles["n"], second.weights))
    assert list(render(plots.history(result))[0].lines[0].get_ydata()) == [3, 1, 0.5]


def test_given_axes_are_used_and_counted(result):
    _, axes = plt.subplots(1, 2)
    assert plots.marginals(result, parameters=["n"], ax=axes[0]) is axes[0] and axes[0].patches
    with pytest.raises(ValueError, match="needs 3 axes"):
        plots.marginals(result, ax=axes)
    with pytest.raises(ValueError, match="no 'm'"):
        plots.pairs(result, parameters=["m"])


def test_plots_of_checks():
    calibration = checks.Calibration(
        ranks={NAME: np.linspace(0.25, 0.75, 100)}, num_failed=0, num_simulations=1
    )
    assert sum(bar.get_height() for bar in render(plots.ranks(calibration)).containers[0]) == 100
    assert render(plots.coverage(calibration)).lines[0].get_ydata()[51] == 1
    panel = render(plots.predictive(checks.predictive(0, NORMAL, 7.0)))
    assert panel.get_xlim()[1] >= panel.lines[0].get_xdata()[0] == 7


def test_a_far_mode_is_within_the_axes_and_the_truth_is_drawn_or_refused():
    def simulator(key, theta):
        return theta["mu"] * 0.0

    parts = dist.Normal(np.array([0.0, 60]), 0.3)
    prior = {"mu": dist.MixtureSameFamily(dist.Categorical(np.array([5, 1]) / 6), parts)}
    result = rejection(0, jaxabc.Model(prior, simulator), 0.0, num_simulations=2000, epsilon=1)
    for axes in (plots.marginals(result, prior=False), plots.pairs(result)[0, 0]):
        assert axes.get_xlim()[0] < -0.5 and axes.get_xlim()[1] > 60.5
    for truth in (pd.Series({"mu": 3.0}), pd.DataFrame({"mu": [3.0]}), [3.0], {"mu": 3, "sd": 1}):
        assert plots.marginals(result, truth=truth, prior=False).lines[0].get_xdata()[0] == 3
    with pytest.raises(ValueError, match=r"truth names \['nu'\]"):
        plots.pairs(result, truth={"nu": 3.0})
