"""Columns of text give the clean column's result, or a refusal that names the value."""

import numpy as np
import pandas as pd
import pytest
from faults import NOISE, N, X, Z, build_context, build_regression, find_covariates

import pymc_gof as pm_gof

DAYS = pd.date_range("2024-12-01", periods=N)
CLEAN = pd.DataFrame(
    {"z": np.where(np.arange(N) == 3, np.nan, Z), "day": DAYS, "k": np.arange(N) ** 2 % 89}
)


def read_values(frame):
    return {
        name: c.values
        for name, c in find_covariates(build_regression(NOISE), covariates=frame).items()
    }


@pytest.mark.parametrize(
    "frame",
    [
        CLEAN.astype(str),
        CLEAN.assign(z=CLEAN.z.astype(object).fillna("n/a")),
        CLEAN.assign(z=CLEAN.z.map(" {!r} ".format)),
        *(
            CLEAN.assign(day=DAYS.strftime(date_format))
            for date_format in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%Y/%m/%d")
        ),
    ],
)
def test_text_gives_the_clean_columns(frame):
    actual, expected = read_values(frame), read_values(CLEAN)
    assert list(actual) == list(expected) == ["z", "day", "k", "x"]
    for name, values in expected.items():
        np.testing.assert_allclose(actual[name], values, rtol=1e-12)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["<0.1", *map(str, Z[1:])], "'<0.1' cannot be read"),
        ([f"{z:.3f}".replace(".", ",") for z in Z], r"'-?\d,\d+' cannot be read"),
        ([f"0{1 + k % 9}/0{1 + k % 5}/2024" for k in range(N)], "day or its month first"),
        (["31/02/2024", *DAYS[1:].strftime("%d/%m/%Y")], "'31/02/2024' is no date"),
    ],
)
def test_ambiguous_text_is_refused_by_its_column_and_value(values, message):
    with pytest.raises(pm_gof.Refusal, match=f"column 'w'.*{message}"):
        read_values({"w": values})


@pytest.mark.parametrize(
    "labels", [["001", "002", "010"], ["1", "2", "3"], ["1", "2", "3", "4", "5", "6+"]]
)
def test_labels_that_resemble_numbers_stay_labels(labels):
    covariate = find_covariates(build_regression(NOISE), covariates={"w": np.resize(labels, N)})[
        "w"
    ]
    assert list(covariate.levels) == labels


def test_a_shuffled_frame_is_refused_unless_it_holds_a_column_of_the_model():
    shuffled = pd.DataFrame({"z": Z, "x": X}).sample(frac=1, random_state=1)
    with pytest.raises(pm_gof.Refusal, match="by its index or by position"):
        read_values(shuffled[["z"]])
    assert np.array_equal(read_values(shuffled)["z"], Z)
    in_model_order = pd.DataFrame({"z": Z, "x": X}, shuffled.index)
    assert np.array_equal(read_values(in_model_order)["z"], Z)
    with pytest.raises(pm_gof.Refusal, match="by its index or by position"):
        read_values(shuffled.assign(y=1 + X + NOISE))


def test_a_series_is_read_like_the_table_that_shares_its_index():
    frame = pd.DataFrame({"z": Z, "x": X, "day": DAYS}).sample(frac=1, random_state=1)
    model = build_regression(NOISE)
    by_series = build_context(model, covariates=frame[["x"]], time=frame.day)
    assert np.array_equal(
        by_series.time_neighborhood.times, build_context(model, time=DAYS).time_neighborhood.times
    )
    with pytest.raises(pm_gof.Refusal, match="by its index or by position"):
        build_context(model, time=frame.day)


def test_sorted_times_are_read_by_position():
    model, days = build_regression(NOISE), pd.Series(DAYS, index=np.arange(N)[::-1])
    assert np.array_equal(
        build_context(model, time=days).time_neighborhood.times,
        build_context(model, time=DAYS).time_neighborhood.times,
    )
