"""Fisher information and mutual information, against their exact values."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc import differentiable, plots, summaries
from jaxabc.differentiable import fisher
from jaxabc.differentiable.jumps import JUMPS, SMOOTH, _dependence
from tests.helpers import NORMAL, noisy

DRAWS = jaxabc.Model(
    {"sd": dist.Uniform(0.1, 5), "mu": dist.Normal(0, 3)},
    lambda key, t: t["mu"] + t["sd"] * jax.random.normal(key, (10,)),
)
AT = {"mu": 1.0, "sd": 2.0}


def moments(x):
    return x.mean(), jnp.square(x).mean()


def assert_exact(found, exact, most):
    """Within its own stated error, which must be no more than a share `most` of the diagonal."""
    exact = np.atleast_2d(exact)
    assert (abs(found.matrix - exact) <= 4.4 * found.error).all(), found
    assert (np.diag(found.error) < most * np.diag(exact)).all(), found


def test_a_smooth_problem_is_differentiated():
    found = fisher(0, DRAWS, AT, summary=moments)
    assert_exact(found, np.diag([5, 2.5]), 0.02)
    assert (found.names, found.method) == (("sd", "mu"), "autodiff") and "implied SD" in str(found)
    np.testing.assert_allclose(found.sds, [0.2**0.5, 0.4**0.5], rtol=0.04)


def counts(key, theta):
    first, second = jax.random.split(key)
    return jnp.append(jax.random.poisson(first, theta, (4,)), jax.random.normal(second, (40,)))


def partly_hidden(key, theta):
    """Autodiff sees the first of these alone."""
    first, second = jax.random.normal(key, (2,))
    return theta + first, (theta + second > 0).astype(float)


@pytest.mark.parametrize(
    ("simulator", "prior", "theta", "exact"),
    [
        (counts, dist.Uniform(0, 20), 5.0, 4 / 5),
        (partly_hidden, dist.Normal(), 0.0, 1 + 2 / np.pi),
        (
            jaxabc.numpy_simulator(lambda rng, t: rng.normal(t, 0.5), like=0.0),
            dist.Normal(),
            0.0,
            4,
        ),
    ],
    ids=["counts", "comparison", "callback"],
)
def test_what_autodiff_misses_is_found_by_differences(simulator, prior, theta, exact):
    found = fisher(0, jaxabc.Model(prior, simulator), theta)
    assert found.method == "differences"
    assert_exact(found, exact, 0.04)


def signed(a):
    return a / abs(a)


@pytest.mark.parametrize(
    "through",
    [
        signed,
        lambda a: jnp.arctan2(a, -1e-6),
        lambda a: jnp.angle(1e-6j * a - 1),
        lambda a: jax.lax.sort_key_val(jnp.stack([a, 0.0]), jnp.arange(2.0))[1][0],
    ],
    ids=["a / abs(a)", "arctan2", "angle", "sort_key_val"],
)
def test_a_jump_is_found_whatever_makes_it(through):
    """Each gives the sign of a normal draw, scaled and shifted."""
    model = jaxabc.Model(dist.Normal(), lambda key, t: through(t + jax.random.normal(key)))
    found = fisher(0, model, 0.0)
    assert found.method == "differences"
    assert_exact(found, 2 / np.pi, 0.04)


def test_a_parameter_that_moves_no_mean_spoils_no_other():
    keys = jax.random.split(jax.random.key(0), 20)
    sds = jax.jit(jax.vmap(lambda key: fisher(key, DRAWS, AT, num_simulations=4000).sds))(keys)
    assert np.isinf(sds[:, 0]).all()
    np.testing.assert_allclose(sds[:, 1], 0.4**0.5, rtol=4.4 * (0.5 / 4000) ** 0.5)
    sums = jaxabc.differentiable.Information(
        np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 4]]), np.zeros((3, 3)), tuple("abc"), "autodiff"
    )
    np.testing.assert_allclose(sums.sds, [np.inf, np.inf, 0.5])


@pytest.mark.slow
def test_many_useless_statistics_do_not_inflate_it():
    """With 60 statistics in 150 simulations, C⁻¹ alone would add 70%, and J's noise as much."""

    def simulator(key, theta):
        e = jax.random.normal(key, (60,))
        return jnp.append(theta + e[0], jnp.exp(theta) * e[1:])

    model = jaxabc.Model(dist.Normal(), simulator)
    keys = jax.random.split(jax.random.key(0), 400)
    found = jax.jit(jax.vmap(lambda key: fisher(key, model, 0.0, num_simulations=150)))(keys)
    values = np.ravel(found.matrix)
    assert abs(values.mean() - 1) < 4.4 * stats.sem(values)
    assert 0.75 < np.sqrt(np.mean(found.error**2)) / values.std() < 1.5


@pytest.mark.slow
def test_faults_are_named():
    for summary in (lambda x: (x[0], 1.0), lambda x: (x[0], x[1], x[0] - 3 * x[1])):
        with pytest.raises(ValueError, match=r"singular: its statistics \[[12]\]"):
            fisher(0, DRAWS, AT, summary=summary, num_simulations=300)
    with pytest.raises(ValueError, match="too few"):
        fisher(0, DRAWS, AT, num_simulations=12)
    with pytest.warns(jaxabc.JaxabcWarning, match="too few"):
        fisher(0, DRAWS, AT, summary=moments, num_simulations=12)
    with pytest.raises(ValueError, match="NaN"):
        fisher(0, DRAWS, AT, summary=jnp.log, num_simulations=300)
    with pytest.raises(ValueError, match="inside the prior's bounds"):
        fisher(0, DRAWS, {**AT, "sd": 7.0})
    with pytest.raises(ValueError, match="shapes"):
        fisher(0, DRAWS, [1.0, 2.0])


