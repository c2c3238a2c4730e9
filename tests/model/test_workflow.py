"""A model gives the same answer in whatever state an ordinary workflow leaves it."""

import pickle
import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import build_idata, round_trip_netcdf, run_test
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_gof as pm_gof

N = 40
X, NOISE = np.random.default_rng(3).normal(size=(2, N))
Y = 2 * X + NOISE


FAST_COMPILE = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def build_regression(y=Y):
    """Its one parameter has a normal posterior, which `exact_fit` draws from."""
    with pm.Model(coords={"row": range(N)}) as model, warnings.catch_warnings(action="ignore"):
        mu = pm.Deterministic("mu", pm.Normal("b", 0, 10) * pm.Data("x", X, dims="row"))
        observed = pm.Normal("y", mu, pm.Data("sigma", 1.0), observed=y, dims="row")
        pm.Deterministic("residual", observed - mu)
    return model


def draw_exact_fit():
    precision = X @ X + 10**-2
    draws = np.random.default_rng(0).normal(X @ Y / precision, precision**-0.5, (2, 200))
    return build_idata({"b": draws}, observed_data={"y": Y})


def sample_prior_predictive(model, idata, _):
    pm.sample_prior_predictive(5, model=model, **FAST_COMPILE)
    return model, idata


def sample_posterior_predictive(model, idata, _):
    options = {"extend_inferencedata": "posterior_predictive" not in idata, "progressbar": False}
    pm.sample_posterior_predictive(idata, model, **options, **FAST_COMPILE)
    return model, idata


def compute_log_likelihood(model, idata, _):
    pm.stats.compute_log_likelihood(idata, model=model, progressbar=False, **FAST_COMPILE)
    return model, idata


def set_to_a_constant(model, idata, _):
    return pm.do(model, {"sigma": 1.0}), idata


def set_to_an_expression(model, idata, _):
    return pm.do(model, {"mu": model["x"] * model["b"] + 0.0}), idata


def freeze_model(model, idata, _):
    return freeze_dims_and_data(model), idata


def pickle_model(model, idata, _):
    return pickle.loads(cloudpickle.dumps(model)), pickle.loads(pickle.dumps(idata))


def store_idata(model, idata, directory):
    return model, round_trip_netcdf(idata, directory / "fit.nc")


STEPS = [
    *(
        sample_prior_predictive,
        sample_posterior_predictive,
        compute_log_likelihood,
        set_to_a_constant,
    ),
    *(set_to_an_expression, freeze_model, pickle_model, store_idata),
]


def assert_same_result(test, model, idata, expected_model, expected_idata):
    result = run_test(model, idata, test=test, n_replicates=30)
    expected = run_test(expected_model, expected_idata, test=test, n_replicates=30)
    assert result.pvalue == expected.pvalue
    if test is pm_gof.check_model:
        assert result.summary().pvalue.tolist() == expected.summary().pvalue.tolist()
    else:
        assert result.statistic == pytest.approx(expected.statistic, rel=1e-6)


both_tests = pytest.mark.parametrize("test", [pm_gof.calibrated_pvalue, pm_gof.check_model])


@pytest.mark.slow
@both_tests
@pytest.mark.parametrize("step", STEPS)
def test_one_step_of_a_workflow_changes_nothing(step, test, tmp_path):
    assert_same_result(
        test,
        *step(build_regression(), draw_exact_fit(), tmp_path),
        build_regression(),
        draw_exact_fit(),
    )


@pytest.mark.slow
@both_tests
@pytest.mark.parametrize("seed", range(3))
def test_nor_do_all_of_them_in_any_order(seed, test, tmp_path):
    model, idata = build_regression(), draw_exact_fit()
    for step in np.random.default_rng(seed).permutation(STEPS):
        model, idata = step(model, idata, tmp_path)
    assert_same_result(test, model, idata, build_regression(), draw_exact_fit())


@pytest.mark.slow
@both_tests
@pytest.mark.filterwarnings("ignore:No data for observation", "ignore:.*implicitly frozen")
def test_predictions_of_imputed_data_change_nothing(test):
    y = np.where(np.arange(N) % 9, Y, np.nan)
    model = build_regression(y)
    draws = {"b": np.ones((1, 3)), "y_unobserved": np.zeros((1, 3, 5))}
    idata = build_idata(draws, observed_data={"y_observed": y[~np.isnan(y)], "y": y})
    for _ in range(2):
        pm.sample_posterior_predictive(idata, model, progressbar=False, **FAST_COMPILE)
    assert model.observed_RVs == [model["y_observed"]]
    assert_same_result(test, model, None, build_regression(y), None)


@pytest.mark.slow
@both_tests
def test_a_model_that_is_observed_after_its_prior_predictions(test):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", 0, 10) * pm.Data("x", X), 1, shape=N)
        pm.sample_prior_predictive(5, **FAST_COMPILE)
    model, idata = sample_posterior_predictive(pm.observe(model, {"y": Y}), draw_exact_fit(), None)
    assert_same_result(test, model, idata, build_regression(), draw_exact_fit())


@pytest.mark.slow
@both_tests
@pytest.mark.filterwarnings("ignore:Cannot cache compiled")  # of Bambi's own predictions
def test_bambis_predictions_change_nothing(test):
    bambi = pytest.importorskip("bambi", reason="bambi is optional, and is not installed")
    data = pd.DataFrame({"x": X, "y": Y})
    model, untouched = bambi.Model("y ~ x", data), bambi.Model("y ~ x", data)
    model.build()
    untouched.build()
    idata = run_test(model, n_replicates=2).idata
    fit = idata.copy()
    model.prior_predictive(draws=5)
    model.predict(idata, kind="response")
    model.compute_log_likelihood(idata)
    model.predict(idata, kind="response", data=data.head(7))
    assert_same_result(test, model, idata, untouched, fit)
