"""Draw panels on matplotlib axes, or on any backend of arviz-plots."""

import html
import importlib
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_gof.aliases import PlotBackend
from pymc_gof.exceptions import Refusal
from pymc_gof.plots.layout import (
    apply_scale_transform,
    build_subplot_specs,
    compute_grid_row_lengths,
    count_uniform_grid_columns,
    set_axis_scale,
)
from pymc_gof.plots.marks import MATH_DELIMITER, Mark, Panel, truncate_label

# The margin above the marks for a legend within a panel, as a fraction of their height.
_LEGEND_MARGIN_FRACTION = 0.2
# A legend below the panels has this many columns for each panel that it spans.
_LEGEND_COLUMNS_PER_PANEL = 3
# The top of a legend below the user's axes, in axes coordinates.
_LEGEND_Y_OFFSET = -0.22
# The label of a tick or of a point is truncated to this length, to leave room for the panel.
_MAX_TICK_LABEL_LENGTH = 14
# Tick labels are rotated if together they need more than this many characters.
_MAX_AXIS_CHARACTER_COUNT = 48
# A panel's width in inches, at this font size in points. It grows with a larger font.
_PANEL_WIDTH_INCHES, _BASE_FONT_SIZE = 5.0, 10
# The pixels per inch of plotly and bokeh figures.
_INTERACTIVE_DPI = 110
# The height of one line of a plotly title.
_TITLE_LINE_HEIGHT_PIXELS = 18
# The pixels per inch of the image in an HTML report.
_PNG_DPI = 90
_TITLE_EMPHASIS_KWARGS = {"": {}, "bold": {"fontweight": "bold"}, "italic": {"fontstyle": "italic"}}


class _BackendStyle(NamedTuple):
    """The settings that differ between matplotlib, plotly and bokeh.

    Attributes
    ----------
    escape_markup : callable
        Escapes a text so that the backend does not parse it as markup.
    build_legend_kwargs : callable
        Returns the keywords that add a mark to the legend under a label.
    compute_marker_size : callable
        Converts a relative area to the backend's marker size.
    dashed_line_kwargs, marker_kwargs : mapping
        The keywords for a dashed line, and for each `Mark.shape`.
    plain_text_kwargs : mapping
        The keywords that keep a label from being typeset with TeX.
    title_kwargs, annotation_kwargs : mapping
        The keywords for a title of several lines, and for a text beside a point.
    """

    escape_markup: Callable[[str], str]
    build_legend_kwargs: Callable[[str], dict[str, Any]]
    compute_marker_size: Callable[[float], float]
    dashed_line_kwargs: Mapping[str, Any]
    marker_kwargs: Mapping[str, Mapping[str, Any]]
    plain_text_kwargs: Mapping[str, Any]
    title_kwargs: Mapping[str, Any]
    annotation_kwargs: Mapping[str, Any]

    def escape_text(self, text: str) -> str:
        """Escape `text`, except for the formulas that `MATH_DELIMITER` marks."""
        return self.escape_markup(text).replace(MATH_DELIMITER, "$")


def _build_marker_kwargs(*names: str) -> dict[str, dict[str, str]]:
    shapes = "circle", "diamond", "up", "down"
    return {shape: {"marker": name} for shape, name in zip(shapes, names, strict=True)}


_BACKEND_STYLES = {
    "matplotlib": _BackendStyle(
        lambda text: text.replace("$", r"\$"),
        # matplotlib leaves out a label that starts with an underscore.
        lambda text: {"label": f" {text}" if text.startswith("_") else text},
        lambda area: 18 * area,
        {"linestyle": "--"},
        _build_marker_kwargs("o", "D", "^", "v"),
        {"usetex": False},
        {"size": "medium", "usetex": False},
        {"size": "small", "usetex": False},
    ),
    "plotly": _BackendStyle(
        lambda text: html.escape(text, quote=False).replace("$", "&#36;"),
        lambda text: {"name": text, "showlegend": True},
        lambda area: 40 * area,
        {"linestyle": "dash"},
        _build_marker_kwargs("circle", "diamond", "triangle-up", "triangle-down"),
        {},
        {"size": 13},
        {"size": 11},
    ),
    "bokeh": _BackendStyle(
        lambda text: text.replace("$", "$\u200b").replace("\\", "\\\u200b"),
        lambda text: {"legend_label": text},
        lambda area: 6 * area**0.5,
        {"linestyle": "dashed"},
        _build_marker_kwargs("circle", "diamond", "triangle", "inverted_triangle"),
        {},
        {"size": 13},
        {"size": 11},
    ),
}


