"""What each release offered and stored still works. `record.py` adds a release's folder."""

import json
import shutil
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from tests.helpers import assert_cdf, noisy_target, rejection
from tests.releases import record

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("*/contents.json"))
every_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def assert_holds(new, old):
    """Fields may be added, but none lost or changed."""
    if isinstance(old, dict):
        for name, value in old.items():
            assert_holds(new[name], value)
    elif isinstance(old, list):
        for a, b in zip(new, old, strict=True):
            assert_holds(a, b)
    else:
        assert new == old


@every_release
def test_every_file_opens_whole(folder):
    for name, old in json.loads((folder / "contents.json").read_text()).items():
        assert_holds(record.contents(jaxabc.load(folder / f"{name}.abc")), old)
    table = jaxabc.load(folder / "table.abc")
    assert len(rejection(0, record.MODEL, record.OBSERVED, table=table, quantile=0.1).weights) == 50


@pytest.fixture(scope="module")
def reference():
    """Prior draws and their distances, by NumPy alone."""
    rng = np.random.default_rng(0)
    theta = np.c_[rng.normal(size=4_000_000), rng.uniform(-2, 2, 4_000_000)]
    return theta, np.hypot(*(theta + rng.normal(size=theta.shape) - record.OBSERVED).T), rng


@pytest.mark.slow
@every_release
@pytest.mark.parametrize("name", record.CALLS)
@pytest.mark.filterwarnings("ignore:PRC is biased", "ignore:the chains are stuck")
def test_every_checkpoint_resumes(folder, name, tmp_path, reference):
    path = shutil.copy(folder / f"{name}.abc", tmp_path)
    # The oldest move a wide prior in its own units, and need longer for a sample that tells much.
    longer = {"num_steps": 200_000} if "mcmc" in name else {"min_ess": 400} if name == "pmc" else {}
    before, result = jaxabc.load(path), record.run(name, checkpoint=path, **longer)
    assert not result.stop_reason.startswith("max_seconds")
    assert len(result.weights) * len(result.generations) > len(before.weights) * len(
        before.generations
    )
    # The stored work is kept, not done again.
    stored, kept = (r.generations[0].particles["mu"] for r in (before, result))
    assert np.isin(stored, kept).all()

    if name == "prc":  # biased, so it has no exact target
        assert result.distances.max() <= result.epsilon == 0.3
        return
    theta, distances, rng = reference
    epsilon = {"infer": 0.1, "tempered_mcmc": rng.exponential(0.7, len(theta))}
    exact = theta[distances <= epsilon.get(name, result.epsilon)]
    for values, column in zip(
        (result.particles["mu"], np.log10(result.particles["rate"])), exact.T
    ):
        cdf = stats.ecdf(column).cdf.evaluate
        assert_cdf(result, cdf, values, slack=0.03 * (name == "infer"))


LEARNED = [folder / "learned" for folder in FOLDERS if (folder / "learned").exists()]
BETWEEN = ("6794508", "db5a0b9")  # the oldest and the latest pass through all migrations
with_learned = pytest.mark.parametrize("folder", LEARNED, ids=lambda folder: folder.parent.name)


@with_learned
@pytest.mark.parametrize(
    "kind", [pytest.param(x, marks=[pytest.mark.slow] * (x != "set")) for x in record.SHAPES]
)
def test_every_estimator_gives_its_old_answers(folder, kind, tmp_path):
    old, shape = json.loads((folder / "answers.json").read_text())[kind], record.SHAPES[kind]
    jaxabc.load(folder / f"{kind}.abc", model=record.raw_model(shape)).save(tmp_path / "again")
    for path in (folder / f"{kind}.abc", tmp_path / "again"):
        new = record.answers(jaxabc.load(path), shape)
        np.testing.assert_allclose(new["summary"], old["summary"], atol=2e-3)
        # A normal's 10% quantile has an error of 1.71 SD / sqrt(n), and lies 1.28 SD out.
        error = 1.71 * np.ptp(old["quantiles"], axis=0) / 2.56 * (2 / 40_000) ** 0.5
        assert (abs(np.subtract(new["quantiles"], old["quantiles"])) < 4.4 * error).all()


