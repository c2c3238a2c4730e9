"""The diagnostic of differences between groups in the residuals' mean or variance."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from enum import StrEnum, auto

import numpy as np
import pandas as pd
from scipy import sparse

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
from pymc_gof.diagnostics.covariates import Covariate
from pymc_gof.diagnostics.dependence import build_cluster_estimator
from pymc_gof.diagnostics.distribution_sizes import estimate_group_std_ratio
from pymc_gof.diagnostics.effect_sizes import EffectSize, estimate_missing_term_size
from pymc_gof.diagnostics.jackknife import VarianceEstimator
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.summaries import (
    compute_residual_moments,
    format_name_list,
    format_ratio,
    label_extreme_scores,
    select_plot_ranks,
    stack_curve_with_band,
)
from pymc_gof.diagnostics.tangents import (
    AlternativeModel,
    Matrix,
    RegressionTerm,
    build_indicator_matrix,
    compute_selection_penalty,
)
from pymc_gof.diagnostics.variables import CheckedVariable, Response
from pymc_gof.results.check_schema import PlotData
from pymc_gof.statistics.builtin import compute_mean_square_cbrt, compute_outlier_score
from pymc_gof.statistics.scores import ResidualScores, sum_by_code

#: The details, and so the plot, hold at most this many of the sorted groups.
MAX_PLOTTED_GROUP_COUNT = 60
#: Fewer groups than this cannot identify the variance of a random effect.
MIN_RANDOM_EFFECT_LEVELS = 5
# An alternative model gives fixed effects to at most this many selected groups.
_MAX_SELECTED_GROUP_COUNT = 4
# A plot labels every group if there are at most this many, which fit along an axis.
_MAX_LABELED_GROUP_COUNT = 20
# Groups differ in their means far more often than in their variances.
_GROUP_WEIGHT_BY_ASPECT = {"mean": 1.0, "spread": 0.5}


class GroupDiagnostic(Diagnostic):
    """The mean square and the maximum of the groups' z-scores.

    Groups are compared by their summed residuals, which are informative even for binary data. The
    details are the sorted z-scores at `ranks`.

    Parameters
    ----------
    variable : CheckedVariable
    aspect : {"mean", "spread"}
        The moment to compare. It is also stored as `signal_kind`, for subclasses that are reported
        under another aspect.
    covariate : Covariate
        The factor that defines the groups.
    covariate_index : int
        Its index among the covariates, for `sort_key`.
    """

    statistic_specs = (
        StatisticSpec("all", 0.85, two_sided=False),
        StatisticSpec("one", 0.15, two_sided=False),
    )

    def __init__(
        self, variable: CheckedVariable, aspect: str, covariate: Covariate, covariate_index: int
    ) -> None:
        super().__init__(variable)
        self.aspect, self.against, self.signal_kind = aspect, covariate.name, aspect
        self.has_atoms = isinstance(variable, Response) and variable.has_atoms
        self.alpha_weight = signals.ALPHA_WEIGHT_BY_ASPECT[aspect]
        self.sort_key = signals.get_aspect_sort_key(aspect, covariate_index)
        self.relative_weight = covariate.weight * _GROUP_WEIGHT_BY_ASPECT[aspect]
        self.absorption_threshold = signals.get_absorption_threshold(aspect, covariate.is_in_model)
        self.covariate = covariate
        self.codes, self.levels = covariate.values.astype(int), covariate.levels
        self.group_sizes = np.maximum(np.bincount(self.codes, minlength=len(self.levels)), 1)
        self.ranks = select_plot_ranks(len(self.levels), MAX_PLOTTED_GROUP_COUNT)

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        for aspect in signals.get_testable_aspects(context.response):
            for covariate_index, covariate in enumerate(context.covariate_context.covariates):
                if covariate.is_factor:
                    yield cls(context.response, aspect, covariate, covariate_index)

    def compute_group_means(self, scores: ResidualScores) -> Array:
        """Compute the signal's mean in each group, with shape (dataset, group)."""
        signal = signals.compute_aspect_signal(self.signal_kind, scores)
        return sum_by_code(self.codes, signal, len(self.levels)) / self.group_sizes

    def compute_z_scores(self, scores: ResidualScores) -> Array:
        """Compute the groups' z-scores, with shape (dataset, group)."""
        means = self.compute_group_means(scores)
        if self.signal_kind == "mean":
            return means * np.sqrt(self.group_sizes)
        # The cube root of a mean square is approximately normal, even in a small group.
        variance = 2 / (9 * self.group_sizes)
        return (np.cbrt(1 + np.sqrt(2) * means) - 1 + variance) / np.sqrt(variance)

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        z = self.compute_z_scores(scores)
        values = np.column_stack([compute_mean_square_cbrt(z), compute_outlier_score(z)])
        return values, np.sort(z)[:, self.ranks]


