"""Normal and t vectors with missing components, against the observed marginals."""

import numpy as np
import pymc as pm
import pytest
from cases import run_test
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.model.reading import read_model
from pymc_gof.statistics.discrepancy import build_pit

pytestmark = pytest.mark.filterwarnings("ignore:Data in .* contains missing values")
COVARIANCE = np.array([[1, 0.8, 0.3], [0.8, 2, -0.4], [0.3, -0.4, 1.5]])


def make_incomplete_vectors():
    y = np.random.default_rng(0).multivariate_normal(np.ones(3), COVARIANCE, 12)
    y[[0, 3, 3, 7], [0, 1, 2, 1]] = y[9] = np.nan
    return y


def whiten_row(row, order):
    return np.linalg.solve(np.linalg.cholesky(COVARIANCE[np.ix_(order, order)]), row[order] - 0.5)


def list_observed_components(y):
    return [(row, np.flatnonzero(~np.isnan(row))) for row in y if not np.isnan(row).all()]


@pytest.mark.parametrize("by_row", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_missing_components_of_a_normal_are_integrated_out(by_row):
    y = make_incomplete_vectors()
    with pm.Model() as model:
        covariance = np.tile(COVARIANCE, (12, 1, 1)) if by_row else COVARIANCE
        pm.MvNormal("y", pm.Flat("mu") + np.zeros(3), covariance, observed=y)
    compiled, draw = read_model(model), np.full((1, 1, 1), 0.5)
    errors = np.concatenate([whiten_row(*pair) for pair in list_observed_components(y)])
    pit = build_pit(compiled, 0, draw, compiled.get_data_batch()).values[0, 0]
    assert pit == pytest.approx(stats.norm.cdf(errors))
    result = run_test(model, n_replicates=20, statistic=["ad", "autocorrelation"])
    assert (result.n_failed, result.dataset["n_missing"].item()) == (0, 7)


@pytest.mark.slow
def test_the_density_of_an_incomplete_t_is_that_of_its_observed_part():
    y = make_incomplete_vectors()
    with pm.Model() as model:
        pm.MvStudentT("y", nu=4, mu=pm.Flat("mu") + np.zeros(3), scale=COVARIANCE, observed=y)
    compiled = read_model(model)
    expected = sum(
        stats.multivariate_t(
            np.full(len(indices), 0.5), COVARIANCE[np.ix_(indices, indices)], 4
        ).logpdf(row[indices])
        for row, indices in list_observed_components(y)
    )
    assert compiled.evaluate_log_density(
        np.full((1, 1, 1), 0.5), compiled.get_data_batch()
    ) == pytest.approx(expected)
    assert run_test(model, n_replicates=20).n_failed == 0


@pytest.mark.slow
def test_imputed_components_that_the_model_reads_are_given():
    y = make_incomplete_vectors()
    with pm.Model() as model:
        x = pm.MvNormal("x", pm.Flat("mu") + np.zeros(3), COVARIANCE, observed=y)
        pm.Normal("total", x.sum(axis=1), observed=np.nansum(y, axis=1))
    compiled, imputed = read_model(model), np.nan_to_num(y, nan=0.5)
    draw, errors = np.full((1, 1, 8), 0.5), []
    for row, missing in zip(imputed, np.isnan(y), strict=True):
        errors += list(whiten_row(row, np.argsort(~missing, kind="stable"))[missing.sum() :])
    pit = build_pit(compiled, 0, draw, compiled.get_data_batch()).values[0, 0]
    assert pit == pytest.approx(stats.norm.cdf(errors))
    expected = model.compile_logp()({"mu": 0.5, "x_unobserved": np.full(7, 0.5)})
    assert compiled.evaluate_log_density(draw, compiled.get_data_batch()).item() == pytest.approx(
        expected
    )
    assert run_test(model, n_replicates=4).n_failed == 0


@pytest.mark.slow
def test_entire_rows_may_be_missing():
    y = make_incomplete_vectors()
    y[np.isnan(y)] = np.linspace(-1, 1, np.isnan(y).sum())
    y[[2, 5]] = np.nan
    results = []
    for data, by in ((y, np.arange(12) < 6), (np.delete(y, [2, 5], 0), np.arange(10) < 4)):
        with pm.Model() as model:
            pm.MvNormal("y", pm.Flat("mu") + np.zeros(3), COVARIANCE, observed=data)
        results.append(run_test(model, n_replicates=20, by=by[:, None]))
    assert results[0].statistic == pytest.approx(results[1].statistic, rel=0.01)
    assert results[0].dataset["n_missing"].item() == 6


def test_other_incomplete_vectors_are_refused():
    proportions = np.array([[0.2, 0.3, 0.5], [np.nan, np.nan, 0.5]])
    with pm.Model() as model:
        pm.Dirichlet("y", pm.HalfNormal("a", shape=3), observed=proportions)
    with pytest.raises(pm_gof.Refusal, match="Leave out the incomplete rows"):
        run_test(model)
