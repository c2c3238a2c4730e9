"""Each diagnostic's effect size, against its simulated true value."""

import numpy as np
import pytest
from cases import ROOT, open_netcdf
from faults import NOISE, build_regression, run_check
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special, stats
from wrong_causes import build_counts, build_normal

import pymc_gof as pm_gof
from pymc_gof.diagnostics.distribution_sizes import deconvolve_effect_size, estimate_group_std_ratio
from pymc_gof.diagnostics.effect_sizes import (
    INTERVAL_TAIL_PROBABILITY,
    EffectSize,
    compute_bartlett_inflation,
    estimate_noncentrality,
)
from pymc_gof.statistics.scores import ResidualScores

N = 1500
X, Z = np.random.default_rng(3).uniform(-1, 1, (2, N))
GROUP = np.arange(N) % 50
slow = pytest.mark.slow


def get_summary_row(report, aspect, against=""):
    [row] = report.summary().query("aspect == @aspect and against == @against").itertuples()
    return row


def assert_is_near(row, truth):
    """Assert that the 90% interval is narrow, and the error within three standard errors."""
    error = (row.size_upper - row.size_lower) / (2 * 1.645)
    assert abs(row.size - truth) < 3 * error and error < 0.17 * truth
    assert row.size_lower < row.size < row.size_upper and row.measure


def compute_kolmogorov_distance(distribution):
    probabilities = np.linspace(0.001, 0.999, 999)
    return np.abs(
        distribution.cdf(distribution.mean() + distribution.std() * special.ndtri(probabilities))
        - probabilities
    ).max()


@pytest.mark.parametrize(
    ("aspect", "against", "errors", "truth"),
    [
        ("mean", "x", lambda e: e + 2 * X**2, 2 * np.std(X**2)),
        pytest.param("spread", "x", lambda e: e * (2 + X), 3, marks=slow),
        pytest.param(
            "dependence", "", lambda e: signal.lfilter([1], [1, -0.6], e), 0.6, marks=slow
        ),
        pytest.param("interaction", "x:z", lambda e: e + 2 * X * Z, 2 / 3, marks=slow),
        pytest.param(
            "season", "", lambda e: e + np.sin(np.pi * np.arange(N) / 6), 0.5**0.5, marks=slow
        ),
        pytest.param(
            "shape",
            "",
            lambda e: stats.gamma(2).ppf(special.ndtr(e)),
            compute_kolmogorov_distance(stats.gamma(2)),
            marks=slow,
        ),
    ],
)
def test_a_planted_fault_has_its_size(aspect, against, errors, truth):
    y = X + Z + errors(np.random.default_rng(0).normal(size=N))
    assert_is_near(
        get_summary_row(run_check(build_normal(y, x=X, z=Z), n_replicates=40), aspect, against),
        truth,
    )


@slow
def test_many_groups_have_the_size_of_their_effects_and_slopes():
    rng = np.random.default_rng(1)
    effects = rng.normal(0, 0.6, 50)[GROUP]
    for aspect, against, term in [("mean", "g", effects), ("slopes", "x:g", 2 * effects * X)]:
        model = build_normal(X + term + rng.normal(size=N), x=X)
        report = run_check(model, covariates={"g": GROUP.astype(str)}, n_replicates=20)
        assert_is_near(get_summary_row(report, aspect, against), term.std())


@slow
def test_counts_have_their_dispersion_and_their_zeros():
    y = np.random.default_rng(2).negative_binomial(2, 0.4, N)  # a mean of 3 and a variance of 7.5
    report = run_check(build_counts(y), n_replicates=20)
    assert_is_near(get_summary_row(report, "dispersion"), 2.5)
    assert_is_near(get_summary_row(report, "zeros"), 0.4**2 / np.exp(-3))
    assert (
        f"{get_summary_row(report, 'dispersion').size:.1f} times"
        in get_summary_row(report, "dispersion").finding
    )


