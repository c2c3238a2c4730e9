"""Build the panels of a check: its diagnostics, its data beside their fit, and its consequences."""

import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_gof.plots.marks import (
    ALERT_COLOR,
    DATA_COLOR,
    FIT_LABEL,
    MATH_DELIMITER,
    PREDICTION_COLOR,
    PREDICTIVE_INTERVAL_LABEL,
    REFERENCE_COLOR,
    Mark,
    Panel,
    build_bar_mark,
    build_binned_fit_marks,
    build_rootogram_panel,
    truncate_label,
)
from pymc_gof.results.check_schema import DataView, DiagnosticRow, PlotData, read_diagnostic_rows
from pymc_gof.results.check_text import (
    format_diagnostic_label,
    format_pvalue_without_error,
    format_short_effect_size,
)

#: Maps the name of a variable or of a covariate to its label.
type LabelFormatter = Callable[[str], str]

# The default maximum number of panels in a figure.
_DEFAULT_MAX_PANELS = 12
# The maximum number of characters in a line of a title or of an axis label.
_MAX_TITLE_WIDTH = 50
# A finding's headline is truncated after this many lines.
_MAX_HEADLINE_LINE_COUNT = 3
# The first match in a finding's text separates its headline from its details.
_DETAILS_SEPARATOR_PATTERN = re.compile(r"[:;] |, by ")

# The color of the curves of the residuals' standard deviation.
_STD_CURVE_COLOR = "C2"
# With at most this many lags or groups, the band is drawn as one bar for each.
_MAX_BAR_COUNT = 20
_REPLICATE_BAND_LABEL, _RESIDUAL_AXIS_LABEL = "95% band of the replicates", "residual (sd)"
# The labels of the x and y axes by `PlotData.kind`, where `PlotData.axis_labels` has none.
_DEFAULT_AXIS_LABELS = {
    "worm": ("normal quantile (sd)", "quantile, less the replicates' (sd)"),
    "qq": ("normal quantile (sd)", "effect's quantile (sd)"),
    "rows": ("position of the row", _RESIDUAL_AXIS_LABEL),
    "trend": ("{against}", _RESIDUAL_AXIS_LABEL),
    "calibration": ("fitted probability", "share of ones"),
    "groups": ("{against}, in order of {aspect}", "{aspect} of the group (standard errors)"),
    "lags": ("lag (steps)", "correlation"),
    "space": (_RESIDUAL_AXIS_LABEL, "neighbours' mean residual (sd)"),
    "curve": ("", ""),
}
# A map has one marker size for each of these bins of the absolute residual. The last is open.
_MAP_MARKER_BIN_EDGES = np.array([0, 0.5, 1, 2])

# The probability of each normal interval in the forest plot.
_FOREST_INTERVAL_PROBABILITY = 0.95
# The vertical offset between a quantity's three intervals. The quantities are 1 apart.
_FOREST_INTERVAL_OFFSET = 0.22
# A quantity's label is truncated to this length, so that it leaves room for the panel.
_MAX_QUANTITY_LABEL_LENGTH = 28
# The forest plot's height in inches: for its margins and legend, and for each quantity.
_FOREST_MARGIN_INCHES, _FOREST_ROW_INCHES = 2.0, 0.6


