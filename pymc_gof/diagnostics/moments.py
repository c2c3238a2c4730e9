"""Diagnostics of one number per variable: mean residual, dispersion, zeros and ties."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.diagnostics import remedies, signals
from pymc_gof.diagnostics.base import (
    Alternatives,
    Diagnostic,
    DiagnosticContext,
    Evidence,
    Finding,
    Presentation,
    StatisticSpec,
)
from pymc_gof.diagnostics.effect_sizes import (
    EffectSize,
    estimate_count_ratio,
    estimate_dispersion_ratio,
    estimate_missing_term_size,
)
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.summaries import build_statistic_histogram, format_ratio
from pymc_gof.diagnostics.tangents import AlternativeModel, RegressionTerm
from pymc_gof.diagnostics.variables import Response
from pymc_gof.results.check_schema import PlotData
from pymc_gof.statistics.builtin import compute_damped_excess_zeros
from pymc_gof.statistics.scores import ResidualScores, standardize_rows
from pymc_gof.statistics.ties import TiedValue, find_most_tied_value

# A zero-inflated family leaves under this fraction of the zero count's standard deviation, and
# that remainder only reflects the prior.
_INFLATED_ABSORPTION_THRESHOLD = 0.5
# A negative binomial absorbs most of an excess of zeros, but the remainder is informative.
_ZEROS_ABSORPTION_THRESHOLD = 0.1


class MeanBiasDiagnostic(Diagnostic):
    """The mean residual, which is also the detail. Any intercept absorbs it."""

    aspect = "mean"
    statistic_specs = (StatisticSpec("level", 1),)
    alpha_weight = signals.ALPHA_WEIGHT_BY_ASPECT["mean"]
    absorption_threshold = signals.get_absorption_threshold("mean", is_in_model=True)
    sort_key = (0,)

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        yield cls(context.response)

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        mean = scores.residuals.mean(axis=-1, keepdims=True)
        return mean, mean


class MeanBiasAlternatives(Alternatives):
    """An added intercept."""

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterator[AlternativeModel]:
        yield AlternativeModel("level", [model.build_intercept_term()], 1)
        # In a model with no intercept, the slope on a positive covariate is mistaken for one.
        yield AlternativeModel("level", [RegressionTerm.from_constant("location", model.size)], 1)

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        # The model's parameters are held fixed, so that an intercept absorbs none of the bias.
        return estimate_missing_term_size(replace(model, blocks=[]), np.ones((model.size, 1)))


class MeanBiasPresentation(Presentation):
    def describe_finding(self, evidence: Evidence) -> Finding:
        bias = abs(evidence.details[0] - np.median(evidence.replicate_details))
        side = "above" if evidence.is_high else "below"
        return Finding(
            f"The values lie {bias:.2f} deviations {side} their predictions on average",
            "Add an intercept, or widen its prior",
        )

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        [spec] = self.diagnostic.statistic_specs
        return build_statistic_histogram(evidence, spec, "mean residual")


class DispersionDiagnostic(Diagnostic):
    """The cube root of the scores' variance. The detail is the variance of the residuals."""

    aspect = "dispersion"
    statistic_specs = (StatisticSpec("variance", 1),)
    # It is testable only if the family has no free scale, and there the misfit is common.
    alpha_weight = 0.15
    # A free scale leaves a small remainder, which only reflects the prior.
    absorption_threshold = 0.5
    sort_key = (3,)
    variable: Response

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        if context.response.is_shape_testable:
            yield cls(context.response)

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        return np.cbrt(scores.variance), scores.residuals.var(axis=-1, keepdims=True)


def _estimate_variance_ratio(response: Response, evidence: Evidence) -> EffectSize:
    """Estimate the ratio of the data's variance to the model's."""
    if response.is_discrete:
        residuals, df, _ = evidence.get_pearson_residuals()
        return estimate_dispersion_ratio(np.square(residuals), df)
    # Only on the normal scale does every continuous distribution have a variance.
    [residuals] = evidence.scores.residuals
    replicate_variance = np.median(evidence.replicate_details)
    df = len(residuals) * max(replicate_variance, 1e-12)
    return estimate_dispersion_ratio(np.square(residuals - residuals.mean()), df)


class DispersionAlternatives(Alternatives):
    """A free scale, which for counts may also grow with the mean."""

    diagnostic: DispersionDiagnostic

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterator[AlternativeModel]:
        yield AlternativeModel("constant", [model.build_scale_term()], 1)
        if self.diagnostic.variable.has_atoms:
            # A negative binomial's overdispersion grows with its mean, with no extra parameter.
            # That growth is fitted here, so it is penalized as half a parameter.
            growth = RegressionTerm({"log_scale": standardize_rows(model.fitted)[:, None]})
            yield AlternativeModel("growing", [model.build_scale_term(), growth], 1.5)

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        return _estimate_variance_ratio(self.diagnostic.variable, evidence)


