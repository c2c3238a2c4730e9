"""Diagnostics of spatial and serial correlation, and the variance of a sum of dependent rows."""

import functools
import operator
from collections.abc import Iterator, Sequence
from enum import StrEnum, auto

import numpy as np
from scipy import sparse

from pymc_gof.aliases import Array
from pymc_gof.diagnostics import remedies
from pymc_gof.diagnostics.alternative_fits import ModelExpansion, fit_alternative_coefficients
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
    compute_bartlett_inflation,
    debias_correlations,
    estimate_correlation_size,
)
from pymc_gof.diagnostics.jackknife import VarianceEstimator
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.neighbors import Neighborhood, SpatialStructure
from pymc_gof.diagnostics.summaries import (
    compute_binned_means,
    describe_bin_size,
    stack_curve_with_band,
)
from pymc_gof.diagnostics.tangents import AlternativeModel, Matrix, RegressionTerm, scale_rows
from pymc_gof.diagnostics.variables import CheckedVariable, Response
from pymc_gof.results.check_schema import PlotData
from pymc_gof.statistics.builtin import compute_outlier_score, sum_lagged_products
from pymc_gof.statistics.scores import ResidualScores, build_indexer, standardize_rows, sum_by_code

# The main statistic targets its misfit closely, so a small weight gives enough power.
_DEPENDENCE_ALPHA_WEIGHT = 0.06
# A time series model claims to explain the dependence, so that is its main diagnostic.
_SERIES_ALPHA_WEIGHT = 0.35
# Errors that the model treats as independent nearly always correlate most at lag 1.
_LAG_STATISTICS = StatisticSpec("next", 0.8), StatisticSpec("later", 0.2, two_sided=False)
# A fitted time series absorbs most of lag 1, and leaves its misfit spread over the next lags.
_SERIES_LAG_STATISTICS = (
    StatisticSpec("next", 0.25),
    StatisticSpec("later", 0.25, two_sided=False),
    StatisticSpec("portmanteau", 0.5, two_sided=False),
)
# The weight of each lag in the portmanteau statistic, relative to the previous lag.
_PORTMANTEAU_DECAY = 0.75

# Correlated errors mimic any smooth term that the mean lacks, such as a slope for each subject. So
# such a term is preferred if it has at least this fraction of their gain.
_DEPENDENCE_RANKING_WEIGHT = 0.9
# Bambi cannot fit autoregressive errors, so for its models they are down-weighted further.
_BAMBI_AR_RANKING_WEIGHT = 0.7
# A correlation is reported if it is this many standard errors from the replicates' median.
_LAG_Z_THRESHOLD = 2.5
# Fewer clusters than this cannot estimate the variance of their sums.
_MIN_CLUSTER_COUNT = 5
# Autocorrelations are clipped to this, or the long-run variance would be unbounded.
_MAX_LONG_RUN_CORRELATION = 0.97
# A patch of neighbors grows until it has this fraction of the cells, this size, or this radius.
_MAX_PATCH_FRACTION, _MAX_PATCH_SIZE, _MAX_PATCH_RADIUS = 0.06, 100, 12


def build_cluster_estimator(codes: Array) -> VarianceEstimator | None:
    """Return the cluster-robust estimator of the variance of a sum over rows.

    Parameters
    ----------
    codes : ndarray, shape (row,)
        The cluster of each row. A row with code -1 is a cluster by itself.

    Returns
    -------
    VarianceEstimator or None
        None if there are fewer than `_MIN_CLUSTER_COUNT` clusters.
    """
    if codes.max() + 1 < _MIN_CLUSTER_COUNT:
        return None
    codes = np.where(codes < 0, codes.max() + np.cumsum(codes < 0), codes)
    return lambda values: np.square(sum_by_code(codes, values, codes.max() + 1)).sum(axis=1)


