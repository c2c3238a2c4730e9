"""The real CausalPy and pymc-bart."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import run_test
from ecosystem import (
    SAMPLING,
    build_linear_regression,
    call_without_warnings,
    import_package,
)
from faults import get_first_finding, run_check
from scipy import signal

import pymc_gof as pm_gof

pytestmark = pytest.mark.slow


def get_caveat_kinds(result):
    return [caveat.kind for caveat in result.caveats]


def test_an_interrupted_series_is_checked_before_its_treatment():
    months = pd.date_range("2010-01-31", periods=120, freq="ME")
    errors = signal.lfilter([1], [1, -0.7], np.random.default_rng(3).normal(size=120))
    data = pd.DataFrame({"t": np.arange(120), "month": months.month}, months)
    data["y"] = 0.02 * data.t + np.sin(data.month) + 0.3 * errors
    arguments = data, months[96], "y ~ 1 + t + C(month)"
    series = import_package("causalpy").InterruptedTimeSeries(*arguments, build_linear_regression())
    for prepare in (series.build, series.fit):
        with pytest.raises(pm_gof.Refusal, match=r"call its fit\(\)"):
            run_check(series)
        call_without_warnings(prepare)
    report = run_check(series)
    assert (get_first_finding(report).aspect, get_first_finding(report).against) == (
        "dependence",
        "obs_ind",
    )
    assert {"t", "month"} <= set(report.summary().against) and "training_data" in get_caveat_kinds(
        report
    )
    assert list(report.residuals["obs_ind"].values) == list(months[:96])
    assert report.consequences().widening["beta[unit_0, t]"] > 1.5
    assert run_test(series, n_replicates=20).dataset["n_observed"] == 96
    assert not series.model["y"].get_value().any()  # its placeholders are still there
    series.idata["posterior"]["mu"] += 0.1
    with pytest.raises(pm_gof.Refusal, match=r"'mu' differs by up to 0.1 .*according to causalpy"):
        run_check(series)


def test_a_difference_in_differences_has_the_widening_of_its_clustered_error():
    rng, unit = np.random.default_rng(4), np.arange(400) // 10
    data = pd.DataFrame({"unit": unit, "group": unit % 2, "t": np.arange(400) % 10})
    data["post_treatment"] = data.t >= 5
    own_changes = rng.normal(size=40)[unit] * (data.post_treatment - 0.5)
    data["y"] = data.group * (1 + data.post_treatment) + own_changes + rng.normal(0, 0.4, 400)
    arguments = data.sample(frac=1, random_state=1), "y ~ 1 + group*post_treatment", "t", "group"
    did = call_without_warnings(
        import_package("causalpy").DifferenceInDifferences,
        *arguments,
        model=build_linear_regression(),
    )
    call_without_warnings(did.fit)
    effect = run_check(did, covariates=["unit"]).consequences().filter(like=":", axis=0).iloc[0]
    changes = (
        data.groupby(["group", "unit", "post_treatment"]).y.mean().unstack().diff(axis=1)[True]
    )
    clustered = np.sqrt((changes.groupby("group").var() / 20).sum())
    assert (
        effect.sd * effect.widening == pytest.approx(clustered, rel=0.15) and effect.widening > 1.5
    )


def test_a_synthetic_control_looks_along_its_control_units():
    causalpy, rng = import_package("causalpy"), np.random.default_rng(5)
    data = pd.DataFrame(rng.normal(size=(80, 2)), columns=["north", "south"])
    data["treated"] = data.mean(axis=1) + 0.4 * data.north**2 + rng.normal(0, 0.2, 80)
    model = causalpy.pymc_models.WeightedSumFitter(sample_kwargs=dict(SAMPLING))
    control = call_without_warnings(
        causalpy.SyntheticControl, data, 70, ["north", "south"], ["treated"], model=model
    )
    call_without_warnings(control.fit)
    assert get_first_finding(run_check(control)).against == "north"


def test_bart_is_refitted_by_its_own_sampler_and_keeps_its_trees():
    bart, rng = import_package("pymc_bart"), np.random.default_rng(6)
    x = rng.random((120, 2))
    y = np.sin(5 * x[:, 0]) + 0.3 * rng.lognormal(size=120)
    with pm.Model() as model:
        mean = call_without_warnings(bart.BART, "mean", x, y, m=10)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    report = run_check(model, n_replicates=19)
    assert get_first_finding(report).aspect in ("shape", "outliers") and report.n_failed == 0
    assert list(report.consequences().index) == ["sigma"]
    assert len(mean.owner.op.all_trees) == 0 and np.array_equal(mean.owner.op.Y, y)
    with pytest.raises(pm_gof.Refusal, match="only its own sampler"):
        run_test(model, sampler="nuts")


def test_a_response_of_barts_that_cannot_follow_the_replicates_is_refused():
    x, y = np.random.default_rng(7).random((2, 30))
    with pm.Model() as model:
        mean = call_without_warnings(
            import_package("pymc_bart").BART, "mean", x[:, None], np.exp(y), m=5
        )
        pm.Normal("y", mean, 1, observed=y)
    with pytest.raises(pm_gof.Refusal, match="Y of the BART variable 'mean'"):
        run_test(model)