class GroupAlternativeKind(StrEnum):
    """How an alternative model gives coefficients to groups."""

    RANDOM_EFFECTS = auto()
    FIXED_EFFECTS = auto()
    #: Fixed effects for a few outlying groups only.
    SELECTED_GROUPS = auto()
    #: Any of the above, where the model already has such effects and their prior shrinks them.
    UNSHRUNK_EFFECTS = auto()


class GroupAlternatives(Alternatives):
    """Group effects on the mean or on the log scale."""

    diagnostic: GroupDiagnostic

    def get_ranking_weight(self) -> float:
        return signals.get_ranking_weight(self.diagnostic.signal_kind, self.diagnostic.variable)

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterator[AlternativeModel]:
        diagnostic = self.diagnostic
        codes, count = diagnostic.codes, len(diagnostic.levels)
        is_mean = diagnostic.signal_kind == "mean"
        signal = residuals if is_mean else np.log(np.square(residuals) + 0.1)
        z = np.bincount(codes, signal - signal.mean(), count) / np.sqrt(diagnostic.group_sizes)
        build_term = functools.partial(signals.build_aspect_term, diagnostic.signal_kind, model)
        has_effects = is_mean and model.count_group_effects(codes)
        columns = build_indicator_matrix(codes, count)
        for alternative in iter_group_alternatives(columns, z, build_term):
            name = GroupAlternativeKind.UNSHRUNK_EFFECTS if has_effects else alternative.name
            yield replace(alternative, name=name)

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        diagnostic = self.diagnostic
        if diagnostic.signal_kind == "spread":
            moments = signals.compute_effect_size_moments(diagnostic.variable, evidence)
            return estimate_group_std_ratio(diagnostic.codes, *moments)
        count = len(diagnostic.levels)
        columns = build_indicator_matrix(diagnostic.codes, count)
        return estimate_missing_term_size(model, columns, count >= MIN_RANDOM_EFFECT_LEVELS)

    def build_expansion(self, evidence: Evidence, model: LinearizedModel) -> ModelExpansion | None:
        diagnostic = self.diagnostic
        if diagnostic.signal_kind == "mean" and len(diagnostic.levels) < MIN_RANDOM_EFFECT_LEVELS:
            return build_term_expansion(model, diagnostic.covariate.dummies)
        return None

    def build_variance_estimator(self, evidence: Evidence) -> VarianceEstimator | None:
        is_mean = self.diagnostic.signal_kind == "mean"
        return build_cluster_estimator(self.diagnostic.codes) if is_mean else None


