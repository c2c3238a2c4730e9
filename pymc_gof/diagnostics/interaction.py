"""Diagnostics of interactions: of two numeric covariates, of two factors, and of one of each."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_gof.aliases import Array
from pymc_gof.diagnostics import groups, remedies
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
from pymc_gof.diagnostics.effect_sizes import EffectSize, estimate_missing_term_size
from pymc_gof.diagnostics.groups import (
    MIN_RANDOM_EFFECT_LEVELS,
    GroupAlternativeKind,
    GroupAlternatives,
    GroupDiagnostic,
    GroupPresentation,
)
from pymc_gof.diagnostics.jackknife import VarianceEstimator
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.signals import clip_to_fences
from pymc_gof.diagnostics.summaries import (
    compute_binned_means,
    describe_bin_size,
    find_outlying_groups,
    format_name_list,
    select_plot_ranks,
    select_significant_groups,
    stack_curve_with_band,
)
from pymc_gof.diagnostics.tangents import AlternativeModel, build_indicator_matrix
from pymc_gof.diagnostics.variables import Response
from pymc_gof.results.check_schema import PlotData
from pymc_gof.statistics.builtin import compute_mean_square_cbrt, compute_outlier_score
from pymc_gof.statistics.scores import ResidualScores, standardize_rows, sum_by_code

# The weight of the aspect. It is divided among the pairs, whose number grows quadratically.
_INTERACTION_ALPHA_WEIGHT = 0.15
# Up to this many covariates, each pair has a diagnostic. More share one, for the strongest pair.
_MAX_PAIRWISE_COVARIATE_COUNT = 5
# The cells of two factors need this mean size, or they are little more than single rows.
_MIN_MEAN_CELL_SIZE = 2.5
# If two covariates correlate more strongly than this, their product is nearly a square.
_MAX_PAIR_CORRELATION = 0.98
# Repeated integers with at most this many values are treated as a factor only, which loses little
# power.
_MAX_FACTOR_CODE_COUNT = 8

# The statistic of varying slopes sums over many groups, so it needs more weight than one product.
_SLOPES_ALPHA_WEIGHT = 0.18
# A covariate needs this fraction of its variance within groups for their slopes to be testable.
_MIN_WITHIN_VARIANCE_FRACTION = 0.05
# Groups need this mean size. A line through fewer values leaves no residual.
_MIN_SLOPE_GROUP_SIZE = 2.5
# At most this many pairs of a covariate and a factor are tested, by descending weight.
_MAX_SLOPE_PAIR_COUNT = 48


def _select_numeric_covariates(context: DiagnosticContext) -> list[Covariate]:
    """Return the covariates that may enter an interaction as numbers, sorted by name."""
    numeric = [
        covariate
        for covariate in context.covariate_context.covariates
        if not (covariate.is_factor or covariate.is_known_parameter)
        and (not _can_be_factor(covariate) or covariate.n_distinct > _MAX_FACTOR_CODE_COUNT)
    ]
    return sorted(numeric, key=lambda covariate: covariate.name)


def _select_factor_covariates(context: DiagnosticContext) -> list[Covariate]:
    """Return the covariates that may enter an interaction as factors, sorted by name."""
    factors = [
        covariate if covariate.is_factor else covariate.to_categorical()
        for covariate in context.covariate_context.covariates
        if covariate.is_factor or _can_be_factor(covariate)
    ]
    return sorted(factors, key=lambda factor: factor.name)


def _can_be_factor(covariate: Covariate) -> bool:
    return covariate.may_be_group_codes and not (covariate.is_in_model or covariate.is_date)


def _standardize_covariate(covariate: Covariate) -> Array:
    """Return standardized values, with outliers clipped and missing values at the mean."""
    is_present, values = ~np.isnan(covariate.values), np.zeros(len(covariate.values))
    x = covariate.values[is_present]
    values[is_present] = standardize_rows(clip_to_fences(x - np.median(x)))
    return values


def _compute_interaction_weight(first: Covariate, second: Covariate) -> float:
    """Return a pair's `relative_weight`, which is lower for covariates that the model omits."""
    weights = [min(term.weight, 1) if term.is_in_model else 0.5 for term in (first, second)]
    return float(np.prod(weights))