class DispersionPresentation(Presentation):
    diagnostic: DispersionDiagnostic

    def describe_finding(self, evidence: Evidence) -> Finding:
        response = self.diagnostic.variable
        ratio = format_ratio(_estimate_variance_ratio(response, evidence).value)
        if not response.is_discrete:
            return Finding(
                f"The values vary {ratio} as much as the model allows, on the normal scale",
                "Give the family a free scale, or widen that scale's prior",
            )
        if evidence.is_high:
            remedy = remedies.suggest_higher_variance(response.specification)
        else:
            remedy = remedies.suggest_lower_variance(response.specification)
        return Finding(f"The counts vary {ratio} as much as the model allows", remedy)

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        [spec] = self.diagnostic.statistic_specs
        return build_statistic_histogram(evidence, spec, "variance of the residuals")


class ZerosDiagnostic(Diagnostic):
    """The damped excess of zeros. The detail is the observed minus the expected count."""

    aspect = "zeros"
    statistic_specs = (StatisticSpec("excess", 1, min_std=0.4),)
    # Excess zeros also raise the dispersion, so `DispersionDiagnostic` detects many cases.
    alpha_weight = 0.09
    sort_key = (4,)
    variable: Response

    def __init__(self, variable: Response) -> None:
        super().__init__(variable)
        is_inflated = variable.specification.has_zero_component
        self.absorption_threshold = (
            _INFLATED_ABSORPTION_THRESHOLD if is_inflated else _ZEROS_ABSORPTION_THRESHOLD
        )

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        if context.response.has_zeros:
            yield cls(context.response)

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        is_zero, probability = scores.y == 0, scores.zero_probability
        excess = (is_zero - probability).sum(axis=-1, keepdims=True)
        return compute_damped_excess_zeros(is_zero, probability)[:, None], excess


class ZerosAlternatives(Alternatives):
    """Zero inflation or zero deflation."""

    # A few zeros where the mean is high are strong evidence, but hardly change the count.
    is_always_candidate = True

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterator[AlternativeModel]:
        for predictor in ("inflation", "deflation"):
            term = RegressionTerm.from_constant(predictor, model.size)
            yield AlternativeModel(predictor, [term], 1)

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        count, expected = int(np.sum(model.y == 0)), evidence.scores.zero_probability.sum()
        return estimate_count_ratio(
            "ratio of the zeros seen to those expected", count, model.size, expected
        )


class ZerosPresentation(Presentation):
    diagnostic: ZerosDiagnostic

    def describe_finding(self, evidence: Evidence) -> Finding:
        count, expected = np.sum(evidence.scores.y == 0), evidence.scores.zero_probability.sum()
        specification = self.diagnostic.variable.specification
        return Finding(
            f"There are {count or 'no'} zeros where the model expects {expected:.1f}",
            remedies.suggest_zero_model(specification, evidence.is_high, has_zeros=bool(count)),
        )

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        [spec] = self.diagnostic.statistic_specs
        return build_statistic_histogram(evidence, spec, "zeros, less those expected")


class TiesDiagnostic(Diagnostic):
    """The count of a continuous variable's most frequent value, which is 1 in every replicate.

    It detects a point mass, such as a ceiling. The detail is the same count.
    """

    aspect = "ties"
    statistic_specs = (StatisticSpec("commonest", 1, two_sided=False, min_std=0.2),)
    # It applies only if the data have a heavily tied value, which then gives a tiny p-value.
    alpha_weight = 0.07
    absorption_threshold = 0.0
    may_be_constant = True
    sort_key = (5,)

    def __init__(self, variable: Response, tied_value: TiedValue) -> None:
        super().__init__(variable)
        self.tied_value = tied_value

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        # No replicate has ties, and nearly all real data do. So only a heavy tie is tested.
        if tied_value := find_most_tied_value(context.response.observed):
            yield cls(context.response, tied_value)

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        counts = np.array([[np.unique(y, return_counts=True)[1].max()] for y in scores.y], float)
        return counts, counts


class TiesAlternatives(Alternatives):
    """Censoring at the tied value if it is the minimum or the maximum; otherwise its exclusion."""

    diagnostic: TiesDiagnostic
    is_certain_cause = True
    # Ties distort the fit in ways that excluding them from the residuals does not undo.
    explained_aspects = ("shape", "outliers", "dispersion", "spread")

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterator[AlternativeModel]:
        value, y = self.diagnostic.tied_value.value, model.y
        is_unbounded = np.array([[value < y.max()], [value > y.min()]]) & (y == value)
        offsets = np.where(is_unbounded, [[-np.inf], [np.inf]], 0.0)
        yield AlternativeModel("censoring", [], 0, endpoint_offsets=offsets)

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        count = int(np.sum(model.y == self.diagnostic.tied_value.value))
        return estimate_count_ratio(
            "share of the values that are tied", count, model.size, model.size
        )


class TiesPresentation(Presentation):
    diagnostic: TiesDiagnostic

    def describe_finding(self, evidence: Evidence) -> Finding:
        tied_value = self.diagnostic.tied_value
        text = f"{tied_value.description}, and a continuous distribution gives no ties"
        return Finding(text, tied_value.remedy)

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        [spec] = self.diagnostic.statistic_specs
        return build_statistic_histogram(evidence, spec, "count of the commonest value")
