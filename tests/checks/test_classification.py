import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from sklearn.ensemble import RandomForestClassifier

import jaxabc
from tests.helpers import Z, simulate


def model_with(sd, fails=0.0):
    def simulator(key, mu):
        first, second = jax.random.split(key)
        x = jax.random.normal(first, (30,)).at[:3].multiply(sd).at[:3].add(mu)
        return jnp.where(jax.random.uniform(second) < fails, jnp.nan, x)

    return jaxabc.Model(dist.Normal(), simulator, jnp.ravel)


def evidence(sd, x):
    return stats.multivariate_normal(np.zeros(3), sd**2 * np.eye(3) + 1).pdf(x[..., :3])


@pytest.mark.slow
def test_it_nears_the_exact_answer_and_beats_a_forest():
    """Three of thirty summaries matter."""
    models = {"narrow": model_with(1.0), "wide": model_with(2.0)}
    tables = {
        name: simulate(n, model, num_simulations=10_000)
        for n, (name, model) in enumerate(models.items())
    }
    rows, labels = np.vstack([t.summaries for t in tables.values()]), np.repeat([0, 1], 10_000)
    observed = np.r_[1.5, -0.5, 0.0, rows[0, 3:]]
    choice = jaxabc.model_choice(0, models, observed, tables=tables, progress=False)
    exact = evidence(1, observed) / (evidence(1, observed) + evidence(2, observed))
    assert abs(choice.probabilities["narrow"] - exact) < Z * choice.standard_errors["narrow"] < 0.15
    assert abs(choice.local_error_rate - (1 - exact)) < 0.03 + Z * 0.5 / 1000**0.5
    best = np.mean((evidence(2, rows) > evidence(1, rows)) != labels)
    forest = RandomForestClassifier(60, min_samples_leaf=3, oob_score=True, random_state=0).fit(
        rows, labels
    )
    assert (
        best - Z * 0.2 / len(rows) ** 0.5
        < choice.error_rate
        < min(best + 0.01, 1 - forest.oob_score_)
    )
    assert choice.error_rate == pytest.approx(
        (choice.confusion["narrow"]["wide"] + choice.confusion["wide"]["narrow"]) / 2
    )


@pytest.mark.slow
def test_prior_weights_and_failures_count_and_strange_data_warn():
    models = {"sound": model_with(1.0), "failing": model_with(1.0, 0.5)}
    options = {"max_simulations": 3000, "prior": {"sound": 1, "failing": 6}, "progress": False}
    with pytest.warns(jaxabc.JaxabcWarning, match="NaN"):
        choice = jaxabc.model_choice(0, models, np.zeros(30), **options)
    assert abs(choice.probabilities["sound"] - 1 / 4) < Z * 0.5 / 1500**0.5 and "errs on" in str(
        choice
    )
    with (
        pytest.warns(jaxabc.JaxabcWarning, match="NaN"),
        pytest.warns(jaxabc.JaxabcWarning, match="every model"),
    ):
        jaxabc.model_choice(0, models, np.full(30, 9.0), **options)
    with pytest.raises(ValueError, match="options of pmc"):
        jaxabc.model_choice(0, models, np.zeros(30), num_particles=10)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [(2, 25), (2, 14)])
def test_vague_priors_are_simulated_near_the_data(counts):
    def poisson(key, rates):
        return jaxabc.random.poisson(key, jnp.broadcast_to(rates, 2))

    rate = 1 / 1000
    models = {
        "one": jaxabc.Model(dist.Exponential(rate), poisson),
        "two": jaxabc.Model(dist.Exponential(rate * np.ones(2)), poisson),
    }
    total = sum(counts)
    one = rate * stats.binom.pmf(counts[0], total, 0.5) * 2**total / (2 + rate) ** (total + 1)
    exact = one / (one + rate**2 / (1 + rate) ** (total + 2))
    choice = jaxabc.model_choice(0, models, np.array(counts), progress=False)
    assert abs(choice.probabilities["one"] - exact) < Z * choice.standard_errors["one"]
    # The log odds are good to about 0.3, and the error from five networks has 4 degrees of freedom.
    overstated = np.sqrt(stats.chi2.isf(stats.norm.sf(Z), 4) / 4)
    assert choice.standard_errors["one"] < 0.005 + overstated * 0.3 * exact * (1 - exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "epsilon"), [({}, None), ({}, [1, 0.1]), ({"mu": dist.Delta(0.0)}, [1, 0.1])]
)
def test_a_null_model_needs_no_parameters(prior, epsilon):
    def simulator(key, theta):
        assert set(theta) <= {"mu"}
        return theta.get("mu", 0) + jax.random.normal(key)

    null, free = (jaxabc.Model(own, simulator) for own in (prior, {"mu": dist.Normal(0, 3)}))
    choice = jaxabc.model_choice(0, {0: null, 1: free}, 1.5, epsilon=epsilon, progress=False)
    exact = 1 / (1 + stats.norm.pdf(1.5, 0, 10**0.5) / stats.norm.pdf(1.5))
    assert abs(choice.probabilities[0] - exact) < Z * choice.standard_errors[0] < 0.15
    assert choice.results[0] is None
    with pytest.raises(ValueError, match="no free parameter"):
        jaxabc.pmc(0, null, 1.5)
