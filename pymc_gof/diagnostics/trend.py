"""The diagnostic of a trend in the residuals' mean or variance, along a covariate or the fit."""

from collections.abc import Iterator
from enum import StrEnum, auto

import numpy as np
from scipy import special, stats

from pymc_gof.aliases import Array
from pymc_gof.diagnostics import remedies, signals
from pymc_gof.diagnostics.alternative_fits import ModelExpansion, build_term_expansion
from pymc_gof.diagnostics.base import (
    Alternatives,
    Diagnostic,
    DiagnosticContext,
    Evidence,
    Finding,
    Presentation,
    StatisticSpec,
)
from pymc_gof.diagnostics.covariates import Covariate, compute_midranks
from pymc_gof.diagnostics.dependence import build_cluster_estimator
from pymc_gof.diagnostics.distribution_sizes import estimate_covariate_std_ratio
from pymc_gof.diagnostics.effect_sizes import EffectSize, estimate_missing_term_size
from pymc_gof.diagnostics.jackknife import VarianceEstimator
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.signals import (
    TrendBasis,
    build_natural_spline_basis,
    clip_to_fences,
    has_distinct_ordering,
    has_fitted_variation,
)
from pymc_gof.diagnostics.summaries import (
    VarianceSegment,
    compute_binned_means,
    compute_residual_moments,
    describe_bin_size,
    find_variance_segments,
    format_ratio,
    label_extreme_scores,
    stack_curve_with_band,
)
from pymc_gof.diagnostics.tangents import AlternativeModel, RegressionTerm, build_indicator_matrix
from pymc_gof.diagnostics.variables import CheckedVariable, Response
from pymc_gof.results.check_schema import PlotData
from pymc_gof.statistics.builtin import compute_mean_square_cbrt
from pymc_gof.statistics.scores import ResidualScores, standardize_rows, sum_by_code

# A bin needs about this many values for its mean to be approximately normal.
_TREND_VALUES_PER_BIN = 15
# Fewer bins than this would detect nothing that a line and a parabola do not.
_MIN_TREND_BIN_COUNT = 4
# More bins than this would spend power on differences that are too fine to matter.
_MAX_TREND_BIN_COUNT = 12
# The weights of the line, the parabola and the remaining differences between bins.
_TREND_ALPHA_WEIGHTS = {"mean": (0.4, 0.45, 0.15), "spread": (0.85, 0.1, 0.05)}
# Repeated integers may be group codes, so the differences between bins get more weight.
_CODED_TREND_ALPHA_WEIGHTS = {"mean": (0.25, 0.25, 0.5), "spread": (0.6, 0.15, 0.25)}
# The fitted value mostly repeats what the covariates show, and gives a less specific remedy.
_FITTED_RELATIVE_WEIGHT = 0.3

# A curve in the fitted value mimics many terms, each of which gives a more specific remedy.
_FITTED_RANKING_WEIGHT = 0.6
# A known parameter often correlates with a real predictor, which is then the likelier cause.
_KNOWN_PARAMETER_RANKING_WEIGHT = 0.9
# The numbers of spline columns that an alternative model may add to its line.
_SPLINE_COLUMN_COUNTS = (2, 5)
# The effect size uses a spline with one column per this many values, within these bounds.
_VALUES_PER_SPLINE_COLUMN, _EFFECT_SIZE_SPLINE_BOUNDS = 60, (0, 10)
# A logarithm differs from a parabola only if the largest value is this many times the smallest.
_MIN_LOG_RANGE_RATIO = 4

# Bin means are plotted as a curve if their lag-1 autocorrelation is at least this.
_SMOOTH_CORRELATION_THRESHOLD = 0.7
# A plotted curve has this many points.
_TREND_CURVE_POINT_COUNT = 40


