"""Separate causes from secondary findings: a missing square also distorts the errors' shape.

This is a forward selection among the diagnostics' alternative models. The one with the largest gain
in log evidence is the first cause. It stays in the model, and the others are fitted again. A misfit
whose gain is then small is secondary to that cause, and the best of the rest is the next cause.
"""

import heapq
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_gof.diagnostics.alternative_fits import AlternativeFit, fit_alternatives
from pymc_gof.diagnostics.base import Diagnostic
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.moments import DispersionDiagnostic, MeanBiasDiagnostic
from pymc_gof.diagnostics.registry import build_alternatives
from pymc_gof.diagnostics.tangents import AlternativeModel
from pymc_gof.diagnostics.variables import CheckedVariable, Response

# A misfit is explained once its gain is under this, which is a Bayes factor of about 7.
_LOG_BAYES_FACTOR_THRESHOLD = 2.0
# A large misfit is also explained once its gain is under this fraction of its initial gain.
_REMAINING_GAIN_THRESHOLD = 0.25
# Either way the gain must have decreased by this much, or any cause would explain a weak misfit.
_MIN_GAIN_DECREASE = 1.5
# Two gains are tied within `_LOG_BAYES_FACTOR_THRESHOLD`, or within this multiple of their square
# root, since that is how the sampling error of a difference of log likelihoods grows.
_EQUAL_GAIN_FACTOR = 0.5
# At most this many causes are fitted jointly, since the user will check again long before that.
_MAX_JOINT_CAUSE_COUNT = 4
# A diagnostic that is not rejected is a candidate cause if its unadjusted p-value is at most this.
_CANDIDATE_PVALUE_THRESHOLD = 0.05
# At most this many such candidates are fitted for a variable, the most significant first.
_MAX_CANDIDATE_CAUSE_COUNT = 6
# Fewer values than this cannot distinguish an outlier from a wrong mean or a wrong scale.
_MIN_SEPARABLE_SIZE = 5


class DiagnosticOutcome(NamedTuple):
    """The test result of one diagnostic.

    Attributes
    ----------
    is_rejected : bool
        Whether it is significant after the multiplicity adjustment.
    pvalue : float
        The unadjusted p-value.
    log_evidence : float
        The negative log of the weighted p-value.
    """

    is_rejected: bool
    pvalue: float
    log_evidence: float


class BestAlternative(NamedTuple):
    """The best of a diagnostic's alternative models.

    Attributes
    ----------
    evidence_gain : float
        The log evidence that it adds to the alternative models of higher-ranked causes.
    ranking_score : float
        That gain, adjusted by the ranking preferences of the diagnostic's `Alternatives`.
    fit : AlternativeFit or None
        The joint fit, or None if the diagnostic has no alternative model.
    """

    evidence_gain: float
    ranking_score: float
    fit: AlternativeFit | None

    @property
    def alternative(self) -> AlternativeModel | None:
        return self.fit.alternatives[-1] if self.fit else None


@dataclass
class Cause:
    """A misfit that no higher-ranked misfit explains.

    Attributes
    ----------
    diagnostic : Diagnostic
    best_alternative : BestAlternative
    secondary_findings : list of Diagnostic
        The rejected diagnostics whose misfits it explains.
    competing_diagnostic : Diagnostic or None
        One whose alternative model would fit about as well.
    """

    diagnostic: Diagnostic
    best_alternative: BestAlternative
    secondary_findings: list[Diagnostic] = field(default_factory=list)
    competing_diagnostic: Diagnostic | None = None


class CauseRanking(NamedTuple):
    """The result of attribution.

    Attributes
    ----------
    causes : list of Cause
        In the order of the report.
    best_alternatives : dict
        For each rejected or candidate diagnostic, the best addition to the original model.
    """

    causes: list[Cause]
    best_alternatives: dict[Diagnostic, BestAlternative]


def _find_best_alternative(
    model: LinearizedModel, diagnostic: Diagnostic, base_fit: AlternativeFit, default_gain: float
) -> BestAlternative:
    """Add each alternative model to `base_fit`. If none can be fitted, use `default_gain`."""
    alternatives = build_alternatives(diagnostic)
    fits = [
        fit_alternatives(model, [*base_fit.alternatives, alternative], base_fit)
        for alternative in alternatives.iter_alternatives(model, base_fit.residuals)
    ]
    fits = [fit for fit in fits if np.isfinite(fit.log_evidence - base_fit.log_evidence)]
    best_fit = max(fits, key=lambda fit: fit.log_evidence, default=None)
    gain = default_gain if best_fit is None else best_fit.log_evidence - base_fit.log_evidence
    if alternatives.is_certain_cause:
        return BestAlternative(gain, np.inf, best_fit)
    score = gain * alternatives.get_ranking_weight() if gain > 0 else gain
    return BestAlternative(gain, score, best_fit)