@pytest.mark.parametrize(
    ("function", "jumps"),
    [
        (lambda x: jax.nn.relu(x) + jnp.sort(x) + jax.random.gamma(jax.random.key(0), x), False),
        (lambda x: jax.lax.fori_loop(0, 3, lambda i, y: jnp.sin(y) + i, x), False),
        (lambda x: x * (jax.random.uniform(jax.random.key(0)) < 0.5), False),
        (lambda x: x + jnp.round(x), True),
        (lambda x: jax.lax.scan(lambda y, _: (y + (y > 1), y), x, length=3)[1], True),
        (lambda x: jax.lax.while_loop(lambda y: y[0] < 9, lambda y: 2 * y, x), True),
        (lambda x: jaxabc.random.poisson(jax.random.key(0), x), True),
        (lambda x: jaxabc.random.binomial(jax.random.key(0), 9, x / 3), True),
    ],
)
def test_jumps_are_found(function, jumps):
    assert (JUMPS in _dependence(jax.make_jaxpr(function)(jnp.ones(2)), [SMOOTH])) == jumps


def decay(times):
    return jaxabc.Model(
        dist.Uniform(0.1, 3).expand([2]),
        lambda key, t: t[0] * jnp.exp(-t[1] * times) + 0.1 * jax.random.normal(key, times.shape),
    )


@pytest.mark.slow
def test_the_best_times_to_sample_a_decay_are_found():
    """They are 0 and 1 / rate (Box and Lucas 1959)."""

    @jax.jit
    def step(times, key):
        def information(times):
            found = fisher(key, decay(times), np.array([1, 0.5]), num_simulations=200)
            return jnp.linalg.slogdet(found.matrix)[1]

        return jnp.maximum(times + 0.3 * jax.grad(information)(times), 0)

    times = jnp.array([0.5, 4.0])
    for key in jax.random.split(jax.random.key(0), 100):
        times = step(times, key)
    np.testing.assert_allclose(times, [0, 2], atol=1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_gradients_through_a_batch_and_a_summary_match_differences(x64):
    def spread(times):
        return differentiable.simulate(0, decay(times), num_simulations=50).data.std()

    def information(power):
        summary = lambda x: (x.mean(), (abs(x - 1) ** power).mean())  # noqa: E731
        return fisher(0, DRAWS, AT, summary=summary, num_simulations=2000).matrix[0, 0]

    for function, x in ((lambda t: spread(t * jnp.arange(3)), 0.7), (information, 1.5)):
        slope = (function(x + 1e-5) - function(x - 1e-5)) / 2e-5
        np.testing.assert_allclose(jax.grad(function)(x), slope, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(spread)(jnp.ones(2)), spread(jnp.ones(2)), rtol=1e-12)


def test_a_gradient_through_a_count_warns():
    def information(exposure):
        model = jaxabc.Model(dist.Uniform(1, 9), lambda k, t: jax.random.poisson(k, exposure * t))
        return fisher(0, model, 5.0, num_simulations=2000).matrix[0, 0]

    with pytest.warns(jaxabc.JaxabcWarning, match="through a count"):
        jax.eval_shape(jax.grad(information), 1.0)


def test_a_traced_batch_meets_the_constraint_and_holds_no_failure():
    model = jaxabc.Model(
        dist.Normal(), lambda k, t: jnp.log(noisy(k, t)), constraint=lambda t: t < 1
    )
    batch = jax.jit(lambda key: differentiable.simulate(key, model, num_simulations=500))(
        jax.random.key(0)
    )
    assert np.isfinite(batch.data).all() and (batch.particles < 1).all()
    with pytest.warns(jaxabc.JaxabcWarning, match="left out"):
        kept = differentiable.simulate(0, model, num_simulations=500)
    np.testing.assert_allclose(np.unique(batch.particles), np.sort(kept.particles), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_mutual_information_in_all_by_parameter_and_by_column():
    def simulator(key, t):
        return jnp.array([3 * t["a"], t["a"] + t["b"], 0]) + jax.random.normal(key, (3,))

    def exact(rows):
        """In all, and about each."""
        rows = np.array([[3, 0], [1, 1], [0, 0]])[rows]
        covariance = np.linalg.inv(np.eye(2) + rows.T @ rows)
        return -0.5 * np.log([np.linalg.det(covariance), *np.diag(covariance)])

    def figures(comparison, name):
        values = comparison.information[name], *comparison.by_parameter[name].values()
        return np.array(values), np.array(
            [comparison.error[name], *comparison.error_by_parameter[name].values()]
        )

    model = jaxabc.Model({"a": dist.Normal(), "b": dist.Normal()}, simulator)
    candidates = {"data": None, "$first": lambda x: jnp.exp(x[0]), "useless": lambda x: x[2]}
    found = summaries.compare(0, model, candidates)
    columns = found.columns("data")
    cases = [(found, name, exact(rows)) for name, rows in zip(candidates, ([0, 1], [0], [2]))]
    cases += [
        (columns, f"[{i}]", exact([0, 1]) - exact(rows))
        for i, rows in enumerate(([1], [0], [0, 1]))
    ]
    for comparison, name, truth in cases:
        values, errors = figures(comparison, name)
        assert (abs(values - truth) < 0.01 + 4.4 * errors).all() and errors.max() < 0.012, name
    assert "useless" in str(found) and len(plots.information(found)) == 3
    with pytest.raises(TypeError, match="'bad'"):
        summaries.compare(0, dataclasses.replace(NORMAL), {"bad": 3})
