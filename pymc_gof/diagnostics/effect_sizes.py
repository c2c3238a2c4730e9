"""Effect sizes with 90% intervals: missing terms, dispersion, counts and correlations."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special, stats

from pymc_gof.aliases import Array
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.tangents import Matrix, scale_rows
from pymc_gof.diagnostics.variables import Response
from pymc_gof.inference.base import resample_indices

#: Probability that a 90% interval misses the true value at each end. It is below 0.05 to allow for
#: the approximations behind the intervals.
INTERVAL_TAIL_PROBABILITY = 0.04
#: The normal quantile of an interval's upper endpoint.
INTERVAL_Z = float(-special.ndtri(INTERVAL_TAIL_PROBABILITY))
#: A nonnegative effect size is estimated as zero unless its p-value is below this.
NULL_SIZE_PVALUE_THRESHOLD = 1 / 3
# A noncentrality is sought up to this multiple of the statistic.
_MAX_NONCENTRALITY_RATIO = 1e6

MISSING_TERM_MEASURE = "missing term, in residual deviations"
# A direction counts as spanned by the model if the fit leaves less than this fraction of its
# variance.
_MIN_UNEXPLAINED_FRACTION = 0.05
# Up to this many sparse columns are projected exactly. More are normalized one by one.
_MAX_EXACT_PROJECTION_COLUMNS = 24
# A direction shorter than this fraction of the longest is treated as linearly dependent.
_TERM_RANK_RTOL = 1e-6

DISPERSION_MEASURE = "ratio of the variance to the model's"
# The means and variances of counts are simulated at this many posterior draws.
_PEARSON_DRAW_COUNT = 16
# Each draw gets about this many simulated values in total, within these bounds on the dataset
# count.
_PEARSON_VALUES_PER_DRAW = 2**15
_DATASETS_PER_DRAW_BOUNDS = (6, 64)
# A variance is reliable if it rests on this many simulated values that differ from the mode.
_MIN_SIMULATED_EVENT_COUNT = 30

# The theoretical variance of a correlation has the weight of this many replicates.
_VARIANCE_PSEUDOCOUNT = 60


class EffectSize(NamedTuple):
    """The estimated size of a misfit.

    Attributes
    ----------
    measure : str
        What is measured, as shown in reports.
    value, lower, upper : float
        The estimate and its 90% interval; NaN if unknown.
    """

    measure: str
    value: float = np.nan
    lower: float = np.nan
    upper: float = np.nan


def estimate_noncentrality(
    ratio: float, df: float, residual_df: float, squared_cv: float = 0.0, n_choices: float = 1
) -> tuple[float, float, float]:
    """Estimate the noncentrality λ of an F ratio.

    The test is inverted (Steiger 2004), with Patnaik's (1949) approximation of the noncentral
    distribution.

    Parameters
    ----------
    ratio : float
        The F statistic.
    df, residual_df : float
        Its numerator and denominator degrees of freedom.
    squared_cv : float
        Squared coefficient of variation of λ itself, between samples of rows or of groups.
    n_choices : float
        Number of independent ratios that `ratio` is the maximum of.

    Returns
    -------
    estimate, lower, upper : float
        The median-unbiased estimate and its interval.
    """

    def compute_cdf(value: float, noncentrality: float) -> float:
        mean = df + noncentrality
        variance = 2 * df + 4 * noncentrality + squared_cv * noncentrality**2
        cdf_of_others = special.fdtr(df, residual_df, value) ** (n_choices - 1)
        return special.fdtr(2 * mean**2 / variance, residual_df, value * df / mean) * cdf_of_others

    def solve_noncentrality(value: float, probability: float) -> float:
        """Return the λ under which `value` is the quantile at `probability`."""
        log_upper_bound = np.log1p(_MAX_NONCENTRALITY_RATIO * df * (1 + value))
        if compute_cdf(value, 0) <= probability:
            return 0.0
        if not compute_cdf(value, np.expm1(log_upper_bound)) < probability:
            return np.inf
        root = optimize.brentq(
            lambda t: compute_cdf(value, np.expm1(t)) - probability, 0, log_upper_bound, xtol=1e-5
        )
        return float(np.expm1(root))

    # A ratio that is small by chance would otherwise exclude every misfit, however slight.
    null_median = special.fdtri(df, residual_df, 0.5 ** (1 / n_choices))
    estimate = (
        solve_noncentrality(ratio, 0.5)
        if compute_cdf(ratio, 0) > 1 - NULL_SIZE_PVALUE_THRESHOLD
        else 0.0
    )
    return (
        estimate,
        solve_noncentrality(ratio, 1 - INTERVAL_TAIL_PROBABILITY),
        solve_noncentrality(max(ratio, null_median), INTERVAL_TAIL_PROBABILITY),
    )


def estimate_missing_term_size(
    model: LinearizedModel, columns: Matrix, is_random: bool = False, n_choices: float = 1
) -> EffectSize:
    """Estimate the RMS of a missing mean term, in units of the residual SD that it would leave.

    The component that the model's terms can absorb is excluded.

    Parameters
    ----------
    model : LinearizedModel
        The linearized model.
    columns : ndarray or sparse array, shape (residual, coefficient)
        The term's design. Sparse columns must share no row.
    is_random : bool
        Whether the columns are a sample of groups, so that the interval is for their population.
    n_choices : float
        Number of terms that this one was the strongest of.

    Returns
    -------
    EffectSize
    """
    root_information = np.sqrt(model.information)
    weighted = scale_rows(columns, model.intercept_column[0] * root_information)
    if isinstance(weighted, np.ndarray):
        basis, df = _build_residualized_basis(model, weighted)
    elif weighted.shape[1] <= _MAX_EXACT_PROJECTION_COLUMNS:
        basis, df = _build_residualized_basis(model, weighted.toarray())
    else:
        basis, df = _normalize_sparse_columns(model, weighted)
    residual_df = model.size - model.projection.effective_parameter_count - df
    if not min(df, residual_df) > 0.5:
        return EffectSize(MISSING_TERM_MEASURE)

    scores = basis.T @ (model.residuals / root_information)
    explained = scores @ scores
    total = np.square(model.residuals).sum() / model.information.mean()
    if not total > explained:
        return EffectSize(MISSING_TERM_MEASURE)
    squares = np.square(basis @ scores)
    squared_cv = np.nan_to_num(squares.var() / squares.mean() ** 2) / model.size
    ratio = explained / df / ((total - explained) / residual_df)
    noncentralities = estimate_noncentrality(
        ratio, df, residual_df, squared_cv + is_random * 2 / df, n_choices
    )
    return EffectSize(MISSING_TERM_MEASURE, *np.sqrt(np.divide(noncentralities, model.size)))


def _build_residualized_basis(model: LinearizedModel, columns: Array) -> tuple[Array, float]:
    """Return a basis in which the scores are independent with unit variance, and its rank."""
    squares, axes = np.linalg.eigh(columns.T @ columns)
    is_independent = squares > _TERM_RANK_RTOL**2 * squares[-1]
    basis = columns @ (axes[:, is_independent] / np.sqrt(squares[is_independent]))
    unexplained, directions = np.linalg.eigh(
        basis.T @ (basis - model.projection.project_values(basis))
    )
    is_new = unexplained > _MIN_UNEXPLAINED_FRACTION
    return basis @ (directions[:, is_new] / np.sqrt(unexplained[is_new])), float(is_new.sum())


def _normalize_sparse_columns(
    model: LinearizedModel, columns: sparse.sparray
) -> tuple[Matrix, float]:
    """Return `columns` scaled to unit length, and their degrees of freedom after the fit."""
    lengths = np.sqrt(columns.power(2).sum(axis=0))
    basis = sparse.csr_array(columns / np.where(lengths > 0, lengths, 1))
    return basis, np.count_nonzero(lengths) - model.projection.estimate_trace(basis)


def estimate_dispersion_ratio(squares: Array, df: float) -> EffectSize:
    """Estimate a variance ratio, with an interval from a gamma distribution.

    That distribution has the empirical variance of `squares`, but at least that of normal errors.

    Parameters
    ----------
    squares : ndarray, shape (residual,)
        Squared standardized residuals.
    df : float
        Their degrees of freedom.

    Returns
    -------
    EffectSize
    """
    value = squares.sum() / df
    relative_variance = max(np.nan_to_num(squares.var() / squares.mean() ** 2), 2) / df
    shape = 1 / relative_variance
    # The variance is itself uncertain where a few squares make up most of it.
    excess = np.nan_to_num(stats.kurtosis(squares, fisher=False), nan=1) - 1
    tail = special.ndtr(
        special.stdtrit(max(2 * len(squares) / max(excess, 1e-9), 2), INTERVAL_TAIL_PROBABILITY)
    )
    return EffectSize(
        DISPERSION_MEASURE, value, *(value * shape / special.gammaincinv(shape, [1 - tail, tail]))
    )


class PearsonResiduals(NamedTuple):
    """Pearson residuals of one response.

    Attributes
    ----------
    residuals : ndarray, shape (residual,)
        The errors divided by the model's SD.
    df : float
        Their degrees of freedom, less those of the fit.
    means : ndarray, shape (residual,)
        The fitted means.
    """

    residuals: Array
    df: float
    means: Array


def compute_pearson_residuals(variable: Response, draws: Array, weights: Array) -> PearsonResiduals:
    """Compute Pearson residuals from simulated means and variances.

    Parameters
    ----------
    variable : Response
        The observed variable.
    draws : ndarray, shape (draw, parameter)
        Posterior draws.
    weights : ndarray, shape (draw,)
        Weights of the draws.

    Returns
    -------
    PearsonResiduals
    """
    model, y, rng = variable.model, variable.observed, np.random.default_rng(0)
    assert y.distribution is not None
    count = int(np.clip(_PEARSON_VALUES_PER_DRAW // variable.size, *_DATASETS_PER_DRAW_BOUNDS))
    means, variances = np.empty((2, _PEARSON_DRAW_COUNT, variable.size))
    for k, draw in enumerate(draws[resample_indices(weights, _PEARSON_DRAW_COUNT)]):
        parameters = model.compute_likelihood_parameters(
            variable.index, draw[None, None], model.get_data_batch()
        )
        shape = count, *y.tested_values.shape
        simulated = y.distribution.sample_values(rng, [p[:, 0] for p in parameters], shape).reshape(
            count, -1
        )
        means[k], variances[k] = simulated.mean(axis=0), simulated.var(axis=0, ddof=1)
    variance = variances.mean(axis=0)
    errors = y.tested_values.ravel() - means.mean(axis=0)
    # Monte Carlo error adds to each square, and biases the reciprocal of a variance upward.
    mc_variance = variances.var(axis=0, ddof=1) / _PEARSON_DRAW_COUNT
    # The posterior variance of a mean, over that of its observation, is its leverage.
    posterior_variance = means.var(axis=0, ddof=1) - variance / count
    mc_variance_of_means = variance / (count * _PEARSON_DRAW_COUNT)
    is_rare = variance * _PEARSON_DRAW_COUNT * count < _MIN_SIMULATED_EVENT_COUNT
    if is_rare.any():
        variance = np.where(is_rare, variance[is_rare].mean(), variance)
        mc_variance = mc_variance * ~is_rare
    varies = variance > 0
    precisions = np.where(varies, variance / (variance**2 + mc_variance), 0)
    df = max(float(varies.sum() - precisions @ (posterior_variance - mc_variance_of_means)), 1)
    return PearsonResiduals(errors * np.sqrt(precisions), df, means.mean(axis=0))


def estimate_count_ratio(measure: str, count: int, total: int, unit: float) -> EffectSize:
    """Estimate `count / unit`, with the Clopper-Pearson interval.

    Parameters
    ----------
    measure : str
        Name of the effect size.
    count, total : int
        Number of events, and of values.
    unit : float
        The count that corresponds to a ratio of 1.

    Returns
    -------
    EffectSize
        NaN unless `unit` is positive.
    """
    if not unit > 0:
        return EffectSize(measure)
    proportions = stats.binomtest(count, total).proportion_ci(1 - 2 * INTERVAL_TAIL_PROBABILITY)
    return EffectSize(measure, count / unit, *(np.array(proportions) * total / unit))


def estimate_correlation_size(
    measure: str, observed: float, replicated: Array, n_pairs: int, inflation: float
) -> EffectSize:
    """Estimate a residual correlation, less the correlation that fitting alone induces.

    Parameters
    ----------
    measure : str
        Name of the effect size.
    observed : float
        The correlation in the data.
    replicated : ndarray, shape (replicate,)
        The correlations in the replicates, which give the bias and the variance.
    n_pairs : int
        Number of neighbor pairs.
    inflation : float
        Factor by which the dependence itself inflates that variance.

    Returns
    -------
    EffectSize
    """
    count = len(replicated)
    angle, null_angle = np.arcsin(
        np.clip([debias_correlations(observed, n_pairs), replicated.mean()], -1, 1)
    )
    # Few replicates estimate the variance poorly, so it is pooled with that of independent pairs.
    variance = np.average(
        [replicated.var(ddof=1), 1 / n_pairs], weights=[count, _VARIANCE_PSEUDOCOUNT]
    )
    std = np.sqrt(variance * (inflation + 1 / count)) / max(np.cos(angle), 0.1)
    angles = angle - null_angle + INTERVAL_Z * std * np.array([0, -1, 1])
    return EffectSize(measure, *np.sin(np.clip(angles, -np.pi / 2, np.pi / 2)))


def debias_correlations(correlations: Array | float, count: int) -> Array:
    """Correct the bias toward zero of `correlations` among `count` residuals (Kendall 1954)."""
    return np.multiply(correlations, 1 + 4 / count)


def compute_bartlett_inflation(correlations: Array, lag: int) -> float:
    """Compute the variance of an autocorrelation, relative to white noise (Bartlett 1946).

    Parameters
    ----------
    correlations : ndarray, shape (lag,)
        Autocorrelations from lag 1. They are extended by geometric decay if `lag` is 1, and
        otherwise by zeros.
    lag : int
        The lag whose variance is computed.

    Returns
    -------
    float
    """
    count = len(correlations)
    rate = np.clip(correlations[lag - 1], -0.99, 0.99) if lag == 1 else 0.0
    rho = np.concatenate(
        [[1], correlations, correlations[-1] * rate ** np.arange(1, 2 * count + 1)]
    )
    k = np.arange(1, 2 * count + 1)
    return float(np.square(rho[k + lag] + rho[np.abs(k - lag)] - 2 * rho[lag] * rho[k]).sum())