def build_check_panels(
    dataset: xr.Dataset,
    rows: Sequence[DiagnosticRow],
    views: Sequence[DataView],
    max_panels: int = _DEFAULT_MAX_PANELS,
    format_label: LabelFormatter = str,
) -> list[Panel]:
    """Build the panels of a check, in display order.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.
    rows : sequence of DiagnosticRow
        The selected diagnostics, in stored order.
    views : sequence of DataView
        The selected descriptive plots.
    max_panels : int
        The maximum number of panels. If it is 1, a diagnostic takes precedence over a view.
    format_label : callable
        Maps the name of a variable or of a covariate to its label.

    Returns
    -------
    list of Panel
        The first view, the primary findings, the other views, the secondary findings, and the
        diagnostics without a finding.
    """
    # The trends of the mean and of the spread against one covariate share a panel.
    rows_by_panel: dict[tuple[str, ...], list[DiagnosticRow]] = {}
    for row_index, row in enumerate(rows):
        panel_key = "" if row.plot_data.kind == "trend" and row.aspect != "link" else str(row_index)
        rows_by_panel.setdefault((row.variable, row.against, panel_key), []).append(row)
    all_rows = read_diagnostic_rows(dataset)
    primary_keys = [
        all_rows[index][:3] for index in dict.fromkeys(row.cause for row in all_rows) if index >= 0
    ]

    primary_panels: list[Panel] = []
    other_panels: list[Panel] = []
    for panel_rows in list(rows_by_panel.values())[:max_panels]:
        first_row = panel_rows[0]
        emphasis: Literal["", "bold", "italic"] = ""
        status, number = "No finding", 0
        if first_row.cause >= 0:
            number = 1 + primary_keys.index(all_rows[first_row.cause][:3])
            status, emphasis = f"Echo of cause {number}", "italic"
        if first_row[:3] in primary_keys:
            status, emphasis = f"Cause {number}", "bold"
        title = _format_panel_title(panel_rows, status, dataset, format_label)
        panel = replace(
            _build_diagnostic_panel(panel_rows, format_label), title=title, title_emphasis=emphasis
        )
        (primary_panels if first_row[:3] in primary_keys else other_panels).append(panel)
    view_panels = [
        _build_view_panel(view, format_label) for view in views if max_panels > 1 or not rows
    ]
    return [*view_panels[:1], *primary_panels, *view_panels[1:], *other_panels][:max_panels]


def _build_diagnostic_panel(rows: Sequence[DiagnosticRow], format_label: LabelFormatter) -> Panel:
    """Build an untitled panel with the first row's points and every row's curve."""
    row = rows[0]
    plot_data = row.plot_data
    if plot_data.kind == "total":
        xlabel = _format_axis_label(plot_data.note, [row.against], format_label)
        return Panel("", xlabel, "number of replicates", _build_histogram_marks(row))
    xlabel, ylabel = (
        text.format_map(row._asdict()) for text in _DEFAULT_AXIS_LABELS[plot_data.kind]
    )
    xlabel, ylabel = plot_data.axis_labels[0] or xlabel, plot_data.axis_labels[1] or ylabel
    if plot_data.kind == "trend" and row.against == "fitted":
        xlabel = "fitted value (share of the rows below it)"
    if plot_data.note:
        ylabel += f"\n{plot_data.note}"
    x, y = plot_data.points
    marks = [
        Mark("points", x, y + x if plot_data.kind == "qq" else y, DATA_COLOR, "data", alpha=0.3)
    ]
    if plot_data.kind in ("qq", "calibration"):
        marks.append(Mark("dashes", plot_data.x[[0, -1]], plot_data.x[[0, -1]], REFERENCE_COLOR))
    for curve_row in rows:
        marks += _build_curve_marks(curve_row)
    ticks = dict(plot_data.ticks)
    if plot_data.kind == "lags":
        ticks = {float(lag): f"{lag:g}" for lag in plot_data.x}
    elif plot_data.kind == "groups" and not ticks:  # ranks would be mistaken for group labels
        ticks = {float(plot_data.x[0]): "lowest", float(plot_data.x[-1]): "highest"}
    slope = 1.0 * (plot_data.kind == "qq")
    annotations = [(x, y + slope * x, text) for x, y, text in plot_data.annotations]
    xlabel, ylabel = (
        _format_axis_label(label, _list_row_variable_names(row)[1:], format_label)
        for label in (xlabel, ylabel)
    )
    return Panel("", xlabel, ylabel, marks, xticks=ticks, annotations=annotations)


