"""The diagnostic of outliers, and of single rows with high leverage."""

from collections.abc import Iterator
from enum import StrEnum, auto

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.diagnostics import remedies
from pymc_gof.diagnostics.alternative_fits import ModelExpansion, build_deletion_expansion
from pymc_gof.diagnostics.base import (
    Alternatives,
    Diagnostic,
    DiagnosticContext,
    Evidence,
    Finding,
    Presentation,
    StatisticSpec,
)
from pymc_gof.diagnostics.context import CovariateContext
from pymc_gof.diagnostics.covariates import Covariate
from pymc_gof.diagnostics.effect_sizes import INTERVAL_Z, EffectSize
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.summaries import MAX_PANEL_POINT_COUNT
from pymc_gof.diagnostics.tangents import (
    AlternativeModel,
    RegressionTerm,
    compute_selection_penalty,
)
from pymc_gof.diagnostics.variables import Response
from pymc_gof.results.check_schema import PlotData
from pymc_gof.statistics.builtin import compute_outlier_score
from pymc_gof.statistics.scores import ResidualScores, standardize_rows

# A finding names this many outliers after the largest.
_EXTRA_OUTLIER_LABEL_COUNT = 3
# An alternative model excludes at most this many rows. More are better described as heavy tails.
_MAX_EXCLUDED_ROW_COUNT = 3
# Penalties in parameters. The first allows for a mistyped value of any size. Further outliers cost
# more, since several mistakes are rarer than heavy tails.
_FIRST_OUTLIER_PENALTY, _EXTRA_OUTLIER_PENALTY = 1.2, 1.8
# One row dominates if its residual is this many times the next largest.
_DOMINANT_OUTLIER_RATIO = 2
# A row is a leverage point if its leverage exceeds this (Huber 1981).
_LEVERAGE_THRESHOLD = 0.2
# Its leverage must also be this multiple of the mean leverage, which is large in a small sample.
_LEVERAGE_RATIO_THRESHOLD = 8


class OutlierDiagnostic(Diagnostic):
    """The largest absolute residual, which is also the detail."""

    aspect = "outliers"
    statistic_specs = (StatisticSpec("largest", 1, two_sided=False),)
    # An impossible value gives a tiny p-value, so a small weight suffices.
    alpha_weight = 0.03
    sort_key = (1,)
    variable: Response

    def __init__(self, variable: Response, context: CovariateContext) -> None:
        super().__init__(variable)
        self.row_labels, self.covariates = context.row_labels, context.covariates

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        yield cls(context.response, context.covariate_context)

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        largest = np.abs(scores.residuals).max(axis=-1, keepdims=True)
        return compute_outlier_score(scores.residuals)[:, None], largest


class OutlierAlternativeKind(StrEnum):
    """Why an alternative model excludes its rows."""

    LARGE_RESIDUAL = auto()
    LEVERAGE = auto()


