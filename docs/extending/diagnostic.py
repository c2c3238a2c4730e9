"""A diagnostic of volatility clustering: serial correlation of the absolute residuals."""

from collections.abc import Iterator

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.diagnostics.base import (
    Alternatives,
    Diagnostic,
    DiagnosticContext,
    Evidence,
    Finding,
    Presentation,
    StatisticSpec,
)
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.summaries import stack_curve_with_band
from pymc_gof.diagnostics.tangents import AlternativeModel, RegressionTerm
from pymc_gof.results.check_schema import PlotData
from pymc_gof.statistics.scores import ResidualScores, standardize_rows

# The plot shows these lags, and only the first is tested.
_LAGS = np.arange(1, 6)


class VolatilityDiagnostic(Diagnostic):
    """The details are the correlations of the absolute residuals at each lag."""

    aspect = "volatility"
    statistic_specs = (StatisticSpec("first lag", 1, two_sided=False),)
    # It targets its misfit as closely as `AutocorrelationDiagnostic`, and has the same weight.
    alpha_weight = 0.06

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        if context.response.is_shape_testable and context.response.size > 4 * _LAGS.max():
            yield cls(context.response)

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        magnitudes = standardize_rows(np.abs(scores.residuals))
        correlations = np.column_stack(
            [(magnitudes[:, k:] * magnitudes[:, :-k]).mean(axis=1) for k in _LAGS]
        )
        return correlations[:, :1], correlations


class VolatilityAlternatives(Alternatives):
    """A scale that depends on the previous absolute residual."""

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterator[AlternativeModel]:
        lagged_magnitudes = np.append(0, standardize_rows(np.abs(residuals[:-1])))
        yield AlternativeModel(
            "first lag", [RegressionTerm({"log_scale": lagged_magnitudes[:, None]})], n_parameters=1
        )


class VolatilityPresentation(Presentation):
    def describe_finding(self, evidence: Evidence) -> Finding:
        return Finding(
            f"The sizes of successive residuals correlate at {evidence.details[0]:.2f}",
            "Let the scale change over time, as pm.GARCH11 does",
        )

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        lines = stack_curve_with_band(evidence.details, evidence.replicate_details)
        return PlotData("curve", _LAGS, lines, axis_labels=("lag", "correlation of sizes"))


# Append this entry to `DIAGNOSTIC_TYPES` in pymc_gof/diagnostics/registry.py.
REGISTRY_ENTRY = {VolatilityDiagnostic: (VolatilityAlternatives, VolatilityPresentation)}
