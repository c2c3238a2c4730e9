"""Monte Carlo p-values: for one test, combined over many, and conditional on an estimate.

Many statistics are combined by their smallest p-value (Westfall and Young 1993). The data and the
replicates form one *pool*, with the data as its first member. Each member gets a p-value for each
statistic against the rest of the pool, and the members are ranked by their smallest. All members
are treated alike, so that rank is uniform however approximate the p-values are.

There are two estimators of those p-values. `calibrated_pvalue` uses `compute_rank_pvalues`, which
suits any null distribution. `check_model` uses `compute_normal_log_pvalues`, which has less Monte
Carlo error, and so gives each of its many weighted diagnostics more power.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pymc_gof.aliases import Array

# The fraction of a null distribution that estimates its tail's scale. A smaller one would follow
# the tail's shape better, but its variance would decide which of many tests is the most extreme.
_NULL_TAIL_FRACTION = 0.25
# Each side of a null distribution is scaled by this quantile, which is near the usual level.
_NULL_SCALE_QUANTILE = 0.95
# z-scores are clipped to this magnitude, so that their log p-values stay finite.
_MAX_Z_SCORE = 1e6

#: With more parameters than this, no replicate's estimate is near the data's.
MAX_CONDITIONING_DIMENSION = 8
# The fraction of replicates that is selected. Fewer would be nearer, but give a coarser p-value.
_NEAREST_REPLICATE_FRACTION = 0.25
# At least this many are selected, so that p can still be as small as 0.005.
_MIN_NEAREST_REPLICATE_COUNT = 100
# The weight of the identity in the metric, so that apparently irrelevant directions still count.
_ISOTROPIC_METRIC_WEIGHT = 0.1


def compute_exceedances(observed: Array, null: Array) -> Array:
    """Compare each replicate's statistics with the observed ones.

    Parameters
    ----------
    observed : ndarray, shape (test,)
    null : ndarray, shape (replicate, test)

    Returns
    -------
    ndarray, shape (replicate, test)
        1 where the replicate is larger, 1/2 where it is equal up to rounding, and otherwise 0.
    """
    is_tied = np.isclose(null, observed, rtol=1e-10, atol=0)
    return np.where(is_tied, 0.5, null > observed)


def convert_upper_tail_pvalues(upper: Array, tails: Sequence[str]) -> Array:
    """Convert the upper-tail p-values `upper` (..., test) to those of each test's tail."""
    tail_names = np.array(tails)
    two_sided = 2 * np.minimum(upper, 1 - upper)
    return np.where(
        tail_names == "upper", upper, np.where(tail_names == "lower", 1 - upper, two_sided)
    )


def compute_monte_carlo_pvalues(observed: Array, null: Array, tails: Sequence[str]) -> Array:
    """Compute (number of more extreme replicates + 1/2) / (N + 1) for each test.

    Parameters
    ----------
    observed : ndarray, shape (test,)
    null : ndarray, shape (replicate, test)
    tails : sequence of str
        "upper", "lower" or "two-sided" for each test.

    Returns
    -------
    ndarray, shape (test,)
    """
    return convert_upper_tail_pvalues(
        (compute_exceedances(observed, null).sum(axis=0) + 0.5) / (len(null) + 1), tails
    )


def compute_binomial_error(p: Array | float, count: int, two_sided: Array | bool = False) -> Array:
    """Compute the binomial standard error of Monte Carlo p-values.

    Parameters
    ----------
    p : ndarray or float
        The p-values.
    count : int
        The number of replicates.
    two_sided : ndarray or bool
        Whether each p-value is a doubled tail, whose error is larger.

    Returns
    -------
    ndarray
    """
    return np.sqrt(p * (1 + np.asarray(two_sided, int) - p) / max(count, 1))


