"""What the trend and group diagnostics share: signals, and bases along a numeric covariate.

A *signal* is a value per row whose expectation reveals a misfit of one aspect: the standardized
residual for "mean", and its standardized square for "spread".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate

from pymc_gof.aliases import Array
from pymc_gof.diagnostics.base import Diagnostic, Evidence
from pymc_gof.diagnostics.covariates import Covariate
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.model_covariates import MIN_COVARIATE_VALUE_COUNT
from pymc_gof.diagnostics.summaries import compute_residual_moments
from pymc_gof.diagnostics.tangents import Matrix, RegressionTerm
from pymc_gof.diagnostics.variables import CheckedVariable, Response
from pymc_gof.statistics.scores import ResidualScores, standardize_rows, sum_by_code

#: The weights of the two aspects, each of which is divided among the covariates. A missing
#: predictor or nonlinear term is the misfit that most often changes a conclusion.
ALPHA_WEIGHT_BY_ASPECT = {"mean": 0.35, "spread": 0.25}
# `Diagnostic.absorption_threshold` for a trend that the model already has.
_TREND_ABSORPTION_THRESHOLD = 0.6
# Fitted values whose rank correlation with a covariate reaches this add no new test.
_FITTED_CORRELATION_THRESHOLD = 0.9999
# The ranking weight of heteroscedasticity, if the family has no dispersion parameter.
_NO_DISPERSION_RANKING_WEIGHT = 0.6
# A fitted variance is clipped to at least this fraction of the average variance.
_MIN_RELATIVE_VARIANCE = 0.1


class TrendBasis(NamedTuple):
    """A line, a parabola and bins along a numeric variable.

    Attributes
    ----------
    polynomials : ndarray, shape (dataset, 2, row)
        The line and the parabola, standardized and uncorrelated.
    bin_indices : ndarray, shape (dataset, row)
    bin_counts : ndarray, shape (dataset, bin)
    bin_totals : ndarray, shape (dataset, 2, bin)
        The sum of each polynomial in each bin.
    """

    polynomials: Array
    bin_indices: Array
    bin_counts: Array
    bin_totals: Array

    @classmethod
    def from_values(cls, x: Array, n_bins: int, codes: Array | None = None) -> TrendBasis:
        """Build the basis of `x` (dataset, row), with bins from `codes` or else of equal counts."""
        return cls._from_sorted(x, np.sort(x), n_bins, codes)

    @classmethod
    def from_fitted(cls, scores: ResidualScores, n_bins: int) -> TrendBasis:
        """Build the basis of the fitted values, clipped to their fences. It is cached."""

        def build_basis() -> TrendBasis:
            ordered = np.sort(scores.fitted)
            fences = _compute_tukey_fences(ordered)
            return cls._from_sorted(
                scores.fitted.clip(*fences), ordered.clip(*fences), n_bins, None
            )

        return scores.get_cached(("axis", n_bins), build_basis)

    @classmethod
    def _from_sorted(cls, x: Array, ordered: Array, n_bins: int, codes: Array | None) -> TrendBasis:
        # The median is subtracted, or a large offset would swamp the variation.
        median = _compute_sorted_quantile(ordered, 0.5)
        x, ordered = x - median, ordered - median
        line = standardize_rows(x)
        # Without clipping, a few outlying values would dominate the parabola.
        square = standardize_rows(
            np.square(standardize_rows(np.clip(x, *_compute_tukey_fences(ordered))))
        )
        parabola = square - line * _compute_mean_product(square, line)
        std = np.sqrt(_compute_mean_product(parabola, parabola))
        parabola *= (std > 1e-6) / np.maximum(std, 1e-6)
        if codes is None:
            rows = zip(x, ordered, strict=True)
            codes = np.array(
                [_assign_rank_bins(row, sorted_row, n_bins) for row, sorted_row in rows], np.intp
            )
        counts = np.array([np.bincount(row, minlength=n_bins) for row in codes])
        totals = np.stack(
            [sum_by_code(codes, line, n_bins), sum_by_code(codes, parabola, n_bins)], axis=1
        )
        return cls(np.stack([line, parabola], axis=1), codes, counts, totals)


def _compute_mean_product(a: Array, b: Array) -> Array:
    return np.vecdot(a, b)[..., None] / a.shape[-1]


def _assign_rank_bins(x: Array, ordered: Array, n_bins: int) -> Array:
    """Assign each value of `x` to a bin by its midrank. `ordered` is `x` sorted."""
    n, numbers = len(x), np.arange(1, n_bins)
    first = ordered[np.minimum(np.ceil(numbers * n / n_bins - 0.5).astype(int), n - 1)]
    doubled_rank = np.searchsorted(ordered, first) + np.searchsorted(ordered, first, side="right")
    edges = np.where(doubled_rank * n_bins >= 2 * numbers * n, first, np.nextafter(first, np.inf))
    return (x >= edges[:, None]).sum(axis=0, dtype=np.min_scalar_type(n_bins))


def _compute_sorted_quantile(ordered: Array, probability: float) -> Array:
    """Return ``np.quantile`` of each sorted row as a column, without partitioning again."""
    index, fraction = divmod(probability * (ordered.shape[-1] - 1), 1)
    below, above = ordered[..., [int(index)]], ordered[..., [int(index) + (fraction > 0)]]
    return below + fraction * (above - below)


def _compute_tukey_fences(ordered: Array) -> tuple[Array, Array]:
    low, high = _compute_sorted_quantile(ordered, 0.25), _compute_sorted_quantile(ordered, 0.75)
    margin = np.where(high > low, 3 * (high - low), np.inf)
    return low - margin, high + margin


def clip_to_fences(x: Array) -> Array:
    """Clip `x` to Tukey's outer fences along its last axis."""
    return np.clip(x, *_compute_tukey_fences(np.sort(x)))


