"""One rule lines up every option's labels, from any library."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
import xarray as xr
from cases import run_test
from faults import (
    NOISE,
    N,
    X,
    Z,
    build_bambi_model,
    build_context,
    build_regression,
    find_covariates,
    format_notes,
    get_first_finding,
    run_check,
)

import pymc_gof as pm_gof
from pymc_gof.model.alignment import DataLayout, align_column
from pymc_gof.model.columns import UserColumn
from pymc_gof.model.reading import read_model

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
FRAME = pd.DataFrame({"id": np.arange(N) + 1, "x": X, "z": Z, "y": X + Z + NOISE})
FRAME["g"] = np.where(Z > 0, "high", "low")
SORTED, SHUFFLED = FRAME.sort_values("x"), FRAME.sample(frac=1, random_state=0)


def build_labeled_model(frame, labels):
    with pm.Model(coords={"obs": labels}) as model:
        mu = pm.Flat("a") + pm.Flat("b") * pm.Data("x", frame.x)
        pm.Normal("y", mu, pm.HalfNormal("sigma", 5), observed=frame.y, dims="obs")
    return model


def align_values(model, values):
    compiled = read_model(model)
    aligned = align_column(
        DataLayout.from_variable(compiled, compiled.observed[0]),
        UserColumn.from_values("z", values),
        "z",
    )
    return aligned.values.tolist()


@pytest.mark.parametrize("frame", [SORTED, FRAME[FRAME.x > -1]], ids=["sorted", "filtered"])
def test_row_numbers_are_not_taken_for_ids_that_start_at_one(frame):
    model = build_labeled_model(frame, frame.id)
    assert align_values(model, frame.z) == frame.z.tolist()
    assert align_values(model, frame.z.reset_index(drop=True)) == frame.z.tolist()
    assert align_values(model, SHUFFLED.set_index("id").z) == frame.z.tolist()
    assert get_first_finding(run_check(model, covariates=frame[["z"]])).against == "z"


def test_two_readings_that_disagree_are_refused_unless_a_known_column_settles_it():
    model = build_labeled_model(SORTED, SORTED.index)
    assert align_values(model, SORTED.z) == SORTED.z.tolist()
    for frame in (FRAME, SHUFFLED, SORTED.reset_index(drop=True)):
        with pytest.raises(pm_gof.Refusal, match=r"or by position.*to_numpy"):
            build_context(model, covariates=frame[["z"]])
        assert find_covariates(model, covariates=frame[["x", "z"]])["z"].values == pytest.approx(
            SORTED.z
        )


def test_coords_that_only_count_the_rows_make_a_shuffled_index_ambiguous():
    model = build_labeled_model(SORTED, range(N))
    with pytest.raises(pm_gof.Refusal, match="by its index or by position"):
        align_values(model, SORTED.z)
    assert align_values(model, SORTED.z.reset_index(drop=True)) == SORTED.z.tolist()
    assert format_notes(model, covariates=SORTED[["z"]].reset_index(drop=True)) == ""
    both = SHUFFLED[["y", "z"]]
    assert find_covariates(build_labeled_model(FRAME, range(N)), covariates=both)[
        "z"
    ].values == pytest.approx(Z)
    with pytest.raises(pm_gof.Refusal, match="own 'y' in another order"):
        build_context(model, covariates=FRAME[["y", "z"]])


def test_dates_that_are_shifted_against_the_coords_are_refused():
    days = pd.date_range("2020", periods=N + 1)
    with pytest.raises(pm_gof.Refusal, match="the two disagree"):
        align_values(build_labeled_model(FRAME, days[1:]), pd.Series(Z, days[:-1]))


def test_ids_match_as_numbers_and_as_text():
    model = build_labeled_model(SORTED, [str(1000 + k) for k in SORTED.id])
    assert (
        align_values(model, pd.Series(Z, pd.Index(1000 + FRAME.id, name="id"))) == SORTED.z.tolist()
    )


LIBRARIES = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "polars columns": lambda frame: pl.from_pandas(frame).to_dict(),
    "arrow columns": lambda frame: {name: pa.array(frame[name]) for name in frame},
    "pandas on arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_every_library_of_tables_gives_the_same_covariates(library):
    frame = FRAME[["z", "g"]].assign(
        day=pd.Timestamp("2020") + pd.to_timedelta(np.arange(N) * 37 % N, "D"),
        site=pd.Categorical(np.array(list("abc"))[np.arange(N) % 3]),
        flag=X > 0,
        count=pd.array(np.where(Z > 1, None, np.arange(N) % 7), "Int64"),
    )
    model = build_regression(NOISE)
    expected, covariates = (
        find_covariates(model, covariates=t) for t in (frame, LIBRARIES[library](frame))
    )
    assert list(covariates) == list(expected) == [*frame, "x"]
    for name, covariate in covariates.items():
        np.testing.assert_array_equal(covariate.values, expected[name].values)
        assert (covariate.levels, covariate.is_date) == (expected[name].levels, name == "day")


def test_the_other_options_take_other_libraries_too():
    model, table = build_regression(NOISE), pl.from_pandas(FRAME)
    known = build_context(
        model,
        time=table["id"],
        series=pa.array(FRAME.g),
        location=table["x", "z"],
    )
    expected = build_context(model, time=FRAME.id, series=FRAME.g, location=FRAME[["x", "z"]])
    assert (
        known.time_neighborhood.name == "id"
        and (known.time_neighborhood.cells == expected.time_neighborhood.cells).all()
    )
    pairs = [
        context.spatial_structures[0].neighborhoods[0].pairs[0] for context in (known, expected)
    ]
    assert np.array_equal(*pairs)
    by_polars, by_pandas = (run_test(model, by=t["g"], n_replicates=5) for t in (table, FRAME))
    assert by_polars.summary().equals(by_pandas.summary())


def test_an_arrow_table_with_two_columns_of_one_name_is_refused():
    with pytest.raises(pm_gof.Refusal, match="its own name"):
        build_context(build_regression(NOISE), covariates=pa.table([X, Z], names=["z", "z"]))


def test_coords_that_are_a_multiindex_or_a_dataarray():
    labels = pd.MultiIndex.from_product([list("abcd"), range(25)], names=["site", "k"])
    model = build_labeled_model(FRAME, labels)
    assert align_values(model, FRAME.z) == Z.tolist()
    assert align_values(model, pd.Series(Z, labels).iloc[::-1]) == Z.tolist()
    assert get_first_finding(run_check(model, covariates=FRAME[["z"]])).against == "z"

    days = pd.date_range("2020", periods=N)
    model = build_labeled_model(FRAME, xr.DataArray(days, dims="obs"))
    assert (
        get_first_finding(run_check(model, covariates=pd.Series(Z, days, name="z")[::-1])).against
        == "z"
    )
    assert run_test(model, n_replicates=5).dataset["obs"].to_index().equals(days)


def test_a_column_goes_along_the_one_axis_that_it_fits():
    def build_table_model(shape, **coords):
        with pm.Model(coords=coords) as model:
            pm.Normal("y", observed=NOISE.reshape(shape), dims=tuple(coords) or None)
        return model

    assert align_values(build_table_model((20, 5)), Z[:20]) == np.repeat(Z[:20], 5).tolist()
    assert align_values(build_table_model((20, 5)), Z[:5]) == np.tile(Z[:5], 20).tolist()
    with pytest.raises(pm_gof.Refusal, match="either axis"):
        align_values(build_table_model((10, 10)), Z[:10])
    assert align_values(build_table_model((10, 10)), Z[:10, None]) == np.repeat(Z[:10], 10).tolist()

    sites, years = list("abcde"), range(1, 21)
    model = build_table_model((20, 5), year=years, site=sites)
    wide = pd.DataFrame(Z.reshape(20, 5), pd.Index(years, name="year"), sites)
    for form in (pd.Series(Z), wide.T, wide.stack().swaplevel().sort_index(), wide[sites[::-1]]):
        assert align_values(model, form) == Z.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("with_gaps", [False, True])
def test_bambis_frame_aligns_every_option_by_its_index(with_gaps):
    data = SORTED[["x", "y", "g"]].assign(x=SORTED.x.mask(with_gaps & (SORTED.id % 9 == 0)))
    model, complete_rows = build_bambi_model("y ~ x", data, dropna=True), data.dropna().index
    for column in (
        FRAME.z,
        SHUFFLED.z,
        SORTED.z.values,
        FRAME.z[complete_rows],
        FRAME.z[complete_rows].values,
    ):
        assert align_values(model, column) == FRAME.z[complete_rows].tolist()
    assert get_first_finding(run_check(model, covariates=FRAME[["z"]])).against == "z"
    expected = run_test(model, by=FRAME.g[complete_rows].values, n_replicates=5).summary()
    for by in (SHUFFLED.g, "g"):
        assert run_test(model, by=by, n_replicates=5).summary().equals(expected)


@pytest.mark.slow
def test_a_column_of_bambis_own_shows_that_its_frame_was_renumbered():
    model = build_bambi_model("y ~ x", SORTED.reset_index(drop=True))
    assert align_values(model, SORTED.z) == SORTED.z.tolist()
