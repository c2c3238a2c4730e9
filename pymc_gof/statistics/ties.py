"""Detect ties, which a continuous distribution cannot produce: rounding, or one tied value."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_gof.aliases import Array
from pymc_gof.caveats import Caveat, CaveatKind
from pymc_gof.model.observed import ObservedVariable
from pymc_gof.model.rounding import infer_grid_step

# A value is compared with this many distinct values on either side of it.
_TIE_WINDOW_RADIUS = 3
# Rounding makes neighboring values about equally frequent. A tied value must be this many times as
# frequent as each neighbor, which even a steep density does not cause.
_TIE_COUNT_RATIO_THRESHOLD = 3
# The excess must also be significant at this level, adjusted for the number of distinct values.
_TIE_PVALUE_THRESHOLD = 1e-4
# Ties matter if they add this much to Anderson-Darling, whose null spread is about twice that.
_TIE_INFLATION_THRESHOLD = 0.1
# A grid gets a caveat if its step exceeds this fraction of the data's standard deviation.
_COARSE_GRID_THRESHOLD_SD = 0.05


class TiedValue(NamedTuple):
    """A value that occurs much more often than its neighbors.

    Attributes
    ----------
    value : float
    tie_count : int
        The number of observations that equal `value`.
    extremum : str
        "largest" or "smallest" if `value` is that in the data, and otherwise empty.
    """

    value: float
    tie_count: int
    extremum: str

    @property
    def description(self) -> str:
        suffix = f", the {self.extremum}" if self.extremum else ""
        return f"{self.tie_count} values equal {self.value:.10g}{suffix}"

    @property
    def remedy(self) -> str:
        if not self.extremum:
            return (
                "Look for a code for missing values, or for values that were filled in; if they "
                "are heaped by rounding, pass rounded_to="
            )
        limit, option = ("ceiling", "upper") if self.extremum == "largest" else ("floor", "lower")
        return f"If that is a {limit}, use pm.Censored with {option}={self.value:.10g}"


def find_most_tied_value(y: ObservedVariable) -> TiedValue | None:
    """Find the most frequent value that is significantly more frequent than its neighbors.

    Parameters
    ----------
    y : ObservedVariable

    Returns
    -------
    TiedValue or None
        None if there is none, or if `y` is not a sample from a continuous distribution.
    """
    if y.distribution is None or y.distribution.has_atoms or y.frequency_table is not None:
        return None
    values, counts = np.unique(y.tested_values, return_counts=True)
    if len(values) <= _TIE_WINDOW_RADIUS:
        return None
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(counts, _TIE_WINDOW_RADIUS), 2 * _TIE_WINDOW_RADIUS + 1
    )
    neighbor_counts = np.delete(windows, _TIE_WINDOW_RADIUS, axis=1).max(axis=1)
    candidates = np.flatnonzero(counts > _TIE_COUNT_RATIO_THRESHOLD * neighbor_counts)
    # If ties are rare elsewhere, the expected rate is low, and a few ties are already significant.
    rates = np.where(
        neighbor_counts > 1,
        _TIE_COUNT_RATIO_THRESHOLD * neighbor_counts,
        _estimate_tie_rate(counts),
    )[candidates]
    adjusted_pvalues = len(values) * stats.poisson.sf(counts[candidates] - 2, rates)
    if not (adjusted_pvalues < _TIE_PVALUE_THRESHOLD).any():
        return None
    index = candidates[
        np.where(adjusted_pvalues < _TIE_PVALUE_THRESHOLD, counts[candidates], 0).argmax()
    ]
    extremum = "largest" if index == len(values) - 1 else "smallest" if index == 0 else ""
    return TiedValue(float(values[index]), int(counts[index]), extremum)


def _estimate_tie_rate(counts: Array) -> float:
    """Estimate a generous, positive rate of duplicates per value, excluding the most frequent."""
    others = np.sort(counts)[:-1]
    return _TIE_COUNT_RATIO_THRESHOLD * float(np.sum(others - 1) + 1) / len(others)


def iter_tie_caveats(y: ObservedVariable, pit: Array | None) -> Iterator[Caveat]:
    """Yield the caveats about the ties of a continuous variable.

    Parameters
    ----------
    y : ObservedVariable
    pit : ndarray or None
        The PIT values, shaped like the data. If None, the ties' effect on the statistic is not
        assessed.

    Yields
    ------
    Caveat
    """
    n, n_distinct = y.values.size, np.unique(y.values).size
    if n_distinct == n:
        return
    step, tied_value = infer_grid_step(y.values), find_most_tied_value(y)
    summary = f"{y.name!r} has only {n_distinct} distinct values among {n}."
    advice = f"pass rounded_to={step:g}" if step else "model the rounding, or pass rounded_to="
    if tied_value:
        yield Caveat(
            CaveatKind.TIES,
            f"In {y.name!r}, {tied_value.description}. A continuous model cannot produce such "
            f"ties. {tied_value.remedy}.",
        )
    if y.grid:
        return
    if pit is not None and _has_influential_ties(y.tested_values, y.select_tested(pit), tied_value):
        yield Caveat(
            CaveatKind.TIES,
            f"{summary} A continuous model cannot produce such ties, and they inflate the "
            f"statistic. If the data are rounded, {advice}.",
        )
    elif step and n_distinct <= n / 2 and step > _COARSE_GRID_THRESHOLD_SD * y.values.std():
        yield Caveat(
            CaveatKind.ON_A_GRID, f"{summary} To round the replicates like them, {advice}."
        )


def _has_influential_ties(values: Array, pit: Array, tied_value: TiedValue | None) -> bool:
    """Return whether ties inflate Anderson-Darling, or the values look like categories."""
    if tied_value:  # It has a separate caveat.
        values, pit = values[values != tied_value.value], pit[values != tied_value.value]
    u, counts = np.unique(pit, return_counts=True)
    is_interior = (u > 1e-6) & (u < 1 - 1e-6)
    u, counts, n = u[is_interior], counts[is_interior].astype(float), pit.size
    variance = np.maximum(u * (1 - u), 1 / n)
    inflation = ((counts**3 - counts) / variance).sum() / (12 * n**2)
    n_distinct = np.unique(values).size
    is_inflated = inflation > _TIE_INFLATION_THRESHOLD and n_distinct < n
    return bool(is_inflated or n_distinct < min(n / 4, np.sqrt(n)))
