import dataclasses
import json

import jax
import jax.numpy as jnp
import msprime
import numpy as np
import pytest
from scipy import stats

import jaxabc
from jaxabc import popgen
from jaxabc.popgen.coalescent import simulate_repeats
from jaxabc.popgen.divergence import BOUNDS
from jaxabc.popgen.mutation import net_change
from tests.helpers import Z, shared
from tests.popgen import reference

MODEL = popgen.divergence_model()


@jax.jit
def paper_statistics(theta):
    def one(pair):
        return MODEL.summary(MODEL.simulator(*pair))

    return jax.lax.map(one, (jax.random.split(jax.random.key(0), 4000), theta), batch_size=32)


def fixed(*values):
    return {name: np.full(4000, value, "f") for name, value in zip(BOUNDS, values)}


@pytest.mark.parametrize("rate", [0.01, 0.24, 1.0, 31.9, 500.3, 10_000.0])
def test_mutations_are_skellam(rate):
    draws = np.asarray(jax.jit(net_change)(np.uint32([1, 2]), jnp.full(400_000, rate)))
    law = stats.skellam(rate / 2, rate / 2)
    reach = int(3 * rate**0.5) + 1
    edges = np.unique(np.linspace(-reach, reach - 1, 40).round())
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    assert stats.chisquare(counts, len(draws) * np.diff([0, *law.cdf(edges), 1])).pvalue > 1e-5


def with_msprime(theta, count):
    """Its genealogies, with steps drawn branch by branch, so that no range of sizes is capped."""
    demography, rng = msprime.Demography(), np.random.default_rng(0)
    for name in ("N1", "N2", "N_anc"):
        demography.add_population(name=name, initial_size=theta[name])
    demography.add_population_split(theta["t_div"], derived=["N1", "N2"], ancestral="N_anc")
    for sequence in msprime.sim_ancestry(
        {"N1": 6, "N2": 11}, demography=demography, num_replicates=count, random_seed=1
    ):
        parents, times = sequence.first().parent_array, sequence.nodes_time
        repeats = np.zeros(len(times), int)
        steps = rng.poisson(
            theta["mu"] * np.maximum(times[parents[:-1]] - times, 0) * (parents[:-1] >= 0)
        )
        change = 2 * rng.binomial(steps, 0.5) - steps
        for node in np.argsort(-times, kind="stable")[1:]:
            repeats[node] = repeats[parents[node]] + change[node]
        yield repeats[:34]


def features(repeats):
    a, b = repeats[:, :12], repeats[:, 12:]
    kinds = [(np.diff(np.sort(x), axis=1) != 0).sum(axis=1) for x in (a, b, repeats)]
    same = [(x[:, :, None] == y[:, None]).sum(axis=(1, 2)) for x, y in ((a, a), (b, b), (a, b))]
    gaps = [x[:, 0] - y[:, -1] for x, y in ((a, a), (b, b), (a, b))]
    return [
        *kinds,
        *same,
        *gaps,
        a.var(axis=1).round(6),
        b.var(axis=1).round(6),
        np.ptp(repeats, axis=1),
    ]


single_loci = jax.jit(lambda theta: simulate_repeats(jax.random.key(0), theta, 12, 22, 20_000)[0])


@pytest.mark.parametrize(
    "values",
    [
        (1e4, 2e3, 3e4, 1e3, 5e-4),
        (1e2, 1e5, 1e2, 1e4, 1e-3),
        (1e5, 1e2, 1e5, 10, 1e-3),
        (1e5, 1e5, 1e5, 1e4, 1e-3),
        (1e2, 1e2, 1e2, 10, 1e-4),
        (1e2, 1e2, 1e5, 1e4, 1e-4),
    ],
)
def test_distributions_match_msprime(values):
    theta = dict(zip(BOUNDS, map(float, values)))
    theirs = np.array(list(with_msprime(theta, 3000)))
    for a, b in zip(features(np.asarray(single_loci(theta))), features(theirs)):
        assert stats.ks_2samp(a, b, method="asymp").pvalue > 1e-5


@pytest.mark.slow
def test_closed_forms():
    size, time, mu = 5000, 1000, 5e-4
    rows = np.asarray(paper_statistics(fixed(size, size, size, time, mu)))
    het, var = 1 - (1 + 8 * size * mu) ** -0.5, 2 * size * mu
    for column, exact in {
        2: het,
        3: het,
        4: var,
        5: var,
        11: 2 * mu * time + 2 * var / 100,
    }.items():
        assert abs(rows[:, column].mean() - exact) < Z * stats.sem(rows[:, column])


@pytest.mark.slow
def test_moments_match_diyabc():
    rng, cases = np.random.default_rng(0), json.loads(shared("genepop/moments.json").read_text())
    prior = {name: rng.uniform(*bounds, 4000).astype("f") for name, bounds in BOUNDS.items()}
    for name, theta in {"prior": prior, "fixed": fixed(5000, 5000, 5000, 1000, 5e-4)}.items():
        rows, case = np.asarray(paper_statistics(theta), float), cases[name]
        mean, sd = (np.array([case[kind][s] for s in popgen.STATISTICS]) for kind in ("mean", "sd"))
        error = Z * np.sqrt(1 / 4000 + 1 / case["data_sets"])
        assert (abs(rows.mean(axis=0) - mean) < error * sd).all()
        assert (abs(rows.var(axis=0) - sd**2) < error * np.square(rows - mean).std(axis=0)).all()


def test_simulations_copy_the_shape_and_gaps_of_the_data_and_leave_out_other_loci(x64):
    rng = np.random.default_rng(0)
    data = reference.genotypes_of(100 * (rng.random((9, 3, 2)) > 0.2), (2, 7), (2, 3, 4))
    with pytest.warns(jaxabc.JaxabcWarning, match="leaves out.*l0"):
        model = popgen.divergence_model(
            dataclasses.replace(data, kinds=("X", "diploid", "diploid"))
        )
    new = jax.jit(model.simulator)(jax.random.key(0), dict(zip(BOUNDS, (1e4, 1e4, 1e4, 1e3, 1e-3))))
    np.testing.assert_array_equal(new.alleles > 0, data.alleles[:, 1:] > 0)
    assert not np.where(new.alleles > 0, (new.alleles - 100) % np.array([[3], [4]]), 0).any()
    np.testing.assert_allclose(model.summary(new), reference.statistics(new), rtol=1e-10)