def _build_curve_marks(row: DiagnosticRow) -> list[Mark]:
    plot_data = row.plot_data
    x, lines = plot_data.x, plot_data.lines + (plot_data.x if plot_data.kind == "qq" else 0)
    is_spread = plot_data.kind == "trend" and row.aspect == "spread"
    is_smooth = plot_data.kind in ("trend", "calibration", "space") or bool(plot_data.points.size)
    marks = []
    for sign in (1, -1) if is_spread else (1,):
        value, lower, upper = sign * lines
        if is_spread:
            marks.append(
                Mark("band", x, lower, _STD_CURVE_COLOR, "95% band of the spread", upper, 0.18)
            )
            marks.append(Mark("dashes", x, value, _STD_CURVE_COLOR, "spread of the data"))
        elif plot_data.kind in ("lags", "groups") and len(x) <= _MAX_BAR_COUNT:
            edges = np.append(x - 0.5, x[-1] + 0.5)
            marks.append(
                build_bar_mark(edges, lower, upper, REFERENCE_COLOR, _REPLICATE_BAND_LABEL, 0.25)
            )
        else:
            marks.append(
                Mark("band", x, lower, REFERENCE_COLOR, _REPLICATE_BAND_LABEL, upper, 0.25)
            )
        if is_smooth and not is_spread:
            marks.append(Mark("line", x, value, DATA_COLOR, "trend of the data"))
        elif not is_spread:
            marks.append(Mark("points", x, value, DATA_COLOR, "data"))
        # Among many panels some curve leaves its band at random, so only findings are marked.
        is_outside = ((lines[0] < lines[1]) | (lines[0] > lines[2])) & bool(row.finding)
        marks.append(
            Mark("points", x[is_outside], value[is_outside], ALERT_COLOR, "misfit", shape="diamond")
        )
    return marks


def _build_histogram_marks(row: DiagnosticRow) -> list[Mark]:
    """Build the marks of a scalar statistic: its null histogram, band and observed value."""
    (value, lower, upper), replicated = row.plot_data.lines[:, 0], row.plot_data.points[0]
    heights, edges = np.histogram(replicated, int(np.clip(np.sqrt(replicated.size), 5, 25)))
    top = 1.05 * heights.max()
    point = Mark("points", [value], [top], DATA_COLOR, "data", area=2)
    if row.finding:
        point = replace(point, color=ALERT_COLOR, label="misfit", shape="diamond")
    return [
        Mark(
            "band", [lower, upper], [0, 0], REFERENCE_COLOR, _REPLICATE_BAND_LABEL, [top, top], 0.25
        ),
        build_bar_mark(edges, 0 * heights, heights, REFERENCE_COLOR, "replicates", 0.7),
        Mark("line", [value, value], [0, top], point.color),
        point,
    ]


def _format_panel_title(
    rows: Sequence[DiagnosticRow], status: str, dataset: xr.Dataset, format_label: LabelFormatter
) -> str:
    """Format the diagnostic's name, the first row's finding, and each row's size and p-value."""
    first_row = rows[0]
    aspects = [row.aspect for row in rows if row.cause == first_row.cause]
    label = format_diagnostic_label(" and ".join(aspects), first_row.against)
    if dataset.sizes["observed"] > 1 or first_row.variable not in dataset["observed"].values:
        label = f"{first_row.variable}: {label}"
    paragraphs = [
        textwrap.fill(f"{status} · {label}", _MAX_TITLE_WIDTH, max_lines=2, placeholder="…"),
        textwrap.fill(
            _extract_headline(first_row),
            _MAX_TITLE_WIDTH,
            max_lines=_MAX_HEADLINE_LINE_COUNT,
            placeholder="…",
        ),
    ]
    lines = [
        _substitute_labels(paragraph, _list_row_variable_names(first_row), format_label)
        for paragraph in paragraphs
        if paragraph
    ]
    for row in rows:
        size = [] if np.isnan(row.size) else [format_short_effect_size(row)]
        statistics = ", ".join(
            [*size, f"p {format_pvalue_without_error(row.adjusted_pvalue, dataset)}"]
        )
        lines.append(f"{row.aspect}: {statistics}" if len(rows) > 1 else statistics)
    return "\n".join(lines)