def _is_misfit_explained(initial: BestAlternative, current: BestAlternative) -> bool:
    return current.evidence_gain < min(
        max(_LOG_BAYES_FACTOR_THRESHOLD, _REMAINING_GAIN_THRESHOLD * initial.evidence_gain),
        initial.evidence_gain - _MIN_GAIN_DECREASE,
    )


def _rank_causes(
    model: LinearizedModel,
    rejected: Sequence[Diagnostic],
    candidates: Sequence[Diagnostic],
    outcomes: Mapping[Diagnostic, DiagnosticOutcome],
) -> CauseRanking:
    """Find the causes of one variable's rejections.

    The `candidates` were not rejected. One of them is a cause only if it explains a rejection.
    """

    def find_best_alternatives(
        diagnostics: Sequence[Diagnostic], base_fit: AlternativeFit
    ) -> dict[Diagnostic, BestAlternative]:
        return {
            diagnostic: _find_best_alternative(
                model, diagnostic, base_fit, outcomes[diagnostic].log_evidence
            )
            for diagnostic in diagnostics
        }

    initial = find_best_alternatives([*rejected, *candidates], fit_alternatives(model, []))
    remaining = {
        diagnostic: best
        for diagnostic, best in initial.items()
        if diagnostic in rejected or (best.fit and best.evidence_gain > 0)
    }
    causes: list[Cause] = []
    while not set(rejected).isdisjoint(remaining):
        diagnostic = max(remaining, key=lambda other: remaining[other].ranking_score)
        best = remaining.pop(diagnostic)
        cause = Cause(diagnostic, best)
        if best.fit is None or len(causes) >= _MAX_JOINT_CAUSE_COUNT:
            causes += [cause] if diagnostic in rejected else []
            continue

        alternatives = build_alternatives(diagnostic)
        refitted = find_best_alternatives(list(remaining), best.fit)
        explained = [
            other for other in remaining if _is_misfit_explained(initial[other], refitted[other])
        ]
        explained += [
            other for other in remaining if other.aspect in alternatives.explained_aspects
        ]
        cause.secondary_findings = [other for other in rejected if other in explained]
        if diagnostic not in rejected and not cause.secondary_findings:
            continue

        min_gain = best.evidence_gain - max(
            _LOG_BAYES_FACTOR_THRESHOLD, _EQUAL_GAIN_FACTOR * np.sqrt(abs(best.evidence_gain))
        )
        tied = [other for other in explained if remaining[other].evidence_gain > max(min_gain, 0)]
        if tied and not alternatives.is_certain_cause:
            cause.competing_diagnostic = max(tied, key=lambda other: remaining[other].ranking_score)
        causes.append(cause)
        remaining = {
            other: refit
            for other, refit in refitted.items()
            if other not in explained and (other in rejected or refit.evidence_gain > 0)
        }
    return CauseRanking(causes, initial)


def _select_candidates(
    unrejected: Sequence[Diagnostic], outcomes: Mapping[Diagnostic, DiagnosticOutcome]
) -> list[Diagnostic]:
    """Return the diagnostics that may be causes although they were not rejected."""
    suggestive = [
        diagnostic
        for diagnostic in unrejected
        if outcomes[diagnostic].pvalue <= _CANDIDATE_PVALUE_THRESHOLD
    ][:_MAX_CANDIDATE_CAUSE_COUNT]
    return suggestive + [
        diagnostic
        for diagnostic in unrejected
        if build_alternatives(diagnostic).is_always_candidate and diagnostic not in suggestive
    ]


