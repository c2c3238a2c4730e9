"""Data and options in every form, and the refusals for invalid ones."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import (
    AWKWARD_NAMES,
    build_idata,
    build_normal_model,
    build_paper_gamma,
    round_trip_netcdf,
    run_test,
    run_test_without_warnings,
    sample_normal_posterior,
)

import pymc_gof as pm_gof
from pymc_gof.results.schema import get_groups

Y = np.array([3.0, 5, 8, 13, 14, 22, 30, 39, 44, 72, 88, 139])
FORMS = {
    "list": Y.tolist(),
    "ints": Y.astype(int),
    "float32": Y.astype("float32"),
    "series": pd.Series(Y, index=list("lkjihgfedcba")),
    "frame": pd.DataFrame({"hours": Y}),
    "dataarray": xr.DataArray(Y, dims="time"),
    "shuffled": np.random.default_rng(0).permutation(Y),
}


@pytest.mark.parametrize("build", [pm_gof.gamma_model, build_paper_gamma, pm_gof.gpd_model])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_sample_gives_the_same_result(form, build):
    expected, result = (
        run_test_without_warnings(build(y), n_replicates=200) for y in (Y, FORMS[form])
    )
    assert result.pvalue == expected.pvalue
    assert result.statistic == pytest.approx(expected.statistic, rel=1e-9)


@pytest.mark.parametrize("dtype", [float, int])
def test_observed_data_in_a_container(dtype):
    with pm.Model():
        y = pm.Data("hours", Y.astype(dtype))
        pm_gof.mdi_prior(pm.Gamma("y", pm.HalfFlat("a"), pm.HalfFlat("b"), observed=1.0 * y))
        result = run_test(None, n_replicates=200)
    assert result.pvalue == run_test(pm_gof.gamma_model(Y), n_replicates=200).pvalue


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("build", [pm_gof.gamma_model, pm_gof.gpd_model, build_normal_model])
@pytest.mark.parametrize("masked", [False, True])
def test_missing_values_are_left_out_and_counted(build, masked):
    y = np.insert(Y, [1, 5], np.nan)
    result = run_test(build(np.ma.masked_invalid(y) if masked else y), n_replicates=200)
    expected = run_test(build(Y), n_replicates=200)
    assert result.statistic == pytest.approx(expected.statistic, abs=0.02)
    assert abs(result.pvalue - expected.pvalue) < 4 * expected.mcse
    assert result.dataset["n_missing"].item() == 2
    assert "'y' has 2 missing" in repr(result)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1, 0, 2], "positive.* 0"),
        ([1, -2.5, 2], "positive.* -2.5"),
        ([1, np.inf, 2], "finite.* inf"),
        ([1, "two", 3], "text.*'two'"),
        (pd.Series(["1", "2"]), "text"),
        ([], "empty"),
        ([4, 4, 4], "constant.*4"),
        (np.ones((3, 2)), r"shape \(3, 2\)"),
    ],
)
def test_gamma_model_refuses(data, message):
    with pytest.raises(pm_gof.Refusal, match=message):
        pm_gof.gamma_model(data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1, 0, 2], "'y'.*support.*: 0"),
        ([1, -2.5, 2], "'y'.*support.*-2.5"),
        ([1, np.inf, 2], "'y'.*not finite: inf"),
        ([], "'y' is empty"),
        ([4, 4, 4], "'y' is constant.* 4"),
    ],
)
def test_a_hand_written_model_refuses(data, message):
    with pytest.raises(pm_gof.Refusal, match=message):
        run_test(build_paper_gamma(data))


def test_values_at_or_below_the_threshold():
    with pytest.raises(pm_gof.Refusal, match=r"above the threshold 200.*139"):
        pm_gof.gpd_model(Y, threshold=200)
    with pm.Model() as model:
        pm_gof.GeneralizedPareto("y", 5, pm.HalfNormal("s"), pm.Normal("k"), observed=Y)
    with pytest.raises(pm_gof.Refusal, match=r"support.*3, 5"):
        run_test(model)


def build_normal_idata(y=Y, chains=4, draws=500, **groups):
    mu, sigma = sample_normal_posterior(y, np.random.default_rng(0), chains * draws)
    posterior = {"mu": mu, "log_sigma": np.log(sigma)}
    posterior = {name: values.reshape(chains, draws) for name, values in posterior.items()}
    return build_idata(posterior, **{"observed_data": {"y": y}} | groups)


@pytest.mark.parametrize("name", AWKWARD_NAMES)
def test_awkward_names_stay_text(name, tmp_path):
    result = run_test(build_normal_model(Y, name), n_replicates=60, statistic=["ad", "ks"])
    stored = pm_gof.GofResult.from_idata(round_trip_netcdf(result.idata, tmp_path / "names.nc"))
    assert list(stored.summary().index) == [(name, "ad"), (name, "ks")]
    assert name in repr(stored)
    assert name in stored.paragraph()
    assert "<b>" not in stored._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_replicates": 0}, "n_replicates"),
        ({"n_replicates": 10.5}, "n_replicates"),
        ({"n_replicates": 10**13}, "GiB"),
        ({"statistic": "andersen"}, "statistic must be one of"),
        ({"statistic": []}, "empty"),
        ({"statistic": lambda: 0}, "must take"),
        ({"statistic": lambda y: y}, "one number"),
        ({"statistic": lambda y, params, axis: np.nan * y.sum(axis)}, "is NaN"),
        ({"estimate": "median"}, "estimate must be"),
        ({"estimate": "moments"}, "moments"),
        ({"estimate": lambda y: {"mu": 0}}, "each free variable"),
        ({"estimate": "mle", "sampler": "nuts"}, "would not be used"),
        ({"estimate": "mle", "calibrate": "ppp"}, "leave estimate"),
        ({"sampler": "gibbs"}, "sampler must be"),
        ({"sampler": "quadrature"}, "only for"),
        ({"sampler_kwargs": {"tune": 5}}, "no setting 'tune'"),
        ({"sampler": "metropolis", "sampler_kwargs": {"step_size": -1}}, "step_size"),
        ({"var_names": "mu"}, "var_names"),
        ({"tail": "both"}, "tail"),
        ({"tail": {"ks": "lower"}}, "key of tail"),
        ({"by": [1, 2]}, "label for each"),
        ({"redraw": "mu"}, "cannot be drawn"),
        ({"cores": 0}, "cores"),
        ({"executor": 4, "cores": None}, "executor"),
        ({"random_seed": "abc"}, "random_seed"),
        ({"stop_level": 5}, "stop_level"),
        ({"target_mcse": 0}, "target_mcse"),
        ({"checkpoint": 3}, "checkpoint"),
    ],
)
def test_nonsensical_options_are_refused(options, message):
    with pytest.raises(pm_gof.Refusal, match=message):
        run_test(build_normal_model(Y), **options)


def test_a_model_is_needed():
    with pytest.raises(pm_gof.Refusal, match="No model"):
        pm_gof.calibrated_pvalue()
    with pytest.raises(pm_gof.Refusal, match="must be a PyMC"):
        pm_gof.calibrated_pvalue(build_normal_idata())


def test_seeds():
    model, rng = pm_gof.gamma_model(Y), np.random.default_rng(0)

    def compute_null_distribution(seed):
        return run_test(model, random_seed=seed, n_replicates=50).null_distribution

    assert np.array_equal(compute_null_distribution(7), compute_null_distribution(7))
    assert np.array_equal(compute_null_distribution(2**80), compute_null_distribution(2**80))
    assert np.array_equal(
        compute_null_distribution(np.random.default_rng(3)),
        compute_null_distribution(np.random.default_rng(3)),
    )
    assert not np.array_equal(compute_null_distribution(rng), compute_null_distribution(rng))
    assert not np.array_equal(compute_null_distribution(None), compute_null_distribution(None))
    unseeded = run_test(model, random_seed=None, n_replicates=50)
    assert np.array_equal(
        compute_null_distribution(unseeded.dataset.attrs["seed"]), unseeded.null_distribution
    )


def test_a_second_call_replaces_the_group_and_the_model_is_untouched(capsys):
    model, idata = build_normal_model(Y), build_normal_idata()
    before = dict(model.named_vars), dict(model.rvs_to_values), model.str_repr()
    run_test(model, idata, n_replicates=30, extend_inferencedata=False)
    assert "goodness_of_fit" not in get_groups(idata)
    run_test(model, idata, n_replicates=30, statistic=["ad", "ks"])
    assert capsys.readouterr().out == ""
    result = run_test(model, idata, n_replicates=40, progressbar=True)
    assert "Refitting" in capsys.readouterr().out
    assert idata["goodness_of_fit"]["pvalue"].shape == ()
    assert float(idata["goodness_of_fit"]["pvalue"]) == result.pvalue
    assert idata["goodness_of_fit"]["null_distribution"].shape == (40,)
    assert (model.named_vars, model.rvs_to_values, model.str_repr()) == before
