"""The registry that links each diagnostic to its alternative models and its presentation."""

from collections.abc import Mapping, Sequence

from pymc_gof.diagnostics import (
    custom,
    dependence,
    effect_structure,
    groups,
    interaction,
    link,
    moments,
    outliers,
    season,
    shape,
    trend,
)
from pymc_gof.diagnostics.base import Alternatives, Diagnostic, DiagnosticContext, Presentation
from pymc_gof.diagnostics.context import CovariateContext
from pymc_gof.diagnostics.group_effects import GroupEffects

#: Do not reorder: diagnostics with an equal `sort_key` keep this order, and so do the columns of a
#: checkpoint.
DIAGNOSTIC_TYPES: dict[type[Diagnostic], tuple[type[Alternatives], type[Presentation]]] = {
    custom.CustomDiagnostic: (custom.CustomAlternatives, custom.CustomPresentation),
    moments.DispersionDiagnostic: (moments.DispersionAlternatives, moments.DispersionPresentation),
    shape.ShapeDiagnostic: (shape.ShapeAlternatives, shape.ShapePresentation),
    shape.EffectShapeDiagnostic: (shape.EffectShapeAlternatives, shape.EffectShapePresentation),
    moments.MeanBiasDiagnostic: (moments.MeanBiasAlternatives, moments.MeanBiasPresentation),
    outliers.OutlierDiagnostic: (outliers.OutlierAlternatives, outliers.OutlierPresentation),
    moments.TiesDiagnostic: (moments.TiesAlternatives, moments.TiesPresentation),
    moments.ZerosDiagnostic: (moments.ZerosAlternatives, moments.ZerosPresentation),
    groups.GroupDiagnostic: (groups.GroupAlternatives, groups.GroupPresentation),
    interaction.InteractionDiagnostic: (
        interaction.InteractionAlternatives,
        interaction.InteractionPresentation,
    ),
    interaction.FactorInteractionDiagnostic: (
        interaction.FactorInteractionAlternatives,
        interaction.FactorInteractionPresentation,
    ),
    trend.TrendDiagnostic: (trend.TrendAlternatives, trend.TrendPresentation),
    link.LinkDiagnostic: (link.LinkAlternatives, link.LinkPresentation),
    dependence.SpatialDiagnostic: (dependence.SpatialAlternatives, dependence.SpatialPresentation),
    effect_structure.EffectTrendDiagnostic: (
        trend.TrendAlternatives,
        effect_structure.EffectTrendPresentation,
    ),
    effect_structure.EffectGroupDiagnostic: (
        groups.GroupAlternatives,
        effect_structure.EffectGroupPresentation,
    ),
    effect_structure.EffectSpatialDiagnostic: (
        dependence.SpatialAlternatives,
        effect_structure.EffectSpatialPresentation,
    ),
    season.SeasonalityDiagnostic: (season.SeasonalityAlternatives, season.SeasonalityPresentation),
    interaction.VaryingSlopeDiagnostic: (
        interaction.VaryingSlopeAlternatives,
        interaction.VaryingSlopePresentation,
    ),
    dependence.AutocorrelationDiagnostic: (
        dependence.AutocorrelationAlternatives,
        dependence.AutocorrelationPresentation,
    ),
}


def build_diagnostics(
    response_contexts: Sequence[DiagnosticContext],
    effect_contexts: Mapping[GroupEffects, CovariateContext],
) -> list[Diagnostic]:
    """Instantiate every diagnostic that applies.

    Parameters
    ----------
    response_contexts : sequence of DiagnosticContext
        One for each observed variable to check.
    effect_contexts : mapping
        The group-level covariates of each set of group effects to check.

    Returns
    -------
    list of Diagnostic
        Grouped by variable. Those of an observed variable are sorted by `sort_key`.
    """
    diagnostics: list[Diagnostic] = []
    for context in response_contexts:
        applicable = (
            diagnostic
            for diagnostic_type in DIAGNOSTIC_TYPES
            for diagnostic in diagnostic_type.build_for_response(context)
        )
        diagnostics += sorted(applicable, key=lambda diagnostic: diagnostic.sort_key)
    for effects, group_context in effect_contexts.items():
        for diagnostic_type in DIAGNOSTIC_TYPES:
            diagnostics += diagnostic_type.build_for_effects(effects, group_context)
    return diagnostics


def build_alternatives(diagnostic: Diagnostic) -> Alternatives:
    """Instantiate the `Alternatives` that is registered for the class of `diagnostic`."""
    alternatives_type, _ = DIAGNOSTIC_TYPES[type(diagnostic)]
    return alternatives_type(diagnostic)


def build_presentation(diagnostic: Diagnostic) -> Presentation:
    """Instantiate the `Presentation` that is registered for the class of `diagnostic`."""
    _, presentation_type = DIAGNOSTIC_TYPES[type(diagnostic)]
    return presentation_type(diagnostic)
