"""Inputs at the edge of floating point, and posteriors at the edge of existence."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import (
    assert_same_pvalue,
    build_normal_model,
    build_paper_gamma,
    read_reference_data,
    run_test,
    run_test_without_warnings,
)
from scipy import stats

import pymc_gof as pm_gof


@pytest.mark.parametrize(
    ("family", "center", "y", "truth"),
    [
        (pm.Gamma, (2, 1), [1, 2, 3, 60], stats.gamma(2)),
        (pm.Moyal, (0, 1), [-10, 0, 1, 2], None),
    ],
)
def test_a_far_outlier_gives_the_smallest_pvalue(family, center, y, truth):
    with pm.Model() as model:
        first, second = (pm.Normal(name, at, 1e-4) for name, at in zip("ab", center, strict=True))
        family("y", first, second, observed=y)
    result = run_test(model, n_replicates=200)
    assert np.isfinite(result.statistic)
    assert result.pvalue == 0.5 / 201
    if truth:
        weights = np.array([1, 3, 5, 7]) / 4
        expected = -4 - weights @ (truth.logcdf(y) + truth.logsf(y)[::-1])
        assert result.statistic == pytest.approx(expected, rel=1e-3)


def test_exact_quantiles_fit_almost_perfectly():
    result = run_test(
        build_normal_model(stats.norm.ppf((np.arange(30) + 0.5) / 30)), n_replicates=500
    )
    assert 0.98 < result.pvalue < 1


@pytest.mark.parametrize("shape", [0.1, 0.01])
def test_tiny_gamma_shapes_are_stable_under_mdi_prior(shape):
    y = stats.gamma(shape).ppf((np.arange(50) + 0.5) / 50)
    result = run_test(pm_gof.gamma_model(y))
    assert result.n_failed == 0
    assert np.isfinite(result.null_distribution).all()
    assert 0.5 < result.pvalue < 1


@pytest.mark.parametrize("sampler", ["auto", "metropolis"])
def test_the_papers_prior_is_diagnosed_at_tiny_shapes(sampler):
    y = np.random.default_rng(3).gamma(0.1, size=50)
    with pytest.raises((ValueError, pm_gof.RefitWarning), match="improper"):
        run_test(build_paper_gamma(y), sampler=sampler, n_replicates=200)


@pytest.mark.parametrize("y", [[1, 2, 3], np.random.default_rng(0).random(20)])
def test_gpd_on_extreme_samples(y):
    result = run_test(pm_gof.gpd_model(y))
    assert result.n_failed == 0
    assert 0 < result.pvalue < 1


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("family", ["gamma", "gpd", "normal", "weibull"])
def test_the_scale_of_the_data_does_not_matter(family, scale):
    def build_model(y):
        if family in ("gamma", "gpd"):
            return getattr(pm_gof, f"{family}_model")(y)
        with pm.Model() as model:
            first = pm.Flat("first") if family == "normal" else pm.HalfFlat("first")
            likelihood = pm.Normal if family == "normal" else pm.Weibull
            pm_gof.mdi_prior(likelihood("y", first, pm.HalfFlat("second"), observed=y))
        return model

    y = read_reference_data("gamma-true-12")
    plain, scaled = (run_test(build_model(y * k), n_replicates=1000) for k in (1, scale))
    assert scaled.statistic == pytest.approx(plain.statistic, abs=0.02)
    assert_same_pvalue(scaled, plain.pvalue, plain.mcse)


def test_separated_replicates_are_counted_and_bound_the_pvalue():
    x = np.array([-2.0, -1, -0.5, 0.5, 1, 2])
    with pm.Model() as model:
        logit = pm.Flat("a") + pm.Flat("b") * x
        pm.Bernoulli("y", logit_p=logit, observed=[0, 1, 0, 1, 0, 1])
    with pytest.warns(pm_gof.RefitWarning, match=r"refits failed.*separated.*between"):
        result = run_test(model, statistic="trend", n_replicates=300)

    # The posterior is improper just when the outcomes change at most once along x.
    draws = result.idata["posterior"]
    probability = stats.logistic.cdf(
        draws["a"].values.reshape(-1, 1) + draws["b"].values.reshape(-1, 1) * x
    )
    outcomes = np.random.default_rng(0).random(probability.shape) < probability
    fraction = np.mean(np.diff(outcomes).sum(axis=1) <= 1)
    assert abs(result.n_failed / 300 - fraction) < 3.5 * np.sqrt(fraction * (1 - fraction) / 300)
    assert np.isnan(result.null_distribution).sum() == result.n_failed
    lower, upper = result.pvalue_bounds
    assert lower < result.pvalue < upper
    assert upper - lower == pytest.approx(result.n_failed / 301)


def test_separated_data_are_refused():
    with pm.Model() as model:
        logit = pm.Flat("a") + pm.Flat("b") * np.arange(6.0)
        pm.Bernoulli("y", logit_p=logit, observed=[0, 0, 0, 1, 1, 1])
    with pytest.raises(pm_gof.Refusal, match="improper"):
        run_test(model)


def compute_grid_reference(log_posterior, statistic):
    weights = np.exp(log_posterior - log_posterior.max())
    return weights @ statistic / weights.sum()


def test_a_second_mode_is_not_missed():
    """Two clusters under a Cauchy likelihood give two well-separated modes of unequal mass."""
    y = np.array([-6.2, -6.0, -5.9, 5.5, 6.1, 6.8])
    with pm.Model() as model:
        pm.Cauchy("y", pm.Normal("mu", 0, 20), 0.3, observed=y)
    mu = np.linspace(-40, 40, 80_001)
    log_posterior = stats.cauchy.logpdf(y, mu[:, None], 0.3).sum(1) + stats.norm.logpdf(mu, 0, 20)
    result = run_test_without_warnings(
        model, statistic=lambda y, params, axis: params["mu"][:, 0] - y.mean(axis), n_replicates=20
    )
    expected = compute_grid_reference(log_posterior, mu - y.mean())
    assert abs(expected) < 5.5
    assert result.statistic == pytest.approx(expected, abs=0.25)


def test_a_heavy_tailed_posterior():
    """With three observations the posterior of mu is a t with two degrees of freedom."""
    y = np.array([0.3, 1.0, 2.9])
    result = run_test(build_normal_model(y), statistic="cvm", n_replicates=100)
    rng = np.random.default_rng(0)
    sigma = y.std(ddof=1) * np.sqrt(2 / rng.chisquare(2, (400_000, 1)))
    u = stats.norm.cdf(y, rng.normal(y.mean(), sigma / np.sqrt(3)), sigma)
    expected = (np.square(u - np.array([1, 3, 5]) / 6).sum(axis=1) + 1 / 36).mean()
    assert result.statistic == pytest.approx(expected, abs=0.002)


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@pytest.mark.slow
def test_a_density_without_a_gradient_is_refitted():
    from pytensor.compile.ops import wrap_py

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def compute_opaque_logp(mu):
        return np.asarray(2 * mu)

    y = read_reference_data("gamma-true-12")
    results = []
    for double in (compute_opaque_logp, lambda mu: 2 * mu):
        with pm.Model() as model:
            pm.Normal("y", double(pm.Normal("mu")), 0.2, observed=y)
        results.append(run_test(model, n_replicates=40))
        if double is compute_opaque_logp:
            with pytest.raises(pm_gof.Refusal, match="needs a gradient"):
                run_test(model, sampler="nuts")
    assert results[0].statistic == pytest.approx(results[1].statistic, abs=0.02)
