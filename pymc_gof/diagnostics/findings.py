"""Turn a finished calibration run into the rows of the report, with the causes first."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_gof.calibration.checkpoint import is_successful
from pymc_gof.calibration.method import CalibrationDesign, CalibrationRun
from pymc_gof.calibration.refitter import recompute_observed_draws
from pymc_gof.caveats import Caveat, CaveatKind
from pymc_gof.diagnostics import remedies
from pymc_gof.diagnostics.attribution import (
    CauseRanking,
    DiagnosticOutcome,
    find_causes,
    is_explained_by_priors,
)
from pymc_gof.diagnostics.base import Diagnostic, Evidence, Finding, ObservedDataRefit
from pymc_gof.diagnostics.effect_sizes import EffectSize, compute_pearson_residuals
from pymc_gof.diagnostics.impact import Misfit
from pymc_gof.diagnostics.jackknife import VarianceEstimator
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.measurement import (
    DiagnosticComparison,
    DiagnosticMeasurement,
    DiagnosticPValues,
)
from pymc_gof.diagnostics.moments import MeanBiasDiagnostic
from pymc_gof.diagnostics.prior_conflict import PRIOR_CONFLICT_ALPHA, PriorConflict
from pymc_gof.diagnostics.registry import build_alternatives, build_presentation
from pymc_gof.diagnostics.tangents import NULL_ALTERNATIVE, find_posterior_center
from pymc_gof.diagnostics.variables import CheckedVariable, Response
from pymc_gof.results.check_schema import DiagnosticRow
from pymc_gof.statistics.scores import ResidualScores

#: Each reported diagnostic's finding and cause. The causes come first, and are their own cause.
type AttributedFindings = dict[Diagnostic, tuple[Finding, Diagnostic]]

# The prior check and the alternative models use this many posterior draws, which estimate a mean
# to about 3% of its posterior standard deviation.
_FINDINGS_DRAW_COUNT = 1000


@dataclass(frozen=True)
class DiagnosticResults:
    """The test results of a finished run.

    Attributes
    ----------
    run : CalibrationRun
    measurement : DiagnosticMeasurement
        All diagnostics, including those that the fit absorbs.
    comparison : DiagnosticComparison
        The observed statistics.
    verdict : DiagnosticPValues
        The overall p-value, and those of the diagnostics.
    mcse : float
        The Monte Carlo standard error of the overall p-value.
    fit : ObservedDataRefit
    scores : mapping of CheckedVariable to ResidualScores
        The scores of the observed data under `fit`.
    """

    run: CalibrationRun
    measurement: DiagnosticMeasurement
    comparison: DiagnosticComparison
    verdict: DiagnosticPValues
    mcse: float
    fit: ObservedDataRefit
    scores: Mapping[CheckedVariable, ResidualScores]

    @classmethod
    def from_run(cls, run: CalibrationRun) -> DiagnosticResults:
        """Compute the p-values and the observed scores of a run of `build_check_design`."""
        measurement, comparison = run.refitter.measurement, run.comparison
        assert isinstance(measurement, DiagnosticMeasurement)
        assert isinstance(comparison, DiagnosticComparison)
        records, observed = run.replicates.records, run.observed
        null = records["value"][is_successful(records)]
        mcse = comparison.compute_total_error(null)

        _, draws, weights = recompute_observed_draws(run.refitter, observed)
        scores = measurement.compute_scores(
            draws, weights[:, None], run.refitter.model.get_data_batch()
        )
        fit = ObservedDataRefit(draws[0], weights[0])
        return cls(
            run, measurement, comparison, comparison.compute_pvalues(null), mcse, fit, scores
        )

    @functools.cached_property
    def unclipped_scores(self) -> Mapping[CheckedVariable, ResidualScores]:
        """The scores of the observed data, with no bound on extreme values."""
        data, (draws, weights) = self.run.refitter.model.get_data_batch(), self.fit
        return self.measurement.compute_scores(draws[None], weights[None, None], data, False)

    @property
    def response_scores(self) -> dict[Response, ResidualScores]:
        """The unclipped scores of the observed variables, without the group effects."""
        return {y: scores for y, scores in self.unclipped_scores.items() if isinstance(y, Response)}

    def collect_evidence(self, level: float) -> dict[Diagnostic, Evidence]:
        """Return the evidence at significance `level` of each diagnostic that is not absorbed."""
        comparison, verdict, fit = self.comparison, self.verdict, self.fit
        curves, scores = self.run.replicates.curves, self.unclipped_scores
        curves = curves[np.isfinite(curves).all(axis=1)]
        get_pearson = functools.cache(lambda variable: compute_pearson_residuals(variable, *fit))
        details, replicate_details, start = {}, {}, 0
        for diagnostic in self.measurement.diagnostics:
            [details[diagnostic]] = diagnostic.compute_statistics(scores[diagnostic.variable])[1]
            end = start + len(details[diagnostic])
            replicate_details[diagnostic], start = curves[:, start:end], end
        return {
            diagnostic: Evidence(
                statistic_name=comparison.statistic_specs[column][1].name,
                is_high=bool(comparison.observed[column] > verdict.null_scale.median[column]),
                is_rejected=adjusted_pvalue <= level,
                scores=scores[diagnostic.variable],
                fit=fit,
                details=details[diagnostic],
                replicate_details=replicate_details[diagnostic],
                get_pearson_residuals=functools.partial(get_pearson, diagnostic.variable),
            )
            for diagnostic, column, adjusted_pvalue in zip(
                comparison.columns_by_diagnostic,
                verdict.most_extreme_columns,
                verdict.adjusted_pvalues,
                strict=True,
            )
        }


@dataclass(frozen=True)
class RankedFindings:
    """The rows of the report, and the causes among them.

    Attributes
    ----------
    rows : sequence of DiagnosticRow
        One for each diagnostic that is not absorbed. Those of the `misfits` come first.
    misfits : sequence of Misfit
        The causes.
    get_linear_model : callable
        Returns the fitted model of a variable, on the normal scale.
    prior_conflict : PriorConflict
        The check of the priors against the data.
    level : float
        The significance level of the findings.
    """

    rows: Sequence[DiagnosticRow]
    misfits: Sequence[Misfit]
    get_linear_model: Callable[[CheckedVariable], LinearizedModel]
    prior_conflict: PriorConflict
    level: float

    @classmethod
    def from_results(
        cls, results: DiagnosticResults, design: CalibrationDesign, level: float
    ) -> RankedFindings:
        """Attribute the rejections to causes, and describe every diagnostic.

        Parameters
        ----------
        results : DiagnosticResults
        design : CalibrationDesign
            The design that was run.
        level : float
            The significance level for the adjusted p-values.

        Returns
        -------
        RankedFindings
        """
        assert design.pilot_seed_and_draws is not None
        model, verdict = design.refitter.model, results.verdict
        draws = design.pilot_seed_and_draws[1][:_FINDINGS_DRAW_COUNT]
        get_center = functools.cache(lambda: find_posterior_center(model, draws))

        @functools.cache
        def get_linear_model(variable: CheckedVariable) -> LinearizedModel:
            scores = results.scores[variable]
            return LinearizedModel.from_scores(variable, scores, get_center(), draws)

        evidence = results.collect_evidence(level)
        diagnostics = list(evidence)
        outcomes = {
            diagnostics[k]: DiagnosticOutcome(
                verdict.adjusted_pvalues[k] <= level, verdict.pvalues[k], verdict.log_evidence[k]
            )
            for k in np.lexsort([-verdict.log_evidence, verdict.adjusted_pvalues])
        }
        ranking = find_causes(outcomes, get_linear_model)
        evidence = _attach_alternatives(evidence, ranking)
        findings = _build_attributed_findings(ranking, evidence)

        conflict = PriorConflict.from_draws(model, draws)
        # A scale with a wide prior can hide a conflict, which then appears as biased residuals.
        biased_variables = [
            diagnostic.variable
            for diagnostic in findings
            if isinstance(diagnostic, MeanBiasDiagnostic)
        ]
        for variable in results.scores if conflict.parameters else biased_variables:
            if isinstance(variable, Response):
                conflict = conflict.trace_root_cause(model, draws, get_linear_model(variable))
        caused_by_priors = []
        if conflict.parameters:
            caused_by_priors = [
                diagnostic
                for diagnostic in findings
                if is_explained_by_priors(get_linear_model(diagnostic.variable), diagnostic)
            ]
            findings = _attribute_to_priors(conflict, caused_by_priors, findings)

        row_order = list(dict.fromkeys([*findings, *outcomes]))
        rows = _build_rows(results, row_order, evidence, findings, get_linear_model)
        misfits = [
            Misfit(
                cause,
                evidence[cause],
                _collect_variance_estimators(cause, findings, evidence),
                cause in caused_by_priors,
            )
            for diagnostic, (_, cause) in findings.items()
            if diagnostic is cause
        ]
        return cls(rows, misfits, get_linear_model, conflict, level)

    @property
    def caveats(self) -> list[Caveat]:
        if self.prior_conflict.pvalue <= PRIOR_CONFLICT_ALPHA:
            return [Caveat(CaveatKind.PRIOR_CONFLICT, self.prior_conflict.message)]
        return []


def _build_rows(
    results: DiagnosticResults,
    row_order: Sequence[Diagnostic],
    evidence: Mapping[Diagnostic, Evidence],
    findings: AttributedFindings,
    get_linear_model: Callable[[CheckedVariable], LinearizedModel],
) -> list[DiagnosticRow]:
    """Return the report's row for each diagnostic in `row_order`."""
    verdict, diagnostics = results.verdict, list(results.comparison.columns_by_diagnostic)
    [z_scores] = verdict.null_scale.compute_z_scores(results.comparison.observed[None])
    rows = []
    for diagnostic in row_order:
        index, presentation = diagnostics.index(diagnostic), build_presentation(diagnostic)
        finding, cause = findings.get(diagnostic, (Finding("", ""), diagnostic))
        size = build_alternatives(diagnostic).estimate_effect_size(
            evidence[diagnostic], get_linear_model(diagnostic.variable)
        )
        if diagnostic in findings and _is_null_effect_size(size, diagnostic.aspect):
            # The approximate estimate missed a misfit that the replicates show, so it is omitted.
            size = EffectSize(size.measure)
        rows.append(
            DiagnosticRow(
                diagnostic.variable.display_name,
                diagnostic.aspect,
                presentation.get_covariate_label(evidence[diagnostic].scores),
                verdict.pvalues[index],
                verdict.adjusted_pvalues[index],
                finding.text,
                finding.remedy,
                row_order.index(cause) if diagnostic in findings else -1,
                presentation.build_plot_data(evidence[diagnostic]),
                size.measure,
                size.value,
                size.lower,
                size.upper,
                z_scores[verdict.most_extreme_columns[index]],
            )
        )
    return rows


