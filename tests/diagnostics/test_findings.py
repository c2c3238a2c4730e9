"""Each fault is named, with its direction and size, before its secondary findings."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import read_table
from faults import NOISE, N, X, Z, build_regression, get_first_finding, list_diagnostics, run_check
from scipy import signal, special, stats

import pymc_gof as pm_gof

GROUP = np.random.default_rng(0).permutation(np.arange(N) % 10)
LOCATIONS = np.random.default_rng(1).random((N, 2))
FAULTS = {
    "skew": (np.exp(0.6 * NOISE), {}, "shape", "", "longer right tail"),
    "outlier": (NOISE + 9 * (np.arange(N) == 17), {}, "outliers", "", "Row 17 is far above"),
    "square": (NOISE + X**2, {}, "mean", "x", "bends upward at both ends of x"),
    "spread": (NOISE * np.exp(0.6 * X), {}, "spread", "x", "grows with x"),
    "series": (signal.lfilter([1], [1, -0.7], NOISE), {}, "dependence", "", r"at 0\.[567]"),
    "omitted": (NOISE - Z, {"covariates": {"z": Z}}, "mean", "z", "falls with z"),
    "boolean": (NOISE + 2 * (Z > 0), {"covariates": {"z": Z > 0}}, "mean", "z", "higher.*True"),
    "factor": (
        NOISE + 3 * (GROUP == 4),
        {"covariates": pd.DataFrame({"site": np.array(list("abcdefghij"))[GROUP]})},
        *("mean", "site", r"to \+\d\.\d+ in e"),
    ),
    "codes": (NOISE + 2 * (GROUP % 2), {"covariates": {"g": GROUP}}, "mean", "g", "values of g"),
    "space": (
        NOISE / 4 + np.sin(7 * LOCATIONS).prod(axis=1),
        {"location": LOCATIONS},
        *("dependence", "location", "neighbouring places"),
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_of_a_regression_is_named_and_shown(name):
    errors, options, aspect, against, pattern = FAULTS[name]
    report = run_check(build_regression(errors), **options)
    row = get_first_finding(report)
    assert (row.aspect, row.against) == (aspect, against)
    assert re.search(pattern, row.finding)
    summary = report.summary()
    assert summary.adjusted_pvalue.is_monotonic_increasing
    assert (summary.echo_of[1:] != "").sum() >= (summary.finding[1:] != "").sum() - 1
    axes = pm_gof.plot_check(report, max_panels=1)
    assert "misfit" in axes.get_legend_handles_labels()[1]


def test_a_good_fit_stops_early_and_lists_what_was_tested():
    report = run_check(build_regression(NOISE), n_replicates=2000)
    assert report.pvalue > 0.1 and report.n_replicates < 400
    assert not report.summary().finding.any()
    assert "Asked: dependence; mean against x; outliers; season; shape; spread" in repr(report)
    assert "absorbs them: dispersion" in repr(report)


def test_the_statistics_are_the_classical_ones():
    """Under flat priors the posterior mean residuals are a multiple of the OLS residuals."""
    errors = signal.lfilter([1], [1, -0.3], NOISE)
    report = run_check(build_regression(errors), n_replicates=1500, stop_level=None)
    design = np.column_stack([np.ones(N), X])
    samples = np.vstack([errors, np.random.default_rng(0).normal(size=(20_000, N))])
    e = samples - samples @ design @ np.linalg.pinv(design)
    lag_one = (e[:, 1:] * e[:, :-1]).mean(axis=1) / e.var(axis=1)
    stored = report.dataset
    index = list(stored.question_aspect.values).index("dependence")
    curve = stored.isel(curve=stored.curve_question.values == index).isel(curve=0)
    assert float(curve.curve_value) == pytest.approx(lag_one[0], abs=0.005)
    # The error of such a quantile of 1,000 replicates is 0.01.
    band = [float(curve.curve_lower), float(curve.curve_upper)]
    assert band == pytest.approx(np.quantile(lag_one[1:], [0.0125, 0.9875]), abs=0.03)


def build_counts(y, family=pm.Poisson, **others):
    with pm.Model() as model:
        mu = pm.math.exp(pm.Normal("a", 0, 2) + pm.Normal("b") * pm.Data("x", X))
        family("y", mu=mu, observed=y, **{name: make(name) for name, make in others.items()})
    return model


@pytest.mark.slow
def test_dispersion_and_zeros_are_distinguished_and_tested_only_without_a_parameter():
    rng, mu = np.random.default_rng(0), np.exp(1.8 + 0.2 * X)
    overdispersed = rng.poisson(mu * rng.gamma(3, 1 / 3, N))
    row = get_first_finding(run_check(build_counts(overdispersed)))
    ratio = float(re.search(r"vary ([\d.]+) times", row.finding)[1])
    assert ratio == pytest.approx(np.mean((overdispersed - mu) ** 2 / mu), rel=0.2)
    assert (
        get_first_finding(run_check(build_counts(rng.poisson(mu) * (rng.random(N) > 0.15)))).aspect
        == "zeros"
    )
    # By chance the first sample is autocorrelated, so the expanded model gets another.
    overdispersed = rng.poisson(mu * rng.gamma(3, 1 / 3, N))
    expanded = run_check(
        build_counts(overdispersed, pm.NegativeBinomial, alpha=lambda n: pm.HalfNormal(n, 9))
    )
    assert expanded.pvalue > 0.05 and ("dispersion", "") not in list_diagnostics(expanded)


@pytest.mark.slow
def test_binary_data_are_tested_for_their_mean_and_get_a_calibration_curve():
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=400), rng.integers(8, size=400)
    y = rng.random(400) < special.expit(x + 1.5 * (group % 2))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * x, observed=y)
    report = run_check(model, covariates={"group": pd.Categorical(group), "copy": y})
    assert get_first_finding(report).against == "group"
    assert {aspect for aspect, _ in list_diagnostics(report)} == {
        "mean",
        "slopes",
        "outliers",
        "dependence",
        "season",
    }
    assert "'copy' is the response itself" in repr(report)
    axes = pm_gof.plot_check(report, coords={"against": "fitted"})
    assert axes.get_xlabel() == "fitted probability"


@pytest.mark.slow
# Well-measured effects make the non-centered form diverge in a few of the refits.
@pytest.mark.filterwarnings("ignore:.*draws were divergences")
@pytest.mark.parametrize("form", ["centered", "non-centered", "zero-sum"])
def test_group_effects_are_tested_against_their_prior(form):
    group = np.tile(np.arange(40), 4)
    effects = np.random.default_rng(0).permutation(stats.lognorm.ppf(np.arange(0.5, 40) / 40, 1))
    y = np.random.default_rng(1).normal(effects[group], 0.4)
    with pm.Model(coords={"brood": [f"b{k}" for k in range(40)]}) as model:
        mean, sd = pm.Normal("mean", 0, 5), pm.HalfNormal("sd", 3)
        if form == "centered":
            a = pm.Normal("a", mean, sd, dims="brood")
        elif form == "non-centered":
            a = mean + sd * pm.Normal("a", dims="brood")
        else:
            a = mean + pm.ZeroSumNormal("a", sd, dims="brood")
        pm.Normal("y", a[group], pm.HalfNormal("sigma"), observed=y)
    report = run_check(model)
    assert get_first_finding(report).finding.startswith("The a effects are skewed to the right")
    assert ("spread", "brood") in list_diagnostics(report) and (
        "mean",
        "brood",
    ) not in list_diagnostics(report)
    assert "effects" not in set(run_check(model, report.idata, effects=[]).summary().aspect)


def test_a_model_without_parameters_is_tested_for_its_level():
    with pm.Model() as model:
        pm.Normal("y", observed=NOISE + 1)
    assert re.search(r"lie 1\.[12]\d deviations above", get_first_finding(run_check(model)).finding)


@pytest.mark.slow
def test_real_data():
    cars, chicks = read_table("cars.csv"), read_table("grouseticks.csv")
    with pm.Model() as model:
        mu = pm.Normal("a", 0, 50) + pm.Normal("b", 0, 10) * pm.Data("speed", cars.speed)
        pm.Normal("dist", mu, pm.HalfNormal("sigma", 50), observed=cars.dist)
    report = run_check(model, n_replicates=4000, stop_level=None)
    # The textbooks take the square root, which removes both the skew and the heteroscedasticity.
    assert get_first_finding(report).remedy == "Model the square root of the response"
    assert list(report.summary().aspect[1:3]) == ["shape", "spread"]
    with pm.Model() as model:
        eta = pm.Normal("year", 0, 2, shape=3)[pd.factorize(chicks.YEAR)[0]]
        eta += pm.Normal("b", 0, 0.1) * (chicks.HEIGHT.values - 460)
        pm.Poisson("ticks", pm.math.exp(eta), observed=chicks.TICKS)
    assert get_first_finding(run_check(model)).aspect == "dispersion"
    assert get_first_finding(run_check(model, covariates=chicks)).against == "BROOD"


@pytest.mark.slow
def test_the_overall_pvalue_is_uniform():
    """Without the refits, the dependence and the spread would be ranked among wider replicates."""
    rng = np.random.default_rng(0)
    pvalues = [
        run_check(build_regression(rng.normal(size=N)), n_replicates=19, random_seed=seed).pvalue
        for seed in range(150)
    ]
    assert stats.kstest(pvalues + rng.uniform(-0.025, 0.025, 150), "uniform").pvalue > 0.01