class NeighborGraph:
    """Sums over the pairs of a `Neighborhood`. A cell holds all rows of one time or location.

    Attributes
    ----------
    pairs_by_lag : list of ndarray, shape (2, pair)
        The pairs of cells at each lag. Throughout, `lag` is an index into this list, so 0 is lag 1.
    n_pairs : ndarray, shape (lag,)
    rows, cells : ndarray
        The rows that belong to a cell, and their cells.
    cell_sizes : ndarray, shape (cell,)
    """

    def __init__(self, neighborhood: Neighborhood) -> None:
        self.pairs_by_lag = neighborhood.pairs
        self.rows = np.flatnonzero(neighborhood.cells >= 0)
        self.cells = neighborhood.cells[self.rows]
        self.cell_sizes = np.bincount(self.cells)
        self.n_pairs = np.array([pairs.shape[1] for pairs in self.pairs_by_lag])
        self._pair_indexers = [
            (build_indexer(earlier), build_indexer(later)) for earlier, later in self.pairs_by_lag
        ]
        self._cell_order = None
        if (self.cell_sizes == 1).all():
            self._cell_order = build_indexer(self.rows[np.argsort(self.cells)])

    def aggregate_by_cell(self, residuals: Array) -> Array:
        """Map residuals (dataset, row) to standardized cell sums (dataset, cell)."""
        if self._cell_order is not None:  # each cell has one row
            return standardize_rows(residuals[:, self._cell_order])
        sums = sum_by_code(
            self.cells, standardize_rows(residuals[:, self.rows]), len(self.cell_sizes)
        )
        return standardize_rows(sums / np.sqrt(self.cell_sizes))

    def compute_correlations(self, residuals: Array) -> Array:
        """Compute correlations (dataset, lag) between cells, from residuals (dataset, row)."""
        z = self.aggregate_by_cell(residuals)
        sums = [sum_lagged_products(z, *pairs) for pairs in self._pair_indexers]
        return np.column_stack(sums) / np.maximum(self.n_pairs, 1)

    def compute_neighbor_means(self, z: Array, pairs: Array) -> Array:
        """Compute for each cell the mean of `z`, shape (cell,), over the cells paired with it."""
        counts = np.bincount(pairs[1], minlength=len(z))
        return np.bincount(pairs[1], z[pairs[0]], len(z)) / np.maximum(counts, 1)

    def _build_adjacency_matrix(self, pairs: Array) -> sparse.csr_array:
        return sparse.csr_array((np.ones(pairs.shape[1]), pairs[::-1]), (len(self.cell_sizes),) * 2)

    def _build_membership_matrix(self, n_rows: int) -> sparse.csr_array:
        """Return the indicator matrix of shape (row, cell)."""
        entries = np.ones(len(self.rows)), (self.rows, self.cells)
        return sparse.csr_array(entries, (n_rows, len(self.cell_sizes)))

    def compute_lagged_means(self, values: Matrix, lag: int) -> Matrix:
        """Compute for each row the mean of `values` over its neighbors in preceding cells.

        Regressing on preceding neighbors alone gives a valid likelihood, with no pair repeated.
        """
        membership, preceding = (
            self._build_membership_matrix(values.shape[0]),
            self._build_adjacency_matrix(np.sort(self.pairs_by_lag[lag], axis=0)),
        )
        means = scale_rows(membership.T, 1 / self.cell_sizes) @ values
        return membership @ (
            scale_rows(preceding, 1 / np.maximum(preceding.sum(axis=1), 1)) @ means
        )

    def build_ar_expansion(
        self, model: LinearizedModel, alternative: AlternativeModel, lags: Sequence[int]
    ) -> ModelExpansion:
        """Return generalized least squares (Prais and Winsten 1954) at the fitted correlations."""
        coefficients = fit_alternative_coefficients(model, alternative)

        def predict_from_lags(values: Matrix) -> Matrix:
            terms = zip(coefficients, lags, strict=True)
            return functools.reduce(
                operator.add, (c * self.compute_lagged_means(values, k) for c, k in terms)
            )

        # A row with no preceding neighbor has the marginal variance, not that of an innovation.
        ratio = np.var(model.residuals - predict_from_lags(model.residuals)) / model.residuals.var()
        weights = np.where(self.compute_lagged_means(np.ones(model.size), lags[0]) > 0, 1, ratio)
        return ModelExpansion(weights=weights, predict_from_lags=predict_from_lags)

    def estimate_long_run_variance(self, values: Array, lag: int) -> Array:
        """Estimate the variance of a sum of serially correlated `values`, shape (dataset, row).

        It is the larger of two estimates, since both are biased downward. One assumes an
        autoregression, at the first lag or at `lag`. The other sums Geyer's (1992) initial
        positive sequence.
        """
        sums = values @ self._build_membership_matrix(values.shape[1])
        unpaired = np.square(np.delete(values, self.rows, axis=1)).sum(axis=1)
        products = [sum_lagged_products(sums, *pairs) for pairs in self._pair_indexers]
        products = [
            np.square(sums).sum(axis=1),
            *products,
            *[0 * unpaired] * (1 - len(products) % 2),
        ]
        largest = np.maximum(products[1], products[1 + lag])
        rho = debias_correlations(np.nan_to_num(largest / products[0]), len(self.cell_sizes))
        rho = np.clip(rho, -_MAX_LONG_RUN_CORRELATION, _MAX_LONG_RUN_CORRELATION)
        pair_sums = np.add(products[::2], products[1::2])
        geyer = 2 * (pair_sums * np.cumprod(pair_sums > 0, axis=0)).sum(axis=0) - products[0]
        return unpaired + np.maximum(products[0] * (1 + rho) / (1 - rho), geyer)

    @functools.cached_property
    def _patches(self) -> sparse.csr_array:
        """The indicator matrix (cell, cell) of the cells within a few steps of each cell."""
        adjacency, count = self._build_adjacency_matrix(self.pairs_by_lag[0]), len(self.cell_sizes)
        patches = step = (adjacency + adjacency.T + sparse.eye_array(count)).astype(bool)
        for _ in range(_MAX_PATCH_RADIUS - 1):
            if patches.nnz / count < min(_MAX_PATCH_FRACTION * count, _MAX_PATCH_SIZE):
                patches = patches @ step
        return patches.astype(float)

    def estimate_spatial_variance(self, values: Array) -> Array:
        """Estimate the variance of a sum of `values` (dataset, row), from overlapping patches."""
        sums = (
            values
            @ self._build_membership_matrix(values.shape[1])
            / np.sqrt(self._patches.sum(axis=1))
        )
        unpaired = np.square(np.delete(values, self.rows, axis=1)).sum(axis=1)
        return unpaired + np.square(sums @ self._patches).sum(axis=1)


