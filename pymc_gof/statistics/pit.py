"""The probability integral transform (PIT) of a sample, in the forms that statistics need.

`Pit` computes each form on demand. `ScoreHistogram` approximates the sorted values of a large
sample, and `compute_mean_pit_quantiles` replaces them for a distribution with atoms.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from pymc_gof.aliases import Array, LogCdfLogSf
from pymc_gof.backend.cache import compile_kernel
from pymc_gof.backend.elementwise import TapeNode, exp, fuse_elementwise

#: The indices of the earlier and of the later member of each pair of successive observations.
type NeighborPairs = tuple[Array | slice, Array | slice]
#: Maps (value, strict) to each observation's tails at that value; None means its own value.
type LogcdfLogsfFunction = Callable[[Array | None, bool], LogCdfLogSf]

# The bins span this distance from zero. A standard normal has 1e-12 of its mass beyond each end.
_HISTOGRAM_HALF_WIDTH = 7.0
# There is one bin per value, up to this limit, at which the counts still fit the CPU cache.
_MAX_HISTOGRAM_BIN_COUNT = 4096

_CONSECUTIVE_PAIRS = slice(-1), slice(1, None)
#: Replaces log(0), so that an impossible value gives a huge statistic, never NaN.
LOG_ZERO = -1e100
# An atom with less probability than this is widened to it.
_MIN_ATOM_WIDTH = 1e-6
# A smaller sample is fast to sort, and would need more bins than it has values.
_MIN_HISTOGRAM_SAMPLE_SIZE = 100


class _BinEdges(NamedTuple):
    """The normal `cdf` and the trapezoidal rule's `weights` at each bin edge."""

    cdf: Array
    weights: Array


@functools.lru_cache(maxsize=4)
def _compute_bin_edges(n_bins: int) -> _BinEdges:
    scores, width = np.linspace(
        -_HISTOGRAM_HALF_WIDTH, _HISTOGRAM_HALF_WIDTH, n_bins + 1, retstep=True
    )
    cdf = special.ndtr(scores)
    return _BinEdges(cdf, width * stats.norm.pdf(scores) / (cdf * cdf[::-1]))


@dataclass(frozen=True)
class ScoreHistogram:
    """The empirical CDF of normal scores, from narrow bins.

    Binning is ten times faster than sorting the scores and computing their tails. The ECDF is exact
    at the bin edges. Anderson-Darling is an integral of it, and the error of the trapezoidal rule
    on those edges averages out over draws.

    Attributes
    ----------
    cumulative_counts : ndarray, shape (sample, edge)
        The number of scores below each edge, with the leading axes flattened.
    shape : tuple of int
        The shape of the scores, (..., observation).
    """

    cumulative_counts: Array
    shape: tuple[int, ...]

    @classmethod
    def from_scores(cls, scores: Array) -> ScoreHistogram | None:
        """Bin `scores` (..., observation); return None if one is outside the bins or is NaN."""
        n = scores.shape[-1]
        rows = np.require(scores.reshape(-1, n), float, ["C", "W"])
        cumulative_counts = np.zeros((len(rows), min(n, _MAX_HISTOGRAM_BIN_COUNT) + 1), np.int32)
        return (
            cls(cumulative_counts, scores.shape)
            if _fill_cumulative_counts(rows, cumulative_counts)
            else None
        )

    @property
    def _edges(self) -> _BinEdges:
        return _compute_bin_edges(self.cumulative_counts.shape[1] - 1)

    def compute_anderson_darling(self) -> Array:
        """Compute n times the integral of (F_n - u)^2 / (u (1 - u)), shaped ``shape[:-1]``."""
        n, (cdf, weights) = self.shape[-1], self._edges
        excess = self.cumulative_counts - n * cdf
        return (np.square(excess, out=excess) @ weights / n).reshape(self.shape[:-1])

    def compute_order_statistics(self, ranks: Array) -> Array:
        """Interpolate the PIT values (..., rank) at increasing `ranks`, linearly within a bin."""
        values = np.empty((len(self.cumulative_counts), len(ranks)))
        _interpolate_order_statistics(self.cumulative_counts, self._edges.cdf, ranks + 0.5, values)
        return values.reshape(*self.shape[:-1], len(ranks))


