"""Diagnostics of skewness, kurtosis and multimodality, for residuals and for group effects."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_gof.aliases import Array
from pymc_gof.backend.elementwise import (
    TapeNode,
    exp,
    fuse_elementwise,
    sinpi,
    trace_normal_logcdf_logsf,
)
from pymc_gof.diagnostics import remedies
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
from pymc_gof.diagnostics.distribution_sizes import (
    PitEcdf,
    deconvolve_effect_size,
    estimate_kolmogorov_distance,
)
from pymc_gof.diagnostics.effect_sizes import EffectSize
from pymc_gof.diagnostics.group_effects import GroupEffects
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.summaries import (
    find_outlying_groups,
    format_name_list,
    label_extreme_scores,
    select_plot_ranks,
    stack_curve_with_band,
)
from pymc_gof.diagnostics.tangents import AlternativeModel, PredictorName, RegressionTerm
from pymc_gof.diagnostics.variables import CheckedVariable, Response
from pymc_gof.results.check_schema import PlotData
from pymc_gof.statistics.builtin import compute_mean_square_cbrt
from pymc_gof.statistics.scores import ResidualScores

# Multimodality is tested with these cosines of the PIT, which skewness and kurtosis hardly affect.
_COSINE_ORDERS = range(5, 13)
# Fewer values than this cannot resolve the cosine of the highest order.
_MIN_COSINE_TEST_SIZE = 40
# A skewed distribution, such as the lognormal, has an excess kurtosis of under this multiple of its
# squared skewness.
_MAX_SKEW_KURTOSIS_RATIO = 2.5
# The details hold this many order statistics, which is enough for a Q-Q plot.
_QQ_RANK_COUNT = 60
# The parameters of the residuals' distribution that each alternative model frees.
_SHAPE_ALTERNATIVES: list[list[PredictorName]] = [
    ["skew"],
    ["tails"],
    ["student"],
    ["skew", "tails"],
    ["skew", "student"],
]
# The shape of counts mimics their dispersion and their zeros, which give a more specific remedy.
_COUNT_SHAPE_RANKING_WEIGHT = 0.85


@fuse_elementwise
def _compute_pit_cosines(z: TapeNode) -> list[TapeNode]:
    """Compute cos(k π Φ(z)) for each k in `_COSINE_ORDERS`, by Chebyshev's recurrence."""
    first = sinpi(0.5 - exp(trace_normal_logcdf_logsf(z)[0]))
    cosines = [first, 2 * first * first - 1]
    while len(cosines) < max(_COSINE_ORDERS):
        cosines.append(2 * first * cosines[-1] - cosines[-2])
    return [cosines[k - 1] for k in _COSINE_ORDERS]


