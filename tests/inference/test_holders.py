"""Objects that hold a model, the data that were fitted, and results of earlier fits."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from cases import round_trip_netcdf, run_test
from faults import NOISE, X, run_check

import pymc_gof as pm_gof
from pymc_gof.results.schema import get_groups

DAYS = np.arange(len(X)) + 1000


def build_regression(y):
    with pm.Model(coords={"day": DAYS}) as model:
        mean = pm.Normal("b", 0, 5) * pm.Data("x", X, dims="day")
        pm.Normal("y", mean, 1, observed=pm.Data("y_data", y, dims="day"), dims="day")
    return model


def fit_model(y, seed=0, with_constants=True):
    """Exact posterior draws, with the groups that ``pm.sample`` would store."""
    variance = 1 / (X @ X + 1 / 25)
    draws = np.random.default_rng(seed).normal(variance * X @ y, np.sqrt(variance), (4, 500))
    groups = {
        "posterior": xr.Dataset({"b": (("chain", "draw"), draws)}, attrs={"created_at": f"{seed}"}),
        "observed_data": xr.Dataset({"y": ("day", y)}, {"day": DAYS}),
        "constant_data": xr.Dataset({"x": ("day", X)}, {"day": DAYS}),
    }
    return xr.DataTree.from_dict(dict(list(groups.items())[: 2 + with_constants]))


def add_predictions(model, length):
    pm.set_data(
        {"x": np.ones(length), "y_data": np.zeros(length)}, model, coords={"day": range(length)}
    )


def test_an_object_gives_its_model_and_its_idata():
    y = X + NOISE
    expected = run_test(build_regression(y), fit_model(y), n_replicates=50)
    for holder in (
        SimpleNamespace(model=build_regression(y), idata=fit_model(y)),
        SimpleNamespace(graph=build_regression(y), trace=fit_model(y)),
    ):
        result = run_test(holder, n_replicates=50)
        assert result.pvalue == expected.pvalue and result.idata is list(vars(holder).values())[1]
        assert pm_gof.GofResult.from_idata(result.idata).pvalue == result.pvalue


def test_an_object_with_no_model_or_with_two_is_refused():
    with pytest.raises(pm_gof.Refusal, match="fit it first"):
        run_test(SimpleNamespace(model=None, idata=None))
    with pytest.raises(pm_gof.Refusal, match="several objects that could be its model"):
        run_test(SimpleNamespace(one=build_regression(X), other=build_regression(X)))


@pytest.mark.parametrize("length", [len(X), 7])
def test_the_data_of_the_fit_are_restored_in_a_copy(length):
    y = X + NOISE
    model, expected = (
        build_regression(y),
        run_check(build_regression(y), fit_model(y), n_replicates=20),
    )
    add_predictions(model, length)
    report = run_check(model, fit_model(y), n_replicates=20)
    assert report.summary().equals(expected.summary()) and report.residuals.equals(
        expected.residuals
    )
    [note] = [item.message for item in report.caveats if item.kind == "training_data"]
    assert "'x', 'y_data' held other values" in note
    assert list(model["x"].get_value()) == [1] * length and len(model.coords["day"]) == length


def test_data_that_cannot_be_recovered_are_refused():
    model = build_regression(X + NOISE)
    add_predictions(model, 7)
    with pytest.raises(pm_gof.Refusal, match="cannot all be recovered, since idata lacks 'x'"):
        run_test(model, fit_model(X + NOISE, with_constants=False))


def test_the_result_of_an_earlier_fit_is_not_shown_as_this_ones(tmp_path):
    model, idata = build_regression(X + NOISE), fit_model(X + NOISE)
    run_test(model, idata, n_replicates=20), run_check(model, idata, n_replicates=20)
    thinned = round_trip_netcdf(idata, tmp_path / "fit.nc").isel(draw=slice(100))
    assert pm_gof.CheckResult.from_idata(thinned).n_replicates == 20
    idata["posterior"] = xr.DataTree(get_groups(fit_model(X, seed=1))["posterior"])
    for show in (pm_gof.CheckResult.from_idata, pm_gof.plot_check, pm_gof.plot_null):
        with pytest.raises(pm_gof.Refusal, match="belongs to an earlier fit"):
            show(idata)