class SpatialScope(StrEnum):
    """Which rows are compared. It names both a statistic and the matching alternative model."""

    POOLED = auto()
    WITHIN_TIME = auto()


class SpatialDiagnostic(Diagnostic):
    """Moran's I, pooled over time and within each time. The details are the correlations."""

    aspect = "dependence"
    alpha_weight = _DEPENDENCE_ALPHA_WEIGHT
    sort_key = (9,)

    def __init__(self, variable: CheckedVariable, space: SpatialStructure) -> None:
        super().__init__(variable)
        self.against = space.locations.name
        self.graphs: dict[str, NeighborGraph] = dict(
            zip(SpatialScope, map(NeighborGraph, space.neighborhoods), strict=False)
        )
        self.statistic_specs = [StatisticSpec(scope, 1) for scope in self.graphs]

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        for space in context.covariate_context.spatial_structures:
            yield cls(context.response, space)

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        graphs = self.graphs.values()
        correlations = np.hstack([graph.compute_correlations(scores.residuals) for graph in graphs])
        return correlations * np.sqrt([graph.n_pairs[0] for graph in graphs]), correlations

    def get_graph_and_column(self, statistic_name: str) -> tuple[NeighborGraph, int]:
        """Return the graph of a statistic, and the index of its correlation among the details."""
        return self.graphs[statistic_name], list(self.graphs).index(statistic_name)


class SpatialAlternatives(Alternatives):
    """A regression of each residual on its preceding neighbors."""

    diagnostic: SpatialDiagnostic

    def get_ranking_weight(self) -> float:
        return _DEPENDENCE_RANKING_WEIGHT

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterator[AlternativeModel]:
        for scope, graph in self.diagnostic.graphs.items():
            column = graph.compute_lagged_means(residuals, 0)[:, None]
            yield AlternativeModel(scope, [RegressionTerm({"location": column})], 1)

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        graph, column = self.diagnostic.get_graph_and_column(evidence.statistic_name)
        [z], observed = graph.aggregate_by_cell(evidence.scores.residuals), evidence.details[column]
        # Spatial correlation also correlates the terms of Moran's I, and so inflates its variance.
        terms = z * graph.compute_neighbor_means(z, graph.pairs_by_lag[0]) - observed * z**2
        variance = terms @ terms + sum_lagged_products(terms, *graph.pairs_by_lag[0])
        inflation = max(1.0, variance * graph.n_pairs[0] / (2 * len(z) ** 2))
        replicated = evidence.replicate_details[:, column]
        n_pairs = graph.n_pairs[0] // 2  # each pair is listed in both directions
        return estimate_correlation_size(
            "correlation of neighbours", observed, replicated, n_pairs, inflation
        )

    def build_variance_estimator(self, evidence: Evidence) -> VarianceEstimator | None:
        scope = evidence.alternative.name or evidence.statistic_name
        return self.diagnostic.graphs[scope].estimate_spatial_variance


