"""Histories against msprime, a plain Wright-Fisher simulation, and DIYABC's own output."""

import itertools
import json

import jax
import jax.numpy as jnp
import msprime
import numpy as np
import pytest
from scipy import linalg, stats

import jaxabc
from jaxabc import popgen
from jaxabc.numerics.weights import quantile
from jaxabc.popgen import History, Mutation, genealogy, groups, stepping
from tests.helpers import KS, Z, finish, rejection, shared, simulate, start_python
from tests.popgen.reference import genotypes_of

COUNT = 4000
WORDS = np.random.default_rng(0).integers(2**32, size=(COUNT, 2), dtype=np.uint32)


def trees_of(history, samples, **theta):
    theta = {name: jnp.array(value, float) for name, value in {"unused": 0, **theta}.items()}
    trees = jax.jit(lambda w: genealogy.simulate_trees(w, history, theta, samples, 2.0))(WORDS)
    assert trees.whole.all()
    return jax.device_get(trees)


def spectrum(parents, lengths, marked):
    """Branch length by the number of marked tips below."""
    n, rows = len(marked), np.arange(len(parents))
    below = np.pad(np.tile(marked, (len(rows), 1)), ((0, 0), (0, n - 1))).astype(int)
    for node in range(2 * n - 2):
        below[rows, n + parents[:, node]] += below[:, node]
    return np.stack([(lengths * (below[:, :-1] == k)).sum(1) for k in range(sum(marked) + 1)], 1)


def assert_same_means(ours, theirs):
    for a, b in ((ours, theirs), (np.sqrt(ours), np.sqrt(theirs))):
        error = np.sqrt(a.var(0) / len(a) + b.var(0) / len(b))
        assert (abs(a.mean(0) - b.mean(0)) <= Z * error + 1e-6).all()


def test_admixture_a_ghost_and_an_old_sample_match_msprime():
    events = ["t merge 1 4", "0 sample 1", "300 sample 2", "0 sample 3", "500 split 3 2 4 0.3"]
    events += ["t-800 varNe 2 400", "t+900 merge 1 2", "t+900 varNe 1 700"]
    trees = trees_of(History("1000 2000 500 3000", events), [3, 3, 4], t=1500)
    demography = msprime.Demography.isolated_model([1000, 2000, 500, 3000])
    demography.add_mass_migration(500, source=2, dest=1, proportion=0.3)
    demography.add_mass_migration(500, source=2, dest=3, proportion=1)
    demography.add_population_parameters_change(700, population=1, initial_size=400)
    demography.add_mass_migration(1500, source=3, dest=0, proportion=1)
    demography.add_mass_migration(2400, source=1, dest=0, proportion=1)
    demography.add_population_parameters_change(2400, population=0, initial_size=700)
    sets = [msprime.SampleSet(n, p, t, ploidy=1) for n, p, t in [(3, 0, 0), (3, 1, 300), (4, 2, 0)]]
    parents, lengths = [], []
    for sequence in msprime.sim_ancestry(
        sets, demography=demography, num_replicates=COUNT, random_seed=1
    ):
        up, time = sequence.first().parent_array[:18].copy(), sequence.nodes_time
        parents.append(up - 10)
        lengths.append(time[up] - time[:18])
    for marked in (
        np.ones(10, int),
        np.repeat([0, 1, 1], [3, 3, 4]),
        np.repeat([1, 0, 1], [3, 3, 4]),
    ):
        assert_same_means(
            spectrum(*trees[:2], marked), spectrum(np.array(parents), np.array(lengths), marked)
        )


@pytest.mark.parametrize(("size", "span"), [(3, 4), (10, 150)])
def test_a_bottleneck_runs_in_discrete_generations(size, span):
    n, rng = 12, np.random.default_rng(0)
    trees = trees_of(History([size], ["0 sample 1", (span, "varNe", 1, 20)]), [n])
    expected = np.zeros((COUNT, n + 1))
    for row in expected:
        below = np.ones(n, int)
        for generation in range(1, span + 1):
            np.add.at(row, below, len(below) > 1)
            if generation < span and len(below) > 1:
                below = np.bincount(rng.integers(2 * size, size=len(below)), below).astype(int)
                below = below[below > 0]
        while (k := len(below)) > 1:
            np.add.at(row, below, rng.exponential(80 / (k * (k - 1))))
            below = rng.permutation(below)
            below = np.r_[below[0] + below[1], below[2:]]
    assert_same_means(spectrum(*trees[:2], np.ones(n, int)), expected)