def _extract_headline(row: DiagnosticRow) -> str:
    """Return a finding's text up to the first separator that is not within a variable's name.

    A stored check holds only the complete text of a finding, so the headline is parsed from it.
    """
    masked = row.finding
    for name in _list_row_variable_names(row):
        masked = masked.replace(name, " " * len(name))
    separator = _DETAILS_SEPARATOR_PATTERN.search(masked)
    return row.finding[: separator.start()] if separator else row.finding


def _format_axis_label(text: str, names: Iterable[str], format_label: LabelFormatter) -> str:
    lines = [truncate_label(line, _MAX_TITLE_WIDTH) for line in text.split("\n")]
    return _substitute_labels("\n".join(lines), names, format_label)


def _substitute_labels(text: str, names: Iterable[str], format_label: LabelFormatter) -> str:
    """Replace the last mention of each name by its label. An earlier one may be an ordinary word.

    A label is written for display, so unlike a name it may hold a formula between dollar signs.
    """
    last_mentions = [
        (mentions[-1].span(), format_label(name))
        for name in set(names)
        if name and format_label(name) != name
        if (mentions := list(re.finditer(rf"(?<!\w){re.escape(name)}(?!\w)", text)))
    ]
    for (start, end), label in sorted(last_mentions, reverse=True):
        text = text[:start] + label.replace("$", MATH_DELIMITER) + text[end:]
    return text


def _list_row_variable_names(row: DiagnosticRow) -> list[str]:
    return [row.variable, row.against, *row.against.split(":")]


def _build_view_panel(view: DataView, format_label: LabelFormatter) -> Panel:
    plot_data, (build_panel, heading) = view.plot_data, _VIEW_PANEL_BUILDERS[view.plot_data.kind]
    names = [view.variable, *plot_data.axis_labels]
    title = f"{heading}\n{view.variable}" + f", {plot_data.note}" * bool(plot_data.note)
    title, xlabel, ylabel = (
        _format_axis_label(text, names, format_label) for text in (title, *plot_data.axis_labels)
    )
    return replace(build_panel(plot_data), title=title, xlabel=xlabel, ylabel=ylabel)


def _build_continuous_fit_panel(plot_data: PlotData) -> Panel:
    fit, lower, upper = plot_data.lines
    marks = [
        Mark("band", plot_data.x, lower, PREDICTION_COLOR, PREDICTIVE_INTERVAL_LABEL, upper, 0.2),
        Mark(
            "points",
            plot_data.points[0],
            plot_data.points[1],
            DATA_COLOR,
            "data",
            alpha=0.6,
            area=0.7,
        ),
        Mark("line", plot_data.x, fit, PREDICTION_COLOR, FIT_LABEL),
    ]
    return Panel("", "", "", marks, xticks=dict(plot_data.ticks))


def _build_binned_fit_panel(plot_data: PlotData) -> Panel:
    marks = build_binned_fit_marks(plot_data.x, plot_data.lines, plot_data.points)
    return Panel("", "", "", marks, xticks=dict(plot_data.ticks))


def _build_rootogram_view_panel(plot_data: PlotData) -> Panel:
    panel = build_rootogram_panel(plot_data.x, plot_data.points[1], plot_data.lines)
    return replace(panel, xticks=dict(plot_data.ticks))


def _build_survival_panel(plot_data: PlotData) -> Panel:
    band, _, fit = _build_continuous_fit_panel(plot_data).marks
    times, survival = np.repeat(plot_data.points, 2, axis=1)
    steps = Mark("line", times[1:], survival[:-1], DATA_COLOR, "trend of the data")
    return Panel("", "", "", [band, replace(fit, kind="dashes"), steps])


