"""Select a threshold for a generalized Pareto model, by testing the excesses of each candidate."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from pymc_gof.aliases import Array, CalibrationMode, Estimate, ExecutorLike, RandomSeed, Statistics
from pymc_gof.calibration.public import compute_gof_result
from pymc_gof.calibration.workers import WorkerPool
from pymc_gof.caveats import CaveatKind
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.gpd import gpd_model
from pymc_gof.options import (
    Options,
    check_choice,
    check_count,
    check_fraction,
    infer_data_rtol,
    is_above_threshold,
    to_sample_array,
)
from pymc_gof.results import schema
from pymc_gof.results.result import ScanResult
from pymc_gof.results.schema import get_groups
from pymc_gof.seeds import RandomStream, create_stream_rng, to_integer_seed

# The lowest default threshold leaves half of the values, but at most this many, to bound the time.
_MAX_DEFAULT_EXCEEDANCES = 1000
# The highest leaves this many, since a test of fewer values has little power.
_MIN_DEFAULT_EXCEEDANCES = 20
# Maximum number of default thresholds, each of which costs a full test.
_DEFAULT_THRESHOLD_COUNT = 12
# A threshold within this fraction of a step from a point of the data's grid counts as that point.
_THRESHOLD_GRID_TOLERANCE = 1e-3

_SCAN_COLUMNS = ("pvalue", "mcse", "n_failed", "xi_lower", "xi_median", "xi_upper")
_EXTREME_SIGNS = {"high": 1, "low": -1}
# Clustering is reported if the extremal index, which is 1 for independent values, is below this.
_EXTREMAL_INDEX_THRESHOLD = 0.9
# The runs test must also reject at this level, after Bonferroni's correction over the thresholds.
_RUNS_TEST_LEVEL = 0.01


@dataclass(frozen=True)
class ScanSeries:
    """The observations of a threshold scan.

    Attributes
    ----------
    values : ndarray, shape (observation,)
        Negated for low extremes, and in time order if `has_timestamps`.
    precision : float
        The relative floating-point error that the values may have.
    rounding_step : float or None
        The step to which the values were rounded.
    has_timestamps : bool
        Whether the time of each value is known.
    """

    values: Array
    precision: float
    rounding_step: float | None
    has_timestamps: bool

    @classmethod
    def from_data(cls, data: ArrayLike, sign: int, step: float | None, time: Any) -> ScanSeries:
        """Return the series of ``sign * data``, sorted by `time` and without missing values."""
        values = sign * to_sample_array(data)
        if time is None:
            time = _find_datetime_index(data)
        if time is not None:
            if np.shape(time) != values.shape or pd.isna(time).any():
                raise Refusal(f"time must say when each of the {values.size} values was seen.")
            values = values[pd.Index(time).argsort(kind="stable")]
        return cls(values[~np.isnan(values)], infer_data_rtol(data), step, time is not None)

    def compute_excesses(self, threshold: float) -> Array:
        """Return the amounts by which values exceed `threshold`.

        A rounded value represents an interval, so rounded excesses are measured from the start of
        the first interval whose value is above the threshold.
        """
        exceedances = self.values[is_above_threshold(self.values, threshold, self.precision)]
        if self.rounding_step is None or not exceedances.size:
            return exceedances - threshold
        empty_interval_count = (
            np.ceil(
                (exceedances.min() - threshold) / self.rounding_step - _THRESHOLD_GRID_TOLERANCE
            )
            - 1
        )
        return (
            exceedances
            - exceedances.min()
            + (max(empty_interval_count, 0) + 0.5) * self.rounding_step
        )

    def select_default_thresholds(self, min_exceedances: int) -> Array:
        """Return round thresholds whose numbers of exceedances decrease geometrically."""
        ordered = np.sort(self.values)[::-1]
        max_count = min(
            max(ordered.size // 2, min_exceedances), _MAX_DEFAULT_EXCEEDANCES, ordered.size - 1
        )
        min_count = min(max(_MIN_DEFAULT_EXCEEDANCES, min_exceedances), max_count)
        counts = (
            np.geomspace(max(max_count, 1), max(min_count, 1), _DEFAULT_THRESHOLD_COUNT)
            .round()
            .astype(int)
        )
        order_statistics = np.unique(ordered[np.minimum(counts, ordered.size - 1)])
        gap = (
            np.diff(order_statistics).min()
            if order_statistics.size > 1
            else np.ptp(ordered) / ordered.size or 1.0
        )
        digits = int(np.ceil(-np.log10(gap / 2)))
        return np.unique(
            np.round(np.floor(order_statistics * 10.0**digits + 1e-6) / 10.0**digits, digits)
        )

    def estimate_clustering(self, threshold: float) -> tuple[float, float]:
        """Return an estimate of the extremal index, and the p-value of a runs test for clusters.

        The estimate is the number of runs of exceedances, divided by its mean for independent
        values. For those, the number of runs is hypergeometric.
        """
        is_exceedance = is_above_threshold(self.values, threshold, self.precision)
        value_count, exceedance_count = is_exceedance.size, int(is_exceedance.sum())
        if not 0 < exceedance_count < value_count:
            return np.nan, np.nan
        run_count = np.sum(np.diff(is_exceedance, prepend=False) & is_exceedance)
        null_distribution = stats.hypergeom(
            value_count, value_count - exceedance_count + 1, exceedance_count
        )
        return float(min(run_count / null_distribution.mean(), 1)), float(
            null_distribution.cdf(run_count)
        )


def _find_datetime_index(data: Any) -> pd.Index | None:
    """Return the dates that index a pandas or an xarray object, if any do."""
    indexes = [getattr(data, "index", None), *getattr(data, "indexes", {}).values()]
    return next(
        (index for index in indexes if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)), None
    )


def compute_forward_stop(pvalues: Array) -> Array:
    """Return the ForwardStop statistics of ordered `pvalues`: the running mean of -log(1 - p)."""
    return np.cumsum(-np.log1p(-np.minimum(pvalues, 1 - 1e-16))) / np.arange(1, len(pvalues) + 1)


def threshold_scan(
    data: ArrayLike,
    thresholds: Sequence[float] | Array | None = None,
    *,
    extremes: Literal["high", "low"] = "high",
    rounded_to: float | None = None,
    time: ArrayLike | None = None,
    level: float = 0.05,
    min_exceedances: int = 10,
    statistic: Statistics = "ad",
    estimate: Estimate = "posterior",
    calibrate: CalibrationMode = "statistic",
    n_replicates: int = 2000,
    cores: int | None = None,
    executor: ExecutorLike | None = None,
    random_seed: RandomSeed | None = None,
    progressbar: bool = True,
) -> ScanResult:
    """Test the generalized Pareto model above each threshold, and choose the lowest that holds.

    The thresholds are tested from the lowest up. ForwardStop rejects the first k, where k is the
    last index at which the mean of -log(1 - p) is at most `level`; this aims at a false discovery
    rate of `level` (Bader, Yan and Zhang 2018).

    Parameters
    ----------
    data : array_like
        One sample. Missing values are left out.
    thresholds : array_like, optional
        The candidates, in any order. By default up to 12 round numbers, which leave from half of
        the values (at most 1,000) down to 20.
    extremes : {"high", "low"}
        With "low", the shortfalls below each threshold are tested, from the highest one down.
    rounded_to : float, optional
        The step to which the data were rounded. Excesses are then measured from half a step below
        the first point of that grid above the threshold, and the replicates are rounded too.
    time : array_like, optional
        When each value was observed; by default the dates that index `data`, if any do. You are
        then warned if exceedances cluster in time, which the test does not allow for.
    level : float
        The false discovery rate of ForwardStop.
    min_exceedances : int
        Thresholds with fewer values above them are reported, but not tested.
    statistic, estimate, calibrate, n_replicates, cores, executor, random_seed, progressbar
        As in `calibrated_pvalue`.

    Returns
    -------
    ScanResult
    """
    check_fraction("level", level)
    check_count("min_exceedances", min_exceedances)
    check_choice("extremes", extremes, _EXTREME_SIGNS)
    options = Options(
        statistic=statistic,
        estimate=estimate,
        calibrate=calibrate,
        n_replicates=n_replicates,
        rounded_to=rounded_to,
        cores=cores,
        executor=executor,
        progressbar=False,
    )
    sign, seed = _EXTREME_SIGNS[extremes], to_integer_seed(random_seed)
    series = ScanSeries.from_data(data, sign, rounded_to or None, time)
    if thresholds is None:
        signed_thresholds = series.select_default_thresholds(min_exceedances)
    else:
        signed_thresholds = np.unique(sign * np.asarray(thresholds, dtype=float))
    if not signed_thresholds.size or not np.isfinite(signed_thresholds).all():
        raise Refusal(f"thresholds must be one or more finite numbers, not {thresholds!r}.")

    excesses = [series.compute_excesses(threshold) for threshold in signed_thresholds]
    reported = sign * signed_thresholds + 0.0  # Adding zero turns -0.0 into 0.0.
    counts = np.array([excess.size for excess in excesses])
    has_distinct_values = np.array([np.unique(excess).size > 1 for excess in excesses])
    tested = np.flatnonzero((counts >= min_exceedances) & has_distinct_values)
    table = np.full((len(signed_thresholds), len(_SCAN_COLUMNS)), np.nan)
    caveats = [""] * len(signed_thresholds)

    def test_threshold(index: int) -> tuple[Array, str]:
        rng = create_stream_rng(seed, RandomStream.STUDY, index)
        return _run_threshold_test(excesses[index], replace(options, random_seed=rng))

    # Building a PyMC model is not thread-safe, so the tests run serially, each in parallel.
    with WorkerPool(1, None, "Thresholds", progressbar) as workers:
        workers.add_progress_total(len(tested))
        results = workers.map(test_threshold, tested.tolist())
        for i, (row, caveats[i]) in zip(tested, results, strict=True):
            table[i] = row[0]

    stop_statistics = np.full(len(signed_thresholds), np.nan)
    status = np.full(len(signed_thresholds), "too few exceedances")
    stop_statistics[tested] = compute_forward_stop(table[tested, 0])
    n_rejected = np.max(np.flatnonzero(stop_statistics[tested] <= level) + 1, initial=0)
    status[tested[:n_rejected]], status[tested[n_rejected:]] = "rejected", "kept"
    if not tested.size:
        warnings.warn(
            f"No threshold could be tested: none has {min_exceedances} values beyond it, not all "
            "equal. Choose less extreme thresholds, or lower min_exceedances.",
            stacklevel=2,
        )
    if thresholds_with_caveats := [
        f"{threshold:g}" for threshold, caveat in zip(reported, caveats, strict=True) if caveat
    ]:
        warnings.warn(
            f"The tests at the thresholds {', '.join(thresholds_with_caveats)} have caveats (see "
            f"summary()). The first: {next(filter(None, caveats))}",
            stacklevel=2,
        )
    columns = {"n_exceedances": counts, **dict(zip(_SCAN_COLUMNS, table.T, strict=True))}
    columns |= {"forward_stop": stop_statistics, "status": status, "caveats": np.array(caveats)}
    if series.has_timestamps:
        columns["extremal_index"] = _compute_extremal_indices(
            series, signed_thresholds, reported, tested
        )
    variables = {name: ("threshold", column) for name, column in columns.items()}
    attrs = {"level": float(level), "seed": seed, "extremes": extremes, **schema.VERSION_ATTRS}
    return ScanResult(xr.Dataset(variables, {"threshold": reported}, attrs))


def _compute_extremal_indices(
    series: ScanSeries, signed_thresholds: Array, reported: Array, tested: Array
) -> Array:
    """Return the extremal index at each threshold, and warn of clusters at the tested ones."""
    indices, pvalues = np.transpose(
        [series.estimate_clustering(threshold) for threshold in signed_thresholds]
    )
    clustered = (indices < _EXTREMAL_INDEX_THRESHOLD) & (pvalues * len(tested) < _RUNS_TEST_LEVEL)
    if (flagged := tested[clustered[tested]]).size:
        listed = ", ".join(f"{threshold:g}" for threshold in reported[flagged])
        warnings.warn(
            f"The exceedances of {listed} cluster in time: "
            f"their extremal index is about {np.median(indices[flagged]):.2f}. The test takes them "
            "for independent, so its p-values are too small. Decluster them first, by keeping the "
            "peak of each run: see 'MDI priors and extremes' in the manual.",
            stacklevel=3,
        )
    return indices


def _run_threshold_test(excesses: Array, options: Options) -> tuple[Array, str]:
    """Return one row of `_SCAN_COLUMNS`, with shape (1, column), and the text of its caveats."""
    # With the threshold at zero, all the models have one graph and share its compiled code.
    model = gpd_model(excesses)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The caveats hold the same warnings.
        result = compute_gof_result("calibrated", model, None, options, extend=False)
    interval = np.quantile(get_groups(result.idata)["posterior"]["xi"], [0.025, 0.5, 0.975])
    row = [result.pvalue, result.mcse, result.n_failed, *interval]
    messages = [
        caveat.message for caveat in result.caveats if caveat.kind is not CaveatKind.ROUNDED
    ]
    return np.array([row]), "\n".join(messages)
