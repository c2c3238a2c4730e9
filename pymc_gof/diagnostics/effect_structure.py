"""Diagnostics of group effects against group-level covariates, and against space.

The effects absorb most of such a pattern, so the rows' residuals show little of it. Each diagnostic
here applies one for residuals to the effects, and is registered with that one's `Alternatives`.
"""

from collections.abc import Iterator

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.diagnostics.base import (
    Diagnostic,
    DiagnosticContext,
    Evidence,
    Finding,
    StatisticSpec,
)
from pymc_gof.diagnostics.context import CovariateContext
from pymc_gof.diagnostics.covariates import Covariate
from pymc_gof.diagnostics.dependence import SpatialDiagnostic, SpatialPresentation
from pymc_gof.diagnostics.group_effects import GroupEffects
from pymc_gof.diagnostics.groups import GroupDiagnostic, GroupPresentation
from pymc_gof.diagnostics.trend import TrendDiagnostic, TrendPresentation
from pymc_gof.statistics.scores import ResidualScores

# Groups are few, so a linear trend is nearly all that can be detected.
_EFFECT_TREND_STATISTICS = (
    StatisticSpec("line", 0.85),
    StatisticSpec("parabola", 0.1),
    StatisticSpec("bins", 0.05, two_sided=False),
)
# By `Covariate.is_in_model`. A user who passes a group-level covariate suspects it, and with few
# groups the test needs a large weight to have power.
_EFFECT_ALPHA_WEIGHTS = {False: 0.6, True: 0.1}
# A known parameter, such as a study's standard error, seldom predicts its effect.
_KNOWN_PARAMETER_WEIGHT = 0.3
# The likelihood is maximized over these ratios of the effects' variance to the fitted variance.
_EFFECT_VARIANCE_GRID = np.geomspace(0.02, 2, 14)[:, None, None]


def _compute_signed_root_lr(x: Array, means: Array, mean_squares: Array) -> Array:
    """Compute the signed root of the likelihood ratio for a slope on `x`.

    An effect's normal score is shrunk by its ratio of posterior to prior variance. Undoing that
    gives an estimate with a known error, as in a meta-analysis.

    Parameters
    ----------
    x : ndarray, shape (group,)
        The covariate.
    means, mean_squares : ndarray, shape (dataset, group)
        The posterior moments of the effects' normal scores under their prior.

    Returns
    -------
    ndarray, shape (dataset,)
    """
    variances = mean_squares - means**2
    # Part of each variance comes from the effects' common mean and scale.
    shrinkage = np.clip(variances - (1 - variances) * (1 + means**2) / len(x), 0.02, 0.9)
    estimates, weights = (
        means / (1 - shrinkage),
        1 / (_EFFECT_VARIANCE_GRID + shrinkage / (1 - shrinkage)),
    )

    def center_values(values: Array) -> Array:
        return values - np.average(values + 0 * weights, -1, weights, keepdims=True)

    x, estimates = center_values(x), center_values(estimates)
    null_deviance = (weights * estimates**2 - np.log(weights)).sum(axis=-1)
    z = (weights * x * estimates).sum(axis=-1) / np.sqrt((weights * x**2).sum(axis=-1))
    best = (null_deviance - z**2).argmin(axis=0), np.arange(len(means))
    return np.sign(z[best]) * np.sqrt(null_deviance.min(axis=0) - (null_deviance - z**2)[best])


def _reword_for_effects(finding: Finding, variable_name: str) -> Finding:
    """Make a finding about residuals refer to the group effects `variable_name`."""
    text = finding.text.replace("the residuals", f"the {variable_name} effects", 1)
    return finding._replace(text=text.replace("residual deviations", "of their deviations"))


class _EffectDiagnostic(Diagnostic):
    """Mixin that keeps a diagnostic for residuals from applying to observed variables."""

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        return iter(())


class EffectTrendDiagnostic(_EffectDiagnostic, TrendDiagnostic):
    """A trend in the effects. Its line is a meta-regression, which weights groups by precision."""

    def __init__(self, effects: GroupEffects, covariate: Covariate, covariate_index: int) -> None:
        super().__init__(effects, "mean", covariate, covariate_index)
        self.statistic_specs = _EFFECT_TREND_STATISTICS[: len(self.statistic_specs)]
        self.alpha_weight = _EFFECT_ALPHA_WEIGHTS[covariate.is_in_model]
        self.relative_weight *= _KNOWN_PARAMETER_WEIGHT if covariate.is_known_parameter else 1

    @classmethod
    def build_for_effects(
        cls, effects: GroupEffects, context: CovariateContext
    ) -> Iterator[Diagnostic]:
        for covariate_index, covariate in enumerate(context.covariates):
            if not covariate.is_factor:
                yield cls(effects, covariate, covariate_index)

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        values, details = super().compute_statistics(scores)
        line = self.get_basis(scores).polynomials[0, 0]
        values[:, 0] = _compute_signed_root_lr(line, *scores.moments[:2, :, self.rows])
        return values, details


class EffectTrendPresentation(TrendPresentation):
    def describe_finding(self, evidence: Evidence) -> Finding:
        finding = super().describe_finding(evidence)
        return _reword_for_effects(finding, self.diagnostic.variable.display_name)


class EffectGroupDiagnostic(_EffectDiagnostic, GroupDiagnostic):
    """Differences in the effects' mean between the levels of a group-level factor."""

    @classmethod
    def build_for_effects(
        cls, effects: GroupEffects, context: CovariateContext
    ) -> Iterator[Diagnostic]:
        for covariate_index, covariate in enumerate(context.covariates):
            if covariate.is_factor:
                diagnostic = cls(effects, "mean", covariate, covariate_index)
                diagnostic.alpha_weight = _EFFECT_ALPHA_WEIGHTS[covariate.is_in_model]
                yield diagnostic


class EffectGroupPresentation(GroupPresentation):
    def describe_finding(self, evidence: Evidence) -> Finding:
        finding = super().describe_finding(evidence)
        return _reword_for_effects(finding, self.diagnostic.variable.display_name)


class EffectSpatialDiagnostic(_EffectDiagnostic, SpatialDiagnostic):
    """Moran's I of the effects."""

    # There are far fewer groups than rows, so the test needs a larger weight.
    alpha_weight = 0.15

    @classmethod
    def build_for_effects(
        cls, effects: GroupEffects, context: CovariateContext
    ) -> Iterator[Diagnostic]:
        return (cls(effects, space) for space in context.spatial_structures)


class EffectSpatialPresentation(SpatialPresentation):
    def describe_finding(self, evidence: Evidence) -> Finding:
        return Finding(
            f"The {self.diagnostic.variable.display_name} effects depend on space: those of "
            f"neighbouring places correlate at {evidence.details[0]:.2f}",
            f"Give the effects a spatial prior, such as {self._suggest_spatial_prior()}",
        )