class InteractionDiagnostic(Diagnostic):
    """The residuals' largest slope on the product of two of the numeric `covariates`.

    The detail is that slope, with both the residuals and the product standardized.

    Attributes
    ----------
    x : ndarray, shape (row, covariate)
        The standardized covariates.
    pairs : ndarray, shape (pair, 2)
        The column indices of the pairs that are tested.
    """

    aspect = "interaction"
    alpha_weight = _INTERACTION_ALPHA_WEIGHT
    sort_key = (10,)
    variable: Response

    def __init__(self, variable: Response, covariates: Sequence[Covariate]) -> None:
        super().__init__(variable)
        self.covariates = covariates
        self.x = np.array([_standardize_covariate(covariate) for covariate in covariates]).T
        correlations, squares = self.x.T @ self.x / variable.size, np.square(self.x)
        stds = np.sqrt(np.maximum(squares.T @ squares / variable.size - correlations**2, 0))
        is_testable = (np.abs(correlations) < _MAX_PAIR_CORRELATION) & (stds > 1e-3)
        self.pairs = np.argwhere(np.triu(is_testable, 1))
        self.product_stds = stds[*self.pairs.T]
        self.relative_weight = sum(
            _compute_interaction_weight(covariates[j], covariates[k]) for j, k in self.pairs
        )
        self.statistic_specs = [StatisticSpec("product", 1, two_sided=len(self.pairs) == 1)]
        names = [covariate.name for covariate in covariates]
        self.against = ":".join(names) if len(names) == 2 else "any pair"

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        numeric = _select_numeric_covariates(context)
        is_pairwise = len(numeric) <= _MAX_PAIRWISE_COVARIATE_COUNT
        for covariates in itertools.combinations(numeric, 2) if is_pairwise else [numeric]:
            diagnostic = cls(context.response, covariates)
            if len(diagnostic.pairs):
                yield diagnostic

    def _compute_slopes(self, z: Array) -> Array:
        """Compute slopes (dataset, pair) from standardized residuals `z` (dataset, row)."""
        # The matrix of all products would take too much memory.
        sums = [((self.x.T * residuals) @ self.x)[*self.pairs.T] for residuals in z]
        return np.array(sums) / self.product_stds / len(self.x)

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        slopes = self._compute_slopes(scores.z)
        z = slopes * np.sqrt(scores.size)
        largest = np.take_along_axis(slopes, np.abs(slopes).argmax(axis=1)[:, None], axis=1)
        return (z if len(self.pairs) == 1 else compute_outlier_score(z)[:, None]), largest

    def find_strongest_pair(self, residuals: Array) -> Array:
        """Return the row of `pairs` with the largest absolute slope, for `residuals` (row,)."""
        [slopes] = self._compute_slopes(standardize_rows(residuals[None]))
        return self.pairs[np.abs(slopes).argmax()]


class InteractionAlternatives(Alternatives):
    """The product of the strongest pair, with both main effects."""

    diagnostic: InteractionDiagnostic

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterator[AlternativeModel]:
        diagnostic = self.diagnostic
        pair = diagnostic.find_strongest_pair(residuals)
        columns = np.column_stack([diagnostic.x[:, pair], diagnostic.x[:, pair].prod(axis=1)])
        n_parameters = 1 + sum(not diagnostic.covariates[k].is_in_model for k in pair)
        penalty = np.log(len(diagnostic.pairs))
        yield AlternativeModel("product", [model.build_mean_term(columns)], n_parameters, penalty)

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        pair = self.diagnostic.find_strongest_pair(model.residuals)
        product = self.diagnostic.x[:, pair].prod(axis=1, keepdims=True)
        return estimate_missing_term_size(
            model, product - product.mean(), n_choices=len(self.diagnostic.pairs)
        )

    def build_expansion(self, evidence: Evidence, model: LinearizedModel) -> ModelExpansion | None:
        pair = self.diagnostic.find_strongest_pair(model.residuals)
        first, second = (self.diagnostic.covariates[k].predictor_values for k in pair)
        return build_term_expansion(model, [first, second], [first * second])