class ShapeDiagnostic(Diagnostic):
    """The skewness, the kurtosis and high-order cosine components of the residuals.

    The details are the skewness, the kurtosis, and the order statistics at `ranks`.
    """

    aspect = "shape"
    # A wrong family is the most common misfit, and the one that the paper's test targets.
    alpha_weight = 0.27
    sort_key = (2,)

    def __init__(self, variable: CheckedVariable, is_smooth: bool) -> None:
        super().__init__(variable)
        self.statistic_specs = [StatisticSpec("skew", 0.75), StatisticSpec("tails", 0.25)]
        if is_smooth and variable.size >= _MIN_COSINE_TEST_SIZE:
            self.statistic_specs.append(StatisticSpec("cosines", 0.06, two_sided=False))
        self.ranks = select_plot_ranks(variable.size, _QQ_RANK_COUNT)

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        if context.response.is_shape_testable:
            yield cls(context.response, is_smooth=not context.response.has_atoms)

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        m1, m2, m3, m4 = scores.moments.mean(axis=-1)
        variance = scores.variance[:, 0]
        skewness = (m3 - 3 * m1 * m2 + 2 * m1**3) / variance**1.5
        kurtosis = np.maximum((m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / variance**2, 1)
        # The sample kurtosis has a long right tail, and its reciprocal does not.
        values = [np.arcsinh(skewness), -3 / kurtosis]
        if len(self.statistic_specs) > 2:
            cosine_sums = _compute_pit_cosines(scores.z).sum(axis=-1).T
            values.append(compute_mean_square_cbrt(cosine_sums / np.sqrt(scores.size / 2)))
        details = np.column_stack([skewness, kurtosis, np.sort(scores.z)[:, self.ranks]])
        return np.column_stack(values), details


class ShapeAlternatives(Alternatives):
    """An error distribution with free skewness, free tail weight, or both."""

    def get_ranking_weight(self) -> float:
        variable = self.diagnostic.variable
        is_count = isinstance(variable, Response) and variable.is_discrete
        return _COUNT_SHAPE_RANKING_WEIGHT if is_count else 1.0

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterator[AlternativeModel]:
        # A shape parameter alone seldom corrects a family with no free scale.
        penalty = 0 if model.has_free_scale else 1
        for predictors in _SHAPE_ALTERNATIVES:
            terms = [RegressionTerm.from_constant(name, model.size) for name in predictors]
            yield AlternativeModel("+".join(predictors), terms, len(terms) + penalty)

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        ecdf = PitEcdf.from_draws(self.diagnostic.variable, *evidence.fit)
        return estimate_kolmogorov_distance(ecdf, evidence.scores, model.has_free_scale)


class ShapePresentation(Presentation):
    diagnostic: ShapeDiagnostic
    plot_kind = "worm"

    def describe_finding(self, evidence: Evidence) -> Finding:
        assert isinstance(self.diagnostic.variable, Response)
        specification = self.diagnostic.variable.specification
        evidence = _reclassify_as_skew(evidence)
        if evidence.statistic_name == "cosines":
            median = np.median(evidence.replicate_details, axis=0)
            distance = np.abs(evidence.details - median)[2:].max()
            return Finding(
                f"The errors are lumpy: their quantiles are off by up to {distance:.2f} deviations",
                "Look for rounding (rounded_to=), heaping or subgroups; or use a mixture",
            )
        moment = _describe_moment(evidence)
        if evidence.statistic_name == "skew":
            side = "right" if evidence.is_high else "left"
            is_positive = bool((evidence.scores.y > 0).all())
            return Finding(
                f"The errors have a longer {side} tail than the model's: {moment}",
                remedies.suggest_skewed_family(specification, side, is_positive),
            )
        if evidence.is_high:
            return Finding(
                f"The errors have heavier tails than the model's: {moment}",
                remedies.suggest_heavier_tails(specification),
            )
        return Finding(
            f"The errors have lighter tails than the model's, or two humps: {moment}",
            remedies.suggest_lighter_tails(specification),
        )

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        """Return quantiles minus the replicates', or their trend if only that is significant."""
        x = special.ndtri((self.diagnostic.ranks + 0.5) / self.diagnostic.variable.size)
        median = np.median(evidence.replicate_details, axis=0)
        observed, replicated = evidence.details - median, evidence.replicate_details - median
        lines = stack_curve_with_band(observed[2:], replicated[:, 2:])
        leaves_band = ((lines[0] < lines[1]) | (lines[0] > lines[2])).any()
        if leaves_band or not evidence.is_rejected or evidence.statistic_name == "cosines":
            return PlotData(self.plot_kind, x, lines)
        # These are the terms of the Cornish-Fisher expansion.
        if evidence.statistic_name == "skew":
            column, term = 0, (x**2 - 1) / 6
        else:
            column, term = 1, (x**3 - 3 * x) / 24
        lines = stack_curve_with_band(observed[column] * term, replicated[:, column, None] * term)
        return PlotData(self.plot_kind, x, lines, np.array([x, observed[2:]]))


def _reclassify_as_skew(evidence: Evidence) -> Evidence:
    """Report high kurtosis as skewness if one long tail accounts for it."""
    replicated = evidence.replicate_details
    skewness, kurtosis = evidence.details[:2] - np.median(replicated[:, :2], axis=0)
    is_skewed = abs(skewness) > 3 * replicated[:, 0].std()
    if (
        evidence.statistic_name == "tails"
        and is_skewed
        and 0 < kurtosis < _MAX_SKEW_KURTOSIS_RATIO * skewness**2
    ):
        return replace(evidence, statistic_name="skew", is_high=skewness > 0)
    return evidence


def _describe_moment(evidence: Evidence) -> str:
    column, name = (0, "skewness") if evidence.statistic_name == "skew" else (1, "kurtosis")
    replicated = np.median(evidence.replicate_details[:, column])
    return f"{name} {evidence.details[column]:.2f} on the normal scale, against {replicated:z.2f}"


class EffectShapeDiagnostic(ShapeDiagnostic):
    """The shape of group effects under their prior. Its scale is fitted, and so is not tested."""

    aspect = "effects"
    # There are far fewer effects than observations, so the test has less power.
    alpha_weight = 0.1

    def __init__(self, effects: GroupEffects, group_labels: Array) -> None:
        super().__init__(effects, is_smooth=False)
        self.group_labels = group_labels

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        return iter(())

    @classmethod
    def build_for_effects(
        cls, effects: GroupEffects, context: CovariateContext
    ) -> Iterator[Diagnostic]:
        yield cls(effects, context.row_labels)


class EffectShapeAlternatives(ShapeAlternatives):
    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        size = super().estimate_effect_size(evidence, model)
        return deconvolve_effect_size(size, evidence.scores)


class EffectShapePresentation(ShapePresentation):
    diagnostic: EffectShapeDiagnostic
    plot_kind = "qq"

    def describe_finding(self, evidence: Evidence) -> Finding:
        evidence = _reclassify_as_skew(evidence)
        if evidence.statistic_name == "skew":
            pattern = f"are skewed to the {'right' if evidence.is_high else 'left'}"
            remedy = "Give them a skewed prior, or add a predictor of the groups"
        elif evidence.is_high:
            pattern = "have heavier tails than their prior"
            remedy = "Give them a StudentT prior, and look at the extreme groups"
        else:
            pattern = "have lighter tails than their prior, or fall into two clusters"
            remedy = "Add a predictor of the groups, or give them a mixture prior"
        name = self.diagnostic.variable.display_name
        text = f"The {name} effects {pattern}: {_describe_moment(evidence)}"
        z = evidence.scores.residuals[0]
        if outlying := find_outlying_groups(z, evidence.replicate_details[:, 2:]):
            text += f"; far out: {format_name_list(self.diagnostic.group_labels[outlying])}"
        return Finding(text, remedy)

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        plot_data = super().build_plot_data(evidence)
        values = plot_data.points[1:] if plot_data.points.size else plot_data.lines
        z, labels = evidence.scores.residuals[0], self.diagnostic.group_labels.tolist()
        return replace(plot_data, annotations=label_extreme_scores(z, plot_data.x, values, labels))
