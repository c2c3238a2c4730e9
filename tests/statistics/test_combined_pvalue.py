"""One p-value for any number of tests, with and without early stopping."""

import numpy as np
import pymc as pm
import pytest
from cases import run_test
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_gof as pm_gof
from pymc_gof.statistics.pvalues import compute_combined_pvalue


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.sampled_from([2, 3, 20, 200]))
def test_the_members_of_a_pool_get_each_pvalue_once(seed, n_tests):
    """Each member of an exchangeable pool takes its turn as the data, so the size is exact."""
    rng = np.random.default_rng(seed)
    tails = rng.choice(["upper", "lower", "two-sided"], n_tests).tolist()
    pool = rng.gamma(rng.uniform(0.5, 9, n_tests), size=(40, n_tests))
    p = [compute_combined_pvalue(pool[i], np.delete(pool, i, 0), tails) for i in range(40)]
    np.testing.assert_allclose(np.sort(p), (np.arange(40) + 0.5) / 40)


def test_statistics_with_ties_keep_the_mean_of_p():
    pool = np.random.default_rng(0).poisson(0.3, size=(60, 30)).astype(float)
    tails = ["upper", "two-sided"] * 15
    p = [compute_combined_pvalue(pool[i], np.delete(pool, i, 0), tails) for i in range(60)]
    assert np.mean(p) == pytest.approx(0.5)


def build_grouped_model(count, shift=0.0):
    y = np.random.default_rng(0).normal(size=3 * count)
    y[:3] += shift
    with pm.Model() as model:
        pm.Normal("y", 0, 1, observed=y)
    return model, np.arange(3 * count) // 3


@pytest.mark.parametrize("statistic", ["ad", "dispersion", ["ks", "dispersion"]])
def test_one_gross_misfit_among_many_gets_the_smallest_p(statistic):
    model, by = build_grouped_model(250, shift=30)
    assert run_test(model, by=by, statistic=statistic, n_replicates=500).pvalue == 0.5 / 501


@pytest.mark.parametrize("shift", [0, 30])
def test_early_stopping_gives_the_full_runs_verdict(shift):
    model, by = build_grouped_model(100, shift)
    early, full = (run_test(model, by=by, stop_level=level) for level in (0.05, None))
    assert (early.pvalue < 0.05) == (full.pvalue < 0.05) == bool(shift)
    assert abs(early.pvalue - full.pvalue) < 4 * early.mcse


@pytest.mark.slow
@pytest.mark.parametrize("stop_level", [None, 0.05])
def test_the_size_on_a_model(stop_level):
    model, by = build_grouped_model(18)
    options = {"by": by, "n_replicates": 200, "stop_level": stop_level, "progressbar": False}
    study = pm_gof.rejection_study(model, n_samples=2000, random_seed=1, cores=1, **options)
    rate = study.summary()["rejection_rate"].item()
    assert rate == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 2000))