class OutlierAlternatives(Alternatives):
    """Mean-shift models, in which one or a few rows each have a free mean."""

    # A row that pulls the fit toward itself may have no large residual.
    is_always_candidate = True

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterator[AlternativeModel]:
        # Rows are selected in the order of their leave-one-out residuals.
        leverages = np.minimum(model.leverages, 1 - 1e-6)
        distances = np.abs(residuals) / np.sqrt(1 - leverages)
        order = np.argsort(-distances, kind="stable")
        leverage_threshold = max(_LEVERAGE_THRESHOLD, _LEVERAGE_RATIO_THRESHOLD * leverages.mean())
        for count in range(1, min(_MAX_EXCLUDED_ROW_COUNT, model.size // 4) + 1):
            rows = order[:count]
            indicators = (np.arange(model.size)[:, None] == rows).astype(float)
            terms = [RegressionTerm({"location": indicators})]
            if count == 1 and leverages[rows[0]] > leverage_threshold:
                # Any curve can bend to reach such a row. Its exclusion has no penalty, so that no
                # curve wins for that reason alone.
                yield AlternativeModel(
                    OutlierAlternativeKind.LEVERAGE, terms, 0, selected_indices=list(rows)
                )
            else:
                yield AlternativeModel(
                    OutlierAlternativeKind.LARGE_RESIDUAL,
                    terms,
                    _FIRST_OUTLIER_PENALTY + _EXTRA_OUTLIER_PENALTY * (count - 1),
                    compute_selection_penalty(model.size, count),
                    selected_indices=list(rows),
                )

        if model.size > 1 and distances[order[0]] > _DOMINANT_OUTLIER_RATIO * distances[order[1]]:
            # Such a row distorts the fit by more than a first-order correction can undo. So the
            # scale and the curvature that it induces in the other rows are fitted too.
            indicator = (np.arange(model.size) == order[0]).astype(float)
            fitted = standardize_rows(model.fitted)
            terms = [
                RegressionTerm({"location": np.column_stack([indicator, np.vander(fitted, 3)])}),
                RegressionTerm({"log_scale": np.vander(fitted, 2)}),
            ]
            yield AlternativeModel(
                OutlierAlternativeKind.LARGE_RESIDUAL,
                terms,
                _FIRST_OUTLIER_PENALTY + 5,
                np.log(model.size),
                selected_indices=[order[0]],
            )

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        """Return the largest residual's posterior interval, extended to its leave-one-out value."""
        residuals, squares = evidence.scores.moments[:2, 0]
        row = np.abs(residuals).argmax()
        value = abs(residuals[row])
        half_width = INTERVAL_Z * np.sqrt(max(squares[row] - residuals[row] ** 2, 0))
        factor = 1 / max(1 - model.leverages[row], 1 / model.size)
        if model.has_free_scale and model.size > 1:
            factor *= np.sqrt(squares.mean() / np.delete(squares, row).mean())
        return EffectSize(
            "largest residual", value, max(value - half_width, 0), (value + half_width) * factor
        )

    def build_expansion(self, evidence: Evidence, model: LinearizedModel) -> ModelExpansion | None:
        return build_deletion_expansion(model, list(evidence.alternative.selected_indices))


class OutlierPresentation(Presentation):
    diagnostic: OutlierDiagnostic

    def describe_finding(self, evidence: Evidence) -> Finding:
        residuals, labels = evidence.scores.residuals[0], self.diagnostic.row_labels
        selected = evidence.alternative.selected_indices
        if evidence.alternative.name == OutlierAlternativeKind.LEVERAGE:
            return self._describe_leverage_point(selected[0], residuals)
        worst, *others = np.argsort(-np.abs(residuals), kind="stable")
        side = "above" if residuals[worst] > 0 else "below"
        text = (
            f"Row {labels[worst]} is far {side} its prediction, by {abs(residuals[worst]):.1f} "
            "deviations on the normal scale"
        )
        if worst in selected and len(selected) < _MAX_EXCLUDED_ROW_COUNT:
            # Any other residual is large only because the selected rows distort the fit.
            others = [row for row in others if row in selected]
        threshold = self._compute_threshold(evidence)
        if others := [row for row in others if abs(residuals[row]) > threshold]:
            listed = [
                f"row {labels[row]} by {abs(residuals[row]):.1f}"
                for row in others[:_EXTRA_OUTLIER_LABEL_COUNT]
            ]
            text += f"; {len(others)} more {'is' if len(others) == 1 else 'are'} far out too"
            text += f"{', such as' if len(others) > len(listed) else ':'} {', '.join(listed)}"
        return Finding(text, self._describe_remedy())

    def _describe_remedy(self) -> str:
        response = self.diagnostic.variable
        if response.is_binary:
            return "Check that row; if it is right, let the model allow for a few wrong labels"
        fallback = remedies.suggest_heavier_tails(response.specification)
        return f"Check that value; if it is right, {remedies.lowercase_first_letter(fallback)}"

    def _find_extreme_covariate(self, row: int) -> Covariate | None:
        """Return the numeric covariate on which `row` has the largest absolute z-score."""

        def compute_distance(covariate: Covariate) -> float:
            values = covariate.values
            return abs(values[row] - np.nanmean(values)) / np.nanstd(values)

        numeric = [
            covariate
            for covariate in self.diagnostic.covariates
            if not covariate.levels and not np.isnan(covariate.values[row])
        ]
        return max(numeric, key=compute_distance, default=None)

    def _describe_leverage_point(self, row: int, residuals: Array) -> Finding:
        side = "above" if residuals[row] > 0 else "below"
        text = (
            f"Row {self.diagnostic.row_labels[row]} pulls the fit toward itself, and still lies "
            f"{abs(residuals[row]):.1f} deviations {side} it"
        )
        if (covariate := self._find_extreme_covariate(row)) is None:
            return Finding(text, "Check that row's covariates, and its response")
        name, others = covariate.name, np.delete(covariate.values, row)
        value, low, high = map(
            covariate.format_value, (covariate.values[row], np.nanmin(others), np.nanmax(others))
        )
        return Finding(
            f"{text}: its {name} is {value}, where the other rows have {low} to {high}",
            f"Check that value of {name}; if it is right, transform it or leave the row out",
        )

    def _compute_threshold(self, evidence: Evidence) -> float:
        """Return the 95% quantile of the replicates' largest absolute residuals."""
        return float(np.quantile(evidence.replicate_details, 0.95))

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        residuals, rows = evidence.scores.residuals[0], list(evidence.alternative.selected_indices)
        is_leverage = evidence.alternative.name == OutlierAlternativeKind.LEVERAGE
        if is_leverage and (covariate := self._find_extreme_covariate(rows[0])):
            return self._build_leverage_plot(covariate, rows, residuals)
        threshold = self._compute_threshold(evidence)
        shown = np.sort(np.argsort(-np.abs(residuals))[:MAX_PANEL_POINT_COUNT])
        band = np.outer([-threshold, threshold], np.ones(len(shown)))
        lines = np.array([residuals[shown], *band])
        note = f"the {len(shown)} largest" if len(shown) < len(residuals) else ""
        largest = np.argsort(-np.abs(residuals), kind="stable")[: 1 + _EXTRA_OUTLIER_LABEL_COUNT]
        annotations = [
            (float(row), residuals[row], str(self.diagnostic.row_labels[row]))
            for row in largest
            if row == largest[0] or abs(residuals[row]) > threshold
        ]
        return PlotData("rows", shown, lines, note=note, annotations=annotations)

    def _build_leverage_plot(
        self, covariate: Covariate, rows: list[int], residuals: Array
    ) -> PlotData:
        x, labels = covariate.values, self.diagnostic.row_labels
        # The band has zero width, so that the row falls outside it and is highlighted.
        lines = np.array([residuals[rows], [0], [0]])
        shown = np.random.default_rng(0).permutation(len(residuals))[:MAX_PANEL_POINT_COUNT]
        return PlotData(
            "curve",
            x[rows],
            lines,
            np.array([x[shown], residuals[shown]]),
            axis_labels=(covariate.name, "residual (sd)"),
            annotations=[(x[row], residuals[row], str(labels[row])) for row in rows],
        )