def _is_null_effect_size(size: EffectSize, aspect: str) -> bool:
    """Return whether `size` would be printed as that of a model with no misfit."""
    null_value = 1 if aspect in ("spread", "dispersion", "zeros") else 0
    return aspect != "custom" and bool(abs(size.value - null_value) < 0.005)


def _collect_variance_estimators(
    cause: Diagnostic, findings: AttributedFindings, evidence: Mapping[Diagnostic, Evidence]
) -> list[VarianceEstimator]:
    """Return the variance estimator of `cause`, or else those of its secondary findings.

    The dependence that a secondary finding shows is real until its cause is corrected.
    """
    estimators = {}
    for diagnostic, (_, attributed_cause) in findings.items():
        if attributed_cause is cause and diagnostic.variable is cause.variable:
            alternatives = build_alternatives(diagnostic)
            if estimator := alternatives.build_variance_estimator(evidence[diagnostic]):
                estimators[diagnostic] = estimator
    return [estimators[cause]] if cause in estimators else list(estimators.values())


def _attach_alternatives(
    evidence: Mapping[Diagnostic, Evidence], ranking: CauseRanking
) -> dict[Diagnostic, Evidence]:
    """Set `Evidence.alternative`. For a cause, it is the best given the higher-ranked causes."""
    best_alternatives = ranking.best_alternatives | {
        cause.diagnostic: cause.best_alternative for cause in ranking.causes
    }
    return dict(evidence) | {
        diagnostic: replace(evidence[diagnostic], alternative=best.alternative or NULL_ALTERNATIVE)
        for diagnostic, best in best_alternatives.items()
    }


