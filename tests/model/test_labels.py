"""Names, indexes and the order of rows are never dropped from tables and observed data."""

import io
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxabc
from jaxabc import JaxabcWarning, Model, Table, distances, summaries
from tests.helpers import NORMAL, assert_cdf, assert_mean, infer, rejection, simulate

RNG, COUNT = np.random.default_rng(0), 30_000
THETA = pd.DataFrame({"a": RNG.normal(size=COUNT), "b": RNG.normal(size=COUNT)})
MEANS = pd.DataFrame(
    THETA.to_numpy() + RNG.normal(size=(COUNT, 2)) / 3, columns=["treated", "control"]
)
PRIOR = {"a": dist.Normal(), "b": dist.Normal()}
OBSERVED = {"treated": np.ones(9), "control": -np.ones(9)}


def means(data):
    return {"treated": data["treated"].mean(), "control": data["control"].mean()}


def arms(key, theta):
    first, second = jax.random.normal(key, (2, 9))
    return {"treated": theta["a"] + first, "control": theta["b"] + second}


BLIND, WHOLE = Model(PRIOR, summary=means), Model(PRIOR, arms, means)


def answer(theta, rows, model=BLIND, observed=OBSERVED):
    table = Table.from_arrays(model, theta, summaries=rows)
    return rejection(0, model, observed, table=table, quantile=0.006)


@pytest.fixture(scope="module")
def right():
    return answer(THETA, MEANS)


def assert_same(found, right):
    for name in PRIOR:
        np.testing.assert_allclose(found.particles[name], right.particles[name], rtol=1e-6)


def test_summaries_are_matched_by_name(right):
    for name, exact in {"a": 0.9, "b": -0.9}.items():
        assert_mean(
            right, right.particles[name], exact, slack=0.02
        )  # the tolerance's own shrinkage
    for rows in (MEANS, dict(MEANS.items()), MEANS.to_dict("records"), MEANS.astype("Float64")):
        assert_same(answer(THETA, rows), right)
    assert_same(answer(THETA, MEANS, WHOLE), right)
    assert_same(answer(THETA, MEANS, observed=pd.DataFrame(OBSERVED)), right)
    with pytest.raises(ValueError, match="'contrl'.*'control'"):
        answer(THETA, MEANS.rename(columns={"control": "contrl"}))
    with pytest.raises(ValueError, match="lack the model's names"):
        answer(THETA, MEANS.to_numpy())


def test_rows_and_statistics_are_never_paired_by_chance():
    with pytest.raises(ValueError, match="different indexes"):
        answer(THETA, MEANS.set_axis(MEANS.index + COUNT))
    with pytest.raises(ValueError, match=r"\['control'\] have no value"):
        answer(THETA, MEANS.assign(control=np.nan))
    for rows in (MEANS, dict(MEANS.items())):
        with pytest.raises(ValueError, match=r"table lacks the observed \['placebo'\]"):
            answer(THETA, rows, Model(PRIOR), {"treated": 1, "control": -1, "placebo": 0.5})
    with pytest.raises(ValueError, match="none of the table's columns"):
        answer(THETA, MEANS, Model(PRIOR), pd.Series({"x": 1.0, "y": -1.0}))


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1))
def test_permuting_labelled_rows_and_columns_changes_nothing(right, seed):
    rng = np.random.default_rng(seed)
    theta, rows = (x.iloc[rng.permutation(COUNT), rng.permutation(2)] for x in (THETA, MEANS))
    observed = {name: OBSERVED[name] for name in rng.permutation(list(OBSERVED))}
    assert_same(answer(theta, rows, observed=observed), right)


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(**options)))


