"""Covariates are found in the model, named, and each tested once."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from faults import (
    NOISE,
    N,
    X,
    Z,
    build_bambi_model,
    build_regression,
    find_covariates,
    format_notes,
    get_first_finding,
    list_diagnostics,
    run_check,
)

import pymc_gof as pm_gof

pytestmark = pytest.mark.filterwarnings("ignore:Data in .* contains missing values")
NAMES = [f"r{k}" for k in range(N)]


def test_the_models_covariates_are_found_and_named():
    design, site = np.random.default_rng(0).normal(size=(N, 2)), np.arange(N) % 4
    coords = {"day": pd.date_range("2020-01-01", periods=N), "site": list("abcd"), "k": ["u", "v"]}
    with pm.Model(coords=coords) as model:
        mu = pm.Data("design", design, dims=("day", "k")) @ pm.Normal("beta", dims="k")
        mu += pm.Normal("a", dims="site")[site] + pm.Normal("b") * X + pm.Normal("c") * np.exp(X)
        pm.Data("unused", Z)
        pm.Data("raw", 3 * NOISE)
        pm.Normal("y", mu, observed=pm.Data("response", NOISE), dims="day")
    covariates = find_covariates(model)
    assert set(covariates) == {"day", "u", "v", "site", "the array multiplied by b"}
    assert covariates["day"].is_date and "pm.Data 'unused', 'raw'," in format_notes(model)
    assert list(covariates["site"].levels) == list("abcd")
    assert covariates["v"].values == pytest.approx(design[:, 1])


def test_censoring_times_and_masks_are_no_covariates():
    y = np.minimum(np.exp(NOISE), 1 + np.abs(Z))
    with pm.Model() as model:
        distribution = pm.Exponential.dist(pm.math.exp(pm.Normal("b") * pm.Data("x", X)))
        pm.Censored(
            "y",
            distribution,
            None,
            pm.Data("end", np.where(y < np.exp(NOISE), y, np.inf)),
            observed=y,
        )
    assert set(find_covariates(model)) == {"x"}
    covariates = find_covariates(build_regression(np.where(Z > 1, np.nan, NOISE)))
    assert set(covariates) == {"x"} and covariates["x"].values == pytest.approx(X[Z <= 1])


def test_labeled_input_is_aligned_and_may_lack_labels():
    model, z = build_regression(NOISE, row=NAMES), pd.Series(Z, NAMES)
    shuffled = z.sample(frac=1, random_state=0)
    user_covariates = {
        "series": shuffled,
        "array": xr.DataArray(shuffled.rename_axis("row")),
        "few": z[5:],
    }
    user_covariates["label"] = (
        pd.Series(np.where(Z > 0, "high", "low"), NAMES).mask(z > 1).iloc[::-1]
    )
    user_covariates["nullable"] = z.round().astype("Int64").mask(z > 1)
    covariates = find_covariates(model, covariates=user_covariates)
    assert covariates["series"].values == pytest.approx(Z)
    assert "'array' is the same as 'series'" in format_notes(model, covariates=user_covariates)
    assert np.isnan(covariates["few"].values).sum() == 5
    assert (covariates["label"].is_missing == (Z > 1)).all()
    assert (covariates["nullable"].is_missing == (Z > 1)).all()
    assert ("mean", "few") in list_diagnostics(
        run_check(model, covariates=user_covariates, n_replicates=10)
    )


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"covariates": {"z": Z[1:]}}, "'z' must have a label for each value"),
        ({"covariates": ["age"]}, "A name in covariates must be one of 'x'"),
        ({"time": NAMES}, "time must hold numbers or dates"),
        ({"effects": "b"}, "'b' is not a continuous variable with 5"),
        ({"n_replicates": 3}, "at least 10"),
    ],
)
def test_what_cannot_be_used_is_refused(options, pattern):
    with pytest.raises(pm_gof.Refusal, match=pattern):
        run_check(build_regression(NOISE), **options)


@pytest.mark.slow
def test_bambis_columns():
    data = pd.DataFrame({"y": NOISE + X + Z, "x": X, "z": Z, "g": np.arange(N) % 6}, index=NAMES)
    data.iloc[3, 1] = np.nan
    model = build_bambi_model("y ~ scale(x) + C(g)", data, dropna=True)
    covariates = find_covariates(model, covariates=data[["z"]].iloc[::-1])
    assert set(covariates) == {"x", "z", "g"}
    assert covariates["z"].values == pytest.approx(np.delete(Z, 3))
    assert get_first_finding(run_check(model, covariates=["z"])).against == "z"

    records = pd.DataFrame({"y": np.random.default_rng(0).poisson(3, 300), "x": np.arange(300) % 3})
    table = records.value_counts().reset_index(name="w")
    model = build_bambi_model("weighted(y, w) ~ x", table, family="poisson")
    report = run_check(model)
    assert report.pvalue > 0.05 and {against for _, against in list_diagnostics(report)} == {
        "",
        "x",
    }


@pytest.mark.parametrize("axis", [0, 1])
def test_a_covariate_lies_along_the_axis_that_the_graph_uses(axis):
    doses = np.geomspace(1, 9, 10)
    row_effects = 2 * np.sin(7.0 * np.arange(10))[:, None]
    with pm.Model() as model:
        dose = pm.Data("dose", doses)
        mu = pm.Flat("a") + pm.Flat("b") * (dose if axis else dose[:, None])
        y = NOISE.reshape(10, 10) + (row_effects if axis else row_effects.T)
        pm.Normal("y", mu, pm.HalfNormal("sigma", 5), observed=y)
    expected = np.tile(doses, 10) if axis else np.repeat(doses, 10)
    assert find_covariates(model)["dose"].values == pytest.approx(expected)
    assert (
        f"differs by {'row' if axis else 'column'}" in get_first_finding(run_check(model)).finding
    )


def test_covariates_are_traced_through_indexing_stacking_and_priors():
    rng = np.random.default_rng(0)
    (height, soil), site = rng.normal(size=(2, 10)), rng.permutation(N) % 10
    rows, table = rng.permutation(N + 9)[:N], rng.normal(size=(N + 9, 3))
    with pm.Model(coords={"site": list("abcdefghij")}) as model:
        effects = pm.Normal("a", pm.Normal("c") * pm.Data("soil", soil), dims="site")
        stacked = pm.math.stack([pm.Data("x", X), pm.Data("table", table)[rows, 2]], axis=1)
        mu = stacked @ pm.Normal("b", np.arange(2), shape=2) + effects[site]
        pm.Normal("y", mu + pm.Normal("d") * pm.Data("height", height)[site], observed=NOISE)
    covariates = find_covariates(model)
    expected = {"soil": soil[site], "height": height[site], "x": X, "table[2]": table[rows, 2]}
    assert set(covariates) == {*expected, "site"}
    for name, values in expected.items():
        assert covariates[name].values == pytest.approx(values)


def test_an_array_without_a_name_is_described_and_a_square_is_not_tested_again():
    rng = np.random.default_rng(0)
    trials, exposure = rng.integers(5, 30, N), rng.uniform(1, 3, N)
    with pm.Model() as model:
        b = pm.Normal("b", shape=2)
        eta = pm.Normal("a") + np.log(exposure) + b[0] * X + b[1] * X**2
        pm.Binomial("y", trials, logit_p=eta, observed=trials // 2)
    covariates = find_covariates(model)
    assert set(covariates) == {
        "the array multiplied by b[0]",
        "the offset added to a",
        "the known n of y",
    }
    assert covariates["the array multiplied by b[0]"].values == pytest.approx(X)
    assert set(find_covariates(model, covariates={"x": X, "n": trials})) == {
        "x",
        "n",
        "the offset added to a",
    }


@pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
@pytest.mark.parametrize("width", [1, 2])
def test_a_design_matrix_of_any_width_in_pymc_dims(width):
    import pymc.dims as pmd

    with pm.Model(coords={"obs": range(N), "k": ["u", "v"][:width]}) as model:
        design = pmd.Data("design", np.column_stack([X, Z])[:, :width], dims=("obs", "k"))
        mu = pmd.Normal("a", 0, 5) + design.dot(pmd.Normal("b", 0, 5, dims="k"))
        y = pmd.as_xtensor(NOISE + X**2, dims=("obs",))
        pmd.Normal("y", mu, pmd.HalfNormal("sigma", 5), observed=y, dims="obs")
    assert "bends upward at both ends of u" in get_first_finding(run_check(model)).finding


def test_a_covariance_matrix_is_no_covariate_but_the_inputs_of_a_process_are():
    x = np.sort(X[:30])
    covariance = np.exp(-np.abs(x[:, None] - x))
    with pm.Model() as known:
        cov = pm.HalfNormal("s") * pm.Data("K", covariance)
        pm.MvNormal("y", pm.Normal("mu") * np.ones(30), cov, observed=NOISE[:30])
    assert find_covariates(
        known
    ) == {} and "along 'K': it is a basis or a covariance" in format_notes(known)
    with pm.Model() as process:
        gp = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, pm.Gamma("length", 2, 2)))
        gp.marginal_likelihood("y", pm.Data("x", x[:, None]), NOISE[:30], pm.HalfNormal("s"))
    assert [covariate.values for covariate in find_covariates(process).values()] == [
        pytest.approx(x)
    ]


def test_a_basis_is_skipped_with_a_note():
    basis = np.cos(np.outer(X, np.arange(20)))
    with pm.Model() as model:
        pm.Normal("y", pm.math.dot(basis, pm.Normal("w", shape=20)), observed=NOISE)
    assert find_covariates(
        model
    ) == {} and "along the array multiplied by w: it is a basis" in format_notes(model)


def test_names_hold_after_freezing_and_after_do():
    from pymc.model.transform.optimization import freeze_dims_and_data

    with build_regression(NOISE) as model:
        pm.Data("z", Z)
    assert find_covariates(freeze_dims_and_data(model), covariates=["z"]).keys() == {"x", "z"}
    shifted = find_covariates(pm.do(model, {"x": model["z"] + 1}))
    assert [np.corrcoef(covariate.values, Z)[0, 1] for covariate in shifted.values()] == [
        pytest.approx(1)
    ]


@pytest.mark.parametrize("first_id", [20240000, 2**60])
def test_long_ids_are_as_good_as_short_ones(first_id):
    group = np.arange(N) % 10
    y = np.sin(group) + NOISE * np.where(group == 3, 3, 1)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0, 5, shape=10)[group], pm.HalfNormal("s", 3), observed=y)
    short, long = (run_check(model, covariates={"id": group + k}) for k in (0, first_id))
    assert list_diagnostics(long) == list_diagnostics(short)
    assert long.summary().pvalue.equals(short.summary().pvalue)
    assert get_first_finding(long).finding.endswith(f"in id {first_id + 3}")


def test_two_columns_of_one_name_are_both_tested():
    frame = pd.DataFrame(np.column_stack([Z, Z[::-1]]), columns=["z", "z"])
    covariates = find_covariates(build_regression(NOISE), covariates=frame)
    assert covariates["z"].values == pytest.approx(Z)
    assert covariates["z (2)"].values == pytest.approx(Z[::-1])


@pytest.mark.parametrize(
    "z",
    [
        Z + 1.7e9,
        Z * 1e-12,
        pd.Timestamp("2024-05-01") + pd.to_timedelta(Z, "s"),
        np.datetime64("1500-01-01") + (1e4 * Z).astype("timedelta64[D]"),
        (np.datetime64("2500-01-01") + (1e4 * Z).astype("timedelta64[D]")).astype(str),
        (np.datetime64("1500-01-01") + (1e4 * Z).astype("timedelta64[D]")).astype(object),
    ],
    ids=["offset", "tiny", "seconds", "old", "late text", "old objects"],
)
def test_the_units_and_the_origin_of_a_covariate_do_not_matter(z):
    model = build_regression(NOISE - Z)
    expected, report = (
        run_check(model, covariates={"z": covariate}, n_replicates=30) for covariate in (Z, z)
    )
    assert get_first_finding(report).finding == get_first_finding(expected).finding
    assert report.summary().pvalue.equals(expected.summary().pvalue)


def test_ids_that_look_like_months_are_groups():
    ids = [f"{1001 + k % 5}-0{1 + k % 2}" for k in range(N)]
    assert len(find_covariates(build_regression(NOISE), covariates={"id": ids})["id"].levels) == 10
    months = [f"2024-0{1 + k % 9}" for k in range(N)]
    assert find_covariates(build_regression(NOISE), covariates={"month": months})["month"].is_date


def test_only_what_the_likelihood_reads_is_found():
    times = np.exp(NOISE)
    with pm.Model() as model:
        pm.Data("event", times < 1.5), pm.Data("total", 3 * times + Z)
        distribution = pm.LogNormal.dist(pm.Normal("b") * pm.Data("x", X))
        pm.Censored("y", distribution, None, 1.5, observed=np.minimum(times, 1.5))
    assert set(find_covariates(model)) == {"x"}
    status = {"status": np.where(times < 1.5, 1 + (Z > 0), 0), "z": Z}
    assert set(find_covariates(model, covariates=status)) == {"x", "z"}
    assert "'status' says which values are censored" in format_notes(model, covariates=status)


@pytest.mark.parametrize("reads_the_variable", [True, False])
def test_a_later_response_is_no_covariate_of_an_earlier_one(reads_the_variable):
    frame = pd.DataFrame({"x": X, "m": X + Z, "y": X + Z + NOISE})
    with pm.Model() as model:
        m = pm.Normal("m", pm.Normal("a") * X, observed=frame.m)
        pm.Normal(
            "y", pm.Normal("b") * (m if reads_the_variable else frame.m.values), observed=frame.y
        )
    assert set(find_covariates(model, 0, covariates=frame)) == {"x"}
    assert "'y' is the observed 'y', which follows" in format_notes(model, 0, covariates=frame)
    assert set(find_covariates(model, 1, covariates=frame)) == {"x", "m"}


def test_a_column_that_fits_only_one_variable_is_noted_for_the_other():
    with build_regression(NOISE) as model:
        pm.Normal("w", observed=Z[:20])
    assert "It was not used for 'w'" in format_notes(model, 1, covariates={"z": Z})


@pytest.mark.slow
def test_what_derives_from_bambis_response_is_skipped():
    times = np.exp(0.5 * X + 0.5 * NOISE)
    frame = pd.DataFrame({"y": np.minimum(times, 2), "x": X, "z": Z})
    frame["status"] = np.where(times > 2, "right", "none")
    model = build_bambi_model("censored(y, status) ~ x", frame, family="weibull", link="log")
    assert set(find_covariates(model, covariates=frame)) == {"x", "z"}
    assert "'status' says which values are censored" in format_notes(model, covariates=frame)

    table = pd.DataFrame({"y": [3, 1, 4, 8, 5, 9, 12, 16, 15, 23, 30, 41], "x": range(12), "w": 5})
    model = build_bambi_model("weighted(y, w) ~ x", table, family="poisson")
    assert set(find_covariates(model)) == set(find_covariates(model, covariates=table)) == {"x"}


@pytest.mark.slow
def test_bambis_groups_effects_and_trials_have_the_users_names():
    rng, chick = np.random.default_rng(0), np.arange(N) % 25 + 18
    frame = pd.DataFrame({"x": X, "Chick": chick, "n": rng.integers(5, 30, N)})
    frame["k"] = rng.binomial(frame.n, 1 / (1 + np.exp(-np.sin(chick))))
    model = build_bambi_model("p(k, n) ~ x + (1 | Chick)", frame, family="binomial")
    covariates = find_covariates(model)
    assert set(covariates) == {"x", "Chick", "n"} and covariates["Chick"].is_factor
    report = run_check(model, n_replicates=10, effects="1|Chick")
    assert "effects of 1|Chick" in repr(report) and "_offset" not in repr(report)


def test_no_covariates_a_list_of_series_and_a_single_value():
    model = build_regression(NOISE)
    assert set(find_covariates(model, covariates=[])) == {"x"}
    assert set(find_covariates(model, covariates=[pd.Series(Z, name="z")])) == {"x", "z"}
    with pm.Model() as single:
        pm.Normal("y", observed=[0.3])
    assert "too few values (1)" in format_notes(single, covariates={"z": [1.0]})