def is_separated_from_level(pvalue: float, error: float, level: float, error_count: float) -> bool:
    """Return whether a p-value differs from a significance level by several standard errors.

    A p-value above the level is compared on the logit scale, since its error shrinks as it falls.

    Parameters
    ----------
    pvalue, error : float
        The p-value and its standard error.
    level : float
        The significance level.
    error_count : float
        The number of standard errors that the distance must exceed.

    Returns
    -------
    bool
    """
    if not level < pvalue < 1:
        return bool(abs(pvalue - level) > error_count * error)
    distance = special.logit(pvalue) - special.logit(level)
    slope = 1 / (pvalue * (1 - pvalue))
    return bool(max(distance / slope, pvalue - level) > error_count * error)


def has_smaller_pvalue(pool_pvalues: Array) -> Array:
    """Compare each replicate's smallest p-value with the data's p-value for each statistic.

    Parameters
    ----------
    pool_pvalues : ndarray, shape (member, statistic)
        The p-values of the pool, which may be weighted or on the log scale.

    Returns
    -------
    ndarray, shape (replicate, statistic)
        1 where the replicate's is smaller, 1/2 for a tie, and otherwise 0. The column sums give the
        adjusted p-values.
    """
    return 1 - compute_exceedances(pool_pvalues[0], pool_pvalues[1:].min(axis=1, keepdims=True))


def compute_rank_pvalues(pool: Array, tails: Sequence[str]) -> Array:
    """Compute each member's p-values from its ranks in `pool`, both shaped (member, statistic)."""
    tail_names, pvalues = np.array(tails), np.full(pool.shape, np.inf)
    for sign, is_tested in ((1, tail_names != "lower"), (-1, tail_names != "upper")):
        if is_tested.any():
            one_sided = _estimate_upper_tail_pvalues(sign * pool[:, is_tested])
            pvalues[:, is_tested] = np.minimum(pvalues[:, is_tested], one_sided)
    return pvalues * np.where(tail_names == "two-sided", 2, 1)


@dataclass(frozen=True)
class NullScale:
    """A split-normal approximation to the null distribution of each statistic.

    Attributes
    ----------
    median : ndarray, shape (statistic,)
    lower_std, upper_std : ndarray, shape (statistic,)
        The standard deviations below and above the median.
    """

    median: Array
    lower_std: Array
    upper_std: Array

    @classmethod
    def from_pool(cls, pool: Array, min_stds: Sequence[float]) -> NullScale:
        """Estimate the scales from the quantiles of a pool.

        Parameters
        ----------
        pool : ndarray, shape (member, statistic)
        min_stds : sequence of float
            A lower bound on each statistic's standard deviations.

        Returns
        -------
        NullScale
        """
        low, median, high = np.quantile(
            pool, [1 - _NULL_SCALE_QUANTILE, 0.5, _NULL_SCALE_QUANTILE], axis=0
        )
        # A nearly constant statistic has equal quantiles, so its scale needs a lower bound.
        trimmed = np.sort(pool, axis=0)[1:-1] if len(pool) > 2 else pool
        std_floor = np.maximum(trimmed.std(axis=0) / 2, min_stds)
        lower_std, upper_std = np.maximum(
            [median - low, high - median] / special.ndtri(_NULL_SCALE_QUANTILE), std_floor
        )
        return cls(median, lower_std, upper_std)

    def compute_z_scores(self, values: Array, columns: Array | slice | int = slice(None)) -> Array:
        """Compute the signed distance of statistics from their medians, in standard deviations.

        Parameters
        ----------
        values : ndarray, shape (..., statistic)
        columns : ndarray or slice or int
            The statistics that `values` holds. By default, all.

        Returns
        -------
        ndarray, shape (..., statistic)
        """
        differences = values - self.median[columns]
        z = differences / np.where(
            differences > 0, self.upper_std[columns], self.lower_std[columns]
        )
        return np.clip(z, -_MAX_Z_SCORE, _MAX_Z_SCORE)