def render_panels(
    panels: Sequence[Panel], ax: Any, backend: PlotBackend | None, shared_legend: bool = False
) -> Any:
    """Draw panels on the user's axes, on new axes, or through a backend of arviz-plots.

    Parameters
    ----------
    panels : sequence of Panel
        The panels to draw.
    ax : matplotlib Axes, array of them, or None
        At least one for each panel. If None, a new figure is created.
    backend : {"matplotlib", "plotly", "bokeh"} or None
        The backend of arviz-plots, or None to draw on matplotlib axes.
    shared_legend : bool
        If True, draw one legend below all the panels instead of one within each.

    Returns
    -------
    matplotlib Axes, ndarray of them with shape (panel,), or PlotCollection
        A PlotCollection if `backend` is set; otherwise the axes, as an array if there are several.

    Raises
    ------
    Refusal
        If both `ax` and `backend` are set, `backend` is unknown, or `ax` has too few axes.
    """
    if backend is not None:
        if ax is not None:
            raise Refusal("Pass ax or backend, not both: a backend makes its own figure.")
        return _render_plot_collection(panels, backend, shared_legend)
    if ax is None:
        figure = _import_plot_dependency("matplotlib.pyplot", "matplotlib").figure()
        axes = _render_on_figure(panels, figure, shared_legend)
    elif (axes := np.ravel(ax)[: len(panels)]).size < len(panels):
        raise Refusal(
            f"There are {len(panels)} panels and {axes.size} axes. Pass more axes, or select "
            "panels with var_names or coords."
        )
    else:
        _render_on_axes(panels, axes, shared_legend, None)
    return axes[0] if len(panels) == 1 else axes


def render_png(panels: Sequence[Panel]) -> bytes:
    """Draw panels with a shared legend, as an image.

    The figure is not registered with pyplot, so a notebook does not display it a second time.

    Parameters
    ----------
    panels : sequence of Panel
        The panels to draw.

    Returns
    -------
    bytes
        The contents of a PNG file.

    Raises
    ------
    ImportError
        If matplotlib is not installed.
    """
    figure, buffer = (
        _import_plot_dependency("matplotlib.figure", "matplotlib").Figure(),
        io.BytesIO(),
    )
    _render_on_figure(panels, figure, shared_legend=True)
    figure.savefig(buffer, format="png", dpi=_PNG_DPI, metadata={"Software": None})
    return buffer.getvalue()


def _render_on_figure(panels: Sequence[Panel], figure: Any, shared_legend: bool) -> Any:
    axes = np.array([figure.add_subplot(cell) for cell in build_subplot_specs(figure, len(panels))])
    _populate_figure(figure, axes, panels, shared_legend)
    return axes


def _populate_figure(figure: Any, axes: Any, panels: Sequence[Panel], shared_legend: bool) -> None:
    """Resize a matplotlib `figure` to fit `panels`, and draw them on its `axes`."""
    row_lengths = compute_grid_row_lengths(len(panels))
    font_size = _import_plot_dependency("matplotlib", "matplotlib").rcParams["font.size"]
    inches = np.array([_PANEL_WIDTH_INCHES * row_lengths[0], panels[0].height * len(row_lengths)])
    figure.set_size_inches(inches * max(font_size / _BASE_FONT_SIZE, 1))
    figure.set_layout_engine("constrained")
    _render_on_axes(panels, axes, shared_legend, row_lengths[0])


