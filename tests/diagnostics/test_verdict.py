"""A verdict is called settled only when it is, and what was left out is always shown."""

import numpy as np
import pytest
from cases import run_test
from faults import NOISE, X, build_regression, run_check
from scipy import special

import pymc_gof as pm_gof
from pymc_gof.diagnostics.base import StatisticSpec
from pymc_gof.diagnostics.measurement import DiagnosticComparison


@pytest.fixture(scope="module")
def passing_report():
    return run_check(build_regression(NOISE), n_replicates=2000)


def render_texts(report):
    return [
        " ".join(text.split()) for text in (repr(report), report.paragraph(), report._repr_html_())
    ]


@pytest.mark.parametrize(
    ("p", "mcse", "lower", "expected_text"),
    [
        (0.054, 0.023, 0.054, "two Monte Carlo errors"),
        (0.1, 0.01, 0.04, "failed refits could turn"),
    ],
)
def test_an_open_verdict_is_neither_settled_nor_a_pass(
    passing_report, p, mcse, lower, expected_text
):
    assert all("settled" in text and "o misfit" in text for text in render_texts(passing_report))
    changes = {"pvalue": p, "mcse": mcse, "pvalue_lower": lower, "pvalue_upper": p}
    stored = passing_report.dataset.assign(changes).assign_attrs(format_version=2)
    for text in render_texts(pm_gof.CheckResult(stored)):
        assert "is open" in text and expected_text in text
        assert "settled" not in text and "o misfit" not in text


@pytest.mark.slow
def test_runs_near_the_level_go_on_and_are_settled_only_when_they_are():
    n_open = 0
    for seed in range(6):
        model = build_regression(NOISE + 0.17 * X**2)
        report = run_check(model, n_replicates=200, random_seed=seed)
        result = run_test(
            build_regression(np.exp(0.2 * NOISE)),
            n_replicates=200,
            stop_level=0.05,
            random_seed=seed,
        )
        for outcome in (report, result):
            # Above the level, the distance is on the logit scale, by the delta method.
            p = outcome.pvalue
            logit_distance = (special.logit(p) - special.logit(0.05)) * p * (1 - p)
            is_clear = max(abs(p - 0.05), logit_distance) > 2 * outcome.mcse
            assert is_clear or "settled" not in repr(outcome)
            n_open += not is_clear
        assert abs(report.pvalue - 0.05) > 0.03 or report.n_replicates == 200
    assert n_open


def test_what_the_fit_absorbs_is_listed_beside_findings_too():
    report = run_check(build_regression(NOISE + X**2))
    assert report.pvalue < 0.05
    assert all("the fit absorbs them: dispersion" in text for text in render_texts(report))


@np.errstate(divide="ignore")
def test_the_error_of_p_is_its_sd_between_batches_of_replicates():
    """With twenty normal statistics, that is far more than the binomial error."""

    class Normal:
        aspect, variable, alpha_weight, relative_weight = "shape", None, 1.0, 1.0

    specs = [(Normal(), StatisticSpec("z", 1)) for _ in range(20)]
    observed = np.r_[2.7, np.zeros(19)]
    comparison = DiagnosticComparison(specs, (), observed, observed[None])
    nulls = np.random.default_rng(0).normal(size=(200, 300, 20))
    pvalues = [comparison.compute_pvalues(null).pvalue for null in nulls]
    stated = np.sqrt(
        np.mean([comparison.compute_replicate_error(null) ** 2 for null in nulls[:25]])
    )
    # Their relative errors are about 7% and 9%.
    assert stated == pytest.approx(np.std(pvalues), rel=0.3)
    assert np.std(pvalues) > 2 * np.sqrt(np.mean(pvalues) / 300)