@with_learned
def test_an_old_estimator_has_the_pure_functions(folder):
    old, shape = json.loads((folder / "answers.json").read_text())["set"], record.SHAPES["set"]
    model, x = record.raw_model(shape), record.raw_data(shape)
    alone, whole = (jaxabc.load(folder / "set.abc", model=given) for given in (None, model))
    draws, quantiles = alone.sample(0, x, 40_000), np.array(old.get("sampled", old["quantiles"]))
    error = 1.71 * np.ptp(quantiles, axis=0) / 2.56 * (2 / 40_000) ** 0.5
    assert (abs(np.quantile(draws, 0.1, axis=0) - quantiles[0]) < 4.4 * error).all()
    if not whole._trained.likelihood:  # otherwise it has one of its own, which has other tests
        ratio = alone.log_prob(draws[0], x) - whole.log_likelihood(draws[0], x)
        np.testing.assert_allclose(ratio, model.prior.log_prob(draws[0]).sum(), atol=1e-4)
    if folder.parent.name == "adffa55":  # format 2 holds no prior
        with pytest.raises(ValueError, match="model=model"):
            alone.log_likelihood(draws[0], x)
    else:
        assert alone.log_likelihood(draws[0], x) == whole.log_likelihood(draws[0], x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "folder",
    [pytest.param(x, marks=[pytest.mark.exhaustive] * (x.parent.name in BETWEEN)) for x in LEARNED],
    ids=lambda folder: folder.parent.name,
)
# At the stored budget, rounding decides whether the last round narrows enough to be warned of.
@pytest.mark.filterwarnings("ignore:this posterior is unreliable. the posterior is still improving")
@pytest.mark.parametrize("name", ["features", "network"])
def test_every_checkpoint_on_raw_data_resumes(folder, name, tmp_path):
    path = shutil.copy(folder / f"infer_{name}.abc", tmp_path)
    before, result = jaxabc.load(path), record.run_raw(name, checkpoint=path)
    assert before.num_simulations <= result.num_simulations == 2000
    assert len(before.generations) < len(result.generations)
    np.testing.assert_array_equal(before.generations[0].particles, result.generations[0].particles)
    x = record.raw_data(record.SHAPES["set"])
    # Under flat priors, the mean's posterior is Student's t with n - 2 degrees of freedom.
    exact = stats.t(len(x) - 2, x.mean(), x.std() / (len(x) - 2) ** 0.5)
    assert_cdf(result, exact.cdf, result.particles[:, 0], slack=0.08)


@with_learned
def test_an_old_estimator_knows_its_prior(folder):
    model = record.raw_model(record.SHAPES["set"])
    low, high = model.prior.low, model.prior.high
    other = dist.TruncatedNormal(low, 0.5, low=low, high=high)
    with pytest.raises(ValueError, match="another prior"):
        jaxabc.load(folder / "set.abc", model=jaxabc.Model(other, model.simulator))


STUDIES = [folder / "study" for folder in FOLDERS if (folder / "study").exists()]
with_study = pytest.mark.parametrize("folder", STUDIES, ids=lambda folder: folder.parent.name)


@pytest.mark.slow
@with_study
def test_an_estimator_with_networks_and_gaps_and_a_summary_give_their_old_answers(folder, tmp_path):
    old = json.loads((folder / "answers.json").read_text())
    for name in ("estimator", "summary"):
        jaxabc.load(folder / f"{name}.abc", model=record.STUDY).save(tmp_path / name)
    assert "Learned summary" in repr(jaxabc.load(tmp_path / "summary"))
    new = record.study_answers(*(jaxabc.load(tmp_path / name) for name in ("estimator", "summary")))
    for name, value in old.items():
        if name.startswith("quantiles"):
            error = 1.71 * np.ptp(value, axis=0) / 2.56 * (2 / 40_000) ** 0.5
            assert (abs(np.subtract(new[name], value)) < 4.4 * error).all()
        else:
            np.testing.assert_allclose(new[name], value, atol=2e-3)