@compile_kernel
def _fill_cumulative_counts(scores: Array, cumulative_counts: Array) -> bool:
    """Fill `cumulative_counts` (sample, edge); return False if a score is outside the bins."""
    bins_per_unit = (cumulative_counts.shape[1] - 1) / (2 * _HISTOGRAM_HALF_WIDTH)
    for row in range(len(scores)):
        counts = cumulative_counts[row]
        for score in scores[row]:
            if not abs(score) < _HISTOGRAM_HALF_WIDTH - 1e-9:
                return False
            counts[np.uint32(np.int32((score + _HISTOGRAM_HALF_WIDTH) * bins_per_unit + 1))] += 1
        total = 0
        for k in range(counts.size):
            total += counts[k]
            counts[k] = total
    return True


@compile_kernel
def _interpolate_order_statistics(
    cumulative_counts: Array, cdf: Array, positions: Array, values: Array
) -> None:
    for row in range(len(cumulative_counts)):
        counts, k = cumulative_counts[row], 0
        for i, position in enumerate(positions):
            while counts[k + 1] < position:
                k += 1
            fraction = (position - counts[k]) / (counts[k + 1] - counts[k])
            values[row, i] = cdf[k] + fraction * (cdf[k + 1] - cdf[k])


def compute_mean_pit_quantiles(start: Array, end: Array) -> Array:
    """Convert the observations' PIT intervals to one sorted sample.

    A randomized PIT is uniform on each interval. The average of those uniform distributions is not
    random (Czado, Gneiting and Held 2009). Its quantiles equal the sorted PIT values where the
    intervals are points, and spread ties evenly over their atom.

    Parameters
    ----------
    start, end : ndarray, shape (..., observation)
        P(Y < y) and P(Y <= y).

    Returns
    -------
    ndarray, shape (..., observation)
        The quantiles of the average distribution at (i - 1/2) / n.
    """
    shape, n = start.shape, start.shape[-1]
    start, end = (np.require(side.reshape(-1, n), float, ["C", "W"]) for side in (start, end))
    knots, keys = np.empty((len(start), 2 * n, 2)), np.empty((len(start), 2 * n), np.uint64)
    index_mask = np.uint64(2 ** (2 * n).bit_length() - 1)
    _fill_knots(start, end, knots, knots.view(np.uint64), keys, index_mask)
    keys.sort()
    quantiles = np.empty(start.shape)
    _fill_quantiles(knots, keys, index_mask, quantiles)
    return quantiles.reshape(shape)


@compile_kernel
def _fill_knots(
    start: Array, end: Array, knots: Array, knot_bits: Array, keys: Array, index_mask: Any
) -> None:
    """Fill `knots` with each interval endpoint and the change of the summed density there.

    A knot's key is the bits of its position, with its index in the bits of `index_mask`. Sorting
    such keys is several times faster than ``argsort``.
    """
    for row in range(len(start)):
        for i in range(start.shape[1]):
            width = max(end[row, i] - start[row, i], _MIN_ATOM_WIDTH)
            low = min(max((start[row, i] + end[row, i] - width) / 2, 0.0), 1 - width)
            if np.isnan(start[row, i] + end[row, i]):
                low = np.nan
            knots[row, 2 * i, 0], knots[row, 2 * i, 1] = low, 1 / width
            knots[row, 2 * i + 1, 0], knots[row, 2 * i + 1, 1] = low + width, -1 / width
        for i in range(keys.shape[1]):
            keys[row, i] = knot_bits[row, i, 0] & ~index_mask | np.uint64(i)


@compile_kernel
def _fill_quantiles(knots: Array, keys: Array, index_mask: Any, quantiles: Array) -> None:
    """Traverse the sorted knots, and record where the cumulative mass passes each i + 1/2."""
    n = quantiles.shape[1]
    for row in range(len(knots)):
        position = density = mass = 0.0
        i = 0
        for key in keys[row]:
            next_position = knots[row, key & index_mask, 0]
            next_mass = mass + density * (next_position - position)
            while i < n and i + 0.5 < next_mass:
                quantiles[row, i] = position + (i + 0.5 - mass) / density
                i += 1
            position, mass = next_position, next_mass
            density += knots[row, key & index_mask, 1]
        for k in range(0 if np.isnan(mass) else i, n):
            quantiles[row, k] = np.nan