def iter_group_alternatives(
    columns: Matrix, z: Array, build_term: Callable[[Matrix, bool], RegressionTerm]
) -> Iterator[AlternativeModel]:
    """Yield models with a coefficient for every group, or only for the most outlying groups.

    Parameters
    ----------
    columns : ndarray or sparse array, shape (row, group)
        The design matrix of the groups' coefficients.
    z : ndarray, shape (group,)
        The groups' z-scores.
    build_term : callable
        Takes columns and whether their coefficients are random, and returns a term.

    Yields
    ------
    AlternativeModel
    """
    count, columns = len(z), sparse.csc_array(columns)
    yield AlternativeModel(GroupAlternativeKind.RANDOM_EFFECTS, [build_term(columns, True)], 1)
    if count < MIN_RANDOM_EFFECT_LEVELS:
        term = build_term(columns.toarray(), False)
        yield AlternativeModel(GroupAlternativeKind.FIXED_EFFECTS, [term], count - 1)
        return
    order = np.argsort(-np.abs(z - np.median(z)), kind="stable")
    for n_selected in range(1, min(_MAX_SELECTED_GROUP_COUNT, count // 3) + 1):
        selected = order[:n_selected]
        yield AlternativeModel(
            GroupAlternativeKind.SELECTED_GROUPS,
            [build_term(columns[:, selected].toarray(), False)],
            n_selected,
            compute_selection_penalty(count, n_selected),
            selected_indices=list(selected),
        )


class GroupPresentation(Presentation):
    diagnostic: GroupDiagnostic

    def describe_finding(self, evidence: Evidence) -> Finding:
        diagnostic, factor = self.diagnostic, self.diagnostic.against
        if diagnostic.aspect == "mean":
            return Finding(
                f"The mean of the residuals differs by {factor}: "
                + self._describe_mean_range(evidence),
                self._describe_remedy(evidence),
            )
        [z] = diagnostic.compute_z_scores(evidence.scores)
        high, low = z.argmax(), z.argmin()
        squares = compute_residual_moments(evidence.scores, diagnostic.has_atoms)[1]
        mean_squares = np.bincount(diagnostic.codes, squares) / diagnostic.group_sizes
        std_ratios = np.sqrt(mean_squares / squares.mean())
        return Finding(
            f"The spread differs by {factor}: from {format_ratio(std_ratios[low])} the average "
            f"in {self._format_group(low)} to {format_ratio(std_ratios[high])} "
            f"in {self._format_group(high)}{self._describe_selected_groups(evidence)}",
            remedies.suggest_varying_scale(diagnostic.variable, factor, f"each level of {factor}"),
        )

    def _describe_mean_range(self, evidence: Evidence) -> str:
        [means] = self.diagnostic.compute_group_means(evidence.scores)
        [z] = self.diagnostic.compute_z_scores(evidence.scores)
        high, low = z.argmax(), z.argmin()
        return (
            f"from {means[low]:+.2f} deviations in {self._format_group(low)} to {means[high]:+.2f} "
            f"in {self._format_group(high)}{self._describe_selected_groups(evidence)}"
        )

    def _describe_selected_groups(self, evidence: Evidence) -> str:
        """List the groups that the alternative model selected, unless they are the two extremes."""
        [z] = self.diagnostic.compute_z_scores(evidence.scores)
        selected = evidence.alternative.selected_indices
        if set(selected) <= {z.argmin(), z.argmax()}:
            return ""
        return f"; the misfit is mostly in {format_name_list(map(self._format_group, selected))}"

    def _describe_remedy(self, evidence: Evidence) -> str:
        diagnostic, factor = self.diagnostic, self.diagnostic.against
        if evidence.alternative.name == GroupAlternativeKind.UNSHRUNK_EFFECTS:
            return (
                f"Look at those groups. The model has effects for {factor}, whose prior "
                "holds them back: widen it, or give it heavier tails"
            )
        column = remedies.quote_column_name(factor)
        is_random = len(diagnostic.levels) >= MIN_RANDOM_EFFECT_LEVELS
        term = f"(1 | {column})" if is_random else f"C({column})"
        return remedies.suggest_mean_term(
            diagnostic.variable, f"an effect for each level of {factor}", term
        )

    def _format_group(self, group: int | np.integer) -> str:
        return format_group_label(self.diagnostic.against, self.diagnostic.levels[int(group)])

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        diagnostic, levels = self.diagnostic, self.diagnostic.levels
        [z], values = diagnostic.compute_z_scores(evidence.scores), pd.to_numeric(levels, "coerce")
        if np.isnan(values).any() or len(values) > _MAX_LABELED_GROUP_COUNT:
            return build_sorted_group_plot(z, levels, diagnostic.ranks, evidence)
        # Numeric levels may be times or doses, and sorting them by score would hide a trend.
        order, extremes = np.argsort(values), evidence.replicate_details[:, [0, -1]]
        _, lower, upper = stack_curve_with_band(z[:2], extremes)
        x, lines = np.arange(len(z)), np.array(np.broadcast_arrays(z[order], lower[0], upper[1]))
        ticks = [(float(position), levels[group]) for position, group in enumerate(order)]
        return PlotData("groups", x, lines, ticks=ticks, axis_labels=(diagnostic.against, ""))


def format_group_label(factor: str, level: str) -> str:
    """Return `level`, prefixed by `factor` if it would otherwise be read as a quantity."""
    return level if any(map(str.isalpha, level)) else f"{factor} {level}"


def build_sorted_group_plot(
    z: Array, levels: Sequence[str], ranks: Array, evidence: Evidence
) -> PlotData:
    """Return the plot data of the groups' sorted z-scores, with the replicates' band.

    Parameters
    ----------
    z : ndarray, shape (group,)
        The observed z-scores.
    levels : sequence of str
        The groups' labels.
    ranks : ndarray, shape (detail,)
        The ranks at which the details in `evidence` hold the sorted z-scores.
    evidence : Evidence

    Returns
    -------
    PlotData
    """
    order = np.argsort(z)
    labeled = enumerate(order if len(order) <= _MAX_LABELED_GROUP_COUNT else (), 1)
    ticks = [(float(position), levels[group]) for position, group in labeled]
    x, lines = ranks + 1, stack_curve_with_band(evidence.details, evidence.replicate_details)
    annotations = [] if ticks else label_extreme_scores(z, x, lines, levels)
    return PlotData("groups", x, lines, ticks=ticks, annotations=annotations)