@with_study
def test_an_old_table_knows_its_columns(folder):
    model, table = record.frame_table()[0], jaxabc.load(folder / "frame_table.abc")
    result = rejection(0, model, {"u": 0.0, "v": 1.0}, table=table, quantile=0.1)
    assert result.observed_summary.tolist() == [1, 0]


@pytest.mark.slow
@with_study
@pytest.mark.parametrize("name", ["train", "train_table", "infer_networks", "noise", "python"])
def test_every_checkpoint_of_a_study_resumes(folder, name, tmp_path):
    path = shutil.copy(folder / f"{name}.abc", tmp_path)
    more = {"max_simulations": 2000} if name == "train" else {}
    before, after = jaxabc.load(path), record.run_study(name, checkpoint=path, **more)
    if name == "train":  # the first value is mu plus unit noise
        result = after(0, record.OBSERVED)
        assert result.num_simulations == 2000
        assert_cdf(result, stats.norm(0.5, 0.5**0.5).cdf, result.particles["mu"], slack=0.05)
    elif name == "train_table":
        assert after.log_prob(0.5, [1.0, 0.0]) == before.log_prob(0.5, [1.0, 0.0])
    else:
        np.testing.assert_array_equal(*(r.generations[0].particles for r in (before, after)))
        assert len(after.generations) > len(before.generations)
    if name == "infer_networks":
        x = record.raw_data((40,))
        exact = stats.t(len(x) - 2, x.mean(), x.std() / (len(x) - 2) ** 0.5)
        assert_cdf(after, exact.cdf, after.particles[:, 0], slack=0.05)
    elif name == "noise":
        assert_cdf(after, stats.norm(16 / (16 + 1 / 9), (16 + 1 / 9) ** -0.5).cdf)
    elif name == "python":
        assert_cdf(after, noisy_target(stats.norm(), 2.0, 0.5))


ROWS = [folder / "rows" for folder in FOLDERS if (folder / "rows").exists()]
with_rows = pytest.mark.parametrize("folder", ROWS, ids=lambda folder: folder.parent.name)


@with_rows
def test_a_likelihood_by_rows_gives_its_old_values(folder, tmp_path):
    jaxabc.load(folder / "estimator.abc", model=record.LINE).save(tmp_path / "again")
    estimator = jaxabc.load(tmp_path / "again")
    assert "learned posterior" not in repr(estimator)
    old = json.loads((folder / "answers.json").read_text())
    np.testing.assert_allclose(record.line_answers(estimator), old, atol=0.02)


@pytest.mark.slow
@with_rows
@pytest.mark.parametrize("name", ["tempered", "moved", "weighted"])
def test_every_checkpoint_with_known_noise_resumes(folder, name, tmp_path):
    path = shutil.copy(folder / f"{name}.abc", tmp_path)
    before, after = jaxabc.load(path), record.run_rows(name, checkpoint=path)
    assert after.num_simulations > before.num_simulations and after.info["temperature"] == 1
    if name != "weighted":
        np.testing.assert_array_equal(*(r.generations[0].particles for r in (before, after)))
    assert_cdf(after, stats.norm(0.8, 0.2**0.5).cdf, after.particles[:, 0])


@pytest.mark.slow
@with_rows
@pytest.mark.parametrize("name", ["sweep", "default_sweep", "default_pmc", "default_rejection"])
def test_a_checkpoint_goes_on_with_the_distance_that_it_began_with(
    folder, name, tmp_path, reference
):
    path = shutil.copy(folder / f"{name}.abc", tmp_path)
    limit = {} if "rejection" in name else {"max_generations": 3}
    result = record.run_rows(name, checkpoint=path, **limit)
    result = result[0] if "sweep" in name else result
    euclidean = np.hypot(*(result.summaries - record.OBSERVED).T)
    np.testing.assert_allclose(result.distances, euclidean, atol=1e-5)
    if name == "default_pmc":
        stored = jaxabc.load(folder / f"{name}.abc").generations[1]
        np.testing.assert_array_equal(result.generations[1].weights, stored.weights)
    exact = reference[0][reference[1] <= result.epsilon, 0]
    assert_cdf(result, stats.ecdf(exact).cdf.evaluate, result.particles["mu"])