def _render_on_axes(
    panels: Sequence[Panel], axes: Any, shared_legend: bool, n_columns: int | None
) -> None:
    backend_module = importlib.import_module("arviz_plots.backend.matplotlib")
    for panel, target in zip(panels, axes, strict=True):
        if panel.scale != "linear":
            set_axis_scale(panel, target)
        _render_panel(panel, target, backend_module, "matplotlib", set())
        target.title.set(**_TITLE_EMPHASIS_KWARGS[panel.title_emphasis])
        if not shared_legend:
            _add_panel_legend(target)
    if shared_legend:
        _add_shared_legend(axes, n_columns)


def _render_plot_collection(panels: Sequence[Panel], backend: str, shared_legend: bool) -> Any:
    if backend not in _BACKEND_STYLES:
        raise Refusal(f"backend must be one of {list(_BACKEND_STYLES)}, not {backend!r}.")
    _import_plot_dependency(backend, backend)
    indices, n_columns = np.arange(len(panels)), count_uniform_grid_columns(len(panels))
    n_rows, height = len(panels) // n_columns, panels[0].height
    pixels = (
        round(_INTERACTIVE_DPI * _PANEL_WIDTH_INCHES * max(n_columns, 1.5)),
        round(_INTERACTIVE_DPI * height * n_rows),
    )
    collection = importlib.import_module("arviz_plots").PlotCollection.wrap(
        xr.Dataset({"panels": ("panel", indices)}, {"panel": indices}),
        cols=["panel"],
        col_wrap=n_columns,
        backend=backend,
        figure_kwargs={"figsize": pixels, "figsize_units": "dots"},
    )
    figure = collection.viz["figure"].item()
    targets = [collection.get_target("panels", {"panel": index}) for index in indices]
    if backend == "matplotlib":
        for target, cell in zip(targets, build_subplot_specs(figure, len(panels)), strict=True):
            target.set_subplotspec(cell)
        _populate_figure(figure, targets, panels, shared_legend)
        return collection

    backend_module = importlib.import_module(f"arviz_plots.backend.{backend}")
    marks_by_label = {
        mark.label: mark for panel in panels for mark in panel.marks if mark.label and len(mark.x)
    }
    # plotly has one legend for the whole figure. bokeh has one for each panel that names a mark.
    legend_labels = set(marks_by_label) if shared_legend and backend == "bokeh" else set()
    for panel, target in zip(panels, targets, strict=True):
        linear_panel = panel if panel.scale == "linear" else apply_scale_transform(panel)
        _render_panel(
            linear_panel,
            target,
            backend_module,
            backend,
            legend_labels if shared_legend or backend == "plotly" else set(),
        )
    if backend == "plotly":
        n_lines = max(1 + panel.title.count("\n") for panel in panels[:n_columns])
        figure.update_layout(margin_t=_TITLE_LINE_HEIGHT_PIXELS * (2 + n_lines))
    elif shared_legend:
        for label, mark in marks_by_label.items():
            invisible_mark = replace(mark, x=[np.nan], y=[np.nan], y_upper=[np.nan])
            legend_kwargs = _BACKEND_STYLES[backend].build_legend_kwargs(label)
            _render_mark(invisible_mark, targets[-1], backend_module, backend, legend_kwargs)
        targets[-1].legend.ncols = 2
        targets[-1].add_layout(targets[-1].legend[0], "below")
    return collection


