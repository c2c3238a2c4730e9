"""Censoring times for the subjects whose event was seen."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import run_test
from faults import run_check
from scipy import stats

from pymc_gof.model.reading import read_model
from pymc_gof.model.survival import impute_censoring_times


@pytest.mark.parametrize("sign", [1, -1])
def test_a_common_end_of_follow_up_is_recovered(sign):
    times = np.minimum(np.random.default_rng(0).normal(size=40), 0.3)
    results = []
    for bounds in (np.full(40, 0.3), np.where(times < 0.3, np.inf, times)):
        with pm.Model() as model:
            limits = (None, bounds) if sign > 0 else (-bounds, None)
            pm.Censored("y", pm.Normal.dist(pm.Normal("mu")), *limits, observed=sign * times)
        results.append(run_test(model, n_replicates=30))
    np.testing.assert_allclose(results[0].null_distribution, results[1].null_distribution)
    assert ["Kaplan-Meier" in result.dataset.attrs["caveats"] for result in results] == [
        False,
        True,
    ]


def test_the_times_follow_the_events_and_the_true_distribution_of_censoring():
    rng = np.random.default_rng(0)
    events, ends = rng.exponential(size=4000), rng.uniform(0, 2, 4000)
    times, censored = np.minimum(events, ends), ends < events
    imputed = impute_censoring_times(times, censored, [])
    assert (imputed[censored] == ends[censored]).all() and (imputed > times)[~censored].all()
    assert stats.ks_2samp(imputed, ends).pvalue > 0.01


def test_an_event_at_a_censoring_time_stays_an_event():
    imputed = impute_censoring_times(
        np.array([1.0, 1, 2, 3]), np.array([True, False, True, False]), []
    )
    assert imputed[1] > 1 and imputed[3] == np.inf


@pytest.mark.parametrize("design", ["arms", "continuous", "sites"])
def test_the_times_follow_a_distribution_of_censoring_that_depends_on_the_covariates(design):
    rng = np.random.default_rng(0)
    x, site = rng.normal(size=3000), rng.integers(6, size=3000)
    factor = {
        "arms": 1 + 4 * (site < 3),
        "continuous": np.exp(-0.8 * x),
        "sites": 1 + 4 * (site % 2),
    }
    ends = factor[design] * rng.uniform(0.3, 1, 3000)
    events = rng.exponential(3, 3000)
    covariates = [(pd.Series(x), False), (pd.Series(site), True)]
    imputed = impute_censoring_times(np.minimum(events, ends), ends < events, covariates)
    for rows in np.array_split(np.argsort(factor[design], kind="stable"), 4):
        assert stats.ks_2samp(imputed[rows], ends[rows], method="asymp").pvalue > 0.01


def build_weibull_model(times, upper, arm=0):
    with pm.Model() as model:
        scale = pm.math.exp(pm.Normal("a", 5, 2) + pm.Normal("b") * arm)
        pm.Censored("t", pm.Weibull.dist(pm.Gamma("k", 2, 1), scale), None, upper, observed=times)
    return model


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("form", ["table", "missing", "float32", "a large number"])
def test_every_form_of_the_data_gets_the_censoring_times_of_the_flat_one(form):
    rng = np.random.default_rng(0)
    events, ends = 300 * rng.weibull(1.5, 60), rng.uniform(50, 600, 60)
    times = np.minimum(events, ends).astype("float32").astype(float)
    upper = np.where(ends < events, times, np.inf)
    arrays = {
        "table": (times.reshape(30, 2), upper.reshape(30, 2)),
        "missing": (np.insert(times, 7, np.nan), np.insert(upper, 7, np.nan)),
        "float32": (times.astype("float32"), upper.astype("float32")),
        "a large number": (times, np.minimum(upper, 1e9)),
    }
    expected = impute_censoring_times(times, ends < events, [])
    model = build_weibull_model(*arrays[form])
    compiled = read_model(model)
    parameters = compiled.compute_likelihood_parameters(
        0, np.ones((1, 1, 3)), compiled.get_data_batch()
    )
    bounds = parameters[compiled.observed[0].distribution.upper_index].ravel()
    assert np.minimum(bounds, 1e9) == pytest.approx(np.minimum(expected, 1e9))
    result = run_test(model, n_replicates=5, estimate="map")
    assert "censoring_estimated" in [caveat.kind for caveat in result.caveats]


@pytest.mark.slow
def test_a_true_model_passes_when_the_arms_have_unequal_follow_up():
    """Five or more rejections in 20 have a probability of 0.003 at the right size."""
    arm, pvalues = np.arange(300) % 2, []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        events = 300 * rng.weibull(1.5, 300)
        ends = np.where(arm, rng.uniform(50, 250, 300), rng.uniform(400, 900, 300))
        model = build_weibull_model(
            np.minimum(events, ends), np.where(ends < events, ends, np.inf), arm
        )
        pvalues.append(run_check(model, n_replicates=19, random_seed=seed).pvalue)
    assert np.sum(np.less_equal(pvalues, 0.05)) < 5