class InteractionPresentation(Presentation):
    diagnostic: InteractionDiagnostic

    def _find_strongest_pair_names(self, scores: ResidualScores) -> list[str]:
        pair = self.diagnostic.find_strongest_pair(scores.residuals[0])
        return [self.diagnostic.covariates[k].name for k in pair]

    def get_covariate_label(self, scores: ResidualScores) -> str:
        return ":".join(self._find_strongest_pair_names(scores))

    def describe_finding(self, evidence: Evidence) -> Finding:
        diagnostic, covariates, x = self.diagnostic, self.diagnostic.covariates, self.diagnostic.x
        pair = diagnostic.find_strongest_pair(evidence.scores.residuals[0])
        # The covariate with fewer distinct values is the one to condition on.
        focal_index, moderator_index = sorted(pair, key=lambda k: -covariates[k].n_distinct)
        name, moderator = covariates[focal_index].name, covariates[moderator_index]
        [z], is_high = evidence.scores.z, x[:, moderator_index] > 0
        low, high = (
            np.polyfit(x[half, focal_index], z[half], 1)[0] for half in (~is_high, is_high)
        )
        labels = ["low", "high"]
        if moderator.n_distinct == 2:
            extremes = np.nanmin(moderator.values), np.nanmax(moderator.values)
            labels = [moderator.format_value(value) for value in extremes]
        text = (
            f"The effect of {name} changes with {moderator.name}: the residuals' standardised "
            f"slope on {name} is {low:+.2f} where {moderator.name} is {labels[0]}, and "
            f"{high:+.2f} where it is {labels[1]}"
        )
        if len(diagnostic.pairs) > 1:
            text += f"; this is the strongest of {len(diagnostic.pairs)} pairs"
        remedy = remedies.suggest_interaction(diagnostic.variable, *(covariates[k] for k in pair))
        return Finding(text, remedy)

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        residuals = evidence.scores.residuals[0]
        pair = self.diagnostic.find_strongest_pair(residuals)
        product = standardize_rows(self.diagnostic.x[:, pair].prod(axis=1))
        x = np.linspace(product.min(), product.max(), 12)
        lines = stack_curve_with_band(evidence.details * x, evidence.replicate_details * x)
        points, bin_size = compute_binned_means(product, residuals)
        x_label = " × ".join(self._find_strongest_pair_names(evidence.scores)) + ", standardised"
        note, labels = describe_bin_size(bin_size), (x_label, "residual (sd)")
        return PlotData("curve", x, lines * residuals.std(), points, note, axis_labels=labels)


class FactorInteractionDiagnostic(GroupDiagnostic):
    """The interaction of two factors: differences in the residuals' mean between their cells."""

    variable: Response

    def __init__(self, variable: Response, first: Covariate, second: Covariate) -> None:
        codes, pairs = pd.MultiIndex.from_arrays([first.values, second.values]).factorize()
        levels = [f"({first.format_value(a)}, {second.format_value(b)})" for a, b in pairs]
        cells = Covariate(f"{first.name}:{second.name}", codes, levels)
        super().__init__(variable, "mean", cells, 0)
        self.aspect, self.alpha_weight = "interaction", _INTERACTION_ALPHA_WEIGHT
        self.sort_key = InteractionDiagnostic.sort_key
        self.relative_weight = _compute_interaction_weight(first, second)
        self.factors = first, second

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        # Integers with many distinct values may be measurements, whose cells would be meaningless.
        numeric_names = {covariate.name for covariate in _select_numeric_covariates(context)}
        factors = [
            factor
            for factor in _select_factor_covariates(context)
            if factor.name not in numeric_names
        ]
        for first, second in itertools.combinations(factors, 2):
            n_cells = np.unique(first.values * len(second.levels) + second.values).size
            is_crossed = n_cells > len(first.levels) + len(second.levels)
            if is_crossed and n_cells * _MIN_MEAN_CELL_SIZE <= context.response.size:
                yield cls(context.response, first, second)


class FactorInteractionAlternatives(GroupAlternatives):
    diagnostic: FactorInteractionDiagnostic

    def build_expansion(self, evidence: Evidence, model: LinearizedModel) -> ModelExpansion | None:
        first, second = (factor.dummies for factor in self.diagnostic.factors)
        if 1 + max(len(first), len(second)) >= MIN_RANDOM_EFFECT_LEVELS:
            return super().build_expansion(evidence, model)
        products = [a * b for a, b in itertools.product(first, second)]
        nonzero_products = [product for product in products if product.any()]
        return build_term_expansion(model, first + second, nonzero_products)


class FactorInteractionPresentation(GroupPresentation):
    diagnostic: FactorInteractionDiagnostic

    def describe_finding(self, evidence: Evidence) -> Finding:
        first, second = self.diagnostic.factors
        return Finding(
            f"The effect of {first.name} changes with {second.name}: the residuals' means run "
            + self._describe_mean_range(evidence),
            remedies.suggest_interaction(self.diagnostic.variable, first, second),
        )


