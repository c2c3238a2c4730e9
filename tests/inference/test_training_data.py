"""The test is of the data that the posterior fits, and an unusable idata is replaced."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import build_idata, round_trip_netcdf, run_test, run_test_without_warnings
from faults import run_check
from scipy import signal

import pymc_gof as pm_gof

RNG = np.random.default_rng(0)
X, TEST_X = RNG.normal(size=(2, 80))
Y, TEST_Y = X + RNG.exponential(size=80), 1 + TEST_X + RNG.normal(size=80)
TESTS = [pm_gof.parametric_bootstrap_pvalue, pm_gof.calibrated_pvalue, pm_gof.check_model]


def build_regression(x=X, y=Y):
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * pm.Data("x", x)
        pm.Normal("y", mean, pm.HalfNormal("s", 5), observed=pm.Data("y_data", y))
    return model


@pytest.fixture(scope="module", params=["nutpie", "pymc", "no log density"])
def predicted(request):
    """The model, its idata, and that idata after a prediction for a test set."""
    sampler = "pymc" if request.param == "pymc" else "nutpie"
    options = {"random_seed": 1, "progressbar": False, "extend_inferencedata": True}
    with build_regression() as model:
        idata = pm.sample(500, chains=2, cores=1, nuts_sampler=sampler, random_seed=1, quiet=True)
        if request.param == "no log density":
            del idata["sample_stats"]
        pm.sample_posterior_predictive(idata, **options)
        overwritten = idata.copy(deep=True)
        pm.set_data({"x": TEST_X, "y_data": TEST_Y})
        with pytest.warns(UserWarning, match="already exist"):
            pm.sample_posterior_predictive(overwritten, **options)
    return model, idata, overwritten


@pytest.mark.slow
@pytest.mark.parametrize("test", TESTS)
def test_the_training_data_are_taken_from_whichever_copy_has_them(predicted, test):
    model, idata, overwritten = predicted
    options = {"test": test, "n_replicates": 40, "extend_inferencedata": False}
    expected = run_test(build_regression(), idata, **options)
    assert expected.pvalue < 0.05 and not expected.caveats
    for arguments in ((model, idata), (build_regression(), overwritten)):
        result = run_test(*arguments, **options)
        assert result.pvalue == expected.pvalue
        assert [caveat.kind for caveat in result.caveats] == ["training_data"]
    with pytest.raises(pm_gof.Refusal, match=r"neither.*A prediction after pm\.set_data"):
        run_test(model, overwritten, **options)


@pytest.mark.parametrize(
    ("offsets", "draw_count", "message"),
    [
        ([0, 0, 0, 0.4], 500, "R-hat is"),
        ([5.0], 4, "only 4 posterior draw"),
        ([0.0], 50, "only 50"),
    ],
)
def test_an_unusable_idata_is_replaced_by_the_reference_fit(offsets, draw_count, message):
    errors = signal.lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=80))
    model = build_regression(y=X + errors)
    expected = run_check(model)
    posterior = expected.idata["posterior"].isel(chain=slice(len(offsets)), draw=slice(draw_count))
    draws = {name: posterior[name].values for name in ("a", "b", "s")}
    idata = build_idata(draws | {"b": draws["b"] + np.array(offsets)[:, None]})
    with pytest.warns(pm_gof.RefitWarning, match=f"{message}.*Our own fit took its place"):
        report = run_check(model, idata)
    pd.testing.assert_frame_equal(report.consequences(), expected.consequences())


@pytest.mark.parametrize("labels", [list("qpsr"), None])
def test_a_posterior_may_be_sorted_along_a_dim(labels):
    with pm.Model(coords={"group": labels} if labels else {}) as model:
        means = pm.Normal("mean", 0, 10, **{"dims": "group"} if labels else {"shape": 4})
        pm.Normal("y", means[np.arange(80) % 4], 1, observed=X + np.arange(80) % 4)
    idata = run_test(model, n_replicates=20).idata
    posterior = idata["posterior"].to_dataset()
    reordered = posterior.sortby(posterior["mean"].dims[-1], ascending=False)
    results = [
        run_test(model, xr.DataTree.from_dict({"posterior": draws}), n_replicates=20)
        for draws in (posterior, reordered)
    ]
    assert np.array_equal(results[0].null_distribution, results[1].null_distribution)


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: days.tz_localize("Europe/Berlin"),
        lambda days: days.to_period(),
        lambda d: d.date,
    ],
)
@pytest.mark.parametrize("test", TESTS[1:])
def test_any_dates_can_be_stored(convert, test, tmp_path):
    days = pd.date_range("2024-01-01", periods=80)
    with pm.Model(coords={"day": convert(days)}) as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=X, dims="day")
    result = run_test_without_warnings(model, test=test, n_replicates=10)
    stored = round_trip_netcdf(result.idata, tmp_path / "result.nc")["observed_data"]["day"]
    assert np.abs(stored.values - days.values).max() <= np.timedelta64(1, "h")