def _render_panel(
    panel: Panel, target: Any, backend_module: Any, backend: str, legend_labels: set[str]
) -> None:
    """Draw `panel` on `target`. Labels not yet in `legend_labels` join it and the legend."""
    style = _BACKEND_STYLES[backend]
    for mark in panel.marks:
        if len(mark.x):
            is_new = mark.label and mark.label not in legend_labels
            legend_kwargs = (
                style.build_legend_kwargs(style.escape_text(mark.label)) if is_new else {}
            )
            _render_mark(mark, target, backend_module, backend, legend_kwargs)
            legend_labels.add(mark.label)
    for x, y, text in panel.annotations:
        # The text extends toward the center of the panel, so that it stays inside.
        positions = np.concatenate([mark.x for mark in panel.marks])
        side = "right" if x > (np.nanmin(positions) + np.nanmax(positions)) / 2 else "left"
        text = style.escape_text(f"\xa0\xa0{truncate_label(text, _MAX_TICK_LABEL_LENGTH)}\xa0\xa0")
        backend_module.text(x, y, text, target, horizontal_align=side, **style.annotation_kwargs)
    backend_module.title(style.escape_text(panel.title), target, **style.title_kwargs)
    backend_module.xlabel(style.escape_text(panel.xlabel), target, **style.plain_text_kwargs)
    backend_module.ylabel(style.escape_text(panel.ylabel), target, **style.plain_text_kwargs)
    if panel.yticks:
        backend_module.yticks(
            list(panel.yticks),
            list(map(style.escape_text, panel.yticks.values())),
            target,
            **style.plain_text_kwargs,
        )
    if panel.xticks:
        labels = [truncate_label(label, _MAX_TICK_LABEL_LENGTH) for label in panel.xticks.values()]
        rotation = 90 if len(labels) * max(map(len, labels)) > _MAX_AXIS_CHARACTER_COUNT else 0
        backend_module.xticks(
            list(panel.xticks),
            list(map(style.escape_text, labels)),
            target,
            rotation=rotation,
            **style.plain_text_kwargs,
        )


def _render_mark(
    mark: Mark, target: Any, backend_module: Any, backend: str, legend_kwargs: dict[str, Any]
) -> None:
    style, kwargs = (
        _BACKEND_STYLES[backend],
        {"color": mark.color, "alpha": mark.alpha, **legend_kwargs},
    )
    if mark.kind == "band":
        backend_module.fill_between_y(mark.x, mark.y, mark.y_upper, target, **kwargs)
    elif mark.kind == "points":
        kwargs |= style.marker_kwargs[mark.shape]
        backend_module.scatter(
            mark.x, mark.y, target, size=style.compute_marker_size(mark.area), **kwargs
        )
    else:
        if mark.kind == "dashes":
            kwargs |= style.dashed_line_kwargs
        backend_module.line(mark.x, mark.y, target, **kwargs)


def _add_panel_legend(axes: Any) -> None:
    """Add a legend within `axes`, and extend the y axis to make room for it."""
    transform = axes.yaxis.get_transform()
    bottom, top = transform.transform(np.array(axes.get_ylim()))
    limits = np.array([bottom, top + _LEGEND_MARGIN_FRACTION * (top - bottom)])
    axes.set_ylim(*transform.inverted().transform(limits))
    _disable_legend_tex(axes.legend(loc="upper center", ncols=2, fontsize="small", frameon=False))


def _add_shared_legend(all_axes: Sequence[Any], n_columns: int | None) -> None:
    """Add one legend below a figure of `n_columns`; with None, below the user's last axes."""
    handles: dict[str, Any] = {}
    for axes in all_axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            handles.setdefault(label, handle)
    owner, location = all_axes[-1].figure, dict[str, Any](loc="outside lower center")
    if n_columns is None:
        owner = all_axes[-1]
        location = {"loc": "upper center", "bbox_to_anchor": (0.5, _LEGEND_Y_OFFSET)}
    legend_column_count = (
        _LEGEND_COLUMNS_PER_PANEL * n_columns if n_columns and n_columns > 1 else 2
    )
    style = {"ncols": legend_column_count, "fontsize": "small", "frameon": False}
    _disable_legend_tex(owner.legend(handles.values(), handles, **location, **style))


def _disable_legend_tex(legend: Any) -> None:
    for text in legend.get_texts():
        text.set_usetex(False)


def _import_plot_dependency(module: str, package: str) -> Any:
    """Import `module`, or raise an ImportError that names the `package` to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This plot needs {package}: pip install {package}") from error