class SpatialPresentation(Presentation):
    diagnostic: SpatialDiagnostic

    def describe_finding(self, evidence: Evidence) -> Finding:
        graph, column = self.diagnostic.get_graph_and_column(evidence.statistic_name)
        noun = "mean residuals" if graph.cell_sizes.max() > 1 else "residuals"
        is_within = evidence.statistic_name == SpatialScope.WITHIN_TIME
        prior = self._suggest_spatial_prior()
        return Finding(
            f"{'Within each time, the' if is_within else 'The'} {noun} of neighbouring places "
            f"correlate at {evidence.details[column]:.2f}",
            f"Add a spatial effect{' for each time' * is_within}, such as {prior}",
        )

    def _suggest_spatial_prior(self) -> str:
        if self.diagnostic.against == "adjacency":
            return "a CAR or an ICAR prior"
        if self.diagnostic.variable.model.frontend.has_formula:
            return "hsgp() of the coordinates"
        return "a Gaussian process of the coordinates"

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        graph, column = self.diagnostic.get_graph_and_column(evidence.statistic_name)
        [z] = graph.aggregate_by_cell(evidence.scores.residuals)
        x = np.linspace(z.min(), z.max(), 12)
        neighbor_means = graph.compute_neighbor_means(z, graph.pairs_by_lag[0])
        points, bin_size = compute_binned_means(z, neighbor_means)
        lines = stack_curve_with_band(
            evidence.details[column] * x, evidence.replicate_details[:, [column]] * x
        )
        return PlotData("space", x, lines, points, describe_bin_size(bin_size))


def _get_ar_order(variable: Response) -> int:
    """Return the order of the model's autoregression, by ``pm.AR`` or by lagged copies of `y`."""
    y = variable.observed
    if variable.specification.has_family("AR"):  # its initial values have no residuals
        return y.values.shape[y.elements.axis] - y.tested_values.shape[y.elements.axis]
    return y.lag_count


class AutocorrelationDiagnostic(Diagnostic):
    """The autocorrelation at lag 1, the largest at a later lag, and a portmanteau statistic.

    The last is for time series models only. The details are the correlations at each lag.
    """

    aspect = "dependence"
    alpha_weight = _DEPENDENCE_ALPHA_WEIGHT
    sort_key = (8,)
    variable: Response

    def __init__(self, variable: Response, neighborhood: Neighborhood) -> None:
        super().__init__(variable)
        self.against, self.neighborhood = neighborhood.name, neighborhood
        self.graph, self.ar_order = NeighborGraph(neighborhood), _get_ar_order(variable)
        n_lags = len(neighborhood.pairs)
        self.statistic_specs = _LAG_STATISTICS[:n_lags]
        if self.ar_order or variable.specification.is_series:
            self.alpha_weight = _SERIES_ALPHA_WEIGHT
            self.statistic_specs = _SERIES_LAG_STATISTICS[:n_lags]

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        if neighborhood := context.covariate_context.time_neighborhood:
            yield cls(context.response, neighborhood)

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        correlations = self.graph.compute_correlations(scores.residuals)
        z = correlations * np.sqrt(self.graph.n_pairs)
        values = [z[:, 0]]
        if len(self.statistic_specs) > 1:
            values.append(compute_outlier_score(z[:, 1:]))
        if len(self.statistic_specs) > 2:
            # The cube root of the weighted portmanteau statistic is approximately normal.
            values.append(np.cbrt(np.square(z) @ _PORTMANTEAU_DECAY ** np.arange(z.shape[1])))
        return np.column_stack(values), correlations


def _select_lags(diagnostic: AutocorrelationDiagnostic, evidence: Evidence) -> tuple[int, int]:
    """Return the indices of the lag to report, and of the last lag that the model needs."""
    differences = np.abs(evidence.details - np.median(evidence.replicate_details, axis=0))
    z = differences * np.sqrt(diagnostic.graph.n_pairs)
    first = int(evidence.statistic_name == "later")
    lag = 0 if evidence.statistic_name == "next" else first + int(z[first:].argmax())
    last_lag = max(evidence.alternative.selected_indices, default=lag)
    if diagnostic.ar_order:
        # The residuals' first lag contains the first lag of the data that the model omits.
        last_lag = max(last_lag, diagnostic.ar_order)
        lag = last_lag if last_lag < len(z) and z[last_lag] > _LAG_Z_THRESHOLD else lag
    return lag, last_lag


