"""Store a check as one ``xarray.Dataset``, and read it back. See docs/format.md."""

import functools
import json
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_gof.aliases import Array
from pymc_gof.results import schema

#: The x, the y and the text of a label beside a point.
type PointAnnotation = tuple[float, float, str]

#: The ArviZ group that holds a check.
CHECK_GROUP_NAME = "model_check"
# The fields that identify a diagnostic.
_DIAGNOSTIC_KEY_FIELDS = ("variable", "aspect", "against")
# With another version of one of these libraries, the same seed may give other replicates.
_VERSIONED_LIBRARIES = ("PyMC", "PyTensor", "ArviZ", "nutpie", "Numba", "NumPy", "SciPy")
# The records of all the plots are concatenated along these dims, with these columns.
_PLOT_COLUMNS_BY_DIM = {
    "curve": ("x", "value", "lower", "upper"),
    "point": ("x", "value"),
    "tick": ("x", "label"),
    "tag": ("x", "value", "label"),
}
# The text fields, of which each plot stores one value.
_PLOT_TEXT_FIELDS = ("kind", "note", "xlabel", "ylabel")


@dataclass(frozen=True)
class PlotData:
    """The values plotted for one diagnostic, or for the data beside their fit.

    Attributes
    ----------
    kind : str
        The type of plot, which determines its axes. A "curve" names them in `axis_labels`.
    x : ndarray, shape (position,)
        The horizontal positions of the curve.
    lines : ndarray, shape (3, position)
        The values of the curve, and the lower and upper limits of its band.
    points : ndarray, shape (2, point)
        The x and y of the points that the curve summarizes.
    note : str
        A remark on the points, such as that they are a subsample.
    ticks : sequence of (float, str)
        The ticks of the horizontal axis, if they are not plain numbers.
    axis_labels : (str, str)
        The labels of the horizontal and the vertical axis, where `kind` does not give them.
    annotations : sequence of (float, float, str)
        The x, the y and the user's label of each outlying row or group.
    """

    kind: str
    x: Array
    lines: Array
    points: Array = field(default_factory=lambda: np.empty((2, 0)))
    note: str = ""
    ticks: Sequence[tuple[float, str]] = ()
    axis_labels: tuple[str, str] = ("", "")
    annotations: Sequence[PointAnnotation] = ()


class DataView(NamedTuple):
    """A descriptive plot of an observed variable, with no test.

    Attributes
    ----------
    variable : str
        The name of the observed variable.
    plot_data : PlotData
        The plotted values.
    aspect, against : str
        Both "data", so that `plot_check` selects views by the same keys as diagnostics.
    """

    variable: str
    plot_data: PlotData
    aspect: str = "data"
    against: str = "data"


class DiagnosticRow(NamedTuple):
    """The stored result of one diagnostic.

    Attributes
    ----------
    variable, aspect, against : str
        The diagnostic's key: the tested variable, what is tested, and the covariate or "".
    pvalue, adjusted_pvalue : float
        The p-value, before and after adjustment for all the diagnostics.
    finding, remedy : str
        The misfit and its remedy in words; empty without a finding.
    cause : int
        The index of the primary finding's row, which may be this row; -1 without a finding.
    plot_data : PlotData
        The plotted values.
    measure : str
        What `size` measures.
    size, size_lower, size_upper : float
        The effect size and its 90% interval; NaN if not estimated.
    z_score : float
        The most extreme statistic, standardized by the replicates.
    consequence : str
        The impact of the misfit on the estimates, in words.
    """

    variable: str
    aspect: str
    against: str
    pvalue: float
    adjusted_pvalue: float
    finding: str
    remedy: str
    cause: int
    plot_data: PlotData
    measure: str = ""
    size: float = np.nan
    size_lower: float = np.nan
    size_upper: float = np.nan
    z_score: float = np.nan
    consequence: str = ""


# The fields that are stored along the dim "question".
_STORED_ROW_FIELDS = [name for name in DiagnosticRow._fields if name != "plot_data"]


class StoredResiduals(NamedTuple):
    """The residuals of one observed variable.

    Attributes
    ----------
    values, pit : ndarray
        The residuals and the PIT values, in the shape of the user's variable.
    dims : sequence of str or None
        The user's name of each axis.
    """

    values: Array
    pit: Array
    dims: Sequence[str | None]


