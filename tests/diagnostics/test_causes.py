"""The first finding names the real cause, and its remedy suits the model."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import wrong_causes as cases
from cases import read_table
from faults import build_bambi_model, list_diagnostics, run_check
from scipy import signal, special, stats
from wrong_causes import GROUP, N, X, Z

import pymc_gof as pm_gof
from pymc_gof.diagnostics import design

pytestmark = pytest.mark.filterwarnings("ignore::pymc_gof.RefitWarning")


def check_case(build, *arguments, **more):
    model, options = build(np.random.default_rng(1), *arguments)
    return run_check(model, **options | more)


def get_primary_cause(report):
    row = report.summary().iloc[0]
    assert report.pvalue <= 0.05 and row.finding and not row.echo_of
    return row


def mark_slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("build", "aspect", "against", "pattern"),
    [
        (
            cases.build_mistyped_covariate,
            "outliers",
            "",
            "Row 17 .* its x is 30, .*Check that value of x",
        ),
        (cases.build_golf, "mean", "distance", "bends upward.*logarithm of distance"),
        mark_slow(
            cases.build_inflated_negative_binomial, "zeros", "", r"156 zeros .* 11\d\.\d.*inflated"
        ),
        (cases.build_truncated_counts, "zeros", "", "no zeros .* truncate"),
        (cases.build_binary_interaction, "interaction", "g:x", "x changes with g"),
        (cases.build_interaction, "interaction", "x:z", "interaction of x and z"),
        mark_slow(
            cases.build_own_slopes, "slopes", "x:group", "slope on x for each level of group"
        ),
        mark_slow(cases.build_sleep, "slopes", "Days:group", "slope on Days"),
        (cases.build_season, "season", "month", "period of 12 in month"),
        (
            cases.build_second_lag,
            "dependence",
            "",
            "2 steps apart.*Add lag 2 to the autoregression",
        ),
        (cases.build_yearly_fields, "dependence", "location", "Within each time"),
        mark_slow(
            cases.build_smooth_effects, "dependence", "location", "The a effects depend on space"
        ),
        mark_slow(cases.build_veterans, "mean", "celltype", "effect for each level of celltype"),
    ],
)
def test_the_real_cause_comes_first(build, aspect, against, pattern):
    report = check_case(build)
    row = get_primary_cause(report)
    assert (row.aspect, row.against) == (aspect, against)
    assert re.search(pattern, f"{row.finding}. {row.remedy}")
    title = pm_gof.plot_check(report, max_panels=1).get_title().removeprefix("Cause 1 · ")
    assert title.startswith((aspect, f"{row.variable}: {aspect}"))


@pytest.mark.parametrize("value", [30, 60, 999])
def test_one_mistyped_count_is_named_by_its_label_and_explains_the_rest(value):
    report = check_case(cases.build_mistyped_count, value)
    row, summary = get_primary_cause(report), report.summary()
    assert re.fullmatch(
        r"Row p17 is far above its prediction, by [\d.]+ deviations[^;]*", row.finding
    )
    assert summary.set_index("aspect").echo_of["dispersion"] == "outliers"


@pytest.mark.slow
def test_the_items_that_violate_a_rasch_model_are_named():
    # With this seed the alternative also selects q2, which is sound.
    row = get_primary_cause(check_case(cases.build_rasch, n_replicates=20, random_seed=1))
    assert row.against == "fitted:item"
    # q10 and q11 are reversed. q9 is only flat, which is at the edge of what 150 people can show.
    assert set(re.findall(r"q\d+", row.finding.split(";")[1])) - {"q9"} == {"q10", "q11"}


@pytest.mark.slow
def test_a_meta_analysis_is_tested_for_its_trials_latitude():
    row = get_primary_cause(check_case(cases.build_vaccine_trials, n_replicates=2000))
    assert (row.variable, row.against) == ("trial", "Latitude") and "falls with" in row.finding


@pytest.mark.parametrize("build", [cases.build_golf, mark_slow(cases.build_veterans)])
def test_the_first_remedy_removes_its_finding(build):
    before, after = get_primary_cause(check_case(build)), check_case(build, True).summary()
    same = after[(after.aspect == before.aspect) & (after.against == before.against)]
    assert not same.finding.any()


@pytest.mark.slow
def test_bambi_is_advised_the_term_which_removes_the_finding():
    study = read_table("sleepstudy.csv")
    row = get_primary_cause(
        run_check(build_bambi_model("Reaction ~ Days + (1 | Subject)", study), n_replicates=20)
    )
    assert row.aspect == "slopes" and "(Days | Subject)" in row.remedy
    after = run_check(
        build_bambi_model("Reaction ~ Days + (Days | Subject)", study), n_replicates=20
    )
    assert not after.summary().query("aspect == 'slopes'").finding.any()


@pytest.mark.slow
def test_the_chicks_are_advised_their_slopes_and_then_a_power_of_their_weight():
    model = build_bambi_model(
        "weight ~ Time * C(Diet) + (1 | Chick)", read_table("validation/chick_weight.csv")
    )
    summary = run_check(model, n_replicates=20).summary()
    assert "(Time | Chick)" in summary.remedy[0] and summary.aspect[1] == "link"


def test_two_alternatives_that_do_equally_well_are_both_named():
    rng = np.random.default_rng(0)
    near_copy = Z + rng.normal(0, 0.05, N)
    report = run_check(
        cases.build_normal(X + Z + rng.normal(size=N), x=X), covariates={"z": Z, "twin": near_copy}
    )
    assert re.findall(r"dd (\w+) as a predictor", get_primary_cause(report).remedy) in (
        ["z", "twin"],
        ["twin", "z"],
    )


@pytest.mark.slow
def test_two_separate_faults_are_two_causes_in_the_order_of_their_gains():
    errors = np.random.default_rng(0).normal(size=N) * np.exp(0.6 * Z) * 0.7
    summary = run_check(cases.build_normal(X + 0.5 * X**2 + errors, x=X, z=Z)).summary()
    causes = summary[(summary.finding != "") & (summary.echo_of == "")]
    assert list(zip(causes.aspect, causes.against, strict=True)) == [("mean", "x"), ("spread", "z")]
    assert list(causes.index) == [0, 1]


@pytest.mark.slow
def test_a_response_on_the_wrong_scale_is_advised_a_log_transform_only_once():
    y = np.exp(2 + 0.4 * (X + Z + np.random.default_rng(0).normal(size=N)))
    row = get_primary_cause(run_check(cases.build_normal(y, x=X, z=Z)))
    assert row.aspect == "link" and row.remedy.startswith("Model the logarithm of the response")
    matrix = np.column_stack([np.ones(N), X, Z])
    errors = y - matrix @ np.linalg.lstsq(matrix, y)[0]
    skewness = float(re.search(r"skewness of ([\d.]+),", row.finding)[1])
    assert skewness == pytest.approx(stats.skew(errors), abs=0.1)
    frame = pd.DataFrame({"y": np.exp(y), "x": X, "z": Z})
    remedies = run_check(build_bambi_model("np.log(y) ~ x + z", frame)).summary().remedy
    assert remedies.any() and not remedies.str.contains("logarithm of the response|log scale").any()


@pytest.mark.slow
def test_the_link_of_binomials_is_seen_through_their_unequal_trials():
    rng = np.random.default_rng(0)
    trials = rng.integers(5, 200, N)
    made = rng.binomial(trials, -np.expm1(-np.exp(0.7 * X + 0.7 * Z - 0.5)))
    with pm.Model() as model:
        eta = pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * X + pm.Normal("c", 0, 3) * Z
        pm.Binomial("y", trials, logit_p=eta, observed=made)
    row = get_primary_cause(run_check(model))
    assert row.aspect == "link" and "in place of the logit, such as the cloglog" in row.remedy


@pytest.mark.slow
def test_two_factors_interact_and_many_covariates_share_one_row():
    rng = np.random.default_rng(0)
    first, second = np.arange(N) % 3, rng.integers(4, size=N)
    y = 1.5 * (first == 1) * (second - 1.5) - 0.5 * (second - 1.5) + rng.normal(size=N)
    factors = {"a": pd.Categorical(first), "b": pd.Categorical(second)}
    assert get_primary_cause(run_check(cases.build_normal(y), covariates=factors)).against == "a:b"
    columns = {f"w{k}": rng.normal(size=N) for k in range(6)} | {"z": Z}
    report = run_check(cases.build_normal(X + X * Z + rng.normal(size=N), x=X), covariates=columns)
    row = get_primary_cause(report)
    assert row.against == "x:z" and row.finding.endswith("the strongest of 28 pairs")
    assert (report.summary().aspect == "interaction").sum() == 1


@pytest.mark.slow
def test_the_numbers_of_an_interaction_and_a_season_are_the_planted_ones():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 3000))
    arm, day = rng.random(3000) < 0.5, np.arange(3000)
    finding = get_primary_cause(
        run_check(cases.build_normal(arm * x + noise, x=x, arm=1.0 * arm), n_replicates=20)
    ).finding
    # The slopes are 0.5 from their mean, and the residual SD is the square root of 1.25.
    expected = np.array([-0.5, 0.5]) / np.sqrt(1.25)
    assert list(map(float, re.findall(r"[+-][\d.]+", finding))) == pytest.approx(expected, abs=0.07)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")
    model = cases.build_normal(np.sin(2 * np.pi * day / 7) + noise)
    finding = get_primary_cause(run_check(model, time=dates, n_replicates=20)).finding
    amplitude = re.search(r"period of a week \(about 7 steps\), and swings by ([\d.]+) ", finding)
    assert float(amplitude[1]) == pytest.approx(1 / np.sqrt(1.5), abs=0.05)


def build_quantile_regression(y):
    with pm.Model() as model:
        mu = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * X
        pm.AsymmetricLaplace("y", mu=mu, b=pm.HalfNormal("scale", 5), q=0.8, observed=y)
    return model


@pytest.mark.slow
def test_no_remedy_is_one_that_the_model_has_or_its_data_cannot_take():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(2 + 0.4 * rng.standard_t(2.5, N)).clip(max=3000))
    remedies = run_check(cases.build_counts(y, is_wide=True)).summary().remedy
    assert remedies.any() and not remedies.str.contains("NegativeBinomial|StudentT").any()
    remedies = run_check(build_quantile_regression(X + rng.normal(size=N))).summary().remedy
    assert "quantile regression" in remedies[0] and not remedies.str.contains("Binomial").any()


@pytest.mark.slow
def test_a_group_that_its_prior_shrinks_is_not_advised_a_second_effect():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        effects = pm.Normal("a", 0, 0.1, shape=20)[pm.Data("site", GROUP)]
        y = rng.random(N) < special.expit(4.0 * (GROUP < 4) - 4.0 * (GROUP > 15))
        pm.Bernoulli("y", logit_p=effects, observed=y)
    row = run_check(model).summary().set_index(["aspect", "against"]).loc["mean", "site"]
    assert row.finding and "Add an effect" not in row.remedy and "prior" in row.remedy


@pytest.mark.slow
def test_the_diagnostics_do_not_change_with_the_seed():
    """Under these priors the remaining signal is near a diagnostic's absorption threshold."""
    y = X + np.random.default_rng(0).normal(size=N)
    for scale in (0.06, 0.1):
        model = cases.build_normal(scale * y, scale=scale, x=0.06 * X)
        diagnostic_sets = [
            list_diagnostics(run_check(model, n_replicates=10, random_seed=seed))
            for seed in range(5)
        ]
        assert all(diagnostics == diagnostic_sets[0] for diagnostics in diagnostic_sets)


