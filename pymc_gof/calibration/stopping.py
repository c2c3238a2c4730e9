"""Sequential stopping rules, which analyze the replicates in their order."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import stats

from pymc_gof.aliases import Array
from pymc_gof.options import Options
from pymc_gof.results.schema import StopReason
from pymc_gof.statistics.pvalues import (
    compute_binomial_error,
    compute_exceedances,
    flag_more_extreme,
    is_separated_from_level,
)

# Besag and Clifford's h is `n_replicates` divided by this.
_REPLICATES_PER_EXCEEDANCE = 50
# h is clipped to this range, over which the relative error of p falls from 45% to 16%.
_EXCEEDANCE_TARGET_RANGE = (5, 40)
# The replicate counts at which multiple tests are analyzed, each 20% above the previous one.
_INTERIM_ANALYSIS_SIZES = frozenset(round(1.2**power) for power in range(12, 120))
# Minimum number of replicates of a check, which the bands of its plots need.
_MIN_CHECK_REPLICATE_COUNT = 100
# Minimum number before a check stops on a misfit, so that a finding's p can be well below the
# level.
_MIN_REPLICATES_TO_REJECT = 200
# Misfit is clear if, for a p at the level, so few extreme replicates have less than this
# probability.
_EARLY_REJECTION_ALPHA = 1e-3
# No check stops while p is within this many standard errors of the level. It exceeds
# `VERDICT_MCSE_MULTIPLIER` to leave a margin for the error of the observed data's refit.
_STOPPING_MARGIN_SE = 2.5


@dataclass(frozen=True)
class StopDecision:
    """When and why a run ends.

    Attributes
    ----------
    replicate_count : int
        The number of replicates to keep, including failed ones.
    reason : StopReason
    pvalue : float, optional
        The sequential p-value, if the rule defines one.
    error_text : str
        The exception that interrupted the run, unless that was Ctrl-C.
    """

    replicate_count: int
    reason: StopReason
    pvalue: float | None = None
    error_text: str = ""


class SequentialRule(Protocol):
    """Decides whether a run may end early. A rule is stateful, and serves one run."""

    @property
    def is_active(self) -> bool:
        """Whether the rule can stop a run at all."""

    def find_stop(self, observed: Array, null: Array) -> StopDecision | None:
        """Return the decision to stop, or None to continue.

        Parameters
        ----------
        observed : ndarray, shape (statistic,)
            The observed statistics.
        null : ndarray, shape (replicate, statistic)
            The statistics of all replicates so far; NaN for failed refits, which are ignored.

        Returns
        -------
        StopDecision or None
        """


def _compute_exceedance_target(n_replicates: int) -> int:
    """Return the h of `BesagCliffordRule`."""
    return int(np.clip(n_replicates // _REPLICATES_PER_EXCEEDANCE, *_EXCEEDANCE_TARGET_RANGE))


class BesagCliffordRule:
    """Besag and Clifford's (1991) rule for a level, and a target for the Monte Carlo error.

    Stop at the h-th replicate that is more extreme than the data, and report h / (replicates so
    far); or after h / level replicates, when that p-value could no longer exceed the level. A model
    that fits needs h (1 + log(1 / level)) replicates on average.

    With multiple tests, the set of more extreme replicates changes as replicates are added. So they
    are counted only at a few interim analyses, and h is at least the number of tests, since that
    many replicates are the most extreme in one test or another.

    Parameters
    ----------
    options : Options
        Supplies ``stop_level``, ``target_mcse`` and ``n_replicates``.
    tails : list of str
        The tail of each test.
    """

    def __init__(self, options: Options, tails: list[str]) -> None:
        self.tails, self.level, self.target_mcse = tails, options.stop_level, options.target_mcse
        self.exceedance_target = max(_compute_exceedance_target(options.n_replicates), len(tails))
        self.max_replicate_count = (
            math.ceil(self.exceedance_target / self.level) - 1 if self.level else math.inf
        )
        self._checked_count = 0

    @property
    def is_active(self) -> bool:
        return bool(self.level or self.target_mcse)

    def find_stop(self, observed: Array, null: Array) -> StopDecision | None:
        """Analyze the replicates that were added since the previous call."""
        usable = np.flatnonzero(~np.isnan(null).any(axis=1))
        new_sizes = range(self._checked_count + 1, len(usable) + 1)
        self._checked_count = len(usable)
        for size, count in self._iter_exceedance_counts(observed, null[usable], new_sizes):
            total = int(usable[size - 1]) + 1
            if self.level and count >= self.exceedance_target:
                sequential_pvalue = self.exceedance_target / size if len(self.tails) == 1 else None
                return StopDecision(total, StopReason.VERDICT_SETTLED, sequential_pvalue)
            if size >= self.max_replicate_count:
                return StopDecision(total, StopReason.VERDICT_SETTLED)
            # Pseudocounts keep the estimated error positive when `count` is zero.
            if (
                self.target_mcse
                and compute_binomial_error((count + 2) / (size + 4), size) <= self.target_mcse
            ):
                return StopDecision(total, StopReason.TARGET_MCSE_REACHED)
        return None

    def _iter_exceedance_counts(
        self, observed: Array, null: Array, new_sizes: range
    ) -> Iterator[tuple[int, float]]:
        """Yield the number of replicates at each analysis, and how many are more extreme."""
        if len(self.tails) == 1:
            above = np.cumsum(compute_exceedances(observed, null)[:, 0])
            below = np.arange(1, len(null) + 1) - above
            counts = {"upper": above, "lower": below, "two-sided": 2 * np.minimum(above, below)}
            yield from zip(new_sizes, counts[self.tails[0]][new_sizes.start - 1 :], strict=True)
            return
        for size in filter(self._is_interim_size, new_sizes):
            yield size, flag_more_extreme(observed, null[:size], self.tails).sum()

    def _is_interim_size(self, size: int) -> bool:
        # In the second half, a count that reaches h may fall below it again by the end.
        if size > self.max_replicate_count / 2:
            return size == self.max_replicate_count
        return size >= len(self.tails) and size in _INTERIM_ANALYSIS_SIZES


class CheckStoppingRule:
    """The rule of `check_model`, which also stops once far too few replicates are more extreme.

    Parameters
    ----------
    options : Options
        Supplies ``stop_level`` and ``n_replicates``.
    compute_pvalue, compute_mcse : callable
        Map a null sample, shape (replicate, statistic), to the overall p-value and to its error.
    """

    def __init__(
        self,
        options: Options,
        compute_pvalue: Callable[[Array], float],
        compute_mcse: Callable[[Array], float],
    ) -> None:
        self.compute_pvalue = compute_pvalue
        self.compute_mcse = compute_mcse
        self.level = options.stop_level or 1.0
        self.is_active = bool(options.stop_level)
        self.exceedance_target = _compute_exceedance_target(options.n_replicates)
        # Besag and Clifford's rule would end here. The run continues only if the verdict is open.
        self._nominal_replicate_count = max(
            math.ceil(self.exceedance_target / self.level) - 1, _MIN_CHECK_REPLICATE_COUNT
        )
        sizes = {*_INTERIM_ANALYSIS_SIZES, self._nominal_replicate_count}
        self._interim_sizes = sorted(
            size for size in sizes if _MIN_CHECK_REPLICATE_COUNT <= size < options.n_replicates
        )

    def find_stop(self, observed: Array, null: Array) -> StopDecision | None:
        usable = np.flatnonzero(~np.isnan(null).any(axis=1))
        while self._interim_sizes and self._interim_sizes[0] <= len(usable):
            size = self._interim_sizes.pop(0)
            if self._is_conclusive(null[usable[:size]]):
                return StopDecision(int(usable[size - 1]) + 1, StopReason.VERDICT_SETTLED)
        return None

    def _is_conclusive(self, null: Array) -> bool:
        pvalue, size = self.compute_pvalue(null), len(null)
        n_more_extreme = pvalue * (size + 1) - 0.5
        # A count near the level may decrease again as replicates are added.
        is_clear_fit = n_more_extreme >= max(self.exceedance_target, 2 * self.level * size)
        probability = stats.binom.cdf(round(n_more_extreme), size, self.level)
        is_clear_misfit = size >= _MIN_REPLICATES_TO_REJECT and probability < _EARLY_REJECTION_ALPHA
        if not (is_clear_fit or is_clear_misfit or size >= self._nominal_replicate_count):
            return False
        # The binomial error is a lower bound, and much faster to compute.
        error_functions = (
            lambda: float(compute_binomial_error(pvalue, size)),
            lambda: self.compute_mcse(null),
        )
        return all(
            is_separated_from_level(pvalue, compute_error(), self.level, _STOPPING_MARGIN_SE)
            for compute_error in error_functions
        )