def _build_attributed_findings(
    ranking: CauseRanking, evidence: Mapping[Diagnostic, Evidence]
) -> AttributedFindings:
    def describe_finding(diagnostic: Diagnostic) -> Finding:
        return build_presentation(diagnostic).describe_finding(evidence[diagnostic])

    findings = {}
    for cause in ranking.causes:
        finding = describe_finding(cause.diagnostic)
        if competitor := cause.competing_diagnostic:
            other_remedy = remedies.lowercase_first_letter(describe_finding(competitor).remedy)
            if other_remedy not in remedies.lowercase_first_letter(finding.remedy):
                remedy = f"{finding.remedy}. Or, about as good: {other_remedy}"
                finding = finding._replace(remedy=remedy)
        findings[cause.diagnostic] = finding, cause.diagnostic
    for cause in ranking.causes:
        for diagnostic in cause.secondary_findings:
            findings[diagnostic] = describe_finding(diagnostic), cause.diagnostic
    return findings


def _attribute_to_priors(
    conflict: PriorConflict, explained: Sequence[Diagnostic], findings: AttributedFindings
) -> AttributedFindings:
    """Put the findings that the priors explain first, as one cause and its secondary findings."""
    remedy = f"Mend {conflict.prior_description}, which may explain this"
    updated = {
        diagnostic: (findings[diagnostic][0]._replace(remedy=remedy), explained[0])
        for diagnostic in explained
    }
    for diagnostic, (finding, cause) in findings.items():
        updated.setdefault(diagnostic, (finding, explained[0] if cause in explained else cause))
    # The sort is stable, and moves the causes before the secondary findings.
    return dict(sorted(updated.items(), key=lambda item: item[0] is not item[1][1]))
