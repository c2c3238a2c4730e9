"""Built-in statistics against their definitions, users' own, and the combination of several."""

import numpy as np
import pytest
from cases import (
    assert_same_pvalue,
    build_normal_model,
    compute_anderson_darling,
    read_reference_data,
    run_test,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import pymc_gof as pm_gof
from pymc_gof.statistics.builtin import BUILTIN_STATISTICS
from pymc_gof.statistics.pit import Pit

Y = read_reference_data("gamma-true-12")
fast_settings = settings(max_examples=25, derandomize=True, deadline=None)
uniforms = st.lists(st.floats(0.001, 0.999), min_size=2, max_size=30).map(np.array)


def make_pit(distribution, y, atoms=False):
    def compute_tails(value, strict):
        value = np.broadcast_to(y if value is None else value, y.shape) - (strict and atoms)
        with np.errstate(divide="ignore"):
            return distribution.logcdf(value), distribution.logsf(value)

    return Pit(y, compute_tails, atoms)


def compute_statistic(name, y, distribution=stats.uniform, atoms=False):
    with np.errstate(all="ignore"):
        return BUILTIN_STATISTICS[name].function(make_pit(distribution, y, atoms))


@fast_settings
@given(uniforms)
def test_quadratic_statistics_are_their_integrals(u):
    def integrate_ecdf_error(weight, power=2):
        edges = np.concatenate([[0], np.sort(u), [1]])
        return sum(
            integrate.quad(lambda t, i=i: (i / u.size - t) ** power * weight(t), *edges[i : i + 2])[
                0
            ]
            for i in np.flatnonzero(np.diff(edges) > 1e-12)
        )

    expected = {
        "ad": integrate_ecdf_error(lambda t: 1 / (t * (1 - t))),
        "ad_upper": integrate_ecdf_error(lambda t: 1 / (1 - t)),
        "ad_lower": integrate_ecdf_error(lambda t: 1 / t),
        "cvm": integrate_ecdf_error(lambda t: 1),
        "watson": integrate_ecdf_error(lambda t: 1)
        - integrate_ecdf_error(lambda t: 1, power=1) ** 2,
    }
    for name, area in expected.items():
        assert compute_statistic(name, u) == pytest.approx(u.size * area, rel=1e-6)


@fast_settings
@given(uniforms, st.floats(0, 1))
def test_distances_are_scipys_and_circular_ones_are_rotation_invariant(u, rotation):
    sides = [stats.kstest(u, "uniform", alternative=side).statistic for side in ("less", "greater")]
    assert compute_statistic("ks", u) == pytest.approx(max(sides))
    assert compute_statistic("kuiper", u) == pytest.approx(sum(sides))
    for name in ("kuiper", "watson"):
        assert compute_statistic(name, (u + rotation) % 1) == pytest.approx(
            compute_statistic(name, u)
        )


@pytest.mark.parametrize("name", ["ad", "ad_upper", "ad_lower", "cvm", "watson", "chi_square"])
def test_with_atoms_a_statistic_is_its_mean_over_randomized_pits(name):
    rng = np.random.default_rng(0)
    distribution = stats.poisson(np.linspace(0.2, 3, 300))
    y = rng.poisson(1.1 * distribution.mean())
    randomized = compute_statistic(
        name, distribution.cdf(y) - rng.random((3000, 300)) * distribution.pmf(y)
    )
    # Putting the mean ECDF on 300 points adds 1 / (12 n) to Cramér-von Mises, and 0.005 to AD.
    tolerance = 3.5 * stats.sem(randomized) + (0.006 if name.startswith("ad") else 0.0003)
    assert compute_statistic(name, y, distribution, atoms=True) == pytest.approx(
        randomized.mean(), abs=tolerance
    )


def test_a_long_sample_keeps_its_far_tails():
    z = np.r_[-60, np.random.default_rng(0).normal(size=998), 45]
    logs = np.sort(stats.norm.logcdf(z)) + np.sort(stats.norm.logsf(z))
    expected = -1000 - logs @ np.arange(1, 2000, 2) / 1000
    assert compute_statistic("ad", z, stats.norm) == pytest.approx(expected, rel=1e-10)


def test_residual_statistics_are_their_definitions():
    rng = np.random.default_rng(0)
    z, counts, zero = rng.normal(0.2, 1.5, 100), rng.poisson(0.7, 100), np.exp(-1)
    centered = z - z.mean()
    cells = np.histogram(stats.norm.cdf(z), np.linspace(0, 1, 7))[0]
    expected = {
        "dispersion": np.mean(z**2),
        "outliers": -stats.norm.logsf(np.abs(z).max()),
        "autocorrelation": centered[1:] @ centered[:-1] / (centered @ centered),
        "chi_square": stats.chisquare(cells).statistic,
    }
    assert {name: compute_statistic(name, z, stats.norm) for name in expected} == pytest.approx(
        expected
    )
    excess = (np.sum(counts == 0) - 100 * zero) / np.sqrt(100 * zero * (1 - zero))
    assert compute_statistic("zeros", counts, stats.poisson(1), atoms=True) == pytest.approx(excess)

    mu = rng.normal(size=100)
    u = stats.norm.cdf(z - mu)[np.argsort(mu)]
    running = 12 * np.mean(np.cumsum(u - u.mean()) ** 2) / 100
    assert compute_statistic("trend", z, stats.norm(mu)) == pytest.approx(running)


def compute_user_statistic(y, params):
    return compute_anderson_darling(stats.gamma.cdf(y, params["alpha"], scale=1 / params["beta"]))


def compute_vectorized_statistic(y, params, axis):
    return compute_user_statistic(y, params)


@pytest.mark.parametrize(
    "function",
    [
        compute_user_statistic,
        compute_vectorized_statistic,
        lambda y, params, pit: compute_anderson_darling(pit),
    ],
)
def test_a_users_statistic_matches_the_built_in_one(function):
    result = run_test(
        pm_gof.gamma_model(Y), statistic={"mine": function, "ad": "ad"}, n_replicates=50
    )
    np.testing.assert_allclose(*result.null_distribution.T, rtol=1e-7)
    assert result.pvalue == result.summary().pvalue.iloc[0]


def test_a_statistic_of_the_data_alone_skips_the_refits():
    """Under this prior the replicated mean is a t about the observed one."""
    result = run_test(build_normal_model(Y), statistic=np.mean)
    assert result.dataset.attrs["engine"] == "none"
    distribution = stats.t(11, Y.mean(), np.sqrt(2) * stats.sem(Y))
    assert stats.kstest(result.null_distribution, distribution.cdf).pvalue > 1e-3
    assert "uncalibrated" in repr(result)


def test_replicates_whose_statistic_is_nan_are_counted():
    def compute_max_or_nan(y, params, axis):
        return np.where(y.min(axis) > 0, y.max(axis) - params["mu"][:, 0], np.nan)

    with pytest.warns(pm_gof.RefitWarning, match="failed: the statistic is NaN"):
        result = run_test(build_normal_model(Y), statistic=compute_max_or_nan, n_replicates=300)
    assert 0 < result.n_failed == np.isnan(result.null_distribution).sum()


def test_tail_option_converts_the_pvalue():
    upper, lower, two_sided = (
        run_test(pm_gof.gamma_model(Y), tail=tail, n_replicates=200).pvalue
        for tail in ("upper", "lower", "two-sided")
    )
    assert (lower, two_sided) == pytest.approx((1 - upper, 2 * min(upper, lower)))


@pytest.mark.slow
def test_several_statistics_share_one_set_of_refits():
    names, model = ["ad", "ks", "watson", "outliers"], pm_gof.gamma_model(Y)
    combined = run_test(model, statistic=names)
    pvalues = combined.summary().pvalue
    for name in names:
        single = run_test(model, statistic=name)
        assert_same_pvalue(single, pvalues["y", name], combined.mcse)
    assert pvalues.min() < combined.pvalue < 4 * pvalues.min()
