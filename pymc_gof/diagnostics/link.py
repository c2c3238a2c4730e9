"""The diagnostic of a wrong link function, or of a response that needs a power transform."""

from collections.abc import Iterator
from dataclasses import replace
from enum import StrEnum, auto
from functools import cached_property

import numpy as np
from scipy import special, stats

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
from pymc_gof.diagnostics.effect_sizes import EffectSize
from pymc_gof.diagnostics.groups import MIN_RANDOM_EFFECT_LEVELS
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.signals import clip_to_fences, has_distinct_ordering, has_fitted_variation
from pymc_gof.diagnostics.summaries import build_statistic_histogram, format_ratio
from pymc_gof.diagnostics.tangents import AlternativeModel
from pymc_gof.diagnostics.trend import TrendAlternatives, TrendDiagnostic, TrendPresentation
from pymc_gof.diagnostics.variables import Response
from pymc_gof.results.check_schema import PlotData
from pymc_gof.statistics.scores import ResidualScores, standardize_rows

# A power transform has little effect unless the largest value is this many times the smallest.
_MIN_BOX_COX_RANGE_RATIO = 1.5
# Residuals are clearly skewed if their absolute skewness exceeds this.
_BOX_COX_SKEWNESS_THRESHOLD = 0.5
# A covariate dominates the predictor if their rank correlation exceeds this.
_DOMINANT_RANK_CORRELATION = 0.85
# Its square then fits as well as another link, and is simpler. So the link gets this ranking
# weight, and its curvature counts as this many parameters.
_LINK_RANKING_WEIGHT, _CURVATURE_PENALTY = 0.9, 1.3
# If groups with high intercepts also have steep slopes, another link mimics varying slopes, which
# are the usual remedy.
_GROUPED_LINK_RANKING_WEIGHT = 0.7


def _compute_box_cox_score(scores: ResidualScores) -> Array:
    """Compute the standardized score of a Box-Cox power, with shape (dataset,).

    A wrong power causes curvature, heteroscedasticity and skewness, which are the three terms.
    """
    z, fitted = scores.z, clip_to_fences(scores.fitted)
    fitted = fitted - fitted.mean(axis=-1, keepdims=True)
    terms = z * fitted**2 / 2 + fitted * (z**2 - 1) + z * (z**2 - 3) / 2
    variance = np.var(fitted**2, axis=-1) / 4 + 2 * np.var(fitted, axis=-1) + 1.5
    return terms.sum(axis=-1) / np.sqrt(scores.size * variance)


class LinkDiagnostic(Diagnostic):
    """Pregibon's (1980) test of curvature in the predictor, and the score of a power transform.

    The details are that score, followed by those of `trend`, the mean's trend in the predictor.
    """

    aspect, against = "link", "fitted"
    # Each statistic targets its misfit closely, so a small weight gives enough power.
    alpha_weight = 0.07
    sort_key = (12,)
    variable: Response

    def __init__(self, context: DiagnosticContext, statistic_specs: list[StatisticSpec]) -> None:
        super().__init__(context.response)
        self.statistic_specs = statistic_specs
        self.trend = TrendDiagnostic(context.response, "mean", None, 0)
        self.predictor = context.predictor
        self.model_covariates = [
            covariate for covariate in context.covariate_context.covariates if covariate.is_in_model
        ]

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        response, specification = context.response, context.response.specification
        if not has_fitted_variation(context.predictor):
            return
        specs = []
        # If one covariate orders the predictor, its `TrendDiagnostic` already tests the curvature.
        if has_distinct_ordering(context.predictor, context.covariate_context.covariates):
            specs.append(StatisticSpec("curvature", 1))
        is_transformable = (
            specification.families == {"Normal"}
            and (response.observed.grid is not None or not response.has_atoms)
            and not specification.is_log_transformed
        )
        y = response.observed.tested_values
        if is_transformable and y.max() > _MIN_BOX_COX_RANGE_RATIO * y.min() > 0:
            specs.append(StatisticSpec("power", 1))
        if specs:
            yield cls(context, specs)

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        trend_values, details = self.trend.compute_statistics(scores.use_predictor_as_fitted())
        values = {"curvature": trend_values[:, 1], "power": np.zeros(len(details))}
        if self.statistic_specs[-1].name == "power":
            values["power"] = _compute_box_cox_score(scores)
        details = np.column_stack([values["power"], details])
        return np.column_stack([values[spec.name] for spec in self.statistic_specs]), details


def _extract_curvature_evidence(evidence: Evidence) -> Evidence:
    """Convert the evidence of a `LinkDiagnostic` to that of the parabola of its `trend`."""
    details, replicated = evidence.details[1:], evidence.replicate_details[:, 1:]
    return replace(
        evidence,
        statistic_name="parabola",
        is_high=bool(details[1] > np.median(replicated[:, 1])),
        scores=evidence.scores.use_predictor_as_fitted(),
        details=details,
        replicate_details=replicated,
    )


class LinkAlternativeKind(StrEnum):
    """Curvature in the predictor, or a power transform of the response (Box and Cox 1964)."""

    CURVATURE = auto()
    RECIPROCAL = auto()
    LOGARITHM = auto()
    SQUARE_ROOT = auto()
    SQUARE = auto()


