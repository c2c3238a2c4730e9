"""The number in a finding is the one that a reader would get from the data."""

import re

import numpy as np
import pymc as pm
import pytest
from cases import run_test
from faults import NOISE, N, X, Z, build_regression, get_first_finding, run_check
from scipy import stats

import pymc_gof as pm_gof


def parse_number(pattern, report):
    return float(re.search(pattern, get_first_finding(report).finding)[1])


def test_an_sd_that_is_tiny_at_one_end_is_reported_with_its_location():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, 600)
    errors = rng.normal(size=600) * np.where(x < 1, 1, 7)
    with pm.Model() as model:
        mu = pm.Flat("a") + pm.Flat("b") * pm.Data("x", x)
        pm.Normal("y", mu, pm.HalfNormal("sigma", 10), observed=x + errors)
    report = run_check(model)
    ratio, *endpoints = map(float, re.findall(r"-?\d+\.?\d*", get_first_finding(report).finding))
    residuals = errors - np.polyval(np.polyfit(x, errors, 1), x)
    wide, narrow = (
        residuals[(x >= a - 0.005) & (x <= b + 0.005)] for a, b in (endpoints[:2], endpoints[2:])
    )
    assert ratio == pytest.approx(wide.std() / narrow.std(), rel=0.02)
    # The standard deviation of 100 values has an error of 7%.
    assert ratio == pytest.approx(7, rel=0.21) and endpoints[2:] == pytest.approx([0, 1], abs=0.1)


def test_the_sd_ratio_of_two_groups_and_of_many():
    errors = NOISE * np.where(Z > 0, 4, 1)
    residuals = errors - np.polyval(np.polyfit(X, errors, 1), X)
    report = run_check(build_regression(errors), covariates={"arm": np.where(Z > 0, "new", "old")})
    actual = parse_number(r"([\d.]+) times as wide where arm is new as where it is old", report)
    assert actual == pytest.approx(residuals[Z > 0].std() / residuals[Z <= 0].std(), abs=0.06)

    group = np.arange(N) % 5
    errors = NOISE * np.where(group == 3, 5, 1)
    residuals = errors - np.polyval(np.polyfit(X, errors, 1), X)
    report = run_check(build_regression(errors), covariates={"site": group.astype(str)})
    expected = np.sqrt(np.mean(residuals[group == 3] ** 2) / np.mean(residuals**2))
    assert parse_number(r"([\d.]+) times in site 3", report) == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("mean", [3, 1000, 10_000])
def test_the_dispersion_of_counts_is_pearsons(mean):
    y = stats.nbinom(2, 2 / (2 + mean)).rvs(N, random_state=0)
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Normal("a", 5, 5)), observed=y)
    report = run_check(model, n_replicates=30)
    assert parse_number(r"vary ([\d.]+) times", report) == pytest.approx(
        y.var(ddof=1) / y.mean(), rel=0.03
    )


def test_far_outliers_come_in_order_with_their_distances():
    y = np.random.default_rng(0).normal(size=3000)
    y[[5, 900]] += 25, 80
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), pm.HalfNormal("sigma", 5), observed=y)
    report = run_check(model, n_replicates=30)
    finding = report.summary().set_index("aspect").finding["outliers"]
    actual = re.fullmatch(r"Row 900 is far above .* by ([\d.]+) .*: row 5 by ([\d.]+)", finding)
    assert list(map(float, actual.groups())) == pytest.approx(stats.zscore(y)[[900, 5]], abs=0.1)
    axes = pm_gof.plot_check(report, coords={"aspect": "outliers"})
    assert axes.get_ylim()[1] > stats.zscore(y)[900]


def build_gamma_regression(y, x=X):
    with pm.Model() as model:
        mu = pm.math.exp(pm.Normal("a", 5, 2) + pm.Normal("b") * pm.Data("x", x))
        shape = pm.Gamma("shape", 2, 0.2)
        pm.Gamma("y", shape, shape / mu, observed=y)
    return model


GAMMAS = np.random.default_rng(0).gamma(5, np.exp(5 + 0.4 * X) / 5)


@pytest.mark.parametrize(
    ("y", "pattern"),
    [
        (np.minimum(GAMMAS, 300), "equal 300, the largest.*pm.Censored with upper=300"),
        (np.maximum(GAMMAS.round(), 80), "equal 80, the smallest.*pm.Censored with lower=80"),
        (np.where(Z > 1, 150, GAMMAS), "equal 150, and.*filled in"),
    ],
    ids=["ceiling", "floor", "filled in"],
)
def test_a_repeated_value_is_the_first_finding(y, pattern):
    with pytest.warns(UserWarning, match="cannot produce such ties"):
        row = get_first_finding(run_check(build_gamma_regression(y)))
    assert row.aspect == "ties" and re.search(pattern, f"{row.finding} {row.remedy}")
    assert row.finding.startswith(f"{np.unique(y, return_counts=True)[1].max()} values")


def test_a_grid_is_named_but_is_no_misfit():
    # The rows are sorted by x, since by chance their own order has a cycle.
    order = np.argsort(X)
    model = build_gamma_regression(10 * np.round(GAMMAS[order] / 10), X[order])
    report = run_check(model)
    assert report.pvalue > 0.05 and "were rounded to 10," in report.paragraph()
    assert "were rounded to 10," in run_test(model, n_replicates=10).paragraph()
    assert run_check(build_gamma_regression(GAMMAS.round())).caveats == []


@pytest.mark.parametrize("n", [10, 40])
def test_anderson_darling_on_atoms_exceeds_its_randomized_mean_by_about_one_over_n(n):
    rng = np.random.default_rng(0)
    p = rng.uniform(0.2, 0.8, n)
    y = rng.binomial(1, p)
    with pm.Model() as model, pytest.warns(UserWarning, match="binary"):
        pm.Bernoulli("y", p, observed=y)
        statistic = run_test(model, n_replicates=5).statistic
    u = np.sort(np.where(y, 1 - p * rng.random((200_000, n)), (1 - p) * rng.random((200_000, n))))
    randomized = -n - ((2 * np.arange(n) + 1) * np.log(u * (1 - u[:, ::-1]))).mean(axis=1)
    assert n * (statistic - randomized.mean()) == pytest.approx(1, abs=0.5)