class VaryingSlopeDiagnostic(Diagnostic):
    """Differences between the levels of `factor` in the residuals' slope on `covariate`.

    If `covariate` is None, the slope is on the predictor. With only a few levels, the aspect is
    "interaction". The details are the sorted slopes, in standard errors from the common slope.
    """

    statistic_specs = (
        StatisticSpec("all", 0.85, two_sided=False),
        StatisticSpec("one", 0.15, two_sided=False),
    )
    sort_key = (11,)
    variable: Response

    def __init__(self, variable: Response, covariate: Covariate | None, factor: Covariate) -> None:
        super().__init__(variable)
        self.covariate, self.factor = covariate, factor
        self.codes, self.n_groups = factor.values.astype(int), len(factor.levels)
        self.group_sizes = np.maximum(np.bincount(self.codes, minlength=self.n_groups), 1)
        self.ranks = select_plot_ranks(self.n_groups, groups.MAX_PLOTTED_GROUP_COUNT)
        self.aspect, self.alpha_weight = "slopes", _SLOPES_ALPHA_WEIGHT
        if self.n_groups < MIN_RANDOM_EFFECT_LEVELS:
            self.aspect, self.alpha_weight = "interaction", _INTERACTION_ALPHA_WEIGHT
        self.against = f"{covariate.name if covariate else 'fitted'}:{factor.name}"
        self.relative_weight = _compute_interaction_weight(covariate or factor, factor)
        self._centered_covariate = (
            None
            if covariate is None
            else self._center_within_groups(_standardize_covariate(covariate)[None])
        )

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        diagnostics = []
        for factor in _select_factor_covariates(context):
            if _MIN_SLOPE_GROUP_SIZE * len(factor.levels) > context.response.size:
                continue
            has_model_covariate = False
            for covariate in _select_numeric_covariates(context):
                diagnostic = cls(context.response, covariate, factor)
                if diagnostic._has_within_group_variance(context.predictor):
                    diagnostics.append(diagnostic)
                    has_model_covariate |= covariate.is_in_model
            # In a table of persons by items, the only slope is that on the other factor's effects.
            if not has_model_covariate:
                diagnostic = cls(context.response, None, factor)
                if diagnostic._has_within_group_variance(context.predictor):
                    diagnostics.append(diagnostic)
        diagnostics.sort(key=lambda diagnostic: -diagnostic.relative_weight)
        return iter(diagnostics[:_MAX_SLOPE_PAIR_COUNT])

    def _center_within_groups(self, x: Array) -> Array:
        return x - (sum_by_code(self.codes, x, self.n_groups) / self.group_sizes)[:, self.codes]

    def get_centered_covariate(self, predictor: Array) -> Array:
        """Return the covariate, or else `predictor` (dataset, row), centered within groups."""
        if self._centered_covariate is None:
            return self._center_within_groups(standardize_rows(predictor))
        return self._centered_covariate

    def _has_within_group_variance(self, predictor: Array) -> bool:
        variance = self.get_centered_covariate(predictor[None]).var()
        return bool(variance > _MIN_WITHIN_VARIANCE_FRACTION)

    def compute_score_and_information(
        self, residuals: Array, predictor: Array
    ) -> tuple[Array, Array]:
        """Compute the score and the information (dataset, group) of each group's extra slope."""
        x = self.get_centered_covariate(predictor)
        scores = sum_by_code(self.codes, standardize_rows(residuals) * x, self.n_groups)
        information = np.maximum(sum_by_code(self.codes, x * x, self.n_groups), 1e-9)
        common_slope = scores.sum(axis=1, keepdims=True) / information.sum(axis=1, keepdims=True)
        return scores - common_slope * information, information

    def compute_z_scores(self, residuals: Array, predictor: Array) -> Array:
        """Compute the slopes' z-scores (dataset, group), from arrays of shape (dataset, row)."""
        scores, information = self.compute_score_and_information(residuals, predictor)
        return scores / np.sqrt(information)

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        sums, information = self.compute_score_and_information(scores.residuals, scores.predictor)
        z = sums / np.sqrt(information)
        # This is the score of the slopes' variance, in which larger groups have more weight.
        pooled = compute_mean_square_cbrt(sums / np.sqrt(information.mean(axis=1, keepdims=True)))
        return np.column_stack([pooled, compute_outlier_score(z)]), np.sort(z)[:, self.ranks]


