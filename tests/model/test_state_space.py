"""pymc-extras' state-space models, against the multivariate normal that each one is."""

import numpy as np
import pymc as pm
import pytest
from ecosystem import build_sarima, build_with_priors, call_without_warnings, import_package
from faults import get_first_finding, run_check
from scipy import linalg, signal, special

import pymc_gof as pm_gof
from pymc_gof.model.reading import read_model
from pymc_gof.statistics.discrepancy import build_pit

N, AR, MA, SIGMA = 60, 0.6, 0.3, 1.5
NOISE, X = np.random.default_rng(1).normal(size=(2, 200, 1))
Y = signal.lfilter([1, MA], [1, -AR], SIGMA * NOISE, axis=0)[-N:]
pytestmark = pytest.mark.slow


def compute_arma_covariance(ma):
    weights = signal.lfilter([1, ma], [1, -AR], np.eye(1, 500)[0])
    return linalg.toeplitz(SIGMA**2 * np.correlate(weights, weights, "full")[499 : 499 + N])


def compile_at(model, **values):
    """The model as read, and one draw of it."""
    compiled = read_model(model)
    arrays = [np.broadcast_to(values.get(free.name, 0), free.shape) for free in compiled.free]
    return compiled, np.concatenate([array.ravel() for array in arrays]).astype(float)


def compute_innovations(compiled, draw):
    return special.ndtri(
        build_pit(compiled, 0, draw[None, None], compiled.get_data_batch()).values[0, 0]
    )


def whiten_series(covariance, y):
    return linalg.solve_triangular(np.linalg.cholesky(covariance), y, lower=True)


@pytest.mark.parametrize(
    ("ma", "missing", "slope"),
    [(MA, [], 0), (MA, [0, 20, 21], 0), (MA, [], 2), (0, [], 2)],
)
def test_the_residuals_and_the_replicates_are_those_of_the_complete_series(ma, missing, slope):
    y, is_present = Y + slope * X[:N], ~np.isin(np.arange(N), missing)
    y[missing] = np.nan
    model = build_sarima(y, (1, 0, int(ma > 0)), exog=X[:N] if slope else None)
    compiled, draw = compile_at(
        model, ar_params=AR, ma_params=ma, sigma_state=SIGMA, beta_exog=slope
    )
    covariance = compute_arma_covariance(ma)[is_present][:, is_present]
    assert compute_innovations(compiled, draw) == pytest.approx(
        whiten_series(covariance, Y[is_present, 0]), abs=1e-5
    )
    [replicates] = compiled.simulate_datasets(np.tile(draw, (200, 1)), np.random.default_rng(2))
    z = whiten_series(covariance, replicates.reshape(200, -1).T - slope * X[:N][is_present])
    error = 1 / np.sqrt(z.size)
    assert abs(z.var() - 1) < 4 * np.sqrt(2) * error and abs((z[1:] * z[:-1]).mean()) < 4 * error


def test_a_vague_start_is_held_fixed():
    y = 50 + Y.cumsum(axis=0)
    model = build_sarima(y, (1, 1, 0), stationary_initialization=False)
    compiled, draw = compile_at(model, ar_params=AR, sigma_state=SIGMA)
    expected = (Y[2:] - AR * Y[1:-1])[:, 0] / SIGMA
    assert compute_innovations(compiled, draw) == pytest.approx(expected, abs=1e-3)
    [replicates] = compiled.simulate_datasets(np.tile(draw, (2, 1)), np.random.default_rng(3))
    assert (replicates[:, :2] == y[:2]).all() and (replicates[:, 2:] != y[2:]).all()
    assert np.isnan(run_check(model, n_replicates=10).residuals["obs"][:2]).all()


def test_several_series_are_predicted_together():
    options = {"endog_names": ["a", "b"], "stationary_initialization": True, "verbose": False}
    system = import_package("pymc_extras.statespace").BayesianVARMAX(order=(1, 0), **options)
    y, matrix = np.hstack([Y, X[:N]]), np.array([[0.5, 0.2], [-0.1, 0.3]])
    compiled, draw = compile_at(build_with_priors(system, y), ar_params=matrix[:, None], variance=4)
    expected = (y[1:] - y[:-1] @ matrix.T) / 2
    assert compute_innovations(compiled, draw)[2:] == pytest.approx(expected.ravel(), abs=1e-5)


def test_an_autoregression_agrees_with_pymcs_own():
    y = signal.lfilter([1], [1, -0.3, -0.5], NOISE, axis=0)
    with pm.Model() as plain:
        rho, sigma = pm.Normal("rho", 0, 0.5, shape=1), pm.HalfNormal("sigma", 2)
        pm.AR("obs", rho, sigma, init_dist=pm.Normal.dist(0, 5), observed=y[:, 0])
    reference, actual = (
        run_check(plain, n_replicates=40),
        run_check(build_sarima(y, (1, 0, 0)), n_replicates=40),
    )
    residuals = [report.residuals["obs"].values.ravel()[1:] for report in (reference, actual)]
    # One conditions on the first value, and the other fits it: one part in 200 of the data.
    assert np.abs(np.subtract(*residuals)).max() < 0.1
    assert (
        get_first_finding(actual).aspect == "dependence"
        and "moving-average term" in get_first_finding(actual).remedy
    )


def test_a_series_that_only_fixes_its_states_is_refused():
    with pytest.raises(pm_gof.Refusal, match="only fix its"):
        read_model(build_sarima(Y[:20], (1, 0, 0), (0, 1, 0, 12), stationary_initialization=False))


def test_a_unit_root_has_no_density_and_spares_the_other_draws():
    """There the stationary mean solves a singular system."""
    spaces = import_package("pymc_extras.statespace")
    system = spaces.BayesianSARIMAX(order=(0, 0, 1), seasonal_order=(1, 0, 0, 4), verbose=False)
    with pm.Model(coords=system.coords) as model:
        pm.Normal("seasonal_ar_params", shape=1)
        pm.Normal("ma_params", shape=1)
        pm.HalfNormal("sigma_state")
        call_without_warnings(system.build_statespace_graph, Y)
    compiled, points = read_model(model), np.array([[[1.0, 0, 0], [0.5, 0, 0]]])
    with np.errstate(all="ignore"):
        [[at_the_root, inside]] = compiled.evaluate_log_density(points, compiled.get_data_batch())
    assert at_the_root < inside - 10 and np.isfinite(inside)
