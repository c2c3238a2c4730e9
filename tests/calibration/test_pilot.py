"""The pilot's choice of an engine, and the options that constrain it."""

import numpy as np
import pymc as pm
import pytest
from cases import build_normal_model, run_test
from linear import build_grouped_case

import pymc_gof as pm_gof
from pymc_gof.calibration import measurement
from pymc_gof.calibration.pilot import Pilot

RNG = np.random.default_rng(0)
X = RNG.normal(size=100)
Y = 1 + X + RNG.normal(size=100)


def build_regression():
    with pm.Model() as model:
        mu = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * X
        pm.Normal("y", mu, pm.HalfNormal("sigma", 5), observed=Y)
    return model


@pytest.mark.parametrize("estimate", ["posterior", "mle"])
def test_a_statistic_that_the_fit_absorbs(estimate):
    options = {"estimate": estimate, "n_replicates": 100}
    if estimate == "posterior":  # the replicates of two runs are the same only under one engine
        options["sampler_kwargs"] = {"draws": 128}
    with pytest.raises(pm_gof.Refusal, match="absorbs the statistic 'dispersion' of 'y'"):
        run_test(build_regression(), statistic="dispersion", **options)
    with pytest.warns(UserWarning, match="absorbs the statistic 'dispersion'"):
        both = run_test(build_regression(), statistic=["dispersion", "ad"], **options)
    assert (
        both.pvalue
        == both.summary().pvalue["y", "ad"]
        == run_test(build_regression(), **options).pvalue
    )
    assert np.isnan(both.summary().pvalue["y", "dispersion"])
    assert [caveat.kind for caveat in both.caveats] == ["absorbed_statistic"]
    assert "undefined" in pm_gof.plot_null(both)[0].get_title()


def test_a_parameter_for_each_value_leaves_nothing_to_test():
    with pm.Model() as model:
        pm.Binomial("y", [100, 120], pm.Beta("p", 1, 1, shape=2), observed=[31, 52])
    with pytest.raises(pm_gof.Refusal, match="next to nothing to test"):
        run_test(model)


@pytest.mark.parametrize("build", [build_normal_model, pm_gof.gamma_model])
def test_draws_may_be_set_for_the_default_sampler(build):
    result = run_test(build(np.exp(Y[:12])), sampler_kwargs={"draws": 512}, n_replicates=20)
    first = result.dataset.attrs["engines"].split(", ")[0]
    assert first in ("importance(512)", "quadrature(576)")
    assert result.dataset["refit_level"].min() == 0


@pytest.mark.slow
def test_a_close_choice_is_made_on_more_replicates(monkeypatch):
    extended_records, compute_extended_records = [], Pilot.compute_extended_records
    monkeypatch.setattr(
        Pilot,
        "compute_extended_records",
        lambda *a: extended_records.append(compute_extended_records(*a)) or extended_records[-1],
    )
    monkeypatch.setattr(measurement, "_MC_ERROR_TOLERANCE_BY_COST", ((1, 0.35), (1e12, 0.35)))
    monkeypatch.setattr(measurement, "_EXTREME_STATISTIC_SD", np.inf)
    case = build_grouped_case()
    result = run_test(case.model, case.idata(), n_replicates=300)
    assert len(np.unique(extended_records[-1]["value"])) == 128
    # The pilot's estimate has an error of a tenth, and it may accept a tenth more.
    assert result.dataset["inner_noise"].item() < 0.35 * 1.4