def compute_normal_log_pvalues(z: Array, is_two_sided: Array) -> Array:
    """Compute normal log p-values, bounded below by half the p-value that the rank gives.

    Parameters
    ----------
    z : ndarray, shape (member, statistic)
        The z-scores of a pool.
    is_two_sided : ndarray, shape (statistic,)
        Whether each test is two-sided, not upper-tailed.

    Returns
    -------
    ndarray, shape (member, statistic)
    """
    z = np.where(is_two_sided, np.abs(z), z)
    n_more_extreme = stats.rankdata(-z, "max", axis=0) - 1
    normal_log_pvalues = special.log_ndtr(-z) + np.log(1 + is_two_sided)
    return np.maximum(normal_log_pvalues, np.log(n_more_extreme / len(z) / 2))


def flag_more_extreme(observed: Array, null: Array, tails: Sequence[str]) -> Array:
    """Flag the replicates that are more extreme than the data, over all the tests.

    Parameters
    ----------
    observed : ndarray, shape (test,)
    null : ndarray, shape (replicate, test)
    tails : sequence of str
        "upper", "lower" or "two-sided" for each test.

    Returns
    -------
    ndarray, shape (replicate,)
        1 for a more extreme replicate, 1/2 for a tie, and otherwise 0.
    """
    if list(tails) in (["upper"], ["lower"]):
        return convert_upper_tail_pvalues(compute_exceedances(observed, null), tails)[:, 0]
    pool = np.vstack(
        [observed, np.where(compute_exceedances(observed, null) == 0.5, observed, null)]
    )
    return has_smaller_pvalue(compute_rank_pvalues(pool, tails)).min(axis=1)


def count_more_extreme(observed: Array, null: Array, tails: Sequence[str]) -> float:
    """Count the replicates that are more extreme than the data, over all the tests.

    Parameters
    ----------
    observed : ndarray, shape (test,)
    null : ndarray, shape (replicate, test)
    tails : sequence of str
        "upper", "lower" or "two-sided" for each test.

    Returns
    -------
    float
        The count, in which a tie is 1/2.
    """
    if list(tails) == ["two-sided"]:
        # Adding 0.5 makes p twice that of the nearer tail.
        n_above = compute_exceedances(observed, null).sum()
        return float(2 * min(n_above, len(null) - n_above) + 0.5)
    return float(flag_more_extreme(observed, null, tails).sum())


def compute_combined_pvalue(observed: Array, null: Array, tails: Sequence[str]) -> float:
    """Compute one p-value for all the tests. For a single test, it is that test's p-value.

    Parameters
    ----------
    observed : ndarray, shape (test,)
    null : ndarray, shape (replicate, test)
    tails : sequence of str
        "upper", "lower" or "two-sided" for each test.

    Returns
    -------
    float
    """
    return (count_more_extreme(observed, null, tails) + 0.5) / (len(null) + 1)


def _estimate_upper_tail_pvalues(pool: Array) -> Array:
    """Estimate a smooth upper-tail p-value for each member of `pool` (member, test).

    Ranks alone would tie: with many tests, many members are the largest in one of them. So each
    rank is interpolated between the neighboring values, and the largest value's is extrapolated.
    Equal values share their mid-rank.
    """
    size = len(pool)
    order = np.argsort(-pool, axis=0)
    descending = np.take_along_axis(pool, order, axis=0)
    above, current, below = descending[:-2], descending[1:-1], descending[2:]
    refinement = np.full(pool.shape, 0.5)
    with np.errstate(all="ignore"):
        refinement[1:-1] = np.nan_to_num((above - current) / (above - below), nan=0.5)
        refinement[0] = 1 / (1 + _estimate_return_period(descending))
    ranks = np.empty(pool.shape)
    np.put_along_axis(ranks, order, np.arange(size)[:, None] + refinement, axis=0)

    for test in np.flatnonzero((descending[:-1] == descending[1:]).any(axis=0)):
        n_above = stats.rankdata(-pool[:, test], "min") - 1
        n_at_least = stats.rankdata(-pool[:, test], "max")
        is_tied = n_at_least - n_above > 1
        ranks[is_tied, test] = (n_above + n_at_least)[is_tied] / 2
    return ranks / size