class AutocorrelationAlternatives(Alternatives):
    """Autoregressive errors, at the first one or two lags or at the strongest lag alone."""

    diagnostic: AutocorrelationDiagnostic

    def get_ranking_weight(self) -> float:
        has_formula = self.diagnostic.variable.specification.has_formula
        return _BAMBI_AR_RANKING_WEIGHT if has_formula else _DEPENDENCE_RANKING_WEIGHT

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterator[AlternativeModel]:
        graph = self.diagnostic.graph
        n_lags = len(graph.pairs_by_lag)
        z = np.abs(graph.compute_correlations(residuals[None])[0]) * np.sqrt(graph.n_pairs)
        for lags in dict.fromkeys([(0,), (0, 1)[:n_lags], (int(z.argmax()),)]):
            columns = np.column_stack([graph.compute_lagged_means(residuals, lag) for lag in lags])
            terms = [RegressionTerm({"location": columns})]
            penalty = np.log(n_lags) if lags[0] else 0
            yield AlternativeModel("lags", terms, len(lags), penalty, selected_indices=lags)

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        """Estimate the correlation at the finding's lag, or at lag 1 if there is no finding."""
        lag = _select_lags(self.diagnostic, evidence)[0] if evidence.is_rejected else 0
        return estimate_correlation_size(
            f"correlation at lag {lag + 1}",
            evidence.details[lag],
            evidence.replicate_details[:, lag],
            self.diagnostic.graph.n_pairs[lag],
            compute_bartlett_inflation(evidence.details, lag + 1),
        )

    def build_expansion(self, evidence: Evidence, model: LinearizedModel) -> ModelExpansion | None:
        if not self.diagnostic.variable.specification.has_family("Normal"):
            return None
        lags = evidence.alternative.selected_indices or [0]
        return self.diagnostic.graph.build_ar_expansion(model, evidence.alternative, lags)

    def build_variance_estimator(self, evidence: Evidence) -> VarianceEstimator | None:
        lag, _ = _select_lags(self.diagnostic, evidence)
        return functools.partial(self.diagnostic.graph.estimate_long_run_variance, lag=lag)


class AutocorrelationPresentation(Presentation):
    diagnostic: AutocorrelationDiagnostic

    def describe_finding(self, evidence: Evidence) -> Finding:
        lag, last_lag = _select_lags(self.diagnostic, evidence)
        text = f"Residuals {lag + 1} steps apart" if lag else "Successive residuals"
        if self.diagnostic.graph.cell_sizes.max() > 1:
            text += ", averaged within each time,"
        text += f" correlate at {np.clip(evidence.details[lag], -1, 1):.2f}"
        if abs(replicated := np.median(evidence.replicate_details[:, lag])) > 0.1:
            text += f", where the fit alone would leave {replicated:.2f}"
        remedy = self._describe_remedy(last_lag + 1)
        if assumption := self.diagnostic.neighborhood.assumption:
            text += f"; {assumption}"
            remedy += "; if the rows are not in the order of time, look for what they are sorted by"
        return Finding(text, remedy)

    def _describe_remedy(self, order: int) -> str:
        specification, time_name = self.diagnostic.variable.specification, self.diagnostic.against
        if self.diagnostic.ar_order:
            return f"Add lag {order} to the autoregression"
        if specification.has_family("StateSpace"):
            return f"Add an autoregressive or a moving-average term, up to lag {order}"
        if specification.is_series:
            return f"Let each step depend on the earlier steps, up to lag {order}"
        errors = "autoregressive errors" + (f" with lag {order}" if order > 1 else "")
        if specification.has_formula:
            column = remedies.quote_column_name(time_name)
            example = f", such as bs({column}, df=6)" if time_name else ""
            return f"Add a smooth trend{example}; {errors} need PyMC, as Bambi has none"
        return f"Add {errors}, or a smooth trend"

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        n_lags = len(self.diagnostic.graph.pairs_by_lag)
        lines = stack_curve_with_band(evidence.details, evidence.replicate_details)
        if n_lags > 1:
            # Lag 1 gets half of the band's type I error rate, and the later lags the other half.
            lines[1:, 0] = np.quantile(evidence.replicate_details[:, 0], [0.0125, 0.9875])
            lines[:, 1:] = stack_curve_with_band(
                evidence.details[1:], evidence.replicate_details[:, 1:], level=0.975
            )
        return PlotData("lags", 1 + np.arange(n_lags), lines)