def _serialize_plot_data(
    diagnostic_plots: Sequence[PlotData], views: Sequence[DataView]
) -> dict[str, Any]:
    """Flatten the plots into variables. Each record has its plot's index; views come last."""
    view_plots = [view.plot_data for view in views]
    data = _serialize_plot_texts("picture", "question", diagnostic_plots)
    if views:
        data |= _serialize_plot_texts("view", "view", view_plots)
        data["view_variable"] = "view", [view.variable for view in views]
    for dim, columns in _PLOT_COLUMNS_BY_DIM.items():
        records = [
            (index, *record)
            for index, plot_data in enumerate([*diagnostic_plots, *view_plots])
            for record in _get_plot_records(plot_data, dim)
        ]
        for name, column in zip(("question", *columns), zip(*records, strict=True), strict=False):
            data[f"{dim}_{name}"] = dim, list(column)
    return data


def _serialize_plot_texts(prefix: str, dim: str, plots: Sequence[PlotData]) -> dict[str, Any]:
    columns = zip(*((plot.kind, plot.note, *plot.axis_labels) for plot in plots), strict=True)
    return {
        f"{prefix}_{name}": (dim, list(column))
        for name, column in zip(_PLOT_TEXT_FIELDS, columns, strict=True)
    }


def _get_plot_records(plot_data: PlotData, dim: str) -> Sequence[Sequence[Any]]:
    return {
        "curve": np.vstack([plot_data.x, plot_data.lines]).T.tolist(),
        "point": plot_data.points.T.tolist(),
        "tick": plot_data.ticks,
        "tag": plot_data.annotations,
    }[dim]


def _read_diagnostic_plot_data(dataset: xr.Dataset) -> list[PlotData]:
    return [
        _deserialize_plot_data(dataset, "picture", k, k) for k in range(dataset.sizes["question"])
    ]


def read_data_views(dataset: xr.Dataset) -> list[DataView]:
    """Read the descriptive plots of a check.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.

    Returns
    -------
    list of DataView
        In stored order; empty if the check has none.
    """
    names = dataset["view_variable"].values.tolist() if "view_variable" in dataset else []
    diagnostic_count = dataset.sizes["question"]
    return [
        DataView(name, _deserialize_plot_data(dataset, "view", k, diagnostic_count + k))
        for k, name in enumerate(names)
    ]


def _deserialize_plot_data(
    dataset: xr.Dataset, prefix: str, text_index: int, plot_index: int
) -> PlotData:
    """Read the plot with texts at `text_index` of `prefix`, and records marked `plot_index`."""

    def read_columns(dim: str) -> list[Array]:
        if f"{dim}_question" not in dataset:
            return [np.empty(0)] * len(_PLOT_COLUMNS_BY_DIM[dim])
        is_selected = dataset.variables[f"{dim}_question"].values == plot_index
        return [
            dataset.variables[f"{dim}_{name}"].values[is_selected]
            for name in _PLOT_COLUMNS_BY_DIM[dim]
        ]

    def read_records(dim: str) -> list[Any]:
        return list(zip(*(column.tolist() for column in read_columns(dim)), strict=True))

    kind, note, xlabel, ylabel = (
        str(dataset.variables[f"{prefix}_{text}"].values[text_index]) for text in _PLOT_TEXT_FIELDS
    )
    (x, *lines), points = read_columns("curve"), np.array(read_columns("point"))
    return PlotData(
        kind,
        x,
        np.array(lines),
        points,
        note,
        read_records("tick"),
        (xlabel, ylabel),
        read_records("tag"),
    )


