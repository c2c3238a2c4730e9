"""``rounded_to=``, against the exact test of a normal sample and against integers."""

import numpy as np
import pymc as pm
import pytest
from cases import assert_same_null, run_test
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.model.reading import read_model
from pymc_gof.model.rounding import apply_rounding, infer_grid_step

RNG = np.random.default_rng(0)
TENTHS = np.round(RNG.gamma(1, 0.4, 300), 1)


def test_it_is_the_test_of_the_integers_that_the_rounding_gives():
    counts = RNG.geometric(0.2, 50)
    with pm.Model() as rounded:  # the grid is 0.25, 0.75, 1.25 and so on
        pm.Exponential("y", -2 * np.log(0.8), observed=counts / 2 - 0.25)
    with pm.Model() as twin:
        pm.Geometric("y", 0.2, observed=counts)
    first, second = run_test(rounded, rounded_to=0.5), run_test(twin)
    assert first.statistic == pytest.approx(second.statistic)
    assert_same_null(first, second)
    assert "rounded to 0.5" in str(first)


@pytest.mark.slow
def test_an_evident_grid_is_simulated_unless_the_step_is_zero():
    model = pm_gof.gamma_model(
        np.round(stats.gamma.ppf(np.arange(0.5, 400) / 400, 9, scale=0.1), 1)
    )
    with pytest.warns(UserWarning, match=r"rounded_to=0\.1\."):
        assert run_test(model, n_replicates=200, rounded_to=0).pvalue < 0.01
    pvalue = run_test(model, n_replicates=200).pvalue
    assert pvalue == run_test(model, n_replicates=200, rounded_to=0.1).pvalue > 0.5


def test_zeros_of_a_positive_distribution_are_fitted_inside_its_support():
    with pm.Model() as model:
        pm.Weibull("y", pm.HalfNormal("a", 3), pm.HalfNormal("b", 3), observed=TENTHS)
    with np.errstate(all="ignore"):
        rounded = apply_rounding(read_model(model), {"y": 0.1})
    [replicates] = rounded.simulate_datasets(np.tile([1.0, 0.4], (3, 1)), RNG)
    for values in (rounded.observed[0].values, replicates):
        np.testing.assert_allclose(np.unique(values)[:3], [0.025, 0.1, 0.2])


@pytest.mark.slow
def test_the_size_is_right_on_a_rounded_gpd():
    model = pm_gof.gpd_model(np.arange(1.0, 61))
    options = {"n_samples": 300, "n_replicates": 19, "random_seed": 1, "progressbar": False}
    study = pm_gof.rejection_study(
        model, generator=stats.genpareto(0.2), rounded_to=0.25, **options
    )
    assert study.pvalues.mean() == pytest.approx(0.5, abs=3 * np.sqrt(1 / 12 / 300))
    assert np.mean(study.pvalues <= 0.05) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 300)


@pytest.mark.parametrize(
    ("step", "message"),
    [(0.3, "not rounded to 0.3"), (-1, "positive"), (True, "positive"), ({"x": 1}, "one of 'y'")],
)
def test_a_wrong_step_is_refused(step, message):
    with pytest.raises(pm_gof.Refusal, match=message):
        run_test(pm_gof.gamma_model(TENTHS + 1), rounded_to=step)


def test_a_threshold_on_the_grid_is_left_out_of_the_replicates_too():
    on_grid = run_test(pm_gof.gpd_model(TENTHS, 0.2), n_replicates=99)
    assert on_grid.pvalue > 0.01 and "leave out the start of the support" in on_grid.paragraph()
    assert run_test(pm_gof.gpd_model(TENTHS, 0.25), rounded_to=0.1, n_replicates=99).pvalue > 0.01


def test_counts_cannot_be_rounded():
    with pm.Model() as model:
        pm.Poisson("y", 3, observed=[1, 5])
    with pytest.raises(pm_gof.Refusal, match="continuous variables"):
        run_test(model, rounded_to=1)


def test_a_checkpoint_knows_its_step(tmp_path):
    model, path = pm_gof.gamma_model(2 * TENTHS + 1), tmp_path / "run.npz"
    run_test(model, n_replicates=5, rounded_to=0.2, checkpoint=path)
    with pytest.raises(pm_gof.Refusal, match="differs in the rounding"):
        run_test(model, n_replicates=9, rounded_to=0.1, checkpoint=path)


def test_only_a_grid_has_a_step():
    assert infer_grid_step(np.float32(TENTHS + 100.05).astype(float)) == pytest.approx(
        0.1, rel=1e-3
    )
    assert infer_grid_step(np.repeat([1, np.e, np.pi], 9)) is None
