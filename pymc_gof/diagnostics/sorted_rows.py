"""Detect rows that were sorted by their response. They would seem dependent under any model."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_gof.aliases import Array
from pymc_gof.diagnostics.covariates import Covariate

# Rows count as sorted if a random permutation has such an order with less than this probability.
_SORT_DETECTION_ALPHA = 1e-4
# Within undeclared groups, at least this fraction of the steps must have one sign. That holds for
# sorted groups of seven or more. A skewed series, such as a river's flow, seldom reaches it.
_MIN_MONOTONE_STEP_FRACTION = 0.85
# Groups of fewer than seven rows are detected only if they all have one of these sizes.
_SMALL_GROUP_SIZES = range(3, 7)
# Pairwise crossings are tried among at most this many grouping columns.
_MAX_CROSSED_GROUPING_COUNT = 8
# The first rows rule out nearly every grouping, so this many are screened before the rest.
_SCREENING_ROW_COUNT = 400
# A covariate explains an order if it moves in one direction in this fraction of the steps.
_MIN_CONCORDANT_STEP_FRACTION = 0.95
# Values with this rank correlation with the rows' order follow a trend, whatever their groups.
_TREND_CORRELATION_THRESHOLD = 0.99
# The logs of the gaps between sorted values have a standard deviation of about 0.9, once a
# twentieth of the mean gap is added for the ties. The steps of a season or a trend vary less.
_UNIFORM_LOG_GAP_MAX_STD = 0.7


class ConsecutivePairs(NamedTuple):
    """Pairs of consecutive rows, as two index arrays of shape (pair,)."""

    previous_rows: Array
    next_rows: Array

    @classmethod
    def from_groups(cls, groups: Array) -> ConsecutivePairs:
        order = np.argsort(groups, kind="stable")
        return cls(order[:-1], order[1:]).select_pairs(np.diff(groups[order]) == 0)

    def select_pairs(self, mask: Array) -> ConsecutivePairs:
        return ConsecutivePairs(self.previous_rows[mask], self.next_rows[mask])

    def compute_differences(self, values: Array) -> Array:
        return values[self.next_rows] - values[self.previous_rows]

    def has_monotone_covariate(self, ordering_covariates: Sequence[Array]) -> bool:
        """Return whether any of `ordering_covariates` rises, or falls, in nearly every pair."""
        signs = (np.sign(self.compute_differences(values)) for values in ordering_covariates)
        return any(
            max(np.mean(sign > 0), np.mean(sign < 0)) >= _MIN_CONCORDANT_STEP_FRACTION
            for sign in signs
        )


def is_sorted_by_response(
    y: Array, series: Array, covariates: Sequence[Covariate], ordering_covariates: Sequence[Array]
) -> bool:
    """Return whether the rows of each series are sorted by `y`, at least within some groups.

    Parameters
    ----------
    y : ndarray, shape (row,)
        The response, in row order.
    series : ndarray, shape (row,)
        The series code of each row.
    covariates : sequence of Covariate
        Columns that may define the groups, or be the denominator of a rate.
    ordering_covariates : sequence of ndarray, shape (row,)
        Columns that explain the order if they are monotone too, as age does in a growth curve.

    Returns
    -------
    bool
    """
    groupings = list(_iter_candidate_groupings(series, covariates))
    screening_groups = [
        _encode_crossed_groups([column[:_SCREENING_ROW_COUNT] for column in columns])
        for columns in groupings
    ]
    screening_pairs = [ConsecutivePairs.from_groups(groups) for groups in screening_groups]
    series_pairs = ConsecutivePairs.from_groups(_encode_crossed_groups([series]))
    is_trend = _is_steep_trend(y)
    for key, key_covariates in _iter_sort_keys(y, covariates):
        candidates = [_detect_sorted_runs(key, series_pairs)]
        for columns, groups, pairs in zip(
            groupings, screening_groups, screening_pairs, strict=True
        ):
            if not np.logical_and(*_find_group_directions(key, groups, pairs)).any():
                candidates.append(
                    _detect_sort_within_groups(
                        key, _encode_crossed_groups(columns), series_pairs, is_trend
                    )
                )
        if any(
            pairs is not None
            and not pairs.has_monotone_covariate([*ordering_covariates, *key_covariates])
            for pairs in candidates
        ):
            return True
    sorts_by_mean = (
        _detect_sort_by_group_means(y, _encode_crossed_groups([series, column]))
        for column in _select_grouping_columns(covariates)
    )
    return any(
        pairs is not None and not pairs.has_monotone_covariate(ordering_covariates)
        for pairs in sorts_by_mean
    )


def is_sorted_along_axis(table: Array, axis: int) -> bool:
    """Return whether every 1-D slice of a table was sorted along an axis.

    Columns with very different means are ordered too, but their gaps are seldom near zero.

    Parameters
    ----------
    table : ndarray
        The response in its full shape, NaN where missing.
    axis : int
        The axis to examine.

    Returns
    -------
    bool
    """
    gaps = np.diff(np.moveaxis(table, axis, -1)).reshape(-1, table.shape[axis] - 1)
    n_rises, n_falls = np.sum(gaps > 0), np.sum(gaps < 0)
    if min(n_rises, n_falls) or 0.5 ** (n_rises + n_falls) > _SORT_DETECTION_ALPHA / 2:
        return False
    return bool(np.mean([_has_uniform_gaps(column[~np.isnan(column)]) for column in gaps.T]) <= 0.5)


def _iter_sort_keys(
    y: Array, covariates: Sequence[Covariate]
) -> Iterator[tuple[Array, list[Array]]]:
    """Yield common sort keys: the response, its magnitude, a rate, or a change from a baseline.

    Each key comes with the covariate that it contains, whose order could explain the key's.
    """
    yield y, []
    if y.min() < 0 < y.max():
        yield np.abs(y), []
    for x in (
        covariate.values
        for covariate in covariates
        if not covariate.levels and not covariate.is_date
    ):
        for key in (y / x, y / np.exp(x), y - x):  # an offset is the log of an exposure
            if np.isfinite(key).all() and np.ptp(key):
                # Single precision keeps equal rates equal.
                yield key.astype(np.float32).astype(float), [x]


def _select_grouping_columns(covariates: Sequence[Covariate]) -> list[Array]:
    """Return the values of the covariates that may define groups."""
    return [
        covariate.values
        for covariate in covariates
        if 1 < covariate.n_distinct <= len(covariate.values) / 2
    ]


def _iter_candidate_groupings(
    series: Array, covariates: Sequence[Covariate]
) -> Iterator[list[Array]]:
    """Yield `series` alone, and crossed with one covariate, equal blocks, two covariates or all."""
    columns = _select_grouping_columns(covariates)
    blocks = [np.arange(len(series)) // size for size in _SMALL_GROUP_SIZES]
    yield [series]
    yield from ([series, column] for column in [*columns, *blocks])
    yield from (
        [series, *pair] for pair in itertools.combinations(columns[:_MAX_CROSSED_GROUPING_COUNT], 2)
    )
    if len(columns) > 2:
        yield [series, *columns]


def _encode_crossed_groups(columns: Sequence[Array]) -> Array:
    """Return a code for each combination of values, in order of first appearance."""
    groups = np.zeros(len(columns[0]), int)
    for column in columns:
        codes = pd.factorize(column, use_na_sentinel=False)[0]
        groups = pd.factorize(groups * len(column) + codes)[0]
    return groups


def _find_group_directions(
    key: Array, groups: Array, pairs: ConsecutivePairs
) -> tuple[Array, Array]:
    """Return whether `key` ever rises, and whether it ever falls, each of shape (group,)."""
    changes, pair_groups = pairs.compute_differences(key), groups[pairs.next_rows]
    return np.bincount(pair_groups, changes > 0) > 0, np.bincount(pair_groups, changes < 0) > 0


def _detect_sort_within_groups(
    key: Array, groups: Array, series_pairs: ConsecutivePairs, is_trend: bool
) -> ConsecutivePairs | None:
    """Return the pairs within `groups` if `key` is sorted in every group, else None."""
    pairs = ConsecutivePairs.from_groups(groups)
    rises, falls = _find_group_directions(key, groups, pairs)
    if (rises & falls).any() or not (rises | falls).any():
        return None
    # A steep trend is monotone within any groups whose rows are far apart, and in most small
    # groups.
    are_contiguous = np.sum(series_pairs.compute_differences(groups) == 0) == len(pairs.next_rows)
    are_small = len(key) <= max(_SMALL_GROUP_SIZES) * (groups.max() + 1)
    gaps = pd.Series(np.abs(pairs.compute_differences(key)))
    if are_small:  # the groups may be seasonal cycles, with a typical gap for each phase
        index_in_group = gaps.groupby(groups[pairs.next_rows]).cumcount()
        gaps = (gaps / gaps.groupby(index_in_group).transform("mean")).fillna(0)
    if (are_small or not are_contiguous) and (is_trend or _has_uniform_gaps(gaps.to_numpy())):
        return None
    if are_small and rises.any() and falls.any():  # any smooth series rises and falls in turn
        return None
    # A multinomial coefficient counts the orderings of a group's values, and one of them is
    # increasing.
    ties = pd.DataFrame({"group": groups, "key": key}).value_counts().to_numpy()
    log_probability = (
        special.gammaln(ties + 1).sum() - special.gammaln(np.bincount(groups) + 1).sum()
    )
    n_free_directions = np.sum(rises | falls) if rises.any() and falls.any() else 1
    return (
        pairs
        if log_probability + n_free_directions * np.log(2) < np.log(_SORT_DETECTION_ALPHA)
        else None
    )


def _is_steep_trend(key: Array) -> bool:
    return bool(
        abs(np.corrcoef(stats.rankdata(key), np.arange(len(key)))[0, 1])
        > _TREND_CORRELATION_THRESHOLD
    )


def _has_uniform_gaps(gaps: Array) -> bool:
    """Return whether `gaps` are seldom near zero, unlike the gaps between sorted values."""
    return bool(np.log(np.abs(gaps) + np.abs(gaps).mean() / 20).std() < _UNIFORM_LOG_GAP_MAX_STD)


def _detect_sorted_runs(key: Array, pairs: ConsecutivePairs) -> ConsecutivePairs | None:
    """Return the pairs within runs if `key` is monotone apart from a few large resets, else None.

    A noisy trend is mostly monotone too, but its backward steps are the smaller ones.
    """
    changes = pairs.compute_differences(key)
    changes = changes * (1 if np.sum(changes > 0) > np.sum(changes < 0) else -1)
    forward, backward = changes[changes > 0], -changes[changes < 0]
    count = forward.size + backward.size
    is_mostly_monotone = backward.size and forward.size >= _MIN_MONOTONE_STEP_FRACTION * count
    if not is_mostly_monotone or np.median(backward) < 2 * np.median(forward):
        return None
    if _has_uniform_gaps(changes[changes >= 0]):  # a season that rises and then drops
        return None
    # Among shuffled values, the number of rises has a variance of (n + 1) / 12.
    z = (forward.size - count / 2) / np.sqrt((count + 2) / 12)
    return pairs.select_pairs(changes > 0) if stats.norm.sf(z) < _SORT_DETECTION_ALPHA else None


def _detect_sort_by_group_means(y: Array, groups: Array) -> ConsecutivePairs | None:
    """Return the pairs that join adjacent groups if those are sorted by their means, else None."""
    starts = np.flatnonzero(np.diff(groups)) + 1
    if len(starts) != groups.max():  # some group's rows are not together
        return None
    means = np.bincount(groups, y) / np.bincount(groups)
    changes = np.diff(means)
    is_in_order = ((changes >= 0).all() or (changes <= 0).all()) and not _is_steep_trend(y)
    log_probability = np.log(2) - special.gammaln(np.count_nonzero(changes) + 2)
    is_sorted = (
        is_in_order
        and log_probability < np.log(_SORT_DETECTION_ALPHA)
        and not _has_uniform_gaps(changes)
    )
    return ConsecutivePairs(starts - 1, starts) if is_sorted else None