def test_a_saved_index_is_no_statistic_and_still_aligns(right):
    shuffled = MEANS.sample(frac=1, random_state=0)
    with pytest.warns(JaxabcWarning, match="Unnamed: 0.*left out"):
        assert_same(answer(through_csv(THETA), through_csv(shuffled)), right)
    with pytest.warns(JaxabcWarning, match="'run'.*left out"):
        assert_same(answer(*(through_csv(x, index_label="run") for x in (THETA, shuffled))), right)
    with pytest.warns(JaxabcWarning, match="Unnamed: 0.*left out"):
        table = Table.from_arrays(Model(PRIOR), THETA, through_csv(MEANS))
    assert table.summaries.shape == (COUNT, 2)
    with pytest.raises(ValueError, match="labels that repeat"):
        answer(THETA.set_axis(THETA.index // 2), shuffled.set_axis(shuffled.index // 2))


def test_what_marks_a_missing_value_is_no_number():
    values, theta = MEANS.to_numpy()[:500].copy(), THETA[:500]
    values[:50, 0] = -999
    masked = np.ma.masked_equal(values, -999)
    nullable = pd.DataFrame(masked).convert_dtypes()
    for rows in (masked, list(masked), nullable, nullable.astype(object)):
        with pytest.warns(JaxabcWarning, match="50 of 500 rows"):
            assert Table.from_arrays(Model(PRIOR), theta, rows).summaries.min() > -9
    model = Model(dist.Normal(), lambda key, t: t + jax.random.normal(key, (3,)))
    found = rejection(0, model, [1.0, pd.NA, 2.0], num_simulations=1000, quantile=0.1)
    assert found.observed_summary.tolist() == [1, 2]


@pytest.mark.parametrize(("cell", "remedy"), [("0,79", "decimal"), ("<LOD", "censor")])
def test_a_text_cell_is_named_with_its_column(cell, remedy):
    spoilt = MEANS[:200].astype(object)
    spoilt.loc[7, "control"] = cell
    with pytest.raises(TypeError, match=f"'{cell}' in row 7 of column 'control'.*{remedy}"):
        Table.from_arrays(Model(PRIOR), THETA[:200], spoilt)
    with pytest.raises(TypeError, match=f"'{cell}' in row 7 of column 'control'"):
        rejection(0, WHOLE, spoilt[:9])


def test_whole_numbers_may_label_columns():
    table = Table.from_arrays(Model(PRIOR), THETA, MEANS.set_axis([5, 3], axis=1))
    for observed in (pd.Series({3: -1.0, 5: 1.0}), {"3": -1.0, "5": 1.0}, pd.Series([1.0, -1.0])):
        assert rejection(0, Model(PRIOR), observed, table=table).observed_summary.tolist() == [
            1,
            -1,
        ]


@pytest.mark.slow
def test_observed_series_are_aligned_and_sorted_by_their_dates():
    model = Model(PRIOR, arms)
    frame = pd.DataFrame(RNG.normal(size=(9, 2)), pd.date_range("2024", periods=9), list(OBSERVED))
    run = {"num_simulations": 1000, "quantile": 0.05}
    mixed = {"treated": frame["treated"][::-1], "control": frame["control"]}
    assert_same(rejection(0, model, mixed, **run), rejection(0, model, frame, **run))
    assert_same(rejection(0, model, frame[::-1], **run), rejection(0, model, frame, **run))
    skipping = rejection(0, model, frame.drop(frame.index[2])[::-1], **run)
    np.testing.assert_allclose(
        np.sort(skipping.observed_summary), np.sort(frame.drop(frame.index[2]), None), 1e-6
    )
    with pytest.raises(ValueError, match="different indexes"):
        rejection(0, model, {**mixed, "treated": frame["treated"].shift(1, "D")}, **run)
    rejection(0, WHOLE, frame.assign(day=[1, 1, 0] * 3), **run)  # its summary ignores the order


@pytest.mark.parametrize("distance", [distances.Scaled(), summaries.Linear()], ids=repr)
def test_a_sorted_table_gives_the_same_answer(distance):
    model, order = Model(PRIOR, distance=distance), THETA["a"].argsort()
    tables = (
        Table.from_arrays(model, THETA.to_numpy()[i], MEANS.to_numpy()[i])
        for i in (order, slice(None))
    )
    assert_same(*(rejection(0, model, [1.0, -1.0], table=table) for table in tables))


def test_tables_with_columns_in_other_places_are_not_compared():
    models = {"first": Model(PRIOR), "second": Model(PRIOR)}
    frames = {"first": MEANS, "second": MEANS.iloc[:, ::-1]}
    tables = {name: Table.from_arrays(models[name], THETA, frames[name]) for name in models}
    with pytest.raises(ValueError, match="different places"):
        jaxabc.model_choice(0, models, [1.0, -1.0], tables=tables, progress=False)


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    theta, path = RNG.normal(1.5, 1.5, COUNT), tmp_path_factory.mktemp("table") / "file"
    data = theta + RNG.normal(size=COUNT)
    Table.from_arrays(NORMAL, theta, data, proposal=stats.norm(1.5, 1.5)).save(path)
    return jaxabc.load(path)


def test_a_table_from_another_proposal_is_reweighted(elsewhere):
    assert_cdf(rejection(0, NORMAL, 2.0, table=elsewhere, epsilon=0.2), stats.norm(1, 0.5**0.5).cdf)
    theta = RNG.uniform(0, 3, 2000)
    with pytest.warns(JaxabcWarning, match=r"never visits (49|5\d)% of the prior"):
        Table.from_arrays(NORMAL, theta, theta, proposal=dist.Uniform(0, 3))
    with pytest.raises(ValueError, match="not draws from the proposal"):
        Table.from_arrays(NORMAL, theta, theta, proposal=dist.Normal(0, 2))
    with pytest.raises(ValueError, match="the prior's parameters"):
        Table.from_arrays(NORMAL, theta, theta, proposal={"other": dist.Normal()})


@pytest.mark.slow
@pytest.mark.exhaustive
def test_networks_learn_the_prior_from_another_proposal(elsewhere):
    estimator = jaxabc.train(0, NORMAL, table=elsewhere, progress=False)
    for result in (estimator(0, 2.0), infer(0, NORMAL, 2.0, table=elsewhere)):
        assert_cdf(result, stats.norm(1, 0.5**0.5).cdf, slack=0.02)


def test_a_table_knows_the_names_of_its_summaries():
    table = simulate(0, WHOLE, num_simulations=500)
    renamed = Model(PRIOR, arms, lambda data: dict(zip(("a", "control"), means(data).values())))
    with pytest.raises(ValueError, match="same names"):
        rejection(0, renamed, OBSERVED, table=table)


class Arms(NamedTuple):
    treated: object
    control: object


def test_a_learned_summary_reads_by_name_and_shape(tmp_path):
    learned = summaries.learn(0, Model(PRIOR, arms), summaries.Linear(), progress=False)
    learned.save(tmp_path / "file")
    for summary in (learned, jaxabc.load(tmp_path / "file")):
        for data in (pd.DataFrame(OBSERVED), Arms(**OBSERVED)):
            np.testing.assert_array_equal(summary(data), learned(OBSERVED))
        with pytest.raises(ValueError, match="lack.*treated"):
            summary({"control": -np.ones(9), "a": np.ones(9)})
        with pytest.raises(ValueError, match="structure"):
            summary((np.ones(9), -np.ones(9)))
    renamed = Model(PRIOR, lambda key, t: dict(zip(("a", "control"), arms(key, t).values())))
    with pytest.raises(ValueError, match="made for data of 'control'"):
        jaxabc.load(tmp_path / "file", model=renamed)
    learned = summaries.learn(
        0, Model(dist.Normal(np.zeros(2)), points), summaries.Linear(), progress=False
    )
    with pytest.raises(ValueError, match=r"\(2, 20\).*\(20, 2\)"):
        learned(np.zeros((2, 20)))


def points(key, theta):
    return theta + jax.random.normal(key, (20, 2))


@pytest.mark.parametrize("distance", [distances.Wasserstein(), distances.MMD()], ids=repr)
def test_a_sample_keeps_its_columns(distance):
    x, prior = RNG.normal(size=(20, 2)), dist.Uniform(-3, 3).expand([2])
    x += [2, -1] - x.mean(axis=0)
    simulator = points
    if isinstance(distance, distances.MMD):  # as a dict of columns
        simulator, x = lambda key, t: dict(zip("xy", points(key, t).T)), dict(zip("xy", x.T))
    result = rejection(0, Model(prior, simulator, distance=distance), x, num_simulations=20_000)
    assert_mean(result, result.particles, np.array([2, -1]))
    assert (result.particles.std(axis=0) < 0.4).all()


def test_a_sample_that_lies_on_its_side_is_doubted():
    with pytest.raises(ValueError, match="2 points in 20 dimensions"):
        distances.Wasserstein()(jnp.zeros((2, 20)), jnp.ones((2, 20)))