@fuse_elementwise
def _compute_fused_exp(x: TapeNode) -> list[TapeNode]:
    """Compute exp(x), twice as fast as ``np.exp``."""
    return [exp(x)]


def _clip_log_probabilities(tails: LogCdfLogSf) -> LogCdfLogSf:
    lower, upper = (
        side if side.min(initial=0) > LOG_ZERO else np.maximum(side, LOG_ZERO) for side in tails
    )
    return lower, upper


def _sort_logcdf_logsf(lower: Array, upper: Array) -> LogCdfLogSf:
    if lower.shape[-1] <= 256:
        return np.sort(lower), np.sort(upper)[..., ::-1]
    # For longer samples, a second sort costs more than recovering both tails from their logit.
    logit = np.sort(lower - upper)
    log_normalizer = np.log1p(np.exp(-np.abs(logit)))
    return np.minimum(logit, 0) - log_normalizer, np.minimum(-logit, 0) - log_normalizer


class PitFastPaths(NamedTuple):
    """Faster functions for some forms of the PIT. Each returns None if the distribution has none.

    Attributes
    ----------
    sorted_logcdf_logsf : callable
        Returns the tails in increasing order of the CDF.
    interval : callable
        Returns P(Y < y) and P(Y <= y).
    normal_scores : callable
        Returns the normal scores of a value under each observation's distribution, or those of the
        observations if the value is None.
    """

    sorted_logcdf_logsf: Callable[[], LogCdfLogSf | None] = lambda: None
    interval: Callable[[], tuple[Array, Array] | None] = lambda: None
    normal_scores: Callable[[Array | None], Array | None] = lambda value: None