def build_check_dataset(
    rows: Sequence[DiagnosticRow],
    views: Sequence[DataView],
    absorbed: Sequence[tuple[str, str, str]],
    sizes: Mapping[str, int],
    scalars: Mapping[str, float],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """Assemble the stored form of a check.

    Parameters
    ----------
    rows : sequence of DiagnosticRow
        The diagnostics, in the order of the report.
    views : sequence of DataView
        The descriptive plots.
    absorbed : sequence of (str, str, str)
        The variable, aspect and covariate of each diagnostic that is not testable after fitting.
    sizes : mapping of str to int
        The number of observations of each observed variable.
    scalars : mapping of str to float
        The variables without dims, such as ``pvalue``.
    attrs : mapping
        The attributes, to which the format's and the libraries' versions are added.

    Returns
    -------
    xarray.Dataset
    """
    data: dict[str, Any] = {name: ((), value) for name, value in scalars.items()}
    for name in _STORED_ROW_FIELDS:
        data[f"question_{name}"] = "question", [getattr(row, name) for row in rows]
    data |= _serialize_plot_data([row.plot_data for row in rows], views)
    for name, column in zip(_DIAGNOSTIC_KEY_FIELDS, zip(*absorbed, strict=True), strict=False):
        data[f"absorbed_{name}"] = "absorbed", list(column)
    data["n_observed"] = "observed", list(sizes.values())
    return xr.Dataset(
        data,
        {"observed": list(sizes)},
        {**attrs, **schema.VERSION_ATTRS, "versions": _format_library_versions()},
    )


@functools.cache
def _format_library_versions() -> str:
    versions = [f"{name} {metadata.version(name)}" for name in _VERSIONED_LIBRARIES]
    return ", ".join([*versions, f"Python {platform.python_version()}"])


def assign_residuals(
    dataset: xr.Dataset, residuals: Mapping[str, StoredResiduals], coords: Mapping[str, Any]
) -> xr.Dataset:
    """Add the residuals and the PIT values to a stored check.

    A user's dim whose name is reserved is stored with a trailing underscore.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.
    residuals : mapping of str to StoredResiduals
        By the name of the observed variable.
    coords : mapping
        The model's coords, by dim.

    Returns
    -------
    xarray.Dataset
        A copy of `dataset` with the new variables.
    """
    reserved = {*dataset.variables, *dataset.dims, "chain", "draw"}
    for name, (values, pit, dims) in residuals.items():
        stored_dims, labels = schema.resolve_dims_and_coords(
            name, values.shape, dims, coords, reserved
        )
        user_dims, _ = schema.resolve_dims_and_coords(name, values.shape, dims, {})
        array = xr.DataArray(values, labels, stored_dims, attrs={"own_dims": json.dumps(user_dims)})
        dataset = dataset.assign(
            {f"residual_{name}": array, f"observed_pit_{name}": (stored_dims, pit)}
        )
    return dataset


def read_residuals(dataset: xr.Dataset) -> xr.Dataset:
    """Read the residuals of a check.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.

    Returns
    -------
    xarray.Dataset
        A deep copy, with the user's names of the variables and dims.
    """
    residuals = {}
    for name in dataset["observed"].values.tolist():
        array = dataset[f"residual_{name}"]
        pairs = zip(array.dims, json.loads(array.attrs["own_dims"]), strict=True)
        residuals[name] = array.rename({old: new for old, new in pairs if old != new}).drop_attrs()
    return xr.Dataset(residuals).copy(deep=True)


def count_checked_values(dataset: xr.Dataset) -> int:
    """Count the values of all the checked variables.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.

    Returns
    -------
    int
        The count, including values that have no residual.
    """
    return sum(residuals.size for residuals in read_residuals(dataset).values())


def read_diagnostic_rows(dataset: xr.Dataset) -> list[DiagnosticRow]:
    """Read the diagnostics of a check.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.

    Returns
    -------
    list of DiagnosticRow
        In stored order, which is that of the report.
    """
    columns = {name: dataset[f"question_{name}"].values.tolist() for name in _STORED_ROW_FIELDS}
    return [
        DiagnosticRow(
            plot_data=plot_data, **{name: column[index] for name, column in columns.items()}
        )
        for index, plot_data in enumerate(_read_diagnostic_plot_data(dataset))
    ]


def read_absorbed_diagnostics(dataset: xr.Dataset) -> list[tuple[str, str, str]]:
    """Read the keys of the diagnostics that are not testable after fitting.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.

    Returns
    -------
    list of (str, str, str)
        The variable, aspect and covariate of each.
    """
    if "absorbed" not in dataset.dims:
        return []
    return list(
        zip(
            *(dataset[f"absorbed_{name}"].values.tolist() for name in _DIAGNOSTIC_KEY_FIELDS),
            strict=True,
        )
    )
