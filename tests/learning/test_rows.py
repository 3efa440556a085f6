"""What is found out about a table, and that the density of its rows is one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

from jaxabc.learning.rows import dependence, heads
from jaxabc.learning.rows.columns import Encoded, Kind, choose_warp
from jaxabc.learning.rows.form import Form
from jaxabc.learning.rows.trend import Trend, regressors
from jaxabc.numerics.recurrences import running

SETS, ROWS = 600, 40


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_kind_of_a_column(rng):
    def kind(x, observed=()):
        found = Kind.of(x, np.array(observed))
        return found.size, found.is_number, pytest.approx(found.step)

    real = rng.normal(size=5000)
    assert kind(real) == (0, True, 0)
    assert kind(rng.integers(3, size=5000).astype(float)) == (3, False, 0)
    assert kind(rng.integers(3, size=5000).astype(float), [7]) == (0, True, 1)
    assert kind(rng.poisson(20, 5000).astype(float)) == (0, True, 1)
    assert kind(real.round(1)) == (0, True, 0.1)
    assert kind(real.clip(0)) == (2, True, 0)  # a point mass, and any other value


def test_a_warp_makes_the_noise_normal_and_an_edge_is_found(rng):
    theta, noise = rng.uniform(0, 1, (SETS, 1)), rng.normal(size=(SETS, ROWS))

    def chosen(x):
        return choose_warp(x, theta, 0, by_position=False, is_sample=True)

    assert chosen(theta + noise)[0].linear and chosen(theta + noise)[1] is None
    x = np.exp(3 * theta + noise)
    assert np.corrcoef(chosen(x)[0](x).ravel(), np.log(x).ravel())[0, 1] > 0.999
    edge = chosen(2 * theta + np.exp(noise))[1]
    assert edge[1] == pytest.approx(2, abs=0.06)  # a least value's SD is 0.06, over √(600 / 12)


def test_covariates_are_told_from_an_outcome_that_only_their_slope_moves(rng):
    theta, (first, second, noise) = rng.normal(size=(SETS, 1)), rng.normal(size=(3, SETS, ROWS))
    outcome = (theta * first + noise > 0).astype(float)
    found = dependence.covariates(np.stack([outcome, first, second]), theta)
    assert found.tolist() == [False, True, True]


def test_a_position_and_a_memory_are_told_apart(rng):
    theta, noise = rng.uniform(-0.7, 0.7, (SETS, 1)), rng.standard_t(2, (2, 1, SETS, ROWS))
    trend, moving = theta * np.linspace(-2, 2, ROWS) + noise, noise + theta * np.roll(noise, 1, -1)
    for twins, position, memory in ((theta + noise, 0, 0), (trend, 1, 0), (moving, 0, 1)):
        assert dependence.has_position(twins[0], theta) == position
        assert dependence.has_memory(twins, theta, [(1,), (2,)]) == memory


def test_columns_are_linked_only_if_their_noise_is(rng):
    theta, noise = rng.normal(size=(SETS, 1)), rng.normal(size=(2, 6, SETS, 1))
    assert not dependence.links(theta + noise, theta).any()
    noise[:, 4] += noise[:, 1]
    assert dependence.links(theta + noise, theta)[4, 1]


def test_a_mixture_is_the_product_of_its_columns_and_matches_scipy(rng):
    outputs, values = (
        0.5 * rng.normal(size=(heads.num_outputs(2, True), 3)),
        rng.normal(size=(2, 9)),
    )
    shares, means, logs, shear = np.exp(outputs[0]), outputs[1:3], outputs[3:5], outputs[5]
    sds = np.exp(-heads.MAX_LOG_SCALE * np.tanh(logs / heads.MAX_LOG_SCALE))
    exact = 0
    for k, share in enumerate(shares / shares.sum()):
        factor = np.linalg.solve([[1, 0], [shear[k], 1]], np.diag(sds[:, k]))
        exact += share * stats.multivariate_normal(means[:, k], factor @ factor.T).pdf(values.T)
    given = outputs[..., None, None], values[:, None], np.ones((2, 1, 9), bool), np.tri(2, k=-1)
    found = jax.jit(heads.mixture)(*given, None, None)
    np.testing.assert_allclose(found.sum(axis=0)[0], np.log(exact), rtol=1e-4)


@pytest.mark.parametrize("kind", ["real", "count", "edge"])
def test_each_head_sums_to_one(rng, kind):
    outputs = 0.5 * rng.normal(size=(heads.num_outputs(1, False), 3, 1, 1))
    step = 0.7 if kind == "count" else 0.01
    x, true = np.arange(-14, 14, step)[None, None], np.ones((1, 1, 1), bool)
    intervals = (true, x - step / 2, x + step / 2) if kind == "count" else None
    logs = jax.jit(heads.mixture)(
        outputs, x, x == x, None, intervals, true if kind == "edge" else None
    )
    assert jnp.exp(logs).sum() * (1 if kind == "count" else step) == pytest.approx(1, abs=1e-3)


def test_a_trend_bears_a_column_that_is_mostly_zero(rng):
    theta, y = rng.normal(size=(SETS, 2)), np.zeros((1, SETS, 1), "f")
    y[0, theta[:, 0] > 0.3] = 300
    data = Encoded(np.zeros((0, 0, SETS, 1), "f"), y, (y - 0.5, y + 0.5), y == y)
    trend = Trend.fit(Form((), (0, 0), *[False] * 6), data, theta)
    assert abs(trend.scale_slopes).max() < np.log(300)  # from its width to its greatest value


def test_a_trend_is_as_precise_as_all_its_series_allow(rng):
    theta, noise = rng.uniform(-1, 1, (3000, 2)), rng.normal(size=(3000, 100))
    y = [signal.lfilter([1], [1, *(-0.45 * t)], e) for t, e in zip(theta, noise)]
    y, form = np.array([y], "f"), Form((100,), (0, 0), False, True, *[False] * 4)
    data = Encoded(np.zeros((0, 0, *noise.shape), "f"), y, (y, y), y == y)
    trend, design = Trend.fit(form, data, theta), np.c_[np.ones(3000), theta]
    found = np.einsum("br,rbt->bt", design @ trend.row_slopes[0], regressors(form, data))
    errors = found + design @ trend.slopes[:, 0] - (y[0] - noise)
    # By least squares this sum is chi-squared, with a degree of freedom for each slope.
    slopes = np.count_nonzero(trend.row_slopes) + trend.slopes.size
    assert np.square(errors).sum() < stats.chi2(slopes).isf(1e-3)


@pytest.mark.parametrize("space", [(6, 9), (5, 5, 6)])
def test_the_last_cell_of_a_periodic_grid_sees_its_neighbours_across_the_edges(rng, space):
    # Given its nearest neighbours, a cell of this Markov field has a variance of one.
    sets, axes = 4000, range(-len(space), 0)
    waves = np.meshgrid(*(np.cos(2 * np.pi * np.fft.fftfreq(n)) for n in space), indexing="ij")
    noise = np.fft.fftn(rng.normal(size=(sets, *space)), axes=axes)
    y = np.fft.ifftn(noise / np.sqrt(1 - 0.99 * np.mean(waves, 0)), axes=axes).real
    y, form = y.reshape(1, sets, -1), Form(space, (0, 0), False, True, *[False] * 4)
    given = regressors(form, Encoded(np.zeros((0, 0, *y.shape[1:])), y, (y, y), y == y))[..., -1].T
    slopes, _, rank, _ = np.linalg.lstsq(given, y[0, :, -1])
    left = np.square(y[0, :, -1] - given @ slopes).sum()
    assert left < stats.chi2(sets - rank).isf(1e-3)


def test_a_running_average_and_its_gradient_match_a_loop(rng):
    kept, added = rng.uniform(size=(2, 3, 2, 37)).astype("f")

    def by_loop(kept, added):
        steps = jnp.moveaxis(kept, -1, 0), jnp.moveaxis(added, -1, 0)
        found = jax.lax.scan(lambda h, x: (x[0] * h + x[1],) * 2, jnp.zeros((3, 2)), steps)[1]
        return jnp.moveaxis(found, 0, -1)

    found, exact = (
        jax.jit(jax.value_and_grad(lambda *x, f=f: jnp.sin(f(*x)).sum(), (0, 1)))(kept, added)
        for f in (running, by_loop)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), found, exact)
