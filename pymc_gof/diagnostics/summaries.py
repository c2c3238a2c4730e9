"""Descriptive summaries for the text and the plots of findings. None of them affects a p-value."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_gof.aliases import Array
from pymc_gof.calibration.curves import BAND_LEVEL, compute_simultaneous_band
from pymc_gof.diagnostics.base import Evidence, StatisticSpec
from pymc_gof.results.check_schema import PlotData, PointAnnotation
from pymc_gof.statistics.scores import ResidualScores

#: More points than about this many would overlap in a panel.
MAX_PANEL_POINT_COUNT = 300
# Variance changepoints are searched at the edges of at most this many bins of equal counts.
_MAX_CHANGEPOINT_BIN_COUNT = 48
# A standard deviation from fewer values than this has a relative error of over 1/6.
_MIN_SEGMENT_SIZE = 18
# A sentence names at most this many rows or groups.
_MAX_LISTED_NAME_COUNT = 5
# A group is outlying only if its robust z-score exceeds this (Iglewicz and Hoaglin 1993).
_ROBUST_Z_THRESHOLD = 3.5


def format_ratio(ratio: float) -> str:
    """Format `ratio` as in "0.84 times", "7.1 times" or "1797 times"."""
    if ratio < 0.1:
        return f"{ratio:.2g} times"
    return f"{ratio:.{2 if ratio < 1.5 else 1 if ratio < 100 else 0}f} times"


def format_name_list(names: Iterable[object]) -> str:
    """Join one or more `names` as in "a", "a and b" or "a, b, c, d, e and 2 more"."""
    texts = list(map(str, names))
    if len(texts) > _MAX_LISTED_NAME_COUNT:
        texts[_MAX_LISTED_NAME_COUNT:] = [f"{len(texts) - _MAX_LISTED_NAME_COUNT} more"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))


def find_outlying_groups(z: Array, replicated: Array) -> list[int]:
    """Find the groups whose robust z-scores exceed the replicates' extremes.

    The scale is the median absolute deviation, which a few outlying groups cannot inflate.

    Parameters
    ----------
    z : ndarray, shape (group,)
        The observed scores.
    replicated : ndarray, shape (replicate, rank)
        The replicates' sorted scores.

    Returns
    -------
    list of int
        Group indices, the most extreme first.
    """
    distances = np.abs(z - np.median(z)) / max(stats.median_abs_deviation(z, scale="normal"), 1e-12)
    limit = max(np.quantile(np.abs(replicated).max(axis=1), 0.95), _ROBUST_Z_THRESHOLD)
    return [int(k) for k in np.argsort(-distances) if distances[k] > limit]


def select_significant_groups(z: Array, selected: Sequence[int]) -> list[int]:
    """Return the `selected` groups whose `z` differs from the rest, at 5% with Bonferroni."""
    rest = np.delete(z, list(selected))
    limit = stats.norm.isf(0.025 / len(z)) * max(rest.std(), 1)
    return [k for k in selected if abs(z[k] - np.median(rest)) > limit]


def compute_residual_moments(scores: ResidualScores, has_atoms: bool) -> tuple[Array, Array]:
    """Return the observed residuals (row,) and their squares, averaged within each atom."""
    residuals = scores.residuals[0]
    return residuals, scores.moments[1, 0] if has_atoms else np.square(residuals)


class VarianceSegment(NamedTuple):
    """A covariate's range from `start` to `end`, and the residuals' standard deviation there."""

    start: float
    end: float
    std: float


def find_variance_segments(x: Array, residuals: Array, squares: Array) -> list[VarianceSegment]:
    """Partition a covariate into two or more segments of approximately constant variance.

    This is optimal partitioning (Jackson et al. 2005), with BIC's penalty for each new variance and
    its changepoint.

    Parameters
    ----------
    x, residuals, squares : ndarray, shape (row,)
        The covariate, and the output of `compute_residual_moments`.

    Returns
    -------
    list of VarianceSegment
        In ascending order of `x`.
    """
    n, order = len(x), np.argsort(x, kind="stable")
    x = x[order]
    bins = (stats.rankdata(x) - 0.5) * _MAX_CHANGEPOINT_BIN_COUNT // n
    edges = np.array([0, *np.flatnonzero(np.diff(bins)) + 1, n])
    sums, sums_of_squares = (
        np.append(0, np.cumsum(values[order])) for values in (residuals, squares)
    )

    def compute_variance(start: int, end: int) -> float:
        mean = (sums[end] - sums[start]) / (end - start)
        return max(
            (sums_of_squares[end] - sums_of_squares[start]) / (end - start) - mean**2, 1e-300
        )

    # Whatever the ties in x, the most balanced single changepoint must remain feasible.
    min_size = min(_MIN_SEGMENT_SIZE, np.minimum(edges, n - edges).max())
    # For the values before each edge: the minimum cost, and its changepoints.
    best = {0: (0.0, [0])}
    for end in edges[1:]:
        candidates = [
            (
                cost + (end - start) * np.log(compute_variance(start, end)) + 2 * np.log(n),
                [*changepoints, end],
            )
            for start, (cost, changepoints) in best.items()
            if min_size <= end - start < n
        ]
        if candidates:
            best[end] = min(candidates)
    changepoints = best[n][1] if n in best else [0, n]
    return [
        VarianceSegment(x[start], x[end - 1], np.sqrt(compute_variance(start, end)))
        for start, end in itertools.pairwise(changepoints)
    ]


def build_statistic_histogram(evidence: Evidence, spec: StatisticSpec, label: str) -> PlotData:
    """Return the plot data of a diagnostic's first detail: observed, among the replicates'.

    Parameters
    ----------
    evidence : Evidence
    spec : StatisticSpec
        Its `two_sided` decides whether the 95% band is central or one-sided.
    label : str
        The name of the detail.

    Returns
    -------
    PlotData
    """
    replicated = evidence.replicate_details[:, 0]
    bounds = np.quantile(replicated, [0.025, 0.975] if spec.two_sided else [0, 0.95])
    lines = np.array([evidence.details[0], *bounds])[:, None]
    return PlotData("total", np.zeros(1), lines, np.array([replicated, 0 * replicated]), note=label)


def stack_curve_with_band(observed: Array, replicated: Array, level: float = BAND_LEVEL) -> Array:
    """Stack an observed curve with the simultaneous band of the replicates' curves.

    Parameters
    ----------
    observed : ndarray, shape (point,)
    replicated : ndarray, shape (replicate, point)
    level : float
        The band's coverage.

    Returns
    -------
    ndarray, shape (3, point)
        The curve, the lower bound and the upper bound.
    """
    return np.array([observed, *compute_simultaneous_band(replicated, level=level)])


def select_plot_ranks(count: int, max_count: int) -> Array:
    """Select up to `max_count` of `count` ranks, evenly spaced on the normal scale."""
    if count <= max_count:
        return np.arange(count)
    lowest_score = special.ndtri(0.5 / count)
    probabilities = special.ndtr(np.linspace(lowest_score, -lowest_score, max_count))
    return np.unique((count * probabilities).astype(int))


def compute_binned_means(
    x: Array, y: Array, max_count: int = MAX_PANEL_POINT_COUNT
) -> tuple[Array, int]:
    """Average points in bins of equal counts along `x`.

    Parameters
    ----------
    x, y : ndarray, shape (row,)
    max_count : int
        The maximum number of bins.

    Returns
    -------
    points : ndarray, shape (2, bin)
        The means of `x` and of `y`.
    bin_size : int
        The minimum number of rows in a bin.
    """
    bin_size = -(-len(x) // max_count)
    order = np.argsort(x)
    if not np.diff(x[order]).all():
        # Ties in x are shuffled, since the rows may be sorted by y within them.
        shuffled = np.random.default_rng(0).permutation(len(x))
        order = shuffled[np.argsort(x[shuffled], kind="stable")]
    bins = np.array_split(order, len(x) // bin_size)
    return np.array([[values[rows].mean() for rows in bins] for values in (x, y)]), bin_size


def describe_bin_size(bin_size: int) -> str:
    """Return a panel's note on `compute_binned_means`, or "" if nothing was averaged."""
    return f"each point is a mean of {bin_size} rows" if bin_size > 1 else ""


def label_extreme_scores(
    z: Array, x: Array, lines: Array, labels: Sequence[str]
) -> list[PointAnnotation]:
    """Label both ends of a curve of sorted group scores.

    Parameters
    ----------
    z : ndarray, shape (group,)
        The unsorted scores.
    x : ndarray, shape (point,)
    lines : ndarray, shape (line, point)
        Its first row is the curve.
    labels : sequence of str
        The groups' labels.

    Returns
    -------
    list of PointAnnotation
        Those of the lowest and of the highest group.
    """
    return [
        (float(x[end]), float(lines[0, end]), str(labels[group]))
        for end, group in ((0, int(z.argmin())), (-1, int(z.argmax())))
    ]
