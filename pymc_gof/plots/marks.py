"""Describe panels and their marks independently of any plotting backend."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from pymc_gof.aliases import Array

# The colors. "C0", "C1" and so on index the color cycle of the user's style.
DATA_COLOR = "C0"
ALERT_COLOR = "C1"
PREDICTION_COLOR = "C4"
REFERENCE_COLOR = "gray"
#: The legend labels of the model's prediction.
FIT_LABEL, PREDICTIVE_INTERVAL_LABEL = "fit", "90% predictive interval"
#: Text is drawn literally, except between two of these characters, which delimit a formula.
MATH_DELIMITER = "\ue000"
# The approximate number of ticks on a square-root axis.
_SQRT_TICK_COUNT = 6
# A rootogram's point is outside the band only if it is so by more than this rounding error.
_ROOTOGRAM_ATOL = 1e-9


@dataclass
class Mark:
    """A line, a set of points or a band.

    Attributes
    ----------
    kind : {"line", "dashes", "points", "band"}
        How the values are drawn.
    x, y : array_like, shape (point,)
        The coordinates. For a band, `y` is the lower limit.
    color : str
        A color that every backend of arviz-plots accepts.
    label : str
        The legend label, or "" for none.
    y_upper : array_like, shape (point,), optional
        The upper limit of a band.
    alpha : float
        The opacity.
    shape : {"circle", "diamond", "up", "down"}
        The marker of points.
    area : float
        The marker's area, relative to the default.
    """

    kind: Literal["line", "dashes", "points", "band"]
    x: Any
    y: Any
    color: str
    label: str = ""
    y_upper: Any = None
    alpha: float = 1.0
    shape: Literal["circle", "diamond", "up", "down"] = "circle"
    area: float = 1.0


@dataclass
class Panel:
    """One set of axes and its marks.

    Attributes
    ----------
    title, xlabel, ylabel : str
        Literal text, apart from formulas between two `MATH_DELIMITER`.
    marks : list of Mark
        In drawing order.
    yticks, xticks : mapping of float to str
        Tick labels by position. If empty, the backend chooses the ticks.
    scale : {"linear", "log", "asinh"}
        The scale of both axes.
    linear_width : float
        An "asinh" scale is linear within this distance of zero, and logarithmic beyond.
    height : float
        The height in inches.
    annotations : sequence of (float, float, str)
        The x, the y and the text of each label beside a point.
    title_emphasis : {"", "bold", "italic"}
        The font style of the title.
    """

    title: str
    xlabel: str
    ylabel: str
    marks: list[Mark]
    yticks: Mapping[float, str] = field(default_factory=dict)
    xticks: Mapping[float, str] = field(default_factory=dict)
    scale: str = "linear"
    linear_width: float = 1.0
    height: float = 4.0
    annotations: Sequence[tuple[float, float, str]] = ()
    title_emphasis: Literal["", "bold", "italic"] = ""


def build_bar_mark(
    edges: Array, bottom: Array, top: Array, color: str, label: str, alpha: float
) -> Mark:
    """Build adjacent bars as one stepped band.

    Parameters
    ----------
    edges : ndarray, shape (bar + 1,)
        The horizontal limits of the bars.
    bottom, top : ndarray, shape (bar,)
        Their vertical limits.
    color, label, alpha
        As in `Mark`.

    Returns
    -------
    Mark
    """
    x = np.repeat(edges, 2)[1:-1]
    return Mark("band", x, np.repeat(bottom, 2), color, label, np.repeat(top, 2), alpha)


def build_point_marks(x: Array, y: Array, is_outside: Array) -> list[Mark]:
    """Build the marks of data points, highlighting those outside a band.

    Parameters
    ----------
    x, y : ndarray, shape (point,)
        The coordinates.
    is_outside : ndarray of bool, shape (point,)
        Which points to highlight.

    Returns
    -------
    list of Mark
    """
    marks = [Mark("points", x[~is_outside], y[~is_outside], DATA_COLOR, "data")]
    if is_outside.any():
        marks.append(Mark("points", x[is_outside], y[is_outside], ALERT_COLOR, "outside the band"))
    return marks


def build_binned_fit_marks(centers: Array, lines: Array, points: Array) -> list[Mark]:
    """Build the marks of data and their fit in evenly spaced groups or bins.

    Parameters
    ----------
    centers : ndarray, shape (bin,)
        The positions of the bins.
    lines : ndarray, shape (3, bin)
        The fit, and the lower and upper limits of the predictive interval.
    points : ndarray, shape (2, point)
        The x and y of the data.

    Returns
    -------
    list of Mark
    """
    edges, (fit, lower, upper) = _compute_bin_edges(centers), lines
    return [
        build_bar_mark(edges, lower, upper, PREDICTION_COLOR, PREDICTIVE_INTERVAL_LABEL, 0.2),
        Mark("line", np.repeat(edges, 2)[1:-1], np.repeat(fit, 2), PREDICTION_COLOR, FIT_LABEL),
        Mark("points", points[0], points[1], DATA_COLOR, "data", alpha=0.8),
    ]


def build_rootogram_panel(
    centers: Array, observed: Array, predicted: Array, simultaneous_band_label: str | None = None
) -> Panel:
    """Build a panel of observed and predicted frequencies on a square-root scale.

    Parameters
    ----------
    centers : ndarray, shape (bin,)
        The evenly spaced positions of the bins.
    observed : ndarray, shape (bin,)
        The observed frequencies.
    predicted : ndarray, shape (3, bin)
        The expected frequencies, and the lower and upper limits of their band.
    simultaneous_band_label : str, optional
        The label of a test's simultaneous band; points outside it are highlighted. By default
        the band is a pointwise predictive interval, and no point is highlighted.

    Returns
    -------
    Panel
        Without a title or a label of the horizontal axis.
    """
    roots, lines = np.sqrt(observed), np.sqrt(predicted)
    if simultaneous_band_label is None:
        marks = build_binned_fit_marks(centers, lines, np.array([centers, roots]))
    else:
        edges, (expected, lower, upper) = _compute_bin_edges(centers), lines
        is_outside = (roots < lower - _ROOTOGRAM_ATOL) | (roots > upper + _ROOTOGRAM_ATOL)
        marks = [
            build_bar_mark(edges, lower, upper, REFERENCE_COLOR, simultaneous_band_label, 0.25),
            Mark("dashes", centers, expected, REFERENCE_COLOR, "expected"),
            *build_point_marks(centers, roots, is_outside),
        ]
    max_root = max(lines.max(), roots.max())
    positions = np.arange(0, max_root, np.ceil(max_root / _SQRT_TICK_COUNT))
    ticks = {float(root): f"{root**2:g}" for root in positions}
    return Panel("", "", "frequency (square-root scale)", marks, yticks=ticks)


def _compute_bin_edges(centers: Array) -> Array:
    """Return the edges (bin + 1,) of evenly spaced `centers` (bin,). A single bin has width 1."""
    width = centers[1] - centers[0] if len(centers) > 1 else 1
    return np.append(centers, centers[-1] + width) - width / 2


def truncate_label(text: str, length: int) -> str:
    """Shorten a label by replacing its middle, since labels often differ only at their ends.

    Parameters
    ----------
    text : str
        The label.
    length : int
        The maximum number of characters, including the ellipsis.

    Returns
    -------
    str
    """
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - (length + 1) // 2 :]}"