def test_a_pass_says_what_it_rules_out():
    report = run_check(build_regression(NOISE))
    table, lag = report.summary(), get_summary_row(report, "dependence")
    assert np.isfinite(table[["size", "size_lower", "size_upper"]]).all(axis=None)
    assert get_summary_row(report, "outliers").size == np.abs(report.residuals["y"]).max()
    # A correlation of 100 independent values has a standard error of a tenth.
    assert lag.size_upper - lag.size_lower == pytest.approx(2 * 0.1645, rel=0.3)
    bound = f"any autocorrelation is below {max(lag.size_upper, -lag.size_lower):.2f}"
    for text in (repr(report), report.paragraph(), report._repr_html_()):
        assert bound in " ".join(text.split()) and "cannot see" in text and "correct" not in text


@slow
def test_a_gross_misfit_does_not_print_like_a_marginal_one():
    x = np.random.default_rng(40).normal(size=100)
    mild, gross = (
        run_check(build_regression(NOISE + c * x), covariates={"w": x}) for c in (0.6, 3)
    )
    assert mild.pvalue == gross.pvalue
    assert abs(gross.dataset["question_z_score"][0]) > 1.5 * abs(
        mild.dataset["question_z_score"][0]
    )
    assert f"Size: {gross.summary()['size'][0]:.2f} (" in repr(gross)


def test_a_released_check_has_no_sizes_and_no_consequences():
    saved = pm_gof.CheckResult.from_idata(open_netcdf(ROOT / "tests/data/format-2/check.nc"))
    assert saved.summary()[["size", "size_lower", "size_upper"]].isna().all(axis=None)
    assert list(saved.consequences()) == ["mean", "sd", "widening", "shift", "cause"]
    assert saved.consequences().empty and saved.influence().empty
    assert pm_gof.compare_checks({"old": saved})["largest_widening"].isna().all()
    with pytest.raises(pm_gof.Refusal, match="followed no quantity"):
        pm_gof.plot_consequences(saved)


@given(df=st.integers(1, 30), shift=st.floats(30, 3000))
def test_the_noncentrality_inverts_the_f_distribution(df, shift):
    quantiles = stats.ncf(df, 500, shift).ppf(
        [0.5, 1 - INTERVAL_TAIL_PROBABILITY, INTERVAL_TAIL_PROBABILITY]
    )
    actual = [estimate_noncentrality(ratio, df, 500)[k] for k, ratio in enumerate(quantiles)]
    assert actual == pytest.approx([shift] * 3, rel=0.04)


def test_the_strongest_of_many_needs_more_to_have_a_size():
    assert (
        estimate_noncentrality(6, 1, 500)[1]
        > 0
        == estimate_noncentrality(6, 1, 500, n_choices=50)[0]
    )


@pytest.mark.parametrize("rho", [-0.5, 0, 0.3, 0.9])
def test_bartletts_formula_gives_an_autoregressions_variance(rho):
    assert compute_bartlett_inflation(rho ** np.arange(1, 13), 1) == pytest.approx(
        1 - rho**2, rel=0.01
    )


@pytest.mark.parametrize("stds", [[1, 1, 1, 1], [1, 2], [1, 1.5, 2, 3]])
def test_the_interval_of_the_sd_ratio_covers_its_truth(stds):
    rng, codes = np.random.default_rng(5), np.arange(200) % len(stds)
    samples = np.take(stds, codes) * rng.normal(size=(200, 200))
    _, _, lower, upper = zip(
        *(estimate_group_std_ratio(codes, r, r**2) for r in samples), strict=True
    )
    is_covered = (np.array(lower) <= max(stds)) & (max(stds) <= np.array(upper))
    assert is_covered.mean() > 0.9 - 3 * np.sqrt(0.9 * 0.1 / 200)


def test_the_size_of_skewed_effects_is_deconvolved():
    distribution, rng, noise = stats.pearson3(2), np.random.default_rng(1), 0.1
    estimates = distribution.rvs(600, random_state=rng) + np.sqrt(noise) * rng.normal(size=600)
    means, variance = estimates / (1 + noise), noise / (1 + noise)
    draws = means + np.sqrt(variance) * rng.normal(size=(50, 600))
    blurred, truth = stats.kstest(draws.ravel(), "norm").statistic, stats.norm.cdf(-1)
    moments = np.array([means, means**2 + variance])[:, None]
    size = deconvolve_effect_size(
        EffectSize("", blurred, 0, blurred), ResidualScores(moments, *[moments[0]] * 4)
    )
    # A proportion among 600 effects has an error of 0.015.
    assert abs(size.value - truth) < 2 * 0.015 < truth - blurred
