"""Build the panels of a test, of a rejection study and of a threshold scan."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import stats

from pymc_gof.aliases import Array
from pymc_gof.exceptions import Refusal
from pymc_gof.plots.marks import (
    ALERT_COLOR,
    DATA_COLOR,
    REFERENCE_COLOR,
    Mark,
    Panel,
    build_bar_mark,
    build_point_marks,
    build_rootogram_panel,
)
from pymc_gof.results.text import format_test_pvalue

# A Q-Q plot is linear if the central 80% of its points span this fraction of the axis.
_MIN_CENTRAL_AXIS_FRACTION = 0.2
# A logarithmic axis would exaggerate values that are below the median by more than this factor.
_MAX_MEDIAN_TO_MIN_RATIO = 30


def _read_curves(dataset: xr.Dataset, name: str) -> Array:
    """Read the curves `name`, shape (line, position), without their NaN padding."""
    lines = dataset[name].values
    return lines[:, ~np.isnan(lines).any(axis=0)]


def _format_band_label(dataset: xr.Dataset) -> str:
    return f"{dataset.attrs['band_level']:.0%} simultaneous band"


def build_null_panel(test: xr.Dataset) -> Panel:
    """Build a histogram of the null distribution, with the observed statistic and its p-value.

    Parameters
    ----------
    test : xarray.Dataset
        An element of `schema.split_by_test`, with only the replicates that were compared.

    Returns
    -------
    Panel
    """
    values, observed = test["null_distribution"].values, float(test["statistic"])
    xlabel = str(test["test_title"].item())
    if "realised_statistic" in test:
        values, observed = values - test["realised_statistic"].values, 0.0
        xlabel += ": replicate less data"
    elif test.attrs["estimate"] == "ppp":
        xlabel += ": ordinary p-value"
    values = values[np.isfinite(values)]
    # The far tails are clipped into the end bins, so that they do not compress the histogram.
    low, high = np.quantile(values, [0.001, 0.995], method="nearest")
    span = high - low or 1.0
    edges = np.linspace(low, low + span, int(np.clip(np.sqrt(values.size), 8, 40)) + 1)
    if (values == np.round(values)).all() and span < 60:
        edges = np.arange(low - 0.5, high + 1)
    heights, _ = np.histogram(np.clip(values, low, high), edges, density=True)
    position = float(np.clip(observed, low - 2 * span, high + 2 * span))
    label = f"observed, {observed:.3g}"
    if position != observed:
        label += " (off the scale)"
    name = ", ".join(
        filter(None, (str(test[f"test_{key}"].item()) for key in ("variable", "group")))
    )
    p = format_test_pvalue(test)
    is_uncalibrated = test.attrs["method"] in ("posterior_predictive", "plugin")
    warning = " (uncalibrated)" if is_uncalibrated else ""
    marks = [
        build_bar_mark(edges, 0 * heights, heights, DATA_COLOR, "replicates", 0.6),
        Mark("line", [position, position], [0, 1.05 * heights.max()], ALERT_COLOR, label),
    ]
    return Panel(f"{name}: p {p}{warning}", xlabel, "density", marks)


def build_pit_panel(name: str, dataset: xr.Dataset) -> Panel:
    """Build a panel of the PIT values' ECDF minus the uniform CDF, with its simultaneous band.

    Parameters
    ----------
    name : str
        The observed variable, which is the title.
    dataset : xarray.Dataset
        A stored test, with `name` selected along the dim ``observed``.

    Returns
    -------
    Panel
    """
    expected, observed, lower, upper = _read_curves(dataset, "pit_curves")
    # The band bounds each sorted PIT value; the lowest allowed values trace the highest ECDF.
    x = np.unique(np.concatenate([[0, 1], lower, upper]))
    top, bottom = (
        np.interp(x, [0, *np.maximum.accumulate(bound), 1], [0, *expected, 1]) - x
        for bound in (lower, upper)
    )
    marks = [
        Mark("band", x, bottom, REFERENCE_COLOR, _format_band_label(dataset), top, 0.25),
        Mark("dashes", [0, 1], [0, 0], REFERENCE_COLOR),
        Mark("line", observed, expected - observed, DATA_COLOR, alpha=0.5),
        *build_point_marks(observed, expected - observed, (observed < lower) | (observed > upper)),
    ]
    return Panel(name, "PIT value", "ECDF − uniform", marks)


def _select_axis_scale(curves: Array) -> str:
    """Select a scale for Q-Q `curves` (line, quantile): linear, unless a tail would dominate."""
    low, high = np.quantile(curves[1], [0.1, 0.9])
    if high - low >= _MIN_CENTRAL_AXIS_FRACTION * np.ptp(curves):
        return "linear"
    return "log" if curves.min() > np.median(curves[1]) / _MAX_MEDIAN_TO_MIN_RATIO else "asinh"


def build_qq_panel(name: str, dataset: xr.Dataset, scale: str = "auto") -> Panel:
    """Build a Q-Q panel on the scale of the data, with its simultaneous band.

    Parameters
    ----------
    name : str
        The observed variable, which is the title.
    dataset : xarray.Dataset
        A stored test, with `name` selected along the dim ``observed``.
    scale : {"auto", "linear", "log", "asinh"}
        The scale of both axes.

    Returns
    -------
    Panel

    Raises
    ------
    Refusal
        If `scale` is "log" and a quantile is not positive.
    """
    expected, observed, lower, upper = _read_curves(dataset, "qq_curves")
    _, pit, pit_lower, pit_upper = _read_curves(dataset, "pit_curves")
    if scale == "auto":
        scale = _select_axis_scale(np.array([expected, observed, lower, upper]))
    if scale == "log":
        if (smallest := min(expected.min(), observed.min())) <= 0:
            raise Refusal(f"{name!r} has quantiles that are not positive: use scale='asinh'.")
        lower = np.maximum(lower, smallest / 10)
    marks = [
        Mark("band", expected, lower, REFERENCE_COLOR, _format_band_label(dataset), upper, 0.25),
        Mark("dashes", expected[[0, -1]], expected[[0, -1]], REFERENCE_COLOR),
        *build_point_marks(expected, observed, (pit < pit_lower) | (pit > pit_upper)),
    ]
    linear_width = float(np.median(np.abs(observed))) or 1.0
    labels = "quantile of the model", "quantile of the data"
    return Panel(name, *labels, marks, scale=scale, linear_width=linear_width)


def build_count_panel(name: str, dataset: xr.Dataset) -> Panel:
    """Build the rootogram of a discrete variable, with its simultaneous band.

    Parameters
    ----------
    name : str
        The observed variable, which is the title.
    dataset : xarray.Dataset
        A stored test, with `name` selected along the dim ``observed``.

    Returns
    -------
    Panel
    """
    expected, observed, lower, upper = _read_curves(dataset, "count_curves")
    starts = dataset["count_starts"].values[: len(observed)]
    width = starts[1] - starts[0] if len(starts) > 1 else 1
    centers, predicted = starts + (width - 1) / 2, np.array([expected, lower, upper])
    panel = build_rootogram_panel(centers, observed, predicted, _format_band_label(dataset))
    binning = f", in bins of {width:g}" if width > 1 else ""
    return replace(panel, title=name, xlabel=f"count{binning} (last bin: or more)")


def build_pvalue_panel(name: str, pvalues: Array) -> Panel:
    """Build a histogram of one test's p-values in a study.

    Parameters
    ----------
    name : str
        The name of the test.
    pvalues : ndarray, shape (sample,)
        Its p-values, without NaN.

    Returns
    -------
    Panel
    """
    heights, edges = np.histogram(pvalues, np.linspace(0, 1, 21), density=True)
    marks = [
        build_bar_mark(edges, 0 * heights, heights, DATA_COLOR, "", 0.6),
        Mark("dashes", [0, 1], [1, 1], ALERT_COLOR, "uniform"),
    ]
    return Panel(f"{name} ({pvalues.size} samples)", "p-value", "density", marks)


def build_rejection_rate_panel(pvalues_by_test: Mapping[str, Array]) -> Panel:
    """Build a panel of each test's rejection rate against the nominal level.

    Parameters
    ----------
    pvalues_by_test : mapping of str to ndarray, shape (sample,)
        The p-values of each test, without NaN.

    Returns
    -------
    Panel
    """
    levels, sample_count = np.linspace(0.002, 0.2, 100), min(map(len, pvalues_by_test.values()))
    lower, upper = np.divide(stats.binom.interval(0.95, sample_count, levels), sample_count)
    marks = [
        Mark("band", levels, lower, REFERENCE_COLOR, "exact size (95% pointwise)", upper, 0.25)
    ]
    for i, (name, pvalues) in enumerate(pvalues_by_test.items()):
        rates = np.searchsorted(np.sort(pvalues), levels, side="right") / len(pvalues)
        marks.append(Mark("line", levels, rates, f"C{i % 8}", name))
    return Panel("Actual against nominal rate", "nominal level", "rejection rate", marks)


def build_scan_panels(dataset: xr.Dataset) -> list[Panel]:
    """Build the panels of the p-value and of the shape parameter against the threshold.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored threshold scan.

    Returns
    -------
    list of Panel

    Raises
    ------
    Refusal
        If no threshold was tested.
    """
    is_untested = dataset["pvalue"].isnull().values
    if is_untested.all():
        raise Refusal("No threshold had enough exceedances to be tested: nothing to plot.")
    tested = dataset.isel(threshold=~is_untested)
    x, p = tested["threshold"].values, tested["pvalue"].values
    is_accepted = tested["status"].values == "kept"
    lower, median, upper = (
        tested[f"xi_{suffix}"].values for suffix in ("lower", "median", "upper")
    )
    level = dataset.attrs["level"]
    pvalue_marks = [
        Mark("dashes", x[[0, -1]], [level, level], REFERENCE_COLOR, f"level {level:g}"),
        Mark("line", x, tested["forward_stop"].values, REFERENCE_COLOR, "ForwardStop statistic"),
        Mark("points", x[is_accepted], p[is_accepted], DATA_COLOR, "p, kept"),
        Mark("points", x[~is_accepted], p[~is_accepted], ALERT_COLOR, "p, rejected"),
    ]
    shape_marks = [
        Mark("band", x, lower, DATA_COLOR, "95% posterior interval", upper, 0.25),
        Mark("line", x, median, DATA_COLOR, "median"),
    ]
    title = "Every threshold is rejected"
    if is_accepted.any():
        title, chosen = f"Chosen threshold: {x[is_accepted][0]:.4g}", x[is_accepted][[0, 0]]
        shape_marks.append(
            Mark("dashes", chosen, [lower.min(), upper.max()], ALERT_COLOR, "chosen")
        )
    xlabel = "threshold"
    if is_untested.any():
        xlabel += f" ({is_untested.sum()} more with too few exceedances)"
    return [
        Panel(title, xlabel, "p-value", pvalue_marks),
        Panel("Shape", "threshold", "ξ", shape_marks),
    ]
