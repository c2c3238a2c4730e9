"""Stopping early."""

import numpy as np
import pytest
from cases import build_normal_model, read_reference_data, run_test

import pymc_gof as pm_gof
from pymc_gof.calibration.stopping import BesagCliffordRule
from pymc_gof.options import Options
from pymc_gof.results.schema import correct_stop_reason
from pymc_gof.statistics.pvalues import compute_combined_pvalue

Y = read_reference_data("gamma-true-12")


@pytest.mark.slow
def test_stopping_keeps_the_size_with_a_tenth_of_the_replicates():
    rng, options = np.random.default_rng(0), Options(stop_level=0.05)
    early, full, used = np.empty((3, 10_000))
    for i in range(10_000):
        observed, null = rng.random(1), rng.random((2000, 1))
        stop = BesagCliffordRule(options, ["upper"]).find_stop(observed, null)
        used[i], full[i] = (
            stop.replicate_count,
            compute_combined_pvalue(observed, null, ["upper"]),
        )
        early[i] = stop.pvalue or compute_combined_pvalue(
            observed, null[: stop.replicate_count], ["upper"]
        )
    assert used.mean() < 200
    for p in (early, full):
        assert abs(np.mean(p <= 0.05) - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 10_000)


@pytest.mark.slow
@pytest.mark.parametrize("statistic", ["ad", ["ad", "ks"]])
def test_a_stopped_run_is_a_prefix_of_the_full_run(statistic):
    model = pm_gof.gamma_model(Y)
    full, early = (run_test(model, statistic=statistic, stop_level=level) for level in (None, 0.05))
    assert early.n_replicates < 800
    assert np.array_equal(early.null_distribution, full.null_distribution[: early.n_replicates])
    assert abs(early.pvalue - full.pvalue) < 3 * early.mcse
    assert "verdict settled" in repr(early) and full.pvalue > 0.05
    assert type(early.dataset.attrs["stopped_by"]) is str


def test_a_stop_near_the_level_is_not_called_settled():
    result = run_test(
        build_normal_model(np.exp(np.arange(12.0))), stop_level=0.05, n_replicates=500
    )
    near = result.dataset.assign(pvalue=0.06, pvalue_lower=0.06, pvalue_upper=0.06, mcse=0.02)
    assert "with the verdict open" in correct_stop_reason(near, 0.05).attrs["stopped_by"]


def test_a_clear_misfit_stops_when_it_cannot_be_undone():
    result = run_test(
        build_normal_model(np.exp(np.arange(12.0))), stop_level=0.05, n_replicates=500
    )
    assert (result.n_replicates, result.pvalue) == (199, 0.5 / 200)
    assert "verdict settled" in repr(result)


def test_a_target_for_the_error():
    result = run_test(pm_gof.gamma_model(Y), target_mcse=0.01, n_replicates=10**6)
    assert result.mcse == pytest.approx(0.01, rel=0.05)
    assert "reached its target" in result.paragraph()
