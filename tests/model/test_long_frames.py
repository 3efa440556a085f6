"""A long frame is split by subject, and its rows are put in the order of time."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxabc.model.subjects import Rows, split

SERIES = Rows(["y"], ordered=True, longest=12, has_gaps=True, varying=["y"])
STEPS = np.tile(np.arange(12), 3)
FRAME = pd.DataFrame({"who": np.repeat(list("abc"), 12), "y": np.arange(36.0)})
DAYS = pd.date_range("2024-03-25", periods=12)
CLOCKS = {
    "trials": STEPS + 1,
    "years": 1950 + 5 * STEPS,
    "seconds": 0.1 * STEPS,
    "dates": DAYS[STEPS],
    "text": DAYS.strftime("%Y-%m-%d")[STEPS],
    "summer time": DAYS.tz_localize("Europe/Paris")[STEPS],
    "months": pd.date_range("2023-01-31", periods=12, freq="ME")[STEPS],
    "periods": pd.period_range("2023", periods=12, freq="Q")[STEPS],
}


@given(st.sampled_from(list(CLOCKS)), st.permutations(range(36)))
def test_rows_are_sorted_and_absent_steps_are_gaps(clock, order):
    absent = [3, 4, 12, 20]  # the second subject lacks its first step
    frame = FRAME.assign(when=CLOCKS[clock]).iloc[order].drop(absent)
    found = split(frame, "who", "when", SERIES)
    expected = FRAME["y"].mask(FRAME.index.isin(absent))
    np.testing.assert_array_equal(np.concatenate([found[k]["y"] for k in "abc"]), expected)


@given(st.sampled_from(["dates", "text", "periods", "index", "day"]), st.permutations(range(36)))
def test_one_unread_column_of_times_gives_the_order_and_the_gaps(kind, order):
    frame = (
        FRAME.assign(day=STEPS) if kind == "day" else FRAME.assign(x=CLOCKS.get(kind, DAYS[STEPS]))
    )
    frame = frame.iloc[order].drop([3, 20])
    found = split(frame.set_index("x") if kind == "index" else frame, "who", None, SERIES)
    expected = FRAME["y"].mask(FRAME.index.isin([3, 20]))
    np.testing.assert_array_equal(np.concatenate([found[k]["y"] for k in "abc"]), expected)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.assign(day=STEPS, date=CLOCKS["dates"])[::-1], "order='day'"),
        (FRAME.assign(nr=STEPS).drop(5), "order='nr'"),
        (FRAME.assign(trialNumber=STEPS % 6), "several rows with one value"),
        (FRAME.assign(block=STEPS // 6), "'block'; add it to by="),
    ],
)
def test_an_order_that_is_in_doubt_is_refused(frame, message):
    with pytest.raises(ValueError, match=message):
        split(frame, "who", None, SERIES)
    split(frame, "who", None, SERIES._replace(ordered=False))


def test_other_columns_are_not_taken_for_clocks():
    noise = np.random.default_rng(0).random(36)
    frame = FRAME.assign(reaction_time=noise, score=(9 * noise).astype(int), site="x", year=2020)
    for clock in CLOCKS.values():
        assert list(split(frame.assign(time=clock), "who", None, SERIES)) == list("abc")


def test_several_columns_name_a_subject_or_give_the_order():
    frame = FRAME.assign(block=STEPS // 6, trial=STEPS % 6)[::-1]
    found = split(frame, ["who", "block"], "trial", SERIES)
    assert len(found) == 6 and found["b", 1]["y"].tolist() == list(range(18, 24))
    assert split(frame, "who", ["block", "trial"], SERIES)["a"]["y"].tolist() == list(range(12))
    with pytest.raises(ValueError, match="several rows with one value of 'trial'"):
        split(frame, "who", "trial", SERIES)


def test_times_that_cannot_be_used_are_named():
    frame = FRAME.assign(day=STEPS)
    with pytest.raises(ValueError, match="'a' lacks 1 steps.*missing="):
        split(frame.drop(5), "who", "day", SERIES._replace(has_gaps=False))
    with pytest.raises(ValueError, match="numbers, or dates"):
        split(frame.assign(day=DAYS.strftime("%d/%m/%Y")[STEPS]), "who", "day", SERIES)
    with pytest.raises(ValueError, match="not evenly spaced"):
        split(frame.assign(day=STEPS**1.3), "who", "day", SERIES)


def named(names):
    return FRAME.assign(who=pd.Series([*names, "c"], dtype=object).repeat(12).to_numpy())


@pytest.mark.parametrize(("names", "name"), [(("a ", "a"), "a"), ((1, "1"), "1"), ((2.0, " 2"), 2)])
def test_spaces_and_types_make_no_second_subject(names, name):
    found = split(named(names), "who", None, SERIES)
    assert list(found) == [name, "c"] and found[name]["y"].tolist() == list(range(24))


@pytest.mark.parametrize("names", [("Ann", "ann"), ("07", 7.0)])
def test_subjects_that_may_or_may_not_be_one_are_refused(names):
    with pytest.raises(ValueError, match="differ only in"):
        split(named(names), "who", None, SERIES)