@pytest.mark.slow
def test_an_autoregression_that_is_written_as_a_regression_is_advised_its_next_lag():
    y = signal.lfilter([1], [1, -0.2, -0.7], np.random.default_rng(1).normal(size=N))
    assert get_primary_cause(run_check(cases.build_normal(y[1:], before=y[:-1]))).remedy.startswith(
        "Add lag 2 "
    )


@pytest.mark.slow
def test_the_few_sites_that_violate_a_hierarchy_are_named():
    rng = np.random.default_rng(0)
    site, effects = (
        np.arange(400) // 10,
        rng.normal(0, 0.4, 40) + 4 * np.isin(range(40), [3, 8, 21]),
    )
    row = get_primary_cause(run_check(cases.build_hierarchy(rng.normal(effects[site]), site)))
    assert set(re.findall(r"s\d+", row.finding)) == {"s3", "s8", "s21"}


def test_an_unusual_period_is_found_closely_enough_to_leave_no_other_cause():
    y = np.sin(2 * np.pi * np.arange(N) / 9.3) + np.random.default_rng(0).normal(0, 0.2, N)
    report = run_check(cases.build_normal(y))
    assert "period of 9.3 rows" in get_primary_cause(report).finding
    assert len(report.summary().query("finding != '' and echo_of == ''")) == 1