class TrendDiagnostic(Diagnostic):
    """The signal's slopes on a line and a parabola, and its remaining differences between bins.

    The details are the two slopes, followed by the signal's mean in each bin.

    Parameters
    ----------
    variable : CheckedVariable
    aspect : {"mean", "spread"}
        The moment of the residuals to test.
    covariate : Covariate or None
        A numeric covariate, or None for the fitted value.
    covariate_index : int
        Its index among the covariates, for `sort_key`.

    Attributes
    ----------
    rows : ndarray or slice
        The rows where the covariate is not missing.
    has_codes : bool
        Whether the covariate's values may be group codes. If so, each value has a bin.
    covariate_basis : TrendBasis or None
        None for the fitted value, whose basis differs between data sets.
    """

    def __init__(
        self,
        variable: CheckedVariable,
        aspect: str,
        covariate: Covariate | None,
        covariate_index: int,
    ) -> None:
        super().__init__(variable)
        self.has_atoms = isinstance(variable, Response) and variable.has_atoms
        self.aspect, self.covariate = aspect, covariate
        self.alpha_weight = signals.ALPHA_WEIGHT_BY_ASPECT[aspect]
        self.sort_key = signals.get_aspect_sort_key(aspect, covariate_index)
        is_in_model = covariate is None or covariate.is_in_model
        self.absorption_threshold = signals.get_absorption_threshold(aspect, is_in_model)
        self.has_codes = covariate is not None and covariate.may_be_group_codes
        n_bins = variable.size // _TREND_VALUES_PER_BIN
        self.n_bins = int(np.clip(n_bins, _MIN_TREND_BIN_COUNT, _MAX_TREND_BIN_COUNT))
        self.rows: Array | slice = slice(None)
        self.against, self.relative_weight = "fitted", _FITTED_RELATIVE_WEIGHT
        self.covariate_basis = None
        if covariate is not None:
            self.against, self.relative_weight = covariate.name, covariate.weight
            if (is_missing := np.isnan(covariate.values)).any():
                self.rows = np.flatnonzero(~is_missing)
            x = covariate.values[self.rows]
            codes = None
            if self.has_codes or covariate.n_distinct <= self.n_bins:
                self.n_bins = covariate.n_distinct
                codes = np.unique(x, return_inverse=True)[1][None]
            self.covariate_basis = TrendBasis.from_values(x[None], self.n_bins, codes)
        weights = _CODED_TREND_ALPHA_WEIGHTS if self.has_codes else _TREND_ALPHA_WEIGHTS
        line_weight, parabola_weight, bins_weight = weights[aspect]
        specs = (
            StatisticSpec("line", line_weight),
            StatisticSpec("parabola", parabola_weight),
            StatisticSpec("bins", bins_weight, two_sided=False),
        )
        self.statistic_specs = specs[: self.n_bins - 1]

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        response, covariates = context.response, context.covariate_context.covariates
        for aspect in signals.get_testable_aspects(response):
            for covariate_index, covariate in enumerate(covariates):
                if not covariate.is_factor:
                    yield cls(response, aspect, covariate, covariate_index)
            # For binary data this tests the calibration curve, which is always reported.
            if has_fitted_variation(context.fitted) and (
                has_distinct_ordering(context.fitted, covariates) or response.is_binary
            ):
                yield cls(response, aspect, None, len(covariates))

    def get_basis(self, scores: ResidualScores) -> TrendBasis:
        """Return the polynomials and the bins, along the covariate or the fitted values."""
        return self.covariate_basis or TrendBasis.from_fitted(scores, self.n_bins)

    def get_x_values(self, scores: ResidualScores) -> Array:
        """Return the covariate at `rows`, or else the first data set's fitted values."""
        return scores.fitted[0] if self.covariate is None else self.covariate.values[self.rows]

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        basis = self.get_basis(scores)
        signal = signals.compute_aspect_signal(self.aspect, scores.select_rows(self.rows))
        n = signal.shape[-1]
        slopes = (basis.polynomials @ signal[..., None])[..., 0] / n
        counts = np.maximum(basis.bin_counts, 1)
        sums = sum_by_code(basis.bin_indices, signal, self.n_bins)
        detrended_sums = sums - (slopes[:, None] @ basis.bin_totals)[:, 0]
        values = np.column_stack(
            [np.sqrt(n) * slopes, compute_mean_square_cbrt(detrended_sums / np.sqrt(counts))]
        )
        return values[:, : len(self.statistic_specs)], np.column_stack([slopes, sums / counts])


