"""The scan of thresholds."""

import itertools

import numpy as np
import pandas as pd
import pytest
from cases import read_table, run_test
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.calibration.thresholds import ScanSeries, compute_forward_stop

RNG = np.random.default_rng(0)
X = RNG.normal(size=100)
Y = 1 + X + RNG.normal(size=100)


def test_a_scan_that_could_test_nothing_warns():
    with pytest.warns(UserWarning, match="No threshold could be tested"):
        scan = pm_gof.threshold_scan(np.exp(Y), [200, 300], progressbar=False)
    assert scan.threshold is None
    assert "no threshold had enough" in repr(scan)


@pytest.mark.filterwarnings("ignore:The tests at the thresholds")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.slow
def test_a_value_within_rounding_of_a_threshold_does_not_exceed_it(dtype):
    values = (10 * np.expm1(0.1 * np.random.default_rng(0).exponential(size=600))).round(2)
    grid, options = np.arange(0.7, 1.3, 0.1), {"n_replicates": 99, "random_seed": 1}
    raw = pm_gof.threshold_scan(values.astype(dtype), grid, **options).summary()
    rounded = pm_gof.threshold_scan(values, grid.round(1), **options).summary()
    assert raw.n_exceedances.tolist() == [np.sum(values > cut) for cut in grid.round(1)]
    np.testing.assert_allclose(raw.pvalue, rounded.pvalue)
    result = run_test(pm_gof.gpd_model(values.astype(dtype), grid[1]), n_replicates=5)
    assert result.dataset["n_observed"].item() == np.sum(values > 0.8)


def test_forward_stop():
    expected = [-np.log(0.99), -np.log(0.99 * 0.95) / 2, -np.log(0.99 * 0.95 * 0.3) / 3]
    np.testing.assert_allclose(compute_forward_stop(np.array([0.01, 0.05, 0.7])), expected)


def test_a_scan_finds_where_the_tail_begins(compilations):
    """Below 3 the density rises, as no generalized Pareto density with a tail does."""
    rng = np.random.default_rng(0)
    data = np.r_[3 * np.sqrt(rng.random(600)), stats.genpareto(0.2, 3).rvs(150, random_state=rng)]
    options = {"n_replicates": 200, "random_seed": 1, "progressbar": False}
    pm_gof.threshold_scan(data, [3.5], **options)
    compilations.clear()
    scan = pm_gof.threshold_scan(data, [4, 0, 1, 2, 3, 500], **options)
    assert compilations == []
    rows = scan.summary()
    assert list(rows.pvalue[:-1] < 0.01) == [True, True, True, False, False]
    # ForwardStop limits the fraction of false rejections, so it may go one past the true start.
    assert scan.threshold == (4 if rows.forward_stop[3] <= 0.05 else 3)
    assert list(rows.status[[0, 2, 4, 500]]) == [
        "rejected",
        "rejected",
        "kept",
        "too few exceedances",
    ]
    assert rows.xi_lower[3] < 0.2 < rows.xi_upper[3]
    assert "too few" in repr(scan)


def test_a_scan_agrees_with_the_single_test():
    losses = read_table("danish.csv").loss
    row = pm_gof.threshold_scan(losses, [10], random_seed=2, progressbar=False).summary().loc[10]
    single = run_test(pm_gof.gpd_model(losses, threshold=10))
    assert row.n_exceedances == 109
    assert abs(row.pvalue - single.pvalue) < 3 * np.hypot(row.mcse, single.mcse)


QUICK = {"n_replicates": 200, "random_seed": 1, "progressbar": False}


def test_low_extremes_are_the_high_ones_of_the_negated_data():
    y = stats.genpareto(0.1).rvs(60, random_state=0)
    high = pm_gof.threshold_scan(y, [0, 0.5], **QUICK)
    low = pm_gof.threshold_scan(-y, [-0.5, 0], extremes="low", **QUICK)
    assert low.summary().pvalue.tolist() == high.summary().pvalue.tolist()
    assert low.summary().index.tolist() == [0, -0.5] and low.threshold == 0
    assert len(pm_gof.plot_threshold_scan(low)) == 2


def test_rounded_data_are_tested_from_half_a_step_above_the_threshold():
    y = np.round(stats.genpareto(0.1).rvs(400, random_state=1) * 4) / 4
    assert pm_gof.threshold_scan(y, [0.5], **QUICK).threshold == 0.5
    with pytest.warns(UserWarning, match="rounded_to=0.25"):
        assert pm_gof.threshold_scan(y, [0.5], rounded_to=0, **QUICK).threshold is None
    scan = pm_gof.threshold_scan(y, [0.5, 0.7], rounded_to=0.25, calibrate="conditional", **QUICK)
    assert scan.threshold == 0.5
    record = ScanSeries.from_data(y, 1, 0.25, None)
    for threshold in (0.5, 0.7 - 0.2, 0.7):
        assert record.compute_excesses(threshold) == pytest.approx(y[y > 0.6] - 0.625)


def test_clusters_in_a_dated_series_are_warned_of():
    noise = stats.expon.rvs(size=601, random_state=0)
    days = pd.date_range("2000-01-01", periods=600)
    # The largest of two neighbors has an extremal index of one half.
    storms = pd.Series(np.maximum(noise[1:], noise[:-1]), days).sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="cluster in time.*Decluster"):
        scan = pm_gof.threshold_scan(storms, [3], **QUICK)
    assert scan.summary().extremal_index.item() == pytest.approx(0.5, abs=0.06)
    calm = pm_gof.threshold_scan(noise[1:], [2.5], time=days, **QUICK)
    assert calm.summary().extremal_index.item() > 0.85


def test_the_number_of_runs_has_its_exact_distribution():
    values = [np.isin(range(7), chosen) for chosen in itertools.combinations(range(7), 3)]
    pvalues = np.array(
        [ScanSeries.from_data(1.0 * v, 1, None, None).estimate_clustering(0.5)[1] for v in values]
    )
    assert [np.mean(pvalues <= p) for p in pvalues] == pytest.approx(pvalues)


@pytest.mark.parametrize("n", [3, 25, 300, 5000])
def test_the_default_thresholds_are_round_and_leave_enough(n):
    y = 1000 + stats.genpareto(0.3).rvs(n, random_state=0)
    cuts = ScanSeries.from_data(y, 1, None, None).select_default_thresholds(10)
    counts = (y > cuts[:, None]).sum(axis=1)
    assert len(cuts) == (12 if n > 100 else 1) and (np.round(cuts, 3) == cuts).all()
    assert counts[0] == pytest.approx(min(n // 2, 1000), rel=0.15, abs=2)
    assert counts[-1] >= min(20, n // 2)