@pytest.mark.slow
def test_a_missing_intercept_is_named_beside_a_positive_covariate():
    with pm.Model() as model:
        mu, y = pm.Normal("b", 0, 10) * np.exp(X / 2), 3 + np.exp(X / 2) + Z
        pm.Normal("y", mu, pm.HalfNormal("sigma", 10), observed=y)
    assert "intercept" in get_primary_cause(run_check(model)).remedy


@pytest.mark.slow
def test_a_straight_trend_along_a_coordinate_is_not_advised_a_square():
    with pm.Model(coords={"year": 1800 + np.arange(N)}) as model:
        y = np.arange(N) / 60 + Z
        pm.Normal("y", pm.Normal("a", 0, 5), pm.HalfNormal("sigma", 5), observed=y, dims="year")
    row = get_primary_cause(run_check(model))
    assert row.against == "year" and "add a slope on it" in row.remedy


@pytest.mark.slow
def test_a_count_that_dominates_the_fit_is_still_named():
    y, row = np.random.default_rng(0).poisson(np.exp(1 + X / 2)), np.argmax(Z - X)
    y[row] = 999
    assert get_primary_cause(run_check(cases.build_counts(y, x=X, z=Z))).finding.startswith(
        f"Row p{row} "
    )


def test_a_fit_that_fails_with_the_fixed_seed_is_tried_with_the_users(monkeypatch):
    fit, calls = design.build_calibrated_spec, []

    def fail_first_fit(problem, rng):
        calls.append(rng.bit_generator.seed_seq.entropy)
        if len(calls) == 1:
            raise pm_gof.Refusal("A chain could not start.")
        return fit(problem, rng)

    monkeypatch.setattr(design, "build_calibrated_spec", fail_first_fit)
    assert run_check(cases.build_normal(Z), n_replicates=10, random_seed=5).n_replicates == 10
    assert calls == [design.SETUP_SEED, 5]