@pytest.mark.parametrize("length", [0.3, 6.0, 400.0])
def test_a_branch_follows_the_mutation_chain(length):
    span, motif, p, share = 21, 3, 0.4, 0.2
    chain = np.zeros((span + 1,) * 2)
    steps = [(1, share)] + [(d * motif, (1 - share) * (1 - p) * p ** (d - 1)) for d in range(1, 40)]
    for x, sign, (step, chance) in itertools.product(range(span + 1), (-1, 1), steps):
        chain[x, np.clip(x + sign * step, 0, span)] += chance / 2
    exact = linalg.expm(length * (chain - np.eye(span + 1)))[span // 2]
    pair = genealogy.Tree(
        np.zeros((COUNT, 2), np.int32), np.full((COUNT, 2), length), np.ones(COUNT, bool)
    )
    loci = stepping.Loci(WORDS, *(np.full(COUNT, x) for x in (1 - share, p, share, motif, span)))
    sizes, usable = jax.jit(stepping.simulate_alleles)(pair, loci)
    found = np.bincount(np.ravel(sizes), minlength=span + 1) / sizes.size
    assert usable and abs(np.cumsum(found - exact)).max() < KS / sizes.size**0.5


def test_loci_draw_from_a_cut_gamma():
    spreads = np.tile([[2, 0.1, 0.9], [0, 0.1, 0.2]], (COUNT, 1, 1))
    found = np.asarray(groups.by_locus(jax.random.key(0), jnp.full((COUNT, 2), 0.5), spreads))
    cdf = stats.gamma(2, scale=0.25).cdf
    assert (found[:, 1] == 0.5).all()
    assert (
        stats.kstest(found[:, 0], lambda x: (cdf(x) - cdf(0.1)) / (cdf(0.9) - cdf(0.1)))[0]
        < KS / COUNT**0.5
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_model_written_in_python_has_the_closed_forms_at_any_batch_size():
    data = genotypes_of(np.full((20, 4, 2), 500), [10, 10], motif=[2, 2, 4, 3])
    single = {"p": 0, "indels": 0, "rate_spread": (0, 0, 1), "states": 200}
    model = popgen.history_model(
        History("N N", "0 sample 1\n0 sample 2\nt merge 1 2"),
        data,
        prior={"N": 1000, "t": (1999.6, 2000.4)},
        mutation=[
            Mutation(rate=1e-3, loci=[0, 2], **single),
            Mutation(rate=1e-4, loci=["l1", "l3"], **single),
        ],
        statistics=["VAR_1_1", "VAR_2_2", "HET_1_2", "DM2_1_1.2"],
        sex_ratio=3,
    )
    rows = simulate(0, model, num_simulations=8000).summaries
    exact = [1.5, 0.15, 1 - 7**-0.5, 4 + 3 / 20]  # three males to a female make N count as 750
    assert (abs(rows.mean(0) - exact) < Z * rows.std(0) / len(rows) ** 0.5).all()
    np.testing.assert_allclose(
        simulate(0, model, num_simulations=21, batch_size=7).summaries, rows[:21], 1e-4
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_x64_on_two_devices():
    code = """
import jaxabc
from jaxabc import popgen
model = popgen.divergence_model(
    popgen.divergence.complete_design(2, (5, 5)),
    prior={"N1": 5, "N2": 1000, "N_anc": 1000, "t_div": 8, "mu": (0.999e-3, 1.001e-3)},
    mutation=popgen.Mutation(p=0, indels=0, rate_spread=(0, 0, 1)),
)
rows = jaxabc.simulate(0, model, num_simulations=4096, progress=False).summaries
print(rows.dtype, rows[:, 5].mean(), rows[:, 5].std() / 64)
"""
    out = finish(start_python("-c", code, JAX_ENABLE_X64="1", JAX_NUM_CPU_DEVICES="2"))[0].split()
    assert out[0] == "float64" and abs(float(out[1]) - 2) < Z * float(out[2])


def test_histories_that_cannot_be_simulated_say_why():
    data = genotypes_of(np.full((6, 2, 2), 100), [2, 2, 2])
    samples, prior = ["0 sample 1", "0 sample 2", "0 sample 3"], {"s": (1, 9), "t": (1, 9)}
    for events, message in [
        (["t merge 1 2"], "never coalesces"),
        (["u merge 1 2"], "no prior"),
        (["t merge 1 4"], "from 1 to 3"),
        (["t*2 merge 1 2"], "sum or difference"),
    ]:
        with pytest.raises(ValueError, match=message):
            popgen.history_model(History("9 9 9", samples + events), data, prior=prior)
    with pytest.warns(jaxabc.JaxabcWarning, match="never coalesce"):
        model = popgen.history_model(
            History("9 9 9", [*samples, "s merge 2 3", "t merge 1 2"]), data, prior=prior
        )
    assert [
        bool(model.constraint({"s": jnp.array(s), "t": jnp.array(5.0)})) for s in (4.0, 5.4, 6.0)
    ] == [True, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["admixture", "bottleneck"])
@pytest.mark.exhaustive
def test_prior_simulations_match_diyabc(name):
    folder = shared(f"diyabc/{name}")
    project, reference = (
        popgen.read_project(folder),
        json.loads((folder / "reference.json").read_text()),
    )
    for model, theirs in zip(project.models.values(), reference["scenarios"], strict=True):
        rows = simulate(0, model, num_simulations=8192).summaries.astype(float)
        scale, squares = (
            np.sqrt(1 / len(rows) + 1 / theirs["data_sets"]),
            (rows - rows.mean(0)) ** 2,
        )
        assert (abs(rows.mean(0) - theirs["mean"]) < Z * rows.std(0) * scale).all()
        assert (abs(squares.mean(0) - np.square(theirs["sd"])) < Z * squares.std(0) * scale).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the observed summaries lie outside")  # and so they do
@pytest.mark.exhaustive
def test_the_corvina_study():
    project = popgen.read_project(shared("diyabc/corvina/header.txt"))
    model = project.models["scenario 1"]
    table = simulate(0, model, num_simulations=50_000)
    result = rejection(0, model, project.genotypes, table=table)
    np.testing.assert_allclose(result.observed_summary, [11.75, 0.6354, 5.5281, 0.7833], atol=6e-5)
    below = (table.summaries < result.observed_summary).mean(0) + (
        table.summaries == result.observed_summary
    ).mean(0) / 2
    assert abs(below - [0.9601, 0.2753, 0.5891, 0.0530]).max() < Z * 0.5 / 50_000**0.5
    published = {
        "Ne": [2580, 4200, 5890],
        "t": [4620, 11_600, 17_900],
        "Na": [1470, 7730, 16_400],
        "mumic_1": [2.71e-4, 5.82e-4, 9.33e-4],
    }
    # The regression extrapolates, so its error is far above what the ESS suggests: bootstrap it.
    rng, levels = np.random.default_rng(0), (0.05, 0.5, 0.95)
    draws = [rng.exponential(size=len(result.weights)) for _ in range(20)]
    first, *again = [jaxabc.adjust(result._reweighted(w)) for w in [result.weights, *draws]]
    for name, quantiles in published.items():
        ours, *others = (
            np.log(quantile(r.particles[name], r.weights, levels)) for r in [first, *again]
        )
        assert (abs(ours - np.log(quantiles)) < Z * np.std(others, axis=0)).all(), name


@pytest.mark.slow
def test_the_papers_model_points_to_the_option_which_has_longer_steps():
    design = popgen.divergence.complete_design(5, (10, 10))
    with pytest.warns(jaxabc.JaxabcWarning, match="--mutation generalised"):
        far_apart = [2, 2, 0.5, 0.5, 900, 900, 0.03, 0.03, 0, 0.4, 0.4, 1]
        jaxabc.checks.goodness_of_fit(
            0,
            popgen.divergence_model(design),
            np.array(far_apart),
            num_simulations=1024,
            progress=False,
        )
    mutation = Mutation(p=0.4, indels=0, rate_spread=(0, 0, 1), p_spread=(0, 0, 1), states=400)
    prior = {"N1": 1000, "N2": 1000, "N_anc": 1000, "mu": 5e-4}
    model = popgen.divergence_model(design, prior=prior, mutation=mutation)
    variances = simulate(0, model, num_simulations=4096).summaries[:, 4]
    assert abs(variances.mean() - 1.4 / 0.6**2) < Z * variances.std() / 64  # 2 N mu E[d²]