class Pit:
    """A sample under a batch of fitted distributions.

    The properties are computed on demand, and are shaped (..., observation). The leading axes are
    usually (dataset, draw).

    Parameters
    ----------
    y : ndarray, shape (..., observation)
        The sample, which broadcasts against the batch.
    logcdf_logsf : LogcdfLogsfFunction
        Maps (value, strict) to log P(Y <= value) and log P(Y > value) for each observation, or if
        `strict` to log P(Y < value) and log P(Y >= value). A value of None means `y`.
    atoms : bool
        Whether any single value has positive probability.
    neighbor_pairs : NeighborPairs
        The pairs of successive observations.
    fast_paths : PitFastPaths or None
    predicted : LogcdfLogsfFunction or None
        Like `logcdf_logsf`, which is the default. Its value at a fixed point ranks the observations
        by their predicted location.
    allow_binning : bool
        Whether statistics may be approximated from `histogram`.
    """

    def __init__(
        self,
        y: Array,
        logcdf_logsf: LogcdfLogsfFunction,
        atoms: bool,
        neighbor_pairs: NeighborPairs = _CONSECUTIVE_PAIRS,
        fast_paths: PitFastPaths | None = None,
        predicted: LogcdfLogsfFunction | None = None,
        allow_binning: bool = False,
    ) -> None:
        self.y = y
        self.logcdf_logsf = logcdf_logsf
        self.has_atoms = atoms
        self.neighbor_pairs = neighbor_pairs
        self.fast_paths = fast_paths or PitFastPaths()
        self.predicted_logcdf_logsf = predicted or logcdf_logsf
        self.allow_binning = allow_binning

    def select_observations(self, indices: Array, neighbor_pairs: NeighborPairs) -> Pit:
        """Return the PIT of a subset of the observations.

        Parameters
        ----------
        indices : ndarray, shape (member,)
            The observations to keep.
        neighbor_pairs : NeighborPairs
            The pairs within the subset, as positions in `indices`.

        Returns
        -------
        Pit
        """

        def compute_tails(value: Array | None, strict: bool) -> LogCdfLogSf:
            cached = self.lower_endpoint_logs if strict else self.upper_endpoint_logs
            lower, upper = cached if value is None else self.logcdf_logsf(value, strict)
            return lower[..., indices], upper[..., indices]

        def compute_predicted_tails(value: Array | None, strict: bool) -> LogCdfLogSf:
            lower, upper = self.predicted_logcdf_logsf(value, strict)
            return lower[..., indices], upper[..., indices]

        return Pit(
            self.y[..., indices],
            compute_tails,
            self.has_atoms,
            neighbor_pairs,
            predicted=compute_predicted_tails,
        )

    @cached_property
    def upper_endpoint_logs(self) -> LogCdfLogSf:
        """log P(Y <= y) and log P(Y > y)."""
        return _clip_log_probabilities(self.logcdf_logsf(None, False))

    @cached_property
    def lower_endpoint_logs(self) -> LogCdfLogSf:
        """log P(Y < y) and log P(Y >= y)."""
        return (
            _clip_log_probabilities(self.logcdf_logsf(None, True))
            if self.has_atoms
            else self.upper_endpoint_logs
        )

    @cached_property
    def interval(self) -> tuple[Array, Array]:
        """P(Y < y) and P(Y <= y)."""
        return self.fast_paths.interval() or (
            np.exp(self.lower_endpoint_logs[0]),
            np.exp(self.upper_endpoint_logs[0]),
        )

    @cached_property
    def midpoint_logs(self) -> LogCdfLogSf:
        """The logs of the PIT and of its complement; for an atom, at its interval's midpoint."""
        return (
            (self._compute_log_midpoint(0, ...), self._compute_log_midpoint(1, ...))
            if self.has_atoms
            else self.upper_endpoint_logs
        )

    def _compute_log_midpoint(self, side: int, rows: Any) -> Array:
        """Return the log mid-CDF (`side` 0) or mid-survival (1) at `rows`, a mask or ``...``."""
        a, b = self.upper_endpoint_logs[side][rows], self.lower_endpoint_logs[side][rows]
        return np.maximum(a, b) + np.log((1 + np.exp(-np.abs(a - b))) / 2)

    @cached_property
    def values(self) -> Array:
        """The PIT values in the order of the data."""
        return np.add(*self.interval) / 2 if self.has_atoms else np.exp(self.upper_endpoint_logs[0])

    @property
    def has_extreme_atoms(self) -> bool:
        """Whether an atom is so far in a tail that only its log tails are precise."""
        start, end = self.interval
        return not (end.min() >= _MIN_ATOM_WIDTH and start.max() <= 1 - _MIN_ATOM_WIDTH)

    @cached_property
    def sorted_logs(self) -> LogCdfLogSf:
        """The logs of the sorted PIT values and of their complements, with atoms spread out."""
        if not self.has_atoms:
            sorted_tails = self.fast_paths.sorted_logcdf_logsf()
            return (
                _clip_log_probabilities(sorted_tails)
                if sorted_tails
                else _sort_logcdf_logsf(*self.upper_endpoint_logs)
            )
        u, log_min_width = compute_mean_pit_quantiles(*self.interval), np.log(_MIN_ATOM_WIDTH)
        lower, upper = np.log(u), np.log(1 - u)
        if self.has_extreme_atoms:  # Such atoms are too narrow to spread.
            rows = (
                np.minimum(self.upper_endpoint_logs[0], self.lower_endpoint_logs[1]) < log_min_width
            ).any(axis=-1)
            low, high = (np.sort(self._compute_log_midpoint(side, rows)) for side in (0, 1))
            lower[rows] = np.where(low < log_min_width, low, lower[rows])
            upper[rows] = np.where(high[..., ::-1] < log_min_width, high[..., ::-1], upper[rows])
        return lower, upper

    @cached_property
    def sorted_values(self) -> Array:
        """The sorted PIT values, with atoms spread out."""
        return np.exp(self.sorted_logs[0])

    @cached_property
    def histogram(self) -> ScoreHistogram | None:
        """The binned normal scores, or None if they may not replace the sorted values."""
        allow_binning = self.allow_binning and self.y.shape[-1] >= _MIN_HISTOGRAM_SAMPLE_SIZE
        scores = self.fast_paths.normal_scores(None) if allow_binning else None
        return None if scores is None else ScoreHistogram.from_scores(scores)

    def compute_order_statistics(self, ranks: Array) -> Array:
        """Return the sorted PIT values at increasing, zero-based `ranks`, shaped (..., rank)."""
        if self.histogram:
            return self.histogram.compute_order_statistics(ranks)
        return _compute_fused_exp(self.sorted_logs[0].take(ranks, axis=-1))[0]