class VaryingSlopeAlternatives(Alternatives):
    """A slope for each group, or for a few outlying groups, in addition to a common slope."""

    diagnostic: VaryingSlopeDiagnostic

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterator[AlternativeModel]:
        diagnostic, covariate = self.diagnostic, self.diagnostic.covariate
        [x] = diagnostic.get_centered_covariate(model.predictor[None])
        [z] = diagnostic.compute_z_scores(residuals[None], model.predictor[None])
        common_slope = model.build_mean_term(x[:, None])
        common_penalty = 0 if covariate is None or covariate.is_in_model else 1
        has_slopes = model.count_group_effects(diagnostic.codes) > 1
        columns = build_indicator_matrix(diagnostic.codes, diagnostic.n_groups, x)
        for alternative in groups.iter_group_alternatives(columns, z, model.build_mean_term):
            yield replace(
                alternative,
                name=GroupAlternativeKind.UNSHRUNK_EFFECTS if has_slopes else alternative.name,
                terms=[*alternative.terms, common_slope],
                n_parameters=alternative.n_parameters + common_penalty,
            )

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        diagnostic = self.diagnostic
        [x] = diagnostic.get_centered_covariate(model.predictor[None])
        columns = build_indicator_matrix(diagnostic.codes, diagnostic.n_groups, x)
        is_random = diagnostic.aspect == "slopes"
        return estimate_missing_term_size(model.add_slope(x), columns, is_random)

    def build_expansion(self, evidence: Evidence, model: LinearizedModel) -> ModelExpansion | None:
        diagnostic = self.diagnostic
        if diagnostic.covariate is None or diagnostic.aspect != "interaction":
            return None
        x, dummies = diagnostic.covariate.predictor_values, diagnostic.factor.dummies
        return build_term_expansion(model, [x, *dummies], [x * dummy for dummy in dummies])

    def build_variance_estimator(self, evidence: Evidence) -> VarianceEstimator | None:
        return build_cluster_estimator(self.diagnostic.codes)


class VaryingSlopePresentation(Presentation):
    diagnostic: VaryingSlopeDiagnostic

    def _format_group(self, group: int | np.integer) -> str:
        factor = self.diagnostic.factor
        return groups.format_group_label(factor.name, factor.levels[int(group)])

    def describe_finding(self, evidence: Evidence) -> Finding:
        diagnostic, scores = self.diagnostic, evidence.scores
        covariate, factor = diagnostic.covariate, diagnostic.factor
        [sums], [information] = diagnostic.compute_score_and_information(
            scores.residuals, scores.predictor
        )
        slopes, z = sums / information, sums / np.sqrt(information)
        name = covariate.name if covariate else "the fitted value"
        text = (
            f"The slope on {name} differs by {factor.name}: the residuals' standardised "
            f"slope is {slopes[z.argmin()]:+.2f} in {self._format_group(z.argmin())}, "
            f"and {slopes[z.argmax()]:+.2f} in {self._format_group(z.argmax())}"
        )
        if diagnostic.aspect == "interaction" and covariate:
            remedy = remedies.suggest_interaction(diagnostic.variable, covariate, factor)
            return Finding(text, remedy)
        remedy = self._describe_remedy(name, evidence)
        selected = select_significant_groups(z, evidence.alternative.selected_indices)
        if outlying := selected or find_outlying_groups(z, evidence.replicate_details):
            labels = format_name_list(map(self._format_group, outlying))
            text += f"; {labels} stand{'s' * (len(outlying) == 1)} apart"
            fallback = remedies.lowercase_first_letter(remedy)
            remedy = f"Look at those groups; if they are to stay, {fallback}"
        return Finding(text, remedy)

    def _describe_remedy(self, name: str, evidence: Evidence) -> str:
        factor = self.diagnostic.factor.name
        if evidence.alternative.name == GroupAlternativeKind.UNSHRUNK_EFFECTS:
            return f"Let the slope on {name} vary by {factor}; if it does, widen the slopes' prior"
        if self.diagnostic.covariate is None:
            return f"Give each level of {factor} a slope of its own on the other effects"
        term = f"({remedies.quote_column_name(name)} | {remedies.quote_column_name(factor)})"
        return remedies.suggest_mean_term(
            self.diagnostic.variable, f"a slope on {name} for each level of {factor}", term
        )

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        diagnostic, factor = self.diagnostic, self.diagnostic.factor
        [z] = diagnostic.compute_z_scores(evidence.scores.residuals, evidence.scores.predictor)
        plot_data = groups.build_sorted_group_plot(z, factor.levels, diagnostic.ranks, evidence)
        labels = f"{factor.name}, by slope", "slope of the group (standard errors)"
        return replace(plot_data, axis_labels=labels)