def _estimate_return_period(descending: Array) -> Array:
    """Estimate how many pools of this size it takes to exceed each test's largest value.

    `descending` is the sorted pool, (member, test). The tail is modeled as exponential, with the
    mean excess of its other values.
    """
    n_in_tail = max(1, int(_NULL_TAIL_FRACTION * len(descending)))
    threshold = descending[min(n_in_tail + 1, len(descending) - 1)]
    mean_excess = (descending[1 : n_in_tail + 1] - threshold).mean(axis=0)
    # If the other values are all equal, there is no evidence that the largest is rarer than
    # observed.
    distance = np.where(mean_excess > 0, (descending[0] - threshold) / mean_excess, 0.0)
    # The exponent is capped against overflow; the linear factor preserves the order beyond the cap.
    return np.nan_to_num(np.exp(np.minimum(distance, 100)) * (1 + distance / 100) / n_in_tail)


@functools.lru_cache(maxsize=8)
def _compute_normal_quantiles(count: int) -> Array:
    return special.ndtri((np.arange(count) + 0.5) / count)


def _compute_rank_normal_scores(values: Array) -> Array:
    """Replace each column of `values` by the normal scores of its ranks, averaged over ties."""
    columns = []
    for column in values.T:
        _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
        sums = np.add.reduceat(_compute_normal_quantiles(len(column)), np.cumsum(counts) - counts)
        columns.append((sums / counts)[codes])
    return np.column_stack(columns)


def _estimate_distance_metric(x: Array, z: Array) -> Array:
    """Estimate the sensitivity of `z` (member, test) to each direction of `x` (member, d).

    The metric (d, d) is the mean outer product of the gradient of a fitted quadratic.
    """
    d = x.shape[1]
    first, second = np.triu_indices(d)
    design = np.column_stack([np.ones(len(x)), x, x[:, first] * x[:, second]])
    coefficients = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ z).T
    slopes, curvatures = coefficients[:, 1 : d + 1], np.zeros((len(coefficients), d, d))
    curvatures[:, first, second] = coefficients[:, d + 1 :]
    curvatures = curvatures + curvatures.mT
    metric = slopes.T @ slopes + (curvatures @ curvatures).sum(axis=0)
    return metric / (np.trace(metric) + 1e-300) + _ISOTROPIC_METRIC_WEIGHT * np.eye(d) / d


def select_nearest_replicates(statistics: Array, estimates: Array) -> Array:
    """Select the replicates whose estimates are nearest to the data's.

    In a small sample a statistic's null distribution depends on the parameters, and the replicates
    come from a wide posterior. Ranking the data among the nearest replicates approximates the
    conditional predictive p-value of Bayarri and Berger (2000). A regression adjustment would
    discard none, but it misses changes in the tail's shape, and rejects too often.

    Parameters
    ----------
    statistics : ndarray, shape (member, test)
        The data's statistics, followed by the replicates'. Distance is measured mostly in the
        directions that affect them.
    estimates : ndarray, shape (member, parameter)
        The parameter estimates, in the same order.

    Returns
    -------
    ndarray of bool, shape (replicate,)
    """
    scores, count = _compute_rank_normal_scores(estimates), len(estimates) - 1
    variances, eigenvectors = np.linalg.eigh(scores.T @ scores / len(scores))
    has_variance = variances > 1e-4
    x = scores @ (eigenvectors[:, has_variance] / np.sqrt(variances[has_variance]))
    if count <= _MIN_NEAREST_REPLICATE_COUNT or not has_variance.any():
        return np.ones(count, bool)
    differences = x[1:] - x[0]
    distances = np.vecdot(
        differences @ _estimate_distance_metric(x, _compute_rank_normal_scores(statistics)),
        differences,
    )
    n_selected = max(_MIN_NEAREST_REPLICATE_COUNT, round(_NEAREST_REPLICATE_FRACTION * count))
    return distances <= np.partition(distances, n_selected - 1)[n_selected - 1]
