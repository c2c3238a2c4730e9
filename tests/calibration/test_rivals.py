"""Point estimates and the comparison tests, against SciPy, closed forms and published figures."""

import numpy as np
import pymc as pm
import pytest
from cases import (
    assert_same_null,
    assert_same_pvalue,
    build_normal_model,
    compute_anderson_darling,
    read_reference_data,
    read_table,
    run_test,
    run_test_without_warnings,
    sample_normal_posterior,
)
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.results.schema import get_groups

Y = read_reference_data("gamma-true-12")
BOOTSTRAP = pm_gof.parametric_bootstrap_pvalue


def build_gumbel_model(y):
    with pm.Model() as model:
        pm.Gumbel("y", pm.Normal("mu", 5, 1), pm.HalfNormal("beta"), observed=y)
    return model


@pytest.mark.parametrize("statistic", ["ad", "ks", "cvm"])
@pytest.mark.parametrize(
    ("build", "family", "known"),
    [
        (pm_gof.gamma_model, stats.gamma, {"loc": 0}),
        (build_gumbel_model, stats.gumbel_r, {}),
        (build_normal_model, stats.norm, {}),
    ],
)
def test_the_bootstrap_is_scipys(build, family, known, statistic):
    y = np.random.default_rng(0).gamma(6, size=200)
    reference = stats.goodness_of_fit(
        family, y, known_params=known, statistic=statistic, n_mc_samples=999, rng=1
    )
    actual = run_test(build(y), test=BOOTSTRAP, statistic=statistic)
    # SciPy divides the normal's variance by n - 1, not n.
    assert actual.statistic == pytest.approx(
        reference.statistic, rel=0.02 if build is build_normal_model else 1e-3
    )
    assert_same_null(actual, reference)
    assert_same_pvalue(
        actual, reference.pvalue, np.sqrt(reference.pvalue * (1 - reference.pvalue) / 999)
    )
    assert set(get_groups(actual.idata)) == {"observed_data", "parametric_bootstrap"}


def test_the_published_wheaton_statistics():
    model = pm_gof.gpd_model(read_table("validation/wheaton.csv").iloc[:, -1])
    ad, cvm = run_test_without_warnings(
        model, test=BOOTSTRAP, statistic=["ad", "cvm"], n_replicates=20
    ).statistic
    assert ad == pytest.approx(1.452, abs=0.03)
    assert cvm == pytest.approx(0.231, abs=0.005)


@pytest.mark.parametrize(
    ("name", "column", "shape", "distribution"),
    [
        ("crit_gamma.csv", "shape", 1, stats.gamma),
        ("crit_gamma.csv", "shape", 4, stats.gamma),
        ("crit_gpd_choulakian_stephens.csv", "xi", -0.2, stats.genpareto),
        ("crit_gpd_choulakian_stephens.csv", "xi", 0.5, stats.genpareto),
    ],
)
def test_the_published_critical_values(name, column, shape, distribution):
    rows = read_table(f"validation/{name}")
    rows = rows[(rows[column] == shape) & (rows.alpha >= 0.05)]
    build = pm_gof.gamma_model if distribution is stats.gamma else pm_gof.gpd_model
    model = build(distribution(shape).ppf(np.arange(0.5, 500) / 500))
    null = run_test(
        model, test=BOOTSTRAP, statistic=["ad", "cvm"], n_replicates=6000
    ).null_distribution
    actual = [
        np.quantile(null[:, int(row.statistic == "W2")], 1 - row.alpha) for row in rows.itertuples()
    ]
    assert len(actual) > 3
    np.testing.assert_allclose(actual, rows.critical, rtol=0.05)


