"""Arrange panels in a grid without empty cells, and set up logarithmic and asinh axes."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_gof.plots.marks import Panel

# More panels than this in a row would not fit a page.
_MAX_PANELS_PER_ROW = 3
# This number of columns divides evenly among one, two or three panels.
_GRIDSPEC_COLUMN_COUNT = 6


def compute_grid_row_lengths(panel_count: int) -> list[int]:
    """Distribute panels over rows as evenly as possible.

    Parameters
    ----------
    panel_count : int
        The number of panels.

    Returns
    -------
    list of int
        The number of panels in each row, such as [3, 2, 2] for seven.
    """
    return [
        len(row)
        for row in np.array_split(range(panel_count), -(-panel_count // _MAX_PANELS_PER_ROW))
    ]


def build_subplot_specs(figure: Any, panel_count: int) -> list[Any]:
    """Add a grid to a figure, in which a shorter row has wider panels.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        The figure to divide.
    panel_count : int
        The number of panels.

    Returns
    -------
    list of matplotlib.gridspec.SubplotSpec
        The location of each panel.
    """
    lengths = compute_grid_row_lengths(panel_count)
    grid = figure.add_gridspec(len(lengths), _GRIDSPEC_COLUMN_COUNT)
    return [
        grid[row, start : start + _GRIDSPEC_COLUMN_COUNT // length]
        for row, length in enumerate(lengths)
        for start in range(0, _GRIDSPEC_COLUMN_COUNT, _GRIDSPEC_COLUMN_COUNT // length)
    ]


def count_uniform_grid_columns(panel_count: int) -> int:
    """Return the most columns that leave no cell empty, for a backend with cells of equal size.

    Parameters
    ----------
    panel_count : int
        The number of panels.

    Returns
    -------
    int
    """
    return max(k for k in range(1, _MAX_PANELS_PER_ROW + 1) if panel_count % k == 0)


def _compute_nonlinear_ticks(panel: Panel) -> dict[float, str]:
    """Return round ticks for a nonlinear axis, within the range of the panel's marks."""
    values = np.concatenate(
        [y for mark in panel.marks for y in (mark.y, mark.y_upper) if y is not None]
    )
    min_magnitude = values.min() if panel.scale == "log" else panel.linear_width / 2
    powers = 10.0 ** np.arange(np.floor(np.log10(min_magnitude)), np.log10(np.abs(values).max()))
    magnitudes = np.outer(powers, [1, 3] if len(powers) < 4 else [1]).ravel()
    magnitudes = magnitudes[magnitudes >= min_magnitude]
    return {
        x: f"{x:g}"
        for x in [*-magnitudes[::-1], 0.0, *magnitudes]
        if values.min() <= x <= values.max()
    }


def set_axis_scale(panel: Panel, target: Any) -> None:
    """Apply a panel's nonlinear scale to matplotlib axes, which support it natively.

    Parameters
    ----------
    panel : Panel
        A panel whose scale is "log" or "asinh".
    target : matplotlib.axes.Axes
        The axes to modify.
    """
    from matplotlib import ticker

    settings = {"linear_width": panel.linear_width} if panel.scale == "asinh" else {}
    target.set_xscale(panel.scale, **settings)
    target.set_yscale(panel.scale, **settings)
    if len(ticks := _compute_nonlinear_ticks(panel)) > 2:
        for axis in (target.xaxis, target.yaxis):
            axis.set_major_locator(ticker.FixedLocator(list(ticks)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(ticker.NullFormatter())


def apply_scale_transform(panel: Panel) -> Panel:
    """Emulate a nonlinear scale on linear axes, for the other backends.

    Parameters
    ----------
    panel : Panel
        A panel whose scale is "log" or "asinh".

    Returns
    -------
    Panel
        A linear panel with transformed marks, and tick labels in the original units.
    """

    def transform_values(values: Any) -> Any:
        if values is None:
            return None
        if panel.scale == "log":
            return np.log(values)
        return np.arcsinh(np.divide(values, panel.linear_width))

    marks = [
        replace(
            mark,
            x=transform_values(mark.x),
            y=transform_values(mark.y),
            y_upper=transform_values(mark.y_upper),
        )
        for mark in panel.marks
    ]
    ticks = {
        float(transform_values(x)): label for x, label in _compute_nonlinear_ticks(panel).items()
    }
    return replace(panel, marks=marks, xticks=ticks, yticks=ticks, scale="linear")
