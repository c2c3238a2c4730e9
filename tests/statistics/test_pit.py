"""The fast paths to sorted PIT values, against SciPy's values sorted one by one."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_gof.model.reading import read_model
from pymc_gof.statistics.builtin import compute_anderson_darling
from pymc_gof.statistics.discrepancy import build_pit
from pymc_gof.statistics.pit import ScoreHistogram

X, Y = np.random.default_rng(0).normal(size=(2, 4, 5))
SLOPES = np.array([-1.0, 0.3, 2.0])


def compute_sorted_logs(model):
    compiled = read_model(model)
    return build_pit(compiled, 0, SLOPES[None, :, None], compiled.get_data_batch()).sorted_logs


@pytest.mark.parametrize("x", [X, X[0], 1.0], ids=["table", "row", "constant"])
@pytest.mark.parametrize(
    ("family", "distribution"),
    [
        (pm.Normal, stats.norm),
        (pm.Gumbel, stats.gumbel_r),
        (pm.Cauchy, stats.cauchy),
        (pm.Logistic, stats.logistic),
        (pm.Laplace, stats.laplace),
    ],
)
def test_a_location_and_a_scale(family, distribution, x):
    with pm.Model() as model:
        family("y", pm.Normal("slope") * x, np.exp(x / 3), observed=Y)
    fitted = distribution(SLOPES[:, None, None] * x, np.exp(x / 3))
    lower, upper = compute_sorted_logs(model)
    np.testing.assert_allclose(lower[0], np.sort(fitted.logcdf(Y).reshape(3, -1)), atol=1e-12)
    np.testing.assert_allclose(upper[0], -np.sort(-fitted.logsf(Y).reshape(3, -1)), atol=1e-12)


def test_two_concatenated_distributions_keep_their_own_values():
    def build_concatenation(mu, size):
        return pt.concatenate([pm.Normal.dist(mu, 3, shape=2), pm.Laplace.dist(0, 1, shape=3)])

    y = np.array([2.0, 1.5, -0.4, 0.1, -1.0])
    with pm.Model() as model:
        pm.CustomDist(
            "y", pm.Normal("mu"), dist=build_concatenation, signature="()->(n)", observed=y
        )
    for mu, actual in zip(SLOPES, compute_sorted_logs(model)[0][0], strict=True):
        expected = [*stats.norm.logcdf(y[:2], mu, 3), *stats.laplace.logcdf(y[2:])]
        np.testing.assert_allclose(actual, np.sort(expected))


def compute_exact_anderson_darling(z):
    z, n = np.sort(z), z.shape[-1]
    logs = stats.norm.logcdf(z) + stats.norm.logsf(z)[..., ::-1]
    return -n - logs @ (2 * np.arange(n) + 1) / n


@pytest.mark.parametrize("n", [100, 1000, 20_000])
def test_a_histogram_gives_anderson_darling_without_bias(n):
    z = np.random.default_rng(0).normal(size=(400_000 // n, n))
    exact = compute_exact_anderson_darling(z)
    errors = ScoreHistogram.from_scores(z).compute_anderson_darling() - exact
    assert abs(errors.mean()) < 3.5 * stats.sem(errors) and errors.std() < 0.1 * exact.std()


@pytest.mark.parametrize("n", [100, 20_000])
def test_a_histogram_measures_a_sharp_misfit_to_a_hundredth(n):
    z = np.random.default_rng(0).uniform(-1.5, 1.5, (400_000 // n, n))
    actual = ScoreHistogram.from_scores(z).compute_anderson_darling().mean()
    assert actual == pytest.approx(compute_exact_anderson_darling(z).mean(), rel=0.01)


def test_a_histogram_puts_each_order_statistic_in_its_own_bin():
    z, ranks = np.random.default_rng(0).normal(size=(3, 4, 700)), np.array([0, 1, 350, 698, 699])
    actual = stats.norm.ppf(ScoreHistogram.from_scores(z).compute_order_statistics(ranks))
    assert actual == pytest.approx(np.sort(z)[..., ranks], abs=14 / 700)


@pytest.mark.parametrize("outlier", [-7.0, 7.0, 40.0])
def test_a_value_beyond_the_histogram_gets_the_exact_statistic(outlier):
    y = np.append(np.random.default_rng(0).normal(size=199), outlier)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=y)
    compiled = read_model(model)
    pit = build_pit(compiled, 0, np.zeros((1, 1, 1)), compiled.get_data_batch(), allow_binning=True)
    assert compute_anderson_darling(pit).item() == pytest.approx(compute_exact_anderson_darling(y))