def find_causes(
    outcomes: Mapping[Diagnostic, DiagnosticOutcome],
    get_linear_model: Callable[[CheckedVariable], LinearizedModel],
) -> CauseRanking:
    """Find the causes of the rejections of all variables, each of which is fitted separately.

    Parameters
    ----------
    outcomes : mapping of Diagnostic to DiagnosticOutcome
        Ordered by descending significance.
    get_linear_model : callable
        Returns the `LinearizedModel` of a variable.

    Returns
    -------
    CauseRanking
    """
    matches = _match_effect_diagnostics(outcomes)
    rejected = dict.fromkeys(
        matches.get(diagnostic, diagnostic)
        for diagnostic, outcome in outcomes.items()
        if outcome.is_rejected
    )
    causes: list[Cause] = []
    best_alternatives: dict[Diagnostic, BestAlternative] = {}
    for variable in dict.fromkeys(diagnostic.variable for diagnostic in rejected):
        diagnostics = [
            diagnostic
            for diagnostic in outcomes
            if diagnostic.variable is variable and diagnostic not in matches
        ]
        unrejected = [diagnostic for diagnostic in diagnostics if diagnostic not in rejected]
        ranking = _rank_causes(
            get_linear_model(variable),
            [diagnostic for diagnostic in diagnostics if diagnostic in rejected],
            _select_candidates(unrejected, outcomes),
            outcomes,
        )
        causes = _merge_ranked_causes(causes, ranking.causes)
        best_alternatives |= ranking.best_alternatives
    for diagnostic, effect_diagnostic in matches.items():
        if outcomes[diagnostic].is_rejected:
            cause = next(
                cause
                for cause in causes
                if effect_diagnostic in (cause.diagnostic, *cause.secondary_findings)
            )
            cause.secondary_findings.append(diagnostic)
            best_alternatives[diagnostic] = best_alternatives[effect_diagnostic]
    return CauseRanking(_merge_inseparable_causes(causes), best_alternatives)


def _merge_inseparable_causes(causes: Sequence[Cause]) -> list[Cause]:
    """Merge the causes in variables that share a parameter and have only a few values."""

    def get_parameters(cause: Cause) -> set[Variable]:
        variable = cause.diagnostic.variable
        if not isinstance(variable, Response) or variable.size >= _MIN_SEPARABLE_SIZE:
            return set()
        graphs = variable.model.structure.graphs
        return set(graphs.free).intersection(ancestors([graphs.observed[variable.index]]))

    merged: list[Cause] = []
    for cause in causes:
        parameters = get_parameters(cause)
        if first := next((other for other in merged if parameters & get_parameters(other)), None):
            first.secondary_findings += [cause.diagnostic, *cause.secondary_findings]
        else:
            merged.append(cause)
    return merged


def is_explained_by_priors(model: LinearizedModel, diagnostic: Diagnostic) -> bool:
    """Return whether flat priors on the parameters would remove a misfit.

    Parameters
    ----------
    model : LinearizedModel
        The fitted model of the diagnostic's variable.
    diagnostic : Diagnostic
        The diagnostic that detected the misfit.

    Returns
    -------
    bool
    """
    with_priors, without_priors = (
        _find_best_alternative(variant, diagnostic, fit_alternatives(variant, []), 0.0)
        for variant in (model, model.drop_fixed_priors())
    )
    # Every fit already frees the scale and the effects' mean, so these two have no gain.
    is_already_free = (
        isinstance(diagnostic, DispersionDiagnostic | MeanBiasDiagnostic)
        and without_priors.evidence_gain < 0
    )
    return without_priors.fit is not None and (
        is_already_free or _is_misfit_explained(with_priors, without_priors)
    )


def _match_effect_diagnostics(
    outcomes: Mapping[Diagnostic, DiagnosticOutcome],
) -> dict[Diagnostic, Diagnostic]:
    """Map diagnostics of observed variables to those that find the same misfit in group effects."""
    effect_diagnostics = {
        (diagnostic.aspect, diagnostic.against): diagnostic
        for diagnostic in reversed(list(outcomes))
        if not isinstance(diagnostic.variable, Response)
        and outcomes[diagnostic].pvalue <= _CANDIDATE_PVALUE_THRESHOLD
    }
    return {
        diagnostic: effect_diagnostics[diagnostic.aspect, diagnostic.against]
        for diagnostic in outcomes
        if isinstance(diagnostic.variable, Response)
        and (diagnostic.aspect, diagnostic.against) in effect_diagnostics
    }


def _merge_ranked_causes(first: Sequence[Cause], second: Sequence[Cause]) -> list[Cause]:
    """Merge two lists of causes by ranking score, preserving the order within each."""
    return list(heapq.merge(first, second, key=lambda cause: -cause.best_alternative.ranking_score))