class TrendAlternativeKind(StrEnum):
    """The term that an alternative model adds."""

    INTERCEPT = auto()
    LINE = auto()
    SQUARE = auto()
    LOGARITHM = auto()
    SPLINE = auto()
    #: A random effect for each distinct value of the covariate.
    RANDOM_EFFECTS = auto()


def _select_alternative_kind(diagnostic: TrendDiagnostic, evidence: Evidence) -> str:
    """Return the best alternative model's kind, but a spline for a line that the model has.

    If no term helps, the line wins by its low penalty.
    """
    is_redundant_line = (
        evidence.alternative.name == TrendAlternativeKind.LINE
        and diagnostic.covariate is not None
        and diagnostic.covariate.is_in_model
        and evidence.statistic_name == "bins"
    )
    if is_redundant_line and diagnostic.n_bins >= _MIN_TREND_BIN_COUNT:
        return TrendAlternativeKind.SPLINE
    return evidence.alternative.name


class TrendAlternatives(Alternatives):
    """A function of the covariate, added to the mean or to the log scale."""

    diagnostic: TrendDiagnostic

    def get_ranking_weight(self) -> float:
        diagnostic = self.diagnostic
        if diagnostic.covariate is None:
            weight = _FITTED_RANKING_WEIGHT
        elif diagnostic.covariate.is_known_parameter:
            weight = _KNOWN_PARAMETER_RANKING_WEIGHT
        else:
            weight = 1.0
        return weight * signals.get_ranking_weight(diagnostic.aspect, diagnostic.variable)

    def _fill_missing_rows(self, curves: Array) -> Array:
        """Return `curves` with shape (row, column), and zeros where the covariate is missing."""
        columns = np.zeros((self.diagnostic.variable.size, curves.shape[1]))
        columns[self.diagnostic.rows] = curves
        return columns

    def _compute_codes(self) -> Array:
        """Return each row's index among the covariate's distinct values, or -1 if it is missing."""
        diagnostic = self.diagnostic
        assert diagnostic.covariate_basis is not None
        codes = np.full(diagnostic.variable.size, -1)
        codes[diagnostic.rows] = diagnostic.covariate_basis.bin_indices[0]
        return codes

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterator[AlternativeModel]:
        diagnostic = self.diagnostic
        aspect, covariate = diagnostic.aspect, diagnostic.covariate
        x = clip_to_fences(model.fitted) if covariate is None else covariate.values[diagnostic.rows]
        line = standardize_rows(x - np.median(x))
        # A slope that the model already has adds no parameter. One on the fitted value always
        # does, so that plain curvature in it is attributed to the link.
        may_have_slope = aspect == "mean" and covariate is not None and len(x) == model.size
        line_penalty = 0 if may_have_slope and model.has_slope_on(line) else 1

        def build_alternative(kind: str, curves: Array, n_parameters: float) -> AlternativeModel:
            term = signals.build_aspect_term(aspect, model, self._fill_missing_rows(curves))
            return AlternativeModel(kind, [term], n_parameters)

        if not line_penalty and not diagnostic.has_atoms:
            # A missing intercept also gives the residuals a slope.
            intercept = RegressionTerm.from_constant("location", model.size)
            yield AlternativeModel(TrendAlternativeKind.INTERCEPT, [intercept], 1)
        yield build_alternative(TrendAlternativeKind.LINE, line[:, None], max(line_penalty, 0.5))
        if len(diagnostic.statistic_specs) > 1:
            curves = np.column_stack([line, standardize_rows(line**2)])
            yield build_alternative(TrendAlternativeKind.SQUARE, curves, line_penalty + 1)
            if aspect == "mean" and x.min() > 0 and x.max() > _MIN_LOG_RANGE_RATIO * x.min():
                curves = np.column_stack([line, standardize_rows(np.log(x))])
                yield build_alternative(TrendAlternativeKind.LOGARITHM, curves, line_penalty + 1.5)
        for count in _SPLINE_COLUMN_COUNTS if aspect == "mean" else _SPLINE_COLUMN_COUNTS[:1]:
            if 2 * count < np.unique(x).size:
                curves = np.column_stack([line, build_natural_spline_basis(line, count)])
                yield build_alternative(TrendAlternativeKind.SPLINE, curves, line_penalty + count)
        if diagnostic.has_codes:
            columns = build_indicator_matrix(self._compute_codes(), diagnostic.n_bins)
            term = signals.build_aspect_term(aspect, model, columns, is_random=True)
            # The variance counts as two parameters, so that a curve wins if it fits as well.
            yield AlternativeModel(TrendAlternativeKind.RANDOM_EFFECTS, [term], 2)

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        diagnostic, rows = self.diagnostic, self.diagnostic.rows
        x = diagnostic.get_x_values(evidence.scores)
        if diagnostic.aspect == "spread":
            residuals, squares = signals.compute_effect_size_moments(diagnostic.variable, evidence)
            return estimate_covariate_std_ratio(clip_to_fences(x), residuals[rows], squares[rows])
        # The noise of a coefficient for each of many values would mask a smooth trend.
        is_smooth = (
            evidence.is_rejected
            and evidence.statistic_name != "bins"
            and diagnostic.n_bins > _MAX_TREND_BIN_COUNT
        )
        if diagnostic.has_codes and not is_smooth:
            columns = build_indicator_matrix(self._compute_codes(), diagnostic.n_bins)
            return estimate_missing_term_size(model, columns)
        x = clip_to_fences(x) if diagnostic.covariate is None else x
        line = standardize_rows(x - np.median(x))
        parabola = [np.ones(len(x)), line, standardize_rows(line**2)]
        n_columns = int(np.clip(len(x) // _VALUES_PER_SPLINE_COLUMN, *_EFFECT_SIZE_SPLINE_BOUNDS))
        curves = np.column_stack([*parabola, build_natural_spline_basis(line, n_columns)])
        return estimate_missing_term_size(model, self._fill_missing_rows(curves))

    def build_expansion(self, evidence: Evidence, model: LinearizedModel) -> ModelExpansion | None:
        diagnostic = self.diagnostic
        if diagnostic.aspect != "mean" or diagnostic.covariate is None:
            return None
        x = diagnostic.covariate.predictor_values
        match _select_alternative_kind(diagnostic, evidence):
            case TrendAlternativeKind.LINE:
                return build_term_expansion(model, [x], [])
            case TrendAlternativeKind.SQUARE:
                return build_term_expansion(model, [x], [x**2])
            case TrendAlternativeKind.LOGARITHM:
                return build_term_expansion(model, [], [np.log(x)])
        return None

    def build_variance_estimator(self, evidence: Evidence) -> VarianceEstimator | None:
        is_clustered = (
            evidence.alternative.name == TrendAlternativeKind.RANDOM_EFFECTS
            and self.diagnostic.aspect == "mean"
        )
        return build_cluster_estimator(self._compute_codes()) if is_clustered else None


class TrendPresentation(Presentation):
    diagnostic: TrendDiagnostic

    def _evaluate_curves(
        self, statistic_name: str, scores: ResidualScores, details: Array, rows: Array | slice
    ) -> Array:
        """Evaluate at `rows` the curve that a statistic tests, for `details` (..., detail)."""
        basis = self.diagnostic.get_basis(scores)
        if statistic_name == "bins":
            return details[..., 2 + basis.bin_indices[0, rows]]
        degree = 1 if statistic_name == "line" else 2
        return details[..., :degree] @ basis.polynomials[0, :degree][:, rows]

    def describe_finding(self, evidence: Evidence) -> Finding:
        diagnostic, covariate = self.diagnostic, self.diagnostic.covariate
        name = "the fitted value" if covariate is None else covariate.name
        if diagnostic.aspect == "spread":
            return self._describe_heteroscedasticity(name, evidence)
        x, statistic_name = diagnostic.get_x_values(evidence.scores), evidence.statistic_name
        # A polynomial is not extrapolated to outlying x, where few residuals support it.
        rows = np.flatnonzero((x == clip_to_fences(x)) | (statistic_name == "bins"))
        curve = self._evaluate_curves(statistic_name, evidence.scores, evidence.details, rows)
        size = f"by {np.ptp(curve):.1f} residual deviations"
        if diagnostic.n_bins == 2 and covariate is not None:
            value = covariate.format_value(x.max())
            text = f"is {'higher' if evidence.is_high else 'lower'} where {name} is {value}, {size}"
        elif statistic_name == "line":
            text = f"{'rises' if evidence.is_high else 'falls'} with {name}, {size} in all"
        elif statistic_name == "parabola":
            direction = "upward" if evidence.is_high else "downward"
            text = f"bends {direction} at both ends of {name}, {size}"
        elif diagnostic.has_codes:
            text = f"differs between the values of {name}, {size}"
        else:
            text = f"goes up and down with {name}, {size}"
        return Finding(f"The mean of the residuals {text}", self._describe_remedy(evidence))

    def _describe_remedy(self, evidence: Evidence) -> str:
        if (covariate := self.diagnostic.covariate) is None:
            return "Add squares and interactions of the predictors, or change the link function"
        name, column = covariate.name, remedies.quote_column_name(covariate.name)
        match _select_alternative_kind(self.diagnostic, evidence):
            case TrendAlternativeKind.INTERCEPT:
                return f"Add an intercept, or widen its prior and that of the slope on {name}"
            case TrendAlternativeKind.LINE if covariate.is_in_model:
                return (
                    f"Let the mean follow {name} freely: add a slope on it, or widen that slope's "
                    "prior"
                )
            case TrendAlternativeKind.LINE:
                description, term = f"{name} as a predictor", column
            case TrendAlternativeKind.SQUARE:
                description, term = f"a square of {name}", f"I({column} ** 2)"
            case TrendAlternativeKind.LOGARITHM:
                description, term = f"the logarithm of {name}", f"np.log({column})"
            case TrendAlternativeKind.RANDOM_EFFECTS:
                description, term = f"an effect for each value of {name}", f"(1 | {column})"
            case _:
                df = max(_SPLINE_COLUMN_COUNTS) + 1
                description, term = f"a spline of {name}", f"bs({column}, df={df})"
        return remedies.suggest_mean_term(self.diagnostic.variable, description, term)

    def _describe_heteroscedasticity(self, name: str, evidence: Evidence) -> Finding:
        diagnostic = self.diagnostic
        x = diagnostic.get_x_values(evidence.scores)
        scores = evidence.scores.select_rows(diagnostic.rows)
        moments = compute_residual_moments(scores, diagnostic.has_atoms)
        segments = find_variance_segments(x, *moments)
        stds = np.array([segment.std for segment in segments])
        verb = "changes"
        if (np.diff(stds) > 0).all() or (np.diff(stds) < 0).all():
            verb = "grows" if stds[-1] > stds[0] else "shrinks"
        widest = self._format_segment(segments[stds.argmax()], x)
        narrowest = self._format_segment(segments[stds.argmin()], x)
        text = (
            f"The spread {verb} with {name}: it is {format_ratio(stds.max() / stds.min())} as wide "
            f"where {name} is {widest} as where it is {narrowest}"
        )
        curved_kinds = TrendAlternativeKind.SQUARE, TrendAlternativeKind.SPLINE
        description = f"a curve in {name}" if evidence.alternative.name in curved_kinds else name
        column = diagnostic.against if diagnostic.covariate else None
        remedy = remedies.suggest_varying_scale(diagnostic.variable, column, description)
        return Finding(text, remedy)

    def _format_segment(self, segment: VarianceSegment, x: Array) -> str:
        if (covariate := self.diagnostic.covariate) is None:  # fitted values have no units
            low, high = 100 * np.mean(x < segment.start), 100 * np.mean(x <= segment.end)
            return f"between its percentiles {low:.0f} and {high:.0f}"
        start, end = covariate.format_value(segment.start), covariate.format_value(segment.end)
        return start if start == end else f"from {start} to {end}"

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        diagnostic, scores = self.diagnostic, evidence.scores
        variable, covariate = diagnostic.variable, diagnostic.covariate
        is_binary = isinstance(variable, Response) and variable.is_binary
        x, residuals = diagnostic.get_x_values(scores), scores.residuals[0, diagnostic.rows]
        order = np.argsort(x)
        if covariate is None:
            x = special.ndtr(x) if is_binary else compute_midranks(x) / len(x)
        elif evidence.statistic_name == "bins" and diagnostic.n_bins > 2 * _MAX_TREND_BIN_COUNT:
            # This many bins are easier to read as sorted groups, unless their means are smooth.
            means = evidence.details[2:]
            if np.corrcoef(means[1:], means[:-1])[0, 1] < _SMOOTH_CORRELATION_THRESHOLD:
                return self._build_sorted_group_plot(covariate, evidence)
        grid, lines = self._compute_curve_with_band(evidence, x, order)
        if is_binary and covariate is None:
            # This is the derivative of the mean residual with respect to the probability.
            derivative = stats.norm.pdf(special.ndtri(grid)) / (grid * (1 - grid))
            lines = grid + np.nan_to_num(lines * residuals.std() / derivative)
            max_count = max(diagnostic.n_bins, int(np.sqrt(len(x)) / 2))
            points, _ = compute_binned_means(x, scores.y[0], max_count)
            return PlotData("calibration", grid, np.clip(lines, 0, 1), points)
        points, bin_size = compute_binned_means(x, residuals)
        if diagnostic.aspect == "spread":
            lines = signals.compute_relative_std(lines) / np.sqrt(bin_size)
        ticks = () if covariate is None else covariate.compute_ticks()
        note = describe_bin_size(bin_size)
        return PlotData("trend", grid, lines * residuals.std(), points, note, ticks)

    def _compute_curve_with_band(
        self, evidence: Evidence, x: Array, order: Array
    ) -> tuple[Array, Array]:
        """Return a grid along `x`, which `order` sorts, and the curve and band (3, point) on it."""
        scores, statistic_name = evidence.scores, evidence.statistic_name
        if self.diagnostic.aspect == "spread" and not signals.has_positive_variance(
            self._evaluate_curves(statistic_name, scores, evidence.details, slice(None))
        ):
            statistic_name = "bins"  # a line or a parabola cannot follow so large a misfit
        if statistic_name == "bins":
            bins = self.diagnostic.get_basis(scores).bin_indices[0]
            _, rows, counts = np.unique(bins, return_index=True, return_counts=True)
            grid = np.bincount(bins, x)[bins[rows]] / counts
        else:
            clipped = clip_to_fences(x)
            targets = np.linspace(clipped.min(), clipped.max(), _TREND_CURVE_POINT_COUNT)
            nearest = np.searchsorted(x[order], targets)
            rows = order[np.unique(np.minimum(nearest, len(x) - 1))]
            grid = x[rows]
        observed = self._evaluate_curves(statistic_name, scores, evidence.details, rows)
        replicated = self._evaluate_curves(statistic_name, scores, evidence.replicate_details, rows)
        return grid, stack_curve_with_band(observed, replicated)

    def _build_sorted_group_plot(self, covariate: Covariate, evidence: Evidence) -> PlotData:
        values, counts = np.unique(covariate.values[self.diagnostic.rows], return_counts=True)
        observed = evidence.details[2:] * np.sqrt(counts)
        replicated = evidence.replicate_details[:, 2:] * np.sqrt(counts)
        x = 1 + np.arange(self.diagnostic.n_bins)
        lines = stack_curve_with_band(np.sort(observed), np.sort(replicated))
        labels = list(map(covariate.format_value, values))
        annotations = label_extreme_scores(observed, x, lines, labels)
        return PlotData("groups", x, lines, annotations=annotations)
