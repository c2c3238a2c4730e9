"""A check's residuals in the user's own shape, and several checks side by side."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import ROOT, open_netcdf
from faults import NOISE, N, X, Z, build_bambi_model, build_regression, run_check
from wrong_causes import build_normal

import pymc_gof as pm_gof


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_residuals_have_the_variables_dims_and_coords_and_survive_a_file(tmp_path):
    y = np.where(np.arange(N) == 7, np.nan, 40 * (np.arange(N) == 3) + NOISE).reshape(25, 4)
    coords = {"day": pd.date_range("2024-01-01", periods=25), "question": list("abcd")}
    with pm.Model(coords=coords) as model:
        pm.Normal("y", 1, 2, observed=y, dims=list(coords))
    report = run_check(model, n_replicates=10)
    expected = xr.Dataset({"y": (list(coords), (y - 1) / 2)}, coords)
    # A score beyond 8 is the mean of the tail that begins there, which is within 0.1 of it.
    xr.testing.assert_allclose(report.residuals, expected, rtol=0.005)
    report.idata.to_netcdf(tmp_path / "check.nc")
    saved = pm_gof.CheckResult.from_idata(open_netcdf(tmp_path / "check.nc"))
    xr.testing.assert_equal(saved.residuals, report.residuals)


def test_residuals_of_a_regression_are_those_of_least_squares():
    residuals = run_check(build_regression(NOISE), n_replicates=10).residuals.y
    errors = NOISE - np.polyval(np.polyfit(X, NOISE, 1), X)
    assert residuals.dims == ("y_dim_0",)
    assert residuals.values == pytest.approx(errors / errors.std(ddof=2), abs=0.05)


@pytest.mark.slow
def test_each_row_of_a_frequency_table_has_its_residual():
    frame = pd.DataFrame({"y": NOISE, "w": np.arange(N) % 3})
    residuals = run_check(build_bambi_model("weighted(y, w) ~ 1", frame), n_replicates=10).residuals
    [values] = residuals.values()
    assert (np.isnan(values) == (frame.w == 0).values).all()
    assert pd.Series(values).corr(frame.y) > 0.999


def test_a_check_of_an_earlier_release_has_missing_residuals():
    saved = pm_gof.CheckResult.from_idata(open_netcdf(ROOT / "tests/data/format-2/check.nc"))
    assert saved.residuals.y.shape == (100,) and saved.residuals.y.isnull().all()
    assert pm_gof.compare_checks({"old": saved}).left["old"] == "mean against x"


@pytest.mark.slow
def test_checks_side_by_side_say_what_was_resolved_and_what_was_not_looked_for():
    y = X + X**2 + 1.5 * Z + NOISE / 2
    reports = {
        "line": run_check(build_normal(y, x=X), covariates={"z": Z}),
        "with z": run_check(build_normal(y, x=X, z=Z)),
        "whole": run_check(build_normal(y, x=X, z=Z, square=X**2)),
    }
    table = pm_gof.compare_checks(reports)
    assert list(table.pvalue) == [report.pvalue for report in reports.values()]
    assert sorted(table.left["line"].split("; ")) == ["mean against x", "mean against z"]
    assert list(table.left[1:]) == ["mean against x", ""]
    assert "mean against z" in table.mended["with z"] and "mean against x" in table.mended["whole"]
    assert table.new["line"] == ""
    blind = pm_gof.compare_checks(
        {"line": reports["line"], "blind": run_check(build_normal(y, x=X))}
    )
    assert "mean against z" in blind.not_asked["blind"] and "z" not in blind.mended["blind"]
    for bad in (
        [reports["line"]],
        {},
        {"a": reports["line"], "b": run_check(build_normal(y[:50]))},
    ):
        with pytest.raises(pm_gof.Refusal, match=r"takes a dict|different data"):
            pm_gof.compare_checks(bad)