def _build_map_panel(plot_data: PlotData) -> Panel:
    residuals, marks = plot_data.lines[0], []
    size_classes = np.digitize(np.abs(residuals), _MAP_MARKER_BIN_EDGES)
    marks_by_sign = [
        (
            residuals >= 0,
            Mark("points", [], [], ALERT_COLOR, "above the fit", alpha=0.75, shape="up"),
        ),
        (
            residuals < 0,
            Mark("points", [], [], DATA_COLOR, "below the fit", alpha=0.75, shape="down"),
        ),
    ]
    # The legend shows the first marker of each sign, so the large ones are drawn first.
    for size_class in range(len(_MAP_MARKER_BIN_EDGES), 0, -1):
        for has_sign, mark in marks_by_sign:
            x, y = plot_data.points[:, has_sign & (size_classes == size_class)]
            marks.append(replace(mark, x=x, y=y, area=size_class**2 / 4))
    return Panel("", "", "", marks)


# The builder and the heading of a view's panel, by `PlotData.kind`.
_VIEW_PANEL_BUILDERS: dict[str, tuple[Callable[[PlotData], Panel], str]] = {
    "fit": (_build_continuous_fit_panel, "The data and the fit"),
    "fit by group": (_build_binned_fit_panel, "The data and the fit"),
    "rootogram": (_build_rootogram_view_panel, "The data and the fit: a rootogram"),
    "survival": (_build_survival_panel, "The data and the fit: Kaplan–Meier"),
    "map": (_build_map_panel, "A map of the residuals"),
}


def build_consequences_panel(table: pd.DataFrame) -> Panel:
    """Build a forest plot, with every quantity in units of its posterior standard deviation.

    Parameters
    ----------
    table : DataFrame
        The rows of `CheckResult.consequences` to show.

    Returns
    -------
    Panel
    """
    z = special.ndtri(0.5 + _FOREST_INTERVAL_PROBABILITY / 2)
    y_positions = -np.arange(len(table), dtype=float)
    shift = table["shift"].to_numpy()
    zeros, widening = np.zeros(len(table)), table["widening"].to_numpy()
    intervals = [
        ("as fitted", REFERENCE_COLOR, zeros, 1 + zeros, _FOREST_INTERVAL_OFFSET),
        ("widened", DATA_COLOR, zeros, widening, 0),
        ("shifted by the first remedy", ALERT_COLOR, shift, 1 + zeros, -_FOREST_INTERVAL_OFFSET),
    ]
    marks = [Mark("dashes", [0, 0], [y_positions[-1] - 0.5, 0.5], REFERENCE_COLOR, alpha=0.5)]
    for label, color, centers, scales, offset in intervals:
        finite_indices = np.flatnonzero(np.isfinite(centers + scales))
        for k in finite_indices:
            endpoints = centers[k] + z * scales[k] * np.array([-1, 1])
            marks.append(Mark("line", endpoints, [y_positions[k] + offset] * 2, color, label))
        marks.append(
            Mark("points", centers[finite_indices], y_positions[finite_indices] + offset, color)
        )
    ticks = {
        y: f"{truncate_label(str(name), _MAX_QUANTITY_LABEL_LENGTH)}\n{mean:.3g} ± {sd:.2g}"
        for y, name, mean, sd in zip(
            y_positions, table.index, table["mean"], table["sd"], strict=True
        )
    }
    title = f"What the misfit does to the {_FOREST_INTERVAL_PROBABILITY:.0%} intervals"
    xlabel = "distance from the estimate, in its posterior sd"
    return Panel(
        title,
        xlabel,
        "",
        marks,
        yticks=ticks,
        height=_FOREST_MARGIN_INCHES + _FOREST_ROW_INCHES * len(table),
    )
