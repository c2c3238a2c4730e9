"""The built-in test statistics.

The functions of a `Pit` serve `calibrated_pvalue`, which averages them over the posterior. Each
reduces the observation axis, so a batch (dataset, draw, observation) gives (dataset, draw).
`check_model` averages the residuals first; where it needs another form of a statistic, that form
follows the first.

The first group are distances between the empirical CDF F_n of the PIT values u and the uniform CDF.
With atoms, each quadratic distance is its mean over all randomizations of the PIT: the distance of
the mean ECDF, plus the integral of the ECDF's variance. Without that second term the null mean
would depend on the parameters, and on binary data p would concentrate near 0.5. The statistics of
the second group each target one kind of misfit.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_gof.aliases import Array, LogCdfLogSf, Tail
from pymc_gof.backend.elementwise import TapeNode, fuse_elementwise, log
from pymc_gof.statistics.pit import Pit


def _get_plotting_positions(u: Array) -> Array:
    """Return (i - 1/2) / n for the last axis of `u`."""
    return _compute_plotting_positions(u.shape[-1])[0]


@functools.lru_cache(maxsize=4)
def _compute_plotting_positions(n: int) -> tuple[Array, Array]:
    """Return the positions and their complements, which cost a fifth of a statistic at large n."""
    positions = (np.arange(n) + 0.5) / n
    return positions, 1 - positions


@fuse_elementwise
def _compute_atom_tail_variance(larger: TapeNode, smaller: TapeNode) -> list[TapeNode]:
    """Compute an atom's variance term from the tail probabilities at its two endpoints.

    A narrow atom uses a series.
    """
    ratio = (larger > 0).where(smaller / larger, 1)
    relative_width, entropy = 1 - ratio, (ratio > 0).where(ratio * log(ratio), 0)
    return [
        (relative_width > 1e-3).where(
            (1 - relative_width / 2 + entropy / relative_width) / relative_width, relative_width / 6
        )
    ]


def _compute_tail_variance(pit: Pit, side: int) -> Array | float:
    """Compute the variance term under the weight 1 / u (`side` 0) or 1 / (1 - u) (`side` 1)."""
    if not pit.has_atoms:
        return 0.0
    start, end = pit.interval
    if pit.has_extreme_atoms:
        endpoint_tails = (
            np.ones(()),
            np.exp(-np.abs(pit.upper_endpoint_logs[side] - pit.lower_endpoint_logs[side])),
        )
    else:
        endpoint_tails = (1 - start, 1 - end) if side else (end, start)
    return _compute_atom_tail_variance(*endpoint_tails)[0].mean(axis=-1)


def _compute_atom_widths(pit: Pit) -> Array:
    return pit.interval[1] - pit.interval[0] if pit.has_atoms else np.zeros(1)


def compute_anderson_darling(pit: Pit) -> Array:
    """Compute n times the integral of (F_n - u)^2 / (u (1 - u)).

    Parameters
    ----------
    pit : Pit
        A batch shaped (..., observation).

    Returns
    -------
    ndarray, shape (...)
    """
    if pit.histogram:
        return pit.histogram.compute_anderson_darling()
    lower, upper = pit.sorted_logs
    positions, complement = _compute_plotting_positions(lower.shape[-1])
    distance = -positions.size - 2 * (np.vecdot(lower, positions) + np.vecdot(upper, complement))
    return distance + (_compute_tail_variance(pit, 0) + _compute_tail_variance(pit, 1))


def compute_anderson_darling_upper(pit: Pit) -> Array:
    """Compute n times the integral of (F_n - u)^2 / (1 - u)."""
    u, upper = pit.sorted_values, pit.sorted_logs[1]
    distance = u.shape[-1] / 2 - 2 * (u + (1 - _get_plotting_positions(u)) * upper).sum(axis=-1)
    return distance + _compute_tail_variance(pit, 1)


def compute_anderson_darling_lower(pit: Pit) -> Array:
    """Compute n times the integral of (F_n - u)^2 / u."""
    u, lower = pit.sorted_values, pit.sorted_logs[0]
    return (
        -1.5 * u.shape[-1]
        + 2 * (u - _get_plotting_positions(u) * lower).sum(axis=-1)
        + _compute_tail_variance(pit, 0)
    )


def compute_kolmogorov_smirnov(pit: Pit) -> Array:
    """Compute the maximum of |F_n - u|."""
    u = pit.sorted_values
    return np.abs(u - _get_plotting_positions(u)).max(axis=-1) + 0.5 / u.shape[-1]


def compute_kuiper(pit: Pit) -> Array:
    """Compute the maximum of F_n - u plus the maximum of u - F_n."""
    u = pit.sorted_values
    return np.ptp(u - _get_plotting_positions(u), axis=-1) + 1 / u.shape[-1]


def compute_cramer_von_mises(pit: Pit) -> Array:
    """Compute n times the integral of (F_n - u)^2."""
    u = pit.sorted_values
    distance = np.square(u - _get_plotting_positions(u)).sum(axis=-1) + 1 / (12 * u.shape[-1])
    return distance + _compute_atom_widths(pit).mean(axis=-1) / 6


def compute_watson(pit: Pit) -> Array:
    """Compute the centered Cramér-von Mises statistic, which is invariant to rotation."""
    u = pit.sorted_values
    shift = u.shape[-1] * np.square(u.mean(axis=-1) - 0.5)
    return (
        compute_cramer_von_mises(pit)
        - shift
        - np.square(_compute_atom_widths(pit)).mean(axis=-1) / 12
    )


def compute_chi_square(pit: Pit) -> Array:
    """Compute Pearson's statistic on about n^0.4 cells of equal probability (Johnson 2004).

    An atom is divided among the cells that its interval overlaps.
    """
    start, end = pit.interval
    n = end.shape[-1]
    cell_count = max(3, round(n**0.4))
    width = np.maximum(end - start, 1e-300)
    total, previous = np.zeros(end.shape[:-1]), np.zeros(end.shape)
    for k in range(1, cell_count + 1):
        cumulative = (
            np.clip((k / cell_count - start) / width, 0, 1)
            if k < cell_count
            else np.ones(end.shape)
        )
        fraction, previous = cumulative - previous, cumulative
        total += np.square(fraction.sum(axis=-1) - n / cell_count) + (
            fraction * (1 - fraction)
        ).sum(axis=-1)
    return total * cell_count / n


def convert_to_normal_scores(tails: LogCdfLogSf) -> Array:
    """Convert log tail probabilities to standard normal quantiles.

    Parameters
    ----------
    tails : LogCdfLogSf
        The log CDF and the log survival function, of equal shape.

    Returns
    -------
    ndarray
        The quantiles, computed from the smaller tail.
    """
    lower, upper = tails
    return np.copysign(special.ndtri_exp(np.minimum(lower, upper)), lower - upper)


def compute_dispersion(pit: Pit) -> Array:
    """Compute the mean square of the normal scores, which exceeds 1 under overdispersion."""
    return np.square(convert_to_normal_scores(pit.sorted_logs)).mean(axis=-1)


def compute_score_variance(means: Array, mean_squares: Array) -> Array:
    """Compute the form of `compute_dispersion` for `check_model`, which tests the mean separately.

    Parameters
    ----------
    means, mean_squares : ndarray, shape (..., observation)
        The posterior means of each normal score and of its square.

    Returns
    -------
    ndarray, shape (...)
        The variance of the scores about their overall mean, at least 1e-12.
    """
    return np.maximum(mean_squares.mean(axis=-1) - means.mean(axis=-1) ** 2, 1e-12)


def _standardize_zero_count(is_zero: Array, probability: Array, added_variance: float) -> Array:
    variance = (probability * (1 - probability)).sum(axis=-1)
    return (is_zero - probability).sum(axis=-1) / np.sqrt(variance + added_variance)


def compute_excess_zeros(pit: Pit) -> Array:
    """Compute the observed minus the expected number of zeros, in standard deviations."""
    zero = np.zeros(())
    probability = np.exp(pit.logcdf_logsf(zero, False)[0]) - np.exp(pit.logcdf_logsf(zero, True)[0])
    return _standardize_zero_count(pit.y == 0, probability, added_variance=1e-12)


def compute_damped_excess_zeros(is_zero: Array, probability: Array) -> Array:
    """Compute the form of `compute_excess_zeros` for `check_model`: one zero adds at most 1 SD.

    Parameters
    ----------
    is_zero, probability : ndarray, shape (..., observation)
        Whether each observation is zero, and its probability of being zero.

    Returns
    -------
    ndarray, shape (...)
    """
    return _standardize_zero_count(is_zero, probability, added_variance=1.0)


def compute_outlier_statistic(pit: Pit) -> Array:
    """Compute minus the log of the smallest P(Y <= y) or P(Y >= y) among the observations."""
    return -np.minimum(pit.upper_endpoint_logs[0], pit.lower_endpoint_logs[1]).min(axis=-1)


def compute_outlier_score(z: Array) -> Array:
    """Compute the form of `compute_outlier_statistic` for `check_model`.

    Parameters
    ----------
    z : ndarray, shape (..., observation)
        Normal scores.

    Returns
    -------
    ndarray, shape (...)
        The normal score of the Šidák p-value of the largest absolute score.
    """
    log_pvalue = np.log(2) + special.log_ndtr(-np.abs(z).max(axis=-1))
    return compute_sidak_score(log_pvalue, z.shape[-1])


def compute_sidak_score(log_pvalue: Array, count: float) -> Array:
    """Compute the normal score of the smallest of several independent p-values.

    Parameters
    ----------
    log_pvalue : ndarray
        The log of the smallest p-value.
    count : float
        The number of p-values.

    Returns
    -------
    ndarray
        The upper-tail normal quantile of the Šidák-adjusted p-value.
    """
    log_adjusted = np.log(-np.expm1(count * np.log1p(-np.exp(log_pvalue))))
    log_adjusted = np.where(log_pvalue < -30, log_pvalue + np.log(count), log_adjusted)
    return -special.ndtri_exp(np.minimum(log_adjusted, -1e-12))


def compute_mean_square_cbrt(z: Array) -> Array:
    """Compute the cube root of the mean square, which is nearly normal (Wilson and Hilferty).

    Parameters
    ----------
    z : ndarray, shape (..., observation)

    Returns
    -------
    ndarray, shape (...)
    """
    return np.cbrt(np.square(z).mean(axis=-1))


def sum_lagged_products(z: Array, earlier: Array | slice, later: Array | slice) -> Array:
    """Sum the products of neighboring scores, on which every test of dependence is based.

    Parameters
    ----------
    z : ndarray, shape (..., observation)
    earlier, later : ndarray or slice
        The indices of the first and of the second member of each pair.

    Returns
    -------
    ndarray, shape (...)
    """
    return np.vecdot(z[..., earlier], z[..., later])


def compute_autocorrelation(pit: Pit) -> Array:
    """Compute the correlation between the normal scores of `pit.neighbor_pairs`."""
    z = convert_to_normal_scores(pit.midpoint_logs)
    z = z - z.mean(axis=-1, keepdims=True)
    return sum_lagged_products(z, *pit.neighbor_pairs) / (np.square(z).sum(axis=-1) + 1e-300)


def compute_trend_statistic(pit: Pit) -> Array:
    """Compute the mean square of the cumulative sum of PIT - 1/2, ordered by fitted value.

    It is large if the residuals vary with the fit, as under a wrong link or a missing quadratic
    term. Fitted values are ranked by their probability of exceeding the sample mean. `check_model`
    fits a line and a parabola instead, which its report can describe.
    """
    fitted = pit.predicted_logcdf_logsf(pit.y.mean(axis=-1, keepdims=True), False)[1]
    order = np.argsort(fitted, axis=-1)
    residuals = np.take_along_axis(pit.values - 0.5, order, axis=-1)
    sums = np.cumsum(residuals - residuals.mean(axis=-1, keepdims=True), axis=-1)
    # Tied fitted values have no order, so each uses the sum at the end of its run of ties.
    fitted, n = np.take_along_axis(fitted, order, axis=-1), order.shape[-1]
    run_ends = np.where(np.diff(fitted, axis=-1, append=np.inf) != 0, np.arange(n), n - 1)
    run_ends = np.minimum.accumulate(run_ends[..., ::-1], axis=-1)[..., ::-1]
    return 12 * np.square(np.take_along_axis(sums, run_ends, axis=-1)).mean(axis=-1) / n


@dataclass(frozen=True)
class BuiltinStatistic:
    """A named statistic of the PIT.

    Attributes
    ----------
    title : str
        The name in reports.
    function : callable
        Maps a `Pit` shaped (..., observation) to an array shaped (...).
    tail : Tail
        The tail of the null distribution that indicates misfit.
    """

    title: str
    function: Callable[[Pit], Array]
    tail: Tail = "upper"


BUILTIN_STATISTICS = {
    "ad": BuiltinStatistic("Anderson–Darling", compute_anderson_darling),
    "ad_upper": BuiltinStatistic("upper-tail Anderson–Darling", compute_anderson_darling_upper),
    "ad_lower": BuiltinStatistic("lower-tail Anderson–Darling", compute_anderson_darling_lower),
    "ks": BuiltinStatistic("Kolmogorov–Smirnov", compute_kolmogorov_smirnov),
    "cvm": BuiltinStatistic("Cramér–von Mises", compute_cramer_von_mises),
    "kuiper": BuiltinStatistic("Kuiper", compute_kuiper),
    "watson": BuiltinStatistic("Watson", compute_watson),
    "chi_square": BuiltinStatistic("chi-square", compute_chi_square),
    "dispersion": BuiltinStatistic("dispersion", compute_dispersion, "two-sided"),
    "zeros": BuiltinStatistic("excess zeros", compute_excess_zeros),
    "outliers": BuiltinStatistic("outliers", compute_outlier_statistic),
    "autocorrelation": BuiltinStatistic(
        "lag-1 autocorrelation", compute_autocorrelation, "two-sided"
    ),
    "trend": BuiltinStatistic("residual trend", compute_trend_statistic),
}
