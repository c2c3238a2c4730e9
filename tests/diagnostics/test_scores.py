"""The residuals and the verdict, against SciPy and against exchangeable pools."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_gof.diagnostics.base import Diagnostic, StatisticSpec
from pymc_gof.diagnostics.measurement import DiagnosticComparison
from pymc_gof.options import Options
from pymc_gof.statistics.builtin import compute_outlier_score
from pymc_gof.statistics.pit import Pit
from pymc_gof.statistics.scores import compute_score_moments


def build_count_pit(distribution, y):
    return Pit(
        y,
        lambda _, strict: (distribution.logcdf(y - strict), distribution.logsf(y - strict)),
        atoms=True,
    )


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.floats(0.05, 300))
def test_the_scores_of_counts_have_the_moments_of_a_normal(rate):
    distribution, y = stats.poisson(rate), np.arange(600.0)
    with np.errstate(all="ignore"):
        moments = np.array(compute_score_moments(build_count_pit(distribution, y)))
    assert moments @ distribution.pmf(y) == pytest.approx([0, 1, 0, 3], abs=1e-6)
    edges = stats.norm.ppf(distribution.cdf(np.floor(rate) + np.array([-1, 0])))
    expected = [stats.truncnorm(*edges).moment(k) for k in (1, 2, 3, 4)]
    assert moments[:, int(rate)] == pytest.approx(expected, abs=1e-6)


def test_the_largest_of_many_is_put_on_the_normal_scale():
    with np.errstate(all="ignore"):
        z = compute_outlier_score(np.random.default_rng(0).normal(size=(2000, 30)))
    assert stats.kstest(z, "norm").pvalue > 0.01


@pytest.mark.parametrize("stops", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_verdict_has_its_size_on_skewed_tied_and_related_statistics(stops):
    diagnostics = [Diagnostic(None) for _ in range(4)]
    for diagnostic, aspect in zip(diagnostics, ["mean", "mean", "shape", "zeros"], strict=True):
        diagnostic.aspect, diagnostic.statistic_specs = (
            aspect,
            [StatisticSpec("a", 0.7), StatisticSpec("b", 0.3, False)],
        )
        diagnostic.alpha_weight = {"mean": 0.35, "shape": 0.27, "zeros": 0.07}[aspect]
    specs = [
        (diagnostic, spec) for diagnostic in diagnostics for spec in diagnostic.statistic_specs
    ]
    rng, count, pvalues = np.random.default_rng(1), 3000 if stops else 600, []
    for _ in range(count):
        z = rng.normal(size=(2001 if stops else 40, 8)) + rng.normal(
            size=(2001 if stops else 40, 1)
        )
        z[:, 2:5], z[:, 7] = np.exp(z[:, 2:5]), z[:, 7] > 2.5
        comparison, null = DiagnosticComparison(specs, (3,), z[0], z[:1]), z[1:]
        with np.errstate(all="ignore"):
            if stops:
                stop = comparison.build_stopping_rule(Options(stop_level=0.05)).find_stop(
                    z[0], null
                )
                null = null[: stop.replicate_count] if stop else null
            pvalues.append(comparison.compute_pvalues(null).pvalue)
    for level in (0.05, 0.5):
        error = np.sqrt(level * (1 - level) / count)
        assert np.mean(np.less_equal(pvalues, level)) == pytest.approx(level, abs=3 * error)