def test_newcomb_ppp_and_its_calibration():
    """Paganin and de Valpine report 0.208 and 0.056."""

    def compute_asymmetry(y, params, axis):
        ordered, mu = np.sort(y, axis), params["mu"][:, 0]
        return np.abs(ordered[:, 60] - mu) - np.abs(ordered[:, 5] - mu)

    model = build_normal_model(read_table("newcomb.csv").y)
    ordinary = run_test(
        model,
        test=pm_gof.posterior_predictive_pvalue,
        statistic=compute_asymmetry,
        n_replicates=8000,
    )
    assert_same_pvalue(ordinary, 0.208)
    # The published value is for replicates that are not rounded.
    with pytest.warns(UserWarning, match="23 distinct values"):
        calibrated = run_test(
            model, statistic=compute_asymmetry, calibrate="ppp", n_replicates=600, rounded_to=0
        )
    assert calibrated.statistic == pytest.approx(0.208, abs=0.01)
    assert_same_pvalue(calibrated, 0.056)


def test_the_ordinary_ppp():
    rng = np.random.default_rng(0)
    mu, sigma = sample_normal_posterior(Y, rng, 50_000)
    realised = compute_anderson_darling(stats.norm.cdf(Y, mu[:, None], sigma[:, None]))
    expected = np.mean(compute_anderson_darling(rng.random((50_000, 12))) > realised)
    result = run_test(build_normal_model(Y), test=pm_gof.posterior_predictive_pvalue)
    assert_same_pvalue(result, expected)
    assert "uncalibrated" in repr(result)


def test_the_plug_in_test():
    result = run_test(build_normal_model(Y), test=pm_gof.plugin_pvalue, statistic="ks")
    expected = stats.kstest(Y, stats.norm(Y.mean(), Y.std()).cdf)
    assert result.statistic == pytest.approx(expected.statistic, abs=1e-4)
    assert_same_pvalue(result, expected.pvalue)
    assert "uncalibrated" in repr(result)


def estimate_median_and_sd(y):
    return {"mu": np.median(y), "sigma": y.std()}


def estimate_median_and_sd_vectorized(y, axis):
    return {"mu": np.median(y, axis), "sigma": y.std(axis)}


@pytest.mark.parametrize(
    ("estimate", "compute_center", "factor"),
    [
        ("mle", np.mean, 1),
        ("map", np.mean, np.sqrt(12 / 13)),
        ("mean", np.mean, stats.chi(11).expect(lambda c: np.sqrt(12) / c)),
        (estimate_median_and_sd, np.median, 1),
        (estimate_median_and_sd_vectorized, np.median, 1),
    ],
)
def test_point_estimates_against_closed_forms(estimate, compute_center, factor):
    with pm.Model() as model:
        pm_gof.mdi_prior(pm.Normal("y", pm.Flat("mu"), pm.HalfFlat("sigma"), observed=Y))
    y = np.vstack([Y, np.random.default_rng(0).normal(size=(10_000, 12))])
    z = (y - compute_center(y, 1)[:, None]) / (factor * y.std(1, keepdims=True))
    exact, result = compute_anderson_darling(stats.norm.cdf(z)), run_test(model, estimate=estimate)
    assert result.statistic == pytest.approx(exact[0], abs=2e-3)
    assert_same_null(result, exact[1:])


@pytest.mark.parametrize("family", ["gamma", "gpd"])
def test_moment_estimates(family):
    y = read_table("aircondit.csv").hours.to_numpy(float)
    ratio = y.mean() ** 2 / y.var(ddof=1)
    distribution = stats.gamma(ratio, scale=y.mean() / ratio)
    if family == "gpd":
        distribution = stats.genpareto((1 - ratio) / 2, scale=y.mean() * (1 + ratio) / 2)
    result = run_test(getattr(pm_gof, f"{family}_model")(y), estimate="moments", n_replicates=20)
    assert result.statistic == pytest.approx(compute_anderson_darling(distribution.cdf(y)))


def test_where_ml_fails_the_posterior_mean_is_used_and_reported():
    model = pm_gof.gpd_model(np.linspace(0.05, 1, 20))
    with pytest.warns(pm_gof.RefitWarning, match="posterior mean was used"):
        result = run_test(model, estimate="mle", n_replicates=200)
    by_mean = run_test(model, estimate="mean", n_replicates=200)
    assert np.array_equal(result.null_distribution, by_mean.null_distribution)
    assert "at the posterior mean" in result.paragraph()
    with pytest.raises(pm_gof.Refusal, match="no interior maximum"):
        run_test(model, test=BOOTSTRAP)
