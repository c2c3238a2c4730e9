"""Added diagnostics: the user's statistics, and the manual's example of a module."""

import concurrent.futures
import runpy

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import ROOT, run_test
from faults import (
    NOISE,
    N,
    X,
    Z,
    build_bambi_model,
    build_regression,
    get_first_finding,
    list_diagnostics,
    run_check,
)
from scipy import signal, stats

import pymc_gof as pm_gof
from pymc_gof.diagnostics import registry


def compute_interaction(y, params, axis):
    residuals = (y - params["a"] - params["b"] * X) / params["sigma"]
    return np.abs((residuals * X * Z).mean(axis=axis))


def get_custom_row(report, name):
    return report.summary().set_index(["aspect", "against"]).loc["custom", name]


def test_a_user_statistic_joins_the_overall_pvalue():
    model = build_regression(NOISE + 0.6 * X * Z)
    report = run_check(model, questions={"x by z": compute_interaction}, n_replicates=100)
    row = get_first_finding(report)
    assert (row.aspect, row.against) == ("custom", "x by z")
    assert report.pvalue < run_check(model, n_replicates=100).pvalue
    expected = run_test(model, statistic=compute_interaction, n_replicates=100).statistic
    assert float(row.finding.split()[6].rstrip(",")) == pytest.approx(expected, rel=0.03)
    assert pm_gof.plot_check(report, max_panels=1).get_xlabel() == "x by z"


@pytest.mark.slow
def test_a_user_statistic_has_the_pvalue_of_calibrated_pvalue():
    model, statistics = build_regression(NOISE), {"x by z": compute_interaction, "ad": "ad"}
    report = run_check(model, questions=statistics, n_replicates=1500, stop_level=None)
    expected = run_test(model, statistic=statistics, n_replicates=1500).summary().loc["y"]
    for name in statistics:
        error = np.sqrt(2) * expected.mcse[name]
        assert get_custom_row(report, name).pvalue == pytest.approx(
            expected.pvalue[name], abs=3 * error
        )


def test_a_count_that_no_replicate_has_is_a_finding_and_an_absorbed_statistic_is_listed():
    def compute_mean_residual(y, params, axis):
        return (y - params["a"] - params["b"] * X).mean(axis=axis)

    errors = np.where(np.arange(N) < 3, np.round(NOISE + X) - X, NOISE)
    questions = {
        "whole": lambda y: np.sum(np.isclose(y, y.round(), 0, 1e-9)),
        "mean": compute_mean_residual,
    }
    report = run_check(build_regression(errors), questions=questions)
    assert get_first_finding(report).finding.startswith("The statistic whole is 3,")
    assert ("custom", "mean") not in list_diagnostics(report) and "dispersion; mean." in repr(
        report
    )


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (lambda y: 1 / 0, "'own', on the observed 'y', raised ZeroDivisionError"),
        (lambda y, params: params["c"], "'c' is not one of the model's variables"),
        (lambda y: y, "must return one number"),
        (lambda y: "high", "must return one number"),
        (lambda y: None, "must return a finite number"),
        (lambda: 1, "must take"),
        (3, "questions= takes statistics"),
    ],
)
def test_a_function_that_fails_on_the_data_is_refused(statistic, message):
    with pytest.raises(pm_gof.Refusal, match=message):
        run_check(build_regression(NOISE), questions={"own": statistic})


def test_a_function_that_fails_on_some_replicates_is_a_failed_refit():
    def compute_max_or_raise(y):
        if y[0] > 1:
            raise ArithmeticError
        return y.max()

    with pm.Model() as model:
        pm.Normal("y", observed=np.append(0, NOISE))
    with pytest.warns(pm_gof.RefitWarning, match="refits failed: the statistic is NaN"):
        report = run_check(
            model, questions={"max": compute_max_or_raise}, n_replicates=200, stop_level=None
        )
    assert stats.binomtest(report.n_failed, 200, stats.norm.sf(1)).pvalue > 0.01


@pytest.mark.slow
def test_user_statistics_work_on_any_workers_and_with_a_checkpoint(tmp_path):
    from distributed import Client

    model, path = build_regression(NOISE), tmp_path / "run.npz"
    options = {
        "questions": {"x by z": compute_interaction, "top": lambda y: y.max()},
        "n_replicates": 90,
    }
    expected = run_check(model, **options).dataset
    run_check(model, **options | {"n_replicates": 30}, checkpoint=path, cores=2)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        resumed = run_check(model, **options, checkpoint=path, cores=None, executor=pool)
    with Client(processes=False, dashboard_address=None) as client:
        by_dask = run_check(model, **options, cores=None, executor=client)
    xr.testing.assert_identical(resumed.dataset, expected)
    xr.testing.assert_identical(by_dask.dataset, expected)
    options["questions"]["top"] = lambda y: y.min()
    with pytest.raises(pm_gof.Refusal, match="belongs to another run"):
        run_check(model, **options, checkpoint=path)


def test_the_manuals_new_diagnostic_is_one_module(monkeypatch):
    example = runpy.run_path(str(ROOT / "docs/extending/diagnostic.py"))
    types = registry.DIAGNOSTIC_TYPES | example["REGISTRY_ENTRY"]
    monkeypatch.setattr(registry, "DIAGNOSTIC_TYPES", types)
    errors = NOISE * np.where(np.arange(N) // 10 % 2, 8, 1)
    report = run_check(build_regression(errors))
    finding = report.summary().set_index("aspect").finding["volatility"]
    sizes = np.abs(errors - np.polyval(np.polyfit(X, errors, 1), X))
    assert float(finding.split()[-1]) == pytest.approx(
        np.corrcoef(sizes[1:], sizes[:-1])[0, 1], abs=0.02
    )
    axes = pm_gof.plot_check(report, coords={"aspect": "volatility"})
    assert axes.get_ylabel() == "correlation of sizes"


@pytest.mark.slow
def test_a_bambi_remedy_marks_numbers_that_are_groups():
    year = 2007 + np.arange(N) % 3
    data = pd.DataFrame({"x": X, "year": year, "y": X * (1 + 2 * (year == 2008)) + NOISE})
    report = run_check(build_bambi_model("y ~ x", data), covariates=["year"])
    assert get_first_finding(report).remedy.startswith(
        "Add an interaction of x and year: x * C(year)"
    )


def test_a_binary_moderator_is_described_by_its_two_values():
    dose = np.where(Z > 0, 2.5, 0.5)
    report = run_check(build_regression(NOISE + X * (dose - 1.5)), covariates={"dose": dose})
    finding = get_first_finding(report).finding
    assert "where dose is 0.5, and" in finding and finding.endswith("where it is 2.5")


def test_a_misfit_that_is_spread_over_several_lags_of_a_series_is_found():
    roots = np.convolve([1, -0.5], [1, 0, 0.13, 0.13, 0.13, 0.13])
    y = signal.lfilter([1], roots, np.random.default_rng(3).normal(size=500))[100:]
    with pm.Model() as model:
        rho, sigma = pm.Normal("rho", 0, 1, shape=1), pm.HalfNormal("sigma", 3)
        pm.AR("y", rho, sigma, init_dist=pm.Normal.dist(0, 3), observed=y)
    assert get_first_finding(run_check(model, n_replicates=200)).aspect == "dependence"
