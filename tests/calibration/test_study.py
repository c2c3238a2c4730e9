"""Rejection studies, and the choice of a threshold."""

import numpy as np
import pytest
import xarray as xr
from cases import build_normal_model
from scipy import stats

import pymc_gof as pm_gof

TEMPLATE = np.arange(1.0, 25)


def run_study(model, **options):
    defaults = {"random_seed": 1, "progressbar": False, "cores": 1, "n_replicates": 99}
    return pm_gof.rejection_study(model, **defaults | options)


@pytest.mark.slow
def test_only_the_calibrated_tests_have_uniform_pvalues(compilations):
    model, params = pm_gof.gamma_model(TEMPLATE), {"alpha": 4, "beta": 8}
    tests = ["calibrated", pm_gof.parametric_bootstrap_pvalue, "posterior_predictive", "plugin"]
    run_study(model, params=params, test=tests, n_samples=1)
    compilations.clear()
    result = run_study(model, params=params, test=tests, n_samples=200)
    assert compilations == []
    summary = result.summary(level=0.2)
    assert list(summary["uniformity_pvalue"] > 0.01) == [True, True, False, False]
    assert (abs(summary["rejection_rate"][:2] - 0.2) < 3 * np.sqrt(0.2 * 0.8 / 200)).all()
    assert (summary["rejection_rate"][2:] < 0.2 - 5 * np.sqrt(0.2 * 0.8 / 200)).all()
    assert result.pvalues.dims == ("test", "sample")


@pytest.mark.slow
def test_the_papers_power_from_a_table_and_directly():
    """Reference rates on F(4, 8) by dense quadrature, good to 0.005."""
    model, tests = pm_gof.gamma_model(TEMPLATE), {"posterior": {}, "ml": {"estimate": "mle"}}
    options = {"generator": stats.f(4, 8), "test": tests, "n_replicates": 399}
    tabulated = run_study(model, n_samples=5000, tabulate=40_000, **options)
    summary = tabulated.summary()
    assert (abs(summary["rejection_rate"] - [0.109, 0.160]) < 0.005 + 3 * summary["se"]).all()
    differences = (
        run_study(model, n_samples=40, **options).pvalues - tabulated.pvalues[:, :40]
    ).values
    assert (abs(differences.mean(axis=1)) < 3.5 * stats.sem(differences, axis=1)).all()
    assert differences.std() < 0.05


def test_a_function_as_the_generator_and_a_saved_study(tmp_path):
    model = build_normal_model(TEMPLATE)
    result = run_study(model, generator=lambda rng, size: rng.lognormal(0, 2, size), n_samples=5)
    assert result.summary()["rejection_rate"].item() == 1
    result.dataset.to_netcdf(tmp_path / "study.nc")
    assert repr(pm_gof.StudyResult(xr.load_dataset(tmp_path / "study.nc"))) == repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "where the samples come from"),
        ({"params": {"mu": 0}}, "cannot be drawn"),
        ({"params": {"nu": 0}}, "key of params"),
        ({"generator": lambda rng: rng.random(3)}, "shapes"),
        ({"generator": stats.norm(), "tabulate": 1000}, "tabulate needs"),
        ({"generator": stats.norm(), "test": "plugin", "redraw": "mu"}, "option of the test"),
    ],
)
def test_a_study_refuses(options, message):
    with pytest.raises(pm_gof.Refusal, match=message):
        run_study(build_normal_model(TEMPLATE), **options)


def test_few_replicates_do_not_fail_the_uniformity_check():
    dataset = run_study(
        build_normal_model(TEMPLATE), params={"mu": 0, "log_sigma": 0}, n_samples=1
    ).dataset
    dataset = dataset.isel(sample=np.zeros(8000, int))
    dataset["n_replicates"][:] = 19
    for grid_points, is_uniform in ((20, True), (19, False)):
        dataset["pvalue"][:] = (np.arange(8000) % grid_points + 0.5) / 20
        pvalue = pm_gof.StudyResult(dataset).summary()["uniformity_pvalue"].item()
        assert pvalue > 0.99 if is_uniform else pvalue < 1e-6
