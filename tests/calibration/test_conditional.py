"""``calibrate="conditional"`` ranks the data among replicates with similar estimates."""

import numpy as np
import pymc as pm
import pytest
from cases import round_trip_netcdf, run_test
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.statistics.pvalues import select_nearest_replicates

SAMPLE = stats.genpareto(-0.4).rvs(12, random_state=3)


def test_the_nearest_are_near_in_the_direction_that_matters():
    rng = np.random.default_rng(0)
    estimates = np.vstack([[1, 0, 0], rng.normal(size=(2000, 3))])
    statistics = np.exp(estimates[:, :1] + rng.normal(size=(2001, 1)))
    selected = estimates[1:][select_nearest_replicates(statistics, estimates)]
    assert len(selected) == 500
    assert selected[:, 0].mean() == pytest.approx(1, abs=0.15) and selected[:, 0].std() < 0.35
    assert selected[:, 1:].std(axis=0).min() > 0.75


def test_it_is_the_rank_among_the_compared_and_has_their_error(tmp_path):
    model = pm_gof.gpd_model(SAMPLE)
    default, result = (run_test(model, calibrate=how) for how in ("statistic", "conditional"))
    assert result.null_distribution == pytest.approx(default.null_distribution)
    compared = result.null_distribution[result.dataset["compared"].values == 1]
    p = (np.sum(compared > result.statistic) + 0.5) / 501
    assert len(compared) == 500 and result.pvalue == pytest.approx(p)
    assert result.mcse == pytest.approx(np.sqrt(p * (1 - p) / 500), rel=0.01)
    opened = pm_gof.GofResult.from_idata(round_trip_netcdf(result.idata, tmp_path / "result.nc"))
    assert "the 500 with the nearest estimates" in repr(opened) and "500" in opened.paragraph()
    assert opened.summary().null_median.item() == np.median(compared)
    assert pm_gof.plot_null(opened) is not None


@pytest.mark.slow
def test_its_error_is_the_std_over_seeds():
    model = pm_gof.gpd_model(SAMPLE)
    options = {"calibrate": "conditional", "n_replicates": 800}
    results = [run_test(model, random_seed=seed, **options) for seed in range(60)]
    errors = np.mean([result.mcse for result in results])
    # The standard deviation of 60 values has an error of 9%.
    assert np.std([result.pvalue for result in results], ddof=1) == pytest.approx(errors, rel=0.28)


@pytest.mark.slow
def test_it_keeps_the_size_where_the_default_does_not():
    study = pm_gof.rejection_study(
        pm_gof.gpd_model(SAMPLE),
        generator=stats.genpareto(-0.4),
        test={"default": {}, "conditional": {"calibrate": "conditional"}},
        n_samples=4000,
        tabulate=40_000,
        random_seed=1,
        progressbar=False,
    )
    default, conditional = study.summary().rejection_rate
    three_errors = 3 * np.sqrt(0.05 * 0.95 / 4000)
    assert default < 0.05 - three_errors < conditional < 0.05 + three_errors


def test_it_works_for_any_small_model_and_resumes(tmp_path):
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[0, 1, 0, 3, 0, 0, 1, 0, 5, 0])
    options = {"calibrate": "conditional", "statistic": ["ad", "zeros"], "n_replicates": 400}
    uninterrupted = run_test(model, **options)
    run_test(model, checkpoint=tmp_path / "run.npz", **options | {"n_replicates": 150})
    assert (
        run_test(model, checkpoint=tmp_path / "run.npz", **options).pvalue == uninterrupted.pvalue
    )
    assert 100 <= uninterrupted.dataset["compared"].sum() < 200
    with pytest.raises(pm_gof.Refusal, match="belongs to another run"):
        run_test(model, checkpoint=tmp_path / "run.npz", **options | {"calibrate": "statistic"})


def test_what_it_cannot_do_is_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("means", shape=9), observed=np.arange(9.0))
    with pytest.raises(pm_gof.Refusal, match="at most 8 parameters"):
        run_test(model, calibrate="conditional")
    with pytest.raises(pm_gof.Refusal, match="cannot stop early"):
        run_test(model, calibrate="conditional", stop_level=0.05)