class LinkAlternatives(Alternatives):
    """The square of the predictor as a further term, or a transformed response."""

    diagnostic: LinkDiagnostic
    _BOX_COX_POWERS = (
        (LinkAlternativeKind.RECIPROCAL, -1.0),
        (LinkAlternativeKind.LOGARITHM, 0.0),
        (LinkAlternativeKind.SQUARE_ROOT, 0.5),
        (LinkAlternativeKind.SQUARE, 2.0),
    )

    @cached_property
    def _has_dominant_covariate(self) -> bool:
        predictor = self.diagnostic.predictor
        return any(
            covariate.compute_rank_correlation(predictor) > _DOMINANT_RANK_CORRELATION
            for covariate in self.diagnostic.model_covariates
            if not covariate.is_factor
        )

    def get_ranking_weight(self) -> float:
        covariates = self.diagnostic.model_covariates
        if any(len(covariate.levels) >= MIN_RANDOM_EFFECT_LEVELS for covariate in covariates):
            return _GROUPED_LINK_RANKING_WEIGHT
        return _LINK_RANKING_WEIGHT if self._has_dominant_covariate else 1.0

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterator[AlternativeModel]:
        statistic_names = [spec.name for spec in self.diagnostic.statistic_specs]
        if "curvature" in statistic_names:
            penalty = _CURVATURE_PENALTY if self._has_dominant_covariate else 1
            for x in (model.predictor, model.estimate_linear_predictor(model.predictor)):
                square = standardize_rows(np.square(standardize_rows(clip_to_fences(x))))
                term = model.build_mean_term(square[:, None])
                yield AlternativeModel(LinkAlternativeKind.CURVATURE, [term], penalty)
        if "power" in statistic_names:
            # Relative to the geometric mean, a power transform has a total Jacobian of 1.
            geometric_mean = np.exp(np.log(model.y).mean())
            skewness = stats.skew(model.residuals, nan_policy="omit")
            for kind, power in self._BOX_COX_POWERS:
                # A power under 1 lengthens the left tail, so it cannot correct left skewness.
                if power < 1 and skewness < -_BOX_COX_SKEWNESS_THRESHOLD:
                    continue
                transformed = geometric_mean * (1 + special.boxcox(model.y / geometric_mean, power))
                offsets = (transformed - model.y) / np.nanmedian(model.stds)
                terms = [model.build_intercept_term()]
                yield AlternativeModel(kind, terms, 1, endpoint_offsets=np.array([offsets] * 2))

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        curvature = _extract_curvature_evidence(evidence)
        return TrendAlternatives(self.diagnostic.trend).estimate_effect_size(curvature, model)


# The name of each transform in the report, and its term in a Bambi formula.
_TRANSFORM_WORDING: dict[str, tuple[str, str]] = {
    LinkAlternativeKind.RECIPROCAL: ("reciprocal", "I(1 / {})"),
    LinkAlternativeKind.LOGARITHM: ("logarithm", "np.log({})"),
    LinkAlternativeKind.SQUARE_ROOT: ("square root", "np.sqrt({})"),
    LinkAlternativeKind.SQUARE: ("square", "I({} ** 2)"),
}


class LinkPresentation(Presentation):
    diagnostic: LinkDiagnostic

    def describe_finding(self, evidence: Evidence) -> Finding:
        if evidence.alternative.name in _TRANSFORM_WORDING:
            return self._describe_transform(evidence)
        curvature = _extract_curvature_evidence(evidence)
        return Finding(
            TrendPresentation(self.diagnostic.trend).describe_finding(curvature).text,
            f"{self._suggest_link(curvature.is_high)}; or add squares and interactions",
        )

    def _describe_transform(self, evidence: Evidence) -> Finding:
        response = self.diagnostic.variable
        name, template = _TRANSFORM_WORDING[evidence.alternative.name]
        term = template.format(response.display_name)
        residuals, fitted = evidence.scores.residuals[0], evidence.scores.fitted[0]
        lower, upper = np.array_split(residuals[np.argsort(fitted, kind="stable")], 2)
        formula_hint = response.specification.select_wording("", f": {term}")
        return Finding(
            f"The response is on the wrong scale, and its {name} suits the model better: the "
            f"errors have a skewness of {stats.skew(residuals):.2f}, and their spread is "
            f"{format_ratio(upper.std() / lower.std())} as wide in the upper half of the fit "
            "as in the lower",
            f"Model the {name} of the response{formula_hint}",
        )

    def _suggest_link(self, is_convex: bool) -> str:
        response = self.diagnostic.variable
        specification, link = response.specification, response.specification.link
        if link in ("logit", "probit"):
            asymmetric_link = "cloglog" if is_convex else "log-log"
            return f"Use a lopsided link in place of the {link}, such as the {asymmetric_link}"
        if link == "log" and not specification.has_family("Normal") and not is_convex:
            return "Use a straighter link in place of the log, such as the identity or the softplus"
        is_identity = not (link or specification.is_log_transformed)
        if is_identity and is_convex and (response.observed.values >= 0).all():
            return "Use a log link" + specification.select_wording("", ': link="log"')
        return "Change the link function"

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        """Return the curvature's plot, or the power's score if only that is significant."""
        curvature = _extract_curvature_evidence(evidence)
        plot_data = TrendPresentation(self.diagnostic.trend).build_plot_data(curvature)
        curve, lower, upper = plot_data.lines
        is_inside_band = ((lower <= curve) & (curve <= upper)).all()
        if evidence.is_rejected and evidence.statistic_name == "power" and is_inside_band:
            label = "evidence for a lower power of the response"
            return build_statistic_histogram(evidence, self.diagnostic.statistic_specs[-1], label)
        return plot_data
