"""The real pymc-marketing, which needs an environment of its own."""

import numpy as np
import pandas as pd
import pytest
from ecosystem import (
    CHANNELS,
    SAMPLING,
    build_marketing_mix,
    call_without_warnings,
    import_package,
    simulate_customers,
    simulate_spending,
)
from faults import build_context, find_covariates, get_first_finding, run_check

import pymc_gof as pm_gof

pytestmark = pytest.mark.slow


def get_caveat_kinds(result):
    return [caveat.kind for caveat in result.caveats]


def test_a_marketing_mix_is_checked_on_its_training_weeks_after_a_prediction():
    data, sales = simulate_spending(np.random.default_rng(1), 130, season=1.5)
    mmm = build_marketing_mix()
    call_without_warnings(mmm.fit, data[:120], sales[:120], **SAMPLING)
    call_without_warnings(
        mmm.sample_posterior_predictive, data[120:], clone_model=False, progressbar=False
    )
    report = call_without_warnings(run_check, mmm, n_replicates=40)
    assert (get_first_finding(report).aspect, get_first_finding(report).against) == (
        "season",
        "date",
    )
    assert {*CHANNELS, "price"} <= set(report.summary().against)
    assert get_caveat_kinds(report).count(
        "training_data"
    ) == 1 and "not_asked" not in get_caveat_kinds(report)
    assert list(report.residuals["date"].values) == list(data.week[:120])
    assert len(mmm.model["channel_data"].get_value()) == 10
    assert pm_gof.CheckResult.from_idata(mmm.idata).pvalue == report.pvalue


def test_a_marketing_mix_has_its_geographies_and_its_lift_tests():
    regions = [simulate_spending(np.random.default_rng(k), 40) for k in range(3)]
    data = pd.concat([x.assign(geo=geo) for (x, _), geo in zip(regions, "abc", strict=True)])
    mmm, sales = build_marketing_mix(dims=("geo",)), pd.concat([y for _, y in regions])
    call_without_warnings(
        mmm.build_model, data.reset_index(drop=True), sales.reset_index(drop=True)
    )
    lifts = pd.DataFrame({"channel": ["tv", "radio"], "geo": ["a", "b"], "x": 100.0})
    call_without_warnings(
        mmm.add_lift_test_measurements, lifts.assign(delta_x=50.0, delta_y=60.0, sigma=20.0)
    )
    covariates = find_covariates(mmm)
    assert {*CHANNELS, "price", "geo", "date"} <= set(covariates)
    assert list(covariates["geo"].levels) == list("abc")
    assert list(covariates["tv"].values[::3]) == list(regions[0][0].tv)
    assert (
        build_context(mmm).time_neighborhood.has_dates
        and len(build_context(mmm, 1).row_labels) == 2
    )


def test_customers_who_all_buy_alike_are_no_bg_nbd():
    data = simulate_customers(np.random.default_rng(2), 150)
    buys = data.frequency > 0
    model = import_package("pymc_marketing.clv").BetaGeoModel()
    call_without_warnings(
        model.fit, data.assign(frequency=4 * buys), method="map", progressbar=False
    )
    report = call_without_warnings(run_check, model, n_replicates=19)
    assert report.pvalue < 0.05 and "ranks" in get_caveat_kinds(report)
    assert report.residuals["recency_frequency"].dims == ("customer_id", "obs_var")