def has_fitted_variation(fitted: Array) -> bool:
    """Return whether `fitted`, shape (row,), is long enough and varies enough to test a trend."""
    return len(fitted) >= MIN_COVARIATE_VALUE_COUNT and bool(np.ptp(fitted) > 1e-9)


def has_distinct_ordering(fitted: Array, covariates: Sequence[Covariate]) -> bool:
    """Return whether `fitted`, shape (row,), orders the rows unlike every numeric covariate."""
    return all(
        x.is_factor or x.compute_rank_correlation(fitted) < _FITTED_CORRELATION_THRESHOLD
        for x in covariates
    )


def build_natural_spline_basis(x: Array, n_columns: int) -> Array:
    """Build the nonlinear columns of a natural cubic spline with knots at quantiles.

    Parameters
    ----------
    x : ndarray, shape (row,)
    n_columns : int
        The number of interior knots. Tied quantiles reduce it.

    Returns
    -------
    ndarray, shape (row, column)
        With a constant and a line, these columns span the splines.
    """
    knots = np.unique(np.quantile(x, np.linspace(0, 1, n_columns + 2)))
    if len(knots) < 3:
        return np.empty((len(x), 0))
    return interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x)[:, 1:-1]


def get_testable_aspects(response: Response) -> tuple[str, ...]:
    """Return the aspects to test. The variance of binary values follows from their mean."""
    return ("mean",) if response.is_binary else ("mean", "spread")


def get_ranking_weight(aspect: str, variable: CheckedVariable) -> float:
    """Return the ranking weight of `aspect`. A dispersion must exist before it can vary."""
    lacks_dispersion = isinstance(variable, Response) and variable.specification.has_family(
        "Poisson", "Binomial"
    )
    return _NO_DISPERSION_RANKING_WEIGHT if aspect == "spread" and lacks_dispersion else 1.0


def get_aspect_sort_key(aspect: str, covariate_index: int) -> tuple[int, int]:
    """Return a `sort_key`: the mean before the spread, then by `covariate_index`."""
    return 6 if aspect == "mean" else 7, covariate_index


def compute_aspect_signal(aspect: str, scores: ResidualScores) -> Array:
    """Compute the signal of an aspect.

    Parameters
    ----------
    aspect : {"mean", "spread"}
    scores : ResidualScores

    Returns
    -------
    ndarray, shape (dataset, row)
        It has mean 0 and a variance of about 1. It is invariant to the residuals' scale, so
        overdispersion does not affect it.
    """

    def compute_spread_signal() -> Array:
        squares = scores.moments[1]
        return (squares / np.maximum(squares.mean(axis=-1, keepdims=True), 1e-12) - 1) / np.sqrt(2)

    return scores.z if aspect == "mean" else scores.get_cached("spread", compute_spread_signal)


def get_absorption_threshold(aspect: str, is_in_model: bool) -> float:
    """Return `Diagnostic.absorption_threshold` for a test along a covariate.

    The remainder of a trend that `is_in_model` is not worth testing. That of an omitted
    trend is, since group effects absorb most of an omitted group-level predictor.
    """
    return (
        _TREND_ABSORPTION_THRESHOLD
        if aspect == "mean" and is_in_model
        else Diagnostic.absorption_threshold
    )


def compute_relative_std(curve: Array) -> Array:
    """Convert a `curve` through the spread signal to standard deviations over the average one."""
    return np.sqrt(np.maximum(1 + np.sqrt(2) * curve, _MIN_RELATIVE_VARIANCE))


def has_positive_variance(curve: Array) -> bool:
    """Return whether a `curve` through the spread signal implies only positive variances."""
    return bool(1 + np.sqrt(2) * curve.min() > 0)


def compute_effect_size_moments(
    variable: CheckedVariable, evidence: Evidence
) -> tuple[Array, Array]:
    """Return residuals (row,) and their squares. Counts use Pearson's, as their dispersion does."""
    if isinstance(variable, Response) and variable.is_discrete:
        residuals = evidence.get_pearson_residuals().residuals
        return residuals, np.square(residuals)
    return compute_residual_moments(
        evidence.scores, isinstance(variable, Response) and variable.has_atoms
    )


def build_aspect_term(
    aspect: str, model: LinearizedModel, columns: Matrix, is_random: bool = False
) -> RegressionTerm:
    """Build a term of the linear predictor or of the log scale.

    Parameters
    ----------
    aspect : {"mean", "spread"}
    model : LinearizedModel
    columns : ndarray or sparse array, shape (row, coefficient)
    is_random : bool
        Whether the coefficients share a normal prior.

    Returns
    -------
    RegressionTerm
    """
    if aspect == "mean":
        return model.build_mean_term(columns, is_random)
    if isinstance(columns, np.ndarray):  # `DispersionAlternatives` fits the overall scale
        columns = columns - columns.mean(axis=0)
    return RegressionTerm({"log_scale": columns}, is_random)
